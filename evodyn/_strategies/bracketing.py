"""Closing in on a change of sign in the gradient of one trait."""

from collections.abc import Sequence

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._strategies.batching import Search
from evodyn._strategies.corners import may_be_on_corner, probed
from evodyn._strategies.readings import read
from evodyn._strategies.records import Differences, Reading, Rest, Unviable
from evodyn._strategies.trait_space import TraitSpace

# In scales:
SHORTEST_SECANT = 1e-8  # A rule's own rounding can be more than the error bars show.
SAMPLED_GAP = 3e-3  # the finest detail that is sought under chaos or noise

TYPICAL_DISTANCE = 0.1  # scales from a zero, at which the gradient has its usual size
FORESIGHT = 100  # widths of a bracket, over which its slope is taken to hold
CLEAR = 30  # error bars, by which the two ends of a secant must differ
SECANT_ERROR = 0.25  # the share of itself by which a secant may differ from the tangent
NARROWEST = 5e-3  # times the tolerance: the share of its first width to which a bracket shrinks
LONGEST_SHARE = 0.75  # of the bracket, for a step that is interpolated
STALLED = 0.3  # the share of the gradient that two steps leave, where it does not pass through zero
BRIEF_PATIENCE = 8  # steps
TIGHT = 3  # steps of a difference
CONTINUOUS = 0.01  # the share of its first change in the gradient that a closed bracket may retain
FREE = np.array([False])
HELD = np.array([True])


class NoZero(ConvergenceError):
    """A change of sign with no strategy. If it is `doubtful`, one may lie where nothing settles."""

    def __init__(self, message: str, *, doubtful: bool = False) -> None:
        super().__init__(message)
        self.doubtful = doubtful


def zero_of(readings: Sequence[Reading]) -> float:
    """The zero of the line over a polynomial that fits these gradients (Larkin 1980), or NaN."""
    x = np.array([one.x[0] for one in readings])
    gradient = np.array([one.gradient[0] for one in readings])
    weights = 1 / gradient / (x[:, None] - x + np.eye(len(x))).prod(axis=1)
    return x[0] + weights @ (x - x[0]) / weights.sum()


def distance(space: TraitSpace, a: Reading, b: Reading) -> float:
    return abs(space.offset(a.x, b.x)[0])


def root_between(
    space: TraitSpace, a: Reading, b: Reading, others: Sequence[Reading] = ()
) -> Search[Rest]:
    """The zero between two readings of opposite sign, helped by `others`. It raises `NoZero`."""
    bracket = _Bracket(space, a, b, others)
    try:
        root = yield from bracket.close()
        return (yield from bracket.rest_at(root))
    except Unviable as failure:
        message = f"Selection changes direction across a gap. {failure}"
        raise NoZero(message, doubtful=failure.cause.hides) from None


