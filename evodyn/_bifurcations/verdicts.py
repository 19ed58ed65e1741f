"""The classification of every waypoint of a curve, all in step.

Where the full search for invaders is dear, only the anchors get it, and the other waypoints a brief
one from their rivals. Beside one that is invaded from afar, none is called safe without the full.
"""

from itertools import pairwise

from evodyn._bifurcations.anchors import anchors_among, phase_of
from evodyn._bifurcations.curve import Curve, Waypoint
from evodyn._bifurcations.findings import Finding, examined
from evodyn._strategies.batching import run_all
from evodyn._strategies.trait_space import SearchPlan


def guided(curve: Curve, number: int, *neighbours: Finding) -> SearchPlan:
    """The plan of a brief search between these neighbours. Its phase differs with the number."""
    rivals = tuple(dict.fromkeys(one.invader for one in neighbours if one.invader))
    return curve.plan._replace(phase=phase_of(number), rivals=rivals).briefly()


def classified(curve: Curve, points: list[Waypoint]) -> list[Finding]:
    findings: dict[int, Finding] = {}

    def examine(plans: dict[int, SearchPlan]) -> None:
        searches = []
        for at, plan in plans.items():
            reading, held, jacobian, _, measured = points[at]
            jacobian = jacobian if measured else None
            searches.append(examined(curve.classification(reading, held, plan, jacobian)))
        findings.update(zip(plans, run_all(searches), strict=True))

    budget = curve.budget(*(point.found for point in points))
    anchors = anchors_among(len(points), budget.waypoint_anchors, curve)
    examine(dict.fromkeys(anchors, curve.plan))
    plans = {}
    for first, last in pairwise(anchors):
        for at in range(first + 1, last):
            plans[at] = guided(curve, at, findings[first], findings[last])
    examine(plans)

    def is_doubtful(at: int) -> bool:
        beside_invaded = any(findings[near].invadable_from_afar for near in (at - 1, at + 1))
        return beside_invaded and findings[at].globally_uninvadable is not False

    brief = set(plans)
    while doubtful := [at for at in sorted(brief) if is_doubtful(at)]:
        brief -= set(doubtful)
        examine(dict.fromkeys(doubtful, curve.plan))
    return [findings[at] for at in range(len(points))]
