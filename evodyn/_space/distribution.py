"""How a species or a variable is spread over space."""

from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._errors import unknown_name
from evodyn._model.space import spread_variables
from evodyn._space.setting import working
from evodyn._space.solutions import Solution, without_ripples

if TYPE_CHECKING:
    from xarray import DataArray

POINTS = 4001  # The trapezoidal rule on so many is good to about 1e-7.
BESIDE = 1e-12  # of the axis: a break has a point on each side of it


def distribution(found: Resident, name: str) -> "DataArray":
    """See `Attractor.distribution`."""
    from xarray import DataArray

    system = found.require_settled().system
    places, values = _spread(found.detail)
    known = spread_variables(system, values, ())
    if name not in known:
        raise unknown_name("species or variable in space", name, known)
    dims, spread = known[name]
    coords = {dims[-1]: places}
    if name in system.names[: len(system.morphs)]:
        coords[dims[0]] = np.arange(len(spread))
    return DataArray(spread, coords, dims, name)


def saved_distributions(found: Resident) -> dict[str, Any]:
    """Variables for a Dataset, with a shape that is the same on any mesh."""
    system, own = found.system, found.system.structure.own_name
    places, values = np.full(POINTS, np.nan), np.full((POINTS, system.n_entries), np.nan)
    if found.settled:
        places, values = _spread(found.detail)
    variables: dict[str, Any] = {}
    for name, (dims, spread) in spread_variables(system, values, (), max(system.morphs)).items():
        variables[own(f"distribution_{name}")] = (*dims[:-1], own("place")), spread
        variables[dims[-1]] = own("place"), places
    return variables


def _spread(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Places that are as dense as the mesh is, and the mean over time of each entry there."""
    setting, fine = solution.setting, solution.courses.fine
    with working():
        mesh, breaks = fine.mesh, setting.layout.places[: POINTS // 4]
    evenly = np.linspace(0, 2, POINTS - 2 * len(breaks))
    shares = np.interp(evenly, mesh.edges + np.linspace(0, 1, len(mesh) + 1), mesh.edges)
    shares = np.sort(np.concatenate([shares, breaks - BESIDE, breaks + BESIDE]))
    return setting.low + setting.length * shares, without_ripples(
        setting, mesh.read(fine.mean, shares)
    )
