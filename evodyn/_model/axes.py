"""How far apart the values of a trait are, whatever its units and however many decades it spans.

A trait's *scale* at a value is the size of a substantial change there. Its *position* counts such
scales, so searches that take even steps in position are even in the logarithm where that suits.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from evodyn._model.parts import Trait

# Between bounds that exclude zero, no scale is more than this many times the value itself. So
# bounds within a factor of ten have the same scale throughout, which is their distance.
RELATIVE = 10.0
DECADES = 3  # that the bounds must span for a plot to be logarithmic

# Where a declaration misleads, the scale is measured from fitness.
SUBSTANTIAL = 1e-2  # e-folds in the ecology's own timescale
MOST_DECADES = 16  # by which a scale shrinks at one look


@dataclass(frozen=True)
class Axis:
    """The scale is `stretch` times the distance from `origin`, between `finest` and `widest`."""

    low: float
    high: float
    origin: float
    stretch: float
    finest: float
    widest: float

    @staticmethod
    def of(trait: Trait) -> "Axis":
        return _axis(*trait.bounds, float(trait.default))

    @staticmethod
    def linear(low: float, high: float) -> "Axis":
        return Axis(low, high, low, 1.0, high - low, high - low)

    @property
    def bounded(self) -> bool:
        return self.high - self.low < np.inf

    @property
    def uniform(self) -> bool:
        """Whether the scale is the same everywhere."""
        return self.finest == self.widest

    @property
    def logarithmic(self) -> bool:
        """Whether the bounds call for a logarithmic plot."""
        return self.bounded and self.low > 0 and self.high / self.low >= 10**DECADES

    @property
    def hides_small_values(self) -> bool:
        """Whether its one scale comes from bounds that include zero."""
        return self.uniform and self.low <= 0 <= self.high

    def refined(self, finest: float) -> "Axis":
        """The axis with a scale that follows the value towards zero, down to `finest`."""
        if self.bounded:
            return replace(self, origin=0.0, stretch=RELATIVE, finest=finest)
        return replace(self, finest=finest)

    def scale(self, values: ArrayLike) -> np.ndarray:
        distance = np.abs(np.subtract(values, self.origin))
        return np.minimum(np.maximum(self.stretch * distance, self.finest), self.widest)

    def common_scale(self, values: ArrayLike) -> float:
        """One scale for several morphs: the finest within bounds, and without them their extent."""
        if self.uniform:
            return self.widest
        scales = self.scale(values)
        return float(scales.min() if self.bounded else scales.max())

    def position(self, values: ArrayLike) -> np.ndarray:
        """The integral of one over the scale, from the origin."""
        offset = np.subtract(values, self.origin)
        if self.uniform:
            return offset / self.widest
        distance = np.abs(offset)
        inner, outer = self._knees
        within = np.minimum(distance, inner) / self.finest
        between = np.log(np.clip(distance, inner, outer) / inner) / self.stretch
        beyond = np.maximum(distance - outer, 0) / self.widest if self.bounded else 0
        return np.sign(offset) * (within + between + beyond)

    def value(self, positions: ArrayLike) -> np.ndarray:
        """The inverse of `position`. It stops at the bounds, and gives them exactly."""
        length = np.abs(positions)
        if self.uniform:
            distance = length * self.widest
        else:
            inner, outer = self._knees
            first = 1 / self.stretch
            second = first + np.log(outer / inner) / self.stretch
            distance = np.minimum(length, first) * self.finest
            distance = distance * np.exp(self.stretch * (np.clip(length, first, second) - first))
            if self.bounded:
                distance = distance + np.maximum(length - second, 0) * self.widest
        values = np.clip(self.origin + np.sign(positions) * distance, self.low, self.high)
        values = np.where(np.less_equal(positions, self.position(self.low)), self.low, values)
        return np.where(np.greater_equal(positions, self.position(self.high)), self.high, values)

    def offset(self, first: ArrayLike, second: ArrayLike) -> np.ndarray:
        """How many scales the second values lie beyond the first."""
        if self.uniform:
            return np.subtract(second, first) / self.widest
        return self.position(second) - self.position(first)

    def moved(self, values: ArrayLike, scales: ArrayLike) -> np.ndarray:
        """The values that lie so many scales further on, or the bound that comes first."""
        if self.uniform:
            return np.clip(np.add(values, np.multiply(scales, self.widest)), self.low, self.high)
        return np.where(np.equal(scales, 0), values, self.value(self.position(values) + scales))

    def around(self, values: ArrayLike) -> "Axis":
        """The axis for a search from these values. They tell more of its units than the default."""
        return self if self.bounded else replace(self, finest=self.common_scale(values))

    def spaced(self, first: float, last: float, count: int) -> np.ndarray:
        """Values that a plot of this trait shows at even distances."""
        if self.logarithmic and min(first, last) > 0:
            return np.geomspace(first, last, count)
        return np.linspace(first, last, count)

    @property
    def _knees(self) -> tuple[float, float]:
        """The distances from the origin between which the scale grows."""
        return self.finest / self.stretch, self.widest / self.stretch


@lru_cache(maxsize=256)
def _axis(low: float, high: float, default: float) -> Axis:
    width = high - low
    if width < np.inf:
        nearest = max(low, -high)  # how close to zero the trait comes
        if 0 < RELATIVE * nearest < width:
            return Axis(low, high, 0.0, RELATIVE, RELATIVE * nearest, width)
        return Axis.linear(low, high)
    origin = next((bound for bound in (low, high) if np.isfinite(bound)), 0.0)
    # A trait declared at its origin gives no hint of its units.
    return Axis(low, high, origin, 1.0, abs(default - origin) or 1.0, np.inf)
