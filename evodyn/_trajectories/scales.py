"""Fitting the scale of a trait to its path, where the model's declaration has misled.

A default far from where the traits go, or bounds far wider than they need be, would otherwise set
every step and tolerance, and so move the end point.
"""

from dataclasses import replace

import numpy as np

from evodyn._errors import EvodynError, ModelError
from evodyn._model.axes import MOST_DECADES, SUBSTANTIAL
from evodyn._trajectories.canonical import Canonical
from evodyn._trajectories.samples import Sample

OF_START = 1e-2  # the least scale of a trait without bounds, as a share of its first

SMALL = 1e-3  # of its scale: a value so small that a scale of its own would be 100 times finer
AGAIN = 0.1  # of the value at the last look, below which another is due
# A scale is too coarse if a mutant only this share of it away has a substantial fitness.
TOO_COARSE = 1e-4
WIDTHS = 100  # the new scale, in the distance at which fitness stops being substantial

FAR = 1e9  # times its first scale, beyond which a trait has run away
FURTHEST = 1e30  # the same, on the way to a given time
DECADES_AHEAD = 12  # in which selection must not turn back


class Scales:
    """Keeps the axes in the rules of a run, and tells when a trait has run away."""

    def __init__(self, equation: Canonical) -> None:
        names = equation.rules.names
        self._looked_at = dict.fromkeys(names, np.inf)
        self._first: dict[str, float] = {}
        for index, name in enumerate(names):
            axis = equation.axis(name)
            self._first[name] = axis.common_scale(equation.start[equation.trait == index])
            # The start tells of the trait's units as much as the default does.
            if not axis.bounded and OF_START * self._first[name] > axis.finest:
                equation.rules.axes[name] = replace(axis, finest=OF_START * self._first[name])

    def refine(self, equation: Canonical, here: Sample) -> bool:
        """Give a finer scale to a trait that has become small against its own, if it needs one."""
        scales = equation.scales(here.x)
        for entry in np.flatnonzero(equation.mutable).tolist():
            name = equation.order[entry][0]
            axis = equation.axis(name)
            size = abs(here.x[entry] - (0 if axis.bounded else axis.origin))
            if size >= min(SMALL * scales[entry], AGAIN * self._looked_at[name]):
                continue
            self._looked_at[name] = size
            width = _width(equation, here, entry, TOO_COARSE * scales[entry])
            if width is not None and WIDTHS * width < axis.finest:
                equation.rules.axes[name] = axis.refined(WIDTHS * width)
                return True
        return False

    def has_run_away(self, equation: Canonical, here: Sample, timed: bool) -> bool:
        """Whether a trait has grown beyond all measure. A `timed` run follows it much further."""
        scales = equation.scales(here.x)
        first = np.array([self._first[name] for name, _ in equation.order])
        growth = np.where(equation.bounded, 1, scales / first)
        running = growth > (FURTHEST if timed else FAR)
        if not running.any():
            return False
        if not _is_stopped_ahead(equation, here, running):
            return True
        for entry in np.flatnonzero(running).tolist():  # The first scale was merely tiny.
            self._first[equation.order[entry][0]] = scales[entry]
        return False


def _width(equation: Canonical, here: Sample, entry: int, distance: float) -> float | None:
    """How near a mutant must be for its fitness to be slight, if that is nearer than `distance`."""
    unit = np.eye(len(here.x))[entry]
    for decades in range(MOST_DECADES):
        width = distance / 10**decades
        points = np.clip(here.x + np.outer([-width, width], unit), equation.low, equation.high)
        try:
            fitness, error = equation.fitness(here, entry, points)
        except EvodynError:  # A rule that fails so near has changed substantially too.
            continue
        if (np.abs(fitness) - error).max() * here.found.verdict.timescale < SUBSTANTIAL:
            return width if decades else None
    return None


def _is_stopped_ahead(equation: Canonical, here: Sample, running: np.ndarray) -> bool:
    """Whether selection turns back, or the population is lost, as these coordinates grow on."""
    outwards = np.where(running, here.x, 0)
    for _ in range(DECADES_AHEAD):
        x = np.clip(np.where(running, 10 * here.x, here.x), equation.low, equation.high)
        try:
            here = equation.solve(x, here.found)
        except ModelError:
            return False
        if here.fault:
            return bool(here.jump or equation.lost(here))
        if here.gradient @ outwards < -(here.error @ np.abs(outwards)):
            return True
    return False
