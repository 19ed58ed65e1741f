"""Which places along a parameter get the full search, and how the others share the work."""

import numpy as np

from evodyn._strategies.trait_space import TraitSpace

GOLDEN = 0.6180339887498949
JOINT_ANCHORS = 4  # The full search of several traits costs ten times that of one.


def anchors_among(count: int, most: int, space: TraitSpace) -> list[int]:
    """The indices of the anchors among so many places: the ends, and evenly between them."""
    if len(space.order) > 1:
        most = min(most, JOINT_ANCHORS)
    return np.unique(np.linspace(0, count - 1, min(most, count)).round().astype(int)).tolist()


def phase_of(number: int) -> float:
    """Consecutive phases lie far apart, and any run of them covers the interval evenly."""
    return (0.5 + number * GOLDEN) % 1
