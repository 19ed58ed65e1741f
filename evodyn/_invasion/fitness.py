"""The long-run growth rate of a rare mutant."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import jax
import numpy as np

from evodyn._ecology.derivatives import differentiable
from evodyn._ecology.faults import Faults
from evodyn._ecology.implicit import Variation
from evodyn._ecology.resident import Resident
from evodyn._ecology.results import Attractor
from evodyn._ecology.staged import Staged, ask
from evodyn._errors import ModelError
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.measuring import FULL, Effort, Measured, measure
from evodyn._invasion.rates import Rates, growth_rates
from evodyn._model.axes import Axis
from evodyn._model.community import Community, trait_dict
from evodyn._numerics import jets
from evodyn._numerics.parallel import map_on_cores
from evodyn._numerics.progress import progress
from evodyn._numerics.samples import mean
from evodyn._numerics.tracing import concrete, is_staged, is_traced, plain

MAX_MUTANTS = 10**7
NONE = -1  # in place of a morph, where none persists

# The size of one piece of work.
CELLS, LEAST_CELLS = 2**13, 8  # pairs of a resident and a mutant
ROOM = 2**20  # entries of G
SAMPLE_COST = 32  # of a cell under chaos or noise, in ordinary ones


def require_attractor(found: object) -> Attractor:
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
    time average on any other orbit. The mutant's trait names pick its species, it inherits the
    other traits from the resident, and arrays of values broadcast. A vector's entries are the last
    axis of its value.
    """
    found = require_attractor(attractor)
    species, given, shape = _checked_mutant(found._community, mutant)
    if isinstance(found, Staged) or is_staged(given):

        def pair(found: Attractor, given: dict[str, Any]) -> list[Any]:
            return jax.tree.leaves(invasion_fitness(found, given))

        def batch(residents: list[Resident], each: list[dict[str, Any]]) -> np.ndarray:
            tables = [mutant_table(one, species, x) for one, x in zip(residents, each, strict=True)]
            measured = fitnesses(residents, species, np.stack(tables, -1))
            return np.vstack([measured.value, measured.error]).T

        return Estimate(*ask(found, pair, given, [shape, shape], batch))

    def estimate(found: Resident, given: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        return fitness_of(found, species, mutant_table(found, species, given))

    resident = found._resident
    known = jax.tree.map(concrete, given)
    value, error = estimate(resident, known)
    if found._traced or is_traced(given):
        quantity = _as_quantity(resident, species, known, shape)
        value = differentiable(
            resident, found._traced, value, quantity, lambda *a: estimate(*a)[0], given
        )
    return Estimate(plain(value.reshape(shape)), plain(error.reshape(shape)))


def _checked_mutant(
    community: Community, mutant: Mapping[str, Any]
) -> tuple[int, dict[str, Any], tuple[int, ...]]:
    """Its species, its traits as arrays, and the shape to which they broadcast."""
    structure = community.structure
    mutant = trait_dict(mutant, "mutant")
    given = structure.entry_values(mutant, _inherited_shares(community, mutant))
    owners = {structure.owner(name) for name in given}
    if len(owners) != 1:
        raise ModelError(
            f"A mutant needs one or more traits of a single species, but has {list(mutant)}. Ask "
            "for each species in a call of its own."
        )
    (species,) = owners
    try:
        shape = np.broadcast_shapes(*(value.shape for value in given.values()))
    except ValueError:
        shapes = {name: np.shape(value) for name, value in mutant.items()}
        raise ModelError(
            f"The mutant's traits have shapes that do not broadcast: {shapes}."
        ) from None
    if np.prod(shape, dtype=float) > MAX_MUTANTS:
        raise ModelError(f"That is more than {MAX_MUTANTS:,} mutants. Ask for fewer at a time.")
    return species, given, shape


def _inherited_shares(community: Community, mutant: Mapping[str, Any]) -> dict[str, Any]:
    """The resident's shares, whose proportions a mutant keeps if it is given only some."""
    shares = {}
    for vector in community.structure.vectors.values():
        if not (vector.simplex and 0 < len(mutant.keys() & vector.entries) < vector.size):
            continue
        morphs = vector.joined(community.traits).reshape(-1, vector.size)
        known = concrete(morphs)
        if len(morphs) > 1 and (known is None or np.ptp(known, axis=0).any()):
            raise ModelError(
                f"The morphs differ in trait {vector.name!r}, so a mutant cannot inherit some of "
                f"its shares. Give the mutant a whole value of {vector.name!r}."
            )
        shares |= vector.split(morphs[0])
    return shares


def mutant_table(found: Resident, species: int, given: Mapping[str, Any]) -> np.ndarray:
    """Mutants as (traits, mutants), inheriting from the resident what is not given."""
    one = found.system.structure.species[species]
    columns = []
    for name, values in zip(one.traits, found.table(species), strict=True):
        if name not in given and len(values) > 1 and np.ptp(values) > 0:
            raise ModelError(
                f"The morphs of species {one.name!r} differ in trait {name!r}, so a mutant cannot "
                f"inherit it. Give the mutant a value of {name!r}."
            )
        columns.append(given.get(name, values[0]))
    return np.stack([column.ravel() for column in np.broadcast_arrays(*columns)])


def trait_tables(residents: Sequence[Resident], species: int) -> np.ndarray:
    """The traits of one species, of shape (traits, morphs, residents)."""
    return np.moveaxis(np.array([one.table(species) for one in residents]), 0, -1)


def morph_scales(axis: Axis, values: np.ndarray) -> np.ndarray:
    """A trait's scale for each morph, on the first axis. Without bounds they share their extent."""
    scales = axis.scale(values)
    return scales if axis.bounded else np.full(scales.shape, scales.max(axis=0))


def _references(
    residents: Sequence[Resident], species: int, own: np.ndarray, mutants: np.ndarray
) -> np.ndarray:
    """For each mutant and resident the nearest persisting morph, or `NONE`.

    `own` has the shape (traits, morphs, residents), and `mutants` (traits, mutants, residents).
    """
    living = np.transpose([one.living(species) for one in residents])
    references = np.full(mutants.shape[1:], NONE)
    if len(living) == 1:
        references[:, living[0]] = 0
        return references
    community = residents[0].community
    axes = [community.axis(name) for name in community.structure.species[species].traits]
    scales = np.array(list(map(morph_scales, axes, own)))
    least = np.full(references.shape, np.inf)
    for morph, alive in enumerate(living):
        distance = (np.abs(mutants - own[:, [morph]]) / scales[:, [morph]]).sum(axis=0)
        nearer = alive & (distance < least)
        references[nearer] = morph
        least[nearer] = distance[nearer]
    return references


class _Piece(NamedTuple):
    """Some mutants (`columns`) among some residents (`rows`), measured against one morph."""

    morph: int
    columns: np.ndarray
    rows: np.ndarray


def _pieces(references: np.ndarray, cells: int) -> list[_Piece]:
    """Pieces of work of about so many cells, which cover each mutant with its own reference."""
    pieces = []
    for morph in np.unique(references).tolist():
        wanted = references == morph
        columns = np.flatnonzero(wanted.any(axis=1))
        rows = np.flatnonzero(wanted.any(axis=0))
        for some in np.array_split(columns, ceil(len(columns) / cells)):
            count = min(ceil(len(rows) * len(some) / cells), len(rows))
            pieces += [_Piece(morph, some, part) for part in np.array_split(rows, count)]
    return pieces


def _after_the_first(relative: bool, rates: Rates, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates of all but the first mutant. Those that are `relative` to it share its bias."""
    bias = np.nan_to_num(rates.rounding.max(0), posinf=0)
    if rates.lag.size:
        bias = bias + np.abs(np.nan_to_num(mean(rates.lag[0], 1)).max(0))
    return rates.rate[0, :, 1:], bias[1:] + (bias[0] if relative else 0)


def fitnesses(
    residents: Sequence[Resident], species: int, mutants: np.ndarray, effort: Effort = FULL
) -> Measured:
    """The fitness of mutants (traits, mutants, residents), each among its own residents.

    The growth of a persisting morph is subtracted. That makes its own fitness zero, and shrinks the
    error of the mutants near it.
    """
    own = trait_tables(residents, species)
    references = _references(residents, species, own, mutants)
    cells = min(CELLS, ROOM // residents[0].system.classes[species] ** 2)
    if any(one.precision.random for one in residents):
        cells //= SAMPLE_COST
    pieces = _pieces(references, max(cells, LEAST_CELLS))

    def work(piece: _Piece) -> Measured:
        morph, columns, rows = piece
        relative = morph != NONE
        table = mutants[:, columns][..., rows]
        first = own[:, [morph]][..., rows] if relative else table[:, :1]
        chosen = [residents[at] for at in rows]
        jet = np.concatenate([first, table], 1)[None]
        read = partial(_after_the_first, relative)
        value, error, faults = measure(chosen, species, jet, read, effort, relative=relative)
        if relative:
            itself = (table == first).all(0) & ~np.isnan(error)
            value[itself] = error[itself] = 0
        return Measured(value, error, faults)

    value, error = np.zeros((2, *references.shape))
    faults: Faults = {}
    for piece, found in zip(pieces, map_on_cores(work, pieces, "Fitness"), strict=True):
        block = np.ix_(piece.columns, piece.rows)
        wanted = references[block] == piece.morph
        value[block] = np.where(wanted, found.value, value[block])
        error[block] = np.where(wanted, found.error, error[block])
        for row, fault in found.faults.items():
            faults.setdefault(piece.rows.item(row), fault)
    return Measured(value, error, faults)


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
) -> Callable[[Variation, int, dict[str, np.ndarray]], np.ndarray]:
    """The fitness of these mutants, on an orbit that varies and as their own traits do."""
    table = mutant_table(found, species, known)
    residents = trait_tables([found], species)
    references = _references([found], species, residents, table[..., None])[:, 0]

    def fitness(varied: Variation, level: int, given: dict[str, np.ndarray]) -> np.ndarray:
        parts, _, lanes = next(iter(given.values())).shape
        own = jets.lengthened(morph_jets(varied, species), parts)
        mutants = own[:, :, [0] * len(references)]
        for row, name in enumerate(found.system.structure.species[species].traits):
            if name in given:
                places = np.arange(known[name].size).reshape(known[name].shape)
                mutants[:, row] = given[name][:, np.broadcast_to(places, shape).ravel()]
        result = np.zeros((parts, len(references), lanes))
        for morph in np.unique(references).tolist():
            wanted = references == morph
            jet = np.concatenate([own[:, :, [morph]], mutants[:, :, wanted]], 2)
            rates = growth_rates(varied.block, species, jet, level, varied.jets, morph != NONE)
            result[:, wanted] = np.where(rates.lost, np.nan, mean(rates.rate, 1)[:, 1:])
        return result

    return fitness
