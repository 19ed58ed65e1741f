"""Many orbits of a flow, each with its own numbers and step size, and the code that moves them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.invariants import entry_change
from evodyn._ecology.kernels import observed
from evodyn._ecology.motion import (
    NO_KEY,
    Setting,
    overflowed,
    segment_time,
    state_change,
    state_scale,
)
from evodyn._model.system import SMALLEST, Numbers, System
from evodyn._numerics.lanes import MEDIUM, Arrays, across, in_blocks, iterate
from evodyn._numerics.perron import ROUNDING
from evodyn._numerics.steppers import combine, stacks_for, stages, step_factor
from evodyn._numerics.tableau import ERROR_WEIGHTS, NODES, WEIGHTS

RUNNING, RETURNED, PAUSED, FAILED = range(4)
_RISING, _BEHIND, _LANDING = range(3)  # a free orbit's way round, back to its section


class Flows(NamedTuple):
    """One row for each orbit: its numbers, its `Setting.floor`, its state and its next step.

    `slack` multiplies the tolerance in each part of the state.
    """

    params: np.ndarray
    traits: np.ndarray
    floor: np.ndarray
    z: np.ndarray
    step: np.ndarray
    slack: np.ndarray

    @classmethod
    def starting(
        cls, params: np.ndarray, traits: np.ndarray, floor: np.ndarray, z: np.ndarray
    ) -> "Flows":
        return cls(params, traits, floor, z, np.full(len(z), 1e-3), np.ones_like(z))

    def take(self, rows: Any) -> "Flows":
        return Flows(*(field[rows] for field in self))


class Trial(NamedTuple):
    """A step of `h` on the clock, or `dt` in time, whose error is `ratio` times the tolerance.

    `seen` holds what is `observed` at the `times` of its stages. `velocity` is the last slope.
    """

    z: Array
    clock: Array
    h: Array
    dt: Array
    ratio: Array
    seen: Array
    times: Array
    velocity: Array


class Block:
    """The fields of `Flows` and a `tol`, with the lanes last. Made in a kernel."""

    def __init__(self, system: System, given: Arrays) -> None:
        self.system, self.given = system, given
        self.numbers = Numbers(given["params"], given["traits"])
        self.edges = jax.vmap(system.edges, -1, -1)(self.numbers)
        index = np.arange(system.size)[:, None] - system.n_morphs
        self.is_fraction = (index >= 0) & (index < system.n_densities)

    def _field(self, params: Array, traits: Array, t: Array, z: Array) -> tuple[Array, Array]:
        system, numbers = self.system, Numbers(params, traits)
        entries = system.entries(z)
        env = system.environment_at(numbers, entries, t, NO_KEY)
        change, matrices = state_change(system, numbers, z, env)
        first = change[0]  # becomes NaN if a flow between classes is negative
        for g in (g for g in matrices if len(g) > 1):
            flows = jnp.where(np.eye(len(g), dtype=bool)[..., None], 0, g)
            first = jnp.where(jnp.min(flows) < -ROUNDING * jnp.max(jnp.abs(g)), jnp.nan, first)
        return jnp.append(first, change[1:]), observed(system, entries)

    def trial(self, z: Array, clock: Array, wanted: Array, stop: Any = np.inf) -> Trial:
        """Try the step that is `wanted`, or a shorter one that ends at a switch or at `stop`."""
        system, segment = self.system, jnp.floor(clock)
        if system.forced:
            wanted, stop = jnp.minimum(wanted, 1 / 8), jnp.minimum(stop, segment + 1)
        last = wanted >= stop - clock
        h = jnp.where(last, stop - clock, wanted)
        times, dt = clock + NODES[:, None] * h, h
        if system.forced:
            times, pace = jax.vmap(segment_time, -1, -1)(self.edges, times, segment)
            dt = h * pace

        def field(stage: Array, point: Array) -> tuple[Any, ...]:
            return tuple(across(self._field, *self.numbers, times[stage], point))

        seen = jnp.zeros((system.n_entries + len(system.morphs), len(h)))
        new, slopes, seen = stages(field, z, dt, stacks_for(z, seen))
        error, given = dt * combine(ERROR_WEIGHTS, slopes), self.given
        (ratio,) = across(self._ratio, z, new, error, given["floor"], given["slack"], given["tol"])[
            0
        ]
        new = jnp.where(
            self.is_fraction & (new < SMALLEST) & ((new != 0) | (z != 0)), SMALLEST, new
        )
        return Trial(new, jnp.where(last, stop, clock + h), h, dt, ratio, seen, times, slopes[-1])

    def _ratio(
        self, old: Array, new: Array, error: Array, floor: Array, slack: Array, tol: Array
    ) -> Array:
        ratios = jnp.abs(error) / (state_scale(self.system, floor, old, new) * slack)
        invalid = jnp.isnan(jnp.sum(ratios)) | overflowed(self.system, new)
        return jnp.where(invalid, jnp.inf, jnp.max(ratios)) / tol


def total(rows: Array) -> Array:
    """The sum over the first axis, in a form that the compiler vectorises over the lanes."""
    return combine(np.ones(len(rows)), rows)


def _travel(system: System, given: Arrays) -> Arrays:
    block, anchor, budget = Block(system, given), given["anchor"], given["budget"]
    species = system.entry_slices[: len(system.morphs)]

    def body(now: Arrays) -> Arrays:
        landing = now["phase"] == _LANDING
        trial = block.trial(now["z"], now["clock"], jnp.where(landing, now["back"], now["step"]))
        running = now["status"] == RUNNING
        accepted, steps = running & (trial.ratio <= 1), now["steps"] + running
        offset = (trial.z - anchor) * given["weight"]
        near = total(jnp.abs(offset)) < given["near"]
        step = trial.h * step_factor(trial.ratio)
        if system.forced:
            phase, back, passed = now["phase"], now["back"], trial.clock % system.segments == 0
            step = jnp.where(
                accepted & (trial.clock % 1 == 0), jnp.maximum(step, now["step"]), step
            )
            may_pause = accepted & passed
        else:
            phase, back, passed = _watch(now, trial, offset, given)
            step, may_pause = jnp.where(landing, now["step"], step), ~landing
        status = jnp.where(may_pause & (steps >= budget), PAUSED, RUNNING)
        status = jnp.where(accepted & passed & near, RETURNED, status)
        stuck = (step < 1e-13 * now["clock"] + 1e-40) | (steps > 4 * budget + 1024)
        status = jnp.where(stuck | (trial.clock > 1e60), FAILED, status)

        seen = trial.seen
        first, forget = seen[0, : system.n_entries], steps <= given["ignored"]
        low, high = (jnp.where(forget, first, now[name]) for name in ("low", "high"))
        moved = {
            "z": trial.z,
            "clock": trial.clock,
            "time": now["time"] + trial.dt,
            "velocity": trial.velocity,
            "back": back,
            "means": now["means"] + trial.dt * combine(WEIGHTS, seen),
            "squares": now["squares"] + trial.dt * combine(WEIGHTS, seen * seen),
            "errors": now["errors"] + jnp.abs(trial.dt * combine(ERROR_WEIGHTS, seen)),
        }
        tried = {
            "low": jnp.where(first < low, first, low),
            "high": jnp.where(first > high, first, high),
            "phase": jnp.where(accepted, phase, jnp.where(landing, _RISING, now["phase"])),
            "step": step,
            "steps": steps,
            "status": status,
        }
        return {k: jnp.where(accepted, x, now[k]) for k, x in moved.items()} | {
            k: jnp.where(running, x, now[k]) for k, x in tried.items()
        }

    z, zero = given["z"], jnp.zeros_like(budget)
    start = dict.fromkeys(("clock", "time", "back", "phase", "steps", "status"), zero)
    sums = jnp.zeros((system.n_entries + len(species), len(zero)))
    start |= dict.fromkeys(("means", "squares", "errors"), sums)
    limit = jnp.full_like(z[system.n_morphs :], jnp.inf)
    start |= {"z": z, "velocity": 0 * z, "step": given["step"], "low": limit, "high": -limit}
    return jax.lax.while_loop(lambda now: jnp.any(now["status"] == RUNNING), body, start)


def _watch(now: Arrays, trial: Trial, offset: Array, given: Arrays) -> tuple[Array, Array, Array]:
    """A free orbit's next phase, its next step if it is landing, and whether it has landed.

    Once it has crossed its section backwards and then forwards, Newton's method steps onto it.
    """
    normal, landing = given["normal"], now["phase"] == _LANDING
    before = total((now["z"] - given["anchor"]) * given["weight"] * normal)
    height, rise = total(offset * normal), total(trial.velocity * given["weight"] * normal)
    crossed = (now["phase"] == _BEHIND) & (height >= 0)
    back = jnp.where(crossed, -trial.h * height / (height - before), -height / rise)
    landed = landing & (trial.h**2 < 0.1 * given["tol"] * now["step"] ** 2)
    lost = landing & ~((rise > 0) & (jnp.abs(back) < now["step"]))
    phase = jnp.where((before > 0) & (height < 0) & ~landing, _BEHIND, now["phase"])
    phase = jnp.where(landed | lost, _RISING, jnp.where(crossed, _LANDING, phase))
    return phase, back, landed & ~lost


class Section(NamedTuple):
    """What counts as a return: to within `near` of `anchor`, summing the offsets times `weight`.

    A forced orbit returns at the start of a period, and a free one on the plane through the anchor
    that has this `normal` in the weighted state.
    """

    anchor: np.ndarray
    weight: np.ndarray
    normal: np.ndarray
    near: np.ndarray

    def take(self, rows: Any) -> "Section":
        return Section(*(field[rows] for field in self))


def travel(
    system: System, flows: Flows, section: Section, tol: float, budget: Any, ignored: int = 0
) -> Arrays:
    """Go on until each orbit has `RETURNED`, or is `PAUSED` after `budget` steps, or has `FAILED`.

    Besides that `status`, it returns the end `z` with its `velocity`, the next `step`, and the
    `steps` and `time` taken. `low` and `high` bound the entries after the first `ignored` steps.
    `means` and `squares` are laid out as in a `Stretch`, and `errors` bounds
    the means' own error of integration.
    """
    limits = {"tol": tol, "budget": budget, "ignored": ignored}
    given = flows._asdict() | section._asdict()
    given |= {name: np.full(len(flows.z), value) for name, value in limits.items()}
    end = in_blocks(_travel, system, given, MEDIUM)
    return end | {name: end[name] / end["time"][:, None] for name in ("means", "squares", "errors")}


def _linearise(system: System, fixed: Arrays, *_: Any) -> Arrays:
    setting = Setting(system, Numbers(fixed["params"], fixed["traits"]), None)
    entries = system.entries(fixed["z"])
    change, linear = jax.linearize(lambda x: entry_change(setting, x, fixed["t"]), entries)
    jacobian = jax.vmap(linear, 1, 1)(jnp.eye(len(entries)))
    return {"change": change, "jacobian": jacobian, "edges": system.edges(setting.numbers)}


def linearise(system: System, flows: Flows, t: Any = 0.0) -> Arrays:
    """The `change` of the entries at time `t`, its `jacobian`, and the `edges` of the forcing."""
    count, n = len(flows.z), system.n_entries
    fixed = {"params": flows.params, "traits": flows.traits, "z": flows.z, "t": t + np.zeros(count)}
    shapes = {"change": (n,), "jacobian": (n, n), "edges": (system.segments + 1,)}
    return iterate(
        _linearise, system, fixed, {k: np.zeros((count, *v)) for k, v in shapes.items()}, 1
    )
