"""Which indices stand in an expression, and so which of them a sum runs over."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from evodyn._model.equations.functions import SUMS
from evodyn._model.equations.source import MAX_DEPTH
from evodyn._model.equations.syntax import Expression, Statement, too_deep


class Uses(NamedTuple):
    """The names of some `indices`, and of `arguments` of the definition that is being read."""

    indices: frozenset[str] = frozenset()
    arguments: frozenset[str] = frozenset()

    def __or__(self, other: "Uses") -> "Uses":
        return Uses(self.indices | other.indices, self.arguments | other.arguments)


class Binding:
    """For a text with these `definitions`, `declared` indices and `options` among its `names`."""

    def __init__(
        self,
        definitions: Mapping[str, Statement],
        declared: Collection[str],
        options: Collection[str],
        names: Collection[str],
    ) -> None:
        self._definitions = definitions
        self._declared = declared
        plain = (name for name, one in definitions.items() if one.left.word)
        self._numbers = {*options, *plain}  # which in square brackets are no index
        self._sums = set(SUMS) - set(names)
        self._bodies: dict[str, Uses] = {}

    def standing(self, one: Expression, arguments: Collection[str]) -> Uses:
        """What stands in an expression outside any sum, once the definitions are put in."""
        return self._uses(one, arguments, put_in=True, depth=0)

    def written(self, one: Expression, arguments: Collection[str]) -> Uses:
        """The same, with what it passes to definitions that use that only within their sums."""
        return self._uses(one, arguments, put_in=False, depth=0)

    def of_definition(self, name: str, depth: int = 0) -> Uses:
        """What stands in a definition, but for the indices on its left."""
        if name not in self._bodies:
            self._bodies[name] = Uses()  # A text that is being typed may define it in a circle.
            _, left, right, *_ = self._definitions[name]
            uses = self._uses(right, [one.text for one in left.parts], True, depth)
            formal = {one.text for one in left.indices}
            self._bodies[name] = uses._replace(indices=uses.indices - formal)
        return self._bodies[name]

    def _uses(self, one: Expression, arguments: Collection[str], put_in: bool, depth: int) -> Uses:
        if depth > MAX_DEPTH:
            raise too_deep(one.place)
        name = one.text if one.kind == "name" else None
        if name in arguments:
            return Uses(arguments=frozenset([one.text]))
        if name in self._sums:
            return Uses()
        uses = Uses(frozenset([one.text] if name in self._declared else []))
        parts = list(one.parts)
        if name in self._definitions:
            body = self.of_definition(one.text, depth + 1)
            uses |= Uses(body.indices)
            if put_in:
                pairs = zip(self._definitions[one.text].left.parts, one.parts, strict=False)
                parts = [part for formal, part in pairs if formal.text in body.arguments]
        for index in one.indices:
            if index.word and index.word not in (*arguments, *self._numbers):
                uses |= Uses(frozenset([index.word]))
            else:
                parts.append(index)
        for part in parts:
            uses |= self._uses(part, arguments, put_in, depth + 1)
        return uses
