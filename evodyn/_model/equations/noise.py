"""The random draws of a text model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._model.equations.graph import Node
from evodyn._model.equations.mistakes import decimal_comma
from evodyn._model.equations.rules import Formulas
from evodyn._model.equations.syntax import Expression


class Distribution(NamedTuple):
    """`draw(key, *arguments)`, where the arguments are `valid`, as `needs` says in words."""

    arguments: tuple[str, ...]
    draw: Callable[..., Any]
    valid: Callable[..., Any]
    needs: str


DISTRIBUTIONS = {
    "normal": Distribution(
        ("mean", "sd"),
        lambda key, mean, sd: mean + sd * jax.random.normal(key),
        lambda _, sd: sd >= 0,
        "an sd of 0 or more",
    ),
    "lognormal": Distribution(
        ("log_mean", "log_sd"),
        lambda key, mean, sd: jnp.exp(mean + sd * jax.random.normal(key)),
        lambda _, sd: sd >= 0,
        "a log_sd of 0 or more",
    ),
    "uniform": Distribution(
        ("low", "high"),
        lambda key, low, high: low + (high - low) * jax.random.uniform(key),
        lambda low, high: low <= high,
        "low <= high",
    ),
    "bernoulli": Distribution(
        ("chance",),
        lambda key, chance: jax.random.bernoulli(key, chance).astype(float),
        lambda chance: (chance >= 0) & (chance <= 1),
        "a chance from 0 to 1",
    ),
}


class Draws:
    """`noise(key, p)`: one independent draw for each line, or NaN if its arguments are invalid."""

    def __init__(self, draws: list[tuple[str, Formulas]]) -> None:
        self._draws = draws

    def __call__(self, key: Any, p: dict[str, Any]) -> Any:
        keys, values = jax.random.split(key, len(self._draws)) if self._draws[1:] else [key], []
        for own, (name, formulas) in zip(keys, self._draws, strict=True):
            _, draw, valid, _ = DISTRIBUTIONS[name]
            arguments = formulas.values(p)
            values.append(jnp.where(valid(*arguments), draw(own, *arguments), jnp.nan))
        return values if values[1:] else values[0]


def noise_of(
    calls: Sequence[Expression],
    fixed: Callable[[Expression, str], Node],
    params: dict[str, Any],
    time: str,
) -> Draws | None:
    """The model's `noise`, from the right sides of its noise lines."""
    draws = []
    for call in calls:
        known = DISTRIBUTIONS.get(call.text)
        if known is None or call.indices or len(call.parts) != len(known.arguments):
            forms = [f"{name}({', '.join(one.arguments)})" for name, one in DISTRIBUTIONS.items()]
            raise (known and decimal_comma(call.place)) or call.place.error(
                f"Noise is one of {', '.join(forms)}. Do any other arithmetic where it is used."
            )
        if time != "discrete":
            raise call.place.error("This is a draw for each step, so it needs a map, with (t+1).")
        formulas = Formulas([fixed(part, "An argument of the noise") for part in call.parts])
        if not known.valid(*formulas.values(params, numpy=np)):
            raise call.place.error(f"{call.text} needs {known.needs}.")
        draws.append((call.text, formulas))
    return Draws(draws) if draws else None
