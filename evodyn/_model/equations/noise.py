"""The noise of a text model: draws for each step, a Markov chain, coloured or white noise."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._errors import ModelError
from evodyn._model.equations.graph import Graph, Node, reachable
from evodyn._model.equations.mistakes import decimal_comma
from evodyn._model.equations.rules import Formulas, OfParameters
from evodyn._model.equations.syntax import Expression
from evodyn._model.noise import ColouredNoise, Process, Switching, WhiteNoise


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

NOISES = {name: f"{name}({', '.join(one.arguments)})" for name, one in DISTRIBUTIONS.items()}
NOISES |= {"switching": "switching([0, rate], [rate, 0])", "white": "white()"}
NOISES |= {name: f"{name}(correlation_time)" for name in ("coloured", "colored")}
Fixed = Callable[[Expression, str], Node]  # the node of what may read only parameters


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
    calls: Sequence[Expression], fixed: Fixed, params: dict[str, Any], time: str
) -> Draws | Process | None:
    """The model's `noise`, from the right sides of its noise lines."""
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
        return Draws([_draw(call, fixed, params, time) for call in calls])
    if calls[0].text == "white":
        if time == "discrete":
            raise calls[0].place.error("White noise needs a flow. In a map, write normal(0, 1).")
        return WhiteNoise(len(calls))
    with calls[0].place.blamed():
        process = (
            _chain(calls[0], fixed) if calls[0].text == "switching" else _coloured(calls, fixed)
        )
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


def _draw(call: Expression, fixed: Fixed, params: Any, time: str) -> tuple[str, Formulas]:
    if time != "discrete":
        raise call.place.error(
            "This is a draw for each step, so it needs a map, with (t+1). A flow takes "
            f"{NOISES['white']}, {NOISES['coloured']} or {NOISES['switching']}."
        )
    formulas = Formulas([fixed(part, "An argument of the noise") for part in call.parts])
    if not DISTRIBUTIONS[call.text].valid(*formulas.values(params, numpy=np)):
        raise call.place.error(f"{call.text} needs {DISTRIBUTIONS[call.text].needs}.")
    return call.text, formulas


def _chain(call: Expression, fixed: Fixed) -> Process:
    rows = call.parts[0].parts if len(call.parts) == 1 else call.parts  # or [[…], […]]
    if not rows[1:] or any(row.kind != "list" or len(row.parts) != len(rows) for row in rows):
        raise decimal_comma(call.place) or ModelError(
            f"Give a row of rates for each state, as in {NOISES['switching']}. The row of a state "
            "has its rate of switching to each state, from 0 on."
        )
    rates = [fixed(rate, "A rate of switching") for rate in chain(*(row.parts for row in rows))]
    return Switching(OfParameters(rates, [call.place.line], (len(rows), len(rows))))


def _coloured(calls: Sequence[Expression], fixed: Fixed) -> Process:
    times = [fixed(call.parts[0], "The correlation time") for call in calls]
    for call, time in zip(calls, times, strict=True):
        if time is not times[0]:
            raise call.place.error(
                f"Coloured noises share one correlation time. Write {calls[0].parts[0].place}, as "
                f"on line {calls[0].place.line}."
            )
    count = len(calls) if calls[1:] else None
    return ColouredNoise(OfParameters(times[:1], [calls[0].place.line]), count)


def without_white_noise(graph: Graph, node: Node) -> tuple[Node, Mapping[int, Node]]:
    """a and each σ of a + Σ σ W. An error says so if the node is not of that form."""
    zero, parts = graph.number(0), dict[Node, dict[int | None, Node]]()
    for one in reachable([node]):
        noisy = [at for at, x in enumerate(one.inputs) if x in parts]
        if one.operation == "noise":
            parts[one] = {one.value or 0: graph.number(1)}
        elif noisy:
            # The inputs in which the operation is linear, all together.
            linear = {"add": [0, 1], "sub": [0, 1], "neg": [0], "truediv": [0], "where": [1, 2]}
            linear = linear.get(one.operation, noisy[:1] if one.operation == "mul" else [])
            if not set(noisy) <= set(linear):
                raise ModelError(
                    "White noise has no value of its own, so it stands only as one factor of a "
                    "term, as in sigma * N[i] * W, and outside sums, powers and functions. Use "
                    f"{NOISES['coloured']} there."
                )
            terms = {at: parts.get(one.inputs[at], {None: one.inputs[at]}) for at in linear}
            parts[one] = {
                key: graph.apply(
                    one.operation,
                    *(
                        terms[at].get(key, zero) if at in terms else x
                        for at, x in enumerate(one.inputs)
                    ),
                )
                for key in dict.fromkeys(chain(*terms.values()))
            }
    split = parts.get(node, {None: node})
    return split.get(None, zero), {key: x for key, x in split.items() if key is not None}
