"""Derivatives of fitness in the mutant's traits, at the resident.

Each comes from autodiff, and is checked against mutants a small step away that ride along. Autodiff
is blind to a jump that moves with the trait, and picks a side at a kink or a double Perron root.
There the differences take over, one-sided at a bound.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.attractor import Attractor
from evodyn._ecology.crowd import BRISK, is_firm_cycle, may_be_brisk
from evodyn._ecology.lifting import lift
from evodyn._ecology.motion import Setting
from evodyn._ecology.orbits import Orbit, Window
from evodyn._ecology.staged import Staged, ask
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.fitness import require_attractor, smooth_rates
from evodyn._invasion.measuring import (
    FULL,
    NARROW,
    SAMPLING_ERROR,
    Effort,
    is_sampled,
    measure,
    resident_table,
)
from evodyn._invasion.riding import Rates
from evodyn._numerics.derivatives import difference_weights
from evodyn._numerics.tracing import LazyDict, is_staged, plain

STEP = 1e-4  # of the trait's scale
CHECK = Effort(2, 2)
CLEAR = 1e5  # times its error, for a gradient that is far from vanishing


class _Reading(NamedTuple):
    automatic: float
    automatic_error: float
    difference: float
    difference_error: float
    kink: float

    @property
    def gap(self) -> float:
        return float(
            np.nan_to_num(abs(self.automatic - self.difference), nan=np.inf, posinf=np.inf)
        )

    @property
    def span(self) -> float:
        return abs(self.difference) + self.difference_error + self.kink

    @property
    def agreed(self) -> bool:
        if self.automatic_error > 100 * self.difference_error:
            return False
        return (
            not self.kink and self.gap <= 3 * self.difference_error + self.automatic_error < np.inf
        )


def selection_gradient(attractor: Attractor) -> dict[str, Estimate]:
    """The slope of fitness in each of the mutant's traits, at each resident morph.

    At a bound it is the one-sided slope from within. At a kink it is the mean of the two slopes,
    with an error that covers both.
    """
    found = require_attractor(attractor)
    names = list(found._community.structure.traits)
    if found._traced or isinstance(found, Staged) or is_staged(()):
        return cast(dict[str, Estimate], LazyDict(names, partial(_component, found)))
    return {name: _component(found, name) for name in names}


def _component(found: Attractor, name: str) -> Estimate:
    shape = np.shape(found._community.traits[name])
    if isinstance(found, Staged) or is_staged(()):
        return Estimate(
            *ask(found, lambda one, _: jax.tree.leaves(_component(one, name)), {}, [shape, shape])
        )
    value, error = slopes(found, name)
    if found._traced:
        smooth = smooth_slopes(found, [name])
        value = lift(found, value, smooth, lambda other, _: slopes(other, name)[0], {})
    return Estimate(plain(value.reshape(shape)), plain(error.reshape(shape)))


def slopes(found: Attractor, name: str, effort: Effort = FULL) -> tuple[np.ndarray, np.ndarray]:
    """The selection gradient in one trait, and its error, for each morph."""
    count = found._community.system.morphs[found._community.structure.owner(name)]
    value, error = np.transpose(
        [derivative(found, morph, [name], effort) for morph in range(count)]
    )
    return value, error


def is_clear(found: Attractor, gradient: np.ndarray, error: np.ndarray, tol: float) -> bool:
    """Whether a search for rest can do with `BRISK` times `tol` here.

    That is on a firm cycle of a flow, where selection is far above the error that it would have.
    """
    if not (may_be_brisk(found._community.system, tol) and is_firm_cycle(found)):
        return False
    return bool((np.abs(gradient) > CLEAR * error * (BRISK * tol / found._tol)).all())


def smooth_slopes(found: Attractor, names: Iterable[str]) -> Any:
    """The gradient in these traits, morphs innermost, in the form that `lift` takes."""
    structure = found._community.structure

    def smooth(setting: Setting, orbit: Orbit, level: int, _: Any) -> Array:
        parts = []
        for name in names:
            species = structure.owner(name)
            traits = setting.system.traits(setting.numbers, species)
            table, wrt = jnp.stack(list(traits.values())), (list(traits).index(name),)
            parts.append(smooth_rates(found, setting, orbit, level, table, species, wrt))
        return jnp.concatenate(parts)

    return smooth


def derivative(
    found: Attractor, morph: int, names: list[str], effort: Effort = FULL
) -> tuple[float, float]:
    """The derivative of fitness in the mutant's traits `names` in turn, and its error."""
    step = 10 * STEP if is_sampled(found) else STEP
    if is_sampled(found) and effort.most > CHECK.most + 1:
        # Once a short sample has vouched for autodiff, the long one needs no other mutants.
        brief = _read(found, morph, names, step, CHECK)
        if brief.agreed and brief.gap < 0.02 * brief.automatic_error:
            if brief.automatic_error < SAMPLING_ERROR and effort.least <= CHECK.least:
                return brief.automatic, brief.automatic_error
            more = int(np.clip(2 * np.log2(brief.automatic_error / SAMPLING_ERROR), 0, 9))
            longer = effort._replace(least=max(effort.least, CHECK.most + more))
            return _read(found, morph, names, step, longer, alone=True)[:2]
    first = _read(found, morph, names, step, effort)
    if first.agreed:
        return first.automatic, first.automatic_error
    # The step may have been too long for a narrow feature. A time average cannot use a shorter one.
    for step in () if isinstance(found._verdict.orbit, Window) else (1e-2 * STEP, 1e-4 * STEP):
        finer = _read(found, morph, names, step, effort)
        doubt = max(first.gap, first.kink)
        close = finer.agreed or max(finer.gap, finer.kink) < 1e-4 * min(doubt, first.span)
        if close and 3 * finer.difference_error < doubt:
            return finer.automatic, finer.automatic_error
    if np.isnan(first.difference):
        return first.automatic, first.automatic_error if np.isfinite(first.automatic) else np.inf
    return first.difference, first.difference_error + first.kink


