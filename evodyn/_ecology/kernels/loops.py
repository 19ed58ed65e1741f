"""The two kernels that follow orbits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from evodyn._ecology.kernels.flows import Flow
from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.maps import Map
from evodyn._ecology.kernels.motion import DONE, Motion, State, Task
from evodyn._ecology.kernels.noise import Path
from evodyn._numerics.lanes import Arrays


def advance(task: Task, inputs: Arrays) -> Arrays:
    """Go from `clock` to `stop`. A flow also pauses once it has taken its `budget` of steps."""
    return _advance(Lane.of(task, inputs))


def _advance(lane: Lane) -> Arrays:
    if lane.system.discrete:
        return _run(Map(lane))
    return _run(Flow(lane))


def _run(motion: Motion[State]) -> Arrays:
    end = jax.lax.while_loop(motion.is_running, motion.step, motion.init())
    return motion.results(end)


class _Halt(NamedTuple):
    """Where one leg ends, and the next begins."""

    logs: Array
    y: Array
    clock: Array
    step: Array
    piece: Array | None
    status: Array


def sample(task: Task, inputs: Arrays) -> Arrays:
    """`advance` to each of the `stops` in turn. Nothing moves after a failure."""
    lane = Lane.of(task, inputs)

    def leg(halt: _Halt, stop: Array) -> tuple[_Halt, Arrays]:
        going = halt.status == DONE
        resumed = lane._replace(
            logs=halt.logs,
            y=halt.y,
            clock=halt.clock,
            step=halt.step,
            piece=halt.piece,
            stop=jnp.where(going, stop, halt.clock),
        )
        end = _advance(resumed)
        end["status"] = jnp.where(going, end["status"], halt.status)
        step = end.get("step", halt.step)  # A map has none.
        return _Halt(
            end["logs"], end["y"], end["clock"], step, end.get("piece"), end["status"]
        ), end

    path = Path.of(lane)
    piece = path.at(lane.clock) if path else None
    start = _Halt(lane.logs, lane.y, lane.clock, lane.step, piece, jnp.full((), DONE, float))
    return jax.lax.scan(leg, start, inputs["stops"])[1]
