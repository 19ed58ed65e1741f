"""The stretch of a trait to look at, when the user names none."""

from itertools import product
from typing import Any

import numpy as np

from evodyn._model.axes import Axis
from evodyn._model.community import Community
from evodyn._model.vectors import simplices_of

REACH = 2.0  # in the trait's scale, on a side that has no bound
# Places get a close-up if they take up a share of the plot between these. Closer ones are one.
COINCIDENT, CROWDED = 1e-4, 0.12
MARGIN = 1.5  # on each side of a close-up, in the distance between its outermost places


def as_plotted(axis: Axis, values: Any) -> np.ndarray:
    """Coordinates whose differences are distances on a plot of the trait."""
    return np.log(values) if axis.logarithmic else np.asarray(values, float)


def from_plotted(axis: Axis, coordinates: Any) -> np.ndarray:
    """The inverse of `as_plotted`."""
    return np.exp(coordinates) if axis.logarithmic else np.asarray(coordinates, float)


def trait_span(community: Community, name: str, including: Any = ()) -> tuple[float, float]:
    """A trait's bounds; or, where it has none, some way beyond the residents and `including`."""
    values = np.append(community.traits[name], including)
    margin = max(REACH * community.trait_scale(name), np.ptp(values) / 2)
    low, high = community.structure.traits[name].bounds
    return (
        low if np.isfinite(low) else float(values.min() - margin),
        high if np.isfinite(high) else float(values.max() + margin),
    )


def between(axis: Axis, low: float, high: float, shares: Any) -> np.ndarray:
    """The values at these shares of the way along a plot. Its ends are exact, and never passed."""
    first, last = as_plotted(axis, [low, high])
    values = from_plotted(axis, first + np.multiply(shares, last - first))
    ends = [np.less_equal(shares, 0), np.greater_equal(shares, 1)]
    return np.select(ends, [low, high], np.clip(values, low, high))


def share_of(axis: Axis, low: float, high: float, values: Any) -> np.ndarray:
    """The inverse of `between`."""
    first, last = as_plotted(axis, [low, high])
    return (as_plotted(axis, values) - first) / (last - first)


def close_up(axis: Axis, places: Any, low: float, high: float) -> tuple[float, float] | None:
    """A window on these places, if they are too crowded to tell apart between `low` and `high`."""
    if not len(places):
        return None
    shares = share_of(axis, low, high, places)
    width = np.ptp(shares)
    if not COINCIDENT < width < CROWDED:
        return None
    window = shares.min() - MARGIN * width, shares.max() + MARGIN * width
    first, last = between(axis, low, high, window).tolist()
    return first, last


def spread(community: Community, names: list[str], count: int) -> np.ndarray:
    """Trait values as (traits, count): corners of the bounds, and an even cover of the inside."""
    if len(names) < 2:
        unit = np.linspace(0, 1, count)[: count * len(names)].reshape(len(names), count)
    else:
        from scipy.stats.qmc import Halton

        unit = Halton(len(names), scramble=False).random(count).T
        corners = np.round(unit[:, : count // 2])
        if 2 ** len(names) <= count // 2:
            corners = np.transpose(list(product((0, 1), repeat=len(names))))
        unit[:, : corners.shape[1]] = corners
    rows = [
        between(community.axis(name), *trait_span(community, name), shares)
        for name, shares in zip(names, unit, strict=True)
    ]
    simplices = simplices_of(community.structure.vectors, names)
    table = np.reshape(rows, unit.shape)
    for group in simplices.groups:  # The corners of the bounds are only the middles of faces.
        corners = np.eye(len(group))[:, : count // 4]
        table[group, count - corners.shape[1] :] = corners
    return simplices.normalised(table.T).T
