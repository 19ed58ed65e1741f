"""The vector fields of a flow's residents and mutants, and one Runge–Kutta step of each.

A morph's log density changes at its growth rate λ = Σ G u, and its fractions at G u − λ u. Each of
the residents' stages leaves a *note*, from which the mutants take the same step afterwards.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.kernels.accuracy import TINY, entry_sizes, mutant_ratios, state_sizes
from evodyn._ecology.kernels.entries import entries_at, floored, is_alive, is_below
from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.mutants import OCCUPIED, Growth, Invasion, grown, in_groups
from evodyn._ecology.kernels.observers import Averager, Sums
from evodyn._ecology.kernels.planning import Plan
from evodyn._model.system import Numbers
from evodyn._numerics.jets import on_jets, value_and_jacobian
from evodyn._numerics.runge_kutta import Step, explicit_step, implicit_step, row_of

# A note holds the entries, and then the time, its pace, and the weight of an average.
TIME, PACE, WEIGHT = -3, -2, -1

Jets = Sequence[Array | np.ndarray]
Terms = TypeVar("Terms")


class Integrals(NamedTuple):
    """What is integrated along the residents' step, if it is wanted."""

    sums: Sums | None
    below: Array | None  # It is not 0 if a morph was under its limit at any stage.
    shrinking: Array | None  # the log growth of a collapsing tangent


class _Gains(NamedTuple):
    """What is integrated along the mutants' step."""

    gains: Array
    lags: Array | None


def residents_step(
    lane: Lane,
    averager: Averager,
    plan: Plan,
    z: Array,
    sums: Sums | None,
    metric: Array | None,
) -> Step[Integrals]:
    """From the jet `z`. Given a `metric`, the tangent keeps its length in that."""
    system = lane.system
    # Mutants need the whole jet of each note, and switches only its value.
    if lane.mutants:
        noted = len(z)
    else:
        noted = 0 if plan.sides is None else 1

    def field(jets: Jets, _: Array, share: Array, z: Array) -> tuple[Array, Integrals, Array]:
        slopes, note = on_jets(partial(_residents_slope, lane, plan, share), *jets, z)
        shrinking = None
        if metric is not None and len(z) > 1:
            slopes, shrinking = _without_shrinking(slopes, z[1], metric)
        below = None
        if lane.limits is not None:
            logs = z[0, : system.n_morphs]
            below = is_below(lane.limits, jnp.exp(logs), logs).astype(float)
        terms = averager.terms(note[:, WEIGHT], note[:, :TIME])
        return slopes, Integrals(terms, below, shrinking), note[:noted]

    scalar = jnp.zeros(())
    shapes = Integrals(
        sums,
        below=None if lane.limits is None else scalar,
        shrinking=None if metric is None else scalar,
    )
    jets = (lane.params, lane.traits, plan.begin, plan.pace, plan.late, plan.haste)
    note_shape = (noted, system.n_entries - TIME)
    return _step(lane, field, jets, z, plan.h, shapes, note_shape, partial(state_sizes, lane))


def _residents_slope(
    lane: Lane,
    plan: Plan,
    share: Array,
    params: Array,
    traits: Array,
    begin: Array,
    pace: Array,
    late: Array,
    haste: Array,
    z: Array,
) -> tuple[Array, Array]:
    """The slope of the state on the clock after a `share` of the step, and the note."""
    system = lane.system
    y = z[system.n_morphs :]
    ahead = late + share * plan.h * haste
    t = plan.time(begin, pace, ahead)
    entries = entries_at(system, z + plan.beyond)
    seen = lane.surroundings(Numbers(params, traits), entries, t, plan.piece)

    change = system.change(seen, y, plan.sides)
    rates = system.per_morph(change) / system.per_morph(y)
    change = change - system.per_entry(rates, 0.0) * y
    alive = is_alive(lane.logs)
    of_logs = jnp.where(alive, rates, 0)
    of_y = jnp.where(system.per_entry(alive, True), change, 0)

    pace = pace * haste
    weight = lane.weight(plan.clock + ahead) * pace
    note = jnp.concatenate([entries, jnp.stack([t, pace, weight])])
    return pace * jnp.concatenate([of_logs, of_y]), note


