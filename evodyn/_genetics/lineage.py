"""Selection on a lineage with classes, from how a nearby type would be spread over them.

Let f be the frequencies of the classes, u their derivative in the lineage's own trait, λ = 1ᵀGf and
G′ = ∂G/∂x. The selection s is the derivative of the growth of the lineage's total:

    flow            s = 1ᵀ(G′f + Gu)        du/dt = G′f + Gu − λu − sf
    map or pulse    s = 1ᵀ(G′f + Gu) / λ    u ← (G′f + Gu − sGf) / λ

At an equilibrium s is the gradient of G's dominant eigenvalue, or of its log. On any other orbit
its mean is the long-run gradient. With one class, f is 1 and u is 0.

A lineage's *memory* has a copy of f as its first row, and then a row of u for each trait. Traits
are in units of their scales. G′ has shape (traits, classes, classes).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._model.system import apply
from evodyn._numerics.switching import NO_PEAKS

# The engine stops following the classes of what has died out, though its trait still evolves. Below
# this density the copy of f takes over. The engine parks what is fading at about 1e-65.
ABSENT = 1e-40
UNMIXED = 1e-8  # an entry of G below this share of its G′ is none, as on a trait's bound
TINY = 1e-150  # keeps 0/0 from arising
FARTHEST = 100.0  # the most that u grows to, among classes that never mix
SPREAD = 0.05  # and the most of V u, which is how far their traits would have drifted apart
LEAK = 1e-3  # the share of the rate at that limit with which it fades below it, so as to settle


def first_memory(density: np.ndarray, traits: int) -> np.ndarray:
    """That of a lineage whose nearby types start in the same classes as it does."""
    weights = np.ravel(density) if density.any() else np.ones(density.size)
    return np.vstack([weights / weights.sum(), np.zeros((traits, density.size))])


def limit_of(variances: Array) -> Array:
    """How large each row of u may become where no classes mix."""
    return 1 / (1 / FARTHEST + variances[:, None] / SPREAD)


def flowing(
    g: Array, slopes: Array, density: Array, memory: Any, limit: Array | None
) -> tuple[Array, Array]:
    """The selection in a flow, and the derivative of the memory."""
    if len(g) == 1:
        return slopes[:, 0, 0], jnp.zeros(memory.shape)
    f, u = _read(density, memory)
    relative = g - jnp.sum(apply(g, f)) * np.eye(len(g))
    push = apply(slopes, f) + apply(relative, u)
    selection = jnp.sum(push, axis=1)
    apart, fading = _apart(g, slopes, f, u, limit)
    change = jnp.vstack([apply(relative, f), push - selection[:, None] * f - fading * apart])
    # What `_read` corrects would otherwise be neutral. It decays at a rate that is no slower than
    # the slowest of u's own, and so never sets the Lyapunov exponent.
    rate = jnp.sqrt(jnp.sum(relative**2) / (len(g) - 1)) + jnp.sum(fading)
    return selection, change + stop_gradient(rate) * (jnp.vstack([f, u]) - memory)


def multiplied(
    g: Array, slopes: Array, density: Array, memory: Any, limit: Array | None
) -> tuple[Array, Array]:
    """The selection in a step of a map or in a pulse, and the memory after it."""
    f, u = _read(density, memory)
    moved = apply(g, f)
    lasts = jnp.sum(moved) != 0  # Where nobody is left to reproduce, nothing is selected.
    growth = jnp.where(lasts, jnp.sum(moved), 1)
    after = jnp.where(lasts, moved / growth, f)
    apart, fading = _apart(g, slopes, f, u, limit)
    u = u - apart * fading / (growth + fading)
    push = jnp.where(lasts, (apply(slopes, f) + apply(g, u)) / growth, 0)
    selection = jnp.sum(push, axis=1)
    return selection, jnp.vstack([after, push - selection[:, None] * after])


@jax.named_scope(NO_PEAKS)  # Its quotients of squares would pass for them.
def _apart(g: Array, slopes: Array, f: Array, u: Array, limit: Array | None) -> tuple[Array, Array]:
    """The part of u that lies between groups of classes that do not mix, and how fast it fades.

    Where such groups persist side by side, it would grow for ever although the rest has settled.
    So it is held near `limit`. Where all classes are connected, it is 0.
    """
    if limit is None or len(g) == 1:
        return jnp.zeros(u.shape), jnp.zeros((len(u), 1))
    together = _groups(*stop_gradient((g, slopes)))
    apart = apply(together, u) * f / (apply(together, f) + ABSENT)
    drive = jnp.sqrt(jnp.sum(stop_gradient(apply(slopes, f)) ** 2, axis=1, keepdims=True))
    nearness = jnp.sum((apart / limit) ** 2, axis=1, keepdims=True)
    return apart, (LEAK + nearness**4) * drive / limit


def _groups(g: Array, slopes: Array) -> Array:
    """1 for each pair of classes that a chain of moves joins, in either direction, and else 0.

    It has no comparison, which the engine would take for a switch.
    """
    links = (g**2 / (g**2 + UNMIXED**2 * jnp.sum(slopes**2, axis=0) + TINY)) ** 4
    joined = jnp.minimum(np.eye(len(g)) + links + links.T, 1)
    for _ in range((len(g) - 2).bit_length()):  # Each squaring doubles the length of the chains.
        joined = jnp.minimum(joined @ joined, 1)
    return joined


def _read(density: Array, memory: Any) -> tuple[Any, Any]:
    """f, which sums to 1, and u, whose rows sum to 0."""
    if density.size == 1:
        return np.ones(1), np.zeros((len(memory) - 1, 1))
    numbers = density + ABSENT * memory[0]
    f = numbers / jnp.sum(numbers)
    return f, memory[1:] - jnp.sum(memory[1:], axis=1, keepdims=True) * f
