"""Runs of a fixed length, which end early if a species falls below its limit."""

from typing import NamedTuple

import numpy as np

from evodyn._ecology.faults import Faults, breakdown, period_faults, start_faults
from evodyn._ecology.kernels.motion import BELOW_LIMIT, OVERFLOW, PAUSED, broke_down
from evodyn._ecology.noise import resolve_path
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.populations import translated, translations
from evodyn._ecology.verdicts import step_tolerance
from evodyn._errors import ConvergenceError
from evodyn._model.states import living
from evodyn._numerics.tables import take

LEG = 2**14  # the most steps in one call
MAX_STEPS = 2**24  # of a flow


class Outcome(NamedTuple):
    """For each run: its species' mean and variance, and when it died. `faults` ended the others."""

    mean: np.ndarray
    variance: np.ndarray
    extinct_at: np.ndarray
    faults: Faults


def run_for(
    orbits: Orbits,
    limits: np.ndarray,
    transient: float,
    window: float,
    tol: float,
) -> Outcome:
    """Average over the `window` that follows the `transient`. A limit of NaN is none."""
    mean, variance = np.empty(limits.shape), np.empty(limits.shape)
    extinct_at, left = np.empty(len(orbits)), np.ones(len(orbits), bool)

    def record(some: Orbits, rows: np.ndarray) -> Faults:
        more = some.system.n_morphs - len(limits)
        own = np.pad(take(limits, rows), ((0, more), (0, 0)), constant_values=np.nan)
        end = _run_for(some, own, transient, window, tol)
        mean[:, rows], variance[:, rows] = end.mean[: len(limits)], end.variance[: len(limits)]
        extinct_at[rows] = end.extinct_at
        return {rows.item(at): fault for at, fault in end.faults.items()}

    for rows, translation in translations(orbits):
        left[rows] = False
        left[list(record(translated(orbits.take(rows), translation), rows))] = True
    faults = record(orbits.take(left), np.flatnonzero(left)) if left.any() else {}
    return Outcome(mean, variance, extinct_at, faults)


def _run_for(
    orbits: Orbits,
    limits: np.ndarray,
    transient: float,
    window: float,
    tol: float,
) -> Outcome:
    system, count, present = orbits.system, len(orbits), living(orbits.system, orbits.z)
    timing, faults = start_faults(orbits)
    if system.forced and not system.discrete:
        faults = period_faults(orbits, timing) | faults
    going, extinct_at = ~np.isin(np.arange(count), list(faults)), np.full(count, np.nan)
    for part in orbits.where(going):
        resolve_path(part, timing.take(going), 0, window / 16)
    weight, steps, mean, variance = (np.zeros(x) for x in (count, count, *[limits.shape] * 2))
    # A map's window begins with the step after the transient.
    for counted, until in enumerate(np.cumsum([transient + system.discrete, window])):
        stops = timing.clock(until + np.zeros(count))
        while len(rows := np.flatnonzero(going & (orbits.clock < stops))):
            part, stop = orbits.take(rows), stops[rows]
            if system.discrete:  # Early legs are short, so that the dead do not hold up the living.
                stop = np.minimum(stop, part.clock + np.clip(8 * part.clock, 64, LEG))
            options = {"stop": stop, "budget": 2048, "tol": step_tolerance(part.stiff, tol, 0)}
            watch = ["limits"] if system.discrete and not counted else ["limits", "moments"]
            end = part.advance(watch, limits=take(limits, rows), **options)
            part.z, part.clock, part.step = end["z"], end["clock"], end.get("step", part.step)
            part.stiff |= (end["status"] == PAUSED) & (end.get("limited", 0) > end["steps"] / 2)
            orbits.put(rows, part)
            steps[rows] += end["steps"] * (not system.discrete)
            if counted:
                share = end["weight"][0] / (weight[rows] + end["weight"][0])
                shift = end["means"][0, system.n_entries :] - take(mean, rows)
                spread = end["variances"][system.n_entries :] + (1 - share) * shift**2
                variance[:, rows] += share * (spread - take(variance, rows))
                mean[:, rows] += share * shift
                weight[rows] += end["weight"][0]
            going[rows] = (end["status"] <= PAUSED) & (steps[rows] <= MAX_STEPS)
            t, died = timing.take(rows).time(part.clock), end["status"] == BELOW_LIMIT
            extinct_at[rows[died]] = t[died]
            for at in np.flatnonzero(~going[rows] & ~died):
                cause = (
                    "grows beyond 1e130"
                    if end["status"][at] == OVERFLOW
                    else "needs too many steps"
                )
                faults[rows.item(at)] = (
                    breakdown(part.take(np.array([at])), t[at], t[at], end["status"][at])
                    if broke_down(end["status"][at])
                    else ConvergenceError(f"The run {cause} at t = {t[at]:.6g}.")
                )
    mean, variance = np.where(going, [mean * present, variance * present], np.nan)
    return Outcome(mean, variance, extinct_at, faults)
