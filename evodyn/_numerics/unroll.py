"""A function of small arrays, rewritten as arithmetic on one vector per entry.

`jax.vmap` leaves tiny axes innermost, where the compiler cannot vectorise. Here every array becomes
a NumPy array of objects, each a vector over the batch: reshaping and indexing cost nothing, and
what is left fuses into a few loops. An operation with no rule here goes through `jax.vmap`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from evodyn._numerics.elementary import VECTORISED

_ELEMENTWISE = frozenset(
    "abs acos add add_any and asin atan atan2 cbrt ceil clamp convert_element_type copy cos cosh "
    "div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic "
    "lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square "
    "stop_gradient sub tan tanh xor".split()
)
_FOLDS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_MOVES: dict[str, Callable[..., Any]] = {
    "reshape": lambda x, dimensions, new_sizes, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    "rev": lambda x, dimensions, **_: np.flip(x, dimensions),
    "concatenate": lambda *xs, dimension, **_: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis, **_: np.stack(xs, axis),
    "split": lambda x, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda x, axis, **_: [
        part.squeeze(axis) for part in np.split(x, x.shape[axis], axis)
    ],
    "slice": lambda x, start_indices, limit_indices, strides, **_: x[
        (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    ],
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, tuple(set(range(len(shape))) - set(broadcast_dimensions))), shape
    ),
}


def cells(items: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """An array of objects."""
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape)


def operations(program: ClosedJaxpr) -> int:
    """How many operations on vectors a program becomes."""
    return sum(_cost(eqn) for eqn in _equations(program))


def _equations(program: ClosedJaxpr) -> Iterator[JaxprEqn]:
    for eqn in program.jaxpr.eqns:
        inner = _inner(eqn)
        yield from _equations(inner) if inner else [eqn]


def _cost(eqn: JaxprEqn) -> int:
    if eqn.primitive.name in _MOVES:
        return 0
    sizes = [getattr(var.aval, "size", 1) for var in (*eqn.invars, *eqn.outvars)]
    return sizes[0] * sizes[1] if eqn.primitive.name == "dot_general" else max(sizes, default=0)


def _inner(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """The program that an equation merely calls. Derivatives have been taken by now."""
    name = eqn.primitive.name
    if name in ("jit", "pjit"):
        return eqn.params["jaxpr"]
    return eqn.params["call_jaxpr"] if name in ("custom_jvp_call", "closed_call") else None


def unrolled(program: ClosedJaxpr, arguments: Sequence[np.ndarray], width: int) -> list[np.ndarray]:
    """Run `program` on arrays of objects, each of shape (width,), or () if all lanes share it."""
    values: dict[Any, np.ndarray] = dict(zip(program.jaxpr.invars, arguments, strict=True))
    for var, constant in zip(program.jaxpr.constvars, program.consts, strict=True):
        values[var] = _constant(constant, var.aval)

    def read(var: Any) -> np.ndarray:
        return _constant(var.val, var.aval) if isinstance(var, Literal) else values[var]

    for eqn in program.jaxpr.eqns:
        results = _apply(eqn, [read(var) for var in eqn.invars], width)
        results = results if isinstance(results, list) else [results]
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(var) for var in program.jaxpr.outvars]


def _constant(value: Any, aval: Any) -> np.ndarray:
    if isinstance(value, Tracer) or jnp.issubdtype(aval.dtype, jax.dtypes.extended):
        return cells(list(value.ravel()), aval.shape)
    return cells(list(np.asarray(value, aval.dtype).ravel()), aval.shape)


def _apply(eqn: JaxprEqn, inputs: list[np.ndarray], width: int) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if inner := _inner(eqn):
        return unrolled(inner, inputs, width)
    if name in _MOVES:
        return _MOVES[name](*inputs, **params)
    aval: Any = eqn.outvars[0].aval if eqn.outvars else None
    doubles = all(getattr(var.aval, "dtype", None) == "float64" for var in eqn.invars)
    if name == "iota":
        return _constant(np.indices(aval.shape)[params["dimension"]], aval)
    if name in _ELEMENTWISE:
        own = VECTORISED.get(name) if doubles else None
        operation = _on_lanes(own or partial(eqn.primitive.bind, **params), width)
        columns = [np.broadcast_to(x, aval.shape).ravel() for x in inputs]
        return cells([operation(*row) for row in zip(*columns, strict=True)], aval.shape)
    if all(x.size for x in inputs):
        if name in _FOLDS:
            axes = params["axes"]
            rows = np.moveaxis(inputs[0], axes, range(-len(axes), 0)).reshape(aval.size, -1)
            return cells([reduce(_on_lanes(_FOLDS[name], width), row) for row in rows], aval.shape)
        if name == "dot_general" and doubles:
            return cells(_products(inputs, params["dimension_numbers"], width), aval.shape)
        if name == "pad" and all(min(c) >= 0 for c in params["padding_config"]):
            padded = np.broadcast_to(inputs[1], aval.shape).copy()
            places = zip(params["padding_config"], aval.shape, strict=True)
            padded[(*(slice(a, n - b, gap + 1) for (a, b, gap), n in places), ...)] = inputs[0]
            return padded
    return _vmapped(eqn, inputs, width)


def _on_lanes(operation: Callable[..., Any], width: int) -> Callable[..., Any]:
    def apply(*items: Any) -> Any:
        if any(item.ndim for item in items):
            items = tuple(item if item.ndim else lax.broadcast(item, (width,)) for item in items)
        return operation(*items)

    return apply


def _products(inputs: list[np.ndarray], dimensions: Any, width: int) -> list[Any]:
    sides = []
    for x, summed, shared in zip(inputs, *dimensions, strict=True):
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *shared)]
        sizes = [int(np.prod([x.shape[axis] for axis in axes])) for axes in (shared, free, summed)]
        sides.append(x.transpose([*shared, *free, *summed]).reshape(sizes))
    add, multiply = _on_lanes(lax.add, width), _on_lanes(lax.mul, width)
    return [
        reduce(add, map(multiply, row, column))
        for left, right in zip(*sides, strict=True)
        for row in left
        for column in right
    ]


def _vmapped(eqn: JaxprEqn, inputs: list[np.ndarray], width: int) -> list[np.ndarray]:
    arrays, axes = [], []
    for x, var in zip(inputs, eqn.invars, strict=True):
        lanes = (width,) * any(item.ndim for item in x.flat)
        items = [jnp.broadcast_to(item, lanes) for item in x.flat]
        empty = not items
        stacked = jnp.zeros(0, var.aval.dtype) if empty else jnp.stack(items)  # type: ignore
        arrays.append(stacked.reshape(x.shape + lanes))
        axes.append(x.ndim if lanes else None)

    def bind(*arrays: Any) -> list[Any]:
        result = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))
        return result if eqn.primitive.multiple_results else [result]

    lanes = (width,) * any(axis is not None for axis in axes)
    results = (jax.vmap(bind, axes, -1) if lanes else bind)(*arrays)
    shapes: list[Any] = [var.aval for var in eqn.outvars]
    return [
        cells(list(result.reshape(aval.size, *lanes)), aval.shape)
        for result, aval in zip(results, shapes, strict=True)
    ]
