"""Runs of a fixed length, which end early if a species falls below its limit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evodyn._ecology.faults import Faults, breakdown, period_faults, start_faults
from evodyn._ecology.kernels.motion import BELOW_LIMIT, OVERFLOW, PAUSED, broke_down
from evodyn._ecology.noise import resolve_path
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.populations import translated, translations
from evodyn._ecology.verdicts import step_tolerance
from evodyn._errors import ConvergenceError, EvodynError
from evodyn._model.states import living
from evodyn._numerics.tables import Table, take

# A map's legs start short and lengthen, so that the dead do not hold up the living.
FIRST_MAP_LEG = 64
LONGEST_MAP_LEG = 2**14
MAP_LEG_FACTOR = 8  # times the steps so far

FLOW_LEG = 2048  # steps, after which a flow may turn to implicit ones
MAX_STEPS = 2**24  # of a flow
READINGS = 16  # the least number of times at which a window resolves the path of a noise


class Outcome(NamedTuple):
    """For each run: its species' mean and variance, and when it died. `faults` ended the others."""

    mean: np.ndarray
    variance: np.ndarray
    extinct_at: np.ndarray
    faults: Faults


def run_for(
    orbits: Orbits, limits: np.ndarray, transient: float, window: float, tol: float
) -> Outcome:
    """Average over the `window` that follows the `transient`. A limit of NaN is none."""
    species = len(limits)
    mean = np.empty(limits.shape)
    variance = np.empty(limits.shape)
    extinct_at = np.empty(len(orbits))

    def record(some: Orbits, rows: np.ndarray) -> Faults:
        # A translation adds its populations as species, which have no limit.
        added = some.system.n_morphs - species
        own = np.pad(take(limits, rows), ((0, added), (0, 0)), constant_values=np.nan)
        outcome = _Runs(some, own, tol).outcome(transient, window)
        mean[:, rows] = outcome.mean[:species]
        variance[:, rows] = outcome.variance[:species]
        extinct_at[rows] = outcome.extinct_at
        return {rows.item(at): fault for at, fault in outcome.faults.items()}

    # A row that fails in a translation is run again as written, for an error in the user's terms.
    as_written = np.ones(len(orbits), bool)
    for rows, translation in translations(orbits):
        failed = record(translated(orbits.take(rows), translation), rows)
        as_written[rows] = False
        as_written[list(failed)] = True
    faults: Faults = {}
    if as_written.any():
        faults = record(orbits.take(as_written), np.flatnonzero(as_written))
    return Outcome(mean, variance, extinct_at, faults)


@dataclass
class _Moments(Table):
    """Those of each species' total, over a time of this `weight`."""

    weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    def pooled(self, other: "_Moments") -> "_Moments":
        share = other.weight / (self.weight + other.weight)
        shift = other.mean - self.mean
        spread = other.variance + (1 - share) * shift**2
        return _Moments(
            weight=self.weight + other.weight,
            mean=self.mean + share * shift,
            variance=self.variance + share * (spread - self.variance),
        )


class _Runs:
    """The orbits of one system, which are moved in place."""

    def __init__(self, orbits: Orbits, limits: np.ndarray, tol: float) -> None:
        system = orbits.system
        count = len(orbits)
        self._orbits = orbits
        self._limits = limits
        self._tol = tol
        self._timing, self._faults = start_faults(orbits)
        if system.forced and not system.discrete:
            self._faults = period_faults(orbits, self._timing) | self._faults
        self._going = ~np.isin(np.arange(count), list(self._faults))
        self._steps = np.zeros(count)
        self._extinct_at = np.full(count, np.nan)
        self._moments = _Moments(np.zeros(count), np.zeros(limits.shape), np.zeros(limits.shape))

    def outcome(self, transient: float, window: float) -> Outcome:
        orbits = self._orbits
        present = living(orbits.system, orbits.z)
        for part in orbits.where(self._going):
            resolve_path(part, self._timing.take(self._going), spacing=window / READINGS)
        # A map's window begins with the step after the transient.
        begin = transient + 1 if orbits.system.discrete else transient
        self._follow(begin, averaged=False)
        self._follow(begin + window, averaged=True)
        return Outcome(
            mean=np.where(self._going, self._moments.mean * present, np.nan),
            variance=np.where(self._going, self._moments.variance * present, np.nan),
            extinct_at=self._extinct_at,
            faults=self._faults,
        )

    def _follow(self, until: float, averaged: bool) -> None:
        stops = self._timing.clock(np.full(len(self._orbits), float(until)))
        while len(rows := np.flatnonzero(self._going & (self._orbits.clock < stops))):
            self._leg(rows, stops[rows], averaged)

    def _leg(self, rows: np.ndarray, stop: np.ndarray, averaged: bool) -> None:
        part = self._orbits.take(rows)
        system = part.system
        if system.discrete:
            length = np.clip(MAP_LEG_FACTOR * part.clock, FIRST_MAP_LEG, LONGEST_MAP_LEG)
            stop = np.minimum(stop, part.clock + length)
        # A flow takes longer to compile, so one kernel serves its transient too.
        watch = ["limits", "moments"] if averaged or not system.discrete else ["limits"]
        end = part.advance(
            watch,
            limits=take(self._limits, rows),
            stop=stop,
            budget=FLOW_LEG,
            tol=step_tolerance(part.stiff, self._tol, 0),
        )
        part.z = end["z"]
        part.clock = end["clock"]
        if not system.discrete:
            part.step = end["step"]
            part.stiff |= (end["status"] == PAUSED) & (end["limited"] > end["steps"] / 2)
            self._steps[rows] += end["steps"]
        self._orbits.put(rows, part)
        if averaged:
            totals = slice(system.n_entries, None)
            added = _Moments(end["weight"][0], end["means"][0, totals], end["variances"][totals])
            self._moments.put(rows, self._moments.take(rows).pooled(added))
        self._note_ends(rows, part, end["status"])

    def _note_ends(self, rows: np.ndarray, part: Orbits, status: np.ndarray) -> None:
        going = (status <= PAUSED) & (self._steps[rows] <= MAX_STEPS)
        died = status == BELOW_LIMIT
        t = self._timing.take(rows).time(part.clock)
        self._going[rows] = going
        self._extinct_at[rows[died]] = t[died]
        for at in np.flatnonzero(~going & ~died):
            self._faults[rows.item(at)] = _fault(part.take(np.array([at])), t[at], status[at])


def _fault(orbit: Orbits, t: float, status: np.ndarray) -> EvodynError:
    if broke_down(status):
        return breakdown(orbit, t, t, float(status))
    cause = "grows beyond 1e130" if status == OVERFLOW else "needs too many steps"
    return ConvergenceError(f"The run {cause} at t = {t:.6g}.")
