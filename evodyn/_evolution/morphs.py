"""Changing the morphs of a community: dropping, adding and splitting them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evodyn._ecology.attractor import Attractor, settle
from evodyn._evolution.mutation import square_root
from evodyn._invasion.fitness import fitness_of
from evodyn._invasion.gradient import derivative
from evodyn._invasion.measuring import Effort, is_sampled, resident_table
from evodyn._model.community import Community
from evodyn._model.system import entries_of

MOST_MORPHS = 100
RARE = 1e-4  # the share of its species with which an invader starts
SPLIT = 5e-3  # how far each daughter starts from the branching point, in trait scales


class Fork(NamedTuple):
    """A morph under disruptive selection, and its two daughters' traits as columns."""

    species: int
    morph: int
    daughters: np.ndarray


def regroup(
    found: Attractor, species: int, table: np.ndarray, shares: np.ndarray, tol: float
) -> Attractor:
    """The attractor once a species has the morphs in `table`, of shape (traits, morphs).

    They start from the present state, each with its row of `shares` of the present morphs.
    """
    community = found._community
    one, traits = community.structure.species[species], dict(community.traits)
    for name, row in zip(one.traits, table, strict=True):
        traits[name] = row.reshape(()) if community.structure.closed_form else row
    system, verdict = community.system, found._verdict
    z = verdict.last.copy()
    logs = z[: system.n_morphs]
    logs[(logs < -600) & (logs > -1e20)] = -600  # a trough must not round to extinction
    start = system.named(entries_of(system, z))
    for index, other in enumerate(community.structure.species):
        # A class that had faded may recover among the new morphs.
        support = system.named(found._orbit().support)[other.name]
        totals = start[other.name].reshape(system.morphs[index], -1).sum(axis=1)
        trace = 1e-14 * totals.reshape(-1, *[1] * other.density.ndim) * support
        start[other.name] = np.where(start[other.name] > 0, start[other.name], trace)
    start[one.name] = shares @ start[one.name]
    return settle(Community(community.model, traits), start, tol, found._seed)


def keep(found: Attractor, species: int, morphs: Sequence[int], tol: float) -> Attractor:
    """The attractor with only these morphs of a species."""
    table = resident_table(found, species)
    return regroup(found, species, table[:, morphs], np.eye(table.shape[1])[morphs], tol)


def invade(
    found: Attractor,
    species: int,
    mutant: np.ndarray,
    parent: int,
    fitness: float | None,
    tol: float,
) -> tuple[Attractor, bool]:
    """The attractor after a rare mutant has invaded, and whether it stands in its parent's place.

    Otherwise it is the last morph, and any morph may have died. `fitness` is the mutant's, if it
    is a near relative.
    """
    table = resident_table(found, species)
    shares, swapped = np.eye(table.shape[1]), table.copy()
    swapped[:, parent] = mutant
    if found._community.structure.closed_form:
        return regroup(found, species, swapped, shares, tol), True

    def replacement() -> tuple[Attractor, float]:
        """The mutant in its parent's place, and the least that the parent's fitness may be."""
        after = regroup(found, species, swapped, shares, tol)
        if after._verdict.orbit is None or not after._living(species)[parent]:
            return after, np.inf
        value, error = fitness_of(after, species, table[:, [parent]], Effort(1, 3))
        return after, value[0] - error[0]

    # Exclusion by a near relative is slow to watch. Where selection hardly depends on which of the
    # two is common, and the population keeps its attractor, invasion implies substitution.
    if fitness is not None:
        after, reverse = replacement()
        steady = reverse < 0 and (is_sampled(found) or 0.2 < -reverse / fitness < 5)
        if steady and _similar(found, after):
            return after, True
    rare = np.vstack([shares, RARE * shares[parent]])
    together = regroup(found, species, np.c_[table, mutant], rare, tol)
    if together.kind == "unresolved":
        after, reverse = replacement()
        if reverse < 0:
            return after, True
    return together, False


def _similar(one: Attractor, other: Attractor) -> bool:
    """Whether the same morphs persist, and every species at about the same density."""
    system = one._community.system
    first, second = (found._verdict.squares[system.n_entries :] for found in (one, other))
    species = range(len(system.morphs))
    same = all((one._living(index) == other._living(index)).all() for index in species)
    return same and one.kind == other.kind and np.allclose(first, second, 0.3, 0)


def split(found: Attractor, fork: Fork, tol: float) -> Attractor | None:
    """The attractor with a morph replaced by its daughters, the second last, if all coexist."""
    table = resident_table(found, fork.species).copy()
    centre, count = table[:, [fork.morph]], table.shape[1]
    shares = np.eye(count)[[*range(count), fork.morph]]
    shares[[fork.morph, count]] /= 2
    for shrink in (1, 0.25):
        daughters = centre + shrink * (fork.daughters - centre)
        table[:, fork.morph] = daughters[:, 0]
        after = regroup(found, fork.species, np.c_[table, daughters[:, 1]], shares, tol)
        if after._verdict.orbit is not None and after._living(fork.species).all():
            return after
    return None


def forks(
    found: Attractor, names: list[str], covariance: np.ndarray, free: set[tuple[str, int]]
) -> list[Fork]:
    """The morphs at a fitness minimum in their `free` traits, the most disrupted first."""
    community, ranked = found._community, []
    for species, one in enumerate(community.structure.species):
        for morph in range(community.system.morphs[species]):
            own = [name for name in one.traits if (name, morph) in free]
            if not own:
                continue
            hessian, error = np.zeros((2, len(own), len(own)))
            for a, b in zip(*np.triu_indices(len(own)), strict=True):
                hessian[a, b], error[a, b] = derivative(found, morph, [own[a], own[b]])
                hessian[b, a], error[b, a] = hessian[a, b], error[a, b]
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


def _daughters(found: Attractor, species: int, morph: int, along: dict[str, float]) -> Fork | None:
    """Two mutants on either side, near enough for fitness to be quadratic, which both invade."""
    community = found._community
    traits = community.structure.species[species].traits
    direction = np.array([along.get(name, 0.0) for name in traits])
    relative = direction / [community.trait_scale(name) for name in traits]
    direction /= relative[np.argmax(np.abs(relative))]
    centre = resident_table(found, species)[:, [morph]]
    low, high = np.transpose([trait.bounds for trait in traits.values()])[..., None]
    for distance in SPLIT * (4 if is_sampled(found) else 1) / 4.0 ** np.arange(7):
        mutants = centre + distance * np.outer(direction, [-1, 1, -0.5, 0.5])
        if ((mutants < low) | (mutants > high)).any():
            continue
        value, error = fitness_of(found, species, mutants)
        outer, inner = value[:2].sum(), value[2:].sum()
        quadratic = abs(outer - 4 * inner) <= 0.1 * outer + 4 * error.sum()
        if quadratic and (value[:2] > error[:2]).all():
            return Fork(species, morph, mutants[:, :2])
        if quadratic and is_sampled(found):  # There the error is too wide to centre the pair.
            return Fork(species, morph, mutants[:, :2])
    return None
