"""The rules of the new model, made from the traced program of the original."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._genetics import bounds
from evodyn._genetics.eigenvalue import sensitivity_matrix
from evodyn._genetics.variances import variance_name
from evodyn._model.environment import NESTING, Environment
from evodyn._model.model import Structure
from evodyn._model.program import Program
from evodyn._model.rule import Rule

Values = dict[str, Any]


class Rules:
    """`boxes[species]` holds the bounds of the traits that have become variables."""

    def __init__(
        self, original: Structure, names: list[str], boxes: dict[int, bounds.Box], correlated: bool
    ) -> None:
        self.original, self.boxes, self.correlated = original, boxes, correlated
        self.names = [[k for k in one.traits if k in names] for one in original.species]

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

    def response(self, species: int, at: int, env: Environment, p: Values) -> Array:
        """The derivative or the next value of one trait."""
        names, box = self.names[species], self.boxes[species]
        covariance = variances = jnp.stack([p[variance_name(k, k)] for k in names])
        # with_params and surveys can set values that were never checked.
        valid = jnp.all(variances >= 0)
        if self.correlated and len(names) > 1:
            pairs = [[sorted((a, b), key=names.index) for b in names] for a in names]
            covariance = jnp.array([[p[variance_name(*pair)] for pair in row] for row in pairs])
            valid &= jnp.all(covariance**2 <= (1 + 1e-9) * jnp.outer(variances, variances))
        move = bounds.next_values if self.original.time == "discrete" else bounds.velocity
        x, gradient = self._values(species, env), self._mean_gradient(species, env, p)
        return jnp.where(valid, move(box, x, covariance, gradient)[at], jnp.nan)

    def _mean_gradient(self, species: int, env: Environment, p: Values) -> Array:
        """Morphs that differ in the other traits share the variable, by their densities."""
        one = self.original.species[species]
        others = [name for name in one.traits if name not in self.names[species]]
        if not others:
            return self._gradient(species, {}, env, p)
        # The rule's own sums take the first levels, so this one takes the last.
        morph = env._members[species, NESTING - 1]
        env._summed.add((species, NESTING - 1))
        gradient = self._gradient(species, dict(zip(others, morph.traits, strict=True)), env, p)
        share = jnp.sum(morph.density) / jnp.sum(env.total(one.name))
        term = jnp.where(morph.present, share * gradient, 0)
        return jax.lax.psum(term, f"morphs{species}_{NESTING - 1}")

    def _gradient(self, species: int, trait: Values, env: Environment, p: Values) -> Array:
        """That of G's dominant eigenvalue, or of its log. On a bound it is taken just inside."""
        rule, names = self._program(p).growth[species], self.names[species]
        own = self._own(species, trait, env, inside=True)
        directions = np.eye(len(own))[[k in names for k in self.original.species[species].traits]]
        jets = [jax.jvp(lambda x: self._call(rule, env, x), (own,), (one,)) for one in directions]
        g = jets[0][0]
        weights = sensitivity_matrix(g)
        gradient = jnp.stack([jnp.sum(weights * slope) for _, slope in jets])
        if self.original.time == "continuous":
            return gradient
        root = jnp.sum(weights * g)  # Where nobody is left to reproduce, nothing is selected.
        return jnp.where(root == 0, 0, gradient / jnp.where(root == 0, 1, root))

    def _program(self, p: Values) -> Program:
        return self.original.program(tuple(np.shape(p[k]) for k in self.original.param_names))

    def _values(self, species: int, env: Environment) -> Array:
        return jnp.stack([env[name] for name in self.names[species]])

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
        """A rule of the original, whose named axes are those of the program being traced."""
        original, seen = self.original, env._seen
        seen = seen._replace(
            params=seen.params[: len(original.param_names)],
            variables=seen.variables[: len(original.variables)],
        )
        each = []
        for axis, ((species, level), morph) in zip(rule._axes, env._members.items(), strict=True):
            trait = dict(zip(env._structure.species[species].traits, morph.traits, strict=True))
            each.append(morph._replace(traits=self._own(species, trait, env)))
            env._summed.update([(species, level)] * axis.used)
        env._time_was_read |= original.program(tuple(map(np.shape, seen.params))).reads_time
        return rule.graph(*jax.tree.leaves((seen, each, env._counts, own)))[0]
