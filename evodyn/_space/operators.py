"""`env.space` on a mesh: the local discontinuous Galerkin method (Cockburn and Shu 1998).

Each element holds a polynomial of its own, so a density may jump wherever the habitat does. At an
edge the density is read from below and its flux from above, and advection is upwind. So whatever
leaves one element enters the next, and an element feels only its two neighbours.

A kernel is compiled with room for some number of elements. Those past the `count` copy the last
one, and have no weight. So a new mesh compiles nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._model.space import ABSORBING, CLOSED, Space
from evodyn._space.meshes import PLACES
from evodyn._space.pieces import Pieces, elements_of

NODES = PLACES.count
PENALTY = NODES**2  # times D over the width: the pull that holds an absorbing high end at zero
NEGATIVE = 1e-6  # of the largest D: one that is further below zero is a mistake, and gives NaN


class Nudge(NamedTuple):
    """How derivatives pass through integrals: as they are if `coupled` is 1, or not at all if 0.

    The integral with the number `which` also has `by` added to it. So the Jacobian can be found as
    a band, and a term of rank one for each integral.
    """

    coupled: Array
    which: Array
    by: Array


@dataclass
class _Ledger:
    """The integrals so far, by element. The k-th has the number `first + stride * k`."""

    first: Any = 0
    stride: int = 1
    rows: list[Array] = field(default_factory=list)

    @property
    def next(self) -> Any:
        return self.first + self.stride * sum(map(len, self.rows))


class _Traces(NamedTuple):
    """Each element's polynomial at its `low` and `high` edge, and its `slopes` at the nodes."""

    low: Array
    high: Array
    slopes: Array

    @classmethod
    def of(cls, a: Array) -> "_Traces":
        """As differences, they are exact for a constant. One product compiles sooner than three."""
        first = a[..., 0]
        all_three = np.column_stack([PLACES.low, PLACES.high, PLACES.slopes.T])
        found = (a - first[..., None]) @ all_three
        return cls(first + found[..., 0], first + found[..., 1], found[..., 2:])


