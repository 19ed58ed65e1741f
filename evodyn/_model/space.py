"""What a user writes: an axis of space, and the species and variables that are spread along it.

To the rest of the package each class is one number, its total. The model's own program traces the
rules at a single place, which checks them and fixes what they are. `_space/` runs them on a mesh.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._errors import ModelError, unknown_name
from evodyn._model.environment import call_rule
from evodyn._model.labels import pad_morphs
from evodyn._model.parts import Species, Trait, Variable
from evodyn._model.program import _as_real
from evodyn._model.values import as_numbers, whole

ENDS = CLOSED, ABSORBING, RING = "closed", "absorbing", "ring"
MAX_RESOLUTION = 8192
SOLVER = "spatial solver"

Ends = tuple[str, str]  # the low one and the high one


@dataclass(frozen=True)
class Space:
    """An axis of space between two `bounds`, each a number or a function of `p`.

    Its `ends` are "closed", "absorbing" or "ring", or a pair for the low and the high end.
    `resolution` is the least number of places; by default there are as many as the accuracy needs.
    """

    name: str
    bounds: tuple[Any, Any]
    ends: Any = field(default=CLOSED, kw_only=True)
    resolution: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ModelError(f"The first argument of a Space is its name, not {self.name!r}.")
        object.__setattr__(self, "bounds", _as_bounds(self.bounds))
        object.__setattr__(self, "ends", _as_ends(self.ends))
        if self.resolution is not None:
            resolution = whole(self.resolution, "resolution", 1, MAX_RESOLUTION)
            object.__setattr__(self, "resolution", resolution)

    @property
    def is_ring(self) -> bool:
        return self.ends[0] == RING

    def limits(self, p: dict[str, Any]) -> tuple[Array, Array]:
        """Its low end and its high end."""
        role = f"An end of the axis {self.name!r}"
        given = (call_rule(role, end, p=p) if callable(end) else end for end in self.bounds)
        low, high = (_as_real(end, role) for end in given)
        if low.size != 1 or high.size != 1:
            raise ModelError(f"{role} must be one number.")
        return low.reshape(()), high.reshape(())

    def ends_of_term(self, ends: Any) -> Ends:
        """The ends that one term of diffusion or advection asks for, or else the axis's."""
        if ends is None:
            return self.ends
        ends = _as_ends(ends)
        if self.is_ring != (ends[0] == RING):
            raise ModelError("A ring has no ends, so it is a ring for every term or for none.")
        return ends

    def at_one_place(self, p: dict[str, Any]) -> "OnePlace":
        """`env.space` in the model's own program."""
        low, high = self.limits(p)
        return OnePlace(self, low[None], high[None, None], (high - low)[None, None], high + low)


class OnePlace:
    """`env.space` with a single place, for reading the rules and never for running them.

    Each operator does arithmetic of its own, so that a fingerprint tells them apart, and reads
    `elsewhere`, which stands for the other places.
    """

    def __init__(self, space: Space, z: Array, y: Array, offset: Array, elsewhere: Array) -> None:
        self.z, self.y, self.offset = z, y, offset
        self._space, self._elsewhere = space, elsewhere

    def diffusion(self, coefficient: Any, values: Any, ends: Any = None) -> Array:
        return self._transport(coefficient, ends) * self._spread(values)

    def advection(self, velocity: Any, values: Any, ends: Any = None) -> Array:
        return -self._transport(velocity, ends) * self._spread(values)

    def integral(self, values: Any) -> Array:
        return jnp.sum(self._spread(values), -1)

    def at_y(self, values: Any) -> Array:
        return self._spread(values)[..., None]

    def kernel(self, weights: Any, values: Any = 1.0) -> Array:
        pairs = jnp.asarray(weights) * self._elsewhere * jnp.ones((1, 1))
        return jnp.sum(pairs, -1) * self._spread(values)

    def _spread(self, values: Any) -> Array:
        return jnp.asarray(values) * self._elsewhere * jnp.ones(1)

    def _transport(self, coefficient: Any, ends: Any) -> Array:
        low, high = map(ENDS.index, self._space.ends_of_term(ends))
        return self._spread(coefficient) * (2.0 + low + len(ENDS) * high)


