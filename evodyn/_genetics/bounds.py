"""The response to selection of one species' traits, which stop at their bounds.

As in `evolve`, a bound cancels the selection that presses on it, with its correlated response.
The `covariance` is a matrix, or a vector of variances where the traits are not correlated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

LAYER = 1e-9  # the share of a trait's scale within which it is at a bound
SETTLING = 0.1  # and the share that it would have moved, while it closes that gap by a factor e
MAX_SWEEPS = 10_000


class Box(NamedTuple):
    """The bounds and the scales of the traits."""

    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray

    def inside(self, x: Array) -> Array:
        """Where the gradient is taken: on a bound it may be infinite, or have no single value."""
        return jnp.clip(x, self.low + LAYER / 2 * self.scale, self.high - LAYER / 2 * self.scale)

    def seen(self, x: Array) -> Array:
        """What the rules see. At a bound it has no derivative, nor makes that of a root NaN."""
        low, high = np.nextafter(self.low, self.high), np.nextafter(self.high, self.low)
        value = jnp.clip(x, low + 1e-100 * self.scale, high - 1e-100 * self.scale)
        return stop_gradient(value) + (self.inside(x) - stop_gradient(self.inside(x)))


def next_values(box: Box, x: Array, covariance: Array, gradient: Array) -> Array:
    """The traits after one step of a map."""

    def allowed(i: Any, value: Array) -> Array:
        low, high = box.low[i], box.high[i]
        return jnp.where(value <= low, low, jnp.where(value >= high, high, value))

    return _projected(x + _response(covariance, gradient), covariance, allowed)[0]


def velocity(box: Box, x: Array, covariance: Array, gradient: Array) -> Array:
    """dx/dt in a flow.

    A trait stops in a thin layer before its bound, and then closes the gap smoothly. So the orbit
    crosses the threshold once, and a trait at rest is a stable root away from any threshold.
    """
    outward, bound = jnp.zeros(len(x)), x
    for sign, bounds in (-1, box.low), (1, box.high):
        if (finite := np.isfinite(bounds)).any():
            near = np.where(finite, bounds, 0)
            there = jnp.where(finite, sign * (near - x), box.scale) < LAYER * box.scale
            outward, bound = jnp.where(there, sign, outward), jnp.where(there, near, bound)

    def allowed(i: Any, value: Array) -> Array:
        return jnp.where(outward[i] * value > 0, 0, value)

    response = _response(covariance, gradient)
    if not np.isfinite([box.low, box.high]).any():
        return response
    moving, cancelled = _projected(response, covariance, allowed)
    return moving + outward * cancelled * (bound - x) / (SETTLING * box.scale)


def _response(covariance: Array, gradient: Array) -> Array:
    return covariance * gradient if covariance.ndim == 1 else covariance @ gradient


def _projected(
    free: Array, covariance: Array, allowed: Callable[[Any, Array], Array]
) -> tuple[Array, Array]:
    """The nearest allowed values in the covariance's metric, and what each bound has cancelled.

    The method is projected Gauss–Seidel.
    """
    if covariance.ndim == 1:
        return (values := allowed(slice(None), free)), free - values
    variances, count = jnp.diag(covariance), len(free)
    regression = covariance / jnp.where(variances == 0, 1, variances) * (1 - np.eye(count))

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, before, _, sweeps = state
        values, cancelled = [], before
        for i in range(count):
            value = free[i] - regression[i] @ cancelled
            values.append(allowed(i, value))
            cancelled = jnp.where(np.arange(count) == i, value - values[i], cancelled)
        change = jnp.max(jnp.abs(cancelled - before) / (jnp.abs(cancelled) + 1e-300))
        return jnp.stack(values), cancelled, stop_gradient(change), sweeps + 1

    # The engine locates the comparisons of the first sweep, which lies outside the loop.
    first = sweep((free, jnp.zeros(count), jnp.ones(()), jnp.zeros(())))
    last = jax.lax.while_loop(lambda s: (s[2] > 1e-14) & (s[3] < MAX_SWEEPS), sweep, first)
    return last[0], last[1]
