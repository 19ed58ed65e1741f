"""The time course of structured residents, at two resolutions that are compared."""

import warnings

import numpy as np

from evodyn._ecology import following
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.solver import Simulated
from evodyn._ecology.timing import Timing
from evodyn._model.states import entries_of
from evodyn._structured.elements import NODES, extended, split, used
from evodyn._structured.meshing import check_course
from evodyn._structured.origins import Beginning
from evodyn._structured.population import Course, Population
from evodyn._structured.transient import inherited, newborn, remeshed, rounds, timing_of

AIM, MOST = 1e-3, 80  # the relative error, and the elements that may be spent to reach it


def _start(orbit: Orbits) -> Population:
    earlier = Beginning.of(orbit).earlier
    return newborn(orbit) if earlier is None else inherited(orbit, earlier.fine.population)


def timing(orbit: Orbits) -> Timing:
    """How the clock of an orbit relates to time."""
    return timing_of(_start(orbit), periodic=False)


def follow(orbit: Orbits, timing: Timing, clocks: np.ndarray) -> Simulated:
    """The states at these readings of the clock, and the number of steps that they took."""
    start, system = _start(orbit), orbit.system
    with np.errstate(all="ignore"):
        meshes = _meshes(start, timing, timing.time(clocks.max(keepdims=True))[0])
        before, error, fewest = None, np.inf, np.inf
        while True:
            population = start.on(meshes)
            states, steps, *_ = _states(population, timing, clocks)
            fewest = min(fewest, steps)
            entries, count = entries_of(system, states[: system.size]), int(used(meshes).max())
            if before is not None:
                sizes = np.abs(entries).max(1, keepdims=True) + 1e-300
                error = (np.abs(entries - before) / sizes).max()
                if (
                    count == 1
                    or (error < AIM or 2 * count > MOST)
                    and count * NODES >= start.resolution
                ):
                    break
            before, meshes = entries, split(meshes, 2)
        # The first newborns have one size, which weights can only blur.
        late = np.unique(np.linspace(len(clocks) // 4, len(clocks) - 1, 48).astype(int))
        logs, y = np.split(states[:, late], [system.n_morphs])
        check_course(population, Course(logs, y[None], clocks[late], late))
    if error > AIM:
        warnings.warn(
            f"With {count * NODES} nodes this simulation is within only about {error:.0e} of its "
            "largest values. A sharp cohort, such as the first newborns, is blurred as it passes "
            "from one stage to the next. Give the species a higher resolution=, or start from an "
            "attractor.",
            stacklevel=5,
        )
    # Most steps serve the mesh. They call for more samples only if these are far apart.
    leaps = np.abs(np.diff(entries, 2)) > 0.1 * np.ptp(entries, axis=1)[:, None]
    far_apart = leaps.any(0).sum() > 0.02 * len(clocks)
    return Simulated(states[: system.size], int(fewest) if far_apart else 0)


def _states(population: Population, timing: Timing, clocks: np.ndarray) -> Simulated:
    stops, places = np.unique(clocks, return_inverse=True)
    course, status = population.followed(stops[1:], 1e-7, 2e4)
    if status != DONE:  # The engine takes implicit steps, or says what is wrong.
        return following.follow(population.orbits.copy(), timing, clocks)
    states = np.hstack([population.orbits.z, course.z])[:, places]
    return Simulated(states, int(course.steps.sum()))


def _meshes(start: Population, timing: Timing, until: float) -> np.ndarray:
    """Meshes for all the worlds of a rough first run, which reach as far as its individuals did."""
    reaches = [[start.reach(at, 1e-7)] for at in range(len(start.meshes))]
    meshes, longest = None, 0.0
    for now, course, status, _ in rounds(start, timing, until=until):
        for at, places in enumerate(reaches):
            places.append(now.reach(at, 1e-7))
        laid = remeshed(now, course, 1e-5).meshes
        if (far := laid[:, :2, -1].sum()) >= longest:
            meshes, longest = laid, far
        if status != DONE:
            break
    meshes = start.meshes if meshes is None else meshes
    whole = [extended(mesh, *max(places)) for mesh, places in zip(meshes, reaches, strict=True)]
    return start.on(whole).meshes
