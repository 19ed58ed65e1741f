"""The seam between the questions that are asked of residents, and the methods that answer them.

`_invasion/ordinary.py` answers for species that have a matrix G, `_structured/solver.py` for those
with sizes, and `_space/solver.py` in space. A part names its solver, which `_wiring.py` provides.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.timing import Timing
from evodyn._ecology.verdicts import Verdicts
from evodyn._errors import ModelError
from evodyn._hooks import provided
from evodyn._model.community import Community
from evodyn._model.populations import Populations
from evodyn._model.system import System
from evodyn._numerics.lanes import Arrays

if TYPE_CHECKING:
    from xarray import DataArray

    from evodyn._ecology.implicit import Variation
    from evodyn._ecology.resident.record import Resident

SearchAgain = Callable[[Sequence[Community], Sequence[Any]], "list[Resident]"]  # from these starts


class Rates(NamedTuple):
    """The jet of each mutant's growth `rate`, of shape (parts, members, mutants, rows).

    `lag` (parts, classes, members, mutants, rows) is how much faster each class grew than the
    mutant as a whole, which vanishes once its distribution has converged. `rounding` bounds what no
    second run would reveal. A row is `lost` if its residents could not be followed.
    """

    rate: np.ndarray
    lag: np.ndarray
    rounding: np.ndarray
    lost: np.ndarray


class Simulated(NamedTuple):
    """`states` on the last axis, and how many `steps` the residents' own dynamics needed.

    In space, `places` are where `spread` (times, places, entries) has the densities.
    """

    states: np.ndarray
    steps: int
    places: np.ndarray | None = None
    spread: np.ndarray | None = None


class Checked(NamedTuple):
    """A sentence on what was `tried`, and `notes` on what is not wrong yet but deserves a look."""

    tried: str
    notes: tuple[str, ...]


class Solver(Protocol):
    """It has no state. What it knows of a row beyond `z` is that row's `detail` in the orbits."""

    slow: bool  # whether even an equilibrium costs much, and fitness on a cycle seconds
    # The translation of its populations into species, unless it follows them as they are.
    populations: type[Populations] | None

    # Settling

    def inherit(self, orbits: Orbits, community: Community, starts: Sequence[Any]) -> None:
        """Give orbits of a community's system whatever their starts hold beyond their states."""
        ...

    def settle(
        self,
        orbits: Orbits,
        tol: float,
        seeds: np.ndarray,
        members: int,
        coarse: bool,
        laps: np.ndarray,
    ) -> Verdicts:
        """Where each orbit settles. `search.search` explains the arguments."""
        ...

    def has_coarse_steps(self, system: System) -> bool:
        """Whether a `coarse` search is any quicker."""
        ...

    def with_users_totals(
        self, found: "list[Resident]", starts: Sequence[Any], search: SearchAgain
    ) -> "list[Resident]":
        """The residents found from these starts, each with the conserved totals of the user's."""
        ...

    # Mutants and derivatives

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
        """The growth of rare mutants. `_invasion/rates.py` explains the arguments."""
        ...

    def mutant_fault(self, found: "Resident", species: int, traits: np.ndarray) -> ModelError:
        """Why the growth rate of a mutant with these traits was NaN."""
        ...

    def variation(self, found: "Resident", numbers: np.ndarray, level: int) -> "Variation":
        """How a settled orbit varies with a jet of its numbers. See `implicit.variation`."""
        ...

    # Time courses

    def timing(self, orbit: Orbits) -> Timing:
        """How the clock of one orbit relates to time. It raises if the rules fail at the start."""
        ...

    def simulate(self, orbit: Orbits, timing: Timing, clocks: np.ndarray) -> Simulated:
        """One orbit at these readings of its clock."""
        ...

    # Reports

    def check(self, default: Community) -> Checked:
        """Raise for the first mistake in a model, which has this default resident."""
        ...

    def distribution(self, found: "Resident", name: str) -> "DataArray":
        """See `Attractor.distribution`."""
        ...

    def saved_variables(self, found: "Resident") -> dict[str, Any]:
        """What a saved attractor holds beyond its means, as the variables of a Dataset."""
        ...


def solver_of(system: System) -> Solver:
    return cast(Solver, provided(system.solver_name))
