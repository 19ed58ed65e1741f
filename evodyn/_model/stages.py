"""What a user writes: the stages of a life, and the species that lives it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._errors import ModelError
from evodyn._model.environment import call_rule
from evodyn._model.parts import Species, Trait
from evodyn._model.program import _as_real
from evodyn._model.values import as_numbers, whole

RATES = "development", "mortality", "fecundity"
MAX_RESOLUTION = 1024
MAX_STAGES = 10


@dataclass(frozen=True, eq=False)
class Stage:
    """A stretch of life within which the rates are smooth.

    Each rate is a number or `rule(size, trait, env, p)`, for one individual. Age is a size whose
    `development` is 1. `until` is the size at which the stage ends: a number, or a function of
    `(trait, p)`. The last stage has none.
    """

    development: Any
    mortality: Any
    fecundity: Any = None
    until: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.fecundity is None:
            object.__setattr__(self, "fecundity", 0.0)
        for name in RATES:
            rule = getattr(self, name)
            if not callable(rule) and _number(rule, f"A stage's {name}") < 0:
                raise ModelError(
                    f"A stage's {name} is {rule:g}. Rates cannot be negative, and shrinking is "
                    "not supported."
                )
        if self.until is not None and not callable(self.until):
            _number(self.until, "A stage's until")


@dataclass(frozen=True, eq=False, init=False)
class StructuredSpecies(Species):
    """A population whose individuals differ in a continuous size or age.

    All are born at `birth_size`, a number or a function of `(trait, p)`, and pass through the
    `stages` in order. `density` is the starting number of newborns. `resolution` is the least
    number of nodes on the size axis; by default there are as many as the accuracy needs.
    """

    growth: Callable[..., Any] = field(init=False, repr=False)
    volatility: Any = field(default=None, init=False, repr=False)
    births: Any = field(default=None, init=False, repr=False)
    stages: tuple[Stage, ...] = ()
    birth_size: Any = 0.0
    resolution: int | None = None

    has_matrix: ClassVar[bool] = False
    solver_name: ClassVar[str] = "structured solver"

    def __init__(
        self,
        name: str,
        stages: Sequence[Stage] | Stage,
        birth_size: Any = 0.0,
        density: Any = 1.0,
        traits: Mapping[str, Trait] | None = None,
        *,
        resolution: int | None = None,
    ) -> None:
        given: Any = stages
        stages = tuple(given) if isinstance(given, list | tuple) else (given,)
        _check_stages(name, stages, birth_size)
        if resolution is not None:
            resolution = whole(resolution, "resolution", 1, MAX_RESOLUTION)
        growth = partial(_traced_growth, name)
        vars(self).update(stages=stages, birth_size=birth_size, resolution=resolution)
        super().__init__(name, growth, density, {} if traits is None else traits)
        if self.density.ndim:
            raise ModelError(f"The density of species {name!r} is one number: its newborns.")

    def limits(self, trait: dict[str, Any], p: dict[str, Any]) -> tuple[Array, Array]:
        """The size at which each stage starts, and its width, which is 1 for the last."""
        roles = ["The birth_size"] + [f"The end of stage {k}" for k in range(len(self.stages))]
        given = [self.birth_size, *(one.until for one in self.stages[:-1])]
        starts = jnp.stack(
            [
                _value(f"{role} of species {self.name!r}", rule, trait=trait, p=p)
                for role, rule in zip(roles, given, strict=False)
            ]
        )
        return starts, jnp.append(starts[1:] - starts[:-1], 1.0)

    def rates(self, stage: Array, size: Array, trait: Any, env: Any, p: Any) -> list[Array]:
        """Development, mortality and fecundity of one individual."""
        given = {"size": size, "trait": trait, "env": env, "p": p}
        each = [
            [
                _value(f"The {x} of stage {k} of {self.name!r}", getattr(one, x), **given)
                for x in RATES
            ]
            for k, one in enumerate(self.stages)
        ]
        return [of_stage(stage, options) for options in zip(*each, strict=True)]

    def stage_number(self, stage: Any) -> int | None:
        """What `env.integral` was given as `stage`, as a place in the list."""
        count = len(self.stages)
        if stage is None:
            return None
        if isinstance(stage, Stage) and stage in self.stages:
            return self.stages.index(stage)
        if isinstance(stage, int | np.integer) and -count <= stage < count:
            return int(stage) % count
        raise ModelError(
            f"stage must be one of the stages of {self.name!r}, or its place in their list, from 0 "
            f"to {count - 1}, not {stage!r}."
        )

    def traced_integral(self, env: Any, f: Any, stage: Any) -> Any:
        """`env.integral` in the model's own program: see `_traced_growth`."""
        number = self.stage_number(stage)
        role = f"The function in env.integral({self.name!r}, f)"
        # The proof of closure must not know the size, or an f that happens to vanish there would
        # pass for no inflow. A root of the number of morphs is unknown to it, yet makes no switch.
        size = jnp.sqrt(env._counts[env._index(self.name)])

        def term(trait: dict[str, Any], density: Array) -> Array:
            value = _as_real(call_rule(role, f, size=size, trait=trait), role)
            return density * value * (1.0 if number is None else 2.0 + number)

        return env.sum(self.name, term)


