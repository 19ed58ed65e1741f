"""Singular strategies of one trait of one morph, from changes in the sign of the gradient."""

from collections.abc import Sequence

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._invasion.selection import Selection
from evodyn._strategies.trait_space import Rest, TraitSpace, Unviable

HALVINGS = 10  # towards a resident that is not viable
ROUGH_GAP = 5e-3  # of the trait's scale; closer to that edge, averages take ever longer to settle
SAMPLED_GAP = 3e-3  # of the trait's scale: the finest detail that is sought under chaos or noise
FIRST_STRIDE, LONGEST_STRIDE = 0.05, 0.125  # of the trait's scale
FARTHEST = 1e6  # scales, along an unbounded trait
TIE = 0.75  # one that neither selection nor the slope points to must be this much nearer
FREE, HELD = np.array([False]), np.array([True])


def zero_of(readings: Sequence[Selection]) -> float:
    """The zero of the line over a polynomial that fits these gradients (Larkin 1980), or NaN."""
    x, gradient = np.transpose([(one.x[0], one.gradient[0]) for one in readings])
    with np.errstate(all="ignore"):
        weights = 1 / gradient / (x[:, None] - x + np.eye(len(x))).prod(axis=1)
        return x[0] + weights @ (x - x[0]) / weights.sum()


def _closed_in(
    space: TraitSpace, a: Selection, b: Selection, seen: list[Selection]
) -> tuple[Selection, list[Selection]]:
    """The reading nearest to a change of sign, and the last on its positive and negative sides.

    As in Brent's method, a step that is not half the one before last gives way to bisection. The
    new readings join those that were `seen`.
    """
    sides = sorted([a, b], key=lambda one: -one.sign[0])
    least = 5e-3 * min(space.tol, 1e-8) * abs(b.x[0] - a.x[0])
    least, steps = least + 2 * np.spacing(max(abs(a.x[0]), abs(b.x[0]))), [np.inf, np.inf]
    while True:
        best, other = sorted(sides, key=lambda one: abs(one.gradient[0]))
        here, span = best.x[0], other.x[0] - best.x[0]
        if abs(span) <= 2 * least or len(steps) > 4 and _is_cliff(space, (a, b), sides):
            return best, sides
        nearest = sorted({one.x[0]: one for one in seen}.items(), key=lambda x: abs(x[0] - here))
        used = [one for _, one in nearest[: 2 if best.precision.random else 4]]
        shares = [(zero_of(some) - here) / span for some in (used, [best, other])]
        step = abs(span) * next((share for share in shares if 0 <= share < 0.75), 0.5)
        steps.append(step if step < steps[-2] / 2 and steps[-2] > least else abs(span) / 2)
        seen.append(new := space.read([here + np.sign(span) * max(steps[-1], least)], best))
        if not new.sign[0]:
            return new, sides
        sides[int(new.sign[0] < 0)] = new


def root_between(
    space: TraitSpace,
    a: Selection,
    b: Selection,
    notes: list[str],
    others: Sequence[Selection] = (),
) -> Rest | None:
    """The zero between two readings of opposite sign. If there is none, `notes` is told why."""
    try:
        root, sides = _closed_in(space, a, b, seen := [*others, a, b])
    except Unviable as failure:
        notes.append(f"Selection changes direction across a gap. {failure}")
        return None
    width = abs(b.x[0] - a.x[0])
    within = max(abs(side.x[0] - root.x[0]) for side in sides)
    typical = abs(a.gradient[0] - b.gradient[0])
    if not root.sign[0]:
        kink = not root.precision.random and root.error[0] > 0.05 * np.ptp(
            [side.gradient[0] for side in sides]
        )
        slope = (b.gradient[0] - a.gradient[0]) / (b.x[0] - a.x[0]) * space.scale[0]
        kink = bool(kink and root.error[0] > 1e6 * a.error[0])
        return Rest(root, FREE, within, kink, slope, _secant(space, root, seen))
    jump = sides[0].gradient[0] - sides[1].gradient[0]
    noise = sides[0].error[0] + sides[1].error[0]
    if jump <= min(np.sqrt(within / width), 0.01) * typical + 3 * noise:
        share = sides[0].gradient[0] / jump
        return Rest(space.read(sides[0].x + share * (sides[1].x - sides[0].x), root), FREE, within)
    notes.append(
        f"At {space.describe(root.x)} the gradient jumps between {sides[0].gradient[0]:.3g} and "
        f"{sides[1].gradient[0]:.3g} without passing through zero."
    )
    return None


def _secant(space: TraitSpace, root: Selection, seen: list[Selection]) -> np.ndarray | None:
    """The Jacobian, from the nearest reading that is far enough to show it."""
    apart = [one for one in seen if abs(one.x[0] - root.x[0]) > 1e-8 * space.scale[0]]
    other = min(apart, key=lambda one: abs(one.x[0] - root.x[0]), default=None)
    return other and ((other.gradient - root.gradient) / (other.x - root.x))[None]


def _is_cliff(space: TraitSpace, ends: tuple[Selection, ...], sides: list[Selection]) -> bool:
    """Whether samples have closed in as far as is of use, with the gradient no nearer to zero."""
    gap = abs(sides[0].x[0] - sides[1].x[0])
    close = gap < min(SAMPLED_GAP * space.scale[0], abs(ends[0].x[0] - ends[1].x[0]) / 4)
    before, now = (min(abs(one.gradient[0]) for one in pair) for pair in (ends, sides))
    return close and now > before / 2 and any(one.precision.random for one in sides)


