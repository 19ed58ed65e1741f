"""Pseudo-transient continuation to the equilibrium or the cycle that lies ahead of a state.

The coordinates are the logs of the densities, the variables over their `sizes`, and the shares.
A conserved total would make a family of roots, and a mesh lets it leak. So the drift of each total
is replaced by one towards its starting value, which leaves all other eigenvalues as they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv  # pyright: ignore[reportAttributeAccessIssue]

from evodyn._ecology.run import FALLEN
from evodyn._model.states import living, over_classes, possible
from evodyn._model.system import GONE
from evodyn._structured import kernels
from evodyn._structured.elements import NODES, used
from evodyn._structured.population import Course, Population, evaluated
from evodyn._structured.totals import numbers_at

STRIDE = 0.7  # the most that a step may change a variable, relatively; a log, by thrice that
FADED = 1e-7  # of its peak: a variable that falls so far is tried at zero, once
RESCALINGS = 200  # strides, which span 40 orders of magnitude
RESTORED = 100.0  # per lifetime: so fast that no slow approach to an equilibrium is a total's


class Linear(NamedTuple):
    """How fast the active coordinates drift, in time or from one return to the next."""

    drift: np.ndarray
    jacobian: np.ndarray


class Root(NamedTuple):
    """Where nothing drifts, and how far the model's own entries `moved` on the way there."""

    population: Population
    jacobian: np.ndarray
    sizes: np.ndarray
    moved: float
    last: np.ndarray | None = None  # the step that ended there


class Constraint(NamedTuple):
    """Each total's `excess`, its `gradient`, and the least `shift` that adds one unit to it."""

    excess: np.ndarray
    gradient: np.ndarray
    shift: np.ndarray

    def corrected(self, change: np.ndarray, excess: np.ndarray | float) -> np.ndarray:
        """Changes of the active coordinates, as columns, that take this much off the totals."""
        return change - self.shift @ (self.gradient @ change + excess)


def active(population: Population) -> np.ndarray:
    """The densities that are there, the variables, and the shares that are no padding."""
    system, z = population.system, population.orbits.z[: population.system.size]
    head = possible(system, z)[:, 0]
    head[: system.n_densities] &= z[system.n_morphs :, 0][: system.n_densities] > 0
    nodes = np.arange(1, population.meshes.shape[-1] * NODES)
    return np.append(head, nodes < (NODES * used(population.meshes) * population.alive)[:, None])


