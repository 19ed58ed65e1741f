"""Closed orbits: of maps, of forced flows, and the free cycles of flows."""

from dataclasses import replace

import numpy as np

from evodyn._ecology import closed, transients
from evodyn._ecology.kinds.quasiperiodic import is_steady
from evodyn._ecology.newton import Root, solve
from evodyn._ecology.run import STRETCHED, Run
from evodyn._ecology.shooting import Return
from evodyn._numerics.tables import largest, take

CLOSE = 1e-4  # a return worth solving for, however long it took
SOON = 4  # periods within which any near return is


def recognise(run: Run) -> None:
    system, (first, best, gap), strobe = run.system, run.returns, run.timing.strobe
    calm = (run.growth[1] < STRETCHED) & (first > 0) & (run.timing.wound(run.orbits.clock) == 0)
    if system.discrete:
        calm &= strobe > 0
    if not (calm & run.open).any():
        return
    # On an invariant loop, most near returns lead nowhere. But what looks steady may be creeping.
    worthwhile = (gap < CLOSE) | system.free | is_steady(run)
    doubled = np.zeros(len(first), bool)
    for lag in first, best:
        tried = (
            calm & (worthwhile | (lag <= SOON * strobe)) & ((lag > 1) | system.forced | system.free)
        )
        tried &= (lag is first) | (best > first)
        tried &= run.open & ~run.moved
        for part in run.where(tried):
            doubled[tried] = _solve(part, lag[tried])
    # Interpolation is too rough to tell a flow's doubled period near its birth, so try that too.
    doubled &= (best == first) & system.free & run.open & ~run.moved
    for part in run.where(doubled):
        _solve(part, 2 * first[doubled])


def _solve(run: Run, lag: np.ndarray) -> np.ndarray:
    """Returns which orbits lie beside a cycle that has lost its stability by doubling."""
    system, equation = run.system, Return.of(run)
    root, balance, near = closed.approached(run, equation, lag)
    # An orbit that fills a loop would go round all of it in a probe. One that creeps does not.
    around = np.minimum(run.extent, 1) * (0.1 if system.discrete else 1)
    creeping = (balance.size * run.probed < around) & (lag < 2.5 * run.returns[0])
    run.closing = run.closing | root.stable | creeping | (balance.size < 1e-9)
    if system.free:  # A tiny orbit may be a spiral or a point.
        near &= root.balance.stretch.extent > 30 * largest(root.error)
    for part in root.where(near):
        _shorten(equation.take(near), part)
    near = closed.stays_lost(run, equation, root, near & root.stable)
    for part in run.where(near):
        found = root.take(near)
        closed.decide(part, equation.take(near), found, _period(part, equation.take(near), found))
    slow = transients.is_worth_creeping(run, lag, balance)
    for part in run.where(slow):
        transients.creep(part, equation.take(slow), lag[slow], balance.take(slow))
    return root.unstable & (np.real(root.values).min(0) < -2)


def _shorten(equation: Return, root: Root) -> None:
    """Make each root the same orbit, gone round only once."""
    for which in 0, 1, 0:
        turns = np.round(root.lag / root.balance.stretch.returns[which])
        lag, discrete = root.lag / turns, not equation.orbits.system.free
        tried = (turns > 1) & (turns < np.inf) & (not discrete or lag % equation.strobe == 0)
        for part in root.where(tried):
            shorter = equation.take(tried)
            found = solve(shorter, part.x, lag[tried], shorter(part.x, lag[tried]))
            moved = largest(found.x - part.x, shorter.coordinates.active)
            same = found.found & (moved < 1e-8 + 100 * largest(part.error))
            found.neutral = np.minimum(found.neutral, part.neutral)
            part.put(same, found.take(same))


def _period(run: Run, equation: Return, root: Root) -> np.ndarray:
    """The least period of the state, which may be a fraction of the forcing's; NaN if constant."""
    system, stretch, whole = run.system, root.balance.stretch, run.timing.time(root.lag)
    period = np.where(system.free | (stretch.extent > 1e-9), whole, np.nan)
    parts = np.arange(2, 65 if system.discrete else 13)
    possible = (
        np.isfinite(period) & system.forced & (not system.discrete or whole % parts[:, None] == 0)
    )
    at, row = np.nonzero(possible & (parts > 0)[:, None])
    if len(row):
        # It must be back after that share of the time, with the moments of the whole.
        coordinates, shift = equation.coordinates.take(row), whole[row] / parts[at]
        orbits = replace(equation.orbits.take(row), z=coordinates.decode(x := take(root.x, row)))
        stop, tol = run.timing.take(row).clock(shift), equation.tol[row]
        end = orbits.probe(
            0 * orbits.y, equation.strobe[row], stop=stop, tol=tol, budget=4 * stretch.steps[row]
        )
        gaps = [largest(coordinates.encode(end["z"]) - x, coordinates.active)]
        squares = take(stretch.variances + stretch.means**2, row)[: len(x)]
        gaps.append(
            largest(
                (end["means"][0] - take(stretch.means, row))[: len(x)] / np.sqrt(squares),
                coordinates.active,
            )
        )
        gaps.append(
            largest(
                (end["variances"] - take(stretch.variances, row))[: len(x)] / squares,
                coordinates.active,
            )
        )
        repeats = np.max(gaps, axis=0) < (1e-8 + 10 * root.balance.noise[row]) * np.minimum(
            1e3 * stretch.extent[row], 1
        )
        np.minimum.at(period, row[repeats], shift[repeats])
    return period
