"""The orbits that a batched search follows, what it has seen of them, and its verdicts so far."""

import numpy as np

from evodyn._ecology.attractor import KINDS
from evodyn._ecology.map_batch.steps import FLOOR, Orbits, probe, totals, window
from evodyn._ecology.run import FALLEN
from evodyn._model.system import System
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.stacks import put, take

# Besides an index into KINDS: still followed, beyond the range of plain densities, and given up.
OPEN, WILD, DOUBTFUL = -1, -2, -3


def _unknown(*shape: int) -> np.ndarray:
    return np.full(shape, np.nan, order="F")


class Batch:
    """Every array has one row per orbit, and every method takes the `rows` to work on."""

    def __init__(self, system: System, orbits: Orbits, tol: float) -> None:
        self.system, self.origin, self.tol = system, orbits, tol
        count, entries = orbits.x.shape
        self.orbits = orbits.take(np.arange(count))
        self.is_density = np.arange(entries) < system.n_densities
        self.strobe = np.ones(count)
        self.peak, self.level = np.abs(self.orbits.x), np.abs(self.orbits.x)
        self.fading, self.floored = (np.zeros_like(self.peak, bool) for _ in range(2))
        # The entries' averages in the window before the last and in the last, the time between
        # the two, and the middle of the last.
        self.means, self.squares = (_unknown(count, entries, 2) for _ in range(2))
        self.between, self.middle = np.zeros((2, count))
        self.kind = np.full(count, OPEN)
        self.period, self.lyapunov = np.full((2, count), np.nan)
        # The same averages of the species' totals, and the verdict's mean, variance and error.
        species = system.n_morphs
        self.total_means, self.total_squares = (_unknown(count, species, 2) for _ in range(2))
        self.mean, self.variance, self.error = (_unknown(count, species) for _ in range(3))

    def open(self, rows: np.ndarray) -> np.ndarray:
        return rows[self.kind[rows] == OPEN]

    def sizes(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """What changes are measured against. A variable may pass through zero."""
        return np.where(self.is_density, x, np.maximum(np.abs(x), 1e-3 * take(self.peak, rows)))

    def advance(self, rows: np.ndarray, count: int) -> None:
        """Go through one window of averaging, and take stock."""
        end = window(self.system, self.orbits.take(rows), count)
        middle = self.orbits.t[rows] + count / 2
        self.between[rows], self.middle[rows] = middle - self.middle[rows], middle
        entries, species = self.system.n_entries, self.system.n_morphs
        for kept, new in (
            (self.means, end["means"][:, -entries:]),
            (self.squares, end["squares"][:, -entries:]),
            (self.total_means, end["means"][:, :species]),
            (self.total_squares, end["squares"][:, :species]),
        ):
            put(kept[..., 0], rows, take(kept[..., 1], rows))
            put(kept[..., 1], rows, new)
        high = end["high"]
        risen = take(self.floored, rows) & (high > FLOOR * np.exp(100))
        self.kind[rows[risen.any(axis=1)]] = WILD
        self._arrive(rows, end, count)
        put(self.peak, rows, reference := np.maximum(take(self.peak, rows), high))
        for part in self.system.entry_slices[:species]:
            reference[:, part] = np.maximum(reference[:, part], high[:, part].sum(1, keepdims=True))
        falling = (high < 0.99 * take(self.level, rows)) | (end["low"] <= FLOOR)
        put(self.fading, rows, falling & (high < reference * np.exp(-FALLEN)) & self.is_density)
        put(self.level, rows, high)

    def moments(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries' means, mean squares and variances, with the two windows first."""
        means, squares = (take(x, rows).transpose(2, 0, 1) for x in (self.means, self.squares))
        return means, squares, squares - means**2

    def stretch(self, rows: np.ndarray, count: int, near: float = 0.0) -> Arrays:
        """Go on with a tangent, whose log `growth` is returned with the near returns."""
        end = self.probe(rows, self.orbits.take(rows), count, near)
        self._arrive(rows, end, count)
        return end

    def probe(self, rows: np.ndarray, orbits: Orbits, count: int, near: float = 0.0) -> Arrays:
        """The same for other `orbits`, one for each of the rows, without moving the batch."""
        sizes, watched = self.sizes(rows, orbits.x), ~take(self.fading, rows)
        tangent = sizes * watched * np.cos(1 + np.arange(sizes.shape[1]) ** 1.7)
        strobe = self.strobe[rows]
        end = probe(
            self.system, orbits, count, tangent, sizes, watched=watched, strobe=strobe, near=near
        )
        sizes = self.sizes(rows, end["x"])
        norm = np.where(watched & (sizes > 0), np.abs(end["tangent"]) / sizes, 0).max(axis=1)
        unit = end["tangent"] / np.where(norm > 0, norm, 1)[:, None]
        return {**end, "tangent": unit, "growth": end["growth"] + np.log(norm)}

    def _arrive(self, rows: np.ndarray, end: Arrays, count: int) -> None:
        put(self.orbits.x, rows, end["x"])
        self.orbits.t[rows] += count
        put(self.floored, rows, take(self.floored, rows) | (end["low"] <= FLOOR) & self.is_density)
        self.kind[rows[np.isnan(end["x"]).any(axis=1)]] = WILD

    def exact(self, rows: np.ndarray) -> np.ndarray:
        """Whether the floor made no difference, since all that touched it is dying out."""
        return np.asarray(~(self.floored & ~self.fading & (self.level > 0)).any(axis=1))[rows]

    def decide(
        self, rows: np.ndarray, kind: str, mean: np.ndarray, square: np.ndarray, error: np.ndarray
    ) -> None:
        """Record a verdict, from averages of the species' totals."""
        alive = totals(self.system, ~take(self.fading, rows) & (take(self.orbits.x, rows) > 0)) > 0
        self.kind[rows] = np.where(alive.any(axis=1), KINDS.index(kind), KINDS.index("extinct"))
        variance = np.maximum(square - mean**2, 0)
        for kept, new in (self.mean, mean), (self.variance, variance), (self.error, error):
            put(kept, rows, new * alive)
