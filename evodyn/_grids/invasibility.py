"""Pairwise-invasibility plots."""

from collections.abc import Iterable, Mapping
from itertools import chain
from math import ceil
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evodyn._ecology.alternatives import along_axis
from evodyn._ecology.faults import raise_first
from evodyn._ecology.resident import Resident, settle_coarsely, solver_options
from evodyn._ecology.results import Attractor
from evodyn._ecology.search import MEMBERS
from evodyn._ecology.solver import solver_of
from evodyn._errors import ModelError
from evodyn._invasion.fitness import fitnesses, mutant_table
from evodyn._invasion.measuring import Effort
from evodyn._invasion.rates import ABREAST
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._model.vectors import completed
from evodyn._model.wording import stretch
from evodyn._numerics.parallel import map_on_cores
from evodyn._numerics.progress import progress

if TYPE_CHECKING:
    from xarray import Dataset

POINTS = 101
MAX_CELLS, MAX_RESIDENTS = 10**8, 10**5
WIDE = 7 * ABREAST  # mutants abreast, in a grid that is large enough to repay their kernel
ORBITS = 1e5  # that sample chaos, over all cells
BLOCK = 128  # residents in one task for a thread
SHIPPED = 8  # residents in one task for a cluster
FEWEST_MEMBERS = 12  # of an ensemble, below which its error bar is itself too uncertain
# A grid repays the wide kernel with at most so many classes, and at least so many of the rest.
WIDE_CLASSES, WIDE_MUTANTS, WIDE_CELLS = 3, 40, 1000
# Long steps will do where no error exceeds this many times `tol`: per unit of time, and per period.
COARSE_RATE, COARSE_PERIOD = 50, 1e3


class Row(NamedTuple):
    """One resident's part of a plot."""

    fitness: np.ndarray
    error: np.ndarray
    kind: str
    reason: str


class Plot(NamedTuple):
    """The result, with each resident on the attractor that it shows."""

    data: "Dataset"
    residents: list[Resident]


def trait_axis(
    community: Community, trait: str, values: Any, argument: str, count: int = POINTS
) -> np.ndarray:
    """The values of one axis: those given, or `count` across the trait's bounds."""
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
        return community.axis(trait).spaced(*bounds, count)
    if np.ndim(values) != 1 or not len(values):
        raise ModelError(
            f"{argument} must be a flat list of trait values, as in np.linspace(0, 1, 101)."
        )
    return structure.trait_values(trait, values)


def grid_effort(cells: int, wide: bool = False) -> Effort:
    """The averages that a grid can afford: shorter ones, the more cells it has."""
    most = int(np.clip(np.log2(1e4 / cells), 0, 9))
    return Effort(0, most, WIDE if wide else ABREAST, 2 ** min(14 + most, 20))


def rows_of(
    residents: list[Resident], trait: str, mutants: np.ndarray, effort: Effort
) -> list[Row]:
    """The fitness of every mutant among each set of residents; NaN if its species is not there."""
    if not residents:
        return []
    structure = residents[0].system.structure
    species = structure.owner(trait)
    name = structure.species[species].name
    blank = np.full(len(mutants), np.nan)
    rows, present = [], []
    for at, found in enumerate(residents):
        if found.settled and name in found.extinct:
            rows.append(Row(blank, blank, "extinct", f"Species {name!r} dies out."))
            continue
        rows.append(Row(blank, blank, found.kind, found.reason))
        if found.settled:
            present.append(at)
    if not present:
        return rows
    # A resident that has all of one share has lost the proportions of the others.
    given = completed(structure.vectors, {trait: mutants}, residents[0].community.model._defaults)
    table = mutant_table(residents[present[0]], species, given)[..., None]
    tables = np.broadcast_to(table, (*table.shape[:2], len(present)))
    value, error, faults = fitnesses([residents[at] for at in present], species, tables, effort)
    raise_first({row: fault for row, fault in faults.items() if isinstance(fault, ModelError)})
    for row, at in enumerate(present):
        if row in faults:
            rows[at] = Row(blank, blank, "unresolved", str(faults[row]))
        else:
            rows[at] = rows[at]._replace(fitness=value[:, row], error=error[:, row])
    return rows


