"""Whether the long steps of a creep may have crossed the edge of a basin.

An edge is the stable manifold of a saddle, so beside it one mode grows, whose sign decides the
orbit's fate. The steps' errors are carried along by the linearised flow. If their sum rivals the
mode itself while that grows, the true orbit may lie on the other side.
"""

from dataclasses import dataclass

import numpy as np

from evodyn._ecology.newton import SINGULAR
from evodyn._ecology.shooting import Balance
from evodyn._numerics.linalg import times
from evodyn._numerics.tables import Table, total

RIVAL = 0.2  # the share of a mode from which its error, a rough estimate, may change its sign
DECISIVE = 0.5  # e-folds of growth in doubt. A mode that only passes through zero gains far fewer.


@dataclass
class Shadow(Table):
    """The `offset` of the true orbit, and the `exposure`: how far a mode has grown in doubt."""

    offset: np.ndarray
    exposure: np.ndarray

    @property
    def is_lost(self) -> np.ndarray:
        return self.exposure > DECISIVE

    def followed(
        self,
        balance: Balance,
        solver: np.ndarray,
        h: np.ndarray,
        step: np.ndarray,
        slip: np.ndarray,
    ) -> "Shadow":
        """After a `step` of time `h` by this `solver`, which errs by `slip`, to `balance`."""
        offset = np.nan_to_num(times(solver, self.offset) / h - slip)
        rate = _rate_in_doubt(balance, offset)
        # To be early or late on the same path is no error.
        along = step * total(offset * step) / (total(step * step) + 1e-300)
        return Shadow(
            np.where(rate > 0, offset, offset - along),
            np.where(rate > 0, self.exposure + rate * h, 0),
        )


def _rate_in_doubt(balance: Balance, offset: np.ndarray) -> np.ndarray:
    """That of the fastest growing mode whose sign the offset may change, or 0."""
    values, left = np.linalg.eig(np.nan_to_num(balance.jacobian.T, posinf=0, neginf=0))
    values, modes = values.T, left.T
    speed, change = times(modes, balance.residual), values * times(modes, offset)
    doubtful = np.abs(change) > RIVAL * np.abs(speed) + balance.noise
    rates = np.real(values)
    return np.where(doubtful & (rates > SINGULAR * balance.noise), rates, 0).max(0)
