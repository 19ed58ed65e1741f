"""Putting definitions in, and finding the coefficient of each of a type's own densities."""

from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

from evodyn._errors import ModelError
from evodyn._model.equations.declarations import Declarations, Symbol
from evodyn._model.equations.graph import (
    COMPARISONS,
    CONSTANTS,
    FUNCTIONS,
    LOGICAL,
    SIZE,
    SUMS,
    Graph,
    Node,
)
from evodyn._model.equations.linear import Forms, Linear
from evodyn._model.equations.mistakes import NOT_A_LIST, decimal_comma
from evodyn._model.equations.source import MAX_DEPTH, Place
from evodyn._model.equations.sums import integral, summed_over
from evodyn._model.equations.syntax import Expression, too_deep

_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "truediv"}
_ARGUMENTS = {"if": "if(condition, a, b)", "mod": "mod(a, b)"}
_ARGUMENTS |= {"min": "min(a, b, …)", "max": "max(a, b, …)"}


class Scope(NamedTuple):
    """Where an expression stands. [i] is a type of `species`, if the left side has an [i].

    Within a definition, `arguments` shadow other names, and `indices` say what its i and j are.
    """

    species: str | None = None
    arguments: Mapping[str, Linear] = {}
    indices: tuple[str, str] = ("i", "j")
    depth: int = 0


