"""The top of a peak, by Newton's method on a stencil that shrinks as it closes in.

Each round asks for all of its mutants at once. Heights alone would locate a peak only to the root
of their error, but the slopes across the last stencil locate it to the error itself.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations

import numpy as np

from evodyn._invasion.budget import Budget
from evodyn._strategies.batching import Search

Heights = Callable[[np.ndarray], Search[tuple[np.ndarray, np.ndarray]]]

LONGEST_STEP = 16.0  # radii of the stencil
USUAL_STEP = 4.0  # A stencil as wide as its step would misjudge a narrow, curved crest.
SHRINK = 8.0  # the most by which the radius falls in a round
GROW = 2.0
FINEST = 1e-11  # scales


def climb(
    heights: Heights,
    start: np.ndarray,
    radius: float,
    low: np.ndarray,
    high: np.ndarray,
    budget: Budget,
    is_known: Callable[[np.ndarray, float], bool],
) -> Search[np.ndarray | None]:
    """The top of the peak on which `start` lies, within the box from `low` to `high`.

    It is None once a point and its height show that the peak `is_known` already.
    """
    stencil = _stencil(len(start))
    top = aim = start
    top_height = -np.inf
    widest = (high - low).min() / 2
    for _ in range(budget.climb_rounds):
        radius = min(radius, widest)
        centre = np.clip(aim, low + radius, high - radius)
        points = np.clip(np.vstack([aim, centre + radius * stencil]), low, high)
        value, error = yield from heights(points)
        value = np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)
        best = int(value.argmax())
        noise = error[best]
        overshot = not value[best] >= top_height - noise
        if value[best] > top_height:
            top, top_height = points[best], value[best]
        if is_known(top, top_height):
            return None
        if overshot or not np.isfinite(value).all():
            aim = top
            widest = radius / USUAL_STEP
            continue
        slope, bend = _quadratic(value[1:], len(start))
        step, loose = _newton_step(slope, bend, (low - centre) / radius, (high - centre) / radius)
        last = aim
        aim = np.where(loose, centre + radius * step, np.where(step > 0, high, low))
        move = np.abs(aim - last).max()
        fall = (np.abs(slope) + np.abs(np.diag(bend)) / 2)[loose].max(initial=0)
        level = fall <= max(budget.climb_noise * noise, budget.climb_share * abs(top_height))
        if (level and move <= radius) or radius < FINEST:
            return aim if value[0] >= top_height - fall - noise else top
        radius = np.clip(move / USUAL_STEP, radius / SHRINK, radius * GROW)
    return top


@cache
def _stencil(size: int) -> np.ndarray:
    """The centre, and both ways along each axis and along one diagonal between each two."""
    axes = np.eye(size)
    ways = np.array([*axes, *(one + other for one, other in combinations(axes, 2))])
    return np.vstack([np.zeros(size), ways, -ways])


def _quadratic(value: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian from the heights on a stencil, per radius."""
    ahead, behind = value[1:].reshape(2, -1)
    second = ahead + behind - 2 * value[0]
    bend = np.diag(second[:size])
    rows, columns = np.triu_indices(size, 1)
    bend[rows, columns] = bend[columns, rows] = (second[size:] - second[rows] - second[columns]) / 2
    return (ahead - behind)[:size] / 2, bend


def _newton_step(
    slope: np.ndarray, bend: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step to the quadratic's top within a box, and the entries that no side of it stops."""
    step = np.zeros(len(slope))
    loose = np.ones(len(slope), bool)
    while loose.any():
        pull = slope[loose] + bend[np.ix_(loose, ~loose)] @ step[~loose]
        values, vectors = np.linalg.eigh(-bend[np.ix_(loose, loose)])
        along = pull @ vectors
        # Where the quadratic has no top, go uphill as far as it can be trusted.
        firmness = np.maximum(values, np.abs(along) / LONGEST_STEP + 1e-300)
        step[loose] = vectors @ (along / firmness)
        stopped = loose & ((step <= low) | (step >= high))
        step = np.clip(step, low, high)
        if not stopped.any():
            break
        loose &= ~stopped
    return step, loose
