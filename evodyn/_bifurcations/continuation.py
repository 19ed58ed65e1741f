"""Following a curve of singular strategies through its range: round folds and along bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._errors import ConvergenceError
from evodyn._invasion.selection import Selection
from evodyn._strategies.broyden import Stalled
from evodyn._strategies.trait_space import Unviable
from evodyn._tracking.bifurcations import Edge, approach, decay, extrapolate
from evodyn._tracking.curve import INSIDE, Changed, Curve, Waypoint, differs

SHORT = 2e-3  # a step that still fails at this length has met an edge
FIRST = 1e-4  # the first step after reaching or leaving a bound
FARTHEST = 1e4  # scales, along an unbounded trait


class Event(NamedTuple):
    """A change at the point `x`, which lies at this position among the waypoints."""

    name: str
    position: float
    x: np.ndarray
    error: float
    reason: str


def locate(
    curve: Curve,
    points: list[Waypoint],
    test: Callable[[Selection], float],
    ends: tuple[float, float],
) -> tuple[float, Selection, float]:
    """Where `test` changes sign between two positions, the reading there, and the error.

    `test` returns 0 where its own error hides its sign.
    """
    from scipy.optimize import brentq

    seen: dict[float, tuple[Selection, float]] = {}

    def value(position: float) -> float:
        if position not in seen:
            index = min(int(position), len(points) - 2)
            reading = curve.between(points[index], points[index + 1], position - index)
            seen[position] = reading, test(reading)
        return seen[position][1]

    def spread(position: float) -> float:
        """The distance in the parameter to the nearest readings of each sign."""
        sides = [[at for at in seen if seen[at][1] * sign > 0] for sign in (1, -1)]
        nearest = [min(side, key=lambda at: abs(at - position)) for side in sides if side]
        return max((abs(seen[at][0].x[-1] - seen[position][0].x[-1]) for at in nearest), default=0)

    random = points[int(ends[0])].found.precision.random
    try:
        if value(ends[0]) * value(ends[1]) <= 0:
            brentq(value, *ends, xtol=0.02 if random else 1e-8, disp=False)
        position = min(seen, key=lambda at: (abs(seen[at][1]), at in ends))
        # A reading within its error of zero may be anywhere in that band: look for its ends.
        for offset in () if random else (1e-7, 1e-5, 1e-3):
            if spread(position) > 1e-7 * curve.scale[-1]:
                for side in (-1, 1):
                    value(float(np.clip(position + side * offset, min(ends), max(ends))))
    except ConvergenceError:
        if not seen:
            raise
        position = min(seen, key=lambda at: abs(seen[at][1]))
    return position, seen[position][0], spread(position)


def _lost_since(old: Resident, new: Resident) -> list[str]:
    """The populations that only `new` lacks, in words. Variables that go together are one."""
    names = [name for name in new.lost if name not in old.lost]
    words = [f"Species {name!r}" for name in names if name in new.extinct]
    if variables := [repr(name) for name in names if name not in new.extinct]:
        words.append(f"The population of {' and '.join(variables)}")
    return words


class Walk:
    """The waypoints of a curve, the events that shaped it, and why it ends."""

    def __init__(self, curve: Curve, first: Waypoint, steps: int) -> None:
        self.curve, self.points, self.steps = curve, [first], steps
        self.events: list[Event] = []
        self.outcome = self.reason = ""
        self.length = 0.25 / steps
        self.pulls = self._pulls(first)

    def advance(self) -> None:
        """Add the next waypoint, shorten the step, or set the outcome."""
        curve, here = self.curve, self.points[-1]
        curve.note(here.found)
        length = min(self.length, self._longest(here))
        try:
            there = curve.step(here, length)
        except ConvergenceError as failure:
            self.length = length / 2
            costly = isinstance(failure, Unviable) and failure.cause == "unresolved"
            if length < SHORT or costly:
                self._meet(approach(curve, here, 8 * length))
            return
        self.length = 1.6 * length
        if differs(here.found, there.found):
            self._locate_change(here, there)
        self._accept(there)

    def stop(self, outcome: str, reason: str) -> None:
        self.outcome, self.reason = outcome, reason

    def _longest(self, here: Waypoint) -> float:
        curve, x = self.curve, here.x
        limits = np.full(len(x), 1 / self.steps)
        far = 0.2 * np.abs(x - self.points[0].x) / curve.scale
        limits = np.where(np.isfinite(curve.high - curve.low), limits, np.maximum(limits, far))
        length = 1 / np.abs(here.tangent / limits).max()
        if len(self.points) > 1 and not here.found.precision.random:
            # Slow down towards a fold, in case another follows closely.
            before = self.points[-2]
            slowing = abs(before.tangent[-1]) - abs(here.tangent[-1])
            if slowing > 0 and x[-1] != before.x[-1] and abs(here.tangent[-1]) < 0.5:
                ahead = abs(here.tangent[-1]) / slowing * curve.distance(x, before.x)
                length = min(length, max(1.2 * ahead, 0.02 * length))
        apart = curve.gaps(x)
        closing = (apart - curve.gaps(x + 1e-7 * here.tangent * curve.scale)) / 1e-7
        return min(length, (0.4 * apart / np.maximum(closing, 1e-9)).min(initial=np.inf))

    def _note(
        self, name: str, x: np.ndarray, error: float, reason: str, ahead: float = 0.5
    ) -> None:
        self.events.append(Event(name, len(self.points) - 1 + ahead, x, error, reason))

    def _locate_change(self, here: Waypoint, there: Waypoint) -> None:
        """Locate a change of attractor within a step, from the side that gives warning of it."""
        back = there._replace(tangent=-there.tangent)
        sides = sorted((here, back), key=lambda p: (np.isnan(decay(p)), p.found.period or 0))
        span = self.curve.distance(here.x, there.x)
        edge = approach(
            self.curve, sides[0], (1.1 if here.tangent @ there.tangent > 0.9 else 3) * span
        )
        if edge.barrier is None:  # both attractors exist over a stretch
            edge = approach(self.curve, sides[1], 3 * span)
        x, error = edge.x, edge.error
        if edge.barrier is None:
            x, error = (here.x + there.x) / 2, abs(here.x[-1] - there.x[-1]) / 2
        self._name_change(here.found, there.found, x, error)

    def _name_change(self, old: Resident, new: Resident, x: np.ndarray, error: float) -> None:
        for name in _lost_since(old, new):
            self._note("extinction", x, error, f"{name} dies out.")
        for name in _lost_since(new, old):
            self._note("establishment", x, error, f"{name} establishes.")
        if old.kind != new.kind:
            self._note("kind", x, error, f"The attractor changes from {old.kind} to {new.kind}.")
        elif old.lost == new.lost and differs(old, new):
            self._note(
                "kind", x, error, f"The period goes from {old.period:.4g} to {new.period:.4g}."
            )

    def _meet(self, edge: Edge) -> None:
        """Go up to an edge, and past it if the strategy lives on there."""
        curve, barrier, count = self.curve, edge.barrier, len(self.events)
        for point in edge.way[1:]:
            self._accept(point)
            if self.outcome or len(self.events) > count:
                return
        if barrier is None:
            return
        self._check_merger(stuck=not isinstance(barrier, Unviable) or barrier.cause != "extinct")
        if self.outcome:
            return
        where, here = f"at {curve.describe(edge.x)}", edge.way[-1]
        if isinstance(barrier, Unviable) and barrier.cause == "extinct":
            self._note("extinction", edge.x, edge.error, str(barrier))
            return self.stop("extinction", f"The strategy ends {where}. {barrier}")
        other = None
        for length in curve.distance(here.x, edge.x) + np.array([2e-4, 2e-3, 1e-2]):
            try:
                ahead = here.x + length * here.tangent * curve.scale
                other = curve.settle(np.clip(ahead, curve.low, curve.high), here.reading)
                there = curve.hop(here, length)
            except ConvergenceError:
                continue
            if self._is_new(there):
                if curve.jumps(here.found, there.found):
                    self._note(
                        "jump", edge.x, edge.error, "The residents jump to another attractor."
                    )
                self._name_change(here.found, there.found, edge.x, edge.error)
                self.length = length
                return self._accept(there)
        if other and isinstance(barrier, Changed):
            self._name_change(here.found, other, edge.x, edge.error)
            if curve.jumps(here.found, other) or differs(here.found, other):
                self._note("jump", edge.x, edge.error, "The residents jump to another attractor.")
                return self.stop(
                    "jump",
                    f"The strategy ends {where}: the residents move to another attractor, which "
                    "has no singular strategy nearby.",
                )
        self.stop(
            "unresolved", f"The strategy could not be followed beyond the point {where}. {barrier}"
        )

    def _is_new(self, there: Waypoint) -> bool:
        """Whether a hop has landed off the part of the curve that was already walked."""
        here = self.points[-1]
        if differs(here.found, there.found) or self.curve.jumps(here.found, there.found):
            return True
        onwards = (there.x - here.x) / self.curve.scale @ here.tangent
        return bool(onwards > -0.99 * self.curve.distance(there.x, here.x))

    def _pulls(self, point: Waypoint) -> np.ndarray:
        pulls = np.zeros(len(point.held))
        for entry in np.flatnonzero(point.held).tolist():
            try:
                pulls[entry] = self.curve.pull(point.reading, entry)
            except Unviable:
                continue
        return pulls

    def _accept(self, there: Waypoint) -> None:
        curve, pulls = self.curve, self._pulls(there)
        drawn = there.held & ~curve.held(there.reading)
        if (leaving := drawn | ((pulls > 0) & (self.pulls < 0))).any():
            return self._leave(there, np.flatnonzero(leaving))
        self.pulls = np.where(pulls != 0, pulls, self.pulls)
        walls = curve.at_wall(there)
        if walls[:-1].any() and not walls[-1]:
            return self._arrive(there, walls[:-1])
        self.points.append(there)
        name, value = curve.parameter, there.x[-1]
        if walls[-1] and value != curve.origin[-1]:
            self.stop("completed", f"The strategy was followed to {name} = {value:.7g}.")
        elif walls[-1]:
            self.stop(
                "returned", f"The strategy turned back, and returned to {name} = {value:.7g}."
            )
        elif (np.abs(there.x - self.points[0].x) > FARTHEST * curve.scale).any():
            self.stop(
                "unbounded", f"The strategy runs off without limit, at {curve.describe(there.x)}."
            )
        else:
            self._check_merger(stuck=False)

    def _check_merger(self, stuck: bool) -> None:
        """Stop if two morphs are about to meet. Their ecology is too slow to follow all the way."""
        curve, points = self.curve, [point.x for point in self.points]
        if len(points) < 5 or not len(curve.gaps(points[-1])):
            return
        apart = np.array([curve.gaps(x) for x in points])
        history = apart[:, np.argmin(apart[-1] / apart.max(axis=0))]
        left = history[-1] / history.max()
        if left > 0.1 or (np.diff(history[-5:]) >= 0).any():
            return
        # The last points are the nearest, but also the least accurate.
        counts = range(max(len(points) - 4, 5), len(points) + 1)
        counts = [count for count in counts if (np.diff(history[count - 5 :]) < 0).all()]
        guesses = [extrapolate(list(history[:count]), points[:count], 0) for count in counts]
        x, error = min(guesses, key=lambda guess: guess[1])
        near = curve.distance(x, points[-1]) < 3 * history[-1]
        sharp = error < 1e-7 * curve.scale[-1] or self.points[-1].found.precision.random
        if near and curve.low[-1] <= x[-1] <= curve.high[-1] and (stuck or sharp or left < 5e-3):
            self._note("merger", x, error, "Two morphs merge into one.")
            self.stop("merger", f"Two morphs merge at {curve.describe(x)}.")

    def _named(self, entries: np.ndarray) -> str:
        return " and ".join(dict.fromkeys(self.curve.order[entry][0] for entry in entries))

    def _arrive(self, there: Waypoint, entries: np.ndarray) -> None:
        """Go on along a bound, in the direction in which selection presses against it."""
        curve, first = self.curve, int(np.argmax(entries))
        bounds = np.where(there.tangent > 0, curve.high, curve.low)
        offset = there.tangent * curve.scale
        offset *= (bounds[first] - there.x[first]) / offset[first]
        x = np.clip(
            np.where(np.append(entries, False), bounds, there.x + offset), curve.low, curve.high
        )
        words = f"{self._named(np.flatnonzero(entries))} reaches its bound."
        self._note("bound", x, self._doubt(there, offset[-1]), words, 1)
        heading = np.append(there.tangent[:-1], np.copysign(1, there.tangent[-1]))
        try:
            reading = curve.read(x, there.reading)
            # What is left of the gradient here comes from the error in the parameter.
            reading = reading._replace(error=reading.error + np.abs(reading.gradient) * entries)
            corner = curve.waypoint(reading, there.held | entries, heading)
            self.points.append(corner)
            for length in (0.01, 0.05) if corner.found.precision.random else (FIRST, 30 * FIRST):
                for way in (1, -1):
                    turned = corner._replace(tangent=way * corner.tangent)
                    if (self._pulls(curve.step(turned, length))[entries] < 0).all():
                        self.points[-1], self.length = turned, length
                        self.pulls = np.where(entries, -1.0, self.pulls)
                        return
            raise Stalled("Selection does not hold it there.")
        except ConvergenceError as failure:
            self.stop("bound", f"The strategy ends at a bound, at {curve.describe(x)}. {failure}")

    def _leave(self, there: Waypoint, entries: np.ndarray) -> None:
        """Find where selection lets go of a bound, and set off inwards from there."""
        curve, here = self.curve, self.points[-1]

        def pull(reading: Selection) -> float:
            return max(float(curve.pull(reading, entry) * curve.scale[entry]) for entry in entries)

        try:
            share, reading, error = locate(curve, [here, there], pull, (0, 1))
            if len(entries) > 1:  # symmetric morphs leave together
                after = curve.between(here, there, min(share + 1e-4, 1))
                pulls = np.array([curve.pull(after, entry) for entry in entries])
                entries = entries[(pulls > 0) | (pulls == pulls.max())]
            held, heading = here.held.copy(), np.zeros(len(here.x))
            held[entries], heading[entries] = False, curve.inward(reading.x)[entries]
            inside = curve.read(reading.x + 10 * INSIDE * heading * curve.scale, reading)
            corner = curve.waypoint(inside, held, heading)._replace(reading=reading)
        except ConvergenceError as failure:
            where = curve.describe(here.x)
            return self.stop(
                "bound", f"The strategy is lost on its bound, after {where}. {failure}"
            )
        self._note("bound", reading.x, error, f"{self._named(entries)} leaves its bound.", 1)
        self.points.append(corner)
        self.length, self.pulls = 0.02 if reading.precision.random else FIRST, self.pulls * held

    def _doubt(self, point: Waypoint, offset: float) -> float:
        """The error in the parameter at which the gradient vanishes, with the traits held still."""
        free = ~point.held
        slope = np.abs(point.jacobian[free, -1] * self.curve.scale[:-1][free]).max()
        error = (point.reading.error * self.curve.scale[:-1])[free].max()
        share = float(error / max(slope, 1e-300)) + 1e-10
        return 1e-2 * abs(offset) + share * float(self.curve.scale[-1])
