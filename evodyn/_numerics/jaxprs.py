"""All that reads JAX's internals, which change from one minor version to the next.

A traced function becomes a `Graph` of `Operation`s on `Value`s, which looks the same under every
JAX that evodyn allows. An operation has the name and the params of its primitive, except for:

    CALL      `body`, which may be put in its place
    CUSTOM    `body`, which gives its values, but not its derivatives
    "cond"    `branches`
    "while"   `test` and `body`, which take `test_consts` and `body_consts` of the inputs
    "scan"    `body`, `length`, `reverse`, and the numbers of `consts` and of `carried` inputs

Whoever reads a graph must treat a name that it does not know as one that could do anything.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context  # pyright: ignore[reportAttributeAccessIssue]
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal  # pyright: ignore
from jax.extend.random import threefry2x32_p, threefry_prng_impl

__all__ = ["Tracer", "eval_context"]

CALL, CUSTOM = "call", "custom"
THREEFRY = threefry_prng_impl  # `split`, `fold_in` and `random_bits`, on the two words of a key
threefry_hash = threefry2x32_p.bind

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "eval_jaxpr": "call_jaxpr"}
_EXPANDED = "call_hi_primitive"  # From JAX 0.12, such functions as searchsorted are one primitive.

Axes = Sequence[tuple[str, int]]  # the names and sizes of the axes that a function may sum over


@dataclass(eq=False, slots=True)
class Value:
    """An array in a graph."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def is_real(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.floating)

    @property
    def example(self) -> jax.ShapeDtypeStruct:
        """What to trace a function of this value with."""
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.weak_type)


@dataclass(eq=False)
class Graph:
    """A function from `inputs` to `outputs`."""

    inputs: list[Value]
    constants: dict[Value, Any]
    operations: list["Operation"]
    outputs: list[Value]
    axes: Axes

    def __call__(self, *arguments: Any) -> list[Any]:
        known = self.constants | dict(zip(self.inputs, arguments, strict=True))
        for operation in self.operations:
            results = operation(*(known[value] for value in operation.inputs))
            known.update(zip(operation.outputs, results, strict=True))
        return [known[value] for value in self.outputs]

    def all_operations(self) -> Iterator["Operation"]:
        """Its own, and those of the graphs inside them."""
        for operation in self.operations:
            yield from operation.all_operations()

    def needed_operations(self) -> list["Operation"]:
        """Those that have an effect, or on which an output depends."""
        wanted, needed = set(self.outputs), []
        for operation in reversed(self.operations):
            if operation.has_effects or not wanted.isdisjoint(operation.outputs):
                wanted.update(operation.inputs)
                needed.append(operation)
        return needed[::-1]


class Operation:
    """One equation of a graph. Calling it does what JAX does, with JAX's own derivatives."""

    def __init__(
        self, eqn: JaxprEqn, inputs: list[Value], outputs: list[Value], axes: Axes
    ) -> None:
        self._eqn, self._axes = eqn, axes
        self.inputs, self.outputs = inputs, outputs
        self.name = _name_of(eqn.primitive.name, outputs)
        self.has_effects = bool(eqn.effects)

    def __call__(self, *arguments: Any) -> list[Any]:
        eqn = self._eqn
        scopes = source_info_util.current_name_stack() + eqn.source_info.name_stack
        written = source_info_util.user_context(eqn.source_info.traceback, name_stack=scopes)
        with written, eqn.ctx.manager:
            results = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params))
        return results if eqn.primitive.multiple_results else [results]

    @cached_property
    def params(self) -> dict[str, Any]:
        primitive, given = self._eqn.primitive, self._eqn.params
        read = partial(_graph_of, axes=self._axes)
        if primitive.name in _CALLS:
            return {"body": read(given[_CALLS[primitive.name]])}
        if primitive.name == "custom_jvp_call":
            return {"body": read(given["call_jaxpr"]), "consts": given["num_consts"]}
        if primitive.name == _EXPANDED:
            expansion = partial(primitive.to_lojax, **given)  # pyright: ignore
            examples = [value.example for value in self.inputs]
            return {"body": trace(expansion, *examples, axes=self._axes)[0], "consts": 0}
        if primitive.name == "while":
            return {
                "test": read(given["cond_jaxpr"]),
                "body": read(given["body_jaxpr"]),
                "test_consts": given["cond_nconsts"],
                "body_consts": given["body_nconsts"],
            }
        if primitive.name == "scan":
            consts, carried = _scan_counts(given, len(self.inputs))
            counts = {"consts": consts, "carried": carried, "length": given["length"]}
            return {"body": read(given["jaxpr"]), "reverse": given["reverse"], **counts}
        return {name: _readable(value, self._axes) for name, value in given.items()}

    @cached_property
    def graphs(self) -> list[Graph]:
        """Those that are among its params."""
        return list(_graphs_in(tuple(self.params.values())))

    def all_operations(self) -> Iterator["Operation"]:
        """Itself, and those inside it."""
        yield self
        for graph in self.graphs:
            yield from graph.all_operations()

    @property
    def scopes(self) -> list[str]:
        """The `jax.named_scope`s in which it was written."""
        return str(self._eqn.source_info.name_stack).split("/")

    @property
    def line(self) -> str:
        """Where it was written, in words."""
        summary = source_info_util.summarize(self._eqn.source_info)  # file:line:column (function)
        place = summary.rsplit(" (", 1)[0].rsplit(":", 2)
        return f"line {place[1]} of {Path(place[0]).name}" if len(place) == 3 else "an unknown line"


