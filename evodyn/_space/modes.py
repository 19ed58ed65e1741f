"""The growth of one mutant on one mesh: its principal eigenvalue, or its Floquet exponent.

At rest it comes from Noda's inverse iteration, as in `_numerics/perron.py`, but on a band and with
room for the ripples of a mesh. Round a loop it comes from Arnoldi's method. Each step with the same
factors then mends one order of its derivatives.
"""

from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from evodyn._numerics import jets
from evodyn._space import krylov
from evodyn._space.courses import Course, Gauge
from evodyn._space.equations import Equations
from evodyn._space.laps import Lap, Return, Unknowns, mismatch
from evodyn._space.matrices import Factors, Matrix
from evodyn._space.meshes import PLACES, Mesh
from evodyn._space.refining import UNRESOLVED
from evodyn._space.schedules import Clock, Schedule
from evodyn._space.view import GROWTH

EPS = np.finfo(float).eps
MOST_SHIFTS = 120
PATIENT = 6  # steps of Noda's own, which are usually enough
HIGHEST = 1e6  # times the largest entry: no root lies above this
FAINTEST = 1e-290  # of a source
APART = 1e-270  # Vectors that overlap less have tails that no number can hold.
SWEPT = 1e-20  # Only a current keeps them so far apart.
CLOSE = 1e-8  # of the rates: the distance from the root at which the shift stays
NEAR = 1e-6  # the same for a first shift, above the root on a coarser mesh
SHORT = 0.999  # of Noda's step, so that no ripple takes it past the root
CUSHION = 1e-3  # of its element's largest value, added to each so that none is near zero
LEAST_UNIT = 1e-3  # of the mean rate of a uniform density, where the residents set no pace
TERM_ROUNDING = 50 * EPS  # of a rate, in which terms of the size of the pace cancel
STEPS_PER_UNIT = 16  # on the finer mesh
BETWEEN_NODES = 0.125  # of their range: how much higher the rates may be there
SLUGGISH = 2.0  # times the movement: a range in which even the halves of an element miss a peak
SPIKY = 0.02  # of their range: the highest terms of rates that the mesh resolves are less
MULTIPLIER_TOL = 1e-13
JET_TOL = 1e-11
NEGATIVE = 1e-2  # of its peak: a mode that is further below zero is no distribution


class Mode(Protocol):
    """`rate` is NaN if the rules fail, and is typically of the size `unit`.

    If a current makes it too steep for the mesh, all that is known is a `ceiling` on the rate.
    """

    mesh: Mesh
    schedule: Schedule
    active: np.ndarray
    rate: float
    ceiling: float
    rounding: float
    unit: float
    start: np.ndarray

    def errors(self) -> tuple[np.ndarray, np.ndarray]: ...

    def jet(
        self, equations: Equations, clock: Clock, duration: np.ndarray, parts: int
    ) -> np.ndarray:
        """That of the rate, in equations that move."""
        ...


def is_distribution(mode: Mode) -> bool:
    return bool(mode.start.min() >= -NEGATIVE * mode.start.max())


