"""Following an orbit in rounds of growing length, until one kind of attractor claims it."""

from dataclasses import replace

import numpy as np

from evodyn._ecology import chaotic, cycle, divergence, equilibrium, quasiperiodic, stochastic
from evodyn._ecology.faults import check_period, check_start
from evodyn._ecology.motion import Setting
from evodyn._ecology.orbits import Verdict, Window
from evodyn._ecology.run import Run, levels
from evodyn._model.system import GONE
from evodyn._numerics.march import INVALID

RECOGNISERS = (equilibrium.recognise, cycle.recognise, chaotic.recognise, quasiperiodic.recognise)
FIRST_ROUND = 256
BUDGET = {"map": 2**22, "explicit": 2**20, "implicit": 2**15}


def search(setting: Setting, z: np.ndarray, tol: float, seed: int) -> Verdict:
    """Where the orbit from `z` settles."""
    timing = check_start(setting, z)
    check_period(setting, z, timing)
    run = Run(setting, z, timing, tol, seed)
    # Empty entries have log size −∞, and failed guesses overflow: both are handled by value.
    with np.errstate(all="ignore"):
        verdict = stochastic.settle(run) if setting.system.noisy else _follow(run)
    return _with_losses(run, replace(verdict, horizon=run.elapsed))


def _follow(run: Run) -> Verdict:
    steps, spent = FIRST_ROUND, 0
    while True:
        system = run.system
        run.advance(steps)
        if verdict := divergence.recognise(run):
            return verdict
        run.check_rules()
        for recognise in RECOGNISERS:
            if verdict := recognise(run):
                return verdict
            if run.moved() or run.status == INVALID:
                break
        method = "map" if system.discrete else "implicit" if system.stiff else "explicit"
        if run.steps - spent > BUDGET[method]:
            return run.unsettled("unresolved", _why_unresolved(run))
        run.round += 1
        steps = min(2 * steps, BUDGET[method] // 8)
        if method == "explicit" and run.round >= 4 and not run.moved() and _too_stiff(run):
            run.setting = run.setting._replace(system=system.stiffened)
            steps, spent, run.stride = FIRST_ROUND, run.steps, 1


def _too_stiff(run: Run) -> bool:
    """Whether the implicit method will repay its long compilation."""
    moves = np.abs(np.diff(levels(run.system, run.track.tail().states[[0, -1]]), axis=0))
    crawling = np.nanmax(moves, initial=0) < 0.05
    return (crawling or run.round >= 7) and run.stiffness() > 2


def _why_unresolved(run: Run) -> str:
    if run.growth > chaotic.STRETCHED:
        cause = (
            "It looks chaotic, but its averages keep drifting, as when a type is slowly excluded."
        )
    elif run.growth < -quasiperiodic.BOUNDED:
        cause = "Nearby orbits converge on it, but it does not close: it may be a very long cycle."
    else:
        cause = "It is still changing slowly, as it does very near a bifurcation."
    return (
        f"The orbit had not settled after {run.steps:,} steps, at t = {run.elapsed:.6g}. {cause} "
        "Look at it with ed.simulate, continue from here by passing this result as start=, or "
        "move the traits or parameters a little."
    )


def _with_losses(run: Run, verdict: Verdict) -> Verdict:
    """Name the species that are gone, and give them and all else that is absent a mean of zero."""
    system = run.system
    if run.tried["transient"] and verdict.kind != "chaotic":
        note = f"It was reached after a chaotic transient, within t = {run.elapsed:.6g}."
        verdict = replace(verdict, reason=f"{verdict.reason} {note}".strip())
    if verdict.orbit is None:
        return replace(verdict, last=run.z)
    states = np.atleast_2d(verdict.orbit.z)
    alive = states[:, : system.n_morphs].max(axis=0) > GONE / 2
    present = np.abs(verdict.means[: system.n_entries]) > 1e-290
    present[: system.n_densities] &= alive[system.owner]
    present &= ~(run.fading & ~states[:, system.n_morphs :].any(axis=0))
    species = np.array([alive[part].any() for part in system.morph_slices])
    kept = np.append(present, species)
    means, squares, error = (
        np.where(kept, values[: len(kept)], 0)
        for values in (verdict.means, verdict.squares, verdict.mean_error)
    )
    lost = tuple(name for name, left in zip(system.names, species, strict=False) if not left)
    verdict = replace(verdict, means=means, squares=squares, mean_error=error, lost=lost)
    if not species.any():
        reason = f"No species is left. {verdict.reason if run.tried['transient'] else ''}".strip()
        verdict = replace(verdict, kind="extinct", period=None, reason=reason)
        if isinstance(verdict.orbit, Window):  # Nothing was left whose divergence to measure.
            verdict = replace(verdict, lyapunov=np.nan)
    return replace(verdict, last=states[0])
