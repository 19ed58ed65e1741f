"""Pulses: the jumps of the residents and the mutants at the end of a segment of a flow's period."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from evodyn._ecology.kernels import observers
from evodyn._ecology.kernels.motion import Motion, is_wrong, weight
from evodyn._model.rule import Surroundings
from evodyn._model.system import GONE, Numbers, apply
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays


def pulsed(motion: Motion, given: Arrays, now: Arrays, which: Array, t: Array) -> Arrays:
    """What the pulse numbered `which` changes, at the jet `t`, and whether it is `faulty`."""
    system, count = motion.system, motion.system.n_morphs

    def surroundings(params: Array, traits: Array, t: Array, z: Array) -> Surroundings:
        return motion.surroundings(given, Numbers(params, traits), motion.entries_at(z), t)

    def residents(params: Array, traits: Array, t: Array, z: Array) -> tuple[Array, Array]:
        (logs, y), seen = jnp.split(z, [count]), surroundings(params, traits, t, z)
        matrices, values = system.jumps(seen, which)
        moved, alive = system.change_under(matrices, values, y), logs > GONE / 2
        totals = system.per_morph(moved)
        lasts = alive & (totals > 0)
        totals = jnp.where(lasts, totals, 1)
        y = jnp.where(system.per_entry(lasts, True), moved / system.per_entry(totals, 1.0), y)
        logs = jnp.where(lasts, logs + jnp.log(totals), jnp.minimum(logs, GONE))
        wrong = jnp.concatenate([is_wrong(one, True) for one in matrices]) & alive
        return jnp.concatenate([logs, y]), 1.0 * (jnp.any(wrong) | ~jnp.all(jnp.isfinite(values)))

    def mutant(traits: Array, u: Array, *resident: Array) -> tuple[Array, Array, Array]:
        jump = system.program.jump(motion.species or 0, which, surroundings(*resident), traits)
        return motion.multiplied(u, jnp.where(is_wrong(jump[None], True), jnp.nan, apply(jump, u)))

    jets = given["params"], given["traits"], t, now["z"]
    z, faulty = on_jets(residents, *jets)
    new = {"z": z} | observers.note(motion, now, motion.entries_at(z[0]), z[0, :count])
    if motion.species is not None:
        each = jax.vmap(lambda *own: on_jets(mutant, *own[:2], *jets), -1, -1)
        new["u"], gains, lags = motion.over_mutants(each, given, now)
        share = partial(jnp.multiply, weight(given, now["clock"]))
        new["gains"] = now["gains"] + share(gains)
        new |= {"lags": now["lags"] + share(lags)} if "lags" in now else {}
    return new | {"faulty": faulty[0] > 0}
