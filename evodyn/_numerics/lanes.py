"""Running one small program for many independent lanes.

Lanes go through the compiled code in blocks of a fixed width. So no number of lanes recompiles it,
and a lane's result is the same, bit for bit, whichever lanes keep it company.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from math import prod
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from evodyn._numerics.compiling import wide_vectors
from evodyn._numerics.parallel import idle_cores, share_out
from evodyn._numerics.stacks import take
from evodyn._numerics.unroll import cells, operations, unrolled

# Wide blocks are faster per lane, and narrow ones waste less on the last few lanes.
NARROW, MEDIUM, WIDE = 4, 16, 64
MAX_OPERATIONS = 1500  # beyond this, unrolling costs more to compile than it saves
ROOM = 2**15  # numbers that go into one call

Arrays = dict[str, Any]
Layout = tuple[tuple[str, tuple[int, ...]], ...]
Kernel = Callable[[Any, Arrays], Arrays]
Step = Callable[[Any, Arrays, Arrays, Array, Array], Arrays]


def in_blocks(kernel: Kernel, static: Any, arrays: Arrays, width: int) -> Arrays:
    """`kernel(static, block)` for all lanes.

    The arrays have the lanes on their first axis, and the kernel sees `width` of them on the last.
    `width` must not depend on how many lanes there are.
    """
    lanes, layout = len(next(iter(arrays.values()))), _layout(arrays, slice(1, None))
    program = _program(kernel, static, layout, width)
    arrays = {k: x.reshape(lanes, prod(x.shape[1:])).T for k, x in arrays.items()}
    ends = np.empty((_size(program.returned), lanes))
    cores = idle_cores()
    calls = cores * max(-(-lanes // (cores * program.room)), 1)
    share = width * max(-(-lanes // (width * calls)), 1)

    def run(first: int) -> None:
        count, at = min(share, lanes - first), 0
        place, table = slice(first, first + count), np.empty((_size(layout), program.room))
        for rows in arrays.values():
            table[at : at + len(rows), :count] = rows[:, place]
            at += len(rows)
        used = -(-count // width)
        table[:, count : used * width] = table[:, count - 1, None]  # The rest is never read.
        ends[:, place] = np.asarray(program.run(table, np.int64(used)))[:, :count]

    share_out(run, range(0, lanes, share))
    return {
        k: x.transpose(-1, *range(x.ndim - 1)) for k, x in _unpack(program.returned, ends).items()
    }


def across(function: Callable[..., Any], *arrays: Any, shared: Any = ()) -> list[list[Array]]:
    """Within a kernel, a function of one lane applied to all: the entries of each of its results.

    They are left apart because the compiler does not vectorise what it joins. The `shared`
    arguments come last, and have no axis of lanes.
    """
    width, shapes = arrays[0].shape[-1], [x.shape[:-1] for x in arrays] + [x.shape for x in shared]
    program = jax.make_jaxpr(function)(*map(np.zeros, shapes))
    rows = [x.reshape(x.size // width, width) for x in arrays] + [x.ravel() for x in shared]
    return _apply(program, list(map(list, rows)), width)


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
    number, or one for each lane.
    """
    lanes, ragged = len(next(iter(state.values()))), np.ndim(counts) > 0
    arrays = {"counts": np.zeros(lanes) + counts, **fixed, **state}
    static = step, static, tuple(state), ragged
    if not ragged or not (np.diff(counts) < 0).any():
        return in_blocks(_repeat, static, arrays, width)
    # A block runs as long as its longest lane, so like goes with like.
    order = np.argsort(counts, kind="stable")
    ends = in_blocks(_repeat, static, {k: take(x, order) for k, x in arrays.items()}, width)
    back = np.empty_like(order)
    back[order] = np.arange(lanes)
    return {k: take(x, back) for k, x in ends.items()}


