"""The zeros of one trait's selection gradient at a place, from as few residents as will do."""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from evodyn._invasion.selection import Selection
from evodyn._model.community import Community
from evodyn._regimes.batching import Search
from evodyn._regimes.plane import Plane, Read
from evodyn._regimes.records import GOLDEN, INSIDE, Margins, Plan, Root
from evodyn._strategies.bracketing import FREE, HELD
from evodyn._strategies.scan import CENTRE
from evodyn._strategies.trait_space import Rest, Unviable

ROUNDS = 90
JUMP = 1e-3  # of the typical gradient: what is left where its sign changes, if that is no zero
# All of the trait's scale:
EXACT = 1e-9  # how well a zero is located
ROUGH = 3e-3  # the same, where the gradient is not smooth
CLOSE = 1e-3  # the distance within which a secant is as good as the tangent
FAR = 1e4  # beyond which a trait has run off


class Sample(NamedTuple):
    """A `reading` in plain numbers. `near` is the one from whose residents it started."""

    x: float
    gradient: float
    error: float
    sign: int
    viable: bool
    reading: Any
    near: Selection | None

    @classmethod
    def of(cls, x: float, reading: Selection | Unviable, near: Selection | None) -> "Sample":
        if isinstance(reading, Unviable):
            return cls(x, 0.0, 0.0, 0, False, reading, near)
        value, error = reading.gradient.item(), reading.error.item()
        return cls(x, value, error, (value > error) - (value < -error), True, reading, near)


Wanted = Iterator[tuple[float, Sample]]  # a trait value, and the sample to start it from


