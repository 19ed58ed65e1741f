"""Growth in a periodic world: the Floquet exponent, by Galerkin elements in size and in time."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from evodyn._ecology.kernels.motion import DONE
from evodyn._model.states import entries_of
from evodyn._numerics import jets
from evodyn._numerics.perron import _perturbed
from evodyn._structured.elements import NODES, OPEN, SIZE, element, used
from evodyn._structured.lotka import crossing, floored, solved
from evodyn._structured.population import Population

TOL = 1e-6  # of the coarser mesh
TIME = element(4)
FIRST_STEPS, MOST_STEPS = 8, 160
CACHED = 2**15  # entries of the matrices that are worked on at a time
_PASSING = np.kron(TIME.transport(1.0), np.eye(NODES))
_INPUTS = np.hstack(
    [
        np.kron(TIME.start[:, None], np.eye(NODES)),
        np.kron(np.eye(len(TIME.nodes)), SIZE.start[:, None]),
    ]
)
_POINTS = np.clip((1 - np.cos(np.linspace(0, np.pi, 8))) / 2, 1e-9, 1 - 1e-9)
_TAIL = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, 7))[-2:]


def steps_round(population: Population, span: float) -> np.ndarray:
    """The ends of steps round a cycle, halved until the residents are smooth in each."""
    segments = 1 if population.system.free else round(span)
    edges = np.linspace(0, span, segments * -(-FIRST_STEPS // segments) + 1)

    def signals(stops: np.ndarray) -> np.ndarray:
        course, status = population.followed(stops, 1e-8, 1e5)
        if status != DONE:  # No steps will serve, as shooting then finds.
            return np.zeros(len(stops))
        typical, means = np.abs(population.weights()[0]), []
        for at, (species, values) in enumerate(population.types):
            mesh = population.meshes[None, at, :, : used(population.meshes[at])]
            rates = floored(population.rates(species, values[None], mesh, course)[0])[0, :3, 0]
            rates[0] = crossing(mesh, rates[0])
            means += list((rates * typical[at, : mesh.shape[-1]]).sum((2, 3)))
        own = entries_of(population.system, course.z[: population.system.size])
        return np.array([*means, *own])

    return refined(edges, signals, TOL, MOST_STEPS + segments)


def refined(
    edges: np.ndarray, signals: Callable[[np.ndarray], np.ndarray], tol: float, most: int
) -> np.ndarray:
    """Up to `most` ends of steps, halved until some functions of the clock are smooth in each."""
    rough, scale = np.arange(len(edges) - 1), None
    while len(rough) and len(edges) + len(rough) <= most:
        widths = np.diff(edges)[rough]
        values = signals((edges[rough, None] + widths[:, None] * _POINTS).ravel())
        values = values.reshape(-1, len(rough), len(_POINTS))
        scale = np.abs(values).mean((1, 2))[:, None] + 1e-300 if scale is None else scale
        errors = (np.abs(values @ _TAIL.T).sum(-1) / scale).max(0) * widths / edges[-1]
        middles = (edges[rough] + widths / 2)[errors > tol]
        edges = np.sort(np.append(edges, middles))
        after = np.searchsorted(edges, middles)
        rough = np.sort(np.append(after - 1, after))
    return edges


def halves(edges: np.ndarray) -> np.ndarray:
    """The ends of steps that are half as long."""
    count = len(edges)
    return np.interp(np.arange(2 * count - 1) / 2, np.arange(count), edges)


def nodes_of(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1, None] + np.diff(edges)[:, None] * TIME.nodes).ravel()


def shares_of(edges: np.ndarray) -> np.ndarray:
    """The weight of each node in an integral over the clock."""
    return np.outer(np.diff(edges), TIME.weights).ravel()


def exponent(
    mesh: np.ndarray, rates: np.ndarray, pace: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """The jet of one type's, from those of its rates (3, states, elements, nodes) and the pace."""
    count = int(used(mesh))
    mesh, rates, widths = mesh[:, :count], floored(rates[..., :count, :]), np.diff(edges)
    rates = jets.product(rates, (pace * widths.repeat(len(TIME.nodes)))[:, None, :, None, None])
    rates = rates.reshape(len(rates), 3, len(widths), -1, count, NODES).swapaxes(3, 4)
    rates[:, 0] = crossing(mesh, rates[:, 0].swapaxes(2, 3)).swapaxes(2, 3)
    monodromy, logs = _monodromy(mesh, rates)
    if not np.isfinite(monodromy).all():
        return np.full(len(monodromy), np.nan)
    growth = jets.log(_dominant(monodromy))
    growth[0] += logs
    return jets.quotient(growth, pace @ shares_of(edges))


