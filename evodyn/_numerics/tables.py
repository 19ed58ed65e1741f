"""Records whose arrays have one row for each problem of a block.

The rows lie on the *last* axis. That is the layout of the compiled kernels, and NumPy is up to
forty times faster in it on the tiny arrays of one row.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np


def take(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`array[..., rows]`, with the rows still adjacent in memory."""
    return array.compress(rows, -1) if rows.dtype == bool else array.take(rows, -1)


def total(array: np.ndarray) -> np.ndarray:
    """The sum over the first axis. Unlike NumPy's, it rounds the same for any number of rows."""
    return np.add.reduce(array) if len(array) < 8 else np.add.accumulate(array)[-1]


def largest(array: np.ndarray, where: Any = True) -> np.ndarray:
    """The largest size over the first axis, or 0."""
    return np.maximum.reduce(
        np.abs(array if where is True else np.where(where, array, 0)), initial=0
    )


def length(vectors: np.ndarray) -> np.ndarray:
    """The Euclidean norm over the first axis."""
    return np.sqrt(total(vectors * vectors))


class Table:
    """The base of such dataclasses. A field that is not an array or a table belongs to all rows."""

    def _map(self, change: Any) -> Self:
        other = object.__new__(type(self))
        fields = vars(other)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                value = change(value)
            elif isinstance(value, Table):
                value = value._map(change)
            fields[name] = value
        return other

    def take(self, rows: np.ndarray) -> Self:
        """Some rows, by index or by mask. A mask of all rows gives the table itself."""
        if rows.dtype == bool:
            if np.count_nonzero(rows) == len(rows):
                return self
            rows = rows.nonzero()[0]
        return self._map(lambda array: array.take(rows, -1))

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        """All their rows, in order."""
        other = tables[0]._map(lambda array: array)
        for name, value in vars(other).items():
            parts = [getattr(one, name) for one in tables]
            if isinstance(value, np.ndarray | Table):
                vars(other)[name] = (
                    value.joined(parts) if isinstance(value, Table) else np.concatenate(parts, -1)
                )
        return other

    def copy(self) -> Self:
        return self._map(lambda array: array.copy("K"))

    def but(self, **fields: Any) -> Self:
        """The same arrays except for these fields: `dataclasses.replace`, five times as fast."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **fields)
        return other

    def put(self, rows: np.ndarray, part: Self) -> None:
        """The inverse of `take`."""
        if part is self:
            return
        rows = rows.nonzero()[0] if rows.dtype == bool else rows
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                value[..., rows] = getattr(part, name)
            elif isinstance(value, Table):
                value.put(rows, getattr(part, name))

    def where(self, mask: np.ndarray) -> Iterator[Self]:
        """For a loop that runs once on the marked rows, if there are any, and keeps its changes."""
        if np.count_nonzero(mask):
            yield (part := self.take(mask))
            self.put(mask, part)

    def row(self, index: int) -> Self:
        """One row, without the last axis."""
        return self._map(lambda array: array.item(index) if array.ndim == 1 else array[..., index])
