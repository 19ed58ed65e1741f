"""A model's parts with a scalar trait for each entry of a vector, whose rules still see arrays."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import fields
from typing import Any, TypeVar

from evodyn._model.environment import name_of
from evodyn._model.parts import Species
from evodyn._model.stages import Stage
from evodyn._model.vectors import Vectors, gathered_traits

Part = TypeVar("Part")


class VectorRule:
    """A user's rule, which is handed vectors where its caller gave their entries."""

    def __init__(self, rule: Callable[..., Any], adapter: "Adapter") -> None:
        self.__wrapped__ = rule  # Messages and reports look through to it.
        self.__name__ = name_of(rule)
        self._adapter = adapter

    def __call__(self, *arguments: Any) -> Any:
        return self.__wrapped__(*map(self._shown, arguments))

    def _shown(self, argument: Any) -> Any:
        if isinstance(argument, dict):
            return gathered_traits(self._adapter.vectors, argument)
        if hasattr(argument, "total"):
            return VectorView(argument, self._adapter)
        return argument


class VectorView:
    """An `env` whose sums and integrals hand vectors to their functions."""

    def __init__(self, env: Any, adapter: "Adapter") -> None:
        self._env = env
        self._adapter = adapter

    def __getattr__(self, name: str) -> Any:
        return getattr(self._env, name)

    def __getitem__(self, name: str) -> Any:
        return self._env[name]

    def sum(self, name: str, f: Callable[..., Any]) -> Any:
        return self._env.sum(name, VectorRule(f, self._adapter))

    def morphs(self, name: str) -> tuple[dict[str, Any], Any]:
        traits, densities = self._env.morphs(name)
        return gathered_traits(self._adapter.vectors, traits), densities

    def integral(self, name: str, f: Callable[..., Any], stage: Any = None) -> Any:
        stages = self._adapter.stages.get(name, ())
        # The engine's stages are copies, so a stage is passed on by its number.
        number = next((at for at, one in enumerate(stages) if one is stage), stage)
        return self._env.integral(name, VectorRule(f, self._adapter), number)


class Adapter:
    """Translates the parts of a model that has these `vectors` and declared species."""

    def __init__(self, vectors: Vectors, species: Sequence[Species]) -> None:
        self.vectors = vectors
        self.stages = {one.name: getattr(one, "stages", ()) for one in species}

    def species(self, declared: Species) -> Species:
        entries = {}
        for name, trait in declared.traits.items():
            entries.update(trait.entries(name))
        translated = self.part(declared)
        vars(translated)["traits"] = entries
        return translated

    def part(self, part: Part) -> Part:
        """A copy of a species, stage, variable or pulse, with every rule in it translated."""
        translated: Any = copy(part)
        for field in fields(translated):
            if field.name != "traits":
                vars(translated)[field.name] = self._field(getattr(part, field.name))
        return translated

    def _field(self, value: Any) -> Any:
        if callable(value):
            return VectorRule(value, self)
        if isinstance(value, Stage):
            return self.part(value)
        if isinstance(value, Mapping):
            return {name: self._field(one) for name, one in value.items()}
        if type(value) is tuple:
            return tuple(map(self._field, value))
        return value
