"""Following a block of orbits in ever longer rounds, until a kind of attractor claims each."""

from typing import Any

import numpy as np

from evodyn._ecology.faults import breakdown, period_faults, start_faults, state_faults
from evodyn._ecology.kernels.motion import broke_down
from evodyn._ecology.kinds import chaotic, cycle, divergence, equilibrium, quasiperiodic, stochastic
from evodyn._ecology.orbits import FOREVER, Orbits
from evodyn._ecology.run import BOUNDED, FIRST_ROUND, STRETCHED, Run, Search
from evodyn._ecology.verdicts import COARSE, KINDS, Verdicts
from evodyn._model.states import entries_of

RECOGNISERS = (equilibrium.recognise, cycle.recognise, chaotic.recognise, quasiperiodic.recognise)
MAP_STEPS, EXPLICIT_STEPS, IMPLICIT_STEPS = 2**22, 2**21, 2**15
COARSE_STEPS = 2000
MEMBERS = 64  # of an ensemble under chaos


def search(
    orbits: Orbits,
    tol: float,
    seeds: np.ndarray,
    members: int = MEMBERS,
    coarse: bool = False,
    laps: Any = 0,
) -> Verdicts:
    """Where each orbit settles. No row's verdict depends on the others.

    Chaos is sampled by up to `members` orbits. A `coarse` search takes long steps, and few.
    The first round is long enough for `laps` of steps.
    """
    if orbits.system.solver:
        return orbits.system.solver.search(orbits, tol, seeds)
    verdicts = Verdicts.unknown(orbits, entries_of(orbits.system, orbits.z), seeds, tol)
    verdicts.coarse[:] = coarse
    # Empty entries have log size −∞, and failed guesses overflow: both are handled by value.
    with np.errstate(all="ignore"):
        timing, faults = start_faults(orbits)
        run = Run.starting(Search(verdicts, members, -COARSE * coarse), orbits, timing)
        run.length = np.maximum(run.length, laps)
        run.fail(period_faults(orbits, timing) | faults)
        while run.open.any():
            run = run.take(run.open)
            (stochastic.settle if run.system.noisy else _round)(run)
    return verdicts


def _round(run: Run) -> None:
    run.advance()
    divergence.recognise(run)
    t = run.timing.time(run.orbits.clock)
    run.fail(state_faults(run.orbits, t))
    for row in np.flatnonzero(run.open & broke_down(run.status)).tolist():
        orbit = run.orbits.take(np.array([row]))
        run.fail({row: breakdown(orbit, t[row], run.elapsed[row], run.status[row])})
    for recognise in RECOGNISERS:
        if run.open.any():
            recognise(run)
    if not run.open.any():
        return
    orbits = run.orbits
    budget = (
        MAP_STEPS if run.system.discrete else np.where(orbits.stiff, IMPLICIT_STEPS, EXPLICIT_STEPS)
    )
    run.length = np.minimum(np.round(1.42 * run.length), budget // 16 * (1 + run.system.discrete))
    budget = COARSE_STEPS if run.search.level else budget
    for part in run.where(run.open & ((run.steps > budget) | (run.elapsed > 1e3 * FOREVER))):
        part.decide(
            KINDS.index("unresolved"), reason=[_why(part.row(i)) for i in range(len(part.index))]
        )
    # Implicit steps repay their compilation if the orbit crawls, or if it has gone on for long.
    work = run.steps * max(run.system.cost / 2000, 1)
    stiff = (
        run.limited & ~run.moved & ~orbits.stiff & (work > np.where(run.extent < 0.05, 4e3, 5e4))
    )
    if stiff.any():
        orbits.stiff, run.steps = orbits.stiff | stiff, run.steps * ~stiff
        run.length, run.regular = (
            np.where(stiff, np.minimum(run.length, FIRST_ROUND), run.length),
            run.regular & ~stiff,
        )


def _why(run: Run) -> str:
    if run.growth[1] > STRETCHED:
        cause = (
            "It looks chaotic, but its averages keep drifting, as when a type is slowly excluded."
        )
    elif run.growth[1] < -BOUNDED:
        cause = "Nearby orbits converge on it, but it does not close: it may be a very long cycle."
    else:
        cause = "It is still changing slowly, as it does very near a bifurcation."
    return (
        f"The orbit had not settled after {run.steps:,.0f} steps, at t = {run.elapsed:.6g}. "
        f"{cause} Look at it with ed.simulate, continue from here by passing this result as "
        "start=, or move the traits or parameters a little."
    )
