"""A scan of one trait for every zero of its selection gradient."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from evodyn._invasion.budget import Budget
from evodyn._model.wording import stretch
from evodyn._strategies.batching import Search, together
from evodyn._strategies.bracketing import FREE, HELD, NoZero, distance, root_between
from evodyn._strategies.corners import probed
from evodyn._strategies.nearest import FARTHEST, rest_at_bound
from evodyn._strategies.readings import NEAREST, beside, differences, read_all
from evodyn._strategies.records import Findings, Notes, Reading, Rest, Sample, Unviable
from evodyn._strategies.trait_space import CENTRE, TraitSpace
from evodyn._strategies.viability import towards

# In scales:
SAME_HINT = 1e-7  # Closer values would add nothing but noise to an interpolation.
HIDING = 1e-3  # A wider stretch without a gradient may hide a strategy.
CONTINUUM = 0.02  # A wider stretch of zero gradient is worth a note.

OUTWARD_BLOCK = 4  # residents that are solved together on the way along an unbounded trait
FAST_RATIO = 10.0  # between the distances of those that only follow selection further out
CAUTION = 4  # how many times sharper than it looks the gradient may bend between readings
THREE_ZEROS = 1.6  # the sag, over the change across a bracket, that could hide two more zeros
GOLDEN = 0.6180339887498949


def scan(space: TraitSpace) -> Search[Findings]:
    """The strategies of a space with one entry."""
    return _Scan(space).run()


class _Scan:
    """`samples` are by trait value. Most settle from the user's start, as in a plot."""

    def __init__(self, space: TraitSpace) -> None:
        self.space = space
        self.plan = space.plan
        (self.axis,) = space.axes
        (self.first,), (self.last,) = space.central_range()
        self.samples: dict[float, Sample] = {}
        self.notes = Notes()

    def run(self) -> Search[Findings]:
        yield from self._add([*self._even(1), *self._landmarks()])
        budget = self.space.budget(*(one.found for one in self._readings()))
        yield from self._add([*self._even(budget.density), *self._near_edges(budget)])
        yield from together(self._outwards(side, budget) for side in (-1, 1))
        yield from together(self._walks_to_edges())
        yield from self._refine(budget)
        rests: list[Rest] = []
        for viable, values in groupby(sorted(self.samples), self._is_viable):
            if viable:
                rests += yield from self._rests_along(self._readings(values))
            else:
                self._note_gap(list(values))
        samples = [(np.array([x]), self.samples[x]) for x in sorted(self.samples)]
        return Findings(rests, self.notes, samples)

    def _is_viable(self, x: float) -> bool:
        return isinstance(self.samples[x], Reading)

    def _readings(self, values: Iterable[float] | None = None) -> list[Reading]:
        samples = (self.samples[x] for x in (self.samples if values is None else values))
        return [one for one in samples if isinstance(one, Reading)]

    def _add(self, values: Iterable[float], nears: list[Reading] | None = None) -> Search[None]:
        fresh = [x for x in dict.fromkeys(values) if x not in self.samples]
        points = list(np.array(fresh, float)[:, None])
        found = yield from read_all(self.space, points, nears or [None] * len(fresh))
        self.samples.update(zip(fresh, found, strict=True))

    def _even(self, density: int) -> list[float]:
        """Values over the central range, `density` times as many as the plan asks for."""
        axis = self.axis
        # Bounds that span decades hold several scales, and each gets its share of the points.
        length = float(axis.offset(self.first, self.last))
        intervals = max(round((self.plan.points - 1) * (length if axis.bounded else 1)), 1)
        intervals *= density
        shares = (np.arange(intervals) + self.plan.phase) / intervals
        if axis.bounded:
            return axis.moved(self.first, shares * length).tolist()
        return (self.first + shares * (self.last - self.first)).tolist()

    def _landmarks(self) -> list[float]:
        """The ends of the range, the default or the hints, and values that part the hints."""
        marks = [self.first, self.last]
        if not self.plan.brief:
            marks.append(self.space.origin[0])
        hints = np.sort(np.ravel(self.plan.hints))
        if len(hints):
            apart = self.axis.offset(hints[:-1], hints[1:])
            marks += [hints[0], *hints[1:][apart > SAME_HINT]]
            inner = (hints[:-1] > self.axis.low) & (hints[1:] < self.axis.high)
            marks += [*self.axis.moved(hints[:-1], apart / 2)[inner & (apart > 2 * SAME_HINT)]]
            # A strategy that is running off to infinity needs a resident beyond it.
            beyond = hints - np.clip(hints, self.first, self.last)
            marks += [*(hints + FAST_RATIO * beyond)[beyond != 0]]
        return np.clip(marks, self.axis.low, self.axis.high).tolist()

    def _near_edges(self, budget: Budget) -> list[float]:
        """Values ever closer to each bound, where much can happen in little room."""
        axis = self.axis
        count = budget.near_bound_count
        if budget.density == 1:
            count = min(count, 1 + self.plan.points // 5)
        farthest, nearest = np.log(budget.near_bound)
        if self.plan.brief:
            shares = (np.arange(count) + self.plan.phase / GOLDEN * 7 % 1) / count
        else:
            shares = np.linspace(0, 1, count)
        distances = np.exp(farthest + shares * (nearest - farthest))
        values = []
        sides = [(axis.low, 1), (axis.high, -1)]
        if self.plan.brief:  # Neighbouring searches share the two bounds between them.
            sides = sides[:1] if self.plan.phase < 0.5 else sides[1:]
        for bound, inward in sides:
            if np.isfinite(bound):
                values += axis.moved(bound, inward * distances).tolist()
        if not axis.bounded and axis.finest > FAST_RATIO:
            # A large default does not prove that the units are large.
            steps = np.log(FAST_RATIO * axis.finest) / np.log(budget.outward_ratio)
            sizes = axis.finest / budget.outward_ratio ** np.arange(1, steps)
            around = axis.origin + np.concatenate([sizes, -sizes])
            values += np.clip(around, axis.low, axis.high).tolist()
        return values

    def _outwards(self, side: int, budget: Budget) -> Search[None]:
        """Along an unbounded trait, until the population fails or there is no reason to go on."""
        if np.isfinite(self.axis.high if side > 0 else self.axis.low):
            return
        origin = self.space.origin[0]
        # Nor does a small default prove that the units are small.
        unit = max(self.axis.finest, 1)
        distance = CENTRE * self.axis.finest
        end = self.samples[self.last if side > 0 else self.first]
        while distance < FARTHEST * unit:
            exploring = distance < budget.reach * unit or not self._readings()
            if exploring:
                ratios = budget.outward_ratio ** np.arange(1, OUTWARD_BLOCK + 1)
            elif isinstance(end, Reading) and end.sign[0] == side:
                ratios = np.array([FAST_RATIO])
            else:
                return
            distances = distance * ratios[: 1 if self.plan.brief else None]
            values = (origin + side * distances).tolist()
            yield from self._add(values)
            distance = distances[-1]
            end = self.samples[values[-1]]
            if isinstance(end, Unviable) and self._readings():
                return

    def _walks_to_edges(self) -> list[Search[None]]:
        walks = []
        for values in sorted(self.samples), sorted(self.samples, reverse=True):
            groups = [list(group) for _, group in groupby(values, self._is_viable)]
            for inner, outer in pairwise(groups):
                if isinstance(last := self.samples[inner[-1]], Reading):
                    walks.append(self._walk(last, outer))
        return walks

    def _walk(self, last: Reading, values: list[float]) -> Search[None]:
        """Follow a population into values at which the user's start fails, while it persists."""
        for x in values:
            target = np.array([x])
            for _ in range(2):
                readings, failure = yield from towards(self.space, last, target)
                self.samples.update({one.x[0]: one for one in readings})
                if failure:
                    return
                last = readings[-1]
                if last.x[0] == x:
                    break
            else:
                return

    def _refine(self, budget: Budget) -> Search[None]:
        """Halve each interval in which the gradient bends enough to hide a pair of zeros."""
        allowance = self.plan.points * budget.refinements
        while True:
            pairs = []
            for viable, values in groupby(sorted(self.samples), self._is_viable):
                if viable:
                    pairs += self._suspect_pairs(self._readings(values), budget)
            if not pairs:
                return
            allowance -= len(pairs)
            if allowance < 0:
                self.notes.doubts.append(
                    f"The gradient is too rough between {self.space.names[0]} = "
                    f"{pairs[0][0].x[0]:.6g} and {pairs[-1][1].x[0]:.6g} to be sure of every "
                    "strategy: raise points."
                )
                return
            lefts, rights = np.array([(a.x[0], b.x[0]) for a, b in pairs]).T
            middles = self.axis.moved(lefts, self.axis.offset(lefts, rights) / 2)
            yield from self._add(middles.tolist(), [a for a, _ in pairs])

    def _suspect_pairs(self, row: list[Reading], budget: Budget) -> list[tuple[Reading, Reading]]:
        """The neighbours in an unbroken row between which the gradient may reach zero unseen."""
        if len(row) < 3:
            return []
        table = np.array([(one.x[0], one.scale[0], one.gradient[0], one.error[0]) for one in row])
        x, scale, gradient, error = table.T
        slope, error = gradient * scale, error * scale
        widths = self.axis.offset(x[:-1], x[1:])
        # The parabola through three readings leaves a chord by a quarter of its sag.
        left, right = widths[:-1], widths[1:]
        weights = 1 / np.array([left * (left + right), -left * right, right * (left + right)])
        bends = np.abs((weights * [slope[:-2], slope[1:-1], slope[2:]]).sum(axis=0))
        bends -= 2 * (np.abs(weights) * [error[:-2], error[1:-1], error[2:]]).sum(axis=0)
        bends = np.concatenate([[0], bends, [0]])
        sag = np.maximum(bends[:-1], bends[1:]) * widths**2
        sign = np.sign(slope) * (np.abs(slope) > error)
        same_sign = sign[:-1] * sign[1:] > 0
        # With this sag, a parabola between readings of one sign would touch zero.
        roots = np.sqrt(np.abs(slope))
        touching = (roots[:-1] + roots[1:]) ** 2
        allowed = np.where(same_sign, touching, THREE_ZEROS * np.abs(np.diff(slope)))
        suspect = (CAUTION * sag > allowed) & (widths > budget.finest)
        suspect &= np.diff(x) > 8 * np.spacing(np.abs(x[1:]))
        if budget.only_dips:
            size = np.abs(slope)
            dips = same_sign[:-1] & same_sign[1:] & (size[1:-1] < np.minimum(size[:-2], size[2:]))
            suspect &= np.append(dips, False) | np.append(False, dips)
        return [(row[at], row[at + 1]) for at in np.flatnonzero(suspect)]

    def _rests_along(self, row: list[Reading]) -> Search[list[Rest]]:
        """The strategies along one unbroken row of readings, in order."""
        lower, upper = yield from together(self._just_inside(row, inward) for inward in (1, -1))
        row = sorted({one.x[0]: one for one in lower + upper + row}.values(), key=_value)
        ends = yield from together(self._at_bound(row, inward) for inward in (1, -1))
        on_bounds = [rest for rest in ends if rest]
        signed = [index for index, one in enumerate(row) if one.sign[0]]
        searches = []
        for before, after in pairwise([-1, *signed, len(row)]):
            level = row[before + 1 : after]
            enclosed = before >= 0 and after < len(row)
            crosses = enclosed and row[before].sign[0] != row[after].sign[0]
            random = any(one.precision.random for one in level)
            if crosses:
                searches.append(self._zeros_between(row[before], row[after], row))
            elif level and not random and (enclosed or not (signed or on_bounds)):
                sides = (row[before], row[after]) if enclosed else None
                searches.append(self._touching(level[len(level) // 2], sides, row))
            wide = len(level) > 2 and self.axis.offset(level[0].x[0], level[-1].x[0]) > CONTINUUM
            if wide or (random and enclosed and not crosses):
                where = stretch(self.space.names[0], level[0].x[0], level[-1].x[0])
                note = f"The gradient is zero within its error {where}"
                self.notes.add(f"{note}: any value there may be singular.", doubt=random)
        inner = [rest for found in (yield from together(searches)) for rest in found]
        # A zero that rounding has moved off a bound is the strategy on that bound.
        inner = [rest for rest in inner if all(self._apart(rest, end) for end in on_bounds)]
        return sorted(on_bounds + inner, key=lambda rest: _value(rest.reading))

    def _apart(self, one: Rest, other: Rest) -> bool:
        return distance(self.space, one.reading, other.reading) > NEAREST

    def _just_inside(self, row: list[Reading], inward: int) -> Search[list[Reading]]:
        """A reading beside a bound, if selection on the bound is not as it is at the next one."""
        end, *others = row[::inward][:2]
        if self.space.inward(end.x)[0] != inward or not others or others[0].sign == end.sign:
            return []
        inside = yield from beside(self.space, end, 0, inward)
        return [inside] if inside else []

    def _at_bound(self, row: list[Reading], inward: int) -> Search[Rest | None]:
        """The strategy at one end of a row. The next reading often saves a look just inside."""
        end, *others = row[::inward][:2]
        if self.space.inward(end.x)[0] != inward:
            return None
        if others and end.sign[0] and others[0].sign[0] == end.sign[0]:
            return Rest(end, HELD, 0.0, attracts=True) if end.sign[0] == -inward else None
        return (yield from rest_at_bound(self.space, end))

    def _touching(
        self, reading: Reading, sides: tuple[Reading, Reading] | None, row: list[Reading]
    ) -> Search[list[Rest]]:
        """Where the gradient touches zero between two `sides` of one sign, or stays there."""
        reading = yield from probed(self.space, reading)
        if reading.sign[0]:
            return []
        rest = Rest(reading, FREE)
        return (yield from self._with_fellows(rest, *sides, row)) if sides else [rest]

    def _zeros_between(self, a: Reading, b: Reading, row: list[Reading]) -> Search[list[Rest]]:
        if any(self.space.inward(end.x)[0] for end in (a, b)) and self._hug(a, b):
            return []  # The gradient jumps at the bound itself.
        try:
            rest = yield from root_between(self.space, a, b, row)
        except NoZero as failure:
            self.notes.add(str(failure), doubt=failure.doubtful)
            return []
        if rest.attracts is not None:
            return [rest]
        return (yield from self._with_fellows(rest, a, b, row))

    def _with_fellows(
        self, rest: Rest, a: Reading, b: Reading, row: list[Reading]
    ) -> Search[list[Rest]]:
        """A zero between `a` and `b`, and any others there that its own slope gives away."""
        with suppress(Unviable):
            found = rest.differences or (
                yield from differences(self.space, rest.reading, [0], central=True)
            )
            rest = rest._replace(differences=found)
            if a.sign != b.sign and b.sign[0] * found.value > found.error:
                return [rest]
        root = replace(rest.reading, gradient=np.zeros(1))
        left, right = yield from together(beside(self.space, root, 0, side) for side in (-1, 1))
        if not (left and right and a.x[0] < left.x[0] and right.x[0] < b.x[0]):
            return [rest]
        if left.sign[0] != right.sign[0]:
            rest = rest._replace(attracts=bool(left.sign[0] > 0))
        brackets = [pair for pair in ((a, left), (right, b)) if pair[0].sign != pair[1].sign]
        more = yield from together(self._zeros_between(*pair, row) for pair in brackets)
        return [rest, *(one for found in more for one in found)]

    def _hug(self, a: Reading, b: Reading) -> bool:
        """Whether two readings are as close as a look just inside a bound comes."""
        nearest = self.space.budget(a.found).side_steps[0] if a.precision.random else NEAREST
        return distance(self.space, a, b) < 2 * nearest

    def _note_gap(self, values: list[float]) -> None:
        """Say why these values have no gradient, and whether that may hide a strategy."""
        failures = [one for x in values if isinstance(one := self.samples[x], Unviable)]
        worst = next((one for one in failures if one.cause.hides), None)
        first, last = np.clip([values[0], values[-1]], self.first, self.last)
        wide = bool(self.axis.offset(first, last) > HIDING)
        hides = worst is not None and (wide or self._turns_across(values[0], values[-1]))
        where = stretch(self.space.names[0], values[0], values[-1])
        reason = worst if hides else failures[len(failures) // 2]
        self.notes.add(f"There is no selection gradient {where}. {reason}".strip(), doubt=hides)

    def _turns_across(self, first: float, last: float) -> bool:
        """Whether selection has opposite directions on the two sides of a gap."""
        before = self.samples.get(max((x for x in self.samples if x < first), default=np.nan))
        after = self.samples.get(min((x for x in self.samples if x > last), default=np.nan))
        if isinstance(before, Reading) and isinstance(after, Reading):
            return bool(before.sign[0] != after.sign[0])
        return False


def _value(reading: Reading) -> float:
    return reading.x[0]
