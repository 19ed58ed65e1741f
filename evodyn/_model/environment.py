"""What a growth rule can see, and how a user's function is called."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evodyn._errors import EvodynError, ModelError, unknown_name


class Environment:
    """The `env` of a growth rule: the residents, the variables, the time and this step's draw."""

    def __init__(
        self,
        densities: dict[str, Array],
        traits: dict[str, dict[str, Array]],
        variables: dict[str, Array],
        t: Array,
        draw: Callable[[], Any] | None,
    ) -> None:
        self._densities, self._traits, self._variables = densities, traits, variables
        self._t, self._draw, self._drawn = t, draw is not None, draw() if draw else None
        self._time_was_read = False

    @property
    def t(self) -> Array:
        """The time, from 0."""
        self._time_was_read = True
        return self._t

    @property
    def noise(self) -> Any:
        """This step's random draw."""
        if not self._draw:
            raise ModelError("It reads env.noise, but the model has none. Pass noise= to ed.Model.")
        return self._drawn

    def total(self, name: str) -> Array:
        """A species' density, summed over its morphs."""
        return jnp.sum(self._species(name), axis=0)

    def sum(self, name: str, f: Callable[[dict[str, Array], Array], Any]) -> Any:
        """The sum of `f(trait, density)` over a species' morphs."""
        densities = self._species(name)
        terms = jax.vmap(lambda trait, n: _as_arrays(f(trait, n)))(self._traits[name], densities)
        return jax.tree.map(lambda term: jnp.sum(term, axis=0), terms)

    def __getitem__(self, name: str) -> Array:
        if name in self._densities:
            raise ModelError(f"{name!r} is a species: read it with env.total({name!r}).")
        if name not in self._variables:
            raise unknown_name("variable", name, self._variables)
        return self._variables[name]

    def _species(self, name: str) -> Array:
        if name in self._variables:
            raise ModelError(f"{name!r} is a variable: read it with env[{name!r}].")
        if name not in self._densities:
            raise unknown_name("species", name, self._densities)
        return self._densities[name]


def _as_arrays(value: Any) -> Any:
    return jnp.asarray(value) if isinstance(value, list) else value


def call_rule(role: str, rule: Callable[..., Any], **arguments: Any) -> Any:
    """Call a user's function, and turn its failure into a short error that names the remedy."""
    try:
        return rule(*arguments.values())
    except Exception as error:
        name = getattr(rule, "__name__", "the function")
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
            "Python numbers: make them options of build()."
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
