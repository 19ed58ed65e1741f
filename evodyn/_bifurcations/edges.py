"""Locating the place along a curve of strategies at which the residents' attractor gives way."""

from typing import NamedTuple

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._strategies.broyden import Stalled
from evodyn._strategies.trait_space import Unviable
from evodyn._tracking.curve import STRAIGHT, Curve, Waypoint

PRECISION = 3e-9  # of the parameter's range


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
    rate = point.found.verdict.decay
    return -rate if rate < 0 else np.nan


def extrapolate(
    margins: list[float], points: list[np.ndarray], at: float
) -> tuple[np.ndarray, float]:
    """Where a shrinking margin will have the value `at`, and the error in the parameter there."""

    def through(count: int) -> np.ndarray:
        nodes = np.array(margins[-count:]) / margins[-1]
        offsets = np.array(points[-count:]) - points[-1]
        return points[-1] + np.polyval(np.polyfit(nodes, offsets, count - 1), at / margins[-1])

    count = min(len(margins), 5)
    best = through(count)
    return best, abs(best[-1] - through(count - 1)[-1])


def approach(curve: Curve, here: Waypoint, span: float) -> Edge:
    """Walk on for at most `span`, up to the place where the attractor changes or vanishes.

    Right at a bifurcation nothing settles, so the rate of decay is extrapolated to zero from a safe
    distance. Where that rate gives no warning, the step is halved instead.
    """
    way, trail, room, longest = [here], [here], span, span / 4
    barrier: ConvergenceError | None = None
    finest, unresolved = 1e-3 if here.found.precision.random else PRECISION, 0
    best: tuple[np.ndarray, float] | None = None
    for _ in range(80):
        length, rates = min(longest, room / 2 if barrier else room), [decay(p) for p in trail]
        best = None
        if len(trail) > 1:
            points = [point.x for point in trail]
            x, error = extrapolate(rates, points, 0)
            if 0 < (x - here.x) / curve.scale @ here.tangent <= 1.05 * room:
                best = x, error
                if error < finest * curve.scale[-1] and rates[-1] < 0.1 * rates[0]:
                    return Edge(way, x, error, barrier or _beyond(curve, here, x, span))
                nearer = extrapolate(rates, points, 0.35 * rates[-1])[0]
                length = min(longest, curve.distance(nearer, here.x), 0.9 * room)
        if length < finest or unresolved > 1:
            break
        try:
            there = curve.step(here, length, strict=True)
        except Stalled as failure:
            longest = length / 2
            if longest < finest:
                barrier, room = barrier or failure, min(room, 4 * length)
            continue
        except ConvergenceError as failure:
            costly = isinstance(failure, Unviable) and failure.cause == "unresolved"
            unresolved += costly
            barrier = barrier if costly and barrier else failure
            longest = length / 2
            # The prediction may have left the viable region where the curve itself does not.
            room = room if costly else min(room, 2 * length)
            continue
        moved = curve.distance(there.x, here.x)
        trail = [*trail, there] if decay(there) < 0.999 * decay(here) else [there]
        if len(way) > 1 and way[-2].tangent @ there.tangent > STRAIGHT:
            way.pop()
        way.append(there)
        here, room, longest = there, room - moved, max(longest, 1.5 * length)
        if room <= finest or curve.at_wall(here).any():
            return Edge(way, here.x, 0.0, None)
    if best is None:
        offset = room / 2 * here.tangent * curve.scale
        best = here.x + offset, abs(offset[-1])
    return Edge(
        way, *best, barrier or Stalled(f"The strategy is lost at {curve.describe(here.x)}.")
    )


def _beyond(curve: Curve, here: Waypoint, x: np.ndarray, span: float) -> ConvergenceError:
    """What becomes of the residents just past the edge at `x`."""
    try:
        curve.step(here, curve.distance(x, here.x) + min(span, 2e-3), strict=True)
    except ConvergenceError as failure:
        return failure
    return Stalled(f"The attractor loses its stability at {curve.describe(x)}.")
