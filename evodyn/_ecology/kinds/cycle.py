"""Closed orbits: of maps, of forced flows, and the free cycles of flows."""

import numpy as np

from evodyn._ecology import closed, transients
from evodyn._ecology.kinds.quasiperiodic import is_steady
from evodyn._ecology.newton import Root, solve
from evodyn._ecology.residuals import Lap, Residual
from evodyn._ecology.run import STRETCHED, Run
from evodyn._ecology.shooting import ReturnMap
from evodyn._numerics.tables import largest, take

# Which near returns are solved for.
CLOSE = 1e-4  # a return so near is, however long it took
SOON = 4  # and so is any within so many periods of the forcing

# Which orbits may yet close, so that they are not taken for invariant loops.
CLOSED = 1e-9  # a residual so small
MAP_SHARE = 0.1  # of its extent: the most that such an orbit of a map drifts in a probe
EARLY_RETURN = 2.5  # times the first return: a lag of one period, or of a doubled one

LEAST_EXTENT = 30  # times its error. A smaller orbit of a free flow may be a spiral or a point.
CONSTANT = 1e-9  # the extent of a forced orbit that does not move
FLIPPED = -2  # the Jacobian's eigenvalue at a multiplier of −1, where the period doubles

# Shorter periods.
SAME = 1e-8  # the distance within which two states are one, besides their errors
ROOT_ERRORS = 100  # how many times its error a root may move, when it is solved for again
UNCERTAINTIES = 10  # and how many times its uncertainty a state may miss itself
SMALL_ORBIT = 1e-3  # an extent below which those distances shrink with the orbit
MOST_MAP_PARTS = 64  # into which the forcing's period is cut
MOST_FLOW_PARTS = 12
PART_BUDGET = 4  # times the steps of the whole lap

FIRST, BEST = range(2)  # among a lap's near returns


def recognise(run: Run) -> None:
    system = run.system
    first, best, gap = run.returns
    strobe = run.timing.strobe
    begins_period = run.timing.wound(run.orbits.clock) == 0
    candidates = (run.last_growth < STRETCHED) & (first > 0) & begins_period
    if system.discrete:
        candidates &= strobe > 0
    if not (candidates & run.open).any():
        return

    # On an invariant loop, most near returns lead nowhere. But what looks steady may be drifting.
    promising = (gap < CLOSE) | system.free | is_steady(run)
    doubled = np.zeros(len(first), bool)
    for lag, is_new in (first, True), (best, best > first):
        tried = candidates & is_new & (promising | (lag <= SOON * strobe))
        if system.discrete and not system.forced:
            tried &= lag > 1  # That would be an equilibrium.
        tried &= run.open & ~run.moved
        for part in run.where(tried):
            doubled[tried] = _solve(part, lag[tried])

    if system.free:
        # Interpolation is too rough to tell a doubled period near its birth, so try that too.
        doubled &= (best == first) & run.open & ~run.moved
        for part in run.where(doubled):
            _solve(part, 2 * first[doubled])


def _solve(run: Run, lag: np.ndarray) -> np.ndarray:
    """Returns which orbits lie beside a cycle that has lost its stability by doubling."""
    equation = ReturnMap.of(run)
    root, residual, attracted = closed.approached(run, equation, lag)
    run.closing = run.closing | root.stable | _may_close(run, lag, residual)
    if run.system.free:
        attracted &= _lap(root).extent > LEAST_EXTENT * largest(root.error)
    for part in root.where(attracted):
        _shorten(equation.take(attracted), part)

    confirmed = closed.stays_lost(run, equation, root, attracted & root.stable)
    for part in run.where(confirmed):
        own = equation.take(confirmed)
        cycle = root.take(confirmed)
        closed.decide(part, own, cycle, _least_period(part, own, cycle))

    slow = transients.is_worth_continuing(run, lag, residual)
    for part in run.where(slow):
        transients.continue_slow_orbits(part, equation.take(slow), lag[slow], residual.take(slow))
    return root.unstable & (np.real(root.values).min(0) < FLIPPED)


def _lap(root: Root) -> Lap:
    assert root.residual.lap is not None
    return root.residual.lap


def _may_close(run: Run, lag: np.ndarray, residual: Residual) -> np.ndarray:
    """An orbit that fills a loop goes round all of it in a probe. One that only drifts does not."""
    around = np.minimum(run.extent, 1) * (MAP_SHARE if run.system.discrete else 1)
    only_drifts = (residual.size * run.probed < around) & (lag < EARLY_RETURN * run.first_return)
    return only_drifts | (residual.size < CLOSED)


def _shorten(equation: ReturnMap, root: Root) -> None:
    """Make each root the same orbit, gone round only once."""
    # After the best return has shortened a lap, its first may shorten it again.
    for which in FIRST, BEST, FIRST:
        turns = np.round(root.lag / _lap(root).returns[which])
        lag = root.lag / turns
        tried = (turns > 1) & (turns < np.inf)
        if not equation.orbits.system.free:
            tried &= lag % equation.strobe == 0
        for part in root.where(tried):
            own = equation.take(tried)
            shorter = solve(own, part.x, lag[tried], own(part.x, lag[tried]))
            shorter.neutral = np.minimum(shorter.neutral, part.neutral)
            moved = largest(shorter.x - part.x, own.coordinates.active)
            same = shorter.found & (moved < SAME + ROOT_ERRORS * largest(part.error))
            part.put(same, shorter.take(same))


def _least_period(run: Run, equation: ReturnMap, root: Root) -> np.ndarray:
    """That of the state, which may be a fraction of the forcing's; NaN if it is constant."""
    system = run.system
    whole = run.timing.time(root.lag)
    period = np.where(system.free | (_lap(root).extent > CONSTANT), whole, np.nan)
    if not system.forced:
        return period
    parts = np.arange(2, 1 + (MOST_MAP_PARTS if system.discrete else MOST_FLOW_PARTS))
    possible = np.tile(np.isfinite(period), (len(parts), 1))
    if system.discrete:
        possible &= whole % parts[:, None] == 0
    part, row = np.nonzero(possible)
    if len(row):
        times = whole[row] / parts[part]
        stop = run.timing.take(row).clock(times)
        repeats = _repeats(equation.take(row), root, row, stop)
        np.minimum.at(period, row[repeats], times[repeats])
    return period


def _repeats(equation: ReturnMap, root: Root, row: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Whether the cycle of each `row` is back at `stop`, with the moments of its whole lap."""
    coordinates = equation.coordinates
    lap = _lap(root).take(row)
    x = take(root.x, row)
    orbits = equation.orbits.but(z=coordinates.decode(x))
    end = orbits.probe(
        np.zeros_like(orbits.y),
        equation.strobe,
        stop=stop,
        tol=equation.tol,
        budget=PART_BUDGET * lap.steps,
    )
    entries = slice(len(x))
    squares = (lap.variances + lap.means**2)[entries]
    in_state = coordinates.encode(end["z"]) - x
    in_means = (end["means"][0] - lap.means)[entries] / np.sqrt(squares)
    in_variances = (end["variances"] - lap.variances)[entries] / squares
    gaps = [largest(gap, coordinates.active) for gap in (in_state, in_means, in_variances)]
    tolerance = SAME + UNCERTAINTIES * root.residual.uncertainty[row]
    return np.max(gaps, axis=0) < tolerance * np.minimum(lap.extent / SMALL_ORBIT, 1)
