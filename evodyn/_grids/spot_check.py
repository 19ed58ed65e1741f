"""Comparing the stored points of a survey with the same points computed again."""

from collections.abc import Iterable
from contextlib import closing
from copy import copy
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from evodyn._grids.chunks import Job, run
from evodyn._grids.pieces import Piece
from evodyn._grids.store import Store

# The relative differences that rounding may make: another machine's, and another method's.
CLOSE, CLOSE_IF_MIXED = 1e-9, 1e-6
NUDGE = 1e-13  # a relative change in the start that is no more than rounding
ERROR_BARS = 3  # within which two values agree
OUTLIER = 100  # times the range of a value's repeats
_FAILURE = "the failure"

Row = dict[str, Any]


class Comparison:
    """Values must agree within their errors, since the processor may be another.

    But altered functions must be `exact`, since they may ask a slightly different question.
    """

    def __init__(self, store: Store, job: Job, client: Any, attractors: bool) -> None:
        self.store = store
        self.job = job
        self.client = client
        self.means_only = attractors and store.mixed
        self.close = CLOSE_IF_MIXED if store.mixed else CLOSE
        self.exact = store.altered and not store.mixed

    def __call__(self, chosen: np.ndarray) -> str | None:
        """The first difference at these points, in words."""
        stored = _rows(chain.from_iterable(self.store.read()), chosen)
        for index, old, new in zip(chosen, stored, self.computed(chosen), strict=True):
            if name := self.difference(index, old, new):
                fails = f" The point now fails: {new.get(_FAILURE, '').rstrip('.')}."
                return (
                    f"At {self.job.grid.describe(index)}, {name!r} was {old.get(name, 'absent')} "
                    f"and is now {new.get(name, 'absent')}.{fails if _FAILURE in new else ''}"
                )
        return None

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
        if not self.exact:
            names = [name for name in names if not any(name in _errors_of(one) for one in names)]
        if self.means_only:  # The other columns have no error bars.
            names = [name for name in names if name.startswith(("kind", "period", "mean_"))]
            if old[names[0]] == "unresolved":
                return None
        if not (changed := [name for name in names if self._differs(name, old, new)]):
            return None
        # Chaos amplifies rounding, so a start that differs by rounding shows how much may differ.
        # From the very same start, only what is truly random does, such as a time.
        nudge = 0 if self.exact else NUDGE
        factors = 1, 1 - nudge, 1 + nudge
        repeats = [self.computed(np.array([index]), factor)[0] for factor in factors]
        random = {name for name in names if self._differs(name, new, repeats[0])}
        varying = {name for name in names if any(self._differs(name, new, x) for x in repeats)}
        # Under chaos, a label may differ although its repeats do not.
        by_chance = names if varying - random else random
        for name in changed:
            if name not in by_chance or _is_outlier(name, old, [new, *repeats]):
                return name
        return None

    def _differs(self, name: str, one: Row, other: Row) -> bool:
        if (pair := _numbers(name, [one, other])) is None:
            return len({str(np.asarray(row.get(name)).tolist()) for row in (one, other)}) > 1
        bars = () if self.exact else _errors_of(name)
        errors = [row.get(error, 0) for row in (one, other) for error in bars]
        allowed = ERROR_BARS * sum(
            np.nan_to_num(e) for e in errors if np.asarray(e).dtype.kind == "f"
        )
        if name.startswith("cv_"):
            allowed = allowed + CLOSE_IF_MIXED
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
        (abs(values[0] - values[1]) > OUTLIER * np.ptp(values[1:], 0)).any()
    )
