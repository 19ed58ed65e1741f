"""The stationary distribution of a model with noise."""

import numpy as np

from evodyn._ecology.ensemble import SETTLING_STREAM, Ensemble
from evodyn._ecology.faults import breakdown
from evodyn._ecology.kernels.motion import DONE, PAUSED
from evodyn._ecology.losses import drop_losers, revived
from evodyn._ecology.noise import Scales, calibrate
from evodyn._ecology.run import Run
from evodyn._ecology.verdicts import KINDS
from evodyn._model.states import levels
from evodyn._numerics.samples import mean, member_keys

FEWEST = 24  # members, below which drift and slow mixing would go unseen

# The least that a window holds.
FLOW_STEPS = 256
MAP_STEPS = 1024
MEMORIES = 64  # of the noise
RESPONSES = 32  # of the densities

LONGEST = 2**18  # steps in a window
SLOW = 64  # steps in the noise's memory, beyond which a sample holds few independent stretches

# What shows a window to be too short.
MIXED = 0.5  # the most correlation between two windows
LEAST_SPREAD = 1e-8  # the variance of the members' log sizes below which they are all alike
UNAVERAGED = 0.25  # the most of an entry's variance that may be left in the means of windows
CONSTANT = 1e-12  # of its squared mean: a variance from mean squares has only half their digits

EXTREME = 100  # the log size, up or down, that explains why a member could not go on


def settle(run: Run) -> None:
    scales = calibrate(run.orbits, run.timing)
    period = run.timing.period
    run.pace = scales.step * run.timing.clock(period) / period
    steps = MAP_STEPS if run.system.discrete else FLOW_STEPS
    needed = np.max(
        [steps * scales.step, MEMORIES * scales.memory, RESPONSES * scales.response], axis=0
    )
    _remark_on_scales(run, scales, needed)

    # Windows are powers of two, so that neighbouring residents average over one stretch of noise.
    span = run.timing.clock(2 ** np.round(np.log2(needed)))
    members = run.orbits.z[:, None].repeat(max(run.search.members, FEWEST), 1)
    ensemble = Ensemble.starting(run, members, span)
    while run.open.any():
        for part in ensemble.where(run.open.copy()):
            _window(part)


def _remark_on_scales(run: Run, scales: Scales, needed: np.ndarray) -> None:
    """Give up where the time `needed` for a window leaves no room to double it."""
    within_reach = needed <= LONGEST * scales.step / 2
    for part in run.where(~within_reach):
        reasons = [_out_of_reach(scales, row) for row in np.flatnonzero(~within_reach).tolist()]
        part.decide(KINDS.index("unresolved"), reasons)
    for row in np.flatnonzero(run.open & (scales.memory > SLOW * scales.step)):
        run.search.verdicts.reason[run.index[row]] = (
            f"The noise is slow: it remembers for about t = {scales.memory[row]:.3g}, so error "
            "bars may stay above 1e-3. A smaller tol lengthens the samples."
        )


def _out_of_reach(scales: Scales, row: int) -> str:
    step, memory, response = (times[row] for times in scales)
    if MEMORIES * memory > RESPONSES * response:
        return (
            f"The noise is too slow to sample: it remembers for about t = {memory:.3g}, which is "
            f"{memory / step:.3g} steps, and the limit is {LONGEST // 2 // MEMORIES:,}. Shorten "
            "its memory, or hold it at each of its values in turn and average the results."
        )
    return (
        f"The noise is too fast to sample: it needs steps of {step:.3g}, while the densities take "
        f"about t = {response:.3g} to respond. Replace it by its mean, or by ed.WhiteNoise."
    )


