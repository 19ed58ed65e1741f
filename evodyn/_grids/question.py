"""All that the numbers in a store depend on, in the words of the error for a store that differs."""

import hashlib
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from evodyn._grids.horizon import FixedHorizon
from evodyn._grids.points import Grid
from evodyn._model.community import Community
from evodyn._numerics.identity import digest_of
from evodyn._version import __version__

EVODYN, JAX, PYTHON = "evodyn's version", "JAX's version", "Python's version"
RULES, MEASURE, DERIVE = "the model", "the measure", "the derive function"
RESOLUTION, SIZES = "the resolution", "the distribution of sizes at the start"
FUNCTION = "a function"
LISTED = 8  # values of an array that are written out
LONGEST, SHOWN = 60, 40  # the characters of a value that is shown whole, and of one that is not

Manifest = Mapping[str, Any]


class Question:
    """`measure` is a survey's, or words for one of evodyn's own.

    `digest` covers the user's functions as they are now, and what else no setting names.
    """

    def __init__(self, grid: Grid, measure: Any, derive: Callable[..., Any] | None) -> None:
        program = Community.of(grid.model, None).system.program
        self._settings = {
            RULES: f"rules #{program.fingerprint[:16]}",
            **_of_grid(grid),
            **_of_model(grid),
            **_of_measure(measure),
            **({} if derive is None else {DERIVE: FUNCTION}),
        }
        self._versions = {
            EVODYN: __version__,
            JAX: jax.__version__,
            PYTHON: f"{sys.version_info.major}.{sys.version_info.minor}",
        }
        functions = [one for one in (measure, derive, *program.callbacks) if callable(one)]
        self._held = functions, grid.model._structure.declared()
        self.digest = self.digest_now()

    def digest_now(self) -> str:
        return digest_of(self._held)

    def manifest(self) -> dict[str, str]:
        return self._versions | self._settings

    def shares_methods(self, stored: Manifest) -> bool:
        """Whether rules have the same fingerprints here as there, and give the same numbers."""
        return all(stored.get(name) == self._versions[name] for name in (EVODYN, JAX))

    def shares_digests(self, stored: Manifest) -> bool:
        """Whether functions have the same digests too."""
        return self.shares_methods(stored) and stored.get(PYTHON) == self._versions[PYTHON]

    def differences(self, stored: Manifest) -> list[str]:
        """What is known to differ, in words."""
        unknowable = {*self._versions}
        if not self.shares_methods(stored):
            unknowable.add(RULES)
        if PYTHON not in stored:
            stored = _upgraded(stored)
            unknowable |= {RESOLUTION, SIZES}
        return [
            f"{name} was {stored.get(name, 'absent')} and is now {now}"
            for name in {**self._settings, **stored}
            if name not in unknowable
            if stored.get(name, "absent") != (now := self._settings.get(name, "absent"))
        ]


def _upgraded(stored: Manifest) -> Manifest:
    """A manifest of 0.2.3 or earlier, without its notes on rules and functions."""
    notes = (f"{RULES} (", f"{MEASURE}'s value of", f"{DERIVE}'s value of", "what its functions")
    kept = {name: value for name, value in stored.items() if not name.startswith(notes)}
    if not str(kept.get(MEASURE)).startswith(("the attractor", "the regimes of", "FixedHorizon")):
        kept[MEASURE] = FUNCTION
    return kept | ({DERIVE: FUNCTION} if DERIVE in kept else {})


def _of_grid(grid: Grid) -> dict[str, str]:
    return {
        "the grid": ", ".join(grid.axes),
        **{f"the grid of {name!r}": _summary(axis) for name, axis in grid.axes.items()},
        "the tolerance (tol)": repr(grid.tol),
        "the seed": str(grid.seed),
        "the start": _summary(grid.start),
        **({} if grid.sizes is None else {SIZES: f"#{digest_of(grid.sizes)}"}),
    }


def _of_model(grid: Grid) -> dict[str, str]:
    structure = grid.model._structure
    parts = {}
    for name, value in grid.defaults().items():
        if name not in grid.axes:
            what = "trait" if name in structure.traits else "parameter"
            parts[f"the model's {what} {name!r}"] = _summary(value)
    parts["the model's names"] = _summary(list(grid.defaults()))
    parts["the model's bounds"] = _summary([one.bounds for one in structure.traits.values()])
    if resolution := max(getattr(one, "resolution", None) or 0 for one in structure.species):
        parts[RESOLUTION] = str(resolution)
    return parts


def _of_measure(measure: Any) -> dict[str, str]:
    if isinstance(measure, FixedHorizon):
        settings = {f"{MEASURE}'s {k}": _summary(v) for k, v in measure._settings().items()}
        return {MEASURE: "FixedHorizon", **settings}
    if isinstance(measure, str):
        return {MEASURE: measure}
    return {MEASURE: "the attractor" if measure is None else FUNCTION}


def _summary(value: Any) -> str:
    """Plain data as text that is short, and differs if they do. Stores of every release hold it."""
    text = _text(value)
    return (
        text if len(text) <= LONGEST else f"{text[:SHOWN]}… #{_hash(text.encode(errors='replace'))}"
    )


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(map(_text, value.items()))}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    array = np.asarray(value)
    if array.size <= LISTED:
        return repr(value if type(value) is str else array.tolist())
    first = array.item(0)
    last = array.item(-1)
    return f"{array.size} values from {first!r} to {last!r} #{_hash(array.tobytes())}"


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
