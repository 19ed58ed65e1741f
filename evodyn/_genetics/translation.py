"""Lande's equation, as a translation of one model into another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from evodyn._errors import ModelError
from evodyn._genetics import lineage, validity
from evodyn._genetics.bounds import Box
from evodyn._genetics.rules import Rules, memory_name
from evodyn._genetics.variances import declared_scales, genetic_params
from evodyn._model.community import Community
from evodyn._model.environment import name_of
from evodyn._model.model import Model, Structure
from evodyn._model.parts import Variable
from evodyn._model.shares import as_shares
from evodyn._model.translation import Parts, Runnable, Shapes
from evodyn._model.vectors import Vector, gathered, simplices_of
from evodyn._numerics.tracing import concrete

LEAST_SHARE = 1e-15  # The bound of a mean share, which rounding must not carry below 0.


@dataclass(frozen=True, eq=False)
class MeanTrait(Variable):
    """A trait as a variable. Unlike a resource, it does not die out when it comes near zero."""

    _range: float = 0.0
    _vector: Vector | None = field(default=None, kw_only=True)  # pyright: ignore


@dataclass(frozen=True, eq=False)
class MeanShares(MeanTrait):
    def checked_start(self, value: Any, what: str) -> Any:
        return as_shares(value, what)


@dataclass(frozen=True, eq=False)
class Memory(MeanTrait):
    """What selection on a species with classes remembers, morph by morph. No result shows it."""

    _hidden = True


@dataclass(frozen=True, eq=False)
class Memories:
    """The `Translation` that gives each evolving species with classes a `Memory` for its morphs.

    `visible` is the new model as the user sees it.
    """

    visible: Structure
    rules: Rules

    @property
    def follows_morphs(self) -> bool:
        return any(map(self.rules.has_morphs, _remembering(self.rules)))

    def translate(self, morphs: tuple[int, ...], shapes: Shapes) -> Runnable:
        visible = self.visible
        variables = list(visible.variables)
        jumps = [dict(one.jumps) for one in visible.pulses]
        for at in _remembering(self.rules):
            one, rule = visible.species[at], partial(self.rules.memory, at)
            first = lineage.first_memory(one.density, len(self.rules.names[at]))
            start = np.tile(first, (morphs[at], 1, 1))
            variables.append(Memory(memory_name(one.name), partial(rule, None), start, 1.0))
            for which, pulse in enumerate(jumps):
                if one.name in pulse:
                    pulse[memory_name(one.name)] = partial(rule, which)
        pulses = [replace(one, jumps=new) for one, new in zip(visible.pulses, jumps, strict=True)]
        whole = replace(visible, variables=tuple(variables), pulses=tuple(pulses))
        return Runnable(whole, morphs, shapes)

    def named(self, parts: Parts) -> Parts:
        shown = *self.visible.species, *self.visible.variables
        return {one.name: parts[one.name] for one in shown}


def _remembering(rules: Rules) -> list[int]:
    """The evolving species that have classes."""
    return [at for at in sorted(rules.boxes) if rules.original.species[at].density.size > 1]


def quantitative_genetics(
    model: Model,
    variance: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    covariance: Any = None,
) -> Model:
    """A model in which the traits named in `variance` evolve while the densities change.

    Each becomes a variable of the same name, which starts at the trait's default and stops at its
    bounds. It moves at its variance times the selection on it: the derivative of the growth of a
    lineage, over all its classes, in the lineage's own trait. The variance becomes the parameter
    `variance_<trait>`. For a vector, both are arrays. Shares vary only in ways that keep their sum.

    `covariance` is the whole genetic covariance matrix, in the order of `variance`, which may then
    be a list of traits or be left out for all. Its entries become `covariance_<a>_<b>`.
    """
    community = Community.of(model, None)
    if not community.system.has_matrices:
        raise ModelError(
            "ed.quantitative_genetics does not support a StructuredSpecies, or a model in space. "
            "Use ed.evolve, or write its stages or places as the classes of an ed.Species."
        )
    original = community.structure
    if original.sharing:
        raise ModelError(
            "ed.quantitative_genetics does not support a class that two species share. Use "
            "ed.evolve."
        )
    if original.translation is not None:
        raise ModelError(
            "Some traits of a species with classes already evolve in this model. Call "
            "ed.quantitative_genetics once, on the first model, with all the traits that evolve."
        )
    names, params = genetic_params(original, variance, covariance)
    for name in params:
        if original.own_name(name) != name:
            raise ModelError(f"The model already uses the name {name!r}. Rename that, to free it.")
    validity.check(model, names)
    starts = {name: concrete(model._defaults[name]) for name in names}
    for name in (name for name, start in starts.items() if start is None):
        raise ModelError(
            f"Under jax.jit or jax.vmap the default of {name!r} cannot become a starting value. "
            f'Make the model beforehand, and pass start={{"{name}": ...}}.'
        )
    boxes = {at: _box(original, at, names) for at in {original.owner(name) for name in names}}
    rules = Rules(original, names, boxes, covariance is not None)
    structure = _translated(original, rules, starts, tuple(params))
    defaults = [model._defaults[name] for name in structure.traits]
    return Model.tree_unflatten(structure, [*model._params.values(), *params.values(), *defaults])


def _box(original: Structure, species: int, names: list[str]) -> Box:
    traits = {k: one for k, one in original.species[species].traits.items() if k in names}
    low, high = np.array([one.bounds for one in traits.values()]).T
    # A share is 1 only because the others are held at 0.
    shares = simplices_of(original.vectors, traits).members(len(traits))
    high[shares] = np.inf
    low[shares] = LEAST_SHARE
    scales = declared_scales(original)
    return Box(low, high, np.array([scales[name] for name in traits]))


def _translated(
    original: Structure, rules: Rules, starts: dict[str, Any], new_params: tuple[str, ...]
) -> Structure:
    def like(old: Any, method: Callable[..., Any], *numbers: int) -> Callable[..., Any]:
        rule: Any = partial(method, *numbers)
        rule.__name__ = name_of(old)  # for error messages
        return rule

    species = [
        replace(
            one,
            growth=like(one.growth, rules.growth, at),
            volatility=None if one.volatility is None else like(one, rules.volatility, at),
            traits={name: trait for name, trait in one.traits.items() if name not in starts},
        )
        for at, one in enumerate(original.species)
    ]
    variables = [
        replace(one, dynamics=like(one.dynamics, rules.dynamics, at))
        for at, one in enumerate(original.variables)
    ]
    makers = {one.name: (rules.jump, at) for at, one in enumerate(original.species)}
    makers |= {one.name: (rules.reset, at) for at, one in enumerate(original.variables)}
    jumps = [
        {name: like(old, *makers[name], which) for name, old in pulse.jumps.items()}
        for which, pulse in enumerate(original.pulses)
    ]
    for owner, names in enumerate(rules.names):
        for name, start in gathered(rules.vectors, {k: starts[k] for k in names}).items():
            vector = rules.vectors.get(name)
            first = names.index(vector.entries[0] if vector else name)
            at = slice(first, first + vector.size) if vector else first
            rule, scale = partial(rules.response, owner, at), np.min(rules.boxes[owner].scale[at])
            kind = MeanShares if vector and vector.simplex else MeanTrait
            variables.append(kind(name, partial(rule, None), start, _range=scale, _vector=vector))
            for which, pulse in enumerate(jumps):
                if species[owner].name in pulse:
                    pulse[name] = partial(rule, which)
    pulses = [replace(one, jumps=new) for one, new in zip(original.pulses, jumps, strict=True)]
    structure = replace(
        original,
        species=tuple(species),
        variables=tuple(variables),
        param_names=original.param_names + new_params,
        pulses=tuple(pulses),
        equations=None,
    )
    if _remembering(rules):
        return replace(structure, translation=Memories(structure, rules))
    return structure
