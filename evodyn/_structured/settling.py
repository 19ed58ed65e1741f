"""Where structured residents settle, found at two resolutions whose difference is the error."""

from dataclasses import replace
from weakref import WeakSet

import numpy as np

from evodyn._ecology.kernels.motion import DONE, OVERFLOW
from evodyn._ecology.run import FALLEN
from evodyn._ecology.search import search
from evodyn._ecology.timing import Timing
from evodyn._ecology.verdicts import LOOP, POINT, UNSETTLED
from evodyn._model.states import levels, living
from evodyn._model.system import System
from evodyn._numerics.parallel import idle_cores, in_background
from evodyn._structured import cycle, equilibrium, floquet
from evodyn._structured.continuation import field, restored, variables, without
from evodyn._structured.elements import NODES, extended, last_only, split, used
from evodyn._structured.meshing import check_course
from evodyn._structured.population import ROOMS, Course, Population
from evodyn._structured.resolved import Resolved, Solution
from evodyn._structured.transient import RIPPLED, STOPS, held_back, is_rippled, remeshed, rounds

# By the form of the orbit: the relative change between the two resolutions that is accepted, and
# the elements beyond which a mesh is not refined to reach that.
AIMS = {POINT: (1e-7, 80), LOOP: (1e-5, 40)}
AIMED_TOL = 1e-8  # the `tol` at which those changes hold. They are proportional to it,
FINEST = {POINT: 1e-10, LOOP: 1e-7}  # down to the accuracy of the orbit on one mesh.
# A mesh is laid for the rates. Where it had to be refined, as for a wavy function in env.integral,
# its errors are partly random, and two meshes may agree by chance. So this share of the change
# before counts too: what one halving leaves at the order 8, half that of Gauss's rule.
EARLIER_CHANGE = 2.0**-8
QUIET = 0.1  # how far an orbit may still range when its equilibrium is solved for
SINKING = 5.0  # e-folds below its peak at which a falling morph is no longer waited for
STEPS = 40_000  # of a transient, before the engine's own search takes over

_prepared: WeakSet[System] = WeakSet()

UNCONFIRMED = (
    "A coarse mesh settles, but a fine one finds no stable orbit there. It may lie at a "
    "bifurcation: move the traits or parameters a little, or give the species a higher "
    "resolution=. If the orbit is one of a family, as after an epidemic that burns out, use "
    "ed.simulate. If the model conserves a total in which an individual counts by neither a power "
    "nor a polynomial of its size, eliminate a variable with that total. "
    "Leave out a variable that starts at zero and would grow if rare."
)


def settled(
    population: Population,
    timing: Timing,
    earlier: Resolved | None,
    tol: float,
    seed: int,
    patient: bool = False,
) -> Solution:
    """From a state that may lie beside an `earlier` orbit.

    A morph that falls far is dropped, since most such are dying out and waiting for that is slow.
    A `patient` search follows a trough of any depth, and leaves losses to the engine's own search.
    """
    population, found, elapsed = restored(population), None, 0.0
    if earlier and earlier.form == POINT and population.system.free:
        found = equilibrium.ahead(population)
    elif earlier and earlier.form == LOOP:
        found = _cycle(population, timing, earlier.edges[-1])
    if found is None:
        _compile_ahead(population)
        found, elapsed = _after_transient(population, timing, seed, patient)
    return replace(_refined(found, timing, tol, seed), horizon=elapsed)


def _compile_ahead(population: Population) -> None:
    """Compile the Jacobians that will follow a first transient, while its own kernels compile."""
    if population.system in _prepared or idle_cores() == 1:
        return
    _prepared.add(population.system)

    def compile_both() -> None:
        for room in ROOMS[:2]:
            mesh, count = split(extended(last_only(), 0, 1), room - 1), len(population.meshes)
            with np.errstate(all="ignore"):
                wide = Population.of(population.head, [mesh] * count, [np.zeros(0)] * count, 1.0)
                field(wide, variables(wide, wide.orbits.z)[:, 0], wide.here, np.zeros(1))

    in_background(compile_both)


def _after_transient(
    population: Population, timing: Timing, seed: int, patient: bool
) -> tuple[Resolved, float]:
    top, steps, count = population.orbits.z[: population.system.n_morphs], 0.0, 0
    stretches, swing = rounds(population, timing), np.inf
    while True:
        (now, course, status, elapsed), count = next(stretches), count + 1
        if status == OVERFLOW:
            reason = f"It grows without bound, past 1e130 by t = {elapsed:.6g}."
            return Resolved.unsettled(now, "unbounded", reason), elapsed
        if status != DONE:
            cause = "Its cohorts are too sharp" if status == RIPPLED else "It needs too many steps"
            reason = f"The orbit could not be followed past t = {elapsed:.6g}. {cause}."
            return Resolved.unsettled(now, "unresolved", reason), elapsed
        now, logs = now.at(now.orbits.z, np.zeros(1)), course.logs
        top, steps = np.maximum(top, logs.max(1, keepdims=True)), steps + course.steps.sum()
        depth = (top - logs[:, -1:])[:, 0]
        falling = logs[:, -4:].max(1) < logs[:, :4].min(1)
        sinking = np.zeros_like(falling) if patient else falling & (depth > SINKING)
        alive = living(now.system, now.orbits.z)
        lost = alive[:, 0] & sinking & (depth > FALLEN)
        if lost.any():
            found, more = _after_transient(without(now, lost[:, None]), timing, seed, patient)
            return found, elapsed + more
        found, span = None, course.clock[-1] - course.clock[0]
        before, swing = swing, _range(now, course, sinking)
        if now.system.free and swing < QUIET:
            found = equilibrium.ahead(now)
        if not found and (count > 2 and swing > 0.6 * before or now.system.forced):
            pace = 2 * span / course.steps[1:].sum()
            if lag := cycle.returning(now, timing, pace, span):
                found = _cycle(now, timing, lag)
        if patient and found and (living(now.system, found.population.orbits.z) != alive).any():
            found = None  # Newton's method also drops what falls far.
        if not found and (steps > STEPS or count > 30):
            found = _searched(remeshed(now, course, floquet.TOL), timing, seed)
            elapsed += np.nan_to_num(found.found.horizon[0])
        if found:
            return found, elapsed


