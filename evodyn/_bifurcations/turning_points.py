"""Folds of a curve of strategies, and the places along it at which a verdict changes."""

from collections.abc import Callable
from contextlib import suppress
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from evodyn._bifurcations import margins
from evodyn._bifurcations.branches import differs
from evodyn._bifurcations.continuation import Walk
from evodyn._bifurcations.events import invasion_event
from evodyn._bifurcations.findings import Finding
from evodyn._bifurcations.locating import Event, locate, reading_at
from evodyn._bifurcations.margins import Margin
from evodyn._bifurcations.verdicts import guided
from evodyn._errors import ConvergenceError
from evodyn._strategies.batching import Search, run
from evodyn._strategies.classification import Classification
from evodyn._strategies.records import Reading
from evodyn._strategies.stability import Answer

SAMPLED_PACE = 0.1  # the parameter's share of a sampled tangent, below which it has no direction
KINKED = 0.5  # the cosine of a turn in which a verdict may change without passing through zero
ASIDE = 1e-3  # of the way to a waypoint: how far beside an event its sides are judged

Verdict = Callable[[Classification], Search[Answer]]
TestFunction = Callable[[Classification], Search[Margin | None]]


class _Change(NamedTuple):
    """A verdict turns between the places `first` and `last`, and is `gained` or lost there."""

    first: float
    last: float
    gained: bool

    def holds(self, event: Event) -> bool:
        return self.first <= event.place <= self.last

    @property
    def true_side(self) -> float:
        return self.last if self.gained else self.first

    @property
    def false_side(self) -> float:
        return self.first if self.gained else self.last


def turning_points(walk: Walk, findings: list[Finding]) -> list[Event]:
    """The folds and changes of verdict. Those at a bound belong to that event, and are left out."""
    at_bounds = {event.place for event in walk.events if event.name == "bound"}
    events = []
    for _, group in groupby(range(len(walk.points)), lambda at: walk.points[at].held.tobytes()):
        if indices := [at for at in group if at not in at_bounds]:
            events += _Leg(walk, findings, indices).events()
    return events


def _resists_neighbours(local: Classification) -> Search[Answer]:
    """Right at the change the verdict rests on higher derivatives, and does not count."""
    invasions = yield from local.invasions()
    if any(one.flat for one in invasions) and (yield from local.label()) == "neutral":
        return None
    return (yield from local.uninvadable())