def _monodromy(mesh: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, float]:
    """Its jet up to a factor, and the log of that. The rates: (3, steps, elements, times, nodes).

    The period is cut into as many stretches as fit the cache, which are stepped side by side.
    """
    steps, size, logs = rates.shape[2], mesh.shape[-1] * NODES, 0.0
    turns = -(-steps // max(CACHED // size**2, 1))
    # A step with no rates changes nothing.
    rates = np.pad(rates, [(0, -steps % turns * (axis == 2)) for axis in range(rates.ndim)])
    matrices = np.eye(size)[None, None]
    for turn in range(turns):
        stepped = _stepped(mesh, _responses(mesh, rates[:, :, turn::turns]), matrices)
        matrices, logs = _rescaled(stepped, logs)
    while (left := matrices.shape[1]) > 1:
        paired = jets.product(matrices[:, 1::2], matrices[:, : left - 1 : 2], np.matmul)
        matrices, logs = _rescaled(np.hstack([paired, matrices[:, left - left % 2 :]]), logs)
    return matrices[:, 0], logs


def _rescaled(matrices: np.ndarray, logs: float) -> tuple[np.ndarray, float]:
    sizes = np.abs(matrices[0]).max((1, 2), keepdims=True)
    return matrices / sizes, logs + np.log(sizes).sum()


def _responses(mesh: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """How each element answers, in each step, to its weights at the start and then its inflows.

    The rows are its weights at the end, and then its outflows and its births at each time.
    """
    parts, _, steps, count, times, _ = rates.shape
    speed, mortality, fecundity = rates.swapaxes(0, 1)
    blocks = mortality[..., None] * np.eye(NODES)
    blocks -= SIZE.transport(mesh[OPEN])[:, None] * speed[..., None, :]
    matrix = np.zeros((parts, steps, count, times, NODES, times, NODES))
    for at in range(times):
        matrix[..., at, :, at, :] = blocks[..., at, :, :]
    matrix = matrix.reshape(parts, steps, count, times * NODES, -1)
    matrix[0] -= _PASSING
    stay = solved(matrix, _INPUTS[None]).reshape(*speed.shape, -1)
    leaving = speed * SIZE.out * mesh[OPEN, :, None, None]
    flows = jets.product(np.stack([leaving, fecundity], -2), stay, np.matmul)
    ends = (TIME.out @ stay.reshape(*speed.shape[:-1], -1)).reshape(parts, steps, count, NODES, -1)
    return np.concatenate([ends, flows[..., 0, :], flows[..., 1, :]], -2)


def _stepped(mesh: np.ndarray, responses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A jet of columns of weights (stretches, size, columns), after a step of each stretch."""
    count, times, columns = mesh.shape[-1], len(TIME.nodes), weights.shape[-1]
    weights = weights.reshape(*weights.shape[:2], count, NODES, columns)
    own = jets.product(responses[..., :NODES], weights, np.matmul)
    ending, passing, breeding = np.split(responses[..., NODES:], [NODES, -times], -2)
    # Further columns stand for the births at each time, until those are known.
    inflows = np.zeros((*own.shape[:3], times, columns + times))
    inflows[0, :, 0, :, columns:] = np.eye(times)
    inflows[:, :, 1:, :, :columns] = own[:, :, :-1, NODES:-times]
    for at in range(count - 1):
        inflows[:, :, at + 1] += jets.product(passing[:, :, at], inflows[:, :, at], np.matmul)
    births = jets.product(breeding, inflows, np.matmul).sum(2)
    renewal = -births[..., columns:]
    renewal[0] += np.eye(times)
    born = solved(renewal, births[..., :columns] + own[..., -times:, :].sum(2))[:, :, None]
    inflows = inflows[..., :columns] + jets.product(inflows[..., columns:], born, np.matmul)
    ends = own[..., :NODES, :] + jets.product(ending, inflows, np.matmul)
    return ends.reshape(*ends.shape[:2], -1, columns)


def _dominant(matrices: np.ndarray) -> np.ndarray:
    """The jet of the largest multiplier."""
    if len(matrices) == 1:
        return np.real(np.linalg.eigvals(matrices[0])).max(keepdims=True)
    values, vectors = map(np.real, np.linalg.eig(matrices[0]))
    top = values.argmax()
    root, vector = values[[top]], vectors[:, [top]]
    slopes = _perturbed(matrices[..., None], matrices[0, ..., None], root, vector, np.ones(1, bool))
    return np.concatenate([root, *slopes])
