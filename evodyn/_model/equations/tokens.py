"""Cutting text into statements and their tokens, as people type and paste them."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from evodyn._model.equations.source import LINE_END, MAX_BRACKETS, MAX_NAME, Place

_MINUS, _RAISED, _LOWERED = "−–—‐‑‒﹣－", "⁰¹²³⁴⁵⁶⁷⁸⁹", {"ᵢ": "i", "ⱼ": "j"}
_SPELLINGS = {"**": "^", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "ˆ": "^"}
_SPELLINGS |= dict.fromkeys(_MINUS, "-") | dict.fromkeys("×·⋅∙•∗", "*") | dict.fromkeys("÷∕⁄", "/")
_SPELLINGS |= {"...": "..", "…": ".."}
_SIGNS = {"∑": "sum", "√": "sqrt", "∞": "inf"}
_LETTER = rf"[^\W{_RAISED}ᵢⱼˆ¼-¾⅐-⅟]"
_PATTERN = re.compile(
    rf"""(?P<end>{LINE_END.pattern})
    | (?P<skip>[\s\ufeff\u200b-\u200d\u2060\xad\x1a] | \#[^\r\n\v\x85\u2028\u2029]*)
    | (?P<number>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+{_MINUS}]?[0-9]+)?)
    | (?P<raised>[⁻⁺]?[{_RAISED}]+)
    | (?P<name>∂?(?!\d){_LETTER}(?:{_LETTER}|[\u0300-\u036f])*)
    | (?P<sign>\*\*|\.\.\.?|[<>=!]=|.)""",
    re.VERBOSE | re.DOTALL,
)
BRACKETS = {"(": ")", "[": "]", "{": "}"}
VALUE_ENDS = {"name", "number", "raised", *BRACKETS.values()}
_BINARY = {*"+ - * / ^ < <= > >= == != = and or".split()}
AWAITING = {*_BINARY, ",", ":", "not", "\\"}
_PUNCTUATION = {*AWAITING, *BRACKETS, *BRACKETS.values(), ";", ".."}
_LINKS = {
    "trait": ("of", "in"),
    "stage": ("of", "from"),
    "index": ("ring",),
    "space": ("in", "ring", "absorbing"),
}
_FOREIGN = {
    "%": "For a remainder write mod(a, b). A comment starts with #.",
    "&": "Write `and`.",
    "|": "Write `or`, or abs(x) for an absolute value.",
    "!": "Write `not`.",
    "'′": "Write dN[i]/dt = … for a flow, or N[i](t+1) = … for a map.",
    ".": "Write names as in sigma_K and exp(x). A line needs no full stop.",
    "~": "Write a random draw as in `noise e = normal(0, 1)`.",
    "∂": "Write dN[i]/dt. In space, write diffusion(D, N[i, z]) or advection(v, N[i, z]).",
    "∈": "Write `in`.",
}


class Token(NamedTuple):
    """`kind` is "name", "number", "raised" (a superscript), or else the same as `text`."""

    kind: str
    text: str
    place: Place


def statements(text: str) -> Iterator[list[Token]]:
    """The tokens of each statement. One runs on inside brackets, and across an operator."""
    tokens: list[Token] = []
    opened: list[Token] = []
    for token, starts_line in _scan(text):
        if starts_line and tokens and not opened and not _runs_on(tokens[-1], token):
            yield _with_keywords(tokens)
            tokens = []
        if starts_line and tokens and tokens[-1].kind == "\\":
            tokens.pop()
        _match_brackets(opened, token)
        if token.kind != ";":
            tokens.append(token)
        elif tokens:
            yield _with_keywords(tokens)
            tokens = []
    if opened:
        raise _unclosed(opened[-1])
    if tokens:
        yield _with_keywords(tokens)


def _scan(text: str) -> Iterator[tuple[Token, bool]]:
    line, starts_line = 1, True
    for match in _PATTERN.finditer(text):
        if match.lastgroup == "end":
            line, starts_line = line + 1, True
        elif match.lastgroup != "skip":
            place = Place(text, line, *match.span())
            for kind, word in _spelt(str(match.lastgroup), match.group(), place):
                yield Token(kind, word, place), starts_line
                starts_line = False


def _spelt(kind: str, typed: str, place: Place) -> list[tuple[str, str]]:
    """The tokens that these characters stand for. Names are normalised as Python's are."""
    if len(typed) > MAX_NAME:
        raise place.error(f"This is too long for a {kind}: the limit is {MAX_NAME} characters.")
    word = unicodedata.normalize("NFKC", typed.replace("∂", "d") if kind == "name" else typed)
    if kind in ("number", "raised"):
        return [(kind, re.sub(f"[{_MINUS}]", "-", word))]
    if typed in _LOWERED:
        return [("[", "["), ("name", _LOWERED[typed]), ("]", "]")]
    word = _SPELLINGS.get(typed, word)
    if word in _PUNCTUATION:
        return [(word, word)]
    if kind == "name" and word.isidentifier() or word in _SIGNS:
        return [("name", _SIGNS.get(word, word))]
    remedy = next((remedy for signs, remedy in _FOREIGN.items() if typed in signs), None)
    raise place.error(f"{typed!r} has no meaning here. {remedy or 'Remove it, or type it again.'}")


def _runs_on(last: Token, first: Token) -> bool:
    if last.kind == first.kind == "-":
        raise first.place.error(
            "The line before ends with a minus, and this one starts with one. Keep one of them."
        )
    return last.kind in AWAITING or first.kind in _BINARY


def _match_brackets(opened: list[Token], token: Token) -> None:
    if token.kind in BRACKETS:
        opened.append(token)
        if len(opened) > MAX_BRACKETS:
            raise token.place.error(
                f"Brackets nest too deeply here: the limit is {MAX_BRACKETS}. Give some of the "
                "parts names, on lines of their own."
            )
    elif token.kind in BRACKETS.values():
        if not opened:
            raise token.place.error(f"This {token.text} closes no bracket. Remove it, or open one.")
        if BRACKETS[opened[-1].kind] != token.kind:
            raise _unclosed(opened[-1])
        opened.pop()
    elif opened and token.kind in ("=", ":", ";"):  # A new statement has begun.
        if token.place.line > opened[-1].place.line or token.kind == ";":
            raise _unclosed(opened[-1])


def _unclosed(bracket: Token) -> Exception:
    return bracket.place.error(
        f"The bracket {bracket.text} that opens here is never closed. Add its "
        f"{BRACKETS[bracket.text]}."
    )


def _with_keywords(tokens: list[Token]) -> list[Token]:
    """Mark the words that begin a declaration. Wherever else they stand, they are names."""
    first, kinds = tokens[0], [token.kind for token in tokens]
    named = kinds[1:2] == ["name"]
    if first.text == "d" and named and any(token.text == "dt" for token in tokens):  # d N / dt
        return [Token("name", f"d{tokens[1].text}", first.place.to(tokens[1].place)), *tokens[2:]]
    declares = dict.fromkeys(("species", "variable", "noise", *_LINKS), named)
    valued = named or kinds[1:2] == ["number"] or "=" not in kinds
    declares |= {"period": valued, "at": valued or ":" in kinds}
    if not declares.get(first.text, False):
        return tokens
    marked = [first._replace(kind=first.text)]
    for token in tokens[1:]:
        follows_value = marked[-1].kind in VALUE_ENDS
        keyword = token.text in _LINKS.get(first.text, ()) and follows_value
        marked.append(token._replace(kind=token.text) if keyword else token)
    return marked
