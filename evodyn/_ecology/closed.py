"""From a guess at an equilibrium or a cycle to a verdict, or to a better place to search from."""

from typing import NamedTuple

import numpy as np

from evodyn._ecology import transients
from evodyn._ecology.attraction import attracts, offset, way_out
from evodyn._ecology.newton import Root, solve
from evodyn._ecology.residuals import ROUNDING, Equation, Residual
from evodyn._ecology.run import Run
from evodyn._ecology.verdicts import KINDS, LOOP, POINT, Finding
from evodyn._model.states import entries_of, observed, without
from evodyn._numerics.linalg import block
from evodyn._numerics.tables import largest

STUCK = 1e-4  # the distance from an unstable root within which an orbit would linger
MAX_KICKS = 4  # An orbit that keeps coming back to it is on a loop that passes close by.
RESTARTS = 2  # of Newton's method on a neutral family of cycles, each with a better period

# The growth of faded entries.
CLEAR = 10  # times its uncertainty, or times another rate, that a rate must be to stand out
ALIKE = 0.5  # the share by which its growth may depend on how rare an entry is
ESCAPE_SHARE = 1e-6  # of the leading rate: a difference that is negligible beside it
VANISHING = 1e-12  # of its actual rate: an entry that grows so little when rare is marginal

NEUTRAL = (
    "This orbit is one of a neutral family: its neighbours neither approach nor leave it, so the "
    "result depends on the start."
)
MARGINAL = "It lies at a bifurcation, to within rounding: it is approached only very slowly."


class Approach(NamedTuple):
    root: Root  # near each orbit
    residual: Residual  # where the orbit itself is
    attracted: np.ndarray  # whether the root is stable, and the orbit is going there


def approached(run: Run, equation: Equation, lag: np.ndarray) -> Approach:
    """Solve for a root near each orbit. An orbit that sits on an unstable one is pushed off it."""
    x = equation.coordinates.parked
    residual = equation(x, lag)
    root = solve(equation, x, lag, residual)
    if residual.delay is not None:
        for _ in range(RESTARTS):
            _restart_adrift(equation, root, residual)
    continued = root.stable & transients.ended_beside(run, equation, root)
    root.neutral[continued] = 0
    _kick_stuck(run, equation, root)
    attracted = root.stable & attracts(equation, root, residual)
    return Approach(root, residual, continued | attracted)


def _restart_adrift(equation: Equation, root: Root, residual: Residual) -> None:
    """A step from a rough period drifts along a neutral family. Start again with the right one."""
    adrift = (root.neutral > 0) & ~attracts(equation, root, residual)
    if not adrift.any():
        return
    own = equation.take(adrift)
    x = own.coordinates.parked
    lag = root.lag[adrift]
    root.put(adrift, solve(own, x, lag, own(x, lag)))


def _kick_stuck(run: Run, equation: Equation, root: Root) -> None:
    on_root = largest(offset(equation, root)) < STUCK
    stuck = root.unstable & on_root & (run.kicks < MAX_KICKS)
    if not stuck.any():
        return
    x = equation.coordinates.parked.copy()
    for row in np.flatnonzero(stuck)[:, None]:
        x[:, row] = way_out(equation.take(row), root.take(row))
    run.kicks = run.kicks + stuck
    run.move(stuck, equation.coordinates.with_active(x))


