"""Telling plain numbers from those that JAX is differentiating or compiling."""

from typing import Any

import jax
import numpy as np
from jax.core import Tracer


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation is following any leaf."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: Any) -> np.ndarray | None:
    """The number behind `value`, or None under `jit` or `vmap`, where there is none yet."""
    if isinstance(value, Tracer):
        value = jax.lax.stop_gradient(value)
    return None if isinstance(value, Tracer) else np.asarray(value)


def plain(value: Any) -> Any:
    """A float for a concrete scalar, a NumPy array for a concrete array; tracers pass through."""
    if isinstance(value, Tracer):
        return value
    array = np.asarray(value)
    return float(array) if array.ndim == 0 else array
