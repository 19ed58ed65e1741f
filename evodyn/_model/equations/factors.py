"""Taking a density out of an expression in which it is a factor."""

from evodyn._model.equations.graph import Graph, Node, Summation, reachable


def over(graph: Graph, node: Node, density: Node) -> Node:
    """`node` divided by `density`, which is cancelled wherever it is a factor."""
    quotients = {density: graph.number(1)}
    for one in reachable([node]):
        a, b = (*map(quotients.get, one.inputs), None, None)[:2]
        if one.operation in ("add", "sub") and a and b:
            quotients[one] = graph.apply(one.operation, a, b)
        elif one.operation in ("neg", "mul", "truediv") and a:
            quotients[one] = graph.apply(one.operation, a, *one.inputs[1:])
        elif one.operation == "mul" and b:
            quotients[one] = graph.apply("mul", one.inputs[0], b)
        elif one.operation == "pow" and a and one.inputs[1].equals(2):
            quotients[one] = graph.apply("mul", a, one.inputs[0])
        elif isinstance(one.value, Summation) and a and one.value.running not in density.indices:
            quotients[one] = _summed_like(graph, one, a)
    return quotients.get(node) or graph.apply("truediv", node, density)


def vanishes(graph: Graph, node: Node, density: Node) -> bool:
    """Whether `node` is plainly 0 where `density`, the total of a species, is."""
    zero = graph.number(0)
    known = {density: zero}
    for one in reachable([node]):
        inputs = [known.get(x, x) for x in one.inputs]
        factors = {"mul": inputs, "truediv": inputs[:1], "pow": inputs[:1]}.get(one.operation)
        if isinstance(one.value, Summation):
            empty = one.value.species == density.value.name or inputs[0] is zero
            known[one] = zero if empty else one
        elif zero in (factors or ()) or inputs[1:] == [zero, zero]:
            known[one] = zero
        elif one.operation == "pow" and inputs[0].equals(1):
            known[one] = inputs[0]
        elif inputs:
            known[one] = graph.rebuilt(one, inputs)
    return known.get(node, node) is zero


def _summed_like(graph: Graph, total: Node, term: Node) -> Node:
    if total.operation == "integral":
        return graph.rebuilt(total, [term])
    return graph.summed(term, total.value)
