"""Calling the user's rules on a state that has a row for each place and a column for each entry.

An entry that is not in space has the same value in every row.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._model.environment import Environment, _as_arrays, call_rule
from evodyn._model.parts import Species, Variable
from evodyn._model.program import _as_real, _as_rule, _entries, _matrix
from evodyn._model.rule import Surroundings
from evodyn._model.space import SpatialSpecies, is_spatial, over_places, shape_of
from evodyn._model.system import System

GROWTH = -1  # the number of the rule that is no pulse


def entries_in_space(system: System) -> np.ndarray:
    structure = system.structure
    species = [
        np.tile(np.ravel(getattr(one, "in_space", np.zeros(one.density.size, bool))), count)
        for one, count in zip(structure.species, system.morphs, strict=True)
    ]
    variables = [np.full(one.initial.size, is_spatial(one)) for one in structure.variables]
    return np.concatenate([*species, *variables])


def named_params(system: System, numbers: Array) -> dict[str, Any]:
    return dict(zip(system.structure.param_names, system.params(numbers), strict=True))


class View(Environment):
    """The `env` that the rules see. `numbers` has the parameters, and then the traits."""

    def __init__(self, system: System, numbers: Array, state: Array, space: Any, t: Array) -> None:
        structure = system.structure
        self._system, self._space, self._places = system, space, len(state)
        self._p = named_params(system, numbers)
        traits = numbers[sum(map(np.size, self._p.values())) :]
        self._traits = [system.table(traits, at).T for at in range(len(system.morphs))]
        columns = state.T
        self._densities = [
            _shaped(one, part)
            for one, part in zip(structure.species, system.by_species(columns), strict=True)
        ]
        parts = system.entry_slices[len(system.morphs) :]
        variables = [
            _shaped(one, columns[None, part])[0]
            for one, part in zip(structure.variables, parts, strict=True)
        ]
        t = jnp.round(t).astype(int) if system.discrete else t
        super().__init__(structure, Surroundings([], t, None, variables, []), {}, [])
        self._felt = self._densities

    def feel(self, seen: Callable[[Array], Array]) -> None:
        """From now on, rules read the other types' densities through this function."""
        self._felt = list(map(seen, self._densities))

    @property
    def space(self) -> Any:
        return self._space

    def total(self, name: str) -> Array:
        return jnp.sum(self._felt[self._index(name)], 0)

    def sum(self, name: str, f: Callable[[dict[str, Array], Array], Any]) -> Any:
        species = self._index(name)

        def term(values: Array, density: Array) -> Any:
            return _as_arrays(f(self._trait(species, values), density))

        terms = self._space.for_each(term, self._traits[species], self._felt[species])
        return jax.tree.map(lambda each: jnp.sum(each, 0), terms)

    def __getitem__(self, name: str) -> Array:
        return self._seen.variables[self._variable(name)]

    def of_residents(self, rule: int) -> Array:
        """The change of the whole state, or the state after the pulse with this number."""
        rows = []
        for species, (traits, own) in enumerate(zip(self._traits, self._densities, strict=True)):
            each = self._space.for_each(partial(self._of_type, species, rule), traits, own)
            rows.append(each.reshape(-1, self._places))
        rows += [self._of_variable(one, rule) for one in self._structure.variables]
        return jnp.concatenate(rows).T

    def of_mutant(self, species: int, rule: int, traits: Array, density: Array) -> Array:
        """The same for a rare type, whose density has a column for each class."""
        own = _shaped(self._structure.species[species], density.T[None])[0]
        return self._of_type(species, rule, traits, own).T

    def _trait(self, species: int, values: Array) -> dict[str, Array]:
        return dict(sorted(zip(self._structure.species[species].traits, values, strict=True)))

    def _of_type(self, species: int, rule: int, values: Array, n: Array) -> Array:
        """With a row for each class."""
        one = self._structure.species[species]
        role, given = self._rule(one, rule)
        if isinstance(one, SpatialSpecies) and callable(given):
            trait = self._trait(species, values)
            change = call_rule(role, given, n=n, trait=trait, env=self, p=dict(self._p))
            return over_places(change, n.shape, role).reshape(-1, self._places)
        g = _matrix(role, _as_rule(given), one, self, dict(self._p), values, rule != GROWTH)
        return g @ n.reshape(len(g), -1) + jnp.zeros(self._places)

    def _of_variable(self, one: Variable, rule: int) -> Array:
        role, given = self._rule(one, rule)
        if not is_spatial(one):
            values = _entries(role, _as_rule(given), one, self, self._p)
            return values[:, None] + jnp.zeros(self._places)
        shape = *shape_of(one), self._places
        if callable(given):
            given = call_rule(role, given, env=self, p=dict(self._p))
        elif np.shape(given) == shape_of(one):
            given = _as_real(given, role)[..., None]
        return over_places(given, shape, role).reshape(-1, self._places)

    def _rule(self, part: Any, rule: int) -> tuple[str, Any]:
        is_species = isinstance(part, Species)
        name = f"{'species' if is_species else 'variable'} {part.name!r}"
        if rule != GROWTH:
            unchanged = 1.0 if is_species else self[part.name]
            jumps = self._structure.pulses[rule].jumps
            return f"The pulse of {name}", jumps.get(part.name, unchanged)
        own = part.change if is_spatial(part) else part.growth if is_species else part.dynamics
        return f"The rule of {name}", own


def _shaped(part: Any, values: Array) -> Array:
    """From (morphs, entries, places), as the rules read it."""
    shaped = values.reshape(len(values), *shape_of(part), values.shape[-1])
    return shaped if is_spatial(part) else shaped[..., 0]
