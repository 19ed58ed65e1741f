"""A model's rules, traced once. Every kernel is built from this program, and never from the rules.

So a value that a rule reads from outside counts as it was at the model's first use. `env.sum` is
traced for a single morph, as a sum over a named axis, which later takes any length.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._errors import ModelError
from evodyn._model.environment import NESTING, Environment, Morphs, call_rule
from evodyn._model.noise import Process, WhiteNoise, volatility_of
from evodyn._model.parts import Pulse, Species, Variable
from evodyn._model.rule import Axis, Rule, Surroundings
from evodyn._numerics.elementary import steps_on_exp
from evodyn._numerics.fingerprint import Fingerprint
from evodyn._numerics.jaxprs import Graph, trace
from evodyn._numerics.switching import may_step

MAX_PROGRAMS = 256
BLIND_STEP = 3.5e-4  # of the period: the stages of such a step are less than 1e-4 apart
_known: dict[str, "Program"] = {}  # by fingerprint, so that a model built again compiles nothing


class Program:
    """`growth[species](seen, trait)` gives G, and `dynamics(seen)` the variables' rates.

    `draw(params, key)` is the noise, and `edges(params)` holds 0, the declared switches and the
    pulses in order, and the period (1 without forcing). `places(params)` is the segment at whose
    end each pulse falls. `fast_exp` says that no step in a rule hangs on an exp, log or sine.
    `longest_step` is a share of the period, which is small if events in time may be hidden. Noise
    with a path is a `process`, with its `setting(params)` and perhaps each species' `volatility`.
    """

    peaks_in_state = True  # whether steps end on the narrow peaks of a function of the state

    def __init__(self, structure: Any, shapes: tuple[tuple[int, ...], ...]) -> None:
        self.structure, self.shapes, self.reads_time = structure, shapes, False
        self._axes = [(s, level) for s in range(len(structure.species)) for level in range(NESTING)]
        self._names = [(f"morphs{s}_{level}", 1) for s, level in self._axes]
        self._traced: list[Graph] = []
        params = list(map(np.zeros, shapes))
        self.edges, edges = self._trace(self._edges, params)
        self.places = self._trace(self._places, params)[0] if structure.pulses else None
        self.segments, self.draw, draw = len(edges) - 1, None, None
        self.process: Any = structure.noise if isinstance(structure.noise, Process) else None
        if self.process:
            self.setting, values = self._trace(self._setting, params)
            draw = self.process.example(values.shape)
        elif structure.noise:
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
            self._rule(partial(self._growth, one), seen, own.traits)
            for one, own in zip(structure.species, morphs, strict=True)
        ]
        self.dynamics = self._rule(self._dynamics, seen)
        if structure.time == "continuous":
            self.dynamics.find_switches(seen, peaks_in_state=self.peaks_in_state)
            for rule, own in zip(self.growth, morphs, strict=True):
                rule.find_switches(seen, own.traits, peaks_in_state=self.peaks_in_state)
        hidden = any(rule.hides_time for rule in (*self.growth, self.dynamics))
        declared = self.segments > 1 + len(structure.pulses)
        self.longest_step = BLIND_STEP if hidden and not declared else 1.0
        self._jumps = [
            [self._rule(partial(self._jump, x, one), seen, own.traits) for x in structure.pulses]
            for one, own in zip(structure.species, morphs, strict=True)
        ]
        self._resets = [self._rule(partial(self._reset, x), seen) for x in structure.pulses]
        self.volatility = [
            self._rule(partial(self._volatility, one), seen, own.traits)
            for one, own in zip(structure.species, morphs, strict=True)
            if isinstance(self.process, WhiteNoise)
        ]

        digest = Fingerprint()
        digest.add([structure.time, structure.period is None, self.reads_time, self._traced])
        digest.add([(one.name, *one.traits) for one in structure.species])
        self.fingerprint, self.opaque = str(digest), digest.opaque
        self.callbacks = digest.callbacks
        self.fast_exp = not any(map(steps_on_exp, self._traced))
        self.length = sum(1 for one in self._traced for _ in one.all_operations())
        self.may_step = any(map(may_step, self._traced))

    def shared(self) -> "Program":
        """The first program that was the same as this one."""
        if self.opaque:
            return self
        if len(_known) > MAX_PROGRAMS:
            _known.pop(next(iter(_known)), None)
        return _known.setdefault(self.fingerprint, self)

    def jump(self, species: int, which: Array, seen: Surroundings, trait: Array) -> Array:
        """J of one type, in the pulse numbered `which`."""
        return _picked(which, [rule(seen, trait) for rule in self._jumps[species]])

    def reset(self, which: Array, seen: Surroundings) -> Array:
        """The variables after that pulse."""
        return _picked(which, [rule(seen) for rule in self._resets])

    def _trace(self, function: Callable[..., Any], *examples: Any) -> tuple[Any, Any]:
        """The function as it is now, and the shapes of its results."""
        graph, shapes = trace(function, *examples, axes=self._names)
        self._traced.append(graph)

        def frozen(*arguments: Any) -> Any:
            results = graph(*jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        return frozen, shapes

    def _rule(self, function: Callable[..., Any], example: Surroundings, *own: Any) -> Rule:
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
        self._trace(of_one_morph, example._replace(morphs=totals), each, counts, *own)
        pairs = zip(self._axes, self._names, strict=True)
        return Rule(self._traced[-1], [Axis(at[0], name, at in used) for at, (name, _) in pairs])

    def _named(self, params: list[Any]) -> dict[str, Any]:
        return dict(zip(self.structure.param_names, params, strict=True))

    def _draw(self, params: list[Any], key: Array) -> Any:
        return call_rule("The noise", self.structure.noise, key=key, p=self._named(params))

    def _setting(self, params: list[Any]) -> Array:
        rule, role = _as_rule(self.process.setting), self.process.role
        return _as_real(call_rule(role, rule, p=self._named(params)), role)

    def _volatility(self, one: Species, env: Environment, p: dict[str, Any], own: Array) -> Array:
        role, count = f"The volatility of species {one.name!r}", self.process.count
        rule = _as_rule(np.zeros(count) if one.volatility is None else one.volatility)
        sigma = call_rule(role, rule, trait=dict(zip(one.traits, own, strict=True)), env=env, p=p)
        return volatility_of(_as_real(sigma, role), one.density.size, count, role)

    def _times(self, params: list[Any]) -> tuple[Array, Array]:
        """The pulses' times followed by the switches, and the period."""

        def value(given: Any, role: str, single: bool) -> Array:
            given = call_rule(role, given, p=self._named(params)) if callable(given) else given
            if (array := _as_real(given, role).ravel()).size != 1 and single:
                raise ModelError(f"{role} must be one number, not {array.size}.")
            return array

        switches = value(self.structure.switches, "The model's switches", False)
        period = value(self.structure.period, "The model's period", True)
        times = [value(one.at, "The time of a pulse", True) for one in self.structure.pulses]
        return jnp.concatenate([*(t + period * (t == 0) for t in times), switches]), period

    def _edges(self, params: list[Any]) -> Array:
        if self.structure.period is None:
            return jnp.array([0.0, 1.0])
        times, period = self._times(params)
        return jnp.concatenate([jnp.zeros(1), jnp.sort(times), period])

    def _places(self, params: list[Any]) -> Array:
        times = self._times(params)[0]
        earlier = (times < times[:, None]) | (times == times[:, None]) & np.tri(
            len(times), k=-1, dtype=bool
        )
        return jnp.sum(1.0 * earlier, axis=1)[: len(self.structure.pulses)]

    def _growth(self, one: Species, env: Environment, p: dict[str, Any], values: Array) -> Array:
        return _matrix(f"The growth rule of species {one.name!r}", one.growth, one, env, p, values)

    def _jump(
        self, pulse: Pulse, one: Species, env: Environment, p: dict[str, Any], values: Array
    ) -> Array:
        role, rule = f"The pulse of species {one.name!r}", pulse.jumps.get(one.name, 1.0)
        return _matrix(role, _as_rule(one.traced_pulse(rule)), one, env, p, values, scalable=True)

    def _dynamics(self, env: Environment, p: dict[str, Any]) -> Array:
        rates = [
            _entries(f"The dynamics of variable {one.name!r}", one.dynamics, one, env, p)
            for one in self.structure.variables
        ]
        return jnp.concatenate([jnp.zeros(0), *rates])

    def _reset(self, pulse: Pulse, env: Environment, p: dict[str, Any]) -> Array:
        def after(one: Variable) -> Array:
            rule = _as_rule(one.traced_pulse(pulse.jumps.get(one.name, env[one.name])))
            return _entries(f"The pulse of variable {one.name!r}", rule, one, env, p)

        return jnp.concatenate([jnp.zeros(0), *map(after, self.structure.variables)])


