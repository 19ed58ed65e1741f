"""Orbits that never settle: growth without limit, and oscillations that widen for ever."""

import numpy as np

from evodyn._ecology.orbits import Verdict
from evodyn._ecology.run import Run, levels
from evodyn._model.system import GONE
from evodyn._numerics.march import OVERFLOW

HUGE = 120.0  # the log of a size that no choice of units explains
VANISHED = 700.0  # e-folds: a trough this deep is below the range of a float
ABYSS = 1e6  # and from one this deep, no recovery can be followed
SWING = 2.0  # e-folds that count as a swing


def _troughs(series: np.ndarray) -> list[float]:
    """The lows of the swings that follow a rise, the last of which may be unfinished."""
    series = series[series > GONE / 2]
    if len(series) < 3:
        return []
    steps = np.sign(np.diff(series))
    turns = series[np.concatenate([[0], np.flatnonzero(steps[1:] != steps[:-1]) + 1, [-1]])]
    troughs: list[float] = []
    low, high, rising = turns[0], -np.inf, False
    for value in turns:
        if rising and value < high - SWING:
            low, rising = value, False
            troughs.append(value)
        elif not rising and value > low + SWING:
            high, rising = value, True
        elif not rising and value < low:
            low = value
            troughs[-1:] = [value] * bool(troughs)
        high = max(high, value)
    return troughs


def recognise(run: Run) -> Verdict | None:
    system = run.system
    now = levels(system, run.z)
    rise = now - np.maximum(levels(system, run.origin), 0)
    top = int(np.argmax(rise))
    overflowed = run.status == OVERFLOW or rise[top] > HUGE and now[top] >= run.peak[top]
    # A leap that ends high up has followed a creep that never stops.
    crept = run.tried[("leap", run.timing.strobe)] and rise[top] > 20 and now[top] >= run.peak[top]
    totals = np.concatenate(run.history)
    highest = totals.max(axis=0)
    deep = (totals < highest - VANISHED).any(axis=0) & (totals[0] > GONE / 2)
    if not (overflowed or crept or deep.any()):
        return None
    troughs = [np.array(_troughs(series)) for series in totals.T]
    widening = np.zeros(system.n_morphs, bool)
    for morph, lows in enumerate(troughs):
        drops = -np.diff(lows[-5:-1])
        recovering = totals[-1, morph] > totals[-2:, morph][0] or totals[-1, morph] < GONE / 2
        if overflowed:
            lowest = len(lows) > 0 and lows[-1] == lows.min() < min(
                highest[morph] - 14, totals[0, morph]
            )
            widening[morph] = lowest and (len(lows) > 1 or recovering)
        elif len(drops) == 3 and deep[morph]:
            widening[morph] = drops.min() > SWING / 10 and drops[-1] > 0.9 * drops[0]
    if overflowed and run.oscillated:
        widening |= totals[-1] < highest - 25
    swung = run.oscillated or max(map(len, troughs)) >= 2
    fall = np.where(totals[0] > GONE / 2, highest - totals[-1], np.nan)
    collapsed = swung and np.nanmin(fall) > 25 and ((fall > ABYSS) & (fall < -GONE / 2)).any()
    widening |= collapsed & (fall > 0)
    # A lone type that falls by fits and starts is simply dying out, and the rest may settle.
    if widening.any() and (overflowed or collapsed or _returns_to_the_top(totals, widening)):
        parts = zip(system.names, system.morph_slices, strict=False)
        lost = tuple(name for name, part in parts if widening[part].any())
        return run.unsettled(
            "extinct",
            f"The oscillations widen until the troughs of {', '.join(map(repr, lost))} vanish.",
            lost,
        )
    if overflowed or (crept and _still_rising(run, top)):
        return run.unsettled(
            "unbounded",
            f"{system.name_of(top)!r} grows without limit. Add density dependence, or change the "
            "parameters or the start.",
        )
    return None


def _returns_to_the_top(totals: np.ndarray, widening: np.ndarray) -> bool:
    """Whether a widening morph has come back to its early heights after a vanishing trough."""
    for series in totals.T[widening]:
        early = series[: max(len(series) // 10, 1)].max()
        first = np.argmax(series < series.max() - VANISHED)
        if series[first:].max() > min(early, series[0]) - 25:
            return True
    return False


def _still_rising(run: Run, entry: int) -> bool:
    first, last = levels(run.system, run.track.tail().states[[0, -1]])[:, entry]
    return 0 < last - first < 1e-6
