"""The upwind discontinuous Galerkin method, on Gauss nodes (Hesthaven and Warburton 2008).

A distribution is a *weight* at each node, so that any integral over it is a weighted sum. Weights
may be negative. A *mesh* has shape (..., 4, elements): each element's stage, its two ends, and
whether individuals leave it for the next. The ends are shares of a stage that has an end, and
otherwise sizes beyond its start. The last element has no width, and keeps all that reach it.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

NODES = 8
STAGE, LOW, HIGH, OPEN = range(4)


class Element(NamedTuple):
    """The unit interval. For weights w that move at unit speed, w′ = `inner` w − `end` (`out` · w).

    What flows in is spread as `start`.
    """

    nodes: np.ndarray
    weights: np.ndarray
    inner: np.ndarray
    start: np.ndarray
    end: np.ndarray
    out: np.ndarray

    def transport(self, is_open: Any) -> np.ndarray:
        return self.inner - np.multiply.outer(is_open, np.outer(self.end, self.out))


@cache
def _roots(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of each Lagrange polynomial on [−1, 1], and their distances from its own node."""
    nodes = legendre.leggauss(count)[0]
    others = np.array([np.delete(nodes, at) for at in range(count)])
    return others, nodes[:, None] - others


def basis(x: np.ndarray, count: int = NODES) -> np.ndarray:
    """The Lagrange polynomials at x, on a new last axis."""
    others, gaps = _roots(count)
    return np.prod((2 * x[..., None, None] - 1 - others) / gaps, -1)


def element(count: int) -> Element:
    x, weights = legendre.leggauss(count)
    start, end = basis(np.array([0.0, 1.0]), count)
    series = np.linalg.inv(legendre.legvander(x, count - 1))
    inner = 2 * legendre.legval(x, legendre.legder(series))
    return Element((x + 1) / 2, weights / 2, inner, start, end, 2 * end / weights)


SIZE = element(NODES)


def places(mesh: Any) -> Any:
    """Where the nodes lie within their stages, of shape (..., elements, nodes)."""
    low, high = mesh[..., LOW, :, None], mesh[..., HIGH, :, None]
    return low + (high - low) * SIZE.nodes


def used(mesh: np.ndarray) -> np.ndarray:
    """How many elements there are, without the copies of the last that pad a mesh."""
    return (mesh[..., HIGH, :] > mesh[..., LOW, :]).sum(-1) + 1


def padded(mesh: np.ndarray, count: int) -> np.ndarray:
    """The same mesh with this many elements, padding included."""
    return mesh[..., np.minimum(np.arange(count), mesh.shape[-1] - 1)]


def split(mesh: np.ndarray, parts: int) -> np.ndarray:
    """Each element cut into equal parts."""
    finer, part = mesh.repeat(parts, -1), np.tile(np.arange(parts), mesh.shape[-1])
    low, width = finer[..., LOW, :].copy(), finer[..., HIGH, :] - finer[..., LOW, :]
    finer[..., LOW, :] = low + width * part / parts
    finer[..., HIGH, :] = low + width * (part + 1) / parts
    finer[..., OPEN, :] = np.where(part < parts - 1, width > 0, finer[..., OPEN, :])
    return padded(finer, int(used(finer).max()))


def merged(mesh: np.ndarray, share: float) -> np.ndarray:
    """One mesh, with no element narrower than this share of the way through its stage."""
    columns: list[list[float]] = []
    for stage, low, high, is_open in mesh[:, : used(mesh) - 1].T.tolist():
        start = columns[-1][LOW] if columns and columns[-1][STAGE] == stage else -np.inf
        if start > -np.inf and min(high - low, low - start) < share * high:
            low = columns.pop()[LOW]
        columns.append([stage, low, high, is_open])
    return np.hstack([np.reshape(columns, (-1, 4)).T, mesh[:, -1:]])


def last_only(stage: float = 0.0, place: float = 0.0) -> np.ndarray:
    """The mesh of individuals that all have one size."""
    return np.array([[stage], [place], [place], [0.0]])


def extended(mesh: np.ndarray, stage: float, place: float) -> np.ndarray:
    """One mesh, open to its end, with an element more in each stage until it reaches this place."""
    *columns, (at, low, _, _) = mesh[:, : used(mesh)].T.tolist()
    while (at, low + 1e-9 * abs(place)) < (stage, place):
        high = place if at == stage else 1.0
        columns += [[at, low, high, 1.0]] * bool(high > low)
        at, low = (at, high) if at == stage else (at + 1, 0.0)
    mesh = np.hstack([np.reshape(columns, (-1, 4)).T, last_only(at, low)])
    mesh[OPEN, :-1] = 1
    return mesh


def projected(weights: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The weights on a new mesh. What lies beyond its end goes to its last element."""
    if np.array_equal(old[:OPEN], new[:OPEN]):
        return weights
    (low, high), (begin, end) = (x[STAGE] + x[[LOW, HIGH], :] for x in (old, new))
    count, last = int(used(old)) - 1, int(used(new)) - 1
    # Between the edges of both meshes, Gauss's rule is exact.
    edges = np.unique(np.clip(np.concatenate([low, high, begin, end]), low[0], high[count]))
    widths = np.diff(edges)[:, None]
    at = edges[:-1, None] + widths * SIZE.nodes
    source = np.searchsorted(low[:count], at[:, 0], "right") - 1
    span = np.maximum(high - low, 1e-300)[source, None]
    within = (at - low[source, None]) / span
    density = basis(np.minimum(within, 1)) @ (weights / SIZE.weights)[source, :, None]
    mass = np.where(within <= 1, density[..., 0] * SIZE.weights * widths / span, 0)
    at, mass = np.append(at, high[count]), np.append(mass, weights[count:].sum())

    target = np.clip(np.searchsorted(begin[: last + 1], at, "right") - 1, 0, last)
    within = (at - begin[target]) / np.where(target < last, (end - begin)[target], np.inf)
    result = np.zeros((new.shape[-1], NODES))
    np.add.at(result, target, mass[:, None] * basis(np.clip(within, 0, 1)))
    return result
