"""Following each boundary from cell to cell of the grid, and on to where it meets another."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from itertools import chain, combinations, islice, product
from typing import NamedTuple

import numpy as np

from evodyn._bifurcations.crossings import Crossing, Cut, crossings
from evodyn._bifurcations.geometry import Cell, Course, Edge, course_from, cross, sides
from evodyn._bifurcations.grid import Nodes
from evodyn._bifurcations.work import Work

# The shares of the whole diagram's progress that the stages here span.
ON_EDGES = 0.57, 0.9
BETWEEN_NODES = 0.9, 0.9
AT_ENDS = 0.9, 1.0

IN_LINE = range(-3, 5)  # the nodes on an edge's line that guide its search. Its own are 0 and 1.
OFF_LINE = 1e-14  # A node that has been moved is off that line by more than this.
AROUND = range(-2, 4)  # the nodes, each way, that tell which region round a cell is the wider
BEHIND = 8  # crossings of a curve that may tell its course

# Following a region that is thinner than a cell.
PASSES = 12
STRAIGHT = 0.9  # the cosine of the sharpest turn that a smooth curve takes within a cell
NO_CHORD = 1e-4  # cells, within which two crossings are one and make no turn
BESIDE_EXIT = (-0.1, -0.01, 0.01, 0.1)  # of an edge, from where a curve is expected

STRAIGHT_THROUGH = 0.98  # the cosine within which two curves at a junction are one

# Following a curve into its last cell.
FAN = 6  # cuts across it
FAN_WIDTH = 0.1  # to either side, as a share of the distance from the last crossing
NEAREST_CUT = 0.02  # cells from that crossing


class Mark(NamedTuple):
    """One of the crossings of an edge, counted from its lower end."""

    edge: Edge
    rank: int


class End(NamedTuple):
    """A curve enters this `cell` at the `mark`, and does not leave it."""

    mark: Mark
    cell: Cell


class _Entry(NamedTuple):
    """A crossing on the way round a cell, and the `region` that is entered there."""

    mark: Mark
    region: Hashable


Links = dict[Mark, dict[Cell, Mark]]  # for each crossing, the next one in each of its cells


class Boundaries:
    """The crossings on the edges of the grid. Those round a cell pair as in marching squares."""

    def __init__(self, work: Work, nodes: Nodes, shape: tuple[int, int]) -> None:
        self.work = work
        self.nodes = nodes
        self.cells = np.subtract(shape, 1)
        self.found: dict[Edge, list[Crossing]] = {}

    def follow(self) -> list[list[Crossing]]:
        self._search({edge: self._cut(edge) for edge in self._differing()}, ON_EDGES)
        tried: set[tuple[Edge, Mark]] = set()
        for _ in range(PASSES):
            if not self._search(self._ahead(tried), BETWEEN_NODES):
                break
        links = self._links()
        self._link_through_junctions(links)
        return self._curves(links, self._tails(links))

    # Crossings on edges

    def _differing(self) -> Iterator[Edge]:
        """The edges between nodes of two regions."""
        for (i, j), census in self.nodes.items():
            for far in (i + 1, j), (i, j + 1):
                edge = (i, j), far
                if far in self.nodes and census.differs(self.nodes[far]) and self._is_clear(edge):
                    yield edge

    def _is_clear(self, edge: Edge) -> bool:
        """Whether a boundary on it could be told from chance."""
        ends = [self.nodes[node] for node in edge]
        undecided = any(one.undecided for one in ends)
        return not undecided and not all(one.rough for one in ends)

    def _cut(self, edge: Edge) -> Cut:
        """An edge, with the nodes in line beyond its ends, whose margins give a first estimate."""
        (i, j), (far_i, far_j) = edge
        start, end = (self.nodes[node].place for node in edge)
        direction = np.subtract(end, start)
        known = []
        for steps in IN_LINE:
            census = self.nodes.get((i + steps * (far_i - i), j + steps * (far_j - j)))
            if census is None or census.undecided:
                continue
            if abs(cross(direction, np.subtract(census.place, start))) < OFF_LINE:
                known.append(census)
        return Cut(start, end, tuple(known))

    def _search(self, cuts: dict[Edge, Cut], span: tuple[float, float]) -> bool:
        """Whether these cuts brought any new crossing."""
        results = self.work.map(crossings, list(cuts.values()), span)
        grown = False
        for edge, found in zip(cuts, results, strict=True):
            if len(found) > len(self.found.get(edge, ())):
                self.found[edge] = list(found)
                grown = True
        return grown

    def _at(self, mark: Mark) -> Crossing:
        return self.found[mark.edge][mark.rank]

    def _marks(self, edge: Edge) -> list[Mark]:
        return [Mark(edge, rank) for rank in range(len(self.found.get(edge, ())))]

    def _position(self, mark: Mark) -> np.ndarray:
        """In cells."""
        return self.cells * self._at(mark).place

    def _cells_of(self, edge: Edge) -> list[Cell]:
        (i, j), (far_i, _) = edge
        is_upright = far_i == i
        other = (i - 1, j) if is_upright else (i, j - 1)
        return [cell for cell in ((i, j), other) if min(cell) >= 0 and (cell < self.cells).all()]

    # Joining them into curves

    def _links(self) -> Links:
        links: Links = {mark: {} for edge in sorted(self.found) for mark in self._marks(edge)}
        for cell in sorted({cell for edge in self.found for cell in self._cells_of(edge)}):
            by_boundary: dict[Hashable, list[_Entry]] = defaultdict(list)
            for entry in self._round(cell):
                by_boundary[_identity(self._at(entry.mark))].append(entry)
            for entries in by_boundary.values():
                for one, other in self._paired(cell, entries):
                    links[one][cell] = other
                    links[other][cell] = one
        return links

    def _round(self, cell: Cell) -> Iterator[_Entry]:
        """The crossings on the sides of a cell, anticlockwise."""
        bottom, right, top, left = map(self._marks, sides(cell))
        for mark in bottom + right:
            yield _Entry(mark, self._at(mark).after.signature)
        for mark in top[::-1] + left[::-1]:
            yield _Entry(mark, self._at(mark).before.signature)

    def _paired(self, cell: Cell, entries: list[_Entry]) -> list[tuple[Mark, Mark]]:
        """Of the two ways to pair neighbours round a cell, the one that keeps a strip whole."""
        if len(entries) % 2:
            return []
        window = [(cell[0] + i, cell[1] + j) for i, j in product(AROUND, AROUND)]
        area = Counter(self.nodes[node].signature for node in window if node in self.nodes)

        def pairs(order: list[_Entry]) -> list[tuple[Mark, Mark]]:
            marks = [entry.mark for entry in order]
            return list(zip(marks[::2], marks[1::2], strict=True))

        def cost(order: list[_Entry]) -> tuple[int, int]:
            """Few curves should turn back to their own edge, and they cut off the wider region."""
            turning_back = [one for one, other in pairs(order) if one.edge == other.edge]
            return len(turning_back), -area[order[0].region]

        return pairs(min(entries, entries[1:] + entries[:1], key=cost))

    def _course(self, links: Links, mark: Mark, cell: Cell) -> Course | None:
        """How the curve that arrives at a mark would go on into the cell."""
        behind = _trail(links, mark, cell)[:BEHIND]
        return course_from([self._position(one) for one in behind])

    def _ends(self, links: Links) -> list[End]:
        return [
            End(mark, cell)
            for mark, onward in links.items()
            for cell in self._cells_of(mark.edge)
            if cell not in onward
        ]

    def _link_through_junctions(self, links: Links) -> None:
        """Join curves of one kind that run straight on through a cell in which others meet them."""
        ends: dict[tuple[Cell, str], list[Mark]] = defaultdict(list)
        for mark, cell in self._ends(links):
            ends[cell, self._at(mark).kind].append(mark)
        for (cell, _), marks in ends.items():
            for one, other in combinations(marks, 2):
                taken = cell in links[one] or cell in links[other]
                if not taken and one.edge != other.edge and self._face(links, one, other, cell):
                    links[one][cell] = other
                    links[other][cell] = one

    def _face(self, links: Links, one: Mark, other: Mark, cell: Cell) -> bool:
        """Whether two curves head straight for each other, as far as their courses are known."""
        chord = self._position(other) - self._position(one)
        aims = []
        for mark, towards in (one, chord), (other, -chord):
            if course := self._course(links, mark, cell):
                aims.append(course.direction @ towards)
        return bool(aims and min(aims) > STRAIGHT_THROUGH * np.linalg.norm(chord))

    def _curves(self, links: Links, tails: dict[Mark, list[Crossing]]) -> list[list[Crossing]]:
        curves = []
        seen: set[Mark] = set()
        # The ends of open curves come first, so that what is left are loops.
        for mark in sorted(links, key=lambda mark: len(links[mark])):
            if mark in seen:
                continue
            trail = _trail(links, mark, None)
            seen.update(trail)
            curve = tails[mark][::-1] + [self._at(one) for one in trail]
            if len(trail) > 1:
                curve += tails[trail[-1]]
            curves.append(curve)
        return curves

    # Following them further

    def _ahead(self, tried: set[tuple[Edge, Mark]]) -> dict[Edge, Cut]:
        """The edges for which a curve was heading where it stops or doubles back.

        A region that is thinner than a cell may pass between two nodes that are alike.
        """
        links = self._links()
        cuts: dict[Edge, Cut] = {}
        for mark in links:
            crossing = self._at(mark)
            for cell in self._cells_of(mark.edge):
                course = self._course(links, mark, cell)
                if course is None or self._runs_on(course, links[mark].get(cell)):
                    continue
                edge, share, _ = course.exit_from(cell)
                known = _identity(crossing) in map(_identity, self.found.get(edge, ()))
                if known or (edge, mark) in tried or not self._is_clear(edge):
                    continue
                tried.add((edge, mark))
                cut = cuts.get(edge) or self._cut(edge)
                shares = [share + offset for offset in BESIDE_EXIT if 0 < share + offset < 1]
                cuts[edge] = cut._replace(
                    shares=(*cut.shares, *shares),
                    guides=(*cut.guides, crossing.before, crossing.after),
                )
        return cuts

    def _runs_on(self, course: Course, following: Mark | None) -> bool:
        """Whether a curve has a next crossing that lies about where it was heading."""
        if following is None:
            return False
        chord = self._position(following) - course.point
        return bool(chord @ course.direction >= STRAIGHT * np.linalg.norm(chord) - NO_CHORD)

    def _tails(self, links: Links) -> dict[Mark, list[Crossing]]:
        """The further crossings of each curve in the cell where it ends, outwards."""
        fans = {end: self._fan(links, end) for end in self._ends(links)}
        results = iter(self.work.map(crossings, list(chain(*fans.values())), AT_ENDS))
        tails: dict[Mark, list[Crossing]] = {mark: [] for mark in links}
        for (mark, _), cuts in fans.items():
            for found in islice(results, len(cuts)):
                alike = [one for one in found if _identity(one) == _identity(self._at(mark))]
                if len(alike) == 1:
                    tails[mark] += alike
        return tails

    def _fan(self, links: Links, end: End) -> list[Cut]:
        """Short cuts across the way ahead of a curve's end."""
        course = self._course(links, end.mark, end.cell)
        if course is None:
            return []
        last = self._at(end.mark)
        # The last cut keeps half a step inside the cell.
        lengths = course.exit_from(end.cell).length * np.arange(1, FAN + 1) / (FAN + 0.5)
        cuts = []
        for length in lengths[lengths > NEAREST_CUT]:
            middle = course.at(length)
            across = FAN_WIDTH * length * course.normal
            ends = np.clip(np.array([middle - across, middle + across]) / self.cells, 0, 1)
            right, left = map(tuple, ends.tolist())
            if right != left:
                cuts.append(Cut(right, left, (), shares=(0, 1), guides=(last.before, last.after)))
        return cuts


def _identity(crossing: Crossing) -> Hashable:
    """What all the crossings of one boundary share."""
    return crossing.kind, frozenset((crossing.before.signature, crossing.after.signature))


def _trail(links: Links, first: Mark, away_from: Cell | None) -> list[Mark]:
    """The curve from a mark, to its end or once round."""
    marks = [first]
    while True:
        onward = links[marks[-1]]
        cell = next((cell for cell in onward if cell != away_from), None)
        if cell is None:
            return marks
        marks.append(onward[cell])
        if marks[-1] == first:
            return marks
        away_from = cell
