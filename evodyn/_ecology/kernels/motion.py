"""What maps and flows share: the interface of one lane's motion, and its observers' view.

A lane is given its `params`, `traits` and `unit` of time as jets. Its state comes in and goes out
as the morphs' `logs`, and a jet `y` of the entries with each morph in units of exp(log). A lane may
carry rare `mutants`, a jet of shape (parts, traits, mutants), with `fractions` in the classes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._model.rule import Surroundings
from evodyn._model.system import CEILING, FAINT, GONE, PADDING, SMALLEST, Numbers, System, apply
from evodyn._numerics import elementary
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.perron import ROUNDING

# A lane that slides along a threshold has the status SLIDING plus the index of that switch.
RUNNING, DONE, PAUSED, INVALID, OVERFLOW, BELOW_LIMIT, SLIDING = range(7)
GROUP = 5  # The number of mutants in a lane is a multiple of this.
TRACE = 1e-300  # keeps the derivative of a power finite in an empty class


class Task(NamedTuple):
    """What a kernel is compiled for. `watch` names its observers, and `species` the mutants'."""

    system: System
    stiff: bool
    watch: frozenset[str]
    species: int | None

    @property
    def fast_exp(self) -> bool:
        return self.system.program.fast_exp


class Motion:
    """A subclass has `start(given)`, `step(given, now)` and `finish(given, now)`."""

    def __init__(self, task: Task) -> None:
        self.system, self.stiff, self.watch, self.species = task
        self.is_density = np.arange(self.system.n_entries) < self.system.n_densities

    def stride(self, given: Arrays, now: Arrays) -> Arrays:
        """One pass of a kernel's loop."""
        return self.step(given, now)

    def step(self, given: Arrays, now: Arrays) -> Arrays:
        raise NotImplementedError

    def surroundings(
        self, given: Arrays, numbers: Numbers, entries: Array, t: Array
    ) -> Surroundings:
        present = given["logs"] > PADDING / 2
        return self.system.surroundings(numbers, entries, present, t, given["key"], t)

    def entries(self, totals: Array, y: Array) -> Array:
        """What the rules see, from the unit of each morph."""
        return self.system.per_entry(totals, 1.0) * y + TRACE * self.is_density

    def entries_at(self, z: Array) -> Array:
        """The same from a state, which begins with the morphs' logs."""
        logs = z[: self.system.n_morphs]
        return self.entries(jnp.exp(jnp.where(logs > FAINT, logs, FAINT)), z[len(logs) :])

    def observed(self, entries: Array) -> Array:
        """The entries, and the total of each species that has several."""
        totals = [jnp.sum(part)[None] for part in self.system.by_species(entries) if part.size > 1]
        return jnp.concatenate([entries, *totals])

    def of_species(self, values: Array) -> Array:
        """What is `observed`, with a total for every species."""
        count, parts = self.system.n_entries, self.system.entry_slices[: len(self.system.morphs)]
        extra = count - 1 + np.cumsum([part.stop > part.start + 1 for part in parts])
        at = [
            i if part.stop > part.start + 1 else part.start
            for i, part in zip(extra, parts, strict=True)
        ]
        return jnp.concatenate([values[..., :count], *(values[..., i, None] for i in at)], axis=-1)

    def floored(self, y: Array, is_fraction: Any) -> Array:
        """Fractions that never underflow, and are NaN if they went negative."""
        kept = jnp.where(y < -1e-9, jnp.nan, jnp.where((y < SMALLEST) & (y != 0), SMALLEST, y))
        return jnp.where(is_fraction, kept, y)

    def overflowed(self, logs: Array, y: Array) -> Array:
        return jnp.any(logs > CEILING) | jnp.any(jnp.abs(y[~self.is_density]) > np.exp(CEILING))

    def below(self, given: Arrays, totals: Array, logs: Array) -> Array:
        """Whether a morph is under its limit. Only extinction meets 0, and nothing NaN."""
        if "limits" not in self.watch:
            return jnp.asarray(False)
        return jnp.any((totals < given["limits"]) | (logs < GONE / 2) & (given["limits"] >= 0))

    def over_mutants(
        self, function: Callable[..., Any], given: Arrays, now: Arrays, *more: Array
    ) -> Any:
        """`function(mutants, u, gains, *more)` for each group of them, on the last axis.

        They go through one loop, so that their number adds little code. Small ones go several at a
        time, which keeps the processor busy.
        """
        arrays, count = (given["mutants"], now["u"], now["gains"], *more), now["u"].shape[-1]
        together = GROUP if now["u"].size <= 4 * count and not self.stiff else 1
        if together == count:
            return function(*arrays)
        groups = [
            jnp.moveaxis(x.reshape(*x.shape[:-1], count // together, together), -2, 0)
            for x in arrays
        ]
        ends = jax.lax.map(lambda group: function(*group), groups)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], count), ends)

    def grown(self, seen: Surroundings, mutant: Array, u: Array, sides: Any = None) -> Array:
        """G u, for one mutant."""
        return apply(self.system.program.growth[self.species or 0](seen, mutant, sides=sides), u)

    def multiplied(self, u: Array, moved: Array) -> tuple[Array, Array, Array]:
        """A mutant's fractions after a jump, its log growth, and how much more each class grew."""
        total = jnp.sum(moved)
        safe = jnp.where(total == 0, 1, total)
        new, seen = jnp.where(total == 0, u, moved / safe), (u > 1e-100) & (moved > 0)
        new = stop_gradient(self.floored(new, True)) + (new - stop_gradient(new))
        # A class that is sometimes empty has no growth rate of its own.
        lags = jnp.where(seen, elementary.log(jnp.where(seen, new / u, 1)), jnp.nan)
        return new, jnp.where(total == 0, GONE, elementary.log(safe)), lags


