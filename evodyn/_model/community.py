"""A model together with the trait values of its residents."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._errors import ModelError, unknown_name
from evodyn._model.axes import Axis
from evodyn._model.model import Model, Structure, require_model
from evodyn._model.shared_starts import with_shared
from evodyn._model.sharing import Layout
from evodyn._model.system import Numbers, System
from evodyn._model.values import as_densities, as_dict, as_numbers
from evodyn._model.vectors import completed, described, gathered_traits
from evodyn._numerics.tracing import is_traced, plain


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Community:
    """`traits` holds every trait of the model, of shape () or (morphs,).

    `measured` has the axis of each trait whose declaration has proved to give too coarse a scale.
    """

    model: Model
    traits: dict[str, Any]
    measured: tuple[tuple[str, Axis], ...] = field(default=(), metadata={"static": True})

    @classmethod
    def of(cls, model: Model, resident: Mapping[str, Any] | None) -> "Community":
        """Check a user's resident, and complete it with the model's defaults."""
        structure = require_model(model)._structure
        traits = dict(model._defaults)
        given = trait_dict(resident, "resident")
        for name, value in structure.entry_values(given, traits).items():
            traits[name] = value
            if value.ndim > 1 or value.size == 0:
                name = name if name in given else name.rpartition("[")[0]
                shape = np.shape(given.get(name, value))
                remedy = "one number, or a flat list with one number per morph"
                if name in structure.vectors:
                    remedy = "one row of its entries, or such a row for each morph"
                raise ModelError(f"Trait {name!r} has shape {shape}. Give {remedy}.")
        for one in structure.species:
            counts = {name: len(traits[name]) for name in one.traits if np.ndim(traits[name])}
            if len(set(counts.values())) > 1:
                raise ModelError(
                    f"The traits of species {one.name!r} list different numbers of morphs: "
                    f"{counts}. Give each list one value per morph."
                )
            if structure.closed_form and max(counts.values(), default=1) > 1:
                raise ModelError(
                    "A model that is given by its fitness knows one resident only. For several "
                    "morphs, write it as a species' growth."
                )
            for name in one.traits if counts else ():
                traits[name] = traits[name] + np.zeros(max(counts.values()))
        return cls(model, traits)

    def varied(self, name: str, values: np.ndarray) -> list["Community"]:
        """A community of single morphs at each of a trait's values, which have been checked."""
        names = list(self.traits)
        rows = np.tile(self.numbers.traits, (len(values), 1))
        changed = completed(self.structure.vectors, {name: values}, self.traits)
        columns = {entry: names.index(entry) for entry in changed}
        for entry, column in columns.items():
            rows[:, column] = changed[entry]
        others: list[Community] = [
            replace(self, traits=self.traits | {entry: row[at] for entry, at in columns.items()})
            for row in rows
        ]
        for other, row in zip(others, rows, strict=True):
            vars(other).update(system=self.system, numbers=Numbers(self.numbers.params, row))
        return others

    def with_traits(self, traits: dict[str, np.ndarray], columns: np.ndarray) -> "Community":
        """Other values of the same shapes, which stand at these `columns` of `numbers.traits`.

        It shares the system and the parameters, which would cost more to make than a solve.
        """
        row = self.numbers.traits.copy()
        row[columns] = np.concatenate([value.ravel() for value in traits.values()])
        other = Community(self.model, self.traits | traits, self.measured)
        vars(other).update(system=self.system, numbers=Numbers(self.numbers.params, row))
        return other

    @property
    def structure(self) -> Structure:
        return self.model._structure

    def listed(self, species: int) -> bool:
        """Whether a species' morphs were given as a list, so that its results keep that axis."""
        return any(np.ndim(self.traits[name]) for name in self.structure.species[species].traits)

    @cached_property
    def system(self) -> System:
        morphs = tuple(
            max((np.size(self.traits[name]) for name in one.traits), default=1)
            for one in self.structure.species
        )
        return System.of(self.structure, morphs, tuple(map(np.shape, self.model._params.values())))

    @cached_property
    def numbers(self) -> Numbers:
        traits = [self.traits[name] for name in self.structure.traits]
        return Numbers(_flatten(list(self.model._params.values())), _flatten(traits))

    def values(self) -> dict[str, Any]:
        """The traits as a result reports them, in the order declared."""
        return gathered_traits(self.structure.vectors, self.entry_values())

    def entry_values(self) -> dict[str, Any]:
        """The same, with each entry of a vector as a trait."""
        return {name: plain(self.traits[name]) for name in self.structure.traits}

    def describe(self) -> str:
        """The trait values, for a message."""

        def text(value: Any) -> str:
            return f"{value:.6g}" if isinstance(value, float) else f"{value}"

        with np.printoptions(precision=6):
            words = described(self.structure.vectors, self.entry_values(), text)
        return words or "the model's defaults"

    def axis(self, name: str) -> Axis:
        return dict(self.measured).get(name) or Axis.of(self.structure.traits[name])

    def with_axis(self, name: str, axis: Axis) -> "Community":
        measured = dict(self.measured) | {name: axis}
        return replace(self, measured=tuple(measured.items()))

    def trait_scale(self, name: str) -> float:
        """The size of a substantial change in a trait, which tolerances are relative to."""
        return self.axis(name).common_scale(self.traits[name])

    def start_entries(self, start: Mapping[str, Any] | None, warm: bool = False) -> Any:
        """The entries of the starting state: the model's own, overridden by `start`.

        One that is `warm` was made by a search, and not by the user.
        """
        system, start = self.system, {} if start is None else as_dict(start)
        if not isinstance(start, Mapping):
            raise ModelError(
                f'start must be a dict of densities such as {{"{system.names[0]}": ...}}, or an '
                f"earlier Attractor, not {start!r}."
            )
        for name in start:
            if name in self.traits or name in self.structure.vectors:
                raise ModelError(f"{name!r} is a trait. start takes densities; resident, traits.")
            if name not in system.names and name not in (shown := self._shown_names):
                raise unknown_name("species or variable", name, shown)
        parts = []
        for count, one in zip(system.morphs, self.structure.species, strict=True):
            value = as_densities(start.get(one.name, one.density), one.name)
            each = (count, *one.density.shape)
            if value.shape == one.density.shape:
                value = value / count + np.zeros(each)
            elif value.shape != each:
                raise ModelError(
                    f"The start of species {one.name!r} has shape {value.shape}. Give shape "
                    f"{one.density.shape} for its total, or {each} for each morph."
                )
            parts.append(value)
        if sharing := self.structure.sharing:
            parts = with_shared(Layout(sharing, system.morphs), parts, start, warm)
        for one in system.structure.variables:
            what = f"The start of variable {one.name!r}"
            value = as_numbers(start.get(one.name, one.initial), what)
            if value.shape != one.initial.shape:
                raise ModelError(f"{what} has shape {value.shape}. Give {one.initial.shape}.")
            parts.append(one.checked_start(value, what))
        return _flatten(parts)

    @property
    def _shown_names(self) -> list[str]:
        return list(self.system.named(np.zeros(self.system.n_entries)))


def trait_dict(values: Any, argument: str) -> Mapping[str, Any]:
    """`values`, if it is a dict of trait values or None. A Series counts as one."""
    values = as_dict(values)
    if values is not None and not isinstance(values, Mapping):
        raise ModelError(
            f'{argument} must be a dict of trait values such as {{"x": 0.5}}, not {values!r}.'
        )
    return values or {}


def _flatten(values: list[Any]) -> Any:
    xp = jnp if is_traced(values) else np
    return xp.concatenate([np.zeros(0), *(xp.ravel(value) for value in values)])
