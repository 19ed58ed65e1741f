"""The search of a species' whole trait space for the mutant that grows fastest."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._errors import EvodynError
from evodyn._invasion.fitness import fitness_of, mutant_table
from evodyn._invasion.measuring import Effort
from evodyn._strategies.trait_space import FAIR, QUICK, SKETCH, TraitSpace


class Peak(NamedTuple):
    """A local maximum of fitness. It is `endless` if it is only the end of the search."""

    traits: dict[str, float]
    fitness: float
    error: float
    endless: bool


class Mutants:
    """The mutants of one species in the named traits. A set of them has shape (mutants, traits).

    `residual` is the gradient that may remain at each entry because the residents are not exactly
    singular. What it could add to a mutant's fitness counts as error, and so does `floor`.
    """

    def __init__(
        self,
        space: TraitSpace,
        x: np.ndarray,
        found: Resident,
        species: int,
        residual: np.ndarray,
        floor: float,
    ) -> None:
        self.floor = floor
        self.found, self.species = found, species
        self.entries = np.array([rows for key, rows in space.types.items() if key[0] == species])
        first = self.entries[0]
        self.names = [space.order[entry][0] for entry in first]
        self.low, self.high, self.scale = space.low[first], space.high[first], space.scale[first]
        self.residents, self.residual = x[self.entries], residual[self.entries]
        self.cheap, self.random = found.precision.cheap, found.precision.random
        # A mutant with enormous rates is slow to integrate along an orbit.
        self.reach = 1e6 if self.cheap else 1e2
        self.lowest = np.maximum(self.low, self.residents.min(axis=0) - self.reach * self.scale)
        self.highest = np.minimum(self.high, self.residents.max(axis=0) + self.reach * self.scale)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each mutant the nearest morph, and the offset from it."""
        offsets = points[:, None] - self.residents
        morph = np.abs(offsets / self.scale).sum(axis=-1).argmin(axis=1)
        return morph, offsets[np.arange(len(points)), morph]

    def fitness(self, points: np.ndarray, effort: Effort = QUICK) -> tuple[np.ndarray, np.ndarray]:
        """Fitness and its error. Both are NaN where the growth rule fails."""
        value, error = self._measure(points, effort, 12)
        morph, offset = self.nearest(points)
        return value, error + self.floor + (np.abs(offset) * self.residual[morph]).sum(axis=1)

    def _measure(self, points: np.ndarray, effort: Effort, splits: int) -> np.ndarray:
        table = mutant_table(self.found, self.species, dict(zip(self.names, points.T, strict=True)))
        try:
            return np.array(fitness_of(self.found, self.species, table, effort))
        except EvodynError:
            if len(points) == 1 or splits <= 0:
                return np.full((2, len(points)), np.nan)
        first, second = np.array_split(points, 2)
        head = self._measure(first, effort, splits - 1)
        # Where the rule fails widely, do not hunt down every mutant.
        splits = splits // 2 if np.isnan(head[0]).mean() > 0.5 else splits - 1
        return np.hstack([head, self._measure(second, effort, splits)])

    def cover(self) -> np.ndarray:
        """Mutants all over the space, its edges and corners, and ever closer to each resident."""
        count, rng = len(self.names), np.random.default_rng(0)
        even = 2001 if self.cheap else 41 if self.random else 101
        per_decade = 12 if self.cheap else 2 if self.random else 4
        decades = 9 if self.cheap else 3 if self.random else 5
        near = np.logspace(-decades, 0, decades * per_decade, endpoint=False)
        far = np.logspace(0, np.log10(self.reach), round(np.log10(self.reach)) * per_decade + 1)
        radii, parts, axes = np.concatenate([near, far]), [self.residents], []
        for k in range(count):
            span = np.sort(self.residents[:, k])[[0, -1]] + 3 * self.scale[k] * np.array([-1, 1])
            low, high = np.clip(span, self.low[k], self.high[k])
            edges = [low + self.scale[k] * near[::2], high - self.scale[k] * near[::2]]
            axes.append(np.linspace(low, high, even))
            for resident in self.residents:
                rays = resident[k] + self.scale[k] * np.append(radii, -radii)
                line = np.tile(resident, (even + len(rays) + 2 * len(edges[0]), 1))
                line[:, k] = np.concatenate([axes[k], rays, *edges])
                parts.append(line)
        if count > 1:
            total = 20_000 if self.cheap else 200 if self.random else 800
            low, high = np.transpose([axis[[0, -1]] for axis in axes])
            if (side := int(total ** (1 / count))) >= 2:
                parts.append(np.array(list(product(*np.linspace(low, high, side).T))))
            # Draws from beyond the bounds land on the faces and edges.
            shares = rng.uniform(-0.15, 1.15, (total // 2, count))
            parts.append(low + shares * (high - low))
            for resident in self.residents:
                directions = rng.normal(size=(total // 4, count)) / np.sqrt(count)
                parts.append(
                    resident + directions * rng.choice(radii, (total // 4, 1)) * self.scale
                )
        return np.unique(np.clip(np.concatenate(parts), self.lowest, self.highest), axis=0)

    def peaks(
        self, own: Callable[[np.ndarray, np.ndarray], np.ndarray], most: Effort
    ) -> tuple[list[Peak], bool]:
        """The highest peaks besides the residents' own, and whether all mutants could be tried.

        `own(points, error)` says which mutants are too near a resident for the error to tell apart.
        """
        points = self.cover()
        value, error = self.fitness(points, SKETCH)
        edge = ((points == self.low) | (points == self.high)).any(axis=1)
        remote = (np.abs(self.nearest(points)[1]) > 3 * self.scale).any(axis=1)
        complete = not (np.isnan(value) & ~edge & ~remote).any()
        tops, spacing = local_maxima(points / self.scale, np.nan_to_num(value, nan=-np.inf))
        tops = tops[(value[tops] > error[tops]) | ~own(points[tops], error[tops])][:200]
        if len(self.names) > 1 and len(tops):
            # Uneven sampling makes false tops on a resident's own slopes: no valley parts them.
            offset = self.nearest(points[tops])[1]
            between = [self.fitness(points[tops] - share * offset)[0] for share in (0.03, 0.2, 0.5)]
            tops = tops[(value[tops] > 0) | ~(np.min(between, axis=0) > value[tops])]
        peaks = []
        for top in tops[: 12 if self.cheap else 4]:
            point = points[top]
            # Along one trait, the cover comes so close to a bound that no peak hides beside it.
            on_top = len(point) == 1 and edge[top]
            if not on_top and (abs(value[top]) > error[top] or not peaks):
                point = self._climb(point, spacing[top] * self.scale)
            (height,), margin = self.fitness(point[None])
            for effort in dict.fromkeys((FAIR, most)):
                if not self.random or abs(height) > 3 * margin[0] or own(point[None], margin)[0]:
                    break
                (height,), margin = self.fitness(point[None], effort)
            if height > margin[0] or not own(point[None], margin)[0]:
                ends = (point == self.lowest) | (point == self.highest)
                endless = (ends & (point != self.low) & (point != self.high)).any()
                traits = dict(zip(self.names, point.tolist(), strict=True))
                peaks.append(Peak(traits, float(height), float(margin[0]), bool(endless)))
        return peaks, complete

    def _climb(self, start: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The top of the peak on which `start` lies. `unit` is the spacing of the samples there."""
        from scipy.optimize import minimize

        count, size = len(start), 0.0
        low, high = (self.lowest - start) / unit, (self.highest - start) / unit

        def place(u: np.ndarray) -> np.ndarray:
            inside = np.clip(start + u * unit, self.lowest, self.highest)
            return np.where(u <= low, self.lowest, np.where(u >= high, self.highest, inside))

        def depth(u: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal size
            steps = 1e-3 * np.eye(count)
            points = place(np.vstack([u, u + steps, u - steps]))
            value = self.fitness(points)[0]
            run = np.diag(points[1 : count + 1] - points[count + 1 :]) / unit
            if not (np.isfinite(value).all() and run.all()):
                return 1e6, np.zeros(count)
            slope = (value[1 : count + 1] - value[count + 1 :]) / run
            size = size or max(np.abs(slope).max(), 1e3 * np.ptp(value), 1e-300)
            return -value[0] / size, -slope / size

        limits = {"ftol": 1e-15, "gtol": 1e-7, "maxfun": 150 if self.cheap else 12 * count}
        bounds = list(zip(low, high, strict=True))
        u = minimize(depth, np.zeros(count), jac=True, bounds=bounds, options=limits).x
        # Heights locate a peak to the root of their error, and slopes to the error itself.
        free = np.flatnonzero((u > low + 0.02) & (u < high - 0.02))
        if len(free) and not self.random:
            slope = depth(u)[1][free]
            bend = [(depth(u + 0.01 * np.eye(count)[k])[1][free] - slope) / 0.01 for k in free]
            step = np.linalg.lstsq(np.transpose(bend), -slope, rcond=1e-8)[0]
            if np.abs(step).max() < 1e-3:
                u[free] += step
        ends = np.vstack([place(u), start])
        return ends[int(not np.greater_equal(*self.fitness(ends)[0]))]


def local_maxima(points: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples that no neighbour exceeds, highest first, and the spacing at every sample."""
    if points.shape[1] == 1:
        around = np.clip(np.arange(len(points))[:, None] + [-1, 1], 0, len(points) - 1)
    else:
        from scipy.spatial import KDTree

        around = np.asarray(KDTree(points).query(points, 4 * points.shape[1] + 1)[1])
    spacing = np.abs(points[around] - points[:, None]).max(axis=(1, 2))
    # A plateau counts once, by its edge.
    highest = (value >= value[around].max(axis=1)) & (value > value[around].min(axis=1))
    tops = np.flatnonzero(highest & np.isfinite(value))
    return tops[np.argsort(-value[tops], kind="stable")], spacing
