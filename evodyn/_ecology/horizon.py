"""Runs of a fixed length, which end early if a species falls below its limit.

A limit of NaN is none. Maps run many at a time here, and flows one by one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.attractor import start_state
from evodyn._ecology.faults import check_period, check_start
from evodyn._ecology.kernels import FLAT, NO_AVERAGE, RECORDED
from evodyn._ecology.map_batch.divergence import log_states, next_state
from evodyn._ecology.map_batch.steps import Orbits, full_width, next_entries, totals
from evodyn._ecology.run import Run, Track
from evodyn._errors import ConvergenceError
from evodyn._model.community import Community
from evodyn._model.system import CEILING, GONE, System
from evodyn._numerics.lanes import Arrays, iterate
from evodyn._numerics.march import DONE, OVERFLOW
from evodyn._numerics.stacks import take

SHALLOW = 1e-130  # a run that ends below this never comes near the floor of plain densities
LEG = 2**14
MAX_STEPS = 2**24


class Outcome(NamedTuple):
    """For each run: its species' mean and variance, when it died, and whether it broke down."""

    mean: np.ndarray
    variance: np.ndarray
    extinct_at: np.ndarray
    broken: np.ndarray

    @classmethod
    def unknown(cls, runs: int, species: int) -> "Outcome":
        mean, variance = np.full((2, runs, species), np.nan)
        return cls(mean, variance, np.full(runs, np.nan), np.zeros(runs, bool))


def _step(
    static: tuple[System, bool], fixed: Arrays, now: Arrays, index: Array, _: Array
) -> Arrays:
    (system, in_logs), x = static, now["x"]
    sizes = x[: system.n_morphs] if in_logs else totals(system, x)
    going = jnp.all(sizes >= fixed["limits"])
    if in_logs:
        going &= jnp.all(sizes <= CEILING) & jnp.all(jnp.abs(x[len(sizes) :]) <= np.exp(CEILING))
    elif system.n_entries > system.n_densities:
        going &= jnp.all(x == x)
    # Measured from a value within the window, a small variance loses no digits.
    offset = (jnp.exp(sizes) if in_logs else sizes) - fixed["centre"]
    new = (next_state if in_logs else next_entries)(system, fixed, x, index)
    return {
        "x": jnp.where(going, new, x),
        "life": now["life"] + going,
        "sums": now["sums"] + offset,
        "squares": now["squares"] + offset**2,
    }


def run_maps(
    system: System,
    orbits: Orbits,
    limits: np.ndarray,
    transient: int,
    window: int,
    pulse: Callable[[], None],
) -> Outcome:
    """Average over steps `transient` + 1 to `transient` + `window`."""
    outcome = Outcome.unknown(*limits.shape)
    deep = (~(limits >= SHALLOW) & (totals(system, orbits.x) > 0)).any(axis=1)
    first, last = transient + 1, transient + window + 1
    stops = sorted({first, last, *range(0, last, LEG), *(n for n in (64, 256) if n < first)})
    for in_logs in False, True:
        rows = np.flatnonzero(deep == in_logs)
        if not len(rows):
            continue
        x, lowest = take(orbits.x, rows), np.fmax(take(limits, rows), -np.inf)
        if in_logs:
            logs = np.where(lowest > 0, np.log(np.where(lowest > 0, lowest, 1)), GONE / 2)
            x, lowest = log_states(system, x), np.where(lowest < 0, -np.inf, logs)
        zero = np.zeros_like(lowest)
        now, centre = {"x": x, "life": zero[:, 0], "sums": zero, "squares": zero}, zero
        for t, stop in zip(stops, stops[1:], strict=False):
            pulse()
            if t == first:
                centre = _sizes(system, now["x"], in_logs)
                centre = np.exp(np.minimum(centre, CEILING)) if in_logs else centre
                now["sums"] = now["squares"] = np.zeros_like(centre)
            fixed = orbits.take(rows)._replace(t=np.full(len(rows), t))
            fixed = fixed.fixed(limits=lowest, centre=centre)
            now = iterate(_step, (system, in_logs), fixed, now, stop - t, full_width(system))
            if not (ended := now["life"] < stop).any():
                continue
            died = ended & (_sizes(system, now["x"], in_logs) < lowest).any(axis=1)
            outcome.extinct_at[rows[died]] = now["life"][died]
            outcome.broken[rows[ended & ~died]] = True
            rows, lowest, centre = (take(one, ~ended) for one in (rows, lowest, centre))
            now = {name: take(values, ~ended) for name, values in now.items()}
        outcome.mean[rows] = centre + now["sums"] / window
        outcome.variance[rows] = now["squares"] / window - (now["sums"] / window) ** 2
    return outcome


def _sizes(system: System, x: np.ndarray, in_logs: bool) -> np.ndarray:
    return x[:, : system.n_morphs] if in_logs else totals(system, x)


def run_flow(
    community: Community,
    start: np.ndarray,
    limits: np.ndarray,
    transient: float,
    window: float,
    tol: float,
    pulse: Callable[[], None],
) -> Outcome:
    """Average over the `window` of time that follows the `transient`."""
    system = community.system
    setting, z = start_state(community, system.named(start))
    timing = check_start(setting, z)
    if system.forced:
        check_period(setting, z, timing)
    # A free flow may have a trend, so its clock must never be wound back.
    run = Run(setting, z, timing._replace(strobe=timing.strobe or 2**1000), tol, 0)
    outcome, sums, clock = Outcome.unknown(1, len(limits)), np.zeros((2, len(limits))), 0.0
    part = slice(system.n_entries, system.n_entries + len(limits))
    with np.errstate(all="ignore"):
        for until, averaging in (transient, NO_AVERAGE), (transient + window, FLAT):
            while (span := timing.clock(until) - clock) > 0:
                pulse()
                stretch = run.advance(RECORDED - 2, span, averaging)
                crossed = _crossing(run.track, np.log(limits))
                if crossed is not None:
                    outcome.extinct_at[0] = timing.time(clock + crossed)
                    return outcome
                _check(run)
                weight = (until - timing.time(clock)) / window
                sums += weight * np.array([stretch.means[part], stretch.squares[part]])
                clock = timing.clock(until) if run.status == DONE else clock + run.span
    mean = np.where(totals(system, start) > 0, sums[0], 0)
    outcome.mean[0], outcome.variance[0] = mean, sums[1] - mean**2
    return outcome


def _check(run: Run) -> None:
    """Raise if the run cannot go on, and change to the implicit method if it is stiff."""
    if run.status == OVERFLOW or run.steps > MAX_STEPS:
        cause = "grows beyond 1e130" if run.status == OVERFLOW else "needs too many steps"
        raise ConvergenceError(f"The run {cause} at t = {run.elapsed:.6g}.")
    run.check_rules()
    if run.status != DONE and not run.system.stiff and run.stiffness() > 2:
        run.setting = run.setting._replace(system=run.system.stiffened)


def _crossing(track: Track, limits: np.ndarray) -> float | None:
    """How long after its start a track first fell below any of the limits on its log totals."""
    from scipy.interpolate import CubicSpline

    clocks, kept = np.unique(track.clocks - track.clocks[0], return_index=True)
    heights = track.states[kept, : len(limits)] - limits
    times = []
    for height in heights.T[(heights < 1).any(axis=0)]:
        if height[0] < 0:
            return 0.0
        if len(clocks) > 1:  # A trough may lie between two steps.
            times += list(CubicSpline(clocks, height).roots(extrapolate=False))
    return min(times, default=None)
