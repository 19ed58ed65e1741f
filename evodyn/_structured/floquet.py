"""Growth in a periodic world: the Floquet exponent, by Galerkin elements in size and in time."""

import numpy as np
from numpy.polynomial import chebyshev

from evodyn._model.states import entries_of
from evodyn._numerics import jets
from evodyn._numerics.perron import _perturbed
from evodyn._structured.elements import NODES, OPEN, SIZE, element, used
from evodyn._structured.lotka import crossing, floored, solved
from evodyn._structured.population import Population

TOL = 1e-6  # of the coarser mesh
TIME = element(4)
FIRST_STEPS, MOST_STEPS = 8, 160
_POINTS = np.clip((1 - np.cos(np.linspace(0, np.pi, 8))) / 2, 1e-9, 1 - 1e-9)
_TAIL = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, 7))[-2:]


def steps_round(population: Population, span: float) -> np.ndarray:
    """The ends of steps round a cycle, halved until the residents are smooth in each."""
    segments = 1 if population.system.free else round(span)
    edges = np.linspace(0, span, segments * -(-FIRST_STEPS // segments) + 1)
    rough, scale = np.arange(len(edges) - 1), None
    while len(rough) and len(edges) + len(rough) <= MOST_STEPS + segments:
        widths = np.diff(edges)[rough]
        course, _ = population.followed(
            (edges[rough, None] + widths[:, None] * _POINTS).ravel(), 1e-8, 1e5
        )
        typical, signals = np.abs(population.weights()[0]), []
        for at, (species, values) in enumerate(population.types):
            mesh = population.meshes[None, at, :, : used(population.meshes[at])]
            rates = floored(population.rates(species, values[None], mesh, course)[0])[0, :3, 0]
            rates[0] = crossing(mesh, rates[0])
            signals += list((rates * typical[at, : mesh.shape[-1]]).sum((2, 3)))
        own = entries_of(population.system, course.z[: population.system.size])
        signals = np.reshape([*signals, *own], (-1, len(rough), len(_POINTS)))
        scale = np.abs(signals).mean((1, 2))[:, None] + 1e-300 if scale is None else scale
        errors = (np.abs(signals @ _TAIL.T).sum(-1) / scale).max(0) * widths / span
        middles = (edges[rough] + widths / 2)[errors > TOL]
        edges = np.sort(np.append(edges, middles))
        after = np.searchsorted(edges, middles)
        rough = np.sort(np.append(after - 1, after))
    return edges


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
    matrices, logs = _propagators(mesh, rates), 0.0
    while (steps := matrices.shape[1]) > 1:
        paired = jets.product(matrices[:, 1::2], matrices[:, : steps - 1 : 2], np.matmul)
        matrices = np.concatenate([paired, matrices[:, steps - steps % 2 :]], 1)
        sizes = np.abs(matrices[0]).max((1, 2), keepdims=True)
        matrices, logs = matrices / sizes, logs + np.log(sizes).sum()
    if not np.isfinite(matrices).all():
        return np.full(len(matrices), np.nan)
    growth = jets.log(_dominant(matrices[:, 0]))
    growth[0] += logs
    return jets.quotient(growth, pace @ shares_of(edges))


def _propagators(mesh: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The jet of each step's matrix. The rates are per step: (3, steps, elements, times, nodes)."""
    (parts, _, steps, count, times, _), size = rates.shape, mesh.shape[-1] * NODES
    speed, mortality, fecundity = rates.swapaxes(0, 1)
    blocks = mortality[..., None] * np.eye(NODES)
    blocks -= SIZE.transport(mesh[OPEN])[:, None] * speed[..., None, :]
    matrix = np.zeros((parts, steps, count, times, NODES, times, NODES))
    for at in range(times):
        matrix[..., at, :, at, :] = blocks[..., at, :, :]
    matrix = matrix.reshape(parts, steps, count, times * NODES, -1)
    matrix[0] -= np.kron(TIME.transport(1.0), np.eye(NODES))
    # Each element answers to its weights at the start of a step, and to its inflow at each time.
    inputs = [
        np.kron(TIME.start[:, None], np.eye(NODES)),
        np.kron(np.eye(times), SIZE.start[:, None]),
    ]
    stay = solved(matrix, np.hstack(inputs)[None]).reshape(*speed.shape, -1)
    leaving = speed * SIZE.out * mesh[OPEN, :, None, None]
    flows = [jets.product(x[..., None], stay).sum(-2) for x in (leaving, fecundity)]
    local = np.concatenate([np.einsum("t,...tnk->...nk", TIME.out, stay), *flows], -2)

    # The columns stand for all the starting weights, and then for the births at each time.
    inflow, births, ends = np.eye(times, size + times, size)[None, None], 0, []
    for at in range(count):
        out = jets.product(local[:, :, at, :, NODES:], inflow, np.matmul)
        out[..., at * NODES : (at + 1) * NODES] += local[:, :, at, :, :NODES]
        inflow, births = out[:, :, NODES:-times], births + out[:, :, -times:]
        ends.append(out[:, :, :NODES])
    end, renewal = np.concatenate(ends, 2), -np.asarray(births)[..., size:]
    renewal[0] += np.eye(times)
    born = solved(renewal, np.asarray(births)[..., :size])
    return end[..., :size] + jets.product(end[..., size:], born, np.matmul)


def _dominant(matrices: np.ndarray) -> np.ndarray:
    """The jet of the largest multiplier."""
    if len(matrices) == 1:
        return np.linalg.eigvals(matrices[0]).real.max(keepdims=True)
    values, vectors = map(np.real, np.linalg.eig(matrices[0]))
    top = values.argmax()
    root, vector = values[[top]], vectors[:, [top]]
    slopes = _perturbed(matrices[..., None], matrices[0, ..., None], root, vector, np.ones(1, bool))
    return np.concatenate([root, *slopes])
