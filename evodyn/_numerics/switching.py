"""The switching functions of a traced program: where its result jumps, bends or may peak.

Each comparison, rounding or remainder of a moving value becomes a *level* and a *side*. The side of
a comparison is whether its level is positive, and that of a rounding is the level's floor. With its
sides held, the program is smooth. A *landmark* is a level that changes nothing when it crosses
zero, but beside which a brief peak may lie: a zero or an extremum of a steep function's argument,
if that reads the time. A bend that reads both the time and the state is a landmark too.

Only the operations that are listed here are understood. Any other that reads the time could hide a
switch or a peak, and is reported.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import IntFlag
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evodyn._numerics.jaxprs import CALL, CUSTOM, Graph, Operation, trace


class Reads(IntFlag):
    """What a value varies with. `CURVED` is not piecewise linear in time."""

    NOTHING = 0
    TIME = 1
    CURVED = 2
    STATE = 4
    OWN = 8  # the traits of the type whose growth this is
    CALLBACK = 16


MOVING = Reads.TIME | Reads.STATE
MAX_UNROLLED = 32  # turns of a loop, enough for a binary search

_ORDERS = {"gt": (0, False), "lt": (1, False), "le": (0, True), "ge": (1, True)}
_ORDERS |= {"lt_to": _ORDERS["lt"], "le_to": _ORDERS["le"]}
_JUMPS = {*_ORDERS, *"floor ceil round rem sign argmax argmin".split()}
_KINKS = {*"abs max min clamp reduce_max reduce_min".split()}
_STEEP = {*"exp exp2 expm1 exp2m1 tanh logistic erf erfc atan atanpi cosh sinh".split()}
_STEEP |= {*"pow integer_pow div rsqrt".split()}
_LINEAR = {
    *"add add_any sub neg select_n convert_element_type copy stop_gradient reshape squeeze".split(),
    *"broadcast_in_dim transpose rev concatenate stack slice dynamic_slice gather pad".split(),
    *"reduce_sum psum cumsum split unstack tile dynamic_update_slice scatter-add".split(),
    *"scatter-sub device_put name".split(),
}
# These make no peak that is much briefer than those of their arguments.
_GENTLE = {
    *"mul dot_general square one_minus_square polynomial fma fmuladd reduce_prod cumprod".split(),
    *"scatter-mul conv_general_dilated sqrt cbrt log log1p log2 log2p1 lgamma digamma".split(),
    *"sin cos tan sinpi cospi tanpi asin acos asinpi acospi asinh acosh atanh".split(),
}
_INSTANTS = {"eq", "ne", "eq_to", "is_finite"}  # They differ only for moments of no length.
_UNDERSTOOD = _STEEP | _LINEAR | _GENTLE | _INSTANTS


class Switch(NamedTuple):
    """One level. `source` says where it was written."""

    rounds: bool
    landmark: bool
    reads: Reads
    source: str


class Switching:
    """`graph` has inputs that vary with `reads`. Only one of them may be the time.

    It `hides_time` if the time enters a callback, a long loop or an operation that is not
    understood, where no switch can be found.
    """

    def __init__(self, graph: Graph, reads: list[Reads]) -> None:
        self._graph, self._reads = graph, reads
        self.switches, self.hides_time = list[Switch](), False
        names = {operation.name for operation in graph.all_operations()}
        may_jump = names & (_JUMPS | {"convert_element_type"})
        if not (may_jump or any(one & Reads.TIME for one in reads)):
            return
        walk = _Walk(None, None)
        examples = [value.example for value in graph.inputs]
        trace(lambda *x: walk.run(graph, x, reads)[0], *examples, axes=graph.axes)
        self.switches, self._count = walk.switches + walk.peak_switches, len(walk.switches)
        self.hides_time = walk.hides_time

        def levels(nudges: Array, *arguments: Any) -> list[Array]:
            (walk := _Walk(None, nudges)).run(graph, arguments, reads)
            return [jnp.concatenate([jnp.zeros(0), *x]) for x in (walk.levels, walk.peaks)]

        if self.switches:
            whole, _ = trace(levels, np.zeros(len(self.switches)), *examples, axes=graph.axes)
            self._levels = replace(whole, operations=whole.needed_operations())

    def held(self, sides: Array, *arguments: Any) -> list[Any]:
        """The graph's results, with every switch on the side given."""
        return _Walk(sides, None).run(self._graph, arguments, self._reads)[0]

    def levels(self, nudges: Array, *arguments: Any) -> Array:
        """Each level plus its nudge, which later levels take into account."""
        if self._count == len(self.switches):
            return self._levels(nudges, *arguments)[0]
        at = next(at for at, one in enumerate(self._reads) if one & Reads.TIME)

        def at_time(t: Array) -> list[Array]:
            return self._levels(nudges, *arguments[:at], t, *arguments[at + 1 :])

        (levels, _), (_, slopes) = jax.jvp(at_time, (arguments[at],), (jnp.ones(()),))
        return jnp.concatenate([levels, slopes + nudges[self._count :]])


