"""Single steps of an ODE, each with an estimate of its error.

A state is a pair. The *lead* is a vector that evolves on its own. The *followers* form an array of
shape (rows, ...) whose columns depend on the lead but not on each other.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

State = tuple[Array, Array]
Field = Callable[[Array, State], State]

ORDER = 8
SUBSTEPS = (1, 2, 3, 4, 5, 7, 9, 12)


@cache
def _tableau() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from diffrax import Dopri8

    tableau, stages = Dopri8.tableau, 13  # the 14th stage serves dense output only
    a = np.zeros((stages, stages))
    for i, row in enumerate(tableau.a_lower[: stages - 1]):
        a[i + 1, : len(row)] = row
    weights = np.stack([tableau.b_sol[:stages], tableau.b_error[:stages]])
    return a, np.concatenate([[0.0], tableau.c[: stages - 1]]), weights


def _combine(weights: Array | np.ndarray, stack: Array) -> Array:
    return sum((weights[j] * stack[j] for j in range(1, len(stack))), weights[0] * stack[0])


def explicit_step(field: Field, t: Array, y: State, h: Array) -> tuple[State, State]:
    """One step of the Prince–Dormand 8(7) pair. The stages share one copy of the field."""
    a, c, weights = _tableau()
    rows = jnp.asarray(np.vstack([a[1:], weights[0]]))

    # Each stage leaves the point of the next, which would otherwise be recomputed at every use.
    def stage(i: Array, carry: tuple[State, State]) -> tuple[State, State]:
        point, slopes = carry
        slope = field(t + jnp.asarray(c)[i] * h, point)
        slopes = jax.tree.map(
            lambda k, new: jax.lax.dynamic_update_index_in_dim(k, new, i, 0), slopes, slope
        )
        return jax.tree.map(lambda x, k: x + h * _combine(rows[i], k), y, slopes), slopes

    empty = jax.tree.map(lambda x: jnp.zeros((len(c), *x.shape)), y)
    new, slopes = jax.lax.fori_loop(0, len(c), stage, (y, empty))
    return new, jax.tree.map(lambda k: h * _combine(weights[1], k), slopes)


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
    new = jax.tree.map(lambda x, move: x + _combine(best, move), y, moves)
    return new, jax.tree.map(lambda move: _combine(best - rougher, move), moves)
