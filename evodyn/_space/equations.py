"""The equations of the residents, or of one mutant among them, on one mesh."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from evodyn._numerics import jets
from evodyn._space.matrices import Matrix
from evodyn._space.meshes import Mesh
from evodyn._space.packing import packing_of
from evodyn._space.rules import Arguments, Task
from evodyn._space.setting import Setting

NOTHING = np.zeros((1, 0))
FED = 1e-70  # A smaller change comes from the faint trace that rules see of what is absent.


class Motion(NamedTuple):
    """The jets of the `numbers`, of the `edges` of the mesh, and of the `cuts` of its kernels."""

    numbers: np.ndarray
    edges: np.ndarray
    cuts: np.ndarray


class Mutant(NamedTuple):
    """The jet of its `traits`, and that of the residents (parts, times, nodes, entries) `among`."""

    species: int
    traits: np.ndarray
    among: np.ndarray


class Equations:
    """The entries that are not `active` are zero. Any that was found to change is marked `fed`."""

    def __init__(
        self,
        setting: Setting,
        mesh: Mesh,
        active: np.ndarray,
        motion: Motion | None = None,
        mutant: Mutant | None = None,
    ) -> None:
        self.setting, self.mesh, self.active = setting, mesh, active
        self.fed = np.zeros(len(active), bool)
        self._species = None if mutant is None else mutant.species
        self.packing = packing_of(setting.rules, self._species, len(mesh), tuple(active.tolist()))
        self.motion = motion or Motion(setting.numbers[None], mesh.edges[None], setting.cuts[None])
        edges, cuts = self.motion.edges, self.motion.cuts
        spare = np.zeros((len(edges), self.packing.room - len(mesh)))
        self._geometry = setting.rules.geometry(len(mesh), np.hstack([edges, spare]), cuts)
        self._own = NOTHING if mutant is None else mutant.traits
        self._among = None if mutant is None else mutant.among.take(self.packing.rows, 2)
        self._idle = np.flatnonzero(~active)

    @cached_property
    def weights(self) -> np.ndarray:
        """The share of each unknown in the mean of its entry."""
        return np.where(self.packing.placed, self.mesh.weights[self.packing.node], 1)

    def change(self, state: np.ndarray, t: np.ndarray, rule: int, node: int = 0) -> np.ndarray:
        """Its jet, from those of the state and the time. A mutant is at the residents' `node`."""
        given = self._arguments(state, t, node)
        change = self.setting.rules.change(self._task(rule), len(self.mesh), given)
        if len(self._idle):
            self.fed[self._idle] |= (np.abs(change[0][:, self._idle]) > FED).any(0)
        return self.packing.packed(change)

    def value(self, state: np.ndarray, t: float, rule: int, node: int = 0) -> np.ndarray:
        return self.change(state[None], np.array([t]), rule, node)[0]

    def everywhere(self, state: np.ndarray, t: float, rule: int) -> np.ndarray:
        """The change as the rules give it, with a row for each place of the room."""
        given = self._arguments(state[None], np.array([t]), 0)
        return self.setting.rules.change(self._task(rule), len(self.mesh), given)[0]

    @property
    def may_have_kinks(self) -> bool:
        return self.setting.rules.features(self._species).kinks

    def levels(
        self, state: np.ndarray, t: float, rule: int, node: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the kinks, with a row for each node of the mesh, and their kinds."""
        given = self._arguments(state[None], np.array([t]), node)
        levels, kinds = self.setting.rules.levels(self._task(rule), len(self.mesh), given)
        return levels[: len(self.mesh.nodes)], kinds

    def matrix(self, state: np.ndarray, t: float, rule: int, node: int = 0) -> Matrix:
        """The Jacobian."""
        return self.packing.matrix(*self.derivatives(state, t, rule, node, self.packing.seeds))

    def derivatives(
        self, state: np.ndarray, t: float, rule: int, node: int, seeds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        given = self._arguments(state[None], np.array([t]), node)
        return self.setting.rules.derivatives(self._task(rule), len(self.mesh), given, seeds)

    def _task(self, rule: int) -> Task:
        return Task(self._species, rule, self.packing.room, self.motion.cuts.shape[1])

    def _arguments(self, state: np.ndarray, t: np.ndarray, node: int) -> Arguments:
        numbers = self.motion.numbers
        if len(t) != len(numbers):
            numbers, t = jets.lengthened(numbers, len(t)), jets.lengthened(t, len(numbers))
        return Arguments(
            np.concatenate([numbers, t[:, None]], 1),
            self._geometry,
            self._own,
            NOTHING if self._among is None else self._among[:, node],
            self.packing.unpacked(state, roomy=True),
        )