def _repeat(static: tuple[Step, Any, tuple[str, ...], bool], block: Arrays) -> Arrays:
    (step, inner, names, ragged), counts = static, block.pop("counts")
    width, state = len(counts), {name: block.pop(name) for name in names}
    layouts = [_layout(arrays, slice(-1)) for arrays in (block, state)]

    def lane(fixed: Array, state: Array, index: Array, count: Array) -> Array:
        new = step(inner, _unpack(layouts[0], fixed), _unpack(layouts[1], state), index, count)
        flat = jnp.concatenate([jnp.ravel(new[name]).astype(float) for name in names])
        return jnp.where(index < count, flat, state) if ragged else flat

    program = jax.make_jaxpr(lane)(*(np.zeros(_size(one)) for one in layouts), *np.zeros(2))
    fixed, start = (_pack(arrays, width) for arrays in (block, state))
    count = counts if ragged else counts[0]
    if operations(program) > MAX_OPERATIONS:
        whole = jax.vmap(lane, (1, 1, None, 0 if ragged else None), 1)

        def body(index: Array, state: Any) -> Any:
            return whole(fixed, state, index.astype(float), count)
    else:
        fixed, start = list(fixed), list(start)

        def body(index: Array, state: Any) -> Any:
            return _apply(program, [fixed, state, [index.astype(float)], [count]], width)[0]

    end = lax.fori_loop(0, jnp.max(counts).astype(int), body, start)
    return _unpack(layouts[1], jnp.asarray(end))


def _apply(program: ClosedJaxpr, arguments: list[Any], width: int) -> list[list[Array]]:
    """A lane's program on the entries of its arguments, each a vector or a shared number."""
    shapes = [cast(Any, aval).shape for aval in program.in_avals]
    if operations(program) <= MAX_OPERATIONS:
        # Unrolling only saves time, so an operation that it cannot follow is no error.
        with suppress(Exception):
            results = unrolled(program, list(map(cells, arguments, shapes)), width)
            return [[jnp.broadcast_to(x, width) for x in result.flat] for result in results]
    arrays = [
        jnp.array([jnp.broadcast_to(x, width) for x in rows]).reshape(*shape, width)
        for rows, shape in zip(arguments, shapes, strict=True)
    ]
    return [list(x.reshape(-1, width)) for x in jax.vmap(jaxpr_as_fun(program), -1, -1)(*arrays)]


def _layout(arrays: Arrays, axes: slice) -> Layout:
    return tuple((name, array.shape[axes]) for name, array in arrays.items())


@cache
def _size(layout: Layout) -> int:
    return sum(prod(shape) for _, shape in layout)


def _pack(arrays: Arrays, width: int) -> Any:
    return jnp.concatenate(
        [x.reshape(x.size // width, width) for x in arrays.values()], dtype=float
    )


def _unpack(layout: Layout, table: Any) -> Arrays:
    arrays, at = {}, 0
    for name, shape in layout:
        arrays[name] = table[at : at + prod(shape)].reshape(shape + table.shape[1:])
        at += prod(shape)
    return arrays


@dataclass(frozen=True)
class _Program:
    """`run(table, used)` goes through the first blocks of a table that has `room` for lanes."""

    run: Any
    room: int
    returned: Layout


_tracing = threading.Lock()  # Threads that traced at once would only delay each other's compiling.
_lock_for = lru_cache(maxsize=256)(lambda *_: threading.Lock())


def _program(kernel: Kernel, static: Any, layout: Layout, width: int) -> _Program:
    with _lock_for(kernel, static, layout, width):  # Otherwise each thread would compile a copy.
        return _compiled(kernel, static, layout, width)


@lru_cache(maxsize=256)
def _compiled(kernel: Kernel, static: Any, layout: Layout, width: int) -> _Program:
    room, returned = width * int(np.clip(ROOM // (_size(layout) * width), 1, 1024 // width)), []

    @jax.jit
    def block(rows: Array) -> Array:
        ends = kernel(static, _unpack(layout, rows))
        returned.append(_layout(ends, slice(-1)))
        return _pack(ends, width)

    def blocks(table: Array, used: Array) -> Array:
        def one(number: Array, ends: Array) -> Array:
            end = block(lax.dynamic_slice_in_dim(table, number * width, width, 1))
            return lax.dynamic_update_slice_in_dim(ends, end, number * width, 1)

        size = len(block.eval_shape(table[:, :width]))
        return lax.fori_loop(0, used, one, jnp.zeros((size, room)))

    blocks.__name__ = kernel.__name__
    with _tracing:
        lowered = jax.jit(blocks).lower(np.zeros((_size(layout), room)), np.int64(0))
    return _Program(lowered.compile(wide_vectors()), room, returned[0])
