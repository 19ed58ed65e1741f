"""The stationary distribution of a model with noise."""

from typing import Any

import numpy as np

from evodyn._ecology.ensemble import Ensemble
from evodyn._ecology.faults import breakdown
from evodyn._ecology.kernels.motion import DONE, PAUSED
from evodyn._ecology.losses import drop_losers, revived
from evodyn._ecology.noise import calibrate
from evodyn._ecology.run import Run
from evodyn._ecology.verdicts import KINDS
from evodyn._model.states import levels
from evodyn._numerics.samples import mean, member_keys

FEWEST = 24  # members, below which drift and slow mixing would go unseen
SHORTEST, LONGEST = (256, 1024), 2**18  # steps in a window: of a flow or a map, and of either
MEMORIES, RESPONSES = 64, 32  # and the least that it holds of each of these times
SLOW = 64  # steps in the noise's memory, beyond which a sample holds few independent stretches
MIXED = 0.5  # the most correlation between two windows
UNAVERAGED = 0.25  # the most of an entry's variance that may be left in the means of windows


def settle(run: Run) -> None:
    step, memory, respond = calibrate(run.orbits, run.timing)
    run.pace = step * run.timing.clock(run.timing.edges[-1]) / run.timing.edges[-1]
    needed = np.array(
        [SHORTEST[run.system.discrete] * step, MEMORIES * memory, RESPONSES * respond]
    )
    # Windows are powers of two, so that neighbouring residents average over one stretch of noise.
    span = run.timing.clock(2 ** np.round(np.log2(needed.max(0))))
    for part in run.where(beyond := ~(needed.max(0) <= LONGEST * step / 2)):
        reasons = list(map(_out_of_reach, memory[beyond], respond[beyond], step[beyond]))
        part.decide(KINDS.index("unresolved"), reason=reasons)
    for row in np.flatnonzero(run.open & (memory > SLOW * step)):
        run.search.verdicts.reason[run.index[row]] = (
            f"The noise is slow: it remembers for about t = {memory[row]:.3g}, so error bars may "
            "stay above 1e-3. A smaller tol lengthens the samples."
        )
    members = run.orbits.z[:, None].repeat(max(run.search.members, FEWEST), 1)
    ensemble = Ensemble.starting(run, members, span)
    while run.open.any():
        for part in ensemble.where(run.open.copy()):
            _window(part)


def _out_of_reach(memory: float, respond: float, step: float) -> str:
    if MEMORIES * memory > RESPONSES * respond:
        return (
            f"The noise is too slow to sample: it remembers for about t = {memory:.3g}, which is "
            f"{memory / step:.3g} steps, and the limit is {LONGEST // 2 // MEMORIES:,}. Shorten "
            "its memory, or hold it at each of its values in turn and average the results."
        )
    return (
        f"The noise is too fast to sample: it needs steps of {step:.3g}, while the densities take "
        f"about t = {respond:.3g} to respond. Replace it by its mean, or by ed.WhiteNoise."
    )


def _window(ensemble: Ensemble) -> None:
    before = ensemble.copy() if ensemble.run.orbits.has_grain else None
    ensemble.advance()
    run, failed = ensemble.run, ensemble.status != DONE
    ensemble.hand_back(run.open, failed.argmax(0))
    for row in np.flatnonzero(failed.any(0))[:, None]:
        run.put(row, _broken(run.take(row), failed[:, row].argmax().item()))
    run.peak = np.maximum(run.peak, np.median(levels(run.system, ensemble.z), axis=1))
    undecided = drop_losers(ensemble).any(0) | _outlasted(ensemble)
    if run.system.program.process:
        undecided |= _unmixed(ensemble)
    steady = run.open & ensemble.steady() & ~undecided
    for part in ensemble.where(steady := steady & ~revived(ensemble, steady)):
        note = run.search.verdicts.reason[part.run.index]
        part.decide("stochastic", _bias(before.take(steady), part) if before else 0, note)
    ensemble.lengthen()
    for part in run.where(run.open & (ensemble.span > LONGEST * run.pace)):
        part.decide(KINDS.index("unresolved"), reason=list(map(_drifting, part.elapsed)))


def _drifting(time: float) -> str:
    return (
        f"At t = {time:,.0f}, independent runs were still drifting, or only some had lost a type. "
        "A type is probably at the edge of extinction or of exclusion: move its traits or the "
        "parameters a little, or leave it out. Or the noise moves the runs between alternative "
        "states too rarely to sample."
    )


def _unmixed(ensemble: Ensemble) -> np.ndarray:
    """Whether the members still remember where they were a window ago, as in a random walk."""
    then, now = (x - mean(x, 1)[:, None] for x in ensemble.totals())
    spread = np.sqrt(mean(now**2, 1) * mean(then**2, 1))
    remembers = (mean(now * then, 1) > MIXED * spread) & (spread > 1e-8)
    return np.any(remembers & ~ensemble.faded_morphs(), 0)


def _outlasted(ensemble: Ensemble) -> np.ndarray:
    """Whether some fluctuation is slower than a window, which then fails to average it.

    Under weak noise the members would all meet the same part of a slow oscillation, and share an
    error that their spread does not show.
    """
    count = ensemble.run.system.n_entries
    means, squares = ensemble.means[1, :count], ensemble.squares[1, :count]
    centre = mean(means, 1)
    variance = mean(squares, 1) - centre**2
    left = mean((means - centre[:, None]) ** 2, 1)
    # A variance from mean squares has half their digits.
    fluctuates = variance > 1e-12 * centre**2
    return np.any((left > UNAVERAGED * variance) & fluctuates & ~ensemble.faded, 0)


def _bias(before: Ensemble, after: Ensemble) -> Any:
    """The change in the last window's means at twice the grain."""
    before.run.orbits.grain = 2 * before.run.orbits.grain
    return np.abs(mean(before.follow(before.z)["means"][0] - after.means[1], 1))


def _broken(run: Run, member: int) -> Run:
    """Decide one row, which stands where a member overflowed, stalled or met a fault."""
    sizes, t = levels(run.system, run.orbits.z)[:, 0], run.timing.time(run.orbits.clock)[0]
    if sizes.max() > 100:
        reason = f"{run.system.name_of(int(sizes.argmax()))!r} grows without limit."
        run.decide(KINDS.index("unbounded"), reason=reason)
    elif run.status[0] == PAUSED:
        reason = f"One run needed far more steps than the rest, near t = {t:.6g}. Try ed.simulate."
        sunk = ((sizes < -100) & (sizes > -np.inf))[: run.system.n_densities].any()
        run.decide(KINDS.index("unresolved"), reason=_drifting(t) if sunk else reason)
    else:
        seed = run.search.verdicts.seed[run.index].item()
        run.orbits.key = member_keys(seed, 0, member + 1)[:, [member]]
        run.fail({0: breakdown(run.orbits, t, t, run.status[0])})
    return run
