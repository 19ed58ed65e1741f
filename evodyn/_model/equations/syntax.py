"""The grammar of a statement, and the trees that it gives."""

from functools import cache
from typing import Any, NamedTuple

import lark

from evodyn._errors import ModelError
from evodyn._model.equations.mistakes import syntax_error
from evodyn._model.equations.source import MAX_DEPTH, Place, require_text
from evodyn._model.equations.tokens import Token, statements

GRAMMAR = r"""
start: equations                                          -> plain
     | ("species" | "variable" | "noise") equations       -> listing
     | "species" NAME ":" equations                       -> classes
     | "trait" name ["of" NAME] "=" either ["in" limits]  -> trait
     | "index" words "=" either ".." either ["ring"]      -> index
     | "space" words "in" bounds [ends]                   -> space
     | "stage" NAME "of" NAME "from" either ":" equations -> stage
     | "period" either                                    -> period
     | "at" either ":" equations                          -> pulse
equations: either "=" either ("," either "=" either)*
words: NAME ("," NAME)*
?limits: bounds | name
bounds: "[" either "," either "]"
ends: "ring" | "absorbing"

?either: both ("or" both)*
?both: negation ("and" negation)*
?negation: "not" negation | comparison
?comparison: terms (("<" | "<=" | ">" | ">=" | "==" | "!=") terms)*
?terms: factors (("+" | "-") factors)*
?factors: signed (("*" | "/") signed)*
?signed: ("+" | "-") signed | power
?power: atom ("^" signed | RAISED)?
?atom: number | name | group | list
number: NUMBER
name: NAME [indices] [arguments]
group: "(" either ")" | "[" either "]" | "{" either "}"
list: "[" either ("," either)+ "]"
indices: "[" either ("," either)* "]"
arguments: "(" (either ("," either)*)? ")"

%declare NAME NUMBER RAISED
"""


class Expression(NamedTuple):
    """A node, of the `kind` that the grammar names. `signs` are the operators among its `parts`.

    A name has `indices`, and its `parts` are its arguments, if it is `called`.
    """

    kind: str
    place: Place
    text: str = ""
    parts: tuple["Expression", ...] = ()
    signs: tuple[str, ...] = ()
    indices: tuple["Expression", ...] = ()
    called: bool = False
    depth: int = 1

    @property
    def word(self) -> str | None:
        """The name, if that is all there is."""
        return self.text if self.kind == "name" and not (self.indices or self.called) else None

    def names(self) -> list["Expression"]:
        """Every use of a name, in order, but for those within an index."""
        found, waiting = list[Expression](), list[Expression]([self])
        while waiting:
            one = waiting.pop()
            found += [one] * (one.kind == "name")
            waiting += reversed(one.parts)
        return found


class Statement(NamedTuple):
    """One equation or declaration. `keyword` is empty for a plain equation.

    `heading` is the species of a class, a trait or a stage, or the time of a pulse. A stage has its
    first size on the right, and is followed on its line by its rates. An index or a space has its
    range as `bounds`. `manner` is "simplex" for shares, or the word that ends a range.
    """

    keyword: str
    left: Expression
    right: Expression
    heading: Expression | None = None
    bounds: tuple[Expression, ...] = ()
    manner: str = ""


def parse(text: str) -> list[list[Statement]]:
    """The statements of each line. The first mistake in their syntax is raised."""
    require_text(text)
    return [_parse_line(tokens) for tokens in statements(text)]


def _parse_line(tokens: list[Token]) -> list[Statement]:
    grammar, terminals = _parser()
    parser, at = grammar.parse_interactive(""), 0
    try:
        for token in tokens:
            terminal = lark.Token(terminals.get(token.kind, token.kind.upper()), token.text)
            terminal.value = token
            parser.feed_token(terminal)
            at += 1
        return parser.feed_eof()  # pyright: ignore[reportReturnType]
    except lark.UnexpectedToken:
        raise syntax_error(tokens, at) from None


