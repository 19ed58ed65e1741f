"""Where two morphs coexist, and how selection moves the pair."""

from collections.abc import Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evodyn._ecology.alternatives import RARE
from evodyn._ecology.faults import raise_first
from evodyn._ecology.resident import Resident, Resumed, settle_all, solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ModelError
from evodyn._grids.invasibility import SHIPPED, Plot, axes_of, grid_effort, invasibility
from evodyn._invasion.gradient import derivatives
from evodyn._invasion.measuring import Effort, Measured
from evodyn._invasion.selection import slopes
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.vectors import completed
from evodyn._numerics.progress import progress

if TYPE_CHECKING:
    from xarray import Dataset

PAIR_POINTS = 41
MAX_PAIRS = 10**6
CELLS_PER_PAIR = 8  # of an invasibility plot, that cost as much as the gradients of one pair
INVADER = 1e-4  # its starting share, which is too small to push a resident out of its basin


class Pair(NamedTuple):
    """Two trait values, and the `host` attractor of the first that the second invades.

    With no host, both settle from the user's start.
    """

    first: float
    second: float
    host: Resident | None


class PairSelection(NamedTuple):
    """The kind of a pair's attractor, and the `gradient` on each morph with its `error`."""

    kind: str
    gradient: np.ndarray = np.full(2, np.nan)
    error: np.ndarray = np.full(2, np.nan)


