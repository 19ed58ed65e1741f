"""Selection numbers from a table's cells, however they are spelt, and never by a guess."""

import re
from collections.abc import Iterable

import numpy as np

from evodyn._errors import ModelError
from evodyn._fitting.columns import tidy
from evodyn._fitting.tables import Table

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "."}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")
# By decimal mark: a number whose thousands are set apart.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}


def _readings(cell: object) -> dict[str, float]:
    """The number that a cell spells with each decimal mark that makes sense of it."""
    if isinstance(cell, int | float | np.integer | np.floating):
        return dict.fromkeys(".,", float(cell))
    text = re.sub("[−–—‐]", "-", tidy(cell).casefold()).replace("∞", "inf").lstrip("'")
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


def is_numeric(cells: Iterable[object]) -> bool:
    """Whether a column holds nothing but numbers, and at least one."""
    readings = [_readings(cell) for cell in cells]
    return all(readings) and any(np.isfinite(max(one.values())) for one in readings)


def numbers_of(table: Table, positions: Iterable[int]) -> dict[int, np.ndarray]:
    """These columns as floats, with NaN for an empty cell.

    Whether 1,234 is above or below 2 is settled by the other cells: first those of its column.
    """
    readings = {at: [_readings(cell) for cell in table.columns[at]] for at in positions}
    marks = {
        at: {m for one in column if len(one) == 1 for m in one} for at, column in readings.items()
    }
    # Only semicolons hint that a point might not be a decimal point.
    elsewhere = set().union(*marks.values()) or ({"."} if table.separator != ";" else set())

    def number(at: int, row: int) -> float:
        options, cell = readings[at][row], str(table.columns[at][row])
        where = f"The column {table.titles[at]!r} has {cell[:40]!r} in {table.places[row]}"
        if not options:
            raise ModelError(
                f"{where}, which is not a number. Correct it, leave it empty if it is missing, or "
                "remove the row if it is a remark."
            )
        if len(options) == 1 or not abs(options["."] - options[","]) > 0:
            return next(iter(options.values()))
        known = marks[at] or elsewhere & set(cell)
        if len(known) == 1:
            return options[next(iter(known))]
        raise ModelError(
            f"{where}, which could be {options['.']:g} or {options[',']:g}. Write it without a "
            "mark between the thousands, or with one more decimal."
        )

    return {at: np.array([number(at, row) for row in range(len(table.places))]) for at in readings}
