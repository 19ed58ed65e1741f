"""Locating the boundaries that cross a short, straight cut through the plane.

Censuses on either side bracket each boundary. A margin that vanishes there is extrapolated to zero
from one side, since nothing settles right at a bifurcation. Where none gives warning, the bracket
is halved instead.
"""

from collections.abc import Iterator
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

from evodyn._bifurcations.anchors import phase_of
from evodyn._bifurcations.census import Census, Task, census, interpolated
from evodyn._bifurcations.events import WARNINGS, changing_in_place, events_between, matched
from evodyn._bifurcations.extrapolation import MOST_POINTS, extrapolations
from evodyn._bifurcations.plane import Place, Plane
from evodyn._strategies.batching import Search, together
from evodyn._strategies.readings import read_all
from evodyn._strategies.records import Cause, Unviable
from evodyn._strategies.trait_space import Traits

# Of the parameters' ranges:
PRECISION = 1e-8  # of an extrapolation
NOISE = 3e-7  # of what the margins' own errors add to it, and of bisection
STANDOFF = 1e-5  # how near the censuses that confirm a boundary are
SLOW_STANDOFF = 1e-3  # the same, where the residents settle ever more slowly
SUSPECT = 1e-3  # A bracket so narrow should have a margin that warns of its boundary.
ROUNDING = 1e-12

CENSUSES = 60  # on one cut, at most
SETBACKS = 3  # of those that are undecided or rough, and the dearest of all
POINTS = 2  # trait values that each tries, besides its hints
REPEATED_POINTS = 12
FURTHER_BACK = 1.6, 2.5, 4, 7  # times the distance of the nearest census from a boundary
AROUND = 0.02  # scales from a strategy that ends, at which to look for the cause
RUN_OFF = 100  # scales from the default, beyond which a strategy that ends has gone to infinity


class Cut(NamedTuple):
    """The stretch from `start` to `end`, with the censuses that are `known` on its line.

    More are taken at these `shares` of the way, with hints from the `guides`.
    """

    start: Place
    end: Place
    known: tuple[Census, ...]
    shares: tuple[float, ...] = ()
    guides: tuple[Census, ...] = ()


class Crossing(NamedTuple):
    """A point of a boundary, which lies within `error` of `place`, between two censuses."""

    place: Place
    error: float
    kind: str
    before: Census
    after: Census


class _Stop(NamedTuple):
    """A census, at a distance from the cut's start."""

    at: float
    census: Census


class _Estimate(NamedTuple):
    """Where a margin vanishes, with the strategy's traits there, seen from the stop at `side`.

    The `error` is that of the extrapolation, and the `noise` comes from the margin's own errors.
    """

    at: float
    error: float
    noise: float
    x: Traits
    side: float
    margin: str

    @property
    def doubt(self) -> float:
        return self.error + self.noise


def crossings(plane: Plane, cut: Cut) -> Search[list[Crossing]]:
    """The boundaries on a cut, in order."""
    return _Line(plane, cut).run()


