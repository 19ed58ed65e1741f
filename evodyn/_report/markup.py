"""Pieces of HTML. Whatever is not `Markup` already is escaped, so users' text stays text."""

from collections.abc import Iterable, Sequence
from typing import Any

from markupsafe import Markup


def join(parts: Iterable[Any]) -> Markup:
    return Markup("\n").join(filter(None, parts))


def tag(name: str, *parts: Any, **attributes: str) -> Markup:
    """An element that holds these parts, or nothing if they are all empty."""
    if not (content := Markup("").join(parts)):
        return content
    listed = Markup("").join(Markup(' {}="{}"').format(*pair) for pair in attributes.items())
    return Markup("<{0}{1}>{2}</{0}>").format(name, listed, content)


def paragraphs(texts: Iterable[str]) -> Markup:
    return join(tag("p", text) for text in texts)


def folded(summary: str, content: Markup) -> Markup:
    """Content that a click opens."""
    return content and tag("details", tag("summary", summary), content)


def table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> Markup:
    """The first cell of each row is its title. With no rows there is no table."""

    def line(cells: Sequence[Any], titles: int) -> Markup:
        names = ["th"] * titles + ["td"] * (len(cells) - titles)
        form = Markup('<{0} style="text-align: left">{1}</{0}>')
        return tag("tr", *(form.format(*pair) for pair in zip(names, cells, strict=True)))

    body = tag("tbody", join(line(cells, 1) for cells in rows))
    return body and tag("table", tag("thead", line(head, len(head))), body)
