"""The gradient and the Hessian of fitness as vectors and matrices, over some traits and morphs."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from evodyn._ecology.resident import Resident, gathered
from evodyn._ecology.sampling import paired_plan
from evodyn._errors import ConvergenceError
from evodyn._invasion.gradient import Entry, derivatives_of, mutants_around
from evodyn._invasion.measuring import FULL, Effort, Measured, measure
from evodyn._invasion.rates import Rates, growth_rates

PAIRED = 5  # doublings of a window whose samples are compared between residents

Order = Sequence[tuple[str, int]]  # the trait and the morph of each entry of a vector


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


def mutant_derivatives(
    residents: Sequence[Resident], species: int, mutants: np.ndarray, effort: Effort
) -> Measured:
    """Fitness and its highest derivative, from a jet (parts, traits, mutants, residents).

    The first mutant is the one against which the others are measured. The results list every
    mutant's fitness, and then every mutant's derivative. They are autodiff's alone, and so those of
    one branch of a rule that has several.
    """

    def summarise(rates: Rates, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        samples = np.concatenate([rates.rate[0], rates.rate[-1]], axis=1)
        rounding = np.nan_to_num(rates.rounding.max(axis=0), posinf=0)
        return samples, np.concatenate([rounding + rounding[0], 0 * rounding])

    return measure(residents, species, mutants, summarise, effort, relative=True)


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
