"""Where a text gives its parameters and its traits' defaults, so that others can be written in."""

from typing import NamedTuple

from evodyn._model.equations.declarations import Declarations
from evodyn._model.equations.source import LINE_END, Place
from evodyn._model.equations.syntax import parse


class Slot(NamedTuple):
    """The characters from `start` to `end` give way to `before`, a number, and `after`."""

    start: int
    end: int
    before: str = ""
    after: str = ""


def slots(text: str) -> dict[str, Slot]:
    """The slot of each parameter and trait, by name."""
    symbols = Declarations(parse(text)).named("parameter", "trait")
    return {name: _slot(one.statement.right.place) for name, one in symbols.items()}


def _slot(place: Place) -> Slot:
    """A value that runs over several lines may hold comments. Brackets keep them in their place."""
    lines = LINE_END.split(place.text[place.start : place.end])
    comments = [line[line.index("#") :] for line in lines if "#" in line]
    if not comments:
        return Slot(place.start, place.end)
    kept = "".join(f"  {comment}\n" for comment in comments)
    return Slot(place.start, place.end, "(", f"{kept})")
