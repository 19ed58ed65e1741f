"""Whether a stored result has come out again. Each answer is the difference in words, or None."""

from collections.abc import Sequence

import numpy as np

from evodyn._bifurcations.census import Census
from evodyn._bifurcations.crossings import Crossing
from evodyn._bifurcations.findings import Finding
from evodyn._bifurcations.plane import Plane

# The shares of a trait's scale, or of a parameter's range, by which a result may differ:
CLOSE = 1e-6  # by rounding
ROUGHLY = 0.05  # under chaos or noise, by another sample

Stored = Census | Sequence[Crossing]  # the strategies at a place, or the crossings on a cut


def difference(plane: Plane, old: Stored, new: Stored, exact: bool) -> str | None:
    """Of two results of one search. If it is `exact`, chance excuses none."""
    if isinstance(old, Census):
        assert isinstance(new, Census)
        return None if _agree(plane, old, new, exact) else _change(plane, old, new)
    assert not isinstance(new, Census)
    if len(old) == len(new) and all(map(_coincide, old, new)):
        return None
    return f"The boundary near {plane.describe([*old, *new][0].place)} has changed."


def missing(plane: Plane, old: Census, new: Census) -> str | None:
    """Only a strategy of the old census that the new one lacks counts."""
    if old.undecided or new.undecided:
        return None
    allowed = ROUGHLY if old.rough else CLOSE
    for one in old.findings:
        if not any(_near(plane, one, other, allowed) for other in new.findings):
            return _change(plane, old, new)
    return None


def _agree(plane: Plane, old: Census, new: Census, exact: bool) -> bool:
    if not exact and (old.undecided or new.undecided):
        return True
    by_chance = not exact and (old.rough or new.rough)
    if old.regime != new.regime:
        return False
    if old.differs(new) and not by_chance:
        return False
    allowed = ROUGHLY if by_chance else CLOSE
    pairs = zip(old.findings, new.findings, strict=False)
    return all(_near(plane, one, other, allowed) for one, other in pairs)


def _near(plane: Plane, one: Finding, other: Finding, allowed: float) -> bool:
    offset = plane.space.offset(np.array(one.x), np.array(other.x))
    return bool((np.abs(offset) < allowed).all())


def _coincide(one: Crossing, other: Crossing) -> bool:
    distance = np.abs(np.subtract(one.place, other.place)).max()
    return one.kind == other.kind and bool(distance < CLOSE + one.error + other.error)


def _change(plane: Plane, old: Census, new: Census) -> str:
    def listed(found: Census) -> str:
        places = [", ".join(f"{x:.7g}" for x in one.x) for one in found.findings]
        return f"{found.regime} ({'; '.join(places) or 'none'})"

    where = plane.describe(old.place)
    return f"At {where}, the strategies were {listed(old)} and are now {listed(new)}."
