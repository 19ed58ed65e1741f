"""Integrating the canonical equation on an interpolated field, with no solves."""

import threading
import warnings
from typing import TYPE_CHECKING, Literal

import numpy as np

from evodyn._trajectories.canonical import Canonical
from evodyn._trajectories.interpolant import Interpolant

if TYPE_CHECKING:
    from scipy.integrate import DenseOutput, OdeSolver

RTOL, LEAST_ATOL = 1e-9, 1e-18
CREEPING = 1e-3  # of its first speed: the most error, so that a path can creep off a repeller
MILD = 10.0  # the span times the fastest rate, up to which a few long explicit steps will do
FIRST_STIFF_STEP = 1e-4  # of the time in which anything happens
KNOTS_PER_LONG_STEP = 8
MAX_KNOTS = 1500

# The end is located by dividing the last stretch again and again. A bound needs all the digits.
PARTS = 64
ROUNDS = {"length": 2, "bound": 6}
SLACK = 10  # absolute tolerances, by which a trait that starts on a bound may dip beyond it

# An outline starts from every eighth knot, after the short steps with which a solver sets out.
OUTLINE_KNOTS = slice(24, None, 8)
LONGEST_LINE = 200  # deviations
MOST_HALVINGS = 20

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


class _Field:
    """The equation in the offset u from an interpolant's origin, in scales, with `span` as 1."""

    def __init__(self, equation: Canonical, interpolant: Interpolant, span: float) -> None:
        self.equation = equation
        self.interpolant = interpolant
        self.sides = equation.sides(interpolant.origin)
        self.on_bound = bool(self.sides.any())
        self._box = interpolant.offsets(np.array(equation.box(interpolant.scales)))
        self._pace = span / interpolant.scales

    def __call__(self, _: float, u: np.ndarray) -> np.ndarray:
        values = self.interpolant(np.minimum(np.maximum(u, self._box[0]), self._box[1]))
        return self._pace * self.equation.velocity(values, self._touching(u))

    def jacobian(self, _: float, u: np.ndarray) -> np.ndarray:
        interpolant, scales = self.interpolant, self.interpolant.scales
        slope = interpolant.slope(interpolant.origin + u * scales)
        steps = 1e-6 * interpolant.width * scales
        matrix = velocity_slope(self.equation, interpolant(u), slope, self._touching(u), steps)
        return self._pace[:, None] * matrix * scales

    def _touching(self, u: np.ndarray) -> np.ndarray:
        """The sides of the bounds that the path began on, and has not left."""
        return np.where(u * self.sides <= 0, self.sides, 0) if self.on_bound else self.sides


