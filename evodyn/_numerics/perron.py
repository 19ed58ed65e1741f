"""The Perron root of stacks of matrices, with the batch axis last.

The root comes from repeated squaring: ln ρ(A) = lim 2⁻ᵏ ln ‖A^(2ᵏ)‖. A non-negative matrix is
squared without cancellation, so reducible, imprimitive and badly scaled matrices need no special
care, and plain autodiff gives derivatives of every order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

SQUARINGS = 62
ROUNDING = 1e-12  # a negative entry below this share of the largest is taken for zero


def matmul(a: Array, b: Array) -> Array:
    """The product of stacks of shape (n, n, batch) and (n, k, batch)."""
    size = a.shape[0]
    if size > 6:
        return jnp.einsum("ijb,jkb->ikb", a, b)
    # Unrolled, small products fuse into one vectorised loop over the batch.
    return sum((a[:, j, None] * b[j] for j in range(1, size)), a[:, 0, None] * b[0])


def log_spectral_radius(a: Array, support: Array) -> Array:
    """ln ρ of non-negative matrices, among the classes that those in `support` can reach.

    The result is NaN where a matrix has a negative entry.
    """
    if a.shape[0] == 1:
        return jnp.log(a[0, 0])
    a = _reachable(_non_negative(a), support)
    first = stop_gradient(_gelfand(a))
    # Adding ρI leaves one dominant eigenvalue, which second derivatives need.
    shift = jnp.exp(first)
    root = jnp.exp(_gelfand(a / jnp.where(shift > 0, shift, 1) + _identity(a))) - 1
    return jnp.where(shift > 0, first + jnp.log(root), first)


def spectral_abscissa(a: Array, support: Array) -> Array:
    """The dominant eigenvalue of matrices whose off-diagonal entries are non-negative."""
    if a.shape[0] == 1:
        return a[0, 0]
    eye = _identity(a)
    loss = 2 * stop_gradient(jnp.max(jnp.abs(a * eye), axis=(0, 1)))
    size = stop_gradient(jnp.max(jnp.abs(a), axis=(0, 1)))
    shift = jnp.where(loss > 0, loss, jnp.where(size > 0, size, 1))
    return shift * jnp.expm1(_gelfand(_reachable(_non_negative(a / shift + eye), support)))


def dominant_mode(a: np.ndarray, support: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ρ as in `log_spectral_radius`, and its right and left vectors, each summing to one.

    This runs on the host, for matrices with a positive diagonal. tr(A²ⁿ)/tr(Aⁿ)² tends to 1 once
    the largest eigenvalue dominates, so most stop within a few squarings.
    """
    size, shape = len(a), a.shape[2:]
    if not support.all():
        for _ in range(size - 1):
            support = support | ((a > 0) & support).any(axis=1)
        a = a * support
    a = a.reshape(size, size, -1)
    power, limit, at = a, np.empty_like(a), slice(None)
    for _ in range(SQUARINGS):
        power = power / np.trace(power)
        limit[..., at] = power = np.einsum("ijb,jkb->ikb", power, power)
        going = np.flatnonzero(np.abs(np.trace(power) - 1) > 1e-8)
        if not len(going):
            break
        at, power = np.arange(a.shape[-1])[at][going], power[..., going]
    root = np.einsum("ijb,jib->b", limit, a) / np.trace(limit)
    right, left = (limit.sum(axis=axis) / limit.sum(axis=(0, 1)) for axis in (1, 0))
    return root.reshape(shape), right.reshape(size, *shape), left.reshape(size, *shape)


def _identity(a: Array) -> Array:
    return jnp.eye(a.shape[0])[:, :, None]


def _non_negative(a: Array) -> Array:
    lowest = -ROUNDING * jnp.max(jnp.abs(a), axis=(0, 1))
    return a + stop_gradient(jnp.where(a >= lowest, jnp.maximum(-a, 0), jnp.nan))


def _reachable(a: Array, support: Array) -> Array:
    """Zero the columns of the classes to which no path leads from `support`."""
    links = a > 0

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = state[0] | jnp.any(links & state[0][None], axis=1)
        return reached, jnp.any(reached != state[0])

    start = jnp.broadcast_to(support[:, None], a.shape[1:])
    reached, _ = jax.lax.while_loop(lambda state: state[1], spread, (start, ~jnp.all(support)))
    return a * reached[None]


def _gelfand(a: Array) -> Array:
    size = a.shape[0]

    def square(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        power, total = state
        norm = jnp.sum(power, axis=(0, 1))
        safe = jnp.where(norm == 0, 1, norm)
        # A power that vanishes early is nilpotent. Later it has underflowed, which is harmless
        # only once the remaining terms are below rounding.
        vanished = jnp.where(2**k < 2 * size, -jnp.inf, jnp.where(k < 50, jnp.nan, 0))
        term = jnp.where((norm == 0) & jnp.isfinite(total), vanished, jnp.log(safe))
        return (matmul(power / safe, power / safe), total + term / 2**k), None

    steps = jnp.arange(SQUARINGS, dtype=float)
    return jax.lax.scan(square, (a, jnp.zeros(a.shape[-1])), steps)[0][1]
