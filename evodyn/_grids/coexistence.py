"""Where two morphs coexist, and how selection moves the pair."""

from collections.abc import Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.faults import raise_first
from evodyn._ecology.resident import settle_all, solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ModelError
from evodyn._grids.invasibility import SHIPPED, grid_effort, pairwise_invasibility, trait_axis
from evodyn._invasion.gradient import derivatives
from evodyn._invasion.selection import slopes
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._numerics.progress import progress

if TYPE_CHECKING:
    from xarray import Dataset

PAIR_POINTS = 41
MAX_PAIRS = 10**6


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
    residents = trait_axis(community, trait, values, "values")
    others = residents if mutants is None else trait_axis(community, trait, mutants, "mutants")
    options = {"start": start, "tol": tol, "seed": seed, "branch": branch, "client": client}
    result = reverse = pairwise_invasibility(model, trait, residents, mutants=others, **options)
    if not np.array_equal(residents, others):
        reverse = pairwise_invasibility(model, trait, others, mutants=residents, **options)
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
    """
    community, (tol, seed) = Community.of(model, None), solver_options(tol, seed)
    residents = trait_axis(community, trait, values, "values")
    if values is None:
        residents = np.linspace(residents[0], residents[-1], PAIR_POINTS)
    others = residents if mutants is None else trait_axis(community, trait, mutants, "mutants")
    if (cells := len(residents) * len(others)) > MAX_PAIRS:
        raise ModelError(
            f"That is {cells:,} pairs, and the limit is {MAX_PAIRS:,}. Use fewer values."
        )
    _ = Community.of(
        model, {trait: [residents[0], others[0]]}
    ).system  # refuses a state that is too large
    options = {"start": start, "tol": tol, "seed": seed, "branch": branch, "client": client}
    result = mutual_invasibility(model, trait, residents, mutants=others, **options)
    own, species = community.structure.own_name, community.structure.owner(trait)
    rows, columns = np.nonzero(result[own("coexist")].values)
    # A pair is the same community in either order.
    ordered = np.sort(np.column_stack([residents[rows], others[columns]]), axis=1)
    pairs, which = np.unique(ordered, axis=0, return_inverse=True)
    effort, label = grid_effort(8 * cells), f"Selection on pairs of {trait}"

    def solve(pairs: np.ndarray) -> list[tuple[str, Any]]:
        communities = [Community.of(model, {trait: pair}) for pair in pairs]
        found = [one.checked() for one in settle_all(communities, [start] * len(pairs), tol, seed)]
        both = [at for at, one in enumerate(found) if one.settled and one.living(species).all()]
        results: list[tuple[str, Any]] = [
            ("extinct" if one.settled else one.kind, np.nan) for one in found
        ]
        if both:
            value, error, faults = derivatives(
                [found[at] for at in both], slopes([(trait, 0), (trait, 1)]), effort
            )
            raise_first(
                {row: fault for row, fault in faults.items() if isinstance(fault, ModelError)}
            )
            for row, at in enumerate(both):
                results[at] = (
                    "unresolved" if row in faults else found[at].kind,
                    (value[:, row], error[:, row]),
                )
        return results

    if client is None:
        solved = solve(pairs)
    else:
        from evodyn._grids.cluster import map_on_cluster

        tasks = [pairs[i : i + SHIPPED] for i in range(0, len(pairs), SHIPPED)]
        solved = list(chain(*map_on_cluster(client, solve, tasks, label)))
    shape, dims = (len(residents), len(others)), result[own("coexist")].dims
    numbers, kinds = np.full((2, 2, *shape), np.nan), np.full(shape, "", "U16")
    for row, column, index in zip(rows, columns, which.ravel(), strict=True):
        kinds[row, column], numbers[..., row, column] = solved[index]
        if residents[row] > others[column]:
            numbers[..., row, column] = numbers[:, ::-1, row, column]
    for prefix, part in zip(("gradient", "gradient_error"), numbers, strict=True):
        result[own(f"{prefix}_resident")] = dims, part[0]
        result[own(f"{prefix}_mutant")] = dims, part[1]
    result[own("pair_kind")] = dims, kinds
    return result.assign_attrs(result="trait_evolution")
