"""Sums of a function of size over one morph's individuals.

Gauss's rule needs a smooth function. So an element is cut wherever the function jumps or bends, as
it does at an individual's own size when only the taller cast shade.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._numerics.jaxprs import trace
from evodyn._numerics.switching import Reads, Switching
from evodyn._structured.elements import NODES, SIZE

MOST_SWITCHES = 6  # A function with more is summed at the nodes alone.
_PLACES = np.append(0, SIZE.nodes)
_POWERS = np.linalg.inv(np.vander(2 * SIZE.nodes - 1)) / SIZE.weights  # of a density, from weights


def integral(f: Callable[[Array], Any], low: Array, width: Array, weights: Array) -> Array:
    """For elements that start at the sizes `low`, with weights of shape (elements, nodes)."""
    sizes = low[:, None] + width[:, None] * SIZE.nodes
    if levels := _levels(f):
        # As a closed call, the search holds no switch whose time the engine must find.
        within, start, end = jax.checkpoint(partial(_pieces, levels))(low, width)  # pyright: ignore
        at = start[:, None] + (end - start)[:, None] * SIZE.nodes
        density = jax.vmap(jnp.polyval)(within @ weights @ _POWERS.T, 2 * at - 1)
        sizes = jnp.vstack([sizes, (within @ low)[:, None] + (within @ width)[:, None] * at])
        whole = weights * (1 - jnp.max(within, 0))[:, None]
        weights = jnp.vstack([whole, density * (end - start)[:, None] * SIZE.weights])
    values = jax.vmap(lambda size: jnp.asarray(f(size), float))(sizes.ravel())
    # Beyond the sizes that anyone reaches, f may be NaN.
    kept = (weights != 0).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.tensordot(weights.ravel(), jnp.where(kept, values, 0), 1)


def _levels(f: Callable[[Array], Any]) -> Callable[[Array], Array] | None:
    """A function of size with an entry for each switch of f, which changes sign there."""
    graph, _ = trace(lambda size: jnp.asarray(f(size), float), np.zeros(()))
    found = Switching(graph, [Reads.TIME])
    kept = np.flatnonzero([not (one.landmark or one.rounds) for one in found.switches])
    if not 0 < len(kept) <= MOST_SWITCHES:
        return None
    return lambda size: found.levels(jnp.zeros(len(found.switches)), size)[kept]


def _cuts(levels: Any, low: Array, width: Array) -> tuple[Array, Array]:
    """The first and the last size at which each level changes sign, and its element, or −1."""
    sizes = (low[:, None] + width[:, None] * _PLACES).ravel()
    values = jax.vmap(levels, out_axes=1)(sizes)
    crossed = ((values[:, :-1] > 0) != (values[:, 1:] > 0)) & jnp.isfinite(jnp.diff(values))
    index = np.arange(len(sizes) - 1.0)
    first, last = (
        jnp.min(jnp.where(crossed, index, np.inf), 1),
        jnp.max(jnp.where(crossed, index, -1), 1),
    )

    def root(level: Any, values: Array, at: Array) -> Array:
        ends = jnp.stack([sizes[:-1], sizes[1:], values[:-1], values[1:]])
        a, b, below, above = jnp.sum(jnp.where(index == at, ends, 0), 1)
        size = a + (b - a) * below / jnp.where(at < 0, 1, below - above)
        for _ in range(3):
            pair = jax.jvp(levels, (size,), (jnp.ones(()),))
            value, slope = (jnp.sum(jnp.where(level, x, 0)) for x in pair)
            near = jnp.abs(value) < jnp.abs(slope) * (b - a)
            size -= jnp.where(near, value, 0) / jnp.where(near, slope, 1)
        return size

    at = jnp.append(jnp.where(first < last, first, -1), last)
    own = np.tile(np.eye(len(values), dtype=bool), (2, 1))
    return jax.vmap(root)(own, jnp.tile(values, (2, 1)), at), jnp.floor(at / (NODES + 1))


def _pieces(levels: Any, low: Array, width: Array) -> tuple[Array, Array, Array]:
    """The pieces of the elements that are cut: a row that marks each one's element, and its ends.

    Each cut has a piece before it, and the last in its element has one after it too.
    """
    sizes, element = _cuts(levels, low, width)
    within = 1.0 * (element[:, None] == np.arange(len(low))) * (width > 0)
    span = within @ width
    at = jnp.where(span > 0, sizes - within @ low, 0) / jnp.where(span > 0, span, 1)
    earlier = np.tri(len(at), k=-1, dtype=bool)
    before = (element[:, None] == element) & jnp.where(at[:, None] == at, earlier, at[:, None] > at)
    rank = jnp.sum(before, 1)
    start = jnp.sum(jnp.where(before & (rank[:, None] == rank + 1), at, 0), 1)
    end = jnp.where(jnp.any(before, 0), at, 1)
    return jnp.tile(within, (2, 1)), jnp.append(start, at), jnp.append(at, end)
