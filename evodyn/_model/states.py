"""Reading and changing states on the host. A state lies on the first axis, as in a `System`."""

import numpy as np

from evodyn._model.system import GONE, System


def over_classes(system: System, values: np.ndarray, join: np.ufunc = np.add) -> np.ndarray:
    """The entries' values joined within each morph."""
    if system.n_densities == system.n_morphs:
        return values[: system.n_morphs]
    return join.reduceat(values[: system.n_densities], system.first_entries)


def over_morphs(system: System, values: np.ndarray, join: np.ufunc = np.add) -> np.ndarray:
    """The morphs' values joined within each species."""
    if system.n_morphs == len(system.morphs):
        return values
    return join.reduceat(values, [part.start for part in system.morph_slices])


def living(system: System, z: np.ndarray) -> np.ndarray:
    """Which morphs are there."""
    return z[: system.n_morphs] > GONE / 2


def possible(system: System, z: np.ndarray) -> np.ndarray:
    """Which entries are variables, or classes of a morph that is there."""
    there = np.ones((system.n_entries, *z.shape[1:]), bool)
    there[: system.n_densities] = z.take(system.owner, 0) > GONE / 2
    return there


def state_of(system: System, entries: np.ndarray) -> np.ndarray:
    """The state with these entries."""
    totals = over_classes(system, entries)
    safe = np.where(totals > 0, totals, 1)
    fractions = entries[: system.n_densities] / safe[system.owner]
    logs = np.where(totals > 0, np.log(safe), GONE)
    return np.concatenate([logs, fractions, entries[system.n_densities :]])


def entries_of(system: System, z: np.ndarray) -> np.ndarray:
    """The entries of a state, with exact zeros for what is absent."""
    entries = z[system.n_morphs :].copy()
    with np.errstate(over="ignore", invalid="ignore"):
        entries[: system.n_densities] *= np.exp(z[system.owner])
    return entries


def observed(system: System, entries: np.ndarray) -> np.ndarray:
    """The entries, and then each species' total."""
    return np.concatenate([entries, over_morphs(system, over_classes(system, entries))])


@np.errstate(divide="ignore")
def levels(system: System, z: np.ndarray) -> np.ndarray:
    """The log of each entry's size: −∞ where it is absent."""
    logs = np.log(np.abs(z[system.n_morphs :]))
    logs[: system.n_densities] += z.take(system.owner, 0)
    return np.where(logs > GONE / 2, logs, -np.inf)


def without(system: System, z: np.ndarray, faded: np.ndarray) -> np.ndarray:
    """A state with the faded entries removed. A morph that loses every class is gone."""
    if not faded.any():
        return z
    kept = np.where(faded, 0, z[system.n_morphs :])
    gone = over_classes(system, kept) == 0
    # A morph that is gone keeps its fractions, as a trace too faint to matter.
    kept[: system.n_densities] += gone[system.owner] * z[system.n_morphs :][: system.n_densities]
    return np.concatenate([np.where(gone, GONE, z[: system.n_morphs]), kept])
