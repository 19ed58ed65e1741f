"""Finding a cliff: a trait value at which fitness steps, as at a threshold in a growth rule.

The gradient on either side knows nothing of it, so a path could walk over a drop that no small
mutation can cross. The mutants along a step show it, among the residents at the step's start.
"""

import numpy as np

from evodyn._errors import EvodynError
from evodyn._invasion.jumps import CLEAR, NEAREST
from evodyn._trajectories.canonical import Canonical
from evodyn._trajectories.samples import Sample

PARTS = 8  # into which each round divides a stretch
STANDS_OUT = 10  # a step's height, over the largest departure from the trend elsewhere
KEPT = 0.5  # of its height, from one round to the next. A corner keeps about 1 / PARTS.
HOPELESS = -1e100  # stands for a fitness of −∞, in which no step could be measured
BLURS_WITHIN = 0.05  # trait scales: as far as the widest differences of fitness reach
BLURRED = 0.1  # of a gradient: an error that a cliff within those differences would exceed


def drop_between(equation: Canonical, before: Sample, after: Sample) -> Sample | None:
    """The residents with one morph at the top of a drop on its way, and the rest as `before`."""
    for morph in np.unique(equation.morph[before.x != after.x]):
        own = equation.morph == morph
        end = np.where(own, after.x, before.x)
        if cliff := _cliff(equation, before, int(own.argmax()), before.x, end, drops_only=True):
            return cliff
    return None


def cliff_beside(equation: Canonical, here: Sample) -> Sample | None:
    """The residents on a cliff that lies so near as to blur the gradient."""
    reaches = np.diag(BLURS_WITHIN * equation.scales(here.x))
    blurred = equation.mutable & (here.error > BLURRED * np.abs(here.gradient))
    for entry in np.flatnonzero(blurred).tolist():
        first = np.maximum(here.x - reaches[entry], equation.low)
        last = np.minimum(here.x + reaches[entry], equation.high)
        if cliff := _cliff(equation, here, entry, first, last, drops_only=False):
            return cliff
    return None


def _cliff(
    equation: Canonical,
    near: Sample,
    entry: int,
    first: np.ndarray,
    last: np.ndarray,
    drops_only: bool,
) -> Sample | None:
    """The residents on a cliff between two points that differ only in one coordinate's morph."""
    finest = np.maximum(NEAREST / 4 * equation.scales(first), 4 * np.spacing(np.abs(first)))
    height = 0.0
    try:
        while (np.abs(last - first) > finest).any():
            points = np.linspace(first, last, PARTS + 1)
            fitness, error = equation.fitness(near, entry, points)
            departures = _detrended(np.diff(np.maximum(fitness, HOPELESS)))
            *_, runner_up, part = np.argsort(np.abs(departures))
            least = max(STANDS_OUT * abs(departures[runner_up]), CLEAR * error.max(), KEPT * height)
            height = abs(departures[part])
            if not height > least or (drops_only and departures[part] > 0):
                return None
            first, last = points[part : part + 2]
        if not height:
            return None
        sample = equation.solve(first, near.found)
    except EvodynError:  # The rule need not hold off the path.
        return None
    # A kernel's cut-off moves along with the resident, and is never reached.
    return sample if sample.jump else None


def _detrended(increments: np.ndarray) -> np.ndarray:
    """What is left beside a straight line, which medians fit without heeding one outlier."""
    level = increments - np.median(np.diff(increments)) * np.arange(len(increments))
    return level - np.median(level)
