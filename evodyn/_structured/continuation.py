"""Pseudo-transient continuation to the equilibrium or the cycle that lies ahead of a state.

The coordinates are the logs of the densities, the variables over their `sizes`, and the shares.
A conserved total would make a family of roots, and a mesh lets it leak. So the drift of each total
is replaced by one towards its starting value, which leaves all other eigenvalues as they are.

A linearisation is costly here, and the caller has followed the orbit already. So the steps have no
error control: each is as long as its reach allows, and the first tries to be Newton's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evodyn._ecology.kernels.lane import FLOORS_IN_RANGE
from evodyn._ecology.run import FALLEN
from evodyn._model.states import living, over_classes, possible
from evodyn._model.system import GONE
from evodyn._numerics.pseudo_transient import Linearisation, Step, continue_to_root
from evodyn._structured import kernels
from evodyn._structured.elements import NODES, used
from evodyn._structured.population import Course, Population, evaluated
from evodyn._structured.totals import numbers_at

# The most that a step may change a coordinate.
STRIDE = 0.7  # A variable then keeps its sign.
LOG_STRIDE = 3 * STRIDE
REMESH = 0.5  # how far the model's own entries may move, before the meshes follow them

# The time h of a step, in lifetimes.
FIRST_TIME = 1e12
NEWTON_TIME = 1e9  # from which a step is Newton's, so that a short one shows a root
RETRY_TIME = 1e6  # the most after a refusal, since all longer steps are much the same
LONGEST_TIME = 1e16
SHORTEST_TIME = 1e-12
TIME_FACTOR = 5  # after a step, and its inverse after a refusal
SHORT_STEP = 0.05  # after which the linear terms hold so well that h may leap
LEAP_FACTOR = 1e4

# Shares of a variable's peak.
LEAST_SIZE = 1e-4  # against which it is measured, so that it can fall to zero
FADED = 1e-7  # at which it is tried at zero, once

# Conserved totals.
RESTORED = 100.0  # per lifetime: so fast that no slow approach to an equilibrium is a total's
RESCALINGS = 200  # strides, which span 40 orders of magnitude
RESCALED = 1e-12  # a stride so short that the totals are right
INDEPENDENT = 1e-10  # the least singular value among totals that can be set apart
TINY = 1e-300  # keeps a total that nothing can change from giving 0/0

NO_ROWS = np.zeros(0)


class Linear(NamedTuple):
    """How fast the active coordinates drift, in time or from one return to the next."""

    drift: np.ndarray
    jacobian: np.ndarray


# From a population, the sizes of its variables, and the step that led there.
Linearise = Callable[[Population, np.ndarray, np.ndarray | None], Linear | None]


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
    system = population.system
    z = population.orbits.z[: system.size]
    entries = possible(system, z)[:, 0]
    entries[: system.n_densities] &= z[system.n_morphs :, 0][: system.n_densities] > 0
    nodes = np.arange(1, population.meshes.shape[-1] * NODES)
    nodes_in_use = NODES * used(population.meshes) * population.alive
    return np.append(entries, nodes < nodes_in_use[:, None])


def units(population: Population, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The derivative of each entry of y (entries, states) in its coordinate."""
    system = population.system
    result = np.ones(y.shape)
    result[: system.n_densities] = y[: system.n_densities]
    result[system.n_densities : system.n_entries] = sizes[:, None]
    return result


def field(population: Population, sizes: np.ndarray, course: Course, t: np.ndarray) -> Linear:
    """The flow at each state of a course, on the first axis."""
    kept = active(population)
    states = {"logs": course.logs, "y": course.y, "t": t}
    linear = evaluated(population.orbits, kernels.linearisation, None, len(t), states)
    scale = units(population, course.y[0], sizes)[kept].T
    drift = linear["change"][kept].T / scale
    jacobian = np.moveaxis(linear["jacobian"][kept][:, kept], -1, 0)
    jacobian = jacobian * scale[:, None] / scale[..., None]
    # The rate of a log is divided by the density itself, whose derivative adds to the diagonal.
    logs = np.arange(kept[: population.system.n_densities].sum())
    jacobian[:, logs, logs] -= drift[:, logs]
    return Linear(drift, jacobian)


