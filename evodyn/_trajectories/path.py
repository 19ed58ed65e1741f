"""Integrating the canonical equation on an interpolated field, with no solves."""

import threading
import warnings
from typing import Any

import numpy as np

from evodyn._trajectories.canonical import Canonical
from evodyn._trajectories.interpolant import Interpolant

MAX_KNOTS = 1500
MILD = 10.0  # the span times the fastest rate, up to which a few long explicit steps will do
_one_at_a_time = threading.Lock()  # older SciPy keeps LSODA's state in globals


def velocity_slope(
    equation: Canonical, values: np.ndarray, slope: np.ndarray, sides: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The Jacobian of dx/dt, from the slope of the gradients and weights."""
    columns = [
        equation.velocity(values + step * row, sides)
        - equation.velocity(values - step * row, sides)
        for step, row in zip(steps, slope, strict=True)
    ]
    return np.transpose(columns) / (2 * steps)


class Path:
    """The path from an interpolant's origin, until `length`, `span` or a bound is reached.

    `knots` are times that resolve it, and `ended` is "length", "time" or "bound".
    """

    def __init__(
        self,
        equation: Canonical,
        interpolant: Interpolant,
        length: float,
        span: float,
        accuracy: float,
    ) -> None:
        from scipy.integrate import DOP853, LSODA, OdeSolution

        self.equation, self.interpolant, self.span = equation, interpolant, span
        origin, scales = interpolant.origin, interpolant.scales
        sides = equation.sides(origin)
        self._low, self._high = (equation.low - origin) / scales, (equation.high - origin) / scales
        inner_low, inner_high = (np.array(equation.box(scales)) - origin) / scales
        pace, on_bound = span / scales, sides.any()

        def touching(u: np.ndarray) -> np.ndarray:
            return sides * (u * sides <= 0) if on_bound else sides

        def field(_: float, u: np.ndarray) -> np.ndarray:
            values = interpolant(np.minimum(np.maximum(u, inner_low), inner_high))
            return pace * equation.velocity(values, touching(u))

        def jacobian(_: float, u: np.ndarray) -> np.ndarray:
            x, steps = origin + u * scales, 1e-6 * interpolant.width * scales
            slope = velocity_slope(
                equation, interpolant(u), interpolant.slope(x), touching(u), steps
            )
            return pace[:, None] * slope * scales

        zero = np.zeros(len(origin))
        speed = np.abs(field(0, zero)).max()
        # A path that creeps away from a repeller must be resolved while it is still tiny.
        atol = max(min(accuracy, 1e-3 * speed), 1e-18)
        rate, self._limit = np.abs(jacobian(0, zero)).max(), length
        self._walls = (
            self._low - 10 * atol * np.maximum(sides, 0),
            self._high - 10 * atol * np.minimum(sides, 0),
        )
        self._times, self._point, self.length, self.ended = [0.0], zero, 0.0, "time"
        edges, pieces = [0.0], []
        # A failed step ends the path early, and the caller goes on from there.
        with _one_at_a_time, warnings.catch_warnings(action="ignore", category=UserWarning):
            if mild := rate < MILD and not on_bound:
                first = 1 / max(1, speed / (1.5 * length), rate)
                solver = DOP853(field, 0, zero, 1, first_step=first, rtol=1e-9, atol=atol)
            else:
                first = 1e-4 / max(1, speed / length, rate)
                solver = LSODA(field, 0, zero, 1, first, rtol=1e-9, atol=atol, jac=jacobian)
            while solver.status == "running" and self.ended == "time":
                solver.step()
                if solver.status == "failed" or solver.t == edges[-1]:
                    break
                pieces.append(solver.dense_output())
                edges.append(solver.t)
                self._extend(pieces[-1], 8 if mild else 1)
                if len(self._times) >= MAX_KNOTS:
                    break
        self._dense = OdeSolution(edges, pieces) if len(pieces) > 1 else [*pieces, None][0]
        self.knots = np.array(self._times) * span
        self.duration = float(self.knots[-1])
        self.end = self._traits(self._point)

    def _extend(self, piece: Any, parts: int) -> None:
        """Add knots along a piece of the path, until it is too long or leaves the bounds."""
        times = self._walk(piece, piece.t_old, piece.t, parts)
        self._times += times[1:-1] if self.ended != "time" else times[1:]
        if self.ended != "time":
            for _ in range(6 if self.ended == "bound" else 2):
                times = self._walk(piece, times[-2], times[-1], 64)
            point = piece(times[-1])
            self.length += float(np.linalg.norm(point - self._point))
            self._times, self._point = [*self._times, times[-1]], point

    def _walk(self, piece: Any, early: float, late: float, parts: int) -> list[float]:
        """Move in equal times while the path may go on. Returns them, and the first beyond."""
        times = early + (late - early) / parts * np.arange(parts + 1)
        times[-1] = late
        points = np.vstack([self._point, piece(times[1:]).T])
        lengths = self.length + np.sqrt(((points[1:] - points[:-1]) ** 2).sum(axis=1)).cumsum()
        outside = ((points[1:] < self._walls[0]) | (points[1:] > self._walls[1])).any(axis=1)
        beyond = outside | (lengths > self._limit)
        beyond[-1] |= self.ended != "time"
        count = int(beyond.argmax()) if beyond.any() else parts
        if count < parts:
            self.ended = "bound" if outside[count] else "length"
        if count:
            self._point, self.length = points[count], float(lengths[count - 1])
        return times[: count + 2].tolist()

    def _traits(self, u: np.ndarray) -> np.ndarray:
        equation, x = self.equation, self.interpolant.origin + u * self.interpolant.scales
        x = np.where(u <= self._low, equation.low, np.where(u >= self._high, equation.high, x))
        return np.minimum(np.maximum(x, equation.low), equation.high)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The traits at these times, as rows."""
        if self._dense is None:
            return np.tile(self.interpolant.origin, (len(times), 1))
        return self._traits(self._dense(times / self.span).T)

    def outline(self, deviation: np.ndarray) -> np.ndarray:
        """Times after the start, so close that straight lines stray by less than `deviation`."""
        if (np.ptp(self(self.knots), axis=0) <= deviation).all():
            return self.duration * np.array([0.5, 1])
        times = np.union1d(np.linspace(0, self.duration, 3), self.knots[24::8])
        for _ in range(20):
            middles = (times[1:] + times[:-1]) / 2
            both = self(np.append(times, middles))
            x, between = both[: len(times)], both[len(times) :]
            coarse = (np.abs(between - (x[1:] + x[:-1]) / 2) > deviation).any(axis=1)
            coarse |= (np.abs(np.diff(x, axis=0)) > 200 * deviation).any(axis=1)
            if not coarse.any():
                break
            times = np.union1d(times, middles[coarse])
        return times[1:]
