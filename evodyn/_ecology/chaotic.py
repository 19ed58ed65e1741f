"""Chaos: tangents grow exponentially, on every member of an ensemble drawn near the orbit."""

import numpy as np

from evodyn._ecology.ensemble import SIGNIFICANT, Ensemble, margin
from evodyn._ecology.orbits import Verdict
from evodyn._ecology.run import Run
from evodyn._model.system import GONE

STRETCHED = 30.0  # log growth of a tangent, in one round, that suggests chaos
SCATTER = 1e-9  # small enough to keep conserved totals


def recognise(run: Run) -> Verdict | None:
    system = run.system
    if run.round < 2 or run.growth < STRETCHED or run.fading.any() and run.round < 4:
        return None
    steps = 2048 if system.discrete else 4096
    span = run.whole_periods(max(steps * run.pace, STRETCHED * run.span / run.growth))
    run.finish_period()
    count = 64 if system.discrete else 32
    sizes = np.abs(run.z)
    sizes[: system.n_morphs] = 1
    ensemble = Ensemble(run, run.z + SCATTER * sizes * run.random.normal(size=(count, len(sizes))))
    windows = []
    for _ in range(12):
        stretch = ensemble.advance(span)
        stray = ensemble.failed(stretch)
        growth = stretch.growth[:, 0]
        typical = np.median(growth)
        dead = (ensemble.z[:, : system.n_morphs] < GONE / 2) | ensemble.fallen(1000)
        dying = (dead & ~dead.all(axis=0)).any(axis=1) & ~ensemble.fallen().all(axis=0).any()
        if stray is None and (
            dying.any() or growth.min() < 0.1 * typical or typical < STRETCHED / 4
        ):
            stray = int(np.argmax(dying) if dying.any() else np.argmin(growth))
        if stray is not None and (
            run.tried["transient"] < 3 or ensemble.failed(stretch) is not None
        ):
            # The chaos is a transient, at least for this member: see where it leads.
            run.tried["transient"] += 1
            run.oscillated, run.elapsed = True, run.elapsed + ensemble.elapsed
            run.move_to(stretch.z[stray], float(stretch.clock[stray]))
            return None
        if stray is not None:  # Each time it led back to chaos, so the lulls were intermittency.
            span *= 2
        windows = [] if ensemble.drop_losers(span) or stray is not None else [*windows, stretch]
        if len(windows) >= 3:
            if ensemble.steady(*windows[-2:]) and growth.mean() > SIGNIFICANT * margin(growth):
                return ensemble.verdict("chaotic", windows[-2:], span)
            span, windows = 2 * span, windows[-1:]
    run.steps += count * steps * 12
    run.move_to(ensemble.z[0], ensemble.clock)
    return None
