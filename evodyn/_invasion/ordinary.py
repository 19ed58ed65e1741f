"""The `Solver` of models whose species all have a matrix G, and whose state is all in `z`."""

from collections.abc import Sequence
from typing import Any, NoReturn

from evodyn._ecology import following, implicit, search
from evodyn._ecology.faults import raise_first, start_faults
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.resident import Resident, totals
from evodyn._ecology.timing import Timing
from evodyn._errors import ModelError
from evodyn._invasion import exponents, trials
from evodyn._model.community import Community
from evodyn._model.populations import Populations
from evodyn._model.system import System


class OrdinarySolver:
    slow: bool = False
    populations: type[Populations] | None = Populations

    settle = staticmethod(search.search)
    with_users_totals = staticmethod(totals.with_users_totals)
    growth_rates = staticmethod(exponents.growth_rates)
    mutant_fault = staticmethod(exponents.mutant_fault)
    variation = staticmethod(implicit.ordinary_variation)
    simulate = staticmethod(following.follow)
    check = staticmethod(trials.check)

    def inherit(self, orbits: Orbits, community: Community, starts: Sequence[Any]) -> None:
        """A start holds nothing but its state."""

    def has_coarse_steps(self, system: System) -> bool:
        """The steps of a map are exact, and those under noise are as long as they can be."""
        return not (system.discrete or system.noisy)

    def timing(self, orbit: Orbits) -> Timing:
        timing, faults = start_faults(orbit)
        raise_first(faults)
        return timing

    def distribution(self, found: Resident, name: str) -> NoReturn:
        raise ModelError("The model has no StructuredSpecies and no space, and so no distribution.")

    def saved_variables(self, found: Resident) -> dict[str, Any]:
        return {}
