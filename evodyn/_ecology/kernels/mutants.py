"""The rare mutants that a lane carries: their fractions `u` in the classes, and their growth.

The mutants lie on the last axis of every array. They take the very steps that the residents took.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from evodyn._ecology.kernels.entries import floored_value
from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.motion import GROUP
from evodyn._model.rule import Surroundings
from evodyn._model.system import GONE, apply
from evodyn._numerics import elementary
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays

OCCUPIED = 1e-100  # the least fraction in a class that has a growth rate of its own
SMALL = 4  # numbers in the jet of a mutant, up to which several at once keep the processor busy

Result = TypeVar("Result")


class Growth(NamedTuple):
    """What one step or one jump does: the new `u`, and what it adds to the gains and the lags."""

    u: Array
    gains: Array
    lags: Array | None


class Invasion(NamedTuple):
    """The mutants' state. The first three are jets."""

    u: Array
    gains: Array  # the weighted sum of their log growth
    lags: Array | None  # and of how much faster each class grew, if `lag` is watched
    blur: Array | None  # what the doubt in the times of switches may add to the gains

    @classmethod
    def init(cls, lane: Lane, has_switches: bool = False) -> "Invasion | None":
        if lane.mutants is None:
            return None
        traits, fractions = lane.mutants
        zeros = jnp.zeros((len(traits), *fractions.shape))
        return cls(
            u=zeros.at[0].set(fractions),
            gains=zeros[:, 0],
            lags=zeros if "lag" in lane.task.watch else None,
            blur=jnp.zeros(traits.shape[-1]) if has_switches else None,
        )

    def after(self, growth: Growth, weight: Array | None = None) -> "Invasion":
        """The `weight` is that of the averages, unless the growth has it already."""

        def added(total: Array, term: Array) -> Array:
            return total + (term if weight is None else weight * term)

        lags = None
        if self.lags is not None and growth.lags is not None:
            lags = added(self.lags, growth.lags)
        return Invasion(growth.u, added(self.gains, growth.gains), lags, self.blur)

    def results(self) -> Arrays:
        return {name: value for name, value in self._asdict().items() if value is not None}


def in_groups(
    lane: Lane, function: Callable[..., Result], u: Array, *others: Array | None
) -> Result:
    """`function(traits, u, *others)` for each group of mutants, with its results joined.

    The groups go through one loop, so that their number adds little code.
    """
    assert lane.mutants is not None
    arrays = (lane.mutants.traits, u, *others)
    count = u.shape[-1]
    is_small = u.size <= SMALL * count and not lane.task.stiff
    together = GROUP if is_small else 1
    if together == count:
        return function(*arrays)

    def split(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[:-1], count // together, together), -2, 0)

    def joined(x: Array) -> Array:
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], count)

    results = jax.lax.map(lambda group: function(*group), jax.tree.map(split, arrays))
    return jax.tree.map(joined, results)


def jumped(
    lane: Lane, invasion: Invasion, jump: Callable[..., Growth], jets: tuple[Array, ...], at: Array
) -> Invasion:
    """After `jump(traits, u, *values)` of each mutant, among residents that have these `jets`.

    It falls `at` a reading of the clock.
    """
    of_group = jax.vmap(lambda traits, u: on_jets(jump, traits, u, *jets), -1, -1)
    return invasion.after(in_groups(lane, of_group, invasion.u), lane.weight(at))


def grown(
    lane: Lane, seen: Surroundings, traits: Array, u: Array, sides: Array | None = None
) -> Array:
    """G u, for one mutant."""
    rule = lane.system.program.growth[lane.task.species or 0]
    return apply(rule(seen, traits, sides=sides), u)


def multiplied(u: Array, product: Array) -> Growth:
    """The growth of one mutant whose fractions a matrix turned into this `product`."""
    total = jnp.sum(product)
    died = total == 0
    divisor = jnp.where(died, 1, total)
    new = floored_value(jnp.where(died, u, product / divisor))
    # A class that is sometimes empty has no growth rate of its own.
    occupied = (u > OCCUPIED) & (product > 0)
    log_ratio = elementary.log(jnp.where(occupied, new / u, 1))
    return Growth(
        u=new,
        gains=jnp.where(died, GONE, elementary.log(divisor)),
        lags=jnp.where(occupied, log_ratio, jnp.nan),
    )
