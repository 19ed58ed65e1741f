"""The long-run growth rate of a rare mutant."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from evodyn._ecology.derivatives import differentiable
from evodyn._ecology.implicit import Variation
from evodyn._ecology.resident import Resident
from evodyn._ecology.results import Attractor
from evodyn._ecology.staged import Staged, ask
from evodyn._errors import ModelError
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.measuring import FULL, Effort, Measured, measure
from evodyn._invasion.rates import Rates, growth_rates
from evodyn._model.community import trait_dict
from evodyn._numerics import jets
from evodyn._numerics.parallel import map_on_cores
from evodyn._numerics.progress import progress
from evodyn._numerics.samples import mean
from evodyn._numerics.tracing import concrete, is_staged, is_traced, plain

MAX_MUTANTS = 10**7
CELLS = 2**13  # pairs of a resident and a mutant in one piece of work, for a few classes


def require_attractor(found: Any) -> Attractor:
    """`found`, if it is an attractor with a settled environment."""
    if not isinstance(found, Attractor):
        raise ModelError(
            f"Expected an Attractor, not {type(found).__name__}. Call ed.attractor(model, "
            "resident) first, and pass its result."
        )
    if not isinstance(found, Staged):
        found._resident.require_settled()
    return found


@progress("Invasion fitness")
def invasion_fitness(attractor: Attractor, mutant: Mapping[str, Any]) -> Estimate:
    """The long-run growth rate of a rare mutant, on the log scale, with its error.

    It is the Perron root of G at an equilibrium, the Floquet exponent on a cycle, and a weighted
    time average on any other orbit. The mutant's trait names pick
    its species, it inherits the other traits from the resident, and arrays of values broadcast.
    """
    found = require_attractor(attractor)
    structure = found._community.structure
    given = {k: structure.trait_values(k, v) for k, v in trait_dict(mutant, "mutant").items()}
    owners = {structure.owner(name) for name in given}
    if len(owners) != 1:
        raise ModelError(
            f"A mutant needs one or more traits of a single species, but has {list(given)}. Ask "
            "for each species in a call of its own."
        )
    (species,) = owners
    try:
        shape = np.broadcast_shapes(*(value.shape for value in given.values()))
    except ValueError:
        shapes = {name: value.shape for name, value in given.items()}
        raise ModelError(
            f"The mutant's traits have shapes that do not broadcast: {shapes}."
        ) from None
    if np.prod(shape, dtype=float) > MAX_MUTANTS:
        raise ModelError(f"That is more than {MAX_MUTANTS:,} mutants. Ask for fewer at a time.")

    if isinstance(found, Staged) or is_staged(given):

        def pair(found: Attractor, given: dict[str, Any]) -> list[Any]:
            return jax.tree.leaves(invasion_fitness(found, given))

        def batch(residents: list[Resident], each: list[dict[str, Any]]) -> np.ndarray:
            tables = [mutant_table(one, species, x) for one, x in zip(residents, each, strict=True)]
            return np.vstack(fitnesses(residents, species, np.stack(tables, -1))[:2]).T

        return Estimate(*ask(found, pair, given, [shape, shape], batch))

    def estimate(found: Resident, given: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        return fitness_of(found, species, mutant_table(found, species, given))

    resident, known = found._resident, jax.tree.map(concrete, given)
    value, error = estimate(resident, known)
    if found._traced or is_traced(given):
        quantity = _as_quantity(resident, species, known, shape)
        value = differentiable(
            resident, found._traced, value, quantity, lambda *a: estimate(*a)[0], given
        )
    return Estimate(plain(value.reshape(shape)), plain(error.reshape(shape)))


def mutant_table(found: Resident, species: int, given: Mapping[str, Any]) -> np.ndarray:
    """Mutants as (traits, mutants), inheriting from the resident what is not given."""
    one, residents = found.system.structure.species[species], found.table(species)
    columns = []
    for name, values in zip(one.traits, residents, strict=True):
        if name not in given and len(values) > 1 and np.ptp(values) > 0:
            raise ModelError(
                f"The morphs of species {one.name!r} differ in trait {name!r}, so a mutant cannot "
                f"inherit it. Give the mutant a value of {name!r}."
            )
        columns.append(given.get(name, values[0]))
    return np.stack([column.ravel() for column in np.broadcast_arrays(*columns)])


def _references(found: Resident, species: int, mutants: np.ndarray) -> Any:
    """For each mutant the nearest persisting morph, or −1 if there is none."""
    living = np.flatnonzero(found.living(species))
    if len(living) <= 1:
        return np.full(mutants.shape[1], living[0] if len(living) else -1)
    scales = [
        found.community.trait_scale(name) for name in found.system.structure.species[species].traits
    ]
    gaps = mutants.T[:, None] - found.table(species).T[living]
    return living[np.argmin(np.abs(gaps / scales).sum(axis=-1), axis=1)]


def fitnesses(
    residents: Sequence[Resident], species: int, mutants: np.ndarray, effort: Effort = FULL
) -> Measured:
    """The fitness of mutants (traits, mutants, residents), each among its own residents.

    The growth of a persisting morph is subtracted. That makes its own fitness zero, and shrinks the
    error of the mutants near it.
    """
    references = np.transpose(
        [_references(one, species, mutants[..., at]) for at, one in enumerate(residents)]
    )
    own = np.stack([one.table(species) for one in residents], -1)
    classes, random = (
        residents[0].system.classes[species],
        any(one.precision.random for one in residents),
    )
    cells, jobs = max(min(CELLS, 2**20 // classes**2) // (32 if random else 1), 8), []
    for morph in np.unique(references).tolist():
        columns, rows = (np.flatnonzero((references == morph).any(axis)) for axis in (1, 0))
        for some in np.array_split(columns, -(-len(columns) // cells)):
            shares = min(-(-len(rows) * len(some) // cells), len(rows))
            jobs += [(morph, some, part) for part in np.array_split(rows, shares)]

    def summarise(rates: Rates, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lag = np.abs(np.nan_to_num(mean(rates.lag[0], 1)).max(0)) if rates.lag.size else 0
        bias = np.nan_to_num(rates.rounding.max(0), posinf=0) + lag
        return rates.rate[0, :, 1:], bias[1:] + bias[0]

    def work(job: tuple[int, np.ndarray, np.ndarray]) -> Measured:
        morph, columns, rows = job
        table = mutants[:, columns][..., rows]
        table = np.concatenate(
            [own[:, [morph]][..., rows] if morph >= 0 else table[:, :1], table], 1
        )
        chosen = [residents[at] for at in rows]
        found = measure(chosen, species, table[None], summarise, effort, relative=morph >= 0)
        same = (table[:, 1:] == table[:, :1]).all(0) & (morph >= 0) & ~np.isnan(found.error)
        return Measured(
            np.where(same, 0, found.value), np.where(same, 0, found.error), found.faults
        )

    results, faults = np.zeros((2, *references.shape)), {}
    for (morph, columns, rows), found in zip(
        jobs, map_on_cores(work, jobs, "Fitness"), strict=True
    ):
        at = np.ix_(columns, rows)
        results[(..., *at)] = np.where(references[at] == morph, found[:2], results[(..., *at)])
        faults = {rows.item(row): fault for row, fault in found.faults.items()} | faults
    return Measured(results[0], results[1], faults)


def fitness_of(
    found: Resident, species: int, mutants: np.ndarray, effort: Effort = FULL
) -> tuple[np.ndarray, np.ndarray]:
    """Fitness and its error, for a table of mutants among one set of residents."""
    if not mutants.shape[1]:
        return np.zeros(0), np.zeros(0)
    value, error = fitnesses([found], species, mutants[..., None], effort).checked()
    return value[:, 0], error[:, 0]


def morph_jets(varied: Variation, species: int) -> np.ndarray:
    """The residents' traits, of shape (parts, traits, morphs, directions)."""
    orbits = varied.block.orbits
    return np.array(
        [orbits.system.table(part, species) for part in varied.jets.get("traits", [orbits.traits])]
    )


def _as_quantity(
    found: Resident, species: int, known: dict[str, Any], shape: tuple[int, ...]
) -> Any:
    references = _references(found, species, mutant_table(found, species, known))

    def fitness(varied: Variation, level: int, given: dict[str, np.ndarray]) -> np.ndarray:
        parts, _, lanes = next(iter(given.values())).shape
        own = jets.lengthened(morph_jets(varied, species), parts)
        table, result = own[:, :, [0] * len(references)], np.zeros((parts, len(references), lanes))
        for row, name in enumerate(found.system.structure.species[species].traits):
            if name in given:
                places = np.arange(known[name].size).reshape(known[name].shape)
                table[:, row] = given[name][:, np.broadcast_to(places, shape).ravel()]
        for morph in np.unique(references).tolist():
            mutants = np.concatenate([own[:, :, [morph]], table[:, :, references == morph]], 2)
            rates = growth_rates(varied.block, species, mutants, level, varied.jets, morph >= 0)
            result[:, references == morph] = np.where(
                rates.lost, np.nan, mean(rates.rate, 1)[:, 1:]
            )
        return result

    return fitness