def trace(function: Callable[..., Any], *examples: Any, axes: Axes = ()) -> tuple[Graph, Any]:
    """The graph of a function of the examples' leaves, and the shapes of its results.

    The arrays that the function reads from outside are copied, so no later change reaches them.
    """
    # JAX remembers a function's trace, and a new lambda makes it read the function again.
    tracer = jax.make_jaxpr(lambda *a: function(*a), axis_env=axes or None, return_shape=True)
    jaxpr, shapes = tracer(*examples)
    return _graph_of(jaxpr, axes), shapes


def _graph_of(closed: Any, axes: Axes) -> Graph:
    # Before JAX 0.11, a ClosedJaxpr wraps a Jaxpr. From then on, they are one class.
    jaxpr = closed.jaxpr if isinstance(closed, ClosedJaxpr) else closed
    consts = closed.consts if isinstance(closed, ClosedJaxpr) else []
    values: dict[Any, Value] = {}

    def defined(var: Any) -> Value:
        values[var] = _value_of(var.aval)
        return values[var]

    def used(atom: Any) -> Value:
        if not isinstance(atom, Literal):
            return values[atom]
        atom.val = _copied(atom.val)
        value = _value_of(atom.aval)
        constants[value] = atom.val
        return value

    # The copies replace the originals, since an operation runs the jaxprs inside it as they are.
    consts[:] = map(_copied, consts)
    constants = dict(zip(map(defined, jaxpr.constvars), consts, strict=True))
    inputs = list(map(defined, jaxpr.invars))
    operations = [
        Operation(eqn, list(map(used, eqn.invars)), list(map(defined, eqn.outvars)), axes)
        for eqn in jaxpr.eqns
    ]
    return Graph(inputs, constants, operations, list(map(used, jaxpr.outvars)), axes)


def _value_of(aval: Any) -> Value:
    """What is no array, such as the token of an effect, has no dtype."""
    shape, dtype = getattr(aval, "shape", ()), getattr(aval, "dtype", np.dtype(object))
    return Value(shape, dtype, getattr(aval, "weak_type", False))


def _copied(constant: Any) -> Any:
    """JAX's own arrays cannot change, but it only points to NumPy's."""
    if isinstance(constant, jax.Array) or np.ndim(constant) == 0:
        return constant
    return np.array(constant)


def _name_of(primitive: str, outputs: list[Value]) -> str:
    if primitive == _EXPANDED:
        differentiable = any(jnp.issubdtype(value.dtype, jnp.inexact) for value in outputs)
        return CUSTOM if differentiable else CALL
    if primitive == "custom_jvp_call":
        return CUSTOM
    return CALL if primitive in _CALLS else primitive


def _scan_counts(params: dict[str, Any], inputs: int) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "num_consts" in params:  # before JAX 0.11
        return params["num_consts"], params["num_carry"]
    consts, carried, _ = params["ft_in"].update(range(inputs)).unpack()
    return len(list(consts)), len(list(carried))


def _readable(param: Any, axes: Axes) -> Any:
    """A jaxpr as a graph, and a callback as the user's function."""
    if isinstance(param, Jaxpr | ClosedJaxpr):
        return _graph_of(param, axes)
    if isinstance(param, tuple) and any(isinstance(one, Jaxpr | ClosedJaxpr) for one in param):
        return tuple(_readable(one, axes) for one in param)
    return getattr(param, "callback_func", param)


def _graphs_in(param: Any) -> Iterator[Graph]:
    if isinstance(param, Graph):
        yield param
    elif type(param) is tuple:
        for one in param:
            yield from _graphs_in(one)
