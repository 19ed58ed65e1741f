"""The zero of a test function between waypoints of a curve."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from evodyn._bifurcations.curve import Curve, Waypoint
from evodyn._errors import ConvergenceError
from evodyn._strategies.records import Reading

# In steps between waypoints:
TOLERANCE = 1e-8
SAMPLED_TOLERANCE = 0.02
BAND = (1e-7, 1e-5, 1e-3)  # tried in turn, for the ends of the band in which the sign is hidden

SHARP = 1e-7  # of the parameter's range: an error that needs no such search


class Event(NamedTuple):
    """A change at the point `x`, which lies at this `place` among the waypoints."""

    name: str
    place: float
    x: np.ndarray
    error: float
    reason: str


class Zero(NamedTuple):
    """Where a test function vanishes among the waypoints, and the error in the parameter."""

    place: float
    reading: Reading
    error: float


def reading_at(curve: Curve, points: list[Waypoint], place: float) -> Reading:
    """At a fractional index among the waypoints."""
    before = min(int(place), len(points) - 2)
    return curve.between(points[before], points[before + 1], place - before)


def locate(
    curve: Curve,
    points: list[Waypoint],
    test: Callable[[Reading], float],
    ends: tuple[float, float],
) -> Zero:
    """Where `test` changes sign between two places. It returns 0 where its error hides its sign."""
    from scipy.optimize import brentq

    readings: dict[float, Reading] = {}
    values: dict[float, float] = {}

    def value(place: float) -> float:
        if place not in values:
            readings[place] = reading_at(curve, points, place)
            values[place] = test(readings[place])
        return values[place]

    def spread(place: float) -> float:
        """The distance in the parameter to the nearest readings of each sign."""
        distances = [0.0]
        for sign in (1, -1):
            if side := [at for at in values if values[at] * sign > 0]:
                nearest = min(side, key=lambda at: abs(at - place))
                distances.append(abs(readings[nearest].x[-1] - readings[place].x[-1]))
        return max(distances)

    def best() -> float:
        """The least of the values next to a change of sign."""
        pairs = pairwise(sorted(values))
        near = [at for a, b in pairs if np.sign(values[a]) != np.sign(values[b]) for at in (a, b)]
        return min(near or values, key=lambda at: (abs(values[at]), at in ends))

    random = points[int(ends[0])].random
    try:
        if value(ends[0]) * value(ends[1]) <= 0:
            brentq(value, *ends, xtol=SAMPLED_TOLERANCE if random else TOLERANCE, disp=False)
        place = best()
        for offset in () if random else BAND:
            if spread(place) > SHARP * curve.span:
                for side in (-1, 1):
                    value(float(np.clip(place + side * offset, min(ends), max(ends))))
    except ConvergenceError:
        if not values:
            raise
        place = best()
    return Zero(place, readings[place], spread(place))
