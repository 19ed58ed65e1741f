"""The free parameters of a fit as one vector, with their bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from evodyn._errors import ModelError, unknown_name
from evodyn._fitting.columns import split_index
from evodyn._fitting.observations import Entry, check_entry
from evodyn._model.model import Model
from evodyn._model.values import as_dict, as_numbers
from evodyn._numerics.tracing import is_traced, plain

MOST = 1000


class Unknowns:
    """`entries` names each number of `first`, the first guess, which lies from `low` to `high`."""

    def __init__(self, model: Model, free: Any, bounds: Any) -> None:
        free, bounds = as_dict(free), as_dict(bounds)
        if not isinstance(free, Mapping) or not free:
            raise ModelError(
                f'free must be a dict of first guesses such as {{"r": 1.0}}, not {free!r}.'
            )
        if is_traced((model, list(free.values()))):
            raise ModelError("ed.fit cannot be differentiated or compiled. Call it outside JAX.")
        bounds = {} if bounds is None else bounds
        if not isinstance(bounds, Mapping):
            raise ModelError(f'bounds must be a dict such as {{"r": (0, 2)}}, not {bounds!r}.')
        for name in bounds:
            if name not in free:
                raise unknown_name("free parameter", name, free)
        self.entries: list[Entry] = []
        self._shapes = {}
        parts = []
        for name, value in free.items():
            guess = as_numbers(value, f"The first guess of {name!r}")
            self.entries += _entries(model, name, guess.shape)
            self._shapes[name] = guess.shape
            parts.append(np.reshape([guess, *_limits(name, guess, bounds.get(name))], (3, -1)))
        self.first, self.low, self.high = np.hstack(parts)
        if len(self.entries) > MOST:
            raise ModelError(f"{len(self.entries):,} numbers are free, and the limit is {MOST:,}.")
        if len(set(self.entries)) < len(self.entries):
            raise ModelError("free names an array and one of its entries too. Keep one of them.")

    def split(self, vector: Any) -> dict[str, Any]:
        """A vector under the caller's names, in the shapes of the guesses."""
        parts = {}
        used = 0
        for name, shape in self._shapes.items():
            size = int(np.prod(shape))
            parts[name] = plain(vector[used : used + size].reshape(shape))
            used = used + size
        return parts

    def describe(self, vector: np.ndarray) -> str:
        return describe(self.entries, vector)


def describe(entries: list[Entry], values: np.ndarray) -> str:
    """Numbers with their names, for a message."""
    return ", ".join(f"{entry} = {value:.6g}" for entry, value in zip(entries, values, strict=True))


def with_entries(model: Model, entries: list[Entry], values: np.ndarray) -> Model:
    """A copy of the model with these numbers of its parameters changed."""
    params = {entry.name: np.array(model.params[entry.name]) for entry in entries}
    for entry, value in zip(entries, values, strict=True):
        params[entry.name][entry.place] = value
    return model.with_params(**params)


def _entries(model: Model, key: Any, shape: tuple[int, ...]) -> list[Entry]:
    name, index = (key, ()) if key in model.params else split_index(str(key))
    if name in model._defaults or name in model._structure.vectors:
        raise ModelError(f"{name!r} is a trait. Only parameters can be free.")
    if name not in model.params:
        raise unknown_name("parameter", name, model.params)
    entry = Entry.titled(model, name, index)
    if index:
        check_entry(entry, model, "The free entry")
    wanted = () if index else np.shape(model.params[name])
    if shape != wanted:
        example = entry._replace(place=(0,) * len(wanted))
        one = f", or free one entry, as in {example}" if wanted else ""
        raise ModelError(f"The first guess of {key!r} has shape {shape}. Give shape {wanted}{one}.")
    return [entry._replace(place=entry.place or inner) for inner in np.ndindex(shape)]


def _limits(name: str, guess: np.ndarray, given: Any) -> list[np.ndarray]:
    try:
        low, high = (None, None) if given is None else given
        pair = -np.inf if low is None else low, np.inf if high is None else high
        what = f"A bound of {name!r}"
        low, high = (np.broadcast_to(as_numbers(end, what), guess.shape) for end in pair)
    except (TypeError, ValueError):
        raise ModelError(
            f"The bounds of {name!r} must be a pair (low, high), not {given!r}."
        ) from None
    if not (low < high).all():
        raise ModelError(f"The bounds of {name!r} are {given!r}. Give the lower one first.")
    if not (np.isfinite(guess) & (guess >= low) & (guess <= high)).all():
        raise ModelError(
            f"The first guess of {name!r} is {guess.tolist()}. Give a finite value"
            + ("." if given is None else f" within its bounds {given!r}.")
        )
    return [low, high]
