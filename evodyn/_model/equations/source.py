"""The text of a model: its limits, and the places in it that errors point at."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from evodyn._errors import ModelError

MAX_CHARACTERS = 100_000
MAX_BYTES = 4 * MAX_CHARACTERS + 4  # of its file: in UTF-32, with the byte-order mark
MAX_NAME = 100
MAX_BRACKETS = 50  # open at one time
MAX_DEPTH = 200  # of operations within operations, with the definitions put in
MAX_OPERATIONS = 20_000  # with the definitions put in
MAX_COUNTS = {"species": 50, "classes and variables": 500, "pulses": 100}  # by their names
MAX_ARRAY = 25_000_000  # numbers in one value, as in the G of the most classes
MAX_NUMBERS = 200_000_000  # in all the values

LINE_END = re.compile(r"\r?\r\n|[\r\n\v\x85\u2028\u2029]")
_SHOWN = 45  # characters on each side of a mistake


class Place(NamedTuple):
    """The characters from `start` to `end` of the whole `text`, which begin on `line`."""

    text: str
    line: int
    start: int
    end: int

    def __str__(self) -> str:
        words = _printable(" ".join(self.text[self.start : self.end].split()))
        return words if len(words) <= _SHOWN else f"{words[: _SHOWN - 1]}…"

    def to(self, last: "Place") -> "Place":
        return self._replace(end=last.end)

    def error(self, message: str) -> ModelError:
        """The message under the line's number, with the line itself and a pointer."""
        before = LINE_END.split(self.text[: self.start])[-1].lstrip()
        after = LINE_END.split(self.text[self.start :], maxsplit=1)[0].rstrip()
        marked = after[: min(self.end - self.start, _SHOWN)]
        before = _printable(before if len(before) <= _SHOWN else f"…{before[-_SHOWN:]}")
        after = _printable(after if len(after) <= _SHOWN else f"{after[:_SHOWN]}…")
        pointer = " " * _width(before) + "^" * max(_width(_printable(marked)), 1)
        shown = f"line {self.line}: {message}\n    {before}{after}\n    {pointer}"
        return ModelError(shown, line=self.line)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Point here with any error that has no line of its own."""
        try:
            yield
        except ModelError as error:
            raise (error if error.line else self.error(str(error))) from None


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def require_text(text: object) -> None:
    """Raise unless this is text of a size that can be read."""
    if not isinstance(text, str):
        raise ModelError(
            f"The equations must be text, not {type(text).__name__}. To read them from a .txt "
            "file, use ed.load_model(path)."
        )
    if text.lower().endswith(".txt") and "=" not in text:
        raise ModelError("This is the name of a file. To read it, use ed.load_model(path).")
    if text.startswith("{\\rtf"):
        raise ModelError("This is rich text. Save the file again as plain text, in UTF-8.")
    if len(text) > MAX_CHARACTERS:
        raise ModelError(
            f"The text is too long: the limit is {MAX_CHARACTERS:,} characters. Use an index, or "
            "write the model in Python."
        )
