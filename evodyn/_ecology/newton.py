"""Solving an `Equation`, and deciding whether its root is where the orbit is going."""

from dataclasses import dataclass

import numpy as np

from evodyn._ecology.conservation import conserved_totals
from evodyn._ecology.shooting import Balance, Equation
from evodyn._model.states import entries_of
from evodyn._numerics.linalg import block, eigenvalues, pseudoinverse, times
from evodyn._numerics.tables import Table, filled, largest, length, take, total

REACH = 0.2  # how far from the orbit a root may lie
SINGULAR = 100  # a singular value below this many times the noise is zero
STILL = 1e-9  # a step at rest so short that only rounding can keep it from halving the residual


@dataclass
class Root(Table):
    """Where one was `found`, it is about `error` from `x`, and its lag is off by a share `slip`.

    `values` are the Jacobian's eigenvalues. `rate` is the slowest of its rates, per unit of time or
    per return, leaving out the `nullity` directions of a family. It also leaves out a number of
    `totals`, whose rows are `conserved`.
    """

    found: np.ndarray
    x: np.ndarray
    lag: np.ndarray
    balance: Balance
    error: np.ndarray
    slip: np.ndarray
    nullity: np.ndarray
    totals: np.ndarray
    conserved: np.ndarray
    values: np.ndarray
    rate: np.ndarray
    neutral: np.ndarray

    @classmethod
    def unknown(cls, x: np.ndarray, lag: np.ndarray, balance: Balance) -> "Root":
        fields = filled(
            len(lag),
            ("found", False, ()),
            ("slip", 0.0, ()),
            ("conserved", None, ()),
            ("rate", np.nan, ()),
            ("nullity totals neutral", 0, ()),
            ("error", 0.0, (len(x),)),
            ("values", 0j, (len(x),)),
        )
        return cls(x=x.copy(), lag=lag.copy(), balance=balance.copy(), **fields)

    @property
    def unstable(self) -> np.ndarray:
        return self.found & (self.rate > SINGULAR * self.balance.noise)

    @property
    def stable(self) -> np.ndarray:
        return self.found & (self.rate <= SINGULAR * self.balance.noise)


def solve(equation: Equation, x: np.ndarray, lag: np.ndarray, balance: Balance) -> Root:
    """The roots near `x`, by Newton's method."""
    root = _newton(equation, x, lag, balance)
    for row in np.flatnonzero(root.found & (root.nullity > 0))[:, None]:
        one, first = equation.take(row), root.take(row)
        if len(totals := _totals(one)):
            root.put(row, _newton(one, first.x, first.lag, first.balance, totals))
            root.conserved[row[0]], root.totals[row] = totals, len(totals)
    for part in root.where(root.found):
        values = part.values = eigenvalues(part.balance.jacobian)
        rates = np.real(values) if equation.is_rate else np.log(np.abs(1 + values))
        if (fixed := part.nullity + part.totals).any():
            ranks = np.abs(values).argsort(0).argsort(0)
            rates = np.where(ranks < fixed, -np.inf, rates)
        active = take(equation.coordinates.active, root.found).sum(0)
        part.rate = np.where(active > fixed, rates.max(0), -np.inf)
        level = (np.abs(rates) <= SINGULAR * part.balance.noise).sum(0)
        part.neutral = part.nullity + level
    return root


def _newton(
    equation: Equation,
    x: np.ndarray,
    lag: np.ndarray,
    balance: Balance,
    totals: np.ndarray | None = None,
) -> Root:
    zero = np.zeros(len(lag))
    root = Root.unknown(x, lag, balance)
    rows, start, previous, speed = np.arange(len(lag)), x, zero + np.inf, zero + balance.speed
    for iteration in range(25):
        matrix, residual = balance.jacobian, balance.residual
        if totals is not None:
            matrix, residual = _constrained(equation, x, balance, totals)
        inverse, nullity = pseudoinverse(matrix, SINGULAR * balance.noise)
        step, size = -times(inverse, residual), np.maximum(balance.size, largest(residual))
        step *= equation.coordinates.active
        later = (
            zero[rows]
            if balance.delay is None
            else total(balance.delay[:-1] * step) + balance.delay[-1]
        )
        # Births and deaths that cancel leave more rounding than the Jacobian shows.
        still = (largest(step) < STILL) & (nullity == 0) & (balance.stretch is None)
        stalled = (previous / 2 < size) & ((size <= 10 * balance.noise) | still)
        done = (size <= balance.noise) | stalled
        done &= (0.5 < balance.speed / speed) & (balance.speed / speed < 2)
        if done.any():
            wobble = balance.noise * np.cos(2 + np.arange(len(residual)) ** 1.3)[:, None]
            error, at = (
                (2 * step + times(inverse, wobble)) * equation.coordinates.active,
                rows[done],
            )
            # At rest, the last step needs no further look.
            root.x[:, at] = take(x + step if balance.stretch is None else x, done)
            root.error[:, at], root.nullity[at] = take(error, done), nullity[done]
            if balance.delay is not None:
                slip = (2 * np.abs(later) + total(np.abs(balance.delay[:-1] * error))) / lag
                root.slip[at] = (slip + balance.noise / balance.speed)[done]
            root.found[at], root.lag[at] = True, lag[done]
            root.balance.put(at, balance.take(done))
        x, lag = x + step, lag + later
        going = ~done & (largest(x - start, equation.coordinates.active) < REACH)
        going &= size < previous * (10 if iteration < 2 else 0.9)
        # A cycle whose speed falls is shrinking onto an equilibrium.
        going &= (balance.speed > speed / 2) & (np.abs(later) < REACH * lag)
        if not going.any():
            break
        equation, kept = equation.take(going), (rows, x, lag, start, size, speed)
        rows, x, lag, start, previous, speed = (
            kept if going.all() else (take(one, going) for one in kept)
        )
        balance = equation(x, lag)
    return root


