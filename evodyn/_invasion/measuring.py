"""Turning growth rates into estimates: each form of orbit has its own way to an honest error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.faults import Faults, raise_first
from evodyn._ecology.resident import Resident, gathered
from evodyn._ecology.sampling import LONGEST, sampled, worst_error
from evodyn._ecology.solver import solver_of
from evodyn._ecology.verdicts import SAMPLE, WINDOW, Verdicts
from evodyn._errors import ConvergenceError
from evodyn._invasion.rates import ABREAST, Rates, growth_rates
from evodyn._model.system import System
from evodyn._numerics.tables import take

SAFETY = 2  # times the change between two levels, which makes the finer one's error
# On an invariant loop:
EARLIER_CHANGE = 1 / 8  # Two windows may agree by chance, so this much of the change before counts.
WINDOW_TOL = 20  # times `tol`, per unit of the orbit's own time: the error that is aimed at
FLOW_STEP = 16  # steps of a map that cost about as much as one of a flow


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
Estimates = tuple[np.ndarray, np.ndarray]  # values and errors, of shape (quantities, rows)


class Measured(NamedTuple):
    """Values and errors, of shape (quantities, rows). They are NaN in a row that has a fault."""

    value: np.ndarray
    error: np.ndarray
    faults: Faults

    def checked(self) -> Estimates:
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
    # Residents whose populations differ have different kernels.
    by_system: dict[System, list[int]] = {}
    for at, one in enumerate(residents):
        by_system.setdefault(one.require_settled().exact.system, []).append(at)
    if len(by_system) == 1:
        question = species, mutants, summarise, effort, watched, relative
        return _Measurement(residents, gathered(residents), *question).result()
    parts: list[tuple[np.ndarray, Estimates]] = []
    faults: Faults = {}
    for places in by_system.values():
        rows = np.array(places)
        some = [residents[at] for at in places]
        own = partial(_among, summarise, rows)
        found = measure(some, species, take(mutants, rows), own, effort, watched, relative)
        parts.append((rows, (found.value, found.error)))
        faults |= {places[row]: fault for row, fault in found.faults.items()}
    return Measured(*_assembled(parts, len(residents)), faults)


def _among(
    summarise: Summary, places: np.ndarray, rates: Rates, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A summary for the rows of a part, which lie at these places in the whole."""
    return summarise(rates, places[rows])


def _assembled(parts: list[tuple[np.ndarray, Estimates]], count: int) -> Estimates:
    """The estimates of `count` rows, from those of some rows at a time."""
    _, (first, _) = parts[0]
    value, error = np.empty((2, len(first), count))
    for rows, (own_value, own_error) in parts:
        value[:, rows] = own_value
        error[:, rows] = own_error
    return value, error


@dataclass
class _Measurement:
    """One call of `measure`, for residents of one system, whose verdicts are the `block`."""

    residents: Sequence[Resident]
    block: Verdicts
    species: int
    mutants: np.ndarray
    summarise: Summary
    effort: Effort
    watched: slice
    relative: bool
    faults: Faults = field(default_factory=dict)

    def result(self) -> Measured:
        with np.errstate(all="ignore"):
            parts = [(rows, self._estimates(rows)) for rows in self._alike()]
        value, error = _assembled(parts, len(self.block))
        error[np.isnan(error)] = np.inf
        error[value == -np.inf] = 0  # A mutant that dies out outright has fitness −∞, exactly.
        failed = list(self.faults)
        value[:, failed] = np.nan
        error[:, failed] = np.nan
        return Measured(value, error, self.faults)

    def _alike(self) -> list[np.ndarray]:
        """The rows that can be followed together: of one form, and one size of ensemble."""
        forms = self.block.form
        parts = [np.flatnonzero(forms == form) for form in set(forms.tolist()) - {SAMPLE}]
        samples = np.flatnonzero(forms == SAMPLE)
        members = np.array([self.residents[row].members for row in samples.tolist()])
        return parts + [samples[members == count] for count in set(members.tolist())]

    def _estimates(self, rows: np.ndarray) -> Estimates:
        form = self.block.form[rows[0]]
        if form == SAMPLE:
            return self._over_members(rows)
        if form == WINDOW:
            return self._over_windows(rows)
        return self._at_two_levels(rows)

    def _at_two_levels(self, rows: np.ndarray) -> Estimates:
        """Twice the change from coarser steps, which start as far off as the orbit may be."""
        count = len(rows)
        twice = np.tile(rows, 2)
        rough = np.arange(2 * count) >= count
        block = self.block.take(twice)
        block.orbits.z = np.where(rough, block.nearby, block.orbits.z)
        (both,), bias = self._sample(block, twice, np.where(rough, 0, 1), paired=True)
        fine = both[:, :count]
        return fine, SAFETY * np.abs(fine - both[:, count:]) + bias[:, :count]

    def _over_windows(self, rows: np.ndarray) -> Estimates:
        """Twice the change from a window half as long."""
        block, effort = self.block, self.effort
        longest = effort.longest if block.orbits.system.discrete else effort.longest / FLOW_STEP
        level = -1
        (value,), _ = self._sample(block.take(rows), rows, level)
        error, change = 0 * value, 0 * value
        going = np.arange(len(rows))
        while len(going):
            level += 1
            own = rows[going]
            (longer,), bias = self._sample(block.take(own), own, level)
            before = change[:, going]
            change[:, going] = np.abs(longer - value[:, going])
            value[:, going] = longer
            error[:, going] = SAFETY * change[:, going] + EARLIER_CHANGE * before + bias
            if level == 0:  # One change alone may be small by chance.
                continue
            unexplained = error[:, going] - effort.share * np.abs(longer)
            aim = block.tol * WINDOW_TOL / block.timescale[own]
            rough = worst_error(longer, unexplained, self.watched) > aim
            affordable = block.steps[own] * 2**level < longest
            going = going[rough & affordable]
        return value, error

    def _over_members(self, rows: np.ndarray) -> Estimates:
        """The 95% interval over the members."""

        def read(at: np.ndarray, level: np.ndarray, finer: np.ndarray) -> Any:
            block = self.block.take(rows[at])
            block.orbits.grain = block.orbits.grain / 2.0**finer
            return self._sample(block, rows[at], level)

        least, most, share = self.effort.least, self.effort.most, self.effort.share
        value, error = sampled(read, self.block.take(rows), least, most, self.watched, share)
        return value, error

    def _sample(
        self, block: Verdicts, rows: np.ndarray, level: Any, paired: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The summary on a block that stands for these rows. Each row's first fault is noted."""
        mutants = take(self.mutants, rows)
        rates = growth_rates(
            block, self.species, mutants, level, {}, self.relative, self.effort.abreast, paired
        )
        invalid = np.isnan(rates.rate[0]).any(0)
        for at in np.flatnonzero(rates.lost | invalid.any(0)).tolist():
            row = rows.item(at)
            if row in self.faults:
                continue
            found = self.residents[row]
            if rates.lost[at]:
                self.faults[row] = _not_followed(found)
            else:
                traits = mutants[0, :, invalid[:, at].argmax(), at]
                self.faults[row] = solver_of(found.system).mutant_fault(found, self.species, traits)
        return self.summarise(rates, rows)


def _not_followed(found: Resident) -> ConvergenceError:
    return ConvergenceError(
        f"The residents at {found.community.describe()} could not be followed for long enough to "
        f"measure fitness. If they are {found.kind}, that may be only a long transient, seen to "
        f"hold until t = {found.verdict.horizon:.6g}: try ed.simulate over a longer time."
    )
