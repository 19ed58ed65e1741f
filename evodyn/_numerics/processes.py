"""Random processes whose path is a function of a key and the time, however it is visited.

A path is read in *pieces*. A piece is a vector: the time at which it ends, and then what holds on
it. A key is two whole numbers below 2³². Everything is plain arithmetic, for one lane of a kernel.
"""

from collections.abc import Callable
from math import factorial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evodyn._numerics.elementary import exponent, log, power_of_two
from evodyn._numerics.jaxprs import threefry_hash

# A grid's cells last a power of two of this, its *grain*. No season keeps one place within them.
TICK = np.e / 3
ROOTS = 2.0**7, 2.0**27  # Brownian paths agree at all grains up to the first, and between the two
FORGOTTEN = 20  # correlation times
MAX_STATES = 64


def uniforms(key: Array, stream: Any, place: Any) -> tuple[Array, Array]:
    """Two independent numbers in (0, 1) for each whole `stream` and each real `place`."""
    bits = lax.bitcast_convert_type(jnp.asarray(place, float), np.uint64)
    first, second = key.astype("uint32")
    words = first, second + jnp.asarray(stream).astype("int32").astype("uint32"), bits >> 32, bits
    a, b = threefry_hash(*jnp.broadcast_arrays(*(x.astype("uint32") for x in words)))
    return (a.astype(float) + 0.5) * 2.0**-32, (b.astype(float) + 0.5) * 2.0**-32