class _Line:
    """The `stops` along a cut. A bracket is known by the index of the stop at which it begins."""

    def __init__(self, plane: Plane, cut: Cut) -> None:
        self.plane = plane
        self.cut = cut
        self.start = np.array(cut.start)
        self.length = float(np.linalg.norm(cut.end - self.start))
        self.way = (cut.end - self.start) / self.length
        self.stops = [self._stop(one) for one in cut.known]
        self.taken = 0
        self.setbacks = 0
        self.fine_rounds = 0  # in which flows took short steps
        self.looked_back = False
        self.repeated: set[Place] = set()

    def run(self) -> Search[list[Crossing]]:
        cut = self.cut
        guides = [*cut.guides, *(one for one in cut.known if one.place in (cut.start, cut.end))]
        tasks = [self._task(share * self.length).guided(*guides) for share in cut.shares]
        while True:
            for one in (yield from together(census(self.plane, task) for task in tasks)):
                self._add(one)
            self.stops.sort(key=lambda stop: stop.at)
            tasks = [task for index in self._brackets() for task in self._next(index)]
            if not tasks or self.taken > CENSUSES or self.setbacks > SETBACKS:
                break
        while self._drop_a_sliver():
            pass
        found = yield from together(map(self._crossings, self._brackets()))
        return [one for in_bracket in found for one in in_bracket]

    def _stop(self, one: Census) -> _Stop:
        return _Stop(float((one.place - self.start) @ self.way), one)

    def _place(self, at: float) -> Place:
        u, v = np.clip(self.start + at * self.way, 0, 1).tolist()
        return u, v

    def _task(self, at: float) -> Task:
        phase = phase_of(self.taken)
        plan = self.plane.space.plan._replace(points=POINTS, phase=phase).briefly()
        return Task(self._place(at), plan)

    def _add(self, one: Census) -> None:
        self.taken += 1
        if one.undecided or one.rough:
            self.setbacks += 1
        if not one.undecided:
            self.stops = [stop for stop in self.stops if stop.census.place != one.place]
            self.stops.append(self._stop(one))

    def _brackets(self) -> Iterator[int]:
        """The stops after which the census changes, unless both sides are rough."""
        for index, (a, b) in enumerate(pairwise(self.stops)):
            inside = a.at > -ROUNDING and b.at < self.length + ROUNDING
            if inside and a.census.differs(b.census) and not (a.census.rough and b.census.rough):
                yield index

    def _events(self, index: int) -> list[str]:
        a, b = self.stops[index : index + 2]
        return events_between(self.plane.space, a.census.findings, b.census.findings)

    # Narrowing a bracket

    def _next(self, index: int) -> list[Task]:
        """The censuses that would narrow a bracket, or none if it is narrow enough."""
        a, b = self.stops[index : index + 2]
        width = b.at - a.at
        events = self._events(index)
        wanted = tuple(dict.fromkeys(name for event in events for name in WARNINGS[event]))
        followed = changing_in_place(a.census.findings, b.census.findings)

        def task_at(at: float) -> Task:
            share = np.clip((at - a.at) / width, 0.01, 0.99)
            guides = interpolated(self.plane.space, [(1 - share, a.census), (share, b.census)])
            task = self._task(at)._replace(wanted=wanted).guided(*guides)
            return task._replace(known=guides[0].findings, followed=followed) if followed else task

        aims = []
        if best := self._estimate(index, events[0]):
            standoff = self._standoff(best, events)
            others = filter(None, (self._estimate(index, event) for event in events[1:]))
            best = next((one for one in (best, *others) if not self._is_sharp(one)), best)
            if self._is_sharp(best) and width < 3 * standoff:
                return []
            if max(a.at - best.at, best.at - b.at) > width + best.doubt:
                return list(map(task_at, self._further_back(best)))
            aims = self._aims(a.at, b.at, best, standoff)
        elif width < SUSPECT and (repeat := self._repeat(a.census, b.census)):
            return [repeat._replace(wanted=wanted)]
        if width < 2 * NOISE:
            return []
        # Not the very middle, where a boundary often is, nor where a census has just failed.
        tasks = list(map(task_at, aims or [a.at + width * (0.47 + 0.11 * self.setbacks)]))
        if not best:
            return tasks
        noisy = best.noise > max(NOISE, best.error / 30)
        self.fine_rounds += noisy
        # A pair of strategies is not linear in the distance between them, but its middle is.
        hints = () if best.margin == "twin" else (best.x,)
        plans = [one.plan._replace(hints=hints + one.plan.hints, coarse=not noisy) for one in tasks]
        return [task._replace(plan=plan) for task, plan in zip(tasks, plans, strict=True)]

    def _aims(self, first: float, last: float, best: _Estimate, standoff: float) -> list[float]:
        """A place on each side of the estimate, unless the bracket already ends near it."""
        gap = max(standoff, 3 * best.error)
        aims = []
        for end, side in (first, -1), (last, 1):
            distance = abs(end - best.at)
            if end == best.side and not self._is_sharp(best):
                aims.append(best.at + side * min(gap, 0.3 * distance))
            elif distance > 1.4 * gap:
                aims.append(best.at + side * gap)
        least = 0.05 * min(last - first, standoff)
        return [at for at in aims if first + least < at < last - least]

    def _further_back(self, best: _Estimate) -> list[float]:
        """No census can come nearer, but a few further back will sharpen the estimate, once."""
        if self.looked_back:
            return []
        self.looked_back = True
        return [best.at + (best.side - best.at) * times for times in FURTHER_BACK]

    def _repeat(self, one: Census, other: Census) -> Task | None:
        """The bracket may only be closing in on a census that missed something."""
        poorer, richer = sorted((one, other), key=lambda side: side.richness)
        if poorer.richness == richer.richness or poorer.place in self.repeated:
            return None
        self.repeated.add(poorer.place)
        plan = self._task(0).plan._replace(points=REPEATED_POINTS)
        return Task(poorer.place, plan).guided(poorer, richer)

    def _is_sharp(self, estimate: _Estimate) -> bool:
        """Short steps along a flow may reduce its noise, but a few tries will tell."""
        quiet = estimate.noise <= NOISE or self.fine_rounds > MOST_POINTS
        return quiet and estimate.error < max(PRECISION, estimate.noise)

    def _standoff(self, estimate: _Estimate, events: list[str]) -> float:
        """How near a census on each side shows that the change is the one foreseen."""
        standoff = STANDOFF
        if estimate.margin == "decay":
            standoff = SLOW_STANDOFF if len(events) == 1 else SLOW_STANDOFF / 10
        return standoff * 3**self.setbacks

    # Extrapolating the margins

    def _estimate(self, index: int, event: str) -> _Estimate | None:
        """The best extrapolation, from either side, of a margin that vanishes in this bracket."""
        first, last = self.stops[index].at, self.stops[index + 1].at
        runs = [_smooth_run(self.stops[index::-1]), _smooth_run(self.stops[index + 1 :])]
        for warning in WARNINGS[event]:
            # Just before its attractor folds, a strategy may be too near that edge to be found.
            hidden = SLOW_STANDOFF if (event, warning) == ("jump", "decay") else ROUNDING
            found = []
            for run in runs:
                for one in self._extrapolations(run, warning):
                    if max(first - one.at, one.at - last) <= min(one.doubt, STANDOFF) + hidden:
                        found.append(one)
            if found:
                return min(found, key=lambda one: one.doubt)
        return None

    def _extrapolations(self, run: list[_Stop], warning: str) -> Iterator[_Estimate]:
        """Of each strategy's margins of one test function."""
        for rank, nearest in enumerate(run[0].census.findings):
            for name in nearest.margins | run[-1].census.findings[rank].margins:
                if name.partition(" ")[0] == warning and (
                    one := self._extrapolate(run, rank, name)
                ):
                    yield one

    def _extrapolate(self, run: list[_Stop], rank: int, name: str) -> _Estimate | None:
        """Take the place and the traits as polynomials in a margin, of the best degree."""
        values, errors, points = [], [], []
        for at, one in run:
            finding = one.findings[rank]
            value, error = finding.margins.get(name, (np.nan, np.nan))
            before = abs(values[-1]) if values else -1
            if abs(value) < 0.9 * before or len(values) == MOST_POINTS:
                break
            # A margin that has hardly grown would only add noise.
            if abs(value) > 1.1 * before:
                values.append(value)
                errors.append(error)
                points.append((at, *finding.x))
        if len(values) < 2:
            return None
        places = np.array([point[0] for point in points])
        pace = np.abs((places[1:] - places[0]) / (np.array(values[1:]) - values[0]))
        noises = errors * np.append(pace[0], pace)
        space = self.plane.space
        estimates = []
        for point, change, weights in extrapolations(values, points):
            noise = float(np.abs(weights) @ noises[: len(weights)])
            x = tuple(np.clip(point[1:], space.low, space.high).tolist())
            estimates.append(_Estimate(point[0], change[0], noise, x, places[0], name))
        return min(estimates, key=lambda one: one.doubt)

    # The result

    def _drop_a_sliver(self) -> bool:
        """Right on a boundary the census may be like neither side, which makes it no region."""
        for index in reversed(list(self._brackets())[1:]):
            first = index - len(_run(self.stops[index::-1]))
            if abs(self._boundary(index) - self._boundary(first)) < 4 * NOISE:
                del self.stops[first + 1 : index + 1]
                return True
        return False

    def _boundary(self, index: int) -> float:
        best = self._estimate(index, self._events(index)[0])
        return best.at if best else (self.stops[index].at + self.stops[index + 1].at) / 2

    def _crossings(self, index: int) -> Search[list[Crossing]]:
        """The events in a bracket, which may be too close together to have been told apart."""
        (first, before), (last, after) = self.stops[index : index + 2]
        events = self._events(index)
        estimates = [self._estimate(index, event) for event in events]
        confirmed = any(last - first < 3 * self._standoff(one, events) for one in estimates if one)
        middle, half = (first + last) / 2, (last - first) / 2
        found = []
        for event, best in zip(events, estimates, strict=True):
            if best and (best.doubt < half or abs(best.at - middle) > half + best.doubt):
                at = best.at
                error = best.doubt if confirmed else best.doubt + 2 * half
            elif before.rough or after.rough:
                continue  # There, only the grid is given.
            else:
                at, error = middle, half
            kind = (yield from self._why_it_ends(before, after)) if event == "jump" else event
            found.append((at, Crossing(self._place(at), float(error), kind, before, after)))
        return [one for _, one in sorted(found, key=lambda pair: pair[0])]

    def _why_it_ends(self, one: Census, other: Census) -> Search[str]:
        """The name of the event at which a strategy ends by itself, after a look at its place."""
        if "extinct" in (one.regime, other.regime):
            return "extinction"
        _, odd = matched(self.plane.space, one.findings, other.findings)
        if not odd:
            return "jump"
        beyond = min(one, other, key=lambda side: len(side.findings))
        space = self.plane.at(beyond.place, self.plane.space.plan)
        x = np.array(odd[0].x)
        points = [space.moved(x, step) for step in (0, -AROUND, AROUND)]
        samples = yield from read_all(space, points, [None] * len(points))
        causes = {sample.cause for sample in samples if isinstance(sample, Unviable)}
        if Cause.EXTINCT in causes:
            return "extinction"
        far = np.abs(x - space.origin) > RUN_OFF * space.scale_at(space.origin)
        outermost = any(odd[0].inward) or (far & ~space.bounded).any()
        return "bound" if outermost and Cause.UNBOUNDED not in causes else "jump"


def _run(stops: list[_Stop]) -> list[_Stop]:
    """The first few stops, as long as they have the same strategies."""
    return list(takewhile(lambda stop: not stop.census.differs(stops[0].census), stops))


def _smooth_run(stops: list[_Stop]) -> list[_Stop]:
    return stops[:1] if stops[0].census.rough else _run(stops)
