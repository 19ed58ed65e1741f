"""The equilibrium that lies ahead of a state, by pseudo-transient continuation, and its stability."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from evodyn._ecology.verdicts import KINDS, POINT, Verdicts
from evodyn._model.states import entries_of, levels, living, observed, over_classes, possible
from evodyn._model.system import GONE
from evodyn._structured import lotka
from evodyn._structured.elements import NODES, used
from evodyn._structured.meshing import covering, resident_meshes
from evodyn._structured.population import Population

ROOM = 16  # elements: enough for most life histories, at both resolutions
FALLEN = 25.0  # the e-folds of decline after which a morph is taken to be lost
STRIDE = (
    0.7  # the most that a step may change a variable, relatively; a log may change by thrice it
)


class Rest(NamedTuple):
    """A root, the `jacobian` of its active coordinates, and how far they `moved` to reach it."""

    population: Population
    jacobian: np.ndarray
    moved: float

    def decay(self) -> float:
        """The slowest rate of approach."""
        return float(np.linalg.eigvals(self.jacobian).real.max(initial=-np.inf))


def _active(population: Population) -> np.ndarray:
    """The densities that are there, the variables, and the shares that are no padding."""
    system, z = population.system, population.orbits.z[: population.system.size]
    head = possible(system, z)[:, 0]
    head[: system.n_densities] &= z[system.n_morphs :, 0][: system.n_densities] > 0
    nodes = np.arange(1, population.meshes.shape[-1] * NODES)
    return np.append(head, nodes < (NODES * used(population.meshes) * population.alive)[:, None])


def _linearised(population: Population, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rates and Jacobian in the logs of the densities, and in the variables over their sizes."""
    system, y, active = population.system, population.orbits.y[:, 0], _active(population)
    seen, count = population.orbits.linearised(), system.n_densities
    units = np.concatenate([y[:count], sizes, np.ones(len(y) - system.n_entries)])[active]
    drift = seen["change"][0, active, 0] / units
    jacobian = seen["jacobian"][..., 0][np.ix_(active, active)] * units / units[:, None]
    logs = np.arange(active[:count].sum())
    jacobian[logs, logs] -= drift[logs]
    return drift, jacobian, active


def _stepped(population: Population, step: np.ndarray, sizes: np.ndarray) -> Population:
    system, z = population.system, population.orbits.z.copy()
    logs, y, count = z[: system.n_morphs], z[system.n_morphs :], system.n_densities
    y[:count, 0] *= np.exp(step[:count])
    totals = over_classes(system, y)
    logs += np.where(living(system, z), np.log(totals), 0)
    y[:count] /= totals[system.owner]
    y[count:, 0] += step[count:] * np.append(sizes, np.ones(len(y) - system.n_entries))
    return population.at(z)


def without(population: Population, lost: np.ndarray) -> Population:
    """With some morphs gone."""
    head = population.head
    head.z[: population.system.n_morphs][lost] = GONE
    return population.on(population.meshes, population.meshes.shape[-1], head)


def approached(population: Population, adapt: bool = False) -> Rest | None:
    """Linearly implicit steps, which lengthen into Newton's. If asked, the mesh follows long ways."""
    system, first = population.system, population.orbits.z
    variables = slice(system.size - system.n_entries + system.n_densities, system.size)
    peak, top = np.abs(first[variables, 0]), first[: system.n_morphs]
    h, moved, since = 1e12 * population.lifetime, 0.0, 0.0
    for _ in range(150):
        z = population.orbits.z
        peak, top = np.maximum(peak, np.abs(z[variables, 0])), np.maximum(top, z[: system.n_morphs])
        if (lost := living(system, z) & (z[: system.n_morphs] < top - FALLEN)).any():
            population = without(population, lost)
        sizes = np.where(peak > 0, np.maximum(np.abs(z[variables, 0]), 1e-4 * peak), 1)
        drift, jacobian, active = _linearised(population, sizes)
        if not np.isfinite(jacobian).all() or not np.isfinite(drift).all():
            return None
        limits = STRIDE * np.where(np.arange(len(active)) < system.n_densities, 3, 1)
        step = np.zeros(len(active))
        while True:
            matrix = np.eye(len(drift)) / h - jacobian
            # A step that outlasts a growing mode would land on the wrong side of a saddle.
            factors, order, step[active], _ = dgesv(matrix, drift)
            flips = (np.diag(factors) <= 0).sum() + (order != np.arange(len(order))).sum()
            if flips % 2 == 0 and (np.abs(step) <= limits).all():
                break
            if (h := h / 5) < 1e-12 * population.lifetime:
                return None
        population, size = _stepped(population, step, sizes), np.abs(step).max()
        change = np.abs(step[: system.n_entries]).max()
        moved, since = moved + change, since + change
        if h > 1e9 * population.lifetime and size < (1e-3 if adapt else 1e-6):
            return Rest(population, jacobian, moved)
        h = min(h * (1e4 if size < 0.05 else 5), 1e16 * population.lifetime)
        if adapt and since > 0.5:
            population, meshes = resident_meshes(
                population, population.here, 1e-4, ROOM // 2, False
            )
            population, since = population.on(covering(population, meshes, 1e-3), ROOM), 0.0
    return None


def polished(population: Population) -> Rest | None:
    """The equilibrium ahead, on meshes that were laid for its own world."""
    opened = covering(population, list(population.meshes), 2 * np.finfo(float).eps)
    rest = approached(population.on(opened, ROOM), True)
    for _ in range(8):
        if rest is None:
            break
        population, meshes = resident_meshes(
            rest.population, rest.population.here, lotka.TOL, 16, False
        )
        if (rest := approached(population.on(meshes, ROOM))) and rest.moved < 1e-5:
            break
    return rest


def verdict(rest: Rest, decay: float, tol: float, seed: int, elapsed: float) -> Verdicts:
    """What the engine's own search would have recorded of this root."""
    orbits = rest.population.orbits
    system, z = orbits.system, orbits.z
    found = Verdicts.unknown(
        replace(orbits, clock=np.zeros(1)), entries_of(system, z), np.array([seed]), tol
    )
    alive = np.array([living(system, z)[part].any() for part in system.morph_slices])
    means = observed(system, entries_of(system, z))
    fields = {
        "kind": KINDS.index("equilibrium" if alive.any() else "extinct"),
        "reason": "" if alive.any() else "No species is left.",
        "form": POINT,
        "span": 1,
        "steps": 1,
        "nearby": z,
        "support": levels(system, z) > -np.inf,
        "lost": ~alive[:, None],
        "means": means,
        "variances": 0,
        "mean_error": 1e-12 * np.abs(means),
        "lyapunov": decay,
        "decay": decay,
        "timescale": np.clip(1 / abs(decay), *rest.population.lifetime * np.array([1e-3, 1e3])),
        "horizon": elapsed,
    }
    for name, value in fields.items():
        getattr(found, name)[...] = value
    return found
