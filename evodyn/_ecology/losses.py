"""Telling what an ensemble has lost for good from what is only in a trough.

Whatever has fallen far is made rare, and followed for a window. It is removed only if it does not
grow, and is tested again once the rest has settled.

Populations are morphs here, and their logs hold any trough. The variables that are left are plain
numbers: those that are fed, and any whose closure could not be proved, as through a callback. They
get the same test, since one that is set to zero by mistake may never leave it.
"""

from typing import NamedTuple

import numpy as np

from evodyn._ecology.ensemble import Ensemble
from evodyn._ecology.run import FALLEN
from evodyn._ecology.verdicts import KINDS
from evodyn._model.states import living, without
from evodyn._model.system import GONE
from evodyn._numerics.samples import margin, mean

DEEP = 8 * FALLEN  # e-folds at which a class or a variable is suspected
DOUBTFUL_SHARE = 0.25  # of the members in which a morph has fallen, for it to be tested
LOSING_SHARE = 0.75  # and for it to be removed
RARE_LOG = -1e6  # the log density of a morph that is tested, which no window makes felt
CAUTION = 1.5  # times the 95% margin, since a type is tested in many windows

UNDERFLOW = (
    "A variable falls below 1e-300, where it cannot be followed, although it may recover. Only "
    "a population has troughs of any depth: a variable that starts at 0 or more, that nothing "
    "else feeds, and whose rule does not read it through a callback or a loop."
)


class Growth(NamedTuple):
    """The mean log growth in a window of something rare, and a generous margin, for each row."""

    mean: np.ndarray
    margin: np.ndarray

    @classmethod
    def of(cls, changes: np.ndarray) -> "Growth":
        """From the change of its log in each member."""
        changes = np.where(changes > GONE / 2, changes, RARE_LOG)
        return cls(mean(changes), CAUTION * margin(changes))

    @property
    def grows(self) -> np.ndarray:
        return self.mean > self.margin

    @property
    def declines(self) -> np.ndarray:
        return self.mean < -self.margin


def drop_losers(ensemble: Ensemble) -> np.ndarray:
    """Remove what has fallen in most members, and cannot grow when rare among the settled rest.

    Returns which morphs have often fallen, or for a whole window, and are not known to recover.
    """
    system = ensemble.run.system
    losers, doubtful = _falling_morphs(ensemble)
    classes = _faded_classes(ensemble)
    leaving = np.concatenate([losers[system.owner], _faded_variables(ensemble)])
    if leaving.any():  # A predator also declines for as long as its prey is in a trough.
        leaving &= (ensemble.windows >= 2) & ensemble.agree(leaving)
    leaving[: system.n_densities] |= classes
    changed = (leaving & ~ensemble.faded).any(0)
    ensemble.windows = np.where(changed, 0, ensemble.windows)
    ensemble.faded = ensemble.faded | leaving
    ensemble.z = without(system, ensemble.z, ensemble.faded[:, None])
    return doubtful & ~ensemble.faded_morphs()


def revived(ensemble: Ensemble, among: np.ndarray) -> np.ndarray:
    """Of these rows, those in which something that was removed can grow after all, and is back."""
    run, system = ensemble.run, ensemble.run.system
    z = ensemble.z.copy()
    back = np.zeros_like(ensemble.faded)
    peaks = ensemble.peaks
    removed = among & ensemble.faded_morphs() & (peaks > -np.inf)
    for morph in np.flatnonzero(removed.any(1)).tolist():
        trial = ensemble.take(np.flatnonzero(removed[morph]))
        trial.z[morph] = 0  # It is there again, to be made rare.
        grows = np.zeros_like(among)
        grows[removed[morph]] = _growth_of_morph(trial, morph).grows
        z[morph][:, grows] = peaks[morph, grows] - FALLEN / 2
        back[: system.n_densities][system.owner == morph] = grows
    for entry in range(system.n_densities, system.n_entries):
        tested = among & ensemble.faded[entry]
        if tested.any():
            back[entry] = _recovers(ensemble, entry, tested)
            peak = run.peak[entry, back[entry]]
            z[system.n_morphs + entry][:, back[entry]] = np.exp(peak - FALLEN)
    rows = np.logical_or.reduce(back)
    ensemble.z = z
    ensemble.faded = ensemble.faded & ~back
    ensemble.upset(rows)
    return rows