class Principal:
    """At rest. A `guess` is the rate on another mesh."""

    def __init__(self, equations: Equations, schedule: Schedule, pace: float, guess: float) -> None:
        packing, weights = equations.packing, equations.weights
        self.mesh, self.schedule, self.active = equations.mesh, schedule, equations.active
        ones = np.ones(packing.size)
        matrix = equations.matrix(ones, 0.0, GROWTH)
        if not matrix.is_finite:
            raise FloatingPointError
        self._packing, self._weights = packing, weights
        self._blocks = np.unique(
            packing.node // PLACES.count * len(self.active) + packing.entry, return_inverse=True
        )[1]
        unit = pace or LEAST_UNIT * weights @ np.abs(matrix.times(ones)) or 1.0
        is_found = self._iterate(matrix, unit, guess)
        right, left = self._right, self._left
        self.start = packing.unpacked(right)
        # The rules take their differences before they scale them, and so round less than a matrix.
        rate = left @ equations.value(right, 0.0, GROWTH) / (left @ right)
        self.rate = float(rate) if is_found else np.nan
        self.unit = unit + abs(self._shift)
        self.ceiling = np.inf
        self._spread = _spread(equations, matrix.diagonal - self._shift) / self.unit
        local = np.array([matrix.times(even) for even in _evens(equations)])
        self._hidden = _hidden(equations, local, matrix.diagonal, self._shift) / self.unit
        if not abs(left @ right) > SWEPT and not (is_found and self.errors()[0].max() < UNRESOLVED):
            self.rate = self.ceiling = self._shift
        self.rounding = float(np.nan_to_num(self._rounding(matrix)) + TERM_ROUNDING * self.unit)

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """A vector need only be resolved where the other gives it weight."""
        mesh, value = self.mesh, self._packing.unpacked(self._left / self._weights)
        peaks = [np.abs(x).reshape(len(mesh), PLACES.count, -1).max(1) for x in (self.start, value)]
        errors = mesh.tails(self.start) * peaks[1] + mesh.tails(value) * peaks[0]
        errors = errors.max(1) / np.abs(self._left * self._right).sum() * mesh.importance
        errors = _unless_still(np.nan_to_num(errors, nan=1), self._spread)
        return np.maximum(errors, self._hidden), np.zeros(0)

    def jet(
        self, equations: Equations, clock: Clock, duration: np.ndarray, parts: int
    ) -> np.ndarray:
        right, left = self._right, self._left / (self._left @ self._right)
        vector, rate = (
            jets.lengthened(right[None], parts),
            jets.lengthened(np.array([self.rate]), parts),
        )
        for remaining in reversed(range(jets.order_of(rate))):
            gaps = equations.change(vector, np.zeros(1), GROWTH) - jets.product(
                rate[:, None], vector
            )
            rate[1:] += gaps[1:] @ left
            for part in range(1, parts) if remaining else ():
                step = self._factors.solve(gaps[part] - (gaps[part] @ left) * right)
                vector[part] += step - (step @ left) * right
        return rate

    def _iterate(self, matrix: Matrix, unit: float, guess: float) -> bool:
        """Bring the shift down to the root, and say whether it got there."""
        ones, blocks = np.ones(len(matrix)), self._blocks
        rise = unit if np.isnan(guess) else NEAR * (unit + abs(guess))
        base = float(np.nan_to_num(guess))
        while not self._is_above(matrix, base + rise, ones):
            rise = max(4 * rise, np.sqrt(rise * unit))
            if rise > HIGHEST * (unit + np.abs(matrix.local).max()):
                raise FloatingPointError
        shift = base + rise
        self._left, boldness, gap, close = self._weights, 1, np.inf, 0.0
        for count in range(MOST_SHIFTS):
            source, peaks = np.abs(_normal(self._right)), np.zeros(blocks.max() + 1)
            np.maximum.at(peaks, blocks, source)
            source += CUSHION * peaks[blocks] + FAINTEST
            self._right = self._factors.solve(source)
            self._left = _normal(self._factors.solve_transposed(self._left))
            gap = (self._left @ source) / (self._left @ self._right)
            close = CLOSE * (unit + abs(shift)) + 100 * self._rounding(matrix)
            if abs(gap) < close and count or not abs(self._left @ _normal(self._right)) > APART:
                break
            if abs(gap) >= close:
                bound = np.min(source / self._right, where=self._right > 0, initial=np.inf)
                # In a strong current Noda's steps are short. Longer ones are tried, and tested.
                boldness = 2 * boldness if count > PATIENT else 1
                while boldness > 1 and not self._is_above(matrix, shift - boldness * bound, source):
                    boldness //= 4
                if boldness > 1:
                    shift -= boldness * bound
                    continue
                shift, boldness = shift - min(SHORT * bound, gap - close / 4), 1
                self._factors = Factors(matrix, shift, ones)
        self._shift = shift
        for _ in range(2):
            self._right = _normal(self._factors.solve(_normal(self._right)))
            self._left = _normal(self._factors.solve_transposed(self._left))
        return abs(gap) < close

    def _is_above(self, matrix: Matrix, shift: float, source: np.ndarray) -> bool:
        """A shift is above the root if it answers a positive source with a positive density."""
        self._factors = Factors(matrix, shift, np.ones(len(matrix)))
        self._right = self._factors.solve(source)
        sums = np.bincount(self._blocks, self._weights * self._right)
        return bool(((sums > 0) & (sums < np.inf)).all())

    def _rounding(self, matrix: Matrix) -> float:
        shares = np.abs(self._left * _normal(self._right))
        return float(EPS * shares @ np.abs(matrix.diagonal) / shares.sum())


