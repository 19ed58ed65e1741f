"""The stationary distribution of a map with noise."""

import numpy as np

from evodyn._ecology.ensemble import Ensemble
from evodyn._ecology.faults import breakdown
from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.run import Run
from evodyn._ecology.verdicts import KINDS
from evodyn._model.states import levels
from evodyn._numerics.samples import member_keys

MEMBERS = 64
SHORTEST, LONGEST = 1024, 2**18


def settle(run: Run) -> None:
    z, span = run.orbits.z[:, None].repeat(MEMBERS, 1), run.timing.rounded_up(SHORTEST * run.pace)
    ensemble = Ensemble.starting(run, z, span)
    while run.open.any():
        for part in ensemble.where(run.open.copy()):
            _window(part)


def _window(ensemble: Ensemble) -> None:
    ensemble.advance()
    run, failed = ensemble.run, ensemble.status != DONE
    ensemble.hand_back(run.open, failed.argmax(0))
    for row in np.flatnonzero(failed.any(0))[:, None]:
        run.put(row, _broken(run.take(row), failed[:, row].argmax().item()))
    run.peak = np.maximum(run.peak, np.median(levels(run.system, ensemble.z), axis=1))
    undecided = ensemble.drop_losers()
    for part in ensemble.where(run.open & ensemble.steady() & ~undecided):
        part.decide("stochastic")
    ensemble.lengthen()
    for part in run.where(run.open & (ensemble.span > LONGEST)):
        reasons = [
            f"After {steps:,.0f} steps, {MEMBERS} independent runs were still drifting, or only "
            "some had lost a type. A type is probably at the edge of extinction or of exclusion: "
            "move its traits or the parameters a little, or leave it out."
            for steps in part.elapsed
        ]
        part.decide(KINDS.index("unresolved"), reason=reasons)


def _broken(run: Run, member: int) -> Run:
    """Decide one row, which stands where a member overflowed or met a fault."""
    sizes, t = levels(run.system, run.orbits.z)[:, 0], run.orbits.clock[0]
    if sizes.max() > 100:
        reason = f"{run.system.name_of(int(sizes.argmax()))!r} grows without limit."
        run.decide(KINDS.index("unbounded"), reason=reason)
    else:
        seed = run.search.verdicts.seed[run.index].item()
        run.orbits.key = member_keys(seed, 0, MEMBERS)[:, [member]]
        run.fail({0: breakdown(run.orbits, t, t)})
    return run
