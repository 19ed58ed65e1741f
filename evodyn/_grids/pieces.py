"""The findings at some points of a grid, and the table that gathers them in any order."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from evodyn._errors import EvodynError

SHORT = 16  # longer texts stay Python strings, which equal cells can share


class Piece(NamedTuple):
    """Finished points, by flat index. A column has a row for each: booleans, floats or objects.

    `derived` holds the values that were derived from the grid's.
    """

    points: np.ndarray
    columns: dict[str, np.ndarray]
    reason: str = ""
    failed: bool = False
    derived: dict[str, np.ndarray] = {}


def failure(points: Any, error: Exception) -> Piece:
    """The record of points that raised `error`."""
    named = "" if isinstance(error, EvodynError) else f"{type(error).__name__}: "
    return Piece(np.atleast_1d(points), {}, f"{named}{error}".rstrip(": ")[:2000], True)


class Method(NamedTuple):
    """How to measure points, `size` at a time."""

    run: Callable[[Any], list[Piece]]
    size: int
    threaded: bool = True


class Columns:
    """Columns over all points. Their types and shapes widen to hold whatever is put in."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._values = {}
        self._rank: dict[str, tuple[int, int]] = {}
        self._booleans: dict[str, float] = {}  # how many were put, or NaN once anything else was

    def put(self, points: np.ndarray, columns: dict[str, np.ndarray]) -> None:
        for position, (name, new) in enumerate(columns.items()):
            rank = int(points.min()), position
            self._rank[name] = min(self._rank.get(name, rank), rank)
            booleans = new.size if new.dtype == bool else np.nan
            self._booleans[name] = self._booleans.get(name, 0) + booleans
            values = self._values[name] = self._widened(self._values.get(name), new)
            new = new.reshape(new.shape + (1,) * (values.ndim - new.ndim))
            values[(points, *map(slice, new.shape[1:]))] = new if new.dtype == object else new + 0.0

    def _widened(self, old: np.ndarray | None, new: np.ndarray) -> np.ndarray:
        if old is None:
            return np.full((self._count, *new.shape[1:]), np.nan, np.result_type(new, float))
        rank = max(old.ndim, new.ndim)
        sizes = [a.shape[1:] + (1,) * (rank - a.ndim) for a in (old, new)]
        shape = (self._count, *map(max, *sizes))
        if shape == old.shape and np.result_type(old, new) == old.dtype:
            return old
        wider = np.full(shape, np.nan, np.result_type(old, new))
        wider[(slice(None), *map(slice, sizes[0]))] = old.reshape(self._count, *sizes[0])
        return wider

    def finished(self) -> dict[str, np.ndarray]:
        """Each column. A gap is NaN or "", and makes booleans into 1 and 0."""
        columns = {}
        for name in sorted(self._rank, key=self._rank.__getitem__):
            values = self._values.pop(name)
            if values.dtype == object:
                values = _as_text(values)
            columns[name] = values.astype(bool) if self._booleans[name] == values.size else values
        return columns


def _as_text(values: np.ndarray) -> np.ndarray:
    cells = values.reshape(-1)
    for index, cell in enumerate(cells):
        if type(cell) is not str:
            cells[index] = "" if cell != cell else sys.intern(str(cell))
    longest = max(map(len, set(cells)), default=0)
    return values.astype(f"U{max(longest, 1)}") if longest <= SHORT else values


class Table:
    """Everything that is known of a grid so far."""

    def __init__(self, count: int) -> None:
        self.done, self.failed = np.zeros((2, count), bool)
        self.reasons = np.full(count, "", object)
        self.columns = Columns(count)
        self.derived = Columns(count)

    def put(self, pieces: list[Piece]) -> None:
        for piece in pieces:
            # Two runs that shared a store may both have finished a point.
            new = ~self.done[piece.points]
            if not len(points := piece.points[new]):
                continue
            self.done[points] = True
            self.failed[points] = piece.failed
            self.reasons[points] = sys.intern(piece.reason)
            self.columns.put(points, {name: v[new] for name, v in piece.columns.items()})
            self.derived.put(points, {name: v[new] for name, v in piece.derived.items()})
