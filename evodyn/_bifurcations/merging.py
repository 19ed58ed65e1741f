"""Foreseeing that two morphs meet. Their ecology is too slow to follow all the way."""

import numpy as np

from evodyn._bifurcations.curve import Curve, Waypoint
from evodyn._bifurcations.extrapolation import MOST_POINTS, extrapolations

# Shares of the greatest distance that the two have had:
CLOSE = 0.1
TOUCHING = 5e-3

SHARP = 1e-7  # of the parameter's range: an error that needs no further step


def merger(curve: Curve, way: list[Waypoint], stuck: bool) -> tuple[np.ndarray, float] | None:
    """Where two morphs are about to meet, and the error in the parameter.

    If the walk is `stuck`, a rough estimate is the best that there will be.
    """
    points = [point.x for point in reversed(way)]
    if len(points) < MOST_POINTS or not len(curve.gaps(points[0])):
        return None
    gaps = np.array([curve.gaps(x) for x in points])
    gap = gaps[:, np.argmin(gaps[0] / gaps.max(axis=0))]  # of the closest pair, latest first
    left = gap[0] / gap.max()
    if left > CLOSE:
        return None
    # The last points are the nearest, but also the least accurate. So try leaving some out.
    guesses = []
    for skipped in range(min(MOST_POINTS, len(points) - MOST_POINTS + 1)):
        if (np.diff(gap[: skipped + MOST_POINTS]) > 0).all():
            guesses.append(extrapolations(gap[skipped:], points[skipped:])[-1])
    if not guesses:
        return None
    x, change, _ = min(guesses, key=lambda guess: guess.change[-1])
    near = curve.distance(x, points[0]) < 3 * gap[0]
    in_range = curve.low[-1] <= x[-1] <= curve.high[-1]
    sharp = change[-1] < SHARP * curve.span or way[-1].random
    if near and in_range and (stuck or sharp or left < TOUCHING):
        return x, change[-1]
    return None
