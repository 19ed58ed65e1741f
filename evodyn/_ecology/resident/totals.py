"""Giving residents that were found from warm starts the conserved totals of the user's start.

The ordinary search keeps whatever totals its start has, and learns of them only at its end. Most
models have none, so a warm start is tried first, and is repeated only where its totals were wrong.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evodyn._ecology.conservation import conserved_totals, with_totals
from evodyn._ecology.resident.record import Resident
from evodyn._ecology.resident.starts import Resumed, is_warm, orbits_of, pooled, users_entries
from evodyn._ecology.solver import SearchAgain
from evodyn._ecology.twins import on_the_kept

# The relative gap within which two totals are the same.
SAME_WHEN_CLOSED = 1e-12  # the error of a point or a loop
SAME_OTHERWISE = 1e-6  # the drift along any other orbit


def with_users_totals(
    found: list[Resident], starts: Sequence[Any], search: SearchAgain
) -> list[Resident]:
    """The residents `found` from these starts, with any whose totals were wrong replaced."""
    restarts: dict[int, Any] = {}
    origins: dict[int, np.ndarray] = {}
    for at, (one, start) in enumerate(zip(found, starts, strict=True)):
        if not is_warm(start):
            continue
        if _depends_on_the_way(one, start):
            restarts[at] = pooled(one.community, one.start)
            continue
        totals = _totals(one)
        if len(totals):
            origins[at] = users_entries(one.community, one.start)
            if not _has_totals(one, totals, origins[at]):
                restarts[at] = _rescaled(one, totals, origins[at])
    if restarts:
        again = search([found[at].community for at in restarts], list(restarts.values()))
        for at, one in zip(restarts, again, strict=True):
            one.start = found[at].start
            found[at] = one
    for at, origin in origins.items():
        found[at].origin = origin  # Derivatives weigh these entries anew.
    return found


def _depends_on_the_way(found: Resident, start: Resident | Resumed) -> bool:
    """Whether only the user's start can say where it lies, since no rescaling of another would.

    That holds along a neutral family.
    """
    if not isinstance(start, Resident) or max(found.system.morphs) > 1:
        return False
    return found.is_neutral and start.is_neutral


def _totals(found: Resident) -> np.ndarray:
    """The rows of its conserved totals, over all that it or the user's start holds."""
    if found.is_closed and not len(found.conserved):
        return found.conserved  # Newton's method has met none.
    orbit = orbits_of([found.community], [found.system.named(found.origin)])
    cold = users_entries(found.community, found.start)
    sizes = np.abs([found.origin, cold, found.entries("means")])
    with np.errstate(all="ignore"):
        peak = np.log(np.fmax.reduce(sizes))
        period = orbit.inspect(0)["edges"][-1, 0]
        if not 0 < period < np.inf:
            return found.conserved
        return conserved_totals(orbit, found.origin, peak, period)


def _has_totals(found: Resident, totals: np.ndarray, origin: np.ndarray) -> bool:
    allowed = SAME_WHEN_CLOSED if found.is_closed else SAME_OTHERWISE
    sizes = np.abs(totals) @ (np.abs(origin) + np.abs(found.origin))
    gaps = np.abs(totals @ (origin - found.origin))
    return bool((gaps <= allowed * sizes).all())


def _rescaled(found: Resident, totals: np.ndarray, origin: np.ndarray) -> Resumed:
    """Its warm start, rescaled to the totals of `origin`; or the user's, if that cannot be."""
    entries = with_totals(on_the_kept(found.system, totals), origin, found.origin)
    if not np.isfinite(entries).all():
        entries = origin
    return Resumed(found.system.named(entries), found)
