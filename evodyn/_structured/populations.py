"""The translation of populations into species, in a model that has a structured species.

Such a model's own program only stands in for its rules, which are traced anew on each mesh. So the
new rules call the user's functions, with an `env` in which the populations are variables again.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from evodyn._model.closure import Group
from evodyn._model.environment import Environment, name_of
from evodyn._model.parts import Species
from evodyn._model.populations import Populations, Values
from evodyn._model.stages import RATES, StructuredSpecies
from evodyn._model.translation import Runnable, Shapes


class PopulationsBesideSizes(Populations):
    def translate(self, morphs: tuple[int, ...], shapes: Shapes) -> Runnable:
        self.declared.require_unchanged()
        return super().translate(morphs, shapes)

    def species(self, index: int) -> Species:
        one = self.declared.species[index]
        if not isinstance(one, StructuredSpecies):
            return replace(one, growth=self._adapted(one.growth))
        stages = [
            replace(stage, **{name: self._adapted(getattr(stage, name)) for name in RATES})
            for stage in one.stages
        ]
        return replace(one, stages=stages)

    def jump(self, which: int, species: int) -> Any:
        name = self.declared.species[species].name
        return self._adapted(self.declared.pulses[which - 1].jumps[name])

    def change(
        self, which: int, entries: Group, env: Environment, p: Values, variables: list[Array]
    ) -> Array:
        view = _DeclaredView(self, env, variables)
        parts = []
        for one in self.declared.variables:
            if not set(self.spans[one.name]) & set(entries):
                parts.append(jnp.zeros(one.initial.size))
                continue
            rule = one.dynamics
            if which:
                rule = self.declared.pulses[which - 1].jumps.get(one.name, view[one.name])
            value = rule(view, p) if callable(rule) else rule
            parts.append(jnp.asarray(value, float).ravel())
        return jnp.concatenate(parts)

    def _adapted(self, rule: Any) -> Any:
        """A constant, or a user's rule whose last arguments are `env` and `p`."""
        if not callable(rule):
            return rule
        adapted: Any = partial(self._call, rule)
        adapted.__name__ = name_of(rule)  # for error messages
        return adapted

    def _call(self, rule: Callable[..., Any], *arguments: Any) -> Any:
        *leading, env, p = arguments
        return rule(*leading, _DeclaredView(self, env, self.variables(env)), p)


class _DeclaredView:
    """The translation's `env`, with the declared variables and stages."""

    def __init__(self, translation: Populations, env: Environment, variables: list[Array]) -> None:
        self._declared = {one.name: one for one in translation.declared.species}
        self._env = env
        self._values = dict(zip(translation.spans, variables, strict=True))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._env, name)

    def __getitem__(self, name: str) -> Array:
        return self._values[name]

    def integral(self, name: str, f: Callable[..., Any], stage: Any = None) -> Array:
        species = cast(StructuredSpecies, self._declared[name])
        return self._env.integral(name, f, species.stage_number(stage))
