"""The checked arguments of a run, and the individuals that it starts with."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.faults import raise_first, start_faults
from evodyn._ecology.noise import FINER, resolve_path
from evodyn._ecology.resident import orbits_of
from evodyn._errors import ModelError, unknown_name
from evodyn._individuals.population import Mutation, Population
from evodyn._model.births import as_births
from evodyn._model.community import Community
from evodyn._model.states import entries_of
from evodyn._model.values import as_numbers, positive, whole
from evodyn._model.vectors import simplices_of, spread_option
from evodyn._trajectories.mutation import example_resident, named_entries

MAX_INDIVIDUALS = 1e14  # of one species
MAX_STEPS = 10**8


class Founders(NamedTuple):
    """The start of a run. `grain` resolves its noise."""

    populations: list[Population]
    variables: np.ndarray
    grain: float


@dataclass(frozen=True)
class Settings:
    """`deviations` has every named trait, and `mutation_rates` and `births` every species."""

    community: Community
    until: float
    max_step: float
    size: float
    turnover: float
    mutation_rates: np.ndarray
    deviations: dict[str, float]
    births: list[np.ndarray]
    seed: int

    @classmethod
    def of(cls, community: Community, resident: Any, **given: Any) -> "Settings":
        structure = community.structure
        if structure.closed_form:
            raise ModelError(
                "A model that is given by its fitness knows one resident only, so it has no "
                "individuals. Write it as a species' growth."
            )
        for one in structure.species:
            if not one.has_matrix:
                raise ModelError(
                    f"Species {one.name!r} is a StructuredSpecies, and ed.individuals does not "
                    "follow sizes or ages. Write its stages as the classes of an ed.Species, or "
                    "use ed.simulate and ed.evolve."
                )
        names = named_entries(community, resident)
        species = [one.name for one in structure.species]
        evolving = [species[at] for at in sorted({structure.owner(name) for name in names})]
        rates = _each(given["mutation_rate"], "mutation_rate", "evolving species", evolving, 1)
        sizes = given["mutation_sd"]
        if isinstance(sizes, Mapping):
            sizes = spread_option(structure.vectors, sizes, "mutation_sd")
        deviations = _each(sizes, "mutation_sd", "evolving trait", names, np.inf)
        if not names and structure.traits and np.any(given["mutation_rate"]):
            raise ModelError(
                "Only the traits named in resident mutate, and it names none. Try "
                f"{example_resident(community)}, or mutation_rate=0."
            )
        until = positive(given["until"], "until")
        if structure.time == "discrete":
            whole(given["until"], "until, in discrete time,", 1, MAX_STEPS)
        return cls(
            community,
            until,
            np.inf if given["max_step"] is None else positive(given["max_step"], "max_step"),
            positive(given["size"], "size"),
            _number(given["turnover"], "turnover", np.inf),
            np.array([rates.get(name, 0.0) for name in species]),
            deviations,
            _births(community, given["births"]),
            whole(given["seed"], "seed"),
        )

    @property
    def evolving(self) -> list[str]:
        """The species that have a named trait."""
        species = self.community.structure.species
        return [one.name for one in species if one.traits.keys() & self.deviations]

    @property
    def mutations(self) -> dict[str, Mutation]:
        """Those of the traits that mutate. Each lattice passes through the first morph."""
        structure, mutations = self.community.structure, {}
        for name, deviation in self.deviations.items():
            species = structure.owner(name)
            if deviation and self.mutation_rates[species]:
                traits, first = structure.species[species].traits, self.community.traits[name]
                column, origin = list(traits).index(name), float(np.ravel(first)[0])
                mutations[name] = Mutation(column, origin, deviation, traits[name].bounds)
        return mutations

    def founders(self, start: Any, spacing: float) -> Founders:
        """The starting densities to the nearest individual, for a run read at this spacing."""
        community, system = self.community, self.community.system
        orbit = orbits_of([community], [start])
        timing, faults = start_faults(orbit)
        raise_first(faults)
        entries, populations = entries_of(system, orbit.z)[:, 0], []
        for at, densities in enumerate(system.by_species(entries)):
            name, counts = system.names[at], np.round(self.size * densities)
            if counts.sum() > MAX_INDIVIDUALS:
                raise ModelError(
                    f"Species {name!r} would start with {counts.sum():.3g} individuals, and the "
                    f"limit is {MAX_INDIVIDUALS:.0e}. Lower size."
                )
            for density in densities[densities.any(1) & ~counts.any(1)][:1]:
                raise ModelError(
                    f"With size = {self.size:g}, the starting density {density.sum():.3g} of "
                    f"{name!r} is less than one individual. Raise size, which is the number of "
                    "individuals for each unit of density, or give another start."
                )
            if name in self.evolving and not counts.any():
                raise ModelError(
                    f"Species {name!r} is to evolve, but starts with no individuals. Give it a "
                    "starting density."
                )
            own = [x for k, x in self.mutations.items() if community.structure.owner(k) == at]
            traits = system.table(community.numbers.traits, at).T.copy()
            structure = community.structure
            simplices = simplices_of(structure.vectors, structure.species[at].traits)
            populations.append(Population(traits, counts.astype(np.int64), own, simplices.groups))
        if not any(one.counts.any() for one in populations):
            raise ModelError("There are no individuals at the start. Give a species a density.")
        finer = resolve_path(orbit, timing, self.until, min(spacing, self.max_step))
        # Steps cost more here than in simulate, and chance hides the finest detail of the noise.
        grain = orbit.grain.item() * min(finer, FINER / 2)
        return Founders(populations, entries[system.n_densities :], grain)


def _number(value: Any, argument: str, most: float) -> float:
    array = as_numbers(value, argument)
    if array.ndim or not (0 <= array <= most and np.isfinite(array)):
        wanted = "a chance per birth, from 0 to 1" if most == 1 else "a finite number of 0 or more"
        raise ModelError(f"{argument} must be {wanted}, not {value!r}.")
    return float(array)


def _each(value: Any, argument: str, kind: str, names: list[str], most: float) -> dict[str, float]:
    """A number, or a dict, as one number for each name."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, _number(value, argument, most))
    for name in value.keys() - names:
        raise unknown_name(f"{kind}, for {argument},", name, names)
    for name in names - value.keys():
        raise ModelError(f"{argument} has no entry for the {kind} {name!r}. Give it one.")
    return {name: _number(value[name], argument, most) for name in names}


def _births(community: Community, given: Any) -> list[np.ndarray]:
    """By default, a flow gives birth within each class, and all of a map's G is births."""
    species, given = community.structure.species, {} if given is None else given
    if not isinstance(given, Mapping):
        raise ModelError(
            f'births must be a dict by species, such as {{"{species[0].name}": [[0, 1], [0, 0]]}}, '
            f"not {given!r}."
        )
    for name in given.keys() - (names := [one.name for one in species]):
        raise unknown_name("species", name, names)
    marks = []
    for one in species:
        value, size = given.get(one.name, one.births), one.density.size
        usual = np.eye(size, dtype=bool) | community.system.discrete
        marks.append(usual if value is None else as_births(value, one.name, size))
    return marks
