"""Sums over classes, space, and a species' morphs, or its individuals if it has stages."""

from collections.abc import Callable, Iterator
from functools import partial

from evodyn._model.equations import kernels
from evodyn._model.equations.declarations import Declarations
from evodyn._model.equations.factors import over
from evodyn._model.equations.graph import SIZE, Graph, Node, Read, Summation, reachable
from evodyn._model.equations.indices import Index, Indices, Over, joined
from evodyn._model.equations.layout import Layout
from evodyn._model.equations.linear import Forms, Linear, Own
from evodyn._model.equations.owners import Owners
from evodyn._model.equations.source import Place

# Innermost first. A kernel must find its factors, and a sum over individuals its density.
_ORDER = Over.SPACE, Over.MORPHS, Over.NUMBERS


class Sums:
    def __init__(
        self, declared: Declarations, layout: Layout, graph: Graph, owners: Owners
    ) -> None:
        self._declared = declared
        self._layout = layout
        self._graph = graph
        self._owners = owners
        self._forms = Forms(graph)

    def over(self, place: Place, term: Linear, indices: Indices, species: str | None) -> Linear:
        """The sum at `place`, in which the type that grows is of `species`."""
        in_space = species in self._declared.classes and self._layout.in_space(str(species))
        for index in sorted(indices, key=lambda index: _ORDER.index(index.over)):
            summed = self._summing(place, term, index)
            if in_space and any(index in own.factor.indices for own in term.coefficients):
                term = self.applied(summed, term)
                continue
            terms = [
                summed_term(self._graph, own, node, index, summed)
                for own, node in term.coefficients.items()
            ]
            rest = term.rest if term.rest.equals(0) else summed(term.rest)
            term = self._forms.gathered(term._replace(rest=rest), terms)
        return term

    def applied(self, operator: Callable[[Node], Node], form: Linear) -> Linear:
        """A linear operator in space, which takes in the own densities with their coefficients."""
        rest = form.rest if form.rest.equals(0) else operator(form.rest)
        if not form.coefficients:
            return Linear(rest)
        factor = operator(self._forms.total(form.coefficients))
        return self._forms.own(factor, form.own)._replace(rest=rest, stray=form.stray)

    def _summing(self, place: Place, term: Linear, index: Index) -> Callable[[Node], Node]:
        """What sums each part of the term."""
        if index.over == Over.SPACE:
            return partial(kernels.integrated, self._graph, place, index)
        if index.over == Over.NUMBERS:
            return partial(self._graph.summed, over=Summation(index))
        species = self._species(place, term, index)
        if species in self._declared.stages:
            return partial(self._over_individuals, place, index)
        over = Summation(index, species, listed=self._declared.shares(species))
        return partial(self._graph.summed, over=over)

    def _species(self, place: Place, term: Linear, index: Index) -> str:
        """That of the morphs which an index runs over. It claims the traits that bear the index."""
        parts = [(own.factor, node) for own, node in term.coefficients.items()]
        parts += [] if term.rest.equals(0) else [(term.rest,)]
        nodes = [node for part in parts for node in part]
        densities = _reads("density", nodes, index)
        species = sorted({read.species[read.morphs.index(index)] for read in densities})
        if species[1:]:
            raise place.error(
                f"An index runs over the morphs of one species, but {index.name} is over "
                f"{species[0]!r} and {species[1]!r}. Write a sum for each, or give each its own "
                "index, as in sum(S[j] * P[k])."
            )
        weighted = all(any(index in node.weighted for node in part) for part in parts)
        if not species or not weighted:
            raise unweighted(place, index.name)
        for trait in sorted({read.name for read in _reads("trait", nodes, index)}):
            if trait != SIZE:
                self._owners.claim(trait, species[0], place)
            elif species[0] not in self._declared.stages:
                raise place.error(
                    f"This sum reads size[{index.name}], but {species[0]!r} has no stages, so no "
                    "size."
                )
        return species[0]

    def _over_individuals(self, place: Place, index: Index, term: Node) -> Node:
        """The term is proportional to one density."""
        first, *more = (one for one in reachable([term], index) if one.operation == "density")
        each = over(self._graph, term, first)
        if more or first in reachable([each], index):
            raise place.error(
                "This sum runs over individuals of all sizes, so it holds one density as a factor, "
                "as in sum(size[j]^2 * N[j]). Write a sum for each stage."
            )
        return self._graph.node(
            "integral", (each,), Summation(index, first.value.name, first.value.stage)
        )


def summed_term(
    graph: Graph, own: Own, coefficient: Node, index: Index, summed: Callable[[Node], Node]
) -> tuple[Own, Node]:
    """The sum of one term. If the index runs over what is multiplied, it makes a row of G."""
    if index not in own.factor.indices:
        return own, summed(coefficient)
    hidden = graph.hidden(index)  # No other sum must take it for its own.
    factor = graph.renamed(own.factor, index, hidden)
    graph.reserve(joined([own.factor.indices, coefficient.indices]))
    return Own(factor, (*own.summed, hidden)), graph.renamed(coefficient, index, hidden)


def unweighted(place: Place, index: str = "j") -> Exception:
    declare = f" If {index} numbers classes, add `index {index} = 1..3`." if index != "j" else ""
    return place.error(
        f"Each term of a sum needs a density with [{index}], or it would count morphs and not "
        f"individuals. Weight it, as in sum(x[{index}] * N[{index}]).{declare}"
    )


def _reads(operation: str, nodes: list[Node], index: Index) -> Iterator[Read]:
    return (one.value for one in reachable(nodes, index) if one.operation == operation)