def of_stage(stage: Array, options: Any) -> Array:
    """The option of this stage. The others may be NaN."""
    chosen = options[0]
    for k in range(1, len(options)):
        chosen = jnp.where(stage == k, options[k], chosen)
    return chosen


def _traced_growth(name: str, trait: dict[str, Any], env: Any, p: dict[str, Any]) -> Array:
    """A structured species has no G. Tracing this checks its rules, and fixes what they are."""
    structure = getattr(env, "_structure", None)
    one = next((x for x in getattr(structure, "species", ()) if x.name == name), None)
    if structure is None or not isinstance(one, StructuredSpecies):
        raise ModelError(f"The structured species {name!r} has no growth rule of its own to use.")
    if structure.time != "continuous" or structure.noise:
        raise ModelError('A StructuredSpecies needs time="continuous", and no noise.')
    if any(name in pulse.jumps for pulse in structure.pulses):
        raise ModelError(
            "A pulse cannot act on a StructuredSpecies. Use a brief season of high rates instead."
        )
    one_size = _any_size()
    starts, _ = one.limits(trait, p)
    return np.nan * (jnp.sum(starts) + sum(one.rates(one_size, one_size, trait, env, p)))


def _any_size() -> Array:
    """A size to trace with. It is computed, so that a fingerprint tells it from a constant 1."""
    return jnp.zeros(()) + 1


def _value(role: str, rule: Any, **arguments: Any) -> Array:
    value = _as_real(call_rule(role, rule, **arguments) if callable(rule) else rule, role)
    if value.size != 1:
        raise ModelError(f"{role} returned shape {value.shape}. It must return one number.")
    return value.reshape(())


def _number(value: Any, what: str) -> float:
    array = as_numbers(value, f"{what}, unless it is a function,")
    if array.ndim or not np.isfinite(array):
        raise ModelError(f"{what} must be one finite number or a function, not {value!r}.")
    return float(array)


def _check_stages(name: str, stages: tuple[Any, ...], birth_size: Any) -> None:
    if not 0 < len(stages) <= MAX_STAGES or not all(isinstance(x, Stage) for x in stages):
        raise ModelError(f"Species {name!r} needs a list of 1 to {MAX_STAGES} ed.Stage.")
    if stages[-1].until is not None:
        raise ModelError(
            f"The last stage of species {name!r} has an end. Leave out its until=, or add a stage "
            "after it, which may have a high mortality."
        )
    for k, one in enumerate(stages[:-1]):
        if one.until is None:
            raise ModelError(f"Stage {k} of species {name!r} needs until=, the size at its end.")
    given = [birth_size, *(one.until for one in stages[:-1])]
    known = [_number(x, "birth_size") for x in given if not callable(x)]
    if known != sorted(known):
        raise ModelError(
            f"The stages of species {name!r} are out of order: birth_size and their ends are "
            f"{', '.join(f'{x:g}' for x in known)}. List them from the smallest to the largest."
        )
