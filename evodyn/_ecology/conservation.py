"""Totals that a model conserves, such as the hosts of an epidemic or the mass of a nutrient."""

from dataclasses import replace
from typing import Any

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._model.states import entries_of, state_of


def sampled_changes(
    orbit: Orbits, sizes: np.ndarray, period: float, **jets: np.ndarray
) -> np.ndarray:
    """How the entries change, at states below these sizes and at times in no special position.

    It is a jet of shape (parts, entries, samples) for one orbit, and one direction. Each pulse
    adds as many samples again.
    """
    system, random, count = orbit.system, np.random.default_rng(0), 2 * len(sizes) + 8
    entries = sizes[:, None] * random.uniform(0.05, 1, (len(sizes), count))
    samples = replace(orbit.take(np.zeros(count, int)), z=state_of(system, entries))
    times = random.uniform(0, period, count)

    def change(replaces: bool, **pulse: Any) -> np.ndarray:
        moved = samples.change(times, **jets, **pulse)
        moved[0] -= samples.y * replaces
        # What is left as it was must show no change, not even by rounding.
        moved[0] *= np.abs(moved[0]) > 1e-15 * replaces * np.abs(samples.y)
        moved[:, : system.n_densities] *= np.exp(samples.z[system.owner])
        return moved

    jumps = [change(True, pulse=which) for which in range(len(system.structure.pulses))]
    return np.concatenate([change(system.discrete), *jumps], -1)


def conserved_totals(
    orbit: Orbits, origin: np.ndarray, peak: np.ndarray, period: float
) -> np.ndarray:
    """Rows c such that c · entries is constant on one orbit, whose log sizes reach `peak`."""
    now, sizes = entries_of(orbit.system, orbit.z)[:, 0], np.exp(peak)
    changes = sampled_changes(orbit, np.where(now < 0, -sizes, sizes), period)[0, sizes > 0].T
    changes = changes[np.isfinite(changes).all(axis=1)]
    if not len(changes) > changes.shape[1] > 0:
        return np.zeros((0, len(sizes)))
    norms, present = np.abs(changes).max(axis=0), sizes[sizes > 0]
    # What does not change beyond rounding must not be scaled up to look as if it did.
    norms = np.where(norms <= 1e-15 * orbit.system.discrete * present + 1e-250, present, norms)
    _, values, rows = np.linalg.svd(changes / norms, full_matrices=False)
    totals = np.zeros(((values < 1e-11).sum(), len(sizes)))
    totals[:, sizes > 0] = rows[values < 1e-11] / norms
    kept = np.abs(totals @ (now - origin)) <= 1e-2 * np.abs(totals) @ sizes
    return totals if kept.all() else totals[:0]


def with_totals(totals: np.ndarray, origin: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Entries rescaled until each conserved total is that of `origin`; NaN if they cannot be."""
    for _ in range(200 if len(totals) else 0):
        rows = totals * entries
        norms = np.abs(rows).sum(axis=1) + 1e-300
        gaps = totals @ (origin - entries) / norms
        if np.abs(gaps).max() < 1e-14:
            return entries
        step = np.linalg.lstsq(rows / norms[:, None], gaps)[0]
        entries = entries * np.exp(step / max(1, np.abs(step).max()))
    return entries * np.nan if len(totals) else entries
