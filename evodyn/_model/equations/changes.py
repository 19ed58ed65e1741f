"""What the equations and the pulses do to each class and variable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evodyn._model.equations.expansion import Expansion
from evodyn._model.equations.factors import over, vanishes
from evodyn._model.equations.graph import Node
from evodyn._model.equations.guards import Mask, require_within
from evodyn._model.equations.indices import OWN, Index, Over, counted
from evodyn._model.equations.linear import Forms, Terms
from evodyn._model.equations.scope import Meaning, Partner, Scope
from evodyn._model.equations.source import Place
from evodyn._model.equations.syntax import Expression

Sides = tuple[Expression, Expression]  # the target and the right side


class Change(NamedTuple):
    """One line's part of a rule: the `rows`, an array over its left side's indices, that it `kept`.

    It is a sum of `terms` for a matrix, and otherwise a `value`. `line` is 0 where nothing changes.
    """

    rows: Node
    kept: np.ndarray
    place: Place
    line: int
    partner: Partner | None = None
    terms: Terms = {}
    value: Node | None = None

    def nodes(self) -> list[Node]:
        return [*self.terms.values(), *([self.value] if self.value else [])]


class Changes:
    """`unindexed` gathers the densities that change with no [i]."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion = expansion
        self._declared = expansion.declared
        self._layout = expansion.layout
        self._graph = expansion.graph
        self.unindexed: list[Expression] = []

    def of(
        self, name: str, species: str | None, lines: Sequence[Sides], pulse: bool
    ) -> list[Change]:
        """Those of a variable, or of a class as one of its `species` has it.

        A line for fewer entries overrules one for more. A `pulse` leaves the others as they are.
        """
        first = self._layout.first(species, name) if species else 0
        lefts = [self._left(target, species, first) for target, _ in lines]
        covers = [set(np.ravel(rows.constant).tolist()) for _, rows in lefts]
        holders: dict[float, int] = {}
        changes = []
        for at in sorted(range(len(lines)), key=lambda at: len(covers[at])):
            (target, right), (scope, rows) = lines[at], lefts[at]
            for other in {holders[row] for row in covers[at] if row in holders}:
                if not covers[other] < covers[at]:
                    raise _twice(target, lines[other][0], pulse)
            kept = ~np.isin(rows.constant, list(holders))
            holders = dict.fromkeys(covers[at], at) | holders
            changes.append(self._change(target, right, scope, rows, kept))
        missing = sorted(set(range(first, first + self._layout.size(name))) - set(holders))
        if missing and not pulse:
            raise self._missing(name, missing[0] - first)
        if missing:
            itself = self._itself(name)
            scope, rows = self._left(itself, species, first)
            kept = np.isin(rows.constant, missing)
            changes.append(self._change(itself, itself, scope, rows, kept)._replace(line=0))
        return changes

    def _itself(self, name: str) -> Expression:
        """All the entries of a class or a variable."""
        left = self._declared.symbols[name].name
        morphs = [Expression("name", left.place, word) for word in self._declared.morphs_of(name)]
        return left._replace(indices=(*morphs, *left.indices))

    def _left(self, target: Expression, species: str | None, first: int) -> tuple[Scope, Node]:
        """The scope that a left side opens, and its rows."""
        name, axes = target.text, self._layout.axes(target.text)
        count = len(target.indices) - len(axes)
        scope = self._morphs(target, [one.word for one in target.indices[:count]], species, count)
        pairs = list(zip(axes, target.indices[count:], strict=True))
        free: dict[str, Meaning] = {}
        for axis, index in pairs:
            if self._declared.kind_of(index.word) == self._declared.kind_of(axis.name):
                free[index.text] = self._graph.index(self._layout.index(index.text, 0))
            elif axis.over == Over.SPACE or any(map(self._is_index, index.names())):
                raise index.place.error(
                    f"On the left, write a plain index such as {axis.name}"
                    + (", or a number. Shift those on the right." if axis.span else ".")
                )
        scope = scope.binding(free)._replace(sides=scope.sides | set(free))
        references = self._expansion.references
        numbers = [references.number(target, index, axis, scope) for axis, index in pairs]
        rows = references.entry(name, numbers, first)
        require_within([rows])
        return scope, rows

    def _is_index(self, use: Expression) -> bool:
        return self._declared.is_index(use.text)

    def _morphs(
        self, target: Expression, words: list[str | None], species: str | None, count: int
    ) -> Scope:
        """The scope that the indices over morphs on a left side open."""
        declared, name = self._declared, target.text
        if species is None and count == 0:
            return Scope()
        if species is None:
            raise target.place.error(
                f"{name!r} is a variable, and takes no index but those of its declaration: write "
                f"{declared.left_side(name)}. If it has morphs that reproduce, declare it as a "
                "species."
            )
        if name in declared.shared and words == ["i", "j"]:
            (other,) = set(declared.shared[name]) - {species}
            word = words[declared.shared[name].index(other)]
            partner = Partner(self._graph.hidden(Index(Over.MORPHS, str(word), 0)), other)
            names = {"i": OWN, "j": OWN, partner.morph.name: partner.morph}
            return Scope(species, partner, sides=frozenset("j")).binding(names)
        if name not in declared.shared and words == ["i"]:
            return Scope.of(species)
        is_second = any(pair[1] == species for pair in declared.shared.values())
        if name not in declared.shared and words == ["j"] and is_second:
            return Scope(species, names={"j": OWN}, held=frozenset("j"), sides=frozenset("j"))
        if count != 0 or name in declared.shared:
            raise target.place.error(
                f"On the left, a density takes [i], as in {declared.left_side(name)}."
            )
        if self._layout.axes(name) or declared.classes[species][1:]:
            raise needs_index(target, "classes", declared.left_side(name))
        return Scope()

    def _change(
        self, target: Expression, right: Expression, scope: Scope, rows: Node, kept: np.ndarray
    ) -> Change:
        name = target.text
        form = self._expansion.whole(right, scope)
        change = Change(rows, kept, right.place, target.place.line, scope.partner)
        if name not in self._declared.species_of:
            change = change._replace(value=self._graph.real(form.rest))
        elif scope.species is None:
            change = change._replace(terms=self._per_head(target, right, form.rest))
        else:
            terms = form.row(self._declared.left_side(name), self._declared.shared.get(name))
            if self._layout.in_space(scope.species):
                change = change._replace(value=Forms(self._graph).total(terms))
            else:
                change = change._replace(terms=terms)
        require_within(change.nodes(), Mask(kept, counted(rows.indices)))
        return change

    def _per_head(self, target: Expression, right: Expression, change: Node) -> Terms:
        """The one term of a species whose equation has no [i]."""
        name, graph, expansion = target.text, self._graph, self._expansion
        self.unindexed.append(target)
        density = expansion.whole(target._replace(parts=(), called=False)).rest
        start = expansion.whole(self._declared.symbols[name].statement.right).rest
        with right.place.blamed():
            if start.equals(0) and not vanishes(graph, change, density):
                raise right.place.error(
                    f"{name!r} gains individuals from outside, but a species that starts at 0 "
                    "stays absent. Give it a small starting density, or make it a variable."
                )
            scope = Scope.of(self._declared.species_of[name])
            (own,) = expansion.whole(self._itself(name), scope).coefficients
            return {own: over(graph, change, density)}

    def _missing(self, name: str, entry: int) -> Exception:
        axes = counted(self._layout.axes(name))
        places = np.unravel_index(entry, self._layout.shape(name))
        at = [f"{x.name} = {x.span.first + n}" for x, n in zip(axes, places, strict=True) if x.span]
        return self._declared.symbols[name].name.place.error(
            f"{name!r} has no equation for {', '.join(at)}. Add one for that class, or a line for "
            f"all the others, with {self._declared.left_side(name)} on its left."
        )


def _twice(target: Expression, other: Expression, pulse: bool) -> Exception:
    earlier, later = sorted([target, other], key=lambda one: one.place.start)
    line = earlier.place.line
    if pulse:
        return later.place.error(
            f"{later.text!r} is set twice at this time: line {line} sets it too. Lines with one "
            "time act at once, so join them into one."
        )
    same = str(earlier.place) == str(later.place) or not later.indices[1:]
    remedy = "Keep one." if same else "Keep one, or give what they share an equation of its own."
    return later.place.error(
        f"{later.text!r} has two equations: the other is on line {line}. {remedy}"
    )


def needs_index(target: Expression, reason: str, left_side: str) -> Exception:
    return target.place.error(
        f"This species has {reason}, so its equations must say which densities are those of the "
        f"type that grows. Write {left_side} on the left, and [i] once in each term, but not in "
        "the total that it meets. What never evolves may be a variable instead."
    )
