"""From a guess at an equilibrium or a cycle to a verdict, or to a better place to search from."""

from typing import Any

import numpy as np

from evodyn._ecology import transients
from evodyn._ecology.newton import SINGULAR, Root, attracts, solve, way_out
from evodyn._ecology.run import Run
from evodyn._ecology.shooting import Balance, Equation
from evodyn._ecology.verdicts import KINDS, LOOP, POINT
from evodyn._model.states import entries_of, observed, without
from evodyn._numerics.linalg import block
from evodyn._numerics.tables import largest

MAX_KICKS = 4
NEUTRAL = (
    "This orbit is one of a neutral family: its neighbours neither approach nor leave it, so the "
    "result depends on the start."
)
MARGINAL = "It lies at a bifurcation, to within rounding: it is approached only very slowly."


def approached(run: Run, equation: Equation, lag: np.ndarray) -> tuple[Root, Balance, np.ndarray]:
    """The roots near the orbits, the balance where these are, and which approach a stable root.

    An orbit that sits on an unstable root is pushed off it.
    """
    coordinates = equation.coordinates
    balance = equation(coordinates.parked, lag)
    root = solve(equation, coordinates.parked, lag, balance)
    # A step from a rough period drifts along a neutral family, so start again with the right one.
    for _ in range(2 * (balance.delay is not None)):
        adrift = (root.neutral > 0) & ~attracts(equation, root, balance)
        for part in root.where(adrift):
            same = equation.take(adrift)
            x = same.coordinates.parked
            part.put(np.arange(len(part.lag)), solve(same, x, part.lag, same(x, part.lag)))
    crept = root.stable & transients.crept_in(run, equation, root)
    root.neutral[crept] = 0
    stuck = root.unstable & (largest(coordinates.parked - root.x, coordinates.active) < 1e-4)
    if (stuck := stuck & (run.kicks < MAX_KICKS)).any():
        x = coordinates.encode(coordinates.anchor)
        for row in np.flatnonzero(stuck)[:, None]:
            beside = way_out(equation.take(row), root.take(row))
            x[:, row] = np.where(coordinates.active[:, row], beside, x[:, row])
        run.kicks = run.kicks + stuck
        run.move(stuck, coordinates.decode(x))
    return root, balance, crept | root.stable & attracts(equation, root, balance)


def stays_lost(run: Run, equation: Equation, root: Root, among: np.ndarray) -> np.ndarray:
    """Of these rows, those whose faded entries decline as they would if they were rarer still."""
    if not (tested := among & equation.coordinates.faded.any(0)).any():
        return among
    equation, root, lost = equation.take(tested), root.take(tested), among.copy()
    faded, noise, escape = equation.coordinates.faded, root.balance.noise, root.balance.escape
    x, rare = np.where(faded, equation.coordinates.actual, root.x), root.balance.drift
    actual = equation.drift(x, root.lag)
    marginal = np.abs(rare) <= np.maximum(10 * noise, 1e-12 * np.abs(actual))
    alike = np.abs(actual - rare) <= 0.5 * np.abs(rare) + 1e-6 * np.abs(escape)
    lost[tested] = (~faded | alike | marginal & (actual <= 10 * noise)).all(0) & (
        escape <= 10 * noise
    )
    # What grows when it is rarer is not fading, however far it has fallen.
    growing = np.zeros_like(run.fading)
    growing[:, tested] = faded & ((escape > 10 * noise) | (rare > 10 * (np.abs(actual) + noise)))
    run.peak = np.where(growing, run.level, run.peak)
    return lost


def decide(run: Run, equation: Equation, root: Root, period: Any = np.nan) -> None:
    """The verdict on confirmed roots: cycles of this period, or equilibria where it is NaN."""
    system, coordinates, balance = run.system, equation.coordinates, root.balance
    z, nearby = (
        without(system, coordinates.decode(x), coordinates.faded)
        for x in (root.x, root.x + root.error)
    )
    means = here = observed(system, entries_of(system, z))
    variances, steps, slowest, cycling = 0 * here, 1, root.rate, np.isfinite(period)
    duration, closed = run.timing.time(root.lag), cycling | system.forced
    if stretch := balance.stretch:
        means, variances = np.where(cycling, stretch.means, here), stretch.variances * cycling
        steps = stretch.steps
        slowest = np.where(np.isnan(stretch.slowest) | (root.totals > 0), slowest, stretch.slowest)
    decay = np.maximum(slowest, balance.escape) / duration
    timescale = np.where(np.isfinite(decay), np.minimum(1 / np.abs(decay), run.elapsed), 0)
    timescale = np.where(timescale > 0, timescale, run.elapsed if system.free else duration)
    level = (
        (root.neutral > 0) | (balance.delay is not None) | (root.totals > 0) & (decay == -np.inf)
    )
    marginal = np.abs(np.maximum(root.rate, balance.escape)) <= SINGULAR * balance.noise
    terms = np.abs(block(balance.jacobian, coordinates.active)).max(1)
    # An error in the period adds or drops a little of the orbit at its start, which may be a peak.
    error = np.maximum(np.abs(means), np.abs(here)) * np.maximum(
        largest(root.error) + root.slip, 1e-15
    )
    run.decide(
        np.where(cycling, KINDS.index("cycle"), KINDS.index("equilibrium")),
        np.where(closed, LOOP, POINT),
        z,
        span=root.lag,
        steps=steps,
        nearby=nearby,
        support=coordinates.active | coordinates.faded,
        means=means,
        variances=variances,
        mean_error=error,
        period=period,
        lyapunov=np.where(level, 0, decay),
        decay=decay,
        timescale=np.where(cycling, period, timescale),
        neutral=root.neutral,
        conserved=root.conserved,
        terms=terms * (equation.is_rate and not system.structure.closed_form),
        reason=np.array(["", MARGINAL, NEUTRAL], object)[np.where(root.neutral > 0, 2, marginal)],
    )
