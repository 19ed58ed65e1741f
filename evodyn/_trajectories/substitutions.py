"""Evolution by a random sequence of finite mutations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.resident import Resident, settle, solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ConvergenceError
from evodyn._invasion.fitness import fitness_of
from evodyn._invasion.measuring import Effort
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._numerics.progress import progress
from evodyn._trajectories import morphs
from evodyn._trajectories.canonical import Canonical, Rules, Sample
from evodyn._trajectories.evolve import plain_community
from evodyn._trajectories.history import History
from evodyn._trajectories.mutation import evolving_traits, per_trait

if TYPE_CHECKING:
    from xarray import Dataset

MAX_STEPS = 10**6
EFFORT = Effort(1, 3)


def substitutions(
    model: Model,
    resident: Mapping[str, Any],
    *,
    steps: int,
    mutation_sd: float | Mapping[str, float],
    density_weighted: bool = True,
    max_morphs: int = 20,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
) -> "Dataset":
    """Try `steps` mutations in turn, each of which fails, replaces residents or joins them.

    A parent is drawn in proportion to its mean density, or evenly without `density_weighted`. Each
    of its traits that `resident` names changes by a normal draw with deviation `mutation_sd`, a
    number or a dict by trait, and stops at its bounds. A mutant whose fitness is above its error
    is added at low density, and the ecology then decides who is left.

    The Dataset is like that of `evolve`, with `time` counting the mutations tried.
    """
    community = plain_community(model, resident, "substitutions")
    tol, seed = solver_options(tol, seed)
    names = evolving_traits(community, resident)
    deviations = per_trait(mutation_sd, names, "mutation_sd", None)
    steps = whole(steps, "steps", 0, MAX_STEPS)
    max_morphs = whole(max_morphs, "max_morphs", 1, morphs.MOST_MORPHS)
    rules = Rules(names, np.diag(deviations > 0) * 1.0, bool(density_weighted), tol, seed, 0)
    sequence = _Sequence(settle(community, start, tol, seed), rules, deviations)
    with progress("Mutating", steps) as report:
        while not (ending := sequence.ending(steps, max_morphs)):
            sequence.mutate()
            report(sequence.time)
    sequence.record()
    return sequence.history.dataset(
        "substitutions",
        outcome=ending[0],
        reason=ending[1],
        invasions=sequence.invasions,
        density_weighted=int(rules.weighted),
        max_morphs=max_morphs,
        tol=tol,
        seed=seed,
    )


class _Sequence:
    """The present residents, who have held since the time `since`."""

    def __init__(self, found: Resident, rules: Rules, deviations: np.ndarray) -> None:
        self.rules, self.deviations = rules, dict(zip(rules.names, deviations, strict=True))
        self.history = History(found.community, rules.names)
        self.random = np.random.default_rng([rules.seed, 2])
        self.time = self.since = self.invasions = 0
        self.fault = ""
        self._adopt(found)

    def _adopt(self, found: Resident) -> None:
        """Take these residents, without the morphs that have died."""
        structure = found.community.structure
        for species in dict.fromkeys(map(structure.owner, self.rules.names)):
            living = found.living(species)
            if found.settled and living.any() and not living.all():
                for morph in np.flatnonzero(~living).tolist():
                    self.history.note("morph-lost", self.time, species, morph)
                self.history.keep_morphs(species, np.flatnonzero(living))
                found = morphs.keep(found, species, np.flatnonzero(living).tolist(), self.rules.tol)
        self.equation = Canonical(found.community, self.rules)
        self.here: Sample = self.equation.read(found)

    def record(self, upto: int | None = None) -> None:
        times = range(self.since, self.time + 1 if upto is None else upto)
        here, self.since = self.here, times.stop
        self.history.add_resident(times, here.found, here.x, here.gradient, here.error)

    def ending(self, steps: int, max_morphs: int) -> tuple[str, str] | None:
        """The outcome and its reason, if the sequence is over."""
        found = self.here.found
        system = found.system
        names = [system.names[species] for species in np.unique(self.equation.species)]
        when = f"After {self.time:,} mutations, at {found.community.describe()},"
        if lost := [name for name in names if name in found.extinct]:
            return "extinct", f"{when} {' and '.join(map(repr, lost))} cannot persist."
        if fault := self.fault or ("" if self.here.jump else self.here.fault):
            outcome = "unbounded" if found.kind == "unbounded" else "unresolved"
            return outcome, f"{when} the ecology is {outcome}. {fault}"
        if max(system.morphs) > max_morphs:
            return "unresolved", f"{when} more than max_morphs = {max_morphs} morphs coexist."
        if self.time == steps:
            return "time", f"{self.invasions:,} of {steps:,} mutants invaded."
        return None

    def mutate(self) -> None:
        equation, found = self.equation, self.here.found
        self.time += 1
        _, entries = np.unique(equation.morph[equation.mutable], return_index=True)
        entries = np.flatnonzero(equation.mutable)[entries]
        weights = self.here.values[len(equation.order) + entries]
        entry = self.random.choice(entries, p=weights / weights.sum())
        species, parent = int(equation.species[entry]), equation.order[entry][1]
        traits = found.community.structure.species[species].traits
        change = self.random.normal(size=len(traits)) * [self.deviations.get(n, 0) for n in traits]
        low, high = np.transpose([trait.bounds for trait in traits.values()])
        mutant = np.clip(found.table(species)[:, parent] + change, low, high)
        try:
            (fitness,), (error,) = fitness_of(found, species, mutant[:, None], EFFORT)
        except ConvergenceError as failure:
            self.fault = str(failure)
            return
        if fitness > error:
            self.record(self.time)
            self._invade(species, parent, mutant, fitness)

    def _invade(self, species: int, parent: int, mutant: np.ndarray, fitness: float) -> None:
        before, history = self.here.found, self.history
        after, replaced = morphs.invade(before, species, mutant, parent, fitness, self.rules.tol)
        self.invasions += 1
        living = after.living(species)
        settled = after.settled and living.any()
        if settled and not replaced and not (living[parent] and living[-1]):
            # One of the two carries on the parent's line, in its column.
            order = list(range(len(living) - 1))
            order[parent] = len(living) - 1 if living[-1] else parent
            for morph in order:
                if not living[morph]:
                    history.note("morph-lost", self.time, species, order.index(morph))
            history.keep_morphs(species, np.flatnonzero(living[order]))
            after = morphs.keep(after, species, [m for m in order if living[m]], self.rules.tol)
        elif not replaced:
            if settled:
                history.note("morph-added", self.time, species, parent)
            history.add_morph(species, reuse=True)
        evolving = [before.system.names[index] for index in self.equation.species]
        for name in after.extinct:
            if name not in before.extinct:
                index = before.system.names.index(name)
                event = "suicide" if index == species else "extinction"
                history.note(event if name in evolving else "species-lost", self.time, index)
        self._adopt(after)
