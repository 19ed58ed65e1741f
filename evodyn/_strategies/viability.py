"""Closing in on the value of one trait beyond which the residents are not viable."""

from typing import NamedTuple

import numpy as np

from evodyn._strategies.batching import Search
from evodyn._strategies.readings import read_all
from evodyn._strategies.records import Cause, Reading, Unviable
from evodyn._strategies.trait_space import TraitSpace

LED_HALVINGS = 6  # at least, towards an edge from which selection does not lead away
HINTED_HALVINGS = 14
NEAR_HINT = 0.05  # scales
SAME_HINT = 1e-7  # scales


class Approach(NamedTuple):
    """The `readings` on the way to a resident, and the `failure` that stopped them short of it."""

    readings: list[Reading]
    failure: Unviable | None


def towards(space: TraitSpace, last: Reading, x: np.ndarray) -> Search[Approach]:
    """Step to `x`. If its residents are not viable, close in on the last that are."""
    (sample,) = yield from read_all(space, [x], [last])
    if isinstance(sample, Reading):
        return Approach([sample], None)
    readings: list[Reading] = []
    failure = sample
    unsettled = int(failure.cause == Cause.UNRESOLVED)
    halvings = 0
    while _is_worth_halving(space, last, x, halvings):
        halvings += 1
        middle = space.midpoint(last.x, x)
        (sample,) = yield from read_all(space, [middle], [last])
        if isinstance(sample, Reading):
            last = sample
            readings.append(sample)
            continue
        x, failure = middle, sample
        unsettled += failure.cause == Cause.UNRESOLVED
        if unsettled > 1:  # Residents that do not settle are the dearest of all to follow.
            break
    if isinstance(sample, Unviable):
        return Approach(readings, failure)
    # A population may survive in short steps what it cannot in a long one.
    (sample,) = yield from read_all(space, [x], [last])
    if isinstance(sample, Unviable):
        return Approach(readings, sample)
    return Approach([*readings, sample], None)


def _is_worth_halving(space: TraitSpace, last: Reading, x: np.ndarray, done: int) -> bool:
    """Residents at the edge settle slowly, so a brief search goes close only for a likely zero."""
    budget = space.budget(last.found)
    (gap,) = space.offset(last.x, x)
    if abs(gap) < budget.edge_gap:
        return False
    if not last.sign[0] and space.plan.brief:  # A zero needs a sign on each side.
        return done < HINTED_HALVINGS
    way = np.sign(gap)
    behind = -NEAR_HINT if last.sign[0] == way else SAME_HINT
    for hint in map(np.array, space.plan.hints):
        ahead = way * space.offset(last.x, hint)[0]
        if behind < ahead < abs(gap) + NEAR_HINT and not space.inward(hint)[0]:
            return done < HINTED_HALVINGS
    if last.sign[0] == -way:
        return done < budget.edge_halvings
    return done < max(budget.edge_halvings, LED_HALVINGS)
