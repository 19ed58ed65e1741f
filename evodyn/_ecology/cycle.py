"""Closed orbits: of maps, of forced flows, and the free cycles of flows."""

from collections.abc import Iterator

import numpy as np

from evodyn._ecology import closed, equilibrium
from evodyn._ecology.chart import Chart
from evodyn._ecology.kernels import RECORDED
from evodyn._ecology.orbits import Verdict
from evodyn._ecology.returns import Equation, Unsolvable
from evodyn._ecology.roots import Root, solve
from evodyn._ecology.run import Run, Track

NEAR = 0.03  # how closely the orbit must come back before a cycle is solved for
TINY = 0.1  # the length, on the log scale, of a cycle that may be a slow spiral instead


def recognise(run: Run) -> Verdict | None:
    if run.system.discrete and run.timing.strobe is None:
        return None
    for equation, u in _strobed_guesses(run) if run.timing.strobe else _free_guesses(run):
        if root := closed.confirm(equation, u):
            equation, root = _least(equation, root)
            if equation.free and root.neutral and root.balance.speed < TINY:
                if verdict := equilibrium.at_centre(run):
                    return verdict
            if not root.unstable:
                return closed.verdict(equation, root, _period(equation, root))
        if run.moved():
            break
    return None


def _improving(distances: np.ndarray, best: float = NEAR) -> Iterator[int]:
    """The first near return, and then each that is much nearer than all before it."""
    for _ in range(3):
        nearer = np.flatnonzero(distances < best)
        if not len(nearer):
            return
        yield int(nearer[0])
        best = 0.1 * distances.item(nearer[0]) - 1e-13


