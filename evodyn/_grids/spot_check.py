"""Confirming a store that other versions made, by computing some of its points again."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from evodyn._errors import ModelError
from evodyn._grids.chunks import Job
from evodyn._grids.pieces import Piece
from evodyn._grids.store import Store

POINTS = 16
CLOSE = 1e-6  # the relative difference that another method's rounding may make

Row = dict[str, Any]


def confirm(store: Store, done: np.ndarray, job: Job, attractors: bool) -> None:
    """Raise unless some of the points that are `done` come out again, within their errors."""
    if not len(done):
        return
    # An irrational stride keeps the points out of any one row or column of the grid.
    chosen = np.unique(done[(len(done) * (np.arange(POINTS) * 0.6180339887 % 1)).astype(int)])
    repeats = [_rows(job(chosen), chosen)]
    # Chaos amplifies rounding, so a start that differs by rounding shows how much may differ.
    for factor in 1 - 1e-13, 1 + 1e-13:
        grid = copy(job.grid)
        grid.start = grid.start * factor
        repeats.append(_rows(replace(job, grid=grid)(chosen), chosen))
    for index, old, new, *others in zip(
        chosen, _rows(chain(*store.read()), chosen), *repeats, strict=True
    ):
        names = [name for name in old if not (name.startswith("error_") or name.endswith("_error"))]
        if attractors:  # The other columns have no error bars.
            names = [name for name in names if name.startswith(("kind", "period", "mean_"))]
            names *= old[names[0]] != "unresolved"
        erratic = any(_differs(name, new, other) for name in names for other in others)
        for name in names:
            if _differs(name, old, new) and (not erratic or _is_outlier(name, old, [new, *others])):
                raise ModelError(
                    f"The store {store.name} was made by another version of evodyn or JAX, so some "
                    f"of its points were computed again. At {job.grid.describe(index)}, {name!r} "
                    f"was {old[name]} and is now {new.get(name, 'absent')}. The model may have "
                    "changed, or a result may have been corrected. The store is untouched: use "
                    "another folder."
                )


def _rows(pieces: Iterable[Piece], chosen: np.ndarray) -> list[Row]:
    rows: dict[int, Row] = {}
    for piece in pieces:
        for at in np.flatnonzero(np.isin(piece.points, chosen)):
            rows[piece.points.item(at)] = {name: x[at] for name, x in piece.columns.items()}
    return [rows[index] for index in chosen]


def _numbers(name: str, rows: list[Row]) -> np.ndarray | None:
    """The rows' values, if they are numbers of one shape."""
    values = [np.asarray(row.get(name)) for row in rows]
    alike = all(one.dtype.kind == "f" and one.shape == values[0].shape for one in values)
    return np.array(values) if alike else None


def _differs(name: str, one: Row, other: Row) -> bool:
    if (pair := _numbers(name, [one, other])) is None:
        return str(one.get(name)) != str(other.get(name))
    errors = f"error_{name.removeprefix('mean_')}", f"{name}_error"
    allowed = 3 * sum(np.nan_to_num(row.get(error, 0)) for row in (one, other) for error in errors)
    return not np.allclose(pair[0], pair[1], CLOSE, allowed + CLOSE * name.startswith("cv_"), True)


def _is_outlier(name: str, old: Row, repeats: list[Row]) -> bool:
    """Whether a stored number lies far outside the scatter of its repeats."""
    values = _numbers(name, [old, *repeats])
    return values is not None and bool(
        (abs(values[0] - values[1]) > 100 * np.ptp(values[1:], 0)).any()
    )