def broke_down(status: Any) -> Any:
    """Whether the rules themselves stopped a lane."""
    return (status == INVALID) | (status >= SLIDING)


def is_wrong(g: Array, multiplies: bool) -> Array:
    """Which matrices are not finite or have a negative entry, as rates may on the diagonal."""
    signed = g if multiplies else g * (1 - np.eye(g.shape[-1]))
    size = jnp.max(jnp.abs(g), axis=(1, 2))
    return (jnp.min(signed, axis=(1, 2)) < -ROUNDING * size) | ~jnp.all(jnp.isfinite(g), (1, 2))


def weight(given: Arrays, clock: Array) -> Array:
    """The weight of an average, which rises smoothly over the first and last `taper` of the run.

    With a taper of ½ it is (4u(1 − u))⁸, under which averages on a smooth invariant loop converge
    as the ninth power of the length. A shorter taper removes a random sample's end effects. Its
    fall is the complement of its rise, so all seasons count alike if whole periods part the two.
    """
    u = (clock - given["clock"]) * (1 / (given["stop"] - given["clock"]))
    edge = jnp.where(u < 0.5, u, 1 - u) * (1 / given["taper"])
    falling = (u >= 0.5) & (given["taper"] < 0.5)
    ramp = jnp.where(falling, 1 - edge * edge, edge * (2 - edge)) ** 8
    return jnp.where((given["taper"] > 0) & (edge < 1), jnp.where(falling, 1 - ramp, ramp), 1)


def segment_at(edges: Array, clock: Array) -> tuple[Array, Array]:
    """When the segment of a forced flow's clock begins, and how long it lasts.

    The `edges` of one period lie on the last axis.
    """
    periods = jnp.floor(jnp.floor(clock) / (count := edges.shape[-1] - 1))
    here = np.arange(count) == jnp.floor(clock) - periods * count
    begin = periods * edges[..., -1] + jnp.sum(edges[..., :-1], axis=-1, where=here)
    return begin, jnp.sum(jnp.diff(edges), axis=-1, where=here)


def chosen(condition: Array, new: Arrays, old: Arrays) -> Arrays:
    """`old`, with the entries of `new` where the condition holds."""
    return old | jax.tree.map(
        lambda a, b: jnp.where(condition, a, b), new, {k: old[k] for k in new}
    )


def is_multiple(x: Array, unit: Any) -> Array:
    """`x % unit == 0`, for a whole `unit`, without a call of the C library."""
    return jnp.floor(x / unit) * unit == x
