"""The `Solver` of models with a structured species."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.resident import Resident
from evodyn._ecology.solver import Rates, SearchAgain
from evodyn._ecology.verdicts import Verdicts
from evodyn._errors import ModelError
from evodyn._model.populations import Populations
from evodyn._model.system import System
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.tables import take
from evodyn._structured import checking, origins, simulation
from evodyn._structured.distribution import distribution, saved_distributions
from evodyn._structured.equations import structured
from evodyn._structured.invasion import growth_of, meshes_for
from evodyn._structured.meshing import model_error
from evodyn._structured.populations import PopulationsBesideSizes
from evodyn._structured.resolved import Solution
from evodyn._structured.searching import quietly, search
from evodyn._structured.variation import inner_jets, variation


class StructuredSolver:
    slow: bool = True
    populations: type[Populations] | None = PopulationsBesideSizes

    inherit = staticmethod(origins.inherit)
    variation = staticmethod(variation)
    timing = staticmethod(simulation.timing)
    simulate = staticmethod(simulation.follow)
    check = staticmethod(checking.check)
    distribution = staticmethod(distribution)
    saved_variables = staticmethod(saved_distributions)

    def settle(
        self,
        orbits: Orbits,
        tol: float,
        seeds: np.ndarray,
        members: int,
        coarse: bool,
        laps: np.ndarray,
    ) -> Verdicts:
        """It chooses its own steps and ensembles."""
        return search(orbits, tol, seeds)

    def has_coarse_steps(self, system: System) -> bool:
        return False

    def with_users_totals(
        self, found: list[Resident], starts: Sequence[Any], search: SearchAgain
    ) -> list[Resident]:
        """They have had them from the beginning: see `origins.py`."""
        return found

    def growth_rates(
        self,
        block: Verdicts,
        species: int,
        mutants: np.ndarray,
        level: Any,
        varied: Arrays,
        relative: bool,
        abreast: int,
        paired: bool,
    ) -> Rates:
        """Level 0 is the coarser mesh, and any higher level the finer."""
        levels = np.minimum(level + np.zeros(len(block), int), 1)
        inner = inner_jets(varied)
        parts = max([len(mutants), *map(len, inner.values())])
        rate = np.zeros((parts, *mutants.shape[2:]))
        rounding = np.zeros(rate.shape[1:])
        # Several rows may be copies of one solution.
        identities = np.array(list(map(id, block.orbits.detail)))
        for identity in np.unique(identities):
            rows = np.flatnonzero(identities == identity)
            solution = block.orbits.detail.item(rows[0])
            given = {name: take(jet, rows) for name, jet in inner.items()}
            with quietly():
                found = growth_of(solution, species, take(mutants, rows), levels[rows], given)
            rate[..., rows], rounding[:, rows] = found
        if relative:
            rate = rate - rate[:, :1]
        no_lag = np.zeros((parts, 0, 1, *rounding.shape))
        return Rates(rate[:, None], no_lag, rounding[None], lost=np.zeros(len(block), bool))

    def mutant_fault(self, found: Resident, species: int, traits: np.ndarray) -> ModelError:
        solution: Solution = found.detail
        fault = None
        if species in structured(found.system):
            fault = meshes_for(solution, species, traits[:, None])[2][0]
        fault = fault or "has a NaN rate, or a negative one between classes, among these residents"
        error = model_error(solution.fine.population, species, traits, fault)
        return ModelError(f"{error} The residents had {found.community.describe()}.")
