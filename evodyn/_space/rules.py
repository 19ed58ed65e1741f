"""The rules of a model in space, traced for each size of mesh and compiled.

One kernel gives the change of a state, on jets. Another gives derivatives of that change along many
seeds at once, from which `packing.py` assembles the Jacobian. Elements that are not neighbours
share a seed (Curtis, Powell and Reid 1974), so without an integral kernel their number does not
grow with the mesh.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._model.model import _tracing
from evodyn._model.space import OnePlace, Space, is_spatial, profile_of, space_of
from evodyn._model.system import System
from evodyn._numerics import jets
from evodyn._numerics.cancellation import checkpoint
from evodyn._numerics.jaxprs import Graph, trace
from evodyn._numerics.xla import compiled
from evodyn._space.features import OURS, Features, Reads, levels_on_mesh
from evodyn._space.operators import NODES, Nudge, Operators
from evodyn._space.pieces import Pieces, flat_pieces
from evodyn._space.view import GROWTH, View, entries_in_space, named_params

# The elements for which kernels are compiled. An integral kernel pays for the square of the room.
BANDED_ROOMS = 24, 64, 256, 1024, 4096
DENSE_ROOMS = 24, 48, 128, 256
COLOURS, RING_COLOURS = 3, 5  # A ring has up to two elements left over from its threes.
FAINT = 1e-150  # Rules see no density below this, so that neither 0/0 nor a negative one arises.
PAIRS_AT_ONCE = 2**23  # of places, over the seeds of one pass

# It stands for one call of the solver, within which the user's functions cannot change.
CALL: ContextVar[object] = ContextVar("call")


class Task(NamedTuple):
    """A `rule` of the residents, or of a mutant of a `species`, with room for so many elements."""

    species: int | None
    rule: int
    room: int
    cuts: int


class Arguments(NamedTuple):
    """Each is a jet. `geometry` has the edges and the pieces. Only mutants have the next two."""

    numbers: np.ndarray
    geometry: np.ndarray
    own: np.ndarray
    among: np.ndarray
    state: np.ndarray


class _Probe(OnePlace):
    """It notes whether the rules have an integral kernel."""

    def __init__(self, space: Space, *coordinates: Array) -> None:
        super().__init__(space, *coordinates)
        self.has_kernel = False

    def kernel(self, weights: Any, values: Any = 1.0) -> Array:
        self.has_kernel = True
        return super().kernel(weights, values)

    def for_each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return jax.vmap(function)(*arguments)


class Rules:
    """It is `dense` if every place may feel every other. `rules` numbers growth and the pulses."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.space = cast(Space, space_of(system.structure))
        self.in_space = entries_in_space(system)
        self.rules = range(GROWTH, len(system.structure.pulses))
        self.has_kernel = False
        self.is_checked = False
        self._size = system.trait_slices[-1].stop + sum(
            x.stop - x.start for x in system.param_slices
        )
        self._known: dict[Any, Any] = {}
        self._has_own_loop = False
        self._confirmed_in: object = None
        for species in (None, *range(len(system.morphs))):
            self.features(species)
        self._has_own_loop = not self.has_kernel and self._loses_integrals()

    @property
    def dense(self) -> bool:
        return self.has_kernel or self._has_own_loop

    @property
    def rooms(self) -> tuple[int, ...]:
        return DENSE_ROOMS if self.dense else BANDED_ROOMS

    def colours(self, room: int) -> int:
        return room if self.dense else RING_COLOURS if self.space.is_ring else COLOURS

    def columns(self, species: int | None) -> np.ndarray:
        """Which entries of the residents are in space, or which classes of a mutant."""
        if species is None:
            return self.in_space
        return self.in_space[self.system.entry_slices[species]][: self.system.classes[species]]

    def change(self, task: Task, count: int, given: Arguments) -> np.ndarray:
        """The jet of the change, on a mesh of `count` elements."""
        checkpoint()
        key = task, *map(len, given)
        run = self._once(key, lambda: compiled(partial(self._change, task), count, *given))
        return np.asarray(run(count, *given))

    def derivatives(
        self, task: Task, count: int, given: Arguments, seeds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the change and of the integrals, along each seed and then each integral.

        `seeds` says to which one each number of the state belongs.
        """
        checkpoint()
        values = count, seeds, *(jet[0] for jet in given)
        run = self._once(task, lambda: compiled(partial(self._derivatives, task), *values))
        change, integrals = run(*values)
        return np.asarray(change), np.asarray(integrals)

    def levels(self, task: Task, count: int, given: Arguments) -> tuple[np.ndarray, np.ndarray]:
        """See `features.levels_on_mesh`."""
        values = count, *(jet[0] for jet in given)
        run = self._once(("levels", task), lambda: compiled(partial(self._levels, task), *values))
        levels, kinds = run(*values)
        return np.asarray(levels), np.asarray(kinds)

    def geometry(self, count: int, edges: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        """Its jet, from those of the edges of a whole room and of the cuts."""
        if not cuts.size:
            return edges

        def pieces(count: Array, *given: Array) -> Array:
            return jets.on_jets(partial(flat_pieces, self.space.is_ring, count), *given)

        key = "pieces", edges.shape, cuts.shape
        run = self._once(key, lambda: compiled(pieces, count, edges, cuts))
        return np.hstack([edges, run(count, edges, cuts)])

    def frame(self, params: np.ndarray) -> np.ndarray:
        """The jet of the two ends, the program's `edges` in time, and its `places` of pulses."""

        def compile_it() -> Any:
            with self._tracing():
                graph, _ = trace(self._frame, params[0])
            return compiled(lambda x: jets.on_jets(lambda one: graph(one)[0], x), params)

        return np.asarray(self._once(("frame", len(params)), compile_it)(params))

    def features(self, species: int | None) -> Features:
        """Those of the residents' rules, or those that a mutant's own traits add."""
        system = self.system

        def rules(view: View, own: Array, density: Array) -> list[Array]:
            if species is None:
                return [view.of_residents(rule) for rule in self.rules]
            return [view.of_mutant(species, rule, own, density) for rule in self.rules]

        traits = 0 if species is None else len(system.table(np.zeros(self._size), species))
        needed = Reads.NOTHING if species is None else Reads.OWN
        classes = len(self.columns(species))
        return self._once(
            ("features", species), lambda: self._features(rules, traits, classes, needed)
        )

    def profiles(self) -> Features | None:
        """The features of the start, whose last columns are the profile of each entry."""
        structure = self.system.structure
        parts = (*structure.species, *structure.variables)
        if not any(is_spatial(one) and cast(Any, one).profile for one in parts):
            return None

        def rules(view: View, *_: Array) -> list[Array]:
            copies = (*self.system.morphs, *[1] * len(structure.variables))
            each = [
                jnp.tile(profile_of(x, view.space.z).ravel(), n)
                for x, n in zip(parts, copies, strict=True)
            ]
            return [jnp.concatenate(each) + 0 * view.space.z]

        return self._once("profiles", lambda: self._features(rules, 0, 0, Reads.NOTHING))

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._known:
            with _tracing:  # One lock for both, or two threads could wait for each other.
                if key not in self._known:
                    self._known[key] = make()
        return self._known[key]

    @contextmanager
    def _tracing(self) -> Iterator[None]:
        """The user's functions are read again, which is sound only if they are as they were."""
        structure = self.system.structure
        with _tracing:
            if self._confirmed_in is not CALL.get():
                structure.require_unchanged()
                self._confirmed_in = CALL.get()
            with structure.imports():
                yield

    def _loses_integrals(self) -> bool:
        """Whether one is taken within a rule's own `vmap`, `grad` or loop, beyond any ledger."""
        room = BANDED_ROOMS[0]
        shapes = (self._size + 1,), (room + 1,), (0,), (0,), (room * NODES, self.system.n_entries)
        try:
            for rule in self.rules:
                self._graph(Task(None, rule, room, 0), *map(np.zeros, shapes))
        except jax.errors.UnexpectedTracerError:
            return True
        return False

    def _frame(self, params: Array) -> Array:
        program, each = self.system.program, self.system.params(params)
        ends = jnp.stack(self.space.limits(named_params(self.system, params)))
        places = program.places(each) if program.places else jnp.zeros(0)
        return jnp.concatenate([ends, program.edges(each), places])

    def _features(self, rules: Any, traits: int, classes: int, needed: Reads) -> Features:
        system = self.system

        def probed(numbers: Array, own: Array, *given: Array) -> list[Array]:
            z, y, offset, t, elsewhere, state, density = given
            low, high = self.space.limits(named_params(system, numbers))
            z, y, offset = low + (high - low) * z, low + (high - low) * y, (high - low) * offset
            probe = _Probe(self.space, z[None], y[None, None], offset[None, None], elsewhere)
            view = View(system, numbers, state, probe, t)
            results = rules(view, own, density)
            self.has_kernel |= probe.has_kernel
            return results

        shapes = (self._size,), (traits,), (), (), (), (), (), (1, system.n_entries), (1, classes)
        with self._tracing():
            graph, _ = trace(probed, *map(np.zeros, shapes))
        return Features(graph, needed)

    def _graph(self, task: Task, *examples: Any) -> Graph:
        """A rule as a function of the count, a `Nudge`, and the values of its `Arguments`."""
        system = self.system

        def rule(count: Array, nudge: Nudge, *given: Array) -> tuple[Array, Array]:
            numbers, geometry, own, among, state = given
            edges, flat = jnp.split(geometry, [task.room + 1])
            pieces = Pieces.of_flat(flat, len(state), task.cuts) if task.cuts else None
            p = named_params(system, numbers)
            space = Operators(self.space, p, edges, pieces, count, None if self.dense else nudge)
            residents = state if task.species is None else among
            view = View(system, numbers[:-1], residents, space, numbers[-1])
            with jax.named_scope(OURS):
                view.feel(lambda density: jnp.where(density < 0, 0, density) + FAINT)
            if task.species is None:
                return view.of_residents(task.rule), space.recorded()
            return view.of_mutant(task.species, task.rule, own, state), space.recorded()

        def traced() -> Graph:
            shapes = [jax.ShapeDtypeStruct(one.shape, float) for one in examples]
            with self._tracing():
                return trace(rule, 0, Nudge(*np.zeros(3)), *shapes)[0]

        return self._once(("graph", task), traced)

    def _change(self, task: Task, count: Array, *given: Array) -> Array:
        graph = self._graph(task, *(jet[0] for jet in given))
        return jets.on_jets(lambda *values: graph(count, 1.0, -1.0, 0.0, *values)[0], *given)

    def _levels(self, task: Task, count: Array, *given: Array) -> Any:
        still, own = Reads.NOTHING, Reads.NOTHING if task.species is None else Reads.OWN
        reads = [*[still] * 6, own, Reads.STATE, Reads.STATE]
        arguments = count, 1.0, -1.0, 0.0, *given
        return levels_on_mesh(self._graph(task, *given), arguments, reads, task.room * NODES)

    def _derivatives(self, task: Task, count: Array, seeds: Array, *given: Array) -> Any:
        graph = self._graph(task, *given)
        *others, state = given
        in_space = self.columns(task.species)
        first = self.colours(task.room) * NODES * int(in_space.sum()) + int((~in_space).sum())
        total = first + graph.outputs[1].shape[0]

        def along(lane: Array) -> Any:
            def change(state: Array, by: Array) -> Any:
                return graph(count, 0.0, 1.0 * (lane - first), by, *others, state)

            return jax.jvp(change, (state, 0.0), (1.0 * (seeds == lane), 1.0))[1]

        at_once = max(PAIRS_AT_ONCE // len(state) ** 2, NODES) if self.has_kernel else total
        if at_once >= total:
            return jax.vmap(along)(jnp.arange(total))
        # Passes of one size share their code. With a kernel, no integral is recorded.
        passes = -(-total // at_once)
        lanes = jnp.arange(passes * -(-total // passes)).reshape(passes, -1)
        change = jax.lax.map(lambda some: jax.vmap(along)(some)[0], lanes)
        return change.reshape(-1, *state.shape), jnp.zeros(0)


def rules_of(system: System) -> Rules:
    """Equal systems share them. Any further tracing reads the functions of the latest."""
    with _tracing:
        rules = _shared(system)
    rules.system = system
    return rules


@lru_cache(maxsize=64)
def _shared(system: System) -> Rules:
    return Rules(system)
