"""Turning growth rates into estimates: each form of orbit has its own way to an honest error."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.faults import Faults, matrix_fault, raise_first
from evodyn._ecology.resident import Resident, gathered
from evodyn._ecology.sampling import LONGEST, sampled, worst_error
from evodyn._ecology.verdicts import LOOP, POINT, SAMPLE, WINDOW, Verdicts
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.rates import ABREAST, Rates, growth_rates
from evodyn._model.system import System
from evodyn._numerics.tables import take


class Effort(NamedTuple):
    """Under chaos or noise, the window doubles from `least` to `most` times to reach the target.

    More mutants `abreast` run faster, but need a kernel of their own. An invariant loop is followed
    for up to `longest` steps. An average is long enough once it is known to a `share` of itself.
    """

    least: int = 0
    most: int = LONGEST
    abreast: int = ABREAST
    longest: int = 2**20
    share: float = 0.0


FULL = Effort()

# From the rates on some rows, samples (members, quantities, rows) and a bound on their bias.
Summary = Callable[[Rates, np.ndarray], tuple[np.ndarray, np.ndarray]]
Sampler = Callable[..., tuple[np.ndarray, np.ndarray]]


class Measured(NamedTuple):
    """Values and errors, of shape (quantities, rows). They are NaN in a row that has a fault."""

    value: np.ndarray
    error: np.ndarray
    faults: Faults

    def checked(self) -> tuple[np.ndarray, np.ndarray]:
        raise_first(self.faults)
        return self.value, self.error


def measure(
    residents: Sequence[Resident],
    species: int,
    mutants: np.ndarray,
    summarise: Summary,
    effort: Effort = FULL,
    watched: slice = slice(None),
    relative: bool = False,
) -> Measured:
    """What `summarise` takes from the rates of a jet (parts, traits, mutants, residents).

    Each row is refined until its `watched` quantities are accurate enough.
    """
    parts: dict[System, list[int]] = {}
    for at, one in enumerate(residents):
        parts.setdefault(one.require_settled().exact.system, []).append(at)
    if len(parts) > 1:  # Their populations differ, and so do their kernels.
        found, faults = [], {}
        for places in parts.values():
            some, table = [residents[at] for at in places], take(mutants, np.array(places))
            own = partial(_among, summarise, np.array(places))
            *pair, failed = measure(some, species, table, own, effort, watched, relative)
            found.append(pair)
            faults |= {places[row]: fault for row, fault in failed.items()}
        order = np.argsort(np.concatenate(list(parts.values())))
        value, error = np.concatenate(found, -1)[..., order]
        return Measured(value, error, faults)
    whole, faults, results = gathered(residents), {}, []

    def sample(rows: np.ndarray, level: Any, rough: Any = None, finer: Any = 0) -> Any:
        block, table = whole.take(rows), take(mutants, rows)
        block.orbits.grain = block.orbits.grain / 2.0**finer
        if paired := rough is not None:
            block.orbits.z = np.where(rough, block.nearby, block.orbits.z)
        rates = growth_rates(block, species, table, level, {}, relative, effort.abreast, paired)
        invalid = np.isnan(rates.rate[0]).any(0)
        for at in np.flatnonzero(rates.lost | invalid.any(0)):
            found, mutant = residents[rows[at]], table[0, :, invalid[:, at].argmax(), at]
            if rows[at] not in faults:
                faults[rows.item(at)] = (
                    _lost(found) if rates.lost[at] else _bad_mutant(found, species, mutant)
                )
        return summarise(rates, rows)

    with np.errstate(all="ignore"):
        # Ensembles of different sizes cannot share a block.
        groups = whole.form + [8 * one.members for one in residents]
        for group in set(groups.tolist()):
            rows = np.flatnonzero(groups == group)
            results.append((rows, _METHODS[group % 8](sample, whole, rows, effort, watched)))
    value, error = np.empty((2, len(results[0][1][0]), len(whole)))
    for rows, pair in results:
        value[:, rows], error[:, rows] = pair
    # A mutant that dies out outright has fitness −∞, exactly.
    error = np.where(value == -np.inf, 0, np.where(error == error, error, np.inf))
    value[:, list(faults)] = error[:, list(faults)] = np.nan
    return Measured(value, error, faults)


def _among(summarise: Summary, places: np.ndarray, rates: Rates, rows: np.ndarray) -> Any:
    """A summary for the rows of a part, which lie at these places in the whole."""
    return summarise(rates, places[rows])


def _closed(sample: Sampler, _: Verdicts, rows: np.ndarray, *unused: Any) -> Any:
    """Twice the change from a run in coarser steps, which starts as far off as the orbit may be."""
    count, rough = len(rows), np.arange(2 * len(rows)) >= len(rows)
    (both,), bias = sample(np.tile(rows, 2), 1 - rough, rough)
    return both[:, :count], 2 * np.abs(both[:, :count] - both[:, count:]) + bias[:, :count]


def _window(
    sample: Sampler, block: Verdicts, rows: np.ndarray, effort: Effort, watched: slice
) -> Any:
    """Twice the change from a window half as long."""
    value = sample(rows, level := -1)[0][0]
    error, change, at = 0 * value, 0 * value, np.arange(len(rows))
    longest = effort.longest / (1 if block.orbits.system.discrete else 16)
    while len(at):
        level, before = level + 1, change[:, at]
        (finer,), bias = sample(rows[at], level)
        change[:, at], value[:, at] = np.abs(finer - value[:, at]), finer
        # Two windows may agree by chance, so the change before counts too.
        error[:, at] = 2 * change[:, at] + before / 8 + bias
        excess = worst_error(finer, error[:, at] - effort.share * np.abs(finer), watched)
        rough = excess > block.tol * 20 / block.timescale[rows[at]]
        at = at[(level == 0) | rough & (block.steps[rows[at]] * 2**level < longest)]
    return value, error


def _sampled(
    sample: Sampler, block: Verdicts, rows: np.ndarray, effort: Effort, watched: slice
) -> Any:
    """The 95% interval over the members."""

    def read(at: np.ndarray, level: np.ndarray, finer: np.ndarray) -> Any:
        return sample(rows[at], level, finer=finer)

    return sampled(read, block.take(rows), effort.least, effort.most, watched, effort.share)


_METHODS = {POINT: _closed, LOOP: _closed, WINDOW: _window, SAMPLE: _sampled}


def _lost(found: Resident) -> ConvergenceError:
    return ConvergenceError(
        f"The residents at {found.community.describe()} could not be followed for long enough to "
        f"measure fitness. If they are {found.kind}, that may be only a long transient, seen to "
        f"hold until t = {found.verdict.horizon:.6g}: try ed.simulate over a longer time."
    )


def _bad_mutant(found: Resident, species: int, values: np.ndarray) -> ModelError:
    if found.system.solver:
        return found.system.solver.bad_mutant(found, species, values)
    one, orbit = found.system.structure.species[species], gathered([found]).orbits
    g = orbit.mutant_matrix(species, values[None, :, None], 0)[0, ..., 0]
    fault = matrix_fault(g, found.system.discrete) or (
        "returned NaN, or a negative rate between classes or growth factor, along the "
        "residents' orbit"
    )
    if found.system.structure.pulses and "orbit" in fault:
        fault = f"{fault}, or one of its pulses did. ed.check may tell which"
    if one.volatility is not None and "orbit" in fault:
        fault = f"{fault}. Or its volatility is not finite"
    return ModelError(
        f"The growth rule of species {one.name!r} {fault}. This happened for the mutant "
        f"{', '.join(map('{} = {:.6g}'.format, one.traits, values))}, among residents with "
        f"{found.community.describe()}. Narrow the trait's bounds if the rule does not hold there."
    )