class Periodic:
    """Round a loop. Its steps follow the growth less a `shift`, which keeps them long."""

    def __init__(
        self, equations: Equations, schedule: Schedule, duration: float, guess: float
    ) -> None:
        packing = equations.packing
        self.mesh, self.schedule, self.active = equations.mesh, schedule, equations.active
        self.ceiling = np.inf
        self._shift = guess if np.isfinite(guess) and schedule.steps is not None else 0.0
        ones, self._units = (
            np.ones((len(schedule.rules), packing.size)),
            1 / np.sqrt(equations.weights),
        )
        self._lap = Lap(equations, schedule, ones, duration, ones, self._shift, _evens(equations))
        value, vector, residual = krylov.leading(
            self._return(None), 1 / self._units, np.real, MULTIPLIER_TOL
        )
        start = _normal(vector * self._units)
        self._unknowns = Unknowns(self._lap.swept(start)[0], start, np.array(value.real))
        self.start = packing.unpacked(start)
        self.rate = float(self._shift + np.log(value.real) / duration)
        # A long loop has rates far above the inverse of its duration, and steps in proportion.
        self.unit = max(len(schedule.legs) / STEPS_PER_UNIT, 1) / duration
        self.unit += abs(float(np.nan_to_num(self.rate, neginf=0)))
        self._spread, self._hidden = np.full(len(self.mesh), np.inf), np.zeros(len(self.mesh))
        if schedule.steps is not None and not equations.setting.rules.has_kernel:
            diagonal = self._lap.diagonal / duration
            self._spread = _spread(equations, diagonal - self.rate) / self.unit
            # Pulses add to the rates of the steps, so with them any place might be the best.
            best = -np.inf if schedule.jumps else self.rate
            self._hidden = (
                _hidden(equations, self._lap.changes / duration, diagonal, best) / self.unit
            )
        terms = TERM_ROUNDING * len(ones) + EPS * equations.weights @ np.abs(self._lap.diagonal)
        self.rounding = float(terms + (residual / abs(value) if value else 0)) / duration
        values, count = packing.unpacked(self._unknowns.states), len(self.active)
        gauge = Gauge(np.zeros(count), np.ones((count, count), bool))
        self._course = Course(self.mesh, schedule, self.active, values, self.start, duration, gauge)
        if not self.active.all():  # Reading the rules shows which other classes it reaches.
            jet = Unknowns(*(one[None] for one in self._unknowns))
            mismatch(equations, schedule, schedule.clock(), jet, np.array([duration]))

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        in_space, in_time = self._course.errors()
        return np.maximum(_unless_still(in_space, self._spread), self._hidden), in_time

    def jet(
        self, equations: Equations, clock: Clock, duration: np.ndarray, parts: int
    ) -> np.ndarray:
        if not np.isfinite(self.rate):
            return jets.lengthened(np.array([self.rate]), parts)
        known = self._unknowns
        unknowns = Unknowns(*(jets.lengthened(one[None], parts) for one in known))
        linear = self._return((0 * known.states, -known.start))
        for _ in range(jets.order_of(unknowns.free)):
            gaps, end, _ = mismatch(
                equations, self.schedule, clock, unknowns, duration, self._shift
            )
            gap = end - jets.product(unknowns.free[:, None], unknowns.start)
            for part in range(1, parts):
                step = linear.correction(gaps[part], gap[part], float(known.free), JET_TOL)
                for jet, change in zip(unknowns, step, strict=True):
                    jet[part] += change
        rate = jets.quotient(jets.log(unknowns.free), duration)
        rate[0] = self.rate
        return rate

    def _return(self, response: tuple[np.ndarray, np.ndarray] | None) -> Return:
        nothing = np.zeros((0, len(self._units)))
        return Return(self._lap, self._units, nothing, nothing.T, response)


def _spread(equations: Equations, gaps: np.ndarray) -> np.ndarray:
    """In each element, the largest of the gaps between the diagonal and the rate."""
    return np.abs(equations.packing.unpacked(gaps)).reshape(len(equations.mesh), -1).max(1)


def _evens(equations: Equations) -> np.ndarray:
    """For each class, a density that is 1 throughout it."""
    return 1.0 * (np.flatnonzero(equations.active)[:, None] == equations.packing.entry)


def _hidden(
    equations: Equations, local: np.ndarray, diagonal: np.ndarray, rate: float
) -> np.ndarray:
    """How far the local rates differ in each element that may hide a better place than the best.

    A type that hardly moves can live between two nodes, and its mode elsewhere shows nothing of it.
    `local` is the change of each of `_evens`. A kernel or a class with no place moves everything.
    """
    count, active, packing = len(equations.mesh), equations.active, equations.packing
    if equations.setting.rules.has_kernel or not packing.placed.all():
        return np.zeros(count)
    matrices = packing.unpacked(local)[..., active].transpose(1, 2, 0)
    own = matrices.diagonal(axis1=1, axis2=2) - packing.unpacked(diagonal)[:, active]
    least = SLUGGISH * np.abs(own).reshape(count, -1).max(1)
    varying = np.ptp(matrices.reshape(count, PLACES.count, -1), axis=1).sum(1)
    if not (varying > least).any():
        return np.zeros(count)
    rates = np.linalg.eigvals(matrices).real.max(1).reshape(count, -1)
    ranges = np.ptp(rates, axis=1)
    # Where an end or a step in the current meets an even density, the change is a spike, no rate.
    is_rate = equations.mesh.tails(rates)[:, 0] < SPIKY * ranges
    may_be_better = rates.max(1) + BETWEEN_NODES * ranges > rate
    return np.where(is_rate & may_be_better & (ranges > least), ranges, 0)


def _unless_still(errors: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A type that does not move gathers at its best place, where no mesh resolves it.

    Its rate then errs by no more than the rates differ there, and in the elements beside.
    """
    beside = sliding_window_view(np.pad(errors, 1), 3).max(1)
    return np.where(spread < np.minimum(beside, 1), spread, errors)


def _normal(vector: np.ndarray) -> np.ndarray:
    return vector / vector[np.abs(vector).argmax()]
