"""A community on its attractor, as the rest of the package sees it.

- `record.py`: what was found.
- `starts.py`: where a search begins, from the user's densities or from an earlier resident.
- `settling.py`: the search, for one community or for thousands.
- `totals.py`: keeping the user's conserved totals through warm starts.
"""

from evodyn._ecology.resident.record import Precision, Resident, gathered
from evodyn._ecology.resident.settling import settle, settle_all, settle_coarsely, solver_options
from evodyn._ecology.resident.starts import Resumed, Sized, orbits_of, start_state

__all__ = [
    "Precision",
    "Resident",
    "Resumed",
    "Sized",
    "gathered",
    "orbits_of",
    "settle",
    "settle_all",
    "settle_coarsely",
    "solver_options",
    "start_state",
]
