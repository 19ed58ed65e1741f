"""The stretch of a trait to look at, when the user names none."""

from itertools import product
from typing import Any

import numpy as np

from evodyn._model.community import Community

REACH = 2.0  # in the trait's scale, on a side that has no bound
CROWDED = 0.12  # as a share of the span


def trait_span(community: Community, name: str, including: Any = ()) -> tuple[float, float]:
    """A trait's bounds; or, where it has none, some way beyond the residents and `including`."""
    values = np.append(community.traits[name], including)
    margin = max(REACH * community.trait_scale(name), np.ptp(values) / 2)
    low, high = community.structure.traits[name].bounds
    return (
        low if np.isfinite(low) else float(values.min() - margin),
        high if np.isfinite(high) else float(values.max() + margin),
    )


def close_up(places: Any, low: float, high: float) -> tuple[float, float] | None:
    """A window on these places, if they are too crowded to tell apart between `low` and `high`."""
    width = float(np.ptp(places)) if len(places) else 0.0
    if not 1e-4 < width / (high - low) < CROWDED:
        return None
    return max(min(places) - 1.5 * width, low), min(max(places) + 1.5 * width, high)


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
    low, high = np.reshape([trait_span(community, name) for name in names], (-1, 2)).T[..., None]
    return np.clip(low + unit * (high - low), low, high)
