"""`ed.check` for a model with a structured species."""

from typing import Any

import numpy as np

from evodyn._ecology.resident import orbits_of
from evodyn._ecology.solver import Checked
from evodyn._invasion.spans import spread
from evodyn._model.community import Community
from evodyn._structured.elements import STAGE
from evodyn._structured.equations import structured
from evodyn._structured.meshing import marched, model_error
from evodyn._structured.transient import newborn, rounds, timing_of

MUTANTS, ROUNDS = 65, 3


def check(default: Community) -> Checked:
    """Raise for the first mistake in the life history of any type, or return what was tried."""
    population, notes = newborn(orbits_of([default], [None])), []
    with np.errstate(all="ignore"):
        stretches = zip(range(ROUNDS), rounds(population, timing_of(population)), strict=False)
        *_, (_, (now, course, _, _)) = stretches
        for species in structured(default.system):
            one: Any = default.structure.species[species]
            own = default.system.table(default.numbers.traits, species)
            types = (
                np.hstack([own, spread(default, list(one.traits), MUTANTS)]) if one.traits else own
            )
            found = marched(now, species, types, course.take(np.array([-1])), 1e-5)
            for values, fault in zip(types.T, found.faults, strict=True):
                if fault:
                    raise model_error(now, species, values, fault)
            if (last := int(found.meshes[0, STAGE, -1])) < len(one.stages) - 1:
                notes.append(
                    f"Stage {last + 1} of {one.name!r} is never reached at the defaults: "
                    f"development stops, or all die, in stage {last}."
                )
    tried = f"Tried the life histories of up to {MUTANTS} types among the default residents."
    return Checked(tried, tuple(notes))
