"""The noise of a text model: draws for each step, a Markov chain, coloured or white noise."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._errors import ModelError
from evodyn._model.equations.expansion import Expansion
from evodyn._model.equations.formulas import Formulas, Given
from evodyn._model.equations.functions import NOISES
from evodyn._model.equations.graph import Node
from evodyn._model.equations.mistakes import decimal_comma
from evodyn._model.equations.rules import OfParameters
from evodyn._model.equations.settled import Settled
from evodyn._model.equations.syntax import Expression
from evodyn._model.noise import ColouredNoise, Process, Switching, WhiteNoise


class Distribution(NamedTuple):
    """`draw(key, shape, *arguments)`, where the arguments are `valid`, as `needs` says in words."""

    draw: Callable[..., Any]
    valid: Callable[..., Any]
    needs: str


DISTRIBUTIONS = {
    "normal": Distribution(
        lambda key, shape, mean, sd: mean + sd * jax.random.normal(key, shape),
        lambda _, sd: sd >= 0,
        "an sd of 0 or more",
    ),
    "lognormal": Distribution(
        lambda key, shape, mean, sd: jnp.exp(mean + sd * jax.random.normal(key, shape)),
        lambda _, sd: sd >= 0,
        "a log_sd of 0 or more",
    ),
    "uniform": Distribution(
        lambda key, shape, low, high: low + (high - low) * jax.random.uniform(key, shape),
        lambda low, high: low <= high,
        "low <= high",
    ),
    "bernoulli": Distribution(
        lambda key, shape, chance: jax.random.bernoulli(key, chance, shape).astype(float),
        lambda chance: (chance >= 0) & (chance <= 1),
        "a chance from 0 to 1",
    ),
}

Fixed = Callable[[Expression, str], Node]  # the node of what may read only parameters


class Draw(NamedTuple):
    """One line's. Its `arguments` are arrays over its indices, which `order` puts as declared."""

    distribution: str
    arguments: Formulas
    order: list[int]


class Draws:
    """`noise(key, p)`: an independent draw for each entry, or NaN if its arguments are invalid."""

    def __init__(self, draws: list[Draw]) -> None:
        self._draws = draws

    def __call__(self, key: Any, p: dict[str, Any]) -> Any:
        keys = jax.random.split(key, len(self._draws)) if self._draws[1:] else [key]
        values = []
        for own, (name, formulas, order) in zip(keys, self._draws, strict=True):
            draw, valid, _ = DISTRIBUTIONS[name]
            arguments = formulas.values(Given(p))
            drawn = draw(own, np.shape(arguments[0]), *arguments)
            values.append(jnp.where(valid(*arguments), drawn, jnp.nan).transpose(order))
        return jnp.concatenate(list(map(jnp.ravel, values))) if values[1:] else values[0]


def noise_of(
    expansion: Expansion, settled: Settled, params: dict[str, Any]
) -> Draws | Process | None:
    """The model's `noise`, from its noise lines."""
    symbols, time = expansion.declared.named("noise"), expansion.declared.time
    calls = [one.statement.right for one in symbols.values()]
    for call in calls:
        _check_form(call)
        if _family(call) != _family(calls[0]) or call.text == "switching" and call is not calls[0]:
            raise call.place.error(
                f"A model has one kind of noise, and at most one chain, but line "
                f"{calls[0].place.line} has {calls[0].text}. Keep one of them."
            )
    if not calls:
        return None
    if _family(calls[0]) == "draw":
        return Draws([_draw(name, expansion, settled, params) for name in symbols])
    count = sum(map(expansion.layout.size, symbols))
    indexed = [one.name for one in symbols.values() if one.name.indices]
    if calls[0].text == "white":
        if time == "discrete":
            raise calls[0].place.error("White noise needs a flow. In a map, write normal(0, 1).")
        return WhiteNoise(count)
    if calls[0].text == "switching" and indexed:
        raise indexed[0].place.error(
            "A model has one chain, which takes no index. Let its state stand for that of every "
            "patch, or use coloured(correlation_time)."
        )
    with calls[0].place.blamed():
        if calls[0].text == "switching":
            process = _chain(calls[0], settled.fixed)
        else:
            process = _coloured(calls, settled.fixed, count if calls[1:] or indexed else None)
        process.check_values(np.asarray(process.setting(params, numpy=np)), time == "discrete")
    return process


def _family(call: Expression) -> str:
    return "draw" if call.text in DISTRIBUTIONS else call.text.replace("colored", "coloured")


def _check_form(call: Expression) -> None:
    form = NOISES.get(call.text)
    count = form and (form.count(",") + 1) * ("()" not in form)
    if not form or call.indices or call.text != "switching" and len(call.parts) != count:
        forms = ", ".join(form for name, form in NOISES.items() if name != "colored")
        raise (form and decimal_comma(call.place)) or call.place.error(
            f"Noise is one of {forms}. Do any other arithmetic where it is used."
        )


def _draw(name: str, expansion: Expansion, settled: Settled, params: Any) -> Draw:
    call, axes = expansion.declared.symbols[name].statement.right, expansion.layout.axes(name)
    if expansion.declared.time != "discrete":
        raise call.place.error(
            "This is a draw for each step, so it needs a map, with (t+1). A flow takes "
            f"{NOISES['white']}, {NOISES['coloured']} or {NOISES['switching']}."
        )
    arguments = [settled.fixed(part, "An argument of the noise", axes) for part in call.parts]
    formulas = Formulas([expansion.graph.repeated(node, axes) for node in arguments])
    if not np.all(DISTRIBUTIONS[call.text].valid(*formulas.values(Given(params, numpy=np)))):
        raise call.place.error(f"{call.text} needs {DISTRIBUTIONS[call.text].needs}.")
    return Draw(call.text, formulas, [sorted(axes).index(axis) for axis in axes])


def _chain(call: Expression, fixed: Fixed) -> Process:
    rows = call.parts[0].parts if len(call.parts) == 1 else call.parts  # or [[…], […]]
    if not rows[1:] or any(row.kind != "list" or len(row.parts) != len(rows) for row in rows):
        raise decimal_comma(call.place) or ModelError(
            f"Give a row of rates for each state, as in {NOISES['switching']}. The row of a state "
            "has its rate of switching to each state, from 0 on."
        )
    rates = [fixed(rate, "A rate of switching") for rate in chain(*(row.parts for row in rows))]
    return Switching(OfParameters(rates, [call.place.line], (len(rows), len(rows))))


def _coloured(calls: Sequence[Expression], fixed: Fixed, count: int | None) -> Process:
    times = [fixed(call.parts[0], "The correlation time") for call in calls]
    for call, time in zip(calls, times, strict=True):
        if time is not times[0]:
            raise call.place.error(
                f"Coloured noises share one correlation time. Write {calls[0].parts[0].place}, as "
                f"on line {calls[0].place.line}."
            )
    return ColouredNoise(OfParameters(times[:1], [calls[0].place.line]), count)
