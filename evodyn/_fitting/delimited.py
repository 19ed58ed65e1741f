"""A CSV file as a table. pandas reads the cells, and this says which lines are the table.

Skipped are title lines, comments, empty rows and a repeated header. Every other line is one row,
or is refused by its number. So lines are held as a Series, whose index is that number.
"""

import re
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from evodyn._errors import ModelError
from evodyn._fitting.cells import MOST_ROWS, Table, is_number, listed
from evodyn._fitting.columns import name_of, tidy
from evodyn._model.model import Structure
from evodyn._model.text_files import Text, text_of

MOST_BYTES = 64 * 2**20
HEADER_WITHIN = 100  # lines from the top, besides comments and empty ones
BLANKS = " "  # as a separator, it stands for any run of spaces and tabs
SEPARATORS = ";", "\t", ",", "|", BLANKS
_EMPTY_ROW = r'(?:[\s,;|\x1a]|"")*'  # \x1a is DOS's end of file

Lines = Any  # a Series of text, by line number


class Header(NamedTuple):
    """`named` are the positions of the titles that mean a parameter or a trait."""

    line: int
    separator: str
    titles: list[str]
    named: list[int]


def read_table(path: Path, structure: Structure) -> Table:
    """The table in a file, whose header is the row that names a trait."""
    text = _text(path)
    lines = _filled_lines(text.content)
    if lines.empty:
        raise ModelError(f"{path.name} is empty.")
    is_comment = lines.str.match(r"\s*#")
    comments = lines[is_comment]
    lines = lines[~is_comment]
    try:
        header = _header(lines, structure)
        if header is None:
            raise _no_header(lines, comments, structure)
        rows = _rows(lines, header)
        doubts = _numbers_above(lines, header)
        remarks = _rows_in_comments(comments, header)
    except ModelError as error:
        raise ModelError(f"In {path.name}, {error}", line=error.line) from None
    if text.assumed and not all(title.isascii() for title in header.titles):
        remarks.append(f"The titles are not in UTF-8. In Windows-1252 they are {header.titles}.")
    columns = [cells.to_numpy() for _, cells in rows.items()]
    places = [f"line {line} of {path.name}" for line in rows.index]
    separator = header.separator if len(columns) > 1 else ""
    return Table(header.titles, columns, places, remarks, doubts, separator)


def _text(path: Path) -> Text:
    try:
        return text_of(path, MOST_BYTES)
    except OSError as error:
        raise ModelError(f"The data file {str(path)!r} cannot be read: {error.strerror}.") from None
    except ModelError as error:
        raise ModelError(
            f"{path.name}: {error} If it is a workbook or a netCDF file, save it as CSV, or read "
            "it with pandas or xarray and pass the result."
        ) from None


def _filled_lines(text: str) -> Lines:
    lines = pd.Series(re.split(r"\r*\n|\r", text), dtype=object)
    lines.index += 1
    return lines[~lines.str.fullmatch(_EMPTY_ROW)]


def _refuse_first(faulty: Any, fault: str) -> None:
    """Raise for the first line at which the Series `faulty` is true."""
    if faulty.any():
        line = int(faulty.idxmax())
        raise ModelError(f"line {line} {fault}", line=line)


def _spaced(lines: Lines, separator: str) -> Lines:
    if separator == BLANKS:
        return lines.str.replace(r"\s+", BLANKS, regex=True).str.strip()
    return lines


def _masked(lines: Lines, separator: str) -> Lines:
    """The lines with a letter for each quoted cell, so that every separator left is a true one."""
    mark = re.escape(separator)
    quoted = rf'(^|{mark}) *"(?:[^"]|"")*+" *?(?={mark}|$)'
    return _spaced(lines, separator).str.replace(quoted, r"\1q", regex=True)


def _is_misquoted(lines: Lines, separator: str) -> Any:
    """Whether a quotation does not end with its cell, so that it would swallow what follows."""
    return _masked(lines, separator).str.contains(rf'(?:^|{re.escape(separator)}) *"')


def _widths(masked: Lines, separator: str) -> Any:
    return masked.str.count(re.escape(separator)) + 1


def _cells(lines: Lines, separator: str, width: int | None = None) -> Any:
    """A DataFrame with `width` cells of each line that is not misquoted, or with all of them."""
    lines = lines[~_is_misquoted(lines, separator)]
    if lines.empty:
        return pd.DataFrame(columns=range(width or 0))
    columns = list(range(width or _widths(_masked(lines, separator), separator).max()))
    # pandas takes the width from the first line.
    ruler = separator.join(map(str, columns))
    source = StringIO("".join(f"{line}\n" for line in (ruler, *_spaced(lines, separator))))
    options: dict[str, Any] = {"dtype": object, "na_filter": False, "skip_blank_lines": False}
    options |= {"usecols": columns, "index_col": False, "skipinitialspace": True}
    cells = pd.read_csv(source, sep=separator, **options)
    return cells.map(str.strip).set_axis(lines.index).set_axis(columns, axis="columns")


