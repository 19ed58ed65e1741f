"""exp, expm1, log and powers in plain arithmetic, good to a few units in the last place.

XLA calls the C library for most of these, one number at a time. Written out, they vectorise and
run 3 to 5 times faster. As in XLA, numbers below about 3e-308 count as zero.
"""

from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LN2 = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # a short head, and the rest
_ROOT_HALF = 0x3FE6A09E00000000  # the bits of √½
_ONE, _FRACTION = 0x3FF << 52, (1 << 52) - 1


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


def _reduce(x: Array) -> tuple[Array, Array]:
    """u and d such that exp(x) = 4 (1 + u) / d, where d is a power of two.

    XLA repeats cheap arithmetic in every loop that needs its result, but never a division.
    """
    x = jnp.where(x < -708, -708, jnp.where(x > 710, 710, x))
    k = jnp.floor(x * (1 / np.log(2)) + 0.5)
    r = x - k * _LN2[0] - k * _LN2[1]
    u = r + r * r * _polynomial(r, [1 / factorial(n) for n in range(2, 14)])
    return u, _number(_bits((2.0**52 + 1025) - k) << 52)


def exp(x: Array) -> Array:
    u, d = _reduce(x)
    return jnp.where(x < -708, 0, 4 * u + 4) / d


def expm1(x: Array) -> Array:
    u, d = _reduce(x)
    return (4 * u + (4 - d)) / d


def log(x: Array) -> Array:
    bits = _bits(x) + (_ONE - _ROOT_HALF)
    k = _number(lax.shift_right_logical(bits, np.int64(52)) | 0x433 << 52) - (2.0**52 + 1023)
    f = _number((bits & _FRACTION) + _ROOT_HALF) - 1
    s = f / (2 + f)
    rest = s * s * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    value = k * np.log(2) + (f - s * (f - rest))
    return jnp.where(x > 0, jnp.where(x < np.inf, value, x), jnp.where(x == 0, -np.inf, np.nan))


def power(x: Array, y: Array) -> Array:
    """Its rounding error grows with |y ln x|, as that of its arguments does."""
    size = exp(jnp.where((y == 0) | (x == 1), 0, y * log(jnp.abs(x))))
    sign = jnp.where(jnp.floor(y) == y, jnp.where(jnp.floor(y / 2) == y / 2, 1, -1), np.nan)
    return jnp.where(x < 0, sign * size, size)


VECTORISED = {
    name: jax.jit(function)
    for name, function in {"exp": exp, "expm1": expm1, "log": log, "pow": power}.items()
}