class _Leg:
    """Some consecutive waypoints of a walk, with the same entries held at their bounds."""

    def __init__(self, walk: Walk, findings: list[Finding], indices: list[int]) -> None:
        self.walk = walk
        self.curve = walk.curve
        self.points = walk.points
        self.findings = findings
        self.indices = indices
        self.held = walk.points[indices[0]].held

    def events(self) -> list[Event]:
        folds = [self._fold(change) for change in self._changes(self._goes_forwards)]
        events = list(folds)
        for change in self._changes(lambda at: self.findings[at].attracts):
            if not any(map(change.holds, folds)):
                events.append(self._convergence(change))
        local = []
        for change in self._changes(lambda at: self.findings[at].uninvadable):
            local += self._invasion(change, events)
        labels = {"branching": True, "invadable": False}
        for change in self._changes(lambda at: labels.get(self.findings[at].label)):
            if not any(map(change.holds, events + local)):
                events.append(self._coexistence(change))
        for change in self._changes(lambda at: self.findings[at].globally_uninvadable):
            events += self._global_stability(change, local)
        return events + local

    def _changes(self, verdict: Callable[[int], Answer]) -> list[_Change]:
        decided = [(at, answer) for at in self.indices if (answer := verdict(at)) is not None]
        return [_Change(a, b, new) for (a, old), (b, new) in pairwise(decided) if old != new]

    def _goes_forwards(self, at: int) -> Answer:
        point = self.points[at]
        doubt = (self.findings[at].error / point.reading.scale[:-1]).max()
        if doubt > self.curve.budget(point.found).step:
            return None  # The tangent of so ill-defined a point means little.
        pace = point.tangent[-1]
        return bool(pace > 0) if abs(pace) > (SAMPLED_PACE if point.random else 0) else None

    def _fold(self, change: _Change) -> Event:
        heading = self.points[int(change.first)].tangent + self.points[int(change.last)].tangent

        def pace(reading: Reading) -> float:
            return self.curve.waypoint(reading, self.held, heading).tangent[-1]

        reason = "The strategy meets another, and the curve turns back."
        return self._located("fold", reason, pace, change)

    def _convergence(self, change: _Change) -> Event:
        reason = f"Selection now leads {'to' if change.gained else 'away from'} it."
        test = self._test(Classification.converges, margins.slope, change)
        return self._located("convergence", reason, test, change)

    def _invasion(self, change: _Change, turns: list[Event]) -> list[Event]:
        """Where nearby mutants begin to invade, and where they then begin to coexist, if later."""
        reason = f"Nearby mutants can {'no longer' if change.gained else 'now'} invade."
        test = self._test(_resists_neighbours, margins.curvature, change)
        event = self._located("", reason, test, change)
        # The label on the invaded side may have changed again before the next waypoint.
        far = label = self.findings[int(change.false_side)].label
        aside = event.place + ASIDE * (change.false_side - event.place)
        if any(map(change.holds, turns)) or (len(self.held) > 1 and far != "repeller"):
            with suppress(ConvergenceError):
                near = run(self._classification_at(aside, change).label())
                label = near if near in ("branching", "invadable", "repeller") else far
        events = [event._replace(name=invasion_event(label))]
        if {label, far} == {"branching", "invadable"}:
            first, last = sorted((aside, change.false_side))
            at_last = far if last == change.false_side else label
            events.append(self._coexistence(_Change(first, last, at_last == "branching")))
        return events

    def _coexistence(self, change: _Change) -> Event:
        reason = f"Nearby types can {'now' if change.gained else 'no longer'} coexist."
        test = self._test(Classification.coexist, margins.coexistence, change)
        return self._located("branching", reason, test, change)

    def _global_stability(self, change: _Change, local: list[Event]) -> list[Event]:
        """Where a distant mutant begins to invade, unless the nearby ones come first."""
        safe = change.true_side
        if places := [event.place for event in local if change.holds(event)]:
            turn = min(places, key=lambda place: abs(place - safe))
            before = turn + ASIDE * (safe - turn)
            try:
                there = self._classification_at(before, change, brief=False)
            except ConvergenceError:
                return []
            if not (run(there.uninvadable()) and run(there.rivals()).invader):
                return []
            change = _Change(min(safe, before), max(safe, before), change.gained)
        reason = f"A distant mutant can {'no longer' if change.gained else 'now'} invade."
        test = self._test(Classification.globally_uninvadable, margins.rival, change)
        return [self._located("global-stability", reason, test, change)]

    def _classification(self, reading: Reading, change: _Change, brief: bool) -> Classification:
        ends = self.findings[int(change.first)], self.findings[int(np.ceil(change.last))]
        plan = guided(self.curve, 0, *ends)._replace(brief_invaders=brief)
        return self.curve.classification(reading, self.held, plan)

    def _classification_at(
        self, place: float, change: _Change, brief: bool = True
    ) -> Classification:
        return self._classification(reading_at(self.curve, self.points, place), change, brief)

    def _test(
        self, verdict: Verdict, size: TestFunction, change: _Change
    ) -> Callable[[Reading], float]:
        """A test function that takes its sign from the verdict, so that the two cannot disagree."""

        def test(reading: Reading) -> float:
            local = self._classification(reading, change, brief=True)
            answer = run(verdict(local))
            if answer is None:
                return 0.0
            margin = run(size(local))
            return (-1 if answer else 1) * (max(abs(margin[0]), 1e-100) if margin else 1.0)

        return test

    def _located(
        self, name: str, reason: str, test: Callable[[Reading], float], change: _Change
    ) -> Event:
        first, last, _ = change
        points = self.points[int(first) : int(np.ceil(last)) + 1]
        # A verdict that turns where the attractor changes is best located by that change.
        if edge := next((one for one in self.walk.events if first < one.place < last), None):
            kinked = edge.name == "jump" or points[0].tangent @ points[-1].tangent < KINKED
            if kinked or (name == "fold" and differs(points[0].found, points[-1].found)):
                return edge._replace(name=name, reason=reason)
        try:
            place, reading, error = locate(self.curve, self.points, test, (first, last))
        except ConvergenceError:
            x = (points[0].x + points[-1].x) / 2
            spread = float(np.ptp([point.x[-1] for point in points]))
            return Event(name, (first + last) / 2, x, spread, reason)
        return Event(name, place, reading.x, error, reason)
