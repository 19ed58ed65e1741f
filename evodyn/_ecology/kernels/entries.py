"""Reading a state within a kernel.

A state `z` holds the morphs' `logs`, and then `y`: the entries, with each morph in units of
exp(log). In a flow, the `y` of a morph are its fractions in the classes.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._ecology.kernels.motion import TRACE
from evodyn._model.system import CEILING, FAINT, GONE, SMALLEST, System

NEGATIVE = -1e-9  # a fraction that no rounding explains


def is_density(system: System) -> np.ndarray:
    """Which entries are classes of a morph, and not variables."""
    return np.arange(system.n_entries) < system.n_densities


def is_alive(logs: Array) -> Array:
    return logs > GONE / 2


def entries_in(system: System, units: Array, y: Array) -> Array:
    """The entries that the rules see, from the unit of each morph."""
    return system.per_entry(units, 1.0) * y + TRACE * is_density(system)


def entries_at(system: System, z: Array) -> Array:
    """The entries that the rules see in a state."""
    logs = z[: system.n_morphs]
    units = jnp.exp(jnp.where(logs > FAINT, logs, FAINT))
    return entries_in(system, units, z[system.n_morphs :])


def with_totals(system: System, entries: Array) -> Array:
    """The entries, and then the total of each species that has several."""
    totals = [jnp.sum(part)[None] for part in system.by_species(entries) if part.size > 1]
    return jnp.concatenate([entries, *totals])


def with_every_total(system: System, values: Array) -> Array:
    """From the layout of `with_totals` on the last axis, to one with a total for each species."""
    parts = [values[..., : system.n_entries]]
    next_total = system.n_entries
    for own in system.entry_slices[: len(system.morphs)]:
        if own.stop - own.start == 1:
            parts.append(values[..., own.start, None])
        else:
            parts.append(values[..., next_total, None])
            next_total += 1
    return jnp.concatenate(parts, axis=-1)


def floored(y: Array, is_fraction: np.ndarray | bool = True) -> Array:
    """Fractions that never underflow, and are NaN if they went negative."""
    underflows = (y < SMALLEST) & (y != 0)
    kept = jnp.where(underflows, SMALLEST, y)
    kept = jnp.where(y < NEGATIVE, jnp.nan, kept)
    return jnp.where(is_fraction, kept, y)


def floored_value(y: Array, is_fraction: np.ndarray | bool = True) -> Array:
    """`floored`, with the derivatives left as they are."""
    return stop_gradient(floored(y, is_fraction)) + (y - stop_gradient(y))


def has_overflowed(system: System, logs: Array, y: Array) -> Array:
    variables = y[~is_density(system)]
    return jnp.any(logs > CEILING) | jnp.any(jnp.abs(variables) > np.exp(CEILING))


def is_below(limits: Array, totals: Array, logs: Array) -> Array:
    """Whether a morph is under its limit. Only extinction meets 0, and nothing NaN."""
    extinct = (logs < GONE / 2) & (limits >= 0)
    return jnp.any((totals < limits) | extinct)
