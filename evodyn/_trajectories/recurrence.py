"""Recognising trait cycles: by returns to a plane across the path, or by events that recur."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from evodyn._invasion.path_budget import PathBudget
from evodyn._trajectories.path import Path

# A section is given up after so many steps without a return. The next waits longer, so that a loop
# of any length is found in the end (as in Brent's method).
FIRST_PATIENCE, PATIENCE_GROWTH = 6.0, 1.4
NEAR_MISS = 0.2  # of a loop's size: a gap that is worth reporting as a drift
SAME_DENSITY = 0.02  # relative


@dataclass
class _Section:
    """A Poincaré section through `anchor`, which the path left at the time `began`."""

    anchor: np.ndarray
    normal: np.ndarray
    scales: np.ndarray
    began: float
    size: float = 0.0  # the furthest that the path has been from the anchor
    steps: int = 0
    returns: list[float] = field(default_factory=list)  # the times at which the loop has closed

    def height(self, x: np.ndarray) -> np.ndarray:
        return (x - self.anchor) @ self.normal

    def distance(self, x: np.ndarray) -> float:
        return np.abs((x - self.anchor) / self.scales).max()

    def crossings(self, path: Path, x: np.ndarray) -> list[float]:
        """The times at which a path, with `x` at its knots, passes through as it first did."""
        from scipy.optimize import brentq

        def height(time: float) -> float:
            return float(self.height(path(np.array([time]))[0]))

        heights = self.height(x)
        times = []
        for index in np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0)):
            early, late = path.knots[index : index + 2]
            if height(early) < 0 <= height(late):
                times.append(float(brentq(height, early, late, xtol=1e-12 * late)))  # type: ignore[arg-type]
        return times


class Recurrence:
    """Watches for the path to come back to a section, which is moved on ever more rarely."""

    def __init__(self) -> None:
        self.period: float | None = None
        self.drift: float | None = None  # the gap after the last turn, as a share of its size
        self._section: _Section | None = None
        self._patience = FIRST_PATIENCE

    def watch(self, path: Path, time: float, budget: PathBudget) -> None:
        """Take in a step that began at `time`. `period` is set once the path has closed."""
        if len(path.end) < 2 or self.period or len(path.knots) < 2:
            return
        x = path(path.knots)
        if section := self._section:
            section.steps += 1
            section.size = max(section.size, section.distance(x))
            self._note_returns(section, path, x, time, budget)
            if section.steps <= self._patience * (1 + len(section.returns)):
                return
        scales = path.interpolant.scales
        self._section = _Section(
            path.end, (x[-1] - x[-2]) / scales**2, scales, time + path.duration
        )
        self._patience *= PATIENCE_GROWTH

    def _note_returns(
        self, section: _Section, path: Path, x: np.ndarray, time: float, budget: PathBudget
    ) -> None:
        for when in section.crossings(path, x):
            gap = section.distance(path(np.array([when]))) / section.size
            if gap < NEAR_MISS and not section.returns:
                self.drift = float(gap)
            if gap < budget.loop_gap and section.size > budget.least_loop:
                section.returns.append(time + when)
            if len(section.returns) >= budget.loop_turns:
                self.period = (section.returns[-1] - section.began) / len(section.returns)
                return


class Visit(NamedTuple):
    """An event: its `place` in the traits, known to `within`, and the state of things there."""

    name: str
    time: float
    place: np.ndarray
    within: np.ndarray
    totals: np.ndarray
    gradient: np.ndarray

    def covers(self, place: np.ndarray) -> bool:
        if self.place.shape != place.shape:
            return False
        return bool((np.abs(self.place - place) <= self.within).all())


class Landmarks:
    """The places of events. One that recurs there, at the same densities, closes a cycle."""

    def __init__(self) -> None:
        self._present: list[Visit] = []
        self._left: list[Visit] = []

    def pass_by(self, place: np.ndarray, gradient: np.ndarray) -> None:
        """Note which places the traits have left, or turned back from. Only those can recur."""
        visits, self._present = self._present, []
        for visit in visits:
            stays = visit.covers(place) and (visit.gradient * visit.within**2) @ gradient >= 0
            (self._present if stays else self._left).append(visit)

    def visit(self, visit: Visit) -> float | None:
        """Note an event, and return the time since it last happened here, if it has."""
        earlier = [
            one.time
            for one in self._left
            if one.name == visit.name
            and visit.covers(one.place)
            and np.allclose(one.totals, visit.totals, rtol=SAME_DENSITY, atol=0)
        ]
        self._present.append(visit)
        return visit.time - max(earlier) if earlier else None
