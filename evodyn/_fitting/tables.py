"""Data of any sort as one table of cells: a dict, a DataFrame, a Dataset or a CSV file."""

import codecs
import csv
import io
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evodyn._errors import ModelError
from evodyn._fitting.columns import candidates, tidy
from evodyn._model.model import Model, Structure

MOST_BYTES, MOST_ROWS = 2**26, 10**6
HEADER_WITHIN = 100  # rows from the top
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Table(NamedTuple):
    """Columns of raw cells. `places` says where each row is, for a message."""

    titles: list[str]
    columns: list[Any]
    places: list[str]
    separator: str = ""


def table_of(data: Any, model: Model) -> Table:
    """Arrays get a column for each entry, titled as in K[0]."""
    if isinstance(data, str | os.PathLike):
        return _from_file(Path(data).expanduser(), model._structure)
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if xarray and isinstance(data, xarray.DataArray):
        data = data.to_dataset(name=data.name or "value")
    if xarray and isinstance(data, xarray.Dataset):
        return _from_arrays(_flattened(data, model), model)
    if pandas and isinstance(data, pandas.Series):
        data = data.to_frame()
    if pandas and isinstance(data, pandas.DataFrame):
        levels = [name for name in data.index.names if name is not None and name not in data]
        frame = data.reset_index(levels) if levels else data
        frame = frame.astype(object).where(frame.notna(), None)
        return _from_arrays([(title, cells.tolist()) for title, cells in frame.items()], model)
    if isinstance(data, Mapping):
        return _from_arrays(list(data.items()), model)
    raise ModelError(
        'data must be a dict of columns such as {"K": [1, 2], "x": [0.3, 0.4]}, a DataFrame, a '
        f"Dataset or the name of a CSV file, not {type(data).__name__}."
    )


def _name_of(title: Any, structure: Structure) -> str | None:
    """The parameter or trait that a title is likely to mean."""
    names = [meaning.name for meaning in candidates(str(title), structure)]
    return next((n for n in names if n in structure.traits or n in structure.param_names), None)


def _flattened(data: Any, model: Model) -> list[tuple[Any, Any]]:
    """A Dataset's variables, with a row for each point of the observed traits' grid."""
    structure, morph = model._structure, model._structure.own_name("morph")
    observed = [data[key] for key in data.variables if _name_of(key, structure) in model.traits]
    rows = {dim: data.sizes[dim] for one in observed for dim in one.dims if dim != morph}
    columns = []
    for key, variable in data.variables.items():
        inner = {dim: size for dim, size in variable.sizes.items() if dim not in rows}
        if not inner or _name_of(key, structure) or list(inner) == [morph]:
            values = variable.set_dims({**rows, **inner}).values
            columns.append((key, values.reshape(-1, *inner.values())))
    return columns


def _from_arrays(given: list[tuple[Any, Any]], model: Model) -> Table:
    used, others = [], []
    for title, values in given:
        name = _name_of(title, model._structure)
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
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
    table = Table([], [], [f"row {row} (from 0)" for row in range(count)])
    for title, cells, constant in used + others:
        for index in np.ndindex(cells.shape[1:]) if constant or len(cells) == count else ():
            table.titles.append(f"{title}[{','.join(map(str, index))}]" if index else title)
            table.columns.append(np.broadcast_to(cells[(slice(None), *index)], count))
    return table


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ModelError(f"The data file {str(path)!r} cannot be read: {error.strerror}.") from None
    if len(content) > MOST_BYTES:
        raise ModelError(f"{path.name} is larger than the limit of {MOST_BYTES >> 20} MB.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x1f\x8b")):
        raise ModelError(
            f"{path.name} is a workbook, an archive or a netCDF file, not text. Save it as CSV, or "
            "read it with pandas or xarray and pass the result."
        )
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content.rstrip(b"\0").count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ModelError(
                f"{path.name} is damaged, or not text. Save it again as CSV."
            ) from None
        text = content.decode("cp1252", "replace")  # Digits are the same in every code page.
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _rows(text: str, separator: str, most: int) -> list[tuple[int, list[str]]]:
    """The first rows that are neither empty nor a comment, each with the number of its line."""
    lines = (
        "\n" if re.match(r"\s*(#(?![NVDR]\w*[/!?])|sep=.\s*$)", line) else line
        for line in io.StringIO(text, newline=None)
    )
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader, rows = csv.reader(lines, delimiter=separator, skipinitialspace=True), []
    for cells in reader:
        if any("\n" in cell for cell in cells[-1:]) and text.count('"') % 2:
            raise csv.Error("a quotation mark is never closed")
        if any(cells := [tidy(cell) for cell in cells]):
            rows.append((reader.line_num, cells))
        if len(rows) >= most:
            break
    return rows


def _header(text: str, structure: Structure) -> tuple[str, int] | None:
    """The separator, and the row that names most of the model's names, a trait among them."""
    best, found = (0, False), None
    for separator in ";\t,| ":
        if separator == " " and found and best[1]:
            break  # Spaces would split a title, such as "mu along K1", into names too.
        try:
            rows = _rows(text, separator, HEADER_WITHIN)
        except csv.Error:
            continue
        for position, (_, cells) in enumerate(rows):
            names = {
                _name_of(cell, structure) for cell in cells if cell[:1].isalpha() or "_" in cell
            }
            below = [cell for _, row in rows[position + 1 : position + 3] for cell in row]
            numeric = any(re.fullmatch(r"[-+−]?\d*[.,]?\d+([eE].*)?", cell) for cell in below)
            score = len(names - {None}), numeric
            if names & set(structure.traits) and score[::-1] > best[::-1]:
                best, found = score, (separator, position)
    return found


def _from_file(path: Path, structure: Structure) -> Table:
    text = _text_of(path)
    if not text.strip():
        raise ModelError(f"{path.name} is empty.")
    separator, position = _header(text, structure) or (",", None)
    try:
        rows = _rows(text, separator, MOST_ROWS + HEADER_WITHIN + 1)
    except csv.Error as error:
        raise ModelError(f"{path.name} cannot be read as CSV: {error}.") from None
    if position is None:
        raise ModelError(
            f"{path.name} has no header row that names a trait ({', '.join(structure.traits)}). It "
            f"begins {tidy(text.strip().splitlines()[0])[:60]!r}. Title each column with the name "
            "of a trait or a parameter."
        )
    titles = rows[position][1]
    rows = [(line, cells) for line, cells in rows[position + 1 :] if cells != titles]
    if len(rows) > MOST_ROWS:
        raise ModelError(f"{path.name} has more than the limit of {MOST_ROWS:,} rows.")
    for line, cells in rows:
        if any(cells[len(titles) :]):
            raise ModelError(
                f"In {path.name}, line {line} has {len(cells)} cells, but the header has "
                f"{len(titles)}. Title every column. With decimal commas, separate the cells with "
                "semicolons."
            )
    columns = [[(cells[at:] or [""])[0] for _, cells in rows] for at in range(len(titles))]
    return Table(titles, columns, [f"line {line} of {path.name}" for line, _ in rows], separator)
