"""The rules at single states, with no loop."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.kernels import noise
from evodyn._ecology.kernels.motion import Motion, Task, is_wrong
from evodyn._model.rule import Surroundings
from evodyn._model.system import FAINT, GONE, PADDING, Numbers
from evodyn._numerics.jets import on_jets, value_and_jacobian
from evodyn._numerics.lanes import Arrays


def _seen(task: Task, given: Arrays, params: Array, traits: Array, y: Array) -> Surroundings:
    entries = Motion(task).entries(jnp.exp(jnp.maximum(given["logs"], FAINT)), y)
    present, moment = given["logs"] > PADDING / 2, (given["t"], given["key"], given["draw"])
    seen = task.system.surroundings(Numbers(params, traits), entries, present, *moment)
    return (
        seen._replace(draw=noise.read(task.system, given)) if task.system.program.process else seen
    )


def change(task: Task, given: Arrays) -> Arrays:
    """The jet of G y and of the variables' rates; or, given a `pulse`, of the state after it."""
    return {
        "change": on_jets(
            partial(_moved, task, given), given["params"], given["traits"], given["y"]
        )
    }


def linearisation(task: Task, given: Arrays) -> Arrays:
    """The `change`, and its `jacobian` in y."""
    moved = partial(_moved, task, given, given["params"][0], given["traits"][0])
    value, jacobian = value_and_jacobian(moved, given["y"][0])
    return {"change": value[None], "jacobian": jacobian}


def _moved(task: Task, given: Arrays, params: Array, traits: Array, y: Array) -> Array:
    system, seen = task.system, _seen(task, given, params, traits, y)
    if "pulse" in given:
        return system.change_under(*system.jumps(seen, given["pulse"]), y)
    return system.change(seen, y)


def inspection(task: Task, given: Arrays) -> Arrays:
    """The `change`, the forcing's `edges`, whether a rule is `faulty`, and a `digest` of each."""
    system, seen = (
        task.system,
        _seen(task, given, given["params"][0], given["traits"][0], given["y"][0]),
    )
    matrices, rates = system.matrices(seen), system.program.dynamics(seen)
    wrong = jnp.concatenate([is_wrong(g, system.discrete) for g in matrices])
    digests = [_digest(one) for one in (*matrices, rates)]
    for pulse in range(len(system.structure.pulses)):
        jumps, values = system.jumps(seen, jnp.asarray(pulse))
        digests = [x + _digest(one) for x, one in zip(digests, (*jumps, values), strict=True)]
    places = {"places": system.program.places(seen.params)} if system.program.places else {}
    for at, sigma in enumerate(noise.volatilities(system, seen)):
        digests[at] += _digest(sigma)
    return (
        places
        | noise.inspected(system, seen)
        | {
            "change": system.change_under(matrices, rates, given["y"][0])[None],
            "edges": system.program.edges(seen.params),
            "faulty": jnp.any(wrong & (given["logs"] > GONE / 2)) | ~jnp.all(jnp.isfinite(rates)),
            "digest": jnp.stack(digests, axis=1),
        }
    )


def _digest(values: Array) -> Array:
    """A sum that changes with any of the values, and their size."""
    mixed = values.ravel() * (2 + np.cos(np.arange(values.size) ** 1.3))
    return jnp.stack([jnp.sum(mixed), jnp.sum(jnp.abs(mixed))])


def mutant_matrix(task: Task, given: Arrays) -> Arrays:
    """The jet of one `mutant`'s G, or of its J in a `pulse`."""

    def matrix(mutant: Array, *resident: Array) -> Array:
        program, seen = task.system.program, _seen(task, given, *resident)
        if "pulse" in given:
            return program.jump(task.species or 0, given["pulse"], seen, mutant)
        return program.growth[task.species or 0](seen, mutant)

    return {"g": on_jets(matrix, *(given[name] for name in ("mutant", "params", "traits", "y")))}
