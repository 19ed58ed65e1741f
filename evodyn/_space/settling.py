"""Where residents in space settle: follow them, solve for the orbit that they near, and confirm it.

An entry that falls far is dropped, since most such are dying out and waiting for that is slow. It
is lost only if it cannot grow when rare. If it can, it comes back, and is waited for longer.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._space.beginnings import Beginning
from evodyn._space.closing import REACH, Disturbance, Problem, Root, closed, droppable
from evodyn._space.conservation import Totals
from evodyn._space.courses import Course
from evodyn._space.equations import Equations
from evodyn._space.faults import mutant_fault, negative_fault, require_periodic, require_sound_rules
from evodyn._space.guesses import LONGEST, WAIT, guesses
from evodyn._space.invasion import Invader
from evodyn._space.kinks import Kinks, kinks_of
from evodyn._space.meshes import TIMES, Mesh
from evodyn._space.refining import Aims, Pair, refined
from evodyn._space.schedules import Schedule
from evodyn._space.setting import Setting
from evodyn._space.solutions import RIPPLE, Solution, Trouble
from evodyn._space.stability import slowest
from evodyn._space.transient import Accuracy, Transient, Unbounded

SEARCHING = Accuracy(space=1e-3, time=2e-2, solving=1e-6)  # enough to find the right basin
NEAR = 0.15  # how far Newton's method may have to go from a transient to an equilibrium
NUDGE = 0.02  # with which an orbit leaves an unstable one that it has come to
RESOLVED_TURN = 1.5  # radians or e-folds of that one's disturbance, in a step
RARE = 1e-3  # of its usual size, with which what was wrongly lost comes back
MORE_PATIENT = 3
MOST_REVIVALS = 3  # of one entry, after which it is waited for beyond any trough that can be held
SPARE = 1.3  # times the elements that an orbit needs, beyond which the rest are shed
FADED = 1e-10  # of its usual size: an entry that Newton's method leaves smaller is zero
REPEATS = 3e-3  # the relative gap within which a loop may go round a shorter one several times

UNRESOLVED = (
    "The orbit had not come to an equilibrium or a cycle by t = {:.6g}. It may be chaotic or "
    "quasiperiodic, which is not supported in space, or be very near a bifurcation. Look at it "
    "with ed.simulate, or continue from here by passing this result as start=."
)


class _Orbit:
    """The residents' orbit, as a `Refinable` problem."""

    def __init__(self, setting: Setting, totals: Totals, patience: np.ndarray) -> None:
        self._setting, self._totals, self._patience = setting, totals, patience
        self.most, self.is_rough = setting.most, setting.layout.is_rough
        self.fixed = setting.layout.places

    def solved(self, earlier: Course, mesh: Mesh, schedule: Schedule, level: int) -> Course | None:
        if mesh is earlier.mesh and schedule is earlier.schedule:
            return earlier
        root = closed(self._setting, earlier.on(mesh, schedule), self._totals, self._patience)
        return None if root is None else root.course

    def kinks(self, found: Course) -> Kinks:
        equations = Equations(self._setting, found.mesh, found.active)
        return kinks_of(
            equations, found.schedule, equations.packing.packed(found.values), found.duration
        )

    def change(self, coarse: Course, fine: Course) -> float:
        """The largest relative one in the means of the entries and in the period."""
        means = [one.mesh.weights @ one.mean for one in (coarse, fine)]
        gaps = np.abs(means[1] - means[0]) / (coarse.shares @ coarse.sizes)
        return max(float(gaps.max()), abs(fine.duration / coarse.duration - 1))


