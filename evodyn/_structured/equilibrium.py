"""Stable equilibria, on meshes that are laid for the life histories in their own constant world."""

import numpy as np

from evodyn._structured import lotka
from evodyn._structured.continuation import RESTORED, Linear, Root, constraint, continued, field
from evodyn._structured.elements import extended, split
from evodyn._structured.meshing import covering, resident_meshes
from evodyn._structured.population import ROOM, Population
from evodyn._structured.resolved import Resolved

STEPS = 150
SLACK = 100  # The flow is linear in the shares while the world stays, so one step finds them.


def _linearised(population: Population, sizes: np.ndarray, _: object) -> Linear:
    (drift,), (jacobian,) = field(population, sizes, population.here, np.zeros(1))
    if not population.totals:
        return Linear(drift, jacobian)
    held, rate = constraint(population, sizes), RESTORED / population.lifetime
    drift = held.corrected(drift, rate * held.excess)
    return Linear(drift, held.corrected(jacobian, rate * held.gradient))


def _roughly(population: Population) -> Population:
    population, meshes, _ = resident_meshes(population, population.here, 1e-4, ROOM // 2)
    return population.on(covering(population, meshes, 1e-3))


def _if_stable(root: Root, decay: float | None = None) -> Resolved | None:
    if decay is None:
        decay = float(np.real(np.linalg.eigvals(root.jacobian)).max(initial=-np.inf))
    if not decay * root.population.lifetime < -1e-9:
        return None
    return Resolved.closed(root, decay, root.population.here, np.ones(1))


def ahead(population: Population) -> Resolved | None:
    """The equilibrium ahead of a state, if there is one and it is stable."""
    opened = population.on([extended(mesh, 0, 0) for mesh in population.meshes])
    root = continued(opened, _linearised, 1e-2, STEPS, _roughly)
    for _ in range(8):
        if root is None:
            break
        population, meshes, fault = resident_meshes(
            root.population, root.population.here, lotka.TOL, ROOM
        )
        root = continued(population.on(meshes), _linearised, 1e-6, STEPS, slack=SLACK)
        if root and root.moved < 1e-3:
            if (found := _if_stable(root)) and fault:
                raise fault
            return found
    return None


def halved(coarse: Resolved) -> Resolved | None:
    """The same equilibrium with each element halved."""
    population, decay = coarse.population, coarse.found.decay[0]
    finer = population.on(split(population.meshes, 2))
    root = continued(finer, _linearised, 1e-6, STEPS, slack=SLACK)
    # Only what is barely damped could be undamped on the finer mesh.
    return root and _if_stable(root, decay if decay * population.lifetime < -0.05 else None)
