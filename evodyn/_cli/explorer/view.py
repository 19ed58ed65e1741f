"""What the page shows. Every request carries all of it, so no answer is for another."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from evodyn._cli.explorer.versions import ModelFile, Version, numbers_of
from evodyn._errors import ModelError
from evodyn._invasion.spans import trait_span
from evodyn._model.axes import Axis
from evodyn._model.community import Community
from evodyn._model.equations.slots import slots
from evodyn._model.loading import _find, is_text
from evodyn._model.model import Model
from evodyn._model.parts import Entry
from evodyn._model.vectors import Vector, completed, spread, spread_names

SHARE_DIGITS = 12  # to which views are told apart


class Change(NamedTuple):
    """A slider's value. `entry` is its place in a flattened array, and 0 for one number."""

    name: str
    entry: int
    value: float


class View(NamedTuple):
    """The command gives `file`, `tol` and `seed`. The page may change the rest.

    The model is its `equations`, or else a `revision` of the file's Python code.
    """

    file: ModelFile
    tol: float
    seed: int
    equations: str | None = None
    revision: str | None = None
    changes: tuple[Change, ...] = ()
    trait: str | None = None
    span: tuple[float, float] | None = None

    @property
    def solver(self) -> dict[str, Any]:
        return {"tol": self.tol, "seed": self.seed}

    def written(self) -> Model:
        """The model before any slider has moved."""
        if self.equations is None:
            return self.file.model(str(self.revision))
        return _parsed(self.equations)

    def changed(self) -> dict[str, np.ndarray]:
        """The whole value of each parameter or trait whose slider has moved."""
        written = values_of(self.written())
        changed = {}
        for name, entry, value in self.changes:
            if name not in written or not 0 <= entry < written[name].size:
                raise ModelError(f"The model has no entry {entry} of {name!r}. Reload the page.")
            changed.setdefault(name, written[name].copy()).flat[entry] = value
        return changed

    def model(self) -> Model:
        return self.moved(self.written())

    def moved(self, model: Model) -> Model:
        """`model` with the sliders' values."""
        params = self.changed()
        traits = {name: params.pop(name) for name in model._defaults if name in params}
        return model.with_params(**params).with_traits(**traits)

    def plotted(self) -> str:
        if self.trait is None:
            raise ModelError("The model has no traits, so nothing evolves.")
        return self.trait

    def evolving(self) -> str:
        """The plotted trait. A share can evolve only with the others, so for that the whole."""
        return self.plotted() if self.shares() is None else self.plotted().rpartition("[")[0]

    def shares(self) -> Vector | None:
        """The shares of which one is plotted."""
        vectors = self.written()._structure.vectors.values()
        return next((one for one in vectors if one.simplex and self.trait in one.entries), None)

    def axis(self) -> Axis:
        return Axis.of(self.written()._entries[self.plotted()])

    def limits(self) -> tuple[float, float]:
        """The ends of the plot's axes."""
        return self.span or trait_span(Community.of(self.written(), None), self.plotted())

    def without_resident(self) -> "View":
        """The same view for every click on the plot."""
        shares = self.shares()
        moved = shares.entries if shares else (self.trait,)
        changes = [one for one in self.changes if one.name not in moved]
        if shares:  # A click keeps the proportions of the others, but for rounding.
            values = self.model().with_traits(**{self.plotted(): 1 / shares.size})._defaults
            changes += [Change(x, 0, round(values[x], SHARE_DIGITS)) for x in shares.entries]
        return self._replace(changes=tuple(changes))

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
            equations, revision = sent["equations"], sent["revision"]
            trait, span = sent["trait"], sent["span"]
            changes = tuple(Change(str(k), int(i), float(v)) for k, i, v in sent["changes"])
            if span is not None:
                low, high = map(float, span)
                span = low, high
            one_model = {type(equations), type(revision)} == {str, type(None)}
            if not (one_model and isinstance(trait, str | None)):
                raise TypeError
        except (TypeError, ValueError, KeyError, OverflowError):
            raise ModelError("The request is not a view of this model. Reload the page.") from None
        return View(self.file, self.tol, self.seed, equations, revision, changes, trait, span)

    def of(self, version: Version) -> "View":
        """The view of this version. A text may be edited, so --set only moves its sliders."""
        values = version.values
        if version.equations is not None and values:
            values = _by_entry(version.equations, values)
        changes = tuple(
            Change(name, entry, number)
            for name, value in values.items()
            for entry, number in enumerate(np.ravel(value).tolist())
        )
        return self._replace(
            equations=version.equations, revision=version.revision, changes=changes
        )

    def for_the_page(self) -> dict[str, Any]:
        fields = {key: getattr(self, key) for key in ("equations", "revision", "trait", "span")}
        # JSON has no infinity, so that goes as "inf".
        changes = [(k, i, v if np.isfinite(v) else str(v)) for k, i, v in self.changes]
        return fields | {"changes": changes}


def first_view(
    name: str, settings: Sequence[str], trait: str | None, tol: float, seed: int
) -> View:
    """The view that the command asks for."""
    file = ModelFile(name, _find(name).absolute(), tuple(settings))
    if is_text(file.path):
        file.load()  # Only the page waits for a mistake to be mended.
    view = View(file, tol, seed).of(file.read())
    vectors = view.written()._structure.vectors
    named = view.written()._defaults if trait is None else spread_names(vectors, [trait])
    trait = next(iter(named), None)
    return view._replace(trait=trait).checked()


def _by_entry(equations: str, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The values that were set, with a vector as its entries and the shares that make way."""
    try:
        model = _parsed(equations)
    except ModelError:  # The page waits for the mistake to be mended.
        return values
    vectors = model._structure.vectors
    values = spread(vectors, values)
    for name, written in values_of(model).items():
        if name in values and np.shape(values[name]) != written.shape:
            form = f"an array of shape {written.shape}" if written.ndim else "one number"
            raise ModelError(f"{name!r} is {form} in the equations. Set it to {form}.")
    return completed(vectors, values, model._defaults)


def values_of(model: Model) -> dict[str, np.ndarray]:
    """Every trait's default and every parameter, as arrays that may be written to."""
    return {name: np.array(value, float) for name, value in numbers_of(model).items()}


def controls(view: View) -> dict[str, Any]:
    """What the page needs to lay out a model: its values, their bounds, and their slots."""
    model = view.written()
    community = Community.of(model, None)
    firsts = model._structure.firsts
    places = {} if view.equations is None else slots(view.equations)
    entries = {
        name: {"name": name, "shape": value.shape, "values": value.ravel()}
        for name, value in values_of(model).items()
    }
    return {
        "traits": [
            entries[name]
            | {"bounds": trait.bounds, "span": trait_span(community, name)}
            | {"log": community.axis(name).logarithmic}
            | ({"vector": asdict(trait.whole)} if isinstance(trait, Entry) else {})
            for name, trait in model._entries.items()
        ],
        "params": [entries[name] | {"first": firsts.get(name, ())} for name in model.params],
        "slots": [(name, *slot) for name, slot in places.items()],
    }


@lru_cache(maxsize=16)
def _parsed(equations: str) -> Model:
    return Model.from_equations(equations)
