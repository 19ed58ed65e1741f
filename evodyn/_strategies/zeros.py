"""The singular strategies along an unbroken row of readings of one trait."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from evodyn._model.wording import stretch
from evodyn._strategies.batching import Search, together
from evodyn._strategies.bracketing import FREE, HELD, NoZero, distance, root_between
from evodyn._strategies.corners import probed
from evodyn._strategies.nearest import rest_at_bound
from evodyn._strategies.readings import NEAREST, beside, differences
from evodyn._strategies.records import Notes, Reading, Rest, Unviable
from evodyn._strategies.trait_space import TraitSpace

CONTINUUM = 0.02  # scales: a wider stretch of zero gradient is worth a note
# Scales. A search that began any nearer a flat zero could find that same zero again.
FELLOW_STEPS = 1e-4, 1e-3, 1e-2


def rests_along(space: TraitSpace, row: list[Reading], notes: Notes) -> Search[list[Rest]]:
    """In order of value. `notes` is told of a change of sign that is no strategy."""
    return _Row(space, row, notes).rests()


class _Row:
    def __init__(self, space: TraitSpace, row: list[Reading], notes: Notes) -> None:
        self.space = space
        self.row = row
        self.notes = notes

    def rests(self) -> Search[list[Rest]]:
        lower, upper = yield from together(map(self._just_inside, (1, -1)))
        by_value = {one.x[0]: one for one in lower + upper + self.row}
        self.row = [by_value[x] for x in sorted(by_value)]
        ends = yield from together(map(self._at_bound, (1, -1)))
        on_bounds = [rest for rest in ends if rest]
        found = yield from together(self._searches_within(bool(on_bounds)))
        rests = list(on_bounds)
        for rest in (one for some in found for one in some):
            # A zero that rounding has moved off a bound is the strategy on that bound.
            if all(distance(self.space, rest.reading, end.reading) > NEAREST for end in on_bounds):
                rests.append(rest)
        return sorted(rests, key=lambda rest: rest.reading.x[0])

    def _searches_within(self, has_bound: bool) -> list[Search[list[Rest]]]:
        """One for each change of sign, and for each *level* stretch, which has no sign."""
        row = self.row
        signed = [index for index, one in enumerate(row) if one.sign[0]]
        searches = []
        for before, after in pairwise([-1, *signed, len(row)]):
            level = row[before + 1 : after]
            enclosed = before >= 0 and after < len(row)
            crosses = enclosed and row[before].sign[0] != row[after].sign[0]
            random = any(one.precision.random for one in level)
            if crosses:
                searches.append(self._zeros_between(row[before], row[after]))
            elif level and not random:
                middle = level[len(level) // 2]
                if enclosed:
                    searches.append(self._touching(middle, (row[before], row[after])))
                elif not (signed or has_bound):  # There is no selection at all.
                    searches.append(self._touching(middle, None))
            wide = len(level) > 2 and distance(self.space, level[0], level[-1]) > CONTINUUM
            if wide or (random and enclosed and not crosses):
                where = stretch(self.space.names[0], level[0].x[0], level[-1].x[0])
                note = f"The gradient is zero within its error {where}"
                self.notes.add(f"{note}: any value there may be singular.", doubt=random)
        return searches

    def _just_inside(self, inward: int) -> Search[list[Reading]]:
        """A reading beside a bound, if selection on the bound is not as it is at the next one."""
        end, *others = self.row[::inward][:2]
        if self.space.inward(end.x)[0] != inward or not others or others[0].sign == end.sign:
            return []
        inside = yield from beside(self.space, end, 0, inward)
        return [inside] if inside else []

    def _at_bound(self, inward: int) -> Search[Rest | None]:
        """The strategy at one end of a row. The next reading often saves a look just inside."""
        end, *others = self.row[::inward][:2]
        if self.space.inward(end.x)[0] != inward:
            return None
        if others and end.sign[0] and others[0].sign[0] == end.sign[0]:
            return Rest(end, HELD, 0.0, attracts=True) if end.sign[0] == -inward else None
        return (yield from rest_at_bound(self.space, end))

    def _touching(
        self, reading: Reading, sides: tuple[Reading, Reading] | None
    ) -> Search[list[Rest]]:
        """Where the gradient touches zero between two `sides` of one sign, or stays there."""
        reading = yield from probed(self.space, reading)
        if reading.sign[0]:
            return []
        rest = Rest(reading, FREE)
        return (yield from self._with_fellows(rest, *sides)) if sides else [rest]

    def _zeros_between(self, a: Reading, b: Reading) -> Search[list[Rest]]:
        if any(self.space.inward(end.x)[0] for end in (a, b)) and self._hug(a, b):
            return []  # The gradient jumps at the bound itself.
        try:
            rest = yield from root_between(self.space, a, b, self.row)
        except NoZero as failure:
            self.notes.add(str(failure), doubt=failure.doubtful)
            return []
        if rest.attracts is not None:
            return [rest]
        return (yield from self._with_fellows(rest, a, b))

    def _with_fellows(self, rest: Rest, a: Reading, b: Reading) -> Search[list[Rest]]:
        """A zero between `a` and `b`, and any others there that its own slope gives away."""
        with suppress(Unviable):
            found = rest.differences or (
                yield from differences(self.space, rest.reading, [0], central=True)
            )
            rest = rest._replace(differences=found)
            if a.sign != b.sign and b.sign[0] * found.value > found.error:
                return [rest]
        root = replace(rest.reading, gradient=np.zeros(1))
        sides = (beside(self.space, root, 0, side, FELLOW_STEPS) for side in (-1, 1))
        left, right = yield from together(sides)
        if not (left and right and a.x[0] < left.x[0] and right.x[0] < b.x[0]):
            return [rest]
        if left.sign[0] != right.sign[0]:
            rest = rest._replace(attracts=bool(left.sign[0] > 0))
        brackets = [pair for pair in ((a, left), (right, b)) if pair[0].sign != pair[1].sign]
        more = yield from together(self._zeros_between(*pair) for pair in brackets)
        return [rest, *(one for found in more for one in found)]

    def _hug(self, a: Reading, b: Reading) -> bool:
        """Whether two readings are as close as a look just inside a bound comes."""
        nearest = self.space.budget(a.found).side_steps[0] if a.precision.random else NEAREST
        return distance(self.space, a, b) < 2 * nearest
