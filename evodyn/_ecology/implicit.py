"""An orbit as a differentiable function of the model's numbers.

Equilibria and cycles follow the implicit function theorem. Starting at the root, each Newton step
with the root's own Jacobian makes one more order of derivative exact, and no transient is ever
differentiated. An invariant loop is differentiated through its weighted average.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.invariants import entry_change, entry_changes, sample_states
from evodyn._ecology.kernels import observed
from evodyn._ecology.motion import Motion, Setting
from evodyn._ecology.orbits import Loop, Orbit, Point, Verdict, Window, control_of
from evodyn._errors import ConvergenceError
from evodyn._model.system import GONE, Numbers
from evodyn._numerics.derivatives import MAX_ORDER
from evodyn._numerics.march import Control, march
from evodyn._numerics.steppers import State


class _Totals(NamedTuple):
    """Conserved totals, and the sample of states that tells how they move with the parameters."""

    rows: Any
    states: Any
    times: Any
    inverse: Any


class _Frame(NamedTuple):
    """What stays fixed while an orbit is differentiated. The unknowns are offsets from `z`."""

    z: Any
    sizes: Any
    alive: Any
    control: Any
    totals: _Totals | None


def _travel(motion: Motion, z: Array, control: Control, smooth: bool) -> tuple[Array, Array]:
    """The state at the end of a stretch, and the average of what is observed on the way."""

    def change(clock: Array, segment: Array, state: State) -> State:
        new, _, pace = motion.change(clock, segment, state[0])
        seen = observed(motion.system, motion.system.entries(state[0]))
        term = pace * motion.weight(clock, segment, control, smooth) * seen
        return new, term[:, None] + motion.system.discrete * state[1]

    problem = motion.problem(
        change,
        lambda old, new: (motion.scale(old[0], new[0]), jnp.full_like(new[1], jnp.inf)),
        lambda state: (motion.tidy(state[0]), state[1]),
    )
    z, sums = march(problem, (z, jnp.zeros((len(z), 1))), control).state
    return z, sums[:, 0]


@partial(jax.jit, static_argnums=3)
def averages(setting: Setting, z: Array, control: Array, smooth: bool) -> Array:
    """The time averages of the entries."""
    return _travel(Motion(setting), z, Control(*control), smooth)[1][: setting.system.n_entries]


def _displaced(setting: Setting, frame: _Frame, y: Array) -> tuple[Setting, Array, Array]:
    """The setting, the state, and its entries relative to the frame's totals."""
    system = setting.system
    relative = frame.z[system.n_morphs :] + frame.alive * frame.sizes * y[: system.n_entries]
    shares = relative[: system.n_densities]
    totals = jax.ops.segment_sum(shares, system.owner, system.n_morphs)
    totals = jnp.where(totals == 0, 1, totals)
    logs = frame.z[: system.n_morphs] + jnp.log(totals)
    z = jnp.concatenate([logs, shares / totals[system.owner], relative[system.n_densities :]])
    if len(y) > system.n_entries:
        setting = setting._replace(unit=setting.unit * jnp.exp(y[-1]))
    return setting, z, relative


def _residual(setting: Setting, frame: _Frame, y: Array, rows: Any, origin: Any) -> Array:
    system = setting.system
    setting, z, relative = _displaced(setting, frame, y)
    padding = (0, system.n_entries - system.n_densities)
    if frame.control is None:
        totals = jnp.exp(jnp.where(frame.alive, jnp.pad(frame.z[system.owner], padding), 0))
        change = entry_change(setting, system.entries(z), jnp.zeros(())) / totals
    else:
        end, _ = _travel(Motion(setting), z, Control(*frame.control), False)
        factors = jnp.exp(jnp.pad((end - frame.z)[system.owner], padding))
        change = factors * end[system.n_morphs :] - relative
    residual = jnp.where(frame.alive, change / frame.sizes, y[: system.n_entries])
    return residual if rows is None else jnp.append(residual, rows @ (system.entries(z) - origin))


_jacobian = jax.jit(jax.jacfwd(_residual, 2))


