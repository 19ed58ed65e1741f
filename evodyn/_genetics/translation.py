"""Lande's equation, as a translation of one model into another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from evodyn._errors import ModelError
from evodyn._genetics import validity
from evodyn._genetics.bounds import Box
from evodyn._genetics.rules import Rules
from evodyn._genetics.variances import genetic_params
from evodyn._model.community import Community
from evodyn._model.environment import name_of
from evodyn._model.model import Model, Structure
from evodyn._model.parts import Variable
from evodyn._numerics.tracing import concrete


@dataclass(frozen=True, eq=False)
class MeanTrait(Variable):
    """A trait as a variable. Unlike a resource, it does not die out when it comes near zero."""

    _range: float = 0.0


def quantitative_genetics(
    model: Model,
    variance: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    covariance: Any = None,
) -> Model:
    """A model in which the traits named in `variance` evolve while the densities change.

    Each becomes a variable of the same name, which starts at the trait's default and stops at its
    bounds. It moves at its variance times the gradient of G's dominant eigenvalue, or of that
    eigenvalue's log in discrete time. The variance becomes the parameter `variance_<trait>`.

    `covariance` is the whole genetic covariance matrix, in the order of `variance`, which may then
    be a list of traits or be left out for all. Its entries become `covariance_<a>_<b>`.
    """
    community = Community.of(model, None)
    if community.system.solver:
        raise ModelError(
            "ed.quantitative_genetics does not support a StructuredSpecies. Use ed.evolve, or "
            "write its stages as the classes of an ed.Species."
        )
    original = community.structure
    names, params = genetic_params(original, variance, covariance)
    for name in params:
        if original.own_name(name) != name:
            raise ModelError(f"The model already uses the name {name!r}. Rename that, to free it.")
    validity.check(community, names)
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
    """The scales are those of the traits as declared, so that a new start compiles nothing."""
    traits = {k: one for k, one in original.species[species].traits.items() if k in names}
    declared = [0.0] * len(original.param_names) + [x.default for x in original.traits.values()]
    community = Community.of(Model.tree_unflatten(original, declared), None)
    low, high = np.array([one.bounds for one in traits.values()]).T
    return Box(low, high, np.array([community.trait_scale(name) for name in traits]))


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
    variables += [
        MeanTrait(
            name, partial(rules.response, owner, at), starts[name], rules.boxes[owner].scale[at]
        )
        for owner, names in enumerate(rules.names)
        for at, name in enumerate(names)
    ]
    makers = {one.name: (rules.jump, at) for at, one in enumerate(original.species)}
    makers |= {one.name: (rules.reset, at) for at, one in enumerate(original.variables)}
    pulses = [
        replace(pulse, jumps={k: like(old, *makers[k], which) for k, old in pulse.jumps.items()})
        for which, pulse in enumerate(original.pulses)
    ]
    return replace(
        original,
        species=tuple(species),
        variables=tuple(variables),
        param_names=original.param_names + new_params,
        pulses=tuple(pulses),
        equations=None,
    )