def constraint(population: Population, sizes: np.ndarray) -> Constraint:
    """In the active coordinates. A shift leaves the shares as they are, and what is at zero."""
    system = population.system
    totals = population.totals
    kept = active(population)
    if totals is None:
        return Constraint(np.zeros(0), np.zeros((0, kept.sum())), np.zeros((kept.sum(), 0)))
    logs = population.here.logs[:, 0]
    y = population.orbits.y[:, 0]
    worth = totals.worth(population.meshes)
    scale = units(population, y[:, None], sizes)[:, 0]
    scale[: system.n_densities] *= np.exp(logs[system.owner])
    in_entries = totals.among(worth, y[None])[0] * scale[: system.n_entries]
    # The first node has no share of its own: it holds what the others leave.
    in_shares = (worth[0, ..., 1:] - worth[0, ..., :1]) * scale[numbers_at(system), None]
    gradient = np.hstack([in_entries, in_shares.reshape(len(totals), -1)])

    occupied = in_entries * (y[: system.n_entries] != 0)
    movable = np.where(occupied.any(1, keepdims=True), occupied, in_entries)
    norms = np.abs(movable).max(1) + TINY
    least = np.linalg.pinv(movable / norms[:, None], rtol=INDEPENDENT)  # pyright: ignore
    shift = np.zeros(gradient.shape[::-1])
    shift[: system.n_entries] = least / norms
    return Constraint(totals.excess(worth, logs, y[None])[0], gradient[:, kept], shift[kept])


def restored(population: Population) -> Population:
    """With its entries scaled so that each conserved total has its starting value."""
    if not population.totals:
        return population
    for _ in range(RESCALINGS):
        sizes = variables(population, population.orbits.z)[:, 0]
        sizes = np.where(sizes > 0, sizes, 1)
        held = constraint(population, sizes)
        kept = active(population)
        step = np.zeros(len(kept))
        step[kept] = -held.shift @ held.excess
        stride = np.abs(step).max()
        if not stride > RESCALED:
            break
        population = _stepped(population, sizes, step * min(1, STRIDE / stride))
    return population


