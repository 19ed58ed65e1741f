"""The singular strategy of one trait that lies nearest a guess, by a walk in each direction."""

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._strategies.batching import Search
from evodyn._strategies.bracketing import FREE, HELD, NoZero, root_between, zero_of
from evodyn._strategies.corners import probed
from evodyn._strategies.readings import differences, held_entries
from evodyn._strategies.records import Differences, Reading, Rest, Unviable
from evodyn._strategies.trait_space import TraitSpace
from evodyn._strategies.viability import towards

# In scales:
GLANCE = 1e-4  # the first step, which shows which way the gradient slopes
FIRST_STRIDE = 0.05
LONGEST_STRIDE = 0.125
LONGEST_FAR_STRIDE = 0.4  # towards infinity, where the scale grows with the trait

FARTHEST = 1e6  # times the guess's scale or 1, whichever is more, along an unbounded trait
GROWTH = 1.5  # of each stride over the last
OVERSHOOT = 1.2  # A step aims this far beyond the zero that it foresees, to bracket it.
LEAST_SHARE = 0.02  # of the way so far, for a step
CLEAR = 0.01  # the relative noise of a difference that crosses no corner
TIE = 0.75  # A strategy that neither selection nor the slope points to must be this much nearer.


def nearest_rest(space: TraitSpace, first: Reading) -> Search[Rest]:
    """The strategy nearest the guess. In a near tie, the one that selection and slope point to."""
    if rest := (yield from rest_at_bound(space, first)):
        return rest
    if not first.sign[0]:
        if around := (yield from _smooth_differences(space, first)):
            return Rest(first, FREE, differences=around)
        first = yield from probed(space, first)
    if not first.sign[0]:
        return Rest(first, FREE)
    notes: list[str] = []
    along = _Walk(space, first, first.sign[0], notes)
    against = _Walk(space, first, -first.sign[0], notes)
    glance = along if along.open else against
    best = yield from glance.advance(max(GLANCE, along.budget.step) * first.scale[0])
    glance.open = best is None and not notes and not glance.at_bound
    if glance is along:
        against.sight(glance.last)
    tie = TIE if np.isinf(against.ahead) else 1.0

    def limit(walk: _Walk) -> float:
        """How far it is worth going, given the best strategy so far."""
        if best is None:
            return np.inf
        offset = best.reading.x[0] - first.x[0]
        if offset * walk.side > 0:
            return 0.0
        return abs(offset) * (tie if walk is against else 1 / tie)

    while walks := [one for one in (along, against) if one.open and one.distance < limit(one)]:
        walk = min(walks, key=lambda one: (np.isinf(one.ahead), one.distance))
        best = (yield from walk.advance(limit(walk))) or best
    if best is None:
        low, high = sorted(walk.last.x[0] for walk in (along, against))
        effect = "raises" if first.sign[0] > 0 else "lowers"
        raise ConvergenceError(
            f"There is no singular strategy between {space.names[0]} = {low:.6g} and {high:.6g}. "
            f"At the guess, selection {effect} it. {' '.join(notes)} "
            "Use ed.evolve to see where that leads."
        )
    return best


def rest_at_bound(space: TraitSpace, reading: Reading) -> Search[Rest | None]:
    """The strategy at a bound, unless selection leads away both on it and just inside."""
    held = yield from held_entries(space, reading)
    return Rest(reading, HELD, 0.0) if held[0] else None


def _smooth_differences(space: TraitSpace, reading: Reading) -> Search[Differences | None]:
    """Those round a zero, if clear. On a corner, its error is as large as its neighbours."""
    if reading.precision.random:
        return None
    try:
        found = yield from differences(space, reading, [0], central=True)
    except Unviable:
        return None
    return found if found.noise < CLEAR * np.abs(found.value) else None


class _Walk:
    """From the guess to one `side`, in strides that shorten as a zero comes in sight.

    `signed` is the last reading that had a sign, and `ahead` how far on the last few put a zero.
    """

    def __init__(self, space: TraitSpace, first: Reading, side: float, notes: list[str]) -> None:
        self.space = space
        self.side = side
        self.notes = notes
        self.budget = space.budget(first.found)
        self.first = self.last = self.signed = first
        self.seen = [first]
        self.bound = (space.high if side > 0 else space.low)[0]
        self.stride = FIRST_STRIDE
        self.ahead = np.inf
        self.open = not self.at_bound

    @property
    def at_bound(self) -> bool:
        return self.last.x[0] == self.bound

    @property
    def distance(self) -> float:
        return abs(self.last.x[0] - self.first.x[0])

    def sight(self, reading: Reading) -> None:
        self.seen.append(reading)
        straight = (zero_of(self.seen[-2:]) - self.last.x[0]) * self.side
        curved = (zero_of(self.seen[-3:]) - self.last.x[0]) * self.side
        if not straight > 0:
            self.ahead = np.inf
        elif 0 < curved < 3 * straight:
            self.ahead = curved
        else:
            self.ahead = straight

    def advance(self, limit: float) -> Search[Rest | None]:
        """Take a step, which ends no farther from the guess than `limit`."""
        room = limit - self.distance
        step = min(self._step(), room)
        farthest = FARTHEST * max(self.first.scale[0], 1)
        self.open = step < room and (np.isfinite(self.bound) or self.distance < farthest)
        here = self.last.x
        step = max(step, 4 * np.spacing(abs(here[0])))
        arrives = step >= abs(self.bound - here[0])
        target = np.array([self.bound]) if arrives else here + self.side * step
        readings, failure = yield from towards(self.space, self.last, target)
        for reading in readings:
            if rest := (yield from self._reach(reading)):
                self.open = False
                return rest
        if failure:
            self.notes.append(str(failure))
        if failure or self.at_bound:
            self.open = False
        return None

    def _step(self) -> float:
        here = self.last.x
        farthest = self.space.moved(here, self.side * self.stride)[0]
        full = abs(farthest - here[0])
        shortest = 0.01 * self.space.budget(self.last.found).step * self.last.scale[0]
        least = max(LEAST_SHARE * min(self.distance, self.last.scale[0]), shortest)
        aimed = max(OVERSHOOT * self.ahead, least)
        if aimed < full:
            return aimed
        longest = LONGEST_STRIDE if np.isfinite(self.bound) else LONGEST_FAR_STRIDE
        self.stride = min(GROWTH * self.stride, longest)
        return full

    def _reach(self, reading: Reading) -> Search[Rest | None]:
        """Move on to a reading, and return any strategy up to there."""
        before, signed = self.last, self.signed
        self.last = reading
        self.sight(reading)
        beyond: Reading | None = reading
        if reading.sign[0]:
            self.signed = reading
        elif self.at_bound:
            # A gradient that vanishes on the bound can hide a change of sign before it.
            inside = self.space.nudged(reading.x, 0, -self.side * self.budget.step)
            way = yield from towards(self.space, before, inside)
            beyond = way.readings[-1] if way.readings else None
        if beyond and beyond.sign[0] == -signed.sign[0]:
            try:
                return (yield from root_between(self.space, signed, beyond, self.seen))
            except NoZero as failure:
                self.notes.append(str(failure))
        return (yield from rest_at_bound(self.space, reading))
