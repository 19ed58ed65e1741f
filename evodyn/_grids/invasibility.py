"""Pairwise-invasibility plots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evodyn._ecology.attractor import Attractor, settle, solver_options
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.fitness import fitness_of, mutant_table
from evodyn._invasion.measuring import Effort
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of
from evodyn._model.model import Model
from evodyn._numerics.parallel import map_on_cores

if TYPE_CHECKING:
    from xarray import Dataset

POINTS = 101
MAX_CELLS = 10**8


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
    return Effort(0, int(np.clip(np.log2(4e4 / cells), 1, 9)))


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
) -> "Dataset":
    """The fitness of every mutant against every resident (Geritz et al. 1998).

    `values` are the residents, by default 101 across the trait's bounds, and `mutants` default to
    the same. The result has `fitness` and `error` over (`resident`, `mutant`), and `kind` and
    `reason` over `resident`. Fitness is NaN where the resident is extinct or does not settle.
    """
    community, (tol, seed) = Community.of(model, None), solver_options(tol, seed)
    residents = trait_axis(community, trait, values, "values")
    mutants = residents if mutants is None else trait_axis(community, trait, mutants, "mutants")
    cells = len(residents) * len(mutants)
    if cells > MAX_CELLS:
        raise ModelError(
            f"That is {cells:,} cells, and the limit is {MAX_CELLS:,}. Use fewer values."
        )
    _ = community.system  # built once, before the threads need it

    def row(value: float) -> Row:
        found = settle(Community.of(model, {trait: value}), start, tol, seed)
        return invaders(found, trait, mutants, grid_effort(cells))

    rows = map_on_cores(row, list(residents), f"Invasibility of {trait}")
    own = community.structure.own_name
    dims = own("resident"), own("mutant")
    variables = {
        own(field): (dims[: np.ndim(column[0]) + 1], np.array(column))
        for field, column in zip(Row._fields, zip(*rows, strict=True), strict=True)
    }
    coords = dict(zip(dims, (residents, mutants), strict=True))
    return dataset_of(
        "pairwise_invasibility", community, variables, coords, trait=trait, tol=tol, seed=seed
    )
