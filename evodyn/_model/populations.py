"""The translation of a model into one whose populations are all species.

A closed group of variables (`closure.py`) becomes a species with no traits and a class for each
entry. It is then held as a log, and is lost only as a species is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._model.closure import Group, pruned
from evodyn._model.environment import Environment
from evodyn._model.model import Structure
from evodyn._model.parts import Population, Pulse, Species, Variable
from evodyn._model.program import Program
from evodyn._model.rule import Rule
from evodyn._model.translation import Parts, Runnable, Shapes, call_declared

GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # nodes on [0, 1]
STRAIGHT = 1e-3  # a relative change of slope below which those nodes integrate it to rounding
ROUNDED = 1e-11  # and below which terms that cancel have few digits left
FASTEST = 1e30  # the most that a class loses per head

Values = dict[str, Any]


def label(structure: Structure, entry: int) -> str:
    """The name of one entry among those of all the variables."""
    for one in structure.variables:
        if entry < one.initial.size:
            place = np.unravel_index(entry, one.initial.shape or (1,))
            index = ", ".join(map(str, np.add(place, structure.firsts.get(one.name, 0))))
            return one.name if one.initial.size == 1 else f"{one.name}[{index}]"
        entry -= one.initial.size
    raise IndexError(entry)


@dataclass(frozen=True, eq=False)
class Populations:
    """The `Translation` in which these `groups` of the `declared` variables are species.

    The new rules call the traced ones, never the user's functions. A rule is known by `which`: 0
    for the dynamics, and then the pulses from 1. `cancelling[group][which]` says whether terms of
    that rule cancel as the group gets rare.
    """

    declared: Structure
    shapes: Shapes
    groups: tuple[Group, ...]
    cancelling: tuple[tuple[bool, ...], ...]

    follows_morphs = False

    def __reduce__(self) -> Any:
        return type(self), (self.declared, self.shapes, self.groups, self.cancelling)

    def translate(self, morphs: tuple[int, ...], shapes: Shapes) -> Runnable:
        return Runnable(self.structure, morphs + (1,) * len(self.groups), shapes)

    def named(self, parts: Parts) -> Parts:
        named = {one.name: parts[one.name] for one in self.declared.species}
        pieces = [parts[name][..., 0, :] for name in self.names]
        pieces += [parts[name] for name in self.others]
        flat = np.concatenate(pieces, axis=-1)
        for one, places in zip(self.declared.variables, self._places, strict=True):
            named[one.name] = flat[..., places].reshape((*flat.shape[:-1], *one.initial.shape))
        return named

    @cached_property
    def names(self) -> list[str]:
        """Those of the new species."""
        return [" + ".join(label(self.declared, at) for at in group) for group in self.groups]

    @cached_property
    def spans(self) -> dict[str, range]:
        """The entries of each declared variable."""
        spans, first = {}, 0
        for one in self.declared.variables:
            spans[one.name] = range(first, first + one.initial.size)
            first += one.initial.size
        return spans

    @cached_property
    def others(self) -> dict[str, Group]:
        """The entries of each variable that are in no group, if it has any."""
        members = {at for group in self.groups for at in group}
        left = {
            name: tuple(at for at in span if at not in members) for name, span in self.spans.items()
        }
        return {name: entries for name, entries in left.items() if entries}

    @cached_property
    def _places(self) -> list[list[int]]:
        """Where each declared variable's entries lie among the groups' and then the others'."""
        order = [at for entries in (*self.groups, *self.others.values()) for at in entries]
        places = np.argsort(order).tolist()
        return [places[span.start : span.stop] for span in self.spans.values()]

    @cached_property
    def structure(self) -> Structure:
        declared, dynamics = self.declared, self._rules_of_variables(0)
        species = [self.species(at) for at in range(len(declared.species))]
        for name, group in zip(self.names, self.groups, strict=True):
            species.append(Population(name, dynamics[name], np.ones(len(group))))
        variables = [
            Variable(name, dynamics[name], np.zeros(len(entries)))
            for name, entries in self.others.items()
        ]
        pulses = []
        for which, pulse in enumerate(declared.pulses, 1):
            jumps = {
                one.name: self.jump(which, at)
                for at, one in enumerate(declared.species)
                if one.name in pulse.jumps
            }
            pulses.append(Pulse(pulse.at, jumps | self._rules_of_variables(which)))
        return replace(
            declared, species=tuple(species), variables=tuple(variables), pulses=tuple(pulses)
        )

    # The declared rules, as the translation calls them.

    def species(self, index: int) -> Species:
        one = self.declared.species[index]
        growth = partial(self._of_species, self._program.growth[index], index)
        if one.volatility is None:
            return replace(one, growth=growth)
        volatility = partial(self._of_species, self._program.volatility[index], index)
        return replace(one, growth=growth, volatility=volatility)

    def jump(self, which: int, species: int) -> Any:
        """A species' rule in a pulse."""
        return partial(self._of_species, self._program._jumps[species][which - 1], species)

    def change(
        self, which: int, entries: Group, env: Environment, p: Values, variables: list[Array]
    ) -> Array:
        """A rule of all the declared `variables`, as a flat array. Only these `entries` matter."""
        program = self._program
        rule = (program.dynamics, *program._resets)[which]
        return call_declared(program, rule, env, (), variables, graph=pruned(rule.graph, entries))

    def variables(self, env: Environment) -> list[Array]:
        """The values of the declared variables."""
        return self._joined(self._pieces(env))

    @property
    def _program(self) -> Program:
        return self.declared.program(self.shapes)

    def _of_species(
        self, rule: Rule, species: int, trait: Values, env: Environment, _: Values
    ) -> Array:
        own = jnp.array([trait[name] for name in self.declared.species[species].traits], float)
        return call_declared(self._program, rule, env, (own,), self.variables(env))

    # The new rules of what were variables.

    def _rules_of_variables(self, which: int) -> dict[str, Callable[..., Array]]:
        rules: dict[str, Callable[..., Array]] = {}
        for index, name in enumerate(self.names):
            rules[name] = partial(self._of_group, which, index)
        for name, entries in self.others.items():
            rules[name] = partial(self._of_others, which, entries)
        return rules

    def _of_others(self, which: int, entries: Group, env: Environment, p: Values) -> Array:
        return _picked(self.change(which, entries, env, p, self.variables(env)), entries)

    def _of_group(self, which: int, index: int, _: Values, env: Environment, p: Values) -> Array:
        """A matrix G such that G n is what the group's own rules give."""
        group, pieces = self.groups[index], self._pieces(env)
        n = pieces[index]
        unit = stop_gradient(1 / jnp.sum(n))  # No derivative then holds a power of a tiny total.

        def change(n: Array) -> Array:
            variables = self._joined([*pieces[:index], n, *pieces[index + 1 :]])
            return unit * _picked(self.change(which, group, env, p, variables), group)

        moved = _without_cancellation(change, n) if self.cancelling[index][which] else change(n)
        shares = unit * n
        if len(n) == 1:
            return moved / shares
        losses = jnp.zeros(len(n))
        if which == 0 and self.declared.time == "continuous":  # They belong on the diagonal.
            losses = stop_gradient(jnp.clip(-moved / shares, 0, FASTEST))
        gains = (moved + losses * shares) / jnp.sum(shares)
        return gains[:, None] - losses * np.eye(len(n))

    def _pieces(self, env: Environment) -> list[Array]:
        """The values of each group, and then those of each other variable."""
        return [*map(env.total, self.names), *(env[name] for name in self.others)]

    def _joined(self, pieces: list[Array]) -> list[Array]:
        flat = jnp.concatenate(pieces)
        return [
            _picked(flat, places).reshape(one.initial.shape)
            for one, places in zip(self.declared.variables, self._places, strict=True)
        ]


