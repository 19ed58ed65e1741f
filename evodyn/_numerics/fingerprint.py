"""What a traced program is: its operations, constants and derivative rules."""

import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._numerics.jaxprs import CUSTOM, Axes, Graph, Operation, Value, trace

RULE_DEPTH = 4  # the order to which custom derivative rules are followed


class Fingerprint:
    """A digest of graphs. Reading one whole also fixes its constants and its derivative rules.

    What the `callbacks` do is no part of it, since they run anew each time. Graphs with one, or
    with anything else that cannot be read, are `opaque`: equal digests do not prove them the same.
    """

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self.opaque = False
        self.callbacks: list[Any] = []

    def __str__(self) -> str:
        return self._hash.hexdigest()

    def add(self, value: Any, depth: int = 0) -> None:
        if isinstance(value, Graph):
            self._add_graph(value, depth)
        elif isinstance(value, tuple | list):
            for item in (len(value), *value):
                self.add(item, depth)
        elif callable(value) and not isinstance(value, type):
            self.opaque = True
            self.add("a function")
        else:
            text = repr(value)
            self.opaque |= " at 0x" in text
            self._hash.update(re.sub(r" at 0x\w+", "", f"{text};").encode(errors="replace"))

    def _add_graph(self, graph: Graph, depth: int) -> None:
        numbers: dict[Value, int] = {}

        def mention(values: list[Value]) -> None:
            for value in values:
                number = numbers.setdefault(value, len(numbers))
                self.add(f"{number} {value.dtype} {value.shape}")

        mention([*graph.constants, *graph.inputs])
        for value, constant in graph.constants.items():
            is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            numbers_of_it = jax.random.key_data(constant) if is_key else constant
            self._hash.update(np.asarray(numbers_of_it).tobytes())
        for operation in graph.operations:
            self.add(operation.name)
            mention([*operation.inputs, *operation.outputs])
            params = {key: param for key, param in operation.params.items() if key != "name"}
            if generator := getattr(params.get("impl"), "name", None):
                params["impl"] = generator  # one of JAX's own, whose functions need no reading
            self.add(sorted(params.items()), depth)
            if "callback" in operation.params:
                self.callbacks.append(operation.params["callback"])
            if operation.name == CUSTOM and depth < RULE_DEPTH:
                self._add_derivative_rule(operation, graph.axes, depth)
        mention(graph.outputs)

    def _add_derivative_rule(self, operation: Operation, axes: Axes, depth: int) -> None:
        """JAX traces a rule when it is first needed, and keeps it. Here it is needed at once."""
        inputs = operation.inputs
        moving = [at for at in range(operation.params["consts"], len(inputs)) if inputs[at].is_real]

        def derivative(*values: Any) -> Any:
            def call(moved: dict[int, Any]) -> Any:
                return operation(*(moved.get(at, value) for at, value in enumerate(values)))

            point = {at: values[at] for at in moving}
            return jax.jvp(call, (point,), (point,))

        try:
            rule, _ = trace(derivative, *(value.example for value in inputs), axes=axes)
        except Exception:  # The failure is reported if this derivative is ever asked for.
            self.opaque = True
        else:
            self.add(rule, depth + 1)
