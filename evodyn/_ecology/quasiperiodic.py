"""Invariant loops and tori: tangents do not grow, and weighted averages converge fast."""

import numpy as np

from evodyn._ecology.kernels import SMOOTH
from evodyn._ecology.motion import NO_KEY
from evodyn._ecology.orbits import Verdict, Window
from evodyn._ecology.run import FALLEN, Run, without
from evodyn._model.system import FAINT
from evodyn._numerics.march import DONE

BOUNDED = 15.0  # the log growth of a tangent that is only being sheared
LONG = 2**17  # steps after which averages that converge slowly, as across a kink, are accepted


def recognise(run: Run) -> Verdict | None:
    system = run.system
    incommensurate = system.discrete and run.timing.strobe is None
    if run.round < 2 or run.growth > BOUNDED or (run.growth < -BOUNDED and not incommensurate):
        return None
    if run.closed_in == run.round or (not system.discrete and not _oscillating(run)):
        return None
    span, budget = run.whole_periods(run.span), 4 * run.span / run.pace + 1000
    run.finish_period()
    windows, heights = [], []
    for _ in range(2):
        windows.append(run.advance(budget, span, SMOOTH))
        heights.append(run.level)
        if run.status != DONE:
            return None
    if run.timing.strobe:
        run.clock = 0.0
    kept = np.flatnonzero((run.level > -np.inf) & ~run.fading)
    if (run.level[kept] < FAINT + 50).any() or (heights[1] > heights[0])[run.fading].any():
        return None
    if (run.level > run.peak - FALLEN)[run.fading].any():
        return None
    means = np.array([window.means[kept] for window in windows])
    squares = np.array([window.squares[kept] for window in windows])
    variances, size = squares - means**2, np.sqrt(squares[1])
    varies = variances[1] > 1e-10 * squares[1]
    # A slow spiral keeps its mean, but not its variance.
    faint = 1e-8 if system.discrete else 1e-6
    drift = max(
        (np.abs(means[1] - means[0]) / size).max(initial=0),
        (np.abs(variances[1] - variances[0]) / (variances[1] + faint * squares[1])).max(initial=0),
    )
    enough = max(10 * run.tol, 1e-7) * (1 if system.discrete else 10)
    if windows[1].steps >= LONG:
        enough = max(enough, 1e-4)
    if not drift < enough or not (varies.any() or incommensurate):
        return None
    if run.growth > BOUNDED or (run.growth < -BOUNDED and not incommensurate):
        return None
    support = run.level > -np.inf
    clocks = np.array([run.clock * system.discrete, span, run.widest])
    duration = float(run.timing.time(span))
    return Verdict(
        "quasiperiodic" if varies.any() else "equilibrium",
        run.setting,
        Window(without(system, run.z, run.fading)[None], NO_KEY[None], support, *clocks),
        windows[1].means,
        windows[1].squares,
        mean_error=mean_error(*np.swapaxes([(one.means, one.squares) for one in windows], 0, 1)),
        lyapunov=run.growth / duration if run.growth < -BOUNDED else 0.0,
        timescale=20 * duration / float(windows[1].steps),
    )


def mean_error(means: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The error of the second of two windows' means.

    Near a resonance, two means may agree by chance, so the change in the spread counts too.
    """
    spread = np.sqrt(np.maximum(squares - means**2, 0) + 1e-6 * squares)
    return 4 * (np.abs(means[1] - means[0]) + np.abs(spread[1] - spread[0])) + 1e-13 * abs(means[1])


def _oscillating(run: Run) -> bool:
    steps = np.diff(run.track.states, axis=0)
    turns = (steps[1:] * steps[:-1] < 0) & (np.abs(steps[1:]) > 1e-9 * np.abs(run.track.states[2:]))
    return bool(turns.sum(axis=0).max() > 20)
