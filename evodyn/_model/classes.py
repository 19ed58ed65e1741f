"""How a text model's classes, or the entries of its variables, are numbered."""

from collections.abc import Mapping
from math import prod
from typing import NamedTuple


class Group(NamedTuple):
    """Consecutive entries with one name: one for each value of its `indices`, the last inmost."""

    name: str
    indices: Mapping[str, range]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.indices.values()))

    @property
    def size(self) -> int:
        return prod(self.shape)
