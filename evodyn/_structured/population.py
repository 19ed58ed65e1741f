"""The residents on their meshes: one orbit of a translated model, and what a type meets on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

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
from evodyn._structured.elements import HIGH, NODES, STAGE, last_only, padded, projected, used
from evodyn._structured.equations import structured, translated, weights_of

ROOMS = 8, 16, 24, 32, 48, 64, 96, 128, 192, 288  # few numbers of elements, so few kernels
FLOOR = 1e-3  # the share below which a weight's error is absolute
LEG = 16  # states that one call samples


class Course(NamedTuple):
    """States along an orbit, on the last axis: the `logs`, a jet `y`, and the `clock`."""

    logs: np.ndarray
    y: np.ndarray
    clock: np.ndarray

    @property
    def z(self) -> np.ndarray:
        return np.concatenate([self.logs, self.y[0]])

    def take(self, rows: np.ndarray) -> "Course":
        return Course(*(take(x, rows) for x in self))


@dataclass(frozen=True)
class Population:
    """`outer` is a row of the model itself, whose numbers it has. `orbits` holds the state.

    There is a mesh for each structured morph. `lifetime` is about the longest mean life.
    """

    outer: Orbits
    meshes: np.ndarray
    orbits: Orbits
    lifetime: float

    @classmethod
    def of(
        cls, outer: Orbits, meshes: Any, weights: Any, lifetime: float, least: int = 0
    ) -> "Population":
        """From the state `outer`, with room for at `least` so many elements."""
        needed = max(least, *(int(used(mesh)) for mesh in meshes))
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
        return Course(self.orbits.z[: self.system.n_morphs], self.orbits.y[None], self.orbits.clock)

    @cached_property
    def types(self) -> list[tuple[int, np.ndarray]]:
        """The species and the traits of each structured morph."""
        tables = {at: self.system.table(self.outer.traits, at) for at in structured(self.system)}
        return [(at, x[:, k]) for at, x in tables.items() for k in range(x.shape[1])]

    @property
    def alive(self) -> np.ndarray:
        """Which structured morphs are there."""
        return living(self.system, self.orbits.z)[morphs_of(self.system), 0]

    def weights(self, course: Course | None = None) -> np.ndarray:
        """Of shape (states, morphs, elements, nodes)."""
        shares = (course or self.here).y[0, self.system.n_entries :]
        return weights_of(shares.T.reshape(shares.shape[1], len(self.meshes), -1))

    def reach(self, morph: int, share: float) -> tuple[float, float]:
        """The stage and the place beyond which there is less than this share of individuals."""
        beyond = np.abs(self.weights()[0, morph].sum(1))[::-1].cumsum()[::-1]
        element = self.meshes[morph, :, np.flatnonzero(beyond > share)[-1]]
        return element[STAGE], element[HIGH]

    def at(self, z: np.ndarray, clock: Any = None) -> "Population":
        """In another state."""
        clock = self.orbits.clock if clock is None else clock
        return replace(self, orbits=replace(self.orbits, z=z, clock=clock))

    def on(self, meshes: Any, least: int = 0, outer: Orbits | None = None) -> "Population":
        """The same individuals on other meshes."""
        weights = map(projected, self.weights()[0], self.meshes, meshes)
        return Population.of(outer or self.head, meshes, list(weights), self.lifetime, least)

    def followed(self, stops: np.ndarray, tol: Any, budget: float, **jets: Any) -> Any:
        """The course through the `stops`, as far as it gets, and the status at its end.

        With `jets` for several lanes, those are an axis before the last.
        """
        count = max((x.shape[-1] for x in jets.values()), default=1)
        orbits, logs, states, status = self.orbits.take(np.zeros(count, int)), [], [], DONE
        given = orbits._control() | {"tol": tol, "budget": budget} | jets
        for first in range(0, len(stops), LEG):
            some = stops[first : first + LEG]
            given["stops"] = np.pad(some, (0, LEG - len(some)), "edge")[:, None]
            end = orbits._run(loops.sample, frozenset(), None, given, 0)
            given |= {name: end[name][-1] for name in ("logs", "y", "clock", "step")}
            done = int((end["status"][: len(some)] == DONE).all(1).sum())
            logs += list(end["logs"][: min(done + 1, len(some))])
            states += list(end["y"][: min(done + 1, len(some))])
            if done < len(some):
                status = int(end["status"][-1].max())
                stops = np.append(stops[: first + done], end["clock"][-1, 0])
                break
        logs, y = np.stack(logs, -1)[:, 0], np.stack(states, -1)
        return Course(logs, y if jets else y[:, :, 0], stops), status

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
        end = self.evaluate(kernels.rates, species, len(kind), given)
        rates = np.moveaxis(end["rates"], 2, -1).reshape(len(end["pace"]), 4, *shape, NODES)
        return rates, end["pace"].reshape(-1, *shape)[..., 0]

    def evaluate(self, kernel: Any, species: int, lanes: int, given: Arrays) -> Arrays:
        """A kernel on lanes that share whatever is not `given` for each."""
        shared = replace(self.orbits, clock=np.zeros(lanes), stiff=np.zeros(lanes, bool))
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
