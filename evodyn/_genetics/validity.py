"""The models that cannot be translated, since the new model would miss some of their selection."""

from typing import Any

import jax
import numpy as np

from evodyn._errors import ModelError
from evodyn._genetics.probes import classes_differ_in_noise, timed_jump
from evodyn._model.community import Community
from evodyn._model.environment import NESTING
from evodyn._model.model import Model
from evodyn._model.rule import Rule
from evodyn._numerics.tracing import concrete

_PICKS = "unstack", "slice", "squeeze"


def check(model: Model, names: list[str]) -> None:
    """Raise unless the traits of these names can become variables."""
    community = _untraced(model)
    structure, program = community.structure, community.system.program
    for name in names:
        species = structure.owner(name)
        one = structure.species[species]
        place = list(one.traits).index(name)
        for rule in program.growth[species], *program._jumps[species]:
            if sum(axis.used for axis in rule._axes if axis.species == species) == NESTING:
                raise ModelError(
                    f"A rule of {one.name!r} nests {NESTING} sums over its own species, and "
                    f"quantitative genetics allows {NESTING - 1}. Compute an inner sum beforehand."
                )
        if program.volatility and _reads(program.volatility[species], place):
            raise ModelError(
                f"The volatility of species {one.name!r} depends on the trait {name!r}, and the "
                "gradient of G would miss that selection. Use ed.evolve."
            )
        if program.volatility and classes_differ_in_noise(community, species):
            raise ModelError(
                f"The classes of species {one.name!r} differ in their volatility, and quantitative "
                f"genetics would miss what that does to the selection on {name!r}. Use "
                "ed.ColouredNoise with a short correlation time, or use ed.evolve."
            )
        if jump := timed_jump(community, species, place):
            values = "" if jump.at_given_params else ", at other values of the parameters"
            raise ModelError(
                f"The trait {name!r} sets the time at which the growth of species {one.name!r} "
                f"jumps ({jump.source}){values}. Quantitative genetics would miss the selection on "
                "that timing. Use ed.evolve, or make the growth continuous: in place of "
                "jnp.where(t > x, a, b), write b + (a - b) / (1 + jnp.exp((x - t) / width))."
            )


def _untraced(model: Model) -> Community:
    """With ones in place of the numbers that JAX is staging, which could be anything."""

    def known(value: Any) -> np.ndarray:
        plain = concrete(value)
        return np.ones(np.shape(value)) if plain is None else plain

    return Community.of(jax.tree.map(known, model), None)


def _reads(rule: Rule, place: int) -> bool:
    """Whether a species' rule depends on one of the type's own traits, for any parameters."""
    own = rule.graph.inputs[-1]
    marks = {own: np.arange(own.size) == place}
    for operation in rule.graph.operations:
        inputs = [marks[value] for value in operation.inputs if value in marks]
        if not any(map(np.any, inputs)):
            continue
        outputs = [np.True_] * len(operation.outputs)
        if operation.name in _PICKS and np.ndim(inputs[0]):
            with jax.ensure_compile_time_eval():
                outputs = operation(inputs[0])
        marks.update(zip(operation.outputs, map(np.asarray, outputs), strict=True))
    return any(np.any(marks.get(value, False)) for value in rule.graph.outputs)
