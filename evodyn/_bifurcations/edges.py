"""Locating the place along a curve of strategies at which the residents' attractor gives way."""

from typing import NamedTuple

import numpy as np

from evodyn._bifurcations import margins
from evodyn._bifurcations.curve import STRAIGHT, Curve, Waypoint
from evodyn._bifurcations.extrapolation import extrapolations
from evodyn._errors import ConvergenceError
from evodyn._strategies.broyden import Stalled
from evodyn._strategies.records import Cause, Unviable

# Of the parameter's range:
PRECISION = 3e-9
SAMPLED_PRECISION = 1e-3
BEYOND = 2e-3  # how far past an edge to look for what becomes of the residents

STEPS = 80
NEARER = 0.35  # the share of the rate of decay that each step aims to leave
NEAR_ENOUGH = 0.1  # the share of its first value from which it is extrapolated to zero
SLOWER = 0.999  # A rate that keeps more than this share in a step gives no warning.


class Edge(NamedTuple):
    """With no `barrier`, nothing stood in the way after all.

    The `way` leads from the start to the last point reached, through those at which it bends.
    """

    way: list[Waypoint]
    x: np.ndarray
    error: float
    barrier: ConvergenceError | None


def decay(point: Waypoint) -> float:
    """How fast the attractor's slowest disturbance dies away, or NaN if that is not known."""
    margin = margins.decay(point.found)
    return margin[0] if margin else np.nan


def is_unsettled(failure: ConvergenceError) -> bool:
    """Residents that do not settle are the dearest of all to follow."""
    return isinstance(failure, Unviable) and failure.cause == Cause.UNRESOLVED


def approach(curve: Curve, here: Waypoint, span: float) -> Edge:
    """Walk on for at most `span`, up to the place where the attractor changes or vanishes.

    Right at a bifurcation nothing settles, so the rate of decay is extrapolated to zero from a safe
    distance. Where that rate gives no warning, the step is halved instead.
    """
    return _Approach(curve, here, span).run()


class _Forecast(NamedTuple):
    """Where the decay will vanish, the error in the parameter, and the next point to aim for."""

    x: np.ndarray
    error: float
    aim: np.ndarray


class _Approach:
    """`trail` holds the last points, latest first, along which the decay has been slowing.

    The edge lies within `room`, and no step is to be longer than `longest`.
    """

    def __init__(self, curve: Curve, here: Waypoint, span: float) -> None:
        self.curve = curve
        self.span = self.room = span
        self.longest = span / 4
        self.way = [here]
        self.trail = [here]
        self.finest = SAMPLED_PRECISION if here.random else PRECISION
        self.barrier: ConvergenceError | None = None
        self.unsettled = 0

    @property
    def here(self) -> Waypoint:
        return self.way[-1]

    def run(self) -> Edge:
        curve, forecast = self.curve, None
        for _ in range(STEPS):
            length = min(self.longest, self.room / 2 if self.barrier else self.room)
            if forecast := self._forecast():
                near = decay(self.here) < NEAR_ENOUGH * decay(self.trail[-1])
                if near and forecast.error < self.finest * curve.span:
                    barrier = self.barrier or self._beyond(forecast.x)
                    return Edge(self.way, forecast.x, forecast.error, barrier)
                to_aim = curve.distance(forecast.aim, self.here.x)
                length = min(self.longest, to_aim, 0.9 * self.room)
            if length < self.finest or self.unsettled > 1:
                break
            if self._advance(length) and (
                self.room <= self.finest or curve.at_wall(self.here).any()
            ):
                return Edge(self.way, self.here.x, 0.0, None)
        barrier = self.barrier or Stalled(f"The strategy is lost at {curve.describe(self.here.x)}.")
        if forecast:
            return Edge(self.way, forecast.x, forecast.error, barrier)
        half = self.room / 2 * self.here.tangent
        return Edge(self.way, curve.moved(self.here.x, half), abs(half[-1]) * curve.span, barrier)

    def _forecast(self) -> _Forecast | None:
        """From the slowing decay, if that puts the edge within the room that is left."""
        if len(self.trail) < 2:
            return None
        rates = [decay(point) for point in self.trail]
        points = [point.x for point in self.trail]
        x, change, _ = extrapolations(rates, points)[-1]
        ahead = self.curve.offset(self.here.x, x) @ self.here.tangent
        if not 0 < ahead <= 1.05 * self.room:
            return None
        aim = extrapolations(rates, points, NEARER * rates[0])[-1].point
        return _Forecast(x, change[-1], aim)

    def _advance(self, length: float) -> bool:
        """Try a step, and return whether it was taken."""
        here = self.here
        try:
            there = self.curve.step(here, length, strict=True)
        except ConvergenceError as failure:
            self._step_back(length, failure)
            return False
        slowing = decay(there) < SLOWER * decay(here)
        self.trail = [there, *self.trail] if slowing else [there]
        if len(self.way) > 1 and self.way[-2].tangent @ there.tangent > STRAIGHT:
            self.way.pop()
        self.way.append(there)
        self.room -= self.curve.distance(there.x, here.x)
        self.longest = max(self.longest, 1.5 * length)
        return True

    def _step_back(self, length: float, failure: ConvergenceError) -> None:
        self.longest = length / 2
        if isinstance(failure, Stalled):
            if self.longest < self.finest:
                self.barrier = self.barrier or failure
                self.room = min(self.room, 4 * length)
        elif is_unsettled(failure):
            self.unsettled += 1
            self.barrier = self.barrier or failure
        else:
            self.barrier = failure
            # The prediction may have left the viable region where the curve itself does not.
            self.room = min(self.room, 2 * length)

    def _beyond(self, x: np.ndarray) -> ConvergenceError:
        """What becomes of the residents just past the edge at `x`."""
        length = self.curve.distance(x, self.here.x) + min(self.span, BEYOND)
        try:
            self.curve.step(self.here, length, strict=True)
        except ConvergenceError as failure:
            return failure
        return Stalled(f"The attractor loses its stability at {self.curve.describe(x)}.")
