"""Where a text gives its options, parameters and defaults, so that others can be written in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from evodyn._errors import ModelError
from evodyn._model.equations.declarations import Declarations
from evodyn._model.equations.source import LINE_END, Place
from evodyn._model.equations.syntax import parse
from evodyn._model.values import as_numbers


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


def options_of(text: str) -> list[str]:
    """The names that set the ranges of its indices."""
    return list(Declarations(parse(text)).named("option"))


def with_options(text: str, options: Mapping[str, Any]) -> str:
    """The text with other values for some of those."""
    known = Declarations(parse(text)).named("option")
    for name in options.keys() - known.keys():
        takes = f"only the options {list(known)}" if known else "no options"
        raise ModelError(
            f"These equations take {takes}, and not {name!r}. An option is a name that sets the "
            "range of an index. To change a parameter, use with_params()."
        )
    for name in reversed([name for name in known if name in options]):
        value = as_numbers(options[name], f"The option {name!r}")
        if value.ndim:
            raise ModelError(f"The option {name!r} is one number, not {options[name]!r}.")
        start, end, before, after = _slot(known[name].statement.right.place)
        number = repr(float(value)).removesuffix(".0")
        text = f"{text[:start]}{before}{number}{after}{text[end:]}"
    return text


def _slot(place: Place) -> Slot:
    """A value that runs over several lines may hold comments. Brackets keep them in their place."""
    lines = LINE_END.split(place.text[place.start : place.end])
    comments = [line[line.index("#") :] for line in lines if "#" in line]
    if not comments:
        return Slot(place.start, place.end)
    kept = "".join(f"  {comment}\n" for comment in comments)
    return Slot(place.start, place.end, "(", f"{kept})")