def _branch(states: list[Resident], trait: str, rank: int) -> Resident:
    """One of a resident's attractors, ranked by the abundance of the trait's species."""
    place = states[0].system.n_entries + states[0].system.structure.owner(trait)
    ranked = sorted(states, key=lambda one: -np.nan_to_num(one.verdict.means[place], nan=-1))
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

    `values` are the residents, by default 101 across the trait's bounds: even in the logarithm if
    those span three decades. `mutants` default to the same. The result has `fitness` and `error`
    over (`resident`, `mutant`), and `kind`, `reason` and `attractors` over `resident`. Fitness is
    NaN where the resident is extinct or unsettled. Of a vector, `trait` is one entry, as in "x[2]".
    If that is a share, the others keep the proportions of their defaults.

    `attractors` counts the alternative states that were found. Each resident settles from `start`,
    unless `branch` picks one of them: 0 is that in which the trait's species is most abundant, and
    a resident with too few takes its last. `client` is a dask client that shares the work.
    """
    community = Community.of(model, None)
    residents, mutants = axes_of(community, trait, values, mutants)
    return invasibility(community, trait, residents, mutants, start, tol, seed, branch, client).data


def axes_of(
    community: Community, trait: str, values: Any, mutants: Any, count: int = POINTS
) -> tuple[np.ndarray, np.ndarray]:
    """A user's residents and mutants, checked."""
    residents = trait_axis(community, trait, values, "values", count)
    if mutants is None:
        return residents, residents
    return residents, trait_axis(community, trait, mutants, "mutants")


@progress("Invasibility")
def invasibility(
    community: Community,
    trait: str,
    residents: np.ndarray,
    mutants: np.ndarray,
    start: Any,
    tol: float,
    seed: int,
    branch: int | None = None,
    client: Any = None,
    brief: bool = False,
) -> Plot:
    """The plot over checked values.

    A `brief` one averages as briefly as the default grid, and tries no other starts with sizes.
    """
    tol, seed = solver_options(tol, seed)
    branch = None if branch is None else whole(branch, "branch")
    cells = len(residents) * len(mutants)
    if cells > MAX_CELLS or len(residents) > MAX_RESIDENTS:
        raise ModelError(
            f"That is {cells:,} cells for {len(residents):,} residents, and the limits are "
            f"{MAX_CELLS:,} and {MAX_RESIDENTS:,}. Use fewer values."
        )
    if brief:
        cells = max(cells, POINTS**2)
    classes = community.system.classes[community.structure.owner(trait)]
    wide = classes <= WIDE_CLASSES and len(mutants) >= WIDE_MUTANTS and cells >= WIDE_CELLS
    effort = grid_effort(cells, wide)
    members = int(np.clip(ORBITS / cells, FEWEST_MEMBERS, MEMBERS))

    def rows_at(found: dict[int, Resident]) -> dict[int, Row]:
        return dict(zip(found, rows_of(list(found.values()), trait, mutants, effort), strict=True))

    def solve(values: np.ndarray) -> list[tuple[Resident, Row]]:
        rows: dict[int, Row] = {}

        def accurate(found: dict[int, Resident]) -> Iterable[int]:
            for at, row in rows_at(found).items():
                enough = tol * min(COARSE_RATE, COARSE_PERIOD / (found[at].period or 1))
                if row.kind != "unresolved" and not (row.error > enough).any():
                    rows[at] = row
            return rows

        communities = community.varied(trait, values)
        found = settle_coarsely(communities, [start] * len(values), tol, seed, accurate, members)
        rows |= rows_at({at: one.checked() for at, one in enumerate(found) if at not in rows})
        return [(one, rows[at]) for at, one in enumerate(found)]

    if client is None:
        blocks = np.array_split(residents, ceil(len(residents) / BLOCK))
        solved = list(chain(*map_on_cores(solve, blocks, "Invasibility")))
    else:
        from evodyn._grids.cluster import map_on_cluster

        tasks = [residents[i : i + SHIPPED] for i in range(0, len(residents), SHIPPED)]
        solved = list(chain(*map_on_cluster(client, solve, tasks, f"Invasibility of {trait}")))
    shown = [found for found, _ in solved]
    rows = [row for _, row in solved]
    order = np.argsort(residents)
    states = along_axis(
        [shown[at] for at in order], not (brief and solver_of(community.system).slow)
    )
    counts = np.zeros(len(residents), int)
    counts[order] = list(map(len, states))
    if branch is not None:
        chosen = {i: _branch(s, trait, branch) for i, s in zip(order, states, strict=True) if s[1:]}
        for at, row in rows_at(chosen).items():
            shown[at] = chosen[at]
            rows[at] = row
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
            f"Residents {stretch(trait, several.min(), several.max())} have several "
            "attractors, and the plot shows the one reached from the start. Pass branch=0, 1, ... "
            "to see each."
        )
    coords = dict(zip(dims, (residents, mutants), strict=True))
    return Plot(dataset_of("pairwise_invasibility", community, variables, coords, **attrs), shown)