class _Bracket:
    """Brent's method, with Larkin's interpolation: the last `positive` and `negative` readings.

    Where the gradient jumps at a corner of fitness, it goes on with the rounded gradient.
    """

    def __init__(
        self, space: TraitSpace, a: Reading, b: Reading, others: Sequence[Reading]
    ) -> None:
        self.space = space
        self.ends = a, b
        self.positive, self.negative = (a, b) if a.sign[0] > 0 else (b, a)
        self.seen = list({one.x[0]: one for one in (*others, a, b)}.values())
        self.width = abs(b.x[0] - a.x[0])
        sizes = sorted(_size(one) * one.scale[0] for one in self.seen)
        # The readings of a search that began close to the zero are all far smaller than usual.
        change = abs(a.slope[0] - b.slope[0])
        foreseen = change * min(TYPICAL_DISTANCE / distance(space, a, b), FORESIGHT)
        self.typical_slope = max(sizes[3 * len(sizes) // 4], foreseen)
        rounding = 2 * np.spacing(max(abs(a.x[0]), abs(b.x[0])))
        self.least_step = NARROWEST * min(space.tol, 1e-8) * self.width + rounding
        self.steps = [np.inf, np.inf]
        self.sizes = [np.inf, np.inf]  # of the least gradient, before each step

    def close(self) -> Search[Reading]:
        """The reading nearest to the change of sign."""
        low, high = sorted(end.x[0] for end in self.ends)
        level = [one for one in self.seen if low < one.x[0] < high and not one.sign[0]]
        new = level[len(level) // 2] if level else None
        while True:
            if new and not new.sign[0] and may_be_on_corner(new, self.typical_slope):
                new = yield from self._probed(new)
            if new and not new.sign[0]:
                return new
            if new:
                self._narrow(new)
            best, other = sorted((self.positive, self.negative), key=_size)
            if abs(other.x[0] - best.x[0]) <= 2 * self.least_step or self._is_cliff():
                return best
            self.sizes.append(_size(best))
            if not best.rounded and self._suspects_corner():
                new = yield from self._probed(best)
                if new.rounded:
                    continue
            new = yield from read(self.space, self._next(best, other), self._start(best))
            self.seen.append(new)

    def _suspects_corner(self) -> bool:
        """At every second step, if the gradient has stopped shrinking or a neighbour had one."""
        plan = self.space.plan
        steps = len(self.sizes) - 2
        stalled = self.sizes[-1] > STALLED * self.sizes[-3]
        # The smooth neighbours of a brief search make it likelier that two zeros lie close.
        due = stalled and (steps > BRIEF_PATIENCE or not plan.brief)
        return steps % 2 == 1 and (due or plan.near_corner)

    def _narrow(self, new: Reading) -> None:
        if new.sign[0] > 0:
            self.positive = new
        else:
            self.negative = new

    def _start(self, best: Reading) -> Reading:
        """Once one reading is rounded, all that follow must be."""
        sides = (best, self.positive, self.negative)
        return next((one for one in sides if one.rounded), best)

    def _probed(self, reading: Reading) -> Search[Reading]:
        reading = yield from probed(self.space, reading)
        if reading.rounded:  # The plain gradients lie on another curve.
            self.seen = [reading]
            self.steps = [np.inf, np.inf]
        return reading

    def _next(self, best: Reading, other: Reading) -> np.ndarray:
        """A step that is not half the one before last gives way to bisection."""
        here = best.x[0]
        span = other.x[0] - here
        count = self.space.budget(best.found).secant_points
        usable = self.seen
        if best.corners:  # The ecology may have a corner too, and so each side a slope of its own.
            cornered = [one for one in self.seen if one.corners]
            same_side = [one for one in cornered if one.sign == best.sign]
            usable = same_side if len(same_side) > 1 else cornered
        nearest = sorted(usable, key=lambda one: abs(one.x[0] - here))[:count]
        halfway = abs(self.space.midpoint(best.x, other.x)[0] - here)
        step = halfway
        for readings in nearest, [best, other]:
            share = (zero_of(readings) - here) / span if len(readings) > 1 else np.nan
            if 0 <= share < LONGEST_SHARE:
                step = share * abs(span)
                break
        converging = step < self.steps[-2] / 2 and self.steps[-2] > self.least_step
        self.steps.append(step if converging else halfway)
        return np.array([here + np.sign(span) * max(self.steps[-1], self.least_step)])

    def _is_cliff(self) -> bool:
        """Whether samples have closed in as far as is of use, and are no nearer to zero."""
        sides = self.positive, self.negative
        if len(self.steps) <= 4 or not any(one.precision.random for one in sides):
            return False
        close = min(SAMPLED_GAP, distance(self.space, *self.ends) / 4)
        no_nearer = min(map(_size, sides)) > min(map(_size, self.ends)) / 2
        return no_nearer and distance(self.space, *sides) < close

    def rest_at(self, root: Reading) -> Search[Rest]:
        positive, negative = self.positive, self.negative
        within = max(abs(side.x[0] - root.x[0]) for side in (positive, negative))
        if root.sign[0]:
            root = yield from self._interpolated(root, within)
        if root.precision.random and not root.corners:
            chord = _secant(self.space, *self.ends)
            return Rest(root, FREE, within, chord, attracts=bool(chord.value < 0))
        return Rest(root, FREE, within, self._tangent(root), self._attracts(root))

    def _attracts(self, root: Reading) -> bool | None:
        """By the sides of the bracket, if they are about as near as a difference would be."""
        step = self.space.budget(root.found).central_step
        sides = self.positive, self.negative
        if root.corners or max(distance(self.space, root, side) for side in sides) > TIGHT * step:
            return None
        a, b = sorted(self.ends, key=lambda end: end.x[0])
        return bool(a.sign[0] > b.sign[0])

    def _interpolated(self, root: Reading, within: float) -> Search[Reading]:
        """The zero in a closed bracket, unless the gradient jumps there."""
        positive, negative = self.positive, self.negative
        jump = positive.gradient[0] - negative.gradient[0]
        noise = positive.error[0] + negative.error[0]
        first_change = abs(self.ends[0].gradient[0] - self.ends[1].gradient[0])
        if jump > min(np.sqrt(within / self.width), CONTINUOUS) * first_change + 3 * noise:
            raise NoZero(
                f"At {self.space.describe(root.x)} the gradient jumps between "
                f"{positive.gradient[0]:.3g} and {negative.gradient[0]:.3g} without passing "
                "through zero."
            )
        x = positive.x + positive.gradient[0] / jump * (negative.x - positive.x)
        return (yield from read(self.space, x, self._start(root)))

    def _tangent(self, root: Reading) -> Differences | None:
        """The secant to a reading close by, if one further off shows that it is nearly the tangent.

        The ends of the bracket alone will not do, since there may be three zeros between them.
        """
        reach = self.space.budget(root.found).secant_reach
        clear = {
            self.space.offset(root.x, one.x)[0]: one
            for one in (self.seen if reach else ())
            if abs(one.slope[0]) > CLEAR * (one.slope_error[0] + root.slope_error[0])
        }
        near = min((one for one in clear if abs(one) > SHORTEST_SECANT), key=abs, default=np.inf)
        far = min((one for one in clear if abs(one) > 2 * abs(near)), key=abs, default=None)
        if abs(near) > reach or far is None:
            return None
        secant, check = (_secant(self.space, root, clear[one]) for one in (near, far))
        truncation = 2 * np.abs((check.value - secant.value) * near / (far - near))
        if not truncation < SECANT_ERROR * np.abs(secant.value):
            return None
        return secant._replace(truncation=truncation)


def _size(reading: Reading) -> float:
    return abs(reading.gradient[0])


def _secant(space: TraitSpace, a: Reading, b: Reading) -> Differences:
    length = space.offset(a.x, b.x)
    value = (b.slope - a.slope) / length
    noise = (a.slope_error + b.slope_error) / np.abs(length)
    return Differences(value[None], noise[None], np.zeros((1, 1)))
