"""The stationary distribution of a map with noise."""

import numpy as np

from evodyn._ecology.ensemble import Ensemble
from evodyn._ecology.orbits import Verdict
from evodyn._ecology.run import Run, levels

MEMBERS = 64
SHORTEST, LONGEST = 1024, 2**17


def settle(run: Run) -> Verdict:
    system = run.system
    ensemble = Ensemble(run, np.tile(run.z, (MEMBERS, 1)))
    span = run.whole_periods(SHORTEST)
    windows = []
    while span <= 2 * LONGEST:
        stretch = ensemble.advance(span)
        member = ensemble.failed(stretch)
        run.z, run.clock = stretch.z[member or 0], float(stretch.clock[member or 0])
        run.status = int(stretch.status[member or 0])
        top = int(np.argmax(levels(system, run.z)))
        if member is not None and levels(system, run.z)[top] > 100:
            return run.unsettled("unbounded", f"{system.name_of(top)!r} grows without limit.")
        run.check_rules(ensemble.keys[member or 0])
        run.peak = np.maximum(run.peak, np.median(levels(system, ensemble.z), axis=0))
        ensemble.support = run.peak > -np.inf
        windows = [] if ensemble.drop_losers(span) else [*windows, stretch]
        if len(windows) >= 3:
            undecided = (ensemble.fallen().mean(axis=0) >= 0.25) & ~ensemble.faded_morphs()
            if ensemble.steady(*windows[-2:]) and not undecided.any():
                return ensemble.verdict("stochastic", windows[-2:], span)
            span, windows = 2 * span, windows[-1:]
    run.elapsed = ensemble.elapsed
    return run.unsettled(
        "unresolved",
        f"After {ensemble.elapsed:,.0f} steps, {MEMBERS} independent runs were still drifting, or "
        "only some had lost a type. A type is probably at the edge of extinction or of exclusion: "
        "move its traits or the parameters a little, or leave it out.",
    )
