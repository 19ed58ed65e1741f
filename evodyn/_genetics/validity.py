"""Where the instantaneous gradient misses selection, or is not the long-run gradient."""

import warnings
from contextlib import suppress

import jax
import numpy as np

from evodyn._ecology.resident import settle
from evodyn._errors import EvodynError, ModelError
from evodyn._model.community import Community
from evodyn._model.environment import NESTING
from evodyn._model.rule import Rule
from evodyn._numerics.switching import Reads
from evodyn._numerics.tracing import is_staged

_PICKS = "unstack", "slice", "squeeze"


def check(community: Community, names: list[str]) -> None:
    """Raise for what cannot be translated, and warn of what is only approximate."""
    structure, program = community.structure, community.system.program
    owners = sorted({structure.owner(name) for name in names})
    for name in names:
        species = structure.owner(name)
        one, rule = structure.species[species], program.growth[species]
        place = list(one.traits).index(name)
        if any(_reads(jump, place) for jump in program._jumps[species]):
            raise ModelError(
                f"A pulse of species {one.name!r} depends on the trait {name!r}, and the gradient "
                "of G would miss that selection. Write the year as a map, or use ed.evolve."
            )
        if program.volatility and _reads(program.volatility[species], place):
            raise ModelError(
                f"The volatility of species {one.name!r} depends on the trait {name!r}, and the "
                "gradient of G would miss that selection. Use ed.evolve."
            )
        if sum(axis.used for axis in rule._axes if axis.species == species) == NESTING:
            raise ModelError(
                f"The growth rule of {one.name!r} nests {NESTING} sums over its own species, and "
                f"quantitative genetics allows {NESTING - 1}. Compute an inner sum beforehand."
            )
    for species in owners:
        switches = program.growth[species].switches
        for source in {x.source for x in switches if Reads.OWN in x.reads and not x.landmark}:
            _warn(
                f"A trait of {structure.species[species].name!r} decides when its growth rule "
                f"switches ({source}). If G jumps there, the instantaneous gradient misses the "
                "selection on that timing: make the switch smooth, or use ed.evolve."
            )
    structured = [structure.species[at] for at in owners if structure.species[at].density.size > 1]
    if structured and (cause := _fluctuation(community)):
        _warn(
            f"Species {structured[0].name!r} has classes, and its environment fluctuates "
            f"({cause}). The gradient of G's dominant eigenvalue is then not the long-run "
            "selection gradient, so the traits may end elsewhere than under ed.evolve."
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def _fluctuation(community: Community) -> str | None:
    system = community.system
    if system.noisy:
        return "it has noise"
    if system.structure.pulses or system.program.reads_time:
        return "it changes with time"
    if not is_staged(community):
        with suppress(EvodynError):  # The new model may well work where this start does not.
            plain = jax.tree.map(lambda x: np.asarray(jax.lax.stop_gradient(x)), community)
            kind = settle(plain, None, 1e-6, 0).kind
            if kind in ("cycle", "quasiperiodic", "chaotic"):
                return f"at the default traits, the attractor is of the kind {kind!r}"
    return None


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
