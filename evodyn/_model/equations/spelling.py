"""Greek letters by name, and what a misspelt name may have meant."""

import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξοπρστυφχψω"
}
GREEK |= {name.title(): letter.upper() for name, letter in GREEK.items()}
_ELSEWHERE = {"ifelse": "if", "where": "if", "pmax": "max", "pmin": "min"}
_ELSEWHERE |= {"ceiling": "ceil", "maximum": "max", "minimum": "min", "Infinity": "inf"}
_SPELT = {letter: name for name, letter in GREEK.items()}


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest of the known names, if any is close."""

    def plain(word: str) -> str:
        return "".join(_SPELT.get(letter, letter) for letter in word).lower()

    choices = {plain(one): one for one in sorted(known, reverse=True)}
    close = get_close_matches(plain(_ELSEWHERE.get(name, name)), choices, n=1)
    return f" Did you mean {choices[close[0]]!r}?" if close else ""


def factors_of(name: str, known: set[str]) -> list[str] | None:
    """The fewest known names that spell this one, side by side."""
    best: dict[int, list[str]] = {0: []}
    for end in range(1, len(name) + 1):
        ways = [[*best[at], name[at:end]] for at in best if name[at:end] in known]
        if ways:
            best[end] = min(ways, key=len)
    return best.get(len(name))
