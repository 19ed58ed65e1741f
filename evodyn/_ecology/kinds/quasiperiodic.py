"""Invariant loops and tori: tangents do not grow, and weighted averages converge fast."""

import numpy as np

from evodyn._ecology.run import BOUNDED, FALLEN, Run
from evodyn._ecology.verdicts import KINDS, WINDOW
from evodyn._model.states import without
from evodyn._model.system import FAINT
from evodyn._numerics.tables import largest

LONG = 2**17  # steps after which averages that converge slowly, as across a kink, are accepted


def is_steady(run: Run) -> np.ndarray:
    """Whether two windows agree in means and variances. A slow spiral keeps only its mean."""
    discrete, count = run.system.discrete, run.system.n_entries
    means, variances = run.means[1:, :count], run.variances[1:, :count]
    squares = variances[1] + means[1] ** 2
    shift = np.abs(means[1] - means[0]) / np.sqrt(squares)
    widening = np.abs(variances[1] - variances[0]) / (
        variances[1] + (1e-8 if discrete else 1e-6) * squares
    )
    # Windows that lie close together would hide a slow spiral.
    enough = max(10 * run.tol, 1e-7) * (1 if discrete else 10) * np.minimum(run.length / 1024, 1)
    drift = largest(np.maximum(shift, widening), run.watched) + 0 * means[:, 0].sum(0)
    return drift < np.maximum(enough, 1e-4 * (run.length >= LONG))


def recognise(run: Run) -> None:
    if (candidates := run.open & ~run.closing & _bounded(run) & np.isfinite(run.means[1, 0])).any():
        for part in run.among(candidates & is_steady(run)):
            _confirm(part)


def _bounded(run: Run) -> np.ndarray:
    """Under a forcing that never repeats, neighbours may converge on the orbit."""
    driven = run.system.discrete & (run.timing.strobe == 0)
    return (run.growth[1] < BOUNDED) & ((run.growth[1] > -BOUNDED) | driven)


def _confirm(run: Run) -> None:
    system, count = run.system, run.system.n_entries
    if (
        count > 2
    ):  # The loop may lie in a symmetric subspace that repels, as only a tangent can tell.
        for part in run.where(run.probed < 1024):
            part.probe(1024 + 0 * part.length)
    means, variances = run.means[1:], run.variances[1:]
    varies = (run.watched & (variances[1] > 1e-10 * means[1] ** 2)[:count]).any(0)
    gone = (run.level < run.peak - FALLEN) & (means[1] <= means[0] + np.exp(FAINT + 5))[:count]
    clear = np.where(run.fading, gone, ~run.watched | (run.level > FAINT + 50)).all(0)
    clear &= _bounded(run) & (varies | system.discrete & (run.timing.strobe == 0))
    error = _error(run)
    kind = np.where(varies, KINDS.index("quasiperiodic"), KINDS.index("equilibrium"))
    for part in run.among(clear):
        steps, growth = part.span / part.pace, part.growth[1]
        part.decide(
            kind[clear],
            WINDOW,
            without(system, part.orbits.z, part.fading),
            span=part.span,
            steps=steps,
            support=part.level > -np.inf,
            means=part.means[2],
            variances=part.variances[2],
            mean_error=error[:, clear],
            lyapunov=np.where(growth < -BOUNDED, growth / part.probed, 0),
            timescale=20 * part.timing.time(part.span) / steps,
        )


def _error(run: Run) -> np.ndarray:
    """Of the last window's means.

    Near a resonance the windows' errors beat slowly, and two means may agree by chance. But the
    beat has another phase in each mean and each spread, so the largest change counts for all.
    """
    means, variances = run.means, run.variances
    spread = np.sqrt(np.maximum(variances, 0) + 1e-6 * (variances + means**2))
    changes = np.abs(np.diff(means, axis=0)) + np.abs(np.diff(spread, axis=0))
    change = np.fmax(changes[1], changes[0] / 64)
    worst = largest((change / spread[2])[: run.system.n_entries], run.watched)
    return 8 * np.fmax(change, worst * spread[2]) + 1e-13 * np.abs(means[2])
