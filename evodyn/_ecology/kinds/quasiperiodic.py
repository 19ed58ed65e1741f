"""Invariant loops and tori: tangents do not grow, and weighted averages converge fast."""

import numpy as np

from evodyn._ecology.run import BOUNDED, CLEARLY_VISIBLE, FALLEN, TIMESCALE, VISIBLE, Run
from evodyn._ecology.verdicts import KINDS, WINDOW, Finding
from evodyn._model.states import without
from evodyn._numerics.tables import largest

# How well two windows must agree.
TOL_FACTOR = 10  # times the user's tol
BEST_AGREEMENT = 1e-7  # that is ever asked for
FLOW_FACTOR = 10  # in that, for the errors of a flow's steps
FULL_LENGTH = 1024  # steps. Shorter windows lie close together, and would hide a slow spiral.
LONG = 2**17  # steps after which averages that converge slowly, as across a kink, are accepted
LONG_AGREEMENT = 1e-4

# Shares of an entry's mean square, which is added to its variance so that a constant has a scale.
MAP_VARIANCE_FLOOR = 1e-8
VARIANCE_FLOOR = 1e-6
CONSTANT = 1e-10  # a smaller variance is only the error of the averages

TRANSVERSE_STEPS = 1024  # of a probe that can show a slow escape from a symmetric subspace

# The error of a mean.
ERROR_FACTOR = 8  # times its last change
CONVERGENCE = 64  # the most by which a change is believed to shrink from one window to the next
ROUNDING = 1e-13  # relative, of a long sum


def is_steady(run: Run) -> np.ndarray:
    """Whether two windows agree in means and variances. A slow spiral keeps only its mean."""
    system = run.system
    earlier_mean, mean = run.means[1:, : system.n_entries]
    earlier_variance, variance = run.variances[1:, : system.n_entries]
    square = variance + mean**2
    floor = MAP_VARIANCE_FLOOR if system.discrete else VARIANCE_FLOOR
    shift = np.abs(mean - earlier_mean) / np.sqrt(square)
    widening = np.abs(variance - earlier_variance) / (variance + floor * square)
    drift = largest(np.maximum(shift, widening), run.watched)

    allowed = max(TOL_FACTOR * run.tol, BEST_AGREEMENT) * (1 if system.discrete else FLOW_FACTOR)
    allowed = allowed * np.minimum(run.length / FULL_LENGTH, 1)
    allowed = np.maximum(allowed, np.where(run.length >= LONG, LONG_AGREEMENT, 0))
    has_both = np.isfinite(earlier_mean[0] + mean[0])
    return has_both & (drift < allowed)


def recognise(run: Run) -> None:
    has_windows = np.isfinite(run.means[1, 0])
    candidates = run.open & ~run.closing & _is_bounded(run) & has_windows
    if candidates.any():
        for part in run.among(candidates & is_steady(run)):
            _confirm(part)


def _is_driven(run: Run) -> np.ndarray:
    """Whether a map's forcing never repeats, so that even a stable response to it never closes."""
    return run.system.discrete & (run.timing.strobe == 0)


def _is_bounded(run: Run) -> np.ndarray:
    """Whether neighbours neither leave the orbit nor, unless it is driven, converge on it."""
    converge = ~(run.last_growth > -BOUNDED)
    return (run.last_growth < BOUNDED) & (_is_driven(run) | ~converge)


def _confirm(run: Run) -> None:
    system = run.system
    if system.n_entries > 2:
        # The loop may lie in a symmetric subspace that repels, as only a tangent can tell.
        for part in run.where(run.probed < TRANSVERSE_STEPS):
            part.probe(np.full(len(part.index), float(TRANSVERSE_STEPS)))
    earlier_mean, mean = run.means[1:, : system.n_entries]
    variance = run.variances[2, : system.n_entries]
    varies = (run.watched & (variance > CONSTANT * mean**2)).any(0)

    # Each entry must be clearly on its way out, or clearly there.
    has_fallen = run.recent_peak < run.peak - FALLEN
    is_gone = has_fallen & (mean <= earlier_mean + np.exp(VISIBLE))
    is_measured = ~run.watched | (run.recent_peak > CLEARLY_VISIBLE)
    is_clear = np.where(run.fading, is_gone, is_measured).all(0)

    confirmed = is_clear & _is_bounded(run) & (varies | _is_driven(run))
    for part in run.among(confirmed):
        _decide(part, varies[confirmed])


def _decide(run: Run, varies: np.ndarray) -> None:
    steps = run.span / run.pace
    converge = run.last_growth < -BOUNDED
    finding = Finding(
        kind=np.where(varies, KINDS.index("quasiperiodic"), KINDS.index("equilibrium")),
        form=WINDOW,
        span=run.span,
        steps=steps,
        support=run.recent_peak > -np.inf,
        means=run.means[2],
        variances=run.variances[2],
        mean_error=_error(run),
        lyapunov=np.where(converge, run.last_growth / run.probed, 0),
        timescale=TIMESCALE * run.timing.time(run.span) / steps,
    )
    run.settle(without(run.system, run.orbits.z, run.fading), finding)


def _error(run: Run) -> np.ndarray:
    """Of the last window's means.

    Near a resonance the windows' errors beat slowly, and two means may agree by chance. But the
    beat has another phase in each mean and each spread, so the largest change counts for all.
    """
    squares = run.variances + run.means**2
    spreads = np.sqrt(np.maximum(run.variances, 0) + VARIANCE_FLOOR * squares)
    earlier, last = np.abs(np.diff(run.means, axis=0)) + np.abs(np.diff(spreads, axis=0))
    change = np.fmax(last, earlier / CONVERGENCE)
    worst = largest((change / spreads[2])[: run.system.n_entries], run.watched)
    return ERROR_FACTOR * np.fmax(change, worst * spreads[2]) + ROUNDING * np.abs(run.means[2])
