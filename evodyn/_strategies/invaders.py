"""The search of a species' whole trait space for the mutants that come nearest to invading."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evodyn._strategies.batching import Search, together
from evodyn._strategies.climbing import climb
from evodyn._strategies.mutants import Mutants
from evodyn._strategies.readings import fair
from evodyn._strategies.requests import SKETCH

CORE = 1e-6  # scales: nearer mutants are judged by the derivatives at the resident
HOMEWARDS = 0.25  # A climb that keeps less of its distance leaves the rest to nearer mutants.
MOST_TOPS = 200  # that are looked at, before the highest few are climbed
VALLEY_SHARES = (0.03, 0.2, 0.5)  # of the way back to the resident, where a valley is sought
NEIGHBOURS = 4  # for each trait, that a sample must exceed to be a top
# With more traits than this, no sample has near neighbours, and the very nearest are slow to find.
MANY_TRAITS = 8
NEAR_ENOUGH = 4.0  # the share by which a neighbour may then be further off than the nearest
SPARSE_SPACING = 0.25  # scales, within which two climbs from random mutants are then one
OUTGROWN = 2.0  # times the largest share, up to which a climb may raise another before it renews
CLEAR = 3  # error bars, beyond which a sample is not lengthened

# Given mutants and their errors, which of them are too near a resident to be told from it.
OwnPeak = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Peak(NamedTuple):
    """A local maximum of fitness. It is `endless` if it is only the end of the search."""

    traits: dict[str, float]
    fitness: float
    error: float
    endless: bool


class Rivals(NamedTuple):
    """The `peaks` besides the residents' own, highest first.

    The search is `complete` unless the growth rule failed for mutants that matter.
    """

    peaks: list[Peak]
    complete: bool

    @property
    def invader(self) -> Peak | None:
        return next((peak for peak in self.peaks if peak.fitness > peak.error), None)

    @property
    def all_fail(self) -> bool:
        return self.complete and all(peak.fitness < -peak.error for peak in self.peaks)


def rivals_of(mutants: Mutants, own: OwnPeak) -> Search[Rivals]:
    points = mutants.cover()
    value, error = yield from mutants.fitness(points, SKETCH)
    # Terms that cancel in a rule can round fitness by more than its error shows.
    noise = np.nanmax(value[_distance(mutants, points) < CORE], initial=0)
    mutants.floor += CLEAR * noise
    error = error + CLEAR * noise
    # A rule may well fail on the bounds, or far out.
    on_edge = ((points == mutants.low) | (points == mutants.high)).any(axis=1)
    low, high = mutants.central_range()
    remote = ((points < low) | (points > high)).any(axis=1)
    complete = not (np.isnan(value) & ~on_edge & ~remote).any()

    tops, spacing = local_maxima(points, np.nan_to_num(value, nan=-np.inf))
    tops = tops[(value[tops] > error[tops]) | ~own(points[tops], error[tops])][:MOST_TOPS]
    if len(mutants.names) > 1 and len(tops):
        tops = tops[(yield from _beyond_valleys(mutants, points[tops], value[tops]))]

    summits = _Summits(mutants, own)
    searches = []
    if len(mutants.names) > MANY_TRAITS:
        for rank, start in enumerate((yield from _sparse_starts(mutants))):
            searches.append(summits.above(mutants.budget.peaks + rank, start, SPARSE_SPACING))
    for rank, top in enumerate(tops[: mutants.budget.peaks].tolist()):
        # Along one trait, the full cover comes so close to a bound that no peak hides beside it.
        reached = len(mutants.names) == 1 and on_edge[top] and not mutants.space.plan.brief_invaders
        neutral = rank > 0 and not abs(value[top]) > error[top]
        if reached or neutral:
            searches.append(_peak_at(mutants, points[top], own))
        else:
            searches.append(summits.above(rank, points[top], spacing[top]))
    peaks = yield from together(searches)
    return Rivals(sorted(filter(None, peaks), key=lambda peak: -peak.fitness), complete)


class _Summits:
    """Climbs that run in step. `reached` has the best point and height of each so far."""

    def __init__(self, mutants: Mutants, own: OwnPeak) -> None:
        self.mutants = mutants
        self.own = own
        self.reached: dict[int, tuple[np.ndarray, float]] = {}

    def above(self, rank: int, start: np.ndarray, spacing: float) -> Search[Peak | None]:
        """The peak above a sample, unless it is the resident's or that of a higher climb."""
        mutants = self.mutants
        homewards = HOMEWARDS * _distance(mutants, start[None])[0]

        def is_known(point: np.ndarray, height: float) -> bool:
            self.reached[rank] = point, height
            for other, other_height in self.reached.values():
                if other_height > height and np.abs(other - point).max() < spacing:
                    return True
            return height <= 0 and _distance(mutants, point[None])[0] < homewards

        top = start
        for _ in range(len(start)):
            top, walled = yield from _climb_from(mutants, top, spacing / 4, is_known)
            if top is None:
                return None
            if not walled:
                break
        return (yield from _peak_at(mutants, top, self.own))


