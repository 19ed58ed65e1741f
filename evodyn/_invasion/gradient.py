"""Derivatives of fitness in the mutant's traits, at the resident.

Each comes from autodiff, and is checked against mutants a small step away. Autodiff is blind to a
threshold that is not located in time, as in a map, and picks a side at a corner or a double Perron
root. There the differences take over, one-sided at a bound. A threshold that noise crosses only now
and then needs a wide step, over which many draws fall between the mutants. Where fitness itself
jumps at the resident there is no derivative, and the row has the fault `FitnessJumps`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from evodyn._ecology.derivatives import Quantity, differentiable
from evodyn._ecology.faults import Faults
from evodyn._ecology.implicit import Variation
from evodyn._ecology.resident import Resident
from evodyn._ecology.results import Attractor
from evodyn._ecology.staged import Staged, ask
from evodyn._errors import FitnessJumps
from evodyn._invasion.estimate import Estimate
from evodyn._invasion.fitness import ROOM, morph_jets, morph_scales, require_attractor, trait_tables
from evodyn._invasion.jumps import jumps_among
from evodyn._invasion.measuring import FULL, Effort, Measured, measure
from evodyn._invasion.rates import Rates, growth_rates
from evodyn._model.model import Structure
from evodyn._model.vectors import gathered_names, spread_names
from evodyn._numerics import jets
from evodyn._numerics.differences import stencil, stencil_weights
from evodyn._numerics.progress import progress
from evodyn._numerics.samples import mean
from evodyn._numerics.tables import take, total
from evodyn._numerics.tracing import LazyDict, is_staged, plain

# Steps of the differences, as shares of the trait's scale.
STEP = 1e-4
FINER_STEPS = 1e-2 * STEP, 1e-4 * STEP  # for a feature that is narrower than the first
WIDE_STEP = 25 * STEP  # for a threshold in the response to noise
SAMPLED_STRETCH = 10  # under chaos or noise, every step is this many times longer

# When autodiff is believed.
SLACK = 3  # errors of the differences, within which the two agree
BLUNT = 100  # an error of autodiff this many times that of the differences is no use
RESOLVED = 1e-4  # the share of the first disagreement that a finer step may leave
# Across a step in fitness, differences grow as 1/step, which is 1e4 times down to the finest.
# Beside the singularity of a square or cube root they grow by less than this.
STEPLIKE = 1e3
UNSEEN_SHARE, UNSEEN_FLOOR = 1e-4, 1e-6  # of a slope under noise, which autodiff may miss

# A jump that explains less than this share of the disagreement is the rounding of a Perron root.
LEAST_JUMP = 1e-3
AUTODIFF_ROUNDING, VALUE_ROUNDING = 1e-14, 1e-15  # relative errors
KEEPS_UP = 0.2  # e-folds per timescale, by which a class may differ from the mutant as a whole
COPIES = 20  # of G for each derivative: five mutants, with up to four parts to a jet

# A morph, and the traits in which its mutant's fitness is differentiated in turn.
Entry = tuple[int, tuple[str, ...]]
# An entry among some residents.
Question = tuple[Resident, int, tuple[str, ...]]


class _Readings(NamedTuple):
    """Each derivative by autodiff and by differences at one step."""

    automatic: np.ndarray
    automatic_error: np.ndarray
    difference: np.ndarray
    difference_error: np.ndarray
    kink: np.ndarray  # half the change of slope at a corner, or 0
    rounding: np.ndarray  # the part of their error that the values' own errors cause
    roughness: np.ndarray  # the part that the shape of fitness causes
    unseen: np.ndarray  # how much autodiff may have missed, judged member by member
    step: np.ndarray  # in the trait's own units
    central: np.ndarray  # whether the stencil had room on both sides

    @property
    def gap(self) -> np.ndarray:
        gap = np.abs(self.automatic - self.difference)
        return np.where(np.isnan(gap), np.inf, gap)

    @property
    def disagreement(self) -> np.ndarray:
        return np.maximum(self.gap, self.kink)

    @property
    def bound(self) -> np.ndarray:
        """The error of the differences, which at a corner covers both slopes."""
        return self.difference_error + self.kink

    @property
    def agreed(self) -> np.ndarray:
        allowed = SLACK * self.difference_error + self.automatic_error
        sharp = self.automatic_error <= BLUNT * self.difference_error
        close = (self.gap <= allowed) & (allowed < np.inf)
        return sharp & close & (self.kink == 0)

    @property
    def may_jump(self) -> np.ndarray:
        """A jump inflates the error of the differences too, so it gets none of the slack."""
        close = self.gap <= self.difference_error + self.automatic_error
        return ~close | np.isnan(self.difference) | (self.kink > 0)

    def at(self, rows: np.ndarray) -> "_Readings":
        return _Readings(*(field[rows] for field in self))


@progress("Selection gradient")
def selection_gradient(attractor: Attractor) -> dict[str, Estimate]:
    """The slope of fitness in each of the mutant's traits, at each resident morph.

    At a bound it is the one-sided slope from within. At a kink it is the mean of the two slopes,
    with an error that covers both. Where fitness jumps at the resident, `ConvergenceError` says
    so. If it jumps in only some traits, reading one of those raises it, and the others are given.

    A share's slope is that towards its corner of the simplex, with the others giving way in
    proportion. So it is 0 at a strategy that uses that share, and negative at one that does not.
    """
    found = require_attractor(attractor)
    structure = found._community.structure
    names = gathered_names(structure.vectors, structure.traits)
    if found._traced or isinstance(found, Staged) or is_staged(()):
        return cast(dict[str, Estimate], LazyDict(names, partial(_component, found)))
    gradient: dict[str, Estimate] = {}
    jumps: dict[str, FitnessJumps] = {}
    for name in names:
        try:
            gradient[name] = _component(found, name)
        except FitnessJumps as jump:
            jumps[name] = jump
    if not jumps:
        return gradient
    if not gradient:
        raise jumps[names[0]]

    def read(name: str) -> Estimate:
        if name in jumps:
            raise jumps[name]
        return gradient[name]

    return cast(dict[str, Estimate], LazyDict(names, read))


def _component(found: Attractor, name: str) -> Estimate:
    """In a trait, or in one entry of a vector."""
    community = found._community
    vectors = community.structure.vectors
    names = spread_names(vectors, [name])
    shape = np.shape(community.traits[names[0]])
    entries = [(morph, (one,)) for morph in range(np.prod(shape, dtype=int)) for one in names]
    if name in vectors:
        shape = *shape, len(names)
    if isinstance(found, Staged) or is_staged(()):

        def batch(residents: list[Resident], _: object) -> np.ndarray:
            measured = derivatives(residents, entries)
            return np.vstack([measured.value, measured.error]).T

        def one(found: Attractor, _: object) -> list[Any]:
            return jax.tree.leaves(_component(found, name))

        return Estimate(*ask(found, one, {}, [shape, shape], batch))
    value, error = derivatives_of(found._resident, entries)
    value = with_response(found, entries, value)
    return Estimate(plain(value.reshape(shape)), plain(error.reshape(shape)))


def with_response(found: Attractor, entries: list[Entry], value: np.ndarray) -> Any:
    """The values of these derivatives, as functions of what JAX is tracing in the attractor."""
    if not found._traced:
        return value
    quantity = as_quantity(entries)
    return differentiable(
        found._resident,
        found._traced,
        value,
        lambda varied, level, _: quantity(varied, level),
        lambda other, _: derivatives_of(other, entries)[0],
        {},
    )


def as_quantity(entries: Sequence[Entry]) -> Quantity:
    """These derivatives, all of one order, on an orbit that varies."""
    order = len(entries[0][1]) if entries else 0

    def quantity(varied: Variation, level: int) -> np.ndarray:
        structure = varied.block.orbits.system.structure
        lanes = len(varied.block)
        parts = len(varied.jets["y"])
        result = np.zeros((parts, len(entries), lanes))
        for species, places in _by_species(structure, entries).items():
            traits = list(structure.species[species].traits)
            own = morph_jets(varied, species)[:, :, [entries[at][0] for at in places]]
            # Each derivative in the mutant's traits doubles the parts of the residents' jet.
            mutants = jets.lengthened(own, parts << order)
            for column, at in enumerate(places):
                for bit, name in enumerate(entries[at][1]):
                    mutants[parts << bit, traits.index(name), column] = 1
            mutants = mutants.reshape(len(mutants), len(traits), 1, -1)
            lane = np.tile(np.arange(lanes), len(places))
            moved = {name: take(jet, lane) for name, jet in varied.jets.items()}
            rates = growth_rates(varied.block.take(lane), species, mutants, level, moved, False)
            highest = np.where(rates.lost, np.nan, rates.rate[-parts:, 0, 0])
            result[:, places] = highest.reshape(parts, len(places), lanes)
        return result

    return quantity


def _by_species(structure: Structure, entries: Sequence[Entry]) -> dict[int, list[int]]:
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
    """These derivatives, all of one order, among each set of residents.

    A first derivative across a jump is NaN, and its row has the fault `FitnessJumps`. The other
    entries of that row are kept.
    """
    system = residents[0].system
    value, error = np.zeros((2, len(entries), len(residents)))
    faults: Faults = {}
    for species, places in _by_species(system.structure, entries).items():
        rows = np.repeat(np.arange(len(residents)), len(places))
        columns = np.tile(places, len(residents))
        asked = [(found, *entries[at]) for found in residents for at in places]
        size = max(ROOM // (COPIES * system.classes[species] ** 2), 1)
        for first in range(0, len(asked), size):
            piece = slice(first, first + size)
            with np.errstate(all="ignore"):
                measured = _checked(asked[piece], species, effort)
            value[columns[piece], rows[piece]] = measured.value
            error[columns[piece], rows[piece]] = measured.error
            for at in sorted(measured.faults):
                faults.setdefault(rows.item(first + at), measured.faults[at])
    return Measured(value, error, faults)


def _checked(asked: list[Question], species: int, effort: Effort) -> Measured:
    """Each derivative, from whichever method can be believed."""
    first, faults = _read(asked, species, STEP, effort)
    by_autodiff = first.agreed | np.isnan(first.difference)
    value = np.where(by_autodiff, first.automatic, first.difference)
    error = np.where(by_autodiff, first.automatic_error, first.bound)
    error = np.where(np.isfinite(value), error, np.inf)
    measured = Measured(value, error, faults)

    readable = np.ones(len(asked), bool)
    readable[list(faults)] = False
    suspects = first.may_jump & readable
    if asked[0][0].system.noisy:
        _allow_for_thresholds(measured, asked, species, first, effort)
    # A time average cannot use a shorter step.
    rows = [
        at for at in np.flatnonzero(~first.agreed & readable) if not asked[at][0].precision.rough
    ]
    continuous = _look_closer(measured, asked, species, first, np.array(rows, int), effort)
    suspects[continuous] = False
    if len(asked[0][2]) == 1 and suspects.any():
        _mark_jumps(measured, asked, species, first, np.flatnonzero(suspects), effort)
    return measured


def _allow_for_thresholds(
    measured: Measured, asked: list[Question], species: int, first: _Readings, effort: Effort
) -> None:
    """Take differences where noise crosses a threshold, over a wide step if that is sharper."""
    value, error, _ = measured
    allowed = first.automatic_error / 2 + UNSEEN_SHARE * np.abs(value) + UNSEEN_FLOOR
    blind = first.unseen > allowed
    value[blind] = first.difference[blind]
    error[blind] = first.bound[blind]
    rows = np.flatnonzero(blind & (error > 2 * first.automatic_error))
    if len(rows):
        differences = slice(1, 2)
        wide, _ = _read([asked[at] for at in rows], species, WIDE_STEP, effort, differences)
        better = wide.bound < error[rows]
        value[rows[better]] = wide.difference[better]
        error[rows[better]] = wide.bound[better]


def _look_closer(
    measured: Measured,
    asked: list[Question],
    species: int,
    first: _Readings,
    rows: np.ndarray,
    effort: Effort,
) -> list[int]:
    """Restore autodiff where the first step was too long. Returns rows that cannot jump."""
    continuous: list[int] = []
    for step in FINER_STEPS:
        if not len(rows):
            break
        finer, _ = _read([asked[at] for at in rows], species, step, effort)
        coarse = first.at(rows)
        steepest = np.abs(coarse.difference) + coarse.difference_error + coarse.kink
        faded = finer.disagreement < RESOLVED * np.fmin(coarse.disagreement, steepest)
        telling = SLACK * finer.difference_error < coarse.disagreement
        resolved = (finer.agreed | faded) & telling
        # A step in the slope is a corner, and must go on blurring the curvature.
        believed = resolved | _steps_beside(coarse, finer) if len(asked[0][2]) == 1 else resolved
        measured.value[rows[believed]] = finer.automatic[believed]
        measured.error[rows[believed]] = finer.automatic_error[believed]
        continuous += rows[resolved | ~finer.may_jump].tolist()
        # Once rounding hides the first disagreement, a still finer step can only hide it more.
        drowned = SLACK * finer.rounding >= coarse.disagreement
        done = resolved | (drowned & ~finer.may_jump)
        rows = rows[~done]
    return continuous


def _steps_beside(coarse: _Readings, finer: _Readings) -> np.ndarray:
    """Whether fitness has a step within both stencils, which is no part of the resident's slope.

    Rounding grows in the same way, and so does the error of a double Perron root at a bound.
    """
    grows = finer.roughness > STEPLIKE * coarse.roughness
    real = finer.roughness > STEPLIKE * finer.rounding
    return grows & real & finer.central & np.isfinite(finer.automatic)


def _mark_jumps(
    measured: Measured,
    asked: list[Question],
    species: int,
    first: _Readings,
    rows: np.ndarray,
    effort: Effort,
) -> None:
    """Give a fault to those of these rows whose fitness jumps at the resident."""
    suspects = [(found, morph, names[0]) for found, morph, names in (asked[at] for at in rows)]
    seen = np.nan_to_num(first.disagreement * first.step, posinf=0)[rows]
    for at, fault in jumps_among(suspects, species, LEAST_JUMP * seen, effort).items():
        row = rows.item(at)
        measured.value[row] = measured.error[row] = np.nan
        measured.faults[row] = fault


def mutants_around(
    asked: list[Question], species: int, step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The jet of each morph and of a stencil in its last trait, their weights, and the scales."""
    community = asked[0][0].community
    names = list(community.structure.species[species].traits)
    axes = [community.axis(name) for name in names]
    order = len(asked[0][2])
    lanes = np.arange(len(asked))
    # For each derivative in turn, the row of its trait.
    row_of = {wanted: [names.index(name) for name in wanted] for wanted in {q[2] for q in asked}}
    rows = np.transpose([row_of[wanted] for _, _, wanted in asked])
    morphs = [morph for _, morph, _ in asked]
    tables = trait_tables([found for found, _, _ in asked], species)
    own = tables[:, morphs, lanes]
    scales = np.array(list(map(morph_scales, axes, tables)))[rows, morphs, lanes]

    last = rows[-1]
    sampled = np.array([found.precision.random for found, _, _ in asked])
    steps = scales[-1] * np.where(sampled, step * SAMPLED_STRETCH, step)
    low, high = np.array([(axis.low, axis.high) for axis in axes])[last].T
    offsets = stencil(own[last, lanes], low, high, steps)

    table = np.zeros((2**order, len(names), 1 + len(offsets), len(asked)))
    table[0] = own[:, None]
    table[0, last, 1:, lanes] += offsets.T
    for bit, row in enumerate(rows[:-1]):
        table[1 << bit, row, :, lanes] = 1
    # The stencil stands in for the last derivative, and so needs none of its own.
    table[1 << (order - 1), last, 0, lanes] = 1
    # On a bound the first derivative itself may be at a double root, so leave it out.
    on_bound = offsets[0] * offsets[1] > 0
    return table, stencil_weights(offsets, on_bound & (order > 1)), scales


