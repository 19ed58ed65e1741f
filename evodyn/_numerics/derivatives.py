"""Giving a number that was found by host code the derivatives of a compiled function."""

from collections.abc import Callable
from functools import cached_property
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from evodyn._errors import ConvergenceError, EvodynError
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


def with_derivatives(
    smooth: Callable[[Array, int], Array],
    w: Array,
    value: Any,
    reverse: bool = False,
    jacobian: Any = None,
) -> Array:
    """`value`, with the derivatives at `w` of `smooth(w, order)`.

    `smooth` need be right only up to the order that it is told. Unless `reverse`, it need only
    support forward mode: each order builds its whole Jacobian, so reverse mode follows. The
    first is not built again if it is given.
    """

    def evaluate(w: Array, order: int) -> Array:
        if order == 0 or (order == 1 and jacobian is not None):
            return jnp.asarray(jacobian if order else value)
        return differentiated(lambda w: smooth(w, order), order, reverse)(w)

    return _from_tensors(evaluate, 0)(w)


def on_host(function: Callable[[Any], Any], w: Array, size: int) -> Array:
    """`function(w)` under `jit` or `vmap`, for a function that needs plain numbers.

    Each call, and each call for a derivative, goes back to Python. One that fails gives NaN.
    """

    def evaluate(w: Array, order: int) -> Array:
        shape = (size, *w.shape * order)

        def call(w: Any) -> np.ndarray:
            try:
                return np.asarray(differentiated(function, order, False)(np.asarray(w)), float)
            except EvodynError:
                return np.full(shape, np.nan)

        result = jax.ShapeDtypeStruct(shape, np.float64)
        return jax.pure_callback(call, result, w, vmap_method="sequential")

    return _from_tensors(evaluate, 0)(w)


def differentiated(function: Any, order: int, reverse: bool) -> Any:
    """The whole derivative of this order. With `reverse`, the first is taken in reverse mode."""
    for depth in range(order):
        function = (jax.jacrev if reverse and not depth else jax.jacfwd)(function)
    return function


def _from_tensors(evaluate: Callable[[Array, int], Array], order: int) -> Callable[[Array], Array]:
    """A function whose derivative of each order is the tensor that `evaluate` gives."""
    if order > MAX_ORDER:
        raise ConvergenceError(f"Derivatives are available up to order {MAX_ORDER}.")
    wrapped = jax.custom_jvp(lambda w: evaluate(w, order))
    wrapped.defjvp(lambda at, by: (wrapped(*at), _from_tensors(evaluate, order + 1)(*at) @ by[0]))
    return wrapped


def difference_weights(offsets: np.ndarray) -> np.ndarray:
    """Weights that give the first derivative at 0 from the values at these offsets."""
    size = np.abs(offsets).max()
    powers = (offsets / size) ** np.arange(len(offsets))[:, None]
    return np.linalg.solve(powers, np.arange(len(offsets)) == 1) / size