def _without_shrinking(slopes: Array, tangent: Array, metric: Array) -> tuple[Array, Array]:
    """The slopes with no growth along the tangent, and the rate of growth that was taken out.

    In a stiff season a tangent may collapse. Its log can then be integrated in far longer steps.
    """
    measured = tangent * metric
    rate = jnp.sum(measured * (slopes[1] * metric)) / (jnp.sum(measured**2) + TINY)
    return slopes.at[1].add(-rate * tangent), rate


def mutants_step(
    lane: Lane, plan: Plan, notes: Array, invasion: Invasion, sides: Array | None
) -> tuple[Growth, Array]:
    """Their growth in the step that left these `notes`, and each one's error over its size."""
    of_group = partial(_group_step, lane, plan, notes)
    return in_groups(lane, of_group, invasion.u, invasion.gains, sides)


def _group_step(
    lane: Lane,
    plan: Plan,
    notes: Array,
    mutants: Array,
    u: Array,
    gains: Array,
    sides: Array | None,
) -> tuple[Growth, Array]:
    """The fractions of all the mutants of a group are one flat state."""
    has_lags = "lag" in lane.task.watch

    def slope(
        params: Array, traits: Array, mutants: Array, note: Array, flat: Array
    ) -> tuple[Array, _Gains]:
        fractions = flat.reshape(u.shape[1:])
        seen = lane.surroundings(Numbers(params, traits), note[:TIME], note[TIME], plan.piece)
        change = jax.vmap(partial(grown, lane, seen), -1, -1)(mutants, fractions, sides)
        rate = jnp.sum(change, axis=0) / jnp.sum(fractions, axis=0)
        change = change - rate * fractions
        lags = None
        if has_lags:
            occupied = fractions > OCCUPIED
            lags = note[WEIGHT] * occupied * change / jnp.where(occupied, fractions, 1)
        return note[PACE] * change.ravel(), _Gains(note[WEIGHT] * rate, lags)

    def field(jets: Jets, stage: Array, _: Array, flat: Array) -> tuple[Array, _Gains, Array]:
        slopes, terms = on_jets(slope, *jets, row_of(notes, stage)[: len(flat)], flat)
        return slopes, terms, jnp.zeros(0)

    flat = u.reshape(len(u), -1)
    shapes = _Gains(gains, u if has_lags else None)
    jets = (lane.params, lane.traits, mutants)
    step = _step(lane, field, jets, flat, plan.h, shapes, (0,), entry_sizes)

    new = step.state.reshape(u.shape)
    new = jnp.concatenate([floored(new[:1]), new[1:]])
    total = gains + step.integrals.gains
    ratios = mutant_ratios(flat, step.state, step.error, total, step.integral_error.gains)
    return Growth(new, step.integrals.gains, step.integrals.lags), ratios


def _step(
    lane: Lane,
    field: Callable[[Jets, Array, Array, Array], tuple[Array, Terms, Array]],
    jets: Jets,
    y: Array,
    h: Array,
    shapes: Terms,
    note_shape: tuple[int, ...],
    sizes: Callable[[Array, Array], Array],
) -> Step[Terms]:
    """A step of `field(jets, stage, share, y)`. `sizes(old, new)` measures its state."""
    if not lane.task.stiff:
        return explicit_step(partial(field, jets), y, h, shapes, note_shape)

    # The Jacobian of the value serves every part of the jet.
    values = [jet[:1] for jet in jets]

    def first_slope(value: Array) -> Array:
        slopes, _, _ = field(values, jnp.zeros((), int), jnp.zeros(()), value[None])
        return slopes[0]

    slope, jacobian = value_and_jacobian(first_slope, y[0])
    scale = sizes(y[:1], y[:1] + h * slope)[0]
    return implicit_step(partial(field, jets), y, h, shapes, note_shape, jacobian, scale)