def stays_lost(run: Run, equation: Equation, root: Root, among: np.ndarray) -> np.ndarray:
    """Of these rows, those whose faded entries decline as they would if they were rarer still."""
    tested = among & equation.coordinates.faded.any(0)
    if not tested.any():
        return among
    equation = equation.take(tested)
    root = root.take(tested)
    faded = equation.coordinates.faded
    uncertainty = root.residual.uncertainty
    escape = root.residual.escape
    zero = CLEAR * uncertainty

    # Their growth where they were parked, and at their actual sizes.
    rare = root.residual.drift
    actual = equation.drift(np.where(faded, equation.coordinates.actual, root.x), root.lag)
    alike = np.abs(actual - rare) <= ALIKE * np.abs(rare) + ESCAPE_SHARE * np.abs(escape)
    marginal = np.abs(rare) <= np.maximum(zero, VANISHING * np.abs(actual))
    declines = alike | (marginal & (actual <= zero))
    lost = among.copy()
    lost[tested] = (declines | ~faded).all(0) & (escape <= zero)

    # What grows when it is rarer is not fading, however far it has fallen.
    grows_if_rarer = rare > CLEAR * (np.abs(actual) + uncertainty)
    recovers = np.zeros_like(run.fading)
    recovers[:, tested] = faded & ((escape > zero) | grows_if_rarer)
    run.peak = np.where(recovers, run.recent_peak, run.peak)
    return lost


def decide(run: Run, equation: Equation, root: Root, period: np.ndarray | float = np.nan) -> None:
    """The verdict on confirmed roots: cycles of this period, or equilibria where it is NaN."""
    system = run.system
    coordinates = equation.coordinates
    lap = root.residual.lap
    is_cycle = np.isfinite(period)
    z = without(system, coordinates.decode(root.x), coordinates.faded)
    nearby = without(system, coordinates.decode(root.x + root.error), coordinates.faded)

    here = observed(system, entries_of(system, z))
    means = np.where(is_cycle, lap.means, here) if lap else here
    variances = lap.variances * is_cycle if lap else np.zeros_like(here)
    # An error in the period adds or drops a little of the orbit at its start, which may be a peak.
    relative_error = np.maximum(largest(root.error) + root.lag_error, ROUNDING)
    mean_error = np.maximum(np.abs(means), np.abs(here)) * relative_error

    terms = 0.0
    if equation.is_rate and not system.structure.closed_form:
        terms = np.abs(block(root.residual.jacobian, coordinates.active)).max(1)

    duration = run.timing.time(root.lag)
    decay = _slowest(root) / duration
    finding = Finding(
        kind=np.where(is_cycle, KINDS.index("cycle"), KINDS.index("equilibrium")),
        form=np.where(is_cycle | system.forced, LOOP, POINT),
        span=root.lag,
        steps=lap.steps if lap else 1,
        support=coordinates.active | coordinates.faded,
        means=means,
        variances=variances,
        mean_error=mean_error,
        lyapunov=_lyapunov(root, decay),
        timescale=np.where(is_cycle, period, _relaxation_time(run, decay, duration)),
        reason=_remarks(root),
        period=period,
        nearby=nearby,
        decay=decay,
        neutral=root.neutral,
        conserved=root.conserved,
        terms=terms,
    )
    run.settle(z, finding)


def _slowest(root: Root) -> np.ndarray:
    """The rate of the slowest mode, counting the faded entries."""
    rate = root.rate
    if lap := root.residual.lap:
        # The lap knows a tiny multiplier better, but does not leave out those of conserved totals.
        rate = np.where(np.isnan(lap.slowest) | (root.totals > 0), rate, lap.slowest)
    return np.maximum(rate, root.residual.escape)


def _lyapunov(root: Root, decay: np.ndarray) -> np.ndarray:
    """The largest exponent: 0 along a free cycle or a family, and where totals fix everything."""
    if root.residual.delay is not None:
        return np.zeros_like(decay)
    only_totals = (root.totals > 0) & (decay == -np.inf)
    return np.where((root.neutral > 0) | only_totals, 0, decay)


def _relaxation_time(run: Run, decay: np.ndarray, duration: np.ndarray) -> np.ndarray:
    time = np.where(np.isfinite(decay), np.minimum(1 / np.abs(decay), run.elapsed), 0)
    fallback = run.elapsed if run.system.free else duration
    return np.where(time > 0, time, fallback)


def _remarks(root: Root) -> np.ndarray:
    slowest = np.maximum(root.rate, root.residual.escape)
    remarks = np.full(len(slowest), "", object)
    remarks[np.abs(slowest) <= root.residual.zero_rate] = MARGINAL
    remarks[root.neutral > 0] = NEUTRAL
    return remarks
