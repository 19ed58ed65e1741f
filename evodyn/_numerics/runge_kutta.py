"""Single steps of an ODE and of integrals along it, each with an estimate of its error.

A field maps (fraction of the step, state) to (slope, integrands), all of them pytrees.
"""

from collections.abc import Callable
from functools import partial
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evodyn._numerics.tableau import AHEAD, ERROR_WEIGHTS, NODES, STAGES, WEIGHTS

Field = Callable[[Array, Any], tuple[Any, Any]]
SUBSTEPS = (1, 2, 3, 4, 5, 7, 9, 12)
TERMS = 3  # of a sum, in one pass through its loop


class Step(NamedTuple):
    """The new state and the integrals, their errors, and the slopes at the two ends.

    `twins` is the difference between two states at the end of the step, and that between their
    slopes times the step. Their ratio tells whether stability limits the step.
    """

    state: Any
    integrals: Any
    error: Any
    integral_error: Any
    slopes: tuple[Any, Any]
    twins: tuple[Any, Any]


def _combined(weights: np.ndarray, row: Any, stacks: Any, h: Any) -> Any:
    """`h` times the sum over each stack's first axis, under one row of the weights."""
    used = [np.flatnonzero(one) for one in weights]
    groups = [
        (at, one[k : k + TERMS]) for at, one in enumerate(used) for k in range(0, len(one), TERMS)
    ]
    begins = np.searchsorted([at for at, _ in groups], np.arange(len(used) + 1))
    places = np.array([np.resize(one, TERMS) for _, one in groups])
    factors = np.array([np.pad(weights[at, one], (0, TERMS - len(one))) for at, one in groups])

    def add_group(k: Array, sums: Any) -> Any:
        def more(total: Array, stack: Array) -> Array:
            terms = jnp.stack([_at(place, stack) for place in _at(k, places)], -1)
            return total + terms @ _at(k, factors)

        return jax.tree.map(more, sums, stacks)

    zeros = jax.tree.map(lambda stack: jnp.zeros(stack.shape[1:]), stacks)
    sums = lax.fori_loop(_at(row, begins), _at(row + 1, begins), add_group, zeros)
    return jax.tree.map(lambda total: h * total, sums)


def _at(index: Any, stack: Any) -> Array:
    return lax.dynamic_index_in_dim(stack, index, 0, False, allow_negative_indices=False)


def _put(index: Array, stack: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, new, index, 0, allow_negative_indices=False)


def explicit_step(field: Field, y: Any, h: Array, integrands: Any) -> Step:
    """One step of the Prince–Dormand 8(7) pair, whose stages share one copy of the field.

    `integrands` shows their shapes.
    """

    def stage(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        point, stacks = carry
        stacks = jax.tree.map(partial(_put, i), stacks, field(_at(i, NODES), point))
        return jax.tree.map(add, y, _combined(AHEAD, i, stacks[0], h)), stacks

    empty = jax.tree.map(lambda x: lax.empty((STAGES, *x.shape), float), (y, integrands))
    new, stacks = lax.fori_loop(0, STAGES, stage, (y, empty))
    first, before, final = (jax.tree.map(lambda k, i=i: k[i], stacks[0]) for i in (0, -2, -1))
    apart = _combined(AHEAD[-2:-1] - AHEAD[-3:-2], 0, stacks[0], h)
    twins = apart, jax.tree.map(lambda a, b: h * (a - b), final, before)
    error, slip = _combined(ERROR_WEIGHTS[None], 0, stacks, h)
    return Step(new, _combined(WEIGHTS[None], 0, stacks[1], h), error, slip, (first, final), twins)


def implicit_step(
    field: Field, y: Any, h: Array, integrands: Any, solver: Callable[[Array], Callable[..., Any]]
) -> Step:
    """One step of the extrapolated linearly implicit Euler method, for stiff problems.

    `solver(dt)` applies the inverse of I − dt J, where J need only be near the Jacobian.
    """
    still, nothing = jax.tree.map(lambda x: jnp.zeros(x.shape), (y, integrands))

    def euler(count: Array) -> Any:
        solve, dt = solver(h / count), h / count

        def substep(i: Array, carry: Any) -> Any:
            moved, sums, first, _ = carry
            slope, values = field(i / count, jax.tree.map(add, y, moved))
            slope = solve(slope)
            moved, sums = jax.tree.map(lambda x, k: x + dt * k, (moved, sums), (slope, values))
            return moved, sums, jax.tree.map(partial(jnp.where, i == 0), slope, first), slope

        return lax.fori_loop(0, count, substep, (still, nothing, still, still))

    moves, sums, *slopes = lax.map(euler, jnp.array(SUBSTEPS))
    best = _extrapolation_weights(SUBSTEPS)[None]
    rougher = np.append(0, _extrapolation_weights(SUBSTEPS[1:]))
    move, integrals, *ends = _combined(best, 0, (moves, sums, *slopes), 1)
    error, slip = _combined(best - rougher, 0, (moves, sums), 1)
    return Step(jax.tree.map(add, y, move), integrals, error, slip, tuple(ends), (still, still))


def _extrapolation_weights(counts: tuple[int, ...]) -> np.ndarray:
    return np.array([np.prod([n / (n - m) for m in counts if m != n]) for n in counts])


def step_factor(ratio: Array) -> Array:
    """By how much to change a step whose error was `ratio` times the tolerance, or not finite."""
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio)))  # the order is 8
    return jnp.where(jnp.isfinite(ratio), jnp.clip(0.8 / root, 0.2, 5), 0.2)


def inverse(a: Array) -> Array:
    """The inverse of a matrix. Without LAPACK, a small one can become machine code."""
    if (size := len(a)) > 12:
        return jnp.linalg.inv(a)
    rows = jnp.arange(size)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        def row(index: Array) -> Array:
            return jnp.sum(jnp.where(rows == index, both, 0), axis=0)

        column = lax.dynamic_slice_in_dim(both, k, 1, 1)
        sizes = jnp.where(rows >= k, jnp.abs(column), -1)
        best = jnp.max(jnp.where(sizes == jnp.max(sizes), rows, k))
        pivot, both = row(best), jnp.where(rows == best, row(k), both)
        pivot = pivot / pivot[k]
        return jnp.where(rows == k, pivot, both - lax.dynamic_slice_in_dim(both, k, 1, 1) * pivot)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([a, jnp.eye(size)]))[:, size:]
