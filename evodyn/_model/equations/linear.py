"""Expressions that are linear in a type's own densities. Their coefficients are the rows of G."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from evodyn._errors import ModelError
from evodyn._model.equations.graph import Graph, Node
from evodyn._model.equations.source import Place


class Linear(NamedTuple):
    """`rest`, plus a coefficient times the [i] density of each class.

    The places are for errors: those of an `own` density, of a `stray` term that has none, of a [j]
    that is still `loose`, and of a sum.
    """

    rest: Node
    coefficients: Mapping[int, Node] = {}
    own: Place | None = None
    stray: Place | None = None
    loose: Place | None = None
    summed: Place | None = None

    def key(self) -> Any:
        return self.rest, *self.coefficients.items(), bool(self.loose), bool(self.summed)

    def nodes(self) -> list[Node]:
        return [*self.coefficients.values(), *([] if self.rest.equals(0) else [self.rest])]

    def row(self, density: str) -> Mapping[int, Node]:
        """The coefficients, which must be all there is. `density` is the class that changes."""
        if self.stray and not self.rest.equals(0):
            raise self.stray.error(
                f"The term {self.stray} has no density with [i], so it does not say which type "
                "gains or loses by it. Each term needs exactly one, since births, deaths and moves "
                f"happen to individuals of that type: write {density}[i] for them, and {density} "
                "for the total that they meet. An inflow that no individual causes belongs to a "
                "variable."
            )
        return self.coefficients


class Forms:
    """Arithmetic on linear forms, which refuses whatever would not be linear."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def own(self, index: int, place: Place) -> Linear:
        return Linear(self._graph.number(0), {index: self._graph.number(1)}, own=place)

    def mapped(self, function: Callable[[Node], Node], form: Linear) -> Linear:
        """A linear function of a form."""
        return form._replace(
            rest=form.rest if form.rest.equals(0) else function(form.rest),
            coefficients={at: function(node) for at, node in form.coefficients.items()},
        )

    def apply(self, operation: str, *forms: Linear) -> Linear:
        owning = [form for form in forms if form.coefficients]
        if owning:
            result = self._linear(operation, forms, owning)
        else:
            result = Linear(self._graph.apply(operation, *(form.rest for form in forms)))
        return result._replace(
            loose=next((form.loose for form in forms if form.loose), None),
            summed=next((form.summed for form in forms if form.summed), None),
        )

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
        one_class = len({at for form in forms for at in form.coefficients}) == 1
        if operation in ("minimum", "maximum", "abs") and one_class:
            if all(form.rest.equals(0) for form in forms):
                return self._termwise(lambda *nodes: apply(operation, *nodes), *forms)
        raise _not_linear(operation, owning[0 if operation == "where" else -1])

    def _added(self, operation: str, a: Node, b: Node) -> Node:
        if a.equals(0):
            return b if operation == "add" else self._graph.apply("neg", b)
        return a if b.equals(0) else self._graph.apply(operation, a, b)

    def _termwise(self, function: Callable[..., Node], *forms: Linear) -> Linear:
        zero = self._graph.number(0)
        classes = sorted({at for form in forms for at in form.coefficients})
        strays = [form for form in forms if not form.rest.equals(0)]
        return Linear(
            function(*(form.rest for form in forms)) if strays else zero,
            {at: function(*(form.coefficients.get(at, zero) for form in forms)) for at in classes},
            own=next(form.own for form in forms if form.own),
            stray=strays[0].stray if strays else None,
        )


def _not_linear(operation: str, form: Linear) -> ModelError:
    assert form.own is not None
    own, total = form.own, str(form.own).partition("[")[0].rstrip("ᵢ")
    how = {
        "mul": "multiplies a density of the same type",
        "pow": "is in a power",
        "truediv": "is in a denominator",
    }.get(operation, "is inside a function or a condition")
    return own.error(
        f"Here {own} {how}, so individuals would feel only their own type, and a rare mutant would "
        f"meet no competition. They meet all residents: write {total} for their total density, as "
        f"in {own} * {total} in place of {own}^2, or sum(a * {total}[j]) to weight them. Each "
        "term holds exactly one density with [i]."
    )
