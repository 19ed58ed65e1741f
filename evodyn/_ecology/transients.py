"""Slow settling: what an orbit would take millions of steps to do.

It either creeps in one direction, or spirals round a focus near a bifurcation. Both are sped up
here. That only moves the orbit: the verdict still comes from following it afterwards.
"""

import numpy as np

from evodyn._ecology.newton import SINGULAR, Root
from evodyn._ecology.run import LIGHT, Run
from evodyn._ecology.shadowing import Shadow
from evodyn._ecology.shooting import Balance, Equation
from evodyn._numerics.linalg import eigenvalues, identity, inverse, times
from evodyn._numerics.tables import largest, length, take, total

MAX_CREEPS = 6
PATIENCE = 250, 1500  # the length of a round, in a flow and in a map, before a creep is tried
SLOW = 0.02  # the most that a creeping orbit moves in one return
ERROR = 0.01  # of a step along a creep, in coordinates
FINENESS = 1, 8  # how many times more steps it takes, until it is sure of its basin
BRIEF = 30.0  # returns, in which the fast modes die away
LONGEST = 30.0  # step, in coordinates
HORIZON = 1e13  # returns, or explicit steps
DEEP = 110.0  # e-folds from its peak, beyond which an entry is known to be fading or exploding
SMALL = 0.05**2  # the relative variance up to which a spiral follows its normal form


def is_worth_creeping(run: Run, lag: np.ndarray, balance: Balance) -> np.ndarray:
    """Which orbits have been followed for long enough, and would not get far in one more round."""
    system, steps = run.system, balance.stretch.steps
    # A long near return is part of an invariant loop, unless one morph is excluding another.
    brief = system.free | (lag <= 16 * run.timing.strobe)
    if max(system.morphs) > 1:
        patience = np.where(brief, 1, 16) * PATIENCE[system.discrete]
    else:  # A small map is quicker to iterate than to creep along.
        quick = system.discrete and system.cost < LIGHT
        patience = np.where(brief, 32 if quick else 1, np.inf) * PATIENCE[system.discrete]
    waited = (run.length > patience) & (run.steps > 20 * steps)
    # A free cycle's lag is from the start of the probe. Only a drift across the flow counts.
    drift = largest(balance.residual) + 0 * balance.size
    slow = (drift < SLOW) & (drift * run.length / steps < 1)
    return waited & slow & (run.creeps < MAX_CREEPS) & run.open & ~run.moved


def creep(run: Run, equation: Equation, lag: np.ndarray, balance: Balance) -> None:
    """Move the orbits that creep as far as can be seen, by pseudo-transient continuation.

    Successive returns that barely differ trace the flow dx/dτ = residual(x), and so does a stiff
    flow itself. Linearly implicit Euler steps follow it in a few dozen solves. An orbit stays where
    it is if even fine steps leave its basin in doubt.
    """
    coordinates, x = equation.coordinates, equation.coordinates.parked
    unit = run.pace if equation.is_rate else np.ones(len(lag))  # of τ, in a plain step or return
    for _ in range(0 if equation.is_rate else 3):  # Let the fast modes, and the period, settle.
        x, lag = _stepped(x, lag, balance, balance.residual * (balance.size < SLOW))
        balance = equation(x, lag)
    tried = _creeping(equation, balance, unit)
    # The error of a step is measured against the orbit's own extent, if it has one.
    wide = (lag > 4 * run.timing.strobe) & (balance.stretch is not None)
    ends, moved, doubtful = x.copy(), np.zeros_like(tried), tried.copy()
    # A flow's own implicit steps are exact, and cheaper than a fine creep.
    for fineness in FINENESS[:1] if equation.is_rate else FINENESS:
        if len(rows := np.flatnonzero(doubtful)):
            given = take(x, rows), lag[rows], unit[rows], wide[rows]
            found = _followed(equation.take(rows), balance.take(rows), *given, fineness)
            ends[:, rows], moved[rows], doubtful[rows] = found
    moved &= ~doubtful
    if balance.delay is not None:
        run.oscillated = run.oscillated | moved
    futile = tried & ~moved & ~doubtful & (not equation.is_rate)
    run.creeps = np.where(futile, MAX_CREEPS, run.creeps + (moved | doubtful))
    run.move(
        moved,
        coordinates.decode(
            np.where(coordinates.active, ends, coordinates.encode(coordinates.anchor))
        ),
    )


