"""Where a shrinking margin will vanish, from a safe distance: right there, nothing settles."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

MOST_POINTS = 5


class Extrapolation(NamedTuple):
    """The `point`, its `change` from the degree below, and each given point's `weights` in it."""

    point: np.ndarray
    change: np.ndarray
    weights: np.ndarray


def extrapolations(margins: ArrayLike, points: ArrayLike, at: float = 0.0) -> list[Extrapolation]:
    """Take the points, nearest first, as polynomials in their margins, of each degree from 1."""
    margins = np.asarray(margins, float)[:MOST_POINTS]
    points = np.asarray(points, float)[:MOST_POINTS]
    found = []
    last = points[0]
    for count in range(2, len(margins) + 1):
        nodes = margins[:count]
        # Lagrange's weights
        factors = (nodes - at) / (nodes - nodes[:, None] + np.eye(count))
        np.fill_diagonal(factors, 1)
        weights = factors.prod(axis=1)
        point = points[0] + weights @ (points[:count] - points[0])
        found.append(Extrapolation(point, np.abs(point - last), weights))
        last = point
    return found
