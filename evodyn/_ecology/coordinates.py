"""Coordinates in which an orbit is solved for, whatever the model's units.

Each entry has one: the log of its size, or its value over its range for a variable that changes
sign. Empty entries are left out. Fading ones are parked far down, where they affect nothing.
"""

from dataclasses import dataclass

import numpy as np

from evodyn._ecology.kernels.lane import FLOORS_IN_RANGE
from evodyn._ecology.run import Run
from evodyn._model.states import levels, over_classes
from evodyn._model.system import GONE, System
from evodyn._numerics.tables import Table

PARKED = 150.0  # e-folds below its peak: too deep to matter, and not too deep for the rules to see
SPREAD = 50  # the most e-folds between the depths of parked entries, so that they stay visible


@dataclass
class Coordinates(Table):
    """Those about one state."""

    system: System
    anchor: np.ndarray  # that state
    ranges: np.ndarray  # 0 for an entry whose coordinate is a log
    active: np.ndarray  # the entries that are solved for
    faded: np.ndarray  # and those that are there, but are not
    actual: np.ndarray  # the anchor's coordinates, with nothing deeper than where it is parked
    parked: np.ndarray  # the same, with the faded entries moved down

    @classmethod
    def of(cls, run: Run) -> "Coordinates":
        z = run.orbits.z
        ranges = FLOORS_IN_RANGE * run.orbits.floor
        actual = parked = _encoded(run.system, ranges, z)
        faded = run.fading & (actual > -np.inf)
        if faded.any():
            # The faded entries keep their proportions, since they may feed one another.
            depth = np.where(faded, actual - run.peak, -np.inf)
            shallowest = depth.max(0)
            raised = run.peak + np.clip(depth - shallowest, -SPREAD, 0)
            parked = np.where(faded, raised - PARKED, actual)
            actual = np.where(faded, raised + np.maximum(shallowest, -PARKED), actual)
        active = (actual > -np.inf) & ~faded
        return cls(run.system, z, ranges, active, faded, actual, parked)

    @property
    def is_log(self) -> np.ndarray:
        return self.ranges == 0

    def encode(self, z: np.ndarray) -> np.ndarray:
        return _encoded(self.system, self.ranges, z)

    def decode(self, x: np.ndarray) -> np.ndarray:
        """The state. The anchor gives the signs of variables, and the fractions of what is gone."""
        system = self.system
        count = system.n_densities
        owner = system.owner
        anchor = self.anchor[system.n_morphs :]
        top = over_classes(system, x, np.maximum)
        alive = top > -np.inf
        shares = np.exp(x[:count] - np.where(alive, top, 0)[owner])
        totals = np.where(alive, over_classes(system, shares), 1)
        logs = np.where(alive, top + np.log(totals), GONE)
        fractions = np.where(alive[owner], shares / totals[owner], anchor[:count])
        if len(x) == count:
            return np.concatenate([logs, fractions])
        ranges = self.ranges[count:]
        from_logs = np.sign(anchor[count:]) * np.exp(x[count:])
        variables = np.where(ranges > 0, x[count:] * ranges, from_logs)
        return np.concatenate([logs, fractions, variables])

    def with_active(self, x: np.ndarray) -> np.ndarray:
        """The anchor, with its active entries moved to these coordinates."""
        return self.decode(np.where(self.active, x, self.encode(self.anchor)))

    def sizes(self, y: np.ndarray) -> np.ndarray:
        """The derivative of the entries `y` in their coordinates."""
        return np.where(self.ranges > 0, self.ranges, y)


def _encoded(system: System, ranges: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.where(ranges > 0, z[system.n_morphs :] / ranges, levels(system, z))
