"""A model's rules, traced once. Every kernel is built from this program, and never from the rules.

So a value that a rule reads from outside counts as it was at the model's first use. `env.sum` is
traced for a single morph, as a sum over a named axis, which later takes any length.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from evodyn._errors import ModelError
from evodyn._model.environment import NESTING, Environment, Morphs, call_rule
from evodyn._model.parts import Species, Variable
from evodyn._numerics.fingerprint import Fingerprint, equations, steps_on_exp

MAX_PROGRAMS = 256
_known: dict[str, "Program"] = {}  # by fingerprint, so that a model built again compiles nothing


class Surroundings(NamedTuple):
    """All that a rule can see. Each species' `morphs` has them on the first axis."""

    params: list[Any]
    t: Any
    draw: Any
    variables: list[Any]
    morphs: list[Morphs]


class Program:
    """`growth[species](seen, trait)` gives G, and `dynamics(seen)` the variables' rates.

    `draw(params, key)` is the noise, and `edges(params)` holds 0, the switches in order, and the
    period (1 without forcing). `fast_exp` says that no step in a rule hangs on an exp or a log.
    """

    def __init__(self, structure: Any, shapes: tuple[tuple[int, ...], ...]) -> None:
        self.structure, self.shapes, self.reads_time = structure, shapes, False
        self._axes = [(s, level) for s in range(len(structure.species)) for level in range(NESTING)]
        self._names = [(f"morphs{s}_{level}", 1) for s, level in self._axes]
        self._traced: list[ClosedJaxpr] = []
        params = list(map(np.zeros, shapes))
        self.edges, edges = self._trace(self._edges, params)
        self.segments, self.draw, draw = len(edges) - 1, None, None
        if structure.noise:
            self.draw, draw = self._trace(
                self._draw, params, jax.random.key(0, impl="threefry2x32")
            )
        t = np.zeros((), int if structure.time == "discrete" else float)
        morphs = [
            Morphs(np.zeros(len(one.traits)), np.zeros(one.density.shape), np.True_)
            for one in structure.species
        ]
        seen = Surroundings(params, t, draw, [one.initial for one in structure.variables], morphs)
        self.growth = [
            self._rule(partial(self._growth, one), seen, np.zeros(len(one.traits)))
            for one in structure.species
        ]
        self.dynamics = self._rule(self._dynamics, seen)

        digest = Fingerprint(self._names)
        digest.add([structure.time, structure.period is None, self.reads_time, self._traced])
        digest.add([(one.name, *one.traits) for one in structure.species])
        self.fingerprint, self.opaque = str(digest), digest.opaque
        self.fast_exp = not any(map(steps_on_exp, self._traced))
        self.length = sum(1 for one in self._traced for _ in equations(one))

    def shared(self) -> "Program":
        """The first program that was the same as this one."""
        if self.opaque:
            return self
        if len(_known) > MAX_PROGRAMS:
            _known.pop(next(iter(_known)), None)
        return _known.setdefault(self.fingerprint, self)

    def _trace(self, function: Callable[..., Any], *examples: Any) -> tuple[Any, Any]:
        """The function as it is now, and the shapes of its results."""
        tracer = jax.make_jaxpr(lambda *a: function(*a), axis_env=self._names, return_shape=True)
        program, shapes = tracer(*examples)
        self._traced.append(program)

        def frozen(*arguments: Any) -> Any:
            results = jaxpr_as_fun(program)(*jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        return frozen, shapes

    def _rule(self, function: Callable[..., Any], example: Surroundings, *own: Any) -> Any:
        """`function(env, p, *own)` as a function of the surroundings, with any number of morphs."""
        structure, used = self.structure, set()

        def of_one_morph(seen: Surroundings, each: list[Any], counts: list[Any], *own: Any) -> Any:
            members = dict(zip(self._axes, each, strict=True))
            env = Environment(structure, seen, members, counts)
            result = function(env, self._named(seen.params), *own)
            self.reads_time |= env._time_was_read
            used.update(env._summed)
            return result

        each, counts = [example.morphs[s] for s, _ in self._axes], [1.0] * len(example.morphs)
        totals = [one.density for one in example.morphs]
        frozen, _ = self._trace(of_one_morph, example._replace(morphs=totals), each, counts, *own)

        @jax.jit  # so that JAX keeps its derivatives and its batched forms
        def rule(seen: Surroundings, *own: Any) -> Any:
            totals = [jnp.sum(one.density, axis=0) for one in seen.morphs]
            counts = [np.float64(len(one.density)) for one in seen.morphs]

            def over(each: list[Morphs]) -> Any:
                if len(each) == len(self._axes):
                    return frozen(seen._replace(morphs=totals), each, counts, *own)
                axis, name = self._axes[len(each)], self._names[len(each)][0]
                morphs = seen.morphs[axis[0]]
                if axis not in used:
                    return over([*each, Morphs(*(field[0] for field in morphs))])
                return jax.vmap(lambda one: over([*each, one]), 0, None, name)(morphs)

            return over([])

        return rule

    def _named(self, params: list[Any]) -> dict[str, Any]:
        return dict(zip(self.structure.param_names, params, strict=True))

    def _draw(self, params: list[Any], key: Array) -> Any:
        return call_rule("The noise", self.structure.noise, key=key, p=self._named(params))

    def _edges(self, params: list[Any]) -> Array:
        if self.structure.period is None:
            return jnp.array([0.0, 1.0])
        values = []
        for name in ("switches", "period"):
            value, role = getattr(self.structure, name), f"The model's {name}"
            if callable(value):
                value = call_rule(role, value, p=self._named(params))
            values.append(_as_real(value, role).ravel())
        if values[1].size != 1:
            raise ModelError(f"The model's period must be one number, not {values[1].size}.")
        return jnp.concatenate([jnp.zeros(1), jnp.sort(values[0]), values[1]])

    def _growth(self, one: Species, env: Environment, p: dict[str, Any], values: Array) -> Array:
        role, size = f"The growth rule of species {one.name!r}", one.density.size
        trait = dict(sorted(zip(one.traits, values, strict=True)))
        value = _as_real(call_rule(role, one.growth, trait=trait, env=env, p=p), role)
        if value.shape == (size, size) or (size == 1 and value.size == 1):
            return value.reshape(size, size)
        if size == 1:
            wanted = "one number, since the species has one class. For more classes, give one "
            wanted += "starting density for each"
        else:
            wanted = f"a {size} × {size} matrix, since the species has {size} classes. For "
            wanted += "classes that do not mix, return jnp.diag(rates)"
        raise ModelError(f"{role} returned shape {value.shape}. It must return {wanted}.")

    def _dynamics(self, env: Environment, p: dict[str, Any]) -> Array:
        def rates(one: Variable) -> Array:
            role = f"The dynamics of variable {one.name!r}"
            value = _as_real(call_rule(role, one.dynamics, env=env, p=dict(p)), role)
            if value.shape != one.initial.shape and not value.size == one.initial.size == 1:
                raise ModelError(
                    f"{role} returned shape {value.shape}. It must return the shape of the "
                    f"initial value, {one.initial.shape}."
                )
            return value.ravel()

        return jnp.concatenate([jnp.zeros(0), *map(rates, self.structure.variables)])


def _as_real(value: Any, role: str) -> Array:
    try:
        array = jnp.asarray(value)
        if not jnp.iscomplexobj(array):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    cause = "nothing: is its `return` missing?" if value is None else "something else."
    raise ModelError(f"{role} must return a real number or array, but returned {cause}")