class _Walk:
    """One evaluation of a graph, which collects its levels and the values that may peak."""

    def __init__(self, sides: Array | None, nudges: Array | None) -> None:
        self.sides, self.nudges = sides, nudges
        self.levels, self.peaks = list[Array](), list[Array]()
        self.switches, self.peak_switches = list[Switch](), list[Switch]()
        self.hides_time, self._calls = False, list[Operation]()

    def run(self, graph: Graph, arguments: Any, reads: Any) -> tuple[list[Any], list[Reads]]:
        known = graph.constants | dict(zip(graph.inputs, arguments, strict=True))
        varies = dict.fromkeys(graph.constants, Reads.NOTHING)
        varies.update(zip(graph.inputs, reads, strict=True))
        for operation in graph.operations:
            given = [known[value] for value in operation.inputs]
            self._calls.append(operation)
            results = self._operation(operation, given, [varies[one] for one in operation.inputs])
            self._calls.pop()
            for value, result, flags in zip(operation.outputs, *results, strict=True):
                known[value] = result
                # Whole numbers and truths are constant between switches.
                varies[value] = flags if value.is_real else Reads.NOTHING
        return [known[one] for one in graph.outputs], [varies[one] for one in graph.outputs]

    def _operation(self, operation: Operation, x: list[Any], reads: list[Reads]) -> Any:
        name, params, flags = operation.name, operation.params, reduce(or_, reads, Reads.NOTHING)
        timed = flags & MOVING == Reads.TIME
        if flags & MOVING and name == CALL:
            return self.run(params["body"], x, reads)
        if flags & MOVING and name == "cond":
            return self._cond(params["branches"], x, reads)
        # A level needs derivatives, which a callback may lack.
        if flags & MOVING and not flags & Reads.CALLBACK:
            if name == "scan" and timed and 0 < params["length"] <= MAX_UNROLLED:
                return self._scan(params, x, reads)
            cast = name == "convert_element_type" and np.dtype(params["new_dtype"]).kind in "iu"
            if name in _JUMPS or cast or name in _KINKS and timed:
                value = self._switched(name, params, list(map(jnp.asarray, x)), flags)
                smooth = name == "rem" or name in _KINKS
                (output,) = operation.outputs
                value = jnp.broadcast_to(value, output.shape).astype(output.dtype)
                return [value], [flags if smooth else Reads.NOTHING]
        factors = [bool(one & Reads.TIME) for one in reads]
        if any(factors):
            self._find_landmarks(operation, x, reads)
        results = operation(*x)
        scaled = name in ("mul", "dot_general") and sum(factors) < 2
        if any(factors) and not (name in _LINEAR or scaled or name == "div" and not factors[1]):
            flags |= Reads.CURVED
        if flags & MOVING and "callback" in name:
            flags |= Reads.CALLBACK
        return results, [flags] * len(results)

    def _find_landmarks(self, operation: Operation, x: list[Any], reads: list[Reads]) -> None:
        """Those of an operation that reads the time, and is run as it is."""
        name, params, flags = operation.name, operation.params, reduce(or_, reads)
        if name == CUSTOM:  # It must keep its own derivative, so nothing in it is held.
            self.run(params["body"], x, reads)
        elif name in _KINKS and not flags & Reads.CALLBACK:
            self._switched(name, params, list(map(jnp.asarray, x)), flags, landmark=True)
        elif name in _STEEP and params.get("y") not in (0, 1, 2):
            for argument, own in list(zip(x, reads, strict=True))[name == "div" :]:
                if own & Reads.TIME and own & Reads.CALLBACK:
                    self.hides_time = True
                elif own & Reads.TIME:
                    self._side(argument, own, landmark=True)
        elif not _is_understood(operation):
            self.hides_time = True

    def _switched(
        self, name: str, params: Any, x: list[Array], flags: Reads, landmark: bool = False
    ) -> Any:
        def above(a: Any, b: Any = 0.0) -> Array:
            return self._side(a - b, flags, landmark=landmark) > 0

        def floor(a: Any) -> Array:
            return self._side(a, flags, rounds=True)

        def truncated(a: Any) -> Array:
            sign = jnp.where(above(-a), -1.0, 1.0)
            return sign * floor(sign * a)

        def larger(a: Any, b: Any) -> Array:
            return jnp.where(above(b, a) | (b != b), b, a)

        def extreme(sign: float) -> tuple[Array, Any]:
            axes = params["axes"]
            rows = jnp.moveaxis(sign * x[0], axes, range(len(axes)))
            best, *rest = rows.reshape(-1, *rows.shape[len(axes) :])
            index = 0
            for at, row in enumerate(rest, 1):
                better = above(row, best)
                best, index = jnp.where(better, row, best), jnp.where(better, at, index)
            return sign * best, index

        if name in _ORDERS:
            first, negated = _ORDERS[name]
            return above(x[first], x[1 - first]) ^ negated
        forms: dict[str, Callable[..., Any]] = {
            "floor": floor,
            "ceil": lambda a: -floor(-a),
            "round": lambda a: floor(a + 0.5),
            "convert_element_type": truncated,
            "rem": lambda a, b: a - b * truncated(a / b),
            "sign": lambda a: 1.0 * above(a) - above(-a),
            "abs": lambda a: jnp.where(above(a), a, -a),
            "max": larger,
            "min": lambda a, b: -larger(-a, -b),
            "clamp": lambda low, a, high: -larger(-larger(a, low), -high),
            "reduce_max": lambda _: extreme(1)[0],
            "reduce_min": lambda _: extreme(-1)[0],
            "argmax": lambda _: extreme(1)[1],
            "argmin": lambda _: extreme(-1)[1],
        }
        return forms[name](*x)

    def _side(self, level: Any, flags: Reads, rounds: bool = False, landmark: bool = False) -> Any:
        level, source = jnp.asarray(level, float), _source(self._calls)
        place = slice(len(self.switches), len(self.switches) + level.size)
        self.switches += [Switch(rounds, landmark, flags, source)] * level.size
        # A level that crosses twice within one step has an extremum in between. The state changes
        # little in a step, so that extremum is one in the time alone.
        if flags & Reads.CURVED:
            self.peaks.append(level.ravel())
            self.peak_switches += [Switch(False, True, flags, source)] * level.size
        if self.sides is not None:
            return self.sides[place].reshape(level.shape)
        if self.nudges is not None:
            level = level + self.nudges[place].reshape(level.shape)
        self.levels.append(level.ravel())
        return side_of(level, rounds)

    def _cond(self, branches: Any, x: list[Any], reads: list[Reads]) -> Any:
        values, flags = zip(*(self.run(one, x[1:], reads[1:]) for one in branches), strict=True)
        return (
            [lax.select_n(x[0], *cases) for cases in zip(*values, strict=True)],
            [reduce(or_, cases) for cases in zip(*flags, strict=True)],
        )

    def _scan(self, params: Any, x: list[Any], reads: list[Reads]) -> Any:
        first, carried = params["consts"], params["carried"]
        last, way = first + carried, -1 if params["reverse"] else 1
        values, flags, rows = x[first:last], reads[first:last], []
        for at in range(params["length"])[::way]:
            given = [*x[:first], *values[:carried], *(xs[at] for xs in x[last:])]
            values, flags = self.run(
                params["body"], given, [*reads[:first], *flags[:carried], *reads[last:]]
            )
            rows.append(values[carried:])
        return [*values[:carried], *map(jnp.stack, zip(*rows[::way], strict=True))], flags


def side_of(level: Array, rounds: Any) -> Array:
    level = lax.stop_gradient(level)
    return jnp.where(rounds, jnp.floor(level), level > 0)


def _is_understood(operation: Operation) -> bool:
    if any(jnp.issubdtype(value.dtype, jnp.complexfloating) for value in operation.outputs):
        return False
    if operation.name == "scatter":  # With a graph, it is x.at[k].apply(f).
        return not operation.graphs
    return operation.name in _UNDERSTOOD or not operation.outputs


def _source(calls: list[Operation]) -> str:
    """The scope that the user's code opened for the purpose, or else its file and line."""
    for operation in calls:
        for scope in operation.scopes:
            if scope.startswith("threshold "):
                return scope.removeprefix("threshold ")
    return calls[0].line


def may_step(graph: Graph) -> bool:
    """Whether it has anything but arithmetic, smooth functions and corners."""
    continuous = _STEEP | _LINEAR | _GENTLE | _KINKS | {CALL, CUSTOM, "sort"}
    for operation in graph.all_operations():
        reads_real = any(value.is_real for value in operation.inputs)
        rounds = operation.name == "convert_element_type" and not operation.outputs[0].is_real
        if reads_real and (rounds or operation.name not in continuous):
            return True
    return False
