"""Where structured residents settle, found at two resolutions whose difference is the error."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from evodyn._ecology.kernels.motion import DONE, OVERFLOW
from evodyn._ecology.search import search
from evodyn._ecology.verdicts import KINDS, LOOP, POINT, SAMPLE, UNSETTLED, Verdicts
from evodyn._model.states import entries_of, levels, living
from evodyn._structured import equilibrium, floquet, lotka
from evodyn._structured.elements import NODES, STAGE, split, used
from evodyn._structured.equilibrium import FALLEN, ROOM, Rest, without
from evodyn._structured.meshing import model_error, rate_fault, resident_meshes
from evodyn._structured.population import Course, Population
from evodyn._structured.transient import STOPS, held_back, remeshed, rounds, timing_of

# By the form of the orbit: the relative change between the two resolutions that is accepted, and
# the elements beyond which a mesh is not refined to reach that.
AIMS = {POINT: (2e-7, 64), LOOP: (5e-5, 24)}
QUIET = 0.1  # how far an orbit may still range when its equilibrium is solved for
ROUNDS = 7


@dataclass
class Resolved:
    """The residents at one resolution, with the verdict on their translation."""

    population: Population
    found: Verdicts
    known: dict[str, Any] = field(default_factory=dict)  # what was computed from them

    @property
    def form(self) -> int:
        return int(self.found.form[0])

    @property
    def moments(self) -> np.ndarray:
        """The means of the model's own entries, and the period."""
        entries = self.found.means[: self.population.system.n_entries, 0]
        return np.append(entries, np.nan_to_num(self.found.period))


@dataclass
class Solution:
    """The `fine` mesh halves each element of the `coarse`, which cuts those laid into `parts`."""

    coarse: Resolved
    fine: Resolved
    parts: int = 1

    def at(self, level: int) -> Resolved:
        return self.fine if level > 0 else self.coarse

    @property
    def change(self) -> float:
        """The largest relative difference between the two."""
        found, count = self.fine.found, self.fine.population.system.n_entries
        if self.fine.form != self.coarse.form:
            return np.inf
        sizes = np.append(np.sqrt(found.squares[:count, 0]), self.fine.moments[-1])
        sizes = np.maximum(sizes, 1e-6 * np.append(np.abs(found.origin[:count, 0]), 0))
        return float(np.max(np.abs(self.fine.moments - self.coarse.moments) / (sizes + 1e-300)))


def settled(population: Population, form: int, tol: float, seed: int) -> Solution:
    """From a state that lies beside an orbit of this form, unless that is `UNSETTLED`."""
    timing, top = timing_of(population), population.orbits.z[: population.system.n_morphs]
    steady = form == POINT and population.system.free
    if steady and (found := _at_rest(population, tol, seed, 0.0)):
        return _refined(found, tol, seed)
    for count, (now, course, status, elapsed) in enumerate(rounds(population, timing)):
        if status != DONE:
            return _unsettled(now, status, elapsed, tol, seed)
        top = np.maximum(top, course.logs.max(1, keepdims=True))
        depth = top - now.orbits.z[: len(top)]
        sinking = (depth > 5) & (course.logs[:, -4:].max(1) < course.logs[:, :4].min(1))[:, None]
        if (lost := living(now.system, now.orbits.z) & sinking & (depth > FALLEN)).any():
            return settled(without(now, lost), UNSETTLED, tol, seed)
        resting = now.system.free and _range(now, course, sinking[:, 0]) < QUIET
        if resting and (found := _at_rest(now, tol, seed, elapsed)):
            return _refined(found, tol, seed)
        enough = 0 if form == LOOP else 3 if resting or now.system.forced else ROUNDS
        drifting = sinking.any() or (course.logs[:, -1] > course.logs[:, 0] + 12).any()
        if count >= enough + 12 * drifting:
            found = _searched(now, course, tol, seed)
            found.found.horizon += elapsed
            return _refined(found, tol, seed)
    raise AssertionError("The rounds do not end.")


