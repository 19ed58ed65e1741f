"""Evolution by a random sequence of finite mutations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.resident import Resident, settle, solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ConvergenceError
from evodyn._invasion.fitness import fitness_of
from evodyn._model.model import Model
from evodyn._model.shares import nearest_shares
from evodyn._model.values import whole
from evodyn._model.vectors import simplices_of
from evodyn._numerics.progress import progress
from evodyn._trajectories import morphs
from evodyn._trajectories.canonical import Canonical, Rules
from evodyn._trajectories.evolve import plain_community
from evodyn._trajectories.history import History
from evodyn._trajectories.mutation import evolving_traits, per_trait
from evodyn._trajectories.outcomes import Outcome
from evodyn._trajectories.samples import Sample

if TYPE_CHECKING:
    from xarray import Dataset

MAX_STEPS = 10**6
STREAM = 2  # of random numbers, apart from those that the same seed gives the ecology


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
    number or a dict by trait, and stops at its bounds. Shares then move to the nearest point of
    their simplex. A mutant whose fitness is above its error is added at low density, and the
    ecology then decides who is left.

    The Dataset is like that of `evolve`, with `time` counting the mutations tried.
    """
    community = plain_community(model, resident, "substitutions")
    tol, seed = solver_options(tol, seed)
    names = evolving_traits(community, resident)
    deviations = per_trait(mutation_sd, community.structure.vectors, names, "mutation_sd", None)
    steps = whole(steps, "steps", 0, MAX_STEPS)
    max_morphs = whole(max_morphs, "max_morphs", 1, morphs.MOST_MORPHS)
    mutable = np.diag(np.sign(deviations))
    rules = Rules(names, mutable, bool(density_weighted), tol, seed, max_solves=0)
    sequence = _Sequence(settle(community, start, tol, seed), rules, deviations)
    with progress("Mutating", steps) as report:
        while not (ending := sequence.ending(steps, max_morphs)):
            sequence.mutate()
            report(sequence.time)
    sequence.record(before=sequence.time + 1)
    outcome, reason = ending
    return sequence.history.dataset(
        "substitutions",
        outcome=outcome,
        reason=reason,
        invasions=sequence.invasions,
        density_weighted=int(rules.weighted),
        max_morphs=max_morphs,
        tol=tol,
        seed=seed,
    )


