"""Runs of a fixed length for many free flows.

A run that comes near a species' limit, fails or crawls is left for `run_flow`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._ecology.flow_batch.steps import Block, Flows
from evodyn._ecology.horizon import SHALLOW, Outcome
from evodyn._ecology.motion import TINY
from evodyn._model.system import System
from evodyn._numerics.lanes import MEDIUM, Arrays, in_blocks
from evodyn._numerics.steppers import combine, step_factor
from evodyn._numerics.tableau import ERROR_WEIGHTS, WEIGHTS

LEG, MAX_STEPS = 1024, 2**16  # a run that looks set to take more steps may be stiff
MARGIN = 2  # times its limit, below which a trough between two stages might have crossed it
_SUMS = "area", "sums", "squares"


def _leg(system: System, given: Arrays) -> Arrays:
    block, stop = Block(system, given), given["stop"]

    def body(state: tuple[int, Arrays]) -> tuple[int, Arrays]:
        count, now = state
        trial = block.trial(now["z"], now["clock"], now["step"], stop)
        totals, running = trial.seen[:, system.n_entries :], now["clock"] < stop
        # Measured from a value within the window, a small variance loses no digits.
        offsets = totals - given["centre"]
        moved = {
            "z": trial.z,
            "clock": trial.clock,
            "low": jnp.minimum(now["low"], jnp.min(totals, axis=0)),
            "area": now["area"] + trial.dt * jnp.max(totals, axis=0),
            "sums": now["sums"] + trial.dt * combine(WEIGHTS, offsets),
            "squares": now["squares"] + trial.dt * combine(WEIGHTS, offsets**2),
        }
        # Steady growth is a straight line in logs, which sets no limit on the step by itself.
        error = trial.dt * combine(ERROR_WEIGHTS, totals) / (moved["area"] + TINY)
        ratio = jnp.maximum(trial.ratio, jnp.max(jnp.abs(error), axis=0) / given["tol"])
        accepted = running & (ratio <= 1)
        resized = running & ~(accepted & (trial.clock >= stop))
        step = jnp.where(resized, trial.h * step_factor(ratio), now["step"])
        return count + 1, {k: jnp.where(accepted, x, now[k]) for k, x in moved.items()} | {
            "step": step
        }

    start = {name: given[name] for name in ("z", "clock", "step", "low", *_SUMS)}
    return jax.lax.while_loop(
        lambda state: (state[0] < LEG) & jnp.any(state[1]["clock"] < stop), body, (0, start)
    )[1]


def run_flows(
    system: System,
    flows: Flows,
    limits: np.ndarray,
    spans: tuple[float, float],
    tol: float,
    pulse: Callable[[], None],
) -> tuple[np.ndarray, Outcome]:
    """Which runs got through a transient and a window, and their averages over the window."""
    count, zero = len(limits), np.zeros_like(limits)
    now = flows._asdict() | {"clock": np.zeros(count), "tol": np.full(count, tol)}
    now |= {"low": zero + np.inf}
    present = np.exp(flows.z[:, : system.n_morphs]) > 0
    sound = np.asarray(~((0 < limits) & (limits < SHALLOW)).any(axis=1))
    for stop in np.cumsum(spans):
        now |= {"stop": np.full(count, stop), "centre": np.exp(now["z"][:, : system.n_morphs])}
        now = {name: np.array(x) for name, x in (now | dict.fromkeys(_SUMS, zero)).items()}
        while len(rows := np.flatnonzero(sound & (now["clock"] < stop))):
            pulse()
            end = in_blocks(_leg, system, {k: x[rows] for k, x in now.items()}, MEDIUM)
            pace = (end["clock"] - now["clock"][rows]) / LEG
            sound[rows] = (end["clock"] >= stop) | (MAX_STEPS * pace > sum(spans))
            sound[rows] &= ~(end["low"] < MARGIN * limits[rows]).any(axis=1)
            for name, values in end.items():
                now[name][rows] = values
    shift, outcome = now["sums"] / spans[1], Outcome.unknown(*limits.shape)
    mean, variance = now["centre"] + shift, now["squares"] / spans[1] - shift**2
    return sound, outcome._replace(mean=mean * present, variance=variance)
