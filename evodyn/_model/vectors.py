"""Traits that are vectors. The engine knows each entry as a scalar trait, with a name such as x[2].

What a user gives is `spread` over the entries on its way in, and what a user or a rule gets is
`gathered` on its way out. The entries are always the last axis.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._errors import ModelError
from evodyn._model.shares import SUM_TOLERANCE, Simplices, as_shares, normalised, with_some
from evodyn._model.values import as_numbers
from evodyn._numerics.tracing import concrete

MOST_WRITTEN, ENDS_WRITTEN = 12, 3  # entries in a sentence, and at each end of a longer vector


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

    def split(self, array: Any) -> dict[str, Any]:
        return {entry: array[..., at] for at, entry in enumerate(self.entries)}

    def joined(self, values: Mapping[str, Any]) -> Any:
        """The inverse of `split`. Entries of different shapes broadcast."""
        entries = [values[entry] for entry in self.entries]
        xp = jnp if any(isinstance(entry, jax.Array) for entry in entries) else np
        shapes = {entry: np.shape(values[entry]) for entry in self.entries}
        if len(set(shapes.values())) > 1:
            try:
                entries = list(xp.broadcast_arrays(*entries))
            except (TypeError, ValueError):
                raise ModelError(
                    f"The entries of {self.name!r} have shapes that do not broadcast: {shapes}."
                ) from None
        return xp.stack(entries, axis=-1)

    def completed(self, given: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
        """All the shares, of which those that are not `given` keep the proportions of `others`."""
        own = {at: given[entry] for at, entry in enumerate(self.entries) if entry in given}
        if len(own) == self.size:
            return self.split(self.checked(self.joined(given)))
        shares = self.joined(dict.fromkeys(self.entries, 0.0) | dict(given))
        if (known := concrete(shares)) is not None:
            if (most := known.sum(axis=-1).max(initial=0)) > 1 + SUM_TOLERANCE:
                names = " and ".join(self.entries[at] for at in own)
                raise ModelError(f"The shares {names} sum to {most:.10g}. They can have 1 at most.")
        return dict(zip(self.entries, with_some(self.joined(others), own), strict=True))


Vectors = Mapping[str, Vector]


# On the way in


def spread(vectors: Vectors, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, with the entries of each vector in its place."""
    entries: dict[str, Any] = {}
    for name, value in values.items():
        if name not in vectors:
            entries[name] = value
            continue
        vector = vectors[name]
        if twice := [entry for entry in vector.entries if entry in values]:
            raise ModelError(
                f"Both {name!r} and its entry {twice[0]!r} are given. Keep one of them."
            )
        entries |= vector.split(vector.checked(value))
    return entries


def completed(
    vectors: Vectors, given: Mapping[str, Any], others: Mapping[str, Any]
) -> dict[str, Any]:
    """Values by entry, with the shares that make way for them, in the proportions of `others`."""
    values = dict(given)
    for vector in vectors.values():
        if vector.simplex and any(entry in given for entry in vector.entries):
            values |= vector.completed(given, others)
    return values


def spread_names(vectors: Vectors, names: Iterable[str]) -> list[str]:
    """`names`, with the entries of each vector in its place."""
    return [x for name in names for x in (vectors[name].entries if name in vectors else (name,))]


def evolving_entries(vectors: Vectors, names: Iterable[str]) -> list[str]:
    """`spread_names` of traits that evolve. A share cannot without its fellows."""
    entries = spread_names(vectors, names)
    for vector in vectors.values():
        named = [entry for entry in vector.entries if entry in entries]
        if vector.simplex and 0 < len(named) < vector.size:
            raise ModelError(
                f"The share {named[0]!r} cannot evolve without the others, since they sum to 1. "
                f"Name the whole trait, {vector.name!r}."
            )
    return entries


