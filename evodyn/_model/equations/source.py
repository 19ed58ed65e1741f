"""The text of a model: its limits, its encoding, and the places in it that errors point at."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from evodyn._errors import ModelError

MAX_CHARACTERS = 100_000
MAX_NAME = 100
MAX_BRACKETS = 50  # open at one time
MAX_DEPTH = 200  # of operations within operations, with the definitions put in
MAX_OPERATIONS = 20_000  # with the definitions put in
MAX_COUNTS = {"species": 50, "classes and variables": 500, "pulses": 100}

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
    if len(text) > MAX_CHARACTERS:
        raise _too_long()


def _too_long() -> ModelError:
    return ModelError(
        f"The text is too long: the limit is {MAX_CHARACTERS:,} characters. Write a model of "
        "that size in Python, with arrays."
    )


def read_text(path: Path) -> str:
    """A file's text, in any encoding that a common editor saves."""
    most = 4 * MAX_CHARACTERS + 4
    with path.open("rb") as file:
        data = file.read(most + 1)
    if len(data) > most:
        raise _too_long()
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text and not text.startswith("{\\rtf"):
            return text.removeprefix("\ufeff")
    raise ModelError("This is not plain text. Save the file again as plain text, in UTF-8.")


def _encodings(data: bytes) -> list[str]:
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return ["utf-32"]
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return ["utf-16"]
    if b"\0" in data:  # Most characters of a model have a high byte of zero.
        return ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]