def _picked(values: Array, places: Any) -> Array:
    """`values[places]`, as slices, which cost nothing in a kernel."""
    runs = np.split(np.array(places, int), np.flatnonzero(np.diff(places) != 1) + 1)
    return jnp.concatenate([values[:0], *(values[x[0] : x[-1] + 1] for x in runs if len(x))])


def _without_cancellation(change: Callable[[Array], Array], n: Array) -> Array:
    """`change(n)`, which is 0 at 0. Where it is nearly straight, it is the integral of its slope.

    The two are blended by weights, since a comparison would be a switch of the flow.
    """

    def below(gap: Array, limit: Array) -> Array:
        return jnp.clip(2 - jnp.sum(jnp.abs(gap)) / (limit + 1e-300), 0, 1)

    direct = change(n)
    first, second = (jax.jvp(change, (node * n,), (n,))[1] for node in GAUSS)
    integral = (first + second) / 2
    size = jnp.sum(jnp.abs(integral))
    bend = second - first
    # The slopes may also agree by chance, or across a jump. The two values then do not.
    agree = below(bend, STRAIGHT * size) * below(direct - integral, STRAIGHT * size)
    weight = stop_gradient(jnp.maximum(agree, below(bend, ROUNDED * size)))
    return weight * integral + (1 - weight) * direct
