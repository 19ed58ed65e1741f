"""The time course of the residents."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.attractor import Attractor, start_state
from evodyn._ecology.ensemble import member_keys
from evodyn._ecology.faults import check_start
from evodyn._ecology.motion import Motion, Setting
from evodyn._ecology.run import Run, Track
from evodyn._errors import ConvergenceError, ModelError
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of, state_variables
from evodyn._model.model import Model
from evodyn._model.system import entries_of
from evodyn._model.values import positive, whole
from evodyn._numerics.march import DONE, INVALID, OUT_OF_STEPS, Control, march
from evodyn._numerics.parallel import progress
from evodyn._numerics.steppers import State

if TYPE_CHECKING:
    from xarray import Dataset

CHUNK = 1024
MAX_VALUES = 10**8


@jax.jit
def _sample(setting: Setting, z: Array, stops: Array, packed: Array, key: Array) -> Any:
    """The state, clock, status and step count at each stop. Nothing moves after a failure."""
    motion, control = Motion(setting, key), Control(*packed)
    problem = motion.problem(
        lambda clock, segment, state: (motion.change(clock, segment, state[0])[0], state[1]),
        lambda old, new: (motion.scale(old[0], new[0]), jnp.ones((1, 1))),
        lambda state: (motion.tidy(state[0]), state[1]),
    )

    def leg(carry: tuple[State, Array, Array, Array], stop: Array) -> Any:
        state, clock, step, status = carry
        stop = jnp.where(status == DONE, stop, clock)
        end = march(problem, state, control._replace(start=clock, stop=stop, step=step))
        status = jnp.where(status == DONE, end.status, status)
        return (end.state, end.clock, end.step, status), (
            end.state[0],
            end.clock,
            status,
            end.steps,
        )

    start = ((z, jnp.zeros((1, 1))), control.start, control.step, jnp.asarray(DONE))
    return jax.lax.scan(leg, start, stops)[1]


def simulate(
    model: Model,
    resident: Mapping[str, Any] | None = None,
    *,
    until: float,
    start: Mapping[str, Any] | Attractor | None = None,
    seed: int = 0,
    samples: int | None = None,
) -> "Dataset":
    """Each species and variable over `time`, from 0 to `until`.

    A map is reported at every step. A flow is reported at `samples` evenly spaced times: by
    default 1,001, or more if its dynamics need them. Morphs given as a list lie along `morph`,
    and a species' classes along `<name>_class`.
    """
    community, seed = Community.of(model, resident), whole(seed, "seed")
    system, until = community.system, positive(until, "until")
    if system.discrete:
        count = whole(until, "until, in discrete time,", 1) + 1
    else:
        count = 1001 if samples is None else whole(samples, "samples", 2)
    most = MAX_VALUES // system.size
    if count > most:
        raise ModelError(f"That is {count:,} times, and the limit for this model is {most:,}.")
    setting, z = start_state(community, start)
    key = member_keys(seed, 0, 1)[0]
    run = Run(setting, z, check_start(setting, z, key), 1e-8, seed)
    times = np.linspace(0, until, count)
    states, steps = _follow(run, times, key)
    if samples is None and steps > 2 * count and not system.discrete:
        times = np.linspace(0, until, min(1000 * (steps // 1000) + 1, 10**6 + 1, most))
        states, _ = _follow(run, times, key)
    entries = entries_of(system, states)
    entries[np.abs(entries) < 1e-290] = 0
    time = community.structure.own_name("time")
    variables = state_variables(community, system.named(entries), (time,))
    return dataset_of("simulation", community, variables, {time: times}, seed=seed)


def _follow(run: Run, times: np.ndarray, key: np.ndarray) -> tuple[np.ndarray, int]:
    """The states at these times, and the number of steps that they took."""
    stops, done, total = run.timing.clock(times), [run.origin[None]], 0
    z, reached = run.origin, 0
    with progress("Simulating", len(times)) as report:
        while reached < len(times) - 1:
            chunk = stops[reached + 1 : reached + 1 + CHUNK]
            padded = np.pad(chunk, (0, CHUNK - len(chunk)), "edge")
            control = run.control(stops[reached], 0.0)._replace(
                budget=2.0**11 * 8 ** run.tried["slow"]
            )
            found = _sample(run.setting, z, padded, control.packed(), key)
            states, clocks, status, steps = (np.asarray(a)[: len(chunk)] for a in found)
            good = int((status == DONE).sum())
            done.append(states[:good])
            run.track = Track(np.append(stops[reached], clocks), np.concatenate([z[None], states]))
            z, reached = run.track.states[good], reached + good
            total += int(steps[:good].sum())
            run.z, run.clock, run.status = states[-1], float(clocks[-1]), int(status[-1])
            run.elapsed = float(run.timing.time(run.clock))
            _recover(run, stops[reached], key)
            report(reached)
    return np.concatenate(done), total


def _recover(run: Run, since: float, key: np.ndarray) -> None:
    """Raise if the last chunk cannot be continued; otherwise prepare for the next."""
    if run.status in (DONE, INVALID):
        with np.errstate(all="ignore"):
            return run.check_rules(key)
    if run.status != OUT_OF_STEPS or run.tried["slow"] > 4:
        cause = "needs too many steps" if run.status == OUT_OF_STEPS else "grows beyond 1e130"
        raise ConvergenceError(
            f"The simulation {cause} at t = {run.elapsed:.6g}. Choose a smaller until, or see "
            "what ed.attractor says of this resident."
        )
    run.pace = (run.clock - since) / (2.0**11 * 8 ** run.tried["slow"])
    variables = np.abs(run.system.variables(run.track.states.T)).max(axis=1)
    if not run.system.stiff and run.stiffness() > 2:
        run.setting = run.setting._replace(system=run.system.stiffened)
    else:
        run.tried["slow"] += 1
        # A variable at rest at zero is mere rounding, which no relative tolerance can meet.
        signed = (run.system.variables(run.track.states.T) <= 0).any(axis=1)
        floor = np.maximum(run.setting.floor, 1e-3 * signed * variables)
        run.setting = run.setting._replace(floor=floor)