def mutual_invasibility(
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
    """The pairs of trait values that can each invade the other.

    The arguments and fields are those of `pairwise_invasibility`. Over (`resident`, `mutant`) it
    adds `reverse_fitness` and `reverse_error`, with the roles exchanged, and `coexist`, which is
    true where both fitnesses exceed their errors.
    """
    community = Community.of(model, None)
    residents, others = axes_of(community, trait, values, mutants)
    plots = _both_ways(community, trait, residents, others, start, tol, seed, branch, client)
    return _mutual(community, *plots)


def _both_ways(
    community: Community, trait: str, residents: np.ndarray, mutants: np.ndarray, *options: Any
) -> tuple[Plot, Plot]:
    """The invasibility plot, and the one with the roles exchanged."""
    forward = invasibility(community, trait, residents, mutants, *options)
    if np.array_equal(residents, mutants):
        return forward, forward
    return forward, invasibility(community, trait, mutants, residents, *options)


def _mutual(community: Community, forward: Plot, backward: Plot) -> "Dataset":
    result = forward.data.copy()
    reverse = backward.data
    own = community.structure.own_name
    fitness, error = own("fitness"), own("error")
    dims = result[fitness].dims
    result[own("reverse_fitness")] = dims, reverse[fitness].values.T.copy()
    result[own("reverse_error")] = dims, reverse[error].values.T.copy()
    invades, returns = ((one[fitness] > one[error]).values for one in (result, reverse))
    result[own("coexist")] = dims, invades & returns.T
    return result.assign_attrs(result="mutual_invasibility")


@progress("Selection on pairs")
def trait_evolution(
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
    """The selection gradient on each of two coexisting morphs, by default over 41 × 41 pairs.

    To the fields of `mutual_invasibility` it adds `gradient_resident` and `gradient_mutant`, their
    errors, and the pair's kind of attractor as `pair_kind`. The gradients are NaN outside the
    region of coexistence, and where `pair_kind` says that the pair does not persist or settle.

    Where either morph has several attractors, the pair's is the one that is reached when the mutant
    invades the resident on its `branch`. So the two halves of the plot may differ.
    """
    community = Community.of(model, None)
    tol, seed = solver_options(tol, seed)
    residents, others = axes_of(community, trait, values, mutants, PAIR_POINTS)
    shape = len(residents), len(others)
    if (cells := shape[0] * shape[1]) > MAX_PAIRS:
        raise ModelError(
            f"That is {cells:,} pairs, and the limit is {MAX_PAIRS:,}. Use fewer values."
        )
    # This refuses a model that cannot have two morphs, before the long work.
    _ = Community.of(model, {trait: [residents[0], others[0]]}).system
    plots = _both_ways(community, trait, residents, others, start, tol, seed, branch, client)
    result = _mutual(community, *plots)
    own = community.structure.own_name
    counts = [plot.data[own("attractors")].values for plot in plots]

    def pair_at(row: int, column: int) -> Pair:
        x, y = residents[row], others[column]
        if max(counts[0][row], counts[1][column]) > 1:
            return Pair(x, y, plots[0].residents[row])
        return Pair(min(x, y), max(x, y), None)  # the same community in either order

    coexist = result[own("coexist")]
    pair_of = {(row, column): pair_at(row, column) for row, column in np.argwhere(coexist.values)}
    pairs = list(dict.fromkeys(pair_of.values()))
    effort = grid_effort(CELLS_PER_PAIR * cells)

    def solve(some: list[Pair]) -> list[PairSelection]:
        communities = [Community.of(model, {trait: [one.first, one.second]}) for one in some]
        starts = [start if one.host is None else _invaded(one.host, trait) for one in some]
        found = [one.checked() for one in settle_all(communities, starts, tol, seed)]
        return _selection(found, trait, effort)

    if client is None:
        solved = solve(pairs)
    else:
        from evodyn._grids.cluster import map_on_cluster

        tasks = [pairs[i : i + SHIPPED] for i in range(0, len(pairs), SHIPPED)]
        solved = chain(*map_on_cluster(client, solve, tasks, f"Selection on pairs of {trait}"))
    selection_of = dict(zip(pairs, solved, strict=True))
    gradients, errors = np.full((2, *shape, 2), np.nan)
    kinds = np.full(shape, "", "U16")
    for (row, column), pair in pair_of.items():
        selection = selection_of[pair]
        morphs = [0, 1] if pair.first == residents[row] else [1, 0]
        kinds[row, column] = selection.kind
        gradients[row, column] = selection.gradient[morphs]
        errors[row, column] = selection.error[morphs]
    for prefix, numbers in ("gradient", gradients), ("gradient_error", errors):
        result[own(f"{prefix}_resident")] = coexist.dims, numbers[..., 0]
        result[own(f"{prefix}_mutant")] = coexist.dims, numbers[..., 1]
    result[own("pair_kind")] = coexist.dims, kinds
    return result.assign_attrs(result="trait_evolution")


def _invaded(host: Resident, trait: str) -> Resumed:
    """The state of a resident on its attractor, with a rare second morph."""
    start = Resumed.of(host)
    structure = host.system.structure
    # A species that one morph could not support may live on two.
    origin = host.system.named(host.origin)
    for lost in host.extinct:
        start[lost] = RARE * origin[lost]
    name = structure.species[structure.owner(trait)].name
    start[name] = np.concatenate([(1 - INVADER) * start[name], INVADER * start[name]])
    return start


def _selection(found: list[Resident], trait: str, effort: Effort) -> list[PairSelection]:
    """Selection on each pair in which both morphs persist."""
    results = [PairSelection("extinct" if one.settled else one.kind) for one in found]
    both = [
        at
        for at, one in enumerate(found)
        if one.settled and one.living(one.system.structure.owner(trait)).all()
    ]
    if not both:
        return results
    value, error, faults = _slopes([found[at] for at in both], trait, effort)
    raise_first({row: fault for row, fault in faults.items() if isinstance(fault, ModelError)})
    for row, at in enumerate(both):
        if row in faults:
            results[at] = PairSelection("unresolved")
        else:
            results[at] = PairSelection(found[at].kind, value[:, row], error[:, row])
    return results


def _slopes(pairs: list[Resident], trait: str, effort: Effort) -> Measured:
    """Of each morph's fitness along the plot's axis. Beside a share, the others make way."""
    model = pairs[0].community.model
    ends = completed(model._structure.vectors, {trait: np.array([0.0, 1.0])}, model._defaults)
    heading = np.array([last - first for first, last in ends.values()])
    entries = slopes([(name, morph) for morph in (0, 1) for name in ends])
    value, error, faults = derivatives(pairs, entries, effort)
    shape = 2, len(ends), len(pairs)
    return Measured(heading @ value.reshape(shape), np.abs(heading) @ error.reshape(shape), faults)
