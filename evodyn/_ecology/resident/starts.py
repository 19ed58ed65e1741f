"""Where a search begins.

The *user's* start is None, a dict of densities, or an `Attractor`. It sets the conserved totals,
and says which populations are there at all. A *warm* start is one that a search has chosen: an
earlier `Resident`, or densities `Resumed` from one. It chooses the branch, and nothing else.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.resident.record import Resident
from evodyn._ecology.solver import solver_of
from evodyn._errors import ModelError
from evodyn._model.community import Community
from evodyn._model.conversion import DEEPEST
from evodyn._model.states import entries_of, possible, state_of
from evodyn._model.system import GONE, System
from evodyn._model.values import as_dict

TRACE = 1e-14  # the share of its morph, or of its initial value, with which what faded starts again
REINTRODUCED = 1e-3  # of its starting density: rare enough to leave the branch as it is


class StartState(NamedTuple):
    """A state `z`, its `floor` as in `Orbits`, and whether its orbit is known to be `stiff`."""

    z: np.ndarray
    floor: np.ndarray
    stiff: bool


class Resumed(dict[str, Any]):
    """The densities of a warm start, in a search that has `found` another resident before.

    If it is `sized`, its individuals have the sizes that they had there.
    """

    def __init__(self, densities: dict[str, Any], found: Resident, sized: bool = True) -> None:
        super().__init__(densities)
        self.start = found.start
        self.detail = found.detail if sized else None

    @classmethod
    def of(cls, found: Resident) -> "Resumed":
        """The densities from which a search would continue, for the caller to change."""
        return cls(found.system.named(_entries_after(found.community, found)), found)

    @classmethod
    def reintroducing(cls, found: Resident, users_start: Any) -> "Resumed | Resident":
        """A warm start on the same branch, from which whatever died out may come back.

        Species and populations alike return as rare, unless the user's start has none of them.
        """
        if not found.lost:
            return found
        absent = found.absent
        entries = _entries_after(found.community, found)
        entries[absent] = REINTRODUCED * _usual_entries(found.community, users_start)[absent]
        return cls(found.system.named(entries), found)


class Sized(dict[str, Any]):
    """The user's densities, whose individuals have the sizes that they have where it was `found`.

    At first they are that attractor's own.
    """

    def __init__(self, densities: dict[str, Any], found: Resident) -> None:
        super().__init__(densities)
        self.found = found
        self.detail = found.detail
        self._own = dict(densities)

    def with_densities(self, densities: dict[str, Any]) -> "Sized":
        twin = copy(self)
        twin.update(densities)
        return twin

    @property
    def is_changed(self) -> bool:
        """Whether it is another state than the attractor's."""
        pairs = ((np.ravel(self[name]), np.ravel(own)) for name, own in self._own.items())
        return not all(np.array_equal(*pair) for pair in pairs)


def is_warm(start: Any) -> bool:
    return isinstance(start, Resident | Resumed)


def users_own(start: Any) -> Any:
    """The user's start behind any start."""
    return start.start if is_warm(start) else start


def resident_in(start: Any) -> Resident | None:
    """The resident that a start is, or that it holds as an `Attractor`."""
    found = getattr(start, "_resident", start)
    return found if isinstance(found, Resident) else None


def first_start(start: Any) -> Any:
    """The user's start that sets the totals. An attractor passes on the one that it came from."""
    start = users_own(start)
    while not (isinstance(start, Sized) and start.is_changed):
        found = start.found if isinstance(start, Sized) else resident_in(start)
        if found is None:
            break
        # Other parameters may conserve a total where those of the attractor did not.
        start = found.system.named(found.origin) if len(found.conserved) else found.start
    return start


def detail_in(start: Any) -> Any:
    """What a start brings beyond its densities, such as sizes, or None."""
    if isinstance(start, Resumed | Sized):
        return start.detail
    found = resident_in(start)
    return None if found is None else found.detail


def pooled(community: Community, start: Any) -> Any:
    """The user's start, for these morphs. Densities that were given for others are pooled."""
    given = as_dict(start)
    if not isinstance(given, Mapping):
        return start
    densities = dict(given)
    structure, morphs = community.structure, community.system.morphs
    for link in structure.sharing.links if structure.sharing else ():
        table = np.asarray(densities.get(link.name, 0))
        if table.ndim > len(link.shape) and table.shape[:2] != tuple(
            morphs[x] for x in link.species
        ):
            densities[link.name] = table.sum(axis=(0, 1))
    for count, one in zip(morphs, structure.species, strict=True):
        density = np.asarray(densities.get(one.name, one.density))
        if density.ndim > one.density.ndim and len(density) != count:
            densities[one.name] = density.sum(axis=0)
    return densities


