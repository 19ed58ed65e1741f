"""One traced rule, for any number of morphs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._model.environment import Morphs
from evodyn._numerics.jaxprs import Graph
from evodyn._numerics.switching import Reads, Switch, Switching


class Surroundings(NamedTuple):
    """All that a rule can see. Each species' `morphs` has them on the first axis."""

    params: list[Any]
    t: Any
    draw: Any
    variables: list[Any]
    morphs: list[Morphs]


class Axis(NamedTuple):
    """The named axis of one `env.sum`, which the rule may not have `used`."""

    species: int
    name: str
    used: bool


class Rule:
    """`rule(seen, *own)`, from a graph of one morph on each axis.

    If the graph's `switches` have been found, the rule has one of each for every morph that it
    sums over. Their `sides` and `nudges` are flat arrays, with the switches innermost.
    """

    def __init__(self, graph: Graph, axes: list[Axis]) -> None:
        self.graph, self._axes = graph, axes
        self.switches, self.hides_time = list[Switch](), False
        # JAX keeps the derivatives and the batched forms of what is jitted.
        self._plain = jax.jit(partial(self._over, lambda _, *x: graph(*x)[0], None))

    def __call__(self, seen: Surroundings, *own: Any, sides: Any = None) -> Array:
        if sides is None or not self.switches:
            return self._plain(seen, *own)
        return self._held(sides, seen, *own)

    def find_switches(self, example: Surroundings, *own: Any, peaks_in_state: bool) -> None:
        def marked(tree: Any, reads: Reads) -> Any:
            return jax.tree.map(lambda _: reads, tree)

        still, state = Reads.NOTHING, Reads.STATE
        seen = Surroundings(
            marked(example.params, still),
            Reads.TIME,
            marked(example.draw, still),
            marked(example.variables, state),
            marked([0] * len(example.morphs), state),
        )
        each, counts = [Morphs(still, state, still)] * len(self._axes), [still] * len(seen.morphs)
        reads = jax.tree.leaves((seen, each, counts, marked(own, Reads.OWN)))
        found = Switching(self.graph, reads, peaks_in_state)
        self.switches, self.hides_time = found.switches, found.hides_time

        def held(sides: Array, seen: Surroundings, *own: Any) -> Array:
            copies = self._over(lambda *x: found.held(*x)[0], sides, seen, *own)
            return copies[(0,) * sum(axis.used for axis in self._axes)]

        self._held = jax.jit(held)
        self.levels = jax.jit(lambda *x: self._over(found.levels, *x).ravel())

    def copies(self, morphs: tuple[int, ...]) -> list[int]:
        """How many copies of each switch there are, along each axis that is summed over."""
        return [morphs[axis.species] for axis in self._axes if axis.used]

    def _over(self, body: Callable[..., Any], marks: Any, seen: Surroundings, *own: Any) -> Array:
        """`body` under all the named axes. Where `marks` differ along these, its result does."""
        totals = [jnp.sum(one.density, axis=0) for one in seen.morphs]
        counts = tuple(len(one.density) for one in seen.morphs)

        def over(each: list[Morphs], marks: Any) -> Any:
            if len(each) == len(self._axes):
                given = seen._replace(morphs=totals), each, list(map(np.float64, counts)), own
                return body(marks, *jax.tree.leaves(given))
            axis = self._axes[len(each)]
            morphs = seen.morphs[axis.species]
            if not axis.used:
                return over([*each, Morphs(*(field[0] for field in morphs))], marks)
            return jax.vmap(
                lambda one, part: over([*each, one], part),
                out_axes=None if marks is None else 0,
                axis_name=axis.name,
            )(morphs, marks)

        return over([], None if marks is None else marks.reshape(*self.copies(counts), -1))
