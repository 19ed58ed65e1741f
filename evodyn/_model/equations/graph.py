"""The arithmetic of a model, as a graph in which equal expressions are one node."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from evodyn._errors import ModelError
from evodyn._model.equations.functions import LOGICAL, TRANSPORTS, function_of
from evodyn._model.equations.indices import (
    OWN,
    SOURCE,
    Index,
    Indices,
    Span,
    aligned,
    counted,
    joined,
    size_of,
    spread,
)
from evodyn._model.equations.source import MAX_ARRAY, MAX_NUMBERS, MAX_OPERATIONS, Place

SIZE = "size of an individual"  # It is read as a trait is, under a name that no trait can have.
HIDDEN = -1  # the level of the indices over which a total runs
AT_SOURCES = "source", "offset", "at sources"  # y, z − y, and any array over space at y
_STEPS = {*LOGICAL, "floor", "ceil", "sign", "minimum", "maximum", "where"}


class Read(NamedTuple):
    """The value of a node that reads a "parameter", "variable", "noise", "trait" or "density".

    It is that of some `morphs`, or else a total. A density names the `species` of each, and has two
    if its class is shared. The node's one input, if it has any, numbers the entry that is read.
    An array that is `spatial` has the places on a last axis, of which it reads the one `at`.
    """

    name: str
    morphs: Indices = ()
    species: tuple[str, ...] = ()
    stage: int | None = None
    spatial: bool = False
    at: Indices = ()


class Summation(NamedTuple):
    """The value of a "sum", or of an "integral" over the individuals of a species or a stage.

    The morphs of a species that shares a class are `listed`: they lie along an axis.
    """

    running: Index
    species: str | None = None
    stage: int | None = None
    listed: bool = False


class Guard(NamedTuple):
    """The value of a "guard": an index at `place` that may leave its `span`, and is held within."""

    span: Span
    place: Place


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An `operation` on earlier nodes, with a `value` that says more of it.

    - `indices`: those that it depends on, outside any sum over them.
    - `weighted`: the morphs of which each of its terms has a density.
    - `ticks`: whether it never holds still in time.
    - `fixed`: whether it depends on the parameters alone.
    - `constant`: its array, if it depends on nothing but numbers and indices.
    """

    operation: str
    inputs: tuple["Node", ...]
    value: Any
    order: int
    line: int
    indices: Indices
    weighted: frozenset[Index]
    ticks: bool
    fixed: bool
    constant: Any

    def equals(self, number: float) -> bool:
        return self.operation == "number" and self.value == number


