"""The stretch of a trait to look at, when the user names none."""

from typing import Any

import numpy as np

from evodyn._model.community import Community

REACH = 2.0  # in the trait's scale, on a side that has no bound


def trait_span(community: Community, name: str, including: Any = ()) -> tuple[float, float]:
    """A trait's bounds; or, where it has none, some way beyond the residents and `including`."""
    values = np.append(community.traits[name], including)
    margin = max(REACH * community.trait_scale(name), np.ptp(values) / 2)
    low, high = community.structure.traits[name].bounds
    return (
        low if np.isfinite(low) else float(values.min() - margin),
        high if np.isfinite(high) else float(values.max() + margin),
    )