class Path:
    """The path from an interpolant's origin, until `length`, `span` or a bound is reached.

    `knots` are times that resolve it, and `ended` says which of the three came first.
    """

    def __init__(
        self,
        equation: Canonical,
        interpolant: Interpolant,
        length: float,
        span: float,
        accuracy: float,
    ) -> None:
        self.equation = equation
        self.interpolant = interpolant
        self.length = 0.0
        self.ended: Literal["length", "time", "bound"] = "time"
        self._span = span
        self._most_length = length
        self._low = interpolant.offsets(equation.low)
        self._high = interpolant.offsets(equation.high)
        self._times = [0.0]
        self._point = np.zeros(len(interpolant.origin))

        # A failed step ends the path early, and the caller goes on from there.
        with _one_at_a_time, warnings.catch_warnings(action="ignore", category=UserWarning):
            self._integrate(*self._solver(_Field(equation, interpolant, span), accuracy))
        self.knots = np.array(self._times) * span
        self.duration = float(self.knots[-1])
        self.end = self._traits(self._point)

    def _solver(self, field: _Field, accuracy: float) -> tuple["OdeSolver", int]:
        """A solver that suits the field, and the number of knots in each of its steps."""
        from scipy.integrate import DOP853, LSODA

        start = self._point
        speed = np.abs(field(0, start)).max()
        rate = np.abs(field.jacobian(0, start)).max()
        atol = max(min(accuracy, CREEPING * speed), LEAST_ATOL)
        self._floor = self._low - SLACK * atol * np.maximum(field.sides, 0)
        self._ceiling = self._high - SLACK * atol * np.minimum(field.sides, 0)
        if rate < MILD and not field.on_bound:
            first = 1 / max(1, speed / (1.5 * self._most_length), rate)
            solver = DOP853(field, 0, start, 1, first_step=first, rtol=RTOL, atol=atol)
            return solver, KNOTS_PER_LONG_STEP
        first = FIRST_STIFF_STEP / max(1, speed / self._most_length, rate)
        return LSODA(field, 0, start, 1, first, rtol=RTOL, atol=atol, jac=field.jacobian), 1

    def _integrate(self, solver: "OdeSolver", knots: int) -> None:
        from scipy.integrate import OdeSolution

        edges = [0.0]
        pieces: list[DenseOutput] = []
        while solver.status == "running" and self.ended == "time" and len(self._times) < MAX_KNOTS:
            solver.step()
            if solver.status == "failed" or solver.t == edges[-1]:
                break
            pieces.append(solver.dense_output())
            edges.append(solver.t)
            self._extend(pieces[-1], knots)
        # A single piece is quicker without the search for the right one.
        self._dense = OdeSolution(edges, pieces) if len(pieces) > 1 else next(iter(pieces), None)

    def _extend(self, piece: "DenseOutput", parts: int) -> None:
        """Add knots along a piece of the path, until it is too long or leaves the bounds."""
        times = self._walk(piece, piece.t_old, piece.t, parts)
        if self.ended == "time":
            self._times += times[1:]
            return
        self._times += times[1:-1]
        for _ in range(ROUNDS[self.ended]):
            times = self._walk(piece, times[-2], times[-1], PARTS)
        point = piece(times[-1])
        self.length += float(np.linalg.norm(point - self._point))
        self._times.append(times[-1])
        self._point = point

    def _walk(self, piece: "DenseOutput", early: float, late: float, parts: int) -> list[float]:
        """Move in equal times while the path may go on. Returns them, and the first beyond."""
        times = early + (late - early) / parts * np.arange(parts + 1)
        times[-1] = late
        points = np.vstack([self._point, piece(times[1:]).T])
        lengths = self.length + np.sqrt((np.diff(points, axis=0) ** 2).sum(axis=1)).cumsum()
        outside = ((points[1:] < self._floor) | (points[1:] > self._ceiling)).any(axis=1)
        beyond = outside | (lengths > self._most_length)
        if self.ended != "time":  # An earlier walk has shown that the end lies within this one.
            beyond[-1] = True
        count = int(beyond.argmax()) if beyond.any() else parts
        if count < parts:
            self.ended = "bound" if outside[count] else "length"
        if count:
            self._point = points[count]
            self.length = float(lengths[count - 1])
        return times[: count + 2].tolist()

    def _traits(self, u: np.ndarray) -> np.ndarray:
        """The traits at an offset. At or beyond a bound they are exactly that bound."""
        low, high = self.equation.low, self.equation.high
        x = self.interpolant.origin + u * self.interpolant.scales
        x = np.where(u <= self._low, low, x)
        x = np.where(u >= self._high, high, x)
        return self.equation.simplices.normalised(np.minimum(np.maximum(x, low), high))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The traits at these times, as rows."""
        if self._dense is None:
            return np.tile(self.interpolant.origin, (len(times), 1))
        return self._traits(self._dense(times / self._span).T)

    def outline(self, deviation: np.ndarray) -> np.ndarray:
        """Times after the start, so close that straight lines stray by less than `deviation`."""
        if (np.ptp(self(self.knots), axis=0) <= deviation).all():
            return self.duration * np.array([0.5, 1])
        times = np.union1d(np.linspace(0, self.duration, 3), self.knots[OUTLINE_KNOTS])
        for _ in range(MOST_HALVINGS):
            middles = (times[1:] + times[:-1]) / 2
            x, between = np.split(self(np.append(times, middles)), [len(times)])
            strays = np.abs(between - (x[1:] + x[:-1]) / 2) > deviation
            too_long = np.abs(np.diff(x, axis=0)) > LONGEST_LINE * deviation
            coarse = (strays | too_long).any(axis=1)
            if not coarse.any():
                break
            times = np.union1d(times, middles[coarse])
        return times[1:]
