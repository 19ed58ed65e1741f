"""Orbits that never settle: growth without limit, and oscillations that widen for ever.

Sizes are logs, and their differences are e-folds.
"""

from typing import NamedTuple

import numpy as np

from evodyn._ecology.kernels.motion import OVERFLOW
from evodyn._ecology.kernels.observers import SWING, Swings
from evodyn._ecology.run import FALLEN, Run
from evodyn._ecology.verdicts import KINDS
from evodyn._model.states import levels, living, over_classes, over_morphs

# Growth, above both the start and 1.
HUGE = 120.0  # which no choice of units explains
HIGH = 20  # which never stops, if a continuation ended there and it still inches upwards
INCHING = 1e-6  # the most that it then rises in a probe
AT_PEAK = 1e-9  # how far below its peak an entry may be, and still be rising

# Falls, below a morph's highest point.
CRASH = 14  # a millionfold
VANISHED = 700.0  # below the range of a float
ABYSS = 1e6  # from which no recovery can be followed

# Each peak and each trough of a morph is a turn.
CYCLE_TURNS = 2  # a boom and a bust
OSCILLATION_TURNS = 4  # two of them
KEPT_PACE = 0.9  # of their last drop, that troughs must still make if they never level off
LEAST_DROP = SWING / 10  # of the troughs in one cycle


class Troughs(NamedTuple):
    """What was last seen of each morph's, or NaN."""

    depth: np.ndarray
    turns: np.ndarray  # how many there had been by then
    drop: np.ndarray  # how much lower each cycle took them


def recognise(run: Run) -> None:
    system = run.system
    swings = Swings(*run.swings)
    sizes = levels(system, run.orbits.z)
    growth = sizes - np.maximum(levels(system, run.origin), 0)
    rise = np.where(sizes >= run.peak - AT_PEAK, growth, 0)

    overflowed = (run.status == OVERFLOW) | (rise.max(0) > HUGE)
    inching = (rise > HIGH) & (run.drift > 0) & (run.drift < INCHING)
    endless = (run.continuations > 0) & inching.any(0)
    vanished = np.minimum(swings.extreme, swings.trough) < swings.top - VANISHED
    if not (overflowed | endless | vanished.any(0)).any():
        return
    _decide_widening(run, _widening(run, swings, overflowed))
    _decide_unbounded(run, run.open & (overflowed | endless), growth.argmax(0))


def _decide_widening(run: Run, morphs: np.ndarray) -> None:
    system = run.system
    lost = over_morphs(system, morphs, np.logical_or)
    widening = run.open & lost.any(0)
    for part in run.where(widening):
        reasons = []
        for species in lost.T[widening]:
            names = ", ".join(repr(system.names[at]) for at in np.flatnonzero(species))
            reasons.append(f"The oscillations widen until the troughs of {names} vanish.")
        part.stretched = np.zeros_like(part.stretched)  # Their tangents grow without any chaos.
        part.decide(KINDS.index("extinct"), reasons, lost=lost[:, widening])


def _decide_unbounded(run: Run, growing: np.ndarray, fastest: np.ndarray) -> None:
    for part in run.where(growing):
        reasons = [
            f"{run.system.name_of(entry)!r} grows without limit. Add density dependence, or change "
            "the parameters or the start."
            for entry in fastest[growing]
        ]
        # Tangents grow in any blow-up. Only an orbit that stayed bounded was tried as chaos.
        part.stretched = part.stretched & (part.ensembles > 0)
        part.decide(KINDS.index("unbounded"), reasons)


def _widening(run: Run, swings: Swings[np.ndarray], overflowed: np.ndarray) -> np.ndarray:
    """The morphs whose troughs deepen without end. That shows in one of three ways."""
    system = run.system
    start = run.origin[: system.n_morphs]
    fall = swings.top - run.orbits.z[: system.n_morphs]
    began = living(system, run.origin)

    # 1. The swings outgrow what can be followed: upwards, or in the trough after a great peak.
    crashed = _has_crashed(run, swings, fall)
    bottomless = crashed & (swings.top > start + FALLEN) & (fall > ABYSS)
    out_of_range = overflowed | bottomless.any(0)

    # 2. After some swings, all the morphs fall together, and one beyond recovery.
    has_swung = run.oscillated | (swings.turns >= OSCILLATION_TURNS).any(0)
    all_fell = ((fall > FALLEN) | ~began).all(0)
    one_is_in_abyss = (living(system, run.orbits.z) & (fall > ABYSS)).any(0)
    collapsed = has_swung & all_fell & one_is_in_abyss

    # 3. The swings can still be followed, and each trough is deeper than the last.
    deepening = _is_deepening(run, swings)

    return began & (np.where(out_of_range, crashed, deepening) | collapsed)


def _has_crashed(run: Run, swings: Swings[np.ndarray], fall: np.ndarray) -> np.ndarray:
    """Which morphs boomed and then fell deep, as against those that only grow or only decline."""
    system = run.system
    logs = run.orbits.z[: system.n_morphs]
    start = run.origin[: system.n_morphs]
    is_there = living(system, run.orbits.z)
    in_this_fall = np.where(is_there, np.minimum(swings.extreme, logs), swings.extreme)
    last_trough = np.where(swings.heading > 0, swings.trough, in_this_fall)

    fell_deep = last_trough < np.minimum(swings.top - CRASH, start)
    came_back = swings.turns > CYCLE_TURNS
    died_in_bust = (swings.turns >= CYCLE_TURNS) & ~is_there
    has_oscillated = run.oscillated | (swings.turns >= OSCILLATION_TURNS)
    return (fell_deep & (came_back | died_in_bust)) | (has_oscillated & (fall > FALLEN))


def _is_deepening(run: Run, swings: Swings[np.ndarray]) -> np.ndarray:
    """Which morphs' troughs keep falling while their peaks hold. The run notes the new troughs."""
    system = run.system
    before = Troughs(*run.troughs)
    is_new_cycle = swings.turns >= before.turns + CYCLE_TURNS
    drop = CYCLE_TURNS * (before.depth - swings.trough) / (swings.turns - before.turns)
    drop = np.where(is_new_cycle, drop, np.nan)
    is_news = is_new_cycle | np.isnan(before.turns)
    run.troughs = np.where(is_news, Troughs(swings.trough, swings.turns, drop), run.troughs)

    vanished = swings.trough < swings.top - VANISHED
    keeps_falling = (drop > KEPT_PACE * before.drop) & (before.drop > LEAST_DROP)
    # A lone type that falls by fits and starts is simply dying out, and the rest may settle.
    usual = np.minimum(swings.top, run.origin[: system.n_morphs])
    still_booms = over_classes(system, run.recent_peak, np.maximum) > usual - FALLEN
    return vanished & keeps_falling & still_booms
