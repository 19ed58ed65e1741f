"""Locating the boundaries that cross a short, straight cut through the plane.

Censuses on either side bracket each boundary. A margin that vanishes there is extrapolated to zero
from one side, since nothing settles right at a bifurcation. Where none gives warning, the bracket
is halved instead.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

from evodyn._regimes.batching import Search, together
from evodyn._regimes.census import census
from evodyn._regimes.events import WARNINGS, events_between, named
from evodyn._regimes.plane import Place, Plane
from evodyn._regimes.records import GOLDEN, Census, Crossing, Plan, Traits, guided

# All of the parameters' ranges:
PRECISION = 1e-8  # of an extrapolation
NOISE = 1e-7  # of what the margins' own errors add to it, and of bisection
STANDOFF = 1e-5  # how near the censuses that confirm a boundary are
SLOW_STANDOFF = 1e-3  # the same, where the residents settle ever more slowly
SUSPECT = 1e-3  # a bracket so narrow should have a margin that warns of its boundary

BUDGET = 60  # censuses on one cut
SETBACKS = 3  # that are undecided or rough, and the dearest of all
POINTS = 5  # in an extrapolation


class Cut(NamedTuple):
    """The stretch from `start` to `end`, with the censuses that are `known` on its line.

    More are taken at these `shares` of the way, with hints from the `guides`.
    """

    start: Place
    end: Place
    known: tuple[Census, ...]
    shares: tuple[float, ...] = ()
    guides: tuple[Census, ...] = ()


class Stop(NamedTuple):
    """A census, at a distance from the cut's start."""

    at: float
    census: Census


