"""Sums over space. One that leaves another place free is a kernel, ∫ K(z, y) a(y) dy.

Each place z has its own `SOURCE`s y, so a kernel is rewritten to read nothing else at y.
"""

from functools import partial, reduce

from evodyn._model.equations.graph import Graph, Node, Read, Summation, reachable
from evodyn._model.equations.indices import SOURCE, Index, Over, those_over
from evodyn._model.equations.source import Place

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}


def integrated(graph: Graph, place: Place, y: Index, term: Node) -> Node:
    others = [index for index in those_over(Over.SPACE, term.indices) if index != y]
    if others[1:]:
        raise place.error(
            "This sum is a function of two places, which space does not allow. Write it as a "
            "kernel of one place, as in sum(K(z - y) * N[y])."
        )
    if not others:
        return graph.node("sum", (graph.repeated(graph.real(term), (y,)),), Summation(y))
    (z,) = others
    if term.operation in ("add", "sub"):
        return graph.apply(term.operation, *(integrated(graph, place, y, x) for x in term.inputs))

    # Both an integral and a kernel cost far less without the factors that they can do without.
    factors = _factors(graph, term)
    outside = [one for one in factors if y not in one.indices]
    of_both = [one for one in factors if y in one.indices and z in one.indices]
    of_source = [one for one in factors if one not in (*outside, *of_both)]
    product = partial(reduce, partial(graph.apply, "mul"))
    carried = product(of_source, graph.number(1))
    if of_both:
        kernel = _at_sources(graph, product(of_both), z, y)
        carried = graph.renamed(graph.repeated(carried, (y,)), y, z)
        inside = graph.node("kernel", (kernel, carried), Summation(SOURCE))
    else:
        inside = integrated(graph, place, y, carried)
    return product(outside, inside)


def _factors(graph: Graph, node: Node) -> list[Node]:
    """Those of a product, or of a choice between one and 0."""
    factors, waiting = [], [node]
    while waiting:
        graph.spend()
        one = waiting.pop()
        if one.operation == "mul":
            waiting += one.inputs
        elif one.operation == "neg":
            waiting += [graph.number(-1), *one.inputs]
        elif one.operation == "truediv" and not one.inputs[0].equals(1):
            waiting += [one.inputs[0], graph.apply("truediv", graph.number(1), one.inputs[1])]
        elif one.operation == "where" and one.inputs[2].equals(0):
            condition, chosen, zero = one.inputs
            # A density is finite everywhere. Another factor may not be, where it is not chosen.
            inner = _factors(graph, chosen)
            factors += [x for x in inner if isinstance(x.value, Read)]
            others = (x for x in inner if not isinstance(x.value, Read))
            rest = reduce(partial(graph.apply, "mul"), others, graph.number(1))
            factors.append(graph.apply("where", condition, rest, zero))
        else:
            factors.append(graph.real(one))
    return factors


def _at_sources(graph: Graph, kernel: Node, z: Index, y: Index) -> Node:
    """The kernel with each z's own sources for y. On a ring, z − y is the shortest way round."""
    here, there = graph.index(z), graph.index(y)
    offset = graph.node("offset", (here,))
    done = {there: graph.node("source", (here,))}

    def rewritten(node: Node) -> Node:
        if y not in node.indices:
            return node
        return done.get(node) or graph.node("at sources", (graph.renamed(node, y, z),))

    for one in reachable([kernel], y):
        terms = _terms(graph, one) if z in one.indices else {}
        if terms.get(here) and terms[here] == -terms.get(there, 0):
            terms[offset] = terms.pop(here)
            del terms[there]
            products = (graph.apply("mul", graph.number(n), rewritten(x)) for x, n in terms.items())
            done[one] = reduce(partial(graph.apply, "add"), products)
        elif one is not there and (z in one.indices or one.fixed):
            done[one] = graph.rebuilt(one, map(rewritten, one.inputs))
    return done[kernel]


def _terms(graph: Graph, node: Node) -> dict[Node, float]:
    """How often each term stands in a chain of additions, so that z − s − y shows its z − y."""
    terms: dict[Node, float] = {}
    waiting = [(node, 1.0)]
    while waiting:
        graph.spend()
        one, sign = waiting.pop()
        if one.operation in _SIGNS and those_over(Over.SPACE, one.indices):
            waiting += zip(one.inputs, (sign * x for x in _SIGNS[one.operation]), strict=True)
        else:
            terms[one] = terms.get(one, 0) + sign
    return terms
