"""The compiled growth rates of a batch of mutants that ride on the residents' orbit."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from evodyn._ecology.motion import (
    NO_KEY,
    TINY,
    Motion,
    Setting,
    fraction_scale,
    morph_change,
    tidy_fractions,
)
from evodyn._ecology.orbits import Loop, Orbit, Point, Window
from evodyn._model.system import GONE
from evodyn._numerics.march import DONE, Control, Progress, bump, march, plateau
from evodyn._numerics.perron import log_spectral_radius, spectral_abscissa
from evodyn._numerics.steppers import State


class Rates(NamedTuple):
    """Growth rates, of shape (members, mutants).

    `lag` (members, classes, mutants) is how much faster each class grew than the mutant as a
    whole, which vanishes once its distribution has converged. `rounding` bounds what no second
    run would reveal.
    """

    rate: Any
    lag: Any
    rounding: Any


class _Rider:
    """Mutants of one species, with trait values `columns`, beside the residents."""

    def __init__(
        self, setting: Setting, support: Array, species: int, columns: tuple[Array, ...], key: Any
    ) -> None:
        self.motion, self.system, self.species = Motion(setting, key), setting.system, species
        self.traits = dict(zip(self.system.structure.species[species].traits, columns, strict=True))
        self.count, self.classes = len(columns[0]), self.system.classes[species]
        # A mutant is born where its species lives; it may come from anywhere if that is nowhere.
        home = support[self.system.entry_slices[species]].reshape(-1, self.classes).any(axis=0)
        self.home = home | ~home.any()

    def growth(self, env: Any) -> Array:
        return self.system.growth(self.motion.numbers, env, self.species, self.traits, self.count)

    def ride(self, z: Array, follow: Array, control: Control, shape: Any) -> Progress:
        """March followers whose rows are a log size, the fractions, and (if weighted) the lags."""
        motion, discrete, end = self.motion, self.system.discrete, 1 + self.classes
        weighted = shape is not None

        def change(clock: Array, segment: Array, state: State) -> State:
            z, follow = state
            new, env, pace = motion.change(clock, segment, z)
            fractions = follow[1:end]
            rate, moved = morph_change(discrete, self.growth(env), fractions)
            rows = [rate[None], moved]
            if weighted:
                weight = motion.weight(clock, segment, control, True, shape)
                seen = fractions > 1e-100
                ratio = moved / jnp.where(seen, fractions, 1)
                # In a map, a class that is sometimes empty has no growth rate of its own.
                lag = jnp.where(seen, jnp.log(ratio), jnp.nan) if discrete else seen * ratio
                rows = [weight * rows[0], moved, *[weight * lag] * (self.classes > 1)]
            if discrete:
                rows[0], rows[2:] = rows[0] + follow[:1], [row + follow[end:] for row in rows[2:]]
            return new, pace * jnp.concatenate(rows)

        def scale(old: State, new: State) -> State:
            duration = motion.time(control.stop)[0] - motion.time(control.start)[0]
            logs = (1 / duration if weighted else 1) + 1e-3 * jnp.abs(old[1][:1])
            fractions = fraction_scale(old[1][1:end], new[1][1:end])
            rows = [logs, fractions, jnp.full_like(old[1][end:], 1 / TINY**0.1)]
            return motion.scale(old[0], new[0]), jnp.concatenate(rows)

        def tidy(state: State) -> State:
            z, follow = state
            rows = [follow[:1], tidy_fractions(follow[1:end], 0), follow[end:]]
            return motion.tidy(z), jnp.concatenate(rows)

        return march(motion.problem(change, scale, tidy), (z, follow), control)

    def at_point(self, z: Array) -> tuple[Rates, Array]:
        """The Perron root."""
        g = self.growth(self.system.environment(self.motion.numbers, z, jnp.zeros(()), NO_KEY))
        if self.system.discrete:
            rate, size = log_spectral_radius(g, self.home), jnp.ones(self.count)
        else:
            rate, size = spectral_abscissa(g, self.home), jnp.max(jnp.abs(g), axis=(0, 1))
        rounding = 2e-15 * (self.classes + 1) * (size + jnp.abs(rate))
        return Rates(rate, jnp.zeros((0, self.count)), rounding), jnp.asarray(DONE)

    def round_loop(self, z: Array, control: Control) -> tuple[Rates, Array]:
        """The Floquet exponent. Each column of the monodromy matrix keeps its own log size."""
        start = jnp.pad(jnp.eye(self.classes), ((1, 0), (0, 0)))[..., None] * jnp.ones(self.count)
        end = self.ride(z, start, control, None)
        logs, fractions = end.state[1][0], end.state[1][1:]
        top = jax.lax.stop_gradient(jnp.max(logs, axis=0))
        growth = top + log_spectral_radius(fractions * jnp.exp(logs - top), self.home)
        duration = self.motion.time(control.stop)[0]
        step_error = 1e-15 if self.system.discrete else control.tol
        rounding = (
            step_error * jnp.sqrt(end.steps) + 1e-15 * end.steps * (1 + jnp.abs(top))
        ) / duration
        return Rates(growth / duration, jnp.zeros((0, self.count)), rounding), end.status

    def through_window(self, z: Array, control: Control, shape: Any) -> tuple[Rates, Array]:
        """The weighted average growth of a mutant that starts distributed as the residents are."""
        logs, fractions = self.system.split(z, self.species)
        spread = jax.lax.stop_gradient((logs > GONE / 2) @ fractions)
        spread = jnp.where(spread > 0, spread, 1e-3 * self.home)
        start = jnp.pad(spread / jnp.sum(spread), (1, self.classes * (self.classes > 1)))
        end = self.ride(z, start[:, None, None] * jnp.ones(self.count), control, shape)
        rate, lag = end.state[1][0, 0], end.state[1][1 + self.classes :, 0]
        duration = self.motion.time(control.stop)[0] - self.motion.time(control.start)[0]
        step_error = 1e-14 if self.system.discrete else 0.1 * control.tol
        return Rates(rate, lag, step_error * (end.steps / duration + jnp.abs(rate))), end.status


def _rates(
    setting: Setting, orbit: Orbit, control: Any, species: int, columns: tuple[Array, ...]
) -> tuple[Rates, Array]:
    def member(z: Array, key: Any) -> tuple[Rates, Array]:
        rider = _Rider(setting, orbit.support, species, columns, key)
        if isinstance(orbit, Point):
            return rider.at_point(z)
        if isinstance(orbit, Loop):
            return rider.round_loop(z, Control(*control))
        return rider.through_window(z, Control(*control), plateau if len(orbit.z) > 1 else bump)

    if isinstance(orbit, Window) and len(orbit.z) > 1:
        if setting.system.discrete:
            return jax.vmap(member)(orbit.z, orbit.keys)
        return jax.lax.map(lambda pair: member(*pair), (orbit.z, orbit.keys))
    return jax.tree.map(lambda value: value[None], member(orbit.z.ravel(), NO_KEY))


@partial(jax.jit, static_argnums=(4, 5))
def ride(
    setting: Setting, orbit: Orbit, control: Any, mutants: Any, species: int, wrt: tuple[int, ...]
) -> tuple[list[Rates], Array]:
    """The rates of mutants (traits, mutants), then their successive derivatives in `wrt`.

    The second result is each member's status.
    """

    def derivatives(columns: tuple[Array, ...], wrt: tuple[int, ...]) -> tuple[list[Rates], Array]:
        if not wrt:
            rates, status = _rates(setting, orbit, control, species, columns)
            return [rates], status
        index = wrt[-1]

        def lower(column: Array) -> tuple[list[Rates], Array]:
            return derivatives((*columns[:index], column, *columns[index + 1 :]), wrt[:-1])

        ones = jnp.ones_like(columns[index])
        values, slopes, status = jax.jvp(lower, (columns[index],), (ones,), has_aux=True)
        return [*values, slopes[-1]], status

    return derivatives(tuple(mutants), wrt)
