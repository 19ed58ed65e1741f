"""Finite differences, which stand in for autodiff where it is blind, and check it elsewhere."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from evodyn._errors import ConvergenceError

CENTRAL = np.array([-1.0, 1, -2, 2])
_KINK = np.array([-1.5, 1, 1, -0.25, -0.25])


def stencil(value: Any, low: Any, high: Any, step: Any) -> np.ndarray:
    """Four offsets from each value, the nearer two first. They are one-sided at a bound."""
    room, step = (
        np.minimum(value - low, high - value),
        np.maximum(step, 8 * np.spacing(np.abs(value))),
    )
    central = np.multiply.outer(CENTRAL, np.minimum(step, room / 8))
    sided = np.multiply.outer(np.arange(1.0, 5), np.where(value - low == room, step, -step))
    # Within rounding of a bound, there is room on one side only.
    offsets = np.where(room >= 16 * np.spacing(np.abs(value)) + 1e-300, central, sided)
    return (value + offsets) - value


def difference_weights(points: np.ndarray) -> np.ndarray:
    """Weights that give the first derivative at 0 from values at the points on the first axis."""
    size = np.abs(points).max(0)
    powers = (points / size).T[..., None, :] ** np.arange(len(points))[:, None]
    return np.linalg.solve(powers, np.eye(len(points))[1]).T / size


def stencil_weights(offsets: np.ndarray, skip_centre: Any = False) -> np.ndarray:
    """From values at 0 and a stencil: the slope, its truncation error, and half of any kink's jump.

    The last is of the order of the step cubed on a smooth curve.
    """
    points, weights = (
        np.concatenate([0 * offsets[:1], offsets]),
        np.zeros((3, 5, *offsets.shape[1:])),
    )
    central = offsets[0] * offsets[1] < 0
    weights[0], weights[1, :3] = difference_weights(points), difference_weights(points[:3])
    if np.any(skip_centre):
        outer = np.zeros_like(weights)
        outer[0, 1:], outer[1, 1:4] = difference_weights(offsets), difference_weights(offsets[:3])
        outer[1, 1:] = np.where(
            central, np.append(difference_weights(offsets[:2]), 0 * offsets[:2], 0), outer[1, 1:]
        )
        weights = np.where(skip_centre, outer, weights)
    weights[1] = weights[0] - weights[1]
    weights[2] = np.multiply.outer(_KINK, (central & ~np.asarray(skip_centre)) / np.abs(offsets[0]))
    return weights


def confirmed(
    read: Callable[[float], tuple[Any, Any]],
    slope: Any,
    allowed: Any,
    steps: Sequence[float] = (1e-5, 1e-7, 1e-3),
    most_noise: Any = np.inf,
) -> tuple[bool, float]:
    """Whether differences at some step bear out a slope at 0, and the sharpest bend that they show.

    `read` gives a value and its error on one side of 0, or raises if there is none.
    """
    centre, bend, weights = read(0), 0.0, np.array([-1.5, 2, -0.5])
    for step in steps:
        try:
            values, errors = (
                np.stack(x, -1) for x in zip(centre, read(step), read(2 * step), strict=True)
            )
        except ConvergenceError:
            continue
        here = float(np.abs(np.diff(values, 2)).max()) / step**2
        noise = np.minimum(errors @ np.abs(weights) / abs(step), most_noise)
        if (np.abs(values @ weights / step - slope) <= allowed + noise).all():
            return True, here
        bend = max(bend, here)
    return False, bend
