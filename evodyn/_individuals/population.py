"""One species' individuals, counted by type and class, and their mutations.

Mutants fall on a lattice of trait values. That bounds the number of types, however many individuals
there are. Even with one standard deviation between its sites, a normal law on a lattice has the
mean and the variance of the continuous one to within 1e-6.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from evodyn._model.shares import nearest_shares

SHARE_DIGITS = 14  # Several sites lead to one point of a simplex, which rounding must not split.
FINEST = 8  # sites in a standard deviation, at first
CROWD = 64  # sites in use, beyond which the lattice is made coarser


class Mutation(NamedTuple):
    """That of the trait in one `column` of its species' table. One site is at `origin`."""

    column: int
    origin: float
    deviation: float
    bounds: tuple[float, float]


class Population:
    """`traits` (slots, traits) and `counts` (slots, classes).

    A type keeps its slot when it dies out, until the slots are rearranged, since mutation is apt to
    bring it back. `changed` is set whenever the table of traits is. Each of the `simplices` lists
    the columns of some shares.
    """

    def __init__(
        self,
        traits: np.ndarray,
        counts: np.ndarray,
        mutations: list[Mutation],
        simplices: Sequence[np.ndarray] = (),
    ) -> None:
        self.traits, self.counts, self.mutations = traits, counts, mutations
        self.simplices = simplices
        self.fineness = FINEST
        self._index(len(traits))

    @property
    def living(self) -> np.ndarray:
        return np.any(self.counts, 1)

    def rearrange(self, width: int) -> None:
        """Forget the dead types, and take this many slots. The spare ones repeat a real type."""
        order = np.argsort(~self.living, kind="stable")[: max(self.living.sum(), 1)]
        self.traits, self.counts = self.traits[order], self.counts[order]
        self._index(len(order))
        self._widen(width)
        while self.fineness > 1 and self._sites_in_use() > CROWD:
            self.fineness //= 2

    def steps(self, mutation: Mutation, values: np.ndarray) -> np.ndarray:
        """Trait values, in sites from the origin."""
        return (values - mutation.origin) * (self.fineness / mutation.deviation)

    def mutate(self, random: np.random.Generator, mutants: np.ndarray) -> None:
        """Give new traits to these numbers of individuals, adding slots if there are too few."""
        slots, classes = mutants.nonzero()
        if not len(slots):
            return
        self.counts -= mutants
        traits, numbers = self.traits[slots], mutants[slots, classes]
        for one in self.mutations:
            steps = self.steps(one, traits[:, one.column, None])
            sites = steps.round() + _reach(self.fineness)
            weights = np.exp((sites - steps) ** 2 * (-0.5 / self.fineness**2))
            spread = random.multinomial(numbers, weights / weights.sum(1, keepdims=True))
            rows, _ = reached = spread.nonzero()
            traits, classes, numbers = traits[rows], classes[rows], spread[reached]
            traits[:, one.column] = one.origin + sites[reached] * (one.deviation / self.fineness)
        self._confine(traits)
        types = list(map(tuple, traits.tolist()))
        if new := [one for one in dict.fromkeys(types) if one not in self._slots]:
            places = range(self._used, self._used + len(new))
            self._widen(places.stop)
            self._slots.update(zip(new, places, strict=True))
            self.traits[places], self._used, self.changed = new, places.stop, True
        slots = np.array([self._slots[one] for one in types], int)
        np.add.at(self.counts, (slots, classes), numbers)

    def _confine(self, mutants: np.ndarray) -> None:
        """Move each to the nearest point of its simplices, and within its bounds."""
        variances = np.zeros(mutants.shape[1])
        for one in self.mutations:
            variances[one.column] = one.deviation**2
        for group in (group for group in self.simplices if variances[group].any()):
            shares = nearest_shares(mutants[:, group], variances[group])
            mutants[:, group] = shares.round(SHARE_DIGITS)
        for one in self.mutations:
            values = mutants[:, one.column]
            mutants[:, one.column] = np.minimum(np.maximum(values, one.bounds[0]), one.bounds[1])

    def _index(self, used: int) -> None:
        self._slots = {tuple(row): at for at, row in enumerate(self.traits.tolist())}
        self._used, self.changed = used, True

    def _widen(self, width: int) -> None:
        if width > len(self.counts):
            more = (0, width - len(self.counts)), (0, 0)
            self.traits, self.counts = np.pad(self.traits, more, "edge"), np.pad(self.counts, more)

    def _sites_in_use(self) -> int:
        sites = [self.steps(one, self.traits[:, one.column]).round() for one in self.mutations]
        return np.unique(sites, axis=1).shape[1]


@cache
def _reach(fineness: int) -> np.ndarray:
    """The sites within six deviations. A multinomial draw ends soonest in this order."""
    return np.array(sorted(range(-6 * fineness, 6 * fineness + 1), key=abs))
