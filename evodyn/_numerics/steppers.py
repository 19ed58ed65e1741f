"""Single steps of an ODE, each with an estimate of its error.

A state is a pair. The *lead* is a vector that evolves on its own. The *followers* form an array of
shape (rows, ...) whose columns depend on the lead but not on each other.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._numerics.tableau import AHEAD, ERROR_WEIGHTS, NODES, STAGES

State = tuple[Array, Array]
Field = Callable[[Array, State], State]

SUBSTEPS = (1, 2, 3, 4, 5, 7, 9, 12)


def combine(weights: Array | np.ndarray, stack: Array) -> Array:
    """The weighted sum over the first axis. Weights that are known to be zero cost nothing."""
    used = np.flatnonzero(weights) if isinstance(weights, np.ndarray) else range(len(stack))
    return reduce(add, (weights[j] * stack[j] for j in used))


def stages(
    field: Callable[[Array, Any], tuple[Any, Any]],
    y: Any,
    h: Array,
    stacks: Any,
    sparse: bool = False,
) -> tuple[Any, Any, Any]:
    """One step of the Prince–Dormand 8(7) pair: the new state, the slopes, and what was kept.

    `field(stage, point)` returns the slope, and what to keep; a list stands for an array's rows.
    The stages share one copy of it, and fill the `stacks`, which must be zero unless `sparse`.
    With `sparse`, each has its own sum of slopes, which is slower to compile and nearly twice as
    fast on large arrays.
    """

    def ahead(weights: Any, y: Any, slopes: Any, h: Array) -> Any:
        return jax.tree.map(lambda x, k: x + h * combine(weights, k), y, slopes)

    # Each stage leaves the point of the next, which would otherwise be recomputed at every use.
    def stage(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        point, stacks = carry
        stacks = jax.tree.map(partial(_put, i), stacks, field(i, point))
        if sparse:
            return jax.lax.switch(i, [partial(ahead, w) for w in AHEAD], y, stacks[0], h), stacks
        return ahead(jnp.asarray(AHEAD)[i], y, stacks[0], h), stacks

    new, (slopes, kept) = jax.lax.fori_loop(0, STAGES, stage, (y, stacks))
    return new, slopes, kept


def stacks_for(slope: Any, kept: Any = ()) -> Any:
    """Room for what `stages` gathers."""
    return jax.tree.map(lambda x: jnp.zeros((STAGES, *x.shape)), (slope, kept))


def _put(index: Array, stack: Array, new: Array | list[Array]) -> Array:
    if not isinstance(new, list):
        return jax.lax.dynamic_update_index_in_dim(stack, new, index, 0)
    for row, values in enumerate(new):
        stack = jax.lax.dynamic_update_slice(
            stack, values[None, None], (index, row, 0), allow_negative_indices=False
        )
    return stack


def explicit_step(field: Field, t: Array, y: State, h: Array) -> tuple[State, State]:
    """One step of the Prince–Dormand 8(7) pair."""
    new, slopes, _ = stages(
        lambda i, x: (field(t + jnp.asarray(NODES)[i] * h, x), ()), y, h, stacks_for(y)
    )
    return new, jax.tree.map(lambda k: h * combine(ERROR_WEIGHTS, k), slopes)


def step_factor(ratio: Array) -> Array:
    """By how much to change a step whose error was `ratio` times the tolerance, or not finite."""
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio)))  # the order is 8
    return jnp.where(jnp.isfinite(ratio), jnp.clip(0.8 / root, 0.2, 5), 0.2)


def _extrapolation_weights(counts: tuple[int, ...]) -> np.ndarray:
    return np.array([np.prod([n / (n - m) for m in counts if m != n]) for n in counts])


def _inverse(a: Array) -> Array:
    """Inverses on the last two axes. Small ones avoid LAPACK, which would split the loop up."""
    size = a.shape[-1]
    if size > 8:
        return jnp.linalg.inv(a)
    rows = jnp.arange(size)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        def row(index: Array) -> Array:
            return jnp.sum(jnp.where(rows == index, both, 0), axis=-2, keepdims=True)

        column = jnp.where(rows >= k, jnp.abs(jax.lax.dynamic_slice_in_dim(both, k, 1, -1)), -1)
        best = jnp.argmax(column, axis=-2, keepdims=True)
        pivot = row(best)
        both = jnp.where(rows == best, row(k), both)
        pivot = pivot / jax.lax.dynamic_slice_in_dim(pivot, k, 1, -1)
        return jnp.where(
            rows == k, pivot, both - jax.lax.dynamic_slice_in_dim(both, k, 1, -1) * pivot
        )

    start = jnp.concatenate([a, jnp.broadcast_to(jnp.eye(size), a.shape)], axis=-1)
    return jax.lax.fori_loop(0, size, eliminate, start)[..., size:]


def implicit_step(
    field: Field, t: Array, y: State, h: Array, scale: Callable[[State, State], State]
) -> tuple[State, State]:
    """One step of the extrapolated linearly implicit Euler method, for stiff problems."""
    lead, follow = y
    rows, columns = len(follow), follow[:1].size
    slope, linear = jax.linearize(field, t, y)
    still = jax.tree.map(jnp.zeros_like, y)
    drift = linear(jnp.ones_like(t), still)
    lead_jacobian = jax.vmap(lambda e: linear(0 * t, (e, still[1]))[0], out_axes=1)(
        jnp.eye(len(lead))
    )

    def follower_column(e: Array) -> Array:
        push = jnp.broadcast_to(e[:, None], (rows, columns)).reshape(follow.shape)
        return linear(0 * t, (still[0], push))[1].reshape(rows, columns).T

    follower_jacobians = jax.vmap(follower_column, out_axes=2)(jnp.eye(rows))

    # Inverting in each entry's own scale keeps rounding out of the tiny and the empty ones.
    sizes = jax.lax.stop_gradient(scale(y, jax.tree.map(lambda x, k: x + h * k, y, slope)))

    def inverse(jacobian: Array, size: Array, dt: Array) -> Array:
        across, down = size[..., None, :], size[..., :, None]
        scaled = jnp.eye(size.shape[-1]) - dt * jacobian * across / down
        return _inverse(scaled) * down / across

    def euler(count: Array) -> State:
        dt = h / count
        lead_inverse = inverse(lead_jacobian, sizes[0], dt)
        inverses = inverse(follower_jacobians, sizes[1].reshape(rows, columns).T, dt)

        def substep(i: Array, moved: State) -> State:
            slope = field(t + i * dt, jax.tree.map(jnp.add, y, moved))
            ahead = lead_inverse @ (dt * (slope[0] + dt * drift[0]))
            pull = dt * (slope[1] + linear(dt, (ahead, still[1]))[1])
            behind = jnp.einsum("cij,jc->ic", inverses, pull.reshape(rows, columns))
            return moved[0] + ahead, moved[1] + behind.reshape(follow.shape)

        return jax.lax.fori_loop(0, count, substep, still)

    moves = jax.lax.map(euler, jnp.array(SUBSTEPS))
    best = _extrapolation_weights(SUBSTEPS)
    rougher = np.concatenate([[0.0], _extrapolation_weights(SUBSTEPS[1:])])
    new = jax.tree.map(lambda x, move: x + combine(best, move), y, moves)
    return new, jax.tree.map(lambda move: combine(best - rougher, move), moves)
