"""Growth in a constant world: the root of the Euler–Lotka equation, with its derivatives."""

from typing import NamedTuple

import numpy as np

from evodyn._numerics import jets
from evodyn._numerics.tables import take
from evodyn._structured.elements import HIGH, LOW, NODES, OPEN, SIZE, padded
from evodyn._structured.meshing import marched
from evodyn._structured.population import Course, Population

TOL = 1e-6  # of the coarser mesh
STRIDE = 8.0  # e-folds of the offspring by which a root may move on one mesh


class Root(NamedTuple):
    """The jet of each growth `rate`, and the generation time, which is 0 with no renewal."""

    rate: np.ndarray
    generation: np.ndarray


def solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The jet of a linear system's solution, on the last two axes."""
    if len(matrix) == len(right) == 1:
        return np.linalg.solve(matrix, right)
    inverse, parts = np.linalg.inv(matrix[0]), []
    for part in range(max(len(matrix), len(right))):
        known = (matrix[t] @ parts[part ^ t] for t in jets.within(part)[1:] if t < len(matrix))
        parts.append(inverse @ ((right[part] if part < len(right) else 0) - sum(known)))
    return np.array(parts)


def crossing(meshes: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """The speeds (..., elements, nodes) in elements per unit of time."""
    width = (meshes[..., HIGH, :] - meshes[..., LOW, :])[..., None]
    return np.where(width > 0, speed / np.where(width > 0, width, 1), 0)


def floored(rates: np.ndarray) -> np.ndarray:
    """A jet of rates, which are zero where they do not hold, as past a limit of growth."""
    return np.where(rates[0] >= 0, rates, 0)


def _offspring(meshes: np.ndarray, rates: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """The jet of a newborn's offspring over its life, discounted at the jet `growth`."""
    rates = jets.lengthened(rates, len(growth))
    speed, loss = crossing(meshes, rates[:, 0]), rates[:, 1] + growth[..., None, None]
    matrix = -SIZE.transport(meshes[:, OPEN]) * speed[..., None, :]
    matrix.reshape(*speed.shape[:-1], -1)[..., :: NODES + 1] += loss
    stay = solved(matrix, SIZE.start[None, :, None])[..., 0]
    onward = jets.product(speed, stay) @ SIZE.out * meshes[:, OPEN]
    # Neighbouring elements are joined in pairs, until one has all the births and survival.
    both = np.stack([jets.product(rates[:, 2], stay).sum(-1), onward], 1)
    while (count := both.shape[-1]) > 1:
        paired = jets.product(both[:, 1:, :, : count - 1 : 2], both[..., 1::2])
        paired[:, 0] += both[:, 0, :, : count - 1 : 2]
        both = np.concatenate([paired, both[..., count - count % 2 :]], -1)
    return both[:, 0, :, 0]


def root(meshes: np.ndarray, rates: np.ndarray, guess: np.ndarray, tol: float = 1e-8) -> Root:
    """From a jet of rates (parts, 3, types, elements, nodes), within a `STRIDE` of the guess.

    A type that does not renew itself declines as its oldest individuals die. The last step changes
    the offspring by at most `tol`, and leaves an error of about its square.
    """
    rates = floored(rates)
    floor = -rates[:, 1, :, -1, 0]
    gap = 1e-13 * np.abs(rates[0, 1]).max((1, 2)) + 1e-150
    rate, rows = np.maximum(guess, floor[0] + 1e9 * gap), np.arange(len(guess))
    generation, offspring, budget = 0 * rate, 0 * rate, 0 * rate + STRIDE
    for _ in range(60):
        given = jets.seeded(rate[rows], [1.0])
        value, slope = _offspring(meshes[rows], rates[:1, :, rows], given)
        time, room = -slope / value, rate[rows] - floor[0, rows]
        barren = ~(value > 0) | (value < 1) & (room < gap[rows])
        folds = np.clip(np.log(value), -budget[rows], budget[rows])
        # The offspring have a pole at the floor, and are nearly a power of the room above it.
        step = room * np.expm1(np.clip(folds / np.abs(time) / room, -4, 2))
        rate[rows] = np.where(barren, floor[0, rows], rate[rows] + step)
        generation[rows], offspring[rows] = np.where(barren, 0, time), value
        budget[rows] = STRIDE - np.minimum(np.abs((rate - guess)[rows] * time), STRIDE)
        budget[rows] += STRIDE * (np.abs(np.log(value)) < 1)
        if not len(rows := rows[~barren & (np.abs(folds) > tol)]):
            break
    jet, live = jets.lengthened(rate[None], len(rates)), generation != 0
    for _ in range(jets.order_of(rates) * live.any()):
        value = _offspring(meshes[live], rates[:, :, live], jet[:, live])
        jet[1:, live] += value[1:] / (offspring * generation)[live]
    return Root(np.where(live, jet, floor), generation)


def suited(
    population: Population, species: int, types: np.ndarray, course: Course, tol: float
) -> tuple[np.ndarray, Root, list[str | None]]:
    """Each type's mesh, laid for its own growth rate in the mean world of a course."""
    count = types.shape[1]
    meshes, faults = np.zeros((count, 4, 0)), list[str | None]([None] * count)
    aim, found, rows = (
        np.zeros(count),
        Root(np.zeros((1, count)), np.zeros(count)),
        np.arange(count),
    )
    for _ in range(40):
        new = marched(population, species, take(types, rows), course, tol, aim[rows])
        width = max(meshes.shape[-1], new.meshes.shape[-1])
        meshes = widened(meshes, width)
        meshes[rows] = widened(new.meshes, width)
        rates = population.rates(species, take(types, rows)[None], new.meshes, course)[0][:, :3]
        (rate,), generation = root(new.meshes, floored(rates).mean(3), aim[rows], 1e-4)
        found.rate[0, rows], found.generation[rows] = rate, generation
        for row, fault in zip(rows, new.faults, strict=True):
            faults[row] = fault
        # Just above the floor, a mesh reaches the few that mature after a very long time.
        floor = -floored(rates)[0, 1, :, :, -1, 0].mean(1)
        wanted = np.maximum(rate, floor * (1 - 1e-3))
        shift = np.abs(wanted - aim[rows])
        moved = np.where(generation == 0, shift > -1e-4 * floor, shift * np.abs(generation) > 0.5)
        aim[rows] = wanted
        if not len(rows := rows[moved & np.equal(np.array(new.faults), np.array(None))]):
            break
    for row in rows:
        faults[row] = "has a growth rate that could not be found: its rates are too extreme"
    return meshes, found, faults


def widened(meshes: np.ndarray, count: int) -> np.ndarray:
    return padded(meshes, count) if meshes.shape[-1] else np.zeros((len(meshes), 4, count))
