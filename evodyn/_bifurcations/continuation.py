"""Following a curve of singular strategies through its range: round folds and along bounds."""

from dataclasses import replace

import numpy as np

from evodyn._bifurcations.branches import differs
from evodyn._bifurcations.curve import INSIDE, SMOOTH, Changed, Curve, Waypoint
from evodyn._bifurcations.edges import Edge, approach, decay, is_unsettled
from evodyn._bifurcations.locating import Event, locate
from evodyn._bifurcations.merging import merger
from evodyn._ecology.resident import Resident
from evodyn._errors import ConvergenceError
from evodyn._strategies.batching import run
from evodyn._strategies.broyden import Stalled
from evodyn._strategies.readings import held_entries
from evodyn._strategies.records import Cause, Reading, Unviable

# Lengths of steps, in scales:
SHORT = 2e-3  # one that still fails has met an edge
HOPS = 2e-4, 2e-3, 1e-2  # past an edge
ALONG_BOUND = 1e-4, 3e-3  # the first after reaching a bound, and a second try
SAMPLED_ALONG_BOUND = 0.01, 0.05
OFF_BOUND = 1e-4
SAMPLED_OFF_BOUND = 0.02
FAR_STEP = 0.2  # along an unbounded trait that has gone a scale or more

GROWTH = 1.6  # of each step over the last
FARTHEST = 1e4  # times its first scale or 1, along an unbounded trait
NEAR_FOLD = 0.5  # the parameter's share of the tangent, below which steps slow down
CLOSING = 0.4  # the share of their distance by which two morphs may approach in one step

JUMPS = "The residents jump to another attractor."


