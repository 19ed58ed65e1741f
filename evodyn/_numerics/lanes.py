"""Iterating one small function for many independent lanes.

Lanes go through the compiled loop in blocks of a fixed width. So no number of lanes recompiles it,
and a lane's result is the same, bit for bit, whichever lanes keep it company.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evodyn._numerics.unroll import cells, operations, unrolled

# Wide blocks are faster per lane, and narrow ones waste less on the last few lanes.
NARROW, MEDIUM, WIDE = 4, 16, 64
MAX_OPERATIONS = 1500  # beyond this, unrolling costs more to compile than it saves

Arrays = dict[str, Any]
Layout = tuple[tuple[str, tuple[int, ...]], ...]
Step = Callable[[Any, Arrays, Arrays, Array, Array], Arrays]

_compiling = threading.Lock()


def iterate(
    step: Step,
    static: Any,
    fixed: Arrays,
    state: Arrays,
    counts: Any,
    width: int = MEDIUM,
) -> Arrays:
    """Apply `state = step(static, fixed, state, index, count)` to each lane, `counts` times.

    The arrays have the lanes on their first axis, and `step` sees one lane. `counts` is one
    number, or one for each lane. `width` must not depend on how many lanes there are.
    """
    lanes, ragged = len(next(iter(state.values()))), np.ndim(counts) > 0
    layouts = _layout(fixed), _layout(state)
    split, kept = 1 + _size(layouts[0]), _size(layouts[1])
    room = width * int(np.clip(2**15 // ((split + kept) * width), 1, 1024 // width))
    table = np.empty((split + kept, lanes + room))
    table[0, :lanes], at = counts, 1
    for array in (*fixed.values(), *state.values()) if lanes else ():
        rows = array.reshape(lanes, -1).T
        table[at : at + len(rows), :lanes] = rows
        at += len(rows)
    # A block runs as long as its longest lane, so like goes with like.
    order = np.argsort(counts, kind="stable") if ragged and lanes and np.ptp(counts) else None
    if order is not None:
        table[:, :lanes] = table[:, order]
    table[:, lanes : lanes + width] = table[:, lanes - 1, None]  # The rest is never read.
    ends = np.empty((lanes, kept))
    for first in range(0, lanes, room):
        count = min(room, lanes - first)
        part = np.ascontiguousarray(table[:, first : first + room])
        with _compiling:  # Otherwise every thread would compile its own copy.
            result = _blocks(step, static, layouts, ragged, width, part, -(-count // width))
        place = slice(first, first + count)
        ends[place if order is None else order[place]] = np.asarray(result)[:, :count].T
    return _unpack(layouts[1], ends, (lanes,))


def _layout(arrays: Arrays) -> Layout:
    return tuple((name, array.shape[1:]) for name, array in arrays.items())


@cache
def _size(layout: Layout) -> int:
    return sum(prod(shape) for _, shape in layout)


def _unpack(layout: Layout, table: Any, leading: tuple[int, ...] = ()) -> Arrays:
    arrays, at = {}, 0
    for name, shape in layout:
        arrays[name] = table[..., at : at + prod(shape)].reshape(leading + shape)
        at += prod(shape)
    return arrays


@partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def _blocks(
    step: Step,
    static: Any,
    layouts: tuple[Layout, Layout],
    ragged: bool,
    width: int,
    table: Array,
    used: Array,
) -> Array:
    split, kept = 1 + _size(layouts[0]), _size(layouts[1])

    def lane(fixed: Array, state: Array, index: Array, count: Array) -> Array:
        new = step(static, _unpack(layouts[0], fixed), _unpack(layouts[1], state), index, count)
        flat = jnp.concatenate([jnp.ravel(new[name]).astype(float) for name, _ in layouts[1]])
        return jnp.where(index < count, flat, state) if ragged else flat

    program = jax.make_jaxpr(lane)(np.zeros(split - 1), np.zeros(kept), *np.zeros(2))

    def block(unroll: bool, number: Array, ends: Array) -> Array:
        rows: Any = lax.dynamic_slice_in_dim(table, number * width, width, 1)
        count, rows = rows[0] if ragged else rows[0, 0], list(rows) if unroll else rows
        fixed: Any = rows[1:split]

        def body(index: Array, state: Any) -> Any:
            index = index.astype(float)
            if not unroll:
                axes = (1, 1, None, 0 if ragged else None)
                return jax.vmap(lane, axes, 1)(fixed, state, index, count)
            arguments = [cells(items, (len(items),)) for items in (fixed, state)]
            arguments += [cells([index], ()), cells([count], ())]
            return [jnp.broadcast_to(x, width) for x in unrolled(program, arguments, width)[0]]

        end = lax.fori_loop(0, jnp.max(count).astype(int), body, rows[split:])
        end = jnp.stack(end) if unroll else end
        return lax.dynamic_update_slice_in_dim(ends, end, number * width, 1)

    empty = jnp.zeros((kept, table.shape[1]))
    if operations(program) <= MAX_OPERATIONS:
        # Unrolling only saves time, so an operation that it cannot follow is no error.
        with suppress(Exception):
            return lax.fori_loop(0, used, partial(block, True), empty)
    return lax.fori_loop(0, used, partial(block, False), empty)
