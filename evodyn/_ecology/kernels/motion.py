"""What a kernel is compiled for, how it moves a lane, and why a lane stops."""

from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._model.system import System
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.perron import ROUNDING

# A lane that slides along a threshold has the status SLIDING plus the index of that switch.
RUNNING, DONE, PAUSED, INVALID, OVERFLOW, BELOW_LIMIT, SLIDING = range(7)
GROUP = 5  # The number of mutants in a lane is a multiple of this.
TRACE = 1e-300  # keeps the derivative of a power finite in an empty class

State = TypeVar("State")


class Task(NamedTuple):
    """What a kernel is compiled for. `watch` names its observers, and `species` the mutants'."""

    system: System
    stiff: bool
    watch: frozenset[str]
    species: int | None

    @property
    def fast_exp(self) -> bool:
        return self.system.program.fast_exp


class Motion(Protocol[State]):
    """One kind of dynamics, for one lane. Its state is a tree of arrays."""

    def init(self) -> State: ...

    def is_running(self, state: State) -> Array: ...

    def step(self, state: State) -> State: ...

    def results(self, state: State) -> Arrays: ...


def broke_down(status: np.ndarray) -> np.ndarray:
    """Whether the rules themselves stopped a lane."""
    return (status == INVALID) | (status >= SLIDING)


def is_wrong(g: Array, multiplies: bool) -> Array:
    """Which matrices are not finite or have a negative entry, as rates may on the diagonal."""
    signed = g if multiplies else g * (1 - np.eye(g.shape[-1]))
    size = jnp.max(jnp.abs(g), axis=(1, 2))
    negative = jnp.min(signed, axis=(1, 2)) < -ROUNDING * size
    finite = jnp.all(jnp.isfinite(g), axis=(1, 2))
    return negative | ~finite


def segment_at(edges: Array, clock: Array) -> tuple[Array, Array]:
    """When the segment of a forced flow's clock begins, and how long it lasts.

    The `edges` of one period lie on the last axis.
    """
    segments = edges.shape[-1] - 1
    passed = jnp.floor(clock)
    periods = jnp.floor(passed / segments)
    here = np.arange(segments) == passed - periods * segments
    begin = periods * edges[..., -1] + jnp.sum(edges[..., :-1], axis=-1, where=here)
    return begin, jnp.sum(jnp.diff(edges), axis=-1, where=here)


def select(condition: Array, new: State, old: State) -> State:
    """`new` if the condition holds, or else `old`. An array that both share costs no code."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def is_multiple(x: Array, unit: Array | int) -> Array:
    """`x % unit == 0`, for a whole `unit`, without a call of the C library."""
    return jnp.floor(x / unit) * unit == x