class _Sequence:
    """The present residents `here`, and the record up to their arrival."""

    def __init__(self, found: Resident, rules: Rules, deviations: np.ndarray) -> None:
        self.rules = rules
        self.history = History(found.community, rules.names)
        self.time = 0
        self.invasions = 0
        self._deviations = dict(zip(rules.names, deviations, strict=True))
        self._random = np.random.default_rng([rules.seed, STREAM])
        self._recorded = 0  # the first time that has no row yet
        self._mutant_fault = ""
        self._adopt(found)

    def _adopt(self, found: Resident) -> None:
        """Take these residents, without the morphs that have died."""
        structure = found.community.structure
        for species in dict.fromkeys(map(structure.owner, self.rules.names)):
            living = found.living(species)
            if found.settled and living.any() and not living.all():
                found = self._keep_living(found, species, list(range(len(living))))
        self.equation = Canonical(found.community, self.rules)
        self.here: Sample = self.equation.read(found)

    def _keep_living(self, found: Resident, species: int, lines: list[int]) -> Resident:
        """Drop the dead. `lines` has, for each recorded morph, the one that carries on its line."""
        living = found.living(species)[lines]
        for morph in np.flatnonzero(~living).tolist():
            self.history.note("morph-lost", self.time, species, morph)
        kept = np.flatnonzero(living).tolist()
        self.history.keep_morphs(species, kept)
        return morphs.keep(found, species, [lines[morph] for morph in kept], self.rules.tol)

    def record(self, before: int) -> None:
        """Give the present residents their rows, up to this time."""
        here = self.here
        times = range(self._recorded, before)
        self.history.add_resident(times, here.found, here.x, here.gradient, here.error)
        self._recorded = before

    def ending(self, steps: int, max_morphs: int) -> tuple[Outcome, str] | None:
        """The outcome and its reason, if the sequence is over."""
        found = self.here.found
        system = found.system
        names = [system.names[species] for species in np.unique(self.equation.species)]
        when = f"After {self.time:,} mutations, at {found.community.describe()},"
        if lost := [name for name in names if name in found.extinct]:
            return "extinct", f"{when} {' and '.join(map(repr, lost))} cannot persist."
        # Finite mutations need no gradient, so a jump in fitness does not hinder them.
        resident_fault = "" if self.here.jump else self.here.fault
        if fault := resident_fault or self._mutant_fault:
            outcome = "unbounded" if found.kind == "unbounded" else "unresolved"
            return outcome, f"{when} the ecology is {outcome}. {fault}"
        if max(system.morphs) > max_morphs:
            return "unresolved", f"{when} more than max_morphs = {max_morphs} morphs coexist."
        if self.time == steps:
            return "time", f"{self.invasions:,} of {steps:,} mutants invaded."
        return None

    def mutate(self) -> None:
        self.time += 1
        species, parent = self._draw_parent()
        mutant = self._draw_mutant(species, parent)
        try:
            (fitness,), (error,) = fitness_of(
                self.here.found, species, mutant[:, None], morphs.INVASION_EFFORT
            )
        except ConvergenceError as failure:
            self._mutant_fault = str(failure)
            return
        if fitness > error:
            self.record(before=self.time)
            self._invade(species, parent, mutant, fitness)

    def _draw_parent(self) -> tuple[int, int]:
        """A species and one of its morphs."""
        equation = self.equation
        mutable = np.flatnonzero(equation.mutable)
        _, first_of_each_morph = np.unique(equation.morph[mutable], return_index=True)
        entries = mutable[first_of_each_morph]
        weights = self.here.weight[entries]
        entry = self._random.choice(entries, p=weights / weights.sum())
        return int(equation.species[entry]), equation.order[entry][1]

    def _draw_mutant(self, species: int, parent: int) -> np.ndarray:
        found = self.here.found
        traits = found.community.structure.species[species].traits
        deviations = [self._deviations.get(name, 0) for name in traits]
        change = self._random.normal(size=len(traits)) * deviations
        low, high = np.transpose([trait.bounds for trait in traits.values()])
        mutant = found.table(species)[:, parent] + change
        variances = np.square(deviations)
        for group in simplices_of(found.community.structure.vectors, traits).groups:
            if variances[group].any():
                mutant[group] = nearest_shares(mutant[group], variances[group])
        return np.clip(mutant, low, high)

    def _invade(self, species: int, parent: int, mutant: np.ndarray, fitness: float) -> None:
        before = self.here.found
        after, replaced = morphs.invade(before, species, mutant, parent, fitness, self.rules.tol)
        self.invasions += 1
        if not replaced:
            after = self._make_room(after, species, parent)
        for name in after.extinct:
            if name not in before.extinct:
                self._note_loss(before.system.names.index(name), invaded=species)
        self._adopt(after)

    def _make_room(self, after: Resident, species: int, parent: int) -> Resident:
        """Give a column to the mutant, which is the last morph, if it needs one of its own."""
        living = after.living(species)
        mutant = len(living) - 1
        if not (after.settled and living.any()):
            self.history.add_morph(species, reuse=True)
            return after
        if living[parent] and living[mutant]:
            self.history.note("morph-added", self.time, species, parent)
            self.history.add_morph(species, reuse=True)
            return after
        lines = list(range(mutant))
        if living[mutant]:
            lines[parent] = mutant
        return self._keep_living(after, species, lines)

    def _note_loss(self, species: int, invaded: int) -> None:
        if species == invaded:
            event = "suicide"
        elif species in self.equation.species:
            event = "extinction"
        else:
            event = "species-lost"
        self.history.note(event, self.time, species)
