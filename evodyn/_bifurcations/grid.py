"""The census at every node of the grid.

Each node is first scanned at a few trait values, shifted differently from its neighbours'. Together
they scan the trait finely. A node is then searched again wherever a neighbour found something else,
so what a few nodes saw spreads over its whole region.
"""

from itertools import product

import numpy as np

from evodyn._regimes.census import census
from evodyn._regimes.records import GOLDEN, Census, Plan, guided
from evodyn._regimes.work import Work

Node = tuple[int, int]
Nodes = dict[Node, Census]

SCANNED = 8000  # trait values that the nodes try between them, at first
FEWEST, MOST = 4, 60  # and that one node tries
ASIDE = np.array([0.031, 0.019])  # of a cell


def survey_nodes(work: Work, shape: tuple[int, int]) -> Nodes:
    """The census at each node."""
    count = int(np.clip(SCANNED // (shape[0] * shape[1]), FEWEST, MOST))
    count = min(count, 2 * FEWEST) if work.plane.base.system.noisy else count
    plans = {
        (i, j): Plan((i / (shape[0] - 1), j / (shape[1] - 1)), count, (0.5 + at * GOLDEN) % 1)
        for at, (i, j) in enumerate(product(*map(range, shape)))
    }
    nodes = dict(zip(plans, work.map(census, list(plans.values()), (0, 0.35)), strict=True))
    tried: dict[Node, set[tuple[object, ...]]] = {node: set() for node in nodes}
    done = 0.35
    # First spread what some nodes missed, so that only true boundaries get a look from both sides.
    for both_sides in False, True:
        changed = set(nodes)
        while changed:
            again = {}
            for node in sorted({near for one in changed for near in _around(one, nodes)}):
                here = nodes[node]
                others = {nodes[near].signature: nodes[near] for near in _around(node, nodes)}
                others.pop(here.signature)
                if here.rough or not both_sides:
                    others = {key: one for key, one in others.items() if _richer(one, here)}
                if others.keys() - tried[node]:
                    tried[node] |= {*others}
                    plan = plans[node]._replace(phase=(plans[node].phase + 0.5) % 1)
                    again[node] = guided(plan, here, *others.values())
            found = work.map(census, list(again.values()), (done, done := (2 * done + 0.55) / 3))
            pairs = dict(zip(again, found, strict=True))
            changed = {at for at, new in pairs.items() if new.signature != nodes[at].signature}
            nodes |= pairs
    return nodes


def off_the_boundaries(work: Work, nodes: Nodes, shape: tuple[int, int]) -> Nodes:
    """The nodes, with those moved a little that fill no cell, since they may lie on a boundary."""
    signatures, solid = {node: one.signature for node, one in nodes.items()}, set()
    for i, j in product(range(shape[0] - 1), range(shape[1] - 1)):
        corners = list(product((i, i + 1), (j, j + 1)))
        if all(signatures[corner] == signatures[i, j] for corner in corners):
            solid.update(corners)
    last, plans = np.subtract(shape, 1), {}
    for node in sorted(nodes.keys() - solid):
        if not nodes[node].rough:
            u, v = ((node + np.where(node == last, -ASIDE, ASIDE)) / last).tolist()
            others = {signatures[near]: nodes[near] for near in _around(node, nodes)}
            plans[node] = guided(Plan((u, v), FEWEST, 0.5), nodes[node], *others.values())
    return nodes | dict(
        zip(plans, work.map(census, list(plans.values()), (0.55, 0.57)), strict=True)
    )


def _around(node: Node, nodes: Nodes) -> list[Node]:
    """A node and its neighbours. The nearest come last."""
    i, j = node
    steps = (1, 1), (1, -1), (-1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1), (0, 0)
    return [(i + a, j + b) for a, b in steps if (i + a, j + b) in nodes]


def _richer(one: Census, other: Census) -> bool:
    return len(one.findings) > len(other.findings)
