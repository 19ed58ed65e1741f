"""Folds of a curve of strategies, and the places along it at which a verdict changes."""

from collections.abc import Callable
from itertools import groupby, pairwise

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._invasion.selection import Selection
from evodyn._strategies.stability import Answer
from evodyn._strategies.strategy import Strategy
from evodyn._tracking.continuation import Event, Walk, locate
from evodyn._tracking.curve import differs


def _signed(verdict: Answer, size: Callable[[], float]) -> float:
    """Negative where a verdict is true, positive where it is false, and smooth in between."""
    if verdict is None:
        return 0.0
    return (-1 if verdict else 1) * max(float(np.nan_to_num(abs(size()), nan=1.0)), 1e-100)


def _top(matrix: np.ndarray) -> float:
    if not (matrix.size and np.isfinite(matrix).all()):
        return 1
    return np.real(np.linalg.eigvals(matrix)).max()


def disruption(strategy: Strategy) -> float:
    level, scale = ~strategy._local.pressed, strategy._space.scale
    matrix = (strategy.hessian * np.outer(scale, scale))[np.ix_(level, level)]
    # Right at the change, the verdict rests on higher derivatives.
    verdict = None if strategy.label == "neutral" else strategy.uninvadable
    return _signed(verdict, lambda: _top(matrix))


def repulsion(strategy: Strategy) -> float:
    local, free = strategy._local, strategy._local.free
    return _signed(
        strategy.convergence_stable,
        lambda: _top((local.density[:, None] * strategy.jacobian)[np.ix_(free, free)]),
    )


def rivalry(strategy: Strategy) -> float:
    peaks = strategy._search[0]
    return _signed(strategy.globally_uninvadable, lambda: peaks[0].fitness if peaks else 1.0)


class _Leg:
    """Waypoints `first` to `last` of a walk, with the same entries held at their bounds."""

    def __init__(self, walk: Walk, strategies: list[Strategy], indices: list[int]) -> None:
        self.walk, self.strategies, self.indices = walk, strategies, indices
        self.held = walk.points[indices[0]].held
        self.events: list[Event] = []

    def changes(self, verdict: Callable[[int], Answer]) -> list[tuple[int, int, bool]]:
        """Pairs of waypoints between which a verdict turns, and what it turns to."""
        decided = [(index, verdict(index)) for index in self.indices]
        decided = [(index, answer) for index, answer in decided if answer is not None]
        return [(a, b, bool(new)) for (a, old), (b, new) in pairwise(decided) if old != new]

    def find(
        self, name: str, reason: str, test: Callable[[Selection], float], ends: tuple[float, float]
    ) -> Event:
        walk, (first, last) = self.walk, sorted(ends)
        points = walk.points[int(first) : int(np.ceil(last)) + 1]
        # A verdict that turns where the attractor changes is best located by that change.
        corner = next((e for e in walk.events if first < e.position < last), None)
        jumps = corner and (corner.name == "jump" or points[0].tangent @ points[-1].tangent < 0.5)
        if corner and (jumps or name == "fold" and differs(points[0].found, points[-1].found)):
            event = corner._replace(name=name, reason=reason)
        else:
            try:
                position, reading, error = locate(walk.curve, walk.points, test, ends)
                event = Event(name, position, reading.x, error, reason)
            except ConvergenceError:
                x, error = (points[0].x + points[-1].x) / 2, np.ptp([p.x[-1] for p in points])
                event = Event(name, (first + last) / 2, x, float(error), reason)
        self.events.append(event)
        return event

    def judged(self, test: Callable[[Strategy], float]) -> Callable[[Selection], float]:
        known = {id(self.walk.points[i].reading): self.strategies[i] for i in self.indices}
        return lambda r: test(known.get(id(r)) or self.walk.curve.strategy(r, self.held))

    def folds(self) -> None:
        curve, points = self.walk.curve, self.walk.points

        def forwards(index: int) -> Answer:
            slope, strategy = points[index].tangent[-1], self.strategies[index]
            doubt = (strategy._local.trait_error / curve.scale[:-1]).max()
            if doubt > points[index].found.precision.step:
                return None  # the tangent of so ill-defined a point means little
            return (
                bool(slope > 0) if abs(slope) > 0.1 * points[index].found.precision.random else None
            )

        for a, b, _ in self.changes(forwards):
            heading = points[a].tangent + points[b].tangent
            self.find(
                "fold",
                "The strategy meets another, and the curve turns back.",
                lambda r, heading=heading: curve.waypoint(r, self.held, heading).tangent[-1],
                (a, b),
            )

    def verdicts(self) -> None:
        strategies, folds = self.strategies, [event.position for event in self.events]
        for a, b, gained in self.changes(lambda i: strategies[i].convergence_stable):
            if not any(a <= position <= b for position in folds):
                reason = "Selection now leads " + ("to it." if gained else "away from it.")
                self.find("convergence", reason, self.judged(repulsion), (a, b))
        local = []
        for a, b, gained in self.changes(lambda i: strategies[i].uninvadable):
            reason = "Nearby mutants can " + ("no longer invade." if gained else "now invade.")
            event = self.find("branching", reason, self.judged(disruption), (a, b))
            turns = [e for e in self.events[:-1] if a <= e.position <= b]
            side = b if any(e.position < event.position for e in turns) else a
            if strategies[side].convergence_stable is False:
                self.events[-1] = event._replace(name="invadability")
            local.append(event.position)
        for a, b, gained in self.changes(lambda i: strategies[i].globally_uninvadable):
            safe, ends = (b if gained else a), [a, b]
            inside = [position for position in local if a <= position <= b]
            if inside:
                # Does a distant mutant invade before the nearby ones do?
                turn = min(inside, key=lambda position: abs(position - safe))
                ends = [safe, turn + 1e-3 * (safe - turn)]
                if not self._invaded_from_afar(ends[1]):
                    continue
            reason = "A distant mutant can " + ("no longer invade." if gained else "now invade.")
            self.find("global-stability", reason, self.judged(rivalry), (min(ends), max(ends)))

    def _invaded_from_afar(self, position: float) -> bool:
        curve, index = self.walk.curve, int(position)
        try:
            before, after = self.walk.points[index : index + 2]
            reading = curve.between(before, after, position - index)
        except ConvergenceError:
            return False
        strategy = curve.strategy(reading, self.held)
        return bool(strategy.uninvadable and strategy.best_invader)


def turning_points(walk: Walk, strategies: list[Strategy]) -> list[Event]:
    """The folds and changes of verdict. Those at a bound belong to that event, and are left out."""
    events, corners = [], {e.position for e in walk.events if e.name == "bound"}
    for _, group in groupby(range(len(walk.points)), lambda i: walk.points[i].held.tobytes()):
        if indices := [index for index in group if index not in corners]:
            leg = _Leg(walk, strategies, indices)
            leg.folds()
            leg.verdicts()
            events += leg.events
    return events
