"""The cells and edges of the grid, and how a curve runs on through them. Lengths are in cells."""

from typing import NamedTuple

import numpy as np

from evodyn._bifurcations.grid import Node

Edge = tuple[Node, Node]  # from its lower end
Cell = Node  # its lower left corner

APART = 0.05  # Points that are closer than this say little of a curve's direction.
# Where a curve is sought to leave a cell: to a little beyond the length of the diagonal.
LENGTHS = np.linspace(0, 1.6, 801)[1:]


class Exit(NamedTuple):
    """A curve leaves a cell after this `length`, at a `share` of the way along an `edge`."""

    edge: Edge
    share: float
    length: float


class Course(NamedTuple):
    """A parabola that goes on from a `point` with a unit `direction`, and a `bend`."""

    point: np.ndarray
    direction: np.ndarray
    bend: np.ndarray

    @property
    def normal(self) -> np.ndarray:
        return np.array([-self.direction[1], self.direction[0]])

    def at(self, length: float | np.ndarray) -> np.ndarray:
        return self.point + length * self.direction + length**2 * self.bend

    def exit_from(self, cell: Cell) -> Exit:
        path = self._replace(point=self.point - cell).at(LENGTHS[:, None])
        outside = np.abs(path - 0.5).max(axis=1) - 0.5
        # The point itself may be just outside, on an edge whose nodes were moved.
        leaving = (outside > 0) & (np.gradient(outside) > 0)
        at = int(leaving.argmax()) if leaving.any() else -1
        u, v = path[at].tolist()
        side = int(np.argmax([-v, u - 1, v - 1, -u]))
        is_upright = side % 2 == 1
        return Exit(sides(cell)[side], v if is_upright else u, LENGTHS.item(at))


def course_from(behind: list[np.ndarray]) -> Course | None:
    """How a curve would go on from its last points, the latest first; or None, if they are one."""
    points = behind[:1]
    for point in behind[1:]:
        if len(points) < 3 and np.linalg.norm(point - points[-1]) > APART:
            points.append(point)
    if len(points) < 2:
        return None
    chords = np.linalg.norm(np.diff(points, axis=0), axis=1)
    lengths = np.append(0, -np.cumsum(chords))
    coefficients = np.polyfit(lengths, points, len(points) - 1)
    direction = coefficients[-2]
    bend = coefficients[0] if len(points) == 3 else np.zeros(2)
    return Course(points[0], direction / np.linalg.norm(direction), bend)


def sides(cell: Cell) -> list[Edge]:
    """The bottom, right, top and left of a cell."""
    i, j = cell
    return [
        ((i, j), (i + 1, j)),
        ((i + 1, j), (i + 1, j + 1)),
        ((i, j + 1), (i + 1, j + 1)),
        ((i, j), (i, j + 1)),
    ]


def cross(a: np.ndarray, b: np.ndarray) -> float:
    """It is positive if `b` points to the left of `a`."""
    return a[0] * b[1] - a[1] * b[0]
