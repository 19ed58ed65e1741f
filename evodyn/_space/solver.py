"""The `Solver` of models in space.

    rules.py, operators.py ─► equations.py ─► transient.py ─► closing.py ─► settling.py
    features.py ─► layouts.py ─► setting.py ─┘        modes.py ─► invasion.py ─┘

The rules say where a mesh must end and how fine it must be at least. Each solution then refines it
until halving every element changes little (`refining.py`).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.resident import Resident
from evodyn._ecology.solver import Rates, SearchAgain
from evodyn._ecology.verdicts import Verdicts
from evodyn._model.populations import Populations
from evodyn._model.system import System
from evodyn._numerics.lanes import Arrays
from evodyn._space import beginnings, checking, simulation
from evodyn._space.distribution import distribution, saved_distributions
from evodyn._space.invasion import Invader
from evodyn._space.searching import search
from evodyn._space.setting import working
from evodyn._space.variation import variation, varied_in


class SpatialSolver:
    slow: bool = True
    populations: type[Populations] | None = None

    inherit = staticmethod(beginnings.inherit)
    mutant_fault = staticmethod(checking.fault_among)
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
        """It chooses its own steps, and has no ensembles."""
        return search(orbits, tol, seeds)

    def has_coarse_steps(self, system: System) -> bool:
        return False

    def with_users_totals(
        self, found: list[Resident], starts: Sequence[Any], search: SearchAgain
    ) -> list[Resident]:
        """They have had them from the beginning: see `beginnings.py`."""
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
        levels = level + np.zeros(len(block), int)
        parts, count = max([len(mutants), *map(len, varied.values())]), mutants.shape[2]
        rate, rounding = np.zeros((parts, count, len(block))), np.zeros((count, len(block)))
        # Several rows may ask for one mutant among one solution, as at two levels.
        asked: dict[tuple[int, bytes], list[tuple[int, int]]] = {}
        for column, row in np.ndindex(count, len(block)):
            key = id(block.orbits.detail[row]), mutants[0, :, column, row].tobytes()
            asked.setdefault(key, []).append((column, row))
        with working():
            for (_, traits), cells in asked.items():
                invader = Invader(
                    block.orbits.detail.item(cells[0][1]), species, np.frombuffer(traits)
                )
                for column, row in cells:
                    jet = mutants[:, :, column, row]
                    rate[:, column, row] = invader.jet(
                        levels.item(row), jet, varied_in(varied, row)
                    )
                    rounding[column, row] = invader.unseen
            if relative:
                rate = rate - rate[:, :1]
        no_lag = np.zeros((parts, 0, 1, *rounding.shape))
        return Rates(rate[:, None], no_lag, rounding[None], lost=np.zeros(len(block), bool))
