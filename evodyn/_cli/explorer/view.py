"""What the page shows. Every request carries all of it, so the server remembers nothing."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from evodyn._cli.common import load
from evodyn._errors import ModelError
from evodyn._invasion.spans import trait_span
from evodyn._model.community import Community
from evodyn._model.equations.typeset import mathml
from evodyn._model.model import Model


class Change(NamedTuple):
    """A slider's value. `entry` is its place in a flattened array, and 0 for one number."""

    name: str
    entry: int
    value: float


class View(NamedTuple):
    """The command gives `name`, `settings`, `tol` and `seed`. The page may change the rest."""

    name: str
    settings: tuple[str, ...]
    tol: float
    seed: int
    equations: str | None = None
    changes: tuple[Change, ...] = ()
    trait: str | None = None
    span: tuple[float, float] | None = None

    @property
    def solver(self) -> dict[str, Any]:
        return {"tol": self.tol, "seed": self.seed}

    def written(self) -> Model:
        """The model before any slider has moved."""
        if self.equations is None:
            return _loaded(self.name, self.settings)
        return _parsed(self.equations)

    def changed(self) -> dict[str, np.ndarray]:
        """The whole value of each parameter or trait whose slider has moved."""
        written, changed = values_of(self.written()), {}
        for name, entry, value in self.changes:
            if name not in written or not 0 <= entry < written[name].size:
                raise ModelError(f"The model has no entry {entry} of {name!r}. Reload the page.")
            changed.setdefault(name, written[name].copy()).flat[entry] = value
        return changed

    def model(self) -> Model:
        model, params = self.written(), self.changed()
        traits = {name: params.pop(name) for name in model.traits if name in params}
        return model.with_params(**params).with_traits(**traits)

    def plotted(self) -> str:
        if self.trait is None:
            raise ModelError("The model has no traits, so nothing evolves.")
        return self.trait

    def limits(self) -> tuple[float, float]:
        """The ends of the plot's axes."""
        return self.span or trait_span(Community.of(self.written(), None), self.plotted())

    def without_resident(self) -> "View":
        """The same view for every click on the plot."""
        return self._replace(changes=tuple(one for one in self.changes if one.name != self.trait))

    def checked(self) -> "View":
        structure = self.model()._structure
        if self.trait is not None:
            structure.owner(self.trait)
        if self.span is not None:
            if not self.span[0] < self.span[1]:
                raise ModelError("The plot's range must go from a lower value to a higher one.")
            structure.trait_values(self.plotted(), self.span)
        return self

    def updated(self, sent: Any) -> "View":
        """The view that the page asks for."""
        try:
            equations, trait, span = sent["equations"], sent["trait"], sent["span"]
            changes = tuple(Change(str(k), int(i), float(v)) for k, i, v in sent["changes"])
            if span is not None:
                low, high = map(float, span)
                span = low, high
            if not isinstance(trait, str | None) or type(equations) is not type(self.equations):
                raise TypeError
        except (TypeError, ValueError, KeyError, OverflowError):
            raise ModelError("The request is not a view of this model. Reload the page.") from None
        return self._replace(equations=equations, changes=changes, trait=trait, span=span)

    def for_the_page(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("equations", "changes", "trait", "span")}


def first_view(
    name: str, settings: Sequence[str], trait: str | None, tol: float, seed: int
) -> View:
    """The view that the command asks for."""
    model = _loaded(name, tuple(settings))
    trait = next(iter(model.traits), None) if trait is None else trait
    view = View(name, tuple(settings), tol, seed, trait=trait)
    if (equations := model.equations) is None:
        return view.checked()
    equations = re.sub(r"\r\n?", "\n", equations)  # as a browser's box has it
    # The text may be edited, so --set moves the sliders and leaves the text as it is.
    written, changes = values_of(_parsed(equations)), []
    for key, value in values_of(model).items():
        if value.shape != written[key].shape:
            raise ModelError(f"{key!r} is one number in the equations. Set it to one number.")
        changes += [Change(key, 0, float(value))] * bool(value != written[key])
    return view._replace(settings=(), equations=equations, changes=tuple(changes)).checked()


def values_of(model: Model) -> dict[str, np.ndarray]:
    """Every trait's default and every parameter."""
    values = {name: trait.default for name, trait in model.traits.items()} | model.params
    return {name: np.array(value, float) for name, value in values.items()}


def controls(view: View) -> dict[str, Any]:
    """What the page needs to lay out a model: its values, bounds and typeset equations."""
    model = view.written()
    community = Community.of(model, None)
    entries = {
        name: {"name": name, "shape": value.shape, "values": value.ravel()}
        for name, value in values_of(model).items()
    }
    return {
        "traits": [
            entries[name] | {"bounds": trait.bounds, "span": trait_span(community, name)}
            for name, trait in model.traits.items()
        ],
        "params": [entries[name] for name in model.params],
        "mathml": view.equations and mathml(view.equations),
    }


@lru_cache(maxsize=1)
def _loaded(name: str, settings: tuple[str, ...]) -> Model:
    return load(name, settings)


@lru_cache(maxsize=16)
def _parsed(equations: str) -> Model:
    return Model.from_equations(equations)
