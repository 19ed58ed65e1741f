"""Changing the morphs of a community: dropping, adding and splitting them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident, Resumed, settle
from evodyn._invasion.budget import Budget
from evodyn._invasion.fitness import fitness_of, morph_scales
from evodyn._invasion.measuring import Effort
from evodyn._invasion.selection import hessian_of
from evodyn._model.vectors import simplices_of
from evodyn._trajectories.mutation import square_root

MOST_MORPHS = 100

# Invasion.
INVASION_EFFORT = Effort(1, 3)
RARE = 1e-4  # the share of its parent with which an invader starts
SYMMETRIC = 0.2, 5  # the parent's disadvantage over the mutant's advantage, for mere substitution
SIMILAR = 0.3  # a relative change of mean square densities that is no change of attractor

# Branching.
DISTANCES = 4.0 ** -np.arange(7)  # for the daughters, as shares of the first that is tried
QUADRATIC = 0.1  # the share of their fitness that higher terms may make
CLOSER = 0.25  # a second try, for daughters that do not coexist


class Fork(NamedTuple):
    """A morph under disruptive selection, and its two daughters' traits as columns."""

    species: int
    morph: int
    daughters: np.ndarray


def regroup(
    found: Resident, species: int, table: np.ndarray, shares: np.ndarray, tol: float
) -> Resident:
    """The attractor once a species has the morphs in `table`, of shape (traits, morphs).

    They start from the present state, each with its row of `shares` of the present morphs.
    """
    community = found.community
    one = community.structure.species[species]
    traits = dict(community.traits)
    for name, row in zip(one.traits, table, strict=True):
        traits[name] = row.reshape(()) if community.structure.closed_form else row
    start = Resumed.of(found.require_settled())
    start[one.name] = shares @ start[one.name]
    return settle(replace(community, traits=traits), start, tol, found.seed)


def keep(found: Resident, species: int, morphs: Sequence[int], tol: float) -> Resident:
    """The attractor with only these morphs of a species."""
    table = found.table(species)
    return regroup(found, species, table[:, morphs], np.eye(table.shape[1])[morphs], tol)


def _substitute(
    found: Resident, species: int, morph: int, traits: np.ndarray, tol: float
) -> Resident:
    """The attractor once a morph has other traits."""
    table = found.table(species).copy()
    table[:, morph] = traits
    return regroup(found, species, table, np.eye(table.shape[1]), tol)


def _fitness_against(
    found: Resident, species: int, morph: int, traits: np.ndarray
) -> tuple[float, float]:
    """The fitness of a rival to this morph, and its error. It is ∞ if the morph cannot persist."""
    if not found.settled or not found.living(species)[morph]:
        return np.inf, 0.0
    value, error = fitness_of(found, species, traits[:, None], INVASION_EFFORT)
    return value[0], error[0]


def invade(
    found: Resident,
    species: int,
    mutant: np.ndarray,
    parent: int,
    fitness: float | None,
    tol: float,
) -> tuple[Resident, bool]:
    """The attractor after a rare mutant has invaded, and whether it stands in its parent's place.

    Otherwise it is the last morph, and any morph may have died. `fitness` is the mutant's, if it
    is a near relative.
    """
    if found.community.structure.closed_form:
        return _substitute(found, species, parent, mutant, tol), True
    table = found.table(species)

    def replacement() -> tuple[Resident, float]:
        """The mutant in its parent's place, and the least that the parent's fitness may be."""
        after = _substitute(found, species, parent, mutant, tol)
        value, error = _fitness_against(after, species, parent, table[:, parent])
        return after, value - error

    # Exclusion by a near relative is slow to watch. Where selection hardly depends on which of the
    # two is common, and the population keeps its attractor, invasion implies substitution.
    if fitness is not None:
        after, reverse = replacement()
        low, high = SYMMETRIC
        symmetric = found.precision.random or low < -reverse / fitness < high
        if reverse < 0 and symmetric and _similar(found, after):
            return after, True
    shares = np.eye(table.shape[1])
    shares = np.vstack([shares, RARE * shares[parent]])
    together = regroup(found, species, np.column_stack([table, mutant]), shares, tol)
    if together.kind == "unresolved":
        after, reverse = replacement()
        if reverse < 0:
            return after, True
    return together, False


def _similar(one: Resident, other: Resident) -> bool:
    """Whether the same morphs persist, and every species at about the same density."""
    if one.kind != other.kind or (one.living() != other.living()).any():
        return False
    totals = slice(one.system.n_entries, None)
    first = one.verdict.squares[totals]
    second = other.verdict.squares[totals]
    return np.allclose(first, second, rtol=SIMILAR, atol=0)


