"""The rules at single states, with no loop."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.kernels.motion import Motion, Task
from evodyn._model.program import Surroundings
from evodyn._model.system import FAINT, GONE, PADDING, Numbers
from evodyn._numerics.jets import on_jets, value_and_jacobian
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.perron import ROUNDING


def _seen(task: Task, given: Arrays, params: Array, traits: Array, y: Array) -> Surroundings:
    entries = Motion(task).entries(jnp.exp(jnp.maximum(given["logs"], FAINT)), y)
    present, moment = given["logs"] > PADDING / 2, (given["t"], given["key"], given["draw"])
    return task.system.surroundings(Numbers(params, traits), entries, present, *moment)


def change(task: Task, given: Arrays) -> Arrays:
    """The jet of G y and of the variables' rates."""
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
    return task.system.change(_seen(task, given, params, traits, y), y)


def inspection(task: Task, given: Arrays) -> Arrays:
    """The `change`, the forcing's `edges`, whether a rule is `faulty`, and a `digest` of each."""
    system, seen = (
        task.system,
        _seen(task, given, given["params"][0], given["traits"][0], given["y"][0]),
    )
    matrices, rates = system.matrices(seen), system.program.dynamics(seen)
    wrong = jnp.concatenate([_wrong(g, system.discrete) for g in matrices])
    return {
        "change": system.change_under(matrices, rates, given["y"][0])[None],
        "edges": system.program.edges(seen.params),
        "faulty": jnp.any(wrong & (given["logs"] > GONE / 2)) | ~jnp.all(jnp.isfinite(rates)),
        "digest": jnp.stack([_digest(one) for one in (*matrices, rates)], axis=1),
    }


def _wrong(g: Array, discrete: bool) -> Array:
    signed = g if discrete else g * (1 - np.eye(g.shape[-1]))
    size = jnp.max(jnp.abs(g), axis=(1, 2))
    return (jnp.min(signed, axis=(1, 2)) < -ROUNDING * size) | ~jnp.all(jnp.isfinite(g), (1, 2))


def _digest(values: Array) -> Array:
    """A sum that changes with any of the values, and their size."""
    mixed = values.ravel() * (2 + np.cos(np.arange(values.size) ** 1.3))
    return jnp.stack([jnp.sum(mixed), jnp.sum(jnp.abs(mixed))])


def mutant_matrix(task: Task, given: Arrays) -> Arrays:
    """The jet of one `mutant`'s G."""

    def matrix(mutant: Array, *resident: Array) -> Array:
        return task.system.program.growth[task.species or 0](_seen(task, given, *resident), mutant)

    return {"g": on_jets(matrix, *(given[name] for name in ("mutant", "params", "traits", "y")))}
