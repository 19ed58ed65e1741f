"""The growth rates of rare mutants on each form of orbit, as jets."""

from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.kernels.motion import DONE, GROUP, PAUSED
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.sampling import fresh_members
from evodyn._ecology.verdicts import LOOP, POINT, SAMPLE, Verdicts, course
from evodyn._model.states import living
from evodyn._numerics import jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.perron import perron_mode, perron_root
from evodyn._numerics.samples import controlled
from evodyn._numerics.tables import take, total

ABREAST = GROUP  # mutants that share one integration of their residents, unless a grid asks


class Rates(NamedTuple):
    """The jet of each `rate`, of shape (parts, members, mutants, rows).

    `lag` (parts, classes, members, mutants, rows) is how much faster each class grew than the
    mutant as a whole, which vanishes once its distribution has converged. `rounding` bounds what no
    second run would reveal. A row is `lost` if its residents could not be followed.
    """

    rate: np.ndarray
    lag: np.ndarray
    rounding: np.ndarray
    lost: np.ndarray


def growth_rates(
    block: Verdicts,
    species: int,
    mutants: np.ndarray,
    level: Any,
    varied: Arrays,
    relative: bool,
    abreast: int = ABREAST,
    paired: bool = False,
) -> Rates:
    """For a jet (parts, traits, mutants, rows), on orbits of one form, which may be `varied` too.

    If `relative`, the first mutant's rate is subtracted, as it is on the very same steps. If
    `paired`, the second half of the rows repeats the first at a rougher level.
    """
    if solver := block.orbits.system.solver:
        return solver.growth_rates(block, species, mutants, level, varied, relative)
    count = mutants.shape[2]
    if block.form[0] == POINT:
        rate, rounding = _at_rest(block, species, mutants, varied)
        rate = rate - rate[:, :1] if relative else rate
        lag = np.zeros((len(rate), 0, 1, *rounding.shape))
        return Rates(rate[:, None], lag, rounding[None], np.zeros(len(block), bool))
    groups = max(-(-(count - 1) // (abreast - 1)), 1)
    others = np.minimum(np.arange(1, 1 + groups * (abreast - 1)), count - 1).reshape(groups, -1)
    grouped = mutants[:, :, np.vstack([0 * others[:, 0], others.T])]
    if block.form[0] != LOOP:
        rates = _averaged(block, species, grouped, level, varied)
    elif paired and len(mutants) == 1 and not block.orbits.system.discrete:
        rates = _sharpened(block, species, grouped, level)
    else:
        rates = _floquet(block, species, grouped, level, varied)[0]
    rate = np.where(rates.rate[0] < -1e20, -np.inf, rates.rate[0])
    rate = np.concatenate([rate[None], rates.rate[1:]])
    group, place = np.divmod(np.arange(count - 1), abreast - 1)
    at = (..., np.append(0, place + 1), np.append(0, group), slice(None))
    rate = rate - rate[:, :, :1] if relative else rate
    return Rates(rate[at], rates.lag[at], rates.rounding[at], rates.lost)


def _distribution(orbits: Orbits, support: np.ndarray, species: int) -> np.ndarray:
    """A mutant is born where its species lives. It may come from anywhere if that is nowhere."""
    system = orbits.system
    alive = living(system, orbits.z)[system.morph_slices[species], None]
    home = system.by_species(support)[species].any(0)
    spread = total(system.by_species(orbits.y)[species] * alive)
    spread = np.where(spread > 0, spread, 1e-3 * (home | ~home.any(0)))
    return spread / total(spread)


def _at_rest(
    block: Verdicts, species: int, mutants: np.ndarray, varied: Arrays
) -> tuple[np.ndarray, np.ndarray]:
    """The Perron root of G."""
    system, (parts, traits, count, rows) = block.orbits.system, mutants.shape
    each = np.arange(count * rows) % rows
    given = {name: take(jet, each) for name, jet in varied.items() if name != "unit"}
    g = block.orbits.take(each).mutant_matrix(
        species, mutants.reshape(parts, traits, count * rows), 0, **given
    )
    start = take(_distribution(block.orbits, block.support, species), each)
    rate, size = perron_root(g, start, system.discrete), np.abs(g[0]).max((0, 1))
    if system.discrete:
        rate, size = jets.log(rate), 1
    rounding = 2e-15 * (len(start) + 1) * (size + np.abs(rate[0]))
    terms = block.terms[system.entry_slices[species]].max(0)
    return rate.reshape(parts, count, rows), rounding.reshape(count, rows) + 5e-16 * terms


def _follow(
    orbits: Orbits, block: Verdicts, species: int, mutants: np.ndarray, level: Any, given: Arrays
) -> Arrays:
    """`orbits` has copies of the block's rows. The results have axes (copies, groups, rows).

    The given `fractions` broadcast to (classes, mutants, copies, groups, rows).
    """
    groups, rows = mutants.shape[-2:]
    system, copies, form = orbits.system, len(orbits) // rows, block.form[0]
    watch = ["lag"] * bool(form != LOOP and len(given["fractions"]) > 1)
    # Weights that change in strides would favour some seasons.
    watch += ["strides"] * bool(form == SAMPLE and system.discrete and not system.forced)
    # Neighbouring lanes wait for each other, and a row's copies take about as many steps.
    group, row, copy = np.indices((groups, rows, copies)).reshape(3, -1)
    shape = len(fractions := given["fractions"]), mutants.shape[2]
    given = {k: take(x, row) for k, x in given.items() if k != "fractions"}
    fractions = np.broadcast_to(fractions, (*shape, copies, groups, rows))
    given["fractions"] = fractions[..., copy, group, row]
    given["mutants"], orbits = mutants[..., group, row], orbits.take(copy * rows + row)
    lanes = block.but(span=block.span[row], steps=block.steps[row], coarse=block.coarse[row])
    while True:
        control = course(lanes.but(orbits=orbits), level[row] if np.ndim(level) else level)
        end = orbits.advance(watch, species, **control, **given)
        if not (slow := (end["status"] == PAUSED) & ~orbits.stiff).any():
            break
        orbits.stiff = orbits.stiff | slow  # a mutant with fast rates
    end["tol"] = control["tol"] * (not system.discrete)
    places = np.arange(len(row)).reshape(groups, rows, copies).transpose(2, 0, 1)
    return {name: x.take(places, -1) for name, x in end.items()}


def _floquet(
    block: Verdicts, species: int, mutants: np.ndarray, level: Any, varied: Arrays
) -> tuple[Rates, np.ndarray, np.ndarray]:
    """The Floquet exponents, with the monodromy matrices up to a factor, and their Perron vectors.

    Each column of a matrix keeps its own log size.
    """
    start, rows = _distribution(block.orbits, block.support, species), len(block)
    size, orbits = len(start), block.orbits.take(np.arange(len(start) * rows) % rows)
    columns = np.eye(size)[:, None, :, None, None]
    end = _follow(orbits, block, species, mutants, level, varied | {"fractions": columns})
    logs = end["gains"].swapaxes(1, 2)
    top = logs[0].max(0)
    factors = jets.exp(np.concatenate([logs[:1] - top, logs[1:]]))
    matrices = jets.product(end["u"].swapaxes(2, 3), factors[:, None])
    matrices[0] = np.maximum(matrices[0], 0)
    flat = matrices.reshape(*matrices.shape[:3], -1)
    roots, vectors = perron_mode(flat, np.tile(start, flat.shape[-1] // rows), True)
    growth = jets.log(roots).reshape(-1, *top.shape)
    growth[0] += top
    return _per_time(growth, top, end), flat[0], vectors


def _sharpened(block: Verdicts, species: int, mutants: np.ndarray, level: np.ndarray) -> Rates:
    """Floquet exponents at two levels, where the finer follows one column instead of all.

    It starts from the rough Perron vector. Weighted by the left vector, its growth is right to
    second order in the rough error, and never worse than to first (Collatz and Wielandt).
    """
    first, second = np.arange(len(block)).reshape(2, -1)
    mutants, fine = take(mutants, first), block.take(first)
    rough, matrices, right = _floquet(block.take(second), species, mutants, level[second], {})
    right = np.where(total(right) > 0, right, 1)
    kept = (right > 0) * 1.0
    left = perron_mode((matrices * kept * kept[:, None]).swapaxes(0, 1)[None], kept, True)[1]
    left, right = (x.reshape(-1, *mutants.shape[2:]) for x in (left, right / total(right)))
    end = _follow(
        fine.orbits, fine, species, mutants, level[first], {"fractions": right[:, :, None]}
    )
    shift = np.log(total(left * end["u"][0, :, :, 0]) / total(left * right))
    logs = end["gains"][:, :, 0]
    growth = logs + np.where(total(left) > 0, shift, 0)
    both = zip(_per_time(growth, logs[0], end), rough, strict=True)
    return Rates(*(np.concatenate(pair, -1) for pair in both))


def _per_time(growth: np.ndarray, logs: np.ndarray, end: Arrays) -> Rates:
    """From the jet of the log growth in one period, and the logs that were summed on the way."""
    duration, steps = end["weight"][:, :1], end["steps"].max(0)
    rounding = (1e-15 + end["tol"].max(0)) * np.sqrt(steps) + 1e-15 * steps * (1 + np.abs(logs))
    rounding = rounding + (end["blur"].max(1) if "blur" in end else 0)
    rate, lost = jets.quotient(growth, duration)[:, None], (end["status"] != DONE).any((0, 1))
    return Rates(rate, rate[:, None][:, :0], (rounding / duration[0])[None], lost)


def _averaged(
    block: Verdicts, species: int, mutants: np.ndarray, level: Any, varied: Arrays
) -> Rates:
    """The weighted average growth of a mutant that starts distributed as the residents are."""
    orbits = block.orbits
    if block.form[0] == SAMPLE:
        orbits = fresh_members(block)
    start = _distribution(orbits, np.tile(block.support, len(orbits) // len(block)), species)
    start = start.reshape(len(start), 1, -1, 1, len(block))
    end = _follow(orbits, block, species, mutants, level, varied | {"fractions": start})
    rate = jets.quotient(end["gains"], end["weight"][:, None]).swapaxes(1, 2)
    if "controls" in end:
        rate = controlled(rate, end["controls"][:, :, None])
    lag = rate[:, None][:, :0]
    if "lags" in end:
        lag = jets.quotient(end["lags"], end["weight"][:, None, None]).swapaxes(2, 3)
    pace = end["steps"] / end["weight"][0]
    rounding = (1e-14 + 0.1 * end["tol"])[:, None] * (pace[:, None] + np.abs(rate[0]))
    return Rates(rate, lag, rounding, (end["status"] != DONE).any((0, 1)))
