"""An orbit on one mesh, and the sizes against which its errors are measured."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evodyn._space.meshes import TIMES, Mesh
from evodyn._space.schedules import Schedule

FLOOR = 1e-6  # of an entry's usual size: below this its error is absolute
TINY = 1e-290


class Gauge(NamedTuple):
    """Each entry has a `usual` size, and `kin` with which it rises and falls.

    The classes of a morph are kin, and a variable that cannot leave zero is its own. So their
    troughs keep their relative accuracy, while a class that fades by itself is let go.
    """

    usual: np.ndarray
    kin: np.ndarray
    floor: float = FLOOR

    def sizes(self, amounts: np.ndarray) -> np.ndarray:
        """From the mean absolute values, of shape (times, entries)."""
        usual = np.maximum(self.usual, amounts.max(0))
        shares = amounts / (usual + TINY)
        level = np.where(self.kin, shares[:, None], 0).max(-1)
        sizes = np.maximum(amounts, self.floor * usual * np.where(level > 0, level, 1))
        return np.where(sizes > 0, np.maximum(sizes, TINY), usual.max() or 1)

    def after(self, amounts: np.ndarray) -> "Gauge":
        return self._replace(usual=np.maximum(self.usual, amounts))


@dataclass(frozen=True, eq=False)
class Course:
    """`values` has the shape (times, nodes, entries). A loop goes from `start` for a `duration`.

    `error` is the relative size of the last correction that solved for it.
    """

    mesh: Mesh
    schedule: Schedule
    active: np.ndarray
    values: np.ndarray
    start: np.ndarray
    duration: float
    gauge: Gauge
    error: float = 0.0

    @cached_property
    def amounts(self) -> np.ndarray:
        """The mean absolute value of each entry, at each time."""
        return self.mesh.weights @ np.abs(self.values)

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.gauge.sizes(self.schedule.largest_in_leg(self.amounts))

    @cached_property
    def shares(self) -> np.ndarray:
        return self.schedule.clock().shares[0]

    @cached_property
    def mean(self) -> np.ndarray:
        """Over time."""
        return np.tensordot(self.shares, self.values, 1)

    @cached_property
    def swing(self) -> float:
        """How far it strays from its mean, relatively."""
        strays = self.mesh.weights @ np.abs(self.values - self.mean)
        return float((strays / self.sizes.max(0)).max())

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each element is from resolving it, and each step."""
        scaled, steps = self.values / self.sizes[:, None], self.schedule.steps
        in_space = self.mesh.errors(scaled.swapaxes(0, 1))
        if steps is None:
            return in_space, np.zeros(0)
        return in_space, step_errors(self.mesh, scaled[self.schedule.stepped]) * steps.importance

    def on(self, mesh: Mesh, schedule: Schedule) -> "Course":
        values = self.mesh.carried(self.schedule.carried(self.values, schedule), mesh, axis=1)
        start = self.mesh.carried(self.start, mesh)
        return replace(self, mesh=mesh, schedule=schedule, values=values, start=start)

    def without(self, entries: np.ndarray) -> "Course":
        active = self.active & ~entries
        return replace(self, active=active, values=self.values * active, start=self.start * active)

    def coarsened(self, coarsest: Mesh, tol: float, most: int) -> "Course":
        """On the mesh that it needs now, whatever it has needed on its way."""
        scaled = (self.values / self.sizes[:, None]).swapaxes(0, 1)
        mesh = coarsest.resolving(
            lambda at: self.mesh.read(scaled, at), self.mesh.nodes, scaled, tol, most
        )
        return self.on(mesh, self.schedule)


def step_errors(mesh: Mesh, scaled: np.ndarray) -> np.ndarray:
    """The size of the last term in time, for each step of values whose size is 1."""
    steps = scaled.reshape(-1, TIMES.count, *scaled.shape[1:])
    return (mesh.weights @ np.abs(np.tensordot(TIMES.tail[-1], steps, (0, 1)))).max(-1)