def _climb_from(
    mutants: Mutants,
    start: np.ndarray,
    radius: float,
    is_known: Callable[[np.ndarray, float], bool],
) -> Search[tuple[np.ndarray | None, bool]]:
    """A climb in the coordinates round `start`, and whether it has come to the end of those.

    They end where a share has outgrown the one that was largest.
    """
    simplices = mutants.simplices
    own = ~simplices.dependent(start)
    highest = mutants.highest.copy()
    for group in simplices.groups:
        highest[group] = OUTGROWN * start[group].max()

    def whole(coordinates: np.ndarray) -> np.ndarray:
        points = np.tile(start, (*coordinates.shape[:-1], 1))
        points[..., own] = coordinates
        return simplices.normalised(points)

    top = yield from climb(
        lambda points: mutants.fitness(whole(points)),
        start[own],
        radius,
        mutants.lowest[own],
        highest[own],
        mutants.budget,
        lambda point, height: is_known(whole(point), height),
    )
    if top is None:
        return None, False
    return whole(top), bool((simplices.members(len(start))[own] & (top == highest[own])).any())


def _distance(mutants: Mutants, points: np.ndarray) -> np.ndarray:
    """From the nearest resident."""
    return np.abs(mutants.nearest(points)[1]).max(axis=1)


def _beyond_valleys(mutants: Mutants, tops: np.ndarray, value: np.ndarray) -> Search[np.ndarray]:
    """Uneven sampling makes false tops on a resident's own slopes: no valley parts them from it."""
    offset = mutants.nearest(tops)[1]
    between = np.concatenate([tops - share * offset for share in VALLEY_SHARES])
    heights, _ = yield from mutants.fitness(between)
    lowest = heights.reshape(len(VALLEY_SHARES), -1).min(axis=0)
    return (value > 0) | ~(lowest > value)


def _sparse_starts(mutants: Mutants) -> Search[np.ndarray]:
    """Random mutants to climb from: the highest, and those most unlike the residents' own peak.

    Among many traits, a sample on another peak has its neighbours on the residents' own, and the
    way back to them leads through no valley. But it lies above the parabola on which that ends.
    """
    points = mutants.random_mutants()
    offset = mutants.nearest(points)[1]
    heights = []
    for share in (0, 1 / 2, 3 / 4):  # of the way back
        value, _ = yield from mutants.fitness(points - share * offset, SKETCH)
        heights.append(value)
    far, half, quarter = heights
    excess = far - (6 * half - 8 * quarter)
    count = -(-mutants.budget.peaks // 2)
    chosen = np.union1d(np.argsort(-far)[:count], np.argsort(-excess)[:count])
    return points[chosen[np.isfinite(far[chosen])]]


def _peak_at(mutants: Mutants, point: np.ndarray, own: OwnPeak) -> Search[Peak | None]:
    """Its height, from samples that are long enough to tell its sign. None is no rival."""
    points = point[None]
    if _distance(mutants, points)[0] < CORE:
        return None
    (height,), error = yield from mutants.fitness(points)
    longer = dict.fromkeys((fair(mutants.space), mutants.space.plan.effort))
    for effort in longer if mutants.found.precision.random else ():
        if abs(height) > CLEAR * error[0] or own(points, error)[0]:
            break
        (height,), error = yield from mutants.fitness(points, effort)
    if not height > error[0] and own(points, error)[0]:
        return None
    at_end = (point == mutants.lowest) | (point == mutants.highest)
    at_bound = (point == mutants.low) | (point == mutants.high)
    traits = dict(zip(mutants.names, mutants.traits(points)[0].tolist(), strict=True))
    return Peak(traits, float(height), float(error[0]), bool((at_end & ~at_bound).any()))


def local_maxima(points: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples that no neighbour exceeds, highest first, and the spacing at each of those."""
    count, size = points.shape
    tops = np.flatnonzero(np.isfinite(value))
    if size == 1:
        around = np.clip(tops[:, None] + [-1, 1], 0, count - 1)
    else:
        from scipy.spatial import KDTree

        tree = KDTree(points, balanced_tree=False)
        slack = NEAR_ENOUGH if size > MANY_TRAITS else 0
        # The nearest two rule out most samples, at a fraction of the cost.
        around = np.asarray(tree.query(points[tops], min(3, count), slack)[1])
        tops = tops[value[tops] >= value[around].max(axis=1)]
        neighbours = min(NEIGHBOURS * size + 1, count)
        around = np.asarray(tree.query(points[tops], neighbours, slack)[1])
    # A plateau counts once, by its edge.
    highest = (value[tops] >= value[around].max(axis=1)) & (value[tops] > value[around].min(axis=1))
    tops, around = tops[highest], around[highest]
    spacing = np.zeros(count)
    spacing[tops] = np.abs(points[around] - points[tops, None]).max(axis=(1, 2))
    return tops[np.argsort(-value[tops], kind="stable")], spacing
