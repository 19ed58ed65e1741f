"""Sums over the resident morphs of a species, or over its individuals if it has stages."""

from evodyn._model.equations.declarations import Declarations
from evodyn._model.equations.graph import SIZE, Graph, Node, reachable
from evodyn._model.equations.linear import Linear
from evodyn._model.equations.source import Place


def summed_over(place: Place, term: Linear, declared: Declarations) -> tuple[str, list[str]]:
    """The species that the sum at `place` runs over, and the traits that it reads with [j]."""
    if term.summed:
        raise place.error(
            f"Sums cannot be nested, and this one holds {term.summed} (line "
            f"{term.summed.line}), so j would have two meanings. Move the inner sum outside, "
            "as a factor, or write N for a total. A true double sum needs a Python model."
        )
    nodes = term.nodes()
    others = sorted(frozenset[str]().union(*(node.others for node in nodes)))
    species = [name for name in others if name in declared.classes]
    if species[1:]:
        raise place.error(
            f"A sum runs over the morphs of one species, but this one is over {species[0]!r} "
            f"and {species[1]!r}. Write a sum for each."
        )
    if not species or not all(node.weighted for node in nodes):
        raise place.error(
            "Each term of a sum needs a density with [j], or it would count morphs and not "
            "individuals. Weight it, as in sum(x[j] * N[j])."
        )
    if SIZE in others and species[0] not in declared.stages:
        raise place.error(f"This sum reads size[j], but {species[0]!r} has no stages, so no size.")
    return species[0], [name for name in others if name not in (species[0], SIZE)]


def integral(place: Place, term: Node, graph: Graph) -> Node:
    """The sum over individuals of a term that is proportional to one density."""
    first, *more = (node for node in reachable([term]) if node.operation == "other density")
    each = graph.over(term, first)
    if more or first in reachable([each]):
        raise place.error(
            "This sum runs over individuals of all sizes, so it holds one density as a factor, as "
            "in sum(size[j]^2 * N[j]). Write a sum for each stage."
        )
    return graph.node("integral", (each,), first.value)