def _window(ensemble: Ensemble) -> None:
    run = ensemble.run
    before = ensemble.copy() if run.orbits.has_grain else None
    ensemble.advance()
    failed = ensemble.status != DONE
    ensemble.hand_back(run.open, failed.argmax(0))
    for row in np.flatnonzero(failed.any(0))[:, None]:
        broken = run.take(row)
        _decide_broken(broken, failed[:, row].argmax().item())
        run.put(row, broken)
    run.peak = np.maximum(run.peak, np.median(levels(run.system, ensemble.z), axis=1))

    undecided = drop_losers(ensemble).any(0) | _is_outlasted(ensemble)
    if run.system.program.process:
        undecided |= _is_unmixed(ensemble)
    settled = run.open & ensemble.steady() & ~undecided
    settled = settled & ~revived(ensemble, settled)
    for part in ensemble.where(settled):
        bias = _bias(before.take(settled), part) if before else 0.0
        part.decide("stochastic", bias, reason=run.search.verdicts.reason[part.run.index])

    ensemble.lengthen()
    for part in run.where(run.open & (ensemble.span > LONGEST * run.pace)):
        part.decide(KINDS.index("unresolved"), [_drifting(time) for time in part.elapsed])


def _drifting(time: float) -> str:
    return (
        f"At t = {time:,.0f}, independent runs were still drifting, or only some had lost a type. "
        "A type is probably at the edge of extinction or of exclusion: move its traits or the "
        "parameters a little, or leave it out. Or the noise moves the runs between alternative "
        "states too rarely to sample."
    )


def _is_unmixed(ensemble: Ensemble) -> np.ndarray:
    """Whether the members still remember where they were a window ago, as in a random walk."""
    earlier, last = (sizes - mean(sizes, 1)[:, None] for sizes in ensemble.totals())
    covariance = mean(last * earlier, 1)
    spread = np.sqrt(mean(last**2, 1) * mean(earlier**2, 1))
    remembers = (covariance > MIXED * spread) & (spread > LEAST_SPREAD)
    return np.any(remembers & ~ensemble.faded_morphs(), 0)


def _is_outlasted(ensemble: Ensemble) -> np.ndarray:
    """Whether some fluctuation is slower than a window, which then fails to average it.

    Under weak noise the members would all meet the same part of a slow oscillation, and share an
    error that their spread does not show.
    """
    entries = slice(ensemble.run.system.n_entries)
    means = ensemble.means[1, entries]
    centre = mean(means, 1)
    variance = mean(ensemble.squares[1, entries], 1) - centre**2
    between_members = mean((means - centre[:, None]) ** 2, 1)
    fluctuates = variance > CONSTANT * centre**2
    return np.any((between_members > UNAVERAGED * variance) & fluctuates & ~ensemble.faded, 0)


def _bias(before: Ensemble, after: Ensemble) -> np.ndarray:
    """The change in the last window's means at twice the grain."""
    before.run.orbits.grain = 2 * before.run.orbits.grain
    coarser = before.follow(before.z)["means"][0]
    return np.abs(mean(coarser - after.means[1], 1))


def _decide_broken(run: Run, member: int) -> None:
    """One row, which stands where this member overflowed, stalled or met a fault."""
    system = run.system
    sizes = levels(system, run.orbits.z)[:, 0]
    t = run.timing.time(run.orbits.clock)[0]
    if sizes.max() > EXTREME:
        name = system.name_of(int(sizes.argmax()))
        run.decide(KINDS.index("unbounded"), f"{name!r} grows without limit.")
    elif run.status[0] == PAUSED:
        densities = sizes[: system.n_densities]
        has_sunk = ((densities < -EXTREME) & (densities > -np.inf)).any()
        stalled = f"One run needed far more steps than the rest, near t = {t:.6g}. Try ed.simulate."
        run.decide(KINDS.index("unresolved"), _drifting(t) if has_sunk else stalled)
    else:
        # The fault is looked for under the member's own noise.
        seed = run.search.verdicts.seed[run.index].item()
        run.orbits.key = member_keys(seed, SETTLING_STREAM, member + 1)[:, [member]]
        run.fail({0: breakdown(run.orbits, t, t, run.status[0])})
