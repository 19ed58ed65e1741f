"""Near returns of an orbit to its start, from which cycles are guessed.

A map or a forced flow is looked at whenever its rules repeat. A free flow is looked at where it
crosses a Poincaré section: the plane through its start, at right angles to the flow there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evodyn._ecology.kernels.lane import FLOORS_IN_RANGE, Lane, ReturnTest

NEARER = 10  # times nearer than the last that a return must be, or it is only a repeat
ROUNDING = 1e-13  # of a distance: among exact returns, none is nearer than the first
NEWTON_STEPS = 2  # on a step's cubic, from where its chord meets the section


class Returns(NamedTuple):
    """The lags are on the clock, and 0 while there has been no return."""

    first: Array  # the lag of the first
    best: Array  # the lag of the last to be much nearer than the one before it
    gap: Array  # the distance of that one

    @classmethod
    def init(cls, test: ReturnTest) -> "Returns":
        return cls(first=jnp.zeros(()), best=jnp.zeros(()), gap=NEARER * test.near)

    def including(self, due: Array, lag: Array, gap: Array) -> "Returns":
        """After one more state, which counts only if it is `due`."""
        better = due & (gap < (1 / NEARER) * self.gap - ROUNDING)
        return Returns(
            first=jnp.where(better & (self.first == 0), lag, self.first),
            best=jnp.where(better, lag, self.best),
            gap=jnp.where(better, gap, self.gap),
        )


def relative_weights(lane: Lane, test: ReturnTest, y: Array) -> Array:
    """The weight of each entry in a distance from `y`, so that its units do not matter."""
    sizes = jnp.abs(y) + FLOORS_IN_RANGE * lane.floor
    return test.watched / jnp.where(sizes > 0, sizes, 1)


class Crossing(NamedTuple):
    """Whether a step went through the section, after what `share` of it, and how far off."""

    crossed: Array
    share: Array
    gap: Array


def section_crossing(normal: Array, old: Array, new: Array, first: Array, last: Array) -> Crossing:
    """By Hermite's cubic through a step from `old` to `new`, which are offsets from the start.

    `first` and `last` are the slopes at its ends, times its length.
    """
    quadratic = 3 * (new - old) - 2 * first - last
    cubic = 2 * (old - new) + first + last
    a, b, c, d = (jnp.sum(term * normal) for term in (old, first, quadratic, cubic))
    s = -a / (b + c + d)
    for _ in range(NEWTON_STEPS):
        height = a + s * (b + s * (c + s * d))
        slope = b + s * (2 * c + 3 * s * d)
        s = jnp.clip(s - height / slope, 0, 1)
    offset = old + s * (first + s * (quadratic + s * cubic))
    crossed = (a < 0) & (jnp.sum(new * normal) >= 0)
    return Crossing(crossed, share=s, gap=jnp.sum(jnp.abs(offset)))
