"""A CSV file as a table: every row is read, or counted in a remark, or refused by its line.

Skipped are a title, comments, empty rows and a repeated header. The header may be a comment, as
from `numpy.savetxt`, or lack a title for the row names, as from R's `write.table`. Refused are a
row with the wrong number of cells, a row of totals, numbers above the header, and quotation marks
that would hide a row.
"""

import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from evodyn._errors import ModelError
from evodyn._fitting.cells import MOST_ROWS, Table, is_number, listed
from evodyn._fitting.columns import name_of, tidy
from evodyn._fitting.records import Record, records, split, text_of
from evodyn._model.model import Structure

HEADER_WITHIN = 100  # rows from the top
SEPARATORS = ";\t,| "


class Header(NamedTuple):
    """`separator` is that of the rows below. `comment` is true as `numpy.savetxt` writes it."""

    line: int
    titles: list[str]
    separator: str
    comment: bool


def read_table(path: Path, structure: Structure) -> Table:
    """The table in a file, whose header is the row that names a trait."""
    text = text_of(path)
    if not text.strip():
        raise ModelError(f"{path.name} is empty.")
    lines = text.split("\n")
    header = _header(lines, structure)
    if header is None:
        raise ModelError(
            f"{path.name} has no header row that names a trait ({', '.join(structure.traits)}). It "
            f"begins {tidy(text.strip().splitlines()[0][:200])[:60]!r}. Title each column with the "
            "name of a trait or a parameter."
        )
    if len(lines) > MOST_ROWS and sum(map(bool, lines[header.line :])) > MOST_ROWS:
        raise ModelError(f"{path.name} has more than the limit of {MOST_ROWS:,} rows.")
    return _Reading(path.name, header, structure).table(lines)


def _header(lines: list[str], structure: Structure) -> Header | None:
    """The row that names most of the model's names, a trait among them, with numbers below it."""
    best, found = (False, False, 0), None
    for separator in SEPARATORS:
        if separator == " " and best[0]:
            break  # Spaces would split a title, such as "mu along K1", into names too.
        rows, comments = [], []
        for record in islice(records(lines, separator), 100 * HEADER_WITHIN):
            (comments if record.comment else rows).append(record)
            if len(rows) == HEADER_WITHIN:
                break
        options = [
            (Header(row.line, row.cells, separator, False), rows[at + 1 : at + 3] + comments[-2:])
            for at, row in enumerate(rows)
        ]
        # A comment is the header only of the numbers that follow it, however it sets titles apart.
        first = rows[0] if rows else Record(0, [], [])
        for comment in [one for one in comments if one.line < first.line][::-1][:HEADER_WITHIN]:
            for mark in dict.fromkeys(separator + SEPARATORS):
                titles = split(comment.lines[0].strip().lstrip("#").lstrip(" "), mark)
                if len(titles) == len(first.cells) and any(map(is_number, first.cells)):
                    options.append((Header(comment.line, titles, separator, True), [first]))
        for header, below in options:
            names = {name_of(title, structure) for title in header.titles if not is_number(title)}
            cells = [cell for row in below if row.line > header.line for cell in row.cells]
            score = any(map(is_number, cells)), not header.comment, len(names - {None})
            if names & set(structure.traits) and score > best:
                best, found = score, header
    return found


