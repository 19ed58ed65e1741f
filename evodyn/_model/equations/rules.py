"""The graph as the functions that a Python model would have. They hold plain data, and pickle."""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._model.equations.graph import SIZE, Node, function_of, reachable

LARGEST_WHOLE_POWER = 64  # up to which a power is a product, and so allows a negative base


class Step(NamedTuple):
    """A node, with its `inputs` by number. One that reads a [j] is `inner`: a sum evaluates it."""

    operation: str
    inputs: tuple[int, ...]
    value: Any
    line: int
    inner: bool


class Formulas:
    """Some nodes, ready to be evaluated. Messages about a rule give its `__name__`."""

    def __init__(self, results: Sequence[Node], lines: Sequence[int] = ()) -> None:
        nodes = reachable(results)
        number = {node: at for at, node in enumerate(nodes)}
        self._steps = [
            Step(
                x.operation,
                tuple(map(number.__getitem__, x.inputs)),
                x.value,
                x.line,
                bool(x.others),
            )
            for x in nodes
        ]
        self._results = [number[node] for node in results]
        self.__name__ = f"line{'s' * (len(set(lines)) > 1)} " + ", ".join(
            map(str, sorted(set(lines)))
        )

    def values(self, p: Any, env: Any = None, trait: Any = None, numpy: Any = jnp) -> list[Any]:
        """The results. With NumPy for `numpy`, nothing is compiled."""
        leaves: dict[str, Callable[[Any], Any]] = {
            "parameter": lambda name: p[name],
            "trait": lambda name: trait[name],
            "variable": lambda name: env[name],
            "density": lambda at: _of_class(env.total(at[0]), at[1]),
            "time": lambda _: env.t.astype(float),
            "noise": lambda at: (env.noise if at is None else env.noise[at]).astype(float),
        }
        known: dict[int, Any] = {}
        for at, step in enumerate(self._steps):
            if step.operation in ("sum", "integral"):
                known[at] = self._sum(step, known, env)
            elif not step.inner:
                known[at] = _evaluate(step, known, leaves, numpy)
        return [known[at] for at in self._results]

    def _sum(self, step: Step, outer: dict[int, Any], env: Any) -> Any:
        needed, waiting = set[int](), list(step.inputs)
        while waiting:
            if (at := waiting.pop()) not in needed and self._steps[at].inner:
                needed.add(at)
                waiting += self._steps[at].inputs

        def term(trait: dict[str, Any], density: Any) -> Any:
            leaves = {
                "other trait": lambda at: trait[at[0]],
                "other density": lambda at: _of_class(density, at[1]),
            }
            known = ChainMap({}, outer)
            for at in sorted(needed):
                known[at] = _evaluate(self._steps[at], known, leaves, jnp)
            return known[step.inputs[0]]

        if step.operation == "sum":
            return env.sum(step.value, term)
        species, stage = step.value
        return env.integral(species, lambda size, trait: term({**trait, SIZE: size}, None), stage)


def _of_class(density: Any, index: int | None) -> Any:
    return density if index is None else density[index]


def _evaluate(step: Step, known: Mapping[int, Any], leaves: Mapping[str, Any], numpy: Any) -> Any:
    if not step.inputs:
        return step.value if step.operation == "number" else leaves[step.operation](step.value)
    inputs = [known[at] for at in step.inputs]
    power = inputs[-1] if step.operation == "pow" else None
    if type(power) is float and power.is_integer() and abs(power) <= LARGEST_WHOLE_POWER:
        inputs[-1] = int(power)
    with jax.named_scope(f"threshold line {step.line}"):  # how messages name a switch
        return function_of(step.operation, numpy)(*inputs)


class Matrix(Formulas):
    """`rule(trait, env, p)`: a species' G, J or σ, from the entries that are not 0."""

    def __init__(
        self, rows: Sequence[Mapping[int, Node]], width: int, lines: Sequence[int]
    ) -> None:
        entries = list(dict.fromkeys(node for row in rows for node in row.values()))
        super().__init__(entries, lines)
        number = {node: at for at, node in enumerate(entries)}
        self._layout = np.full((len(rows), width), len(entries))
        for at, row in enumerate(rows):
            self._layout[at, list(row)] = [number[node] for node in row.values()]

    def __call__(self, trait: dict[str, Any], env: Any, p: dict[str, Any]) -> Any:
        entries = [*self.values(p, env, trait), 0.0]
        if self._layout.size == 1:
            return entries[0]
        return jnp.stack(entries).at[self._layout].get(mode="promise_in_bounds")


class Dynamics(Formulas):
    """`rule(env, p)`: a variable's rate, or its next value."""

    def __call__(self, env: Any, p: dict[str, Any]) -> Any:
        return self.values(p, env)[0]


class Rate(Formulas):
    """`rule(size, trait, env, p)`: the development, mortality or fecundity of an individual."""

    def __call__(self, size: Any, trait: dict[str, Any], env: Any, p: dict[str, Any]) -> Any:
        return self.values(p, env, {**trait, SIZE: size})[0]


class Threshold(Formulas):
    """`rule(trait, p)`: the size at which a stage starts."""

    def __call__(self, trait: dict[str, Any], p: dict[str, Any]) -> Any:
        return self.values(p, trait=trait)[0]


class OfParameters(Formulas):
    """`rule(p)`: a period, the time of a pulse, or the setting of a noise, which has a `shape`."""

    def __init__(self, results: Sequence[Node], lines: Sequence[int], shape: Any = ()) -> None:
        super().__init__(results, lines)
        self._shape = shape

    def __call__(self, p: dict[str, Any], numpy: Any = jnp) -> Any:
        return numpy.stack(self.values(p, numpy=numpy)).reshape(self._shape)
