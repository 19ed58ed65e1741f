"""Single steps of an ODE and of integrals along it, each with an estimate of its error.

A field maps (number of the evaluation, fraction of the step, state) to (slope, integrands, note).
The notes are kept, so that an equation which the state drives can take the same step afterwards.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evodyn._numerics.tableau import AHEAD, ERROR_WEIGHTS, NODES, STAGES, WEIGHTS

Terms = TypeVar("Terms")  # any tree of integrands, or of their integrals
Field = Callable[[Array, Array, Array], tuple[Array, Terms, Array]]
SUBSTEPS = (1, 2, 3, 4, 5, 7, 9, 12)


class Step(NamedTuple, Generic[Terms]):
    """The new state and the integrals, their errors, the slopes at the two ends, and the notes.

    `twins` is the difference between two states at the end of the step, and that between their
    slopes times the step. Their ratio tells whether stability limits the step.
    """

    state: Array
    integrals: Terms
    error: Array
    integral_error: Terms
    slopes: tuple[Array, Array]
    twins: tuple[Array, Array]
    notes: Array


def row_of(stack: Any, index: Any) -> Array:
    return lax.dynamic_index_in_dim(stack, index, 0, False, allow_negative_indices=False)


def _put(index: Array, stack: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, new, index, 0, allow_negative_indices=False)


def _combined(weights: np.ndarray, stacks: Any, h: Any) -> Any:
    """`h` times the weighted sum over each stack's first axis."""

    def total(stack: Array) -> Array:
        terms = jnp.stack([stack[at] for at in np.flatnonzero(weights).tolist()], -1)
        return h * (terms @ weights[weights != 0])

    return jax.tree.map(total, stacks)


def explicit_step(
    field: Field[Terms], y: Array, h: Array, integrands: Terms, note: tuple[int, ...]
) -> Step[Terms]:
    """One step of the Prince–Dormand 8(7) pair, whose stages share one copy of the field.

    `integrands` shows their shapes, and `note` is the shape of a note.
    """

    def stage(i: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        point, stacks = carry
        slope, *rest = field(i, row_of(NODES, i), point)
        stacks = jax.tree.map(partial(_put, i), stacks, (slope.ravel(), *rest))
        return y + h * (row_of(AHEAD, i) @ stacks[0]).reshape(y.shape), stacks

    values = jax.tree.map(lambda x: lax.empty((STAGES, *x.shape), float), integrands)
    # XLA would copy the slopes at each stage if they had to change their shape.
    stacks = jnp.zeros((STAGES, y.size)), values, lax.empty((STAGES, *note), float)
    new, (slopes, values, notes) = lax.fori_loop(0, STAGES, stage, (y, stacks))
    slopes = slopes.reshape(STAGES, *y.shape)
    twins = _combined(AHEAD[-2] - AHEAD[-3], slopes, h), h * (slopes[-1] - slopes[-2])
    error, slip = _combined(ERROR_WEIGHTS, (slopes, values), h)
    return Step(
        new, _combined(WEIGHTS, values, h), error, slip, (slopes[0], slopes[-1]), twins, notes
    )


def implicit_step(
    field: Field[Terms],
    y: Array,
    h: Array,
    integrands: Terms,
    note: tuple[int, ...],
    jacobian: Array,
    sizes: Array,
) -> Step[Terms]:
    """One step of the extrapolated linearly implicit Euler method, for stiff problems.

    The `jacobian` acts on the state's last axis, and need only be near the true one. Inverting it
    in the entries' own `sizes` keeps rounding out of the tiny and the empty ones.
    """
    still, nothing = jax.tree.map(lambda x: jnp.zeros(x.shape), (y, integrands))
    ratios = sizes / sizes[:, None]

    def euler(notes: Array, row: tuple[Array, Array]) -> Any:
        (count, before), dt = row, h / row[0]
        solver = inverse(jnp.eye(len(sizes)) - dt * jacobian * ratios) / ratios

        def substep(i: Array, carry: Any) -> Any:
            notes, (moved, sums, first, _) = carry
            slope, values, note = field(before + i, i / count, y + moved)
            slope, sums = slope @ solver.T, jax.tree.map(lambda x, k: x + dt * k, sums, values)
            ends = jnp.where(i == 0, slope, first), slope
            return _put(before + i, notes, note), (moved + dt * slope, sums, *ends)

        return lax.fori_loop(0, count, substep, (notes, (still, nothing, still, still)))

    rows: Any = np.array(SUBSTEPS), np.cumsum(SUBSTEPS) - SUBSTEPS
    notes, tables = lax.scan(euler, lax.empty((sum(SUBSTEPS), *note), float), rows)
    best = _extrapolation_weights(SUBSTEPS)
    move, integrals, first, last = _combined(best, tables, 1)
    error, slip = _combined(
        best - np.append(0, _extrapolation_weights(SUBSTEPS[1:])), tables[:2], 1
    )
    return Step(y + move, integrals, error, slip, (first, last), (still, still), notes)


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
