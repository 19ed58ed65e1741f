"""The growth rates of rare types among residents in space, as jets.

Each mutant refines the residents' mesh for itself. Level 0 is the coarser of its two meshes, among
the coarser residents, and any higher level the finer. So an error from two levels has both in it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from evodyn._numerics import jets
from evodyn._space.courses import Course
from evodyn._space.equations import Equations, Motion, Mutant
from evodyn._space.kinks import NO_KINKS, Kinks, kinks_of
from evodyn._space.meshes import SAME_EDGE, Mesh
from evodyn._space.modes import Mode, Periodic, Principal, is_distribution
from evodyn._space.movements import Movement
from evodyn._space.refining import Aims, Pair, refined
from evodyn._space.schedules import Schedule
from evodyn._space.solutions import Solution

NOISE = 10  # times its rounding: a change that no finer mesh would lessen
INHERITED = 3  # times the residents' own change: the same
UNSEEN = 1e3  # times a rate: its error, if the mesh cannot see a kernel, or follow a current


class Varied(NamedTuple):
    """The jets of the residents' `values` at one level, and of their `duration`."""

    movement: Movement
    values: np.ndarray
    duration: np.ndarray


class Invader:
    """A mutant of a `species`, with these `traits`. It is a `Refinable` problem."""

    def __init__(self, solution: Solution, species: int, traits: np.ndarray) -> None:
        self._solution, self._species, self._traits = solution, species, traits
        setting, system = solution.setting, solution.setting.system
        course = solution.courses.coarse
        span = course.duration if system.forced else 0.0
        self._layout = setting.layout_over(span, species, traits)
        known = np.abs(self._layout.cuts[:, None] - setting.cuts) <= SAME_EDGE
        self._cuts = self._layout.cuts[~known.any(1)]
        # It is born where its species lives, and may come from anywhere if that is nowhere.
        home = system.by_species(solution.support)[species].any(0)
        self._active = home | ~home.any()
        self.most, self.fixed = max(setting.most, len(course.mesh)), course.mesh.edges
        self.is_rough = self._layout.is_rough or setting.layout.is_rough

    @cached_property
    def modes(self) -> Pair[Mode] | None:
        """None if its rules fail."""
        solution, layout = self._solution, self._layout
        course = solution.courses.coarse
        steps = course.schedule.steps
        schedule = course.schedule.with_steps(steps and layout.steps(steps))
        try:
            first = self.solved(None, layout.mesh(course.mesh, self.most), schedule, 0)
            found = refined(self, first, Aims.of(schedule, solution.tol))
        except (FloatingPointError, np.linalg.LinAlgError):
            return None
        if found is None or np.isnan(found.fine.rate):
            return None
        is_exact = not found.doubt and found.fine.rate > -np.inf and found.fine.ceiling == np.inf
        if is_exact and not is_distribution(found.fine):
            return None
        is_unseen = not layout.sees_kernels(found.fine.mesh)
        return found._replace(doubt=found.doubt + UNSEEN * is_unseen)

    @property
    def unseen(self) -> float:
        """The error of its rate that the two levels do not show."""
        if self.modes is None:
            return 0.0
        coarse, fine, _, doubt, _ = self.modes
        if fine.ceiling < np.inf:  # The bar reaches from half the ceiling to far below it.
            return (UNSEEN - 0.5 * (fine.ceiling < 0)) * abs(fine.ceiling) + (
                fine.ceiling >= 0
            ) * fine.unit
        if np.isnan(coarse.rate):
            doubt += 1
        return fine.rounding + (doubt + self._solution.doubt) * fine.unit

    @property
    def error(self) -> float:
        fine, coarse = self.rate(1), self.rate(0)
        return self.unseen + (0.0 if fine == coarse else 2 * abs(fine - coarse))

    def rate(self, level: int) -> float:
        if self.modes is None:
            return np.nan
        if self.modes.fine.ceiling < 0:
            return UNSEEN * self.modes.fine.ceiling
        rate = self.modes.at(level).rate
        return self.modes.fine.rate if np.isnan(rate) else rate

    def jet(self, level: int, traits: np.ndarray, varied: Varied | None) -> np.ndarray:
        """That of its rate. A derivative that a break of its own would spoil is NaN."""
        parts = max(len(traits), 1 if varied is None else len(varied.values))
        rate = np.full(parts, np.nan)
        if varied is None and not traits[1:].any():
            rate[:] = 0
        elif self.modes is not None and self.modes.fine.ceiling == np.inf:
            mode, course = self.modes.at(level), self._solution.courses.at(level)
            if varied is None:
                still = Movement.still(self._solution.setting)
                varied = Varied(still, course.values[None], np.array([course.duration]))
            among = _carried(course, varied.values, mode.mesh, mode.schedule)
            mutant = Mutant(self._species, jets.lengthened(traits, parts), among)
            motion = varied.movement.motion(mode.mesh, self._cuts)
            equations = Equations(self._solution.setting, mode.mesh, mode.active, motion, mutant)
            try:
                rate = mode.jet(
                    equations, varied.movement.clock(mode.schedule), varied.duration, parts
                )
            except (FloatingPointError, np.linalg.LinAlgError):
                pass  # A rule has no slope here, and differences will take over.
            smoothness = min(self._layout.smoothness, self.modes.smoothness)
            rate[np.bitwise_count(np.arange(parts)) > smoothness] = np.nan
        rate[0] = self.rate(level)
        return rate

    def solved(self, earlier: Mode | None, mesh: Mesh, schedule: Schedule, level: int) -> Mode:
        guess = np.nan if earlier is None else earlier.rate
        while True:
            equations = self._equations(mesh, schedule, level)
            if schedule.legs:
                mode = Periodic(
                    equations, schedule, self._solution.courses.at(level).duration, guess
                )
            else:
                mode = Principal(equations, schedule, self._solution.pace, guess)
            if not equations.fed.any():
                return mode
            self._active = self._active | equations.fed

    def kinks(self, found: Mode) -> Kinks:
        if not self._solution.setting.rules.features(self._species).kinks:
            return NO_KINKS
        equations = self._equations(found.mesh, found.schedule, 0)
        ones = np.ones((len(found.schedule.rules), equations.packing.size))
        return kinks_of(equations, found.schedule, ones, self._solution.courses.coarse.duration)

    def _equations(self, mesh: Mesh, schedule: Schedule, level: int) -> Equations:
        setting, course = self._solution.setting, self._solution.courses.at(level)
        among = _carried(course, course.values[None], mesh, schedule)
        cuts = np.append(setting.cuts, self._cuts)
        motion = Motion(setting.numbers[None], mesh.edges[None], cuts[None])
        mutant = Mutant(self._species, self._traits[None], among)
        return Equations(setting, mesh, self._active, motion, mutant)

    def _gap(self, coarse: Mode, fine: Mode) -> float:
        if np.isnan(coarse.rate + fine.rate):
            return fine.unit
        return 0.0 if coarse.rate == fine.rate else abs(fine.rate - coarse.rate)

    def change(self, coarse: Mode, fine: Mode) -> float:
        """What a finer mesh of its own could mend."""
        gap = (self._gap(coarse, fine) - NOISE * fine.rounding) / fine.unit
        return gap if gap > INHERITED * self._solution.courses.change else 0.0


def _carried(course: Course, values: np.ndarray, mesh: Mesh, schedule: Schedule) -> np.ndarray:
    """A jet of a course's values, at other nodes."""
    in_time = course.schedule.carried(values.swapaxes(0, 1), schedule).swapaxes(0, 1)
    return course.mesh.carried(in_time, mesh, axis=2)