@dataclass(frozen=True, eq=False, init=False)
class SpatialSpecies(Species):
    """A population that is spread along an axis of `space`.

    `change(n, trait, env, p)` returns dn/dt for one type, or its next n in discrete time, and is
    linear in n. The places are the last axis of n, and `env.space` has the operators. The start is
    `density` per unit of space, times `profile(z)`. `in_space` is False for a class with no place.
    """

    growth: Callable[..., Any] = field(init=False, repr=False)
    volatility: Any = field(default=None, init=False, repr=False)
    births: Any = field(default=None, init=False, repr=False)
    change: Any = None
    space: Any = None
    profile: Any = None
    in_space: Any = None

    has_matrix: ClassVar[bool] = False
    solver_name: ClassVar[str] = SOLVER

    def __init__(
        self,
        name: str,
        change: Callable[..., Any],
        density: Any = 1.0,
        traits: Mapping[str, Trait] | None = None,
        *,
        space: Space,
        profile: Callable[..., Any] | None = None,
        in_space: Any = None,
    ) -> None:
        _check_part(name, change, "change(n, trait, env, p)", space, profile)
        vars(self).update(change=change, space=space, profile=profile)
        growth = partial(self._traced, f"The rule of species {name!r}", change)
        super().__init__(name, growth, density, {} if traits is None else traits)
        placed = np.full(self.density.shape, True) if in_space is None else np.array(in_space)
        if placed.dtype != bool or placed.shape != self.density.shape:
            raise ModelError(
                f"in_space needs True or False for each class of {name!r}, not {in_space!r}."
            )
        vars(self).update(in_space=placed)

    @property
    def resolution(self) -> int | None:
        return self.space.resolution

    def traced_pulse(self, rule: Any) -> Any:
        if callable(rule):
            return partial(self._traced, f"The pulse of species {self.name!r}", rule)
        return rule

    def _traced(self, role: str, rule: Any, trait: Any, env: Any, p: dict[str, Any]) -> Array:
        """It has no G. What is returned depends on all that tells it from another species."""
        shape, count = self.density.shape, self.density.size
        n = (jnp.zeros(shape) + 1 + self.in_space)[..., None]
        change = over_places(call_rule(role, rule, n=n, trait=trait, env=env, p=p), n.shape, role)
        return np.nan * (jnp.sum(change) + _traced_setting(self, env)) * np.ones((count, count))


@dataclass(frozen=True, eq=False, init=False)
class SpatialVariable(Variable):
    """State with no traits, which is spread along an axis of `space`.

    `change(env, p)` gives its derivative or its next value, with the places on the last axis. It
    starts at `initial` times `profile(z)`.
    """

    dynamics: Callable[..., Any] = field(init=False, repr=False)
    change: Any = None
    space: Any = None
    profile: Any = None

    solver_name: ClassVar[str] = SOLVER

    def __init__(
        self,
        name: str,
        change: Callable[..., Any],
        initial: Any,
        *,
        space: Space,
        profile: Callable[..., Any] | None = None,
    ) -> None:
        _check_part(name, change, "change(env, p)", space, profile)
        vars(self).update(change=change, space=space, profile=profile)
        dynamics = partial(self._traced, f"The rule of variable {name!r}", change)
        super().__init__(name, dynamics, initial)

    def traced_pulse(self, rule: Any) -> Any:
        if callable(rule):
            return partial(self._traced, f"The pulse of variable {self.name!r}", rule)
        return jnp.sum(rule) + np.zeros(self.initial.shape)

    def _traced(self, role: str, rule: Any, env: Any, p: dict[str, Any]) -> Array:
        change = over_places(call_rule(role, rule, env=env, p=p), (*self.initial.shape, 1), role)
        return np.nan * (change[..., 0] + _traced_setting(self, env))


def space_of(structure: Any) -> Space | None:
    """The axis of a model, if it has one."""
    parts = (*structure.species, *structure.variables)
    return next((one.space for one in parts if is_spatial(one)), None)


def is_spatial(part: Any) -> bool:
    return isinstance(part, SpatialSpecies | SpatialVariable)


def shape_of(part: Any) -> tuple[int, ...]:
    """That of one morph's classes, or of a variable, at one place."""
    return part.density.shape if isinstance(part, Species) else part.initial.shape


def profile_of(part: Any, z: Array) -> Array:
    """What multiplies a part's start at these places."""
    role, shape = f"The profile of {part.name!r}", (*shape_of(part), len(z))
    if not is_spatial(part) or part.profile is None:
        return jnp.ones(shape)
    return over_places(call_rule(role, part.profile, z=z), shape, role, shared=True)


