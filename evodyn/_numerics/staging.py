"""A function in two stages, so that the work that many of its calls share is done once."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from evodyn._numerics.jaxprs import trace


def staged(
    function: Callable[[Any, Any], Any], shared: Any, own: Any
) -> tuple[Callable[[Any], list[Any]], Callable[[list[Any], Any], Any]]:
    """`prepare` and `finish`, such that `finish(prepare(shared), own)` is `function(shared, own)`.

    The arguments are examples. `prepare` does all that reads `shared` and not `own`.
    """
    with jax.disable_jit():  # A jitted rule would be one operation, which reads both arguments.
        graph, shape = trace(function, shared, own)
    count = len(jax.tree.leaves(shared))
    shared_inputs, own_inputs = graph.inputs[:count], graph.inputs[count:]
    early, late = set(shared_inputs), set(own_inputs)
    first, second = [], []
    for operation in graph.operations:
        if not late.isdisjoint(operation.inputs):
            late.update(operation.outputs)
            second.append(operation)
        elif not early.isdisjoint(operation.inputs):
            early.update(operation.outputs)
            first.append(operation)
        else:  # What reads neither argument is at hand in both stages.
            first.append(operation)
            second.append(operation)
    wanted = [*(value for operation in second for value in operation.inputs), *graph.outputs]
    kept = [value for value in dict.fromkeys(wanted) if value in early]
    first_stage = replace(graph, inputs=shared_inputs, operations=first, outputs=kept)
    second_stage = replace(graph, inputs=kept + own_inputs, operations=second)

    def prepare(shared: Any) -> list[Any]:
        return first_stage(*jax.tree.leaves(shared))

    def finish(prepared: list[Any], own: Any) -> Any:
        results = second_stage(*prepared, *jax.tree.leaves(own))
        return jax.tree.unflatten(jax.tree.structure(shape), results)

    return prepare, finish
