"""Selection among some residents: all that the code above this folder needs to know of them."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Precision, Resident, gathered
from evodyn._ecology.sampling import paired_plan
from evodyn._errors import ConvergenceError
from evodyn._invasion.gradient import Entry, derivatives_of, mutants_around
from evodyn._invasion.measuring import FULL, Effort
from evodyn._invasion.rates import growth_rates

PAIRED = 5  # doublings of a window whose samples are compared between residents

Order = Sequence[tuple[str, int]]  # the trait and the morph of each entry of a vector


class Selection(NamedTuple):
    """The `gradient` at the traits `x`, with its `error`, and the residents that were `found`."""

    x: np.ndarray
    found: Resident
    gradient: np.ndarray
    error: np.ndarray

    @property
    def sign(self) -> np.ndarray:
        """The direction of selection, or 0 where the error hides it."""
        return np.where(np.abs(self.gradient) > self.error, np.sign(self.gradient), 0)

    @property
    def precision(self) -> Precision:
        return self.found.precision


def slopes(order: Order) -> list[Entry]:
    """The entries of the gradient."""
    return [(morph, (name,)) for name, morph in order]


def curvatures(found: Resident, order: Order) -> tuple[list[Entry], np.ndarray]:
    """The entries of the Hessian that are not zero, and its matrix as places among them, or −1.

    A mutant belongs to one morph of one species.
    """
    owner, entries, places = found.system.structure.owner, [], np.full((len(order),) * 2, -1)
    for (i, (a, morph)), (j, (b, other)) in combinations_with_replacement(enumerate(order), 2):
        if (owner(a), morph) == (owner(b), other):
            places[i, j] = places[j, i] = len(entries)
            entries.append((morph, (a, b)))
    return entries, places


def hessian_of(
    found: Resident, order: Order, effort: Effort = FULL
) -> tuple[np.ndarray, np.ndarray]:
    """The curvature of fitness in the mutant's traits, and its error."""
    entries, places = curvatures(found, order)
    value, error = (np.append(x, 0)[places] for x in derivatives_of(found, entries, effort))
    return value, error


def gradient_samples(
    found: Resident, order: Order, like: Resident, coarsely: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient on each member of an ensemble, and its bias. Any other orbit is one member.

    All residents that are sampled `like` one get its length and its grain, or `coarsely` twice that
    grain. So their draws pair up, and the grain's bias, which is left out, changes smoothly.
    """
    if not found.precision.random:
        value, error = derivatives_of(found, slopes(order))
        return value[None], error
    block, columns = gathered([found]).copy(), []
    level, grain = paired_plan(gathered([like]), PAIRED)
    block.orbits.grain = grain * (1 + coarsely)
    for morph, names in slopes(order):
        species = found.system.structure.owner(names[0])
        table, weights, _ = mutants_around([(found, morph, names)], species, 1e-4)
        with np.errstate(all="ignore"):
            rates = growth_rates(block, species, table[:1], level, {}, True)
            columns.append(rates.rate[0, ..., 0] @ weights[0, :, 0])
        if rates.lost.any() or not np.isfinite(columns[-1]).all():
            raise ConvergenceError(
                f"The selection gradient at {found.community.describe()} could not be sampled."
            )
    return np.transpose(columns), np.zeros(len(order))
