"""A text file as records of cells. Python's `csv` splits them, and each keeps its line."""

import codecs
import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from evodyn._errors import ModelError

MOST_BYTES = 2**26
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(r"\s*#(?!(N/A|NAME|NULL|NUM|VALUE|DIV/0|REF)\b)")  # not a spreadsheet's error


class Record(NamedTuple):
    """`lines` are those that it spans, from number `line`. A comment's `cells` lack its `#`."""

    line: int
    lines: list[str]
    cells: list[str]
    comment: bool = False
    fault: str = ""


def text_of(path: Path) -> str:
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
    return re.sub(r"\r\n?", "\n", text.replace("\ufeff", "").rstrip("\0\x1a"))


def split(line: str, separator: str) -> list[str]:
    """One line's cells, with no regard for quotation marks."""
    cells = line.split() if separator == " " else line.split(separator)
    return [cell.strip().strip('"') for cell in cells]


def records(lines: list[str], separator: str) -> Iterator[Record]:
    """Every record that is not empty. A space as the separator stands for any run of blanks."""
    at = 0
    while at < len(lines):
        line, cells, span, fault = lines[at], [], 1, ""
        comment = bool(_COMMENT.match(line))
        if comment:
            bare = line.strip().lstrip("#").lstrip(" ")
            cells = _parsed([bare], 0, separator)[0] or split(bare, separator)
        elif not re.fullmatch(r'"?sep=."?\s*', line):
            cells, span, fault = _parsed(lines, at, separator)
        if fault or any(cells):
            yield Record(at + 1, lines[at : at + span], cells, comment, fault)
        at += span


def _parsed(lines: list[str], first: int, separator: str) -> tuple[list[str], int, str]:
    """The cells of the record that begins on a line, its number of lines, and what is wrong."""

    def padless() -> Iterator[str]:
        for at in range(first, len(lines)):
            line = lines[at].replace("\t", " ").strip() if separator == " " else lines[at]
            yield (re.sub(rf'" +(?=[{separator}]|$)', '"', line) if '" ' in line else line) + "\n"

    fault = ""
    # R writes a quotation mark within a text as \", and a Windows path may end so too.
    for escape in ("\\", None) if '\\"' in lines[first] else (None,):
        reader = csv.reader(
            padless(), delimiter=separator, skipinitialspace=True, strict=True, escapechar=escape
        )
        try:
            return [cell.strip() for cell in next(reader)], reader.line_num, ""
        except csv.Error as error:
            fault = str(error)
    return [], 1, fault
