"""White noise in a flow, by Strang splitting.

In the middle of each cell of the noise's grid, every class is multiplied by exp(σ ΔW − σ² Δt / 2).
That *kick* is Itô's solution for constant σ, and is never negative.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from evodyn._ecology.kernels.entries import entries_at, floored_value, is_alive
from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.motion import INVALID, select
from evodyn._ecology.kernels.mutants import OCCUPIED, Growth, jumped
from evodyn._ecology.kernels.noise import NoiseState, Path, has_ended, shock_controls, volatilities
from evodyn._ecology.kernels.pulses import Populations
from evodyn._model.rule import Surroundings
from evodyn._model.system import GONE, Numbers, System
from evodyn._numerics import elementary
from evodyn._numerics.jets import on_jets
from evodyn._numerics.processes import TICK

MOST_GAIN = 50  # e-folds of an empty class on the occupied ones, so that 0 × its factor is 0


class Kicked(NamedTuple):
    """The part of a flow's state that kicks change. The rest stays out of their loop."""

    populations: Populations
    noise: NoiseState
    status: Array


class _Cell(NamedTuple):
    t: Array
    increments: Array  # ΔW
    duration: Array  # Δt


class _Kick(NamedTuple):
    """What a cell does to one type."""

    u: Array
    gain: Array  # the log growth of the whole
    class_gains: Array
    martingale: Array  # the term Σ u σ ΔW of the gain. Its mean is 0, but it has most variance.


def kicked_until(lane: Lane, path: Path, clock: Array, state: Kicked) -> Kicked:
    """After each kick that is due by this reading of the clock."""
    return jax.lax.while_loop(
        lambda state: has_ended(clock, state.noise.piece),
        partial(_kicked, lane, path, clock),
        state,
    )


def _kicked(lane: Lane, path: Path, clock: Array, state: Kicked) -> Kicked:
    assert lane.grain is not None
    system = lane.system
    before = state.populations
    piece = state.noise.piece
    cell = _Cell(t=piece[1], increments=piece[2:], duration=TICK * lane.grain)

    def surroundings(params: Array, traits: Array, z: Array) -> Surroundings:
        return lane.surroundings(Numbers(params, traits), entries_at(system, z), cell.t, piece)

    def of_residents(params: Array, traits: Array, z: Array) -> Array:
        return _residents_after(system, cell, surroundings(params, traits, z), z)

    def of_mutant(traits: Array, u: Array, *residents: Array) -> Growth:
        rule = system.program.volatility[lane.task.species or 0]
        kick = _kick(cell, rule(surroundings(*residents), traits), u)
        lags = (u > OCCUPIED) * (kick.class_gains - kick.gain)
        return Growth(kick.u, kick.gain - kick.martingale, lags)

    jets = (lane.params, lane.traits, before.z)
    z = on_jets(of_residents, *jets)
    invasion = before.invasion
    if invasion:
        invasion = jumped(lane, invasion, of_mutant, jets, clock)

    valid = jnp.all(jnp.isfinite(z[0]))
    controls = state.noise.controls
    if controls is not None:
        seen = surroundings(*(jet[0] for jet in jets))
        shocks = _shocks(system, cell, seen, before.z[0])
        controls = jnp.where(valid, controls + lane.weight(clock) * shocks, controls)
    return Kicked(
        populations=select(valid, before.at(system, z, invasion), before),
        noise=NoiseState(path.after(piece), controls),
        status=jnp.where(valid, state.status, INVALID),
    )


def _kick(cell: _Cell, sigma: Array, u: Array) -> _Kick:
    shocks = jnp.sum(sigma * cell.increments, axis=1)
    gains = shocks - jnp.sum(sigma * sigma, axis=1) * (cell.duration / 2)
    if len(u) == 1:
        return _Kick(u, gains[0], gains, shocks[0])
    # The factors are relative to the largest, so that none overflows.
    top = stop_gradient(jnp.max(jnp.where(u != 0, gains, GONE)))
    product = u * jnp.exp(jnp.where(gains > top + MOST_GAIN, MOST_GAIN, gains - top))
    total = jnp.sum(product)
    return _Kick(
        u=floored_value(product / total),
        gain=top + elementary.log(total),
        class_gains=gains,
        martingale=jnp.sum(u * shocks),
    )


def _residents_after(system: System, cell: _Cell, seen: Surroundings, z: Array) -> Array:
    logs, y = jnp.split(z, [system.n_morphs])
    of_species = jax.vmap(partial(_kick, cell))
    kicks = list(map(of_species, volatilities(system, seen), system.by_species(y)))
    variables = y[system.n_densities :]
    moved = jnp.concatenate([*(kick.u.ravel() for kick in kicks), variables])
    gains = jnp.concatenate([kick.gain for kick in kicks])
    alive = is_alive(logs)
    logs = jnp.where(alive, logs + gains, logs)
    y = jnp.where(system.per_entry(alive, True), moved, y)
    return jnp.concatenate([logs, y])


def _shocks(system: System, cell: _Cell, seen: Surroundings, z: Array) -> Array:
    """The terms u σ ΔW of the residents, as controls."""
    logs, y = jnp.split(z, [system.n_morphs])
    sigmas = volatilities(system, seen)
    shocks = [jnp.sum(sigma * cell.increments, axis=-1).ravel() for sigma in sigmas]
    shares = y * jnp.concatenate([*shocks, jnp.zeros(system.n_entries - system.n_densities)])
    return shock_controls(system, jnp.where(system.per_entry(is_alive(logs), False), shares, 0))
