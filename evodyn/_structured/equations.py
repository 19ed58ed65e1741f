"""The translation of a structured model into an ordinary one, by the method of lines.

Each structured morph stays a species of one class, its number of individuals. The shares of that
number at the nodes become variables, after the model's own, and the meshes become parameters. So a
state of the model is the head of a state of its translation, and a new mesh compiles nothing.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._model.environment import Environment, Morphs
from evodyn._model.model import Structure, _tracing
from evodyn._model.parts import Pulse, Species, Trait, Variable
from evodyn._model.program import Program
from evodyn._model.rule import Surroundings
from evodyn._model.stages import StructuredSpecies, of_stage
from evodyn._model.system import System
from evodyn._model.translation import Parts, Runnable, Shapes
from evodyn._numerics.jaxprs import eval_context
from evodyn._numerics.settings import standard_jax
from evodyn._structured.elements import HIGH, LOW, NODES, OPEN, SIZE, STAGE, places
from evodyn._structured.integrals import integral

MESHES, RESTING, SHARES, MORPH = " meshes", " resting", " shares", " morph"


def structured(system: System) -> dict[int, slice]:
    """Each structured species, and where its morphs lie among all the structured ones."""
    found, first = {}, 0
    for index, one in enumerate(system.structure.species):
        if isinstance(one, StructuredSpecies):
            found[index] = slice(first, first := first + system.morphs[index])
    return found


def weights_of(shares: Any) -> Any:
    """Weights that sum to one, of shape (..., elements, nodes), from all of them but the first."""
    xp = jnp if isinstance(shares, Array) else np
    whole = xp.concatenate([1 - xp.sum(shares, -1, keepdims=True), shares], -1)
    return whole.reshape(*shares.shape[:-1], -1, NODES)


class View:
    """The `env` that the user's rules see, with their parameters `p`."""

    def __init__(self, outer: System, env: Environment, p: dict[str, Any]) -> None:
        self._outer, self._env, self._hidden = outer, env, p
        self.p = {name: p[name] for name in outer.structure.param_names}
        self.integrated = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._env, name)

    def __getitem__(self, name: str) -> Array:
        return self._env[name]

    def sum(self, name: str, f: Any) -> Any:
        return self._env.sum(name, lambda trait, density: f(_own(trait), density))

    def integral(self, name: str, f: Any, stage: Any = None) -> Array:
        species = self._env._index(name)
        one: Any = self._outer.structure.species[species]
        number, self.integrated = one.stage_number(stage), True

        def of_morph(trait: Any, count: Array, mesh: Array, weights: Array) -> Array:
            low, high = size_at(one, trait, self.p, mesh[STAGE], mesh[LOW : HIGH + 1])
            if number is not None:
                weights = jnp.where(mesh[STAGE, :, None] == number, weights, 0)
            return count * integral(lambda size: f(size, trait), low, high - low, weights)

        return jnp.sum(jax.vmap(of_morph)(*self.morphs(species)), 0)

    def morphs(self, species: int) -> tuple[dict[str, Array], Array, Array, Array]:
        """The traits, numbers, meshes and weights of a structured species' morphs."""
        name, part = self._outer.names[species], structured(self._outer)[species]

        def placed(trait: dict[str, Array], count: Array) -> Any:
            here = trait[MORPH] == np.arange(part.stop - part.start)
            return jax.tree.map(lambda x: jnp.where(here, x, 0), (_own(trait), count))

        traits, counts = self._env.sum(name, placed)
        return traits, counts, self._hidden[MESHES][part], weights_of(self._env[SHARES][part])

    def life(self, species: int, trait: Any, stage: Array, place: Array) -> tuple[Array, ...]:
        """An individual's speed through its stage, its mortality and its fecundity."""
        one: Any = self._outer.structure.species[species]
        rates = one.rates(stage, size_at(one, trait, self.p, stage, place), trait, self, self.p)
        width = of_stage(stage, one.limits(trait, self.p)[1])
        return rates[0] / width, *rates[1:]

    def change(self, species: int) -> tuple[Array, Array]:
        """Each morph's growth per head, and the change in its shares."""

        def of_morph(trait: Any, count: Array, mesh: Array, weights: Array) -> Any:
            each = jax.vmap(partial(self.life, species, trait))
            rates = each(jnp.repeat(mesh[STAGE], NODES), places(mesh).ravel())
            # A mesh may reach past the sizes at which the rules hold. As a function of the state,
            # this floor is no switch whose time must be found.
            speed, mortality, fecundity = (
                jnp.where(x == x, jnp.maximum(x + 0 * count, 0), 0).reshape(-1, NODES)
                for x in rates
            )
            width = (mesh[HIGH] - mesh[LOW])[:, None]
            flux = jnp.where(width > 0, speed / width, 0) * weights
            # Ahead of a sharp cohort the weights ripple, and that must breed no negative young.
            out, births = mesh[OPEN] * (flux @ SIZE.out), jnp.sum(fecundity * weights)
            births = jnp.maximum(births, 0)
            inflow, rate = jnp.append(births, out[:-1]), births - jnp.sum(mortality * weights)
            moved = flux @ SIZE.inner.T + inflow[:, None] * SIZE.start - out[:, None] * SIZE.end
            return rate, (moved - (mortality + rate) * weights).ravel()[1:]

        return jax.vmap(of_morph)(*self.morphs(species))


