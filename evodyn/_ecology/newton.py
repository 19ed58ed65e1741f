"""Newton's method on an `Equation`, for a block of rows at once, and the spectrum of each root.

Its steps use a pseudo-inverse, so that it also finds the nearest root of a family. Where conserved
totals make that family, they join the equation, and choose the root that the start leads to.
"""

from dataclasses import dataclass

import numpy as np

from evodyn._ecology.conservation import conserved_totals
from evodyn._ecology.residuals import Equation, Residual
from evodyn._ecology.twins import with_gaps_closed, without_gaps
from evodyn._model.states import entries_of
from evodyn._numerics.linalg import block, eigenvalues, pseudoinverse, times
from evodyn._numerics.samples import irregular
from evodyn._numerics.tables import Table, largest, take, total

MAX_ITERATIONS = 25  # enough for the linear convergence to a double root
REACH = 0.2  # how far from the orbit a root may lie, and by what share a step may change a lag

# The factor by which the residual may change in an iteration. It may grow in the first few.
EARLY_ITERATIONS = 2
EARLY_FACTOR = 10
LATE_FACTOR = 0.9

# A residual that no longer halves has met its rounding, if it or its step is small enough.
STALLED_SIZE = 10  # times its uncertainty
STALLED_STEP = 1e-9  # at an equilibrium

SPEED_FACTOR = 2  # A cycle whose speed falls by more is shrinking onto an equilibrium.
ERROR_FACTOR = 2  # times the last step: the distance to a double root
INDEPENDENT = 1e-8  # the least singular value among totals that the active entries can change


@dataclass
class Root(Table):
    """Where one was `found`."""

    found: np.ndarray
    x: np.ndarray
    lag: np.ndarray
    residual: Residual
    error: np.ndarray  # about how far the true root is from x
    lag_error: np.ndarray  # as a share of the lag

    nullity: np.ndarray  # the number of directions along a family of roots
    totals: np.ndarray  # the number of conserved totals
    conserved: np.ndarray  # and their rows
    values: np.ndarray  # the Jacobian's eigenvalues
    rate: np.ndarray  # the growth of the slowest mode that is neither a family's nor a total's
    neutral: np.ndarray  # the number of directions, other than the totals', with no growth

    @classmethod
    def unknown(cls, x: np.ndarray, lag: np.ndarray, residual: Residual) -> "Root":
        count = len(lag)
        return cls(
            found=np.zeros(count, bool),
            x=x.copy(),
            lag=lag.copy(),
            residual=residual.copy(),
            error=np.zeros(x.shape),
            lag_error=np.zeros(count),
            nullity=np.zeros(count, int),
            totals=np.zeros(count, int),
            conserved=np.full(count, None),
            values=np.zeros(x.shape, complex),
            rate=np.full(count, np.nan),
            neutral=np.zeros(count, int),
        )

    @property
    def unstable(self) -> np.ndarray:
        return self.found & (self.rate > self.residual.zero_rate)

    @property
    def stable(self) -> np.ndarray:
        return self.found & (self.rate <= self.residual.zero_rate)


@dataclass
class _Iterate(Table):
    """The rows that are still being solved."""

    rows: np.ndarray
    x: np.ndarray
    lag: np.ndarray
    first_x: np.ndarray
    first_speed: np.ndarray
    last_size: np.ndarray  # of the residual


def solve(equation: Equation, x: np.ndarray, lag: np.ndarray, residual: Residual) -> Root:
    """The roots near `x`, where the equation has this residual."""
    root = _newton(equation, x, lag, residual)
    for row in np.flatnonzero(root.found & (root.nullity > 0))[:, None]:
        own = equation.take(row)
        totals = _totals(own)
        if len(totals):
            first = root.take(row)
            root.put(row, _newton(own, first.x, first.lag, first.residual, totals))
            root.conserved[row[0]] = totals
            root.totals[row] = len(totals)
    for part in root.where(root.found):
        _add_spectrum(equation, part, take(equation.coordinates.active, root.found))
    return root


def _add_spectrum(equation: Equation, root: Root, active: np.ndarray) -> None:
    jacobian = root.residual.jacobian
    fastest = -2 * np.abs(jacobian).sum(1).max(0) if equation.is_rate else -1.0
    root.values = eigenvalues(without_gaps(equation.orbits.system, jacobian, active, fastest))
    rates = equation.rates(root.values)
    # The eigenvalues nearest to zero are those of the family and of the totals.
    fixed = root.nullity + root.totals
    if fixed.any():
        ranks = np.abs(root.values).argsort(0).argsort(0)
        rates = np.where(ranks < fixed, -np.inf, rates)
    root.rate = np.where(active.sum(0) > fixed, rates.max(0), -np.inf)
    root.neutral = root.nullity + (np.abs(rates) <= root.residual.zero_rate).sum(0)


