"""Gauss's rule for the integral over y in a kernel, which is smooth but at some offsets from z.

For each place, the element that holds such a cut gives way to pieces on both sides of it. So a
corner on the diagonal, as in Laplace's kernel, or a step, as in a shadow, costs no accuracy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._space.meshes import PLACES

POINTS = 2 * PLACES.count  # for each cut


class Pieces(NamedTuple):
    """For each place and cut: the `element` that holds it, and the nodes of its two pieces.

    These have `points` and `weights` as shares of the axis, and the `basis` that reads the
    element's polynomial there.
    """

    element: Array
    points: Array
    weights: Array
    basis: Array

    @classmethod
    def of_flat(cls, flat: Array, places: int, cuts: int) -> "Pieces":
        ends = places * cuts * np.cumsum([1, POINTS, POINTS])
        element, points, weights, basis = jnp.split(flat, ends)
        return cls(
            element.reshape(places, cuts),
            points.reshape(places, -1),
            weights.reshape(places, -1),
            basis.reshape(places, cuts, POINTS, PLACES.count),
        )


def elements_of(edges: Array, count: Array) -> tuple[Array, Array]:
    """The start and the width of each in the room. Those past the `count` copy the last."""
    own = jnp.minimum(jnp.arange(len(edges) - 1), count - 1)
    return edges[own], edges[own + 1] - edges[own]


def flat_pieces(is_ring: bool, count: Array, edges: Array, cuts: Array) -> Array:
    starts, widths = elements_of(edges, count)
    order = np.arange(len(starts))
    at = (starts[:, None] + widths[:, None] * PLACES.nodes).reshape(-1, 1) - cuts
    at = at - jnp.floor(at) if is_ring else jnp.clip(at, 0, 1)
    element = jnp.sum((order > 0) & (order < count) & (at[..., None] >= starts), -1)
    start, width = starts[element], widths[element]
    # One element may hold several cuts. Each has the piece before it, and the last the rest.
    other, own = at[:, None, :], at[:, :, None]
    beside = element[:, None, :] == element[:, :, None]
    before = beside & ((other < own) | (other == own) & np.tri(len(cuts), k=-1, dtype=bool))
    begin = jnp.max(jnp.where(before, other, start[..., None]), -1)
    end = jnp.where(before.any(1), at, start + width)
    lows, spans = jnp.stack([begin, at], -1), jnp.stack([at - begin, end - at], -1)
    points = (lows[..., None] + spans[..., None] * PLACES.nodes).reshape(*at.shape, POINTS)
    within = 2 * (points - start[..., None]) / width[..., None] - 1
    basis = jnp.asarray(PLACES.powers[-1])
    for coefficients in PLACES.powers[-2::-1]:
        basis = basis * within[..., None] + coefficients
    pieces = Pieces(1.0 * element, points, spans[..., None] * PLACES.weights, basis)
    return jnp.concatenate([part.ravel() for part in pieces])
