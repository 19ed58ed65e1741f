"""Finite differences, which stand in for autodiff where it is blind, and check it elsewhere."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from evodyn._errors import ConvergenceError

# Offsets of a stencil, in steps.
CENTRAL = np.array([-1.0, 1, -2, 2])
ONE_SIDED = np.array([1.0, 2, 3, 4])
LEAST_STEP = 8  # in floats
LEAST_ROOM = 16  # in floats. Nearer to a bound than this, there is room on one side only.
STEPS_TO_BOUND = 8  # A rule may be singular at a bound, so a central stencil keeps well clear.

# On 0 and the central offsets: half the change of slope at 0, which vanishes for any cubic.
_KINK = np.array([-1.5, 1, 1, -0.25, -0.25])
_FORWARD = np.array([-1.5, 2, -0.5])  # on 0, 1 and 2 steps: the slope at 0


def stencil(value: ArrayLike, low: ArrayLike, high: ArrayLike, step: ArrayLike) -> np.ndarray:
    """Four offsets from each value, the nearer two first. They are one-sided at a bound."""
    value = np.asarray(value)
    spacing = np.spacing(np.abs(value))
    step = np.maximum(step, LEAST_STEP * spacing)
    room_below = value - low
    room = np.minimum(room_below, high - value)
    central = np.multiply.outer(CENTRAL, np.minimum(step, room / STEPS_TO_BOUND))
    inward = np.multiply.outer(ONE_SIDED, np.where(room_below == room, step, -step))
    offsets = np.where(room >= LEAST_ROOM * spacing + 1e-300, central, inward)
    # These are the offsets that the floats can really take.
    return (value + offsets) - value


def difference_weights(points: np.ndarray) -> np.ndarray:
    """Weights that give the first derivative at 0 from values at the points on the first axis."""
    size = np.abs(points).max(0)
    powers = (points / size).T[..., None, :] ** np.arange(len(points))[:, None]
    return np.linalg.solve(powers, np.eye(len(points))[1]).T / size


def stencil_weights(offsets: np.ndarray, skip_centre: ArrayLike = False) -> np.ndarray:
    """From values at 0 and a stencil: the slope, its truncation error, and half of any kink's jump.

    The last is of the order of the step cubed on a smooth curve.
    """
    points = np.concatenate([np.zeros_like(offsets[:1]), offsets])
    central = offsets[0] * offsets[1] < 0

    def using(chosen: slice) -> np.ndarray:
        weights = np.zeros(points.shape)
        weights[chosen] = difference_weights(points[chosen])
        return weights

    slope = using(slice(None))
    coarse = using(slice(3))  # of second order
    if np.any(skip_centre):
        slope = np.where(skip_centre, using(slice(1, None)), slope)
        without_centre = np.where(central, using(slice(1, 3)), using(slice(1, 4)))
        coarse = np.where(skip_centre, without_centre, coarse)
    sees_kink = central & np.logical_not(skip_centre)
    kink = np.multiply.outer(_KINK, np.where(sees_kink, 1 / np.abs(offsets[0]), 0))
    return np.array([slope, slope - coarse, kink])


def confirmed(
    read: Callable[[float], tuple[ArrayLike, ArrayLike]],
    slope: np.ndarray | float,
    allowed: np.ndarray | float,
    steps: Sequence[float] = (1e-5, 1e-7, 1e-3),
    most_noise: ArrayLike = np.inf,
) -> tuple[bool, float]:
    """Whether differences at some step bear out a slope at 0, and the sharpest bend that they show.

    `read` gives a value and its error on one side of 0, or raises if there is none.
    """
    centre = read(0)
    sharpest = 0.0
    for step in steps:
        try:
            readings = centre, read(step), read(2 * step)
        except ConvergenceError:
            continue
        values = np.stack([value for value, _ in readings], -1)
        errors = np.stack([error for _, error in readings], -1)
        bend = float(np.abs(np.diff(values, 2)).max()) / step**2
        noise = np.minimum(errors @ np.abs(_FORWARD) / abs(step), most_noise)
        if (np.abs(values @ _FORWARD / step - slope) <= allowed + noise).all():
            return True, bend
        sharpest = max(sharpest, bend)
    return False, sharpest