def _newton(
    equation: Equation,
    x: np.ndarray,
    lag: np.ndarray,
    residual: Residual,
    totals: np.ndarray | None = None,
) -> Root:
    """With `totals`, there must be one row."""
    count = len(lag)
    root = Root.unknown(x, lag, residual)
    now = _Iterate(
        rows=np.arange(count),
        x=x,
        lag=lag,
        first_x=x,
        first_speed=np.full(count, residual.speed),
        last_size=np.full(count, np.inf),
    )
    for iteration in range(MAX_ITERATIONS):
        active = equation.coordinates.active
        matrix = residual.jacobian
        value = residual.value
        if totals is not None:
            matrix, value = _constrained(equation, now.x, residual, totals)
        matrix, value = with_gaps_closed(equation.orbits.system, matrix, value, now.x, active)
        inverse, nullity = pseudoinverse(matrix, residual.zero_rate)
        step = -times(inverse, value) * active
        lag_change = residual.lag_change(step)
        size = np.maximum(residual.size, largest(value))

        done = _has_converged(now, residual, size, step, nullity)
        if done.any():
            # The error that the residual's uncertainty makes, in no special direction.
            wobble = residual.uncertainty * irregular(len(value), phase=2, power=1.3)[:, None]
            error = (ERROR_FACTOR * step + times(inverse, wobble)) * active
            _record(root, done, now, residual, step, error)
            root.nullity[now.rows[done]] = nullity[done]

        now.x = now.x + step
        now.lag = now.lag + lag_change
        factor = EARLY_FACTOR if iteration < EARLY_ITERATIONS else LATE_FACTOR
        improves = size < now.last_size * factor
        is_near = largest(now.x - now.first_x, active) < REACH
        keeps_lag = np.abs(lag_change) < REACH * now.lag
        keeps_speed = residual.speed > now.first_speed / SPEED_FACTOR
        going = ~done & improves & is_near & keeps_lag & keeps_speed
        if not going.any():
            break
        now.last_size = size
        now = now.take(going)
        equation = equation.take(going)
        residual = equation(now.x, now.lag)
    return root


def _has_converged(
    now: _Iterate, residual: Residual, size: np.ndarray, step: np.ndarray, nullity: np.ndarray
) -> np.ndarray:
    is_small = size <= STALLED_SIZE * residual.uncertainty
    if residual.lap is None:
        # Births and deaths that cancel leave more rounding than the Jacobian shows.
        is_small |= (largest(step) < STALLED_STEP) & (nullity == 0)
    stalled = is_small & (size > now.last_size / 2)
    speed_ratio = residual.speed / now.first_speed
    same_orbit = (1 / SPEED_FACTOR < speed_ratio) & (speed_ratio < SPEED_FACTOR)
    return ((size <= residual.uncertainty) | stalled) & same_orbit


def _record(
    root: Root,
    done: np.ndarray,
    now: _Iterate,
    residual: Residual,
    step: np.ndarray,
    error: np.ndarray,
) -> None:
    at = now.rows[done]
    # An equilibrium can take the last step unseen. A cycle must stay where its lap was measured.
    x = now.x + step if residual.lap is None else now.x
    root.found[at] = True
    root.x[:, at] = take(x, done)
    root.lag[at] = now.lag[done]
    root.error[:, at] = take(error, done)
    root.residual.put(at, residual.take(done))
    if residual.delay is not None:
        from_step = ERROR_FACTOR * np.abs(residual.lag_change(step))
        from_error = total(np.abs(residual.delay[:-1] * error))
        lag_error = (from_step + from_error) / now.lag + residual.uncertainty / residual.speed
        root.lag_error[at] = lag_error[done]


def _totals(equation: Equation) -> np.ndarray:
    """Independent conserved totals in which the active entries of one row take part."""
    origin = entries_of(equation.orbits.system, equation.origin)[:, 0]
    peak = equation.peak[:, 0]
    totals = conserved_totals(equation.orbits, origin, peak, equation.period[0])
    if not len(totals):
        return totals
    totals /= np.abs(totals * np.exp(peak)).max(axis=1, keepdims=True)
    of_active = (totals * np.exp(peak))[:, equation.coordinates.active[:, 0]]
    mixes, singular_values, _ = np.linalg.svd(of_active, full_matrices=False)
    return mixes[:, singular_values > INDEPENDENT].T @ totals


def _constrained(
    equation: Equation, x: np.ndarray, residual: Residual, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian and the value, with a row for each total that must keep its starting value."""
    system = equation.orbits.system
    coordinates = equation.coordinates
    entries = entries_of(system, coordinates.decode(x))
    gradients = totals[..., None] * np.where(coordinates.active, coordinates.sizes(entries), 0)
    excess = totals @ (entries - entries_of(system, equation.origin))
    # The new rows are as large as the others, so that one cutoff suits all singular values.
    scale = np.abs(block(residual.jacobian, coordinates.active)).max() or 1
    weight = scale / np.abs(gradients).max(1)
    jacobian = np.vstack([residual.jacobian, gradients * weight[:, None]])
    return jacobian, np.vstack([residual.value, weight * excess])
