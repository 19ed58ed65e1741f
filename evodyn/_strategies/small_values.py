"""Measuring a trait's scale near zero, where bounds that include zero tell nothing of it.

In [0, 1e6], all that matters may happen below 0.01, or the units may really be that large. The
declaration cannot tell which. The fitness of ever smaller mutants can: on a scale that fits, it is
nearly a straight line near zero.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident, settle_all
from evodyn._invasion.budget import Budget
from evodyn._invasion.fitness import fitnesses
from evodyn._model.axes import MOST_DECADES, RELATIVE, SUBSTANTIAL
from evodyn._model.community import Community
from evodyn._strategies.requests import QUICK
from evodyn._strategies.trait_space import TraitSpace

FIRST_DECADE = 3  # below the scale. A bend further out is seen by the ordinary search.
DECADES_AT_ONCE = 4
# E-folds in the ecology's own timescale. Such mutants matter little, and are slow to integrate.
HOPELESS = -100.0


class Triples(NamedTuple):
    """Each row has three mutants, each about half the last. Fitness and error are in e-folds."""

    values: np.ndarray
    fitness: np.ndarray
    error: np.ndarray


def fitted(space: TraitSpace) -> TraitSpace:
    """The space, with a scale that shrinks towards zero in each trait whose fitness bends there."""
    community = space.base
    shares = {name for (name, _), share in zip(space.order, space.shares, strict=True) if share}
    names = [name for name in space.names if community.axis(name).hides_small_values]
    names = [name for name in names if name not in shares]  # They have no units to mistake.
    found = _residents(space, names) if names else None
    if found is None:
        return space
    for name in names:
        axis = community.axis(name)
        finest = RELATIVE * min(map(_first_bend, _towards_zero(found, name)), default=np.inf)
        if finest < np.inf:
            community = community.with_axis(name, axis.refined(finest))
    if community is space.base:
        return space
    return TraitSpace(community, space.names, space.start, space.tol, space.seed, space.plan)


def _residents(space: TraitSpace, names: list[str]) -> Resident | None:
    """Residents that persist, if any are found: the timescale of an extinction means nothing."""
    base = space.base

    def settled(values: dict[str, Any]) -> Resident:
        traits = {name: np.full_like(base.traits[name], value) for name, value in values.items()}
        community = Community(base.model, base.traits | traits)
        return settle_all([community], [space.start], space.tol, space.seed)[0]

    found = settled({})
    if not found.settled:
        found = settled(dict.fromkeys(names, 0.0))
    if not found.settled:
        return None
    absent = [name for name in names if not found.living(base.structure.owner(name)).any()]
    if absent:
        other = settled({name: _fittest(found, name) for name in absent})
        return other if other.settled else found
    return found


def _fittest(found: Resident, name: str) -> float:
    """The small value of a trait that grows fastest."""
    best, highest = 0.0, -np.inf
    for values, fitness, _ in _towards_zero(found, name):
        heights = np.nan_to_num(fitness, nan=-np.inf)
        if heights.max() > highest:
            best, highest = values.flat[heights.argmax()], heights.max()
    return best


def _first_bend(triples: Triples) -> float:
    """How near zero fitness departs substantially from a straight line."""
    values, fitness, error = triples
    ratio = values[0, 1] / values[0, 0]
    weights = np.array([ratio, -1 - ratio, 1])  # which give zero on a straight line
    bends = np.abs(fitness @ weights) - error @ np.abs(weights)
    bent = (bends > SUBSTANTIAL) & (fitness.max(axis=1) > HOPELESS)
    return float(np.abs(values[bent, 0]).min(initial=np.inf))


def _towards_zero(found: Resident, name: str) -> Iterator[Triples]:
    """Ever smaller mutants on each side of zero, a few decades at a time."""
    axis = found.community.axis(name)
    per_decade = Budget.of(found.precision).per_decade
    stride = max(per_decade // 3, 1)
    steps = np.arange(DECADES_AT_ONCE * per_decade + 2 * stride)
    rows = steps[: -2 * stride, None] + stride * np.arange(3)
    for bound in filter(None, (axis.low, axis.high)):
        largest = np.copysign(min(axis.finest / 10**FIRST_DECADE, abs(bound)), bound)
        for decades in range(0, MOST_DECADES - FIRST_DECADE - 1, DECADES_AT_ONCE):
            values = largest / 10 ** (decades + steps / per_decade)
            fitness, error = _fitness(found, name, values)
            yield Triples(values[rows], fitness[rows], error[rows])
            if fitness[-1] < min(HOPELESS, 2 * fitness[0]):  # A cost grows without end.
                break


def _fitness(found: Resident, name: str, values: np.ndarray) -> np.ndarray:
    """That of mutants of the first morph, and its error, in e-folds. NaN where the rule fails."""
    structure = found.community.structure
    species = structure.owner(name)
    mutants = np.repeat(found.table(species)[:, :1], len(values), axis=1)
    mutants[list(structure.species[species].traits).index(name)] = values
    with np.errstate(all="ignore"):
        measured = fitnesses([found], species, mutants[..., None], QUICK)
        return np.array([measured.value[:, 0], measured.error[:, 0]]) * found.verdict.timescale
