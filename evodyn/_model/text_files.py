"""A user's file as text: the one place where bytes are decoded."""

from math import inf
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from evodyn._errors import ModelError

CODE_PAGE = "cp1252"
ENCODINGS = ["utf_8", "utf_16", "utf_32", CODE_PAGE]  # the middle two by their byte-order marks


class Text(NamedTuple):
    """A file that is not Unicode does not say which letters it means, so they are `assumed`."""

    content: str
    assumed: bool


def text_of(path: Path, most_bytes: int | None = None) -> Text:
    """What a file says. A `ModelError` leaves it to the caller to name the file."""
    if most_bytes is not None and path.stat().st_size > most_bytes:
        raise ModelError(f"The file is too long: the limit is {most_bytes:,} bytes.")
    # Formulas are no language. Judged as one, a few Greek letters in UTF-8 lose to a code page's
    # gibberish. So no sample is judged, and the first encoding that fits every byte is taken.
    match = from_bytes(
        path.read_bytes(),
        cp_isolation=ENCODINGS,
        steps=1,
        chunk_size=0,
        threshold=inf,
        preemptive_behaviour=False,
    ).best()
    if match is None or "\0" in str(match):
        raise ModelError(
            "This is not plain text in UTF-8, Windows-1252, or UTF-16 with a byte-order mark. "
            "Save the file again as plain text, in UTF-8."
        )
    return Text(str(match), assumed=match.encoding == CODE_PAGE)
