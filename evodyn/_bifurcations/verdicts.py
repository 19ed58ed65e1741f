"""The classification of every waypoint of a curve, all in step.

A few waypoints get the full search for invaders, and the others a brief one that starts from the
rivals of those. Beside one that is invaded from afar, none is called safe without the full search.
"""

import numpy as np

from evodyn._bifurcations.curve import Curve, Waypoint
from evodyn._bifurcations.findings import Finding, examined
from evodyn._strategies.batching import run_all
from evodyn._strategies.trait_space import SearchPlan

GOLDEN = 0.6180339887498949


def guided(curve: Curve, number: int, *neighbours: Finding) -> SearchPlan:
    """The plan of a brief search between these neighbours. Its phase differs with the number."""
    rivals = tuple(dict.fromkeys(one.invader for one in neighbours if one.invader))
    return curve.plan._replace(phase=number * GOLDEN % 1, rivals=rivals).briefly()


def classified(curve: Curve, points: list[Waypoint]) -> list[Finding]:
    findings: dict[int, Finding] = {}

    def examine(plans: dict[int, SearchPlan]) -> None:
        searches = []
        for at, plan in plans.items():
            reading, held, jacobian, _, measured = points[at]
            jacobian = jacobian if measured else None
            searches.append(examined(curve.classification(reading, held, plan, jacobian)))
        findings.update(zip(plans, run_all(searches), strict=True))

    count = curve.anchors(*(point.found for point in points))
    anchors = np.unique(np.linspace(0, len(points) - 1, count).round().astype(int)).tolist()
    examine(dict.fromkeys(anchors, curve.plan))
    plans = {}
    for first, last in zip(anchors, anchors[1:], strict=False):
        for at in range(first + 1, last):
            plans[at] = guided(curve, at, findings[first], findings[last])
    examine(plans)

    def is_doubtful(at: int) -> bool:
        beside_invaded = (
            findings[at - 1].invadable_from_afar or findings[at + 1].invadable_from_afar
        )
        return beside_invaded and findings[at].globally_uninvadable is not False

    brief = set(plans)
    while doubtful := [at for at in sorted(brief) if is_doubtful(at)]:
        brief -= set(doubtful)
        examine(dict.fromkeys(doubtful, curve.plan))
    return [findings[at] for at in range(len(points))]
