"""A graph of one lane, mapped over a block of lanes and compiled by XLA."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._numerics.jaxprs import Graph
from evodyn._numerics.progress import compiling
from evodyn._numerics.settings import standard_jax

WIDEST = 16  # lanes in a block
BLOCK_SIZE = 2**10  # numbers in a block's largest array: beyond it, more lanes cost as much each
OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # Before JAX 0.12, this compiles a third sooner.
    "xla_backend_optimization_level": 1,  # A fifth sooner, and the code is as fast.
    "xla_cpu_experimental_ynn_fusion_type": "",  # Such a call would keep a loop from being whole.
}


def block_width(graph: Graph) -> int:
    """The lanes in a block. A single answer pays for them all, so a large graph has few."""
    operations = list(graph.all_operations())
    # What calls back to Python may not allow vmap, and must not be repeated for the padding.
    if any(one.has_effects or "callback" in one.name for one in operations):
        return 1
    largest = max((value.size for one in operations for value in one.outputs), default=1)
    width = WIDEST
    while width > 1 and width * largest > BLOCK_SIZE:
        width //= 2
    return width


def compile_with_xla(graph: Graph, width: int) -> Callable[[np.ndarray, np.ndarray], None]:
    """A function that fills one table from another, each of shape (blocks, numbers, width)."""
    ends = np.cumsum([value.size for value in graph.inputs]).tolist()

    def lane(numbers: Array) -> Array:
        parts = zip(jnp.split(numbers, ends[:-1]), graph.inputs, strict=True)
        results = graph(*(part.reshape(value.shape) for part, value in parts))
        return jnp.concatenate([jnp.ravel(result) for result in results])

    def block(numbers: Array) -> Array:
        if width == 1:
            return lane(numbers[:, 0])[:, None]
        return jax.vmap(lane, in_axes=1, out_axes=1)(numbers)

    of_block = _compiled(block, np.zeros((ends[-1], width)))

    @standard_jax()
    def run(table: np.ndarray, results: np.ndarray) -> None:
        for given, result in zip(table, results, strict=True):
            result[:] = of_block(given)

    return run


def compiled(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """A whole function, for arguments like these. Compile it and call it under `standard_jax`."""
    with compiling():
        return _compiled(function, *examples)


def _compiled(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    return jax.jit(function).lower(*examples).compile(dict(filter(_is_known, OPTIONS.items())))


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Whether this XLA still has the option."""
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
