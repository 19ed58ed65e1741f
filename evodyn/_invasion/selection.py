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
MUTANT_STEP = 1e-4  # scales, to the mutants whose fitness gives a member's gradient

Order = Sequence[tuple[str, int]]  # the trait and the morph of each entry of a vector


def slopes(order: Order) -> list[Entry]:
    """The entries of the gradient."""
    return [(morph, (name,)) for name, morph in order]


def curvatures(found: Resident, order: Order) -> tuple[list[Entry], np.ndarray]:
    """The entries of the Hessian that are not zero, and its matrix as places among them, or −1.

    A mutant belongs to one morph of one species.
    """
    owner = found.system.structure.owner
    types = [(owner(name), morph) for name, morph in order]
    entries: list[Entry] = []
    places = np.full((len(order), len(order)), -1)
    for i, j in combinations_with_replacement(range(len(order)), 2):
        if types[i] == types[j]:
            places[i, j] = places[j, i] = len(entries)
            first, morph = order[i]
            second, _ = order[j]
            entries.append((morph, (first, second)))
    return entries, places


def hessian_of(
    found: Resident, order: Order, effort: Effort = FULL
) -> tuple[np.ndarray, np.ndarray]:
    """The curvature of fitness in the mutant's traits, and its error."""
    entries, places = curvatures(found, order)
    value, error = derivatives_of(found, entries, effort)
    # The place −1 picks the zero.
    return np.append(value, 0)[places], np.append(error, 0)[places]


def mutant_derivatives(
    residents: Sequence[Resident], species: int, mutants: np.ndarray, effort: Effort
) -> Measured:
    """Fitness and its highest derivative, from a jet (parts, traits, mutants, residents).

    The first mutant is the one against which the others are measured. The results list every
    mutant's fitness, and then every mutant's derivative. They are autodiff's alone, and so those of
    one branch of a rule that has several.
    """

    def summarise(rates: Rates, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fitness = rates.rate[0]
        derivative = rates.rate[-1]
        samples = np.concatenate([fitness, derivative], axis=1)
        rounding = np.nan_to_num(rates.rounding.max(axis=0), posinf=0)
        of_fitness = rounding + rounding[0]  # It is a difference from the first mutant's.
        return samples, np.concatenate([of_fitness, np.zeros_like(rounding)])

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
    block = gathered([found]).copy()
    level, grain = paired_plan(gathered([like]), PAIRED)
    block.orbits.grain = 2 * grain if coarsely else grain
    columns = []
    for morph, names in slopes(order):
        species = found.system.structure.owner(names[0])
        table, weights, _ = mutants_around([(found, morph, names)], species, MUTANT_STEP)
        with np.errstate(all="ignore"):
            rates = growth_rates(block, species, table[:1], level, {}, True)
            columns.append(rates.rate[0, ..., 0] @ weights[0, :, 0])
        if rates.lost.any() or not np.isfinite(columns[-1]).all():
            raise ConvergenceError(
                f"The selection gradient at {found.community.describe()} could not be sampled."
            )
    return np.transpose(columns), np.zeros(len(order))