def _totals(equation: Equation) -> np.ndarray:
    """Independent conserved totals in which the active entries of one row take part."""
    origin, peak = entries_of(equation.orbits.system, equation.origin)[:, 0], equation.peak[:, 0]
    if not len(totals := conserved_totals(equation.orbits, origin, peak, equation.period[0])):
        return totals
    totals /= np.abs(totals * np.exp(peak)).max(axis=1, keepdims=True)
    weighted = (totals * np.exp(peak))[:, equation.coordinates.active[:, 0]]
    mixes, values, _ = np.linalg.svd(weighted, full_matrices=False)
    return mixes[:, values > 1e-8].T @ totals


def _constrained(
    equation: Equation, x: np.ndarray, balance: Balance, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian and residual, with a row for each total that must keep its starting value."""
    system, coordinates = equation.orbits.system, equation.coordinates
    entries = entries_of(system, coordinates.decode(x))
    rows = totals[..., None] * np.where(coordinates.active, coordinates.sizes(entries), 0)
    weight = (np.abs(block(balance.jacobian, coordinates.active)).max() or 1) / np.abs(rows).max(1)
    mismatch = weight * (totals @ (entries - entries_of(system, equation.origin)))
    return np.vstack([balance.jacobian, rows * weight[:, None]]), np.vstack(
        [balance.residual, mismatch]
    )


def attracts(equation: Equation, root: Root, balance: Balance) -> np.ndarray:
    """Whether each orbit is so near its stable root that the linear terms decide its fate."""
    offset = np.where(equation.coordinates.active, equation.coordinates.parked - root.x, 0)
    distance, margin = largest(offset), -(root.rate if equation.is_rate else np.expm1(root.rate))
    nonlinear = length(balance.residual - times(root.balance.jacobian, offset)) / length(offset)
    linear = nonlinear <= 0.05 * margin
    turning = root.stable & (distance < 1e-2) & ~linear
    if turning.any() and len(offset) <= 40 and balance.delay is None:
        # Off resonance, as round a focus, quadratic terms average out: only their square acts.
        values = root.values
        pairs = values[:, None] + values + (not equation.is_rate) * values[:, None] * values
        detuning = np.min([np.abs(pairs - one).min((0, 1)) for one in values], axis=0)
        linear |= nonlinear * (nonlinear / detuning + distance) <= 0.02 * margin
    # A root that attracts weakly is itself placed no better than this.
    arrived = distance < np.fmax(np.minimum(root.balance.noise / margin, 1e-4), 1e-7)
    # Nothing pulls the orbit along a neutral family: it must have arrived.
    return np.where(root.neutral > 0, distance < 1e-8, arrived | (distance < 1e-2) & linear)


def way_out(equation: Equation, root: Root) -> np.ndarray:
    """A point a little off one unstable root, on the side that its orbit is on."""
    offset = np.where(equation.coordinates.active, equation.coordinates.parked - root.x, 0)[:, 0]
    values, vectors = np.linalg.eig(root.balance.jacobian[..., 0])
    worst = np.argmax(np.real(values) if equation.is_rate else np.abs(1 + values))
    side = np.linalg.lstsq(vectors, offset)[0][worst]
    direction = np.real(vectors[:, worst] * (side / abs(side) if abs(side) > 1e-14 else 1))
    if not direction.any():
        direction = np.imag(vectors[:, worst])
    return root.x + 1e-3 * direction[:, None] / np.abs(direction).max()
