"""The fitness of many mutants on each of many cycles of a flow.

A rough ride from every class gives each mutant's monodromy matrix. A fine ride from that matrix's
Perron vector then gives the multiplier, to first order in the rough one's error.
"""

from collections.abc import Sequence

import numpy as np

from evodyn._ecology.attractor import Attractor
from evodyn._ecology.flow_batch.search import FINEST, can_batch
from evodyn._ecology.flow_batch.steps import Flows
from evodyn._ecology.orbits import Loop
from evodyn._invasion.convoy import convoy
from evodyn._invasion.fitness import batch_width
from evodyn._invasion.measuring import resident_table
from evodyn._model.community import Community
from evodyn._model.system import System
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.perron import dominant_mode

MOST_CLASSES = 8
FINER = 50  # the ratio of the two rides' tolerances


def _suits(system: System, species: int, tol: float) -> bool:
    return can_batch(system) and system.classes[species] <= MOST_CLASSES and tol >= FINEST


def can_ride(found: Attractor, trait: str, tol: float) -> bool:
    """Whether `fitness_on_cycles` takes this resident, which has one morph of each species."""
    system, orbit = found._verdict.setting.system, found._verdict.orbit
    species = system.structure.owner(trait)
    present = system.names[species] not in found.extinct
    return _suits(system, species, tol) and isinstance(orbit, Loop) and present


def prepare(community: Community, trait: str, tol: float) -> None:
    """Compile what `fitness_on_cycles` needs, in case residents like these turn out to cycle."""
    system, species = community.system, community.structure.owner(trait)
    if _suits(system, species, tol):
        none, z = np.zeros(0), np.zeros((0, system.size))
        params, traits = (np.zeros((0, len(x))) for x in community.numbers)
        flows = Flows.starting(params, traits, system.variables(z.T).T, z)
        heights = len(community.structure.species[species].traits), system.classes[species]
        mutants, start = (np.zeros((0, n, batch_width(heights[1]))) for n in heights)
        convoy(system, flows, none, species, mutants, start, tol)


def fitness_on_cycles(
    residents: Sequence[Attractor], trait: str, values: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fitness and its error, as (residents, mutants), for mutants with these values of a trait.

    The error is twice the change from the rough ride, which starts from `nearby`. Both are NaN
    where the mutants could not be followed.
    """
    structure = residents[0]._community.structure
    species = structure.owner(trait)
    row = list(structure.species[species].traits).index(trait)
    width = batch_width(residents[0]._community.system.classes[species])
    own = np.array([resident_table(found, species) for found in residents])
    cycles, results = _Cycles(residents, species), np.zeros((2, len(own), len(values)))
    for first in range(0, len(values), width - 1):
        chosen, mutants = values[first : first + width - 1], np.repeat(own, width, axis=2)
        mutants[:, row, 1 : 1 + len(chosen)] = chosen
        with np.errstate(all="ignore"):
            found = cycles.fitness(mutants, tol)
        results[..., first : first + width - 1] = found[..., 1 : 1 + len(chosen)]
    fitness, error = np.where(values == own[:, row], 0, results)
    return fitness, error


class _Cycles:
    """The residents' orbits, a row for each."""

    def __init__(self, residents: Sequence[Attractor], species: int) -> None:
        settings = [found._verdict.setting for found in residents]
        self.system, self.species = settings[0].system, species
        rows = [
            (*one.numbers, one.floor, one.unit, *found._orbit())
            for one, found in zip(settings, residents, strict=True)
        ]
        params, traits, floor, unit, *fields = map(np.array, zip(*rows, strict=True))
        orbits = Loop(*fields)
        self.nearby, self.stop = orbits.nearby, orbits.stop * unit
        self.home = orbits.support[:, self.system.entry_slices[species]]
        step = orbits.longest * unit / 8
        self.flows = Flows(params, traits, floor, orbits.z, step, np.ones_like(orbits.z))

    def fitness(self, mutants: np.ndarray, tol: float) -> np.ndarray:
        """Against the first mutant of each row. The steps are refined until the two rides agree."""
        rows, step = np.arange(len(mutants)), 2 * min(tol, 1e-8)
        results = np.zeros((2, len(rows), mutants.shape[-1]))
        while len(rows):
            rough, right, left = self._rough(rows, mutants, FINER * step)
            end = self._ride(rows, self.flows.z, mutants, np.moveaxis(right, 1, 0), step)
            ends, time, steps = np.moveaxis(end["fractions"], 1, 0), end["time"], end["steps"]
            shift = np.log((left * ends).sum(axis=0) / (left * right).sum(axis=0))
            fine = (end["logs"] + shift) / time[:, None]
            rounding = 1e-15 * steps[:, None] * (1 + np.abs(end["logs"]))
            bias = (step * np.sqrt(steps[:, None]) + 2 * rounding) / time[:, None]
            fitness = fine - fine[:, :1]
            error = 2 * np.abs(fitness - (rough - rough[:, :1])) + bias
            results[:, rows] = np.where(np.isnan(error), np.nan, [fitness, error])
            coarse = error.max(axis=1) > tol * np.minimum(50, 1e3 / time)
            rows, step = rows[coarse & (step > 1e-11)], step / FINER
        return results

    def _rough(self, rows: np.ndarray, mutants: np.ndarray, tol: float) -> tuple[np.ndarray, ...]:
        """Growth rates (rows, mutants), and the right and left Perron vectors, classes first."""
        classes, count = self.home.shape[1], mutants.shape[-1]
        start = np.tile(np.eye(classes), (len(rows), 1))[..., None] + np.zeros(count)
        end = self._ride(np.repeat(rows, classes), self.nearby, mutants, start, tol)
        logs = end["logs"].reshape(-1, classes, count).transpose(1, 0, 2)
        columns = end["fractions"].reshape(-1, classes, classes, count).transpose(2, 1, 0, 3)
        top = logs.max(axis=0)
        root, *vectors = dominant_mode(columns * np.exp(logs - top), self.home[rows].T[..., None])
        return (top + np.log(root)) / end["time"][::classes, None], *vectors

    def _ride(
        self, rows: np.ndarray, z: np.ndarray, mutants: np.ndarray, start: np.ndarray, tol: float
    ) -> Arrays:
        flows = self.flows._replace(z=z).take(rows)
        return convoy(self.system, flows, self.stop[rows], self.species, mutants[rows], start, tol)
