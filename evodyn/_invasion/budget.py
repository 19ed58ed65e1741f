"""How hard to try: the numbers that depend on what a resident costs, and on how exact it is.

Lengths are in a trait's scale. Each budget below lists what differs from the one before it.
"""

from dataclasses import dataclass, replace
from functools import cache

from evodyn._ecology.resident import Precision
from evodyn._invasion import path_budget
from evodyn._invasion.path_budget import PathBudget
from evodyn._invasion.report_budget import ReportBudget


@dataclass(frozen=True, eq=False)
class Budget:
    rank: int  # the higher, the dearer

    # Differences between residents.
    step: float  # over which the gradient changes by much more than its error
    central_step: float  # the same for a central difference, whose truncation is less
    side_steps: tuple[float, ...]  # tried in turn, for the sign of the gradient beside a point
    inside_steps: tuple[float, ...]  # the same, to place the release from a bound exactly
    exact: float  # a strategy that is known so well needs no second look beside it

    # The scan of one trait.
    density: int  # residents for each of the `points` that the user asks for
    near_bound: tuple[float, float]  # the farthest and nearest of the extra residents by a bound
    near_bound_count: int
    reach: float  # along an unbounded trait, whichever way selection points
    outward_ratio: float  # between the distances of successive residents out there
    refinements: int  # residents that may be added, for each of the `points`
    finest: float  # the shortest interval that is halved in search of a hidden pair of zeros
    only_dips: bool  # whether that is done only where the gradient nears zero and turns back
    edge_halvings: int  # towards a resident that is not viable
    edge_gap: float  # closer to that edge, averages take ever longer to settle
    secant_points: int  # that a step towards a zero interpolates
    secant_reach: float  # within which a reading on the way there may stand in for a difference

    # Several traits.
    relaxed_every: int  # one start in so many also follows selection, besides Newton's method
    same: float  # two strategies so close are one

    # The search for invaders.
    mutants: int  # evenly along each trait
    per_decade: int  # of the distance from a resident or a bound
    decades: int
    per_far_decade: int  # along an unbounded trait
    mutant_reach: float  # A mutant with enormous rates is slow to integrate along an orbit.
    scattered: int  # over a space of several traits
    peaks: int  # that are climbed
    climb_rounds: int
    climb_noise: float  # A climb ends when the fall round its top is so many errors,
    climb_share: float  # or this share of its height.

    # Diagrams.
    landscape_points: int  # mutants in a figure of a strategy's fitness
    anchors: int  # places along each parameter that get the full search from the start
    waypoint_anchors: int  # the same along a track, where only the invaders are sought

    # The parts, which `of` fills in.
    path: PathBudget = path_budget.CLOSED  # trajectories
    report: ReportBudget = ReportBudget()  # `analyze` and the explorer

    @staticmethod
    def of(*precisions: Precision, brief: bool = False, thorough: bool = False) -> "Budget":
        """The budget for the dearest of these residents.

        A `brief` one is for a search that has hints from its neighbours, and is held against them.
        A `thorough` one is for a report that spares no time.
        """
        return _chosen(frozenset(precisions), brief, thorough)


# An equilibrium of a few classes.
CHEAP = Budget(
    rank=0,
    step=1e-6,
    central_step=1e-5,
    side_steps=(1e-6, 1e-4, 1e-2),
    inside_steps=(1e-7, 1e-5, 1e-3),
    exact=1e-10,
    density=3,
    near_bound=(1e-2, 1e-6),
    near_bound_count=25,
    reach=1e4,
    outward_ratio=1.5,
    refinements=40,
    finest=1e-7,
    only_dips=False,
    edge_halvings=10,
    edge_gap=0.0,
    secant_points=4,
    secant_reach=0.0,
    relaxed_every=1,
    same=1e-5,
    mutants=2001,
    per_decade=12,
    decades=9,
    per_far_decade=48,
    mutant_reach=1e6,
    scattered=20_000,
    peaks=12,
    climb_rounds=60,
    climb_noise=1e3,
    climb_share=0.0,
    landscape_points=151,
    anchors=9,
    waypoint_anchors=10_000,
)
# A cycle, or a large equilibrium.
SMOOTH = replace(
    CHEAP,
    rank=1,
    central_step=1e-4,
    density=1,
    near_bound_count=9,
    reach=75.0,
    refinements=6,
    relaxed_every=5,
    mutants=101,
    per_decade=4,
    decades=5,
    per_far_decade=4,
    mutant_reach=1e2,
    scattered=800,
    peaks=4,
    climb_rounds=16,
)
# A cycle of a structured population.
DEAR = replace(SMOOTH, rank=2, landscape_points=51, anchors=3, waypoint_anchors=5)
# An invariant loop, on which fitness is an average that converges slowly.
ROUGH = replace(DEAR, rank=3, step=1e-4, exact=1e-8, edge_gap=5e-3, climb_noise=1.0)
# Chaos or noise. Chaos has periodic windows on every scale, and they would draw in all the work.
RANDOM = replace(
    ROUGH,
    rank=4,
    step=3e-2,
    central_step=3e-2,
    side_steps=(1e-3, 3e-2),
    inside_steps=(3e-2,),
    near_bound=(1e-2, 1e-3),
    near_bound_count=2,
    finest=9e-3,
    secant_points=2,
    same=3e-2,
    mutants=41,
    per_decade=2,
    decades=3,
    per_far_decade=2,
    scattered=200,
    climb_rounds=4,
    climb_noise=0.1,
    anchors=2,
    waypoint_anchors=2,
)


_PATHS = {DEAR: path_budget.DEAR, ROUGH: path_budget.ROUGH, RANDOM: path_budget.RANDOM}


@cache
def _chosen(precisions: frozenset[Precision], brief: bool, thorough: bool) -> Budget:
    full = max(map(_budget, precisions), key=lambda one: one.rank, default=SMOOTH)
    searches = _brief(full) if brief else full
    path = _PATHS.get(full, path_budget.CLOSED)
    return replace(searches, path=path, report=_report(precisions, thorough))


def _report(precisions: frozenset[Precision], thorough: bool) -> ReportBudget:
    report = ReportBudget()
    if not thorough:
        report = report.unless_thorough()
    if any(one.random for one in precisions):
        report = report.if_sampled()
    if thorough:
        return report
    if not all(one.cheap for one in precisions):
        report = report.unless_cheap()
    if any(one.driven for one in precisions):
        report = report.if_driven()
    if any(one.slow for one in precisions):
        report = report.if_slow()
    if any(one.slow and one.dear for one in precisions):
        report = report.if_slow_cycle()
    return report


def _budget(precision: Precision) -> Budget:
    if precision.random:
        return RANDOM
    if precision.rough:
        return ROUGH
    if precision.dear:
        return DEAR
    return CHEAP if precision.cheap else SMOOTH


@cache
def _brief(full: Budget) -> Budget:
    return replace(
        full,
        density=1,
        near_bound=(1e-1, 1e-3),
        near_bound_count=1,
        reach=min(full.reach, 300.0),
        outward_ratio=10.0,
        refinements=100,
        finest=max(full.finest, 1e-3),
        only_dips=True,
        edge_halvings=0,
        secant_reach=3e-3,
        relaxed_every=5,
        mutants=max(full.mutants // 16, 7),
        per_decade=max(full.per_decade // 4, 1),
        decades=2 if full is RANDOM else 3,
        per_far_decade=2,
        mutant_reach=1e2,
        scattered=max(full.scattered // 64, 16),
        peaks=2,
        climb_share=0.01,
    )