def units(population: Population, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The derivative of each entry of y (entries, states) in its coordinate."""
    system, result = population.system, np.ones(y.shape)
    result[: system.n_densities] = y[: system.n_densities]
    result[system.n_densities : system.n_entries] = sizes[:, None]
    return result


def field(population: Population, sizes: np.ndarray, course: Course, t: np.ndarray) -> Linear:
    """The flow at each state of a course, on the first axis."""
    kept, count = active(population), population.system.n_densities
    given = {"logs": course.logs, "y": course.y, "t": t}
    seen = evaluated(population.orbits, kernels.linearisation, None, len(t), given)
    scale = units(population, course.y[0], sizes)[kept].T
    drift = seen["change"][kept].T / scale
    jacobian = np.moveaxis(seen["jacobian"][kept][:, kept], -1, 0)
    jacobian = jacobian * scale[:, None] / scale[..., None]
    logs = np.arange(kept[:count].sum())
    jacobian[:, logs, logs] -= drift[:, logs]
    return Linear(drift, jacobian)


def constraint(population: Population, sizes: np.ndarray) -> Constraint:
    """In the active coordinates. A shift leaves the shares as they are, and what is at zero."""
    system, totals, kept = population.system, population.totals, active(population)
    if totals is None:
        return Constraint(np.zeros(0), np.zeros((0, kept.sum())), np.zeros((kept.sum(), 0)))
    logs, y = population.here.logs[:, 0], population.orbits.y[:, 0]
    worth, scale = totals.worth(population.meshes), units(population, y[:, None], sizes)[:, 0]
    scale[: system.n_densities] *= np.exp(logs[system.owner])
    own = totals.among(worth, y[None])[0] * scale[: system.n_entries]
    shares = (worth[0, ..., 1:] - worth[0, ..., :1]) * scale[numbers_at(system), None]
    gradient = np.hstack([own, shares.reshape(len(totals), -1)])
    occupied = own * (y[: system.n_entries] != 0)
    movable = np.where(occupied.any(1, keepdims=True), occupied, own)
    norms = np.abs(movable).max(1) + 1e-300
    shift = np.zeros(gradient.shape[::-1])
    shift[: system.n_entries] = np.linalg.pinv(movable / norms[:, None], rtol=1e-10) / norms  # pyright: ignore
    return Constraint(totals.excess(worth, logs, y[None])[0], gradient[:, kept], shift[kept])


def restored(population: Population) -> Population:
    """With its entries scaled so that each conserved total has its starting value."""
    for _ in range(RESCALINGS if population.totals else 0):
        sizes = variables(population, population.orbits.z)[:, 0]
        sizes = np.where(sizes > 0, sizes, 1)
        held, kept = constraint(population, sizes), active(population)
        step = np.zeros(len(kept))
        step[kept] = -held.shift @ held.excess
        if not (size := np.abs(step).max()) > 1e-12:
            break
        population = _stepped(population, sizes, step * min(1, STRIDE / size))
    return population


def difference(population: Population, sizes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The active coordinates of other states, less its own."""
    system, start, count = population.system, population.orbits.z, population.system.n_densities
    y, own = z[system.n_morphs :], start[system.n_morphs :]
    gaps = (y - own) / units(population, own, sizes)
    gaps[:count] = np.log(y[:count] / own[:count]) + (z - start)[system.owner]
    return gaps[active(population)]


def _stepped(population: Population, sizes: np.ndarray, step: np.ndarray) -> Population:
    system, z = population.system, population.orbits.z.copy()
    logs, y, count = z[: system.n_morphs], z[system.n_morphs :], system.n_densities
    y[count:] += (step[:, None] * units(population, y, sizes))[count:]
    y[:count, 0] *= np.exp(step[:count])
    totals = over_classes(system, y)
    logs += np.where(living(system, z), np.log(totals), 0)
    y[:count] /= np.where(totals > 0, totals, 1)[system.owner]
    return population.at(z)


def variables(population: Population, z: np.ndarray) -> np.ndarray:
    """The sizes of the model's own variables in some states."""
    system = population.system
    return np.abs(z[system.n_morphs + system.n_densities : system.size])


def without(population: Population, lost: np.ndarray) -> Population:
    """With some morphs gone."""
    head = population.head
    head.z[: population.system.n_morphs][lost] = GONE
    return population.on(population.meshes, head)


def _zeroed(population: Population, faded: np.ndarray) -> Population:
    """With some variables at exactly zero."""
    system, z = population.system, population.orbits.z.copy()
    z[system.n_morphs + system.n_densities : system.size][faded] = 0
    return population.at(z)


def _idle(population: Population, linear: Linear) -> np.ndarray:
    """The variables that rest at exactly zero, off which rounding must not move them."""
    system, kept = population.system, np.flatnonzero(active(population))
    own = (kept >= system.n_densities) & (kept < system.n_entries)
    return kept[own & (population.orbits.y[kept, 0] == 0) & (linear.drift == 0)]


def continued(
    population: Population,
    linearise: Callable[[Population, np.ndarray, np.ndarray | None], Linear | None],
    tol: float,
    steps: int,
    remesh: Callable[[Population], Population] | None = None,
    slack: float = 1.0,
) -> Root | None:
    """Linearly implicit steps, which lengthen into Newton's, until one is shorter than `tol`.

    The shares may change by `slack` times that. `linearise` is also given the last step. The meshes
    follow a long way if they can `remesh`.
    """
    system, top = population.system, population.orbits.z[: population.system.n_morphs]
    h, moved, since, peak, last = 1e12 * population.lifetime, 0.0, 0.0, 0.0, None
    tried = np.zeros(system.n_entries - system.n_densities, bool)
    for _ in range(steps):
        z = population.orbits.z
        top, own = np.maximum(top, z[: system.n_morphs]), variables(population, z)[:, 0]
        peak = np.maximum(peak, own)
        if (lost := living(system, z) & (z[: system.n_morphs] < top - FALLEN)).any():
            population, last = without(population, lost), None
        # A variable that changes sign has a floor, and one that falls to zero needs one.
        floor = 1e3 * population.orbits.floor[system.n_densities : system.n_entries, 0]
        sizes = np.where(peak > 0, np.maximum(np.maximum(own, floor), 1e-4 * peak), 1)
        if (faded := (own < FADED * peak) & (floor == 0) & ~tried).any():
            population, last, tried = _zeroed(population, faded), None, tried | faded
        linear, kept = linearise(population, sizes, last), active(population)
        if linear is None or not all(np.isfinite(x).all() for x in linear):
            return None
        if not kept.any():
            return Root(population, linear.jacobian, sizes, moved)
        limits = STRIDE * np.where(np.arange(len(kept)) < system.n_densities, 3, 1)
        step = np.zeros(len(kept))
        while True:
            matrix = np.eye(len(linear.drift)) / h - linear.jacobian
            factors, order, step[kept], _ = dgesv(matrix, linear.drift)
            # A step that outlasts a growing mode would land on the wrong side of a saddle.
            flips = (np.diag(factors) <= 0).sum() + (order != np.arange(len(order))).sum()
            if flips % 2 == 0 and (np.abs(step) <= limits).all():
                break
            if (h := min(h / 5, 1e6 * population.lifetime)) < 1e-12 * population.lifetime:
                return None
        step[_idle(population, linear)] = 0
        population, size, last = _stepped(population, sizes, step), np.abs(step).max(), step[kept]
        change = np.abs(step[: system.n_entries]).max()
        moved, since = moved + change, since + change
        if h > 1e9 * population.lifetime and max(change, size / slack) < tol:
            return Root(population, linear.jacobian, sizes, moved, last)
        h = min(h * (1e4 if size < 0.05 else 5), 1e16 * population.lifetime)
        if remesh and since > 0.5:
            population, since = remesh(population), 0.0
    return None
