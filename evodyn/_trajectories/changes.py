"""Telling whether the ecology changes abruptly between two residents."""

import numpy as np

from evodyn._trajectories.canonical import Canonical
from evodyn._trajectories.samples import Sample

PERIOD_RATIOS = 0.6, 1.7  # within these a period has drifted, and not halved or doubled
STATE_ERRORS = 3  # by which two states may differ anyway
BETWEEN = 0.15, 0.85  # the share of a change that is done halfway, unless it is a jump


def same_period(one: float, other: float) -> bool:
    low, high = PERIOD_RATIOS
    return low < one / other < high


def same_kind(one: Sample, other: Sample) -> bool:
    """Whether no bifurcation lies between the two, as far as their kinds and periods tell."""
    first, second = one.found, other.found
    return first.kind == second.kind and same_period(first.period or 1, second.period or 1)


def state_jumps(
    here: Sample, other: Sample, expected: np.ndarray, slack: float, share: float
) -> np.ndarray:
    """Which parts of the other's state are far from those `expected`.

    They may miss by `slack` times the expected change, and by a `share` of their own size.
    """
    allowed = slack * np.abs(expected - here.state) + share * np.tile(_sizes(here, other), 2)
    allowed += STATE_ERRORS * (here.state_errors + other.state_errors)
    return ~(np.abs(other.state - expected) <= allowed)


def _sizes(here: Sample, other: Sample) -> np.ndarray:
    """The size of each entry and total. A class is measured against its whole species."""
    community = here.found.community
    system = community.system
    first = here.root_mean_squares
    second = other.root_mean_squares
    sizes = np.fmax(first, second)
    # A variable that fades to zero, or returns from there, has no size of its own to go by.
    gone = np.flatnonzero(((first == 0) != (second == 0))[: system.n_entries])
    if gone.size:
        sizes[gone] = np.fmax(sizes[gone], np.abs(community.start_entries(None))[gone])
    for species, part in enumerate(system.entry_slices[: len(system.morphs)]):
        sizes[part] = sizes[system.n_entries + species]
    return sizes


def is_only_steep(equation: Canonical, here: Sample, other: Sample) -> bool:
    """Whether the state halfway to the other lies between the two, so that it does not jump."""
    if other.fault or other.alive != here.alive:
        return False
    middle = equation.peek((here.x + other.x) / 2, here.found)
    if middle is None:
        return False
    change = other.state - here.state
    relative = np.abs(change) / (np.abs(other.state) + np.abs(here.state) + 1e-300)
    part = int(relative.argmax())
    low, high = BETWEEN
    return low < (middle.state[part] - here.state[part]) / change[part] < high
