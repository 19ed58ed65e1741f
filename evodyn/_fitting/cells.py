"""The numbers in a table's cells, with a decimal point or a decimal comma, and never by a guess."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from evodyn._errors import ModelError

MOST_ROWS = 10**6
MOST_LISTED = 6
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "."}
_NUMBER = re.compile(r"[+-]?((\d+\.?|\d*[.,]\d+)(e[+-]?\d+)?|inf|infinity)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # such as 1,200, which has two readings


class Table(NamedTuple):
    """Columns of raw cells. `places` says where each row is, for a message.

    `remarks` say what was skipped or converted, and `doubts` what may have been misunderstood.
    """

    titles: list[str]
    columns: list[Any]
    places: list[str]
    remarks: list[str]
    doubts: list[str]
    separator: str = ""


def listed(items: list[str]) -> str:
    """The first few, and the number of the rest."""
    if len(items) > MOST_LISTED:
        shown = MOST_LISTED - 1
        items = [*items[:shown], f"{len(items) - shown:,} more"]
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _spelling(cell: object) -> str:
    return str(cell).strip().lower().replace("−", "-")


def is_number(cell: object) -> bool:
    """Whether a cell spells a number, and not a missing one."""
    return bool(_NUMBER.fullmatch(_spelling(cell)))


def is_numeric(cells: Iterable[object]) -> bool:
    """Whether a column holds nothing but numbers, and at least one."""
    filled = set(map(_spelling, cells)) - _MISSING
    return bool(filled) and all(map(is_number, filled))


def _decimal_marks(cells: Iterable[object]) -> set[str]:
    """The marks of the cells in which they cannot be setting thousands apart."""
    texts = {_spelling(cell) for cell in cells if isinstance(cell, str)}
    plain = [text for text in texts if is_number(text) and not _THOUSANDS.fullmatch(text)]
    return {mark for mark in ".," if any(mark in text for text in plain)}


def numbers_of(table: Table, positions: Iterable[int]) -> dict[int, np.ndarray]:
    """These columns as floats, with NaN for an empty cell.

    The mark in 1,234 must be shown to be decimal by other cells: first by those of its column.
    """
    marks = {at: _decimal_marks(table.columns[at]) for at in positions}
    elsewhere = set().union(*marks.values())
    if not elsewhere and table.separator != ";":  # Only semicolons cast doubt on a point.
        elsewhere = {"."}
    return {at: _column(table, at, own or elsewhere) for at, own in marks.items()}


def _column(table: Table, at: int, marks: set[str]) -> np.ndarray:
    numbers = np.full(len(table.places), np.nan)
    for row, cell in enumerate(table.columns[at]):
        if isinstance(cell, Real):
            numbers[row] = float(cell)
            continue
        text = _spelling(cell)
        if text in _MISSING:
            continue
        if fault := _fault(text, marks):
            raise ModelError(
                f"The column {table.titles[at]!r} has {str(cell)[:40]!r} in {table.places[row]}, "
                f"which {fault}"
            )
        numbers[row] = float(text.replace(",", "."))
    return numbers


def _fault(text: str, marks: set[str]) -> str:
    """Why a cell cannot be read, where other cells have these decimal marks."""
    if not is_number(text):
        return (
            "is not a number. Write it plainly, as in 1200.5 or 1.2e-3, leave it empty if it is "
            "missing, or begin the row with # if it is a remark."
        )
    if _THOUSANDS.fullmatch(text) and marks != set(text) & set(".,"):
        small = float(text.replace(",", "."))
        return (
            f"could be {small:g} or {1000 * small:g}. Write it without a mark between the "
            "thousands, or with one more decimal."
        )
    return ""
