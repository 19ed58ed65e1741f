"""The two questions that every call asks: which strategy is nearest, and which are there at all."""

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._strategies.batching import Search, together
from evodyn._strategies.broyden import Stalled, broyden
from evodyn._strategies.corners import probed
from evodyn._strategies.nearest import nearest_rest
from evodyn._strategies.readings import read
from evodyn._strategies.records import Cause, Findings, Reading, Rest, Unviable
from evodyn._strategies.scan import scan
from evodyn._strategies.sharpening import sharpened
from evodyn._strategies.starts import from_many_starts
from evodyn._strategies.trait_space import TraitSpace

ORDER_DIGITS = 7  # Rounding must not decide the order of strategies that share a value.


def find_rest(space: TraitSpace, guess: np.ndarray | None = None) -> Search[Rest]:
    """The singular strategy nearest a guess, which is the space's origin by default."""
    guess = space.origin if guess is None else guess
    failed = f"No singular strategy was found from {space.describe(guess)}."
    if not all(space.gaps(guess)):
        raise ConvergenceError(f"{failed} Two of its morphs are the same: give each its own value.")
    try:
        first = yield from read(space, guess, None)
    except Unviable as failure:
        if failure.mistake:
            raise failure.mistake from None
        remedy = "Give a guess, or a start, at which every morph persists."
        words = [failed, failure] if failure.cause == Cause.JUMP else [failed, failure, remedy]
        raise ConvergenceError(" ".join(map(str, words))) from None
    if space.plan.near_corner:
        first = yield from probed(space, first)
    if len(space.order) == 1:
        rest = yield from nearest_rest(space, first)
    else:
        try:
            rest = yield from _newton_or_selection(space, first)
        except (Stalled, Unviable) as failure:
            raise ConvergenceError(
                f"{failed} {failure} Try another guess, or ed.evolve to see where selection leads."
            ) from None
    return (yield from sharpened(space, rest))


def _newton_or_selection(space: TraitSpace, first: Reading) -> Search[Rest]:
    try:
        return (yield from broyden(space, first))
    except (Stalled, Unviable):
        return (yield from broyden(space, first, relax=True))


def find_all(space: TraitSpace) -> Search[Findings]:
    """Every singular strategy that the space's plan finds, in order of value."""
    found = yield from (scan if len(space.order) == 1 else from_many_starts)(space)

    def confirmed(rest: Rest) -> Search[Rest | None]:
        try:
            return (yield from sharpened(space, rest))
        except ConvergenceError as failure:
            found.notes.doubts.append(str(failure))
            return None

    def place(rest: Rest) -> tuple[float, ...]:
        return tuple(np.round(space.offset(space.origin, rest.reading.x), ORDER_DIGITS))

    rests: list[Rest] = []
    for rest in filter(None, (yield from together(map(confirmed, found.rests)))):
        # Longer samples may have brought two strategies to one bound.
        if not any((rest.reading.x == other.reading.x).all() for other in rests):
            rests.append(rest)
    return found._replace(rests=sorted(rests, key=place))
