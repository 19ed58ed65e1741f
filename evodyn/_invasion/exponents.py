"""The growth of a rare mutant that has a matrix G, on each form of orbit.

At a point it is the Perron root of G, on a loop the Floquet exponent, and on any other orbit a
weighted average. `rates.growth_rates` explains the arguments.
"""

from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.faults import matrix_fault
from evodyn._ecology.kernels.motion import DONE, PAUSED
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.resident import Resident, gathered
from evodyn._ecology.sampling import fresh_members
from evodyn._ecology.solver import Rates
from evodyn._ecology.verdicts import LOOP, POINT, SAMPLE, Verdicts, course
from evodyn._errors import ModelError
from evodyn._model.states import living
from evodyn._numerics import jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.perron import perron_mode, perron_root
from evodyn._numerics.samples import controlled
from evodyn._numerics.tables import take, total

HOPELESS = -1e20  # a rate that stands for a mutant with no offspring at all
SEEDED = 1e-3  # the weight of a class in a mutant's start, where no resident is at the moment

# Bounds on rounding.
ROOT_ROUNDING = 2e-15  # of the size of G, for each class in a Perron root
TERM_ROUNDING = 5e-16  # of the terms that cancel in a resident's rate at rest
STEP_ROUNDING = 1e-15  # of a log, in each step round a loop
AVERAGE_ROUNDING = 1e-14  # in each step of a long average
AVERAGE_BIAS = 0.1  # of the steps' tolerance, which is how much of it does not average away


class Monodromy(NamedTuple):
    """Floquet exponents as `rates`, the `matrices` up to a factor, and their Perron `vectors`."""

    rates: Rates
    matrices: np.ndarray
    vectors: np.ndarray


def growth_rates(
    block: Verdicts,
    species: int,
    mutants: np.ndarray,
    level: Any,
    varied: Arrays,
    relative: bool,
    abreast: int,
    paired: bool,
) -> Rates:
    form = block.form[0]
    if form == POINT:
        return _at_rest(block, species, mutants, varied, relative)
    count = mutants.shape[2]
    grouped = mutants[:, :, _groups(count, abreast)]
    has_derivatives = len(mutants) > 1
    if form != LOOP:
        rates = _averaged(block, species, grouped, level, varied)
    elif paired and not has_derivatives and not block.orbits.system.discrete:
        rates = _sharpened(block, species, grouped, level)
    else:
        rates = _floquet(block, species, grouped, level, varied).rates
    rate = rates.rate.copy()
    rate[0][rate[0] < HOPELESS] = -np.inf
    if relative:
        rate = rate - rate[:, :, :1]
    group, place = np.divmod(np.arange(count - 1), abreast - 1)
    ungrouped = (..., np.append(0, place + 1), np.append(0, group), slice(None))
    return Rates(rate[ungrouped], rates.lag[ungrouped], rates.rounding[ungrouped], rates.lost)


def mutant_fault(found: Resident, species: int, traits: np.ndarray) -> ModelError:
    """Why the growth rate of a mutant with these traits was NaN."""
    structure = found.system.structure
    one = structure.species[species]
    g = gathered([found]).orbits.mutant_matrix(species, traits[None, :, None], 0)[0, ..., 0]
    fault = matrix_fault(g, found.system.discrete)
    if not fault:  # G is sound at this one moment.
        fault = (
            "returned NaN, or a negative rate between classes or growth factor, along the "
            "residents' orbit"
        )
        if structure.pulses:
            fault += ", or one of its pulses did. ed.check may tell which"
        if one.volatility is not None:
            fault += ". Or its volatility is not finite"
    return ModelError(
        f"The growth rule of species {one.name!r} {fault}. This happened for the mutant "
        f"{', '.join(map('{} = {:.6g}'.format, one.traits, traits))}, among residents with "
        f"{found.community.describe()}. Narrow the trait's bounds if the rule does not hold there."
    )


