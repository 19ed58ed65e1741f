"""The growth rates of rare mutants on each form of orbit, as jets."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.kernels.motion import DONE, GROUP, PAUSED
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.sampling import fresh_members
from evodyn._ecology.verdicts import LOOP, POINT, SAMPLE, Verdicts, course
from evodyn._model.states import living
from evodyn._numerics import jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.perron import perron_root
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
) -> Rates:
    """For a jet (parts, traits, mutants, rows), on orbits of one form, which may be `varied` too.

    If `relative`, the first mutant's rate is subtracted, as it is on the very same steps.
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
    rates = (_floquet if block.form[0] == LOOP else _averaged)(
        block, species, grouped, level, varied
    )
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
        species, mutants.reshape(parts, traits, -1), 0, **given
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
    """`orbits` has copies of the block's rows. The results have axes (copies, groups, rows)."""
    groups, rows = mutants.shape[-2:]
    copies, form = len(orbits) // rows, block.form[0]
    watch = ["lag"] * bool(form != LOOP and len(given["fractions"]) > 1)
    watch += ["strides"] * bool(form == SAMPLE and orbits.system.discrete)
    copy, group, row = np.indices((copies, groups, rows)).reshape(3, -1)
    given = {k: take(x, copy * rows + row if k == "fractions" else row) for k, x in given.items()}
    given["fractions"] = np.broadcast_to(
        given["fractions"][:, None], (len(given["fractions"]), mutants.shape[2], len(row))
    )
    given["mutants"], orbits = mutants[..., group, row], orbits.take(copy * rows + row)
    lanes = replace(block, span=block.span[row], steps=block.steps[row], coarse=block.coarse[row])
    while True:
        control = course(replace(lanes, orbits=orbits), level[row] if np.ndim(level) else level)
        end = orbits.advance(watch, species, **control, **given)
        if not (slow := (end["status"] == PAUSED) & ~orbits.stiff).any():
            break
        orbits.stiff = orbits.stiff | slow  # a mutant with fast rates
    end["tol"] = control["tol"] * (not orbits.system.discrete)
    return {name: x.reshape(*x.shape[:-1], copies, groups, rows) for name, x in end.items()}


def _floquet(
    block: Verdicts, species: int, mutants: np.ndarray, level: Any, varied: Arrays
) -> Rates:
    """The Floquet exponent. Each column of the monodromy matrix keeps its own log size."""
    start, rows = _distribution(block.orbits, block.support, species), len(block)
    size, orbits = len(start), block.orbits.take(np.arange(len(start) * rows) % rows)
    end = _follow(
        orbits, block, species, mutants, level, varied | {"fractions": np.eye(size).repeat(rows, 1)}
    )
    logs, duration, steps = end["gains"].swapaxes(1, 2), end["weight"][:, :1], end["steps"].max(0)
    top = logs[0].max(0)
    factors = jets.exp(np.concatenate([logs[:1] - top, logs[1:]]))
    matrices = jets.product(end["u"].swapaxes(2, 3), factors[:, None])
    matrices[0] = np.maximum(matrices[0], 0)
    flat = matrices.reshape(*matrices.shape[:3], -1)
    growth = jets.log(perron_root(flat, np.tile(start, flat.shape[-1] // rows), True)).reshape(
        -1, *top.shape
    )
    growth[0] += top
    rounding = (1e-15 + end["tol"].max(0)) * np.sqrt(steps) + 1e-15 * steps * (1 + np.abs(top))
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
