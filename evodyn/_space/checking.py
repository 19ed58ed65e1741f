"""`ed.check` for a model in space."""

import numpy as np

from evodyn._ecology.resident import Resident, orbits_of
from evodyn._ecology.solver import Checked
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.spans import spread
from evodyn._model.community import Community
from evodyn._space.beginnings import Beginning
from evodyn._space.equations import Equations, Mutant
from evodyn._space.faults import mutant_fault, require_periodic, require_sound_rules
from evodyn._space.refining import AIMED_TOL
from evodyn._space.setting import working
from evodyn._space.settling import SEARCHING
from evodyn._space.transient import Transient

MUTANTS, STEPS = 65, 30


def check(default: Community) -> Checked:
    """Raise for the first mistake on the default residents' way, or in a mutant among them."""
    system, notes = default.system, []
    with working():
        beginning = Beginning(orbits_of([default], [None]), 0, AIMED_TOL)
        setting = beginning.setting
        require_sound_rules(setting, beginning.usual)
        require_periodic(setting, beginning.usual)
        transient = Transient(
            setting, setting.mesh, beginning.mesh, beginning.state, beginning.gauge, SEARCHING
        )
        try:
            while transient.legs < STEPS and transient.t < np.inf:
                if system.free:
                    transient.step()
                else:
                    list(transient.through(setting.calendar, setting.period))
        except ConvergenceError as error:
            notes.append(str(error))
        for species, one in enumerate(default.structure.species):
            for traits in spread(default, list(one.traits), MUTANTS).T if one.traits else ():
                _try_mutant(transient, species, traits)
        if setting.layout.is_rough:
            notes.append(
                "A rule has a step or a corner that moves, or that the state sets. No mesh can "
                "follow it, so results will be slow and their errors wide. Write it as a sigmoid."
            )
        if not setting.layout.sees_kernels(setting.mesh.halved()):
            notes.append("A kernel is too narrow for the mesh. Write it as diffusion.")
    tried = f"Tried the default residents' first steps, and up to {MUTANTS} mutants among them."
    return Checked(tried, tuple(notes))


def fault_among(found: Resident, species: int, traits: np.ndarray) -> ModelError:
    error = mutant_fault(found.system, species, traits)
    return ModelError(f"{error} The residents had {found.community.describe()}.")


def _try_mutant(transient: Transient, species: int, traits: np.ndarray) -> None:
    setting = transient.setting
    mutant = Mutant(species, traits[None], transient.state[None, None])
    classes = np.ones(setting.system.classes[species], bool)
    equations = Equations(setting, transient.mesh, classes, mutant=mutant)
    calendar, ones = setting.calendar, np.ones(equations.packing.size)
    for phase, rule in zip(calendar.clock().phases[0], calendar.rules, strict=True):
        if not np.isfinite(equations.value(ones, setting.period * phase, rule)).all():
            raise mutant_fault(setting.system, species, traits)
