"""Jets: a value with its mixed derivatives along k directions, as in hyper-dual numbers.

A jet is an array whose first axis has 2ᵏ parts. Part s is the derivative along the directions whose
bits are set in s, so part 0 is the value. A shorter jet is constant along the later directions.
Jets pass into and out of compiled code as plain arrays, so one kernel serves every direction, and
the linear algebra on them needs no compiling.
"""

from collections.abc import Callable
from functools import cache
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def order_of(jet: Any) -> int:
    return len(jet).bit_length() - 1


def on_jets(function: Callable[..., Any], *jets: Any) -> Any:
    """Within a kernel, the jets of what `function` returns."""

    def parts(arguments: list[list[Any]]) -> list[Any]:
        half = max(map(len, arguments)) // 2
        if not half:
            return [function(*(one[0] for one in arguments))]
        moving = {at: one for at, one in enumerate(arguments) if len(one) > half}
        values, slopes = jax.jvp(
            lambda lower: parts([lower.get(at, one) for at, one in enumerate(arguments)]),
            ({at: one[:half] for at, one in moving.items()},),
            ({at: one[half:] for at, one in moving.items()},),
        )
        return values + slopes

    return jax.tree.map(lambda *each: jnp.stack(each), *parts([list(jet) for jet in jets]))


def seeded(value: np.ndarray, directions: list[Any]) -> np.ndarray:
    """The jet of a value that moves in a straight line along each direction."""
    shape = np.broadcast_shapes(value.shape, *map(np.shape, directions))
    jet = np.zeros((2 ** len(directions), *shape))
    jet[0] = value
    for bit, direction in enumerate(directions):
        jet[1 << bit] = direction
    return jet


def lengthened(jet: np.ndarray, length: int) -> np.ndarray:
    """The same jet with at least this many parts."""
    if len(jet) >= length:
        return jet
    return np.concatenate([jet, np.zeros((length - len(jet), *jet.shape[1:]))])


def shortened(jet: np.ndarray) -> np.ndarray:
    """The same jet without the last directions, if it is constant along those."""
    while len(jet) > 1 and not jet[len(jet) // 2 :].any():
        jet = jet[: len(jet) // 2]
    return jet


@cache
def within(part: int) -> list[int]:
    """The parts whose directions are among those of `part`, from 0 up to itself."""
    return [lower for lower in range(part + 1) if lower & part == lower]


def product(a: np.ndarray, b: np.ndarray, times: Callable[..., Any] = np.multiply) -> np.ndarray:
    """By Leibniz's rule."""
    parts = []
    for (t, u), *others in _factors(len(a), len(b)):
        part = times(a[t], b[u])
        for t, u in others:
            part = part + times(a[t], b[u])
        parts.append(part)
    return np.array(parts)


@cache
def _factors(a: int, b: int) -> list[list[tuple[int, int]]]:
    """For each part of a product, the pairs of parts that meet in it."""
    return [[(t, s ^ t) for t in within(s) if t < a and s ^ t < b] for s in range(max(a, b))]


def _composed(jet: np.ndarray, derivative: Callable[[int], Any]) -> np.ndarray:
    """A function of a jet, from the function's derivatives at its value."""
    result, step = np.zeros_like(jet), jet.copy()
    result[0], step[0] = derivative(0), 0
    power = step
    for order in range(1, order_of(jet) + 1):
        power = product(power, step) if order > 1 else step
        result[1:] += derivative(order) / factorial(order) * power[1:]
    return result


def exp(jet: np.ndarray) -> np.ndarray:
    value = np.exp(jet[0])
    return _composed(jet, lambda _: value)


def log(jet: np.ndarray) -> np.ndarray:
    x = jet[0]
    return _composed(jet, lambda k: -factorial(k - 1) / (-x) ** k if k else np.log(x))


def quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if len(b) == 1:
        return a / b[0]
    return product(a / b[0], _composed(b / b[0], lambda k: (-1) ** k * factorial(k)))


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Many columns go through a loop, which is less code and stays in the cache."""
    value, linear = jax.linearize(function, x)
    basis = np.eye(len(x))
    return value, (jax.vmap(linear)(basis) if len(x) <= 8 else jax.lax.map(linear, basis)).T
