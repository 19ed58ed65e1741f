"""Traits that are vectors. The engine knows each entry as a scalar trait, with a name such as x[2].

What a user gives is `spread` over the entries on its way in, and what a user or a rule gets is
`gathered` on its way out. The entries are always the last axis.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._errors import ModelError
from evodyn._model.values import as_numbers, as_shares


@dataclass(frozen=True)
class Vector:
    """Its entries are numbered from `first`, along a dimension that the user may call `index`."""

    name: str
    size: int
    simplex: bool = False
    index: str | None = None
    first: int = 0

    @property
    def numbers(self) -> range:
        return range(self.first, self.first + self.size)

    @cached_property
    def entries(self) -> tuple[str, ...]:
        return tuple(f"{self.name}[{number}]" for number in self.numbers)

    @property
    def dimension(self) -> str:
        return self.index or f"{self.name}_index"

    def checked(self, value: Any) -> Any:
        """A user's value, as an array with the entries last."""
        what = f"Trait {self.name!r}"
        array = as_numbers(value, what)
        if array.shape[-1:] != (self.size,):
            raise ModelError(
                f"{what} has {self.size} entries, but its value has shape {array.shape}. Give "
                f"{self.size} numbers for one morph, or a row of {self.size} for each of several."
            )
        return as_shares(array, what) if self.simplex else array


Vectors = Mapping[str, Vector]


def spread(vectors: Vectors, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, with the entries of each vector in its place."""
    entries: dict[str, Any] = {}
    for name, value in values.items():
        if name not in vectors:
            entries[name] = value
            continue
        vector = vectors[name]
        for entry in (entry for entry in vector.entries if entry in values):
            raise ModelError(f"Both {name!r} and its entry {entry!r} are given. Keep one of them.")
        array = vector.checked(value)
        entries.update({entry: array[..., at] for at, entry in enumerate(vector.entries)})
    return entries


def spread_names(vectors: Vectors, names: Iterable[str]) -> list[str]:
    """`names`, with the entries of each vector in its place."""
    return [x for name in names for x in (vectors[name].entries if name in vectors else (name,))]


def gathered(vectors: Vectors, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, with each vector in the place of its entries, if all of those are there."""
    whole = _complete(vectors, values)
    named: dict[str, Any] = {}
    for name, value in values.items():
        vector = whole.get(name)
        if vector is None:
            named[name] = value
        elif vector.name not in named:
            named[vector.name] = _stacked([values[entry] for entry in vector.entries])
    return named


def gathered_names(vectors: Vectors, names: Iterable[str]) -> list[str]:
    """The keys that `gathered` gives."""
    names = list(names)
    whole = _complete(vectors, set(names))
    return list(dict.fromkeys(whole[name].name if name in whole else name for name in names))


def _complete(vectors: Vectors, names: Any) -> dict[str, Vector]:
    """The vector of each entry whose fellows are all among `names`."""
    return {
        entry: vector
        for vector in vectors.values()
        if all(entry in names for entry in vector.entries)
        for entry in vector.entries
    }


def _stacked(entries: list[Any]) -> Any:
    xp = jnp if any(isinstance(entry, jax.Array) for entry in entries) else np
    if len({np.shape(entry) for entry in entries}) > 1:
        entries = list(xp.broadcast_arrays(*entries))
    return xp.stack(entries, axis=-1)
