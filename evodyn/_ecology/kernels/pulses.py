"""Pulses: the jumps of the residents and the mutants at the end of a segment of a flow's period."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from evodyn._ecology.kernels.entries import entries_at, is_alive
from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.motion import is_wrong
from evodyn._ecology.kernels.mutants import Growth, Invasion, jumped, multiplied
from evodyn._ecology.kernels.observers import Extremes
from evodyn._model.rule import Surroundings
from evodyn._model.system import GONE, Numbers, System, apply
from evodyn._numerics.jets import on_jets


class Populations(NamedTuple):
    """The part of a flow's state that a jump changes."""

    z: Array
    extremes: Extremes
    invasion: Invasion | None

    def at(self, system: System, z: Array, invasion: Invasion | None) -> "Populations":
        """In a new state, of which the extremes take note."""
        entries = entries_at(system, z[0])
        return Populations(z, self.extremes.including(entries, z[0, : system.n_morphs]), invasion)


def pulsed(
    lane: Lane, before: Populations, which: Array, clock: Array, t: Array, piece: Array | None
) -> tuple[Populations, Array]:
    """After the pulse numbered `which`, at the jet `t`, and whether its rules were faulty."""
    system = lane.system

    def surroundings(params: Array, traits: Array, t: Array, z: Array) -> Surroundings:
        return lane.surroundings(Numbers(params, traits), entries_at(system, z), t, piece)

    def of_residents(params: Array, traits: Array, t: Array, z: Array) -> tuple[Array, Array]:
        logs, y = jnp.split(z, [system.n_morphs])
        matrices, variables = system.jumps(surroundings(params, traits, t, z), which)
        product = system.change_under(matrices, variables, y)
        totals = system.per_morph(product)
        alive = is_alive(logs)
        survives = alive & (totals > 0)
        totals = jnp.where(survives, totals, 1)
        y = jnp.where(system.per_entry(survives, True), product / system.per_entry(totals, 1.0), y)
        logs = jnp.where(survives, logs + jnp.log(totals), jnp.minimum(logs, GONE))

        wrong = jnp.concatenate([is_wrong(one, multiplies=True) for one in matrices])
        faulty = jnp.any(wrong & alive) | ~jnp.all(jnp.isfinite(variables))
        return jnp.concatenate([logs, y]), faulty.astype(float)  # A jet holds only floats.

    def of_mutant(traits: Array, u: Array, *residents: Array) -> Growth:
        seen = surroundings(*residents)
        matrix = system.program.jump(lane.task.species or 0, which, seen, traits)
        wrong = is_wrong(matrix[None], multiplies=True)
        return multiplied(u, jnp.where(wrong, jnp.nan, apply(matrix, u)))

    jets = (lane.params, lane.traits, t, before.z)
    z, faulty = on_jets(of_residents, *jets)
    invasion = before.invasion
    if invasion:
        invasion = jumped(lane, invasion, of_mutant, jets, clock)
    return before.at(system, z, invasion), faulty[0] > 0
