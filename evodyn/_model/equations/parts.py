"""The species, variables and shared classes of a text, as a Python model would declare them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from evodyn._model.equations.changes import Change
from evodyn._model.equations.expansion import Expansion
from evodyn._model.equations.formulas import Formulas, Given
from evodyn._model.equations.rules import Dynamics, Matrix, Profile, Transport, given_by
from evodyn._model.equations.settled import Settled
from evodyn._model.parts import Species, Trait, Variable
from evodyn._model.sharing import SharedClass
from evodyn._model.space import Space, SpatialSpecies, SpatialVariable


class Parts:
    def __init__(self, expansion: Expansion, settled: Settled, params: Mapping[str, Any]) -> None:
        self._expansion = expansion
        self._declared = expansion.declared
        self._layout = expansion.layout
        self._settled = settled
        self._space = self._axis(params)

    def rule(self, name: str, changes: Sequence[Change]) -> Matrix | Transport | Dynamics:
        """That of a species or a variable, in its equations or in a pulse."""
        in_space = self._layout.in_space(name)
        if name not in self._declared.classes:
            return Dynamics(changes, self._layout.shape(name), in_space)
        if in_space:
            return Transport(changes, self._shape(name), in_space)
        return Matrix(changes, self._partners(name))

    def species(
        self,
        name: str,
        changes: Sequence[Change],
        sigmas: Sequence[Change] | None,
        traits: dict[str, Trait],
    ) -> Species:
        classes, layout = self._declared.classes[name], self._layout
        shape, rule = self._shape(name), self.rule(name, changes)
        density = np.concatenate([self._start(one).ravel() for one in classes]).reshape(shape)
        if layout.in_space(name):
            placed = np.repeat(list(map(layout.in_space, classes)), list(map(layout.size, classes)))
            return SpatialSpecies(
                name,
                rule,
                density,
                traits,
                space=self._space,
                profile=self._profile(name, classes, shape),
                in_space=placed.reshape(shape),
            )
        noises = sum(map(layout.size, self._declared.named("noise")))
        volatility = sigmas and Matrix(sigmas, self._partners(name), noises)
        return Species(name, rule, density, traits, volatility=volatility)

    def variable(self, name: str, changes: Sequence[Change]) -> Variable:
        rule, start = self.rule(name, changes), self._start(name)
        if not self._layout.in_space(name):
            return Variable(name, rule, start)
        profile = self._profile(name, [name], start.shape)
        return SpatialVariable(name, rule, start, space=self._space, profile=profile)

    def shared_class(self, name: str) -> SharedClass:
        layout = self._layout
        entries = np.arange(layout.size(name)).reshape(layout.shape(name))
        pair = self._declared.shared[name]
        return SharedClass(name, {one: layout.first(one, name) + entries for one in pair})

    def _shape(self, species: str) -> tuple[int, ...]:
        return () if self._layout.is_single(species) else (self._layout.classes(species),)

    def _partners(self, species: str) -> list[str | None]:
        partners: list[str | None] = []
        for name in self._declared.classes[species]:
            others = set(self._declared.owners(name)) - {species}
            partners += [next(iter(others), None)] * self._layout.size(name)
        return partners

    def _start(self, name: str) -> np.ndarray:
        start = self._settled.start(name)
        if again := self._declared.repeated.get(name):
            if not np.array_equal(start, self._settled.start(name, again.right)):
                raise again.right.place.error(
                    f"{name!r} is one class of two species, so it has one start. Give it the same "
                    f"as on line {self._declared.symbols[name].name.place.line}."
                )
        return start

    def _profile(self, part: str, names: list[str], shape: tuple[int, ...]) -> Profile | None:
        """What multiplies the start of each class, if any differs from place to place."""
        expansion, layout = self._expansion, self._layout
        profiles = list(map(self._settled.profile, names))
        if not any(profiles):
            return None
        changes = []
        for name, profile in zip(names, profiles, strict=True):
            axes, place = layout.axes(name), self._declared.symbols[name].name.place
            first = layout.first(part, name) if part in self._declared.classes else 0
            rows = expansion.references.entry(name, list(map(expansion.graph.index, axes)), first)
            kept = np.full(np.shape(rows.constant), True)
            value = profile or expansion.graph.number(1)
            changes.append(Change(rows, kept, place, place.line, value=value))
        return Profile(changes, shape, in_space=True)

    def _axis(self, params: Mapping[str, Any]) -> Any:
        """The model's space, or None."""
        declared = self._declared
        symbols = list(declared.named("space").values())
        if not symbols:
            return None
        _, left, statement = symbols[0]
        for other in symbols:
            if other.statement.bounds is not statement.bounds:
                raise other.name.place.error(
                    "A model has one axis of space. For a second index along it, write `space z, "
                    "y in [0, 1]`. For two dimensions, use a lattice, as in `species N[k, l] = 1`."
                )
        states = (*declared.classes, *declared.named("variable"))
        if not any(map(self._layout.in_space, states)):
            raise left.place.error(
                f"Nothing lies in this space. Declare what does with its index, as in `species "
                f"N[{left.text}] = 1`."
            )
        for what, present in (
            ("noise", declared.named("noise")),
            ("stages", declared.stages),
            ("a class of two species", declared.shared),
        ):
            if present:
                raise left.place.error(
                    f"A model in space cannot have {what}. Write the space as patches, as in "
                    "`index k = 1..30`."
                )
        ends = [self._settled.fixed(one, "An end of space") for one in statement.bounds]
        low, high = Formulas(ends).values(Given(params, numpy=np))
        if not -np.inf < low < high < np.inf:
            first, last = statement.bounds
            raise first.place.to(last.place).error(
                f"Space would run from {low:g} to {high:g}. Give finite ends, the lower one first."
            )
        low, high = map(given_by, ends)
        return Space(left.text, (low, high), ends=statement.manner or "closed")
