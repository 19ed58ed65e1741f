"""Saying why a statement does not fit the grammar, and what to write instead."""

import re
from itertools import pairwise

from evodyn._errors import ModelError
from evodyn._model.equations.source import LINE_END, Place
from evodyn._model.equations.tokens import AWAITING, BRACKETS, VALUE_ENDS, Token

FORMS = {
    "species": "`species N = 0.5`, or `species prey: N1 = 100, N2 = 40`",
    "variable": "`variable R = 2`",
    "trait": "`trait x = 0.3 in [0, 1]`, or `trait y of prey = 0.3 in [0, 1]`",
    "noise": "`noise e = normal(0, 1)`",
    "stage": "`stage adult of N from 1: development = …, mortality = …, fecundity = …`",
    "index": "`index k = 1..30`, or `index k, l = 1..n ring`",
    "space": "`space z in [0, 1]`, which may end in `absorbing` or `ring`",
    "period": "`period 365`",
    "at": "`at 120: N[i] = 0.5 * N[i]`",
    "name": "`r = 1`, `K(x) = …`, `dN[i]/dt = …` or `N[i](t+1) = …`",
}
NOT_A_LIST = (
    "This value is one number, not a list. A list needs an index, as in `K[k] = [100, 40]` with "
    "`index k = 1..2`."
)
_COMMA_IN_NUMBER = re.compile(r"(?<![\w.])[0-9]+(,)[0-9]+")


def decimal_comma(place: Place, at: int | None = None) -> ModelError | None:
    """The error for a comma between two whole numbers, with no space: the first, or that `at`."""
    commas = _COMMA_IN_NUMBER.finditer(place.text, place.start, place.end)
    found = next((one for one in commas if at in (None, one.start(1))), None)
    if not found:
        return None
    line = place.line + len(LINE_END.findall(place.text, place.start, found.start()))
    whole, part = found.group().split(",")
    thousands = f", {whole}{part} for thousands" if len(part) == 3 and int(whole) else ""
    return Place(place.text, line, *found.span()).error(
        f"The comma in {found.group()} could be a decimal comma. Write {whole}.{part} with a "
        f"decimal point{thousands}, or `{whole}, {part}` with a space for two numbers."
    )


def syntax_error(tokens: list[Token], at: int) -> ModelError:
    """Why the token numbered `at` cannot stand there. Past the last is the end of the statement."""
    kinds = [token.kind for token in tokens]
    form = f"Write a line such as {FORMS.get(kinds[0], FORMS['name'])}."
    for one, following in pairwise(tokens[max(at - 1, 0) : at + 2]):
        if one.kind in ("and", "or", "not") and following.kind == "=":
            return one.place.error(f"{one.text!r} is reserved. Choose another name.")
    # Where a comma is allowed, the parser stops only a little after it.
    for comma in range(max(at - 6, 1), min(at + 1, len(tokens) - 1)):
        listed = _depth(kinds[:comma]) > 0 and comma != at
        listed &= not (kinds[0] == "trait" and kinds[comma:].count(",") > 1)
        if kinds[comma] == "," and not listed:
            if error := decimal_comma(tokens[comma - 1].place.to(tokens[comma + 1].place)):
                return error
    if dangling := _dangling(tokens, at):
        return dangling.place.error(
            f"The line ends with {dangling.text}, but nothing follows that could complete it. "
            "Finish the line, or remove that sign."
        )
    if at < len(tokens):
        return tokens[at].place.error(_unexpected(tokens, at, form))
    if "=" not in kinds and ("<", "-") in pairwise(kinds):
        return tokens[kinds.index("<")].place.error("Write = in place of <-.")
    if "=" not in kinds and "==" in kinds:
        return tokens[kinds.index("==")].place.error("Write = here: == is a comparison.")
    whole = tokens[0].place.to(tokens[-1].place)
    return whole.error(f"This line is not complete. {form} A comment starts with #.")


def _depth(kinds: list[str]) -> int:
    return sum((kind in BRACKETS) - (kind in BRACKETS.values()) for kind in kinds)


def _dangling(tokens: list[Token], at: int) -> Token | None:
    """The operator that ran its line on into the end of the text, or into the next statement."""
    if at == len(tokens):
        return tokens[-1] if tokens[-1].kind in AWAITING else None
    line = tokens[at].place.line
    before = [token for token in tokens[:at] if token.place.line < line]
    new_statement = any(token.kind == "=" for token in tokens[len(before) :])
    new_statement |= tokens[len(before)].text in FORMS
    return before[-1] if before and before[-1].kind in AWAITING and new_statement else None


def _unexpected(tokens: list[Token], at: int, form: str) -> str:
    token, last, earlier = tokens[at], tokens[max(at - 1, 0)], [one.kind for one in tokens[:at]]
    if at and last.kind in VALUE_ENDS and token.kind in ("name", "number", *BRACKETS):
        if token.text in ("if", "else", "then") or last.text == "if":
            return "Write a choice as if(condition, a, b)."
        if last.text in ("sum", "Σ") or str(last.place) == "ⱼ" and token.kind == "name":
            return "A sum needs its brackets, and a product its *, as in sum(a * N[j])."
        if last.kind == token.kind == "number":
            return "Two numbers stand side by side. Join their digits, or put * between them."
        if "=" in earlier and token.text not in ("in", "of"):
            return (
                f"An operator is missing between {last.place} and {token.place}. Multiplication "
                "needs its *, as in 2 * a * (1 - b), and a function its brackets, as in exp(x)."
            )
        return f"{token.text!r} cannot follow {last.text!r}. {form} A comment starts with #."
    if token.kind == "=" and _depth(earlier):
        return (
            "This = stands inside brackets. Close them, or write == to compare. A function's "
            "arguments go in order, without their names."
        )
    if token.kind == "=" and "=" in earlier:
        return "This is a second = in one statement. Give each its own line."
    if token.kind == "," and _depth(earlier) and tokens[0].kind != "trait":
        return NOT_A_LIST
    return f"{token.text!r} cannot stand here. {form}"
