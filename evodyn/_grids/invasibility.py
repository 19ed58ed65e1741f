"""Pairwise-invasibility plots."""

from collections.abc import Mapping
from importlib import import_module
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evodyn._ecology.alternatives import along_axis, probes
from evodyn._ecology.attractor import Attractor, solver_options
from evodyn._ecology.crowd import settle_all
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.fitness import fitness_of, mutant_table
from evodyn._invasion.floquet import can_ride, fitness_on_cycles, prepare
from evodyn._invasion.measuring import Effort
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._numerics.parallel import idle_cores, map_on_cores, worker_pool

if TYPE_CHECKING:
    from xarray import Dataset

POINTS = 101
MAX_CELLS, MAX_RESIDENTS = 10**8, 10**5
CELLS = 2**14  # in one chunk of work
SHIPPED = 8  # residents in one task for a cluster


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


def rows_of(
    residents: list[Attractor], trait: str, mutants: np.ndarray, effort: Effort, tol: float
) -> list[Row]:
    """`invaders` on each attractor. The cycles of flows are ridden together."""
    rows: list[Any] = [None] * len(residents)
    label, size = f"Invasibility of {trait}", max(CELLS // max(len(mutants), POINTS), 1)

    def together(chunk: list[int]) -> None:
        fitness, error = fitness_on_cycles([residents[i] for i in chunk], trait, mutants, tol)
        for at in np.flatnonzero(~np.isnan(error).any(axis=1)):
            found = residents[chunk[at]]
            rows[chunk[at]] = Row(fitness[at], error[at], found.kind, found.reason)

    def alone(index: int) -> None:
        rows[index] = invaders(residents[index], trait, mutants, effort)

    cycles = [index for index, found in enumerate(residents) if can_ride(found, trait, tol)]
    map_on_cores(together, [cycles[i : i + size] for i in range(0, len(cycles), size)], label)
    map_on_cores(alone, [index for index, row in enumerate(rows) if row is None], label)
    return rows


def _branch(states: list[Attractor], trait: str, rank: int) -> Attractor:
    """One of a resident's attractors, ranked by the abundance of the trait's species."""
    structure = states[0]._community.structure
    owner = structure.species[structure.owner(trait)].name
    ranked = sorted(states, key=lambda one: -np.nan_to_num(one.mean[owner].sum(), nan=-1))
    return ranked[min(rank, len(states) - 1)]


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
    effort, order = grid_effort(cells), np.argsort(residents)

    def solve(values: np.ndarray) -> list[tuple[Attractor, Row]]:
        found = settle_all(community.varied(trait, values), start, tol, seed)
        return list(zip(found, rows_of(found, trait, mutants, effort, tol), strict=True))

    # Compiled code and the compiler leave the interpreter free for the side jobs.
    with worker_pool() as pool:
        if client is None:
            if idle_cores() > 1:
                pool.submit(prepare, community, trait, tol)
            found, rows = settle_all(community.varied(trait, residents), start, tol, seed), None
        else:
            from evodyn._grids.cluster import map_on_cluster

            tasks = [residents[i : i + SHIPPED] for i in range(0, len(residents), SHIPPED)]
            solved = chain(*map_on_cluster(client, solve, tasks, f"Invasibility of {trait}"))
            found, rows = map(list, zip(*solved, strict=True))
        line = [found[index] for index in order]
        trials = pool.submit(probes, line, tol)
        pool.submit(import_module, "xarray")
        rows = rows or rows_of(found, trait, mutants, effort, tol)
    states, counts = along_axis(line, trials.result(), tol), np.zeros(len(residents), int)
    counts[order] = list(map(len, states))
    if branch is not None:
        chosen = {i: _branch(s, trait, branch) for i, s in zip(order, states, strict=True) if s[1:]}
        again = rows_of(list(chosen.values()), trait, mutants, effort, tol)
        for index, row in zip(chosen, again, strict=True):
            rows[index] = row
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