def exclude_each_other(found: Resident, fork: Fork, tol: float) -> bool:
    """Whether no pair of types along this fork is protected by invading each other.

    The sum of the two daughters' fitnesses, each among the other, does not depend on how well the
    pair is centred. If it is positive, there is a centre about which both are.
    """
    first, second = fork.daughters.T
    total = doubt = 0.0
    for resident, rival in ((first, second), (second, first)):
        alone = _substitute(found, fork.species, fork.morph, resident, tol)
        value, error = _fitness_against(alone, fork.species, fork.morph, rival)
        total += value
        doubt += error
    # A sample's error may hide a real advantage, and the ecology is then left to decide.
    return total < -doubt if found.precision.random else total <= doubt


def split(found: Resident, fork: Fork, tol: float) -> Resident | None:
    """The attractor with a morph replaced by its daughters, the second last, if all coexist."""
    table = found.table(fork.species).copy()
    count = table.shape[1]
    centre = table[:, [fork.morph]]
    shares = np.eye(count)[[*range(count), fork.morph]]
    shares[[fork.morph, count]] /= 2
    for shrink in (1, CLOSER):
        first, second = (centre + shrink * (fork.daughters - centre)).T
        table[:, fork.morph] = first
        after = regroup(found, fork.species, np.column_stack([table, second]), shares, tol)
        if after.settled and after.living(fork.species).all():
            return after
    return None


def forks(
    found: Resident, names: list[str], covariance: np.ndarray, free: set[tuple[str, int]]
) -> list[Fork]:
    """The ways to split morphs at a fitness minimum in their `free` traits, the strongest first."""
    community = found.community
    ranked: list[tuple[float, Fork]] = []
    for species, one in enumerate(community.structure.species):
        for morph in range(community.system.morphs[species]):
            own = [name for name in one.traits if (name, morph) in free]
            rows = [names.index(name) for name in own]
            # On a face of a simplex, the shares that are free must keep their sum between them.
            simplices = simplices_of(community.structure.vectors, own)
            among_free = simplices.keeping_sums(covariance[np.ix_(rows, rows)])
            for strength, along in _disruptive(found, morph, own, among_free):
                if fork := _daughters(found, species, morph, along):
                    ranked.append((strength, fork))
    return [fork for _, fork in sorted(ranked, key=lambda pair: -pair[0])]


def _disruptive(
    found: Resident, morph: int, names: list[str], covariance: np.ndarray
) -> list[tuple[float, dict[str, float]]]:
    """The rates and directions in which variance grows: eigenvectors of covariance × Hessian."""
    if not names:
        return []
    hessian, error = hessian_of(found, [(name, morph) for name in names])
    if not np.isfinite([hessian, error]).all():
        return []
    root = square_root(covariance)
    values, vectors = np.linalg.eigh(root.T @ hessian @ root)
    return [
        (value, dict(zip(names, direction, strict=True)))
        for value, direction in zip(values, (root @ vectors).T, strict=True)
        if direction.any() and value > np.abs(direction) @ error @ np.abs(direction)
    ]


def _daughters(found: Resident, species: int, morph: int, along: dict[str, float]) -> Fork | None:
    """Two mutants on either side, near enough for fitness to be quadratic, which both invade."""
    budget = Budget.of(found.precision).path
    traits = found.community.structure.species[species].traits
    centre = found.table(species)[:, morph]
    direction = np.array([along.get(name, 0.0) for name in traits])
    axes = map(found.community.axis, traits)
    relative = direction / [
        scales[morph] for scales in map(morph_scales, axes, found.table(species))
    ]
    direction /= relative[np.argmax(np.abs(relative))]
    low, high = np.transpose([trait.bounds for trait in traits.values()])[..., None]
    for distance in budget.daughter_distance * DISTANCES:
        mutants = centre[:, None] + distance * np.outer(direction, [-1, 1, -0.5, 0.5])
        if ((mutants < low) | (mutants > high)).any():
            continue
        value, error = fitness_of(found, species, mutants)
        outer = value[:2].sum()
        inner = value[2:].sum()
        quadratic = abs(outer - 4 * inner) <= QUADRATIC * outer + 4 * error.sum()
        # A sample's error is too wide to centre the pair.
        centred = budget.random or (value[:2] > error[:2]).all()
        if quadratic and centred:
            return Fork(species, morph, mutants[:, :2])
    return None
