"""The two kernels that follow orbits."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from evodyn._ecology.kernels import noise
from evodyn._ecology.kernels.flows import Flow
from evodyn._ecology.kernels.maps import Map
from evodyn._ecology.kernels.motion import DONE, RUNNING, Task
from evodyn._numerics.lanes import Arrays


def advance(task: Task, lane: Arrays) -> Arrays:
    """Go from `clock` to `stop`. A flow also pauses once it has taken its `budget` of steps."""
    kinds = (noise.NoisyFlow, noise.NoisyMap) if task.system.program.process else (Flow, Map)
    motion = kinds[task.system.discrete](task)
    given, now = motion.start(lane)
    end = jax.lax.while_loop(
        lambda now: now["status"] == RUNNING, partial(motion.stride, given), now
    )
    return motion.finish(given, end)


def sample(task: Task, lane: Arrays) -> Arrays:
    """`advance` to each of the `stops` in turn. Nothing moves after a failure."""

    def leg(now: Arrays, stop: Array) -> tuple[Arrays, Arrays]:
        going = now["status"] == DONE
        end = advance(task, lane | now | {"stop": jnp.where(going, stop, now["clock"])})
        end["status"] = jnp.where(going, end["status"], now["status"])
        return {name: end.get(name, value) for name, value in now.items()}, end

    start = {name: lane[name] for name in ("logs", "y", "clock", "step")}
    if task.system.program.process:
        start["piece"] = noise.Path(task.system, lane).at(lane["clock"])
    return jax.lax.scan(leg, start | {"status": DONE + 0 * lane["clock"]}, lane["stops"])[1]
