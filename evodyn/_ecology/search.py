"""Following a block of orbits in ever longer rounds, until a kind of attractor claims each."""

import numpy as np

from evodyn._ecology.faults import breakdown, period_faults, start_faults, state_faults
from evodyn._ecology.kernels.motion import broke_down
from evodyn._ecology.kinds import chaotic, cycle, divergence, equilibrium, quasiperiodic, stochastic
from evodyn._ecology.orbits import FOREVER, Orbits
from evodyn._ecology.run import BOUNDED, FIRST_ROUND, STRETCHED, Run, Search
from evodyn._ecology.verdicts import COARSE, KINDS, Verdicts
from evodyn._model.states import entries_of

RECOGNISERS = (equilibrium.recognise, cycle.recognise, chaotic.recognise, quasiperiodic.recognise)
MEMBERS = 64  # of an ensemble under chaos

# The steps after which a search gives up. Each takes a few seconds for a small model.
MAP_STEPS = 2**22
EXPLICIT_STEPS = 2**21
IMPLICIT_STEPS = 2**15
COARSE_STEPS = 2000  # A coarse search is only a shortcut, so it gives up early.
LONGEST_TIME = 1e3 * FOREVER  # Beside a state at rest, time passes without any steps to speak of.

LENGTHENING = 1.42  # from one round to the next, so that two rounds double the length
# No round takes more than one in this many of those steps. A map's probes are shorter.
MAP_ROUNDS = 8
FLOW_ROUNDS = 16

# Implicit steps repay their compilation if the orbit crawls, or if it has gone on for long.
CRAWLING_EXTENT = 0.05  # how little the logs range in a round of such an orbit
CRAWLING_WORK = 4e3  # in steps of a small model
LONG_WORK = 5e4
SMALL_COST = 2000  # of the rules of such a model


def search(
    orbits: Orbits,
    tol: float,
    seeds: np.ndarray,
    members: int = MEMBERS,
    coarse: bool = False,
    laps: np.ndarray | float = 0,
) -> Verdicts:
    """Where each orbit settles. No row's verdict depends on the others.

    Chaos is sampled by up to `members` orbits. A `coarse` search takes long steps, and few.
    The first round is long enough for `laps` of steps.
    """
    verdicts = Verdicts.unknown(orbits, entries_of(orbits.system, orbits.z), seeds, tol)
    verdicts.coarse[:] = coarse
    level = -COARSE if coarse else 0
    go_on = stochastic.settle if orbits.system.noisy else _round
    # Empty entries have log size −∞, and failed guesses overflow: both are handled by value.
    with np.errstate(all="ignore"):
        timing, faults = start_faults(orbits)
        run = Run.starting(Search(verdicts, members, level), orbits, timing)
        run.length = np.maximum(run.length, laps)
        run.fail(period_faults(orbits, timing) | faults)
        while run.open.any():
            run = run.take(run.open)
            go_on(run)
    return verdicts


def _round(run: Run) -> None:
    run.advance()
    divergence.recognise(run)
    _fail_broken(run)
    for recognise in RECOGNISERS:
        if run.open.any():
            recognise(run)
    if run.open.any():
        _lengthen(run)
        _give_up(run)
        _turn_stiff(run)


def _fail_broken(run: Run) -> None:
    """End the rows in which a rule has misbehaved."""
    t = run.timing.time(run.orbits.clock)
    run.fail(state_faults(run.orbits, t))
    for row in np.flatnonzero(run.open & broke_down(run.status)).tolist():
        orbit = run.orbits.take(np.array([row]))
        run.fail({row: breakdown(orbit, t[row], run.elapsed[row], run.status[row])})


def _budget(run: Run) -> np.ndarray | int:
    """The steps that each row may take in all."""
    if run.system.discrete:
        return MAP_STEPS
    return np.where(run.orbits.stiff, IMPLICIT_STEPS, EXPLICIT_STEPS)


def _lengthen(run: Run) -> None:
    rounds = MAP_ROUNDS if run.system.discrete else FLOW_ROUNDS
    run.length = np.minimum(np.round(LENGTHENING * run.length), _budget(run) // rounds)


def _give_up(run: Run) -> None:
    budget = COARSE_STEPS if run.search.level else _budget(run)
    spent = (run.steps > budget) | (run.elapsed > LONGEST_TIME)
    for part in run.where(run.open & spent):
        reasons = [_why_unresolved(part.row(row)) for row in range(len(part.index))]
        part.decide(KINDS.index("unresolved"), reason=reasons)


def _turn_stiff(run: Run) -> None:
    """Take implicit steps from now on, in the rows where stability has long limited the steps."""
    work = run.steps * max(run.system.cost / SMALL_COST, 1)
    worthwhile = work > np.where(run.extent < CRAWLING_EXTENT, CRAWLING_WORK, LONG_WORK)
    turning = run.limited & worthwhile & ~run.moved & ~run.orbits.stiff
    if not turning.any():
        return
    run.orbits.stiff = run.orbits.stiff | turning
    run.steps = np.where(turning, 0, run.steps)
    run.length = np.where(turning, np.minimum(run.length, FIRST_ROUND), run.length)
    run.regular = run.regular & ~turning


def _why_unresolved(row: Run) -> str:
    growth = row.growth[1]  # of a tangent, in the last probe
    if growth > STRETCHED:
        cause = (
            "It looks chaotic, but its averages keep drifting, as when a type is slowly excluded."
        )
    elif growth < -BOUNDED:
        cause = "Nearby orbits converge on it, but it does not close: it may be a very long cycle."
    else:
        cause = "It is still changing slowly, as it does very near a bifurcation."
    return (
        f"The orbit had not settled after {row.steps:,.0f} steps, at t = {row.elapsed:.6g}. "
        f"{cause} Look at it with ed.simulate, continue from here by passing this result as "
        "start=, or move the traits or parameters a little."
    )
