"""A smooth interpolant of solved residents, on which trajectories are integrated.

A solve costs a thousand times more than an interpolated value, so every solve nearby is reused:
those just behind, those of an earlier turn of a spiral, and those of a step that was too long.
"""

import numpy as np

WIDTH = 2.0  # of the kernel, in radii of the data
AMPLITUDE = 10  # of the process, in the largest residual that errors do not explain
VALUE_ROUNDING = 1e-15  # relative
KERNEL_ROUNDING = 3e-15  # for each point: keeps the kernel's matrix positive definite
MOST_ON_A_LINE, MOST_POINTS = 10, 60
NEAR = 1 / 8  # of the radius: within it, points are spread evenly, and beyond it ever more thinly


def neighbours(offsets: np.ndarray, radius: float) -> list[int]:
    """The points to build an interpolant on, nearest first. Where they crowd, a spread of them."""
    distances = np.linalg.norm(offsets, axis=1)
    count = max(np.count_nonzero(distances <= radius), 1)
    order = np.argsort(distances, kind="stable")[:count]
    if offsets.shape[1] == 1:
        return order[:MOST_ON_A_LINE].tolist()
    if count <= MOST_POINTS:
        return order.tolist()
    # Farthest-point sampling: each next point is the one that those chosen cover least.
    points = offsets[order]
    spacing = distances[order] + NEAR * radius
    chosen = [0]
    gaps = np.full(count, np.inf)
    while len(chosen) < MOST_POINTS:
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(np.argmax(gaps / spacing)))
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
        self.origin = origin
        self.scales = scales
        offsets = self.offsets(points)
        self.width = WIDTH * max(np.linalg.norm(offsets, axis=1).max(), reach)
        self._nodes = offsets / self.width

        # The process describes what the prior's plane through the nearest point leaves over.
        self._linear = prior * scales[:, None]
        intercept = values[0] - offsets[0] @ self._linear
        residuals = values - intercept - offsets @ self._linear
        errors = errors + VALUE_ROUNDING * np.abs(values)
        unexplained = np.maximum(np.abs(residuals) - errors - errors[0], 0).max(axis=0)
        amplitude = np.maximum(AMPLITUDE * unexplained, errors.max(axis=0)) + 1e-300

        # Each output has its own errors, of about two standard deviations, and so its own system.
        kernel = np.exp(-0.5 * ((self._nodes[:, None] - self._nodes) ** 2).sum(axis=-1))
        nuggets = (errors / amplitude / 2) ** 2 + KERNEL_ROUNDING * len(points)
        matrices = kernel + nuggets.T[:, None] * np.eye(len(points))
        self._weights = np.linalg.solve(matrices, residuals.T[..., None])[..., 0].T
        # Summing only the kernel's departure from 1 keeps large weights from cancelling.
        self._intercept = intercept + self._weights.sum(axis=0)

    def offsets(self, x: np.ndarray) -> np.ndarray:
        """Traits as offsets from the origin, in scales."""
        return (x - self.origin) / self.scales

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        """The values at offsets from the origin, which are on the last axis."""
        gaps = offsets[..., None, :] / self.width - self._nodes
        bumps = np.expm1(-0.5 * (gaps * gaps).sum(axis=-1))
        return self._intercept + offsets @ self._linear + bumps @ self._weights

    def at(self, x: np.ndarray) -> np.ndarray:
        return self(self.offsets(x))

    def slope(self, x: np.ndarray) -> np.ndarray:
        """The derivative in the traits, of shape (inputs, outputs)."""
        gaps = self.offsets(x) / self.width - self._nodes
        bumps = np.exp(-0.5 * (gaps * gaps).sum(axis=-1))
        per_scale = self._linear - (gaps.T * bumps) @ self._weights / self.width
        return per_scale / self.scales[:, None]
