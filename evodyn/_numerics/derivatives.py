"""Letting JAX differentiate, compile and map numbers that host code finds."""

from collections.abc import Callable
from copy import copy
from functools import cache, cached_property
from itertools import combinations_with_replacement, permutations
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._errors import ConvergenceError
from evodyn._numerics.jaxprs import Tracer, eval_context
from evodyn._numerics.settings import standard_jax
from evodyn._numerics.tracing import concrete

MAX_ORDER = 3


class Inputs:
    """The traced leaves of a pytree as one vector, with the other leaves held fixed."""

    def __init__(self, tree: Any) -> None:
        leaves, self._shape = jax.tree.flatten(tree)
        self._traced = [isinstance(leaf, Tracer) for leaf in leaves]
        self._known: list[Any] = [concrete(leaf) for leaf in leaves]
        self._shapes = [np.shape(leaf) for leaf in leaves]
        self.traced = self.select(leaves, jnp)

    @cached_property
    def known(self) -> np.ndarray:
        """The values behind `traced`, which exist unless JAX is compiling or mapping."""
        return self.select(self._known, np)

    def select(self, tree: Any, xp: Any = np) -> Any:
        """The matching vector from a tree of the same shape."""
        pairs = zip(jax.tree.leaves(tree), self._traced, strict=True)
        return xp.concatenate([np.zeros(0), *(xp.ravel(leaf) for leaf, traced in pairs if traced)])

    def rebuild(self, vector: Any) -> Any:
        leaves, used = [], 0
        for known, shape, traced in zip(self._known, self._shapes, self._traced, strict=True):
            leaves.append(vector[used : used + prod(shape)].reshape(shape) if traced else known)
            used += traced * prod(shape)
        return jax.tree.unflatten(self._shape, leaves)

    def rebuilder(self) -> Callable[[Any], Any]:
        """`rebuild`, for a callback, which outlives the tracers and so must hold none."""
        twin = copy(self)
        twin.traced = None
        return twin.rebuild

    def positions(self) -> Any:
        """The tree with each number's place in the vector, or −1 if it is not traced."""
        twin = copy(self)
        twin._known = [np.full(shape, -1) for shape in self._shapes]
        return twin.rebuild(np.arange(len(self.traced)))


def with_derivatives(value: Any, w: Array, tensor: Callable[[int], Any]) -> Array:
    """`value` as a function of `w`, whose derivative of each order is `tensor(order)`."""

    @cache
    def plain(order: int) -> Any:
        with eval_context(), standard_jax():
            return tensor(order) if order else value

    return _from_tensors(lambda _, order: jnp.asarray(plain(order)), 0)(w)


def on_host(function: Callable[[np.ndarray, int], Any], w: Array, size: int) -> Array:
    """A function of `w` under `jit` or `vmap`, for one that needs plain numbers.

    `function(rows, order)` gives the derivatives of that order for a whole batch of `w` at once.
    """

    def evaluate(w: Array, order: int) -> Array:
        shape = (size, *w.shape * order)

        def call(w: Any) -> np.ndarray:
            rows = np.asarray(w).reshape(prod(w.shape[:-1]), w.shape[-1])
            return np.asarray(function(rows, order), float).reshape(*w.shape[:-1], *shape)

        result = jax.ShapeDtypeStruct(shape, np.float64)
        return jax.pure_callback(call, result, w, vmap_method="expand_dims")

    return _from_tensors(evaluate, 0)(w)


def symmetric_tensor(
    entries: Callable[[np.ndarray], np.ndarray], count: int, order: int
) -> np.ndarray:
    """A derivative in `count` inputs, from its `entries` at indices of shape (order, entries)."""
    indices = np.array(list(combinations_with_replacement(range(count), order))).T
    values = entries(indices)
    tensor = np.zeros((*values.shape[:-1], *[count] * order))
    for turned in permutations(indices):
        tensor[(..., *turned)] = values
    return tensor


def _from_tensors(evaluate: Callable[[Array, int], Array], order: int) -> Callable[[Array], Array]:
    """A function whose derivative of each order is the tensor that `evaluate` gives."""
    if order > MAX_ORDER:
        raise ConvergenceError(f"Derivatives are available up to order {MAX_ORDER}.")
    wrapped = jax.custom_jvp(lambda w: evaluate(w, order))
    wrapped.defjvp(lambda at, by: (wrapped(*at), _from_tensors(evaluate, order + 1)(*at) @ by[0]))
    return wrapped
