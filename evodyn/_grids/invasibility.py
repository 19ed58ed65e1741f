"""Pairwise-invasibility plots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evodyn._ecology.alternatives import along_axis
from evodyn._ecology.attractor import Attractor, settle_briskly, solver_options
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.fitness import fitness_of, mutant_table
from evodyn._invasion.measuring import Effort
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._numerics.parallel import map_on_cores

if TYPE_CHECKING:
    from xarray import Dataset

POINTS = 101
MAX_CELLS, MAX_RESIDENTS = 10**8, 10**5


class Row(NamedTuple):
    """One resident's part of a plot."""

    fitness: np.ndarray
    error: np.ndarray
    kind: str
    reason: str


def trait_axis(community: Community, trait: str, values: Any, argument: str) -> np.ndarray:
    """The values of one axis: those given, or evenly spaced over the trait's bounds."""
    if not isinstance(trait, str):
        raise ModelError(f"trait must be the name of one trait, not {trait!r}.")
    structure = community.structure
    structure.owner(trait)
    if values is None:
        bounds = structure.traits[trait].bounds
        if not np.isfinite(bounds).all():
            raise ModelError(
                f"Trait {trait!r} has no finite bounds to plot between. Give its values, as in "
                "np.linspace(0, 1, 101), or declare its bounds."
            )
        return np.linspace(*bounds, POINTS)
    if np.ndim(values) != 1 or not len(values):
        raise ModelError(
            f"{argument} must be a flat list of trait values, as in np.linspace(0, 1, 101)."
        )
    return structure.trait_values(trait, values)


def grid_effort(cells: int) -> Effort:
    """The sampling that a grid can afford under chaos or noise: less per cell, the more cells."""
    return Effort(0, int(np.clip(np.log2(1e4 / cells), 0, 9)))


def invaders(found: Attractor, trait: str, mutants: np.ndarray, effort: Effort) -> Row:
    """The fitness of every mutant on one attractor; NaN if the trait's species is not there."""
    structure = found._community.structure
    species, blank = structure.owner(trait), np.full(len(mutants), np.nan)
    if found._verdict.orbit is None:
        return Row(blank, blank, found.kind, found.reason)
    if structure.species[species].name in found.extinct:
        return Row(
            blank, blank, "extinct", f"Species {structure.species[species].name!r} dies out."
        )
    try:
        table = mutant_table(found, species, {trait: mutants})
        return Row(*fitness_of(found, species, table, effort, wide=True), found.kind, found.reason)
    except ConvergenceError as error:
        return Row(blank, blank, "unresolved", str(error))


def pairwise_invasibility(
    model: Model,
    trait: str,
    values: Any = None,
    *,
    mutants: Any = None,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
    branch: int | None = None,
    client: Any = None,
) -> "Dataset":
    """The fitness of every mutant against every resident.

    `values` are the residents, by default 101 across the trait's bounds, and `mutants` default to
    the same. The result has `fitness` and `error` over (`resident`, `mutant`), and `kind`, `reason`
    and `attractors` over `resident`. Fitness is NaN where the resident is extinct or unsettled.

    `attractors` counts the alternative states that were found. Each resident settles from `start`,
    unless `branch` picks one of them: 0 is that in which the trait's species is most abundant, and
    a resident with too few takes its last. `client` is a dask client that shares the work.
    """
    community, (tol, seed) = Community.of(model, None), solver_options(tol, seed)
    residents = trait_axis(community, trait, values, "values")
    mutants = residents if mutants is None else trait_axis(community, trait, mutants, "mutants")
    branch = None if branch is None else whole(branch, "branch")
    cells = len(residents) * len(mutants)
    if cells > MAX_CELLS or len(residents) > MAX_RESIDENTS:
        raise ModelError(
            f"That is {cells:,} cells for {len(residents):,} residents, and the limits are "
            f"{MAX_CELLS:,} and {MAX_RESIDENTS:,}. Use fewer values."
        )
    _ = community.system  # built once, before the threads need it
    effort, label = grid_effort(cells), f"Invasibility of {trait}"

    def solve(value: float) -> tuple[Attractor, Row]:
        found = settle_briskly(Community.of(model, {trait: value}), start, tol, seed)
        return found, invaders(found, trait, mutants, effort)

    if client is None:
        solved = map_on_cores(solve, list(residents), label)
    else:
        from evodyn._grids.cluster import map_on_cluster

        solved = map_on_cluster(client, solve, list(residents), label)
    order = np.argsort(residents)
    states = along_axis([solved[index][0] for index in order])
    rows, counts = [row for _, row in solved], np.zeros(len(residents), int)
    owner = community.structure.species[community.structure.owner(trait)].name
    for index, found in zip(order, states, strict=True):
        counts[index] = len(found)
        if branch is not None and len(found) > 1:
            ranked = sorted(found, key=lambda one: -np.nan_to_num(one.mean[owner].sum(), nan=-1))
            rows[index] = invaders(ranked[min(branch, len(found) - 1)], trait, mutants, effort)
    own = community.structure.own_name
    dims = own("resident"), own("mutant")
    variables = {
        own(field): (dims[: np.ndim(column[0]) + 1], np.array(column))
        for field, column in zip(Row._fields, zip(*rows, strict=True), strict=True)
    }
    variables[own("attractors")] = dims[:1], counts
    attrs: dict[str, Any] = {"trait": trait, "tol": tol, "seed": seed}
    if branch is not None:
        attrs["branch"] = branch
    elif counts.max() > 1:
        several = residents[counts > 1]
        attrs["note"] = (
            f"Residents from {trait} = {several.min():.6g} to {several.max():.6g} have several "
            "attractors, and the plot shows the one reached from the start. Pass branch=0, 1, ... "
            "to see each."
        )
    coords = dict(zip(dims, (residents, mutants), strict=True))
    return dataset_of("pairwise_invasibility", community, variables, coords, **attrs)
