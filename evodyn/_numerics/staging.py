"""A function in two stages, so that the work that many of its calls share is done once."""

from collections.abc import Callable
from typing import Any

import jax
from jax.core import eval_jaxpr
from jax.extend.core import Literal


def staged(
    function: Callable[[Any, Any], Any], shared: Any, own: Any
) -> tuple[Callable[[Any], list[Any]], Callable[[list[Any], Any], Any]]:
    """`prepare` and `finish`, such that `finish(prepare(shared), own)` is `function(shared, own)`.

    The arguments are examples. `prepare` does all that reads `shared` and not `own`.
    """
    with jax.disable_jit():  # A jitted rule would be one equation, which reads both arguments.
        program, shape = jax.make_jaxpr(function, return_shape=True)(shared, own)
    jaxpr, count = program.jaxpr, len(jax.tree.leaves(shared))
    early, late = set(jaxpr.invars[:count]), set(jaxpr.invars[count:])
    first, second = [], []
    for eqn in jaxpr.eqns:
        inputs = _variables(eqn.invars)
        if not late.isdisjoint(inputs):
            late.update(eqn.outvars)
        elif not early.isdisjoint(inputs):
            early.update(eqn.outvars)
        # What reads neither argument is at hand in both stages.
        first += [eqn] * late.isdisjoint(inputs)
        second += [eqn] * (not late.isdisjoint(inputs) or early.isdisjoint(inputs))
    wanted = _variables([*(x for eqn in second for x in eqn.invars), *jaxpr.outvars])
    kept = [x for x in dict.fromkeys(wanted) if x in early]

    def run(eqns: list[Any], inputs: list[Any], outputs: list[Any], values: list[Any]) -> Any:
        part = jaxpr.replace(eqns=eqns, invars=inputs, outvars=outputs)
        return eval_jaxpr(part, program.consts, *values)

    def prepare(shared: Any) -> list[Any]:
        return run(first, jaxpr.invars[:count], kept, jax.tree.leaves(shared))

    def finish(prepared: list[Any], own: Any) -> Any:
        values = prepared + jax.tree.leaves(own)
        results = run(second, kept + jaxpr.invars[count:], jaxpr.outvars, values)
        return jax.tree.unflatten(jax.tree.structure(shape), results)

    return prepare, finish


def _variables(atoms: Any) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]
