"""The seam by which a kind of model becomes one that the engine runs.

Sizes, genetics and populations are translations. `System.translating` builds the system of one,
whose `named` then gives every result in the terms of the model that was translated. A model that
always needs one, whatever its state, has it as its structure's `translation`.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
from jax import Array

from evodyn._model.environment import NESTING, Environment, Morphs
from evodyn._model.program import Program
from evodyn._model.rule import Rule
from evodyn._numerics.jaxprs import Graph

if TYPE_CHECKING:
    from evodyn._model.model import Structure

Shapes = tuple[tuple[int, ...], ...]  # of the parameters
Parts = dict[str, Any]  # arrays by name: (..., morphs, *classes) or (..., *a variable's shape)


class Runnable(NamedTuple):
    """A model of plain species and variables, with its morphs and the shapes of its parameters."""

    structure: "Structure"
    morphs: tuple[int, ...]
    shapes: Shapes


class Translation(Protocol):
    """It must be possible to pickle one. Any species that it adds follow the declared ones."""

    @property
    def follows_morphs(self) -> bool:
        """Whether it adds state that belongs to single morphs."""
        ...

    def translate(self, morphs: tuple[int, ...], shapes: Shapes) -> Runnable:
        """What the engine runs for these numbers of morphs, and parameters of these shapes."""
        ...

    def named(self, parts: Parts) -> Parts:
        """The declared species and variables, in their order, from those that the engine runs.

        Warm starts are made of them too, so each has a shape that the model's `start` may have.
        """
        ...


def call_declared(
    program: Program,
    rule: Rule,
    env: Environment,
    own: Sequence[Array],
    variables: Sequence[Array],
    *,
    traits: Callable[[int, Array], Array] | None = None,
    graph: Graph | None = None,
) -> Array:
    """A traced `rule` of the declared `program`, from within a rule of its translation.

    That rule has `env`, whose first species and parameters are the declared ones. `variables` are
    the declared variables, and `traits(species, values)` a resident's declared traits if they
    differ. A `graph` takes the place of the rule's own.
    """
    count = len(program.structure.species)
    seen = env._seen._replace(
        params=env._seen.params[: len(program.shapes)],
        variables=list(variables),
        morphs=env._seen.morphs[:count],
    )
    sums = [(species, level) for species in range(count) for level in range(NESTING)]
    members: list[Morphs] = []
    for (species, level), axis in zip(sums, rule._axes, strict=True):
        member = env._members[species, level]
        if traits is not None:
            member = member._replace(traits=traits(species, member.traits))
        members.append(member)
        # The graph's named axes are those of the program that is being traced.
        if axis.used:
            env._summed.add((species, level))
    env._time_was_read |= program.reads_time
    arguments = jax.tree.leaves((seen, members, env._counts[:count], own))
    return (graph or rule.graph)(*arguments)[0]
