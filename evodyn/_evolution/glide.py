"""Integrating the canonical equation on an interpolated field, with no solves."""

import threading
import warnings
from typing import Any

import numpy as np

from evodyn._evolution.canonical import Canonical
from evodyn._evolution.surface import Surface

MAX_KNOTS = 1500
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


class Glide:
    """The path from the surface's origin, until it has gone `length`, lasted `span` or met a bound.

    `knots` are times that resolve it, and `ended` is "length", "time" or "bound".
    """

    def __init__(
        self, equation: Canonical, surface: Surface, length: float, span: float, accuracy: float
    ) -> None:
        from scipy.integrate import LSODA, OdeSolution

        self.equation, self.surface, self.span = equation, surface, span
        origin, scales = surface.origin, surface.scales
        sides = equation.sides(origin)
        self._low, self._high = (equation.low - origin) / scales, (equation.high - origin) / scales
        inner_low, inner_high = (np.array(equation.box(scales)) - origin) / scales
        pace = span / scales

        def touching(u: np.ndarray) -> np.ndarray:
            return sides * (u * sides <= 0)

        def field(_: float, u: np.ndarray) -> np.ndarray:
            values = surface(np.minimum(np.maximum(u, inner_low), inner_high))
            return pace * equation.velocity(values, touching(u))

        def jacobian(_: float, u: np.ndarray) -> np.ndarray:
            x, steps = origin + u * scales, 1e-6 * surface.width * scales
            slope = velocity_slope(equation, surface(u), surface.slope(x), touching(u), steps)
            return pace[:, None] * slope * scales

        zero = np.zeros(len(origin))
        speed = np.abs(field(0, zero)).max()
        # A path that creeps away from a repeller must be resolved while it is still tiny.
        atol = max(min(accuracy, 1e-3 * speed), 1e-18)
        first = 1e-4 / max(1, speed / length, np.abs(jacobian(0, zero)).max())
        knots, pieces, self.length, self.ended = [0.0], [], 0.0, "time"
        # A failed step ends the path early, and the caller goes on from there.
        with _one_at_a_time, warnings.catch_warnings(action="ignore", category=UserWarning):
            solver = LSODA(field, 0, zero, 1, first, rtol=1e-9, atol=atol, jac=jacobian)
            while solver.status == "running" and self.ended == "time" and len(knots) < MAX_KNOTS:
                before = solver.y.copy()
                solver.step()
                if solver.status == "failed" or solver.t == knots[-1]:
                    break
                pieces.append(solver.dense_output())
                knots.append(self._cut(pieces[-1], before, solver.y, length, 10 * atol * sides))
        self._dense = OdeSolution(knots, pieces) if pieces else None
        self.knots = np.array(knots) * span
        self.duration = float(self.knots[-1])
        self.end = self(self.knots[-1:])[0]

    def _cut(
        self, piece: Any, before: np.ndarray, after: np.ndarray, length: float, slack: np.ndarray
    ) -> float:
        """When a piece of the path ends: early, if it is too long or leaves the bounds."""
        low, high = self._low - np.maximum(slack, 0), self._high - np.minimum(slack, 0)

        def excess(u: np.ndarray) -> str:
            if (u < low).any() or (u > high).any():
                return "bound"
            return "length" if self.length + np.linalg.norm(u - before) > length else ""

        early, late = piece.t_old, piece.t
        if excess(after):
            for _ in range(36 if excess(after) == "bound" else 12):
                middle = (early + late) / 2
                early, late = (early, middle) if excess(piece(middle)) else (middle, late)
            after = piece(late)
            self.ended = excess(after) or "length"
        self.length += float(np.linalg.norm(after - before))
        return late

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The traits at these times, as rows."""
        origin, equation = self.surface.origin, self.equation
        if self._dense is None:
            return np.tile(origin, (len(times), 1))
        u = self._dense(times / self.span).T
        x = np.where(u <= self._low, equation.low, origin + u * self.surface.scales)
        return np.clip(np.where(u >= self._high, equation.high, x), equation.low, equation.high)

    def outline(self, deviation: np.ndarray) -> np.ndarray:
        """Times after the start, so close that straight lines stray by less than `deviation`."""
        if (np.ptp(self(self.knots), axis=0) <= deviation).all():
            return self.duration * np.array([0.5, 1])
        times = np.union1d(np.linspace(0, self.duration, 3), self.knots[24::8])
        for _ in range(20):
            x, middles = self(times), (times[1:] + times[:-1]) / 2
            coarse = (np.abs(self(middles) - (x[1:] + x[:-1]) / 2) > deviation).any(axis=1)
            coarse |= (np.abs(np.diff(x, axis=0)) > 200 * deviation).any(axis=1)
            if not coarse.any():
                break
            times = np.union1d(times, middles[coarse])
        return times[1:]
