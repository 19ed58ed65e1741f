"""The mutants of one species among the residents of a strategy."""

from functools import cache
from itertools import product

import numpy as np

from evodyn._invasion.budget import Budget
from evodyn._invasion.fitness import mutant_table
from evodyn._invasion.measuring import Effort
from evodyn._model.shares import scattered_shares, with_some
from evodyn._model.vectors import simplices_of
from evodyn._strategies.batching import Search
from evodyn._strategies.records import Rest
from evodyn._strategies.requests import QUICK, Fitness
from evodyn._strategies.trait_space import TraitSpace

CENTRE = 2.0  # scales either side of the residents, over which an unbounded trait is covered evenly
OVERHANG = 0.15  # Random mutants are drawn this far beyond the bounds, and so land on faces.
DIGITS = 13  # of a position. Mutants that agree in so many would differ by rounding alone.
SPLITS = 12  # halvings of a set of mutants, in search of those for which the growth rule fails
RESIDUAL = 10  # times the gradient that is left, since a smooth error is an estimate and no bound


class Mutants:
    """A set of mutants is an array (mutants, traits) of positions: see `Axis`.

    The residents are not exactly singular. What the gradient that is left could add to a mutant's
    fitness counts as error, and so does the height of a corner that the resident has just missed.
    """

    def __init__(self, space: TraitSpace, rest: Rest, species: int) -> None:
        reading = rest.reading
        self.space = space
        self.species = species
        self.found = reading.found
        self.budget = Budget.of(self.found.precision, brief=space.plan.brief_invaders)
        # One row for each morph.
        self.entries = np.array([rows for kind, rows in space.types.items() if kind[0] == species])
        self.names = [space.order[entry][0] for entry in self.entries[0]]
        self.axes = [space.axes[entry] for entry in self.entries[0]]
        self.simplices = simplices_of(space.base.structure.vectors, self.names)
        self.residents = self.positions(reading.x[self.entries])
        left = (np.abs(reading.slope) + reading.slope_error) * ~rest.held
        self.residual = left[self.entries] * (1 if reading.precision.random else RESIDUAL)
        # A position does not give back the last digit of a trait.
        rounding = np.spacing(np.abs(reading.x)) / reading.scale
        rounding = 4 * (rounding[self.entries] + np.spacing(1 + np.abs(self.residents)))
        self.floor = (rounding * self.residual).sum()
        self.floor += 3 * sum(corner.height for corner in reading.corners)
        self.low, self.high = self.positions(np.array([space.low, space.high])[:, self.entries[0]])
        # A small default does not prove that the units are small.
        reach = [np.log(self.budget.mutant_reach * max(1, 1 / axis.finest)) for axis in self.axes]
        reach = np.where(np.isfinite(self.high - self.low), np.inf, np.add(reach, 1))
        self.lowest = np.maximum(self.low, self.residents.min(axis=0) - reach)
        self.highest = np.minimum(self.high, self.residents.max(axis=0) + reach)

    def positions(self, traits: np.ndarray) -> np.ndarray:
        columns = zip(self.axes, traits.T, strict=True)
        return np.array([axis.position(column) for axis, column in columns]).T

    def traits(self, points: np.ndarray) -> np.ndarray:
        columns = zip(self.axes, points.T, strict=True)
        return np.array([axis.value(column) for axis, column in columns]).T

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each mutant the nearest morph, and the offset from it."""
        offsets = points[:, None] - self.residents
        morph = np.abs(offsets).sum(axis=-1).argmin(axis=1)
        return morph, offsets[np.arange(len(points)), morph]

    def fitness(
        self, points: np.ndarray, effort: Effort = QUICK
    ) -> Search[tuple[np.ndarray, np.ndarray]]:
        """Fitness and its error. Both are NaN where the growth rule fails."""
        points = self.simplices.normalised(points)
        given = dict(zip(self.names, self.traits(points).T, strict=True))
        table = mutant_table(self.found, self.species, given)
        value, error = yield from self._measure(table, effort, SPLITS)
        morph, offset = self.nearest(points)
        return value, error + self.floor + (np.abs(offset) * self.residual[morph]).sum(axis=1)

    def _measure(
        self, table: np.ndarray, effort: Effort, splits: int
    ) -> Search[tuple[np.ndarray, np.ndarray]]:
        ((value, error),) = yield [Fitness(self.found, self.species, table, effort)]
        if not np.isnan(value).all() or len(value) == 1 or splits <= 0:
            return value, error
        first, second = np.array_split(table, 2, axis=1)
        head = yield from self._measure(first, effort, splits - 1)
        # Where the rule fails widely, do not hunt down every mutant.
        splits = splits // 2 if np.isnan(head[0]).mean() > 0.5 else splits - 1
        tail = yield from self._measure(second, effort, splits)
        return np.concatenate([head[0], tail[0]]), np.concatenate([head[1], tail[1]])

    def central_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, or a few scales from the residents where there is none."""
        reach = np.where(np.isfinite(self.high - self.low), np.inf, CENTRE)
        low = np.maximum(self.low, self.residents.min(axis=0) - reach)
        return low, np.minimum(self.high, self.residents.max(axis=0) + reach)

    def cover(self) -> np.ndarray:
        """Mutants all over the space, its edges and corners, and ever closer to each resident."""
        parts = [self.residents]
        for resident, trait in product(self.residents, range(len(self.names))):
            values = self._along(trait, resident[trait])
            parts.append(self._line(resident, trait, values))
        if len(self.names) > 1:
            parts += self._scattered()
        if rivals := self.space.plan.rivals:
            parts.append(self.positions(np.array(rivals)[:, self.entries[0]]))
        points = np.clip(np.concatenate(parts), self.lowest, self.highest)
        points = self.simplices.normalised(points)
        # Distinct points have distinct sums, if the weights have no simple ratio.
        sums = np.round(points, DIGITS) @ np.exp(np.sin(np.arange(len(self.names))))
        return points[np.unique(sums, return_index=True)[1]]

    def _line(self, resident: np.ndarray, trait: int, values: np.ndarray) -> np.ndarray:
        """Mutants with these positions of one trait. For a share, the others make way."""
        line = np.tile(resident, (len(values), 1))
        line[:, trait] = values
        for group in (group for group in self.simplices.groups if trait in group):
            given = {group.tolist().index(trait): np.clip(values, 0, 1)}
            line[:, group] = np.transpose(with_some(resident[group], given))
        return line

    def _along(self, trait: int, resident: float) -> np.ndarray:
        """Positions of one trait: even ones, and others at growing distances from each landmark."""
        budget, plan = self.budget, self.space.plan
        low, high = (ends[trait] for ends in self.central_range())
        # Bounds that span decades hold several scales, and each gets its share of the mutants.
        count = round((budget.mutants - 1) * (high - low if self.axes[trait].bounded else 1))
        even = low + (high - low) * (np.arange(count) + plan.phase) / count
        near = _distances(budget)
        spacing = np.log(10) / budget.per_far_decade
        below = np.arange(low, self.lowest[trait], -spacing)
        above = np.arange(high, self.highest[trait], spacing)
        ends = [self.lowest[trait], self.highest[trait]]
        edges = [low + near[::2], high - near[::2]]
        return np.concatenate([even, resident + near, resident - near, below, above, ends, *edges])

    def random_mutants(self) -> np.ndarray:
        """Those of the `cover` that were drawn from all over the space."""
        return self.simplices.normalised(np.clip(self._scattered()[0], self.lowest, self.highest))

    def _scattered(self) -> list[np.ndarray]:
        """Random mutants, a lattice, and more of those round each resident."""
        size, total = len(self.names), self.budget.scattered
        random = np.random.default_rng(int(self.space.plan.phase * 2**32))
        low, high = self.central_range()
        parts = [low + random.uniform(-OVERHANG, 1 + OVERHANG, (total // 2, size)) * (high - low)]
        for group in self.simplices.groups:
            parts[0][:, group] = scattered_shares(random, total // 2, len(group))
        if (side := int(total ** (1 / size))) >= 2:
            lattice = np.meshgrid(*np.linspace(low, high, side).T)
            parts.append(np.reshape(lattice, (size, -1)).T)
        far = np.linspace(1, max((self.highest - self.lowest).max() / 2, 1), self.budget.decades)
        radii = np.append(_distances(self.budget), far)
        for resident in self.residents:
            directions = random.normal(size=(total // 4, size)) / np.sqrt(size)
            parts.append(resident + directions * random.choice(radii, (total // 4, 1)))
        return parts


@cache
def _distances(budget: Budget) -> np.ndarray:
    return np.logspace(-budget.decades, 0, budget.decades * budget.per_decade, endpoint=False)
