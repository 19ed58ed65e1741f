"""Holding a tangent to the changes that keep twins equal: see `_model/sharing.py`.

A gap between twins is no mode of the ecology. It may decay more slowly than any that is, and
rounding would then let it set the Lyapunov exponent.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.kernels.entries import entries_at
from evodyn._model.system import FAINT, System

LEAST = 10 * np.exp(FAINT)  # Below this the rules see a trace, and twins may differ.


def closing_gaps(system: System, entries: Array, y: Array, of_y: Array, of_logs: Array) -> Array:
    """What to add to the tangent of y, so that each copy changes by the same share as its twin."""
    copies, kept = system.structure.twins
    twin = np.arange(system.n_entries)
    twin[copies] = kept
    there = entries > LEAST
    shares = of_y / jnp.where(there, y, 1) + system.per_entry(of_logs, 0.0)
    return jnp.where(there & there[twin], y * (shares[twin] - shares), 0)


def with_twins_in_step(system: System, z: Array) -> Array:
    """A flow's state and its tangent. The fractions of each morph keep their sum."""
    if not system.structure.twins.size:
        return z
    state, tangent = z
    y = state[system.n_morphs :]
    of_logs, of_y = jnp.split(tangent, [system.n_morphs])
    added = closing_gaps(system, entries_at(system, state), y, of_y, of_logs)
    to_logs = system.per_morph(added)
    to_y = added - system.per_entry(to_logs, 0.0) * y
    return jnp.stack([state, tangent + jnp.concatenate([to_logs, to_y])])
