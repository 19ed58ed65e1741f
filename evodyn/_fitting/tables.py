"""Data of any sort as one table of cells: a dict, a DataFrame, a Dataset or a CSV file."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from evodyn._errors import ModelError
from evodyn._fitting.cells import MOST_ROWS, Table
from evodyn._fitting.columns import name_of
from evodyn._model.model import Model
from evodyn._model.values import as_dict, is_series
from evodyn._model.vectors import entry_label


def table_of(data: Any, model: Model) -> Table:
    """Arrays get a column for each entry, titled as in K[0]."""
    if isinstance(data, str | os.PathLike):
        from evodyn._fitting.delimited import read_table  # and with it pandas, which is slow

        return read_table(Path(data).expanduser(), model._structure)
    pandas = sys.modules.get("pandas")
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(data, xarray.DataArray):
        data = data.to_dataset(name=data.name or "value")
    if xarray and isinstance(data, xarray.Dataset):
        return _from_arrays(_flattened(data, model), model)
    if is_series(data):  # one row, or one column
        row = any(_is_trait(label, model) for label in data.index[:1000])
        data = as_dict(data) if row else data.to_frame()
    if pandas and isinstance(data, pandas.DataFrame):
        levels = [name for name in data.index.names if name is not None and name not in data]
        frame = data.reset_index(levels) if levels else data
        frame = frame.astype(object).where(frame.notna(), None)
        return _from_arrays([(title, cells.tolist()) for title, cells in frame.items()], model)
    if isinstance(data, Mapping):
        check_order(list(data.values()))
        return _from_arrays(list(data.items()), model)
    raise ModelError(
        'data must be a dict of columns such as {"K": [1, 2], "x": [0.3, 0.4]}, a DataFrame, a '
        f"Dataset or the name of a CSV file, not {type(data).__name__}."
    )


def _is_trait(title: object, model: Model) -> bool:
    name = name_of(title, model._structure)
    return name in model._defaults or name in model._structure.vectors


def _entry_columns(given: list[tuple[Any, Any]], model: Model) -> list[tuple[Any, Any]]:
    """The columns, with one for each entry in the place of a whole vector."""
    columns = []
    for title, values in given:
        vector = model._structure.vectors.get(title)
        if vector is None:
            columns.append((title, values))
            continue
        try:
            numbers = np.ma.filled(np.ma.array(values, float), np.nan)
        except (TypeError, ValueError):
            numbers = np.zeros(())
        if numbers.shape[-1:] != (vector.size,):
            raise ModelError(
                f"The column {title!r} needs {vector.size} numbers in each row, one for each entry."
            )
        columns += vector.split(numbers).items()
    return columns


def check_order(columns: list[Any]) -> None:
    """Rows are matched by position, so pandas objects must not list theirs in different orders."""
    indexes = [one.index for one in columns if is_series(one) or hasattr(one, "columns")]
    for index in indexes[1:]:
        if not index.equals(indexes[0]) and set(index) == set(indexes[0]):
            raise ModelError(
                "The pandas columns list the same rows in different orders. Put them in one "
                "DataFrame, or sort each with .sort_index()."
            )


def _flattened(data: Any, model: Model) -> list[tuple[Any, Any]]:
    """A Dataset's variables, with a row for each point of the observed traits' grid."""
    structure = model._structure
    morph = model._structure.own_name("morph")
    within = [morph, *(vector.dimension for vector in structure.vectors.values())]
    observed = [data[key] for key in data.variables if _is_trait(key, model)]
    rows = {dim: data.sizes[dim] for one in observed for dim in one.dims if dim not in within}
    columns = []
    for key, variable in data.variables.items():
        if (vector := structure.vectors.get(key)) and vector.dimension in variable.dims:
            variable = variable.transpose(..., vector.dimension)
        inner = {dim: size for dim, size in variable.sizes.items() if dim not in rows}
        if not inner or name_of(key, structure) or list(inner) == [morph]:
            values = variable.set_dims({**rows, **inner}).values
            columns.append((key, values.reshape(-1, *inner.values())))
    return columns


def _from_arrays(given: list[tuple[Any, Any]], model: Model) -> Table:
    used, others = [], []
    for title, values in _entry_columns(given, model):
        name = name_of(title, model._structure)
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        if isinstance(values, np.ndarray) and values.dtype.kind in "mM":
            values = values.astype(str)  # As a list, times would be counts of nanoseconds.
        try:
            cells = np.array(values.tolist() if hasattr(values, "tolist") else values, object)
        except ValueError:
            cells = np.array([[], None], object)
        if name and any(map(np.ndim, cells.ravel())):
            raise ModelError(f"The rows of the column {title!r} differ in shape. Make them alike.")
        whole = name in model.params and "[" not in str(title)
        constant = cells.shape == (np.shape(model.params[name]) if name and whole else ())
        (used if name else others).append(
            (str(title), cells[None] if constant else cells, constant)
        )
    lengths = {title: len(cells) for title, cells, constant in used if not constant}
    if len(set(lengths.values())) > 1:
        raise ModelError(
            f"The columns differ in length: {lengths}. Give each a value for each row."
        )
    count = max(lengths.values(), default=1)
    if count > MOST_ROWS:
        raise ModelError(f"The data have {count:,} rows, and the limit is {MOST_ROWS:,}.")
    table = Table([], [], [f"row {row} (from 0)" for row in range(count)], [], [])
    for title, cells, constant in used + others:
        for index in np.ndindex(cells.shape[1:]) if constant or len(cells) == count else ():
            first = model._structure.firsts.get(str(name_of(title, model._structure)), ())
            table.titles.append(entry_label(title, index, first))
            table.columns.append(np.broadcast_to(cells[(slice(None), *index)], count))
    return table
