"""Totals that a model conserves, such as the hosts of an epidemic or the mass of a nutrient.

A total is a combination of the entries that changes in none of some random states. So the totals
are the null space of a matrix of sampled changes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._model.states import entries_of, state_of

LEAST_SHARE = 0.05  # of its size, in a sampled entry: a rare one would hide its own leak
SPARE_SAMPLES = 8  # beyond two for each entry, since the rules may fail in some
ROUNDING = 1e-15  # of an entry: a new value within this of the old is no change
NO_CHANGE = 1e-250  # a rate that only underflow keeps from zero
LEAK = 1e-11  # of the largest changes: a combination that changes less is conserved
DRIFT = 1e-2  # of a total: an orbit that has lost more of it has left the states that keep it
RESCALINGS = 200  # Each is at most one e-fold.
RESCALED = 1e-14  # the relative gap at which a total has its value


def sampled_changes(
    orbit: Orbits, sizes: np.ndarray, period: float, *, twinned: bool = False, **jets: np.ndarray
) -> np.ndarray:
    """How the entries change, at states below these sizes and at times in no special position.

    It is a jet of shape (parts, entries, samples) for one orbit, and one direction. Each pulse
    adds as many samples again. If `twinned`, the copies of a shared class are equal in each.
    """
    system = orbit.system
    random = np.random.default_rng(0)
    count = 2 * len(sizes) + SPARE_SAMPLES
    entries = sizes[:, None] * random.uniform(LEAST_SHARE, 1, (len(sizes), count))
    if twinned:
        copies, kept = system.structure.twins
        entries[copies] = entries[kept]
    samples = replace(orbit.take(np.zeros(count, int)), z=state_of(system, entries))
    times = random.uniform(0, period, count)

    def change(gives_new_values: bool, **pulse: Any) -> np.ndarray:
        moved = samples.change(times, **jets, **pulse)
        if gives_new_values:
            moved[0] -= samples.y
            # What is left as it was must show no change, not even by rounding.
            moved[0][np.abs(moved[0]) <= ROUNDING * np.abs(samples.y)] = 0
        moved[:, : system.n_densities] *= np.exp(samples.z[system.owner])
        return moved

    jumps = [change(True, pulse=which) for which in range(len(system.structure.pulses))]
    return np.concatenate([change(system.discrete), *jumps], -1)


def conserved_totals(
    orbit: Orbits, origin: np.ndarray, peak: np.ndarray, period: float
) -> np.ndarray:
    """Rows c such that c · entries is constant on one orbit, whose log sizes reach `peak`."""
    now = entries_of(orbit.system, orbit.z)[:, 0]
    sizes = np.exp(peak)
    present = sizes > 0
    changes = sampled_changes(orbit, np.where(now < 0, -sizes, sizes), period)[0, present].T
    changes = changes[np.isfinite(changes).all(axis=1)]
    samples, entries = changes.shape
    if not samples > entries > 0:
        return np.zeros((0, len(sizes)))
    # What does not change beyond rounding must not be scaled up to look as if it did.
    rounding = ROUNDING * sizes[present] if orbit.system.discrete else 0
    norms = np.abs(changes).max(axis=0)
    norms = np.where(norms <= rounding + NO_CHANGE, sizes[present], norms)
    _, leaks, rows = np.linalg.svd(changes / norms, full_matrices=False)
    rows = rows[leaks < LEAK]
    totals = np.zeros((len(rows), len(sizes)))
    totals[:, present] = rows / norms
    kept = np.abs(totals @ (now - origin)) <= DRIFT * np.abs(totals) @ sizes
    return totals if kept.all() else totals[:0]


def with_totals(totals: np.ndarray, origin: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Entries rescaled until each conserved total is that of `origin`; NaN if they cannot be.

    It is Newton's method in their logs, so none changes sign.
    """
    if not len(totals):
        return entries
    for _ in range(RESCALINGS):
        slopes = totals * entries
        norms = np.abs(slopes).sum(axis=1) + 1e-300
        gaps = totals @ (origin - entries) / norms
        if np.abs(gaps).max() < RESCALED:
            return entries
        step = np.linalg.lstsq(slopes / norms[:, None], gaps)[0]
        entries = entries * np.exp(step / max(1, np.abs(step).max()))
    return np.full_like(entries, np.nan)