class Graph:
    """Makes nodes. `line` is where in the text the next one comes from."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self.line = 1
        self._work = 0
        self._numbers = 0
        self._hidden = 0

    def spend(self) -> None:
        """Count one step, so that definitions that multiply without end are soon refused."""
        self._work += 1
        if len(self._nodes) > MAX_OPERATIONS or self._work > 4 * MAX_OPERATIONS:
            raise ModelError(
                "The model is too large with its definitions put in: the limit is "
                f"{MAX_OPERATIONS:,} operations. Write a model of that size in Python."
            )

    def reserve(self, indices: Indices) -> None:
        """Count an array over these indices, before it is made."""
        size = size_of(indices)
        self._numbers += size
        if size > MAX_ARRAY or self._numbers > MAX_NUMBERS:
            names = ", ".join(index.name for index in counted(indices))
            raise ModelError(
                f"This needs {size:,} numbers, over {names}. The limit is {MAX_ARRAY:,} in one "
                f"array, and {MAX_NUMBERS:,} in all. Shorten the ranges, or take each sum over "
                "one index at a time."
            )

    def node(self, operation: str, inputs: tuple[Node, ...] = (), value: Any = None) -> Node:
        self.spend()
        if (key := (operation, inputs, value)) in self._nodes:
            return self._nodes[key]
        indices = _indices(*key)
        self.reserve(indices)
        reads = isinstance(value, Read) or operation == "time"
        over_state = isinstance(value, Summation) and not value.running.span
        varies = over_state or operation in TRANSPORTS or reads and operation != "parameter"
        known = not (reads or over_state) and counted(indices) == indices
        known &= all(one.constant is not None for one in inputs)
        node = Node(
            *key,
            order=len(self._nodes),
            line=self.line,
            indices=indices,
            weighted=_weighted(*key),
            ticks=operation == "time" or operation not in _STEPS and any(x.ticks for x in inputs),
            fixed=not varies and all(one.fixed for one in inputs),
            constant=_constant(*key, indices) if known else None,
        )
        return self._nodes.setdefault(key, node)

    def number(self, value: float) -> Node:
        return self.node("number", value=float(value))

    def apply(self, operation: str, *inputs: Node) -> Node:
        """An operation, with truths and numbers converted into each other as Python does."""
        truths = len(inputs) if operation.startswith("logical") else int(operation == "where")
        inputs = (*map(self._truth, inputs[:truths]), *map(self.real, inputs[truths:]))
        if all(one.operation == "number" for one in inputs):
            return self.number(_constant(operation, inputs, None, ()))
        return self._simpler(operation, *inputs) or self.node(operation, inputs)

    def summed(self, node: Node, over: Summation) -> Node:
        if over.running.span and over.running not in node.indices:
            return self.apply("mul", self.number(over.running.span.size), node)
        return self.node("sum", (self.real(node),), over)

    def rebuilt(self, node: Node, inputs: Iterable[Node]) -> Node:
        """The node's operation on other inputs."""
        if node.value is None:
            return self.apply(node.operation, *inputs)
        return self.node(node.operation, tuple(inputs), node.value)

    def index(self, index: Index) -> Node:
        """An index as a number."""
        return self.node("index", value=index)

    def hidden(self, index: Index) -> Index:
        """An index like this one, that nothing else has."""
        self._hidden += 1
        return index._replace(level=HIDDEN - self._hidden)

    def repeated(self, node: Node, indices: Indices) -> Node:
        """The node as an array over all these indices."""
        for index in indices:
            if index not in node.indices:
                node = self.apply("mul", node, self.node("one", (self.index(index),)))
        return node

    def renamed(self, node: Node, old: Index, new: Index) -> Node:
        """The node with one index in the place of another."""

        def swapped(indices: Indices) -> Indices:
            return tuple(new if index == old else index for index in indices)

        done: dict[Node, Node] = {}
        for one in reachable([node], old):
            value = new if one.operation == "index" else one.value
            if isinstance(value, Read):
                value = value._replace(morphs=swapped(value.morphs), at=swapped(value.at))
            done[one] = self.node(one.operation, tuple(done.get(x, x) for x in one.inputs), value)
        return done.get(node, node)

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


def _indices(operation: str, inputs: tuple[Node, ...], value: Any) -> Indices:
    if operation == "index":
        return (value,)
    groups = [one.indices for one in inputs]
    if isinstance(value, Read):
        groups += [value.morphs, value.at]
    if operation in AT_SOURCES:
        groups.append((SOURCE,))
    bound = value.running if isinstance(value, Summation) else None
    every = joined(groups)
    return tuple(index for index in every if index not in (OWN, bound))


def _weighted(operation: str, inputs: tuple[Node, ...], value: Any) -> frozenset[Index]:
    if operation == "density":
        return frozenset(value.morphs)
    if operation in ("add", "sub"):
        return inputs[0].weighted & inputs[1].weighted
    weighted = frozenset[Index]().union(*(one.weighted for one in inputs))
    return weighted - {value.running} if isinstance(value, Summation) else weighted


def _constant(operation: str, inputs: tuple[Node, ...], value: Any, indices: Indices) -> Any:
    if operation == "number":
        return np.float64(value)
    if operation == "index":
        return value.span.first + np.arange(float(value.span.size))
    first = inputs[0]
    if operation == "sum":
        return first.constant.sum(first.indices.index(value.running))
    if operation == "guard":
        return np.clip(first.constant, value.span.first, value.span.last)
    if operation == "one":
        return np.ones_like(first.constant)
    with np.errstate(all="ignore"):
        arrays = (aligned(one.constant, one.indices, indices) for one in inputs)
        return spread(function_of(operation, np)(*arrays), indices, indices)


def _plus_one(node: Node) -> Node | None:
    """u, if the node is 1 + u."""
    if node.operation != "add":
        return None
    a, b = node.inputs
    return b if a.equals(1) else a if b.equals(1) else None


def reachable(results: Iterable[Node], index: Index | None = None) -> list[Node]:
    """The nodes that the results need, each after its inputs; or only those with an index."""
    found, waiting = set[Node](), list(results)
    while waiting:
        node = waiting.pop()
        if node not in found and (index is None or index in node.indices):
            found.add(node)
            waiting += node.inputs
    return sorted(found, key=lambda node: node.order)
