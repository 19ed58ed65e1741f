"""The residents on their meshes: one orbit of a translated model, and what a type meets on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from evodyn._ecology.kernels import loops
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.orbits import Orbits
from evodyn._errors import ConvergenceError
from evodyn._model.states import living
from evodyn._model.system import MAX_ENTRIES, System
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.tables import take
from evodyn._structured import kernels
from evodyn._structured.elements import NODES, SIZE, last_only, padded, projected, used
from evodyn._structured.equations import MeshProgram, structured, translated, weights_of
from evodyn._structured.totals import Totals

ROOM = 20  # elements: enough for most life histories, at both resolutions
ROOMS = ROOM // 2, ROOM, 40, 80, 160, 320  # few numbers of elements, so few kernels
FLOOR = 1e-3  # the share below which a weight's error is absolute
LEG = 16  # states that one call samples


class Course(NamedTuple):
    """States along an orbit, on the last axis. `y` is a jet, and `steps` lead up to each."""

    logs: np.ndarray
    y: np.ndarray
    clock: np.ndarray
    steps: np.ndarray

    @property
    def z(self) -> np.ndarray:
        return np.concatenate([self.logs, self.y[0]])

    def take(self, rows: np.ndarray) -> "Course":
        return Course(*(take(x, rows) for x in self))


@dataclass(frozen=True)
class Population:
    """`outer` is a row of the model itself, whose numbers it has. `orbits` holds the state.

    There is a mesh for each structured morph. `lifetime` is about the longest mean life.
    `totals` are those that the model conserves, if there are any.
    """

    outer: Orbits
    meshes: np.ndarray
    orbits: Orbits
    lifetime: float
    totals: Totals | None = None

    @classmethod
    def of(cls, outer: Orbits, meshes: Any, weights: Any, lifetime: float) -> "Population":
        """From the state `outer`, and the weights of its structured morphs."""
        needed = max(int(used(mesh)) for mesh in meshes)
        room = next((room for room in ROOMS if room >= needed), MAX_ENTRIES)
        if room * NODES * len(meshes) + outer.system.n_entries > MAX_ENTRIES:
            raise ConvergenceError(
                f"{len(meshes)} structured morphs of {needed * NODES} nodes each pass the limit of "
                f"{MAX_ENTRIES:,} numbers in a state. Use fewer morphs, or a lower resolution."
            )
        system, alive = outer.system, living(outer.system, outer.z)[morphs_of(outer.system), 0]
        meshes = np.array(
            [padded(x if on else last_only(), room) for x, on in zip(meshes, alive, strict=True)]
        )
        shares = np.zeros((len(meshes), room * NODES))
        for row, one, on in zip(shares, weights, alive, strict=True):
            row[: min(one.size, len(row))] = on * one.ravel()[: len(row)]
        shares = shares[:, 1:].reshape(-1, 1)
        params = np.vstack([outer.params, meshes.reshape(-1, 1), ~alive[:, None] * 3 / lifetime])
        inner, z = translated(system, room), np.vstack([outer.z, shares])
        orbits = Orbits.starting(inner, params, numbered(system, outer.traits[None])[0], z)
        orbits.floor = np.vstack([outer.floor, FLOOR + 0 * shares])
        orbits.clock, orbits.stiff = outer.clock.copy(), outer.stiff.copy()
        return cls(outer, meshes, orbits, lifetime)

    @property
    def system(self) -> System:
        return self.outer.system

    @property
    def head(self) -> Orbits:
        """The state as the model itself knows it."""
        now, system = self.orbits, self.system
        state = {"z": now.z[: system.size].copy(), "floor": now.floor[: system.n_entries]}
        return replace(self.outer, clock=now.clock, stiff=now.stiff, **state)

    @property
    def here(self) -> Course:
        orbits = self.orbits
        return Course(orbits.z[: self.system.n_morphs], orbits.y[None], orbits.clock, np.zeros(1))

    @cached_property
    def types(self) -> list[tuple[int, np.ndarray]]:
        """The species and the traits of each structured morph."""
        tables = {at: self.system.table(self.outer.traits, at) for at in structured(self.system)}
        return [(at, x[:, k]) for at, x in tables.items() for k in range(x.shape[1])]

    @property
    def resolution(self) -> int:
        """The least number of nodes that the user has asked for."""
        return max(getattr(one, "resolution", None) or 0 for one in self.system.structure.species)

    @property
    def alive(self) -> np.ndarray:
        """Which structured morphs are there."""
        return living(self.system, self.orbits.z)[morphs_of(self.system), 0]

    @property
    def integrating(self) -> bool:
        """Whether the rates of a stage read `env.integral`, and so every share."""
        return cast(MeshProgram, self.orbits.system.program).integrating

    def weights(self, course: Course | None = None) -> np.ndarray:
        """Of shape (states, morphs, elements, nodes)."""
        shares = (course or self.here).y[0, self.system.n_entries :]
        return weights_of(shares.T.reshape(shares.shape[1], len(self.meshes), -1))

    def reach(self, morph: int, share: float) -> tuple[float, float]:
        """The stage and the place beyond which there is less than this share of individuals."""
        weights = self.weights()[0, morph]
        at = np.flatnonzero(np.abs(weights.sum(1))[::-1].cumsum()[::-1] > share)[-1]
        # The last occupied element may be far longer than the tail that it holds.
        middle = np.abs(weights[at] @ SIZE.nodes / weights[at].sum())
        stage, low, high, _ = self.meshes[morph, :, at]
        return stage, low + (high - low) * np.fmin(4 * middle, 1)

    def at(self, z: np.ndarray, clock: Any = None) -> "Population":
        """In another state."""
        clock = self.orbits.clock if clock is None else clock
        return replace(self, orbits=replace(self.orbits, z=z, clock=clock))

    def on(self, meshes: Any, outer: Orbits | None = None) -> "Population":
        """The same individuals on other meshes."""
        weights = map(projected, self.weights()[0], self.meshes, meshes)
        moved = Population.of(outer or self.head, meshes, list(weights), self.lifetime)
        return replace(moved, totals=self.totals)

    def followed(self, stops: np.ndarray, tol: Any, budget: float, **jets: Any) -> Any:
        """The course through the `stops`, as far as it gets, and the status at its end.

        With `jets` for several lanes, those are an axis before the last.
        """
        count = max((x.shape[-1] for x in jets.values()), default=1)
        orbits, legs = self.orbits.take(np.zeros(count, int)), []
        given = orbits._control() | {"tol": tol, "budget": budget} | jets
        for first in range(0, len(stops), LEG):
            given["stops"] = stops[np.minimum(np.arange(first, first + LEG), len(stops) - 1), None]
            legs.append(end := orbits._run(loops.sample, frozenset(), None, given, 0))
            given |= {name: end[name][-1] for name in ("logs", "y", "clock", "step")}
            if (end["status"] != DONE).any():
                break
        logs, y, clock, steps, status = (
            np.moveaxis(np.concatenate([end[name] for end in legs])[: len(stops)], 0, -1)
            for name in ("logs", "y", "clock", "steps", "status")
        )
        reached = np.arange(min((status == DONE).all(0).sum() + 1, status.shape[1]))
        course = Course(logs[:, 0], y if jets else y[:, :, 0], clock[0], steps[0])
        return course.take(reached), int(status[:, -1].max())

    def rates(
        self, species: int, mutants: np.ndarray, meshes: np.ndarray, course: Course, **jets: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """For a jet of types (parts, traits, types), the jets of their rates and of the pace.

        Those have shapes (parts, 4, types, states, elements, nodes) and (parts, types, states).
        With `jets` of the numbers, for each type, the course's own has the types before its states.
        """
        shape = len(meshes), len(course.clock), meshes.shape[-1]
        kind, state, element = np.indices(shape).reshape(3, -1)
        given = {"unit": np.ones((1, 1))} | {name: take(x, kind) for name, x in jets.items()}
        given["y"] = course.y[:, :, kind, state] if jets else take(course.y, state)
        given |= {"mutant": take(mutants, kind), "element": meshes[kind, :, element].T}
        given |= {"logs": take(course.logs, state), "clock": course.clock[state]}
        end = self.of_types(kernels.rates, species, len(kind), given)
        rates = np.moveaxis(end["rates"], 2, -1).reshape(len(end["pace"]), 4, *shape, NODES)
        return rates, end["pace"].reshape(-1, *shape)[..., 0]

    def of_types(self, kernel: Any, species: int, lanes: int, given: Arrays) -> Arrays:
        """A kernel of single types. Unless they read the shares, the smallest room serves all."""
        orbits = self.orbits
        if not self.integrating:
            small = translated(self.system, ROOMS[0])
            cut = {"params": small.param_slices[-1].stop, "y": small.n_entries}
            given = {"params": orbits.params[None]} | given
            given |= {name: given[name][:, :count] for name, count in cut.items()}
            orbits = replace(orbits, system=small)
        return evaluated(orbits, kernel, species, lanes, given)


def evaluated(orbit: Orbits, kernel: Any, species: int | None, lanes: int, given: Arrays) -> Arrays:
    """A kernel on lanes that share whatever is not `given` for each."""
    shared = replace(orbit, clock=np.zeros(lanes), stiff=np.zeros(lanes, bool))
    return shared._evaluate(kernel, species, 0, given)


def morphs_of(system: System) -> np.ndarray:
    """Which of all the morphs are structured."""
    every = np.arange(system.n_morphs)
    return np.concatenate([every[system.morph_slices[at]] for at in structured(system)])


def numbered(system: System, traits: np.ndarray) -> np.ndarray:
    """A jet of the traits, with the numbers by which structured morphs know themselves."""
    ends = [system.trait_slices[at].stop for at in structured(system)]
    counts = [system.morphs[at] for at in structured(system)]
    numbers = np.zeros((len(traits), sum(counts), 1))
    numbers[0, :, 0] = np.concatenate(list(map(np.arange, counts)))
    return np.insert(traits, np.repeat(ends, counts), numbers, 1)
