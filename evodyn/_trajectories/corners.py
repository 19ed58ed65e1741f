"""Corners of fitness in one trait, across which its slope changes sign.

A peak of that shape which stays at one value of the trait holds it there, while the other traits go
on at full accuracy. One that moves with them is an edge, and is followed in `sliding.py`.
"""

from typing import NamedTuple

import numpy as np

from evodyn._errors import EvodynError
from evodyn._invasion.jumps import CLEAR
from evodyn._trajectories.canonical import Canonical
from evodyn._trajectories.samples import Sample
from evodyn._trajectories.stepping import Stepper

BLURRED = 1e-7  # e-folds for each scale and timescale: an error of the gradient beyond rounding
# Two mutants on either side give the lines that meet at a corner.
OFFSETS = np.array([-2.0, -1, 1, 2])
REACH, MOST_REACH = 100, 0.02  # of the nearer two: in the path's resolutions, and in trait scales
CLOSER = 30  # for a second look, in which the curvature of the sides no longer shifts the corner
# The lines meet at the resident's own fitness. Round a smooth extreme they overshoot that by at
# least a third of their rise.
OVERSHOOT = 0.1
SHIFT = 1e-2  # trait scales, by which the other traits are moved to see whether a corner stays
STILL = 0.1  # of the gradient's error on the corner, which is left if it does


class Corner(NamedTuple):
    """At this `place` in the coordinate `entry`, fitness has a peak, or else a valley."""

    entry: int
    place: float
    is_peak: bool


def corners_beside(stepper: Stepper, cornered: bool) -> list[Corner]:
    """The corners that blur the gradient here, or across which the path is stepping to and fro."""
    here = stepper.here
    large = here.error * stepper.scales * here.found.verdict.timescale > BLURRED
    blurred = large & (np.abs(here.gradient) <= here.error)
    suspects = stepper.free if cornered else stepper.free & blurred
    corners = (_corner(stepper, here, entry) for entry in np.flatnonzero(suspects).tolist())
    return [corner for corner in corners if corner]


def _reach(stepper: Stepper, entry: int) -> float:
    return min(REACH * stepper.resolution, MOST_REACH) * stepper.scales[entry]


def _corner(stepper: Stepper, near: Sample, entry: int) -> Corner | None:
    equation = stepper.equation
    reach = _reach(stepper, entry)
    corner = _intersection(equation, near, entry, near.x[entry], reach)
    if corner is None:
        return None
    return _intersection(equation, near, entry, corner.place, reach / CLOSER) or corner


def _intersection(
    equation: Canonical, near: Sample, entry: int, centre: float, reach: float
) -> Corner | None:
    """Where the lines through the mutants on each side meet, if they form a corner."""
    values = centre + reach * np.append(OFFSETS, 0)
    if values.min() < equation.low[entry] or values.max() > equation.high[entry]:
        return None
    points = np.tile(near.x, (len(values), 1))
    points[:, entry] = values
    try:
        fitness, error = equation.fitness(near, entry, points)
    except EvodynError:
        return None
    if not np.isfinite(fitness).all():
        return None
    far_below, below, above, far_above, middle = fitness
    rises = np.array([below - far_below, far_above - above])
    errors = np.array([error[:2].sum(), error[2:4].sum()])
    if rises.prod() >= 0 or (np.abs(rises) <= CLEAR * errors).any():
        return None
    offset = (above - below - rises.sum()) / (rises[0] - rises[1])
    height = below + rises[0] * (1 + offset)
    if abs(offset) > 1 or abs(height - middle) > OVERSHOOT * np.abs(rises).max():
        return None
    return Corner(entry, centre + reach * offset, is_peak=bool(rises[0] > 0))


def pinned_at(stepper: Stepper, corner: Corner) -> tuple[Sample, np.ndarray] | None:
    """The residents on a peak and all that is then pinned, if it holds wherever the others go."""
    equation = stepper.equation
    pinned = equation.pinned.copy()
    pinned[corner.entry] = True
    held = Canonical(equation.community, equation.rules, pinned)
    x = stepper.x.copy()
    x[corner.entry] = corner.place
    on_corner = equation.peek(x, stepper.here.found)
    if on_corner is None or held.slipping(on_corner).any():
        return None
    others = stepper.free & ~pinned
    if others.any():
        # Unequal shifts cannot run along an edge such as x = y.
        shift = np.sign(stepper.velocity) * SHIFT * stepper.scales / np.arange(1, len(x) + 1)
        shift = np.where(shift == 0, SHIFT * stepper.scales, shift)
        moved = np.clip(np.where(others, x + shift, x), equation.low, equation.high)
        beside = equation.peek(moved, on_corner.found)
        # Off the corner, the gradient's error falls by orders of magnitude.
        if beside is None or beside.error[corner.entry] < STILL * on_corner.error[corner.entry]:
            return None
    return on_corner, pinned


def follows_the_resident(stepper: Stepper, corner: Corner) -> bool:
    """Whether other residents have a corner of their own, as under a kernel exp(−|x − y|)."""
    equation, entry = stepper.equation, corner.entry
    for side in (1, -1):
        x = stepper.x.copy()
        x[entry] += side * 3 * _reach(stepper, entry)
        other = equation.peek(np.clip(x, equation.low, equation.high), stepper.here.found)
        if other and _corner(stepper, other, entry):
            return True
    return False
