"""Running one small JAX program for many independent lanes, which lie on the last axis.

A kernel is written for one lane, and compiled for a block of them: by `native/`, or by XLA if it is
too large or too unusual for that. So no number of lanes recompiles it, and a lane's result is the
same, bit for bit, in any company.
"""

import logging
import os
import threading
from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._errors import ModelError
from evodyn._numerics.cancellation import checkpoint
from evodyn._numerics.jaxprs import Graph, eval_context, trace
from evodyn._numerics.native.assembly import Unsupported
from evodyn._numerics.native.machine import native, widest
from evodyn._numerics.parallel import idle_cores, share_out
from evodyn._numerics.progress import compiling
from evodyn._numerics.settings import standard_jax
from evodyn._numerics.xla import block_width, compile_with_xla

BACKENDS = "native", "xla"
ROOM = 2**17  # numbers that go into one call, or come out of it
SHARED_WORK = 3e6  # the arithmetic that is worth waking another thread for

Arrays = dict[str, Any]
Layout = tuple[tuple[str, tuple[int, ...]], ...]
Kernel = Callable[[Any, Arrays], Arrays]


class LeftToXla(NamedTuple):
    """A kernel that XLA compiles, whatever the backend."""

    kernel: Kernel

    def __call__(self, static: Any, arrays: Arrays) -> Arrays:
        return self.kernel(static, arrays)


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
    backend = "xla" if isinstance(kernel, LeftToXla) else _backend()
    run, width, taken, returned = _slot(kernel, static, layout, backend).program()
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


def _backend() -> str:
    name = os.environ.get("EVODYN_BACKEND", "").strip().lower() or BACKENDS[0]
    if name not in BACKENDS:
        raise ModelError(f"EVODYN_BACKEND is {name!r}. Set it to native or xla, or leave it unset.")
    return name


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


def _compiled(kernel: Kernel, static: Any, layout: Layout, backend: str) -> _Program:
    (names, shapes), returned = zip(*layout, strict=True), []

    def lane(*values: Array) -> list[Array]:
        ends = kernel(static, dict(zip(names, values, strict=True)))
        returned.extend(ends)
        return [jnp.asarray(x, float) for x in ends.values()]

    with compiling(), eval_context(), standard_jax():
        graph, _ = trace(lane, *(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
        run, width = _machine_code(graph, backend, static.fast_exp)
    ends = [value.shape for value in graph.outputs]
    return _Program(
        run, width, _places(shapes), list(zip(returned, ends, _places(ends), strict=True))
    )


def _machine_code(graph: Graph, backend: str, fast_exp: bool) -> tuple[Any, int]:
    """A function of tables, and the width of its blocks."""
    if backend == "native":
        try:
            return native(graph, widest(), fast_exp), widest()
        except Unsupported as reason:
            logging.getLogger("evodyn").debug("A kernel is left to XLA: %s", reason)
    width = block_width(graph)
    return compile_with_xla(graph, width), width
