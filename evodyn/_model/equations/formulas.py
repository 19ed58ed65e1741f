"""Evaluating nodes of the graph. What is kept of them is plain data, which pickles."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._model.equations.arrays import taken
from evodyn._model.equations.functions import TRANSPORTS, function_of
from evodyn._model.equations.graph import SIZE, Node, Read, Summation
from evodyn._model.equations.indices import SOURCE, Index, Indices, Over, aligned, those_over

LARGEST_WHOLE_POWER = 64  # up to which a power is a product, and so allows a negative base


class Step(NamedTuple):
    """A node, with its `inputs` by number. One that was worked out beforehand is a "constant"."""

    operation: str
    inputs: tuple[int, ...]
    value: Any
    line: int
    indices: Indices


class Morph(NamedTuple):
    """What an index over morphs stands for: one of them, or all, `listed` along a first axis."""

    traits: Mapping[str, Any]
    density: Any = None
    listed: bool = False


class Given(NamedTuple):
    """What formulas read. With NumPy for `numpy`, nothing is compiled."""

    p: Any
    env: Any = None
    morphs: Mapping[Index, Morph] = {}
    numpy: Any = jnp
    places: Any = None  # of space, where there is no `env`

    @property
    def z(self) -> Any:
        return self.places if self.env is None else self.env.space.z

    def binding(self, index: Index, morph: Morph) -> "Given":
        return self._replace(morphs={**self.morphs, index: morph})

    def listing(self, index: Index, species: str) -> "Given":
        return self.binding(index, Morph(*self.env.morphs(species), listed=True))

    def axes(self, indices: Indices) -> Indices:
        """Those along which a value is an array."""
        return tuple(x for x in indices if x.over != Over.MORPHS or self.morphs[x].listed)


class Formulas:
    """Some nodes, ready to be evaluated. Messages about a rule give its `__name__`."""

    def __init__(self, results: Sequence[Node], lines: Sequence[int] = ()) -> None:
        nodes = _needed(results)
        number = {node: at for at, node in enumerate(nodes)}
        self._steps = [_step(node, number) for node in nodes]
        self._results = [number[node] for node in results]
        distinct = sorted(set(lines))
        self.__name__ = f"line{'s' if distinct[1:] else ''} {', '.join(map(str, distinct))}"

    def values(self, given: Given) -> list[Any]:
        known = self._evaluated(self._results, {}, given)
        return [known[at] for at in self._results]

    def _evaluated(
        self, wanted: Iterable[int], outer: Mapping[int, Any], given: Given
    ) -> dict[int, Any]:
        """All on the way to them whose morphs are given. The rest is left to its sums."""
        due, waiting = set[int](), list(wanted)
        while waiting:
            if (at := waiting.pop()) not in due and at not in outer:
                due.add(at)
                waiting += self._steps[at].inputs
        known = dict(outer)
        for at in sorted(due):
            step = self._steps[at]
            if all(index in given.morphs for index in those_over(Over.MORPHS, step.indices)):
                known[at] = self._value(step, known, given)
        return known

    def _value(self, step: Step, known: Mapping[int, Any], given: Given) -> Any:
        if step.operation == "constant":
            return step.value
        if isinstance(step.value, Summation) and step.value.species:
            return self._over_morphs(step, known, given)
        inputs = [known[at] for at in step.inputs]
        if isinstance(step.value, Read):
            return _read(step, inputs, given)
        axes = [given.axes(self._steps[at].indices) for at in step.inputs]
        with jax.named_scope(f"threshold line {step.line}"):  # how messages name a switch
            return _operated(step, inputs, axes, given)

    def _over_morphs(self, step: Step, known: Mapping[int, Any], given: Given) -> Any:
        index, species, stage, listed = step.value
        (term,) = step.inputs

        def value(inner: Given) -> Any:
            return self._evaluated([term], known, inner)[term]

        def of_morph(traits: dict[str, Any], density: Any) -> Any:
            return value(given.binding(index, Morph(traits, density)))

        def of_individual(size: Any, traits: dict[str, Any]) -> Any:
            return of_morph({**traits, SIZE: size}, None)

        if listed:
            inner = given.listing(index, species)
            return value(inner).sum(inner.axes(self._steps[term].indices).index(index))
        if step.operation == "integral":
            return given.env.integral(species, of_individual, stage)
        return given.env.sum(species, of_morph)


def _needed(results: Sequence[Node]) -> list[Node]:
    """Each after its inputs. A constant needs none."""
    found, waiting = set[Node](), list(results)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += node.inputs if node.constant is None else ()
    return sorted(found, key=lambda node: node.order)


def _step(node: Node, number: Mapping[Node, int]) -> Step:
    if node.constant is None:
        inputs = tuple(number[one] for one in node.inputs)
        return Step(node.operation, inputs, node.value, node.line, node.indices)
    constant = np.array(node.constant) if node.indices else node.constant.item()
    return Step("constant", (), constant, node.line, node.indices)


def _read(step: Step, inputs: list[Any], given: Given) -> Any:
    read: Read = step.value
    array = _whole(step.operation, read, given)
    listed = given.axes(read.morphs)
    if listed != tuple(sorted(listed)):
        array = array.swapaxes(0, 1)
    if inputs:
        places = array.shape[-1:] if read.spatial else ()
        array = array.reshape(*array.shape[: len(listed)], -1, *places)
        array = taken(array, np.asarray(inputs[0]).astype(int), len(listed))
    # A class with no place has the same value at each.
    return array[..., 0] if read.spatial and not read.at else array


def _whole(kind: str, read: Read, given: Given) -> Any:
    """The array that a read takes its entry from."""
    if kind == "parameter":
        return given.p[read.name]
    if kind == "variable":
        return given.env[read.name]
    if kind == "noise":
        return given.env.noise.astype(float)
    if kind == "trait":
        return given.morphs[read.morphs[0]].traits[read.name]
    if not read.morphs:
        return given.env.total(read.name)
    if read.morphs[1:]:
        return given.env.shared(read.name)
    return given.morphs[read.morphs[0]].density


def _operated(step: Step, inputs: list[Any], own_axes: list[Indices], given: Given) -> Any:
    operation, axes = step.operation, given.axes(step.indices)
    if operation == "time":
        return given.env.t.astype(float)
    if operation == "index":
        return given.z
    if operation == "one":
        return jnp.ones(inputs[0].shape)
    if operation == "sum" and step.value.running.span:
        return inputs[0].sum(own_axes[0].index(step.value.running))
    if operation == "sum":
        return given.env.space.integral(inputs[0])
    if operation == "source":
        return given.env.space.y
    if operation == "offset":
        return given.env.space.offset
    if operation == "at sources":
        return given.env.space.at_y(inputs[0])
    if operation == "kernel":
        wider = (*axes, SOURCE), axes
        return given.env.space.kernel(*map(aligned, inputs, own_axes, wider))
    inputs = [aligned(value, own, axes) for value, own in zip(inputs, own_axes, strict=True)]
    if operation in TRANSPORTS:
        return getattr(given.env.space, operation)(*jnp.broadcast_arrays(*inputs))
    if operation == "pow":
        inputs[1] = _whole_if_it_is(inputs[1])
    return function_of(operation, given.numpy)(*inputs)


def _whole_if_it_is(power: Any) -> Any:
    """A whole power allows a negative base, and has derivatives where the base is 0."""
    if type(power) is float and power.is_integer() and abs(power) <= LARGEST_WHOLE_POWER:
        return int(power)
    return power
