"""Putting definitions in, and finding the coefficient of each of a type's own densities."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

from evodyn._errors import ModelError
from evodyn._model.equations.binding import Binding, Uses
from evodyn._model.equations.declarations import Declarations, Symbol
from evodyn._model.equations.functions import (
    COMPARISONS,
    CONSTANTS,
    FUNCTIONS,
    LOGICAL,
    SUMS,
    TRANSPORTS,
)
from evodyn._model.equations.graph import Graph, Node
from evodyn._model.equations.indices import Index, Over, those_over
from evodyn._model.equations.layout import Layout
from evodyn._model.equations.linear import Forms, Linear
from evodyn._model.equations.mistakes import NOT_A_LIST, decimal_comma
from evodyn._model.equations.owners import Owners
from evodyn._model.equations.references import References, no_index
from evodyn._model.equations.scope import Deferred, Meaning, Scope
from evodyn._model.equations.source import MAX_DEPTH, Place
from evodyn._model.equations.sums import Sums, unweighted
from evodyn._model.equations.syntax import Expression, too_deep

_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "truediv"}
_ARGUMENTS = {"if": "if(condition, a, b)", "mod": "mod(a, b)", "choose": "choose(n, k)"}
_ARGUMENTS |= {"min": "min(a, b, …)", "max": "max(a, b, …)"}
_ARGUMENTS |= {name: f"{name}(coefficient, density)" for name in TRANSPORTS}
NOWHERE = Scope()


class Expansion:
    """Turns expressions into the graph."""

    def __init__(self, declared: Declarations) -> None:
        self.declared = declared
        self.graph = Graph()
        self.layout = Layout(declared)
        self.owners = Owners(declared)
        self.references = References(declared, self.layout, self.graph, self.owners, self._expand)
        self.time_used: Place | None = None
        self._forms = Forms(self.graph)
        self._sums = Sums(declared, self.layout, self.graph, self.owners)
        self._binding = Binding(
            {name: one.statement for name, one in declared.named("definition").items()},
            declared.named("index", "space"),
            declared.named("option"),
            declared.symbols,
        )
        self._known: dict[Any, Linear] = {}

    def whole(self, expression: Expression, scope: Scope = NOWHERE) -> Linear:
        """One side of a statement."""
        with expression.place.blamed():
            form = self._expand(expression, scope)
        return form._replace(stray=form.stray or expression.place)

    def meaning(self, index: Index) -> Meaning:
        return index if index.over == Over.MORPHS else self.graph.index(index)

    def items(self, listed: Expression, index: Index) -> tuple[Expression, ...]:
        """Those of a list, which has one for each value of the index."""
        if listed.kind != "list":
            raise listed.place.error(
                f"This needs to be a list, with a value for each {index.name}."
            )
        if index.span is None:
            raise decimal_comma(listed.place) or listed.place.error(NOT_A_LIST)
        if len(listed.parts) != index.span.size:
            raise decimal_comma(listed.place) or listed.place.error(
                f"This list has {len(listed.parts)} values, but {index.name} = {index.span} needs "
                f"{index.span.size}. Give one for each, or a formula in {index.name}."
            )
        return listed.parts

    def _expand(self, one: Expression, scope: Scope) -> Linear:
        self.graph.spend()
        if scope.depth > MAX_DEPTH:
            raise too_deep(one.place)
        if one.kind == "list":
            raise decimal_comma(one.place) or one.place.error(NOT_A_LIST)
        scope = scope._replace(depth=scope.depth + 1)
        if one.kind == "name":
            return self._name(one, scope)
        return self._operation(one, self._parts(one, scope))

    def _parts(self, one: Expression, scope: Scope) -> list[Linear]:
        parts = []
        for part in one.parts:
            form = self._expand(part, scope)
            parts.append(form if form.coefficients else form._replace(stray=part.place))
        self.graph.line = one.place.line
        return parts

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
        return Linear(self.graph.number(value))

    def _compare(self, one: Expression, sign: str, a: Linear, b: Linear) -> Linear:
        ticks = self.declared.time == "continuous" and (a.rest.ticks or b.rest.ticks)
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

    def _name(self, use: Expression, scope: Scope) -> Linear:
        name, symbol = use.text, self.declared.symbols.get(use.text)
        if name in scope.arguments:
            _require_plain(use, "an argument of this definition")
            return self._argument(scope.arguments[name], scope)
        if symbol is None and name == "size":
            return self.references.size(use, scope)
        if symbol is None:
            return self._builtin(use, scope)
        kind, what = symbol.kind, self.declared.describe(name)
        if kind == "definition":
            return self._definition(use, symbol, scope)
        if kind in ("option", "index", "space"):
            _require_plain(use, what)
            return (
                self._expand(symbol.statement.right, NOWHERE)
                if kind == "option"
                else self._index(use, scope)
            )
        if use.called and (kind == "parameter" or not self._now(use, scope)):
            raise _not_a_function(use, what)
        self.graph.line = use.place.line
        if kind in ("species", "class"):
            return self.references.density(use, scope)
        if kind == "stage":
            return self.references.stage(use, scope)
        if kind == "trait":
            return self.references.trait(use, scope)
        return self.references.array(use, kind, scope)

    def _index(self, use: Expression, scope: Scope) -> Linear:
        meant = scope.names.get(use.text)
        if not isinstance(meant, Node):
            raise use.place.error(
                f"No sum binds the index {use.text} here, and the left side does not have it. Put "
                f"its term in sum(…), or give the left side [{use.text}]."
            )
        return Linear(meant)

    def _now(self, use: Expression, scope: Scope) -> bool:
        """Whether the brackets after a part of the state hold the time."""
        if len(use.parts) != 1 or not any(one.text == "t" for one in use.parts[0].names()):
            return False
        if self._expand(use.parts[0], scope).rest.operation == "time":
            return True
        if self.declared.time == "continuous":
            remedy = (
                "A delay in a flow is the time that individuals spend in a stage of age: write "
                "`stage young of N from 0: development = 1, mortality = …`, and start the next "
                "stage from the delay, as in the manual's recipe for delays."
            )
        else:
            remedy = (
                "For a later value, name its formula and use that name in both lines. For an "
                "earlier one, keep it in a variable, as in `last(t+1) = N`."
            )
        raise use.place.error(
            f"A right side reads the state at time t only, so {use.place} cannot stand here. "
            f"{remedy} To multiply, write *."
        )

    # Definitions.

    def _definition(self, use: Expression, symbol: Symbol, scope: Scope) -> Linear:
        left = symbol.name
        if use.called and not left.called:
            raise _not_a_function(use, self.declared.describe(use.text))
        if (len(use.parts), len(use.indices)) != (len(left.parts), len(left.indices)):
            raise _misused(use, f"{left.place} (line {left.place.line})")
        axes = self.layout.axes(use.text)
        meanings: dict[str, Meaning] = {}
        for axis, index in zip(axes, use.indices, strict=True):
            if axis.over == Over.MORPHS:
                meanings[axis.name] = self.references.morph(use, index, scope)
            else:
                meanings[axis.name] = self.references.number(use, index, axis, scope)
        standing = self._binding.of_definition(use.text).indices
        inner = scope._replace(
            held=frozenset("i"),
            sides=scope.sides | set(filter(self.declared.is_index, {*standing, *meanings})),
            arguments={
                formal.text: self._given(part, scope)
                for formal, part in zip(left.parts, use.parts, strict=True)
            },
        ).binding(meanings)
        key = use.text, inner.key()
        if key not in self._known:
            right = symbol.statement.right
            self._known[key] = self._chosen(
                right, list(axes) if right.kind == "list" else [], inner
            )
        return self._known[key]

    def _chosen(self, right: Expression, axes: list[Index], scope: Scope) -> Linear:
        """The right side of a definition, which has a level of lists for each of the `axes`."""
        if not axes:
            return self._expand(right, scope)
        axis, *inner = axes
        forms = [self._chosen(item, inner, scope) for item in self.items(right, axis)]
        index = scope.names[axis.name]
        assert axis.span and isinstance(index, Node)
        chosen = forms[0]
        for number, form in enumerate(forms[1:], axis.span.first + 1):
            is_here = Linear(self.graph.apply("eq", index, self.graph.number(number)))
            chosen = self._forms.apply("where", is_here, form, chosen)
        return chosen

    def _given(self, part: Expression, scope: Scope) -> Linear | Deferred:
        """An argument, as its definition gets it."""
        written = self._binding.written(part, scope.arguments)
        unbound = written.indices - {"i", *scope.names}
        unbound = unbound.union(*(one.unbound for one in _deferred(written, scope)))
        if unbound:
            return Deferred(part, scope, unbound, self._standing(part, scope) & unbound)
        form = self._expand(part, scope)
        return form if form.coefficients else form._replace(stray=part.place)

    def _argument(self, given: Linear | Deferred, scope: Scope) -> Linear:
        if isinstance(given, Linear):
            return given
        bound = {
            name: self.meaning(x) for name, x in scope.by_sums.items() if name in given.unbound
        }
        inner = given.scope._replace(by_sums=scope.by_sums, depth=scope.depth)
        return self._expand(given.expression, inner.binding(bound))

    # Sums.

    def _standing(self, one: Expression, scope: Scope) -> frozenset[str]:
        uses = self._binding.standing(one, scope.arguments)
        return uses.indices.union(*(given.standing for given in _deferred(uses, scope)))

    def _sum(self, use: Expression, scope: Scope) -> Linear:
        (term,) = use.parts
        indices = tuple(
            self.layout.index(name, 1 + (scope.by_sums[name].level if name in scope.by_sums else 0))
            for name in self._running(use, scope)
        )
        inner = scope.binding({index.name: self.meaning(index) for index in indices})
        inner = inner._replace(
            by_sums={**scope.by_sums, **{index.name: index for index in indices}},
            sides=scope.sides - {index.name for index in indices},
        )
        form = self._expand(term, inner)
        form = form if form.coefficients else form._replace(stray=term.place)
        self.graph.line = use.place.line
        return self._sums.over(use.place, form, indices, scope.species)

    def _running(self, use: Expression, scope: Scope) -> list[str]:
        """The indices that a sum runs over."""
        standing = self._standing(use.parts[0], scope)
        names = sorted(standing - scope.held)
        if not names and (taken := sorted(standing - {"i"})):
            raise use.place.error(
                f"This sum has no index of its own: {taken[0]} is that of the left side, or of a "
                "sum in which it is nested. Give it another, as in sum(M[k, l] * N[l]) with `index "
                "k, l = 1..3`, or sum(N[j] * sum(a(x[j], x[m]) * N[m]))."
            )
        if not names:
            self._expand(use.parts[0], scope)  # It may have a plainer mistake.
            raise unweighted(use.place)
        doubtful = [name for name in names if name in scope.sides]
        if doubtful and doubtful != names:
            raise use.place.error(
                f"This sum could run over {doubtful[0]}, or keep the {doubtful[0]} of the line "
                f"that uses its definition. To keep it, put [{doubtful[0]}] after the definition's "
                "name, here and there. To sum over it, give it another name in this sum."
            )
        if use.indices and sorted(one.word or "" for one in use.indices) != names:
            raise _misused(use, f"{use.text}(x), which here runs over {', '.join(names)}")
        return names

    # Functions.

    def _builtin(self, use: Expression, scope: Scope) -> Linear:
        name, count = use.text, len(use.parts)
        if name == "t" or name in CONSTANTS:
            _require_plain(use, "the time" if name == "t" else "a constant")
            if name != "t":
                return Linear(self.graph.number(CONSTANTS[name]))
            self.time_used = self.time_used or use.place
            return Linear(self.graph.node("time"))
        if name not in (*FUNCTIONS, *SUMS, *TRANSPORTS):
            raise use.place.error(self.declared.unknown(use, list(self.declared.symbols)))
        form = _ARGUMENTS.get(name, f"{name}(x)")
        folded = "…" in form
        indexed = use.indices and name not in SUMS
        if indexed or (count < 2 if folded else count != form.count(",") + 1):
            raise _misused(use, form)
        if name in SUMS:
            return self._sum(use, scope)
        given = self._parts(use, scope)
        if name in TRANSPORTS:
            return self._transport(use, *given)
        if not folded:
            return self._forms.apply(FUNCTIONS[name], *given)
        for a, b in pairwise(use.parts if count > 2 else ()):
            if error := decimal_comma(a.place.to(b.place), a.place.end):
                raise error
        apply: Callable[..., Linear] = self._forms.apply
        return reduce(lambda a, b: apply(FUNCTIONS[name], a, b), given)

    def _transport(self, use: Expression, coefficient: Linear, density: Linear) -> Linear:
        """Diffusion or advection, which are linear in the density."""
        if coefficient.own:
            raise coefficient.own.error(
                f"The coefficient comes first, as in {TRANSPORTS[use.text]}. If it depends on the "
                "density, that is the total which individuals meet: leave out [i] there."
            )
        moved = [density.rest, *(own.factor for own in density.coefficients)]
        places = {x for node in moved for x in those_over(Over.SPACE, node.indices)}
        if len(places) != 1 or set(those_over(Over.SPACE, coefficient.rest.indices)) - places:
            raise use.place.error(
                f"{use.text} moves a density along one index of space, as in "
                f"{TRANSPORTS[use.text]} with a line such as `space z in [0, 1]`."
            )
        operator = partial(self._moved, use.text, self.graph.real(coefficient.rest), *places)
        return self._sums.applied(operator, density)

    def _moved(self, operation: str, coefficient: Node, z: Index, density: Node) -> Node:
        both = (self.graph.repeated(node, (z,)) for node in (coefficient, density))
        return self.graph.apply(operation, *both)


def _deferred(uses: Uses, scope: Scope) -> list[Deferred]:
    given = (scope.arguments[name] for name in uses.arguments)
    return [one for one in given if isinstance(one, Deferred)]


def _require_plain(use: Expression, what: str) -> None:
    if use.called:
        raise _not_a_function(use, what)
    if use.indices:
        raise no_index(use, what)


def _not_a_function(use: Expression, what: str) -> ModelError:
    return use.place.error(
        f"{use.text!r} is {what}, not a function. Multiplication needs its *: write "
        f"{use.text}{''.join(f'[{one.place}]' for one in use.indices)} * (…)."
    )


def _misused(use: Expression, form: str) -> ModelError:
    return decimal_comma(use.place) or use.place.error(
        f"{use.text!r} is used as {form}, with the same brackets and number of arguments."
    )
