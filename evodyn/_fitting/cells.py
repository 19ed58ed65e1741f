"""The numbers in a table's cells, however they are spelt, and never by a guess.

`0,125`, `1 200`, `1.2×10³` and `50%` are read. So is `1.200`, as 1200, in a column that has `2,5`.
`10²`, a footnote's mark, and a `1,200` that its column does not settle are refused.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from evodyn._errors import ModelError
from evodyn._fitting.columns import tidy

MOST_ROWS = 10**6
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "."}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")
# By decimal mark: a number whose thousands are set apart.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’])\d{3}(\1\d{3})*(,\d*)?"),
}
_TIMES_TEN = re.compile(r"(?<=\d) ?[×x·*] ?10(\^[-+−]?\d+|[⁻⁺]?[⁰¹²³⁴-⁹]+)$")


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
    *first, last = items if len(items) <= 6 else [*items[:5], f"{len(items) - 5:,} more"]
    return f"{', '.join(first)} and {last}" if first else last


def _readings(cell: object) -> dict[str, float]:
    """The number that a cell spells with each decimal mark that makes sense of it."""
    if isinstance(cell, int | float | np.integer | np.floating):
        return dict.fromkeys(".,", float(cell))
    text = _TIMES_TEN.sub(lambda power: "e" + tidy(power[1]).lstrip("^"), str(cell).strip())
    # Tidying would join a power, a footnote's mark or a second line to the digits before it.
    if any(unicodedata.category(c) == "No" or c in "\n\t" for c in text):
        return {}
    text = re.sub("[−–—‐]", "-", tidy(text).casefold()).replace("∞", "inf").lstrip("'")
    text = re.sub(r'^="(.*)"$', r"\1", text)  # how a spreadsheet is told to keep text
    if text in _MISSING:
        return dict.fromkeys(".,", np.nan)
    text, divisor = text.removesuffix("%").strip(), 100 if text.endswith("%") else 1
    found = {}
    for mark, other in (".,", ",."):
        digits = re.sub(f"[{other} '’]", "", text) if _GROUPED[mark].fullmatch(text) else text
        if other not in digits and _PLAIN.fullmatch(digits := digits.replace(mark, ".")):
            found[mark] = float(digits) / divisor
    return found


def is_number(cell: object) -> bool:
    """Whether a cell spells a number, and not a missing one."""
    return any(value == value for value in _readings(cell).values())


def is_numeric(cells: Iterable[object]) -> bool:
    """Whether a column holds nothing but numbers, and at least one."""
    readings = [_readings(cell) for cell in cells]
    return all(readings) and any(np.isfinite(max(one.values())) for one in readings)


def numbers_of(table: Table, positions: Iterable[int]) -> dict[int, np.ndarray]:
    """These columns as floats, with NaN for an empty cell.

    Whether 1,234 is above or below 2 is settled by the other cells: first those of its column.
    The table's remarks get the first cell of each column that was so settled, or was in per cent.
    """
    readings = {at: [_readings(cell) for cell in table.columns[at]] for at in positions}
    marks = {
        at: {m for one in column if len(one) == 1 for m in one} for at, column in readings.items()
    }
    # Only semicolons hint that a point might not be a decimal point.
    elsewhere = set().union(*marks.values()) or ({"."} if table.separator != ";" else set())
    converted: dict[int, str] = {}

    def number(at: int, row: int) -> float:
        options, cell = readings[at][row], str(table.columns[at][row])
        where = f"The column {table.titles[at]!r} has {cell[:40]!r} in {table.places[row]}"
        if not options:
            raise ModelError(
                f"{where}, which is not a number. Correct it, leave it empty if it is missing, or "
                "remove the row if it is a remark."
            )
        mark, thousands = next(iter(options)), False
        if len(options) > 1 and abs(options["."] - options[","]) > 0:
            known = marks[at] or elsewhere & set(cell)
            if len(known) != 1:
                raise ModelError(
                    f"{where}, which could be {options['.']:g} or {options[',']:g}. Write it "
                    "without a mark between the thousands, or with one more decimal."
                )
            (mark,) = known
            thousands = mark not in cell
        if thousands or "%" in cell:
            converted.setdefault(
                at, f"{where}, read as {options[mark]:g}, and any others likewise."
            )
        return options[mark]

    rows = range(len(table.places))
    numbers = {at: np.array([number(at, row) for row in rows]) for at in readings}
    table.remarks.extend(converted.values())
    return numbers
