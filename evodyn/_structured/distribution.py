"""How the individuals of a structured species are spread over size."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import legendre

from evodyn._ecology.resident import Resident
from evodyn._errors import ConvergenceError, unknown_name
from evodyn._structured.elements import NODES, SIZE, used
from evodyn._structured.equations import structured
from evodyn._structured.resolved import Solution

if TYPE_CHECKING:
    from xarray import DataArray

POINTS = 2000
_SERIES = np.linalg.inv(legendre.legvander(2 * SIZE.nodes - 1, NODES - 1)) / SIZE.weights
_BELOW = legendre.legint(_SERIES, lbnd=-1) / 2  # from an element's weights, the number up to a size


def distribution(found: Resident, name: str) -> "DataArray":
    """See `Attractor.distribution`."""
    from xarray import DataArray

    system = found.require_settled().system
    known = {system.names[at]: (at, part) for at, part in structured(system).items()}
    if name not in known:
        raise unknown_name("structured species", name, known)
    solution: Solution = found.detail
    (species, part), population = known[name], solution.fine.population
    counts, morphs = _mean_counts(solution, species, part), []
    for at, count in zip(range(part.start, part.stop), counts, strict=True):
        mesh, traits = population.meshes[None, at], population.types[at][1][None]
        sizes = population.rates(species, traits, mesh, population.here)[0][0, 3, 0, 0]
        last = int(used(mesh[0]))
        width = (sizes[:last, -1] - sizes[:last, 0]) / (SIZE.nodes[-1] - SIZE.nodes[0])
        morphs.append((sizes[:last, 0] - width * SIZE.nodes[0], width, count[:last]))

    edges = np.unique(np.concatenate([low for low, _, _ in morphs]))
    edges = edges[np.append(True, np.diff(edges) > 1e-9 * (edges[-1] - edges[0]))]
    edges = edges if len(edges) > 1 else edges[0] + np.array([0, 1e-3 * (abs(edges[0]) or 1)])
    pieces = np.linspace(0, len(edges) - 1, POINTS // len(edges) * (len(edges) - 1) + 1)
    sizes = np.interp(pieces, np.arange(len(edges)), edges)
    borders = np.concatenate([sizes[:1], (sizes[1:] + sizes[:-1]) / 2, sizes[-1:]])
    values = np.array([np.diff(_below(borders, *one)) for one in morphs]) / np.diff(borders)
    coords = {"morph": np.arange(len(values)), "size": sizes, "width": ("size", np.diff(borders))}
    return DataArray(values, coords, ("morph", "size"), name)


def saved_distributions(found: Resident) -> dict[str, Any]:
    """Variables for a Dataset, padded with NaN to a shape that is the same on any mesh."""
    system, variables = found.system, {}
    solution: Solution | None = found.detail
    own = system.structure.own_name
    for name in (system.names[at] for at in structured(system)):
        table, places = np.full((max(system.morphs), POINTS), np.nan), np.full((2, POINTS), np.nan)
        if solution and solution.fine.root:
            sizes = distribution(found, name)
            table[: len(sizes), : sizes.shape[1]] = sizes
            places[:, : sizes.shape[1]] = sizes["size"], sizes["width"]
        variables[own(f"distribution_{name}")] = (own("morph"), own("cell")), table
        variables[own(f"size_{name}")] = own("cell"), places[0]
        variables[own(f"width_{name}")] = own("cell"), places[1]
    return variables


def _mean_counts(solution: Solution, species: int, part: slice) -> np.ndarray:
    """The time average of the individuals at each node, of shape (morphs, elements, nodes)."""
    fine = solution.fine
    if not fine.root:
        raise ConvergenceError("A size distribution is given at equilibria and on cycles only.")
    numbers = np.exp(fine.course.logs[fine.population.system.morph_slices[species]]) * fine.spent
    return np.einsum("ms,smek->mek", numbers, fine.population.weights(fine.course)[:, part])


def _below(sizes: np.ndarray, low: Any, width: Any, counts: np.ndarray) -> np.ndarray:
    """The number of individuals smaller than each size. It rises from none to all."""
    within = np.clip((sizes[:, None] - low) / np.maximum(width, 1e-300), 0, 1)
    below = np.einsum("sek,ek->s", legendre.legvander(2 * within - 1, NODES) @ _BELOW, counts)
    below[0], below[-1] = 0, counts.sum()
    return np.clip(np.maximum.accumulate(below), 0, below[-1])