class _Search:
    def __init__(self, beginning: Beginning, tol: float) -> None:
        self.setting = setting = beginning.setting
        require_sound_rules(setting, beginning.usual)
        require_periodic(setting, beginning.usual)
        self._beginning, self._tol = beginning, tol
        self.totals: Totals = beginning.totals
        state = beginning.restored()
        self.transient = Transient(
            setting, setting.mesh, beginning.mesh, state, beginning.gauge, SEARCHING
        )
        self._patience = np.ones(setting.system.n_entries)
        self._next_rest, self._earlier_time = 0.0, 0.0
        self._is_revived = False

    @property
    def horizon(self) -> float:
        return self._earlier_time + self.transient.t

    @property
    def support(self) -> np.ndarray:
        return self.transient.gauge.usual > 0

    def solution(self) -> Solution | None:
        """None if it has not settled in time."""
        first = self._beginning.guess()
        earlier = [] if first is None else [replace(first, gauge=self.transient.gauge)]
        while True:
            self._is_revived = False
            for guess in chain(earlier, guesses(self.transient, self._patience)):
                found = self._from(guess)
                if found is not None:
                    return found
                if self._is_revived:
                    break
            else:
                return None
            earlier = []

    def _from(self, guess: Course) -> Solution | None:
        transient, within = self.transient, np.inf
        if not guess.schedule.legs:
            if transient.legs < self._next_rest and guess.active.any():
                return None
            within = NEAR if transient.legs or not self._beginning.is_warm else REACH
        root = closed(self.setting, guess, self.totals, self._patience, within)
        if root is None:
            return None
        if not guess.schedule.legs:
            self._next_rest = WAIT * transient.legs + 1
        shorter = (
            closed(self.setting, x, self.totals, self._patience)
            for x in _parts(root.course, self.setting.system.free)
        )
        for one in chain(filter(None, shorter), [root]):
            found = self._confirmed(one)
            if found is not None or self._is_revived:
                return found
        return None

    def _confirmed(self, root: Root) -> Solution | None:
        """On meshes that agree, if it is stable and nothing that was lost could return."""
        setting = self.setting
        aims = Aims.of(root.course.schedule, self._tol)
        orbit, first = _Orbit(setting, self.totals, self._patience), root.course
        if len(first.mesh) > SPARE * len(self.transient.coarsest):
            fewer = first.coarsened(self.transient.coarsest, aims.space, setting.most).mesh
            if SPARE * len(fewer) < len(first.mesh):
                first = orbit.solved(first, fewer, first.schedule, 0) or first
        courses = refined(orbit, first, aims)
        if courses is None:
            return None
        courses = self._without_faded(courses)
        course = courses.coarse
        transient = self.transient
        transient.gauge = transient.gauge.after(course.amounts.max(0))
        # Lost classes and variables are tried here, and lost morphs as mutants.
        lost = self.support & ~self._of_lost_morphs(course) & ~course.active

        def posed(mesh: Mesh) -> Problem:
            found = orbit.solved(course, mesh, course.schedule, 0)
            if found is None:
                found = course.on(mesh, course.schedule)
            tried = replace(found, active=course.active | lost)
            return Problem(setting, tried, self.totals, root.pinned)

        try:
            problem = posed(course.mesh)
            disturbed, disturbance = slowest(problem, posed, lost)
        except (FloatingPointError, np.linalg.LinAlgError):
            return None
        if disturbance.rate > 0 and not disturbance.is_neutral:
            self._leave(disturbed, disturbance)
            return None
        doubt = courses.doubt + (not setting.layout.sees_kernels(courses.fine.mesh))
        solution = Solution(
            setting,
            courses._replace(doubt=doubt),
            self.totals,
            self.support,
            self.horizon,
            self._tol,
            root.pinned,
            problem.pace,
            disturbance.rate,
            disturbance.is_neutral,
        )
        self._require_positive(solution)
        return self._unless_invaded(solution)

    def _without_faded(self, courses: Pair[Course]) -> Pair[Course]:
        """What one mesh has lost, or left at the level of rounding, both have lost."""
        coarse, fine = courses.coarse, courses.fine
        faded = (
            coarse.active & (fine.amounts <= FADED * fine.sizes).all(0)
            | coarse.active & ~fine.active
        )
        times = coarse.schedule.clock().phases[0] * coarse.duration
        faded = droppable(self.setting, coarse, faded, times)
        return courses._replace(coarse=coarse.without(faded), fine=fine.without(faded))

    def _of_lost_morphs(self, course: Course) -> np.ndarray:
        system = self.setting.system
        is_there = np.bincount(system.owner, course.active[: system.n_densities]) > 0
        return np.append(
            ~is_there[system.owner], np.zeros(system.n_entries - system.n_densities, bool)
        )

    def _require_positive(self, solution: Solution) -> None:
        fine, count = solution.courses.fine, self.setting.system.n_densities
        densities = fine.values[..., :count]
        negative = densities.min(1) < -RIPPLE * np.abs(densities).max((0, 1))
        if negative.any() and solution.courses.change + solution.courses.doubt < RIPPLE**2:
            raise negative_fault(
                self.setting, fine.mesh, fine.values[negative.any(1).argmax()], self.horizon
            )

    def _leave(self, course: Course, disturbance: Disturbance) -> None:
        """Symmetry may put an orbit on an unstable one, and long steps may damp it onto one."""
        transient, mesh = self.transient, course.mesh
        shape = disturbance.shape / course.sizes[0]
        shares = mesh.weights @ np.abs(shape)
        returning = ~course.active & (shares > FADED * shares.max())
        if (returning & ~transient.active).any() or returning.any() and course.schedule.legs:
            self._revive(course, mesh, np.abs(disturbance.shape) * returning)
            return
        if not course.schedule.legs:
            transient.longest = RESOLVED_TURN / disturbance.speed
        offset = (transient.mesh.carried(transient.state, mesh) - course.start) / course.sizes[0]
        if (mesh.weights @ np.abs(offset)).max() < NUDGE / 2:
            side = 1 if np.sum(mesh.weights @ (offset * shape)) >= 0 else -1
            state = course.start + side * NUDGE / shares.max() * disturbance.shape
            transient.move_to(
                mesh, np.where(course.gauge.kin.any(1) & (course.start >= 0), np.abs(state), state)
            )

    def _unless_invaded(self, solution: Solution) -> Solution | None:
        """The rates at which lost morphs decline join its decay."""
        setting, system, course = self.setting, self.setting.system, solution.courses.coarse
        lost, decay = self._of_lost_morphs(course) & self.support, solution.decay
        mesh, returning = course.mesh, []
        for species, entries in enumerate(system.by_species(np.arange(system.n_entries))):
            table = system.table(setting.numbers[len(setting.params) :], species)
            for morph in np.flatnonzero(lost[entries].any(1)):
                invader = Invader(solution, species, table[:, morph])
                if invader.modes is None:
                    raise mutant_fault(system, species, table[:, morph])
                if invader.rate(1) > invader.error:
                    mesh = mesh.cut_at(invader.modes.coarse.mesh.edges)
                    returning.append((entries[morph], invader.modes.coarse))
                decay = np.fmax(decay, min(invader.rate(1), 0))
        if not returning:
            return replace(solution, decay=float(decay))
        shapes = np.zeros((len(mesh.nodes), system.n_entries))
        for entries, mode in returning:
            shapes[:, entries] = np.abs(mode.mesh.carried(mode.start, mesh))
        self._revive(course, mesh, shapes)
        return None

    def _revive(self, course: Course, mesh: Mesh, shapes: np.ndarray) -> None:
        """Start again from a course, with some entries as rare ones of these shapes."""
        amounts, before = mesh.weights @ shapes, self.transient
        back = amounts > 0
        if (self._patience[back] >= MORE_PATIENT**MOST_REVIVALS).any():
            raise ConvergenceError(
                "A population grows when it is rare, but its troughs are too deep to follow in "
                "space. Look at it with ed.simulate."
            )
        self._patience[back] *= MORE_PATIENT
        usual = np.minimum(before.gauge.usual, self._beginning.usual)
        shares = np.where(back, amounts / usual, 0)
        largest = np.where(before.gauge.kin, shares, 0).max(1)
        state = course.mesh.carried(course.start, mesh)
        state = np.where(before.gauge.kin.any(1), np.abs(state), state)
        state = state + np.where(back, RARE * shapes / np.maximum(largest, shares), 0)
        self._earlier_time += before.t
        self.transient = Transient(self.setting, mesh, mesh, state, before.gauge, SEARCHING)
        self._next_rest, self._is_revived = 1, True


