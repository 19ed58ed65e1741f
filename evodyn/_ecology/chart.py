"""Coordinates in which an orbit is measured and solved for, whatever the model's units.

Each entry has one: the log of its size, or its value over its range for a variable that changes
sign. Empty entries are left out. Fading ones are parked far down, where they affect nothing.
"""

import numpy as np

from evodyn._ecology.run import Run, levels
from evodyn._model.system import GONE

PARKED = 150.0  # e-folds below its peak


class Chart:
    """Coordinates around the state `z` of a run."""

    def __init__(self, run: Run, z: np.ndarray) -> None:
        self.system = system = run.system
        self.anchor, self.peak = z, run.peak
        self.linear = np.append(np.zeros(system.n_densities, bool), run.setting.floor > 0)
        self.present = self.linear | (levels(system, z) > -np.inf)
        self.faded = run.fading & self.present
        self.active = self.present & ~self.faded
        self.ranges = np.append(np.ones(system.n_densities), 1e3 * run.setting.floor)
        self.ranges[~self.linear] = 1
        self.signs = np.sign(system.variables(z))
        self.actual = self.encode(z)
        self.parked = self.actual.copy()
        if self.faded.any():
            depth = (self.actual - run.peak)[self.faded]
            shape = np.clip(depth - depth.max(), -50, 0)
            self.parked[self.faded] = run.peak[self.faded] + shape - PARKED
            self.actual[self.faded] = run.peak[self.faded] + shape + max(depth.max(), -PARKED)

    def encode(self, z: np.ndarray) -> np.ndarray:
        """All coordinates, for states on the last axis."""
        values = z[..., self.system.n_morphs :]
        return np.where(self.linear, values / self.ranges, levels(self.system, z))

    def decode(self, x: np.ndarray) -> np.ndarray:
        system, count = self.system, self.system.n_densities
        top = np.full(system.n_morphs, -np.inf)
        np.maximum.at(top, system.owner, x[:count])
        alive = top > -np.inf
        shares = np.exp(x[:count] - np.where(alive, top, 0)[system.owner])
        totals = np.where(alive, np.bincount(system.owner, shares), 1)
        fractions = np.where(
            alive[system.owner],
            shares / totals[system.owner],
            self.anchor[system.n_morphs :][:count],
        )
        linear, rest = self.linear[count:], x[count:]
        variables = np.where(
            linear, rest * self.ranges[count:], self.signs * np.exp(rest * ~linear)
        )
        return np.concatenate([np.where(alive, top + np.log(totals), GONE), fractions, variables])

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