def difference(population: Population, sizes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The active coordinates of other states, less its own."""
    system = population.system
    count = system.n_densities
    start = population.orbits.z
    y = z[system.n_morphs :]
    own = start[system.n_morphs :]
    gaps = (y - own) / units(population, own, sizes)
    gaps[:count] = np.log(y[:count] / own[:count]) + (z - start)[system.owner]
    return gaps[active(population)]


def _stepped(population: Population, sizes: np.ndarray, step: np.ndarray) -> Population:
    system = population.system
    count = system.n_densities
    z = population.orbits.z.copy()
    logs, y = np.split(z, [system.n_morphs])  # views, through which z is changed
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
    system = population.system
    z = population.orbits.z.copy()
    z[system.n_morphs + system.n_densities : system.size][faded] = 0
    return population.at(z)


def _idle(population: Population, linear: Linear) -> np.ndarray:
    """The variables that rest at exactly zero, off which rounding must not move them."""
    system = population.system
    kept = np.flatnonzero(active(population))
    is_variable = (kept >= system.n_densities) & (kept < system.n_entries)
    return kept[is_variable & (population.orbits.y[kept, 0] == 0) & (linear.drift == 0)]


def continued(
    population: Population,
    linearise: Linearise,
    tol: float,
    steps: int,
    remesh: Callable[[Population], Population] | None = None,
    slack: float = 1.0,
) -> Root | None:
    """The root, if one of so many steps is Newton's, and is shorter than `tol`.

    The shares may change by `slack` times that. The meshes follow a long way if they can `remesh`.
    """
    approach = _Approach(population, linearise, tol, remesh, slack)
    continue_to_root(approach, np.array([FIRST_TIME * population.lifetime]), steps)
    return approach.root


class _Approach:
    """A `Problem` of pseudo-transient continuation, with one row. It keeps the `root`."""

    # Where it was last linearised.
    _sizes: np.ndarray
    _kept: np.ndarray
    _linear: Linear

    def __init__(
        self,
        population: Population,
        linearise: Linearise,
        tol: float,
        remesh: Callable[[Population], Population] | None,
        slack: float,
    ) -> None:
        self.root: Root | None = None
        self._population = population
        self._linearise = linearise
        self._tol = tol
        self._remesh = remesh
        self._slack = slack

        system = population.system
        self._top_logs = population.orbits.z[: system.n_morphs]
        self._peaks = np.zeros(system.n_entries - system.n_densities)  # of the variables
        self._tried_at_zero = np.zeros(len(self._peaks), bool)
        self._last_step: np.ndarray | None = None
        self._moved = 0.0
        self._moved_on_mesh = 0.0

    def linearised(self) -> Linearisation | None:
        self._drop_the_fallen()
        population = self._population
        linear = self._linearise(population, self._sizes, self._last_step)
        if linear is None or not all(np.isfinite(part).all() for part in linear):
            return None
        self._linear = linear
        self._kept = active(population)
        if not self._kept.any():
            self.root = Root(population, linear.jacobian, self._sizes, self._moved)
            return None
        is_log = np.flatnonzero(self._kept) < population.system.n_densities
        reach = np.where(is_log, LOG_STRIDE, STRIDE)
        return Linearisation(linear.drift[:, None], linear.jacobian[..., None], reach[:, None])

    def _drop_the_fallen(self) -> None:
        """Remove the morphs and the variables that have fallen far, and measure the others."""
        system = self._population.system
        z = self._population.orbits.z
        logs = z[: system.n_morphs]
        values = variables(self._population, z)[:, 0]
        self._top_logs = np.maximum(self._top_logs, logs)
        self._peaks = np.maximum(self._peaks, values)

        lost = living(system, z) & (logs < self._top_logs - FALLEN)
        if lost.any():
            self._population = without(self._population, lost)
            self._last_step = None

        # Only a variable that changes sign has a range.
        floors = self._population.orbits.floor[system.n_densities : system.n_entries, 0]
        ranges = FLOORS_IN_RANGE * floors
        sizes = np.maximum(np.maximum(values, ranges), LEAST_SIZE * self._peaks)
        self._sizes = np.where(self._peaks > 0, sizes, 1)

        faded = (values < FADED * self._peaks) & (ranges == 0) & ~self._tried_at_zero
        if faded.any():
            self._population = _zeroed(self._population, faded)
            self._last_step = None
            self._tried_at_zero |= faded

    def shortened(self, h: np.ndarray, outlasts: np.ndarray) -> np.ndarray:
        lifetime = self._population.lifetime
        h = np.minimum(h / TIME_FACTOR, RETRY_TIME * lifetime)
        return np.where(h < SHORTEST_TIME * lifetime, np.nan, h)

    def take(self, step: Step) -> np.ndarray:
        if np.isnan(step.change).any():
            return NO_ROWS
        change = np.zeros(len(self._kept))
        change[self._kept] = step.change[:, 0]
        change[_idle(self._population, self._linear)] = 0
        population = _stepped(self._population, self._sizes, change)
        self._last_step = change[self._kept]

        stride = np.abs(change).max()
        of_entries = np.abs(change[: population.system.n_entries]).max()
        self._moved += of_entries
        self._moved_on_mesh += of_entries
        is_newtons = step.h[0] > NEWTON_TIME * population.lifetime
        if is_newtons and max(of_entries, stride / self._slack) < self._tol:
            jacobian = self._linear.jacobian
            self.root = Root(population, jacobian, self._sizes, self._moved, self._last_step)
            return NO_ROWS

        factor = LEAP_FACTOR if stride < SHORT_STEP else TIME_FACTOR
        h = np.minimum(step.h * factor, LONGEST_TIME * population.lifetime)
        if self._remesh and self._moved_on_mesh > REMESH:
            population = self._remesh(population)
            self._moved_on_mesh = 0.0
        self._population = population
        return h
