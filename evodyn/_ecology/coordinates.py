"""Coordinates in which an orbit is solved for, whatever the model's units.

Each entry has one: the log of its size, or its value over its range for a variable that changes
sign. Empty entries are left out. Fading ones are parked far down, where they affect nothing.
"""

from dataclasses import dataclass

import numpy as np

from evodyn._ecology.run import Run
from evodyn._model.states import levels, over_classes
from evodyn._model.system import GONE, System
from evodyn._numerics.tables import Table

PARKED = 150.0  # e-folds below its peak


@dataclass
class Coordinates(Table):
    """Those of the state `anchor` are `actual`, or `parked` with the `faded` entries moved down.

    `ranges` is 0 for an entry whose coordinate is a log.
    """

    system: System
    anchor: np.ndarray
    ranges: np.ndarray
    active: np.ndarray
    faded: np.ndarray
    actual: np.ndarray
    parked: np.ndarray

    @classmethod
    def of(cls, run: Run) -> "Coordinates":
        z, ranges = run.orbits.z, 1e3 * run.orbits.floor
        actual = parked = _encoded(run.system, ranges, z)
        faded = run.fading & (actual > -np.inf)
        if faded.any():
            depth = np.where(faded, actual - run.peak, -np.inf)
            shape = run.peak + np.clip(depth - depth.max(0), -50, 0)
            parked = np.where(faded, shape - PARKED, actual)
            actual = np.where(faded, shape + np.maximum(depth.max(0), -PARKED), actual)
        return cls(run.system, z, ranges, (actual > -np.inf) & ~faded, faded, actual, parked)

    def encode(self, z: np.ndarray) -> np.ndarray:
        return _encoded(self.system, self.ranges, z)

    def decode(self, x: np.ndarray) -> np.ndarray:
        system, count, owner = self.system, self.system.n_densities, self.system.owner
        top, given = over_classes(system, x, np.maximum), self.anchor[system.n_morphs :]
        alive = top > -np.inf
        shares = np.exp(x[:count] - np.where(alive, top, 0)[owner])
        totals = np.where(alive, over_classes(system, shares), 1)
        parts = [np.where(alive, top + np.log(totals), GONE)]
        parts.append(np.where(alive[owner], shares / totals[owner], given[:count]))
        if len(x) > count:
            ranges, rest = self.ranges[count:], x[count:]
            parts.append(np.where(ranges > 0, rest * ranges, np.sign(given[count:]) * np.exp(rest)))
        return np.concatenate(parts)

    def sizes(self, y: np.ndarray) -> np.ndarray:
        """The derivative of the entries `y` in their coordinates."""
        return np.where(self.ranges > 0, self.ranges, y)


def _encoded(system: System, ranges: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.where(ranges > 0, z[system.n_morphs :] / ranges, levels(system, z))