def _followed(
    equation: Equation,
    balance: Balance,
    x: np.ndarray,
    lag: np.ndarray,
    unit: np.ndarray,
    wide: np.ndarray,
    fineness: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each creep ends, whether it got anywhere, and whether it may have left its basin."""
    rows, first, ends = np.arange(len(lag)), x, x.copy()
    going, doubtful = np.ones(len(lag), bool), np.zeros(len(lag), bool)
    shadow = Shadow(np.zeros(x.shape), np.zeros(len(lag)))
    reach = np.full(len(lag), LONGEST)  # the longest step that may be tried
    h, smallest = 10 * unit, np.minimum(balance.speed / 2, 0.1) + 0 * unit
    ceiling = np.full(len(lag), 10.0)  # on its growth, which a failure lowers
    travelled, moved = np.zeros(len(lag)), np.zeros(len(lag), bool)
    for count in range(400 * fineness):
        if not going.any():
            break
        equation, balance, shadow = equation.take(going), balance.take(going), shadow.take(going)
        kept = rows, x, lag, h, reach, ceiling, unit, first, travelled, smallest, wide
        kept = (take(one, going) for one in kept)
        rows, x, lag, h, reach, ceiling, unit, first, travelled, smallest, wide = kept
        active = equation.coordinates.active
        h, solver, step = _implicit_step(balance, active, h, reach)
        stride, (ahead, later) = largest(step), _stepped(x, lag.copy(), balance, step)
        trial = equation(ahead, later)
        if not equation.is_rate:
            _return_to_slow_manifold(equation, ahead, later, trial, solver, h, stride)
        slip = np.where(active, times(solver, trial.residual - balance.residual), 0) / 2
        error = largest(slip)
        tol = ERROR * np.where(wide, 2 * balance.stretch.extent, 1) if wide.any() else ERROR
        tol = tol / fineness**2
        ratio = error / np.minimum(tol, 0.6 * stride) + 0 * trial.size
        accepted = ratio <= 1
        x, lag = np.where(accepted, ahead, x), np.where(accepted, later, lag)
        balance.put(accepted, trial.take(accepted))
        shadow.put(accepted, shadow.followed(balance, solver, h, step, slip).take(accepted))
        doubtful[rows] = shadow.exposure > 0
        travelled += np.where(accepted, length(step), 0)
        factor = np.clip(0.85 / np.sqrt(np.where(accepted, error / tol, ratio)), 0.2, 10)
        factor = np.where(ratio == ratio, factor, 0.25)
        # Beside a growing mode, a little more time makes a far longer step. So limit both.
        h, reach = h * factor, np.minimum(stride * np.clip(factor, 0.5, ceiling), LONGEST)
        ceiling = np.minimum(1.2 * np.where(accepted, ceiling, 1), np.where(stride < ERROR, 10, 2))
        circling = travelled > 3 * length(np.where(active, x - first, 0)) + 1e-4
        ends[:, rows], moved[rows] = x, (travelled > 0) & ~circling
        far = largest(x - equation.peak, active & (equation.coordinates.ranges == 0)) > DEEP
        # Newton's method takes over from a point that has all but stopped.
        arrived = (balance.size <= balance.noise) | accepted & (stride < 1e-5) & (ratio > 0.7)
        going = ~(circling | far | arrived | shadow.is_lost) & (balance.speed > smallest)
        # Steps of a few returns cost more than following the orbit itself.
        going &= (h > min(3 + 3 * count, BRIEF) * unit) & (h < HORIZON * unit)
    return ends, moved, doubtful


def _implicit_step(
    balance: Balance, active: np.ndarray, h: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A time up to `h` whose step is within `reach`, the inverse that gives it, and the step."""
    tries = 40
    while True:
        matrix = identity(len(active)) / h - balance.jacobian
        solver = inverse(matrix)
        step = times(solver, balance.residual) * active
        # A step that outlasts a growing mode would land on the wrong side of a saddle.
        sound = np.linalg.slogdet(matrix.transpose(2, 0, 1))[0] > 0
        fits, tries = sound & (largest(step) <= reach), tries - 1
        if fits.all() or not tries:
            return h, solver, np.where(fits, step, np.nan)
        h = h * np.where(fits, 1, np.where(sound, 0.7, 0.4))


def _return_to_slow_manifold(
    equation: Equation,
    x: np.ndarray,
    lag: np.ndarray,
    balance: Balance,
    solver: np.ndarray,
    h: np.ndarray,
    stride: np.ndarray,
) -> None:
    """Let the fast modes decay, in place, where a long straight step has left the curved way.

    Off it, the Jacobian's error would swamp the slow rate.
    """
    brief = inverse(identity(len(x)) / BRIEF - balance.jacobian)
    back = times(brief, balance.residual) * equation.coordinates.active
    off = (h > 10 * BRIEF) & (largest(back) < 0.3 * stride)
    off &= balance.size * np.abs(solver).max((0, 1)) > 3
    if off.any():
        x[:, off], lag[off] = (take(one, off) for one in _stepped(x, lag, balance, back))
        balance.put(off, equation.take(off)(take(x, off), lag[off]))


def _stepped(
    x: np.ndarray, lag: np.ndarray, balance: Balance, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if balance.delay is not None:
        later = total(balance.delay[:-1] * step) + balance.delay[-1]
        lag = lag + np.clip(np.nan_to_num(later), -lag / 2, lag)
    return x + np.nan_to_num(step), lag


def _creeping(equation: Equation, balance: Balance, unit: np.ndarray) -> np.ndarray:
    """Which orbits move slowly and straight, so that implicit steps do not damp their turning."""
    size = length(balance.residual)
    slow = (3 * balance.noise < balance.size) & (size * unit < SLOW * np.minimum(balance.speed, 1))
    if equation.is_rate or not slow.any():
        return slow
    values = eigenvalues(balance.jacobian)
    turning = (np.abs(values) < SLOW) & (
        np.imag(values) ** 2 > 0.1 * np.abs(np.real(values)) + 100 * balance.noise
    )
    change = length(times(balance.jacobian, balance.residual))
    return slow & ~turning.any(0) & (change < SLOW * size + 3 * balance.noise)


def crept_in(run: Run, equation: Equation, root: Root) -> np.ndarray:
    """Whether a creep ended beside each root. At a bifurcation, its linear terms tell nothing."""
    near = largest(equation.coordinates.parked - root.x, equation.coordinates.active) < 1e-3
    return (run.creeps > 0) & near & (root.nullity == 0) & (root.balance.delay is None)


def spiral(run: Run, equation: Equation, root: Root) -> np.ndarray:
    """Which orbits spiral in to their focus. Those round an unstable one are moved to their loop.

    By the normal form, u = 1/variance follows du/dt = c − 2 u rate, and c is read from the windows.
    """
    if not np.isfinite(u := 1 / run.spreads())[1:].all(0).any():
        return np.zeros(len(root.lag), bool)
    rates = np.real(root.values) if equation.is_rate else np.log(np.abs(1 + root.values))
    angles = np.imag(root.values) if equation.is_rate else np.angle(1 + root.values)
    angle = np.abs(np.take_along_axis(angles, rates.argmax(0)[None], 0)[0])
    known = root.found & (root.nullity == 0) & (angle * run.span > 100) & (u[2] > 1 / SMALL)
    times_between, gains = np.diff(run.middles, axis=0), np.diff(u, axis=0)
    speeds = gains / times_between
    # A faster transient that is dying away would slow down.
    inward = (gains > 1e-4 * u[1:]).all(0) & (speeds[1] > 0.7 * speeds[0])
    inward &= u[2] > u[1] * np.exp(-root.rate * times_between[1])

    growth = 2 * root.rate * times_between[1]
    limit = u[2] + gains[1] / np.expm1(growth)
    now = limit + (u[2] - limit) * np.exp(-2 * root.rate * (run.elapsed - run.middles[2]))
    factor = np.clip(np.sqrt(now / limit), 0.1, 2)
    slow = known & root.unstable & (growth < 1) & (run.length > 1000) & (np.abs(factor - 1) > 1e-6)
    slow &= (
        (limit > 1 / SMALL) & (now < 1e12) & ((rates > SINGULAR * root.balance.noise).sum(0) <= 2)
    )
    if slow.any():
        coordinates = equation.coordinates
        x = coordinates.encode(coordinates.anchor)
        run.move(
            slow,
            coordinates.decode(np.where(coordinates.active, root.x + factor * (x - root.x), x)),
        )
    return known & root.stable & inward
