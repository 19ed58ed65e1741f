"""Expressions that are linear in a type's own densities. Their coefficients are the rows of G."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

from evodyn._errors import ModelError
from evodyn._model.equations.graph import Graph, Node
from evodyn._model.equations.indices import Indices
from evodyn._model.equations.source import Place


class Own(NamedTuple):
    """What a coefficient multiplies, in a term that is `summed` over some indices of both.

    It is one of the type's own densities. In space it may be any linear function of them.
    """

    factor: Node
    summed: Indices = ()


Terms = Mapping[Own, Node]


class Linear(NamedTuple):
    """`rest`, plus coefficients times [i] densities.

    The places are for errors: those of an `own` density, and of a `stray` term that has none.
    """

    rest: Node
    coefficients: Terms = {}
    own: Place | None = None
    stray: Place | None = None

    def key(self) -> Any:
        return self.rest, *self.coefficients.items()

    def row(self, density: str, pair: tuple[str, str] | None = None) -> Terms:
        """The coefficients, which must be all there is.

        `density` is the one that changes, and `pair` its two species if it is shared.
        """
        if pair and self.stray and not self.rest.equals(0):
            raise self.stray.error(
                f"The term {self.stray} does not say which types gain or lose by it. Each term of "
                f"a shared class holds one density of {pair[0]!r} with [i], and one of {pair[1]!r} "
                f"with [j]. {density} counts as both."
            )
        if self.stray and not self.rest.equals(0):
            raise self.stray.error(
                f"The term {self.stray} has no density with [i], so it does not say which type "
                "gains or loses by it. Each term needs exactly one, since births, deaths and moves "
                f"happen to individuals of that type: write {density} for them, and leave "
                "out [i] for the total that they meet. An inflow that no individual causes belongs "
                "to a variable."
            )
        return self.coefficients


class Forms:
    """Arithmetic on linear forms, which refuses whatever would not be linear."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def own(self, factor: Node, place: Place | None, unit: Node | None = None) -> Linear:
        """One own density. Its coefficient is 1, which may be an array of ones."""
        return Linear(self._graph.number(0), {Own(factor): unit or self._graph.number(1)}, place)

    def total(self, terms: Terms) -> Node:
        """The value of some terms, none of which is summed."""
        products = (self._graph.apply("mul", node, own.factor) for own, node in terms.items())
        return reduce(partial(self._added, "add"), products, self._graph.number(0))

    def gathered(self, form: Linear, terms: Iterable[tuple[Own, Node]]) -> Linear:
        """The form with other terms, of which several may multiply the same density."""
        coefficients: dict[Own, Node] = {}
        for own, node in terms:
            coefficients[own] = self._added("add", coefficients.get(own, self._zero), node)
        return form._replace(coefficients=coefficients)

    @property
    def _zero(self) -> Node:
        return self._graph.number(0)

    def mapped(self, function: Callable[[Node], Node], form: Linear) -> Linear:
        """A linear function of a form."""
        return form._replace(
            rest=form.rest if form.rest.equals(0) else function(form.rest),
            coefficients={at: function(node) for at, node in form.coefficients.items()},
        )

    def apply(self, operation: str, *forms: Linear) -> Linear:
        owning = [form for form in forms if form.coefficients]
        if owning:
            return self._linear(operation, forms, owning)
        return Linear(self._graph.apply(operation, *(form.rest for form in forms)))

    def _linear(self, operation: str, forms: tuple[Linear, ...], owning: list[Linear]) -> Linear:
        apply, first, last = self._graph.apply, forms[0], forms[-1]
        if operation in ("add", "sub"):
            return self._termwise(lambda a, b: self._added(operation, a, b), *forms)
        if operation == "neg":
            return self.mapped(lambda node: apply("neg", node), first)
        if operation == "mul" and not first.coefficients:
            return self.mapped(lambda node: apply("mul", first.rest, node), last)
        if operation in ("mul", "truediv") and not last.coefficients:
            return self.mapped(lambda node: apply(operation, node, last.rest), first)
        if operation == "pow" and not last.coefficients and last.rest.equals(1):
            return first
        if operation == "where" and not first.coefficients:
            return self._termwise(lambda a, b: apply("where", first.rest, a, b), *forms[1:])
        # A density is never negative, so max(0, g * N[i]) is max(0, g) * N[i].
        first_own, *others = {own for form in forms for own in form.coefficients}
        one_class = not (others or first_own.summed) and first_own.factor.operation == "density"
        if operation in ("minimum", "maximum", "abs") and one_class:
            if all(form.rest.equals(0) for form in forms):
                return self._termwise(lambda *nodes: apply(operation, *nodes), *forms)
        raise _not_linear(operation, owning[0 if operation == "where" else -1])

    def _added(self, operation: str, a: Node, b: Node) -> Node:
        if a.equals(0):
            return b if operation == "add" else self._graph.apply("neg", b)
        return a if b.equals(0) else self._graph.apply(operation, a, b)

    def _termwise(self, function: Callable[..., Node], *forms: Linear) -> Linear:
        zero = self._zero
        classes = dict.fromkeys(own for form in forms for own in form.coefficients)
        strays = [form for form in forms if not form.rest.equals(0)]
        return Linear(
            function(*(form.rest for form in forms)) if strays else zero,
            {at: function(*(form.coefficients.get(at, zero) for form in forms)) for at in classes},
            own=next(form.own for form in forms if form.own),
            stray=strays[0].stray if strays else None,
        )


def _not_linear(operation: str, form: Linear) -> ModelError:
    assert form.own is not None
    own = form.own
    name, _, indices = str(own).partition("[")
    name = name.rstrip("ᵢ")
    further = indices.partition(",")[2].strip()
    total = f"{name}[{further}" if further else name
    weighted = f"{name}[j, {further}" if further else f"{name}[j]"
    how = {
        "mul": "multiplies a density of the same type",
        "pow": "is in a power",
        "truediv": "is in a denominator",
    }.get(operation, "is inside a function or a condition")
    return own.error(
        f"Here {own} {how}, so individuals would feel only their own type, and a rare mutant would "
        f"meet no competition. They meet all residents: write {total} for their total density, as "
        f"in {own} * {total} in place of {own}^2, or sum(a * {weighted}) to weight them. Each "
        "term holds exactly one density with [i]."
    )