@jax.jit
def _follow(
    setting: Setting, frame: _Frame, inverse: Array, origin: Array, order: Any
) -> tuple[Array, Array]:
    def change_in(value: Array) -> Array:
        return value - jax.lax.stop_gradient(value)

    rows = None
    if frame.totals is not None:
        rows, states, times, pseudoinverse = frame.totals
        changes = jnp.nan_to_num(entry_changes(setting, states, times))
        for _ in range(MAX_ORDER):
            rows = rows - change_in(rows @ changes.T) @ pseudoinverse.T

    def step(_: Array, y: Array) -> Array:
        return y - inverse @ change_in(_residual(setting, frame, y, rows, origin))

    # A fixed count keeps an equilibrium open to reverse mode.
    count = MAX_ORDER if frame.control is None else order
    y = jax.lax.fori_loop(0, count, step, jnp.zeros(len(inverse)))
    setting, z, _ = _displaced(setting, frame, y)
    return setting.unit, z


class Follower:
    """The orbit of a verdict at nearby numbers, resolved to a `level` of fineness."""

    def __init__(self, verdict: Verdict, origin: np.ndarray, tol: float, level: int) -> None:
        orbit, setting, system = verdict.orbit, verdict.setting, verdict.setting.system
        assert orbit is not None
        self.setting, self.orbit = setting, orbit
        if isinstance(orbit, Window):
            if len(orbit.z) > 1:
                raise ConvergenceError(
                    f"There is no derivative through a {verdict.kind} orbit. Take differences "
                    "with one seed instead, or use ed.sensitivity, which gives error bars."
                )
            return
        if verdict.neutral:
            raise ConvergenceError(f"This {verdict.kind} has no derivative. {verdict.reason}")
        sizes = np.abs(orbit.z[system.n_morphs :])
        sizes[system.n_densities :] += setting.floor
        alive = np.append(orbit.z[system.owner] > GONE / 2, np.ones(len(setting.floor), bool))
        control = None if isinstance(orbit, Point) else control_of(setting, orbit, tol, level)
        totals = _totals(verdict, origin) if len(verdict.conserved) else None
        self.frame = _Frame(orbit.z, np.where(sizes > 0, sizes, 1), alive, control, totals)
        free = isinstance(orbit, Loop) and not (system.discrete or system.forced)
        rows = None if totals is None else totals.rows
        jacobian = _jacobian(setting, self.frame, np.zeros(system.n_entries + free), rows, origin)
        self.inverse = _inverse(np.asarray(jacobian), system.n_entries)

    def __call__(self, numbers: Numbers, origin: Any, order: int) -> tuple[Setting, Orbit]:
        """The setting and orbit, with exact derivatives up to `order`."""
        setting = self.setting._replace(numbers=numbers)
        if isinstance(self.orbit, Window):
            return setting, self.orbit
        unit, z = _follow(setting, self.frame, self.inverse, origin, np.asarray(order))
        return setting._replace(unit=unit), self.orbit._replace(z=z)


def _totals(verdict: Verdict, origin: np.ndarray) -> _Totals:
    setting, count = verdict.setting, verdict.setting.system.n_entries
    sizes = np.where(np.abs(origin) > np.abs(verdict.means[:count]), origin, verdict.means[:count])
    states, times = sample_states(setting, sizes, verdict.timescale)
    changes = np.nan_to_num(np.asarray(entry_changes(setting, states, times)))
    norms = np.abs(changes).max(axis=0) + 1e-250
    inverse = np.linalg.pinv(changes / norms, rtol=1e-10) / norms[:, None]
    return _Totals(verdict.conserved, states, times, inverse)


def _inverse(jacobian: np.ndarray, rank: int) -> np.ndarray:
    """The pseudo-inverse, which picks a phase and sets aside the equations that totals replace."""
    norms = np.abs(jacobian).max(axis=1, keepdims=True)
    norms[norms == 0] = 1
    if np.isfinite(jacobian).all():
        left, values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
        if values[rank - 1] > 1e-13 * values[0]:
            return right[:rank].T / values[:rank] @ (left[:, :rank] / norms).T
    raise ConvergenceError(
        "The attractor has no derivative here: it is at a fold or another bifurcation, or a rule "
        "has no finite slope. Move the parameters or traits a little."
    )