def settled(beginning: Beginning, tol: float) -> Solution:
    search = _Search(beginning, tol)
    try:
        found = search.solution()
        trouble = Trouble("unresolved", UNRESOLVED.format(search.horizon))
    except ConvergenceError as error:
        found = None
        trouble = Trouble("unbounded" if isinstance(error, Unbounded) else "unresolved", str(error))
    if found is not None:
        return found
    here = search.transient.here
    courses = Pair(here, here, np.nan, np.nan)
    return Solution(
        beginning.setting,
        courses,
        search.totals,
        search.support,
        search.horizon,
        tol,
        trouble=trouble,
    )


def _parts(course: Course, is_free: bool) -> list[Course]:
    """The first of its parts, for each number of parts that look alike, from the most down."""
    schedule, parts = course.schedule, []
    steps, periods = schedule.steps, schedule.periods
    counts = [x for x in range(periods, 1, -1) if periods % x == 0]
    if is_free and steps is not None:
        counts = list(range(LONGEST, 1, -1))
    for count in counts:
        if steps is None:
            later = course.values[len(course.values) // count]
            part = Schedule.of_map(len(course.values) // count, periods // count)
            values = course.values[: len(part.rules)]
        else:
            stepped = course.values[schedule.stepped]
            later = steps.read(stepped, np.array([1 / count + 1e-12]))[0]
            edges = count * steps.edges[steps.edges < (1 - 1e-6) / count]
            jumps = [
                x._replace(phase=count * x.phase)
                for x in schedule.jumps[: len(schedule.jumps) // count]
            ]
            part = Schedule(
                Mesh(TIMES, np.append(edges, 1)), tuple(jumps), max(periods // count, 1)
            )
            values = np.empty((len(part.rules), *course.start.shape))
            values[part.stepped] = steps.read(stepped, (part.steps or steps).nodes / count)
            values[~part.stepped] = course.values[~schedule.stepped][: len(jumps)]
        gaps = course.mesh.weights @ np.abs(later - course.start) / course.sizes[0]
        if gaps.max() < REPEATS * (10 * course.swing if is_free else 1):
            parts.append(
                replace(course, schedule=part, values=values, duration=course.duration / count)
            )
    return parts
