"""What happens at a boundary, named as `ed.track` names it, and the margins that warn of it."""

from collections.abc import Iterator

import numpy as np

from evodyn._regimes.batching import Search
from evodyn._regimes.plane import Plane, Read
from evodyn._regimes.records import DOUBLED, Census, Finding

# The beginnings of the names of the margins that may vanish at each event, the most exact first.
# Any verdict may also turn at a corner, where the attractor changes.
WARNINGS = {
    "kind": ("decay",),
    "extinction": ("decay",),
    "jump": ("decay", "room", "pull"),
    "fold": ("slope", "decay"),
    "bound": ("pull", "room", "decay"),
    "convergence": ("slope", "pull", "decay"),
    "branching": ("curvature", "decay"),
    "invadability": ("curvature", "decay"),
    "global-stability": ("rival", "decay"),
}


def events_between(plane: Plane, one: Census, other: Census) -> list[str]:
    """The changes from one census to the other. A strategy that ends by itself is a "jump"."""
    pairs, odd = _matched(plane, one, other)
    events = {name for a, b in pairs for name in _changes(a, b)}
    # At a pitchfork, and where a strategy leaves a bound, others are born with that change.
    if odd and not events & {"bound", "convergence"}:
        twins = "fold" if len({each.inward for each in odd}) == 1 else "bound"
        events.add(twins if len(odd) > 1 else "jump")
    return [name for name in WARNINGS if name in events] or ["jump"]


def named(plane: Plane, event: str, one: Census, other: Census) -> Search[str]:
    """The name of an event between close censuses, after a look at why any strategy ends."""
    odd, ended = _matched(plane, one, other)[1], "extinct" in (one.regime, other.regime)
    if event != "jump" or not odd:
        return "extinction" if event == "jump" and ended else event
    x, beyond = np.array(odd[0].x), min(one, other, key=lambda census: len(census.findings))
    around = np.clip(x + np.outer([0, -0.02, 0.02], plane.scale), plane.low, plane.high)
    readings = yield [Read(plane.site(beyond.place), point, None, False) for point in around]
    causes = {getattr(reading, "cause", "") for reading in readings}
    if ended or "extinct" in causes:
        return "extinction"
    outermost = any(odd[0].inward) or (abs(x - plane.origin) > 100 * plane.scale).any()
    return "bound" if outermost and "unbounded" not in causes else event


def _matched(
    plane: Plane, one: Census, other: Census
) -> tuple[list[tuple[Finding, Finding]], list[Finding]]:
    """Each strategy of the poorer census with its nearest in the other, and those left over."""
    few, many = sorted((list(one.findings), list(other.findings)), key=len)

    def distance(pair: tuple[Finding, Finding]) -> float:
        return np.abs(np.subtract(pair[0].x, pair[1].x) / plane.scale).sum()

    pairs = []
    while few:
        pairs.append(pair := min(((a, b) for a in few for b in many), key=distance))
        few, many = [a for a in few if a is not pair[0]], [b for b in many if b is not pair[1]]
    return pairs, many


def _changes(a: Finding, b: Finding) -> Iterator[str]:
    if a.lost != b.lost:
        yield "extinction"
    if (a.kind, a.turns) != (b.kind, b.turns) or abs(np.log(a.period / b.period)) > DOUBLED:
        yield "kind"
    # Each of these entails changes in the verdicts that follow it.
    if a.inward != b.inward:
        yield "bound"
    elif a.attracts != b.attracts:
        yield "convergence"
    elif a.label != b.label:
        yield "branching" if a.attracts else "invadability"
    elif a.invadable_from_afar != b.invadable_from_afar:
        yield "global-stability"
