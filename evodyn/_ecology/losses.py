"""Telling what an ensemble has lost for good from what is only in a trough."""

from typing import Any

import numpy as np

from evodyn._ecology.ensemble import Ensemble
from evodyn._ecology.run import FALLEN
from evodyn._ecology.verdicts import KINDS
from evodyn._model.states import living, without
from evodyn._model.system import GONE
from evodyn._numerics.samples import margin, mean

DEEP = 8 * FALLEN  # e-folds at which a class or a variable is suspected
UNDERFLOW = (
    "A variable falls below 1e-300, where it cannot be followed, although it would recover. Make "
    "it a Species, whose troughs may have any depth."
)


def drop_losers(ensemble: Ensemble) -> np.ndarray:
    """Remove what has fallen in most members, and cannot grow when rare among the settled rest.

    Returns which morphs have often fallen, or for a whole window, and are not known to recover.
    """
    system, count = ensemble.run.system, ensemble.run.system.n_densities
    share = ensemble.fallen().mean(1) * ~ensemble.faded_morphs()
    doubtful, losers = (share >= 0.25) | ensemble.sunk(), share >= 0.75
    for morph in np.flatnonzero(doubtful.any(1)).tolist():
        growth, doubt = _of_morph(ensemble.take(tested := doubtful[morph].copy()), morph)
        losers[morph, tested] &= growth < -doubt
        doubtful[morph, tested] &= ~(growth > doubt)
    faded = _faded_entries(ensemble)
    waiting = np.concatenate([losers[system.owner], faded[count:]])
    if waiting.any():  # A predator also declines for as long as its prey is in a trough.
        waiting &= (ensemble.windows >= 2) & ensemble.agree(waiting)
    faded = np.concatenate([faded[:count] | waiting[:count], waiting[count:]])
    ensemble.windows = np.where((faded & ~ensemble.faded).any(0), 0, ensemble.windows)
    ensemble.faded = ensemble.faded | faded
    ensemble.z = without(system, ensemble.z, ensemble.faded[:, None])
    return doubtful & ~ensemble.faded_morphs()


def revived(ensemble: Ensemble, among: np.ndarray) -> np.ndarray:
    """Of these rows, those in which something that was removed can grow after all, and is back."""
    run, system, count = ensemble.run, ensemble.run.system, ensemble.run.system.n_densities
    peaks, back = ensemble.peaks, np.zeros_like(ensemble.faded)
    removed, z = among & ensemble.faded_morphs() & (peaks > -np.inf), ensemble.z.copy()
    for morph in np.flatnonzero(removed.any(1)).tolist():
        trial, grows = ensemble.take(np.flatnonzero(removed[morph])), np.zeros_like(among)
        trial.z[morph] = 0
        grows[removed[morph]] = np.greater(*_of_morph(trial, morph))
        z[morph][:, grows] = peaks[morph, grows] - FALLEN / 2
        back[:count][system.owner == morph] = grows
    for entry in _variables(ensemble, among & ensemble.faded):
        tested, rare = among & ensemble.faded[entry], np.exp(run.peak[entry] - DEEP)
        back[entry, tested] = np.greater(*_of_variable(ensemble.take(tested), entry, rare[tested]))
        z[system.n_morphs + entry][:, back[entry]] = np.exp(run.peak[entry, back[entry]] - FALLEN)
    rows: Any = back.any(0)
    ensemble.z, ensemble.faded = z, ensemble.faded & ~back
    ensemble.upset(rows)
    return rows


def _faded_entries(ensemble: Ensemble) -> np.ndarray:
    """The classes, and the variables that would not recover, which are all but gone."""
    run, system, count = ensemble.run, ensemble.run.system, ensemble.run.system.n_densities
    sizes, rare = np.abs(ensemble.z[system.n_morphs :]), np.exp(run.peak - DEEP)
    rare[:count] = np.exp(-DEEP)
    faded: Any = (sizes < rare[:, None]).all(1) & sizes.any(1)
    # A flow empties nothing for a whole window, unless it has left the range of a float.
    void = ((sizes == 0) & (ensemble.squares[1, : len(sizes)] == 0)).any(1) & (rare > 0)
    void &= ~ensemble.faded & (not system.discrete)
    for entry in _variables(ensemble, faded | void):
        tested, recovers = faded[entry] | void[entry], np.zeros(len(run.open), bool)
        growth, doubt = _of_variable(ensemble.take(tested), entry, rare[entry, tested])
        recovers[tested] = growth > doubt
        faded[entry] &= ~recovers
        for part in run.where(run.open & recovers & void[entry]):
            part.decide(KINDS.index("unresolved"), reason=UNDERFLOW)
    return faded


def _variables(ensemble: Ensemble, marked: np.ndarray) -> list[int]:
    """Those among the entries that are marked in any row."""
    system = ensemble.run.system
    return [entry for entry in range(system.n_densities, system.n_entries) if marked[entry].any()]


def _of_morph(ensemble: Ensemble, morph: int) -> tuple[np.ndarray, np.ndarray]:
    rare, there = ensemble.z.copy(), living(ensemble.run.system, ensemble.z)[morph]
    rare[morph, there] = -1e6
    return _summary(np.where(there, (ensemble.follow(rare)["z"] - rare)[morph], GONE))


def _of_variable(ensemble: Ensemble, entry: int, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rare, at = ensemble.z.copy(), ensemble.run.system.n_morphs + entry
    rare[at] = np.copysign(size, rare[at])
    return _summary(np.log(np.abs(ensemble.follow(rare)["z"][at]) / size))


def _summary(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean log growth in a window, and a generous margin."""
    changes = np.where(changes > GONE / 2, changes, -1e6)
    return mean(changes), 1.5 * margin(changes)
