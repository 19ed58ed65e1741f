"""Every singular strategy at one place of a plane, with its verdicts and its margins."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from evodyn._bifurcations import margins
from evodyn._bifurcations.branches import has_doubled
from evodyn._bifurcations.findings import Finding, examined
from evodyn._bifurcations.plane import Place, Plane
from evodyn._errors import EvodynError
from evodyn._strategies.batching import Search, together
from evodyn._strategies.classification import Classification
from evodyn._strategies.listing import where_it_looked
from evodyn._strategies.records import Cause, Findings, Notes, Reading, Rest, Unviable
from evodyn._strategies.search import find_all, find_rest
from evodyn._strategies.trait_space import SearchPlan, TraitSpace

FATES = {Cause.EXTINCT: "extinction", Cause.UNBOUNDED: "growth without limit"}


class Task(NamedTuple):
    """Where and how to take a census, and which of the dearer margins are `wanted`.

    Close to a boundary at which only verdicts change, the strategies are `known` well enough from
    either side. Then only those at the ranks `followed` are solved again.
    """

    place: Place
    plan: SearchPlan
    wanted: tuple[str, ...] = ()
    known: tuple[Finding, ...] = ()
    followed: tuple[int, ...] = ()

    def guided(self, *others: "Census") -> "Task":
        """A task that also looks where these censuses found something."""
        findings = [one for census in others for one in census.findings]
        hints = dict.fromkeys([*self.plan.hints, *(one.x for one in findings)])
        rivals = dict.fromkeys(
            [*self.plan.rivals, *(one.invader for one in findings if one.invader)]
        )
        corner = self.plan.near_corner or any(one.on_corner for one in findings)
        plan = self.plan._replace(hints=tuple(hints), rivals=tuple(rivals), near_corner=corner)
        return self._replace(plan=plan)


class Census(NamedTuple):
    """The strategies at a place. `regime` joins their labels, or says why there are none.

    It is `undecided` if a label is, or if a strategy may have been missed.
    """

    place: Place
    findings: tuple[Finding, ...]
    regime: str
    undecided: bool
    reason: str

    @property
    def signature(self) -> Hashable:
        """All that is the same throughout a region."""
        return self.regime, *(one.signature for one in self.findings)

    @property
    def rough(self) -> bool:
        return any(one.rough for one in self.findings)

    @property
    def richness(self) -> tuple[int, bool, int]:
        """A search can miss a strategy, an invader or a viable resident, but it invents none."""
        invaded = sum(one.invadable_from_afar for one in self.findings)
        return len(self.findings), self.regime == "none", invaded

    def differs(self, other: "Census") -> bool:
        """Whether a boundary lies between two places. A flow's period may have doubled there."""
        if self.signature != other.signature:
            return True
        pairs = zip(self.findings, other.findings, strict=True)
        return any(has_doubled(a.period, b.period) for a, b in pairs)


def census(plane: Plane, task: Task) -> Search[Census]:
    space = plane.at(task.place, task.plan)
    found = yield from _continued(space, task)
    known = task.known if found else ()
    found = found or (yield from find_all(space))
    searches = (examined(Classification(space, rest), task.wanted) for rest in found.rests)
    findings = _with_twins(space, (yield from together(searches)))
    if known:
        new = dict(zip(task.followed, findings, strict=True))
        findings = [new.get(rank, one._replace(margins={})) for rank, one in enumerate(known)]
    doubts = found.notes.doubts
    for one in findings:
        if one.label != "undecided":
            continue
        # Long steps along a flow may be all that hides the verdict.
        if task.plan.coarse and not (one.rough or space.base.system.discrete):
            return (yield from census(plane, task._replace(plan=task.plan._replace(coarse=False))))
        where = space.describe(np.array(one.x))
        doubts.append(f"The error bars cannot tell what the strategy at {where} is.")
    if findings or doubts:
        regime = "+".join(one.label for one in findings) or "undecided"
        return Census(task.place, tuple(findings), regime, bool(doubts), next(iter(doubts), ""))
    regime, reason = _absence(space, found)
    return Census(task.place, (), regime, False, reason)


def _continued(space: TraitSpace, task: Task) -> Search[Findings | None]:
    """The strategies that are followed, or None if one of them is not where it was expected."""

    def continued(rank: int) -> Search[Rest | None]:
        try:
            rest = yield from find_rest(space, np.array(task.known[rank].x))
        except EvodynError:
            return None
        x = rest.reading.x
        distances = [np.abs(space.offset(x, np.array(one.x))).sum() for one in task.known]
        same_face = tuple(space.inward(x) * rest.held) == task.known[rank].inward
        return rest if same_face and np.argmin(distances) == rank else None

    rests = list(filter(None, (yield from together(map(continued, task.followed)))))
    return Findings(rests, Notes(), []) if rests and len(rests) == len(task.followed) else None


def _with_twins(space: TraitSpace, findings: list[Finding]) -> list[Finding]:
    """Each with the margin to the nearest other strategy on its face of the bounds."""
    result = []
    for one in findings:
        others = [other for other in findings if other is not one and other.inward == one.inward]
        if twins := [margins.twin(space, one.x, one.error, o.x, o.error) for o in others]:
            one = one._replace(margins=one.margins | {"twin": min(twins)})
        result.append(one)
    return result


def interpolated(space: TraitSpace, weighted: Iterable[tuple[float, Census]]) -> list[Census]:
    """Guides for a place among these censuses. Those with the same strategies become one."""
    groups: dict[Hashable, list[tuple[float, Census]]] = {}
    for weight, one in weighted:
        groups.setdefault(tuple(each.inward for each in one.findings), []).append((weight, one))
    guides = []
    for group in groups.values():
        weights, alike = zip(*group, strict=True)
        nearest = alike[int(np.argmax(weights))]
        findings = []
        for rank, one in enumerate(nearest.findings):
            x = np.array(one.x)
            offsets = [space.offset(x, np.array(other.findings[rank].x)) for other in alike]
            mean = space.moved(x, np.dot(weights, offsets) / sum(weights))
            findings.append(one._replace(x=tuple(mean.tolist())))
        guides.append(nearest._replace(findings=tuple(findings)))
    return guides


def _absence(space: TraitSpace, found: Findings) -> tuple[str, str]:
    """The regime of a place with no strategy, and the reason."""
    viable = [one for _, one in found.samples if isinstance(one, Reading)]
    failures = [(x, one) for x, one in found.samples if isinstance(one, Unviable)]
    jumps = [one for _, one in failures if one.cause == Cause.JUMP]
    looked = where_it_looked(space, found)
    if len(jumps) > len(viable):
        return "no-gradient", str(jumps[len(jumps) // 2])
    if not viable:
        if any(one.cause == Cause.UNBOUNDED for _, one in failures):
            return (
                "unbounded",
                f"Wherever the population persists, it grows without limit. {looked}",
            )
        return "extinct", f"The population dies out at every value that was tried. {looked}"
    for x, failure in failures:
        if failure.cause in FATES:
            last = min(viable, key=lambda one, x=x: np.abs(space.offset(one.x, x)).sum())
            if last.sign @ space.offset(last.x, x) > 0:
                return failure.cause.value, f"Selection leads to {FATES[failure.cause]}. {failure}"
    why = "Selection never stops: the traits run off, or the gradient jumps across zero."
    return "none", f"{why} {looked}"
