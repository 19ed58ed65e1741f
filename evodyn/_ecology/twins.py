"""The two copies of a shared class: see `_model/sharing.py`."""

import weakref

import numpy as np

from evodyn._ecology.conservation import sampled_changes
from evodyn._ecology.orbits import Orbits
from evodyn._errors import ModelError
from evodyn._model.model import Structure
from evodyn._model.states import entries_of
from evodyn._model.system import System
from evodyn._numerics.linalg import block

AGREE = 1e-9  # of the largest change of a pair, in any sample
_checked: "weakref.WeakSet[Structure]" = weakref.WeakSet()


def require_agreement(orbits: Orbits) -> None:
    """Raise unless both species' rules change it alike, at states round the first orbit's."""
    system = orbits.system
    structure = system.structure
    if not structure.twins.size or structure in _checked:
        return
    orbit = orbits.take(np.array([0]))
    sizes = np.abs(entries_of(system, orbit.z)[:, 0])
    sizes[sizes == 0] = sizes.max()
    with np.errstate(all="ignore"):
        (changes,) = sampled_changes(orbit, sizes, orbit.inspect(0)["edges"][-1, 0], twinned=True)
    copy, kept = changes[structure.twins]
    largest = np.nan_to_num(np.abs(kept)).max(axis=1, keepdims=True)
    apart = (np.abs(copy - kept) > AGREE * largest).any(axis=1)
    if apart.any():
        first, second = sorted(structure.twins[:, apart.argmax()].tolist())
        raise ModelError(
            f"The rules of {system.name_of(first)!r} and {system.name_of(second)!r} give the class "
            "that they share different changes. Each term for a pair of morphs must stand in both "
            "matrices, and in the pulses of both."
        )
    _checked.add(structure)


def on_the_kept(system: System, totals: np.ndarray) -> np.ndarray:
    """The same conserved totals, with no weight on the copies that a start does not read."""
    copies, kept = system.structure.twins
    totals = totals.copy()
    totals[:, kept] += totals[:, copies]
    totals[:, copies] = 0
    return totals


def with_gaps_closed(
    system: System, jacobian: np.ndarray, value: np.ndarray, logs: np.ndarray, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's equations, in which that of each copy says that it equals its twin.

    Its own would leave it free where the class renews itself, as when every host is born infected.
    """
    copies, kept = system.structure.twins
    if not len(copies):
        return jacobian, value
    both = active[copies] & active[kept]
    count = len(active)
    weight = np.abs(block(jacobian[:count], active)).max((0, 1))
    rows = (np.eye(count)[kept] - np.eye(count)[copies])[..., None] * weight
    jacobian, value = jacobian.copy(), value.copy()
    jacobian[copies] = np.where(both[:, None], rows, jacobian[copies])
    value[copies] = np.where(both, weight * (logs[kept] - logs[copies]), value[copies])
    return jacobian, value


def without_gaps(
    system: System, matrices: np.ndarray, active: np.ndarray, fastest: np.ndarray | float
) -> np.ndarray:
    """Matrices in logs, for the changes that keep twins equal: a gap is no mode of the ecology.

    Each copy gets the eigenvalue `fastest` instead. The rows of a block are on the last axis.
    """
    copies, kept = system.structure.twins
    if not len(copies):
        return matrices
    both = active[copies] & active[kept]
    matrices = matrices.copy()
    matrices[:, kept] += matrices[:, copies] * both
    left = np.ones_like(active)
    left[copies] = ~both
    return block(matrices, left, fastest)