def over_places(value: Any, shape: tuple[int, ...], role: str, shared: bool = False) -> Array:
    """What a rule returned, with this shape. If `shared`, one row may serve every class."""
    if isinstance(value, list | tuple) and len(shape) > 1 and len(value) == shape[0]:
        return jnp.stack([over_places(row, shape[1:], role) for row in value])
    array = _as_real(value, role)
    has_rows = array.shape[:-1] == shape[:-1] or (shared and array.ndim <= 1)
    if not has_rows or array.shape[-1:] not in ((), (1,), shape[-1:]):
        wanted = ", ".join([*map(str, shape[:-1]), "places"])
        raise ModelError(
            f"{role} returned shape {array.shape}, with {prod(shape[-1:])} for the places. It "
            f"must return shape ({wanted}), with the places last."
        )
    return jnp.broadcast_to(array, shape)


def _traced_setting(part: Any, env: Any) -> Array:
    """Check the model round a part. The result depends on the part's axis and its profile."""
    structure = getattr(env, "_structure", None)
    if structure is None:
        raise ModelError(f"{part.name!r} is in space, and has no growth rule of its own to use.")
    if structure.noise:
        raise ModelError(
            "A model in space cannot have noise. Use a periodic forcing, or write the space as "
            "patches, which are the classes of an ordinary species."
        )
    parts = (*structure.species, *structure.variables)
    if any(one.solver_name not in (Species.solver_name, SOLVER) for one in structure.species):
        raise ModelError(
            "A model cannot have both space and a StructuredSpecies. Write the stages as classes."
        )
    if any(one.space != part.space for one in parts if is_spatial(one)):
        raise ModelError("A model has one axis of space. Give every part the same ed.Space.")
    taken = [*(one.name for one in parts), *structure.traits, *structure.param_names]
    if part.space.name in taken:
        raise ModelError(f"The axis of space is named {part.space.name!r}, as is something else.")
    place = env.space
    return jnp.sum(place.diffusion(1.0, profile_of(part, place.z)))


def _check_part(name: Any, change: Any, signature: str, space: Any, profile: Any) -> None:
    if not callable(change):
        raise ModelError(f"{name!r} needs a function {signature}, not {change!r}.")
    if not isinstance(space, Space):
        raise ModelError(f'{name!r} needs a space such as ed.Space("z", (0, 1)), not {space!r}.')
    if profile is not None and not callable(profile):
        raise ModelError(f"The profile of {name!r} must be a function of z, not {profile!r}.")


def _as_bounds(bounds: Any) -> tuple[Any, Any]:
    wanted = "The bounds of a Space are (low, high) with low < high, finite or functions of p"
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise ModelError(f"{wanted}, not {bounds!r}.")
    known = as_numbers([end for end in bounds if not callable(end)], "A bound of a Space")
    if known.ndim > 1 or not np.isfinite(known).all() or (np.diff(known) <= 0).any():
        raise ModelError(f"{wanted}, not {bounds!r}.")
    low, high = (end if callable(end) else float(end) for end in bounds)
    return low, high


def _as_ends(ends: Any) -> Ends:
    pair = tuple(ends) if isinstance(ends, list | tuple) else (ends, ends)
    if len(pair) != 2:
        raise ModelError(f"ends is one word, or a pair for the low and the high end, not {ends!r}.")
    for end in pair:
        if end not in ENDS:
            raise unknown_name("kind of end", end, ENDS)
    if pair.count(RING) == 1:
        raise ModelError('A ring joins both ends. Write ends="ring".')
    return pair[0], pair[1]


def spread_variables(
    system: Any, values: np.ndarray, leading: tuple[str, ...], morphs: int | None = None
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Dimensions for what is in space, from values of shape (*leading, places, entries).

    A class with no place is NaN, and so are the morphs that pad a species to so many `morphs`.
    """
    structure, axis = system.structure, len(leading)
    own, parts, labelled = structure.own_name, system.parts(values), {}
    for one in filter(is_spatial, (*structure.species, *structure.variables)):
        spread = parts[one.name]
        if isinstance(one, SpatialSpecies):
            dims = [own("morph"), *[own(f"{one.name}_class")] * one.density.ndim]
            spread = np.where(one.in_space, spread, np.nan)
            spread = spread if morphs is None else pad_morphs(spread, axis + 1, morphs)
        else:
            dims = [own(f"{one.name}_index{i or ''}") for i in range(one.initial.ndim)]
        labelled[one.name] = (*leading, *dims, one.space.name), np.moveaxis(spread, axis, -1)
    return labelled
