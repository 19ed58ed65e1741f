"""Derivatives of fitness in the mutant's traits, at the resident.

Each comes from autodiff, and is checked against mutants a small step away. Autodiff is blind to a
jump that is not located in time, as in a map, and picks a side at a kink or a double Perron root.
There the differences take over, one-sided at a bound. A jump that noise meets only now and then
needs a wide step, over which many draws fall between the mutants.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from evodyn._ecology.derivatives import Quantity, differentiable
from evodyn._ecology.implicit import Variation
from evodyn._ecology.resident import Resident
from evodyn._ecology.results import Attractor
from evodyn._ecology.staged import Staged, ask
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.fitness import morph_jets, require_attractor
from evodyn._invasion.measuring import FULL, Effort, Measured, measure
from evodyn._invasion.rates import Rates, growth_rates
from evodyn._numerics import jets
from evodyn._numerics.differences import stencil, stencil_weights
from evodyn._numerics.progress import progress
from evodyn._numerics.samples import mean
from evodyn._numerics.tables import take, total
from evodyn._numerics.tracing import LazyDict, is_staged, plain

STEP = 1e-4  # of the trait's scale
WIDE = 25  # times that, for a jump in the response to noise
ROOM = 2**20  # entries of G in one piece of work

# A morph, and the traits in which its mutant's fitness is differentiated in turn.
Entry = tuple[int, tuple[str, ...]]


class _Readings(NamedTuple):
    automatic: np.ndarray
    automatic_error: np.ndarray
    difference: np.ndarray
    difference_error: np.ndarray
    kink: np.ndarray
    hidden: np.ndarray  # how much autodiff may have missed, judged member by member

    @property
    def gap(self) -> np.ndarray:
        gap = np.abs(self.automatic - self.difference)
        return np.where(gap == gap, gap, np.inf)

    @property
    def bound(self) -> np.ndarray:
        return self.difference_error + self.kink

    @property
    def agreed(self) -> np.ndarray:
        allowed = 3 * self.difference_error + self.automatic_error
        sharp = self.automatic_error <= 100 * self.difference_error
        return sharp & (self.kink == 0) & (self.gap <= allowed) & (allowed < np.inf)


@progress("Selection gradient")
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
    entries = [(morph, (name,)) for morph in range(np.prod(shape, dtype=int))]
    if isinstance(found, Staged) or is_staged(()):

        def batch(residents: list[Resident], _: Any) -> np.ndarray:
            return np.vstack(derivatives(residents, entries)[:2]).T

        def one(found: Attractor, _: Any) -> list[Any]:
            return jax.tree.leaves(_component(found, name))

        return Estimate(*ask(found, one, {}, [shape, shape], batch))
    value, error = derivatives_of(found._resident, entries)
    return Estimate(
        plain(with_response(found, entries, value).reshape(shape)), plain(error.reshape(shape))
    )


def with_response(found: Attractor, entries: list[Entry], value: np.ndarray) -> Any:
    """The values of these derivatives, as functions of what JAX is tracing in the attractor."""
    if not found._traced:
        return value
    quantity = as_quantity(entries)
    return differentiable(
        *(found._resident, found._traced, value),
        lambda varied, level, _: quantity(varied, level),
        lambda other, _: derivatives_of(other, entries)[0],
        {},
    )


def as_quantity(entries: Sequence[Entry]) -> Quantity:
    """These derivatives, all of one order, on an orbit that varies."""

    def quantity(varied: Variation, level: int) -> np.ndarray:
        structure, lanes = varied.block.orbits.system.structure, len(varied.block)
        result = np.zeros((len(varied.jets["y"]), len(entries), lanes))
        for species, at in _by_species(structure, entries).items():
            traits, lane = (
                list(structure.species[species].traits),
                np.tile(np.arange(lanes), len(at)),
            )
            own = morph_jets(varied, species)[:, :, [entries[i][0] for i in at]]
            mutants = jets.lengthened(own, len(own) << len(entries[0][1]))
            for column, index in enumerate(at):
                for bit, name in enumerate(entries[index][1]):
                    mutants[len(own) << bit, traits.index(name), column] = 1
            moved = {name: take(jet, lane) for name, jet in varied.jets.items()}
            mutants = mutants.reshape(len(mutants), len(traits), 1, -1)
            rates = growth_rates(varied.block.take(lane), species, mutants, level, moved, False)
            top = np.where(rates.lost, np.nan, rates.rate[-len(own) :, 0, 0])
            result[:, at] = top.reshape(len(own), len(at), lanes)
        return result

    return quantity


def _by_species(structure: Any, entries: Sequence[Entry]) -> dict[int, list[int]]:
    places: dict[int, list[int]] = {}
    for at, (_, names) in enumerate(entries):
        places.setdefault(structure.owner(names[0]), []).append(at)
    return places


def derivatives_of(
    found: Resident, entries: Sequence[Entry], effort: Effort = FULL
) -> tuple[np.ndarray, np.ndarray]:
    """`derivatives` among one set of residents."""
    value, error = derivatives([found], entries, effort).checked()
    return value[:, 0], error[:, 0]


def derivatives(
    residents: Sequence[Resident], entries: Sequence[Entry], effort: Effort = FULL
) -> Measured:
    """These derivatives, all of one order, among each set of residents."""
    system, faults = residents[0].system, {}
    results = np.zeros((2, len(entries), len(residents)))
    for species, places in _by_species(system.structure, entries).items():
        pairs = [(at, row) for row in range(len(residents)) for at in places]
        share = max(ROOM // (20 * system.classes[species] ** 2), 1)
        for some in (pairs[first : first + share] for first in range(0, len(pairs), share)):
            with np.errstate(all="ignore"):
                found = _checked(
                    [(residents[row], *entries[at]) for at, row in some], species, effort
                )
            results[(slice(None), *zip(*some, strict=True))] = found[:2]
            faults = {some[at][1]: fault for at, fault in found.faults.items()} | faults
    return Measured(results[0], results[1], faults)


def _checked(
    asked: list[tuple[Resident, int, tuple[str, ...]]], species: int, effort: Effort
) -> Measured:
    first, faults = _read(asked, species, STEP, effort)
    automatic = first.agreed | np.isnan(first.difference)
    value = np.where(automatic, first.automatic, first.difference)
    error = np.where(automatic, first.automatic_error, first.bound)
    error = np.where(np.isfinite(value), error, np.inf)
    if asked[0][0].system.noisy:
        jumps = first.hidden > first.automatic_error / 2 + 1e-4 * np.abs(value) + 1e-6
        value[jumps], error[jumps] = first.difference[jumps], first.bound[jumps]
        if len(rows := np.flatnonzero(jumps & (error > 2 * first.automatic_error))):
            wide, _ = _read([asked[at] for at in rows], species, WIDE * STEP, effort, slice(1, 2))
            better = wide.bound < error[rows]
            value[rows[better]], error[rows[better]] = wide.difference[better], wide.bound[better]
    # The step may have been too long for a narrow feature. A time average cannot use a shorter one.
    rows = [
        at
        for at in np.flatnonzero(~first.agreed)
        if not (asked[at][0].precision.rough or at in faults)
    ]
    for step in 1e-2 * STEP, 1e-4 * STEP:
        if rows:
            finer, _ = _read([asked[at] for at in rows], species, step, effort)
            doubt = np.maximum(first.gap, first.kink)[rows]
            span = (np.abs(first.difference) + first.difference_error + first.kink)[rows]
            close = finer.agreed | (np.maximum(finer.gap, finer.kink) < 1e-4 * np.fmin(doubt, span))
            close &= 3 * finer.difference_error < doubt
            value[rows] = np.where(close, finer.automatic, value[rows])
            error[rows] = np.where(close, finer.automatic_error, error[rows])
            rows = [at for at, done in zip(rows, close, strict=True) if not done]
    return Measured(value, error, faults)


def mutants_around(
    asked: list[tuple[Resident, int, tuple[str, ...]]], species: int, step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The jet of each morph and of a stencil in its last trait, their weights, and the scales."""
    traits, order = asked[0][0].system.structure.species[species].traits, len(asked[0][2])
    rows, lanes = (
        np.transpose([list(map(list(traits).index, names)) for *_, names in asked]),
        np.arange(len(asked)),
    )
    scales = np.transpose(
        [list(map(found.community.trait_scale, names)) for found, _, names in asked]
    )
    table = np.zeros((2**order, len(traits), 5, len(asked)))
    table[0] = np.transpose([found.table(species)[:, morph] for found, morph, _ in asked])[:, None]
    steps = scales[-1] * [step * (10 if found.precision.random else 1) for found, *_ in asked]
    bounds = np.transpose([traits[names[-1]].bounds for *_, names in asked])
    offsets = stencil(table[0, rows[-1], 0, lanes], bounds[0], bounds[1], steps)
    table[0, rows[-1], 1:, lanes] += offsets.T
    for bit, row in enumerate(rows):
        # The stencil stands in for the last derivative, and so needs none of its own.
        table[1 << bit, row, : 1 if bit == order - 1 else None, lanes] = 1
    # On a bound the first derivative itself may be at a double root, so leave it out.
    return table, stencil_weights(offsets, (offsets[0] * offsets[1] > 0) & (order > 1)), scales


