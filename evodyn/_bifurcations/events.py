"""The name of each change in the strategies, and the margins that warn of it."""

from collections.abc import Iterator, Sequence

import numpy as np

from evodyn._bifurcations.branches import has_doubled
from evodyn._bifurcations.findings import Finding
from evodyn._strategies.trait_space import TraitSpace

# The margins that may vanish at each event, the most exact first. Any verdict may also turn where
# the attractor changes.
WARNINGS = {
    "kind": ("decay",),
    "extinction": ("decay",),
    "jump": ("decay", "room", "pull"),
    "fold": ("twin", "decay"),
    "bound": ("pull", "room", "decay"),
    "convergence": ("slope", "pull", "decay"),
    "branching": ("curvature", "coexistence", "decay"),
    "invadability": ("curvature", "decay"),
    "global-stability": ("rival", "decay"),
}


def invasion_event(*labels: str) -> str:
    """The name of a change between these labels, in what nearby mutants do."""
    return "branching" if "branching" in labels else "invadability"


def events_between(
    space: TraitSpace, one: Sequence[Finding], other: Sequence[Finding]
) -> list[str]:
    """The changes from some strategies to others. One that ends by itself is a "jump"."""
    pairs, odd = matched(space, one, other)
    events = {name for a, b in pairs for name in _changes(a, b)}
    # At a pitchfork, and where a strategy leaves a bound, others are born with that change.
    if odd and not events & {"bound", "convergence"}:
        on_one_face = len({each.inward for each in odd}) == 1
        if len(odd) == 1:
            events.add("jump")
        else:
            events.add("fold" if on_one_face else "bound")
    return [name for name in WARNINGS if name in events] or ["jump"]


def changing_in_place(one: Sequence[Finding], other: Sequence[Finding]) -> tuple[int, ...]:
    """The ranks of the strategies whose verdicts change, if none is born, lost or overtaken."""
    if [(a.inward, a.attracts) for a in one] != [(b.inward, b.attracts) for b in other]:
        return ()
    return tuple(
        rank for rank, pair in enumerate(zip(one, other, strict=True)) if any(_changes(*pair))
    )


def matched(
    space: TraitSpace, one: Sequence[Finding], other: Sequence[Finding]
) -> tuple[list[tuple[Finding, Finding]], list[Finding]]:
    """Each strategy of the shorter list with its nearest in the other, and those left over."""
    few, many = sorted((list(one), list(other)), key=len)

    def distance(pair: tuple[Finding, Finding]) -> float:
        return np.abs(space.offset(np.array(pair[0].x), np.array(pair[1].x))).sum()

    pairs = []
    while few:
        pair = min(((a, b) for a in few for b in many), key=distance)
        pairs.append(pair)
        few = [a for a in few if a is not pair[0]]
        many = [b for b in many if b is not pair[1]]
    return pairs, many


def _changes(a: Finding, b: Finding) -> Iterator[str]:
    if a.lost != b.lost:
        yield "extinction"
    if (a.kind, a.turns) != (b.kind, b.turns) or has_doubled(a.period, b.period):
        yield "kind"
    # Each of these entails changes in the verdicts that follow it.
    if a.inward != b.inward:
        yield "bound"
    elif a.attracts != b.attracts:
        yield "convergence"
    elif a.label != b.label:
        yield invasion_event(a.label, b.label)
    elif a.invadable_from_afar != b.invadable_from_afar:
        yield "global-stability"
