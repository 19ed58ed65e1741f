"""A smooth interpolant of solved residents, on which trajectories are integrated.

A solve costs a thousand times more than an interpolated value, so every solve nearby is reused:
those just behind, those of an earlier turn of a spiral, and those of a step that was too long.
"""

import numpy as np

WIDTH = 2.0  # of the kernel, in radii of the data
ROUNDING = 3e-15


def neighbours(offsets: np.ndarray, radius: float) -> list[int]:
    """The points to build an interpolant on, nearest first. Where they crowd, a spread of them."""
    distances = np.linalg.norm(offsets, axis=1)
    order, most = np.argsort(distances, kind="stable"), 10 if offsets.shape[1] == 1 else 60
    order = order[: max(np.count_nonzero(distances <= radius), 1)]
    if len(order) <= most or offsets.shape[1] == 1:
        return order[:most].tolist()
    chosen, gaps = [0], np.full(len(order), np.inf)
    while len(chosen) < most:
        gaps = np.minimum(gaps, np.linalg.norm(offsets[order] - offsets[order[chosen[-1]]], axis=1))
        chosen.append(int(np.argmax(gaps / (distances[order] + radius / 8))))
    return order[np.unique(chosen)].tolist()


class Interpolant:
    """Gaussian-process regression round `origin`, in units of `scales`.

    The first point is the nearest. In directions that the points do not span, the slope is `prior`,
    of shape (inputs, outputs). Values are matched to within their `errors`.
    """

    def __init__(
        self,
        origin: np.ndarray,
        scales: np.ndarray,
        reach: float,
        points: np.ndarray,
        values: np.ndarray,
        errors: np.ndarray,
        prior: np.ndarray,
    ) -> None:
        self.origin, self.scales = origin, scales
        offsets = (points - origin) / scales
        self.width = WIDTH * max(np.linalg.norm(offsets, axis=1).max(), reach)
        self.nodes = offsets / self.width
        self.linear = prior * scales[:, None]
        self.base = values[0] - offsets[0] @ self.linear
        residuals = values - self.base - offsets @ self.linear
        errors = errors + 1e-15 * np.abs(values)
        amplitude = 10 * np.maximum(np.abs(residuals) - errors - errors[0], 0).max(axis=0)
        amplitude = np.maximum(amplitude, errors.max(axis=0)) + 1e-300
        kernel = np.exp(-0.5 * ((self.nodes[:, None] - self.nodes) ** 2).sum(axis=-1))
        nuggets = (errors / amplitude / 2) ** 2 + ROUNDING * len(points)
        matrices = kernel + nuggets.T[:, None] * np.eye(len(points))
        self.weights = np.linalg.solve(matrices, residuals.T[..., None])[..., 0].T
        # Summing only the kernel's departure from 1 keeps large weights from cancelling.
        self.base = self.base + self.weights.sum(axis=0)

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        """The values at offsets from the origin, which are on the last axis."""
        gaps = offsets[..., None, :] / self.width - self.nodes
        bumps = np.expm1(-0.5 * (gaps * gaps).sum(axis=-1))
        return self.base + offsets @ self.linear + bumps @ self.weights

    def at(self, x: np.ndarray) -> np.ndarray:
        return self((x - self.origin) / self.scales)

    def slope(self, x: np.ndarray) -> np.ndarray:
        """The derivative in the traits, of shape (inputs, outputs)."""
        gaps = (x - self.origin) / self.scales / self.width - self.nodes
        bumps = np.exp(-0.5 * (gaps * gaps).sum(axis=-1))
        return (self.linear - (gaps.T * bumps) @ self.weights / self.width) / self.scales[:, None]