def _range(population: Population, course: Course, ignored: np.ndarray) -> float:
    """How far the model's own entries moved in the second half of a course."""
    system = population.system
    z = course.z[: system.size, len(course.clock) // 2 :]
    logs, count = levels(system, z), system.n_densities
    kept = np.append(~ignored[system.owner], np.ones(len(logs) - count, bool))
    kept &= logs.max(1) > -np.inf
    return float(np.ptp(logs[kept], axis=1).max(initial=0))


def _at_rest(population: Population, tol: float, seed: int, elapsed: float) -> Resolved | None:
    """The equilibrium ahead, if it is stable."""
    rest = equilibrium.polished(population)
    if rest is None or not (decay := rest.decay()) < -1e-9 / rest.population.lifetime:
        return None
    resident_meshes(rest.population, rest.population.here, lotka.TOL, 16)  # for its checks
    return _resolved(rest, decay, tol, seed, elapsed)


def _resolved(rest: Rest, decay: float, tol: float, seed: int, elapsed: float) -> Resolved:
    found = equilibrium.verdict(rest, decay, tol, seed, elapsed)
    return Resolved(replace(rest.population, orbits=found.orbits), found)


def _followed(population: Population, tol: float, seed: int) -> Resolved:
    """What the engine finds on this mesh."""
    orbits = population.orbits.copy()
    orbits.clock[:] = 0
    found = search(orbits, max(tol, 1e-7), np.array([seed]), members=8)
    if failure := found.failure[0]:
        raise failure
    return Resolved(replace(population, orbits=found.orbits), found)


def _searched(population: Population, course: Course, tol: float, seed: int) -> Resolved:
    """The engine's verdict, on a mesh that is long enough for the orbit."""
    elapsed = 0.0
    for attempt in range(4):
        population = remeshed(population, course, floquet.TOL, 0)
        room = 2 * int(used(population.meshes).max()) - 1  # The finer mesh shares the kernels.
        result = _followed(population.on(population.meshes, room), tol, seed)
        population, found = result.population, result.found
        found.horizon += elapsed
        elapsed = found.horizon[0]
        if result.form == UNSETTLED:
            return result
        if result.form == POINT:
            return _at_rest(population, tol, seed, elapsed) or _unresolved(result, UNCONFIRMED)
        course, _ = population.followed(population.orbits.clock + found.span * STOPS, 1e-8, 1e5)
        if held_back(population, course) < 1e-6:
            check_course(population, course)
            return result
        if attempt == 3:
            return _unresolved(
                result, "Individuals keep outgrowing the mesh that is laid for them."
            )
    raise AssertionError("The last attempt returns.")


UNCONFIRMED = (
    "A coarse mesh comes to rest, but a fine one finds no stable equilibrium there. It may lie at "
    "a bifurcation: move the traits or parameters a little. If the model conserves a total, such "
    "as a nutrient, eliminate one variable with it."
)


def _unresolved(result: Resolved, reason: str) -> Resolved:
    found = result.found
    found.kind[:], found.form[:], found.reason[:] = KINDS.index("unresolved"), UNSETTLED, reason
    found.period[:] = found.means[:] = found.mean_error[:] = np.nan
    return result


def _unsettled(now: Population, status: int, elapsed: float, tol: float, seed: int) -> Solution:
    origin = entries_of(now.orbits.system, now.orbits.z)
    result = Resolved(now, Verdicts.unknown(now.orbits, origin, np.array([seed]), tol))
    result.found.horizon[:] = elapsed
    _unresolved(result, f"The orbit needs too many steps at t = {elapsed:.6g}.")
    if status == OVERFLOW:
        result.found.kind[:] = KINDS.index("unbounded")
        result.found.reason[:] = f"It grows without bound, past 1e130 by t = {elapsed:.6g}."
    return Solution(result, result)


def check_course(population: Population, course: Course) -> None:
    """Raise if a rate is negative or NaN, at a size and a time at which there are individuals."""
    weights = population.weights(course)
    for at in np.flatnonzero(population.alive):
        (species, values), mesh = population.types[at], population.meshes[at]
        rates = population.rates(species, values[None], mesh[None], course)[0][0, :, 0]
        scale = np.nansum(np.abs(rates[:3] * weights[:, at]), (2, 3)).max(1)[:, None, None, None]
        beyond = np.abs(weights[:, at].reshape(len(weights), -1)[:, ::-1].cumsum(1)[:, ::-1])
        occupied = np.minimum.accumulate(beyond, 1).reshape(rates.shape[1:]) > 1e-3
        if (wrong := ~(rates[:3] >= -1e-3 * scale) & occupied).any():
            which, *place = np.unravel_index(wrong.argmax(), wrong.shape)
            value, size = rates[(which, *place)], rates[(3, *place)]
            fault = rate_fault(int(which), value, int(mesh[STAGE, place[1]]), size)
            raise model_error(population, species, values, fault)


def _halved(coarse: Resolved, tol: float, seed: int) -> Resolved:
    """The same orbit with each element halved."""
    population, found = coarse.population, coarse.found
    finer = population.on(split(population.meshes, 2), ROOM * (coarse.form == POINT))
    if coarse.form != POINT:
        result = _followed(finer, tol, seed)
        result.found.horizon += found.horizon
        return result
    if rest := equilibrium.approached(finer):
        # Only an oscillation that is barely damped could be undamped on the finer mesh.
        close = found.decay[0] * population.lifetime > -0.1
        if (decay := rest.decay() if close else found.decay[0]) < 0:
            return _resolved(rest, decay, tol, seed, found.horizon[0])
    return _followed(finer, tol, seed)


def _refined(coarse: Resolved, tol: float, seed: int) -> Solution:
    """Halve the elements until that changes little, and there are as many nodes as were asked."""
    if coarse.form == UNSETTLED:
        return Solution(coarse, coarse)
    solution = Solution(coarse, _halved(coarse, tol, seed))
    species = coarse.population.system.structure.species
    asked = max(getattr(one, "resolution", None) or 0 for one in species)
    while solution.fine.form != UNSETTLED:
        count = int(used(solution.fine.population.meshes).max())
        aim, most = AIMS.get(solution.fine.form, (np.inf, 0))
        wanted = solution.change > aim and 2 * count - 1 <= most or count * NODES < asked
        if count == 1 or not wanted:
            break
        solution = Solution(solution.fine, _halved(solution.fine, tol, seed), 2 * solution.parts)
    if solution.fine.form not in (UNSETTLED, solution.coarse.form) and solution.fine.form < SAMPLE:
        _unresolved(solution.fine, UNLIKE)
    return solution


UNLIKE = (
    "Two meshes settle on different kinds of orbit. Give the species a higher resolution=, or, "
    "near a bifurcation, move the traits or parameters a little."
)
