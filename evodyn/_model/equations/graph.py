"""The arithmetic of a model, as a graph in which equal expressions are one node."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from evodyn._errors import ModelError
from evodyn._model.equations.source import MAX_OPERATIONS

CONSTANTS = {"pi": np.pi, "π": np.pi, "inf": np.inf}
SUMS = "sum", "Σ"
SIZE = "size of an individual"  # It is read as a trait is, under a name that no trait can have.
# A user's functions, by the name that NumPy and jax.numpy share.
FUNCTIONS = {
    name: name
    for name in "abs exp expm1 log log1p log2 log10 sqrt floor ceil sign mod".split()
    + "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh".split()
}
FUNCTIONS |= {f"a{name[3:]}": name for name in FUNCTIONS if name.startswith("arc")}
FUNCTIONS |= {"ln": "log", "min": "minimum", "max": "maximum", "if": "where"}
COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
LOGICAL = {*COMPARISONS.values(), "logical_and", "logical_or", "logical_not"}
_OPERATORS = {*COMPARISONS.values(), "add", "sub", "mul", "truediv", "neg", "pow"}
_STEPS = {*LOGICAL, "floor", "ceil", "sign", "minimum", "maximum", "where"}


def function_of(operation: str, numpy: Any) -> Callable[..., Any]:
    """What an operation does, in NumPy or in jax.numpy."""
    return getattr(operator if operation in _OPERATORS else numpy, operation)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An `operation` on earlier nodes, or a leaf whose `value` says what it reads.

    `others` are the traits and the species that it reads with [j], outside any sum. It is
    `weighted` if each of its terms has a [j] density, and `ticks` if it never holds still in time.
    """

    operation: str
    inputs: tuple["Node", ...]
    value: Any
    order: int
    line: int
    others: frozenset[str]
    weighted: bool
    ticks: bool
    fixed: bool  # by the parameters alone

    def equals(self, number: float) -> bool:
        return self.operation == "number" and self.value == number


class Graph:
    """Makes nodes. `line` is where in the text the next one comes from."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self.line, self._work = 1, 0

    def spend(self) -> None:
        """Count one step, so that definitions that multiply without end are soon refused."""
        self._work += 1
        if len(self._nodes) > MAX_OPERATIONS or self._work > 4 * MAX_OPERATIONS:
            raise ModelError(
                "The model is too large with its definitions put in: the limit is "
                f"{MAX_OPERATIONS:,} operations. Write a model of that size in Python."
            )

    def node(self, operation: str, inputs: tuple[Node, ...] = (), value: Any = None) -> Node:
        self.spend()
        if (key := (operation, inputs, value)) in self._nodes:
            return self._nodes[key]
        others = frozenset[str]().union(*(one.others for one in inputs))
        weighted = (all if operation in ("add", "sub") else any)(one.weighted for one in inputs)
        if operation in ("other trait", "other density"):
            others, weighted = frozenset([value[0]]), operation == "other density"
        if operation in ("sum", "integral"):
            others, weighted = frozenset[str](), False
        ticks = operation == "time" or operation not in _STEPS and any(x.ticks for x in inputs)
        fixed = all(x.fixed for x in inputs) if inputs else operation in ("number", "parameter")
        fixed &= operation != "integral"
        node = Node(*key, len(self._nodes), self.line, others, weighted, ticks, fixed)
        return self._nodes.setdefault(key, node)

    def number(self, value: float) -> Node:
        return self.node("number", value=float(value))

    def apply(self, operation: str, *inputs: Node) -> Node:
        """An operation, with truths and numbers converted into each other as Python does."""
        truths = len(inputs) if operation.startswith("logical") else int(operation == "where")
        inputs = (*map(self._truth, inputs[:truths]), *map(self.real, inputs[truths:]))
        if all(one.operation == "number" for one in inputs):
            with np.errstate(all="ignore"):
                values = (np.float64(one.value) for one in inputs)
                return self.number(function_of(operation, np)(*values))
        return self._simpler(operation, *inputs) or self.node(operation, inputs)

    def real(self, node: Node) -> Node:
        return self.node("float64", (node,)) if node.operation in LOGICAL else node

    def _truth(self, node: Node) -> Node:
        return node if node.operation in LOGICAL else self.apply("ne", node, self.number(0))

    def _simpler(self, operation: str, a: Node, *rest: Node) -> Node | None:
        b = rest[0] if rest else a
        if operation == "where" and a.operation == "number":
            return rest[0] if a.value else rest[1]
        if operation in ("mul", "truediv", "pow") and b.equals(1):
            return a
        if operation == "mul" and a.equals(1):
            return b
        # Hosts that escape a rare parasitoid, 1 − exp(−aP), would otherwise lose every digit.
        if operation == "sub" and a.equals(1) and (excess := self._minus_one(b)):
            return self.apply("neg", excess)
        if operation == "sub" and b.equals(1):
            return self._minus_one(a)
        if operation == "log" and (excess := _plus_one(a)):
            return self.apply("log1p", excess)
        return None

    def _minus_one(self, node: Node) -> Node | None:
        """exp(u) − 1 or (1 + u)^k − 1, in a form that is accurate for small u."""
        if node.operation == "exp":
            return self.apply("expm1", *node.inputs)
        if node.operation == "pow" and _plus_one(node.inputs[0]):
            base, power = node.inputs
            if not (power.operation == "number" and power.value.is_integer()):
                return self.apply("expm1", self.apply("mul", power, self.apply("log", base)))
        return None

    def over(self, node: Node, density: Node) -> Node:
        """`node` divided by `density`, which is cancelled wherever it is a factor."""
        quotients = {density: self.number(1)}
        for one in reachable([node]):
            a, b = (*map(quotients.get, one.inputs), None, None)[:2]
            if one.operation in ("add", "sub") and a and b:
                quotients[one] = self.apply(one.operation, a, b)
            elif one.operation in ("neg", "mul", "truediv") and a:
                quotients[one] = self.apply(one.operation, a, *one.inputs[1:])
            elif one.operation == "mul" and b:
                quotients[one] = self.apply("mul", one.inputs[0], b)
            elif one.operation == "pow" and a and one.inputs[1].equals(2):
                quotients[one] = self.apply("mul", a, one.inputs[0])
        return quotients.get(node) or self.apply("truediv", node, density)

    def vanishes(self, node: Node, density: Node) -> bool:
        """Whether `node` is plainly 0 where `density` is."""
        zero = self.number(0)
        known = {density: zero}
        for one in reachable([node]):
            inputs = [known.get(x, x) for x in one.inputs]
            factors = {"mul": inputs, "truediv": inputs[:1], "pow": inputs[:1]}.get(one.operation)
            if one.operation in ("sum", "integral"):
                known[one] = zero if one.value == density.value[0] else one
            elif zero in (factors or ()) or inputs[1:] == [zero, zero]:
                known[one] = zero
            elif one.operation == "pow" and inputs[0].equals(1):
                known[one] = inputs[0]
            elif inputs:
                known[one] = self.apply(one.operation, *inputs)
        return known.get(node, node) is zero


def _plus_one(node: Node) -> Node | None:
    """u, if the node is 1 + u."""
    if node.operation != "add":
        return None
    a, b = node.inputs
    return b if a.equals(1) else a if b.equals(1) else None


def reachable(results: Iterable[Node]) -> list[Node]:
    """The nodes that the results need, each after its inputs."""
    found, waiting = set[Node](), list(results)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += node.inputs
    return sorted(found, key=lambda node: node.order)
