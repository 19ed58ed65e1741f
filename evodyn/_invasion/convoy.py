"""The compiled ride of many mutants on each of many orbits of a flow.

The residents of a block step together. After each step, every resident's mutants take the same one,
and may ask for a shorter.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evodyn._ecology.flow_batch.steps import FAILED, RETURNED, RUNNING, Block, Flows, Trial, total
from evodyn._ecology.motion import NO_KEY, fraction_scale
from evodyn._model.system import Numbers, System
from evodyn._numerics.lanes import Arrays, across, in_blocks
from evodyn._numerics.steppers import combine, stacks_for, stages, step_factor
from evodyn._numerics.tableau import ERROR_WEIGHTS, WEIGHTS

WIDTH = 8  # residents in a block
SLACK = 100.0  # of the mutants' tolerance: most of their error is in modes that die away
BUDGET = 4096  # steps, beyond which a mutant is taken to be stiff


def convoy(
    system: System,
    flows: Flows,
    stop: np.ndarray,
    species: int,
    mutants: np.ndarray,
    fractions: np.ndarray,
    tol: float,
) -> Arrays:
    """Follow mutants (rows, traits, mutants) from `fractions` (rows, classes, mutants) to `stop`.

    Returns their `fractions` and the `logs` of their growth, which are NaN if the ride failed, and
    each row's `time` and `steps`.
    """
    given = flows._asdict() | {"stop": stop, "tol": np.full(len(stop), tol)}
    given |= {"mutants": mutants, "fractions": fractions}
    end = in_blocks(_convoy, (system, species), given, WIDTH)
    sound = (end["status"] == RETURNED) & (end["fractions"] > -1e-9).all(axis=(1, 2))
    logs = np.where(sound[:, None], end["logs"], np.nan)
    return end | {"logs": logs, "fractions": np.maximum(end["fractions"], 0)}


class _Mutants:
    """The mutants of a block, lanes first. Made in a kernel."""

    def __init__(self, block: Block, species: int) -> None:
        self.block, self.system, self.species = block, block.system, species
        self.traits = jnp.moveaxis(block.given["mutants"], -1, 0)

    def _change(self, mutant: Array, fractions: Array, *resident: Array) -> tuple[Array, Array]:
        system, numbers, (entries, t) = self.system, Numbers(*resident[:2]), resident[2:]
        env = system.environment_at(numbers, entries, t, NO_KEY)
        names = system.structure.species[self.species].traits
        traits = dict(zip(names, mutant[:, None], strict=True))
        moved = system.growth(numbers, env, self.species, traits, 1)[..., 0] @ fractions
        rate = jnp.sum(moved) / jnp.sum(fractions)
        return moved - rate * fractions, rate

    def follow(self, lane: Array, trial: Trial, now: Arrays) -> Arrays:
        """One lane's mutants after the residents' step, if their own error allows it."""
        numbers, dt = [x[:, lane] for x in self.block.numbers], trial.dt[lane]
        entries, times = trial.seen[:, : self.system.n_entries, lane], trial.times[:, lane]
        traits, old = self.traits[lane], now["fractions"][lane]

        def field(stage: Array, fractions: Array) -> tuple[Any, Array]:
            resident = *numbers, entries[stage], times[stage]
            slopes, (rate,) = across(self._change, traits, fractions, shared=resident)
            return slopes, rate

        new, slopes, rates = stages(field, old, dt, now["stacks"], sparse=True)
        errors = jnp.abs(combine(ERROR_WEIGHTS, slopes)) / fraction_scale(old, new)
        error = jnp.max(total(errors) + jnp.abs(combine(ERROR_WEIGHTS, rates)))
        ratio = error * dt / (SLACK * self.block.given["tol"][lane])

        def put(whole: Array, part: Array) -> Array:
            part = jnp.where(ratio <= 1, part, whole[lane])
            return lax.dynamic_update_index_in_dim(whole, part, lane, 0)

        here = jnp.arange(len(trial.dt)) == lane
        return {
            "logs": put(now["logs"], now["logs"][lane] + dt * combine(WEIGHTS, rates)),
            "fractions": put(now["fractions"], new),
            "ratio": jnp.where(here, jnp.maximum(trial.ratio, ratio), now["ratio"]),
            "stacks": (slopes, rates),
        }


def _convoy(static: tuple[System, int], given: Arrays) -> Arrays:
    block, stop = Block(static[0], given), given["stop"]
    mutants = _Mutants(block, static[1])

    def body(state: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        now, riders = state
        trial, running = (
            block.trial(now["z"], now["clock"], now["step"], stop),
            now["status"] == RUNNING,
        )
        passed = jnp.cumsum(running & (trial.ratio <= 1))

        def follow(count: Array, riders: Arrays) -> Arrays:
            return mutants.follow(jnp.sum(passed <= count), trial, riders)

        riders = lax.fori_loop(0, passed[-1], follow, riders | {"ratio": trial.ratio})
        accepted, step = running & (riders["ratio"] <= 1), trial.h * step_factor(riders["ratio"])
        failed = (now["steps"] > BUDGET) | (step < 1e-14 * stop) & ~accepted
        status = jnp.where(failed, FAILED, RUNNING)
        status = jnp.where(accepted & (trial.clock >= stop), RETURNED, status)
        cut = accepted & (trial.h < now["step"])
        return {
            "z": jnp.where(accepted, trial.z, now["z"]),
            "clock": jnp.where(accepted, trial.clock, now["clock"]),
            "time": now["time"] + jnp.where(accepted, trial.dt, 0),
            "step": jnp.where(cut, jnp.maximum(step, now["step"]), step),
            "steps": now["steps"] + running,
            "status": jnp.where(running, status, now["status"]),
        }, riders

    start = dict.fromkeys(("clock", "time", "steps", "status"), jnp.zeros_like(stop))
    start |= {"z": given["z"], "step": given["step"]}
    fractions = jnp.moveaxis(given["fractions"], -1, 0)
    riders = {"logs": jnp.zeros_like(fractions[:, 0]), "fractions": fractions, "ratio": stop}
    riders["stacks"] = stacks_for(fractions[0], fractions[0, 0])
    end, riders = lax.while_loop(
        lambda s: jnp.any(s[0]["status"] == RUNNING), body, (start, riders)
    )
    ends = {name: jnp.moveaxis(riders[name], 0, -1) for name in ("logs", "fractions")}
    return ends | {name: end[name] for name in ("time", "steps", "status")}
