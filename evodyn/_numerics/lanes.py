"""Iterating one small function for many independent lanes.

Lanes go through the compiled loop in blocks of a fixed width. So no number of lanes recompiles it,
and a lane's result is the same, bit for bit, whichever lanes keep it company.
"""

import threading
from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evodyn._numerics.unroll import cells, operations, unrolled

WIDTH = 16  # enough to keep the vector units busy, and few for one slow lane to hold up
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
) -> Arrays:
    """Apply `state = step(static, fixed, state, index, count)` to each lane, `counts` times.

    The arrays have the lanes on their first axis, and `step` sees one lane. `counts` is one
    number, or one for each lane.
    """
    lanes, ragged = len(next(iter(state.values()))), np.ndim(counts) > 0
    layouts = _layout(fixed), _layout(state)
    columns = [np.broadcast_to(counts, lanes), *fixed.values(), *state.values()]
    table = np.concatenate([c.reshape(lanes, prod(c.shape[1:])) for c in columns], 1, dtype=float)
    order = np.argsort(counts, kind="stable") if ragged else np.arange(lanes)
    height, kept = table.shape[1], _size(layouts[1])
    room = int(np.clip(2**15 // (height * WIDTH), 1, 64))
    ends = np.empty((lanes, kept))
    for first in range(0, lanes, room * WIDTH):
        chosen = order[first : first + room * WIDTH]
        used = -(-len(chosen) // WIDTH)
        filled = chosen[np.minimum(np.arange(used * WIDTH), len(chosen) - 1)]
        blocks = np.empty((room, height, WIDTH))
        blocks[:used] = table[filled].reshape(used, WIDTH, height).transpose(0, 2, 1)
        with _compiling:  # Otherwise every thread would compile its own copy.
            result = _blocks(step, static, layouts, ragged, blocks, used)
        result = np.asarray(result)[:used].transpose(0, 2, 1)
        ends[chosen] = result.reshape(-1, kept)[: len(chosen)]
    return _unpack(layouts[1], ends, (lanes,))


def _layout(arrays: Arrays) -> Layout:
    return tuple((name, array.shape[1:]) for name, array in arrays.items())


def _size(layout: Layout) -> int:
    return sum(prod(shape) for _, shape in layout)


def _unpack(layout: Layout, table: Any, leading: tuple[int, ...] = ()) -> Arrays:
    arrays, at = {}, 0
    for name, shape in layout:
        arrays[name] = table[..., at : at + prod(shape)].reshape(leading + shape)
        at += prod(shape)
    return arrays


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _blocks(
    step: Step,
    static: Any,
    layouts: tuple[Layout, Layout],
    ragged: bool,
    blocks: Array,
    used: Array,
) -> Array:
    split, kept = 1 + _size(layouts[0]), _size(layouts[1])

    def lane(fixed: Array, state: Array, index: Array, count: Array) -> Array:
        new = step(static, _unpack(layouts[0], fixed), _unpack(layouts[1], state), index, count)
        flat = jnp.concatenate([jnp.ravel(new[name]).astype(float) for name, _ in layouts[1]])
        return jnp.where(index < count, flat, state) if ragged else flat

    program = jax.make_jaxpr(lane)(np.zeros(split - 1), np.zeros(kept), *np.zeros(2))
    unroll = operations(program) <= MAX_OPERATIONS

    def block(number: Array, ends: Array) -> Array:
        rows = blocks[number]
        count, fixed, state = rows[0] if ragged else rows[0, 0], rows[1:split], rows[split:]
        if unroll:
            fixed, state = list(fixed), list(state)

        def body(index: Array, state: Any) -> Any:
            index = index.astype(float)
            if not unroll:
                axes = (1, 1, None, 0 if ragged else None)
                return jax.vmap(lane, axes, 1)(fixed, state, index, count)
            arguments = [cells(items, (len(items),)) for items in (fixed, state)]
            arguments += [cells([index], ()), cells([count], ())]
            return [jnp.broadcast_to(x, WIDTH) for x in unrolled(program, arguments, WIDTH)[0]]

        end = lax.fori_loop(0, jnp.max(count).astype(int), body, state)
        return ends.at[number].set(jnp.stack(end) if unroll else end)

    return lax.fori_loop(0, used, block, jnp.zeros((len(blocks), kept, WIDTH)))
