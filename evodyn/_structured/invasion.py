"""The growth rates of rare types among structured residents, as jets.

Level 0 is the coarser resolution, of residents and mutants alike, and any higher level the finer.
So each error that the engine takes from two levels includes the discretisation.
"""

from typing import Any

import numpy as np

from evodyn._ecology.verdicts import KINDS, LOOP, POINT
from evodyn._errors import ConvergenceError
from evodyn._invasion import rates as engine
from evodyn._numerics import jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.parallel import map_on_cores
from evodyn._numerics.tables import take
from evodyn._structured import floquet, lotka
from evodyn._structured.elements import padded, split
from evodyn._structured.equations import structured
from evodyn._structured.events import require_fixed_switches, steps_for
from evodyn._structured.population import LEG
from evodyn._structured.resolved import Resolved, Solution
from evodyn._structured.variation import course_of

SHARE = 512  # types whose meshes are laid at once


def meshes_for(solution: Solution, species: int, types: np.ndarray) -> Any:
    """The mesh of each type (traits, types), its growth rate in the mean world, and its fault."""
    fine = solution.fine
    if fine.form == POINT:
        return lotka.suited(fine.population, species, types, fine.population.here, lotka.TOL)
    if fine.form != LOOP:
        raise ConvergenceError(
            f"The residents are {KINDS[fine.found.kind[0]]}. The fitness of a StructuredSpecies is "
            "supported at equilibria and on cycles only."
        )
    require_fixed_switches(fine.population.system, species)
    phases = fine.course.take(np.searchsorted(fine.spent.cumsum(), (np.arange(LEG) + 0.5) / LEG))
    return lotka.suited(fine.population, species, types, phases, floquet.TOL)


def growth_of(
    solution: Solution, species: int, mutants: np.ndarray, levels: np.ndarray, varied: Arrays
) -> tuple[np.ndarray, np.ndarray]:
    """For a jet (parts, traits, mutants, rows), the jet of the rates, and the bound on rounding.

    `varied` has the jets of the translation's numbers and state, for each row.
    """
    parts, traits, count, rows = mutants.shape
    if species not in structured(solution.fine.population.system):
        return _ordinary(solution, species, mutants, levels, varied)
    parts = max([parts, *map(len, varied.values())])
    flat, row = mutants.reshape(len(mutants), traits, count * rows), np.arange(count * rows) % rows
    types, kind = np.unique(np.vstack([flat[0], 0 * row]), axis=1, return_inverse=True)
    rate, rounding = np.full((parts, count * rows), np.nan), np.zeros(count * rows)
    for first in range(0, types.shape[1], SHARE):
        meshes, guess, faults = meshes_for(solution, species, types[:-1, first : first + SHARE])
        sound = np.append(np.equal(np.array(faults), np.array(None)), False)
        within = np.where((first <= kind) & (kind < first + SHARE), kind - first, -1).ravel()
        places, asked = [], []
        for level in np.unique(levels).tolist():
            if len(at := np.flatnonzero(sound[within] & (levels[row] == level))):
                mesh = split(meshes[within[at]], solution.parts << (level > 0))
                given = {name: take(jet, row[at]) for name, jet in varied.items()}
                places.append(at)
                asked.append((solution.at(level), take(flat, at), mesh, given))
        if places:
            guesses = guess.rate[0, within[at := np.concatenate(places)]]
            if solution.fine.form == POINT:
                rate[:, at] = _at_rest(species, asked, guesses)
            else:
                steps = {
                    k: steps_for(solution.coarse, species, types[:-1, [first + k]], meshes[k])
                    for k in np.unique(within[at]).tolist()
                }
                for place, one in zip(places, asked, strict=True):
                    edges = [_at_level(solution, one[0], steps[k]) for k in within[place].tolist()]
                    rate[:, place] = _round_cycle(species, edges, *one)
            rounding[at] = np.abs(guesses) + 1 / solution.fine.population.lifetime
    # The tail that a mesh leaves out is the same at both levels.
    tail = 1e-11 if solution.fine.form == POINT else 1e-9
    rounding *= tail + solution.unseen
    return rate.reshape(parts, count, rows), rounding.reshape(count, rows)


def _at_rest(species: int, levels: list[Any], guesses: np.ndarray) -> np.ndarray:
    """The roots of all levels at once, which takes little longer than those of one."""
    count, meshes, rates = max(mesh.shape[-1] for _, _, mesh, _ in levels), [], []
    for own, mutants, mesh, varied in levels:
        numbers = {name: jet for name, jet in varied.items() if name != "y"}
        meshes.append(mesh := padded(mesh, count))
        found, _ = own.population.rates(species, mutants, mesh, course_of(own, varied), **numbers)
        rates.append(found[:, :3, :, 0])
    return lotka.root(np.concatenate(meshes), np.concatenate(rates, 2), guesses).rate


def _at_level(solution: Solution, own: Resolved, edges: np.ndarray) -> np.ndarray | None:
    """A type's steps at the resolution of `own`, or None if they are the residents'."""
    if len(edges) == len(solution.coarse.edges):
        return None
    return edges if own is solution.coarse else floquet.halves(edges) * (own.edges[-1] / edges[-1])


def _round_cycle(
    species: int,
    steps: list[np.ndarray | None],
    own: Resolved,
    mutants: np.ndarray,
    meshes: np.ndarray,
    varied: Arrays,
) -> np.ndarray:
    shared = course_of(own, varied) if any(edges is None for edges in steps) else own.course

    @np.errstate(all="ignore")
    def exponent(at: int) -> np.ndarray:
        given = {name: jet[..., [at]] for name, jet in varied.items()}
        if (edges := steps[at]) is None:
            edges, states = own.edges, shared._replace(y=shared.y[:, :, [at]]) if varied else shared
        else:
            states = course_of(own, given, edges)
        given.pop("y", None)
        mutant, mesh = mutants[..., [at]], meshes[[at]]
        rates, pace = own.population.rates(species, mutant, mesh, states, **given)
        moving = jets.shortened(rates[:, :3, 0]), jets.shortened(pace[:, 0])
        return jets.lengthened(floquet.exponent(meshes[at], *moving, edges), len(rates))

    return np.transpose(map_on_cores(exponent, range(len(meshes)), "Fitness"))


def _ordinary(
    solution: Solution, species: int, mutants: np.ndarray, levels: np.ndarray, varied: Arrays
) -> tuple[np.ndarray, np.ndarray]:
    """A mutant with no size is the engine's own business, on the translation."""
    rate = np.zeros((max([len(mutants), *map(len, varied.values())]), *mutants.shape[2:]))
    rounding = np.zeros(mutants.shape[2:])
    for level in np.unique(levels).tolist():
        own: Resolved = solution.at(level)
        if own.form > LOOP:
            meshes_for(solution, species, mutants[0, :, :, 0])
        at = np.flatnonzero(levels == level)
        block = own.found.take(0 * at)
        given = {name: take(jet, at) for name, jet in varied.items()}
        found = engine.growth_rates(block, species, take(mutants, at), level, given, False)
        rate[..., at] = np.where(found.lost, np.nan, jets.lengthened(found.rate[:, 0], len(rate)))
        rounding[:, at] = found.rounding[0] + solution.doubt / own.population.lifetime
    return rate, rounding
