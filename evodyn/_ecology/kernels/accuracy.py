"""What the errors of a flow's step are measured against.

A *ratio* is an error over its size, which the tolerance then bounds. Errors are relative, so that
no choice of units matters, and a trough of any depth keeps its digits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.kernels.entries import entries_at, is_alive, is_density, with_totals
from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.observers import Sums

TINY = 1e-280  # errors are relative down to this size
# The error of a log is absolute, but for this share of it. Far from 0, the log's own rounding would
# exceed any fixed tolerance.
LOG_SHARE = 1e-3
FADING = 1e-10  # the fraction below which a class that is not watched needs little accuracy
FADING_WEIGHT = 1e-3  # what its error then counts for
SHRINKING_SHARE = 100  # The log of a collapse need only show how fast that is.
CENTRE_SHARE = 1e-4  # Sums are measured from a centre, and cannot resolve a trough far below it.
MEAN_STRICTNESS = 100  # how much less of the lane's slack a mean gets than a derivative


def entry_sizes(
    old: Array, new: Array, floor: Array | float = 0.0, is_fraction: np.ndarray | bool = True
) -> Array:
    """The size of each entry of a jet, to which a derivative adds that of its value."""
    larger = jnp.maximum(jnp.abs(old), jnp.abs(new))
    sizes = larger[0] + floor + TINY + _as_derivatives(larger[1:])
    # No relative error can be met in a class that is just being filled.
    filling = (old == 0) & (new != 0) & is_fraction
    return jnp.where(filling, 1, sizes)


def state_sizes(lane: Lane, old: Array, new: Array) -> Array:
    """The same for the jet of the residents' state."""
    count = lane.system.n_morphs
    logs = old[0, :count]
    depths = jnp.where(is_alive(logs), jnp.abs(logs), 0)
    derivatives = jnp.maximum(jnp.abs(old[1:, :count]), jnp.abs(new[1:, :count]))
    of_logs = 1 + LOG_SHARE * depths + _as_derivatives(derivatives)
    of_y = entry_sizes(old[:, count:], new[:, count:], lane.floor, is_density(lane.system))
    return jnp.hstack([of_logs, of_y])


def _as_derivatives(parts: Array) -> Array:
    """The jet that has these later parts, and the value 0."""
    return jnp.pad(parts, ((1, 0), (0, 0)))


def forgiving_the_fading(lane: Lane, ratios: Array, z: Array, watched: Array) -> Array:
    """The ratios of the state `z`, with those of classes that are fading away reduced."""
    is_fraction = np.append(np.zeros(lane.system.n_morphs, bool), is_density(lane.system))
    fading = is_fraction & (watched == 0) & (z < FADING)
    return jnp.where(fading, FADING_WEIGHT * ratios, ratios)


def shrinking_ratio(lane: Lane, shrinking: Array, error: Array) -> Array:
    return jnp.abs(error) / (1 + SHRINKING_SHARE * jnp.abs(shrinking)) / lane.slack


def moment_ratios(
    lane: Lane,
    centre: Array,
    ends: tuple[Array, Array],
    h: Array,
    before: Sums,
    added: Sums,
    error: Sums,
) -> list[Array]:
    """Those of the sums that make the means, in a step between two states.

    Steady growth is a straight line in logs, which would set no limit on the step by itself.
    """
    if not (before.moments and added.moments and error.moments):
        return []
    system = lane.system
    larger = jnp.maximum(*(jnp.abs(entries_at(system, z)) for z in ends))
    so_far = jnp.abs(before.moments.sums[0] + centre * before.weight[0])
    this_step = with_totals(system, larger + lane.floor) * added.weight[0]
    # Where the weight tapers to nothing, the step's own length still gives a size.
    unweighted = (with_totals(system, larger) + CENTRE_SHARE * jnp.abs(centre)) * h
    size = so_far + this_step + unweighted + TINY

    of_value, *of_derivatives = jnp.abs(error.moments.sums)
    ratios = [of_value / size / jnp.maximum(lane.slack / MEAN_STRICTNESS, 1)]
    derivatives = jnp.abs(before.moments.sums + added.moments.sums)[1:]
    for own_error, derivative in zip(of_derivatives, derivatives, strict=True):
        ratios.append(own_error / (size + derivative) / lane.slack)
    return ratios


def mutant_ratios(old: Array, new: Array, error: Array, gains: Array, gains_error: Array) -> Array:
    """The largest of each mutant, from the flat jets of a group's fractions, and of its gains."""
    parts, count = gains.shape
    of_fractions = (jnp.abs(error) / entry_sizes(old, new)).reshape(-1, count)
    shares = np.append(LOG_SHARE, np.ones(parts - 1))
    of_gains = jnp.abs(gains_error) / (1 + jnp.abs(gains) * shares[:, None])
    return jnp.max(jnp.vstack([of_fractions, of_gains]), axis=0)
