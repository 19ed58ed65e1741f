"""Newton's method for the equilibria or cycles of many flows, and the test of their attraction."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evodyn._ecology.chart import Chart
from evodyn._ecology.roots import REACH
from evodyn._numerics import stacks

# From rows, their coordinates, and which need a Jacobian: every drift and its noise, and those
# Jacobians. The drift is a rate of change, or the change over one return.
Equation = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, ...]]


class Roots(NamedTuple):
    """Where Newton's method ended, if it `found` a root, with the last `drift` and `jacobian`.

    `margin` is how fast the slowest deviation of the active entries dies away: a rate, or the share
    that is lost in one return. `attracts` is whether the linear terms take the orbit to the root.
    """

    found: np.ndarray
    x: np.ndarray
    error: np.ndarray
    drift: np.ndarray
    jacobian: np.ndarray
    margin: np.ndarray
    distance: np.ndarray
    attracts: np.ndarray


def solve(equation: Equation, chart: Chart, returns: bool) -> Roots:
    """The roots near a chart's points, with the faded entries parked.

    The Jacobian of `returns` is costly, so it is kept once the steps are too short to change it.
    """
    x, active, (count, n) = chart.parked.copy(), chart.active, chart.parked.shape
    drift, error, first = np.zeros((3, count, n))
    jacobian, inverse = np.zeros((2, count, n, n))
    margin, moved, previous = np.zeros(count), np.full(count, np.inf), np.full(count, np.inf)
    at, found = np.arange(count), np.zeros(count, bool)
    for iteration in range(10):
        renew = ~(moved[at] < 2e-2 * margin[at]) if returns else np.ones(len(at), bool)
        drift[at], noise, jacobian[at[renew]] = equation(at, x[at], renew)
        if len(new := at[renew]):
            inverse[new], moved[new] = stacks.inverse(_block(jacobian[new], active[new], -1.0)), 0
            margin[new] = _margin(jacobian[new], active[new], True) if returns else 0
        residual = np.where(active[at], drift[at], 0)
        first = first if iteration else residual
        step = -np.einsum("rij,rj->ri", inverse[at], residual)
        size = np.abs(residual).max(axis=1)
        done = (size <= noise) | ((previous[at] / 2 < size) & (size <= 10 * noise))
        wobble = noise[:, None] * active[at] * np.cos(2 + np.arange(n) ** 1.3)
        error[at] = 2 * step + np.einsum("rij,rj->ri", inverse[at], wobble)
        x[at] += step
        moved[at] += np.abs(step).max(axis=1)
        found[at] = done & np.isfinite(step).all(axis=1)
        reach = np.abs(np.where(active[at], x[at] - chart.parked[at], 0)).max(axis=1)
        going = ~done & (reach < REACH) & (size < previous[at] / 2)
        previous[at], at = size, at[going]
        if not len(at):
            break
    if not returns:
        margin = _margin(jacobian, active, False)
    offset = np.where(active, chart.parked - x, 0)
    distance = np.abs(offset).max(axis=1)
    linear = np.einsum("rij,rj->ri", jacobian, offset) * active
    remainder, length = (np.linalg.norm(one, axis=1) for one in (first - linear, offset))
    nearly_linear = (distance < 1e-2) & (remainder <= 0.05 * margin * length)
    arrived = distance < np.clip(100 * np.abs(error).max(axis=1), 1e-7, 1e-5)
    return Roots(found, x, error, drift, jacobian, margin, distance, arrived | nearly_linear)


def _block(jacobian: np.ndarray, kept: np.ndarray, elsewhere: np.ndarray | float) -> np.ndarray:
    """The `kept` rows and columns, with the diagonal filled `elsewhere`. Faults become zeros."""
    block = np.where(kept[:, :, None] & kept[:, None, :], jacobian, 0)
    block[~np.isfinite(block).all(axis=(1, 2))] = 0
    return block + (~kept * elsewhere)[:, None, :] * np.eye(kept.shape[1])


def _margin(jacobian: np.ndarray, kept: np.ndarray, returns: bool) -> np.ndarray:
    if returns:
        return 1 - np.abs(1 + np.linalg.eigvals(_block(jacobian, kept, -1.0))).max(axis=1)
    return -abscissa(jacobian, kept)


def abscissa(jacobian: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The largest real part of an eigenvalue among the `kept` entries; −∞ if there are none."""
    tops, some = np.full(len(kept), -np.inf), kept.any(axis=1)
    below = -np.abs(_block(jacobian[some], kept[some], 0.0)).sum(axis=(1, 2))[:, None]
    tops[some] = np.linalg.eigvals(_block(jacobian[some], kept[some], below)).real.max(axis=1)
    return tops


def stays_lost(chart: Chart, actual: np.ndarray, rare: np.ndarray) -> np.ndarray:
    """Whether the faded entries drift where they are as they would if they were rarer still."""
    return np.asarray((~chart.faded | (np.abs(actual - rare) <= 0.5 * np.abs(rare))).all(axis=1))
