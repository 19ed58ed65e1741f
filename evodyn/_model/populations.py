"""A model translated into one whose populations are all species.

A closed group of variables (`closure.py`) becomes a species with no traits and a class for each
entry. It is then held as a log, and is lost only as a species is. The new rules call the traced
ones, never the user's functions.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._model.closure import Group, cancels, pruned
from evodyn._model.environment import NESTING, Environment
from evodyn._model.model import Structure
from evodyn._model.parts import Population, Pulse, Variable
from evodyn._model.program import Program
from evodyn._model.rule import Rule
from evodyn._model.states import entries_of
from evodyn._model.system import GONE, System

DEEPEST = -600.0  # the log of the least density that a plain number keeps with room to spare
GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # nodes on [0, 1]
STRAIGHT = 1e-3  # a relative change of slope below which those nodes integrate it to rounding
ROUNDED = 1e-11  # and below which terms that cancel have few digits left
FASTEST = 1e30  # the most that a class loses per head


class Translation:
    """The `declared` system, and the `system` in which these groups of its variables are species.

    The new species follow the declared ones. `order` has the declared place of each new entry, and
    `places` the new place of each declared entry.
    """

    def __init__(self, declared: System, groups: tuple[Group, ...], structure: Structure) -> None:
        self.declared, self.groups = declared, groups
        morphs = declared.morphs + (1,) * len(groups)
        self.system = System.of(structure, morphs, declared.program.shapes)
        count, members = declared.n_densities, [at for group in groups for at in group]
        others = sorted(set(range(declared.n_entries - count)) - set(members))
        self.order = np.append(np.arange(count), count + np.array(members + others, int))
        self.places = np.argsort(self.order)
        # The same for the entries followed by each declared species' total.
        self.observed = np.append(self.places, len(self.places) + np.arange(len(declared.morphs)))

    @classmethod
    def of(
        cls, declared: System, groups: tuple[Group, ...], params: tuple[float, ...]
    ) -> "Translation":
        original, program = declared.structure, declared.program
        rules = program.dynamics, *program._resets
        cancelling = tuple(
            tuple(cancels(program, rule.graph, params, group) for rule in rules) for group in groups
        )
        if (key := (groups, cancelling, program.shapes)) not in original.translations:
            rules = _Rules(original, program.shapes, groups)
            original.translations[key] = rules.structure(cancelling)
        return cls(declared, groups, original.translations[key])

    def state(self, z: np.ndarray) -> np.ndarray:
        """From a declared state, in which no group is empty or negative."""
        declared, system = self.declared, self.system
        logs, y = [z[: declared.n_morphs]], z[declared.n_morphs :][self.order]
        for part in system.entry_slices[len(declared.morphs) : len(system.morphs)]:
            total = np.add.accumulate(y[part])[-1:]
            logs.append(np.log(total))
            y[part] /= total
        return np.concatenate([*logs, y])

    def declared_state(self, z: np.ndarray) -> np.ndarray:
        """The inverse, as far as it can be: a trough is cut off, so that it does not round to 0."""
        count, z = self.declared.n_morphs, z.copy()
        logs, own = z[:count].copy(), z[count : self.system.n_morphs]
        own[:] = np.where(own > GONE / 2, np.maximum(own, DEEPEST), own)
        z[:count] = 0
        return np.concatenate([logs, entries_of(self.system, z)[self.places]])


def label(structure: Structure, entry: int) -> str:
    """The name of one entry among those of all the variables."""
    for one in structure.variables:
        if entry < one.initial.size:
            index = ", ".join(map(str, np.unravel_index(entry, one.initial.shape or (1,))))
            return one.name if one.initial.size == 1 else f"{one.name}[{index}]"
        entry -= one.initial.size
    raise IndexError(entry)


@dataclass(frozen=True, eq=False)
class _Rules:
    """The rules of the translation. `which` is 0 for the dynamics, and then counts the pulses."""

    original: Structure
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[Group, ...]

    @property
    def program(self) -> Program:
        return self.original.program(self.shapes)

    @cached_property
    def others(self) -> dict[str, Group]:
        """The entries of each variable that are in no group, if it has any."""
        members, others, first = {at for group in self.groups for at in group}, {}, 0
        for one in self.original.variables:
            entries = range(first, first := first + one.initial.size)
            if left := tuple(at for at in entries if at not in members):
                others[one.name] = left
        return others

    def structure(self, cancelling: tuple[tuple[bool, ...], ...]) -> Structure:
        original = self.original
        names = [" + ".join(label(original, at) for at in group) for group in self.groups]

        def rules(which: int) -> dict[str, Any]:
            found: dict[str, Any] = {
                one.name: partial(self.of_species, which, at)
                for at, one in enumerate(original.species)
            }
            for at, name in enumerate(names):
                found[name] = partial(self.of_group, which, at, cancelling[at][which])
            return found | {name: partial(self.of_variable, which, name) for name in self.others}

        growth = rules(0)
        species = [
            replace(
                one,
                growth=growth[one.name],
                volatility=None if one.volatility is None else partial(self.volatility, at),
            )
            for at, one in enumerate(original.species)
        ]
        species += [
            Population(name, growth[name], np.ones(len(group)))
            for name, group in zip(names, self.groups, strict=True)
        ]
        variables = [
            Variable(name, growth[name], np.zeros(len(left))) for name, left in self.others.items()
        ]
        pulses = [Pulse(one.at, rules(at)) for at, one in enumerate(original.pulses, 1)]
        return replace(
            original, species=tuple(species), variables=tuple(variables), pulses=tuple(pulses)
        )

    def of_species(self, which: int, species: int, trait: Any, env: Environment, _: Any) -> Array:
        program = self.program
        rule = (program.growth[species], *program._jumps[species])[which]
        return self._call(rule, rule.graph, env, self._values(env), self._own(species, trait))

    def volatility(self, species: int, trait: Any, env: Environment, _: Any) -> Array:
        rule = self.program.volatility[species]
        return self._call(rule, rule.graph, env, self._values(env), self._own(species, trait))

    def of_variable(self, which: int, name: str, env: Environment, _: Any) -> Array:
        return self._change(which, self.others[name], env, self._values(env))

    def of_group(
        self, which: int, index: int, cancelling: bool, trait: Any, env: Environment, _: Any
    ) -> Array:
        """A matrix G such that G n is what the group's own rules give."""
        values = self._values(env)
        n = values[index]
        unit = stop_gradient(1 / jnp.sum(n))  # No derivative then holds a power of a tiny total.

        def change(n: Array) -> Array:
            moved = [*values[:index], n, *values[index + 1 :]]
            return unit * self._change(which, self.groups[index], env, moved)

        moved = _without_cancellation(change, n) if cancelling else change(n)
        shares = unit * n
        if len(n) == 1:
            return moved / shares
        losses = jnp.zeros(len(n))
        if which == 0 and self.original.time == "continuous":  # They belong on the diagonal.
            losses = stop_gradient(jnp.clip(-moved / shares, 0, FASTEST))
        gains = (moved + losses * shares) / jnp.sum(shares)
        return gains[:, None] - losses * np.eye(len(n))

    def _own(self, species: int, trait: dict[str, Any]) -> Array:
        return jnp.array([trait[name] for name in self.original.species[species].traits], float)

    def _values(self, env: Environment) -> list[Array]:
        """Those of each group, and then those of each other variable."""
        return [*env._seen.morphs[len(self.original.species) :], *env._seen.variables]

    def _change(self, which: int, entries: Group, env: Environment, values: list[Array]) -> Array:
        rule = (self.program.dynamics, *self.program._resets)[which]
        return _picked(self._call(rule, pruned(rule.graph, entries), env, values), entries)

    def _call(
        self, rule: Rule, graph: Any, env: Environment, values: list[Array], *own: Array
    ) -> Array:
        """A declared rule's graph, on what the translation's `env` holds."""
        count = len(self.original.species)
        order = [at for group in (*self.groups, *self.others.values()) for at in group]
        flat, places, variables = jnp.concatenate(values), np.argsort(order).tolist(), []
        for one in self.original.variables:
            taken, places = places[: one.initial.size], places[one.initial.size :]
            variables.append(_picked(flat, taken).reshape(one.initial.shape))
        axes = [(species, level) for species in range(count) for level in range(NESTING)]
        env._summed.update(at for at, axis in zip(axes, rule._axes, strict=True) if axis.used)
        env._time_was_read |= self.program.reads_time
        seen = env._seen._replace(variables=variables, morphs=env._seen.morphs[:count])
        given = seen, [env._members[at] for at in axes], env._counts[:count], own
        return graph(*jax.tree.leaves(given))[0]


def _picked(values: Array, places: Any) -> Array:
    """`values[places]`, as slices, which cost nothing in a kernel."""
    runs = np.split(np.array(places, int), np.flatnonzero(np.diff(places) != 1) + 1)
    return jnp.concatenate([values[:0], *(values[x[0] : x[-1] + 1] for x in runs if len(x))])


def _without_cancellation(change: Any, n: Array) -> Array:
    """`change(n)`, which is 0 at 0. Where it is nearly straight, it is the integral of its slope.

    The two are blended by weights, since a comparison would be a switch of the flow.
    """

    def below(gap: Array, limit: Array) -> Array:
        return jnp.clip(2 - jnp.sum(jnp.abs(gap)) / (limit + 1e-300), 0, 1)

    direct = change(n)
    first, second = (jax.jvp(change, (node * n,), (n,))[1] for node in GAUSS)
    integral = (first + second) / 2
    size, bend = jnp.sum(jnp.abs(integral)), second - first
    # The slopes may also agree by chance, or across a jump. The two values then do not.
    agree = below(bend, STRAIGHT * size) * below(direct - integral, STRAIGHT * size)
    weight = stop_gradient(jnp.maximum(agree, below(bend, ROUNDED * size)))
    return weight * integral + (1 - weight) * direct
