"""Results as tidy CSV."""

import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._files.numbers import as_dataset
from evodyn._files.record import Record
from evodyn._numerics.atomic import replacing

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

# Dimensions within one observation, such as a species' patches.
_INNER = re.compile(r".+_(class|morph|index\d*)_*")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")


def write_csv(result: Any, path: str | os.PathLike[str]) -> list[Path]:
    """Write one row per observation and one column per variable, and return the files written.

    Observations of another sort, such as a trajectory's events, go in a file of their own, named
    as in `run.event.csv`. Classes and a trait's entries become columns, as in `N[0]`.
    """
    dataset = as_dataset(result)
    path = Path(path)
    written = []
    for dims, names in _tables(dataset):
        frame = _frame(dataset, dims, names)
        if written and frame.empty:
            continue
        sort = re.sub(r"\W", "_", "_".join(map(str, dims)))
        target = path.with_name(f"{path.stem}.{sort}{path.suffix}") if written else path
        with replacing(target) as file:
            frame.to_csv(file, index=False, lineterminator="\r\n", errors="replace")
        written.append(target)
    return written


def _tables(dataset: "Dataset") -> list[tuple[tuple[Hashable, ...], list[Hashable]]]:
    """The dimensions of each table's rows, with its variables. The main table comes first."""
    entries = Record(dataset).indices
    inner = {dim for dim in dataset.dims if dim in entries or _INNER.fullmatch(str(dim))}
    left = {
        name: tuple(dim for dim in variable.dims if dim not in inner)
        for name, variable in dataset.variables.items()
        if name not in dataset.dims
    }
    tables = []
    while left:
        rows = max(left.values(), key=lambda dims: (not _is_events(dims), len(dims)))
        names = [
            name
            for name, dims in left.items()
            if not dims or set(dims) & set(rows) and _is_pulses(dims) <= _is_pulses(rows)
        ]
        # A survey has one row per point, whatever the shapes that its measure returns.
        if "over" in dataset.attrs and not tables:
            rows = min((left[name] for name in names if left[name]), key=len, default=rows)
        tables.append((rows, names))
        left = {name: dims for name, dims in left.items() if name not in names}
    return tables or [(tuple(dataset.dims), [])]


def _is_events(dims: tuple[Hashable, ...]) -> bool:
    return len(dims) == 1 and str(dims[0]).rstrip("_") == "event"


def _is_pulses(dims: tuple[Hashable, ...]) -> bool:
    return len(dims) > 1 and str(dims[0]).rstrip("_") == "pulse"


def _frame(dataset: "Dataset", dims: tuple[Hashable, ...], names: list[Hashable]) -> "DataFrame":
    from pandas import DataFrame

    sizes = {dim: dataset.sizes[dim] for dim in dims}
    columns = []
    for name in [*dims, *names]:
        variable = dataset[name].variable
        extra = {dim: size for dim, size in variable.sizes.items() if dim not in dims}
        values = variable.set_dims({**extra, **sizes}).values
        for index in np.ndindex(*extra.values()):
            labels = [str(dataset[dim].values[i]) for dim, i in zip(extra, index, strict=True)]
            title = f"{name}[{','.join(labels)}]" if labels else str(name)
            columns.append((_inert(title), _cells(np.ravel(values[index]))))
    frame = DataFrame(dict(enumerate(cells for _, cells in columns)))
    frame.columns = [title for title, _ in columns]
    return frame


def _cells(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "OU":
        return values
    return np.array([_inert(v) if isinstance(v, str) else v for v in values.tolist()], object)


def _inert(text: str) -> str:
    """`text`, marked so that no spreadsheet takes it for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text
