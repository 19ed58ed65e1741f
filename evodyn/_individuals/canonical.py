"""The canonical equation on the individuals' clock.

With rare, small mutations, dx/dt = μ σ² × births / drift × gradient. `births` is the rate at which
reproductive value passes through a birth, and `drift` is the variance that chance adds to a neutral
type's share in a unit of time: one over the effective size. For N individuals of one class at an
equilibrium, births / drift is N / 2 in a flow and N in a map.
"""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.resident import Resident, settle
from evodyn._errors import ModelError
from evodyn._individuals import demography
from evodyn._individuals.demography import Fates
from evodyn._individuals.population import Population
from evodyn._individuals.process import Process
from evodyn._individuals.settings import Founders, Settings
from evodyn._model.states import entries_of
from evodyn._trajectories.evolve import evolve

if TYPE_CHECKING:
    from xarray import Dataset

TOL = 1e-6
MAX_MORPHS, MAX_SOLVES = 4, 400
MANY = 1e10  # individuals, at which a step's length does not depend on their number
STEPS = 4000  # over which an orbit that does not repeat is averaged


class MeanField(Process):
    """The same steps without chance or mutation. It notes each one's fates and counts."""

    notes: list[tuple[list[Fates], list[np.ndarray]]]

    def _befall(self, fates: list[Fates]) -> list[Any]:
        self.notes.append((fates, self.state.counts))
        for one, own in zip(self.populations, fates, strict=True):
            one.counts = demography.applied(own.mean, one.counts)
        return self.state.counts

    def _scale(self, factors: list[np.ndarray]) -> None:
        self._befall([demography.scaling(one) for one in factors])


def path(settings: Settings, start: Any, until: float) -> "Dataset":
    """The trajectory, at the rate that holds for the first resident."""
    community, structure = settings.community, settings.community.structure
    found = settle(community, start, TOL, settings.seed).require_settled()
    for name in settings.evolving:
        if name in found.extinct:
            raise ModelError(f"Without evolution, {name!r} does not persist at its first traits.")
    factors, rate = _factors(settings, found), {}
    for name, deviation in settings.deviations.items():
        species = structure.owner(name)
        each = settings.mutation_rates[species] * factors[species] * settings.size
        rate[name] = each * deviation**2
    if not any(rate.values()):
        raise ModelError("The first resident has no births, so nothing mutates. Raise turnover.")
    with warnings.catch_warnings(action="ignore"):
        return evolve(
            community.model,
            {name: community.traits[name] for name in rate},
            until=until,
            rate=rate,
            branching=True,
            max_morphs=MAX_MORPHS,
            max_solves=MAX_SOLVES,
            start=start,
            tol=TOL,
            seed=settings.seed,
        )


def _factors(settings: Settings, found: Resident) -> list[float]:
    """births / drift over the mean number of individuals, for each species' commonest morph."""
    system, entries = found.system, entries_of(found.system, found.last)
    means = system.by_species(found.entries("means"))
    size = MANY / max(one.sum() for one in means) if any(one.any() for one in means) else MANY
    populations = [
        Population(found.table(at).T, size * densities, [])
        for at, densities in enumerate(system.by_species(entries))
    ]
    span = found.period or found.verdict.timescale
    if found.kind == "equilibrium":
        span = 1e-3 * span  # Every step is the same.
    span = max(np.ceil(span), 1.0) if system.discrete else span
    quiet = replace(settings, size=size, until=span, mutation_rates=0 * settings.mutation_rates)
    grain = found.block.orbits.grain[found.row]
    run = MeanField(quiet, Founders(populations, entries[system.n_densities :], grain))
    run.notes = []
    if found.kind == "equilibrium" and run.schedule.forced:
        span = run.schedule.edges[-1]
    while not run.notes or found.kind not in ("equilibrium", "cycle") and len(run.notes) < STEPS:
        run.advance(run.t + span)
    factors = []
    for at, mean in enumerate(means):
        morph = mean.sum(1).argmax()
        steps = [(f[at].of_types(morph), n[at][morph]) for f, n in run.notes]
        factors.append(_births_over_drift(steps) / (size * mean[morph].sum()) if mean.any() else 0)
    return factors


@np.errstate(all="ignore")
def _births_over_drift(steps: list[tuple[Fates, np.ndarray]]) -> float:
    """Reproductive values run backward in time, from the left eigenvector of the whole stretch."""
    product = np.eye(len(steps[0][1]))
    for fates, _ in steps:
        product = fates.mean @ product / np.max(fates.mean @ product)
    roots, vectors = np.linalg.eig(product.T)
    value, births, drift = np.abs(vectors[:, np.real(roots).argmax()]), 0.0, 0.0
    for fates, counts in steps[::-1]:
        value = value / (value @ fates.mean @ counts)
        births += value @ fates.born @ counts
        drift += demography.variance(fates, value) @ counts
        value = value @ fates.mean
    return float(births / drift) if drift > 0 else 0.0