class Operators:
    """`edges` are shares of the axis. Only a model with a kernel has `pieces`.

    Without a `nudge`, the integrals are not recorded.
    """

    def __init__(
        self,
        space: Space,
        p: dict[str, Any],
        edges: Array,
        pieces: Pieces | None,
        count: Array,
        nudge: Nudge | None,
    ) -> None:
        low, high = space.limits(p)
        length, self._room = high - low, len(edges) - 1
        self._space, self._count, self._nudge, self._ledger = space, count, nudge, _Ledger()
        self._order = jnp.arange(self._room)
        starts, widths = elements_of(edges, count)
        places = (starts[:, None] + widths[:, None] * PLACES.nodes).ravel()
        self.z = low + length * places
        self._widths = length * widths[:, None]
        weights = jnp.where(self._order < count, widths, 0)[:, None] * PLACES.weights
        self._weights = length * weights
        if pieces is not None:
            size = len(places)
            self._basis, holds = pieces.basis, pieces.element[..., None] == self._order
            self._holder = 1.0 * holds
            whole = jnp.where(holds.any(1)[..., None], 0, weights).reshape(size, size)
            self._source_weights = length * jnp.hstack([whole, pieces.weights])
            sources = jnp.hstack([jnp.broadcast_to(places, (size, size)), pieces.points])
            offsets = places[:, None] - sources
            self.y = low + length * sources
            self.offset = length * (offsets - jnp.round(offsets) if space.is_ring else offsets)

    def diffusion(self, coefficient: Any, values: Any, ends: Any = None) -> Array:
        """∂/∂z (D ∂a/∂z)."""
        low, high = self._space.ends_of_term(ends)
        d, a = self._by_element(coefficient), _Traces.of(self._by_element(values))
        least = -NEGATIVE * jax.lax.stop_gradient(jnp.abs(d)).max((-2, -1), keepdims=True)
        d = jnp.where(d < least, jnp.nan, d)
        outside = a.low if low == CLOSED else 0.0
        beyond = jnp.where(self._is_last, 0.0, a.high) if high == ABSORBING else a.high
        flux = _Traces.of(-d * self._slope(a, self._from_below(a.high, outside), beyond))
        leak = flux.high + PENALTY * d[..., -1] / self._widths[:, 0] * a.high
        return self._inflow(flux, flux.low, flux.low, leak, (low, high))

    def advection(self, velocity: Any, values: Any, ends: Any = None) -> Array:
        """−∂(v a)/∂z."""
        speeds, amounts = self._by_element(velocity), self._by_element(values)
        v, a, flux = map(_Traces.of, (speeds, amounts, speeds * amounts))
        upwind = flux.low + jnp.maximum(v.low, 0) * (self._from_below(a.high, 0.0) - a.low)
        leaks = jnp.minimum(v.low, 0) * a.low, jnp.maximum(v.high, 0) * a.high
        return self._inflow(flux, upwind, *leaks, self._space.ends_of_term(ends))

    def integral(self, values: Any) -> Array:
        """Over the axis."""
        pieces = jnp.sum(self._by_element(values) * self._weights, -1)
        whole = jnp.sum(pieces, -1)
        if self._nudge is None:
            return whole
        coupled, which, by = self._nudge
        numbers = self._ledger.next + self._ledger.stride * np.arange(whole.size)
        self._ledger.rows.append(pieces.reshape(-1, self._room))
        held = jax.lax.stop_gradient(whole)
        nudged = jnp.where(numbers == which, by, 0).reshape(whole.shape)
        return held + coupled * (whole - held) + nudged

    def at_y(self, values: Any) -> Array:
        """Values over the places, at the points `y`."""
        a = self._by_element(values)
        own = jnp.einsum("zce,...ek->...zck", self._holder, a)
        pieces = jnp.einsum("zcqk,...zck->...zcq", self._basis, own)
        lead, size = a.shape[:-2], len(self.z)
        whole = jnp.broadcast_to(a.reshape(*lead, 1, size), (*lead, size, size))
        return jnp.concatenate([whole, pieces.reshape(*lead, size, -1)], -1)

    def kernel(self, weights: Any, values: Any = 1.0) -> Array:
        """The integral over y of K(z, y) a(y)."""
        size, shares = len(self.z), self._source_weights
        weighted = jnp.where(shares > 0, jnp.asarray(weights), 0) * shares
        pieces = weighted[..., size:].reshape(*weighted.shape[:-2], *self._basis.shape[:-1])
        own = jnp.sum(pieces[..., None] * self._basis, -2)
        folded = jnp.sum(own[..., None, :] * self._holder[..., None], -3)
        matrix = weighted[..., :size] + folded.reshape(*folded.shape[:-2], size)
        return jnp.einsum("...zy,...y->...z", matrix, jnp.asarray(values) + jnp.zeros(size))

    def for_each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`jax.vmap`, with each lane's integrals in the ledger."""
        outer, count = self._ledger, len(arguments[-1])
        if count == 1:
            result = function(*jax.tree.map(lambda x: x[0], arguments))
            return jax.tree.map(lambda x: jnp.asarray(x)[None], result)

        def lane(number: Array, *own: Any) -> Any:
            self._ledger = _Ledger(outer.next + outer.stride * number, outer.stride * count)
            return function(*own), self.recorded()

        try:
            result, rows = jax.vmap(lane)(jnp.arange(count), *arguments)
        finally:
            self._ledger = outer
        outer.rows.append(rows.swapaxes(0, 1).reshape(-1, self._room))
        return result

    def recorded(self) -> Array:
        """The share of each element in each integral so far."""
        return jnp.concatenate([jnp.zeros((0, self._room)), *self._ledger.rows])

    @property
    def _is_last(self) -> Array:
        return self._order == self._count - 1

    def _by_element(self, values: Any) -> Array:
        values = jnp.asarray(values, float) + jnp.zeros(len(self.z))
        return values.reshape(*values.shape[:-1], self._room, NODES)

    def _from_below(self, values: Array, outside: Any) -> Array:
        """The value of the element below each. Below the first it is `outside`, or the last's."""
        if self._space.is_ring:
            outside = jax.lax.dynamic_index_in_dim(values, self._count - 1, -1)
        below = jnp.concatenate([values[..., :1], values[..., :-1]], -1)
        return jnp.where(self._order == 0, outside, below)

    def _inflow(
        self, flux: _Traces, across: Array, leak_low: Array, leak_high: Array, ends: tuple[str, str]
    ) -> Array:
        """−∂flux/∂z, from the flux `across` each low edge, and what absorbing ends let through."""
        if self._space.is_ring:
            last = across[..., :1]
        else:
            across = jnp.where(self._order == 0, leak_low if ends[0] == ABSORBING else 0, across)
            last = leak_high if ends[1] == ABSORBING else 0
        above = jnp.concatenate([across[..., 1:], across[..., -1:]], -1)
        slope = self._slope(flux, across, jnp.where(self._is_last, last, above))
        return -slope.reshape(*slope.shape[:-2], -1)

    def _slope(self, a: _Traces, at_low: Array, at_high: Array) -> Array:
        """The weak derivative of polynomials that are to have these values at their edges."""
        rise = (at_high - a.high)[..., None] * (PLACES.high / PLACES.weights)
        fall = (at_low - a.low)[..., None] * (PLACES.low / PLACES.weights)
        return (a.slopes + rise - fall) / self._widths
