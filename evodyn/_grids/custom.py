"""A user's measure: compiled for many points if it can be, and otherwise called at each."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from evodyn._errors import ModelError
from evodyn._grids.pieces import Method, Piece, failure
from evodyn._grids.points import Points
from evodyn._grids.traced import Traced
from evodyn._invasion.estimate import Estimate
from evodyn._model.model import Model
from evodyn._model.values import as_dict
from evodyn._numerics.cancellation import checkpoint
from evodyn._numerics.tracing import is_traced

OPTIONS = ("start", "tol", "seed")


class Custom:
    """`measure(model)`, which is also given those of `start`, `tol` and `seed` that it names."""

    def __init__(self, measure: Any, samples: Points) -> None:
        if not callable(measure) or isinstance(measure, type):
            raise ModelError(
                "measure must be a function measure(model) -> dict, or ed.FixedHorizon(...), not "
                f"{measure!r}."
            )
        self._measure = measure
        self._samples = samples
        self.options = _options(measure)
        self._traced: Traced | None = None
        self._misshapen: str | None = None

    def method(self) -> Method:
        samples = self._samples
        self._traced = Traced.of(self._call, _rows(samples)) if len(samples.index) else None
        if self._misshapen:
            raise ModelError(self._misshapen)
        # A user's code may keep state, so it runs on one thread.
        return (
            Method(self._together, 1024)
            if self._traced
            else Method(self._one_by_one, 1, threaded=False)
        )

    def _call(self, params: Any, traits: Any, start: Any, seed: Any) -> dict[str, Any]:
        samples = self._samples
        tracing = is_traced(params)
        model = samples.model(params.copy(), traits)
        if tracing:  # A solver leaves its compiled system in this copy, and so gives itself away.
            model = Model.tree_unflatten(replace(model._structure), model.tree_flatten()[0])
        options = {"tol": samples.tol, "seed": seed if tracing else int(seed)}
        if "start" in self.options:
            named = samples.system.named(start.copy())
            own = [name for name in named if name in samples.system.names]
            densities = {name: named[name].reshape(samples.column(name)[1]) for name in own}
            sized = samples.sized
            options["start"] = densities if sized is None else sized.with_densities(densities)
        result = as_dict(self._measure(model, **{name: options[name] for name in self.options}))
        if tracing and model._structure.systems:
            raise TypeError("a solver must be free to raise at the point where it fails")
        if not isinstance(result, Mapping):
            message = (
                'The measure must return a dict such as {"fitness": 0.1}, not '
                f"{'None' if result is None else 'a ' + type(result).__name__}."
            )
            self._misshapen = message if tracing and is_traced(result) else self._misshapen
            raise ModelError(message)
        return _flat(result)

    def _together(self, points: Points) -> list[Piece]:
        assert self._traced
        return [Piece(points.index, self._traced(_rows(points)))]

    def _one_by_one(self, points: Points) -> list[Piece]:
        pieces = []
        for index, *row in zip(points.index, *_rows(points), strict=True):
            checkpoint()
            try:
                columns = {name: _cell(name, v)[None] for name, v in self._call(*row).items()}
                pieces.append(Piece(np.array([index]), columns))
            except Exception as error:
                pieces.append(failure(index, error))
        return pieces


def _rows(points: Points) -> list[np.ndarray]:
    return [points.params, points.traits, points.start, points.seeds]


def _options(measure: Callable[..., Any]) -> list[str]:
    try:
        signature = inspect.signature(measure)
    except ValueError:
        return []
    # What functools.partial has set stays as it is.
    given = getattr(measure, "keywords", {})
    options = [name for name in OPTIONS if name in signature.parameters and name not in given]
    try:
        signature.bind(None, **dict.fromkeys(options))
    except TypeError:
        raise ModelError(
            f"The measure takes {signature}. It must take the model, and may take start, tol and "
            "seed. Read a point's values from model.params and model.traits."
        ) from None
    return options


def _flat(result: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Inner dicts and the errors of estimates become entries of their own."""
    entries = []
    for key, value in result.items():
        name = f"{prefix}{key}"
        value = as_dict(value)
        if isinstance(value, Mapping):
            entries += _flat(value, f"{name}_").items()
        elif isinstance(value, Estimate):
            entries += [(name, value.value), (f"{name}_error", value.error)]
        else:
            entries.append((name, jnp.asarray(value) if is_traced(value) else value))
    if len(dict(entries)) < len(entries):
        raise ModelError(f"The measure's names clash: {[name for name, _ in entries]}. Rename one.")
    return dict(entries)


def _cell(name: str, value: Any) -> np.ndarray:
    """One point's value, as an array of booleans, of floats or of text."""
    try:
        array = np.array(np.nan if value is None else value)
        if array.dtype.kind in "biuf":
            return array if array.dtype == bool else array.astype(float)
        if array.dtype.kind in "OU":
            items = [np.nan if item is None else item for item in np.array(value, object).flat]
            items = [str(item) if isinstance(item, str) else float(item) for item in items]
            kind = object if any(isinstance(item, str) for item in items) else float
            return np.array(items, kind).reshape(array.shape)
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"The measure gave {name!r} a {type(value).__name__}. Give a real number, an Estimate, a "
        "boolean, text or None, or a list of them."
    )
