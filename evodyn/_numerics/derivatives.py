"""Giving a number that was found by host code the derivatives of a compiled function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from evodyn._errors import ConvergenceError
from evodyn._numerics.tracing import concrete

MAX_ORDER = 3


class Inputs:
    """The traced leaves of a pytree as one vector, with the other leaves held fixed."""

    def __init__(self, tree: Any) -> None:
        leaves, self._shape = jax.tree.flatten(tree)
        self._traced = [isinstance(leaf, Tracer) for leaf in leaves]
        self._known: list[Any] = [concrete(leaf) for leaf in leaves]
        self.traced, self.known = self.select(leaves, jnp), self.select(self._known, np)

    def select(self, tree: Any, xp: Any = np) -> Any:
        """The matching vector from a tree of the same shape."""
        pairs = zip(jax.tree.leaves(tree), self._traced, strict=True)
        return xp.concatenate([xp.ravel(leaf) for leaf, traced in pairs if traced])

    def rebuild(self, vector: Any) -> Any:
        leaves, used = [], 0
        for known, traced in zip(self._known, self._traced, strict=True):
            leaves.append(
                vector[used : used + known.size].reshape(known.shape) if traced else known
            )
            used += traced * known.size
        return jax.tree.unflatten(self._shape, leaves)


def with_derivatives(
    smooth: Callable[[Array, int], Array], w: Array, value: Any, reverse: bool = False
) -> Array:
    """`value`, with the derivatives at `w` of `smooth(w, order)`.

    `smooth` need be right only up to the order that it is told. Unless `reverse`, it need only
    support forward mode: each order builds its whole Jacobian, so reverse mode follows.
    """

    def level(order: int) -> Callable[[Array], Array]:
        def evaluate(w: Array) -> Array:
            if order > MAX_ORDER:
                raise ConvergenceError(f"Derivatives are available up to order {MAX_ORDER}.")
            function: Any = lambda w: smooth(w, order)  # noqa: E731
            for depth in range(order):
                function = (jax.jacrev if reverse and not depth else jax.jacfwd)(function)
            return function(w) if order else jnp.asarray(value)

        wrapped = jax.custom_jvp(evaluate)
        wrapped.defjvp(lambda at, by: (wrapped(*at), level(order + 1)(*at) @ by[0]))
        return wrapped

    return level(0)(w)


def difference_weights(offsets: np.ndarray) -> np.ndarray:
    """Weights that give the first derivative at 0 from the values at these offsets."""
    size = np.abs(offsets).max()
    powers = (offsets / size) ** np.arange(len(offsets))[:, None]
    return np.linalg.solve(powers, np.arange(len(offsets)) == 1) / size
