"""Changing the morphs of a community: dropping, adding and splitting them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident, Resumed, settle
from evodyn._invasion.fitness import fitness_of
from evodyn._invasion.measuring import Effort
from evodyn._invasion.selection import hessian_of
from evodyn._model.community import Community
from evodyn._trajectories.mutation import square_root

MOST_MORPHS = 100
RARE = 1e-4  # the share of its species with which an invader starts
SPLIT = 5e-3  # how far each daughter starts from the branching point, in trait scales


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
    one, traits = community.structure.species[species], dict(community.traits)
    for name, row in zip(one.traits, table, strict=True):
        traits[name] = row.reshape(()) if community.structure.closed_form else row
    start = Resumed.of(found.require_settled())
    start[one.name] = shares @ start[one.name]
    return settle(Community(community.model, traits), start, tol, found.seed)


def keep(found: Resident, species: int, morphs: Sequence[int], tol: float) -> Resident:
    """The attractor with only these morphs of a species."""
    table = found.table(species)
    return regroup(found, species, table[:, morphs], np.eye(table.shape[1])[morphs], tol)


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
    table = found.table(species)
    shares, swapped = np.eye(table.shape[1]), table.copy()
    swapped[:, parent] = mutant
    if found.community.structure.closed_form:
        return regroup(found, species, swapped, shares, tol), True

    def replacement() -> tuple[Resident, float]:
        """The mutant in its parent's place, and the least that the parent's fitness may be."""
        after = regroup(found, species, swapped, shares, tol)
        if not after.settled or not after.living(species)[parent]:
            return after, np.inf
        value, error = fitness_of(after, species, table[:, [parent]], Effort(1, 3))
        return after, value[0] - error[0]

    # Exclusion by a near relative is slow to watch. Where selection hardly depends on which of the
    # two is common, and the population keeps its attractor, invasion implies substitution.
    if fitness is not None:
        after, reverse = replacement()
        steady = reverse < 0 and (found.precision.random or 0.2 < -reverse / fitness < 5)
        if steady and _similar(found, after):
            return after, True
    rare = np.vstack([shares, RARE * shares[parent]])
    together = regroup(found, species, np.c_[table, mutant], rare, tol)
    if together.kind == "unresolved":
        after, reverse = replacement()
        if reverse < 0:
            return after, True
    return together, False


def _similar(one: Resident, other: Resident) -> bool:
    """Whether the same morphs persist, and every species at about the same density."""
    system = one.system
    first, second = (found.verdict.squares[system.n_entries :] for found in (one, other))
    same = (one.living() == other.living()).all()
    return same and one.kind == other.kind and np.allclose(first, second, 0.3, 0)


def split(found: Resident, fork: Fork, tol: float) -> Resident | None:
    """The attractor with a morph replaced by its daughters, the second last, if all coexist."""
    table = found.table(fork.species).copy()
    centre, count = table[:, [fork.morph]], table.shape[1]
    shares = np.eye(count)[[*range(count), fork.morph]]
    shares[[fork.morph, count]] /= 2
    for shrink in (1, 0.25):
        daughters = centre + shrink * (fork.daughters - centre)
        table[:, fork.morph] = daughters[:, 0]
        after = regroup(found, fork.species, np.c_[table, daughters[:, 1]], shares, tol)
        if after.settled and after.living(fork.species).all():
            return after
    return None


def forks(
    found: Resident, names: list[str], covariance: np.ndarray, free: set[tuple[str, int]]
) -> list[Fork]:
    """The morphs at a fitness minimum in their `free` traits, the most disrupted first."""
    community, ranked = found.community, []
    for species, one in enumerate(community.structure.species):
        for morph in range(community.system.morphs[species]):
            own = [name for name in one.traits if (name, morph) in free]
            if not own:
                continue
            hessian, error = hessian_of(found, [(name, morph) for name in own])
            if not np.isfinite([hessian, error]).all():
                continue
            rows = [names.index(name) for name in own]
            # Variance grows fastest along the top eigenvector of covariance × Hessian.
            root = square_root(covariance[np.ix_(rows, rows)])
            values, vectors = np.linalg.eigh(root.T @ hessian @ root)
            direction = root @ vectors[:, -1]
            if values[-1] > np.abs(direction) @ error @ np.abs(direction):
                fork = _daughters(found, species, morph, dict(zip(own, direction, strict=True)))
                ranked += [(values[-1], fork)] if fork else []
    return [fork for _, fork in sorted(ranked, key=lambda pair: -pair[0])]


def _daughters(found: Resident, species: int, morph: int, along: dict[str, float]) -> Fork | None:
    """Two mutants on either side, near enough for fitness to be quadratic, which both invade."""
    community = found.community
    traits = community.structure.species[species].traits
    direction = np.array([along.get(name, 0.0) for name in traits])
    relative = direction / [community.trait_scale(name) for name in traits]
    direction /= relative[np.argmax(np.abs(relative))]
    centre = found.table(species)[:, [morph]]
    low, high = np.transpose([trait.bounds for trait in traits.values()])[..., None]
    for distance in SPLIT * (4 if found.precision.random else 1) / 4.0 ** np.arange(7):
        mutants = centre + distance * np.outer(direction, [-1, 1, -0.5, 0.5])
        if ((mutants < low) | (mutants > high)).any():
            continue
        value, error = fitness_of(found, species, mutants)
        outer, inner = value[:2].sum(), value[2:].sum()
        quadratic = abs(outer - 4 * inner) <= 0.1 * outer + 4 * error.sum()
        if quadratic and (value[:2] > error[:2]).all():
            return Fork(species, morph, mutants[:, :2])
        if quadratic and found.precision.random:  # There the error is too wide to centre the pair.
            return Fork(species, morph, mutants[:, :2])
    return None