def size_at(one: StructuredSpecies, trait: Any, p: Any, stage: Array, place: Array) -> Array:
    starts, widths = one.limits(trait, p)
    return of_stage(stage, starts) + of_stage(stage, widths) * place


def _own(trait: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in trait.items() if name != MORPH}


class MeshProgram(Program):
    """`lives[species](seen, trait, stage, place)` serves any type, resident or mutant.

    It gives the three rates of `View.life`, the size, and the width of each stage.
    """

    peaks_in_state = False  # The transport has differences and floors that would pass for them.

    def __init__(self, outer: System, structure: Structure, shapes: Any) -> None:
        super().__init__(structure, shapes)
        self.outer = outer
        self.integrating = False  # whether the rates of a stage read env.integral

        def life(species: int, env: Any, p: Any, values: Array, stage: Array, place: Array) -> Any:
            one: Any = outer.structure.species[species]
            view, trait = View(outer, env, p), dict(sorted(zip(one.traits, values, strict=True)))
            size, widths = size_at(one, trait, view.p, stage, place), one.limits(trait, view.p)[1]
            rates = view.life(species, trait, stage, place)
            self.integrating |= view.integrated
            return jnp.concatenate([jnp.stack([*rates, size]), widths])

        zero = np.zeros(())
        morphs = [
            Morphs(np.zeros(len(one.traits)), np.zeros(one.density.shape), np.True_)
            for one in structure.species
        ]
        variables = [one.initial for one in structure.variables]
        seen = Surroundings(list(map(np.zeros, shapes)), zero, None, variables, morphs)
        self.lives = {
            at: self._rule(partial(life, at), seen, morphs[at].traits[1:], zero, zero)
            for at in structured(outer)
        }


@dataclass(frozen=True)
class OnMeshes:
    """The `Translation` in which each structured morph of `outer` has room for some `elements`."""

    outer: System
    elements: int

    follows_morphs = True

    def translate(self, morphs: tuple[int, ...], shapes: Shapes) -> Runnable:
        """Its rules are written for the morphs and the shapes that `outer` has."""
        return _on_meshes(self.outer, self.elements)

    def named(self, parts: Parts) -> Parts:
        return {name: parts[name] for name in self.outer.names}


@lru_cache(maxsize=64)
def translated(outer: System, elements: int) -> System:
    """The system that runs it."""
    return System.translating(OnMeshes(outer, elements), outer.morphs, outer.program.shapes)


@lru_cache(maxsize=64)
def _on_meshes(outer: System, elements: int) -> Runnable:
    given, parts = outer.structure, structured(outer)
    count = max(part.stop for part in parts.values())

    def viewed(rule: Any) -> Any:
        def wrapped(*arguments: Any) -> Any:
            *trait, env, p = arguments
            view = View(outer, env, p)
            return rule(*trait, view, view.p)

        wrapped.__name__ = getattr(rule, "__name__", "the function")
        return wrapped if callable(rule) else rule

    def growth(species: int, trait: dict[str, Array], env: Any, p: Any) -> Array:
        rates = View(outer, env, p).change(species)[0]
        return jnp.sum(jnp.where(trait[MORPH] == np.arange(len(rates)), rates, 0))

    def shares(env: Any, p: Any) -> Array:
        moved = jnp.concatenate([View(outer, env, p).change(at)[1] for at in parts])
        resting = p[RESTING][:, None]  # The shares of a morph that is gone only decay.
        return jnp.where(resting > 0, -resting * env[SHARES], moved)

    species = [
        Species(one.name, partial(growth, at), one.density, {**one.traits, MORPH: Trait(0.0)})
        if at in parts
        else replace(one, growth=viewed(one.growth))
        for at, one in enumerate(given.species)
    ]
    variables = [replace(one, dynamics=viewed(one.dynamics)) for one in given.variables]
    structure = replace(
        given,
        species=tuple(species),
        variables=(*variables, Variable(SHARES, shares, np.zeros((count, elements * NODES - 1)))),
        param_names=(*given.param_names, MESHES, RESTING),
        pulses=tuple(
            Pulse(one.at, {name: viewed(rule) for name, rule in one.jumps.items()})
            for one in given.pulses
        ),
    )
    shapes = (*outer.program.shapes, (count, 4, elements), (count,))
    with _tracing:
        given.require_unchanged()
        with given.imports(), eval_context(), standard_jax():
            structure.programs[shapes] = MeshProgram(outer, structure, shapes)
    return Runnable(structure, outer.morphs, shapes)