@cache
def _parser() -> tuple[lark.Lark, dict[str, str]]:
    grammar = lark.Lark(
        GRAMMAR, parser="lalr", lexer="basic", keep_all_tokens=True, transformer=_Trees()
    )
    return grammar, {one.pattern.value: one.name for one in grammar.terminals}


def _node(kind: str, items: list[Any], **fields: Any) -> Expression:
    """The node that spans these tokens and expressions."""
    items = [getattr(item, "value", item) for item in items]
    fields.setdefault("parts", tuple(one for one in items if isinstance(one, Expression)))
    fields.setdefault("signs", tuple(one.text for one in items if isinstance(one, Token)))
    depth = 1 + max(
        (one.depth for one in (*fields["parts"], *fields.get("indices", ()))), default=0
    )
    node = Expression(kind, items[0].place.to(items[-1].place), depth=depth, **fields)
    if depth > MAX_DEPTH:
        raise too_deep(node.place)
    return node


def too_deep(place: Place) -> ModelError:
    return place.error(
        f"Operations and definitions nest too deeply here: the limit is {MAX_DEPTH}. Simplify it."
    )


def _word(token: lark.Token, kind: str = "name") -> Expression:
    return Expression(kind, token.value.place, token.value.text)


class _Trees(lark.Transformer):
    """What each rule of the grammar becomes. A lark token's `value` is our own token."""

    def __default__(self, data: Any, children: list[Any], meta: Any) -> Any:
        if data.startswith("_"):  # a repetition, which lark splices into its rule
            return lark.Tree(data, children)
        return _node(str(data), children)

    def number(self, items: list[Any]) -> Expression:
        return _word(items[0], "number")

    def name(self, items: list[Any]) -> Expression:
        name, indices, arguments = items
        return _node(
            "name",
            [item for item in items if item is not None],
            text=name.value.text,
            indices=indices.parts if indices else (),
            parts=arguments.parts if arguments else (),
            signs=(),
            called=arguments is not None,
        )

    def power(self, items: list[Any]) -> Expression:
        return _node("power", [items[0], items[2] if items[2:] else _word(items[1], "number")])

    def equations(self, items: list[Any]) -> list[tuple[Expression, Expression]]:
        return list(zip(items[::4], items[2::4], strict=True))

    def plain(self, items: list[Any]) -> list[Statement]:
        return [Statement("", *sides) for sides in items[0]]

    def listing(self, items: list[Any]) -> list[Statement]:
        return [Statement(items[0].value.text, *sides) for sides in items[1]]

    def classes(self, items: list[Any]) -> list[Statement]:
        return [Statement("species", left, right, _word(items[1])) for left, right in items[3]]

    def trait(self, items: list[Any]) -> list[Statement]:
        _, name, _, species, _, default, _, limits = items
        heading = None if species is None else _word(species)
        if limits is None or limits.kind == "bounds":
            return [Statement("trait", name, default, heading, limits.parts if limits else ())]
        if limits.word != "simplex":
            raise limits.place.error("Write bounds, as in `in [0, 1]`, or `in simplex` for shares.")
        return [Statement("trait", name, default, heading, manner="simplex")]

    def words(self, items: list[Any]) -> list[Expression]:
        return [_word(item) for item in items[::2]]

    def index(self, items: list[Any]) -> list[Statement]:
        _, names, _, first, _, last, ring = items
        manner = "ring" if ring else ""
        return [Statement("index", name, last, None, (first, last), manner) for name in names]

    def space(self, items: list[Any]) -> list[Statement]:
        _, names, _, bounds, ends = items
        manner = ends.signs[0] if ends else ""
        last = bounds.parts[1]
        return [Statement("space", name, last, None, bounds.parts, manner) for name in names]

    def stage(self, items: list[Any]) -> list[Statement]:
        _, name, _, species, _, start, _, rates = items
        stage = Statement("stage", _word(name), start, _word(species))
        return [stage, *(Statement("rate", *sides) for sides in rates)]

    def period(self, items: list[Any]) -> list[Statement]:
        return [Statement("period", _word(items[0]), items[1])]

    def pulse(self, items: list[Any]) -> list[Statement]:
        return [Statement("at", left, right, items[1]) for left, right in items[3]]
