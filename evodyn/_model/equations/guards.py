"""Refusing an index past the end, unless an `if` on the index keeps it out."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from evodyn._model.equations.graph import Node, reachable
from evodyn._model.equations.indices import Indices, counted, joined, spread


class Mask(NamedTuple):
    """Truths over some counted indices."""

    truths: np.ndarray
    indices: Indices

    def over(self, indices: Indices) -> np.ndarray:
        return spread(self.truths, self.indices, indices)

    def __and__(self, other: "Mask") -> "Mask":
        both = joined([self.indices, other.indices])
        return Mask(self.over(both) & other.over(both), both)

    def __or__(self, other: "Mask") -> "Mask":
        both = joined([self.indices, other.indices])
        return Mask(self.over(both) | other.over(both), both)

    def within(self, indices: Indices) -> "Mask":
        """Where it holds for any value of the indices that are not among these."""
        gone = tuple(at for at, index in enumerate(self.indices) if index not in indices)
        return Mask(self.truths.any(gone), tuple(x for x in self.indices if x in indices))


EVERYWHERE = Mask(np.array(True), ())


def require_within(results: Iterable[Node], wanted: Mask = EVERYWHERE) -> None:
    """Raise if one of the results, where it is `wanted`, needs an entry that does not exist."""
    results = list(results)
    nodes = reachable(results)
    if not any(node.operation == "guard" for node in nodes):
        return
    needed = {node: wanted.within(node.indices) for node in results}
    for node in reversed(nodes):
        masks = [needed[node]] * len(node.inputs)
        if node.operation == "guard":
            _check(node, needed[node])
        elif node.operation == "where":
            masks[1] &= _may_be(True, node.inputs[0])
            masks[2] &= _may_be(False, node.inputs[0])
        elif node.operation in ("logical_and", "logical_or"):
            masks[1] &= _may_be(node.operation == "logical_and", node.inputs[0])
        for one, mask in zip(node.inputs, masks, strict=True):
            mask = mask.within(counted(one.indices))
            needed[one] = needed[one] | mask if one in needed else mask


def _may_be(truth: bool, condition: Node) -> Mask:
    """Where a condition may have this truth, for all that the indices tell."""
    if condition.constant is not None:
        return Mask(np.asarray(condition.constant == truth), condition.indices)
    if condition.operation == "logical_not":
        return _may_be(not truth, condition.inputs[0])
    if condition.operation not in ("logical_and", "logical_or"):
        return EVERYWHERE
    first, second = (_may_be(truth, one) for one in condition.inputs)
    needs_both = (condition.operation == "logical_and") == truth
    return first & second if needs_both else first | second


def _check(guard: Node, needed: Mask) -> None:
    (index,), (span, place) = guard.inputs, guard.value
    outside = Mask(np.asarray(index.constant != guard.constant), guard.indices) & needed
    if not outside.truths.any():
        return
    first = tuple(np.argwhere(outside.truths)[0])
    value = spread(index.constant, index.indices, outside.indices)[first]
    at = [
        f"{x.name} = {x.span.first + n}"
        for x, n in zip(outside.indices, first, strict=True)
        if x.span
    ]
    if not at:
        raise place.error(f"The index of {place} is past the end: its range is {span}.")
    raise place.error(
        f"At {', '.join(at)} the index of {place} is {value:g}, past the end of {span}. End the "
        "line of the index with `ring`, to wrap round. Or keep it out, as in "
        "if(k > 1, N[i, k - 1], 0), or give that class an equation of its own, as in dN[i, 1]/dt."
    )
