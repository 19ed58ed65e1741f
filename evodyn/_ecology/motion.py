"""The residents' equations of motion, in the form that `march` takes.

The *clock* counts steps of a map. In a forced flow it counts the segments between switches, so no
step crosses a jump and the switch times can be differentiated. In a free flow it is time divided
by `unit`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._model.environment import Environment
from evodyn._model.system import CEILING, GONE, SMALLEST, Numbers, System
from evodyn._numerics.march import Control, Problem, bump
from evodyn._numerics.perron import matmul

NO_KEY = np.zeros(2, "uint32")
TINY = 1e-280  # errors are relative down to this size


class Setting(NamedTuple):
    """A system with its numbers. `floor` is the size below which a variable's error is absolute."""

    system: System
    numbers: Numbers
    floor: Any
    unit: Any = np.ones(())


def morph_change(discrete: bool, g: Array, fractions: Array) -> tuple[Array, Array]:
    """The growth rate on the log scale, and the derivative or next value of the fractions.

    `g` has shape (classes, classes, types), `fractions` (classes, k, types).
    """
    moved = matmul(g, fractions)
    before, after = jnp.sum(fractions, axis=0), jnp.sum(moved, axis=0)
    before = jnp.where(before == 0, 1, before)
    if not discrete:
        return after / before, moved - after / before * fractions
    safe = jnp.where(after == 0, 1, after)
    return jnp.where(after == 0, GONE, jnp.log(safe / before)), moved / safe


def tidy_fractions(fractions: Array, axis: int) -> Array:
    """Fractions that sum to one, never underflow, and are NaN if they went negative."""
    total = jnp.sum(fractions, axis=axis, keepdims=True)
    fractions = fractions / jnp.where(total == 0, 1, total)
    kept = jnp.where(fractions == 0, 0, jnp.maximum(fractions, SMALLEST))
    kept = jnp.where(fractions < -1e-9, jnp.nan, kept)
    return stop_gradient(kept) + (fractions - stop_gradient(fractions))


def fraction_scale(old: Array, new: Array) -> Array:
    """Errors in fractions are relative, except in a class that is just being filled."""
    relative = jnp.maximum(jnp.abs(old), jnp.abs(new)) + TINY
    return jnp.where((old == 0) & (new != 0), 1, relative)


def state_change(
    system: System, numbers: Numbers, z: Array, env: Environment
) -> tuple[Array, list[Array]]:
    """The derivative in time or the next state, and every morph's G."""
    parts, matrices = [], system.matrices(numbers, env)
    for species, g in enumerate(matrices):
        log, fractions = system.split(z, species)
        rate, moved = morph_change(system.discrete, g, fractions.T[:, None])
        rate, moved, alive = rate[0], moved[:, 0].T, log > GONE / 2
        if system.discrete:
            log = jnp.where(alive, log + rate, log)
            parts.append((log, jnp.where(alive[:, None], moved, fractions)))
        else:
            parts.append((jnp.where(alive, rate, 0), jnp.where(alive[:, None], moved, 0)))
    return system.join(parts, system.variable_rates(numbers, env)), matrices


def state_scale(system: System, floor: Any, old: Array, new: Array) -> Array:
    """The size against which each error of a step is measured, for states on the first axis."""
    first, last = system.n_morphs, system.n_morphs + system.n_densities
    variables = jnp.maximum(jnp.abs(old[last:]), jnp.abs(new[last:])) + floor + TINY
    # Far down, the log density's own rounding exceeds any fixed tolerance.
    logs = 1 + 1e-3 * jnp.abs(jnp.where(old[:first] > GONE / 2, old[:first], 0))
    return jnp.concatenate([logs, fraction_scale(old[first:last], new[first:last]), variables])


def tidy_state(system: System, z: Array) -> Array:
    parts = [system.split(z, species) for species in range(len(system.morphs))]
    parts = [(log, tidy_fractions(fractions, 1)) for log, fractions in parts]
    return system.join(parts, system.variables(z))


def overflowed(system: System, z: Array) -> Array:
    variables = jnp.abs(system.variables(z))
    return jnp.any(z[: system.n_morphs] > CEILING) | jnp.any(variables > np.exp(CEILING))


def segment_time(edges: Array, clock: Array, segment: Array) -> tuple[Array, Array]:
    """The time at a reading of a forced flow's clock, and its rate against the clock."""
    periods, index = jnp.divmod(segment.astype(int), len(edges) - 1)
    begin, length = edges[index], edges[index + 1] - edges[index]
    # Stay just inside the segment, so that a rule is never read on the far side of a jump.
    inset = stop_gradient(2e-15 * (periods + 1) * edges[-1])
    within = inset + (clock - segment) * (length - 2 * inset)
    return periods * edges[-1] + begin + within, length


class Motion:
    """The pieces from which compiled functions build a `Problem`. Made while tracing."""

    def __init__(self, setting: Setting, key: Any = NO_KEY) -> None:
        self.system, self.numbers, self.floor, self.unit = setting
        self.key, self.edges = key, self.system.edges(self.numbers)
        self.segmented = self.system.forced and not self.system.discrete

    def problem(self, change: Any, scale: Any, tidy: Any) -> Problem:
        flow = "implicit" if self.system.stiff else "explicit"
        method = "map" if self.system.discrete else flow
        return Problem(method, self.segmented, change, scale, tidy, self.overflowed)

    def time(self, clock: Array, segment: Array | None = None) -> tuple[Array, Array]:
        """The time at a clock reading, and its rate against the clock."""
        if self.system.discrete:
            return clock, jnp.ones(())
        if not self.segmented:
            return clock * self.unit, self.unit
        segment = jnp.floor(clock) if segment is None else segment
        return segment_time(self.edges, clock, segment)

    def weight(
        self, clock: Array, segment: Array, control: Control, smooth: Any, shape: Any = bump
    ) -> Array:
        """The weight, per unit of time, of a flat or smooth average from start to stop."""
        first, last = self.time(control.start)[0], self.time(control.stop)[0]
        now = clock + 0.5 if self.system.discrete else self.time(clock, segment)[0]
        return jnp.where(smooth, shape((now - first) / (last - first)), 1) / (last - first)

    def change(self, clock: Array, segment: Array, z: Array) -> tuple[Array, Environment, Array]:
        """The derivative or next state, the environment, and the rate of time."""
        t, pace = self.time(clock, segment)
        env = self.system.environment(self.numbers, z, t, self.key)
        changed = state_change(self.system, self.numbers, z, env)[0]
        return changed * pace, env, pace

    def scale(self, old: Array, new: Array) -> Array:
        return state_scale(self.system, self.floor, old, new)

    def tidy(self, z: Array) -> Array:
        return tidy_state(self.system, z)

    def overflowed(self, z: Array) -> Array:
        return overflowed(self.system, z)