def _header(lines: Lines, structure: Structure) -> Header | None:
    """Of the lines that name a trait, the one that looks most like a header."""
    ranked = []
    for separator in SEPARATORS:
        top = _cells(lines.iloc[:HEADER_WITHIN], separator)
        rows = top.to_numpy().tolist()
        for at, cells in enumerate(rows):
            names = [None if is_number(cell) else name_of(cell, structure) for cell in cells]
            if not any(name in structure.traits for name in names):
                continue
            width = max(column for column, cell in enumerate(cells) if cell) + 1
            named = [column for column, name in enumerate(names) if name]
            header = Header(int(top.index[at]), separator, cells[:width], named)
            heads_numbers = any(_has_data(below, header) for below in rows[at + 1 : at + 2])
            # Blanks come last, since they would split a title such as "x along K" into names too.
            ranked.append(((heads_numbers, len(named), separator != BLANKS, width), header))
    return max(ranked, key=lambda pair: pair[0])[1] if ranked else None


def _has_data(cells: Any, header: Header) -> bool:
    return any(is_number(cells[column]) for column in header.named)


def _no_header(lines: Lines, comments: Lines, structure: Structure) -> ModelError:
    if hidden := _header(comments.str.replace("#", " "), structure):
        return ModelError(
            f"line {hidden.line} is a comment, and no other names a trait. If it is the header, "
            'remove its #. numpy.savetxt leaves that out with comments="".',
            line=hidden.line,
        )
    first = tidy(pd.concat([lines, comments]).iloc[0][:200])[:60]
    return ModelError(
        f"there is no header row that names a trait ({', '.join(structure.traits)}). It begins "
        f"{first!r}. Title each column with the name of a trait or a parameter."
    )


def _rows(lines: Lines, header: Header) -> Any:
    """The cells below the header, as a DataFrame with one column for each title."""
    separator = header.separator
    width = len(header.titles)
    lines = lines[(lines.index > header.line) & (lines != lines[header.line])]
    if len(lines) > MOST_ROWS:
        raise ModelError(f"there are more than the limit of {MOST_ROWS:,} rows.")
    _refuse_first(
        _is_misquoted(lines, separator),
        "has a quotation mark that is not closed at the end of its cell. Keep each cell on one "
        "line, and write out what a ditto mark stands for.",
    )
    masked = _masked(lines, separator)
    _refuse_first(
        _widths(masked.str.rstrip(f"{separator} "), separator) > width,
        f"has more cells than the header's {width}. Title every column, also one of row names. "
        "With decimal commas, separate the cells with semicolons.",
    )
    rows = _cells(lines, separator, width)
    # Any cell of a short row could be the one that is missing, unless only remarks are.
    numeric = [column for column in rows if any(map(is_number, rows[column]))]
    needed = width if separator == BLANKS else max(*header.named, *numeric, 0) + 1
    short = rows[_widths(masked, separator) < needed]
    _refuse_first(
        short.map(is_number).any(axis="columns"),
        f"has fewer cells than the header's {width}. Write NA for a value that is missing.",
    )
    return rows


def _numbers_above(lines: Lines, header: Header) -> list[str]:
    """A doubt if the title lines hold numbers, which may have been meant as conditions."""
    above = _cells(lines[lines.index < header.line], header.separator, len(header.titles))
    numbers = above.map(is_number).astype(bool)
    nothing_else = (numbers | (above == "")).all(axis="columns")
    # A lone number, such as a year, is a title unless the table has only one column.
    several = numbers.sum(axis="columns") >= min(2, len(header.titles))
    _refuse_first(
        nothing_else & several,
        f"is a row of numbers above the header, which is line {header.line}. Give the file one "
        "table, with its header first.",
    )
    skipped = above.index[numbers.any(axis="columns")].tolist()
    return [f"Skipped the numbers above the header, in {_lines(skipped)}."] if skipped else []


def _rows_in_comments(comments: Lines, header: Header) -> list[str]:
    """A remark if rows are commented out. One that may only begin with # is refused."""
    comments = comments[comments.index > header.line]
    cells = _cells(comments.str.lstrip("# \t"), header.separator, len(header.titles))
    numbers = cells.map(is_number).astype(bool)
    # As a label such as "#2", or a spreadsheet's "#N/A", the # would be part of the first cell.
    attached = comments[cells.index].str.match(r"\s*#(\w|\s+\d)").astype(bool)
    is_value = numbers[0] & (0 in header.named)
    is_row = numbers[header.named].any(axis="columns")
    _refuse_first(
        is_row & attached & ~is_value,
        "may be a comment, or a row whose first cell begins with #. Put that cell in quotation "
        "marks, or begin a comment with ##.",
    )
    skipped = cells.index[is_row].tolist()
    if not skipped:
        return []
    count = "1 row that is" if len(skipped) == 1 else f"{len(skipped):,} rows that are"
    return [f"Skipped {count} commented out with #: {_lines(skipped)}."]


def _lines(numbers: list[int]) -> str:
    word = "line" if len(numbers) == 1 else "lines"
    return f"{word} {listed(list(map(str, numbers)))}"
