"""The rules of the new model, made from the traced program of the original."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._genetics import bounds, lineage
from evodyn._genetics.variances import variance_name
from evodyn._model.environment import NESTING, Environment
from evodyn._model.model import Structure
from evodyn._model.program import Program
from evodyn._model.rule import Rule
from evodyn._model.shares import keeping_sum
from evodyn._model.translation import call_declared
from evodyn._model.vectors import gathered_names, simplices_of

Values = dict[str, Any]


def memory_name(species: str) -> str:
    """That of the hidden variable which holds the memory of each morph of a species."""
    return f"the selection among the classes of {species}"


class Rules:
    """`boxes[species]` holds the bounds of the traits that have become variables."""

    def __init__(
        self, original: Structure, names: list[str], boxes: dict[int, bounds.Box], correlated: bool
    ) -> None:
        self.original, self.boxes, self.correlated = original, boxes, correlated
        self.names = [[k for k in one.traits if k in names] for one in original.species]
        whole = gathered_names(original.vectors, names)
        self.vectors = {name: one for name, one in original.vectors.items() if name in whole}
        # A vector all of whose entries evolve is one variable, and has one parameter of variances.
        self._places = {
            entry: (name, at)
            for name, vector in self.vectors.items()
            for at, entry in enumerate(vector.entries)
        }

    def growth(self, species: int, trait: Values, env: Environment, p: Values) -> Array:
        return self._call(self._program(p).growth[species], env, self._own(species, trait, env))

    def volatility(self, species: int, trait: Values, env: Environment, p: Values) -> Array:
        rule = self._program(p).volatility[species]
        return self._call(rule, env, self._own(species, trait, env))

    def jump(self, species: int, pulse: int, trait: Values, env: Environment, p: Values) -> Array:
        rule = self._program(p)._jumps[species][pulse]
        return self._call(rule, env, self._own(species, trait, env))

    def dynamics(self, variable: int, env: Environment, p: Values) -> Array:
        return self._entries(variable, self._program(p).dynamics, env)

    def reset(self, variable: int, pulse: int, env: Environment, p: Values) -> Array:
        return self._entries(variable, self._program(p)._resets[pulse], env)

    def response(
        self, species: int, at: int | slice, pulse: int | None, env: Environment, p: Values
    ) -> Array:
        """The derivative or the next value of the traits `at`, or that after a `pulse`."""
        names, box = self.names[species], self.boxes[species]
        covariance = variances = self._variances(species, p)
        # with_params and surveys can set values that were never checked.
        valid = jnp.all(variances >= 0)
        if self.correlated and len(names) > 1:
            pairs = [[sorted((a, b), key=names.index) for b in names] for a in names]
            covariance = jnp.array([[self._covariance(a, b, p) for a, b in row] for row in pairs])
            valid &= jnp.all(covariance**2 <= (1 + 1e-9) * jnp.outer(variances, variances))
        groups = simplices_of(self.vectors, names).groups
        for group in groups:
            matrix = jnp.diag(covariance) if covariance.ndim == 1 else covariance
            covariance = keeping_sum(matrix, 1.0 * np.isin(np.arange(len(names)), group))
        move = bounds.velocity if self._flows(pulse) else bounds.next_values
        x, gradient = self._values(species, env), self._selection(species, pulse, env, p)[0]
        moved = move(box, x, covariance, gradient / box.scale)
        for group in groups:  # What the bounds and rounding do must not add up.
            excess = moved[group].sum() - (0 if self._flows(pulse) else x[group].sum())
            weights = x[group] if self._flows(pulse) else moved[group]
            moved = moved.at[group].add(-excess * weights / weights.sum())
        return jnp.where(valid, moved[at], jnp.nan)

    def memory(self, species: int, pulse: int | None, env: Environment, p: Values) -> Array:
        """The same of the morphs' memories."""
        return self._selection(species, pulse, env, p)[1]

    def has_morphs(self, species: int) -> bool:
        """Whether a species keeps traits, in which its morphs may differ."""
        return len(self.original.species[species].traits) > len(self.names[species])

    def _selection(
        self, species: int, pulse: int | None, env: Environment, p: Values
    ) -> tuple[Array, Array]:
        """`_selected`, traced once for all the variables that are given this `env`."""
        known = vars(env).setdefault("_selections", {})
        if (species, pulse) not in known:
            known[species, pulse] = self._selected(species, pulse, env, p)
        return known[species, pulse]

    def _selected(
        self, species: int, pulse: int | None, env: Environment, p: Values
    ) -> tuple[Array, Array]:
        """The mean selection per scale of each trait, and the change of the morphs' memories.

        Morphs that differ in the other traits share the variable, by their densities.
        """
        one, names = self.original.species[species], self.names[species]
        method = lineage.flowing if self._flows(pulse) else lineage.multiplied
        advance = partial(method, limit=self._limit(species, p))
        memories: Any = lineage.first_memory(one.density, len(names))[None]
        if one.density.size > 1:
            memories = env[memory_name(one.name)]
        if not self.has_morphs(species):
            g, slopes = self._matrices(species, pulse, {}, env, p)
            selection, change = advance(g, slopes, env.total(one.name), memories[0])
            return selection, change[None]
        # The rule's own sums take the first levels, so this one takes the last.
        morph, axis = env._members[species, NESTING - 1], f"morphs{species}_{NESTING - 1}"
        env._summed.add((species, NESTING - 1))
        trait = dict(zip(env._structure.species[species].traits, morph.traits, strict=True))
        own = (jax.lax.axis_index(axis) == np.arange(len(memories)))[:, None, None]
        memory = jnp.sum(jnp.where(own, memories, 0), axis=0)
        g, slopes = self._matrices(species, pulse, trait, env, p)
        selection, change = advance(g, slopes, morph.density, memory)
        share = jnp.sum(morph.density) / jnp.sum(env.total(one.name))
        selection = jax.lax.psum(jnp.where(morph.present, share * selection, 0), axis)
        return selection, jax.lax.psum(jnp.where(own, change, 0), axis)

    def _matrices(
        self, species: int, pulse: int | None, trait: Values, env: Environment, p: Values
    ) -> tuple[Array, Array]:
        """G or J, and its derivative per scale of each trait. On a bound both are just inside."""
        program, names = self._program(p), self.names[species]
        rule = program.growth[species] if pulse is None else program._jumps[species][pulse]
        own = self._own(species, trait, env, inside=True)
        directions = np.eye(len(own))[[k in names for k in self.original.species[species].traits]]
        jets = [
            jax.jvp(lambda x: self._call(rule, env, x), (own,), (scale * direction,))
            for scale, direction in zip(self.boxes[species].scale, directions, strict=True)
        ]
        return jets[0][0], jnp.stack([slope for _, slope in jets])

    def _limit(self, species: int, p: Values) -> Array | None:
        """That of u. Under seasons or noise it has none: classes may mix at another time."""
        if self._program(p).reads_time or self.original.pulses or self.original.noise:
            return None
        return lineage.limit_of(self._variances(species, p) / self.boxes[species].scale ** 2)

    def _variances(self, species: int, p: Values) -> Array:
        return jnp.stack([self._covariance(k, k, p) for k in self.names[species]])

    def _covariance(self, a: str, b: str, p: Values) -> Array:
        if a != b or a not in self._places:
            return p[variance_name(a, b)]
        name, at = self._places[a]
        return jnp.broadcast_to(p[variance_name(name, name)], self.vectors[name].size)[at]

    def _flows(self, pulse: int | None) -> bool:
        return self.original.time == "continuous" and pulse is None

    def _program(self, p: Values) -> Program:
        return self.original.program(tuple(np.shape(p[k]) for k in self.original.param_names))

    def _values(self, species: int, env: Environment) -> Array:
        places = (self._places.get(name, (name, ())) for name in self.names[species])
        return jnp.stack([env[name][at] for name, at in places])

    def _own(self, species: int, trait: Values, env: Environment, inside: bool = False) -> Array:
        """All the original traits of a type, from those that it still has."""
        if names := self.names[species]:
            box, x = self.boxes[species], self._values(species, env)
            values = box.inside(x) if inside else box.seen(x)
            trait = trait | dict(zip(names, values, strict=True))
        return jnp.array([trait[name] for name in self.original.species[species].traits], float)

    def _entries(self, variable: int, rule: Rule, env: Environment) -> Array:
        sizes = [one.initial.size for one in self.original.variables]
        part = self._call(rule, env)[sum(sizes[:variable]) : sum(sizes[: variable + 1])]
        return part.reshape(self.original.variables[variable].initial.shape)

    def _call(self, rule: Rule, env: Environment, *own: Array) -> Array:
        """A rule of the original, in which the evolving traits have their variables' values."""

        def traits(species: int, kept: Array) -> Array:
            names = env._structure.species[species].traits
            return self._own(species, dict(zip(names, kept, strict=True)), env)

        params = env._seen.params[: len(self.original.param_names)]
        program = self.original.program(tuple(map(np.shape, params)))
        variables = env._seen.variables[: len(self.original.variables)]
        return call_declared(program, rule, env, own, variables, traits=traits)
