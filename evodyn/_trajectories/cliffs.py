"""Finding a cliff: a trait value at which fitness steps, as at a threshold in a growth rule.

The gradient on either side knows nothing of it, so a path could walk over a drop that no small
mutation can cross. The mutants along a step show it, among the residents at the step's start.
"""

import numpy as np

from evodyn._errors import EvodynError
from evodyn._invasion.fitness import fitness_of
from evodyn._invasion.jumps import CLEAR, NEAREST
from evodyn._invasion.measuring import Effort
from evodyn._trajectories.canonical import Canonical, Sample

PARTS = 14  # into which each round divides a stretch
STANDS_OUT = 10  # a step's height, over the largest departure from the trend elsewhere
KEPT = 0.5  # of its height, from one round to the next. A corner keeps about 1 / PARTS.
HOPELESS = -1e100  # stands for a fitness of −∞, in which no step could be measured
EFFORT = Effort(0, 1)


def cliff_between(
    equation: Canonical, near: Sample, start: np.ndarray, end: np.ndarray, drops_only: bool
) -> Sample | None:
    """The residents with one morph on a cliff between these traits, and the others as in `near`."""
    for morph in np.unique(equation.morph[start != end]).tolist():
        own = equation.morph == morph
        first, last = (np.where(own, x, near.x) for x in (start, end))
        try:
            place = _locate(equation, near, own, first, last, drops_only)
            # A kernel's cut-off moves along with the resident, and is never reached.
            if place is not None and (sample := equation.solve(place, near.found)).jump:
                return sample
        except EvodynError:  # The rule need not hold off the path.
            continue
    return None


def _locate(
    equation: Canonical,
    near: Sample,
    own: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    drops_only: bool,
) -> np.ndarray | None:
    """The last traits before the fitness of one morph's mutants steps, if it does."""
    finest = np.maximum(NEAREST / 4 * equation.scales(first), 4 * np.spacing(np.abs(first)))
    height = 0.0
    while (np.abs(last - first) > finest).any():
        points = np.linspace(first, last, PARTS + 1)
        fitness, error = _fitness(equation, near, own, points)
        departures = _detrended(np.diff(np.maximum(fitness, HOPELESS)))
        *_, runner_up, part = np.argsort(np.abs(departures))
        least = max(STANDS_OUT * abs(departures[runner_up]), CLEAR * error.max(), KEPT * height)
        height = abs(departures[part])
        if not height > least or (drops_only and departures[part] > 0):
            return None
        first, last = points[part : part + 2]
    return first if height else None


def _fitness(
    equation: Canonical, near: Sample, own: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fitness of the mutants that have one morph's traits from each row of `points`."""
    entries = np.flatnonzero(own)
    species = int(equation.species[entries[0]])
    traits = list(equation.community.structure.species[species].traits)
    parent = near.found.table(species)[:, [equation.order[entries[0]][1]]]
    mutants = np.repeat(parent, len(points), axis=1)
    for entry in entries:
        mutants[traits.index(equation.order[entry][0])] = points[:, entry]
    return fitness_of(near.found, species, mutants, EFFORT)


def _detrended(increments: np.ndarray) -> np.ndarray:
    """What is left beside a straight line, which medians fit without heeding one outlier."""
    level = increments - np.median(np.diff(increments)) * np.arange(len(increments))
    return level - np.median(level)
