"""The census at every node of the grid.

The *anchors*, a coarser grid, get the full search of `singular_strategies`. Each other node
continues their strategies and invaders, and looks at a few more trait values, which are shifted
from node to node so that together they scan the traits finely. A node that then has less than a
neighbour is searched again in full, and with that neighbour's hints. So what a few nodes saw
spreads over its whole region, and no boundary rests on a brief search.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable
from itertools import product

import numpy as np

from evodyn._bifurcations.anchors import anchors_among, phase_of
from evodyn._bifurcations.census import Census, Task, census, interpolated
from evodyn._bifurcations.work import Work
from evodyn._strategies.trait_space import SearchPlan

Node = tuple[int, int]
Nodes = dict[Node, Census]

SCANNED = 3400  # trait values that the brief searches try between them
FEWEST, MOST = 3, 20  # and that one of them tries
ASIDE = np.array([0.031, 0.019])  # of a cell
# The shares of all the work that are done after the anchors, the first look, and the spreading.
ANCHORED, LOOKED, SPREAD = 0.1, 0.4, 0.55


class Lattice:
    """`full` is the plan of the full search, and `plans` are those that each node last had.

    `doubts` are the reasons for which a node has been searched again.
    """

    def __init__(self, work: Work, shape: tuple[int, int], anchors: int) -> None:
        self.work = work
        self.shape = shape
        self.full = work.plane.space.plan
        self.lines = [anchors_among(count, anchors, work.plane.space) for count in shape]
        self.points = int(np.clip(SCANNED // (shape[0] * shape[1]), FEWEST, MOST))
        self.nodes: Nodes = {}
        self.plans: dict[Node, SearchPlan] = {}
        self.doubts: dict[Node, set[Hashable]] = defaultdict(set)

    def survey(self) -> Nodes:
        anchors = list(product(self.lines[0], self.lines[1]))
        self._take({node: Task(self._place(node), self.full) for node in anchors}, 0, ANCHORED)
        every = product(range(self.shape[0]), range(self.shape[1]))
        others = [node for node in every if node not in self.nodes]
        self._take({node: self._from_anchors(node) for node in others}, ANCHORED, LOOKED)
        self._spread()
        return self.nodes

    def _place(self, node: Node) -> tuple[float, float]:
        return node[0] / (self.shape[0] - 1), node[1] / (self.shape[1] - 1)

    def _brief(self, node: Node) -> Task:
        number = node[0] * self.shape[1] + node[1]
        plan = self.full._replace(points=self.points, phase=phase_of(number))
        return Task(self._place(node), plan.briefly())

    def _take(self, tasks: dict[Node, Task], first: float, last: float) -> None:
        found = self.work.map(census, list(tasks.values()), (first, last))
        self.nodes.update(zip(tasks, found, strict=True))
        self.plans.update({node: task.plan for node, task in tasks.items()})

    def _from_anchors(self, node: Node) -> Task:
        """With hints from the anchors around."""
        sides = (_neighbouring_lines(at, lines) for at, lines in zip(node, self.lines, strict=True))
        anchors = [
            (across * along, self.nodes[i, j]) for (i, across), (j, along) in product(*sides)
        ]
        return self._brief(node).guided(*interpolated(self.work.plane.space, anchors))

    def _spread(self) -> None:
        changed = set(self.nodes)
        done = LOOKED
        while changed:
            nearby = sorted({near for one in changed for near in around(one, self.nodes)})
            tasks = {node: task for node in nearby if (task := self._second_look(node))}
            before = done
            done = (2 * done + SPREAD) / 3
            self._take(tasks, before, done)
            changed = set(tasks)

    def _second_look(self, node: Node) -> Task | None:
        """The full search for what a node may lack, unless it has had that with the same hints."""
        here = self.nodes[node]
        others = {self.nodes[near].signature: self.nodes[near] for near in around(node, self.nodes)}
        richer = {key: one for key, one in others.items() if one.richness > here.richness}
        doubts = {*richer, "undecided"} if here.undecided and self.plans[node].brief else {*richer}
        if doubts <= self.doubts[node]:
            return None
        self.doubts[node] |= doubts
        plan = self.plans[node]._replace(brief_invaders=False)
        if here.undecided or any(one.richness[:2] > here.richness[:2] for one in richer.values()):
            plan = self.full
        return Task(here.place, plan).guided(here, *richer.values())

    def off_the_boundaries(self) -> Nodes:
        """The nodes. Those that fill no cell may lie on a boundary, and are moved a little."""
        signatures = {node: one.signature for node, one in self.nodes.items()}
        solid: set[Node] = set()
        for i, j in product(range(self.shape[0] - 1), range(self.shape[1] - 1)):
            corners = list(product((i, i + 1), (j, j + 1)))
            if all(signatures[corner] == signatures[i, j] for corner in corners):
                solid.update(corners)
        last = np.subtract(self.shape, 1)
        tasks = {}
        for node in sorted(self.nodes.keys() - solid):
            if not self.nodes[node].rough:
                u, v = ((node + np.where(node == last, -ASIDE, ASIDE)) / last).tolist()
                others = {signatures[near]: self.nodes[near] for near in around(node, self.nodes)}
                tasks[node] = self._brief(node)._replace(place=(u, v)).guided(*others.values())
        moved = self.work.map(census, list(tasks.values()), (SPREAD, SPREAD))
        return self.nodes | dict(zip(tasks, moved, strict=True))


def around(node: Node, nodes: Nodes) -> list[Node]:
    """A node and its neighbours. The nearest come last."""
    i, j = node
    steps = (1, 1), (1, -1), (-1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1), (0, 0)
    return [(i + a, j + b) for a, b in steps if (i + a, j + b) in nodes]


def _neighbouring_lines(at: int, lines: list[int]) -> list[tuple[int, float]]:
    """The anchors' lines on either side, each with its weight in a linear interpolation."""
    if at in lines:
        return [(at, 1.0)]
    after = bisect_right(lines, at)
    first, last = lines[after - 1], lines[after]
    share = (at - first) / (last - first)
    return [(first, 1 - share), (last, share)]