def _read(
    asked: list[Question], species: int, step: float, effort: Effort, watched: slice = slice(1)
) -> tuple[_Readings, Faults]:
    """Both methods at one step. Averages go on until the `watched` of the two is sharp."""
    table, weights, scales = mutants_around(asked, species, step)
    residents = [found for found, _, _ in asked]
    lower = len(table) // 2 - 1  # the part of the jet that holds all derivatives but the last

    def summarise(rates: Rates, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = rates.rate[lower]
        automatic = rates.rate[-1, :, :1]
        by_mutant = take(weights, rows).swapaxes(0, 1)

        def combined(of_mutants: np.ndarray) -> np.ndarray:
            """The slope, its truncation error and the bend."""
            return total(of_mutants.swapaxes(0, 1)[:, :, None] * by_mutant[:, None])

        rounding = rates.rounding.max((0, 1)) / scales[:-1, rows].prod(0)
        automatic_bias = rounding / scales[-1, rows]
        automatic_bias += AUTODIFF_ROUNDING * np.abs(automatic).max((0, 1))
        value_bias = rounding + VALUE_ROUNDING * np.abs(values).max((0, 1))
        difference_bias = value_bias * total(np.abs(by_mutant))
        if rates.lag.size:
            # Only the classes that keep up with the mutant as a whole tell of its convergence.
            lags = mean(rates.lag, 2)
            timescale = [residents[at].verdict.timescale for at in rows]
            keeps_up = np.abs(lags[0, :, :1]) * timescale < KEEPS_UP
            lags = np.where(keeps_up, np.nan_to_num(lags), 0)
            automatic_bias += np.abs(lags[-1, :, 0]).max(0)
            difference_bias += np.abs(combined(lags[lower])).max(0)
        differences = combined(values - values[:, -1:])
        gap = automatic - differences[:, :1]
        samples = np.concatenate([automatic, differences, gap], 1)
        return samples, np.vstack([automatic_bias, difference_bias, 0 * automatic_bias])

    values, errors, faults = measure(residents, species, table, summarise, effort, watched)
    automatic, difference, truncation, bend, gap = values
    automatic_error, difference_error, _, bend_error, gap_error = errors
    truncation = np.abs(truncation)
    is_corner = np.abs(bend) > SLACK * (bend_error + truncation) + automatic_error
    offsets = (table[0, :, 1:] - table[0, :, :1]).sum(axis=0)
    kink = np.where(is_corner, np.abs(bend), 0)
    sampled = [found.precision.random for found in residents]
    readings = _Readings(
        automatic=automatic,
        automatic_error=automatic_error,
        difference=np.where(np.isfinite(difference), difference, np.nan),
        difference_error=difference_error + truncation,
        kink=kink,
        rounding=difference_error,
        roughness=truncation + kink,
        unseen=np.where(sampled, np.abs(gap) + gap_error - truncation, 0),
        step=np.abs(offsets[0]),
        central=offsets[0] * offsets[1] < 0,
    )
    return readings, faults
