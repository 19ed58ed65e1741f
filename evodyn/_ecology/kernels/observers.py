"""What a lane notes on its way, so that no orbit need be stored.

A task's `watch` picks among the observers:

| Name | Results |
|---|---|
| `range` | the `low` and `high` of each entry |
| `swings` | each morph's `swings`, which carry over from run to run |
| `moments` | the `means` and `variances` of the entries and the species' totals, and a `weight` |
| `tangent` | the log `growth` of the derivative in `y` |
| `returns` | `first`, `best` and `gap`: see `returns.py` |
| `lag`, `strides` | see `mutants.py` and `maps.py` |
| `limits` | see `Lane.limits` |
"""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.kernels.entries import is_alive, with_every_total, with_totals
from evodyn._ecology.kernels.lane import Lane
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays

SWING = 2.0  # e-folds by which a morph must turn back, so that no ripple counts as a swing

Values = TypeVar("Values", Array, np.ndarray)


class Range(NamedTuple):
    low: Array
    high: Array

    def including(self, entries: Array) -> "Range":
        # Unlike a minimum and a maximum, these pass over NaN.
        return Range(
            low=jnp.where(entries < self.low, entries, self.low),
            high=jnp.where(entries > self.high, entries, self.high),
        )


class Swings(NamedTuple, Generic[Values]):
    """The turning points of each morph's log density."""

    extreme: Values  # of the present rise or fall
    heading: Values  # 1 in a rise, and −1 in a fall
    turns: Values  # each peak and each trough is one
    trough: Values  # the last that is over
    top: Values  # the highest point so far


def _swung(swings: Swings[Array], logs: Array) -> Swings[Array]:
    onward = jnp.where(is_alive(logs), swings.heading * (logs - swings.extreme), 0)
    turned = onward < -SWING
    return Swings(
        extreme=jnp.where(turned | (onward > 0), logs, swings.extreme),
        heading=jnp.where(turned, -swings.heading, swings.heading),
        turns=jnp.where(turned, swings.turns + 1, swings.turns),
        trough=jnp.where(turned & (swings.heading < 0), swings.extreme, swings.trough),
        top=jnp.where(logs > swings.top, logs, swings.top),
    )


class Extremes(NamedTuple):
    """What is noted of single states. An observer that is not wanted is None."""

    range: Range | None
    swings: Swings[Array] | None

    @classmethod
    def init(cls, lane: Lane, entries: Array) -> "Extremes":
        return cls(
            range=Range(entries, entries) if "range" in lane.task.watch else None,
            swings=None if lane.swings is None else Swings(*lane.swings),
        )

    def including(self, entries: Array, logs: Array) -> "Extremes":
        return Extremes(
            range=self.range.including(entries) if self.range else None,
            swings=_swung(self.swings, logs) if self.swings else None,
        )

    def results(self) -> Arrays:
        results: Arrays = {}
        if self.range:
            results |= self.range._asdict()
        if self.swings:
            results["swings"] = jnp.stack(self.swings)
        return results


class Moments(NamedTuple):
    """Weighted sums of the offsets from a centre, as a jet, and of their squares."""

    sums: Array
    squares: Array


class Sums(NamedTuple):
    """The integrals that make averages. Mutants need the jet of the `weight` alone."""

    weight: Array
    moments: Moments | None

    def plus(self, terms: "Sums") -> "Sums":
        return jax.tree.map(jnp.add, self, terms)


class Averager:
    """Its sums are measured from a point on the orbit, so that a small variance loses no digits."""

    def __init__(self, lane: Lane, entries: Array) -> None:
        self.system = lane.system
        self.centre = with_totals(lane.system, entries)
        self._has_moments = "moments" in lane.task.watch
        self._is_wanted = self._has_moments or lane.mutants is not None
        # A tangent is rescaled as it goes, so no average has a derivative along it.
        self._parts = 1 if lane.has_tangent else len(lane.y)

    def init(self) -> Sums | None:
        if not self._is_wanted:
            return None
        moments = None
        if self._has_moments:
            count = len(self.centre)
            moments = Moments(sums=jnp.zeros((self._parts, count)), squares=jnp.zeros(count))
        return Sums(jnp.zeros(self._parts), moments)

    def terms(self, weight: Array, entries: Array) -> Sums | None:
        """What one state adds, from the jets of its weight and of its entries."""
        if not self._is_wanted:
            return None
        weight = weight[: self._parts]
        if not self._has_moments:
            return Sums(weight, None)
        offset = on_jets(self._offset, entries[: self._parts])
        sums = on_jets(jnp.multiply, weight, offset)
        return Sums(weight, Moments(sums, squares=weight[0] * offset[0] ** 2))

    def _offset(self, entries: Array) -> Array:
        return with_totals(self.system, entries) - self.centre

    def results(self, sums: Sums | None) -> Arrays:
        if sums is None:
            return {}
        if sums.moments is None:
            return {"weight": sums.weight}
        offset = on_jets(jnp.divide, sums.moments.sums, sums.weight)
        variances = sums.moments.squares / sums.weight[0] - offset[0] ** 2
        return {
            "weight": sums.weight,
            "means": with_every_total(self.system, offset.at[0].add(self.centre)),
            "variances": with_every_total(self.system, variances),
        }
