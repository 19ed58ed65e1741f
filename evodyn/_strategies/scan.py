"""A scan of one trait: where to read its selection gradient, so that no zero goes unseen."""

from collections.abc import Iterable
from itertools import groupby, pairwise

import numpy as np

from evodyn._invasion.budget import Budget
from evodyn._model.wording import stretch
from evodyn._strategies.batching import Search, together
from evodyn._strategies.nearest import FARTHEST
from evodyn._strategies.readings import read_all
from evodyn._strategies.records import Findings, Notes, Reading, Rest, Sample, Unviable
from evodyn._strategies.trait_space import CENTRE, TraitSpace
from evodyn._strategies.viability import towards
from evodyn._strategies.zeros import rests_along

# In scales:
SAME_HINT = 1e-7  # Closer values would add nothing but noise to an interpolation.
HIDING = 1e-3  # A wider stretch without a gradient may hide a strategy.

OUTWARD_BLOCK = 4  # residents that are solved together on the way along an unbounded trait
FAST_RATIO = 10.0  # between the distances of those that only follow selection further out
CAUTION = 4  # how many times sharper than it looks the gradient may bend between readings
THREE_ZEROS = 1.6  # the sag, over the change across a bracket, that could hide two more zeros
SHUFFLE = 11.3  # turns of a second phase for each of the first, so that the two are unrelated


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
                rests += yield from rests_along(self.space, self._readings(values), self.notes)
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
            shares = (np.arange(count) + SHUFFLE * self.plan.phase % 1) / count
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
        slope = gradient * scale
        error = error * scale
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