def spread_option(vectors: Vectors, given: Mapping[str, Any], argument: str) -> dict[str, Any]:
    """An option by trait, as one by entry. A vector has one number, or one for each entry."""
    entries = {}
    for name in (name for name in given if name in vectors):
        vector = vectors[name]
        array = as_numbers(given[name], argument)
        if array.shape not in ((), (vector.size,)):
            raise ModelError(
                f"{argument} has shape {array.shape} for {name!r}. Give one number, or one for "
                f"each of its {vector.size} entries."
            )
        entries |= vector.split(array + np.zeros(vector.size))
    return entries | {name: value for name, value in given.items() if name not in vectors}


def simplices_among(vectors: Vectors, order: Sequence[tuple[str, int]]) -> Simplices:
    """Of a point whose entries are these pairs of a trait and a morph."""
    shares = {entry: one.name for one in vectors.values() if one.simplex for entry in one.entries}
    groups: dict[tuple[str, int], list[int]] = {}
    for at, (name, morph) in enumerate(order):
        if name in shares:
            groups.setdefault((shares[name], morph), []).append(at)
    return Simplices(list(map(np.array, groups.values())))


def simplices_of(vectors: Vectors, names: Iterable[str]) -> Simplices:
    """Of one type, which has these traits."""
    return simplices_among(vectors, [(name, 0) for name in names])


# On the way out


def gathered(vectors: Vectors, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, with each vector in the place of its entries, if all of those are there."""
    return {
        name: values[name] if name in values else vectors[name].joined(values)
        for name in gathered_names(vectors, values)
    }


def gathered_traits(vectors: Vectors, values: Mapping[str, Any]) -> dict[str, Any]:
    """`gathered` values of the traits themselves. Shares are those that the rules see."""
    named = gathered(vectors, values)
    for name in named.keys() - values.keys():
        if vectors[name].simplex:
            named[name] = normalised(named[name])
    return named


def gathered_names(vectors: Vectors, names: Iterable[str]) -> list[str]:
    """The keys that `gathered` gives."""
    names = list(names)
    whole = _whole(vectors, set(names))
    return list(dict.fromkeys(whole.get(name, name) for name in names))


def _whole(vectors: Vectors, names: Collection[str]) -> dict[str, str]:
    """The vector of each entry whose fellows are all among `names`."""
    return {
        entry: vector.name
        for vector in vectors.values()
        if all(entry in names for entry in vector.entries)
        for entry in vector.entries
    }


def entry_label(name: str, place: Sequence[int], first: Sequence[int] = ()) -> str:
    """The name of the number at a place in an array whose axes count from `first`, or from 0."""
    numbers = np.add(place, first) if len(first) == len(place) > 0 else place
    return f"{name}[{','.join(map(str, numbers))}]" if len(place) else name


def briefly(vectors: Vectors, names: Sequence[str]) -> list[str]:
    """Names of traits and entries for a sentence. Many entries of one vector are counted."""
    words = {name: name for name in names}
    for vector in vectors.values():
        own = [entry for entry in vector.entries if entry in words]
        if len(own) > ENDS_WRITTEN:
            words |= dict.fromkeys(own, f"{len(own)} entries of {vector.name}")
    return list(dict.fromkeys(words.values()))


def written(texts: Any) -> str:
    """A vector whose entries are these texts, as [1, 2], or those of several morphs in brackets."""
    if np.ndim(texts) > 1:
        rows = list(map(written, texts))
        return rows[0] if len(rows) == 1 else f"({', '.join(rows)})"
    if len(texts) > MOST_WRITTEN:
        texts = [*texts[:ENDS_WRITTEN], "...", *texts[-ENDS_WRITTEN:]]
    return f"[{', '.join(texts)}]"


def described(vectors: Vectors, values: Mapping[str, Any], text: Callable[[Any], str]) -> str:
    """Trait values by entry, for a message. `text` writes a number, or a scalar's morphs."""
    parts = []
    for name, value in gathered_traits(vectors, values).items():
        if name in vectors:
            texts = np.reshape([text(one) for one in np.ravel(value)], np.shape(value))
            parts.append(f"{name} = {written(texts)}")
        else:
            parts.append(f"{name} = {text(value)}")
    return ", ".join(parts)
