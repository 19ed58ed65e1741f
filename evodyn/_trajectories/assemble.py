"""The coalition that no mutant can invade."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident, settle, solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ConvergenceError
from evodyn._invasion.budget import Budget
from evodyn._invasion.fitness import fitness_of, mutant_table
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._model.vectors import gathered_traits
from evodyn._numerics.progress import progress
from evodyn._strategies.singular import singular_strategy
from evodyn._strategies.strategy import Strategy
from evodyn._trajectories import morphs
from evodyn._trajectories.canonical import Rules
from evodyn._trajectories.evolve import MAX_SOLVES, plain_community
from evodyn._trajectories.mutation import covariance_of, evolving_traits
from evodyn._trajectories.outcomes import AT_REST
from evodyn._trajectories.trajectory import Trajectory

PATH_TOL = 1e-6  # only the end of each trajectory is kept, and that is polished
# The invasions that are followed: so many, and more for each morph that the species may hold.
LEAST_INVASIONS = 10
INVASIONS_PER_MORPH = 4
MOST_SOLVES = 10**6
SAME_MEANS = 0.1  # Beyond this relative gap, the same traits are on another attractor.


class _Mutant(NamedTuple):
    """A value for each of the `traits` of one `species`."""

    species: int
    traits: np.ndarray


def assemble(
    model: Model,
    resident: Mapping[str, Any],
    *,
    rate: Any = 1.0,
    density_weighted: bool = True,
    max_morphs: int = 12,
    max_solves: int = MAX_SOLVES,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
) -> Strategy:
    """The strategy that no mutant can invade: evolve, add the best invader, and repeat.

    The traits named in `resident` evolve as in `evolve`. Invaders are sought over their whole
    range, bounds included, and morphs that they exclude are dropped. The morphs of the result are
    in increasing order. If evolution does not come to rest, returns to a coalition that it has
    left, or needs more than `max_morphs` in a species or `max_solves` residents between two
    invasions, `ConvergenceError` says so.
    """
    community = plain_community(model, resident, "assemble")
    tol, seed = solver_options(tol, seed)
    names = evolving_traits(community, resident)
    covariance = covariance_of(rate, community, names, resident)
    max_morphs = whole(max_morphs, "max_morphs", 1, morphs.MOST_MORPHS)
    max_solves = whole(max_solves, "max_solves", 1, MOST_SOLVES)
    species = community.structure.species
    most_invasions = LEAST_INVASIONS + INVASIONS_PER_MORPH * max_morphs * len(species)
    found = settle(community, start, tol, seed)
    met: list[Strategy] = []
    with progress("Assembling", None) as report:
        for _ in range(most_invasions):
            rules = Rules(names, covariance, bool(density_weighted), tol, seed, max_solves)
            rules.slack = max(PATH_TOL / tol, 1)
            run = Trajectory(found, rules, np.inf, None).run(lambda _: report(len(met)))
            if run.outcome not in AT_REST:
                since = f"After the invasion of {met[-1]!r}, evolution" if met else "Evolution"
                raise _failure(f'{since} ends in "{run.outcome}". {run.reason}')
            strategy = _polished(run, community, tol)
            if strategy.globally_uninvadable is not False:
                return strategy
            if any(_same(strategy, earlier) for earlier in met):
                raise _failure(
                    f"{strategy!r} can be invaded by {strategy.best_invader or 'its neighbours'}, "
                    "but evolution then leads back to it."
                )
            met.append(strategy)
            found = _invaded(strategy, rules, max_morphs)
    raise _failure(f"After {len(met)} invasions, {met[-1]!r} can still be invaded.")


def _failure(why: str) -> ConvergenceError:
    return ConvergenceError(f"No uninvadable coalition was reached. {why}")


def _polished(run: Trajectory, given: Community, tol: float) -> Strategy:
    """The strategy at the end of a run, with its morphs in order."""
    found = run.found
    traits = run.equation.at(run.x).traits
    guess = {}
    for species in np.unique(run.equation.species).tolist():
        names = [name for name in run.rules.names if given.structure.owner(name) == species]
        order = np.lexsort([np.ravel(traits[name]) for name in reversed(names)])
        if (np.diff(order) < 0).any():
            found = morphs.keep(found, species, order.tolist(), tol)
        as_list = len(order) > 1 or given.listed(species)
        for name in names:
            values = np.ravel(traits[name])[order]
            guess[name] = values if as_list else values[0]
    try:
        return singular_strategy(
            given.model, guess, start=Attractor(found), tol=tol, seed=run.rules.seed
        )
    except ConvergenceError as error:
        raise _failure(f"Evolution comes to rest near {run.place()}. {error}") from None


def _same(one: Strategy, other: Strategy) -> bool:
    if one.order != other.order:
        return False
    distance = np.abs(one._space.offset(one._rest.reading.x, other._rest.reading.x)).max()
    if distance > Budget.of(one._found.precision).path.same_coalition:
        return False
    return np.allclose(one._found.verdict.means, other._found.verdict.means, SAME_MEANS, atol=0)


def _invaded(strategy: Strategy, rules: Rules, max_morphs: int) -> Resident:
    """The attractor after the best invader has arrived."""
    found = strategy._found
    structure = found.community.structure
    mutant = _best_mutant(strategy, rules)
    parent = _nearest_morph(found, mutant)
    after, _ = morphs.invade(found, mutant.species, mutant.traits, parent, None, rules.tol)
    species = structure.species[mutant.species]
    entries = dict(zip(species.traits, mutant.traits, strict=True))
    invader = {k: x.tolist() for k, x in gathered_traits(structure.vectors, entries).items()}
    if structure.closed_form:
        fitness, error = fitness_of(after, mutant.species, found.table(mutant.species))
        if fitness[0] > error[0]:
            raise _failure(
                f"{strategy!r} and the mutant {invader} invade each other, but a model that is "
                "given by its fitness cannot hold two morphs. Write it as a species' growth."
            )
    if after.settled and after.living(mutant.species).sum() > max_morphs:
        raise _failure(
            f"{strategy!r} can still be invaded by {invader}, but {species.name!r} has reached "
            f"max_morphs = {max_morphs}. Raise it, unless the model holds a continuum of morphs."
        )
    return after


def _best_mutant(strategy: Strategy, rules: Rules) -> _Mutant:
    found = strategy._found
    peak = strategy._invader
    if peak and peak.endless:
        raise _failure(
            f"{strategy!r} is invaded by ever more extreme mutants, such as "
            f"{strategy.best_invader}. Give the trait bounds."
        )
    if peak:
        species = found.community.structure.owner(next(iter(peak.traits)))
        return _Mutant(species, mutant_table(found, species, peak.traits)[:, 0])
    # Selection is disruptive, but too weakly for a distant peak to stand out.
    entries = zip(strategy.order, strategy._rest.held, strict=True)
    free = {entry for entry, held in entries if not held}
    forks = morphs.forks(found, rules.names, rules.covariance, free)
    if not forks:
        raise _failure(f"{strategy!r} can be invaded by its neighbours, but too weakly to follow.")
    return _Mutant(forks[0].species, forks[0].daughters[:, 1])


def _nearest_morph(found: Resident, mutant: _Mutant) -> int:
    names = found.community.structure.species[mutant.species].traits
    table = found.table(mutant.species)
    distances = np.zeros(table.shape[1])
    for name, residents, value in zip(names, table, mutant.traits, strict=True):
        axis = found.community.axis(name).around(residents)
        distances += np.abs(axis.offset(residents, value))
    return int(distances.argmin())