class Walk:
    """The waypoints of a curve, the events that shaped it, and why it ends.

    `length` is that of the next step. `pulls` are the last clear ones on the held entries.
    """

    def __init__(self, curve: Curve, first: Waypoint, steps: int) -> None:
        self.curve = curve
        self.steps = steps
        self.points = [first]
        self.events: list[Event] = []
        self.outcome = self.reason = ""
        self.length = 0.25 / steps
        self.pulls = self._pulls(first)

    def advance(self) -> None:
        """Add the next waypoint, shorten the step, or set the outcome."""
        curve, here = self.curve, self.points[-1]
        curve.branch.note(here.found)
        length = min(self.length, self._usual(here), self._before_fold(), self._before_merger())
        try:
            there = curve.step(here, length)
        except ConvergenceError as failure:
            self.length = length / 2
            if length < SHORT or is_unsettled(failure):
                self._meet(approach(curve, here, 8 * length))
            return
        self.length = GROWTH * length
        if differs(here.found, there.found):
            self._locate_change(here, there)
        self._accept(there)

    def stop(self, outcome: str, reason: str) -> None:
        self.outcome = outcome
        self.reason = reason

    # The length of a step

    def _usual(self, here: Waypoint) -> float:
        gone = np.abs(self.curve.offset(self.points[0].x, here.x))
        far = np.where(self.curve.bounded, 0, FAR_STEP * np.minimum(gone, 1))
        return 1 / np.abs(here.tangent / np.maximum(1 / self.steps, far)).max()

    def _before_fold(self) -> float:
        """Slow down towards a fold, in case another follows closely."""
        if len(self.points) < 2 or self.points[-1].random:
            return np.inf
        before, here = self.points[-2:]
        pace = abs(here.tangent[-1])
        slowing = abs(before.tangent[-1]) - pace
        if slowing <= 0 or pace >= NEAR_FOLD or here.x[-1] == before.x[-1]:
            return np.inf
        ahead = pace / slowing * self.curve.distance(here.x, before.x)
        return max(1.2 * ahead, 0.02 * self._usual(here))

    def _before_merger(self) -> float:
        curve, here = self.curve, self.points[-1]
        gaps = curve.gaps(here.x)
        closing = (gaps - curve.gaps(curve.moved(here.x, INSIDE * here.tangent))) / INSIDE
        return (CLOSING * gaps / np.maximum(closing, 1e-9)).min(initial=np.inf)

    # Changes of attractor

    def _note(self, name: str, x: np.ndarray, error: float, why: str, ahead: float = 0.5) -> None:
        self.events.append(Event(name, len(self.points) - 1 + ahead, x, error, why))

    def _locate_change(self, here: Waypoint, there: Waypoint) -> None:
        """Locate a change of attractor within a step, from the side that gives warning of it."""

        def unsuitability(point: Waypoint) -> tuple[bool, float]:
            return bool(np.isnan(decay(point))), point.found.period or 0

        first, second = sorted((here, there.turned()), key=unsuitability)
        span = self.curve.distance(here.x, there.x)
        straight = here.tangent @ there.tangent > SMOOTH
        edge = approach(self.curve, first, (1.1 if straight else 3) * span)
        if edge.barrier is None:  # Both attractors exist over a stretch.
            edge = approach(self.curve, second, 3 * span)
        if edge.barrier is None:
            edge = edge._replace(x=(here.x + there.x) / 2, error=abs(here.x[-1] - there.x[-1]) / 2)
        self._name_change(here.found, there.found, edge)

    def _name_change(self, old: Resident, new: Resident, edge: Edge) -> None:
        def note(name: str, why: str) -> None:
            self._note(name, edge.x, edge.error, why)

        for name in _lost_since(old, new):
            note("extinction", f"{name} dies out.")
        for name in _lost_since(new, old):
            note("establishment", f"{name} establishes.")
        if old.kind != new.kind:
            note("kind", f"The attractor changes from {old.kind} to {new.kind}.")
        elif old.lost == new.lost and differs(old, new):
            note("kind", f"The period goes from {old.period:.4g} to {new.period:.4g}.")

    def _meet(self, edge: Edge) -> None:
        """Go up to an edge, and past it if the strategy lives on there."""
        count = len(self.events)
        for point in edge.way[1:]:
            self._accept(point)
            if self.outcome or len(self.events) > count:
                return
        if edge.barrier is None:
            return
        dies = isinstance(edge.barrier, Unviable) and edge.barrier.cause == Cause.EXTINCT
        self._check_merger(stuck=not dies)
        if self.outcome:
            return
        if dies:
            self._note("extinction", edge.x, edge.error, str(edge.barrier))
            where = self.curve.describe(edge.x)
            self.stop("extinction", f"The strategy ends at {where}. {edge.barrier}")
        else:
            self._cross(edge)

    def _cross(self, edge: Edge) -> None:
        curve, here = self.curve, edge.way[-1]
        beyond = None
        for length in curve.distance(here.x, edge.x) + np.array(HOPS):
            try:
                beyond = curve.read(curve.moved(here.x, length * here.tangent), here.reading).found
                there = curve.hop(here, length)
            except ConvergenceError:
                continue
            if self._is_new(there):
                if curve.branch.jumps(here.found, there.found):
                    self._note("jump", edge.x, edge.error, JUMPS)
                self._name_change(here.found, there.found, edge)
                self.length = length
                return self._accept(there)
        where = curve.describe(edge.x)
        if (
            beyond
            and isinstance(edge.barrier, Changed)
            and curve.branch.is_left(here.found, beyond)
        ):
            self._name_change(here.found, beyond, edge)
            self._note("jump", edge.x, edge.error, JUMPS)
            why = "the residents move to another attractor, which has no singular strategy nearby"
            return self.stop("jump", f"The strategy ends at {where}: {why}.")
        lost = f"The strategy could not be followed beyond the point at {where}."
        self.stop("unresolved", f"{lost} {edge.barrier}")

    def _is_new(self, there: Waypoint) -> bool:
        """Whether a hop has landed off the part of the curve that was already walked."""
        here = self.points[-1]
        if self.curve.branch.is_left(here.found, there.found):
            return True
        onwards = self.curve.offset(here.x, there.x) @ here.tangent
        return bool(onwards > -0.99 * self.curve.distance(there.x, here.x))

    # Ends of the curve

    def _accept(self, there: Waypoint) -> None:
        curve = self.curve
        pulls = self._pulls(there)
        released = (pulls > 0) & (self.pulls < 0)
        if (pulls > 0).any():
            released |= there.held & ~run(held_entries(curve, there.reading))
        if released.any():
            return self._leave(there, np.flatnonzero(released))
        self.pulls = np.where(pulls != 0, pulls, self.pulls)
        *at_bounds, at_end = curve.at_wall(there)
        if any(at_bounds) and not at_end:
            return self._arrive(there, np.array(at_bounds))
        self.points.append(there)
        first = self.points[0].reading
        where = f"{curve.parameter} = {there.x[-1]:.7g}"
        far = np.abs(there.x - first.x) > FARTHEST * np.maximum(first.scale, 1)
        if at_end and there.x[-1] != first.x[-1]:
            self.stop("completed", f"The strategy was followed to {where}.")
        elif at_end:
            self.stop("returned", f"The strategy turned back, and returned to {where}.")
        elif (far & ~curve.bounded).any():
            where = curve.describe(there.x)
            self.stop("unbounded", f"The strategy runs off without limit, at {where}.")
        else:
            self._check_merger(stuck=False)

    def _check_merger(self, stuck: bool) -> None:
        if found := merger(self.curve, self.points, stuck):
            x, error = found
            self._note("merger", x, error, "Two morphs merge into one.")
            self.stop("merger", f"Two morphs merge at {self.curve.describe(x)}.")

    # Bounds

    def _pulls(self, point: Waypoint) -> np.ndarray:
        pulls = np.zeros(len(point.held))
        for entry in np.flatnonzero(point.held).tolist():
            pulls[entry] = self.curve.pull(point.reading, entry)
        return pulls

    def _named(self, entries: np.ndarray) -> str:
        return " and ".join(dict.fromkeys(self.curve.order[entry][0] for entry in entries))

    def _arrive(self, there: Waypoint, arriving: np.ndarray) -> None:
        """Go on along a bound, in the direction in which selection presses against it."""
        curve = self.curve
        entries = np.flatnonzero(arriving)
        bounds = curve.bounds_ahead(there)
        room = curve.offset(there.x, bounds)[entries[0]]
        step = there.tangent * room / there.tangent[entries[0]]
        x = curve.moved(there.x, step)
        x[entries] = bounds[entries]
        x = curve.simplices.normalised(x)
        error = self._parameter_error(there, step[-1])
        self._note("bound", x, error, f"{self._named(entries)} reaches its bound.", 1)
        heading = np.append(there.tangent[:-1], np.copysign(1, there.tangent[-1]))
        try:
            reading = curve.read(x, there.reading)
            # What is left of the gradient here comes from the error in the parameter.
            reading = replace(reading, error=reading.error + np.abs(reading.gradient) * arriving)
            corner = curve.waypoint(reading, there.held | arriving, heading)
            self.points.append(corner)
            for length in SAMPLED_ALONG_BOUND if corner.random else ALONG_BOUND:
                for turned in corner, corner.turned():
                    if (self._pulls(curve.step(turned, length))[entries] < 0).all():
                        self.points[-1] = turned
                        self.length = length
                        self.pulls[entries] = -1
                        return
            raise Stalled("Selection does not hold it there.")
        except ConvergenceError as failure:
            self.stop("bound", f"The strategy ends at a bound, at {curve.describe(x)}. {failure}")

    def _leave(self, there: Waypoint, entries: np.ndarray) -> None:
        """Find where selection lets go of a bound, and set off inwards from there."""
        curve, here = self.curve, self.points[-1]

        def strongest_pull(reading: Reading) -> float:
            return max(curve.pull(reading, entry) for entry in entries)

        try:
            share, reading, error = locate(curve, [here, there], strongest_pull, (0, 1))
            if len(entries) > 1:  # Symmetric morphs leave together.
                after = curve.between(here, there, min(share + OFF_BOUND, 1))
                pulls = np.array([curve.pull(after, entry) for entry in entries])
                entries = entries[(pulls > 0) | (pulls == pulls.max())]
            held = here.held.copy()
            held[entries] = False
            heading = np.zeros(len(here.x))
            heading[entries] = curve.inward(reading.x)[entries]
            inside = curve.read(curve.moved(reading.x, 10 * INSIDE * heading), reading)
            corner = curve.waypoint(inside, held, heading)._replace(reading=reading)
        except ConvergenceError as failure:
            where = curve.describe(here.x)
            return self.stop(
                "bound", f"The strategy is lost on its bound, after {where}. {failure}"
            )
        self._note("bound", reading.x, error, f"{self._named(entries)} leaves its bound.", 1)
        self.points.append(corner)
        self.length = SAMPLED_OFF_BOUND if corner.random else OFF_BOUND
        self.pulls[entries] = 0

    def _parameter_error(self, point: Waypoint, step: float) -> float:
        """Of the parameter at which the gradient vanishes, a short linear `step` beyond a point."""
        free = ~point.held
        sensitivity = np.abs(point.jacobian.value[free, -1]).max()
        share = point.reading.slope_error[free].max() / max(sensitivity, 1e-300)
        return float(0.01 * abs(step) + share + 1e-10) * self.curve.span


def _lost_since(old: Resident, new: Resident) -> list[str]:
    """The populations that only `new` lacks, in words. Variables that go together are one."""
    names = [name for name in new.lost if name not in old.lost]
    words = [f"Species {name!r}" for name in names if name in new.extinct]
    if variables := [repr(name) for name in names if name not in new.extinct]:
        words.append(f"The population of {' and '.join(variables)}")
    return words