def users_entries(community: Community, users_start: Any) -> np.ndarray:
    """The entries from which a cold search of this community would begin."""
    system = community.system
    return entries_of(system, start_state(community, pooled(community, users_start)).z)


def orbits_of(communities: Sequence[Community], starts: Sequence[Any]) -> Orbits:
    """An orbit for each community of one system, from its own start."""
    first = communities[0]
    distinct = {id(start): start for start in starts}
    states = {key: start_state(first, start) for key, start in distinct.items()}
    rows = [
        (*one.numbers, *states[id(start)]) for one, start in zip(communities, starts, strict=True)
    ]
    params, traits, z, floor, stiff = (np.array(x).T.copy() for x in zip(*rows, strict=True))
    orbits = Orbits.starting(first.system, params, traits, z)
    orbits.floor = np.maximum(orbits.floor, floor)
    orbits.stiff = stiff
    solver_of(first.system).inherit(orbits, first, starts)
    return orbits


def start_state(community: Community, start: Any) -> StartState:
    system = community.system
    floor = np.zeros(system.n_entries)
    found = resident_in(start)
    if found is None:
        entries = community.start_entries(start, is_warm(start))
        return StartState(state_of(system, entries), floor, stiff=False)
    earlier, orbits = found.system, found.block.orbits
    if _make_up(found.community) != _make_up(community):
        raise ModelError(
            "start is the attractor of a model with other species, classes or variables."
        )
    z = _unfaded(found)
    if earlier.morphs != system.morphs:
        z = state_of(system, community.start_entries(_regrouped(earlier, z, system.morphs), True))
    if system.n_entries > system.n_densities:
        floors = earlier.named(orbits.floor[:, found.row])
        for at in range(len(system.morphs), len(system.names)):
            if system.names[at] in floors:
                floor[system.entry_slices[at]] = floors[system.names[at]].ravel()
    # At rest, stiffness says nothing of the way to the next equilibrium.
    return StartState(z, floor, stiff=bool(orbits.stiff[found.row] and found.period))


def _make_up(community: Community) -> tuple[list[str], list[int]]:
    return community.system.names, [one.density.size for one in community.structure.species]


def _regrouped(earlier: System, z: np.ndarray, morphs: tuple[int, ...]) -> dict[str, Any]:
    """The densities of a state. A species whose number of morphs differs has only its total."""
    densities = earlier.named(entries_of(earlier, z))
    for name, old, new in zip(earlier.names, earlier.morphs, morphs, strict=False):
        if old != new:
            densities[name] = densities[name].sum(axis=0)
    return densities


def _unfaded(found: Resident) -> np.ndarray:
    """Its last state, with a trace of each class of a living morph, and each variable, that faded.

    They are free to recover under other conditions, as they would from the user's start.
    """
    system, z = found.system, found.last.copy()
    y = z[system.n_morphs :]
    vanished = found.block.vanished[:, found.row] & (found.origin != 0)
    faded = (found.block.support[:, found.row] | vanished) & possible(system, z) & (y == 0)
    if faded.any():
        initial = found.community.start_entries(None)
        sizes = np.where(initial != 0, initial, np.sign(found.origin))
        sizes[: system.n_densities] = 1  # A class is a fraction of its morph.
        y[faded] = TRACE * sizes[faded]
    return z


def _entries_after(community: Community, found: Resident) -> np.ndarray:
    """The entries with which a community continues from a resident. No trough rounds to 0."""
    z = start_state(community, found).z
    logs = z[: community.system.n_morphs]
    logs[(logs < DEEPEST) & (logs > GONE / 2)] = DEEPEST
    return entries_of(community.system, z)


def _usual_entries(community: Community, users_start: Any) -> np.ndarray:
    """A usual size for each entry that the user's start has, and otherwise 0."""
    found = resident_in(users_start)
    if found is None:
        return np.abs(users_entries(community, users_start))
    # An attractor may have been left in a trough, so the model's own densities serve better.
    reached, declared = _entries_after(community, found), community.start_entries(None)
    return np.abs(np.where((reached != 0) & (declared != 0), declared, reached))
