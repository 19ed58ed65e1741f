"""The kernels that read the rules at single states, with no loop.

Each takes the jets of `params`, `traits` and `y`, with the morphs' `logs` and the time `t`. The
noise is that of the random `key` at the time `draw`. Given the number of a `pulse`, some read that
pulse in place of the growth rules.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from evodyn._ecology.kernels.entries import entries_in, is_alive
from evodyn._ecology.kernels.motion import Task, is_wrong
from evodyn._ecology.kernels.noise import Path, volatilities
from evodyn._model.parts import Population
from evodyn._model.rule import Surroundings
from evodyn._model.system import FAINT, PADDING, Numbers, System
from evodyn._numerics.jets import on_jets, value_and_jacobian
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.samples import irregular


def _seen(task: Task, inputs: Arrays, params: Array, traits: Array, y: Array) -> Surroundings:
    system = task.system
    entries = entries_in(system, jnp.exp(jnp.maximum(inputs["logs"], FAINT)), y)
    present = inputs["logs"] > PADDING / 2
    seen = system.surroundings(
        Numbers(params, traits), entries, present, inputs["t"], inputs["key"], inputs["draw"]
    )
    if not system.program.process:
        return seen
    path = Path(system, inputs["params"][0], inputs["key"], inputs["grain"])
    return seen._replace(draw=path.read(inputs["draw"]))


def _moved(task: Task, inputs: Arrays, params: Array, traits: Array, y: Array) -> Array:
    system = task.system
    seen = _seen(task, inputs, params, traits, y)
    if "pulse" in inputs:
        matrices, variables = system.jumps(seen, inputs["pulse"])
        return system.change_under(matrices, variables, y)
    return system.change(seen, y)


def change(task: Task, inputs: Arrays) -> Arrays:
    """The jet of G y and of the variables' rates; or, given a `pulse`, of the state after it."""
    moved = partial(_moved, task, inputs)
    return {"change": on_jets(moved, inputs["params"], inputs["traits"], inputs["y"])}


def linearisation(task: Task, inputs: Arrays) -> Arrays:
    """The `change`, and its `jacobian` in y."""
    moved = partial(_moved, task, inputs, inputs["params"][0], inputs["traits"][0])
    value, jacobian = value_and_jacobian(moved, inputs["y"][0])
    return {"change": value[None], "jacobian": jacobian}


def mutant_matrix(task: Task, inputs: Arrays) -> Arrays:
    """The jet of one `mutant`'s G, or of its J in a `pulse`."""
    program = task.system.program
    species = task.species or 0

    def matrix(mutant: Array, *residents: Array) -> Array:
        seen = _seen(task, inputs, *residents)
        if "pulse" in inputs:
            return program.jump(species, inputs["pulse"], seen, mutant)
        return program.growth[species](seen, mutant)

    return {"g": on_jets(matrix, inputs["mutant"], inputs["params"], inputs["traits"], inputs["y"])}


def inspection(task: Task, inputs: Arrays) -> Arrays:
    """The `change`, the forcing's `edges`, whether a rule is `faulty`, and a `digest` of each.

    A model with pulses adds their `places`. A noise with a path adds its `setting`, and white noise
    the largest `variance` σ² of each species.
    """
    system = task.system
    program = system.program
    y = inputs["y"][0]
    seen = _seen(task, inputs, inputs["params"][0], inputs["traits"][0], y)
    matrices = system.matrices(seen)
    rates = program.dynamics(seen)
    sigmas = volatilities(system, seen)
    wrong = _wrong_morphs(system, seen, matrices)
    results = {
        "change": system.change_under(matrices, rates, y)[None],
        "edges": program.edges(seen.params),
        "faulty": jnp.any(wrong & is_alive(inputs["logs"])) | ~jnp.all(jnp.isfinite(rates)),
        "digest": _digests(system, seen, [*matrices, rates], sigmas),
    }
    if program.places:
        results["places"] = program.places(seen.params)
    if program.process:
        results["setting"] = program.setting(seen.params)
    if sigmas:
        results["variance"] = jnp.stack([jnp.max(jnp.sum(x * x, axis=-1)) for x in sigmas])
    return results


def _wrong_morphs(system: System, seen: Surroundings, matrices: list[Array]) -> Array:
    """Those whose G is not finite, or would drive a class negative."""
    wrong = []
    for species, morphs, g in zip(system.structure.species, seen.morphs, matrices, strict=True):
        own = is_wrong(g, multiplies=system.discrete)
        if isinstance(species, Population) and g.shape[-1] > 1:
            # A variable that is being driven through zero has a vast loss per head, beside which
            # its negative inflow would pass for rounding. Among the flows themselves it shows.
            flows = g * morphs.density.reshape(len(g), 1, -1)
            own |= is_wrong(flows, multiplies=system.discrete)
        wrong.append(own)
    return jnp.concatenate(wrong)


def _digests(system: System, seen: Surroundings, rules: list[Array], sigmas: list[Array]) -> Array:
    """A column for each species and one for the variables, which covers pulses and noise too."""
    digests = [_digest(values) for values in rules]
    for pulse in range(len(system.structure.pulses)):
        matrices, variables = system.jumps(seen, jnp.asarray(pulse))
        for at, values in enumerate([*matrices, variables]):
            digests[at] += _digest(values)
    for at, sigma in enumerate(sigmas):
        digests[at] += _digest(sigma)
    return jnp.stack(digests, axis=1)


def _digest(values: Array) -> Array:
    """A sum that changes with any of the values, and their size."""
    mixed = values.ravel() * (2 + irregular(values.size, power=1.3))
    return jnp.stack([jnp.sum(mixed), jnp.sum(jnp.abs(mixed))])
