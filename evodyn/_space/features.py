"""What the rules say of space and time before any state is known: where they jump, bend or peak.

The rules are traced at one place, and each value is marked with what it reads. A comparison, `abs`,
`min`, `max` or rounding of a coordinate has a level, whose zeros become the edges of elements. A
function of coordinates that goes on to meet the state is a profile, which the elements must
resolve. The zeros of what is squared or exponentiated are sampled too, since a peak may lie there.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum, IntFlag
from functools import cached_property, partial, reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._numerics.jaxprs import CALL, CUSTOM, Graph, Operation, trace
from evodyn._numerics.samples import GOLDEN
from evodyn._numerics.xla import compiled
from evodyn._space.meshes import SAME_EDGE, Mesh

LANES = 640  # points in one call
BESIDE = 10 * SAME_EDGE  # how far a sample stands from an edge or a zero
# Even steps, but off every round number.
SAMPLES = np.concatenate([[BESIDE], (np.arange(509) + GOLDEN - 1) / 509, [1 - BESIDE]])
EXACT = 2e-15  # the width within which a zero is bracketed
MOST_HALVINGS = 50
OURS = "evodyn's own"  # the scope of a comparison that is no part of the user's rules


class Reads(IntFlag):
    NOTHING = 0
    PLACE = 1
    SOURCE = 2  # the y of a kernel
    TIME = 4
    STATE = 8
    OWN = 16  # a mutant's traits


PAIR = Reads.PLACE | Reads.SOURCE
COORDINATES = PAIR | Reads.TIME


class Kind(IntEnum):
    """The first two say how many derivatives are continuous, counting the value."""

    JUMP = 0
    CORNER = 1
    PEAK = 2
    PROFILE = 3


_COMPARISONS = {"gt", "lt", "ge", "le", "lt_to", "le_to"}
_PEAKED = {"square", "integer_pow", "exp", "tanh", "logistic", "erf", "erfc", "atan", "cosh"}
_INSTANTS = {"eq", "ne", "eq_to", "is_finite"}  # They differ only at single points.

# From shares of a line, the coordinates (points, 4): z, y, their offset, and the time.
Line = Callable[[np.ndarray], np.ndarray]


class Zeros(NamedTuple):
    """Where along a line each lies, and the column of its level."""

    at: np.ndarray
    column: np.ndarray


class Features:
    """Those of a graph whose inputs are `numbers`, `own` traits, four coordinates, and the state.

    Each is a column of `table`, with its `kinds` and `reads`. Only those that read all of `needed`
    are kept. It has `kinks` if such a rule bends or jumps with the state, `thresholds` if any
    jumps, and `tell_places_apart` if the state meets a function of one place.
    """

    def __init__(self, graph: Graph, needed: Reads = Reads.NOTHING) -> None:
        still = [Reads.NOTHING, Reads.OWN]
        coordinates = [Reads.PLACE, Reads.SOURCE, PAIR, Reads.TIME]
        reads = [*still, *coordinates, *[Reads.STATE] * (len(graph.inputs) - 6)]
        walk = _Walk(needed)

        def columns(*arguments: Any) -> Array:
            walk.run(graph, arguments, reads, is_whole=True)
            return jnp.concatenate([jnp.zeros(0), *walk.values])

        whole, _ = trace(columns, *(value.example for value in graph.inputs))
        self._graph = Graph(
            whole.inputs, whole.constants, whole.needed_operations(), whole.outputs, ()
        )
        self.kinds, self.reads = np.array(walk.kinds, int), np.array(walk.reads, int)
        self.thresholds, self.kinks = walk.thresholds, walk.kinks
        self.tell_places_apart = walk.tells_places_apart
        self._run: Any = None

    def table(self, numbers: np.ndarray, own: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Of shape (points, columns)."""
        if self._run is None:
            lanes = jax.vmap(self._at_one_point, (None, None, 0))
            self._run = compiled(lanes, numbers, own, np.zeros((LANES, 4)))
        padded = np.full((-(-len(points) // LANES), LANES, 4), 0.5)
        padded.reshape(-1, 4)[: len(points)] = points
        parts = [np.asarray(self._run(numbers, own, part)) for part in padded]
        return np.concatenate(parts)[: len(points)]

    def _at_one_point(self, numbers: Array, own: Array, point: Array) -> Array:
        state = [jnp.ones(value.shape) for value in self._graph.inputs[6:]]
        return self._graph(numbers, own, *point, *state)[0]


class Section:
    """The chosen `columns` of some features along a line, for one set of numbers."""

    def __init__(
        self, features: Features, numbers: np.ndarray, own: np.ndarray, line: Line, columns: Any
    ) -> None:
        self._table = partial(features.table, numbers, own)
        self._line, self._kinds = line, np.where(columns, features.kinds, -1)

    def at(self, shares: np.ndarray) -> np.ndarray:
        return self._table(self._line(shares))

    def breaks(self) -> Zeros:
        """The jumps and corners. Each that is found may reveal others close beside it."""
        found = Zeros(np.zeros(0), np.zeros(0, int))
        levels = np.flatnonzero((self._kinds == Kind.JUMP) | (self._kinds == Kind.CORNER))
        samples = self._samples if len(levels) else SAMPLES
        while len(levels):
            more = zeros(self.at, _with(samples, found.at), levels, MOST_HALVINGS)
            if len(more.at) <= len(found.at):
                break
            found = more
        return found

    def resolved(self, mesh: Mesh, tol: float, most: int) -> Mesh:
        """A mesh that ends at the breaks, refined until it resolves the profiles."""
        columns = np.flatnonzero(self._kinds == Kind.PROFILE)
        if not len(columns):
            return mesh
        samples = _with(self._samples, mesh.edges)
        sampled = _finite(self.at(samples)[:, columns])
        sizes = np.abs(sampled).max(0) + 1e-300

        def profiles(at: np.ndarray) -> np.ndarray:
            return _finite(self.at(at)[:, columns]) / sizes

        return mesh.resolving(profiles, samples, sampled / sizes, tol, most)

    @cached_property
    def _samples(self) -> np.ndarray:
        peaks = np.flatnonzero(self._kinds == Kind.PEAK)
        return _with(SAMPLES, zeros(self.at, SAMPLES, peaks, 0).at) if len(peaks) else SAMPLES


def zeros(
    function: Callable[[np.ndarray], np.ndarray],
    samples: np.ndarray,
    columns: np.ndarray,
    halvings: int,
) -> Zeros:
    """Those between the samples. Each round tries the middle, and both sides of the secant's."""
    levels = function(samples)[:, columns]
    known = ~np.isnan(levels)
    row, column = np.nonzero(((levels[1:] > 0) != (levels[:-1] > 0)) & known[1:] & known[:-1])
    ends = np.array([samples[row], samples[row + 1]])
    values = np.array([levels[row, column], levels[row + 1, column]])
    column, each = columns[column], np.arange(len(row))
    for _ in range(halvings):
        if not (ends[1] - ends[0] > 3 * EXACT).any():
            break
        guess = _secant(ends, values)
        tried = np.sort(np.clip([guess - EXACT, guess + EXACT, ends.mean(0)], *ends), axis=0)
        read = function(tried.ravel()).reshape(3, len(row), -1)[:, each, column]
        points = np.vstack([ends[0], tried, ends[1]])
        levels = np.vstack([values[0], read, values[1]])
        first = ((levels > 0) != (levels[0] > 0)).argmax(0)
        ends = np.array([points[first - 1, each], points[first, each]])
        values = np.array([levels[first - 1, each], levels[first, each]])
    return Zeros(_secant(ends, values), column)


def distinct(places: np.ndarray) -> np.ndarray:
    """In order, and each once."""
    places = np.sort(places)
    return places[np.diff(places, prepend=-np.inf) > SAME_EDGE]


def _with(samples: np.ndarray, places: np.ndarray) -> np.ndarray:
    """More samples, on both sides of each place."""
    beside = np.clip(np.concatenate([places - BESIDE, places + BESIDE]), BESIDE, 1 - BESIDE)
    return np.sort(np.concatenate([samples, beside]))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _secant(ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    share = values[0] / (values[0] - values[1])
    return ends[0] + (ends[1] - ends[0]) * np.where(np.isfinite(share), share, 0.5)


class _Walk:
    """One evaluation of a graph, which collects the columns."""

    def __init__(self, needed: Reads) -> None:
        self.values: list[Array] = []
        self.kinds: list[Kind] = []
        self.reads: list[Reads] = []
        self.thresholds = self.kinks = False
        self.tells_places_apart = False
        self._needed = needed

    def run(
        self, graph: Graph, arguments: Sequence[Any], reads: Sequence[Reads], is_whole: bool = False
    ) -> tuple[list[Any], list[Reads]]:
        known = graph.constants | dict(zip(graph.inputs, arguments, strict=True))
        marks = dict.fromkeys(graph.constants, Reads.NOTHING)
        marks.update(zip(graph.inputs, reads, strict=True))
        for operation in graph.operations:
            given = [known[value] for value in operation.inputs]
            results, flags = self._operation(operation, given, [marks[x] for x in operation.inputs])
            known.update(zip(operation.outputs, results, strict=True))
            marks.update(zip(operation.outputs, flags, strict=True))
        for value in graph.outputs if is_whole else ():
            self._note(known[value], Kind.PROFILE, marks[value])
        return [known[one] for one in graph.outputs], [marks[one] for one in graph.outputs]

    def _operation(self, operation: Operation, x: list[Any], reads: list[Reads]) -> Any:
        if operation.name in (CALL, CUSTOM):
            return self.run(operation.params["body"], x, reads)
        flags = reduce(or_, reads, Reads.NOTHING)
        results = operation(*x)
        if any(value.is_real for value in operation.inputs):
            for level, kind in _levels(operation, x, results):
                self._note_level(level, kind, flags, operation)
        for value, own, declared in zip(x, reads, operation.inputs, strict=True):
            meets_another_place = flags & PAIR == PAIR and own & PAIR != PAIR
            if declared.is_real and (Reads.STATE in flags or meets_another_place):
                self._note(value, Kind.PROFILE, own)
                is_local = Reads.STATE not in own and own & PAIR not in (Reads.NOTHING, PAIR)
                self.tells_places_apart |= is_local and Reads.STATE in flags
        return results, [flags] * len(results)

    def _note_level(self, level: Any, kind: Kind, reads: Reads, operation: Operation) -> None:
        self.thresholds |= kind == Kind.JUMP and Reads.STATE in reads
        self.kinks |= kind <= Kind.CORNER and Reads.STATE | self._needed in reads
        self._note(level, kind, reads)

    def _note(self, value: Any, kind: Kind, reads: Reads) -> None:
        if reads & COORDINATES and Reads.STATE not in reads and self._needed in reads:
            self.values.append(jnp.ravel(jnp.asarray(value, float)))
            self.kinds += [kind] * np.size(value)
            self.reads += [reads] * np.size(value)


class _WalkOnMesh(_Walk):
    """It collects the levels that read the state, and have a value at each place."""

    def __init__(self, needed: Reads, places: int) -> None:
        super().__init__(needed)
        self._places = places

    def _note_level(self, level: Any, kind: Kind, reads: Reads, operation: Operation) -> None:
        is_wanted = kind <= Kind.CORNER and Reads.STATE | self._needed in reads
        if is_wanted and np.shape(level)[-1:] == (self._places,) and OURS not in operation.scopes:
            self.values.append(jnp.reshape(level, (-1, self._places)))
            self.kinds += [kind] * len(self.values[-1])

    def _note(self, value: Any, kind: Kind, reads: Reads) -> None:
        """A mesh has no use for profiles."""


def levels_on_mesh(
    graph: Graph, arguments: Sequence[Any], reads: Sequence[Reads], places: int
) -> tuple[Array, np.ndarray]:
    """Those of the kinks in a rule, of shape (places, levels), and their kinds.

    If the rule reads a mutant's own traits, only the levels that do are kept.
    """
    walk = _WalkOnMesh(reduce(or_, reads) & Reads.OWN, places)
    walk.run(graph, arguments, reads)
    return jnp.concatenate([jnp.zeros((0, places)), *walk.values]).T, np.array(walk.kinds, int)


def _levels(operation: Operation, x: list[Any], results: list[Any]) -> list[tuple[Any, Kind]]:
    """What changes its sign wherever an operation jumps, bends or may peak."""
    name = operation.name
    if name in _COMPARISONS:
        return [(x[0] - x[1], Kind.JUMP)]
    if name == "sign":
        return [(x[0], Kind.JUMP)]
    if name in ("floor", "ceil", "round", "rem"):
        turns = x[0] / x[1] if name == "rem" else x[0] + 0.5 * (name == "round")
        return [(jnp.sin(np.pi * turns), Kind.JUMP)]
    if name in ("abs", "max", "min"):
        return [(x[0] if name == "abs" else x[0] - x[1], Kind.CORNER)]
    if name == "clamp":
        return [(x[1] - x[0], Kind.CORNER), (x[1] - x[2], Kind.CORNER)]
    if name in ("reduce_max", "reduce_min") and results[0].size == 1 < np.size(x[0]):
        return [(jnp.where(x[0] == results[0].reshape(()), 1.0, -1.0), Kind.CORNER)]
    if name in _PEAKED or (name == "mul" and operation.inputs[0] is operation.inputs[1]):
        return [(x[0], Kind.PEAK)]
    if name in _INSTANTS:
        return []
    # Any other whole number, such as the place in a table, changes by steps.
    whole = (one for one in results if jnp.issubdtype(one.dtype, jnp.integer))
    return [(jnp.cos(np.pi * one), Kind.JUMP) for one in whole]
