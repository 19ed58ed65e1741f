"""Functions in plain arithmetic, for machine code. All are within a few last digits of JAX's own.

The C library takes one number at a time. Written out, exp, expm1, log, sin and cos vectorise, and
run two to five times faster. As in XLA, numbers below about 2e-308 count as zero.
"""

from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evodyn._numerics.jaxprs import Graph

_LN2 = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # a short head, and the rest
_ROOT_HALF = 0x3FE6A09E00000000  # the bits of √½
_ONE, _FRACTION = 0x3FF << 52, (1 << 52) - 1
# π/2 in parts of 26 bits and a rest, so that their multiples up to TURNS are exact.
_HALF_PI = 1.5707963109016418, 1.5893254712295857e-08, 6.123233932053594e-17, 6.36831716351095e-25
TURNS = 2.0**26
_UNDERFLOW = np.log(np.finfo(float).tiny)  # the least argument whose exp does not count as zero
# r coth(r/2) = 2 + r² (1/6 − r²/360 + …), from Bernoulli's numbers.
_COTH = [1 / 6, -1 / 360, 1 / 15120, -1 / 604800, 1 / 23950080, -691 / 653837184000]


def _polynomial(x: Array, coefficients: list[Any]) -> Array:
    """By Estrin's scheme, whose chains are short. The constant term comes first."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        coefficients = [a + b * x for a, b in pairs] + coefficients[len(coefficients) // 2 * 2 :]
        x = x * x
    return coefficients[0]


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def _number(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def power_of_two(k: Array) -> Array:
    """2ᵏ, for whole numbers from −1022 to 1023."""
    return _number(_bits((2.0**52 + 1023) + k) << 52)


def exponent(x: Array) -> Array:
    """⌊log₂ x⌋ of a positive number."""
    return _number(lax.shift_right_logical(_bits(x), np.int64(52)) | 0x433 << 52) - (2.0**52 + 1023)


def _reduce(x: Array) -> tuple[Array, Array, Array]:
    """u, and powers of two a and b, such that exp(x) = (1 + u) a b. Their product may overflow."""
    x = jnp.where(x < -708.7, -708.7, jnp.where(x > 710, 710, x))
    k = jnp.floor(x * (1 / np.log(2)) + 0.5)
    r = x - k * _LN2[0] - k * _LN2[1]
    c = r - r * r * _polynomial(r * r, _COTH)
    return r + r * c / (2 - c), power_of_two(jnp.where(k > 0, k - 1, k)), jnp.where(k > 0, 2.0, 1.0)


def exp(x: Array) -> Array:
    u, a, b = _reduce(x)
    return jnp.where(x < _UNDERFLOW, 0.0, (1 + u) * b * a)


def expm1(x: Array) -> Array:
    u, a, b = _reduce(x)
    return jnp.where(x == 0, x, (u * a + (a - jnp.where(b > 1, 0.5, 1))) * b)


@jax.custom_jvp
def log(x: Array) -> Array:
    shifted = _bits(x) + (_ONE - _ROOT_HALF)
    k, f = exponent(_number(shifted)), _number((shifted & _FRACTION) + _ROOT_HALF) - 1
    s = f / (2 + f)
    rest = s * s * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    value = k * np.log(2) + (f - s * (f - rest))
    return jnp.where(x > 0, jnp.where(x < np.inf, value, x), jnp.where(x == 0, -np.inf, np.nan))


log.defjvps(lambda tangent, _, x: tangent / x)


def sine(x: Array, quarters: int) -> Array:
    """sin(x + quarters π/2), for |x| up to `TURNS`."""
    k = jnp.floor(x * (2 / np.pi) + 0.5)
    r = x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2] - k * _HALF_PI[3]
    odd, even = (
        r * r * _polynomial(r * r, [(-1) ** (n // 2) / factorial(n) for n in range(first, 18, 2)])
        for first in (3, 2)
    )
    quarter = k + quarters - 4 * jnp.floor((k + quarters) / 4)
    value = jnp.where((quarter == 1) | (quarter == 3), 1 + even, r + r * odd)
    value = jnp.where(quarter > 1, -value, value)
    return value if quarters else jnp.where(x == 0, x, value)  # The sine of −0 is −0.


def _erf_inv(x: Array) -> Array:
    """Halley's method, from the approximation of Winitzki (2008)."""
    size = jnp.abs(x)
    tail = jnp.log1p(-size) + jnp.log1p(size)
    b = 2 / (np.pi * 0.147) + tail / 2
    y = jnp.where(size < 0.01, size * np.pi**0.5 / 2, jnp.sqrt(jnp.sqrt(b * b - tail / 0.147) - b))
    for _ in range(3):
        excess = jnp.where(size < 0.5, lax.erf(y) - size, 1 - size - lax.erfc(y))
        y -= excess / (2 / np.pi**0.5 * jnp.exp(-y * y) + y * excess)
    return jnp.sign(x) * jnp.where(size == 1, np.inf, y)


def _threefry(key0: Array, key1: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The hash behind JAX's random numbers (Salmon et al. 2011)."""
    keys = key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA)
    a, b = a + key0, b + key1
    for turn in range(1, 6):
        for bits in (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24):
            a = a + b
            b = a ^ (b << np.uint32(bits) | b >> np.uint32(32 - bits))
        a, b = a + keys[turn % 3], b + keys[(turn + 1) % 3] + np.uint32(turn)
    return a, b


VECTORISED: dict[str, Any] = {"exp": exp, "expm1": expm1, "log": log}
COMPOSED: dict[str, Any] = {
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "erf_inv": _erf_inv,
    "threefry2x32": _threefry,
}

_WRITTEN_OUT = {*VECTORISED, "sin", "cos", "logistic"}
_STEPPED = {*"floor ceil round rem sign eq ne lt le gt ge lt_to le_to argmax argmin sort".split()}


def steps_on_exp(graph: Graph) -> bool:
    """Whether the last digit of an exp, a log or a sine could tip a comparison or a rounding."""
    inexact = set()
    for operation in graph.operations:
        inner = list(operation.all_operations())
        names = {one.name for one in inner}
        if names & _WRITTEN_OUT or not inexact.isdisjoint(operation.inputs):
            casts = [one.params.get("new_dtype", float) for one in inner]
            if names & _STEPPED or any(not jnp.issubdtype(to, jnp.floating) for to in casts):
                return True
            inexact.update(operation.outputs)
    return False
