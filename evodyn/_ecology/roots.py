"""Solving an `Equation`, and deciding whether its root is where the orbit is going."""

from typing import NamedTuple

import numpy as np

from evodyn._ecology.invariants import conserved_totals
from evodyn._ecology.returns import Balance, Equation, Unsolvable
from evodyn._model.system import entries_of

REACH = 0.2  # how far from the orbit a root may lie
SINGULAR = 100  # a singular value below this many times the noise is zero


class Root(NamedTuple):
    """A root, about `error` from the true one.

    `rate` is the slowest of its rates, per unit of time or per return, leaving out the phase and
    the conserved totals.
    """

    u: np.ndarray
    error: np.ndarray
    balance: Balance
    rate: float
    neutral: int
    conserved: np.ndarray
    isolated: bool

    @property
    def unstable(self) -> bool:
        return self.rate > SINGULAR * self.balance.noise


def solve(equation: Equation, u: np.ndarray, balance: Balance) -> Root | None:
    """The root near `u`, by Newton's method, or None."""
    totals = np.zeros((0, equation.run.system.n_entries))
    try:
        found = _newton(equation, u, balance, totals)
        if found is not None and found[3] > equation.free:
            totals = _totals(equation)
            found = _newton(equation, found[0], found[2], totals) if len(totals) else found
    except (Unsolvable, np.linalg.LinAlgError):
        return None
    if found is None:
        return None
    u, error, balance, nullity = found
    values = np.linalg.eigvals(balance.jacobian)
    values = values[np.argsort(np.abs(values))][nullity + len(totals) :]
    rates = values.real if equation.flow else np.log(np.abs(1 + values))
    rate = float(rates.max(initial=-np.inf))
    neutral = nullity - equation.free + int((np.abs(rates) <= SINGULAR * balance.noise).sum())
    return Root(u, error, balance, rate, max(neutral, 0), totals, nullity <= equation.free)


def _totals(equation: Equation) -> np.ndarray:
    """Independent conserved totals in which the active entries take part."""
    run, chart = equation.run, equation.chart
    totals = conserved_totals(run)
    if not len(totals):
        return totals
    weighted = totals * np.exp(run.peak)
    norms = np.abs(weighted).max(axis=1, keepdims=True)
    mixes, values, _ = np.linalg.svd((weighted / norms)[:, chart.active], full_matrices=False)
    return mixes[:, values > 1e-8].T @ (totals / norms)


def _newton(
    equation: Equation, u: np.ndarray, balance: Balance, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Balance, int] | None:
    start, previous, speed = u, np.inf, balance.speed
    for _ in range(25):
        matrix, residual = _constrained(equation, u, balance, totals)
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        kept = values > SINGULAR * balance.noise
        inverse = right[kept].T / values[kept] @ left[:, kept].T
        step, size = -inverse @ residual, np.abs(residual).max(initial=0)
        if size <= balance.noise or previous / 2 < size <= 10 * balance.noise:
            wobble = balance.noise * np.cos(2 + np.arange(len(residual)) ** 1.3)
            if equation.flow and size > 0:  # One more step is cheap, and reaches rounding.
                u = u + step
                balance = equation(u)
            return u, 2 * step + inverse @ wobble, balance, int((~kept).sum())
        u, previous = u + step, size
        if np.abs(u - start).max() > REACH or np.abs(step).max() < 1e-3 * size / max(
            values[0], 1e-300
        ):
            return None
        balance = equation(u)
        if not 0.5 < balance.speed / speed < 2:  # A cycle is shrinking onto an equilibrium.
            return None
    return None


def _constrained(
    equation: Equation, u: np.ndarray, balance: Balance, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian and residual, with a row for each total that must keep its starting value."""
    if not len(totals):
        return balance.jacobian, balance.residual
    system, chart = equation.run.system, equation.chart
    entries = entries_of(system, chart.decode(chart.full(u)))
    rows = (totals * np.where(chart.linear, chart.ranges, entries))[:, chart.active]
    weight = (np.abs(balance.jacobian).max() or 1.0) / np.abs(rows).max(axis=1)
    mismatch = totals @ (entries - entries_of(system, equation.run.origin))
    rows = np.pad(rows * weight[:, None], ((0, 0), (0, int(equation.free))))
    return np.vstack([balance.jacobian, rows]), np.append(balance.residual, weight * mismatch)


def attracts(equation: Equation, root: Root, u: np.ndarray, balance: Balance) -> bool:
    """Whether the point `u` is so near a stable root that the linear terms decide its fate."""
    offset = u - root.u
    distance = np.abs(offset[: len(u) - equation.free]).max(initial=0)
    if root.neutral:  # Nothing pulls the orbit along a neutral family: it must have arrived.
        return distance < 1e-8
    if distance < 1e-7:
        return True
    margin = -root.rate if equation.flow else -np.expm1(root.rate)
    remainder = np.linalg.norm(balance.residual - root.balance.jacobian @ offset)
    nonlinear = remainder / np.linalg.norm(offset)
    if distance >= 1e-2 or nonlinear <= 0.05 * margin:
        return distance < 1e-2
    if equation.free or len(u) > 40:
        return False
    # Off resonance, as round a focus, quadratic terms average out: only their square acts.
    values = np.linalg.eigvals(root.balance.jacobian)
    pairs = values[:, None] + values + (not equation.flow) * np.outer(values, values)
    detuning = np.abs(pairs[..., None] - values).min()
    return nonlinear * (nonlinear / detuning + distance) <= 0.02 * margin


def stays_lost(equation: Equation, root: Root) -> bool:
    """Whether the faded entries decline at the root, and as they would if they were rarer still."""
    chart, run, parked = equation.chart, equation.run, root.balance
    if not chart.faded.any():
        return True
    if parked.escape > 10 * parked.noise:
        run.peak = np.where(chart.faded, run.level, run.peak)
        return False
    if parked.escape < -1e3 * parked.noise and equation.already_rare(root.u):
        return True
    actual = equation(root.u, chart.actual).drift[chart.faded]
    rare = parked.drift[chart.faded]
    marginal = (np.abs(rare) <= np.maximum(10 * parked.noise, 1e-12 * np.abs(actual))) & (
        actual <= 10 * parked.noise
    )
    return bool(
        (marginal | (np.abs(actual - rare) <= 0.5 * np.abs(rare) + 1e-6 * abs(parked.escape))).all()
    )


def way_out(equation: Equation, root: Root, u: np.ndarray) -> np.ndarray:
    """A point a little off an unstable root, on the side that `u` is on."""
    values, vectors = np.linalg.eig(root.balance.jacobian)
    worst = np.argmax(np.real(values) if equation.flow else np.abs(1 + values))
    side = np.linalg.lstsq(vectors, u - root.u)[0][worst]
    direction = np.real(vectors[:, worst] * (side / abs(side) if abs(side) > 1e-14 else 1))
    if not direction.any():
        direction = np.imag(vectors[:, worst])
    return root.u + 1e-3 * direction / np.abs(direction).max()