class Estimate(NamedTuple):
    """Where a margin vanishes, with the strategy's traits there, seen from the stop at `side`."""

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
    def __init__(self, plane: Plane, cut: Cut) -> None:
        self.plane, self.cut, self.start = plane, cut, np.array(cut.start)
        self.length = float(np.linalg.norm(cut.end - self.start))
        self.way = (cut.end - self.start) / self.length
        self.stops = [Stop(float((one.place - self.start) @ self.way), one) for one in cut.known]
        self.taken = self.setbacks = self.fine = 0
        self.widened, self.repeated = False, set[Place]()

    def run(self) -> Search[list[Crossing]]:
        cut = self.cut
        plans = [guided(self._plan(share * self.length), *cut.guides) for share in cut.shares]
        while True:
            for one in (yield from together(census(self.plane, plan) for plan in plans)):
                self._add(one)
            self.stops.sort(key=lambda stop: stop.at)
            plans = [plan for index in self._brackets() for plan in self._next(index)]
            if not plans or self.taken > BUDGET or self.setbacks > SETBACKS:
                break
        self._drop_slivers()
        return sum((yield from together(map(self._crossings, self._brackets()))), [])

    def _drop_slivers(self) -> None:
        """Right on a boundary the census may be like neither side, which makes it no region."""
        for index in reversed(list(self._brackets())[1:]):
            run = list(takewhile(_like(self.stops[index]), self.stops[index::-1]))
            first, ends = index - len(run), []
            for at in first, index:
                a, b = self.stops[at : at + 2]
                best = self._estimate(at, events_between(self.plane, a.census, b.census)[0])
                ends.append(best.at if best else (a.at + b.at) / 2)
            if abs(ends[1] - ends[0]) < 4 * NOISE:
                del self.stops[first + 1 : index + 1]
                return self._drop_slivers()

    def _add(self, one: Census) -> None:
        self.taken, self.setbacks = self.taken + 1, self.setbacks + (one.undecided or one.rough)
        if not one.undecided:
            self.stops = [stop for stop in self.stops if stop.census.place != one.place]
            self.stops.append(Stop(float((one.place - self.start) @ self.way), one))

    def _place(self, at: float) -> Place:
        u, v = np.clip(self.start + at * self.way, 0, 1).tolist()
        return u, v

    def _plan(self, at: float) -> Plan:
        return Plan(self._place(at), 3, (self.taken + 1) * GOLDEN % 1)

    def _brackets(self) -> Iterator[int]:
        """The stops after which the census changes, unless both sides are rough."""
        for index, (a, b) in enumerate(pairwise(self.stops)):
            inside = a.at > -1e-12 and b.at < self.length + 1e-12
            if inside and a.census.differs(b.census) and not (a.census.rough and b.census.rough):
                yield index

    def _next(self, index: int) -> list[Plan]:
        """The censuses that would narrow a bracket, or none if it is narrow enough."""
        a, b = self.stops[index : index + 2]
        events = events_between(self.plane, a.census, b.census)
        best, width, aims = self._estimate(index, events[0]), b.at - a.at, []
        if best:
            standoff = self._standoff(best, events)
            others = filter(None, (self._estimate(index, event) for event in events[1:]))
            best = next((one for one in (best, *others) if not self._is_sharp(one)), best)
            sharp = self._is_sharp(best)
            if sharp and width < 3 * standoff:
                return []
            if max(a.at - best.at, best.at - b.at) > width + best.doubt:
                # No census can come nearer, but a few further back will sharpen the estimate.
                aims = [best.at + (best.side - best.at) * times for times in (1.6, 2.5, 4, 7)]
                aims, self.widened = [] if self.widened else aims, True
                return [guided(self._plan(at), a.census, b.census) for at in aims]
            gap = max(standoff, 3 * best.error)
            for end, side in (a.at, -1), (b.at, 1):
                if end == best.side and not sharp:
                    aims.append(best.at + side * min(gap, 0.3 * abs(end - best.at)))
                elif abs(end - best.at) > 1.4 * gap:
                    aims.append(best.at + side * gap)
            least = 0.05 * min(width, standoff)
            aims = [at for at in aims if a.at + least < at < b.at - least]
        poorer, richer = sorted((a.census, b.census), key=lambda one: len(one.findings))
        doubtful = len(poorer.findings) < len(richer.findings) and poorer.place not in self.repeated
        if doubtful and not best and width < SUSPECT:
            # The bracket may only be closing in on a census that missed a strategy.
            self.repeated.add(poorer.place)
            return [guided(self._plan(0)._replace(place=poorer.place), poorer, richer)]
        if width < 2 * NOISE:
            return []
        # Not the very middle, where a boundary often is, nor where a census has just failed.
        aims = aims or [a.at + width * (0.47 + 0.11 * self.setbacks)]
        hints = (best.x,) if best else ()
        fine = bool(best and best.noise > max(NOISE, best.error / 30))
        self.fine += fine
        plans = [self._plan(at)._replace(hints=hints, fine=fine) for at in aims]
        return [guided(plan, a.census, b.census) for plan in plans]

    def _is_sharp(self, estimate: Estimate) -> bool:
        """Short steps along a flow may reduce its noise, but a few tries will tell."""
        quiet = estimate.noise <= NOISE or self.fine > POINTS
        return quiet and estimate.error < max(PRECISION, estimate.noise)

    def _standoff(self, estimate: Estimate, events: list[str]) -> float:
        """How near a census on each side shows that the change is the one foreseen."""
        slow = SLOW_STANDOFF if len(events) == 1 else SLOW_STANDOFF / 10
        return (slow if estimate.margin == "decay" else STANDOFF) * 3**self.setbacks

    def _estimate(self, index: int, event: str) -> Estimate | None:
        """The best extrapolation, from either side, of a margin that vanishes in this bracket."""
        first, last = self.stops[index].at, self.stops[index + 1].at
        runs = [_run(self.stops[index::-1]), _run(self.stops[index + 1 :])]
        for warning in WARNINGS[event]:
            estimates = (
                self._extrapolate(run, rank, name)
                for run in runs
                for rank, finding in enumerate(run[0].census.findings)
                for name in finding.margins | run[-1].census.findings[rank].margins
                if name.startswith(warning)
            )
            # Just before its attractor folds, a strategy may be too near that edge to be found.
            hidden = SLOW_STANDOFF * (event == "jump" and warning == "decay") + 1e-12
            found = [
                one
                for one in filter(None, estimates)
                if max(first - one.at, one.at - last) <= min(one.doubt, STANDOFF) + hidden
            ]
            if found:  # Inside a bound, the pull vanishes a little later than on it.
                return min(found, key=lambda one: (one.margin == "pull inside", one.doubt))
        return None

    def _extrapolate(self, run: list[Stop], rank: int, name: str) -> Estimate | None:
        """Take the place and the traits as polynomials in a margin, of the best degree."""
        rows: list[tuple[float, ...]] = []
        for at, one in run:
            value, error = one.findings[rank].margins.get(name, (np.nan, np.nan))
            before = abs(rows[-1][0]) if rows else -1
            if abs(value) < 0.9 * before or len(rows) == POINTS:
                break
            # A margin that has hardly grown would only add noise.
            if np.isfinite(value + error) and abs(value) > 1.1 * before:
                rows.append((value, error, at, *one.findings[rank].x))
        if len(rows) < 2:
            return None
        table, estimates = np.array(rows), []
        margins, errors, points = table[:, 0], table[:, 1], table[:, 2:] - table[0, 2:]
        pace = np.abs(points[1:, 0] / (margins[1:] - margins[0]))
        last = 0.0
        for count in range(2, len(rows) + 1):
            nodes = margins[:count]
            factors = nodes / (nodes - nodes[:, None])
            np.fill_diagonal(factors, 1)
            weights = factors.prod(axis=1)
            shift = weights @ points[:count]
            noise = float(np.abs(weights) @ (errors * np.append(pace[0], pace))[:count])
            at, *x = (table[0, 2:] + shift).tolist()
            x = np.clip(x, self.plane.low, self.plane.high).tolist()
            estimates.append(Estimate(at, abs(shift[0] - last), noise, tuple(x), rows[0][2], name))
            last = shift[0]
        return min(estimates, key=lambda one: one.doubt)

    def _crossings(self, index: int) -> Search[list[Crossing]]:
        """The events in a bracket, which may be too close together to have been told apart."""
        (first, before), (last, after) = self.stops[index : index + 2]
        events, found = events_between(self.plane, before, after), []
        estimates = [self._estimate(index, event) for event in events]
        confirmed = any(last - first < 3 * self._standoff(one, events) for one in estimates if one)
        for event, best in zip(events, estimates, strict=True):
            at, error = (first + last) / 2, (last - first) / 2
            if best and (best.doubt < error or abs(best.at - at) > error + best.doubt):
                at, error = best.at, best.doubt + 2 * error * (not confirmed)
            elif before.rough or after.rough:
                continue  # there, only the grid is given
            kind = yield from named(self.plane, event, before, after)
            found.append((at, Crossing(self._place(at), float(error), kind, before, after)))
        return [one for _, one in sorted(found, key=lambda pair: pair[0])]


def _like(first: Stop) -> Callable[[Stop], bool]:
    return lambda stop: not stop.census.differs(first.census)


def _run(stops: list[Stop]) -> list[Stop]:
    """The first few stops, as long as they have the same strategies and these are smooth."""
    like = takewhile(_like(stops[0]), stops)
    return stops[:1] if stops[0].census.rough else list(like)