def _falling_morphs(ensemble: Ensemble) -> tuple[np.ndarray, np.ndarray]:
    """Those that are to be removed, and those that have fallen and are not known to recover."""
    share = np.where(ensemble.faded_morphs(), 0, ensemble.fallen().mean(1))
    losers = share >= LOSING_SHARE
    doubtful = (share >= DOUBTFUL_SHARE) | ensemble.sunk()
    for morph in np.flatnonzero(doubtful.any(1)).tolist():
        tested = doubtful[morph].copy()
        growth = _growth_of_morph(ensemble.take(tested), morph)
        losers[morph, tested] &= growth.declines
        doubtful[morph, tested] &= ~growth.grows
    return losers, doubtful


def _faded_classes(ensemble: Ensemble) -> np.ndarray:
    """The classes that hold next to none of their morph, in every member."""
    system = ensemble.run.system
    fractions = np.abs(ensemble.z[system.n_morphs :][: system.n_densities])
    return (fractions < np.exp(-DEEP)).all(1) & fractions.any(1)


def _faded_variables(ensemble: Ensemble) -> np.ndarray:
    """Those that are all but gone, and would not recover. One that underflows ends its row."""
    run, system = ensemble.run, ensemble.run.system
    faded = np.zeros((system.n_entries - system.n_densities, len(run.open)), bool)
    for at, entry in enumerate(range(system.n_densities, system.n_entries)):
        sizes = np.abs(ensemble.z[system.n_morphs + entry])
        rare = np.exp(run.peak[entry] - DEEP)
        deep = (sizes < rare).all(0) & sizes.any(0)
        underflowed = _underflowed(ensemble, entry) & (rare > 0)
        tested = deep | underflowed
        if not tested.any():
            continue
        recovers = _recovers(ensemble, entry, tested)
        faded[at] = deep & ~recovers
        for part in run.where(run.open & recovers & underflowed):
            part.decide(KINDS.index("unresolved"), reason=UNDERFLOW)
    return faded


def _underflowed(ensemble: Ensemble, entry: int) -> np.ndarray:
    """A flow empties nothing for a whole window, unless it has left the range of a float."""
    system = ensemble.run.system
    if system.discrete:
        return np.zeros(len(ensemble.span), bool)
    empty = (ensemble.z[system.n_morphs + entry] == 0) & (ensemble.squares[1, entry] == 0)
    return empty.any(0) & ~ensemble.faded[entry]


def _growth_of_morph(ensemble: Ensemble, morph: int) -> Growth:
    there = living(ensemble.run.system, ensemble.z)[morph]
    rare = ensemble.z.copy()
    rare[morph, there] = RARE_LOG
    changes = (ensemble.follow(rare)["z"] - rare)[morph]
    return Growth.of(np.where(there, changes, GONE))


def _recovers(ensemble: Ensemble, entry: int, tested: np.ndarray) -> np.ndarray:
    """In which of the `tested` rows a variable grows when it is rare, or may do."""
    size = np.exp(ensemble.run.peak[entry, tested] - DEEP)
    trial = ensemble.take(tested)
    at = ensemble.run.system.n_morphs + entry
    rare = trial.z.copy()
    rare[at] = np.copysign(size, rare[at])
    changes = np.log(np.abs(trial.follow(rare)["z"][at]) / size)
    # Where it underflows in one member and grows in another, the sign of the mean is unknown.
    unknown = (changes == -np.inf).any(0) & (changes > 0).any(0)
    recovers = np.zeros_like(tested)
    recovers[tested] = Growth.of(changes).grows | unknown
    return recovers
