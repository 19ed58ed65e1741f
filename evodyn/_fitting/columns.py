"""Telling which parameter or trait a column's title means."""

import re
import unicodedata
from typing import NamedTuple

from evodyn._errors import ModelError
from evodyn._model.model import Structure

_INDEX = re.compile(r"(.*?)\s*\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]")
_REMARK = re.compile(r"\s*(\(.*\)|\[.*\])$")
# In a title's brackets, these say that the column holds something else than the name's values.
_STATISTIC = re.compile(
    r"(?<![^\W\d])(s\.? ?[de]\.?m?|std(ev|err)?|standard|σ|var|variance|cv|ci|iqr|err\w*|dev\w*|"
    r"uncert\w*|lower|upper|low|high|minimum|max(imum)?|range|log|ln|logit|sqrt|squared|rank|"
    r"predicted|fitted|resid\w*)(?![^\W\d])|±|\+/?-|^.n.$",
    re.IGNORECASE,
)
_SHORT = {"epsilon": "eps", "lamda": "lambda"}
UNBRACKETED = 2  # the loosest match that does not drop a remark in brackets


class Meaning(NamedTuple):
    """A name, with the index of one of its entries. `looseness` is 0 for the name as declared."""

    name: str
    place: tuple[int, ...]
    looseness: int


def tidy(text: object) -> str:
    """Text without odd spaces, invisible marks or typographic forms."""
    text = unicodedata.normalize("NFKC", str(text))
    return " ".join("".join(c for c in text if unicodedata.category(c) != "Cf").split())


def split_index(title: str) -> tuple[str, tuple[int, ...]]:
    """ "K[0]" as ("K", (0,))."""
    parts = _INDEX.fullmatch(title)
    return (parts[1], tuple(map(int, parts[2].split(",")))) if parts else (title, ())


def plain_form(title: str) -> str:
    """A title without case, separators or Greek letters: "δ_2" and "Delta 2" are "delta2"."""
    letters = []
    for letter in tidy(title).casefold():
        spelt = unicodedata.name(letter, "").removeprefix("GREEK SMALL LETTER ")
        letters.append(_SHORT.get(spelt.lower(), spelt.lower()) if "α" <= letter <= "ω" else letter)
    return re.sub(r"[\W_]", "", "".join(letters))


def candidates(title: str, structure: Structure) -> list[Meaning]:
    """The closest of the model's names that a title may mean, with species and variables."""
    names = [*structure.param_names, *structure.traits]
    names += [part.name for part in (*structure.species, *structure.variables)]
    if title in names:
        return [Meaning(title, (), 0)]
    base, index = split_index(tidy(title))
    if (vector := structure.vectors.get(base)) and index:
        # One index is an entry. With a second, as in a saved strategy, the first is the morph.
        entry = f"{base}[{index[-1]}]"
        if entry not in vector.entries:
            raise ModelError(
                f"The column {title!r} is no entry of {base!r}, whose entries run from "
                f"{vector.entries[0]} to {vector.entries[-1]}. Number the columns as those are."
            )
        return [Meaning(entry, index[:-1], 0)]
    if (remark := _REMARK.search(base)) and _STATISTIC.search(remark[1]):
        return []
    tests = (
        lambda name: tidy(name) == base,
        lambda name: name.casefold() == base.casefold(),
        lambda name: plain_form(name) == plain_form(base) != "" and not _REMARK.search(base),
        lambda name: tidy(name) == _REMARK.sub("", base),
        lambda name: plain_form(name) == plain_form(_REMARK.sub("", base)) != "",
    )
    for looseness, test in enumerate(tests):
        if found := [Meaning(name, index, looseness) for name in names if test(name)]:
            return found
    return []


def name_of(title: object, structure: Structure) -> str | None:
    """The parameter or trait that a title is likely to mean."""
    if title in structure.vectors:
        return str(title)
    names = [meaning.name for meaning in candidates(str(title), structure)]
    return next((n for n in names if n in structure.traits or n in structure.param_names), None)


def resemblances(titles: list[str], named: dict[int, Meaning]) -> list[str]:
    """A sentence for each column that was taken for a name that it does not spell."""
    return [
        f"The column {titles[at]!r} was taken for the model's {meaning.name!r}. If that is right, "
        f"title it {meaning.name!r}; if not, give it a title unlike that."
        for at, meaning in named.items()
        if meaning.name not in (titles[at], split_index(titles[at].strip())[0])
        if meaning.looseness or "[" not in meaning.name
    ]


def meanings(titles: list[str], structure: Structure) -> dict[int, Meaning]:
    """The columns that are named after a parameter or a trait, by position."""
    found: dict[int, Meaning] = {}
    wanted = {*structure.param_names, *structure.traits}
    for position, title in enumerate(titles):
        options = candidates(title, structure)
        if not any(option.name in wanted for option in options):
            continue
        if len(options) > 1:
            raise ModelError(
                f"The column {title!r} could be {' or '.join(repr(one.name) for one in options)}. "
                "Spell it as the model does."
            )
        found[position] = options[0]
    for position, meaning in list(found.items()):
        rivals = {at: other for at, other in found.items() if other[:2] == meaning[:2]}
        if meaning.looseness > UNBRACKETED >= min(other.looseness for other in rivals.values()):
            del found[position]  # such as "mu (sd)" beside "mu"
    for position, meaning in found.items():
        title = titles[position]
        if twins := [titles[at] for at in found if at > position and found[at][:2] == meaning[:2]]:
            raise ModelError(
                f"The columns {title!r} and {twins[0]!r} both stand for {meaning.name!r}. Rename "
                "or remove one. Repeated observations go in rows of their own."
            )
        if "%" in title and meaning.looseness:
            raise ModelError(
                f"The column {title!r} is in per cent. Give it in the model's own units, under the "
                f"title {meaning.name!r}."
            )
    return found
