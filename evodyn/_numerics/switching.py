"""The switching functions of a traced program: where its result jumps, bends or may peak.

Each comparison, rounding or remainder of a moving value becomes a *level* and a *side*. The side of
a comparison is whether its level is positive, and that of a rounding is the level's floor. With its
sides held, the program is smooth. A *landmark* is a level that changes nothing when it crosses
zero, but beside which a brief peak may lie: a zero or an extremum of a steep function's argument,
if that reads the time. A bend that reads both the time and the state is a landmark too.

An orbit may also sweep through a narrow peak in the state. Nearly every rule has a quotient of the
state, and landmarks cost time, so there they are set only where the form of the rule can make such
a peak: see `_shape` and `_find_state_landmarks`.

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
from evodyn._numerics.samples import irregular


class Reads(IntFlag):
    """What a value varies with, and how."""

    NOTHING = 0
    TIME = 1
    CURVED = 2  # It is not piecewise linear in time.
    STATE = 4
    OWN = 8  # the traits of the type whose growth this is
    CALLBACK = 16
    OFFSET = 32  # It holds a difference of the state, which may pass through zero.
    SQUARED = 64  # It holds a power or a product of the state, or its absolute value.
    FOLDED = 128  # It holds such a function of an offset, and so may have an extremum.


MOVING = Reads.TIME | Reads.STATE
SHAPED = Reads.OFFSET | Reads.SQUARED | Reads.FOLDED
NO_PEAKS = "no peaks"  # the named scope of code that is known to make none in the state
MAX_UNROLLED = 32  # turns of a loop, enough for a binary search

_ORDERS = {"gt": (0, False), "lt": (1, False), "le": (0, True), "ge": (1, True)}
_ORDERS |= {"lt_to": _ORDERS["lt"], "le_to": _ORDERS["le"]}
_JUMPS = {*_ORDERS, *"floor ceil round rem sign argmax argmin".split()}
_KINKS = {*"abs max min clamp reduce_max reduce_min".split()}
_EXPONENTIAL = {*"exp exp2 expm1 exp2m1 tanh logistic erf erfc atan atanpi cosh sinh".split()}
_STEEP = _EXPONENTIAL | {*"pow integer_pow div rsqrt".split()}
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
# What makes an offset of the state, and what folds one: alone, or with a second.
_OFFSETS = {*"sub log log2".split()}
_FOLDS = {*"square one_minus_square integer_pow pow abs polynomial".split()}
_PAIRED_FOLDS = {*"mul dot_general max min".split()}
_WAVES = {*"sin cos sinpi cospi".split()}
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
    understood, where no switch can be found. Only if asked does it find `peaks_in_state`.
    """

    def __init__(self, graph: Graph, reads: list[Reads], peaks_in_state: bool = False) -> None:
        self._graph = graph
        self._reads = reads
        self._peaks_in_state = peaks_in_state
        self.switches: list[Switch] = []
        self.hides_time = False
        names = {operation.name for operation in graph.all_operations()}
        may_jump = names & (_JUMPS | {"convert_element_type"})
        if not (may_jump or peaks_in_state or any(one & Reads.TIME for one in reads)):
            return
        walk = _Walk(None, None, peaks_in_state)
        examples = [value.example for value in graph.inputs]
        trace(lambda *x: walk.run(graph, x, reads)[0], *examples, axes=graph.axes)
        self.switches = walk.switches + walk.in_time.switches + walk.in_state.switches
        self._has_extrema = {
            Reads.TIME: bool(walk.in_time.switches),
            Reads.STATE: bool(walk.in_state.switches),
        }
        self.hides_time = walk.hides_time

        def levels(nudges: Array, *arguments: Any) -> list[Array]:
            walk = _Walk(None, nudges, peaks_in_state)
            walk.run(graph, arguments, reads)
            parts = (walk.levels, walk.in_time.values, walk.in_state.values)
            return [jnp.concatenate([jnp.zeros(0), *part]) for part in parts]

        if self.switches:
            whole, _ = trace(levels, np.zeros(len(self.switches)), *examples, axes=graph.axes)
            self._levels = replace(whole, operations=whole.needed_operations())

    def held(self, sides: Array, *arguments: Any) -> list[Any]:
        """The graph's results, with every switch on the side given."""
        walk = _Walk(sides, None, self._peaks_in_state)
        return walk.run(self._graph, arguments, self._reads)[0]

    def levels(self, nudges: Array, *arguments: Any) -> Array:
        """Each level plus its nudge, which later levels take into account."""
        levels = None
        slopes = []
        for place, (along, is_wanted) in enumerate(self._has_extrema.items(), 1):
            if is_wanted:
                values, changes = self._differentiated(along, nudges, arguments)
                levels = values[0]
                slopes.append(changes[place])
        if levels is None:
            return self._levels(nudges, *arguments)[0]
        return jnp.concatenate([levels, jnp.concatenate(slopes) + nudges[len(levels) :]])

    def _differentiated(
        self, along: Reads, nudges: Array, arguments: tuple[Any, ...]
    ) -> tuple[list[Array], list[Array]]:
        """The levels and the values that may peak, and their slopes in the time or in the state.

        Across a ridge in the state, the slope changes its sign in any direction that is not along
        the ridge. So one fixed direction serves, with no pattern to it.
        """
        inputs = zip(self._graph.inputs, self._reads, strict=True)
        moving = {
            at: jnp.asarray(arguments[at], float)
            for at, (value, reads) in enumerate(inputs)
            if reads & along and value.is_real
        }
        direction = {at: jnp.ones(x.shape) for at, x in moving.items()}
        if along == Reads.STATE:
            for at, x in moving.items():
                direction[at] = jnp.asarray(2 + irregular(x.size, phase=at).reshape(x.shape))

        def levels(moved: dict[int, Array]) -> list[Array]:
            return self._levels(nudges, *(moved.get(at, x) for at, x in enumerate(arguments)))

        return jax.jvp(levels, (moving,), (direction,))


