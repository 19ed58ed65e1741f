"""Running one small JAX program for many independent lanes, which lie on the last axis.

A kernel is written for one lane. It becomes vector code that takes a block of lanes at a time, so
no number of lanes recompiles it, and a lane's result is the same, bit for bit, in any company. XLA
compiles what is too large or too unusual for that.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from evodyn._numerics.cancellation import checkpoint
from evodyn._numerics.compiling import compile_quickly, without_collecting
from evodyn._numerics.native.machine import native, widest
from evodyn._numerics.parallel import idle_cores, share_out
from evodyn._numerics.progress import compiling

ROOM = 2**17  # numbers that go into one call, or come out of it
SHARED_WORK = 3e6  # the arithmetic that is worth waking another thread for

Arrays = dict[str, Any]
Layout = tuple[tuple[str, tuple[int, ...]], ...]
Kernel = Callable[[Any, Arrays], Arrays]


class _Program(NamedTuple):
    """`run(table, ends)` takes arrays of shape (blocks, numbers, width)."""

    run: Callable[[np.ndarray, np.ndarray], None]
    width: int
    taken: list[slice]
    returned: list[tuple[str, tuple[int, ...], slice]]


def in_lanes(kernel: Kernel, static: Any, arrays: Arrays, lanes: int, work: float = 0) -> Arrays:
    """`kernel(static, lane)` for all lanes. An array with one lane, or a number, serves them all.

    `static.fast_exp` allows exp, log, sin and cos to differ in their last digit. `work` is a guess
    at the arithmetic of all lanes.
    """
    checkpoint()
    layout = tuple([(name, getattr(x, "shape", ())[:-1]) for name, x in arrays.items()])
    run, width, taken, returned = _slot(kernel, static, layout).program()
    heights, blocks = (taken[-1].stop, returned[-1][2].stop), -(-lanes // width)
    cores = idle_cores() if work > SHARED_WORK and blocks > 1 else 1
    share = max(min(ROOM // (max(heights) * width), blocks // (4 * cores - 3)), 1)
    rows = [
        x.reshape(-1, x.shape[-1]) if len(shape) > 1 else x
        for x, (_, shape) in zip(arrays.values(), layout, strict=True)
    ]
    results = np.empty((heights[1], blocks, width))

    def call(first: int) -> None:
        count, begin = min(share, blocks - first), first * width
        table, used = np.empty((heights[0], count * width)), min(count * width, lanes - begin)
        filling = table[:, :used]
        for place, x in zip(taken, rows, strict=True):
            whole = used == lanes or np.shape(x)[-1:] != (lanes,)
            filling[place] = x if whole else x[..., begin : begin + used]
        table[:, used:] = table[:, used - 1, None]
        ends = np.empty((count, heights[1], width))
        run(np.ascontiguousarray(table.reshape(-1, count, width).swapaxes(0, 1)), ends)
        results[:, first : first + count] = ends.swapaxes(0, 1)

    share_out(call, range(0, blocks, share), cores)
    flat = results.reshape(heights[1], -1)[:, :lanes]
    return {name: flat[place].reshape(shape + (lanes,)) for name, shape, place in returned}


def _places(shapes: Any) -> list[slice]:
    ends = np.cumsum([0, *map(prod, shapes)]).tolist()
    return list(map(slice, ends, ends[1:]))


class _Slot:
    """A kernel that the first thread to ask for it compiles, while any others wait."""

    def __init__(self, *key: Any) -> None:
        self._key, self._lock, self._program = key, threading.Lock(), None

    def program(self) -> _Program:
        with self._lock:
            self._program = self._program or _compiled(*self._key)
        return self._program


_slot = lru_cache(maxsize=512)(_Slot)


@without_collecting()
def _compiled(kernel: Kernel, static: Any, layout: Layout) -> _Program:
    (names, shapes), returned = zip(*layout, strict=True), []

    def lane(*values: Array) -> list[Array]:
        ends = kernel(static, dict(zip(names, values, strict=True)))
        returned.extend(ends)
        return [jnp.asarray(x, float) for x in ends.values()]

    with compiling(), jax.core.eval_context(), jax.disable_jit(False):  # pyright: ignore
        program = jax.make_jaxpr(lane)(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
        run, width = _machine_code(program, static.fast_exp)
    ends = [aval.shape for aval in program.out_avals]  # pyright: ignore[reportAttributeAccessIssue]
    return _Program(
        run, width, _places(shapes), list(zip(returned, ends, _places(ends), strict=True))
    )


def _machine_code(program: ClosedJaxpr, fast_exp: bool) -> tuple[Any, int]:
    """A function of tables, and the width of its blocks."""
    # Machine code only saves time, so a program that it cannot follow is no error.
    with suppress(Exception):
        return native(program, widest(), fast_exp), widest()
    shapes = [aval.shape for aval in program.in_avals]  # pyright: ignore[reportAttributeAccessIssue]
    places = _places(shapes)

    def lane(numbers: Array) -> Array:
        given = (numbers[place].reshape(shape) for place, shape in zip(places, shapes, strict=True))
        return jnp.concatenate([x.ravel() for x in jaxpr_as_fun(program)(*given)])

    compiled = compile_quickly(jax.jit(lane).lower(np.zeros(places[-1].stop)))

    def run(table: np.ndarray, ends: np.ndarray) -> None:
        for given, end in zip(table[..., 0], ends[..., 0], strict=True):
            end[:] = compiled(given)

    return run, 1
