"""Whether the long steps of a pseudo-transient continuation may have crossed the edge of a basin.

An edge is the stable manifold of a saddle, so beside it one mode grows, whose sign decides the
orbit's fate. The steps' errors are carried along by the linearised flow. If their sum rivals the
mode itself while that grows, the true orbit may lie on the other side.
"""

from dataclasses import dataclass

import numpy as np

from evodyn._ecology.residuals import Residual
from evodyn._numerics.linalg import times
from evodyn._numerics.tables import Table, total

RIVAL = 0.2  # the share of a mode from which its error, a rough estimate, may change its sign
DECISIVE = 0.5  # e-folds of growth in doubt. A mode that only passes through zero gains far fewer.
TINY = 1e-300  # keeps a step of no length from giving 0/0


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
        residual: Residual,
        resolvent: np.ndarray,
        h: np.ndarray,
        step: np.ndarray,
        error: np.ndarray,
    ) -> "Shadow":
        """After a `step` of time `h` with this `error`, to a point with this `residual`.

        The `resolvent` is the inverse of I/h − J, which gave the step.
        """
        offset = np.nan_to_num(times(resolvent, self.offset) / h - error)
        rate = _rate_in_doubt(residual, offset)
        in_doubt = rate > 0
        # To be early or late on the same path is no error.
        along = step * total(offset * step) / (total(step * step) + TINY)
        return Shadow(
            offset=np.where(in_doubt, offset, offset - along),
            exposure=np.where(in_doubt, self.exposure + rate * h, 0),
        )


def _rate_in_doubt(residual: Residual, offset: np.ndarray) -> np.ndarray:
    """That of the fastest growing mode whose sign the offset may change, or 0."""
    # With the rows first, each matrix is transposed too, so these are the left eigenvectors.
    values, vectors = np.linalg.eig(np.nan_to_num(residual.jacobian.T, posinf=0, neginf=0))
    values = values.T
    projections = vectors.T
    speeds = times(projections, residual.value)
    errors = values * times(projections, offset)
    doubtful = np.abs(errors) > RIVAL * np.abs(speeds) + residual.uncertainty
    rates = np.real(values)
    return np.where(doubtful & (rates > residual.zero_rate), rates, 0).max(0)
