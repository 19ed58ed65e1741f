"""From a graph to assembly, one operation at a time.

What is not translated exactly is `Unsupported`: an operation, a param or a type that is not listed.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from evodyn._numerics import elementary
from evodyn._numerics.jaxprs import CALL, CUSTOM, THREEFRY, Graph, Operation, Value, trace
from evodyn._numerics.native.assembly import (
    INDEX,
    TYPES,
    Cells,
    Unsupported,
    cells,
    flushed,
    is_constant,
)
from evodyn._numerics.native.indexing import Indexing

MAX_CELLS = 2**15  # in one array
MAX_OPERANDS = 64  # NumPy broadcasts no more at once

_CALLS = CALL, CUSTOM
# Params that are translated, or that cannot change a value.
_KNOWN_PARAMS = {
    *"axes axis bit_width body body_consts branches broadcast_dimensions carried consts".split(),
    *"dimension dimension_numbers dimensions dtype fill_value impl length limit_indices".split(),
    *"mode new_dtype new_sizes num_keys padding_config permutation platforms reps reverse".split(),
    *"preferred_element_type rounding_method shape sizes slice_sizes start_indices strides".split(),
    *"test test_consts y accuracy branches_platforms indices_are_sorted is_stable".split(),
    *"out_sharding sharding unique_indices unroll update_jaxpr weak_type".split(),
}
# Params that are known only with these values.
_USUAL_PARAMS: dict[str, tuple[Any, ...]] = {
    "axis_index_groups": (None,),
    "num_streams": (1,),
    "out_dtype": (None,),
    "precision": (None, *((one, one) for one in lax.Precision)),
    "update_consts": ((),),
}
_FOLDS = {"reduce_sum": "add", "psum": "add", "reduce_prod": "mul"}
_FOLDS |= {f"reduce_{name}": name for name in ("max", "min", "and", "or")}
_CONTROL = "while", "scan", "cond", "dynamic_slice", "dynamic_update_slice"
_OPTIONS = "y", "new_dtype", "rounding_method"
_MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "stop_gradient"), lambda x, **_: x),
    "reshape": lambda x, dimensions, new_sizes, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    "rev": lambda x, dimensions, **_: np.flip(x, dimensions) if dimensions else x,
    "concatenate": lambda *xs, dimension, **_: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis, **_: np.stack(xs, axis),
    "tile": lambda x, reps, **_: np.tile(x, reps),
    "split": lambda x, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda x, axis, **_: [one.squeeze(axis) for one in np.split(x, x.shape[axis], axis)],
    "slice": lambda x, start_indices, limit_indices, strides, **_: x[
        (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    ],
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, tuple(set(range(len(shape))) - set(broadcast_dimensions))), shape
    ),
    # The two words of a random key lie in one cell.
    "random_unwrap": lambda x, **_: np.array(x.tolist(), object),
    "random_wrap": lambda x, **_: cells(list(map(tuple, x.reshape(-1, 2))), x.shape[:-1]),
}
_RANDOM: dict[str, Callable[..., Any]] = {
    "random_fold_in": lambda key, data: THREEFRY.fold_in(key, data),
    "random_split": lambda key, shape: THREEFRY.split(key, shape),
    "random_bits": lambda key, bit_width, shape: THREEFRY.random_bits(key, bit_width, shape),
}


@cache
def _traced(function: Callable[..., Any], dtypes: Any, shapes: Any, params: Any = ()) -> Graph:
    examples = map(jax.ShapeDtypeStruct, shapes, dtypes)
    return trace(partial(function, **dict(params)), *examples)[0]


class Translation(Indexing):
    """With `fast_exp`, exp, log, sin and cos are written out, not called in the C library."""

    def __init__(self, width: int, fast_exp: bool) -> None:
        super().__init__(width)
        self._fast = fast_exp
        self._written_out = elementary.COMPOSED | (elementary.VECTORISED if fast_exp else {})

    def run(self, graph: Graph, *arguments: Cells) -> list[Cells]:
        known = dict(zip(graph.inputs, arguments, strict=True))

        def read(value: Value) -> Cells:
            return known[value] if value in known else _constant(graph.constants[value], value)

        for operation in graph.needed_operations():
            _require_known(operation)
            results = self._operation(operation, list(map(read, operation.inputs)))
            results = results if type(results) is list else [results]
            known.update(zip(operation.outputs, results, strict=True))
        return list(map(read, graph.outputs))

    def _operation(self, operation: Operation, x: list[Cells]) -> Any:
        name, params, outputs = operation.name, operation.params, operation.outputs
        if not any(value.size for value in outputs):
            return [np.empty(value.shape, object) for value in outputs]
        if name in _CALLS:
            return self.run(params["body"], *x)
        if name in _MOVES:
            return _MOVES[name](*x, **params)
        if name in _RANDOM:
            return self._random(name, x, params)
        if any(map(_is_key, (*operation.inputs, *outputs))):
            raise Unsupported(f"{name} of a random key")
        if method := getattr(self, f"_do_{name.replace('-', '_')}", None):
            return method(operation, outputs[0], *x)
        if name in _FOLDS:
            return self._fold(_FOLDS[name], x[0], params["axes"], outputs[0])
        if name in self._written_out and outputs[0].dtype.name in ("float64", "uint32"):
            dtypes = tuple(value.dtype for value in operation.inputs)
            graph = _traced(self._written_out[name], dtypes, tuple(one.shape for one in x))
            return self.run(graph, *x)
        options = {key: params[key] for key in _OPTIONS if key in params}
        return self.each(name, *x, **options)

    def each(self, name: str, *x: Cells, **options: Any) -> Cells:
        if len(x) > MAX_OPERANDS or not x:
            raise Unsupported(f"{name} of {len(x)} arrays")
        spread = np.broadcast(*x)
        rows: Any = spread if len(x) > 1 else zip(*(one.flat for one in x), strict=True)
        return cells([self.apply(name, *row, **options) for row in rows], spread.shape)

    def _fold(self, name: str, x: Cells, axes: Any, result: Value) -> Cells:
        if not all(isinstance(axis, int | np.integer) for axis in axes):
            raise Unsupported("a sum over a named axis")
        if not x.size:
            if name not in ("add", "mul") and result.dtype != bool:
                raise Unsupported(f"the {name} of no numbers")
            return _constant(np.full(result.shape, name in ("mul", "and", "min")), result)
        rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(result.size, -1)
        if name == "add":
            rows = self._from_zero(rows, 1, result.dtype)
        return cells([reduce(partial(self.apply, name), row) for row in rows], result.shape)

    def _from_zero(self, x: Cells, axis: int, dtype: np.dtype, first: int = 0) -> Cells:
        """The terms of a sum, with 0 added to the first, so that no sum of several is −0."""
        if x.shape[axis] == 1:
            return x
        terms = np.split(x, x.shape[axis], axis)
        terms[first] = self.each("add", terms[first], cells([dtype.type(0)], ()))
        return np.concatenate(terms, axis)

    def _random(self, name: str, x: list[Cells], params: dict[str, Any]) -> Cells:
        if any(one.ndim for one in x):
            raise Unsupported("an array of random keys")
        x = [_MOVES["random_unwrap"](x[0]), *x[1:]]
        options = tuple((key, params[key]) for key in ("bit_width", "shape") if key in params)
        signature = ("uint32",) * len(x), tuple(one.shape for one in x), options
        (words,) = self.run(_traced(_RANDOM[name], *signature), *x)
        return words if name == "random_bits" else _MOVES["random_wrap"](words)

    def _do_add(self, _: Operation, result: Value, a: Cells, b: Cells) -> Cells:
        """As in XLA, adding an array of zeros changes nothing, not even a −0."""
        for zeros, other in (b, a), (a, b):
            if all(is_constant(cell) and cell == 0 for cell in zeros.flat):
                if not all(map(is_constant, other.flat)):
                    return np.broadcast_to(other, result.shape)
        return self.each("add", a, b)

    _do_add_any = _do_add

    def _do_sin(self, operation: Operation, result: Value, x: Cells) -> Cells:
        """The C library is left with the lanes whose angle is huge, or not a number."""
        name = operation.name
        if not self._fast or result.dtype != np.float64:
            return self.each(name, x)
        quarters = (("quarters", int(name == "cos")),)
        (near,) = self.run(_traced(elementary.sine, (result.dtype,), (x.shape,), quarters), x)
        limit, zero = (cells([np.float64(value)], ()) for value in (elementary.TURNS, 0))
        small = self.each("lt", self.each("abs", x), limit)
        far = self.each(name, self.each("select_n", small, x, zero))
        return self.each("select_n", small, far, near)

    _do_cos = _do_sin

    def _do_empty(self, _: Operation, result: Value) -> Cells:
        return _constant(np.zeros(result.shape), result)

    def _do_iota(self, operation: Operation, result: Value) -> Cells:
        return _constant(np.indices(result.shape)[operation.params["dimension"]], result)

    def _do_iota_2x32_shape(self, _: Operation, result: Value) -> list[Cells]:
        counts = np.arange(result.size).reshape(result.shape)
        return [_constant(0 * counts, result), _constant(counts, result)]

    def _do_platform_index(self, operation: Operation, result: Value) -> Cells:
        suits = [names is None or "cpu" in names for names in operation.params["platforms"]]
        return _constant(suits.index(True), result)

    def _do_pad(self, operation: Operation, result: Value, x: Cells, filler: Cells) -> Cells:
        if any(min(one) < 0 for one in operation.params["padding_config"]):
            raise Unsupported("negative padding")
        padded = np.broadcast_to(filler, result.shape).copy()
        places = zip(operation.params["padding_config"], result.shape, strict=True)
        padded[(*(slice(a, n - b, gap + 1) for (a, b, gap), n in places), ...)] = x
        return padded

    def _do_dot_general(self, operation: Operation, result: Value, *pair: Cells) -> Cells:
        sides = []
        for x, summed, shared in zip(pair, *operation.params["dimension_numbers"], strict=True):
            free = [axis for axis in range(x.ndim) if axis not in (*summed, *shared)]
            sizes = [
                np.prod([x.shape[a] for a in axes], dtype=int) for axes in (shared, free, summed)
            ]
            x = self.each("convert_element_type", x, new_dtype=result.dtype)
            sides.append(x.transpose([*shared, *free, *summed]).reshape(sizes))
        if result.size * sides[0].shape[-1] > MAX_CELLS or result.dtype == bool:
            raise Unsupported("a large product")
        left, right = np.broadcast_arrays(sides[0][:, :, None], sides[1][:, None])
        pairs = zip(left.reshape(result.size, -1), right.reshape(result.size, -1), strict=True)
        return cells([self.dot(a, b, result.dtype) for a, b in pairs], result.shape)

    def _do_cumsum(self, operation: Operation, result: Value, x: Cells) -> Cells:
        first = -1 if operation.params["reverse"] else 0
        terms = self._from_zero(x, operation.params["axis"], result.dtype, first)
        return self._accumulated("add", terms, **operation.params)

    def _do_cumprod(self, operation: Operation, _: Value, x: Cells) -> Cells:
        return self._accumulated("mul", x, **operation.params)

    def _accumulated(self, name: str, x: Cells, axis: int, reverse: bool) -> Cells:
        way = -1 if reverse else 1
        slices = np.split(x, x.shape[axis], axis)[::way]
        return np.concatenate(list(accumulate(slices, partial(self.each, name)))[::way], axis)

    def _do_sort(self, operation: Operation, result: Value, *x: Cells) -> list[Cells]:
        """By insertion, with NaN last."""
        if len(result.shape) > 1 or result.size > 64 or operation.params["num_keys"] > 1:
            raise Unsupported("a large sort")
        rows = np.array(x, object).T
        for at in (at for end in range(len(rows)) for at in range(end, 0, -1)):
            a, b, pair = rows[at - 1, 0], rows[at, 0], rows[at - 1 : at + 1]
            ordered = self.apply("or", self.apply("le", a, b), self.apply("ne", b, b))
            pair[:] = self.choose(ordered, pair, pair[::-1])
        return list(rows.T)

    def _do_dynamic_slice(self, _: Operation, result: Value, x: Cells, *starts: Cells) -> Cells:
        return self.window(x, result.dtype, [one.item() for one in starts], result.shape)

    def _do_dynamic_update_slice(
        self, _: Operation, result: Value, x: Cells, part: Cells, *starts: Cells
    ) -> Cells:
        return self.updated(x, result.dtype, part, [one.item() for one in starts])

    def _do_gather(self, operation: Operation, result: Value, x: Cells, indices: Cells) -> Cells:
        return self.gather(x, result.dtype, indices, operation.params)

    def _do_scatter(
        self, operation: Operation, result: Value, x: Cells, indices: Cells, new: Cells
    ) -> Cells:
        if operation.graphs:
            raise Unsupported("x.at[k].apply(f)")
        return self.scatter(x, result.dtype, indices, new, operation.params, lambda _, part: part)

    def _do_scatter_add(
        self, operation: Operation, result: Value, x: Cells, indices: Cells, new: Cells
    ) -> Cells:
        return self.scatter(
            x, result.dtype, indices, new, operation.params, partial(self.each, "add")
        )

    def _do_polynomial(
        self, operation: Operation, result: Value, x: Cells, *coefficients: Cells
    ) -> Cells:
        """By Horner's rule. The constant term comes first."""
        total = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            total = self.each("fmuladd", total, x, coefficient)
        return total

    def _do_cond(self, operation: Operation, _: Any, which: Cells, *x: Cells) -> list[Cells]:
        """As under `jax.vmap`, every branch is computed."""
        if is_constant(which.item()):
            return self.run(operation.params["branches"][int(which.item())], *x)
        results = zip(
            *(self.run(branch, *x) for branch in operation.params["branches"]), strict=True
        )
        return [self.each("select_n", which, *cases) for cases in results]

    def _do_while(self, operation: Operation, _: Any, *x: Cells) -> list[Cells]:
        params, first = operation.params, operation.params["test_consts"]
        last = first + params["body_consts"]
        if params["test"].outputs[0].shape:
            raise Unsupported("a loop under jax.vmap whose entries stop at different turns")
        return self.loop(
            list(x[last:]),
            [value.dtype for value in operation.outputs],
            lambda now: self.run(params["test"], *x[:first], *now)[0].item(),
            lambda now: self.run(params["body"], *x[first:last], *now),
        )

    def _do_scan(self, operation: Operation, _: Any, *x: Cells) -> list[Cells]:
        params, first, carried = (
            operation.params,
            operation.params["consts"],
            operation.params["carried"],
        )
        length, one = np.int64(params["length"]), np.int64(1)
        given = [value.dtype for value in operation.inputs[first + carried :]]
        made = [value.dtype for value in operation.outputs]
        if not length:
            raise Unsupported("a scan of no length")

        def body(now: list[Cells]) -> list[Cells]:
            index = now[0].item()
            at = [self.apply("sub", length - 1, index) if params["reverse"] else index]
            at += [np.int64(0)] * 32
            rows = [
                self.window(xs, dtype, at[: xs.ndim], (1, *xs.shape[1:]))[0, ...]
                for xs, dtype in zip(x[first + carried :], given, strict=True)
            ]
            new = self.run(params["body"], *x[:first], *now[1 : 1 + carried], *rows)
            for k in range(carried, len(new)):
                new[k] = self.updated(now[1 + k], made[k], new[k][None], at[: 1 + new[k].ndim])
            return [cells([self.apply("add", index, one)], ()), *new]

        start = [cells([np.int64(0)], ()), *x[first : first + carried]]
        start += [np.full(value.shape, None) for value in operation.outputs[carried:]]
        test = lambda now: self.apply("lt", now[0].item(), length)  # noqa: E731
        return self.loop(start, [INDEX, *made], test, body)[1:]


