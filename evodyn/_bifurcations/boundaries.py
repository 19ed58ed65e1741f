"""Following each boundary from cell to cell of the grid, and on to where it meets another."""

from collections import Counter
from itertools import combinations, product

import numpy as np

from evodyn._bifurcations.crossings import Crossing, Cut, crossings
from evodyn._bifurcations.grid import Node, Nodes
from evodyn._bifurcations.work import Work

Edge = tuple[Node, Node]
Mark = tuple[Edge, int]  # one of the crossings of an edge

PASSES = 12  # in which a region is followed between the nodes
FAN = 6  # cuts across the last cell of a curve
STRAIGHT = 0.9  # the cosine of the sharpest turn that a smooth curve takes within a cell


class Boundaries:
    """The crossings on the edges of the grid. Those round a cell pair as in marching squares."""

    def __init__(self, work: Work, nodes: Nodes, shape: tuple[int, int]) -> None:
        self.work, self.nodes, self.cells = work, nodes, np.subtract(shape, 1)
        self.found: dict[Edge, list[Crossing]] = {}

    def follow(self) -> list[list[Crossing]]:
        nodes = self.nodes
        edges = [
            ((i, j), far) for i, j in nodes for far in ((i + 1, j), (i, j + 1)) if far in nodes
        ]
        differing = [edge for edge in edges if nodes[edge[0]].differs(nodes[edge[1]])]
        self._search(
            {edge: self._cut(edge) for edge in differing if self._is_clear(edge)}, 0.57, 0.9
        )
        tried: set[tuple[Edge, str]] = set()
        for _ in range(PASSES):
            if not self._search(self._ahead(tried), 0.9, 0.9):
                break
        links = self._links()
        self._link_through_junctions(links)
        return self._extended(links)

    def _is_clear(self, edge: Edge) -> bool:
        a, b = (self.nodes[node] for node in edge)
        return not (a.undecided or b.undecided or (a.rough and b.rough))

    def _cut(self, edge: Edge) -> Cut:
        """An edge, with the nodes in line beyond its ends, whose margins give a first estimate."""
        (i, j), (k, m) = edge
        start, end = (self.nodes[node].place for node in edge)
        line = (self.nodes.get((i + n * (k - i), j + n * (m - j))) for n in range(-3, 5))
        way = np.subtract(end, start)
        known = [
            one for one in line if one and abs(_cross(way, np.subtract(one.place, start))) < 1e-14
        ]
        return Cut(start, end, tuple(one for one in known if not one.undecided))

    def _search(self, cuts: dict[Edge, Cut], first: float, last: float) -> bool:
        """Whether these cuts brought any new crossing."""
        results = self.work.map(crossings, list(cuts.values()), (first, last))
        pairs = zip(cuts, results, strict=True)
        more = {edge: list(new) for edge, new in pairs if len(new) > len(self.found.get(edge, ()))}
        self.found |= more
        return bool(more)

    def _at(self, mark: Mark) -> Crossing:
        return self.found[mark[0]][mark[1]]

    def _position(self, crossing: Crossing) -> np.ndarray:
        """In cells."""
        return self.cells * crossing.place

    def _cells_of(self, edge: Edge) -> list[Node]:
        (i, j), (k, m) = edge
        both = (i, j), (i - (m - j), j - (k - i))
        return [cell for cell in both if min(cell) >= 0 and (cell < self.cells).all()]

    def _links(self) -> dict[Mark, dict[Node, Mark]]:
        """For each crossing, the next one in each of its cells."""
        links: dict[Mark, dict[Node, Mark]] = {
            (edge, at): {} for edge in sorted(self.found) for at in range(len(self.found[edge]))
        }
        for cell in sorted({cell for edge in self.found for cell in self._cells_of(edge)}):
            groups: dict[object, list[tuple[Mark, object]]] = {}
            for side, edge in enumerate(_sides(cell)):  # anticlockwise
                for at, one in list(enumerate(self.found.get(edge, ())))[:: 1 if side < 2 else -1]:
                    entered = (one.after if side < 2 else one.before).signature
                    groups.setdefault(_identity(one), []).append(((edge, at), entered))
            for group in groups.values():
                for a, b in self._paired(cell, group):
                    links[a][cell], links[b][cell] = b, a
        return links

    def _paired(self, cell: Node, group: list[tuple[Mark, object]]) -> list[tuple[Mark, Mark]]:
        """Of the two ways to pair neighbours round a cell, the one that keeps a strip whole."""
        if len(group) % 2:
            return []
        window = product(range(cell[0] - 2, cell[0] + 4), range(cell[1] - 2, cell[1] + 4))
        area = Counter(self.nodes[node].signature for node in window if node in self.nodes)

        def cost(turned: list[tuple[Mark, object]]) -> tuple[int, int]:
            pairs = zip(turned[::2], turned[1::2], strict=True)
            return sum(a[0][0] == b[0][0] for a, b in pairs), -area[turned[0][1]]  # pyright: ignore

        marks = [mark for mark, _ in min(group, group[1:] + group[:1], key=cost)]
        return list(zip(marks[::2], marks[1::2], strict=True))

    def _trail(self, links: dict[Mark, dict[Node, Mark]], mark: Mark, cell: Node) -> list[Mark]:
        """The curve from `mark` away from `cell`, to its end or once round."""
        marks = [mark]
        while onward := [pair for pair in links[marks[-1]].items() if pair[0] != cell]:
            cell, following = onward[0]
            marks.append(following)
            if following == mark:
                break
        return marks

    def _course(self, trail: list[Mark]) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The first point of a trail, and the direction and bend with which it would go on."""
        points = [self._position(self._at(trail[0]))]
        for mark in trail[1:8]:
            if np.linalg.norm((point := self._position(self._at(mark))) - points[-1]) > 0.05:
                points.append(point)
        if len(points := points[:3]) < 2:
            return None
        lengths = np.append(0, -np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
        *bend, way, _ = np.polyfit(lengths, points, len(points) - 1)
        return points[0], way / np.linalg.norm(way), bend[0] if bend else 0 * way

    def _ahead(self, tried: set[tuple[Edge, str]]) -> dict[Edge, Cut]:
        """The edges for which a curve was heading where it stops or doubles back.

        A region that is thinner than a cell may pass between two nodes that are alike.
        """
        links, cuts = self._links(), {}
        for mark, onward in links.items():
            for cell in self._cells_of(mark[0]):
                if not (course := self._course(self._trail(links, mark, cell))):
                    continue
                if cell in onward:
                    chord = self._position(self._at(onward[cell])) - course[0]
                    if chord @ course[1] >= STRAIGHT * np.linalg.norm(chord) - 1e-4:
                        continue
                one, (edge, share, _) = self._at(mark), _exit(cell, *course)
                known = any(
                    _identity(other) == _identity(one) for other in self.found.get(edge, ())
                )
                if known or (edge, str(mark)) in tried or not self._is_clear(edge):
                    continue
                tried.add((edge, str(mark)))
                cut = cuts.get(edge) or self._cut(edge)
                shares = [share + offset for offset in (-0.1, -0.01, 0.01, 0.1)]
                cuts[edge] = cut._replace(
                    shares=(*cut.shares, *(s for s in shares if 0 < s < 1)),
                    guides=(*cut.guides, one.before, one.after),
                )
        return cuts

    def _ends(self, links: dict[Mark, dict[Node, Mark]]) -> list[tuple[Mark, Node]]:
        return [(m, cell) for m in links for cell in self._cells_of(m[0]) if cell not in links[m]]

    def _link_through_junctions(self, links: dict[Mark, dict[Node, Mark]]) -> None:
        """Join curves of one kind that run straight on through a cell in which others meet them."""
        ends: dict[tuple[Node, str], list[Mark]] = {}
        for mark, cell in self._ends(links):
            ends.setdefault((cell, self._at(mark).kind), []).append(mark)
        for (cell, _), marks in ends.items():
            for a, b in combinations(marks, 2):
                chord = self._position(self._at(b)) - self._position(self._at(a))
                courses = [self._course(self._trail(links, mark, cell)) for mark in (a, b)]
                aims = [s * one[1] @ chord for s, one in zip((1, -1), courses, strict=True) if one]
                straight = aims and min(aims) > 0.98 * np.linalg.norm(chord)
                if straight and a[0] != b[0] and cell not in links[a] and cell not in links[b]:
                    links[a][cell], links[b][cell] = b, a

    def _extended(self, links: dict[Mark, dict[Node, Mark]]) -> list[list[Crossing]]:
        """The curves, each followed into its last cells as far as it goes."""
        fans = {end: self._fan(self._trail(links, *end), end[1]) for end in self._ends(links)}
        results = iter(self.work.map(crossings, sum(fans.values(), []), (0.9, 1)))
        tails: dict[Mark, list[Crossing]] = {mark: [] for mark in links}
        for (mark, _), cuts in fans.items():
            for found in [next(results) for _ in cuts]:
                alike = [one for one in found if _identity(one) == _identity(self._at(mark))]
                tails[mark] += alike if len(alike) == 1 else []
        curves, seen = [], set()
        for mark in sorted(links, key=lambda mark: len(links[mark])):  # open curves first
            if mark not in seen:
                seen.update(trail := self._trail(links, mark, (-1, -1)))
                middle = [self._at(one) for one in trail]
                curves.append(tails[mark][::-1] + middle + tails[trail[-1]] * (len(trail) > 1))
        return curves

    def _fan(self, trail: list[Mark], cell: Node) -> list[Cut]:
        """Short cuts across the way ahead of a curve's end."""
        if not (course := self._course(trail)):
            return []
        one, (point, way, bend), cuts = self._at(trail[0]), course, []
        for length in _exit(cell, *course)[2] * np.arange(1, FAN + 1) / (FAN + 0.5):
            middle = point + length * way + length**2 * bend
            across = 0.1 * length * np.array([-way[1], way[0]])
            start, end = (
                np.clip((middle + s * across) / self.cells, 0, 1).tolist() for s in (-1, 1)
            )
            if length > 0.02 and start != end:
                cuts.append(Cut(tuple(start), tuple(end), (), (0, 1), (one.before, one.after)))
        return cuts