def _read(
    asked: list[tuple[Resident, int, tuple[str, ...]]],
    species: int,
    step: float,
    effort: Effort,
    watched: slice = slice(1),
) -> tuple[_Readings, Any]:
    table, weights, scales = mutants_around(asked, species, step)
    residents, lower = [found for found, *_ in asked], len(table) // 2 - 1

    def summarise(rates: Rates, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, top, mixed = (
            rates.rate[lower],
            rates.rate[-1, :, :1],
            take(weights, rows).swapaxes(0, 1),
        )
        rounding = rates.rounding.max((0, 1)) / scales[:-1, rows].prod(0)
        automatic = rounding / scales[-1, rows] + 1e-14 * np.abs(top).max((0, 1))
        differences = (rounding + 1e-15 * np.abs(values).max((0, 1))) * total(np.abs(mixed))
        if rates.lag.size:
            # Only the classes that keep up with the mutant as a whole tell of its convergence.
            lags, timescale = mean(rates.lag, 2), [residents[at].verdict.timescale for at in rows]
            lags = np.nan_to_num(lags) * (np.abs(lags[0, :, :1]) * timescale < 0.2)
            automatic += np.abs(lags[-1, :, 0]).max(0)
            differences += np.abs(
                total(lags[lower].swapaxes(0, 1)[:, :, None] * mixed[:, None])
            ).max(0)
        slopes = total((values - values[:, -1:]).swapaxes(0, 1)[:, :, None] * mixed[:, None])
        samples = np.concatenate([top, slopes, top - slopes[:, :1]], 1)
        return samples, np.vstack([automatic, differences, 0 * automatic])

    (automatic, difference, truncation, bend, gap), errors, faults = measure(
        residents, species, table, summarise, effort, watched
    )
    truncation, bend = np.abs(truncation), np.abs(bend)
    kink = np.where(bend > 3 * (errors[3] + truncation) + errors[0], bend, 0)
    difference = np.where(np.isfinite(difference), difference, np.nan)
    hidden = (np.abs(gap) + errors[4] - truncation) * [one.precision.random for one in residents]
    return _Readings(automatic, errors[0], difference, errors[1] + truncation, kink, hidden), faults
