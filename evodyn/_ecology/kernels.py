"""The few compiled functions that every kind of attractor shares."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from evodyn._ecology.motion import NO_KEY, TINY, Motion, Setting
from evodyn._model.system import GONE, System
from evodyn._numerics.march import Control, march
from evodyn._numerics.steppers import State

NO_AVERAGE, FLAT, SMOOTH = 0.0, 1.0, 2.0
RECORDED = 4096


class Stretch(NamedTuple):
    """A stretch of an orbit.

    The tangents are `tangents * exp(growth)`. `means` and `squares` average the entries and then
    each species' total. `velocity` is the derivative at the end of a free flow, or else empty.
    """

    z: Any
    velocity: Any
    tangents: Any
    growth: Any
    means: Any
    squares: Any
    clock: Any
    step: Any
    widest: Any
    steps: Any
    status: Any
    log: Any
    logged: Any


def observed(system: System, entries: Array) -> Array:
    """The entries and each species' total, padded to the length of the state."""
    totals = [jnp.sum(entries[part]) for part in system.entry_slices[: len(system.morphs)]]
    return jnp.concatenate([entries, jnp.stack(totals), jnp.zeros(system.n_morphs - len(totals))])


def _tidy_tangents(motion: Motion, z: Array, tangents: Array) -> tuple[Array, Array]:
    """Tangents of unit size, free of what is absent and of the fractions' common factor."""
    system, parts = motion.system, []
    for species, part in enumerate(system.entry_slices[: len(system.morphs)]):
        _, fractions = system.split(z, species)
        w = tangents[system.n_morphs :][part].reshape(*fractions.shape, -1)
        w = w - fractions[..., None] * jnp.sum(w, axis=1, keepdims=True)
        parts.append(w.reshape(fractions.size, -1))
    tangents = jnp.concatenate([tangents[: system.n_morphs], *parts, system.variables(tangents)])
    alive, size = z[: system.n_morphs] > GONE / 2, motion.scale(z, z)
    present = jnp.concatenate([alive, alive[system.owner], jnp.ones(len(motion.floor), bool)])
    tangents = jnp.where((present & (size > TINY))[:, None], tangents, 0)
    norm = jnp.max(jnp.abs(tangents) / size[:, None], axis=0)
    return tangents / jnp.where(norm == 0, 1, norm), jnp.log(jnp.maximum(norm, 1e-300))


def _advance(
    setting: Setting, z: Array, tangents: Array, packed: Array, options: Array, key: Any, rows: int
) -> Stretch:
    motion, control = Motion(setting, key), Control(*packed)
    averaging, slack = options
    system, discrete = setting.system, setting.system.discrete
    # The followers are the tangents and two running averages; the last row holds log sizes.
    count = tangents.shape[1]

    def change(clock: Array, segment: Array, state: State) -> State:
        z, follow = state
        new, linear = jax.linearize(lambda z: motion.change(clock, segment, z)[0], z)
        pushed = jax.vmap(linear, 1, 1)(follow[:-1, :count])
        weight = motion.weight(clock, segment, control, averaging == SMOOTH)
        weight = jnp.where(averaging == NO_AVERAGE, 0, weight * motion.time(clock, segment)[1])
        seen = observed(system, system.entries(z))
        sums = weight * jnp.stack([seen, seen**2], axis=1)
        if discrete:
            sums = sums + follow[:-1, count:]
        last = follow[-1:] if discrete else jnp.zeros_like(follow[-1:])
        return new, jnp.concatenate([jnp.concatenate([pushed, sums], axis=1), last])

    def scale(old: State, new: State) -> State:
        size, growth = motion.scale(old[0], new[0]), old[1][-1, :count]
        # A tangent that has shrunk far below the largest needs no accuracy of its own.
        spare = slack * jnp.exp(jnp.clip(jnp.max(growth) - growth - 20, 0, 40))
        floor = jnp.zeros_like(size).at[setting.system.n_densities : setting.system.n_entries]
        seen = jnp.abs(observed(system, system.entries(new[0]))) + floor.set(motion.floor)
        sums = jnp.abs(new[1][:-1, count:]) + 0.1 * jnp.stack([seen, seen**2], axis=1) + TINY
        body = jnp.concatenate([size[:, None] * spare, sums], axis=1)
        return size, jnp.concatenate([body, jnp.ones_like(body[:1])])

    def tidy(state: State) -> State:
        z, follow = motion.tidy(state[0]), state[1]
        unit, growth = _tidy_tangents(motion, z, follow[:-1, :count])
        scaled = jnp.concatenate([unit, follow[-1:, :count] + growth])
        return z, jnp.concatenate([scaled, follow[:, count:]], axis=1)

    start = tidy((z, jnp.pad(tangents, ((0, 1), (0, 2)))))
    end = march(motion.problem(change, scale, tidy), start, control, (rows, len(z)))
    z, follow = end.state
    velocity = z[:0] if discrete or system.forced else motion.change(end.clock, end.clock, z)[0]
    return Stretch(
        *(z, velocity, follow[:-1, :count], follow[-1, :count], follow[:-1, -2], follow[:-1, -1]),
        *(end.clock, end.step, end.widest, end.steps, end.status, end.log, end.logged),
    )


@jax.jit
def advance(setting: Setting, z: Any, tangents: Any, control: Any, options: Any) -> Stretch:
    """Follow one orbit with its tangents, recording its last steps.

    `options` holds the kind of average, and how much looser the tangents' tolerance is.
    """
    return _advance(setting, z, tangents, control, options, NO_KEY, RECORDED)


@jax.jit
def advance_all(
    setting: Setting, z: Any, tangents: Any, control: Any, options: Any, keys: Any
) -> Stretch:
    """`advance` for an ensemble, with no record."""
    member = partial(_advance, rows=0)
    return jax.vmap(member, (None, 0, 0, None, None, 0))(
        setting, z, tangents, control, options, keys
    )


@jax.jit
def linearise(setting: Setting, z: Any, tangents: Any) -> tuple[Array, Array]:
    """A flow's derivative at the start of its clock, and its action on tangents."""
    zero = jnp.zeros(())
    value, linear = jax.linearize(lambda z: Motion(setting).change(zero, zero, z)[0], z)
    return value, jax.vmap(linear, 1, 1)(tangents)


@jax.jit
def rules_at(setting: Setting, z: Any, t: Any, key: Any) -> tuple[list[Array], Array, Array]:
    """What the user's functions return: every morph's G, the variables' rates, and the edges."""
    system, numbers = setting.system, setting.numbers
    env = system.environment(numbers, z, t, key)
    return system.matrices(numbers, env), system.variable_rates(numbers, env), system.edges(numbers)


rules_over_time = jax.jit(jax.vmap(rules_at, (None, None, 0, None)))
