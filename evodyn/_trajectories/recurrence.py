"""Recognising trait cycles, by their returns to a plane across the path."""

from dataclasses import dataclass

import numpy as np

from evodyn._trajectories.path import Path

CLOSED = 1e-5  # the gap, as a share of the loop's size, below which a loop has closed
ROUGHLY_CLOSED = 0.02


class Recurrence:
    """Watches for the path to come back to an anchor, which is moved on ever more rarely."""

    def __init__(self) -> None:
        self.anchor: np.ndarray | None = None
        self.patience, self.waited = 6.0, 0
        self.period: float | None = None
        self.drift: float | None = None  # the gap after the last turn, as a share of its size

    def watch(self, path: Path, time: float, rough: bool) -> None:
        """Take in a step that began at `time`. `period` is set once the path has closed."""
        if len(path.end) < 2 or self.period or len(path.knots) < 2:
            return
        x = path(path.knots)
        if self.anchor is not None:
            self._returns(path, x, time, rough)
        self.waited += 1
        if self.anchor is None or self.waited > self.patience * (1 + len(self.times)):
            self.anchor, self.scales, self.began = (
                path.end,
                path.interpolant.scales,
                time + path.duration,
            )
            self.normal = (x[-1] - x[-2]) / self.scales**2
            self.times: list[float] = []
            self.size, self.side = 0.0, 1.0
            self.patience, self.waited = 1.4 * self.patience, 0

    def _returns(self, path: Path, x: np.ndarray, time: float, rough: bool) -> None:
        from scipy.optimize import brentq

        def height(t: float) -> float:
            return float((path(np.array([t]))[0] - self.anchor) @ self.normal)

        heights = (x - self.anchor) @ self.normal
        self.size = max(self.size, np.abs((x - self.anchor) / self.scales).max())
        for index in np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0)):
            early, late = path.knots[index : index + 2]
            if not height(early) < 0 <= height(late):
                continue
            when = float(brentq(height, early, late, xtol=1e-12 * late))  # type: ignore[arg-type]
            gap = np.abs((path(np.array([when]))[0] - self.anchor) / self.scales).max() / self.size
            if gap < 0.2 and not self.times:
                self.drift = float(gap)
            if gap < (ROUGHLY_CLOSED if rough else CLOSED) and self.size > (
                0.02 if rough else 1e-6
            ):
                self.times.append(time + when)
            if len(self.times) >= (4 if rough else 2):
                self.period = (self.times[-1] - self.began) / len(self.times)
                return


@dataclass
class _Visit:
    name: str
    time: float
    place: np.ndarray
    within: np.ndarray
    totals: np.ndarray
    gradient: np.ndarray
    left: bool = False


class Landmarks:
    """The places of events. One that recurs there, at the same densities, closes a cycle."""

    def __init__(self) -> None:
        self.visits: list[_Visit] = []

    def pass_by(self, place: np.ndarray, gradient: np.ndarray) -> None:
        """Note which places the traits have left, or turned back from. Only those can recur."""
        for visit in self.visits:
            visit.left = bool(
                visit.left
                or visit.place.shape != place.shape
                or (np.abs(visit.place - place) > visit.within).any()
                or (visit.gradient * visit.within**2) @ gradient < 0
            )

    def visit(
        self,
        name: str,
        time: float,
        place: np.ndarray,
        within: np.ndarray,
        totals: np.ndarray,
        gradient: np.ndarray,
    ) -> float | None:
        """Note an event, and return the time since it last happened here, if it has."""
        earlier = [
            one.time
            for one in self.visits
            if (one.name, one.place.shape, one.left) == (name, place.shape, True)
            and (np.abs(one.place - place) <= within).all()
            and np.allclose(one.totals, totals, 0.02, 0)
        ]
        self.visits.append(_Visit(name, time, place, within, totals, gradient))
        return time - earlier[-1] if earlier else None
