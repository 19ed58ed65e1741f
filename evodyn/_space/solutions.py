"""Where the residents have settled, on two meshes: the `detail` of an orbit in space."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evodyn._space.conservation import Totals
from evodyn._space.courses import Course
from evodyn._space.refining import Pair
from evodyn._space.setting import Setting

DRIFT = 1e-3  # of a state that the way there has chosen from a neutral family
RIPPLE = 1e-3  # of its peak: a variable that is no further below zero is so only by the mesh


class Trouble(NamedTuple):
    """Why nothing settled."""

    kind: str
    reason: str


@dataclass(frozen=True, eq=False)
class Solution:
    """With `trouble`, both of the `courses` are the state at which the search ended.

    `support` has the entries that are there or have been. `pace` is a typical rate, and `decay`
    that of the slowest disturbance.
    """

    setting: Setting
    courses: Pair[Course]
    totals: Totals
    support: np.ndarray
    horizon: float
    tol: float
    pinned: bool = False
    pace: float = np.nan
    decay: float = np.nan
    is_neutral: bool = False
    trouble: Trouble | None = None

    @property
    def shapes(self) -> tuple[np.ndarray, ...]:
        """All that it gives a start beyond its numbers."""
        return self.courses.coarse.mesh.edges, self.courses.coarse.start

    @property
    def doubt(self) -> float:
        """The relative error of a mutant's world that the two meshes do not show.

        Along a neutral family of several morphs only their shares change, which no mutant feels.
        """
        is_adrift = self.is_neutral and max(self.setting.system.morphs) == 1
        return self.courses.doubt + DRIFT * is_adrift

    def totals_of(self, level: int) -> np.ndarray:
        """Those of the entries, of shape (times, entries)."""
        course = self.courses.at(level)
        return self.setting.extents * (course.mesh.weights @ course.values)

    def state_of(self, level: int) -> np.ndarray:
        """The totals at the start."""
        course = self.courses.at(level)
        return (
            without_ripples(self.setting, (course.mesh.weights @ course.start)[None])[0]
            * self.setting.extents
        )


def without_ripples(setting: Setting, values: np.ndarray) -> np.ndarray:
    """For a result with the entries last: zero wherever only the mesh makes one negative."""
    flat = values.reshape(-1, values.shape[-1])
    keeps_sign = flat.min(0) >= -RIPPLE * flat.max(0)
    keeps_sign[: setting.system.n_densities] = True
    return np.where(keeps_sign, np.maximum(values, 0), values)
