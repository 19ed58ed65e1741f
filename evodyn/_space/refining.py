"""Refining meshes until two of them agree, for residents and mutants alike.

Elements are halved where their highest terms are large. Then all are halved, in space and in time,
and the change that this makes is the error of the coarser solution, which bounds that of the finer.
"""

from itertools import count
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from evodyn._space.kinks import Kinks
from evodyn._space.meshes import Mesh
from evodyn._space.schedules import Schedule

MOST_STEPS = 256  # up to which the coarser loop is refined
MOST_HALVINGS = 5
AIMED_TOL = 1e-8  # the `tol` at which the aims hold. They are proportional to it.
MOST_ALIGNMENTS = 8
# Where halving was needed, two meshes may agree by chance. So a share of the change before counts
# too: what one halving leaves at the order of the elements, or across a corner or a step that lies
# within one. For the last two, halving is always needed, unless the change is mere rounding.
SMOOTH, BENT, ROUGH = 2.0**-8, 0.25, 1.0
ROUNDING = 1e-11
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
IN_STEPS = Aims(change=3e-6, space=3e-4, time=1e-2)


class OnMesh(Protocol):
    @property
    def mesh(self) -> Mesh: ...

    @property
    def schedule(self) -> Schedule: ...

    def errors(self) -> tuple[np.ndarray, np.ndarray]: ...


Solved = TypeVar("Solved", bound=OnMesh)


class Pair(NamedTuple, Generic[Solved]):
    """The relative `change` between the two, and the `doubt` that it does not show.

    `smoothness` is that of its `Kinks`.
    """

    coarse: Solved
    fine: Solved
    change: float
    doubt: float
    smoothness: float = np.inf

    def at(self, level: int) -> Solved:
        return self.fine if level > 0 else self.coarse


class Refinable(Protocol[Solved]):
    """A problem that can be solved on any mesh of up to `most` elements, and on its halves."""

    most: int
    is_rough: bool  # whether its rules break where no element can end
    fixed: np.ndarray  # the edges that must not be moved

    def solved(
        self, earlier: Solved, mesh: Mesh, schedule: Schedule, level: int
    ) -> Solved | None: ...

    def kinks(self, found: Solved) -> Kinks: ...

    def change(self, coarse: Solved, fine: Solved) -> float: ...


def refined(problem: Refinable[Solved], first: Solved, aims: Aims) -> Pair[Solved] | None:
    """None if it has no solution on one of the meshes."""
    adapted = _adapted(problem, first, aims)
    if adapted is None:
        return None
    coarse, kinks = adapted
    share = ROUGH if problem.is_rough else BENT if kinks.are_moving else SMOOTH
    earlier = np.inf
    for halving in count():
        steps = coarse.schedule.steps
        halves = coarse.schedule.with_steps(steps and steps.halved())
        fine = problem.solved(coarse, coarse.mesh.halved(), halves, 1)
        if fine is None:
            break
        gap = problem.change(coarse, fine)
        has_stalled = gap > STALLED * earlier and share == SMOOTH
        is_luck = share > SMOOTH and not halving and gap > ROUNDING
        doubt = (ROUGH if has_stalled else share) * earlier if halving else is_luck * gap / share
        is_enough = max(gap, doubt) <= aims.change and not is_luck
        is_full = len(fine.mesh) > problem.most or len(halves.steps or ()) > MOST_STEPS
        if is_enough or has_stalled or is_full or halving == MOST_HALVINGS or np.isnan(gap):
            worst = max(one.max(initial=0) for one in fine.errors())
            doubt += min(worst, 1) if worst > UNRESOLVED else 0
            return Pair(coarse, fine, gap, doubt, kinks.smoothness)
        coarse, earlier = _finer(problem, coarse, fine, min(gap, aims.change) / 2), gap
        if coarse is None:
            break
    return None


def _finer(problem: Refinable[Solved], coarse: Solved, fine: Solved, small: float) -> Solved | None:
    """The next coarse one: halved in space and in time, unless either makes a `small` change."""
    schedule = fine.schedule
    if schedule.steps is not None:
        between = problem.solved(coarse, coarse.mesh, schedule, 0)
        if between is not None and problem.change(between, fine) < small:
            return between
        if between is not None and problem.change(coarse, between) < small:
            schedule = coarse.schedule
    return problem.solved(fine, fine.mesh, schedule, 0)


def _adapted(problem: Refinable[Solved], found: Solved, aims: Aims) -> tuple[Solved, Kinks] | None:
    """On a mesh that ends at its kinks, and whose highest terms are small."""
    alignments = 0
    while True:
        kinks, steps = problem.kinks(found), found.schedule.steps
        mesh = kinks.cutting(found.mesh, problem.fixed)
        alignments += mesh is not found.mesh
        if alignments > MOST_ALIGNMENTS:
            mesh, kinks = found.mesh, kinks._replace(are_moving=True)
        if mesh is found.mesh:
            in_space, in_time = found.errors()
            mesh = mesh.refined(in_space, aims.space, problem.most)
            steps = steps and steps.refined(in_time, aims.time, MOST_STEPS)
        if mesh is found.mesh and steps is found.schedule.steps:
            return found, kinks
        again = problem.solved(found, mesh, found.schedule.with_steps(steps), 0)
        if again is None:
            return None
        found = again