def normals(key: Array, count: int, place: Array) -> Array:
    """By Box and Muller's method. The sine is a series, because the C library's is not a vector."""
    u, v = uniforms(key, np.arange((count + 1) // 2), place)
    half, sine = np.pi * (v - 0.5), 0.0
    for power in range(17, 0, -2):
        sine = 1 / factorial(power) - half * half * sine
    radius, sine = jnp.sqrt(-2 * log(u)), half * sine
    pair = 1 - 2 * sine**2, 2 * sine * jnp.sqrt(jnp.abs(1 - sine**2))
    return jnp.concatenate([radius * one for one in pair])[:count]


def _bisected(
    key: Array, point: Array, grain: Array, cell: tuple[Array, ...], bridge: Callable[..., Any]
) -> tuple[Array, Array]:
    """The path at `point` and a `grain` later, by Lévy's construction.

    A `cell` is its left end, its width, the values at its ends, and a number that is passed through
    `bridge`. That gives the weight of each end in the midpoint, and the midpoint's deviation.
    """

    def halve(cell: tuple[Array, ...]) -> tuple[Array, ...]:
        left, width, a, b, number = cell
        weight, deviation, number = bridge(number)
        middle = left + width / 2
        value = weight * (a + b) + deviation * normals(key, len(a), middle)
        later = point >= middle
        ends = jnp.where(later, value, a), jnp.where(later, b, value)
        return jnp.where(later, middle, left), width / 2, *ends, number

    _, _, a, b, _ = lax.while_loop(lambda cell: cell[1] > grain, halve, cell)
    return a, b


def _nearest(key: Array, t: Array, grain: Array, discrete: bool) -> tuple[Array, Array]:
    """The nearest point of the grid, in ticks, and the time until which it is the nearest.

    A flow's grid has a random origin, so that its errors in reading a season average out.
    """
    if discrete:
        return jnp.floor(t + 0.5), jnp.floor(t + 0.5)[None] + 0.5
    origin = uniforms(key, -1, 0.0)[0] * jnp.minimum(2.0**16, 2.0**40 * grain)
    point = jnp.floor((t / TICK + origin) / grain + 0.5) * grain
    return point, TICK * (point - origin + grain / 2)[None]


def brownian(key: Array, count: int, t: Array, grain: Array) -> Array:
    """The piece that ends in the middle of a cell, with the increments across that cell."""
    point, end = _nearest(key, t, grain, False)
    width = jnp.where(grain <= ROOTS[0], ROOTS[0], jnp.maximum(grain, ROOTS[1]))
    left, spread = jnp.floor(point / width) * width, jnp.sqrt(TICK * width)
    cell = left, width, jnp.zeros(count), spread * normals(key, count, left + width), spread / 2
    a, b = _bisected(key, point, grain, cell, lambda spread: (0.5, spread, spread * 0.5**0.5))
    return jnp.concatenate([end, b - a])


def ornstein_uhlenbeck(
    key: Array, count: int, memory: Array, t: Array, grain: Array, discrete: bool
) -> Array:
    """The piece around a point of the grid, with the stationary process's exact value there."""

    def bridge(across: Array) -> tuple[Array, Array, Array]:
        rho = jnp.sqrt(across)
        return rho / (1 + across), jnp.sqrt((1 - across) / (1 + across)), rho

    point, end = _nearest(key, t, grain, discrete)
    memory = jnp.where((memory > 0) & (memory < 1e300), memory / (1 if discrete else TICK), 0)
    width = power_of_two(exponent(jnp.maximum(2 * FORGOTTEN * memory, grain)))
    left = jnp.floor(point / width) * width
    ends = normals(key, count, left), normals(key, count, left + width)
    value, _ = _bisected(key, point, grain, (left, width, *ends, jnp.exp(-width / memory)), bridge)
    return jnp.concatenate([end, value])


def stationary(rates: Any, xp: Any = jnp) -> Any:
    """A chain's long-run shares, by the elimination of Grassmann, Taksar and Heyman (1985)."""
    columns = []
    for last in range(len(rates) - 1, 0, -1):
        columns.append(rates[:last, last] / xp.sum(rates[last, :last]))
        rates = rates[:last, :last] + columns[-1][:, None] * rates[last, :last]
    shares = xp.ones(1)
    for column in reversed(columns):
        shares = xp.append(shares, xp.sum(shares * column))
    return shares / xp.sum(shares)


def _picked(weights: Array, u: Array) -> Array:
    sums = jnp.cumsum(weights)
    return jnp.sum(sums[:-1] < u * sums[-1]).astype(float)


def sojourn(key: Array, rates: Array, discrete: bool, piece: Array) -> Array:
    """A chain's next piece: its end, its state, and the state that follows.

    Each state has its own departures, laid out in advance. So two chains that meet stay together,
    and a small change in the rates moves the switches only a little.
    """
    begin, _, state = piece
    here = np.arange(len(rates)) == state
    row = jnp.sum(rates, axis=0, where=here[:, None])
    rate = jnp.sum(row)
    if discrete:
        chances = row + here * jnp.maximum(1 - rate, 0)
        return jnp.stack([begin + 1, state, _picked(chances, uniforms(key, state, begin)[0])])
    # Departures are drawn afresh in each cell. Its width changes at rates that nobody would choose.
    width = power_of_two(-exponent(1.2917 * rate))

    def following(now: tuple[Array, ...]) -> tuple[Array, ...]:
        left, count, when, _ = now
        u, v = uniforms(key, state + MAX_STATES * count, left)
        when = when - log(u) / rate
        out = when >= left + width
        left = jnp.where(out, left + width, left)
        return left, jnp.where(out, 0, count + 1), jnp.where(out, left, when), v

    left = jnp.floor(begin / width) * width
    # A lane that has finished still goes through the loops of its neighbours, so this must end.
    possible = (rate > 0) & (rate < np.inf) & (begin < 2.0**50 * width)
    _, _, end, v = lax.while_loop(
        lambda now: possible & ((now[1] == 0) | (now[2] <= begin)),
        following,
        (left, 0 * left, left, 0 * left),
    )
    return jnp.stack([jnp.where(end > begin, end, np.inf), state, _picked(row, v)])


def markov_chain(key: Array, rates: Array, discrete: bool, t: Array) -> Array:
    """The piece at `t` of a chain that is stationary from time 0. `rates` has a zero diagonal.

    Chains are run from every state, from ever further back, until they agree (Propp and Wilson
    1996). At worst that is from time 0.
    """
    shares = stationary(rates)
    first = _picked(shares, uniforms(key, -1, 0.0)[1])
    # Rates that will be refused must not keep it busy first.
    sound = jnp.all(shares > 0) & jnp.all(rates >= 0)
    rates, t = jnp.where(sound, rates, 0), jnp.where(sound, t, 0)

    def attempt(now: tuple[Array, ...]) -> tuple[Array, ...]:
        back, state, before = now
        start = jnp.stack([jnp.maximum(t - back, 0), state, jnp.where(back < t, state, first)])
        piece = lax.while_loop(
            lambda piece: piece[0] <= t, lambda piece: sojourn(key, rates, discrete, piece), start
        )
        agrees = (state == 0) | (piece[1] == before[1])
        state = jnp.where(back < t, jnp.where(agrees, state + 1, 0), len(rates))
        return jnp.where(agrees, back, 4 * back), state, piece

    back = jnp.asarray(4.0) if discrete else 4 / jnp.max(rates)
    return lax.while_loop(lambda now: now[1] < len(rates), attempt, (back, 0 * t, jnp.zeros(3)))[2]