def _groups(count: int, abreast: int) -> np.ndarray:
    """The mutant in each place of each group, of shape (abreast, groups).

    The first mutant leads every group, so that the others can be compared with it on the same
    steps. The last fills the last group.
    """
    followers = abreast - 1
    groups = max(-(-(count - 1) // followers), 1)
    others = np.minimum(np.arange(1, 1 + groups * followers), count - 1).reshape(groups, followers)
    return np.vstack([np.zeros(groups, int), others.T])


def _first_fractions(orbits: Orbits, support: np.ndarray, species: int) -> np.ndarray:
    """A mutant is born where its species lives. It may come from anywhere if that is nowhere."""
    system = orbits.system
    alive = living(system, orbits.z)[system.morph_slices[species], None]
    residents = total(system.by_species(orbits.y)[species] * alive)
    home = system.by_species(support)[species].any(0)
    allowed = home | ~home.any(0)
    weights = np.where(residents > 0, residents, np.where(allowed, SEEDED, 0))
    return weights / total(weights)


def _no_lag(rate: np.ndarray) -> np.ndarray:
    """The lag of a rate that is exact whatever the start: it has no classes."""
    return rate[:, None][:, :0]


def _at_rest(
    block: Verdicts, species: int, mutants: np.ndarray, varied: Arrays, relative: bool
) -> Rates:
    """The Perron root of G."""
    system = block.orbits.system
    parts, traits, count, rows = mutants.shape
    row = np.arange(count * rows) % rows  # of each lane
    given = {name: take(jet, row) for name, jet in varied.items() if name != "unit"}
    lanes = mutants.reshape(parts, traits, count * rows)
    g = block.orbits.take(row).mutant_matrix(species, lanes, 0, **given)
    start = take(_first_fractions(block.orbits, block.support, species), row)
    rate = perron_root(g, start, system.discrete)
    if system.discrete:
        rate = jets.log(rate)
        size = 1
    else:
        size = np.abs(g[0]).max((0, 1))
    rounding = ROOT_ROUNDING * (len(start) + 1) * (size + np.abs(rate[0]))
    terms = block.terms[system.entry_slices[species]].max(0)
    rounding = rounding.reshape(1, count, rows) + TERM_ROUNDING * terms
    rate = rate.reshape(parts, 1, count, rows)
    if relative:
        rate = rate - rate[:, :, :1]
    return Rates(rate, _no_lag(rate), rounding, lost=np.zeros(rows, bool))


def _follow(
    orbits: Orbits,
    block: Verdicts,
    species: int,
    mutants: np.ndarray,
    level: Any,
    fractions: np.ndarray,
    varied: Arrays,
) -> Arrays:
    """`orbits` has copies of the block's rows. The results have axes (copies, groups, rows).

    The mutants' first `fractions` broadcast to (classes, mutants, copies, groups, rows).
    """
    abreast, groups, rows = mutants.shape[-3:]
    copies = len(orbits) // rows
    classes = len(fractions)
    watch = _observers(block, classes)
    # Neighbouring lanes wait for each other, and a row's copies take about as many steps.
    group, row, copy = np.indices((groups, rows, copies)).reshape(3, -1)
    fractions = np.broadcast_to(fractions, (classes, abreast, copies, groups, rows))
    given = {name: take(jet, row) for name, jet in varied.items()}
    given["fractions"] = fractions[..., copy, group, row]
    given["mutants"] = mutants[..., group, row]
    orbits = orbits.take(copy * rows + row)
    lanes = block.but(
        orbits=orbits, span=block.span[row], steps=block.steps[row], coarse=block.coarse[row]
    )
    levels = level[row] if np.ndim(level) else level
    while True:
        control = course(lanes, levels)
        end = orbits.advance(watch, species, **control, **given)
        too_slow = (end["status"] == PAUSED) & ~orbits.stiff  # A mutant may have fast rates.
        if not too_slow.any():
            break
        orbits.stiff = orbits.stiff | too_slow
    # The steps of a map are exact.
    end["tol"] = np.zeros(len(row)) if orbits.system.discrete else control["tol"]
    places = np.arange(len(row)).reshape(groups, rows, copies).transpose(2, 0, 1)
    return {name: x.take(places, -1) for name, x in end.items()}


def _observers(block: Verdicts, classes: int) -> list[str]:
    system, form = block.orbits.system, block.form[0]
    watch = []
    if form != LOOP and classes > 1:
        watch.append("lag")
    # Under a forcing, weights that change in strides would favour some seasons.
    if form == SAMPLE and system.discrete and not system.forced:
        watch.append("strides")
    return watch


def _floquet(
    block: Verdicts, species: int, mutants: np.ndarray, level: Any, varied: Arrays
) -> Monodromy:
    """Each column of a monodromy matrix is followed by itself, and keeps its own log size."""
    start = _first_fractions(block.orbits, block.support, species)
    classes, rows = start.shape
    orbits = block.orbits.take(np.arange(classes * rows) % rows)
    columns = np.eye(classes)[:, None, :, None, None]
    end = _follow(orbits, block, species, mutants, level, columns, varied)
    logs = end["gains"].swapaxes(1, 2)
    largest = logs[0].max(0)
    factors = jets.exp(np.concatenate([logs[:1] - largest, logs[1:]]))
    matrices = jets.product(end["u"].swapaxes(2, 3), factors[:, None])
    matrices[0] = np.maximum(matrices[0], 0)  # Only the steps' errors make an entry negative.
    flat = matrices.reshape(*matrices.shape[:3], -1)
    roots, vectors = perron_mode(flat, np.tile(start, flat.shape[-1] // rows), True)
    growth = jets.log(roots).reshape(-1, *largest.shape)
    growth[0] += largest
    return Monodromy(_per_time(growth, largest, end), flat[0], vectors)


def _sharpened(block: Verdicts, species: int, mutants: np.ndarray, level: np.ndarray) -> Rates:
    """Floquet exponents at two levels, where the finer follows one column instead of all.

    It starts from the rough Perron vector. Weighted by the left vector, its growth is right to
    second order in the rough error, and never worse than to first (Collatz and Wielandt).
    """
    fine_rows, rough_rows = np.arange(len(block)).reshape(2, -1)
    mutants = take(mutants, fine_rows)
    rough = _floquet(block.take(rough_rows), species, mutants, level[rough_rows], {})
    right = np.where(total(rough.vectors) > 0, rough.vectors, 1)
    reached = np.where(right > 0, 1.0, 0.0)
    transposed = (rough.matrices * reached * reached[:, None]).swapaxes(0, 1)
    left = perron_mode(transposed[None], reached, True)[1]
    left = left.reshape(-1, *mutants.shape[2:])
    right = (right / total(right)).reshape(left.shape)

    fine = block.take(fine_rows)
    end = _follow(fine.orbits, fine, species, mutants, level[fine_rows], right[:, :, None], {})
    logs = end["gains"][:, :, 0]
    reweighting = np.log(total(left * end["u"][0, :, :, 0]) / total(left * right))
    growth = logs + np.where(total(left) > 0, reweighting, 0)
    both = zip(_per_time(growth, logs[0], end), rough.rates, strict=True)
    return Rates(*(np.concatenate(pair, -1) for pair in both))


def _per_time(growth: np.ndarray, logs: np.ndarray, end: Arrays) -> Rates:
    """From the jet of the log growth in one period, and the logs that were summed on the way."""
    duration = end["weight"][:, :1]
    steps = end["steps"].max(0)
    random_walk = (STEP_ROUNDING + end["tol"].max(0)) * np.sqrt(steps)
    rounding = random_walk + STEP_ROUNDING * steps * (1 + np.abs(logs))
    if "blur" in end:  # that of the times of switches
        rounding = rounding + end["blur"].max(1)
    rate = jets.quotient(growth, duration)[:, None]
    return Rates(rate, _no_lag(rate), (rounding / duration[0])[None], _lost(end))


def _averaged(
    block: Verdicts, species: int, mutants: np.ndarray, level: Any, varied: Arrays
) -> Rates:
    """The weighted average growth of a mutant that starts distributed as the residents are."""
    orbits = fresh_members(block) if block.form[0] == SAMPLE else block.orbits
    members = len(orbits) // len(block)
    start = _first_fractions(orbits, np.tile(block.support, members), species)
    start = start.reshape(len(start), 1, members, 1, len(block))
    end = _follow(orbits, block, species, mutants, level, start, varied)
    rate = jets.quotient(end["gains"], end["weight"][:, None]).swapaxes(1, 2)
    if "controls" in end:
        rate = controlled(rate, end["controls"][:, :, None])
    lag = _no_lag(rate)
    if "lags" in end:
        lag = jets.quotient(end["lags"], end["weight"][:, None, None]).swapaxes(2, 3)
    steps_per_time = end["steps"] / end["weight"][0]
    per_step = AVERAGE_ROUNDING + AVERAGE_BIAS * end["tol"]
    rounding = per_step[:, None] * (steps_per_time[:, None] + np.abs(rate[0]))
    return Rates(rate, lag, rounding, _lost(end))


def _lost(end: Arrays) -> np.ndarray:
    """The rows in which any lane did not get to its end."""
    return (end["status"] != DONE).any((0, 1))
