"""Taking white noise out of a species' terms, as its volatility."""

from collections.abc import Iterable
from functools import partial
from itertools import chain

from evodyn._errors import ModelError
from evodyn._model.equations.changes import Change
from evodyn._model.equations.functions import NOISES
from evodyn._model.equations.graph import Graph, Node, reachable
from evodyn._model.equations.linear import Own
from evodyn._model.equations.source import Place
from evodyn._model.equations.sums import summed_term

Parts = dict[Own | None, Node]  # the coefficient of each noise, and the rest

# The inputs in which an operation is linear, all together.
_LINEAR = {"add": [0, 1], "sub": [0, 1], "neg": [0], "truediv": [0], "where": [1, 2]}


def without_white_noise(graph: Graph, change: Change) -> tuple[Change, Change]:
    """The rows of G and of σ that a line gives."""
    partner = (change.partner.morph,) if change.partner else ()
    drift, sigma = dict(change.terms), {}
    for own, node in change.terms.items():
        entry = next(iter(own.factor.inputs), change.rows)
        if entry is not change.rows or own.factor.value.morphs[1:] != partner:
            refuse_noise([node], change.place)
            continue
        with change.place.blamed():
            parts = _parts(graph, node)
        drift[own] = parts.get(None, graph.number(0))
        sigma = {noise: one for noise, one in parts.items() if noise}
    return change._replace(terms=drift), change._replace(terms=sigma)


def refuse_noise(nodes: Iterable[Node], place: Place) -> None:
    if any(node.operation == "noise" for node in reachable(nodes)):
        raise place.error(
            "White noise may only multiply the [i] density of the equation's own class, as in "
            "dA[i]/dt = … + sigma * A[i] * W. Elsewhere, use coloured(correlation_time)."
        )


def _parts(graph: Graph, node: Node) -> Parts:
    """a and each σ of a + Σ σ W. An error says so if the node is not of that form."""
    known: dict[Node, Parts] = {}
    for one in reachable([node]):
        noisy = [at for at, x in enumerate(one.inputs) if x in known]
        if one.operation == "noise":
            known[one] = {Own(one): graph.number(1)}
        elif noisy and one.operation == "sum" and one.value.running.span:
            known[one] = _summed(graph, one, known[one.inputs[0]])
        elif noisy:
            linear = _LINEAR.get(one.operation, noisy[:1] if one.operation == "mul" else [])
            if not set(noisy) <= set(linear):
                raise ModelError(
                    "White noise has no value of its own, so it stands only as one factor of a "
                    "term, as in sigma * N[i] * W, and outside sums over morphs, powers and "
                    f"functions. Use {NOISES['coloured']} there."
                )
            known[one] = _termwise(graph, one, {at: known.get(one.inputs[at]) for at in linear})
    return known.get(node, {None: node})


def _summed(graph: Graph, total: Node, parts: Parts) -> Parts:
    summed = partial(graph.summed, over=total.value)
    found: Parts = {None: summed(parts[None])} if None in parts else {}
    for noise, node in parts.items():
        if noise:
            noise, node = summed_term(graph, noise, node, total.value.running, summed)
            found[noise] = node
    return found


def _termwise(graph: Graph, node: Node, linear: dict[int, Parts | None]) -> Parts:
    parts = {at: known or {None: node.inputs[at]} for at, known in linear.items()}

    def part(noise: Own | None) -> Node:
        inputs = list(node.inputs)
        for at, own in parts.items():
            inputs[at] = own.get(noise, graph.number(0))
        return graph.apply(node.operation, *inputs)

    return {noise: part(noise) for noise in dict.fromkeys(chain(*parts.values()))}