def _identity(crossing: Crossing) -> object:
    return crossing.kind, frozenset((crossing.before.signature, crossing.after.signature))


def _cross(a: np.ndarray, b: np.ndarray) -> float:
    return a[0] * b[1] - a[1] * b[0]


def _sides(cell: Node) -> list[Edge]:
    """The bottom, right, top and left of a cell, each from its lower end."""
    i, j = cell
    a, b, c, d = (i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)
    return [(a, b), (b, c), (d, c), (a, d)]


def _exit(
    cell: Node, point: np.ndarray, way: np.ndarray, bend: np.ndarray
) -> tuple[Edge, float, float]:
    """The edge by which a parabola leaves a cell, the share of the way along it, and the length."""
    lengths = np.linspace(0, 1.6, 801)[1:, None]
    path = point - cell + lengths * way + lengths**2 * bend
    # The point itself may be just outside, on an edge whose nodes were moved.
    outside = np.abs(path - 0.5).max(axis=1) - 0.5
    at = int(np.argmax((outside > 0) & (np.gradient(outside) > 0) | (lengths[:, 0] == 1.6)))
    u, v = path[at].tolist()
    side = int(np.argmax([-v, u - 1, v - 1, -u]))
    return _sides(cell)[side], (u, v)[side % 2], lengths.item(at)
