"""Where many residents of one model settle, with no digits beyond those that a plot needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evodyn._ecology.attractor import Attractor, settle, start_state
from evodyn._ecology.flow_batch import search as flows
from evodyn._ecology.flow_batch.steps import Flows
from evodyn._model.community import Community
from evodyn._model.system import System, entries_of
from evodyn._numerics.parallel import map_on_cores

CHUNK = 512
BRISK = 100  # how much looser than `tol` a firm attractor may be solved


def settle_all(
    communities: Sequence[Community], start: Any, tol: float, seed: int
) -> list[Attractor]:
    """Each community's attractor from one start: together where that is clear-cut, else alone."""
    setting, z = start_state(communities[0], start)
    found: list[Any] = [None] * len(communities)
    if not setting.system.stiff:
        found = settle_together(communities, setting.floor, z, tol, seed)
    left = [index for index, one in enumerate(found) if one is None]
    alone = map_on_cores(lambda i: _briskly(communities[i], start, tol, seed), left, "Residents")
    for index, one in zip(left, alone, strict=True):
        found[index] = one
    return found


def settle_together(
    communities: Sequence[Community], floor: np.ndarray, z: np.ndarray, tol: float, seed: int
) -> list[Attractor | None]:
    """The equilibria and cycles of flows that are clear-cut, and None for the others.

    The states `z` have a row for each community, or are shared.
    """
    count = len(communities)
    if not flows.can_batch(system := communities[0].system) or tol < flows.FINEST:
        return [None] * count
    floor, z = (np.broadcast_to(x, (count, x.shape[-1])) for x in (floor, z))
    loose = BRISK * tol if may_be_brisk(system, tol) else tol

    def solve(first: int) -> list[Attractor | None]:
        rows = slice(first, first + CHUNK)
        params, traits = map(np.array, zip(*(c.numbers for c in communities[rows]), strict=True))
        verdicts = flows.recognise(
            system, Flows.starting(params, traits, floor[rows], z[rows]), tol
        )
        known = zip(communities[rows], entries_of(system, z[rows]), verdicts, strict=True)
        return [v and Attractor(one, origin, v, loose, seed) for one, origin, v in known]

    chunks = map_on_cores(solve, range(0, count, CHUNK), "Residents")
    return [one for chunk in chunks for one in chunk]


def may_be_brisk(system: System, tol: float) -> bool:
    """Whether `BRISK` times the tolerance saves steps, and still leaves a fine one."""
    return not system.discrete and tol <= 1e-7


def is_firm_cycle(found: Attractor) -> bool:
    """Whether a cycle attracts so firmly that the errors of its steps hardly add up."""
    verdict = found._verdict
    return (
        found.kind == "cycle" and not verdict.neutral and verdict.decay * verdict.timescale < -0.1
    )


def _briskly(community: Community, start: Any, tol: float, seed: int) -> Attractor:
    """`settle`, where a cycle that attracts firmly needs no digits beyond `tol`."""
    if not may_be_brisk(community.system, tol):
        return settle(community, start, tol, seed)
    found = settle(community, start, BRISK * tol, seed)
    if found.kind == "cycle":
        firm = is_firm_cycle(found)
    else:
        verdict = found._verdict
        firm = found.kind == "chaotic" or not (verdict.neutral or len(verdict.conserved))
        firm &= found.kind not in ("quasiperiodic", "unresolved")
    return found if firm else settle(community, start, tol, seed)
