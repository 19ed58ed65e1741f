"""What a growth rule can see, and how a user's function is called."""

import inspect
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from evodyn._errors import EvodynError, ModelError, unknown_name
from evodyn._numerics.jaxprs import Tracer, trace

NESTING = 4  # how deeply sums over one species may lie within each other


class Morphs(NamedTuple):
    """The traits and densities of a species' morphs. Those that are not `present` are padding."""

    traits: Any
    density: Any
    present: Any


class Environment:
    """The `env` of a growth rule: the residents, the variables, the time and this step's draw."""

    def __init__(
        self, structure: Any, seen: Any, members: dict[tuple[int, int], Morphs], counts: list[Array]
    ) -> None:
        self._structure, self._seen, self._members, self._counts = structure, seen, members, counts
        self._species = [one.name for one in structure.species]
        self._variables = [one.name for one in structure.variables]
        self._time_was_read, self._summed, self._open = False, set(), []

    @property
    def t(self) -> Array:
        """The time, from 0."""
        self._time_was_read = True
        return self._seen.t

    @property
    def noise(self) -> Any:
        """This step's random draw."""
        if not self._structure.noise:
            raise ModelError("It reads env.noise, but the model has none. Pass noise= to ed.Model.")
        if self._seen.draw is None:
            raise ModelError("White noise has no value to read. Give the species a volatility=.")
        return self._seen.draw

    @property
    def space(self) -> Any:
        """The places of a model in space, and the operators on them."""
        structure = self._structure
        for part in (*structure.species, *structure.variables):
            if hasattr(part, "space"):
                p = dict(zip(structure.param_names, self._seen.params, strict=True))
                return part.space.at_one_place(p)
        raise ModelError("It reads env.space, but no species or variable of the model is in space.")

    def total(self, name: str) -> Array:
        """A species' density, summed over its morphs."""
        species = self._index(name)
        return _placed(self._structure.species[species], self._seen.morphs[species])

    def sum(self, name: str, f: Callable[[dict[str, Array], Array], Any]) -> Any:
        """The sum of `f(trait, density)` over a species' morphs."""
        species = self._index(name)
        if (level := self._open.count(species)) == NESTING:
            raise ModelError(
                f"It nests more than {NESTING} sums over {name!r}, which is the limit."
            )
        morph, axis = self._members[species, level], f"morphs{species}_{level}"
        trait = dict(zip(self._structure.species[species].traits, morph.traits, strict=True))
        density = _placed(self._structure.species[species], morph.density)
        self._summed.add((species, level))
        self._open.append(species)
        try:
            term, shapes = trace(lambda *a: _as_arrays(f(*a)), trait, density)
        finally:
            self._open.pop()

        # The mean over the morphs changes nothing that they share. It makes a jax.grad within the
        # rule gather every morph's contribution.
        def shared(value: Any) -> Any:
            if isinstance(value, Tracer) and jnp.issubdtype(value.dtype, jnp.floating):
                return jax.lax.psum(value, axis) / self._counts[species]
            return value

        constants = {value: shared(constant) for value, constant in term.constants.items()}
        terms = replace(term, constants=constants)(*jax.tree.leaves((trait, density)))
        sums = [jax.lax.psum(jnp.where(morph.present, one, 0), axis) for one in terms]
        return jax.tree.unflatten(jax.tree.structure(shapes), sums)

    def integral(self, name: str, f: Callable[..., Any], stage: Any = None) -> Array:
        """The sum of `f(size, trait)` over a structured species' individuals, or one stage's."""
        return self._structure.species[self._index(name)].traced_integral(self, f, stage)

    def __getitem__(self, name: str) -> Array:
        at = self._variable(name)
        return _placed(self._structure.variables[at], self._seen.variables[at])

    def _variable(self, name: str) -> int:
        if name in self._species:
            raise ModelError(f"{name!r} is a species: read it with env.total({name!r}).")
        if name not in self._variables:
            raise unknown_name("variable", name, self._variables)
        return self._variables.index(name)

    def _index(self, name: str) -> int:
        if name in self._variables:
            raise ModelError(f"{name!r} is a variable: read it with env[{name!r}].")
        if name not in self._species:
            raise unknown_name("species", name, self._species)
        return self._species.index(name)


def _placed(part: Any, value: Array) -> Array:
    """In the model's own program, what is in space has a single place."""
    return value[..., None] if hasattr(part, "space") else value


def _as_arrays(value: Any) -> Any:
    return jnp.asarray(value) if isinstance(value, list) else value


def name_of(rule: Any) -> str:
    return getattr(rule, "__name__", "the function")


def call_rule(role: str, rule: Callable[..., Any], **arguments: Any) -> Any:
    """Call a user's function, and turn its failure into a short error that names the remedy."""
    try:
        return rule(*arguments.values())
    except Exception as error:
        name = name_of(rule)
        file = getattr(getattr(inspect.unwrap(rule), "__code__", None), "co_filename", None)
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        place = f"{name}, line {lines[-1]}" if lines else name
        raise ModelError(f"{role} ({place}) failed. {_explain(error, rule, arguments)}") from None


def _explain(error: Exception, rule: Callable[..., Any], arguments: dict[str, Any]) -> str:
    if isinstance(error, EvodynError):
        return str(error)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "It uses a Python `if`, `and`, `or`, `max` or `min` on a density, trait or parameter. "
            "Use jnp.where(condition, a, b), jnp.maximum or jnp.minimum instead."
        )
    if isinstance(error, jax.errors.TracerIntegerConversionError):
        return (
            "It uses a density, trait or parameter as a size or an index. Sizes must be plain "
            "Python numbers: make them options of build(). To index by env.noise, use a jnp.array."
        )
    conversions = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
    if isinstance(error, conversions) or isinstance(error.__cause__, conversions):
        return (
            "It passes a density, trait or parameter to numpy, math, float() or int(). Use "
            "jax.numpy instead (import jax.numpy as jnp), as in jnp.exp and jnp.array."
        )
    if isinstance(error, KeyError) and error.args:
        key = error.args[0]
        tables = {name: value for name, value in arguments.items() if isinstance(value, dict)}
        for name, table in tables.items():
            if key in table:
                return f"It looks for {key!r} in the wrong place. Write {name}[{key!r}]."
        known = [name for table in tables.values() for name in table]
        return str(unknown_name("parameter or trait of this species", key, known))
    try:
        inspect.signature(rule).bind(*arguments)
    except TypeError:
        return f"It must take the arguments ({', '.join(arguments)})."
    except ValueError:
        pass  # a built-in without a signature
    summary = (str(error).splitlines() or [""])[0]
    shapes = " Check the shapes of its densities and parameters." if "shape" in summary else ""
    return f"{type(error).__name__}: {summary}{shapes}"
