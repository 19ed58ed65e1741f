"""Piecewise polynomials on the unit interval, held as their values at Gauss nodes.

They serve for space and for time alike. No node lies on an edge, so a rule may jump there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

SAME_EDGE = 1e-9  # Edges that are closer are one.
NARROWEST = 2.0**-24  # A narrower element would lose more to rounding than it gains.
FEWEST = 4  # elements of a mesh


class Element:
    """The polynomials with so many nodes on [0, 1]. The last `tail` terms tell of their error.

    That of an element counts in full if it is `wide`, and less if it is narrower.
    """

    def __init__(self, count: int, tail: int, wide: float) -> None:
        points, weights = legendre.leggauss(count)
        series = np.linalg.inv(legendre.legvander(points, count - 1))
        self.count, self.wide = count, wide
        self.nodes = (points + 1) / 2
        self.weights = weights / 2
        self.tail = series[-tail:]
        self.powers = np.linalg.inv(np.vander(points, increasing=True))  # of 2x − 1, by node
        self.slopes = 2 * legendre.legvander(points, count - 2) @ legendre.legder(series)
        self.low, self.high = legendre.legvander(np.array([-1.0, 1.0]), count - 1) @ series

    def basis(self, at: np.ndarray) -> np.ndarray:
        """The weight of each node's value at these points."""
        return np.vander(2 * at - 1, self.count, increasing=True) @ self.powers


# Two terms, since an even or an odd function has only every other one.
PLACES = Element(8, tail=2, wide=1 / FEWEST)
# The errors of steps add up. Only the briefest, as after a pulse, are damped before they can.
TIMES = Element(4, tail=1, wide=1 / 256)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Its `edges` rise from 0 to 1. Values on it have the nodes on their first axis."""

    element: Element
    edges: np.ndarray

    @classmethod
    def ending_at(cls, element: Element, breaks: np.ndarray, widest: float = 1 / FEWEST) -> "Mesh":
        return cls(element, np.array([0.0, 1.0])).cut_at(breaks).no_wider_than(widest)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> np.ndarray:
        return self.edges[1:] - self.edges[:-1]

    @cached_property
    def nodes(self) -> np.ndarray:
        return (self.edges[:-1, None] + self.widths[:, None] * self.element.nodes).ravel()

    @cached_property
    def weights(self) -> np.ndarray:
        return (self.widths[:, None] * self.element.weights).ravel()

    @cached_property
    def importance(self) -> np.ndarray:
        """What an error of one in each element adds to a root mean square, against a wide one."""
        return np.sqrt(np.minimum(self.widths / self.element.wide, 1))

    def cut_at(self, places: np.ndarray) -> "Mesh":
        edges = self.edges
        for place in places:
            if np.abs(edges - place).min() > SAME_EDGE:
                edges = np.insert(edges, np.searchsorted(edges, place), place)
        return self if edges is self.edges else Mesh(self.element, edges)

    def no_wider_than(self, widest: float) -> "Mesh":
        parts = np.maximum(np.ceil(self.widths / widest - SAME_EDGE), 1).astype(int)
        if parts.max() == 1:
            return self
        ends = np.append(0, np.cumsum(parts))
        return Mesh(self.element, np.interp(np.arange(ends[-1] + 1), ends, self.edges))

    def halved(self, chosen: Any = True) -> "Mesh":
        middles = (self.edges[:-1] + self.widths / 2)[np.broadcast_to(chosen, len(self))]
        return Mesh(self.element, np.sort(np.concatenate([self.edges, middles])))

    def refined(self, errors: np.ndarray, tol: float, most: int) -> "Mesh":
        """With its worst elements halved, up to the `most`. It is itself if there are none."""
        chosen = np.flatnonzero((errors > tol) & (self.widths > NARROWEST))
        chosen = chosen[np.argsort(-errors[chosen])][: max(most - len(self), 0)]
        return self.halved(np.isin(np.arange(len(self)), chosen)) if len(chosen) else self

    def moved(self, old: np.ndarray, new: np.ndarray) -> "Mesh":
        """Stretched, so that the edges at the `old` places come to the `new`."""
        return Mesh(self.element, np.interp(self.edges, [0, *old, 1], [0, *new, 1]))

    def holding(self, places: np.ndarray) -> np.ndarray:
        """The element in which each place lies."""
        return np.searchsorted(self.edges[1:-1], places, side="right")

    def read(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The values at other places."""
        within = self.holding(places)
        basis = self.element.basis((places - self.edges[within]) / self.widths[within])
        pieces = values.reshape(len(self), self.element.count, -1)[within]
        return (basis[:, None] @ pieces).reshape(len(places), *values.shape[1:])

    def carried(self, values: np.ndarray, other: "Mesh", axis: int = 0) -> np.ndarray:
        """Values along an `axis`, at the nodes of another mesh."""
        if other is self:
            return values
        return self.read(values.swapaxes(0, axis), other.nodes).swapaxes(0, axis)

    def tails(self, values: np.ndarray) -> np.ndarray:
        """The size of the highest terms, with a row for each element."""
        pieces = values.reshape(len(self), self.element.count, -1)
        return np.abs(self.element.tail @ pieces).max(1)

    def errors(self, values: np.ndarray) -> np.ndarray:
        """How far each element is from resolving values whose size is 1."""
        return self.tails(values).max(1, initial=0) * self.importance

    def resolving(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        samples: np.ndarray,
        sampled: np.ndarray,
        tol: float,
        most: int,
    ) -> "Mesh":
        """Refined until it resolves a function of size 1, also as `sampled` between its nodes."""
        mesh, sampled = self, sampled.reshape(len(samples), -1)
        while True:
            values = function(mesh.nodes).reshape(len(mesh.nodes), -1)
            misfits = np.abs(mesh.read(values, samples) - sampled).max(1, initial=0)
            worst = np.zeros(len(mesh))
            np.maximum.at(worst, mesh.holding(samples), misfits)
            errors = np.maximum(worst * mesh.importance, mesh.errors(values))
            finer = mesh.refined(errors, tol, most)
            if finer is mesh:
                return mesh
            mesh = finer
