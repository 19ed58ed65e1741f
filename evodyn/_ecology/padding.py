"""Fitting a system's arrays to the wider one that kernels run, which has more morphs."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from evodyn._model.system import PADDING, System
from evodyn._numerics.lanes import Arrays

# What the axis before the lanes runs over, in each array that depends on the numbers of morphs.
_AXES: dict[str, str] = {
    **dict.fromkeys(("y", "floor", "watched", "low", "high", "change", "jacobian"), "entries"),
    **dict.fromkeys(("logs", "swings", "limits"), "morphs"),
    **dict.fromkeys(("means", "variances"), "observed"),
    "traits": "traits",
}


class _Axis(NamedTuple):
    """The places on a padded axis that are `real`, and the `nearest` real item before each."""

    real: np.ndarray
    nearest: np.ndarray


def padded(system: System, given: Arrays) -> Arrays:
    """A kernel's arguments. A padding morph has the last real one's traits, and is else nothing."""
    if system.padded is system:
        return given
    axes = _axes(system)
    return given | {
        name: _widened(name, given[name], axes[_AXES[name]]) for name in given.keys() & _AXES
    }


def unpadded(system: System, end: Arrays) -> Arrays:
    """A kernel's results, for the real morphs alone."""
    if system.padded is system:
        return end
    axes = _axes(system)
    end = end | {name: end[name][..., axes[_AXES[name]].real, :] for name in end.keys() & _AXES}
    if "jacobian" in end:  # It has the entries on two axes.
        end["jacobian"] = end["jacobian"][axes["entries"].real]
    return end


def _widened(name: str, values: Any, axis: _Axis) -> np.ndarray:
    if name == "traits":
        return values[..., axis.nearest, :]
    shape = *values.shape[:-2], len(axis.nearest), values.shape[-1]
    wide = np.full(shape, PADDING if name == "logs" else 0.0)
    wide[..., axis.real, :] = values
    return wide


@lru_cache(maxsize=256)
def _axes(system: System) -> dict[str, _Axis]:
    wide = system.padded
    morphs = np.concatenate(
        [np.arange(width) < count for count, width in zip(system.morphs, wide.morphs, strict=True)]
    )
    entries = np.append(morphs[wide.owner], np.ones(wide.n_entries - wide.n_densities, bool))
    traits = [
        np.tile(morphs[part], len(one.traits))
        for part, one in zip(wide.morph_slices, system.structure.species, strict=True)
    ]
    is_real = {
        "morphs": morphs,
        "entries": entries,
        "traits": np.concatenate(traits),
        "observed": np.append(entries, np.ones(len(system.morphs), bool)),
    }
    return {
        name: _Axis(np.flatnonzero(marks), np.cumsum(marks) - 1) for name, marks in is_real.items()
    }