def arithmetic_in(graph: Graph) -> int:
    """Roughly how many instructions a graph needs: one for each number that it computes."""
    return sum(
        max((value.size for value in (*operation.inputs, *operation.outputs)), default=0)
        for operation in graph.all_operations()
        if operation.name not in (*_MOVES, *_CALLS, *_CONTROL, "empty")
    )


def _require_known(operation: Operation) -> None:
    name = operation.name
    if operation.has_effects or not operation.outputs:
        raise Unsupported(f"{name}, which has an effect")
    for value in operation.outputs:
        if value.size > MAX_CELLS or not (value.dtype in TYPES or _is_key(value)):
            raise Unsupported(f"{name} of {value.size} numbers of type {value.dtype}")
    for key, param in operation.params.items():
        if key not in _KNOWN_PARAMS and not (key in _USUAL_PARAMS and param in _USUAL_PARAMS[key]):
            raise Unsupported(f"{name} with this {key}")
    if operation.params.get("impl", THREEFRY) is not THREEFRY:
        raise Unsupported("another generator of random numbers")


def _is_key(value: Value) -> bool:
    return value.dtype not in TYPES and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _constant(numbers: Any, value: Value) -> Cells:
    if value.size > MAX_CELLS or value.dtype not in TYPES:
        raise Unsupported(f"a constant of {value.size} numbers of type {value.dtype}")
    return cells(list(map(flushed, np.asarray(numbers, value.dtype).ravel())), value.shape)