class Expansion:
    """Turns expressions into the graph. `owners` gathers each trait's species, and why."""

    def __init__(self, declared: Declarations, graph: Graph) -> None:
        self._declared, self._graph, self._forms = declared, graph, Forms(graph)
        self._known: dict[Any, Linear] = {}
        self.owners: dict[str, tuple[str, Place]] = {}
        self.time_used: Place | None = None

    def whole(self, expression: Expression, species: str | None = None) -> Linear:
        """One side of a statement."""
        with expression.place.blamed():
            form = self._expand(expression, Scope(species))
        if form.loose:
            raise form.loose.error(
                f"{form.loose} stands outside any sum, and [j] runs over the resident morphs only "
                "inside sum(…). Put it in one, as in sum(a * N[j]), or write N for the total."
            )
        return form._replace(stray=form.stray or expression.place)

    def claim(self, trait: str, species: str, place: Place) -> None:
        """Note that the trait belongs to the species, as its use here shows."""
        owner, first = self.owners.setdefault(trait, (species, place))
        if owner != species:
            raise place.error(
                f"Here {trait!r} is a trait of {species!r}, but on line {first.line} it is one of "
                f"{owner!r}. A trait has one species. Others feel it through a sum over that "
                f"species' morphs, as in sum({trait}[j] * {self._declared.classes[owner][0]}[j])."
            )

    def _expand(self, one: Expression, scope: Scope) -> Linear:
        self._graph.spend()
        if scope.depth > MAX_DEPTH:
            raise too_deep(one.place)
        if one.kind == "list":
            raise decimal_comma(one.place) or one.place.error(NOT_A_LIST)
        scope, parts = scope._replace(depth=scope.depth + 1), []
        for part in one.parts:
            parts.append(form := self._expand(part, scope))
            parts[-1] = form if form.coefficients else form._replace(stray=part.place)
        self._graph.line = one.place.line
        if one.kind == "name":
            return self._name(one, parts, scope)
        return self._operation(one, parts)

    def _operation(self, one: Expression, parts: list[Linear]) -> Linear:
        apply, (first, *rest) = self._forms.apply, parts or [self._number(one)]
        if one.kind in ("terms", "factors"):
            for sign, part in zip(one.signs, rest, strict=True):
                first = apply(_ARITHMETIC[sign], first, part)
            return first
        if one.kind == "comparison":
            pairs = zip(one.signs, pairwise(parts), strict=True)
            return reduce(self._both, [self._compare(one, sign, *pair) for sign, pair in pairs])
        if one.kind in ("both", "either"):
            return reduce(self._both if one.kind == "both" else self._either, parts)
        if one.kind in ("power", "negation") or one.signs == ("-",):
            names = {"power": "pow", "negation": "logical_not", "signed": "neg"}
            return apply(names[one.kind], *parts)
        return first

    def _number(self, one: Expression) -> Linear:
        if (value := float(one.text)) == float("inf"):
            raise one.place.error("This number is too large. For infinity, write inf.")
        return Linear(self._graph.number(value))

    def _compare(self, one: Expression, sign: str, a: Linear, b: Linear) -> Linear:
        ticks = self._declared.time == "continuous" and (a.rest.ticks or b.rest.ticks)
        if ticks and sign in ("==", "!="):
            raise one.place.error(
                "In a flow these are equal only for an instant, which changes nothing. Give an "
                "interval with < and >, or a pulse such as `at 120: N[i] = 0.5 * N[i]`."
            )
        return self._forms.apply(COMPARISONS[sign], a, b)

    def _both(self, a: Linear, b: Linear) -> Linear:
        if {a.rest.operation, b.rest.operation} <= LOGICAL:
            return self._forms.apply("logical_and", a, b)
        return self._forms.apply("where", a, b, a)

    def _either(self, a: Linear, b: Linear) -> Linear:
        if {a.rest.operation, b.rest.operation} <= LOGICAL:
            return self._forms.apply("logical_or", a, b)
        return self._forms.apply("where", a, a, b)

    def _name(self, use: Expression, given: list[Linear], scope: Scope) -> Linear:
        name, symbol = use.text, self._declared.symbols.get(use.text)
        if name in scope.arguments:
            _require_plain(use, "an argument of this definition")
            return scope.arguments[name]
        if symbol is None and name == "size":
            return self._size(use, scope)
        if symbol is None:
            return self._builtin(use, given)
        kind, leaf = symbol.kind, self._graph.node
        if kind == "definition":
            return self._definition(use, symbol, given, scope)
        if use.called and (kind == "parameter" or not self._now(use, given)):
            raise _not_a_function(use, self._declared.describe(name))
        if kind in ("species", "class"):
            return self._density(use, scope)
        if kind == "stage":
            return self._stage(use, scope)
        if kind == "trait":
            return self._trait(use, scope)
        _require_plain(use._replace(called=False), self._declared.describe(name))
        if kind == "noise":
            noises = list(self._declared.named("noise"))
            return Linear(leaf("noise", value=noises.index(name) if noises[1:] else None))
        return Linear(leaf(kind, value=name))

    def _now(self, use: Expression, given: list[Linear]) -> bool:
        """Whether the brackets after a part of the state hold the time."""
        if len(given) != 1 or not any(one.text == "t" for one in use.parts[0].names()):
            return False
        if given[0].rest.operation != "time":
            raise use.place.error(
                f"A right side reads the state at time t only, so {use.place} cannot stand here. "
                "For a later value, name its formula and use that name in both lines. For an "
                "earlier one, keep it in a variable, as in `last(t+1) = N`. To multiply, write *."
            )
        return True

    def _index(self, use: Expression, index: Expression, scope: Scope) -> str:
        if index.word not in ("i", "j"):
            raise index.place.error(
                f"An index is i, for the type that grows, or j, inside a sum. Give each class its "
                f"own name, as in N1[i]. To multiply, write {use.text} * (…)."
            )
        meant = scope.indices[index.word == "j"]
        if meant == "i" and scope.species is None:
            raise use.place.error(
                f"{use.place} belongs to the type that grows, but it is used in a line with no [i] "
                "on its left. For a species, write dN[i]/dt or N[i](t+1). Otherwise use the total, "
                "N, or a sum over the morphs, as in sum(x[j] * N[j])."
            )
        return meant

    def _one_index(self, use: Expression, scope: Scope) -> str | None:
        if use.indices[1:]:
            raise use.place.error(f"{use.text!r} takes one index, [i] or [j].")
        return self._index(use, use.indices[0], scope) if use.indices else None

    def _density(self, use: Expression, scope: Scope) -> Linear:
        declared, index = self._declared, self._one_index(use, scope)
        species = declared.species_of.get(use.text, use.text)
        if index == "i" and species != scope.species:
            raise use.place.error(
                f"[i] is a type of {scope.species!r} here, so {use.place} has no meaning. Write "
                f"{use.text} for the total of that species, or sum(… * {use.text}[j])."
            )

        def of_class(name: str) -> Linear:
            at = declared.classes[species].index(name)
            where = species, None if name == species else at
            if index == "i":
                return self._forms.own(at, use.place)
            if index == "j":
                return Linear(self._graph.node("other density", value=where), loose=use.place)
            return Linear(self._graph.node("density", value=where))

        classes = map(of_class, declared.classes.get(use.text, [use.text]))
        return reduce(lambda a, b: self._forms.apply("add", a, b), classes)

    def _trait(self, use: Expression, scope: Scope) -> Linear:
        name, index = use.text, self._one_index(use, scope)
        if index is None:
            raise use.place.error(
                f"The trait {name!r} needs an index, since a mutant and the residents differ in "
                f"it. Write {name}[i] for the type that grows, or {name}[j] inside sum(…) for the "
                f"residents. Their mean is sum({name}[j] * N[j]) / N."
            )
        if index == "j":
            return Linear(self._graph.node("other trait", value=(name,)), loose=use.place)
        self.claim(name, str(scope.species), use.place)
        return Linear(self._graph.node("trait", value=name))

    def _stage(self, use: Expression, scope: Scope) -> Linear:
        where, index = self._declared.stage_of[use.text], self._one_index(use, scope)
        if index == "i":
            raise use.place.error(f"Write {use.text} for its total, or {use.text}[j] in a sum.")
        if index == "j":
            return Linear(self._graph.node("other density", value=where), loose=use.place)
        return Linear(self._graph.node("integral", (self._graph.number(1),), where))

    def _size(self, use: Expression, scope: Scope) -> Linear:
        index = None if use.called else self._one_index(use, scope)
        if index == "j":
            return Linear(self._graph.node("other trait", value=(SIZE,)), loose=use.place)
        if index is None or scope.species not in self._declared.stages:
            raise use.place.error("Write size[i] in the rates of a stage, or size[j] in a sum.")
        return Linear(self._graph.node("trait", value=SIZE))

    def _definition(
        self, use: Expression, symbol: Symbol, given: list[Linear], scope: Scope
    ) -> Linear:
        left = symbol.name
        if use.called and not left.called:
            raise _not_a_function(use, self._declared.describe(use.text))
        if (len(given), len(use.indices)) != (len(left.parts), len(left.indices)):
            raise _misused(use, f"{left.place} (line {left.place.line})")
        meant = {"i": scope.indices[0], "j": scope.indices[1]}
        actual = [self._index(use, index, scope) for index in use.indices]
        meant |= {formal.text: one for formal, one in zip(left.indices, actual, strict=True)}
        arguments = {name.text: form for name, form in zip(left.parts, given, strict=True)}
        inner = Scope(scope.species, arguments, (meant["i"], meant["j"]), scope.depth)
        key = use.text, inner.species, inner.indices, *(form.key() for form in given)
        if key not in self._known:
            self._known[key] = self._expand(symbol.statement.right, inner)
        return self._known[key]._replace(loose=use.place) if "j" in actual else self._known[key]

    def _builtin(self, use: Expression, given: list[Linear]) -> Linear:
        name, count = use.text, len(given)
        if name == "t" or name in CONSTANTS:
            _require_plain(use, "the time" if name == "t" else "a constant")
            if name != "t":
                return Linear(self._graph.number(CONSTANTS[name]))
            self.time_used = self.time_used or use.place
            return Linear(self._graph.node("time"))
        form = _ARGUMENTS.get(name, f"{name}(x)")
        folded = "…" in form
        indexed = use.indices and not (name in SUMS and [x.word for x in use.indices] == ["j"])
        if indexed or (count < 2 if folded else count != form.count(",") + 1):
            raise _misused(use, form)
        if name in SUMS:
            return self._sum(use.place, given[0])
        if not folded:
            return self._forms.apply(FUNCTIONS[name], *given)
        for a, b in pairwise(use.parts if count > 2 else ()):
            if error := decimal_comma(a.place.to(b.place), a.place.end):
                raise error
        apply: Callable[..., Linear] = self._forms.apply
        return reduce(lambda a, b: apply(FUNCTIONS[name], a, b), given)

    def _sum(self, place: Place, term: Linear) -> Linear:
        species, traits = summed_over(place, term, self._declared)
        for trait in traits:
            self.claim(trait, species, place)

        def summed(node: Node) -> Node:
            if species in self._declared.stages:
                return integral(place, node, self._graph)
            return self._graph.node("sum", (self._graph.real(node),), species)

        return self._forms.mapped(summed, term)._replace(loose=None, summed=place)


def _require_plain(use: Expression, what: str) -> None:
    if use.called:
        raise _not_a_function(use, what)
    if use.indices:
        raise use.place.error(
            f"{use.text!r} is {what}, and takes no index. Only densities and traits differ between "
            f"morphs. To multiply, write {use.text} * (…)."
        )


def _not_a_function(use: Expression, what: str) -> ModelError:
    return use.place.error(
        f"{use.text!r} is {what}, not a function. Multiplication needs its *: write "
        f"{use.text}{''.join(f'[{one.place}]' for one in use.indices)} * (…)."
    )


def _misused(use: Expression, form: str) -> ModelError:
    return decimal_comma(use.place) or use.place.error(
        f"{use.text!r} is used as {form}, with the same brackets and number of arguments."
    )
