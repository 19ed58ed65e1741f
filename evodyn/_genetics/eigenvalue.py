"""The dominant eigenvalue's derivative inside a rule, where `perron.py`'s NumPy cannot go.

Repeated squaring turns the shifted matrix into the projector on its dominant eigenvector. That
only adds and multiplies positive numbers, does not mind reducible or imprimitive matrices, and JAX
can differentiate it to any order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_SQUARINGS = 50  # Eigenvalues that these cannot tell apart share the weight.


def sensitivity_matrix(g: Array) -> Array:
    """∂λ/∂G = v uᵀ / (v · u), for a G whose off-diagonal entries are not negative."""
    if len(g) == 1:
        return jnp.ones((1, 1))

    def squared(power: Array) -> Array:
        return (square := power @ power) / jnp.trace(square)

    def unsettled(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > 1e-9) & (state[2] < MAX_SQUARINGS)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, _, count = state
        # A projector is its own square.
        change = jnp.sum(jnp.abs(jnp.diag(power @ power - power)))
        return squared(power), jax.lax.stop_gradient(change), count + 1

    shifted = g + _shift(jax.lax.stop_gradient(g)) * np.eye(len(g))
    start = shifted / jnp.trace(shifted), jnp.ones(()), jnp.zeros(())
    return squared(jax.lax.while_loop(unsettled, step, start)[0]).T  # Derivatives settle later.


def _shift(g: Array) -> Array:
    """Enough to make the diagonal positive, and the dominant eigenvalue alone in its size."""
    loss = -jnp.min(jnp.diag(g))
    rest = g + loss * np.eye(len(g))
    size = jnp.sum(jnp.abs(rest))
    square = (rest := rest / (size + 1e-300)) @ rest
    return loss + size * (jnp.sum(jnp.abs(square @ square)) ** 0.25 + 1e-6) + 1e-100