def stencil(value: float, bounds: tuple[float, float], step: float) -> np.ndarray:
    """Four offsets from `value` within the bounds, the nearer two first; one-sided at a bound."""
    room = min(value - bounds[0], bounds[1] - value)
    if room > 0:
        offsets = min(step, room / 8) * np.array([-1.0, 1, -2, 2])
    else:
        offsets = step * np.arange(1.0, 5) * (1 if value == bounds[0] else -1)
    exact = (value + offsets) - value
    # Within rounding of a bound, there is room on one side only.
    if len(set(exact) - {0}) < 4 and room > 0:
        nearest = bounds[0] if value - bounds[0] == room else bounds[1]
        return stencil(nearest, bounds, step)
    return exact


def _read(
    found: Attractor, morph: int, names: list[str], step: float, effort: Effort, alone: bool = False
) -> _Reading:
    community = found._community
    species = community.structure.owner(names[0])
    traits = community.structure.species[species].traits
    wrt = tuple(list(traits).index(name) for name in names)
    table = np.repeat(resident_table(found, species)[:, [morph]], NARROW, axis=1)
    scales = [community.trait_scale(name) for name in names]
    value = table[wrt[-1], 0]
    offsets = stencil(
        value, traits[names[-1]].bounds, max(step * scales[-1], 8 * np.spacing(abs(value)))
    )
    table[wrt[-1], 1:5] += offsets
    points = np.append(0, offsets)
    fine, rough = difference_weights(points), np.pad(difference_weights(points[:3]), (0, 2))
    if len(names) > 1 and offsets[0] * offsets[1] > 0:
        # On a bound the first derivative itself may be at a double root, so leave it out.
        fine, rough = (np.pad(difference_weights(offsets[:n]), (1, 4 - n)) for n in (4, 3))
    # Half the jump in slope at a kink; on a smooth curve, of the order of the step cubed.
    bend = np.array([-1.5, 1, 1, -0.25, -0.25]) / abs(offsets[0]) * (offsets[0] * offsets[1] < 0)
    weights = np.stack([fine, fine - rough, bend], axis=1)

    if alone:
        table, weights = table[:, :1], weights[:1]

    def summarise(rates: list[Rates]) -> tuple[np.ndarray, np.ndarray]:
        lower, top = rates[-2].rate[:, :5], rates[-1].rate[:, :1]
        # Only the classes that keep up with the mutant as a whole tell of its convergence.
        keeping_up = np.abs(rates[0].lag[..., 0].mean(axis=0)) < 0.2 / found._verdict.timescale
        lags = [np.abs(np.nan_to_num(r.lag[..., :5].mean(axis=0)))[keeping_up] for r in rates[-2:]]
        rounding = rates[0].rounding[:, :5].max() / np.prod(scales[:-1])
        automatic = rounding / scales[-1] + 1e-14 * np.abs(top).max() + lags[1][:, 0].max(initial=0)
        differences = (rounding + 1e-15 * np.abs(lower).max()) * np.abs(weights).sum(axis=0)
        differences += np.abs(lags[0] @ weights).max(axis=0, initial=0)
        return np.hstack([top, (lower - lower[:, -1:]) @ weights]), np.append(
            automatic, differences
        )

    (automatic, difference, truncation, bend), errors = measure(
        found, species, table, wrt, summarise, effort, slice(1)
    )
    kink = abs(bend) if abs(bend) > 3 * (errors[3] + abs(truncation)) + errors[0] else 0.0
    if not np.isfinite(difference):
        difference = np.nan
    return _Reading(automatic, errors[0], difference, errors[1] + abs(truncation), kink)