def _range(population: Population, course: Course, ignored: np.ndarray) -> float:
    """How far the model's own entries moved in the second half of a course."""
    system = population.system
    logs = levels(system, course.z[: system.size, len(course.clock) // 2 :])
    kept = np.append(~ignored[system.owner], np.ones(len(logs) - system.n_densities, bool))
    # A variable or a class that is fading away has no say.
    kept &= logs.max(1) > levels(system, course.z[: system.size]).max(1) - 3
    return float(np.ptp(logs[kept], axis=1).max(initial=0))


def _cycle(population: Population, timing: Timing, span: float) -> Resolved | None:
    """The stable cycle beside a state, on meshes that were laid for that cycle."""
    tol = floquet.TOL
    for _ in range(5):
        course, status = population.followed(span * STOPS, 1e-7, cycle.BUDGET)
        if status != DONE:
            break
        laid = _holding_cohorts(remeshed(population, course, tol), span)
        if not (found := cycle.ahead(laid, timing, span)):
            break
        if found.form == POINT:
            return found
        population, span = found.population, found.edges[-1]
        if found.root.moved < 0.5 and held_back(population, found.course) < 1e-4:
            check_course(population, found.course)
            return found
        if found.root.moved < 0.01:  # The same meshes would be laid again, and leak as much.
            tol /= 100
    return None


def _holding_cohorts(population: Population, span: float) -> Population:
    """Meshes are laid for the rates. Where those are plain, waves of births may need finer ones."""
    while 1 < used(population.meshes).max() <= ROOMS[0]:
        course, status = population.followed(span * STOPS, 1e-5, cycle.BUDGET)
        if status == DONE and not is_rippled(population, course):
            break
        population = population.on(split(population.meshes, 2))
    return population


def _searched(population: Population, timing: Timing, seed: int) -> Resolved:
    """The verdict of the engine, which also knows invariant loops, chaos and slow transients."""
    found = search(population.orbits.copy(), 1e-6, np.array([seed]), members=8)
    if failure := found.failure[0]:
        raise failure
    result = Resolved(population.at(found.orbits.z, np.zeros(1)), found)
    if result.form not in AIMS:
        return result
    population = result.population
    closed = (
        equilibrium.ahead(population)
        if result.form == POINT
        else _cycle(population, timing, found.span[0])
    )
    return closed or Resolved.unsettled(population, "unresolved", UNCONFIRMED)


def _halved(coarse: Resolved, timing: Timing, seed: int) -> Resolved:
    """The same orbit with each element halved."""
    if coarse.form not in AIMS:
        return _searched(coarse.population.on(split(coarse.population.meshes, 2)), timing, seed)
    found = equilibrium.halved(coarse) if coarse.form == POINT else cycle.halved(coarse, timing)
    return found or Resolved.unsettled(coarse.population, "unresolved", UNCONFIRMED)


def aim_of(form: int, tol: float) -> tuple[float, int]:
    """The form's entry in `AIMS`, at this tolerance."""
    aim, most = AIMS.get(form, (0, 0))
    return max(aim * tol / AIMED_TOL, FINEST.get(form, 0)), most


def _refined(coarse: Resolved, timing: Timing, tol: float, seed: int) -> Solution:
    """Halve the elements until that changes little, and there are as many nodes as were asked."""
    if coarse.form == UNSETTLED:
        return Solution(coarse, coarse)
    solution = Solution(coarse, _halved(coarse, timing, seed))
    while (fine := solution.fine).form != UNSETTLED:
        if fine.form != solution.coarse.form:
            fine = Resolved.unsettled(fine.population, "unresolved", UNCONFIRMED)
            return Solution(fine, fine)
        count, (aim, most) = int(used(fine.population.meshes).max()), aim_of(fine.form, tol)
        wanted = max(solution.change, solution.doubt) > aim and 2 * count - 1 <= most
        if count == 1 or not (wanted or count * NODES < fine.population.resolution):
            break
        fine = cycle.in_whole_steps(fine, timing) if fine.form == LOOP else fine
        doubt = EARLIER_CHANGE * solution.change if solution.change > aim else 0.0
        solution = Solution(fine, _halved(fine, timing, seed), 2 * solution.parts, doubt=doubt)
    return solution
