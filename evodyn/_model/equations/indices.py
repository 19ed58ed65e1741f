"""Indices, and the arrays that run over them. An array has an axis for each, in sorted order."""

from collections.abc import Iterable
from enum import IntEnum
from math import prod
from typing import Any, NamedTuple

import numpy as np


class Over(IntEnum):
    """What an index runs over, in the order of the axes."""

    MORPHS = 0
    NUMBERS = 1
    SPACE = 2
    SOURCES = 3  # the places from which a kernel reaches a place


class Span(NamedTuple):
    """`size` whole numbers from `first` on. On a `ring`, the first follows the last."""

    first: int
    size: int
    ring: bool = False

    @property
    def last(self) -> int:
        return self.first + self.size - 1

    def __str__(self) -> str:
        return f"{self.first}..{self.last}"


class Index(NamedTuple):
    """One binding of a name: at `level` 0 by a left side, and higher by each sum within the last.

    The levels below 0 are for indices that the text does not show.
    """

    over: Over
    name: str
    level: int
    span: Span | None = None


Indices = tuple[Index, ...]
OWN = Index(Over.MORPHS, "", 0)  # the type that grows, which may be a mutant
SOURCE = Index(Over.SOURCES, "", 0)


def joined(groups: Iterable[Iterable[Index]]) -> Indices:
    return tuple(sorted({index for group in groups for index in group}))


def those_over(over: Over, indices: Iterable[Index]) -> Indices:
    return tuple(index for index in indices if index.over == over)


def counted(indices: Iterable[Index]) -> Indices:
    """Those whose length is known as the text is read."""
    return those_over(Over.NUMBERS, indices)


def shape_of(indices: Iterable[Index]) -> tuple[int, ...]:
    """That of the counted ones."""
    return tuple(index.span.size for index in indices if index.span)


def size_of(indices: Iterable[Index]) -> int:
    return prod(shape_of(indices))


def aligned(value: Any, own: Indices, wider: Indices) -> Any:
    """An array over its `own` indices, with an axis of length 1 for each other one of `wider`."""
    if own == wider or not own:
        return value
    lengths = iter(value.shape)
    return value.reshape([next(lengths) if index in own else 1 for index in wider])


def spread(value: Any, own: Indices, wider: Indices) -> np.ndarray:
    """The same for a constant over counted indices, repeated along each new axis."""
    return np.broadcast_to(aligned(value, own, wider), shape_of(wider))