def _strobed_guesses(run: Run) -> Iterator[tuple[Equation, np.ndarray]]:
    strobe = run.timing.strobe or 1
    states = run.track.states[run.track.clocks % strobe == 0]
    if len(states) < 2:
        if not run.system.discrete and len(run.track.clocks) >= RECORDED - 1:
            run.stride *= 4
        return
    chart = Chart.of(run, states[-1])
    x = chart.encode(states)[:, chart.present & ~run.fading | ~chart.present]
    gaps = np.where(x[:-1] == x[-1], 0, np.abs(x[:-1] - x[-1])).max(axis=1, initial=0)
    for index in _improving(gaps[::-1][: max(len(x) // 2, 1)]):
        yield Equation(run, chart, float((index + 1) * strobe)), chart.actual[chart.active]


def _crossings(clocks: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How long before its end a track passed its last point, and how closely for its size."""
    size = np.ptp(x[len(x) // 2 :], axis=0)
    if len(x) < 8 or not size.max(initial=0) > 1e-9:
        return np.zeros(0), np.zeros(0)
    offsets = (x - x[-1]) / np.maximum(size, 1e-2 * size.max())
    height = offsets @ -offsets[-2]
    at = np.flatnonzero((height[1:-3] < 0) & (height[2:-2] >= 0))[::-1][:64] + 1
    if not len(at):
        return np.zeros(0), np.zeros(0)
    # Cubic interpolation through four points, searched on a fine grid within the step.
    around = at[:, None] + np.arange(-1, 3)
    nodes = (clocks[around] - clocks[at, None]) / (clocks[at + 1] - clocks[at])[:, None]
    if not np.isfinite(nodes).all() or (np.diff(nodes) <= 0).any():
        return np.zeros(0), np.zeros(0)
    powers = np.arange(4)
    inverse = np.linalg.inv(nodes[..., None] ** powers)
    curve = np.einsum("cpn,cn->cp", inverse, height[around])
    where = -height[at] / (height[at + 1] - height[at])
    for _ in range(3):
        slope = (curve[:, 1:] * powers[1:] * where[:, None] ** powers[:-1]).sum(axis=1)
        where = np.clip(where - (curve * where[:, None] ** powers).sum(axis=1) / slope, 0, 1)
    points = np.einsum("cp,cpn,cnx->cx", where[:, None] ** powers, inverse, offsets[around])
    times = clocks[at] + where * (clocks[at + 1] - clocks[at])
    return clocks[-1] - times, np.abs(points).max(axis=1, initial=0)


def _free_guesses(run: Run) -> Iterator[tuple[Equation, np.ndarray]]:
    clocks, states = run.track
    chart = Chart.of(run, states[-1])
    periods, gaps = _crossings(clocks, chart.encode(states)[:, chart.active])
    if len(periods) < 2 and len(clocks) >= RECORDED - 1 and not run.moved():
        run.stride = min(4 * run.stride, 256)
    # Early on, going round a few more times costs less than solving from a poor guess.
    guesses = list(_improving(gaps, NEAR * min(0.1 * 3.2**run.round, 1)))
    # Interpolation is too rough to tell a doubled period near its birth, so try that too.
    if len(guesses) == 1 and run.round >= 2 and 2 * guesses[0] + 1 < len(periods):
        guesses.append(2 * guesses[0] + 1)
    for index in guesses:
        u = np.append(chart.actual[chart.active], np.log(periods[index]))
        yield Equation(run, chart, 1.0, free=True), u


def _track(equation: Equation, root: Root) -> Track:
    assert root.balance.stretch is not None
    return Track.of(root.balance.stretch, 0.0, equation.chart.decode(equation.chart.full(root.u)))


def _least(equation: Equation, root: Root) -> tuple[Equation, Root]:
    """The same orbit, gone round only once."""
    run, chart = equation.run, equation.chart
    clocks, states = _track(equation, root)
    x = chart.encode(states)[:, chart.active]
    if equation.free:
        periods, gaps = _crossings(clocks, x)
        turns = np.round(1 / periods[(gaps < 3 * NEAR) & (periods < 0.6)])
        shorter = [(equation, np.append(root.u[:-1], root.u[-1] - np.log(n))) for n in turns]
    else:
        whole = (clocks > 0) & (clocks % (run.timing.strobe or 1) == 0)
        stops = clocks[whole & (np.abs(x - root.u).max(axis=1, initial=0) < 1e-5)]
        stops = [s for s in stops if s < (equation.stop or 1) and (equation.stop or 1) % s == 0]
        shorter = [(Equation(run, chart, float(stop)), root.u) for stop in stops]
    for candidate, u in shorter:
        try:
            found = solve(candidate, u, candidate(u))
        except Unsolvable:
            continue
        if found is not None and np.abs(found.u - u).max(initial=0) < 1e-8 + 100 * np.abs(
            root.error
        ).max(initial=0):
            return candidate, found
    return equation, root


def _period(equation: Equation, root: Root) -> float | None:
    """The least period of the state, which may be a fraction of the forcing's; None if constant."""
    run, chart = equation.run, equation.chart
    if equation.free:
        return float(np.exp(root.u[-1]))
    track = _track(equation, root)
    if closed.constant(run, chart, track):
        return None
    whole = float(run.timing.time(equation.stop))
    if not run.system.forced:
        return whole
    times, x = run.timing.time(track.clocks), chart.encode(track.states)[:, ~run.fading]
    x = np.where(np.isfinite(x), x, -1e4)
    for parts in range(min(int(whole), 64) if run.system.discrete else 12, 1, -1):
        shift = whole / parts
        if run.system.discrete and shift % 1:
            continue
        shifted = np.stack([np.interp((times + shift) % whole, times, c) for c in x.T], axis=1)
        if np.abs(shifted - x).max() > (
            1e-9 if run.system.discrete else 0.1 * np.ptp(x, axis=0).max()
        ):
            continue
        if run.system.discrete or _repeats(equation, root, shift):
            return shift
    return whole


def _repeats(equation: Equation, root: Root, shift: float) -> bool:
    """Whether a forced flow is at the same states `shift` after two unrelated times."""

    def at(time: float) -> np.ndarray:
        return Equation(equation.run, equation.chart, equation.run.timing.clock(time))(
            root.u
        ).residual

    pairs = at(shift), at(1.37 * shift) - at(0.37 * shift)
    return bool(np.abs(pairs).max() < 1e-8)