class _Extrema(NamedTuple):
    """Values whose extrema are landmarks."""

    values: list[Array]
    switches: list[Switch]

    def add(self, value: Array, reads: Reads, source: str) -> None:
        self.values.append(value.ravel())
        self.switches.extend([Switch(False, True, reads, source)] * value.size)


class _Walk:
    """One evaluation of a graph, which collects its levels and the values that may peak."""

    def __init__(self, sides: Array | None, nudges: Array | None, peaks_in_state: bool) -> None:
        self.sides = sides
        self.nudges = nudges
        self.peaks_in_state = peaks_in_state
        self.levels: list[Array] = []
        self.switches: list[Switch] = []
        self.in_time = _Extrema([], [])
        self.in_state = _Extrema([], [])
        self.hides_time = False
        self._calls: list[Operation] = []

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
        elif any(NO_PEAKS in one.scopes for one in self._calls):
            return operation(*x), [flags & ~SHAPED] * len(operation.outputs)
        elif flags & SHAPED and not flags & Reads.CALLBACK:
            self._find_state_landmarks(operation, x, reads)
        if self.peaks_in_state:
            flags |= _shape(name, reads)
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
                elif own & (Reads.TIME | Reads.FOLDED) and not own & Reads.CALLBACK:
                    self._side(argument, _as_argument(name, own), landmark=True)
        elif not _is_understood(operation):
            self.hides_time = True

    def _find_state_landmarks(self, operation: Operation, x: list[Any], reads: list[Reads]) -> None:
        """Those of an operation that reads the state and not the time, and is run as it is."""
        name = operation.name
        params = operation.params
        flags = reduce(or_, reads)
        if name == CUSTOM:
            self.run(params["body"], x, reads)
        elif name in _EXPONENTIAL:
            # An offset is enough, since two sigmoids make a peak whose tails no step can feel.
            self._side(x[0], _as_argument(name, flags), landmark=True)
        elif name in _KINKS and flags & Reads.FOLDED:
            self._switched(name, params, list(map(jnp.asarray, x)), flags, landmark=True)
        elif name in _STEEP and params.get("y") not in (0, 1, 2):
            at = 1 if name == "div" else 0
            if reads[at] & Reads.FOLDED:
                self._side(x[at], reads[at], landmark=True)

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
        # A level that crosses twice within one step has an extremum in between.
        if flags & Reads.CURVED:
            self.in_time.add(level, flags, source)
        if flags & Reads.FOLDED:
            self.in_state.add(level, flags, source)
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


def _shape(name: str, reads: list[Reads]) -> Reads:
    """What an operation on such values adds to the way in which its result reads the state."""
    states = sum(Reads.STATE in one for one in reads)
    offsets = sum(Reads.OFFSET in one for one in reads)
    # A peak that moves with the time has its landmarks in the time.
    if not states or any(Reads.TIME in one for one in reads):
        return Reads.NOTHING
    if name in _OFFSETS:
        return Reads.OFFSET
    if name in _WAVES:
        return Reads.OFFSET | Reads.FOLDED
    if name in _FOLDS:
        return Reads.SQUARED | Reads.FOLDED if offsets else Reads.SQUARED
    if name in _PAIRED_FOLDS and states > 1:
        return Reads.SQUARED | Reads.FOLDED if offsets > 1 else Reads.SQUARED
    return Reads.NOTHING


def _as_argument(name: str, reads: Reads) -> Reads:
    """A Gaussian may be centred on zero, and so have an extremum with no offset at all."""
    return reads | Reads.FOLDED if name in _EXPONENTIAL and reads & Reads.SQUARED else reads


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
