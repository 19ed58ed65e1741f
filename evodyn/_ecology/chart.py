"""Coordinates in which an orbit is measured and solved for, whatever the model's units.

Each entry has one: the log of its size, or its value over its range for a variable that changes
sign. Empty entries are left out. Fading ones are parked far down, where they affect nothing.
"""

from copy import copy

import numpy as np

from evodyn._ecology.run import Run, levels
from evodyn._model.system import GONE, System

PARKED = 150.0  # e-folds below its peak


class Chart:
    """Coordinates around the state `z` of a run, or around one state in each row.

    `peak` and `fading` are as in a `Run`, and `floor` as in a `Setting`.
    """

    def __init__(
        self, system: System, z: np.ndarray, peak: np.ndarray, fading: np.ndarray, floor: np.ndarray
    ) -> None:
        self.system, self.anchor, self.peak = system, z, peak
        self.ranges = np.ones(peak.shape)
        self.ranges[..., system.n_densities :] = np.where(floor > 0, 1e3 * floor, 1)
        self.linear = np.zeros(peak.shape, bool)
        self.linear[..., system.n_densities :] = floor > 0
        self.actual = self.encode(z)
        self.present = self.linear | (self.actual > -np.inf)
        self.faded = fading & self.present
        self.active = self.present & ~self.faded
        self.parked = self.actual.copy()
        if self.faded.any():
            depth = np.where(self.faded, self.actual - peak, -np.inf)
            top = depth.max(axis=-1, keepdims=True)
            shape = peak + np.clip(depth - top, -50, 0)
            self.parked = np.where(self.faded, shape - PARKED, self.actual)
            self.actual = np.where(self.faded, shape + np.maximum(top, -PARKED), self.actual)

    @classmethod
    def of(cls, run: Run, z: np.ndarray) -> "Chart":
        return cls(run.system, z, run.peak, run.fading, run.setting.floor)

    def take(self, rows: np.ndarray) -> "Chart":
        """The chart of some rows."""
        part = copy(self)
        vars(part).update((k, v[rows]) for k, v in vars(self).items() if k != "system")
        return part

    def encode(self, z: np.ndarray) -> np.ndarray:
        """All coordinates, for states on the last axis."""
        values = z[..., self.system.n_morphs :]
        return np.where(self.linear, values / self.ranges, levels(self.system, z))

    def decode(self, x: np.ndarray) -> np.ndarray:
        system, count, owner = self.system, self.system.n_densities, self.system.owner
        top = np.maximum.reduceat(x[..., :count], system.first_entries, axis=-1)
        alive, given = top > -np.inf, self.anchor[..., system.n_morphs :]
        shares = np.exp(x[..., :count] - np.where(alive, top, 0)[..., owner])
        totals = np.where(alive, np.add.reduceat(shares, system.first_entries, axis=-1), 1)
        fractions = np.where(alive[..., owner], shares / totals[..., owner], given[..., :count])
        linear, rest, signs = self.linear[..., count:], x[..., count:], np.sign(given[..., count:])
        variables = np.where(
            linear, rest * self.ranges[..., count:], signs * np.exp(rest * ~linear)
        )
        logs = np.where(alive, top + np.log(totals), GONE)
        return np.concatenate([logs, fractions, variables], axis=-1)

    def full(self, u: np.ndarray, rest: np.ndarray | None = None) -> np.ndarray:
        """All coordinates, from the active ones at the front of `u`."""
        x = (self.parked if rest is None else rest).copy()
        x[self.active] = u[: self.active.sum()]
        return x

    def tangents(self, z: np.ndarray) -> np.ndarray:
        """The derivative of the state in the coordinates."""
        system, count = self.system, self.system.n_densities
        sizes = np.where(self.linear, self.ranges, z[system.n_morphs :]) * self.present
        logs = (system.owner == np.arange(system.n_morphs)[:, None]) * sizes[:count]
        tangents = np.eye(len(z), len(sizes), -system.n_morphs) * sizes
        tangents[: system.n_morphs, :count] = logs
        tangents[system.n_morphs :][:count, :count] -= sizes[:count, None] * logs[system.owner]
        return tangents

    def pull(self, z: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        """Columns of tangents at `z`, in coordinates."""
        pulled = self.relative(z, tangents)
        pulled[: self.system.n_densities] += tangents[self.system.owner]
        return pulled

    def relative(self, z: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        """The fractions' and variables' parts of tangents, each over its size."""
        sizes = np.where(self.linear, self.ranges, z[self.system.n_morphs :])
        return tangents[self.system.n_morphs :] / np.where(sizes == 0, 1, sizes)[:, None]