def _picked(which: Array, options: list[Array]) -> Array:
    picked = options[0]
    for index, option in enumerate(options[1:], 1):
        picked = jnp.where(which == index, option, picked)
    return picked


def _as_rule(given: Any) -> Callable[..., Any]:
    return given if callable(given) else lambda *_: given


def _matrix(
    role: str,
    rule: Callable[..., Any],
    one: Species,
    env: Environment,
    p: dict[str, Any],
    values: Array,
    scalable: bool = False,
) -> Array:
    """What a species' rule returns. If it is `scalable`, one number serves every class."""
    size, trait = one.density.size, dict(sorted(zip(one.traits, values, strict=True)))
    value = _as_real(call_rule(role, rule, trait=trait, env=env, p=p), role)
    if value.shape == (size, size) or (size == 1 and value.size == 1):
        return value.reshape(size, size)
    if scalable and value.size == 1:
        return value.reshape(()) * np.eye(size)
    if size == 1:
        wanted = "one number, since the species has one class. For more classes, give one "
        wanted += "starting density for each"
    else:
        wanted = "one factor or " * scalable
        wanted += f"a {size} × {size} matrix, since the species has {size} classes. For "
        wanted += f"classes that do not mix, return jnp.diag({'factors' if scalable else 'rates'})"
    raise ModelError(f"{role} returned shape {value.shape}. It must return {wanted}.")


def _entries(
    role: str, rule: Callable[..., Any], one: Variable, env: Environment, p: dict[str, Any]
) -> Array:
    """What a variable's rule returns."""
    value = _as_real(call_rule(role, rule, env=env, p=dict(p)), role)
    if value.shape != one.initial.shape and not value.size == one.initial.size == 1:
        raise ModelError(
            f"{role} returned shape {value.shape}. It must return the shape of the "
            f"initial value, {one.initial.shape}."
        )
    return value.ravel()


def _as_real(value: Any, role: str) -> Array:
    try:
        array = jnp.asarray(value)
        if not jnp.iscomplexobj(array):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    cause = "nothing: is its `return` missing?" if value is None else "something else."
    raise ModelError(f"{role} must return a real number or array, but returned {cause}")
