"""Refining meshes until two of them agree, for residents and mutants alike.

Elements are halved where their highest terms are large. Then all are halved, in space and in time,
and the change that this makes is the error of the coarser solution, which bounds that of the finer.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from evodyn._space.meshes import Mesh
from evodyn._space.schedules import Schedule

MOST_STEPS = 256  # up to which the coarser loop is refined
MOST_HALVINGS = 5
AIMED_TOL = 1e-8  # the `tol` at which the aims hold. They are proportional to it.
# Where halving was needed, two meshes may agree by chance. So this share of the change before
# counts too: what one halving leaves at the order of the elements, or where the rules are rough.
EARLIER, ROUGH_EARLIER = 2.0**-8, 1.0
STALLED = 0.5  # A change that falls by less than this is not the mesh's to mend.
UNRESOLVED = 1e-2  # a highest term beyond which even the difference cannot be trusted


class Aims(NamedTuple):
    """For the relative `change`, and for the highest terms in `space` and in `time`."""

    change: float
    space: float
    time: float

    @classmethod
    def of(cls, schedule: Schedule, tol: float) -> "Aims":
        """A change goes as the square of the highest terms, or faster."""
        usual, finest = (AT_REST, 1e-3) if schedule.steps is None else (IN_STEPS, 1e-2)
        factor = float(np.clip(tol / AIMED_TOL, finest, 1e3))
        return cls(usual.change * factor, usual.space * factor**0.5, usual.time * factor**0.4)


AT_REST = Aims(change=1e-7, space=1e-5, time=np.inf)
IN_STEPS = Aims(change=2e-6, space=2e-4, time=3e-3)


class OnMesh(Protocol):
    @property
    def mesh(self) -> Mesh: ...

    @property
    def schedule(self) -> Schedule: ...

    def errors(self) -> tuple[np.ndarray, np.ndarray]: ...


Solved = TypeVar("Solved", bound=OnMesh)


class Pair(NamedTuple, Generic[Solved]):
    """The relative `change` between the two, and the `doubt` that it does not show."""

    coarse: Solved
    fine: Solved
    change: float
    doubt: float

    def at(self, level: int) -> Solved:
        return self.fine if level > 0 else self.coarse


def refined(
    coarse: Solved,
    solve: Callable[[Solved, Mesh, Schedule, int], Solved | None],
    change: Callable[[Solved, Solved], float],
    aims: Aims,
    most: int,
    is_rough: bool,
) -> Pair[Solved] | None:
    """`solve(earlier, mesh, schedule, level)` gives a solution at level 0 or 1, or None."""
    while True:
        (in_space, in_time), steps = coarse.errors(), coarse.schedule.steps
        mesh = coarse.mesh.refined(in_space, aims.space, most)
        finer = steps and steps.refined(in_time, aims.time, MOST_STEPS)
        if mesh is coarse.mesh and finer is steps:
            break
        if (found := solve(coarse, mesh, coarse.schedule.with_steps(finer), 0)) is None:
            return None
        coarse = found
    earlier = np.inf
    for halving in range(MOST_HALVINGS + 1):
        steps = coarse.schedule.steps
        fine = solve(
            coarse, coarse.mesh.halved(), coarse.schedule.with_steps(steps and steps.halved()), 1
        )
        if fine is None:
            return None
        gap = change(coarse, fine)
        has_stalled = gap > STALLED * earlier and not is_rough
        share = ROUGH_EARLIER if is_rough or has_stalled else EARLIER
        doubt = share * earlier if halving else is_rough * gap
        is_enough = max(gap, doubt) <= aims.change and (halving or not is_rough)
        is_full = len(fine.mesh) > most or len(fine.schedule.steps or ()) > MOST_STEPS
        if is_enough or has_stalled or is_full or halving == MOST_HALVINGS or np.isnan(gap):
            worst = max(one.max(initial=0) for one in fine.errors())
            return Pair(coarse, fine, gap, doubt + (worst if worst > UNRESOLVED else 0))
        if (found := solve(fine, fine.mesh, fine.schedule, 0)) is None:
            return None
        coarse, earlier = found, gap
    return None
