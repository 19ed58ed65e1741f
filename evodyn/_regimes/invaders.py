"""The mutants that come nearest to invading a strategy.

They are ranked by fitness over squared distance. That has the sign of fitness, and lacks the peak
at the resident itself, so its highest peak passes smoothly through zero where a rival gets in.
"""

from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from evodyn._invasion.fitness import mutant_table
from evodyn._regimes.batching import Search
from evodyn._regimes.plane import Fitness, Plane
from evodyn._regimes.records import Plan
from evodyn._strategies.invaders import local_maxima
from evodyn._strategies.stability import Answer, all_of
from evodyn._strategies.trait_space import Rest

NEAREST = 1e-3  # of the traits' scales


class Invasion(NamedTuple):
    """Whether the `nearest` mutants that are not neutral fail, and whether `all` are known to.

    `bend` is the curvature of fitness further out. `rival` is the highest peak, with the traits of
    other species left as they are, and `height` is its rank and the error of that.
    """

    nearest: Answer
    all: Answer
    bend: float
    rival: np.ndarray | None
    height: tuple[float, float]


class Invaders:
    """The mutants of one species, as offsets from the resident in units of the traits' scales."""

    def __init__(self, plane: Plane, plan: Plan, rest: Rest, species: int) -> None:
        self.plan, self.species, self.reading = plan, species, rest.reading
        entries = self.entries = np.flatnonzero(plane.species == species)
        self.names = [plane.names[entry] for entry in entries]
        self.x, self.scale = rest.reading.x[entries], plane.scale[entries]
        self.bounds = plane.low[entries], plane.high[entries]
        self.low, self.high = ((bound - self.x) / self.scale for bound in self.bounds)
        left = (np.abs(rest.reading.gradient) + rest.reading.error) * plane.scale * ~rest.held
        # What the gradient that remains could add to a mutant's fitness counts as error.
        self.residual = left[entries] * (
            0 if rest.kink else 1 if self.reading.precision.random else 10
        )

    def search(self) -> Search[Invasion]:
        offsets = self._cover()
        rank, error = yield from self._rank(offsets)
        if np.isnan(rank).all():  # A rule may fail on the bounds, or far out.
            inner = (offsets > np.maximum(self.low, -3)) & (offsets < np.minimum(self.high, 3))
            offsets = offsets[inner.all(axis=1)]
            rank, error = yield from self._rank(offsets)
        distance = np.abs(offsets).max(axis=1)
        clear = np.flatnonzero((np.abs(rank) > 2 * error) & (distance <= 0.2))
        nearest, bend = None, 0.0
        if len(clear):
            innermost = clear[distance[clear] <= 1.5 * distance[clear].min()]
            nearest = bool((rank[innermost] < 0).all())
            bend = abs(rank[clear[distance[clear].argmax()]])
        tops, spacing = local_maxima(offsets, np.nan_to_num(rank, nan=-np.inf))
        tops = tops[distance[tops] > 1.5 * distance.min()]
        rival, height = None, (np.nan, np.nan)
        answers = [False if (rank > error).any() else None if np.isnan(rank).any() else True]
        if len(tops):
            top, height = offsets[tops[0]], (rank.item(tops[0]), error.item(tops[0]))
            if (
                self.plan.careful
                and abs(height[0]) > height[1]
                and not self.reading.precision.rough
            ):
                top, height = yield from self._climb(top, spacing.item(tops[0]))
            rival = self.reading.x.copy()
            rival[self.entries] = self._traits(top)
            answers.append(height[0] < 0 if abs(height[0]) > height[1] else None)
        return Invasion(nearest, all_of(answers), bend, rival, height)

    def _cover(self) -> np.ndarray:
        """Mutants over the space and its edges, ever closer to the resident, and at the hints."""
        size, precision, plan = len(self.x), self.reading.precision, self.plan
        even, rings = (100, 9) if precision.cheap else (6, 2) if precision.random else (14, 4)
        first, last = np.maximum(self.low, -3), np.minimum(self.high, 3)
        if size == 1:
            shares = ((np.arange(-1, even + 1) + plan.phase) / even)[:, None]
        else:
            random = np.random.default_rng(int(plan.phase * 2**32))
            shares = random.uniform(-0.15, 1.15, (3 * size * even, size))
        radii = _radii(rings, 0.03 if precision.random else NEAREST)
        parts = [first + shares * (last - first), (radii * _directions(size)).reshape(-1, size)]
        parts += [(np.array(y)[self.entries] - self.x) / self.scale for y in plan.invaders]
        if not np.isfinite(self.high - self.low).all():
            parts += [far * _directions(size) for far in (5, 10, 30, 100)]
        offsets = np.clip(np.vstack(parts), self.low, self.high)
        offsets = offsets[np.abs(offsets).max(axis=1) >= 0.99 * NEAREST]
        return np.unique(offsets)[:, None] if size == 1 else np.unique(offsets, axis=0)

    def _traits(self, offsets: np.ndarray) -> np.ndarray:
        inside = np.clip(self.x + offsets * self.scale, *self.bounds)
        low, high = self.bounds
        return np.where(offsets <= self.low, low, np.where(offsets >= self.high, high, inside))

    def _rank(self, offsets: np.ndarray) -> Search[np.ndarray]:
        found, given = self.reading.found, zip(self.names, self._traits(offsets).T, strict=True)
        table = mutant_table(found, self.species, dict(given))
        ((value, error),) = yield [Fitness(found, self.species, table)]
        return np.array([value, error + np.abs(offsets) @ self.residual]) / (offsets**2).sum(axis=1)

    def _climb(
        self, top: np.ndarray, radius: float
    ) -> Search[tuple[np.ndarray, tuple[float, float]]]:
        """A pattern search, until what it could still gain is slight against the height."""
        steps = np.array([0.25, 0.5, 1])[:, None, None] * _directions(len(top))
        steps, height = np.vstack([0 * top, *steps]), (np.nan, np.nan)
        for _ in range(12 * len(top)):
            offsets = np.clip(top + radius * steps, self.low, self.high)
            offsets[np.abs(offsets).max(axis=1) < NEAREST] = top
            rank, error = yield from self._rank(offsets)
            if not np.isfinite(rank[0]):
                break
            best = int(rank.argmax())
            # Round a smooth peak, the rank falls by 16 times more than the pattern may have missed.
            missed = (rank[best] - rank[np.isfinite(rank)].min()) / 16
            top, height = offsets[best], (rank.item(best), error.item(best) + missed.item())
            if missed < max(1e-4 * abs(height[0]), error[best]):
                break
            radius /= 1 if np.abs(steps[best]).max() == 1 else 4
        return top, height


@cache
def _radii(count: int, nearest: float) -> np.ndarray:
    return np.geomspace(nearest, 0.1, count)[:, None, None]


@cache
def _directions(size: int) -> np.ndarray:
    """Both ways along each axis, and along the diagonals between each two."""
    axes = np.eye(size)
    signs = list(product((1, -1), repeat=2))
    return np.array(
        [*axes, *-axes, *(s * a + t * b for a, b in combinations(axes, 2) for s, t in signs)]
    )
