"""Following a population through a transient, on meshes that change with its world."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from evodyn._ecology.faults import breakdown, period_faults, raise_first, start_faults
from evodyn._ecology.kernels.motion import INVALID, PAUSED
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.timing import Timing
from evodyn._errors import ModelError
from evodyn._structured.continuation import restored
from evodyn._structured.elements import LOW, SIZE, STAGE, extended, last_only, merged, split, used
from evodyn._structured.equations import SHARES
from evodyn._structured.meshing import covering, resident_meshes
from evodyn._structured.population import LEG, ROOM, Course, Population, morphs_of

# Spread so that they meet all the phases of any cycle.
STOPS = np.append((np.arange(1, LEG) - np.arange(1, LEG) * 0.618034 % 1) / (LEG - 1), 1)


BUMP = 20 * SIZE.weights * SIZE.nodes * (1 - SIZE.nodes) ** 3  # weights that an element resolves
ATTEMPTS, RIPPLED = 5, -1
FIRST_ROOM = ROOM // 2  # Narrower elements need shorter steps.
NARROWEST = 0.05  # Elements that shrink towards a limit of growth are stiff once that limit moves.


def newborn(outer: Orbits) -> Population:
    """A state whose structured individuals have all just been born."""
    count = len(morphs_of(outer.system))
    return Population.of(outer, [last_only()] * count, [SIZE.start] * count, 1.0)


def inherited(outer: Orbits, earlier: Population) -> Population:
    """A state whose morphs are distributed as the most similar earlier ones were."""
    population, meshes, weights = newborn(outer), [], []
    same = earlier.system.morphs == outer.system.morphs
    for at, (species, values) in enumerate(population.types):
        gaps = {
            k: -1.0
            if same and k == at
            else np.abs(old - values).sum()
            if old.shape == values.shape
            else 0
            for k, (kin, old) in enumerate(earlier.types)
            if kin == species and earlier.alive[k]
        }
        source = min(gaps, key=gaps.__getitem__, default=None)
        meshes.append(last_only() if source is None else earlier.meshes[source])
        weights.append(SIZE.start if source is None else earlier.weights()[0, source])
    return Population.of(outer, meshes, weights, earlier.lifetime)


def timing_of(population: Population, periodic: bool = True) -> Timing:
    """How its clock relates to time. The forcing is checked, and must repeat if `periodic`."""
    orbits = population.orbits
    if not (orbits.system.forced or orbits.system.program.reads_time):
        return Timing.of(orbits.system, np.array([[0.0], [1.0]]))
    timing, faults = start_faults(orbits)
    raise_first(faults)
    if periodic and (faults := period_faults(_of_all_sizes(population, timing).orbits, timing)):
        raise ModelError(str(faults[0]).replace(repr(SHARES), "a stage"))
    return timing


def _all_seasons(population: Population, timing: Timing) -> Course:
    """The present state, at many times of the forcing if there is one."""
    if not population.system.forced:
        return population.here
    course = population.here.take(np.zeros(LEG, int))
    return course._replace(clock=course.clock + timing.strobe * STOPS)


def _of_all_sizes(population: Population, timing: Timing) -> Population:
    """With individuals in every stage and element, so that each rate counts in the dynamics."""
    laid, kinds = remeshed(population, _all_seasons(population, timing), 1e-2), population.types
    stages = [getattr(one, "stages", ()) for one in population.system.structure.species]
    meshes = [
        extended(x, len(stages[at]) - 1, 0) for x, (at, _) in zip(laid.meshes, kinds, strict=True)
    ]
    weights = [np.tile(SIZE.weights, used(x)) / used(x) for x in meshes]  # pyright: ignore
    return Population.of(laid.head, meshes, weights, laid.lifetime)


def held_back(population: Population, course: Course) -> float:
    """The largest share of a morph that would grow on, if its mesh did not end."""
    shares, weights = [0.0], population.weights(course)
    for at in np.flatnonzero(population.alive):
        (species, values), last = population.types[at], int(used(population.meshes[at])) - 1
        mesh = population.meshes[None, at, :, last : last + 1]
        speed = population.rates(species, values[None], mesh, course)[0][0, 0, 0, :, 0, 0]
        # What counts is how far they would get in a lifetime, compared with how far they are.
        way = np.nan_to_num(speed) * population.lifetime / (mesh[0, 1, 0] + 1e-300)
        shares.append((np.abs(weights[:, at, last].sum(-1)) * np.clip(way, 0, 1)).max())
    return max(shares)


def remeshed(population: Population, course: Course, tol: float) -> Population:
    """On meshes for the worlds of a course, which hold the individuals that there are."""
    course = course if len(course.clock) > 1 else course.take(np.zeros(2, int))
    population, meshes, fault = resident_meshes(population, course, tol, ROOM // 2)
    if fault:
        raise fault
    return population.on(covering(population, meshes, 1e-4))


def _filled(population: Population, course: Course, tol: float, room: int) -> Population:
    """`remeshed`, and split to fill the room. Newborns are spread over the first element."""
    laid = remeshed(population, course, tol)
    meshes = [merged(x, NARROWEST) for x in laid.meshes]
    meshes = [split(x, max((room - 1) // max(int(used(x)) - 1, 1), 1)) for x in meshes]
    moved = population.on(meshes)
    fresh = (used(population.meshes) == 1) & ~population.meshes[:, [STAGE, LOW], 0].any(1)
    weights = [BUMP if new else own for new, own in zip(fresh, moved.weights()[0], strict=True)]
    filled = Population.of(laid.head, meshes, weights, laid.lifetime)
    return restored(replace(filled, totals=population.totals))


def is_rippled(population: Population, course: Course) -> bool:
    """Whether the weights have gone so negative that the course means nothing.

    Beside a heap they ripple on any mesh, which does little harm within one stage.
    """
    shares, stages = population.weights(course).sum(-1), population.meshes[:, STAGE]
    totals = np.einsum("sme,mek->smk", shares, stages[..., None] == np.unique(stages))
    return not ((np.abs(totals).sum(-1) < 1.2) & (np.abs(shares).sum(-1) < 10)).all()


def rounds(
    population: Population, timing: Timing, tol: float = 1e-4, until: float = np.inf
) -> Iterator[tuple[Population, Course, int, float]]:
    """Ever longer stretches: the population after each, its course, its status, and the time.

    A stretch is repeated if it shows that the mesh was too short for it, or too coarse.
    """
    start, course = population, _all_seasons(population, timing)
    elapsed, span, room = 0.0, 0.0, FIRST_ROOM
    while elapsed < until:
        population, clock = _filled(start, course, tol, room), start.orbits.clock
        span = max(1.5 * span, population.lifetime)
        length = timing.rounded_up(timing.clock(np.array([min(span, until - elapsed)])))
        new, status = course, RIPPLED
        for attempt in range(ATTEMPTS):
            new, status = population.followed(clock + length * STOPS, tol / 10, 2e4)
            if is_rippled(population, new):
                status, room = RIPPLED, min(2 * room, 4 * ROOM)
            elif status == INVALID:
                t = timing.time(new.clock[-1:])[0]
                raise breakdown(population.at(new.z[:, -1:]).orbits, t, t)
            elif status == PAUSED and not start.orbits.stiff.any():
                start.orbits.stiff[:] = True
            elif held_back(population, new) > 100 * tol:
                course = new
            else:
                break
            if attempt < ATTEMPTS - 1:
                population = _filled(start, course, tol, room)
        elapsed += (timing.time(new.clock[-1:]) - timing.time(clock))[0]
        start, course = population.at(new.z[:, -1:], new.clock[-1:]), new
        yield start, course, status, elapsed