class Scan:
    """The samples at one place. Each round looks at all of them, and asks for what is missing."""

    def __init__(self, plane: Plane, site: Community, plan: Plan) -> None:
        self.plane, self.site, self.plan = plane, site, plan
        self.low, self.high, self.scale = plane.low.item(), plane.high.item(), plane.scale.item()
        self.inside = max(INSIDE * self.scale, 4 * np.spacing(np.abs(plane.searched).max()).item())
        self.samples: dict[float, Sample] = {}
        self.row: list[Sample] = []  # in order, without the bounds themselves

    def run(self) -> Search[tuple[list[Root], list[tuple[np.ndarray, Any]]]]:
        """The zeros, and all readings in order of the trait."""
        wanted: dict[float, Selection | None] = dict.fromkeys(self._first())
        for turn in range(ROUNDS):
            fine = self.plan.fine
            readings = yield [Read(self.site, (x,), near, fine) for x, near in wanted.items()]
            for (x, near), reading in zip(wanted.items(), readings, strict=True):
                self.samples[x] = Sample.of(x, reading, near)
            self.row = [self.samples[x] for x in sorted(self.samples) if self.low < x < self.high]
            more = [*self._towards_zeros(turn), *self._into_dips()]
            more += [*self._into_gaps(), *self._outwards()]
            wanted = {x: start.reading for x, start in more if x not in self.samples}
            wanted |= {x: start.reading for x, start in self._second_chances()}
            wanted |= {x: None for x in self._bounds() if x not in self.samples}
            if not wanted:
                break
        return self._roots(), [(np.array([one.x]), one.reading) for one in self.row]

    def _first(self) -> list[float]:
        """Even values, others near each bound or far out, and those at and between the hints."""
        plan, (first, last) = self.plan, self.plane.searched.ravel().tolist()
        values = [first + (last - first) * (k + plan.phase) / plan.tries for k in range(plan.tries)]
        count = 1 + plan.tries // 6
        shares = [(k + plan.phase / GOLDEN * 7 % 1) / count for k in range(count)]
        for bound, side in (self.low, 1), (self.high, -1):
            if np.isfinite(bound):
                values += [bound, *(bound + side * self.scale * 0.1 ** (1 + 2 * u) for u in shares)]
            else:
                origin, reach = self.plane.origin.item(), side * CENTRE * self.scale
                values += [origin - reach * 100**u for u in (0, *shares)]
        hints = sorted(x for (x,) in plan.hints)
        values += hints + [(a + b) / 2 for a, b in pairwise(hints)]
        values += [x + 30 * (x - min(max(x, first), last)) for x in hints]
        inner = sorted(min(max(x, self.low + self.inside), self.high - self.inside) for x in values)
        return inner[:1] + [b for a, b in pairwise(inner) if b - a > 1e-7 * self.scale]

    def _bounds(self) -> Iterator[float]:
        """Those that may hold a strategy. A few places also look for a jump onto the others."""
        for bound, inward, end in (self.low, 1, self.row[0]), (self.high, -1, self.row[-1]):
            curious = self.plan.careful or self.plan.phase < 0.2
            if np.isfinite(bound) and (curious or end.viable and end.sign != inward):
                yield bound

    def _outwards(self) -> Wanted:
        """Where there is no bound, follow selection that leads beyond the last sample."""
        origin = self.plane.origin.item()
        for bound, side, end in (self.low, -1, self.row[0]), (self.high, 1, self.row[-1]):
            if np.isinf(bound) and end.sign == side and abs(end.x - origin) < FAR * self.scale:
                yield origin + 10 * (end.x - origin), end

    def _stretches(self) -> list[list[Sample]]:
        groups = groupby(self.row, lambda one: one.viable)
        return [list(group) for viable, group in groups if viable]

    def _brackets(self) -> Iterator[list[Sample]]:
        """Samples of opposite sign, with those between them whose sign is hidden by their error."""
        for stretch in self._stretches():
            for a, b in pairwise([at for at, one in enumerate(stretch) if one.sign]):
                if stretch[a].sign != stretch[b].sign:
                    yield stretch[a : b + 1]

    def _nearest(self, best: Sample) -> list[Sample]:
        others = (one for one in self.row if one.viable and one.gradient != best.gradient)
        return sorted(others, key=lambda one: abs(one.x - best.x))[:3]

    def _towards_zeros(self, turn: int) -> Wanted:
        """Inverse interpolation, with bisection where that fails or is slow."""
        for bracket in self._brackets():
            a, b, best = bracket[0], bracket[-1], min(bracket, key=_size)
            if not self._is_located(a, b, best):
                x = self._interpolated(best, 0.0, a, b)
                yield ((a.x + b.x) / 2 if x is None or (turn > 9 and turn % 2) else x), best
            elif self.plan.careful and not best.reading.precision.rough:
                yield from ((x, best) for x in self._beside(best))

    def _is_located(self, a: Sample, b: Sample, best: Sample) -> bool:
        if not best.sign:
            return True
        other, typical = self._nearest(best)[0], self._typical()
        slope = (other.gradient - best.gradient) / (other.x - best.x) * self.scale * b.sign
        if abs(other.x - best.x) < CLOSE * self.scale and _size(best) < EXACT * min(
            slope, 30 * typical
        ):
            return True
        # Beside a fold of the residents' attractor, the gradient is steep but does not jump.
        finest = EXACT if _size(best) > JUMP * typical else 1e-4 * EXACT
        finest = ROUGH if best.reading.precision.random else finest
        return b.x - a.x < max(finest * self.scale, 8 * np.spacing(abs(best.x)))

    def _typical(self) -> float:
        """The size of the gradient away from its zeros and poles."""
        sizes = sorted(_size(one) for one in self.row if one.viable and one.near is None)
        return sizes[3 * len(sizes) // 4] if sizes else 0.0

    def _interpolated(self, best: Sample, target: float, a: Sample, b: Sample) -> float | None:
        """A new value between `a` and `b` at which the gradient should be `target`, if any."""
        others = self._nearest(best)
        for count in range(len(others), 0, -1):
            x = _inverse_interpolation([best, *others[:count]], target)
            if (x - a.x) * (b.x - x) > 0 and x not in self.samples:
                return x
        return None

    def _beside(self, root: Sample) -> tuple[float, float]:
        """Where to read the slope at a zero."""
        step = (1e-5 if root.reading.precision.cheap else 1e-4) * self.scale
        step = min(step, (root.x - self.low) / 2, (self.high - root.x) / 2)
        return root.x - step, root.x + step

    def _into_dips(self) -> Wanted:
        """Where the gradient comes near zero and turns back, it may cross twice unseen."""
        for a, b, c in zip(self.row, self.row[1:], self.row[2:], strict=False):
            if a.sign == b.sign == c.sign != 0 and _size(a) > _size(b) < _size(c):
                left, right = ((one.gradient - b.gradient) / (one.x - b.x) for one in (a, c))
                bend = (right - left) / (c.x - a.x)
                offset = (a.x - b.x - left / bend) / 2  # of the parabola's vertex
                if abs(bend) * offset**2 - 2 * b.error > 0.3 * _size(b):
                    yield b.x + offset, b
                for far in (a, c) if self.plan.careful else ():
                    if abs(bend) * (far.x - b.x) ** 2 - 2 * far.error > 4 * _size(b):
                        yield b.x + (far.x - b.x) / 5, b

    def _into_gaps(self) -> Wanted:
        return ((x, last) for last, _, x in self._edges() if x is not None)

    def _edges(self) -> Iterator[tuple[Sample, Sample, float | None]]:
        """The last viable sample, the next, and the value to try between them, if any."""
        for pair in pairwise(self.row):
            if pair[0].viable != pair[1].viable:
                last, lost = pair if pair[0].viable else pair[::-1]
                yield last, lost, self._before(last, lost)

    def _before(self, last: Sample, lost: Sample) -> float | None:
        """Residents at the edge of viability settle slowly, so go close only for a likely zero."""
        gap, middle = lost.x - last.x, (last.x + lost.x) / 2
        width = abs(gap) / max(self.scale, abs(last.x) / CENTRE)
        led = last.sign * gap > 0
        smooth = not last.reading.precision.rough and lost.reading.cause == "extinct"
        if smooth and not last.sign and sum(one.viable and not one.sign for one in self.row) < 4:
            return last.x + gap / 8 if width > 1e-6 else None  # a zero needs a sign on each side
        if not (smooth and last.sign):
            return middle if width > (0.02 if led else 0.05) else None
        x = self._interpolated(last, -0.3 * last.gradient, last, lost)
        if x is not None and width > EXACT:
            return min(x, middle, key=lambda one: abs(one - last.x))
        ahead = [
            (x - last.x) / self.scale * np.sign(gap)
            for (x,) in self.plan.hints
            if self.low < x < self.high
        ]
        hinted = any(-(0.05 if led else CLOSE) < offset < 0.05 for offset in ahead)
        if width > (1e-5 if hinted else 3e-3 if led else 0.05):
            return middle
        # At a fold of the attractor, the trait is a parabola in the gradient: three samples fix it.
        close = [one for one in self._nearest(last) if abs(one.x - last.x) < 8 * abs(gap)]
        behind = (x for x in (last.x - gap, last.x - 3 * gap) if x not in self.samples)
        x = next(behind, None) if (hinted or led) and len(close) < 2 else None
        return x if x is not None and self.low < x < self.high else None

    def _second_chances(self) -> Wanted:
        """A population may persist from next door where it does not from the start."""
        for last, lost, aim in self._edges():
            if aim is None and lost.near is None and lost.reading.cause == "extinct":
                yield lost.x, last

    def _roots(self) -> list[Root]:
        inner = [root for bracket in self._brackets() if (root := self._zero(bracket))]
        lower, upper = self._at_bound(self.low, 1), self._at_bound(self.high, -1)
        for stretch in self._stretches() if not (inner or lower or upper) else ():
            middle = min(stretch, key=lambda one: abs(one.x - (stretch[0].x + stretch[-1].x) / 2))
            if not any(one.sign for one in stretch):  # there is no selection at all
                inner.append(Root(Rest(middle.reading, FREE, 0.0), None, 0.0, {}))
        return [*lower, *inner, *upper]

    def _zero(self, bracket: list[Sample]) -> Root | None:
        """The strategy in a bracket, unless the gradient only jumps there."""
        a, b, best = bracket[0], bracket[-1], min(bracket, key=_size)
        small, rough = JUMP * self._typical(), best.reading.precision.rough
        if best.sign and _size(best) > small + 3 * (a.error + b.error) and not rough:
            return None
        margins: Margins = {}
        sides = [self.samples.get(x) for x in self._beside(best)]
        left, right = [one for one in sides if one and one.viable][:2] if _viable(sides) else (a, b)
        slope = (right.gradient - left.gradient) / (right.x - left.x)
        if _viable(sides):
            margins["slope"] = slope, (left.error + right.error) / (right.x - left.x)
        within = min((_size(best) + best.error) / max(abs(slope), 1e-300), b.x - a.x)
        rest = Rest(best.reading, FREE, within, best.error > small and not rough)
        return Root(rest, a.sign > 0, abs(slope) * self.scale**2, margins)

    def _at_bound(self, bound: float, inward: int) -> list[Root]:
        """The strategy on a bound, unless selection leads away both on it and just inside."""
        on, row = self.samples.get(bound), self.row[::inward]
        if on is None or not on.viable:
            return []
        beside = next((one for one in row if one.sign or not one.viable), row[0])
        if on.sign == inward and row[0].sign != -inward:
            return []
        margins = {"pull": (on.gradient, on.error)}
        if row[0].viable:
            margins["pull inside"] = row[0].gradient, row[0].error
        sign = beside.sign or on.sign
        return [Root(Rest(on.reading, HELD, 0.0), sign == -inward if sign else None, 0.0, margins)]


def _size(sample: Sample) -> float:
    return abs(sample.gradient)


def _viable(samples: list[Sample | None]) -> bool:
    return all(one and one.viable for one in samples)


def _inverse_interpolation(samples: list[Sample], target: float) -> float:
    """Where the gradient is `target`, if the trait is a polynomial in it."""
    total = 0.0
    for one in samples[1:]:
        weight = one.x - samples[0].x
        for other in samples:
            if other is not one:
                weight *= (other.gradient - target) / ((other.gradient - one.gradient) or np.nan)
        total += weight
    return samples[0].x + total
