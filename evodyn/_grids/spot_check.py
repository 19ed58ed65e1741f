"""Confirming that a store holds this survey, by computing some of its points again."""

from collections.abc import Iterable
from contextlib import closing
from copy import copy
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from evodyn._errors import ModelError
from evodyn._grids.chunks import Job, run
from evodyn._grids.pieces import Piece, Table
from evodyn._grids.store import Store

FEWEST, MOST = 3, 16  # points in a sample
BATCH = 4096  # points compared at a time, when all are
# The relative differences that rounding may make: another machine's, and another method's.
CLOSE, CLOSE_IF_FOREIGN = 1e-9, 1e-6
_FAILURE = "the failure"

Row = dict[str, Any]


def confirm(store: Store, table: Table, job: Job, client: Any, attractors: bool) -> None:
    """Raise unless stored points come out again: a sample, or all if the store is `altered`."""
    done = np.flatnonzero(table.done if store.altered else table.done & ~table.failed)
    if not len(done):
        return
    count = MOST if store.foreign else np.clip(len(done) // 8, FEWEST, MOST)
    # An irrational stride keeps the points out of any one row or column of the grid.
    stride = (len(done) * (np.arange(count - 1) * 0.6180339887 % 1)).astype(int)
    sample = np.unique(done[[*stride, -1]])
    rest = np.setdiff1d(done, sample) if store.altered else done[:0]
    check = _Comparison(store, job, client, attractors)
    for chosen in sample, *(rest[at : at + BATCH] for at in range(0, len(rest), BATCH)):
        stored = _rows(chain.from_iterable(store.read()), chosen)
        for index, old, new in zip(chosen, stored, check.computed(chosen), strict=True):
            if name := check.difference(index, old, new):
                raise ModelError(
                    f"The store {store.name} may hold another survey, so some of its points were "
                    f"computed again. At {job.grid.describe(index)}, {name!r} was "
                    f"{old.get(name, 'absent')} and is now {new.get(name, 'absent')}. "
                    f"{_cause(store, new)} The store is untouched: repeat the call that made it, "
                    "or use another folder."
                )


def _cause(store: Store, new: Row) -> str:
    if _FAILURE in new:
        return f"The point now fails: {new[_FAILURE].rstrip('.')}."
    if store.foreign:
        return (
            "It was made by another version of evodyn or JAX: the model or the measure may have "
            "changed, or a result may have been corrected."
        )
    return "Something that the measure, derive or the model reads has changed, such as a file."


class _Comparison:
    def __init__(self, store: Store, job: Job, client: Any, attractors: bool) -> None:
        self.job, self.client, self.means_only = job, client, attractors and store.foreign
        self.close = CLOSE_IF_FOREIGN if store.foreign else CLOSE

    def computed(self, chosen: np.ndarray, factor: float = 1.0) -> list[Row]:
        """These points, from the start times a factor."""
        grid = copy(self.job.grid)
        grid.start = grid.start * factor
        with closing(run(replace(self.job, grid=grid), chosen, None, self.client)) as chunks:
            return _rows(chain.from_iterable(chunks), chosen)

    def difference(self, index: int, old: Row, new: Row) -> str | None:
        """The name of a value that differs by more than errors, rounding or chance explain."""
        if _FAILURE in old and _FAILURE in new:
            return None
        names = list(old if self.means_only else old | new)
        names = [name for name in names if not any(name in _errors_of(one) for one in names)]
        if self.means_only:  # The other columns have no error bars.
            names = [name for name in names if name.startswith(("kind", "period", "mean_"))]
            names *= old[names[0]] != "unresolved"
        if not (changed := [name for name in names if self._differs(name, old, new)]):
            return None
        # Chaos amplifies rounding, so a start that differs by rounding shows how much may differ.
        others = [self.computed(np.array([index]), f)[0] for f in (1 - 1e-13, 1 + 1e-13)]
        if any(self._differs(name, new, other) for name in names for other in others):
            changed = [name for name in changed if _is_outlier(name, old, [new, *others])]
        return next(iter(changed), None)

    def _differs(self, name: str, one: Row, other: Row) -> bool:
        if (pair := _numbers(name, [one, other])) is None:
            return len({str(np.asarray(row.get(name)).tolist()) for row in (one, other)}) > 1
        errors = [row.get(error, 0) for row in (one, other) for error in _errors_of(name)]
        allowed = 3 * sum(np.nan_to_num(e) for e in errors if np.asarray(e).dtype.kind == "f")
        allowed = allowed + CLOSE_IF_FOREIGN * name.startswith("cv_")
        return not np.allclose(pair[0], pair[1], self.close, allowed, True)


def _errors_of(name: str) -> tuple[str, str]:
    return f"error_{name.removeprefix('mean_')}", f"{name}_error"


def _rows(pieces: Iterable[Piece], chosen: np.ndarray) -> list[Row]:
    rows: dict[int, Row] = {}
    for piece in pieces:
        columns = {f"the derived {k}": x for k, x in piece.derived.items()} | piece.columns
        failure = {_FAILURE: piece.reason} if piece.failed else {}
        for at in np.flatnonzero(np.isin(piece.points, chosen)):
            row = {name: x[at] for name, x in columns.items()}
            rows.setdefault(piece.points.item(at), row | failure)
    return [rows[index] for index in chosen]


def _numbers(name: str, rows: list[Row]) -> np.ndarray | None:
    """The rows' values, if they are numbers of one shape."""
    values = [np.asarray(row.get(name)) for row in rows]
    alike = all(one.dtype.kind == "f" and one.shape == values[0].shape for one in values)
    return np.array(values) if alike else None


def _is_outlier(name: str, old: Row, repeats: list[Row]) -> bool:
    """Whether a stored number lies far outside the scatter of its repeats."""
    values = _numbers(name, [old, *repeats])
    return values is not None and bool(
        (abs(values[0] - values[1]) > 100 * np.ptp(values[1:], 0)).any()
    )