class _Reading:
    """The rows under a header, and what a reader of the result should know about them."""

    def __init__(self, file: str, header: Header, structure: Structure) -> None:
        self.file, self.header, self.structure = file, header, structure
        self.titles = [" ".join(title.split()) for title in header.titles]
        self.remarks: list[str] = []
        self.doubts: list[str] = []

    def table(self, lines: list[str]) -> Table:
        header, above, below = self.header, [], []
        for record in records(lines, header.separator):
            if record.line < header.line:
                above += [] if record.comment else [record]
            elif record.line > header.line and record.cells != header.titles:
                self._check_record(record)
                below.append(record)
        if header.comment:
            self.remarks.append(f"The titles are those in the comment on line {header.line}.")
        self._title_row_names([row for row in below if not row.comment])
        self._check_above(above)
        rows = self._without_comments(below)
        self._check_widths(rows)
        columns = [[_cell(row.cells, at) for row in rows] for at in range(len(self.titles))]
        places = [f"line {row.line} of {self.file}" for row in rows]
        return Table(self.titles, columns, places, self.remarks, self.doubts, header.separator)

    def _refusal(self, record: Record, fault: str) -> ModelError:
        return ModelError(f"In {self.file}, line {record.line} {fault}")

    def _check_record(self, record: Record) -> None:
        if record.fault.startswith("field larger"):
            raise self._refusal(
                record, "has a huge cell, or a quotation mark that is never closed."
            )
        if record.fault:
            raise self._refusal(
                record,
                "has a quotation mark that is never closed, or has text after it is. Remove it, "
                "and write out what a ditto mark stands for.",
            )
        if record.comment and self.header.comment and sorted(record.cells) == sorted(self.titles):
            raise self._refusal(record, "has the titles in another order. Keep to one order.")

    def _is_row(self, cells: list[str]) -> bool:
        """Whether these cells have a number under a trait or a parameter."""
        return any(
            is_number(cell) and name_of(title, self.structure)
            for title, cell in zip(self.titles, cells, strict=False)
        )

    def _title_row_names(self, rows: list[Record]) -> None:
        """R's `write.table` and pandas' `to_string` give the first column no title."""
        if {len(row.cells) for row in rows} != {len(self.titles) + 1}:
            return
        names = [row.cells[0] for row in rows]
        if len(set(names)) < len(names) or not any(row.cells[-1] for row in rows):
            return
        quoted = all(re.match(r'\s*"[^",]*"', row.lines[0]) for row in rows) and not all(
            row.lines[0].count('"') >= 2 * len(row.cells) for row in rows
        )
        counted = names in ([str(at + first) for at in range(len(rows))] for first in (0, 1))
        labelled = not any(map(is_number, names)) and name_of(self.titles[0], self.structure)
        # Decimal commas also make a row one cell too long.
        if quoted or labelled or counted and self.header.separator != ",":
            self.titles.insert(0, "")
            (self.remarks if quoted or labelled else self.doubts).append(
                "The header is one title short, so the first column was read as the rows' names."
            )

    def _check_above(self, above: list[Record]) -> None:
        for row in above:
            if self._is_row(row.cells) and all(map(is_number, filter(None, row.cells))):
                raise self._refusal(
                    row,
                    f"is a row of numbers above the header, which is line {self.header.line}. "
                    "Give the file one table, with its header first.",
                )
        if lines := [row.line for row in above if any(map(is_number, row.cells))]:
            self.doubts.append(f"Skipped the numbers above the header, in {_lines(lines)}.")

    def _without_comments(self, below: list[Record]) -> list[Record]:
        """`#2` is a label if it could not be another of its column's labels, commented out."""
        plain = [row.cells[0] for row in below if not row.comment]
        labels = not name_of(self.titles[0], self.structure)
        numbered = any(re.fullmatch(r"\d\S*", label) for label in plain)
        rows, skipped, unsure = [], [], False
        for row in below:
            if not row.comment:
                rows.append(row)
                continue
            cells = _parsed_as_data(row, self.header.separator)
            label = labels and self._is_row(cells) and re.fullmatch(r"#( ?\d|\w)[^#]*", cells[0])
            if label and (not plain or re.fullmatch(r"# ?\d\S*", cells[0]) and not numbered):
                rows.append(row._replace(cells=cells))
            elif any(map(is_number, row.cells)):
                skipped.append(row.line)
                unsure = unsure or bool(label)
        if skipped:
            count = "1 row that is" if len(skipped) == 1 else f"{len(skipped):,} rows that are"
            said = f"Skipped {count} commented out with #: {_lines(skipped)}."
            advice = " If # begins a label, put the label in quotation marks."
            (self.doubts if unsure else self.remarks).append(said + advice * unsure)
        return rows

    def _hides_rows(self, record: Record) -> bool:
        """Whether a quotation over several lines is ditto marks, rather than a long remark."""
        separator = self.header.separator
        ditto = '"' in map(str.strip, record.lines[0].split(separator.strip(" ") or None))
        return ditto or sum(self._is_row(split(line, separator)) for line in record.lines) > 1

    def _check_widths(self, rows: list[Record]) -> None:
        """A row may stop short only of columns of text, since any of its cells could be the gap."""
        width, separator = len(self.titles), self.header.separator
        needed = width
        while needed and separator != " " and not name_of(self.titles[needed - 1], self.structure):
            if any(is_number(_cell(row.cells, needed - 1)) for row in rows):
                break
            needed -= 1
        for row in rows:
            if row.lines[1:] and self._hides_rows(row):
                raise self._refusal(
                    row,
                    f"opens a quotation that runs to line {row.line + len(row.lines) - 1}, and "
                    "would hide a row. Write out what a ditto mark stands for.",
                )
            count = len(row.cells)
            told = f"has {count} cell{'s' * (count > 1)}, but the header has {width}."
            if any(row.cells[width:]):
                raise self._refusal(
                    row,
                    f"{told} Title every column. With decimal commas, separate the cells with "
                    "semicolons.",
                )
            if count < needed and any(map(is_number, row.cells)):
                raise self._refusal(row, f"{told} Write NA for a value that is missing.")


def _parsed_as_data(comment: Record, separator: str) -> list[str]:
    """A comment's cells, if its `#` were part of the first."""
    mark = re.match(r"\s*(#+ *)", comment.lines[0])
    assert mark
    if separator == " " and mark[1].endswith(" "):
        return ["#", *comment.cells]
    return [mark[1] + comment.cells[0], *comment.cells[1:]]


def _cell(cells: list[str], at: int) -> str:
    return cells[at] if at < len(cells) else ""


def _lines(numbers: list[int]) -> str:
    return f"line{'s' * (len(numbers) > 1)} {listed(list(map(str, numbers)))}"
