"""Telling plain numbers from those that JAX is differentiating or compiling."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from evodyn._numerics.jaxprs import Tracer


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation is following any leaf."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: Any) -> np.ndarray | None:
    """The number behind `value`, or None under `jit` or `vmap`, where there is none yet."""
    if isinstance(value, Tracer):
        value = jax.lax.stop_gradient(value)
    return None if isinstance(value, Tracer) else np.asarray(value)


def is_staged(tree: Any) -> bool:
    """Whether `jit` or `vmap` hides the value of any leaf, or would hide what is made from it."""
    # Any operation would tell, and this one has nothing to compile.
    if isinstance(checkpoint_name(np.zeros(()), ""), Tracer):
        return True
    return any(concrete(leaf) is None for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer))


def plain(value: Any) -> Any:
    """A float for a concrete scalar, a NumPy array for a concrete array; tracers pass through."""
    if isinstance(value, Tracer):
        return value
    array = np.asarray(value)
    return float(array) if array.ndim == 0 else array


@jax.tree_util.register_pytree_node_class
class LazyDict(Mapping[str, Any]):
    """A dict whose entries are made when read, so that an unused one needs no derivative."""

    def __init__(self, names: Sequence[str], make: Callable[[str], Any]) -> None:
        self._names, self._make = tuple(names), cache(make)

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return self._make(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), self._names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Sequence[Any]) -> "LazyDict":
        return cls(names, dict(zip(names, values, strict=True)).__getitem__)