def rest_at_bound(space: TraitSpace, reading: Selection) -> Rest | None:
    """The strategy at a bound, unless selection leads away both on it and just inside."""
    return Rest(reading, HELD, 0.0) if space.held(reading)[0] else None


def towards(
    space: TraitSpace, last: Selection, x: float
) -> tuple[list[Selection], Unviable | None]:
    """Readings on the way to `x`, and what stopped them short of it, if anything did."""
    readings, target, failures, latest = [], x, 0, None
    for halving in range(HALVINGS + 1):
        try:
            last, latest = space.read([target], last), None
            readings.append(last)
            if target == x and not halving:
                return readings, None
        except Unviable as failure:
            # Residents that do not settle are the dearest of all to follow.
            x, failures, latest = target, failures + (failure.cause == "unresolved"), failure
            if failures > 1:
                return readings, failure
        if last.precision.rough and abs(x - last.x[0]) < ROUGH_GAP * space.scale[0]:
            break
        target = (last.x[0] + x) / 2
    if latest:
        return readings, latest
    try:  # a population may survive in short steps what it cannot in a long one
        return [*readings, space.read([x], last)], None
    except Unviable as failure:
        return readings, failure


class _Front:
    """A walk from the guess in one direction, in strides that shorten as a zero comes in sight."""

    def __init__(self, space: TraitSpace, first: Selection, side: float, notes: list[str]) -> None:
        self.space, self.side, self.notes = space, side, notes
        self.first = self.last = self.signed = first
        self.seen = [first]
        self.bound = (space.high if side > 0 else space.low)[0]
        self.stride = FIRST_STRIDE * space.scale[0]
        self.ahead = np.inf  # how far on the last readings put a zero
        self.open = first.x[0] != self.bound

    @property
    def distance(self) -> float:
        return abs(self.last.x[0] - self.first.x[0])

    def sight(self, reading: Selection) -> None:
        self.seen.append(reading)
        secant, bent = ((zero_of(self.seen[-n:]) - self.last.x[0]) * self.side for n in (2, 3))
        self.ahead = (bent if 0 < bent < 3 * secant else secant) if secant > 0 else np.inf

    def advance(self, limit: float) -> Rest | None:
        space, scale = self.space, self.space.scale[0]
        least = max(0.02 * self.distance, self.last.found.precision.step * scale * 1e-2)
        step = min(self.stride, max(1.2 * self.ahead, least), limit - self.distance)
        if step == self.stride:
            longest = LONGEST_STRIDE * scale if np.isfinite(self.bound) else np.inf
            self.stride = min(1.5 * self.stride, longest)
        self.open = step < limit - self.distance and self.distance < FARTHEST * scale
        here = self.last.x[0]
        step = max(step, 4 * np.spacing(abs(here)))
        target = self.bound if step >= abs(self.bound - here) else here + self.side * step
        readings, failure = towards(space, self.last, target)
        for reading in readings:
            if rest := self.reach(reading):
                self.open = False
                return rest
        if failure:
            self.notes.append(str(failure))
        self.open &= not failure and self.last.x[0] != self.bound
        return None

    def reach(self, reading: Selection) -> Rest | None:
        space, signed, before = self.space, self.signed, self.last
        self.last = reading
        self.sight(reading)
        if reading.x[0] == self.bound and not reading.sign[0]:
            # A gradient that vanishes on the bound can hide a change of sign before it.
            inside = reading.x - self.side * reading.found.precision.step * space.scale
            for nearly in towards(space, before, inside[0])[0][-1:]:
                crossed = nearly.sign[0] == -signed.sign[0]
                if crossed and (rest := root_between(space, signed, nearly, self.notes)):
                    return rest
        elif reading.sign[0]:
            self.signed = reading
            crossed = reading.sign[0] == -signed.sign[0]
            if crossed and (rest := root_between(space, signed, reading, self.notes, self.seen)):
                return rest
        return rest_at_bound(space, reading)


def nearest_rest(space: TraitSpace, first: Selection) -> Rest:
    """The strategy nearest the guess. In a near tie, the one that selection and slope point to."""
    if rest := rest_at_bound(space, first):
        return rest
    if not first.sign[0]:
        return Rest(first, FREE)
    notes: list[str] = []
    along, against = (_Front(space, first, way * first.sign[0], notes) for way in (1, -1))
    glance = along if along.open else against
    best = glance.advance(max(1e-4, first.found.precision.step) * space.scale[0])
    glance.open = best is None and not notes and glance.last.x[0] != glance.bound
    if glance is along:
        against.sight(glance.last)
    tie = TIE if np.isinf(against.ahead) else 1.0

    def limit(front: _Front) -> float:
        if best is None:
            return np.inf
        offset = best.reading.x[0] - first.x[0]
        if offset * front.side > 0:
            return 0.0
        return abs(offset) * (tie if front is against else 1 / tie)

    while fronts := [f for f in (along, against) if f.open and f.distance < limit(f)]:
        front = min(fronts, key=lambda f: (np.isinf(f.ahead), f.distance))
        best = front.advance(limit(front)) or best
    if best is None:
        ends = sorted(front.last.x[0] for front in (along, against))
        raise ConvergenceError(
            f"There is no singular strategy between {space.names[0]} = {ends[0]:.6g} and "
            f"{ends[1]:.6g}. At the guess, selection "
            f"{'raises' if first.sign[0] > 0 else 'lowers'} it. {' '.join(notes)} "
            "Use ed.evolve to see where that leads."
        )
    return best
