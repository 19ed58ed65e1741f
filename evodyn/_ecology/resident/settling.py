"""Finding the attractors of communities, in blocks."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from evodyn._ecology.populations import search
from evodyn._ecology.resident.record import Resident
from evodyn._ecology.resident.starts import orbits_of, resident_in, users_own
from evodyn._ecology.search import MEMBERS
from evodyn._ecology.solver import solver_of
from evodyn._errors import ModelError
from evodyn._model.community import Community
from evodyn._model.values import positive, whole
from evodyn._numerics.parallel import map_on_cores

BLOCK_COST = 2**16  # the cost of the rules, over the residents that are solved together
BLOCK_ROWS = 1024  # More rows save no time, and would keep a core idle.
LONGEST_LAP = 4096  # steps of a first round, however long the cycle that it starts from


def settle(community: Community, start: Any, tol: float, seed: int) -> Resident:
    """The attractor of one community whose numbers are plain."""
    return settle_all([community], [start], tol, seed)[0].checked()


def settle_all(
    communities: Sequence[Community],
    starts: Sequence[Any],
    tol: float,
    seed: int,
    members: int = MEMBERS,
    coarse: bool = False,
) -> list[Resident]:
    """The attractor of each community, all of one system. A rule's fault is left as a `failure`.

    A warm start chooses the branch, and nothing else: conserved totals are those of the user's.
    """
    if not communities:
        return []
    searched = partial(_searched, tol=tol, seed=seed, members=members, coarse=coarse)
    found = searched(communities, starts)
    return solver_of(communities[0].system).with_users_totals(found, starts, searched)


def settle_coarsely(
    communities: Sequence[Community],
    starts: Sequence[Any],
    tol: float,
    seed: int,
    suffice: Callable[[dict[int, Resident]], Iterable[int]],
    members: int = MEMBERS,
) -> list[Resident]:
    """`settle_all` in long steps, and again in full where they will not do.

    They do on an equilibrium or a cycle that attracts firmly, if `suffice` then picks it.
    """
    if not communities:
        return []
    system = communities[0].system
    if not solver_of(system).has_coarse_steps(system):
        return settle_all(communities, starts, tol, seed, members)
    found = settle_all(communities, starts, tol, seed, members, coarse=True)
    firm = {at: one for at, one in enumerate(found) if one.is_firm}
    left = sorted(set(range(len(found))) - set(suffice(firm)))
    again = settle_all(
        [communities[at] for at in left], [starts[at] for at in left], tol, seed, members
    )
    for at, one in zip(left, again, strict=True):
        found[at] = one
    return found


def solver_options(tol: Any, seed: Any) -> tuple[float, int]:
    """A call's `tol` and `seed`, checked."""
    if not 1e-14 <= positive(tol, "tol") <= 0.1:
        raise ModelError(f"tol must lie between 1e-14 and 0.1, not {tol!r}.")
    return float(tol), whole(seed, "seed")


def _searched(
    communities: Sequence[Community],
    starts: Sequence[Any],
    *,
    tol: float,
    seed: int,
    members: int,
    coarse: bool,
) -> list[Resident]:
    """Where each start leads."""
    size = min(max(BLOCK_COST // communities[0].system.cost, 1), BLOCK_ROWS)

    def solve(first: int) -> list[Resident]:
        some = communities[first : first + size]
        own = starts[first : first + size]
        seeds = np.full(len(some), seed)
        laps = np.array([_lap(start) for start in own])
        block = search(orbits_of(some, own), tol, seeds, members, coarse, laps=laps)
        return [Resident(one, block, row, users_own(own[row])) for row, one in enumerate(some)]

    blocks = map_on_cores(solve, range(0, len(communities), size), "Residents")
    return [one for block in blocks for one in block]


def _lap(start: Any) -> float:
    """The steps round the cycle of a flow that a search starts from. It will find one like it."""
    found = resident_in(start)
    if found is None or not found.period or found.system.discrete:
        return 0
    return min(found.block.steps.item(found.row), LONGEST_LAP)
