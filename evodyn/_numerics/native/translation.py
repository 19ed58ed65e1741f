"""From a jaxpr to assembly, one equation at a time."""

from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.extend.random import threefry_prng_impl as threefry

from evodyn._numerics import elementary
from evodyn._numerics.fingerprint import equations
from evodyn._numerics.native.assembly import INDEX, Cells, Unsupported, cells, is_constant
from evodyn._numerics.native.indexing import Indexing

MAX_CELLS = 2**15  # in one array

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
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
    "empty": lambda shape, **_: np.full(shape, None),
    # The two words of a random key lie in one cell.
    "random_unwrap": lambda x, **_: np.array(x.tolist(), object),
    "random_wrap": lambda x, **_: cells(list(map(tuple, x.reshape(-1, 2))), x.shape[:-1]),
}
_RANDOM: dict[str, Callable[..., Any]] = {
    "random_fold_in": lambda key, data: threefry.fold_in(key, data),
    "random_split": lambda key, shape: threefry.split(key, shape),
    "random_bits": lambda key, bit_width, shape: threefry.random_bits(key, bit_width, shape),
}


@cache
def _traced(
    function: Callable[..., Any], dtypes: Any, shapes: Any, params: Any = ()
) -> ClosedJaxpr:
    examples = map(jax.ShapeDtypeStruct, shapes, dtypes)
    return jax.make_jaxpr(partial(function, **dict(params)))(*examples)


