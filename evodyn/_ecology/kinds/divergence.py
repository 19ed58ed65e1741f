"""Orbits that never settle: growth without limit, and oscillations that widen for ever."""

import numpy as np

from evodyn._ecology.kernels.motion import OVERFLOW
from evodyn._ecology.kernels.observers import SWING
from evodyn._ecology.run import FALLEN, Run
from evodyn._ecology.verdicts import KINDS
from evodyn._model.states import levels, living, over_classes, over_morphs

HUGE = 120.0  # the log of a size that no choice of units explains
VANISHED = 700.0  # e-folds: a trough this deep is below the range of a float
ABYSS = 1e6  # and from one this deep, no recovery can be followed


def recognise(run: Run) -> None:
    system, z = run.system, run.orbits.z
    extreme, _, _, trough, top = run.swings
    now = levels(system, z)
    rise = np.where(now >= run.peak - 1e-9, now - np.maximum(levels(system, run.origin), 0), 0)
    overflowed = (run.status == OVERFLOW) | (rise.max(0) > HUGE)
    # A creep that ends high up, and still rises, never stops.
    endless = (run.creeps > 0) & ((rise > 20) & (run.drift > 0) & (run.drift < 1e-6)).any(0)
    deep = (np.minimum(extreme, trough) < top - VANISHED).any(0)
    if not (overflowed | endless | deep).any():
        return
    lost = over_morphs(system, _widening(run, overflowed), np.logical_or)
    names = np.array(list(map(repr, system.names[: len(lost)])), object)
    for part in run.where(widening := run.open & lost.any(0)):
        reasons = [
            f"The oscillations widen until the troughs of {', '.join(names[one])} vanish."
            for one in lost.T[widening]
        ]
        part.stretched = np.zeros_like(part.stretched)  # Their tangents grow without any chaos.
        part.decide(KINDS.index("extinct"), lost=lost[:, widening], reason=reasons)
    for part in run.where(growing := run.open & (overflowed | endless)):
        reasons = [
            f"{system.name_of(entry)!r} grows without limit. Add density dependence, or change the "
            "parameters or the start."
            for entry in (now - np.maximum(levels(system, run.origin), 0)).argmax(0)[growing]
        ]
        # Tangents grow in any blow-up. Only an orbit that stayed bounded was tried as chaos.
        part.stretched = part.stretched & (part.ensembles > 0)
        part.decide(KINDS.index("unbounded"), reason=reasons)


def _widening(run: Run, overflowed: np.ndarray) -> np.ndarray:
    """The morphs whose troughs deepen without end. Each rise and each fall counts as a turn."""
    system, (extreme, heading, turns, trough, top) = run.system, run.swings
    logs, start = run.orbits.z[: system.n_morphs], run.origin[: system.n_morphs]
    there, fall = living(system, run.orbits.z), top - run.orbits.z[: system.n_morphs]
    last = np.where(heading > 0, trough, np.where(there, np.minimum(extreme, logs), extreme))
    swung = run.oscillated | (turns >= 4).any(0)
    crashed = (turns >= 2) & (last < np.minimum(top - 14, start)) & ((turns >= 3) | ~there)
    crashed |= (run.oscillated | (turns >= 4)) & (fall > FALLEN)
    began = living(system, run.origin)
    # After a peak far above the start, the next trough may be too deep to follow.
    overflowed = overflowed | (crashed & (top > start + FALLEN) & (fall > ABYSS)).any(0)
    collapsed = swung & (~began | (fall > FALLEN)).all(0) & (there & (fall > ABYSS)).any(0)

    # A lone type that falls by fits and starts is simply dying out, and the rest may settle.
    before, earlier, pace = run.deepening
    drop = np.where(turns >= earlier + 2, 2 * (before - trough) / (turns - earlier), np.nan)
    deepening = (trough < top - VANISHED) & (drop > 0.9 * pace) & (pace > SWING / 10)
    deepening &= over_classes(system, run.level, np.maximum) > np.minimum(top, start) - FALLEN
    fresh = ~(turns < earlier + 2)
    run.deepening = np.where(fresh, [trough, turns, drop], run.deepening)
    return began & (overflowed & crashed | collapsed | deepening & ~overflowed)