class Translation(Indexing):
    """With `fast_exp`, exp, log, sin and cos are written out, not called in the C library."""

    def __init__(self, width: int, fast_exp: bool) -> None:
        super().__init__(width)
        self._fast = fast_exp
        self._written_out = elementary.COMPOSED | (elementary.VECTORISED if fast_exp else {})

    def run(self, program: Any, *arguments: Cells) -> list[Cells]:
        jaxpr = getattr(program, "jaxpr", program)
        values: dict[Any, Cells] = dict(zip(jaxpr.invars, arguments, strict=True))
        constants = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))

        def read(var: Any) -> Cells:
            if isinstance(var, Literal) or var in constants:
                return _constant(var.val if isinstance(var, Literal) else constants[var], var.aval)
            return values[var]

        for eqn in _needed(jaxpr):
            results = self._equation(eqn, list(map(read, eqn.invars)))
            values.update(
                zip(eqn.outvars, results if type(results) is list else [results], strict=True)
            )
        return list(map(read, jaxpr.outvars))

    def _equation(self, eqn: JaxprEqn, x: list[Cells]) -> Any:
        name, params = eqn.primitive.name, eqn.params
        avals: list[Any] = [var.aval for var in eqn.outvars]
        if eqn.effects or not avals or any(aval.size > MAX_CELLS for aval in avals):
            raise Unsupported(name)
        if not any(aval.size for aval in avals):
            return [np.empty(aval.shape, object) for aval in avals]
        if name in _CALLS:
            return self.run(params[_CALLS[name]], *x)
        if name == "random_wrap" and params["impl"] is not threefry:
            raise Unsupported(params["impl"])
        if name in _MOVES:
            return _MOVES[name](*x, **params)
        if name in _RANDOM:
            return self._random(name, x, params)
        if any(jnp.issubdtype(aval.dtype, jax.dtypes.extended) for aval in avals):
            raise Unsupported(name)
        if method := getattr(self, f"_do_{name.replace('-', '_')}", None):
            return method(eqn, avals[0], *x)
        if name in _FOLDS:
            return self._fold(_FOLDS[name], x[0], params["axes"], avals[0])
        if name in self._written_out and avals[0].dtype.name in ("float64", "uint32"):
            dtypes = tuple(var.aval.dtype for var in eqn.invars)  # pyright: ignore
            program = _traced(self._written_out[name], dtypes, tuple(one.shape for one in x))
            return self.run(program, *x)
        options = {key: params[key] for key in _OPTIONS if key in params}
        return self.each("add" if name == "add_any" else name, *x, **options)

    def each(self, name: str, *x: Cells, **options: Any) -> Cells:
        spread = np.broadcast(*x)
        rows: Any = spread if len(x) > 1 else zip(*(one.flat for one in x), strict=True)
        return cells([self.apply(name, *row, **options) for row in rows], spread.shape)

    def _fold(self, name: str, x: Cells, axes: Any, aval: Any) -> Cells:
        if not x.size:
            start = {"add": 0, "or": 0, "mul": 1, "and": 1, "max": -np.inf, "min": np.inf}[name]
            return _constant(np.full(aval.shape, start), aval)
        rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(aval.size, -1)
        return cells([reduce(partial(self.apply, name), row) for row in rows], aval.shape)

    def _random(self, name: str, x: list[Cells], params: dict[str, Any]) -> Cells:
        if any(one.ndim for one in x):
            raise Unsupported("an array of random keys")
        x = [_MOVES["random_unwrap"](x[0]), *x[1:]]
        signature = ("uint32",) * len(x), tuple(one.shape for one in x), tuple(params.items())
        (result,) = self.run(_traced(_RANDOM[name], *signature), *x)
        return result if name == "random_bits" else _MOVES["random_wrap"](result)

    def _do_sin(self, eqn: JaxprEqn, aval: Any, x: Cells) -> Cells:
        """The C library is left with the lanes whose angle is huge, or not a number."""
        name = eqn.primitive.name
        if not self._fast or aval.dtype != np.float64:
            return self.each(name, x)
        quarters = (("quarters", int(name == "cos")),)
        (near,) = self.run(_traced(elementary.sine, (aval.dtype,), (x.shape,), quarters), x)
        limit, zero = (_constant(value, aval.update(shape=())) for value in (elementary.TURNS, 0))
        small = self.each("lt", self.each("abs", x), limit)
        far = self.each(name, self.each("select_n", small, x, zero))
        return self.each("select_n", small, far, near)

    _do_cos = _do_sin

    def _do_iota(self, eqn: JaxprEqn, aval: Any) -> Cells:
        return _constant(np.indices(aval.shape)[eqn.params["dimension"]], aval)

    def _do_iota_2x32_shape(self, _: JaxprEqn, aval: Any) -> list[Cells]:
        counts = np.arange(aval.size).reshape(aval.shape)
        return [_constant(0 * counts, aval), _constant(counts, aval)]

    def _do_platform_index(self, eqn: JaxprEqn, aval: Any) -> Cells:
        suits = [names is None or "cpu" in names for names in eqn.params["platforms"]]
        return _constant(suits.index(True), aval)

    def _do_pad(self, eqn: JaxprEqn, aval: Any, x: Cells, filler: Cells) -> Cells:
        if any(min(one) < 0 for one in eqn.params["padding_config"]):
            raise Unsupported("negative padding")
        padded = np.broadcast_to(filler, aval.shape).copy()
        places = zip(eqn.params["padding_config"], aval.shape, strict=True)
        padded[(*(slice(a, n - b, gap + 1) for (a, b, gap), n in places), ...)] = x
        return padded

    def _do_dot_general(self, eqn: JaxprEqn, aval: Any, *pair: Cells) -> Cells:
        sides = []
        for x, summed, shared in zip(pair, *eqn.params["dimension_numbers"], strict=True):
            free = [axis for axis in range(x.ndim) if axis not in (*summed, *shared)]
            sizes = [
                np.prod([x.shape[a] for a in axes], dtype=int) for axes in (shared, free, summed)
            ]
            x = self.each("convert_element_type", x, new_dtype=aval.dtype)
            sides.append(x.transpose([*shared, *free, *summed]).reshape(sizes))
        if aval.size * sides[0].shape[-1] > MAX_CELLS or aval.dtype == bool:
            raise Unsupported("a large product")
        left, right = np.broadcast_arrays(sides[0][:, :, None], sides[1][:, None])
        pairs = zip(left.reshape(aval.size, -1), right.reshape(aval.size, -1), strict=True)
        return cells([self.dot(a, b, aval.dtype) for a, b in pairs], aval.shape)

    def _do_cumsum(self, eqn: JaxprEqn, _: Any, x: Cells, name: str = "add") -> Cells:
        axis, way = eqn.params["axis"], -1 if eqn.params["reverse"] else 1
        slices = np.split(x, x.shape[axis], axis)[::way]
        return np.concatenate(list(accumulate(slices, partial(self.each, name)))[::way], axis)

    def _do_cumprod(self, eqn: JaxprEqn, aval: Any, x: Cells) -> Cells:
        return self._do_cumsum(eqn, aval, x, "mul")

    def _do_sort(self, eqn: JaxprEqn, aval: Any, *x: Cells) -> list[Cells]:
        """By insertion, with NaN last."""
        if aval.ndim > 1 or aval.size > 64 or eqn.params["num_keys"] > 1:
            raise Unsupported("a large sort")
        rows = np.array(x, object).T
        for at in (at for end in range(len(rows)) for at in range(end, 0, -1)):
            a, b, pair = rows[at - 1, 0], rows[at, 0], rows[at - 1 : at + 1]
            ordered = self.apply("or", self.apply("le", a, b), self.apply("ne", b, b))
            pair[:] = self.choose(ordered, pair, pair[::-1])
        return list(rows.T)

    def _do_dynamic_slice(self, _: JaxprEqn, aval: Any, x: Cells, *starts: Cells) -> Cells:
        return self.window(x, aval.dtype, [one.item() for one in starts], aval.shape)

    def _do_dynamic_update_slice(
        self, _: JaxprEqn, aval: Any, x: Cells, part: Cells, *starts: Cells
    ) -> Cells:
        return self.updated(x, aval.dtype, part, [one.item() for one in starts])

    def _do_gather(self, eqn: JaxprEqn, aval: Any, x: Cells, indices: Cells) -> Cells:
        return self.gather(x, aval.dtype, indices, eqn.params)

    def _do_scatter(self, eqn: JaxprEqn, aval: Any, x: Cells, indices: Cells, new: Cells) -> Cells:
        return self.scatter(x, aval.dtype, indices, new, eqn.params, lambda _, part: part)

    def _do_scatter_add(
        self, eqn: JaxprEqn, aval: Any, x: Cells, indices: Cells, new: Cells
    ) -> Cells:
        return self.scatter(x, aval.dtype, indices, new, eqn.params, partial(self.each, "add"))

    def _do_cond(self, eqn: JaxprEqn, _: Any, which: Cells, *x: Cells) -> list[Cells]:
        """As under `jax.vmap`, every branch is computed."""
        if is_constant(which.item()):
            return self.run(eqn.params["branches"][int(which.item())], *x)
        results = zip(*(self.run(branch, *x) for branch in eqn.params["branches"]), strict=True)
        return [self.each("select_n", which, *cases) for cases in results]

    def _do_while(self, eqn: JaxprEqn, _: Any, *x: Cells) -> list[Cells]:
        params, first = eqn.params, eqn.params["cond_nconsts"]
        last = first + params["body_nconsts"]
        return self.loop(
            list(x[last:]),
            [var.aval.dtype for var in eqn.outvars],  # pyright: ignore
            lambda now: self.run(params["cond_jaxpr"], *x[:first], *now)[0].item(),
            lambda now: self.run(params["body_jaxpr"], *x[first:last], *now),
        )

    def _do_scan(self, eqn: JaxprEqn, _: Any, *x: Cells) -> list[Cells]:
        params, first, carried = eqn.params, eqn.params["num_consts"], eqn.params["num_carry"]
        length, one = np.int64(params["length"]), np.int64(1)
        dtypes = [var.aval.dtype for var in (*eqn.invars, *eqn.outvars)]  # pyright: ignore
        given, made = dtypes[first + carried : len(x)], dtypes[len(x) :]

        def body(now: list[Cells]) -> list[Cells]:
            index = now[0].item()
            at = [self.apply("sub", length - 1, index) if params["reverse"] else index]
            at += [np.int64(0)] * 32
            rows = [
                self.window(xs, dtype, at[: xs.ndim], (1, *xs.shape[1:]))[0, ...]
                for xs, dtype in zip(x[first + carried :], given, strict=True)
            ]
            new = self.run(params["jaxpr"], *x[:first], *now[1 : 1 + carried], *rows)
            for k in range(carried, len(new)):
                new[k] = self.updated(now[1 + k], made[k], new[k][None], at[: 1 + new[k].ndim])
            return [cells([self.apply("add", index, one)], ()), *new]

        start = [cells([np.int64(0)], ()), *x[first : first + carried]]
        start += [np.full(var.aval.shape, None) for var in eqn.outvars[carried:]]  # pyright: ignore
        test = lambda now: self.apply("lt", now[0].item(), length)  # noqa: E731
        return self.loop(start, [INDEX, *made], test, body)[1:]


def operations(program: Any) -> int:
    """Roughly how many instructions a program needs: one for each number that it computes."""
    return sum(
        max((getattr(var.aval, "size", 0) for var in (*eqn.invars, *eqn.outvars)), default=0)
        for eqn in equations(program)
        if eqn.primitive.name not in (*_MOVES, *_CALLS, *_CONTROL)
    )


def _needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations on which a result depends."""
    wanted, kept = set(map(id, jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not wanted.isdisjoint(map(id, eqn.outvars)):
            wanted.update(map(id, eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def _constant(value: Any, aval: Any) -> Cells:
    if aval.size > MAX_CELLS or jnp.issubdtype(aval.dtype, jax.dtypes.extended):
        raise Unsupported("a constant")
    return cells(list(np.asarray(value, aval.dtype).ravel()), aval.shape)
