"""Every singular strategy at one place, with its label and its margins."""

from itertools import groupby
from typing import Any

import numpy as np

from evodyn._invasion.selection import Selection
from evodyn._model.community import Community
from evodyn._regimes.batching import Search, together
from evodyn._regimes.invaders import Invaders, Invasion
from evodyn._regimes.newton import Starts
from evodyn._regimes.plane import Curvature, Plane, Read
from evodyn._regimes.records import Census, Finding, Margins, Plan, Root
from evodyn._regimes.scan import Scan
from evodyn._strategies.classification import FLAT
from evodyn._strategies.stability import Answer, all_of, negative_definite
from evodyn._strategies.strategy import LABELS
from evodyn._strategies.trait_space import Rest, Unviable

UNKNOWN = ("unresolved", "invalid")  # why there may be no reading, although residents persist
FATES = {"extinct": "extinction", "unbounded": "growth without limit"}


def census(plane: Plane, plan: Plan) -> Search[Census]:
    """The strategies at the plan's place."""
    site = plane.site(plan.place)
    roots, readings = yield from (Scan if len(plane.order) == 1 else Starts)(
        plane, site, plan
    ).run()
    findings = yield from together(_classify(plane, site, plan, root) for root in roots)
    doubt, regime = _doubt(plane, readings), "+".join(one.label for one in findings)
    for one in findings:
        if one.label == "undecided":
            # Long steps along a flow may be all that hides the verdict.
            if not (plan.fine or one.rough or plane.base.system.discrete):
                return (yield from census(plane, plan._replace(fine=True)))
            where = plane.describe(np.array(one.x))
            doubt = doubt or f"The error bars cannot tell what the strategy at {where} is."
    if findings or doubt:
        return Census(plan.place, tuple(findings), regime or "undecided", bool(doubt), doubt)
    regime, reason = _absence(readings)
    return Census(plan.place, (), regime, False, reason)


def _doubt(plane: Plane, readings: list[tuple[np.ndarray, Any]]) -> str:
    """Why a strategy may have been missed: no gradient over a wide stretch, or where it turns."""
    groups = [list(group) for _, group in groupby(readings, lambda one: type(one[1]))]
    for at, group in enumerate(groups):
        unknown = [pair for pair in group if getattr(pair[1], "cause", "") in UNKNOWN]
        if unknown:
            points = np.clip([x for x, _ in unknown], *plane.searched)
            wide = (np.ptp(points, axis=0) > 0.02 * plane.scale).any() or len(groups) == 1
            turns = len(plane.order) == 1 and 0 < at < len(groups) - 1
            if wide or (turns and groups[at - 1][-1][1].sign != groups[at + 1][0][1].sign):
                return str(unknown[len(unknown) // 2][1])
    return ""


def _absence(readings: list[tuple[np.ndarray, Any]]) -> tuple[str, str]:
    """The regime of a place with no strategy, and the reason."""
    viable = [one for _, one in readings if isinstance(one, Selection)]
    failures = [(x, one) for x, one in readings if isinstance(one, Unviable)]
    if not viable:
        if any(one.cause == "unbounded" for _, one in failures):
            return "unbounded", "Wherever the population persists, it grows without limit."
        return "extinct", "The population dies out at every value of the traits that was tried."
    for x, failure in failures:
        last = min(viable, key=lambda one: np.abs(one.x - x).sum())
        if failure.cause in FATES and last.sign @ (x - last.x) > 0:
            return failure.cause, f"Selection leads to {FATES[failure.cause]}. {failure}"
    return "none", "Selection never stops: the traits run off, or the gradient jumps across zero."


def _classify(plane: Plane, site: Community, plan: Plan, root: Root) -> Search[Finding]:
    rest, found = root.rest, root.rest.reading.found
    inward, sign = plane.inward(rest.reading.x) * rest.held, rest.reading.sign
    level = ~(rest.held & (sign == -inward))  # the entries that are not pressed against a bound
    margins: Margins = {**root.margins, **_room(plane, rest)}
    local: Answer = not (rest.held & (sign == inward)).any()
    size = 0.0
    if local and level.any():
        matrix, error = yield from _curvature(plane, site, plan, root, level)
        local = None if rest.kink else negative_definite(matrix, error)
        # On two bounds at once, the direction in which fitness rises may be closed.
        local = None if local is False and rest.held[level].sum() > 1 else local
        if np.isfinite(matrix + error).all():
            top, doubt = np.linalg.eigvalsh(matrix)[-1].item(), error.sum(axis=1).max().item()
            margins["curvature"], size = (top, doubt), abs(top) + doubt
    flat, safe, rival = False, local, None
    if local is not False:
        searches = (Invaders(plane, plan, rest, index).search() for index, _ in plane.types)
        invasions: list[Invasion] = yield from together(searches)
        if local is None and not found.precision.random:
            local, bend = (
                all_of(one.nearest for one in invasions),
                max(one.bend for one in invasions),
            )
            flat = not bend or (size <= FLAT * max(bend, root.slope) and not rest.kink)
        safe = all_of([local, *(one.all for one in invasions)])
        if rivals := [one for one in invasions if one.rival is not None]:
            rival = max(rivals, key=lambda one: one.height)
            margins |= {"rival": rival.height} if plan.careful else {}
    label = "neutral" if flat else LABELS.get((root.attracts, local), "undecided")  # pyright: ignore
    if -np.inf < (decay := found.block.decay.item(found.row)) < 0:
        margins["decay"] = decay, 0.0
    period = found.period if found.kind == "cycle" else np.nan
    return Finding(
        x=tuple(rest.reading.x.tolist()),
        inward=tuple(inward.astype(int).tolist()),
        label=label,
        attracts=root.attracts,
        globally_uninvadable=safe,
        invadable_from_afar=bool(local and not flat and safe is False),
        invader=rival and tuple(np.ravel(rival.rival).tolist()),  # pyright: ignore
        kind=found.kind,
        lost=found.lost,
        period=period,
        turns=round(period) if found.system.discrete and period > 0 else 0,
        rough=found.precision.rough,
        margins=margins,
    )


def _room(plane: Plane, rest: Rest) -> Margins:
    """How far each free trait is from its bounds. An infinite one is reached as 1/x vanishes."""
    x, margins = rest.reading.x, {}
    room = np.minimum(x - plane.low, plane.high - x) / plane.scale
    far = np.abs(x - plane.origin) / plane.scale
    room = np.where(far > 1, 1 / np.maximum(far, 1), room)
    error = rest.within / plane.scale / np.maximum(far, 1) ** 2
    for entry in np.flatnonzero(~rest.held & (room < np.inf)).tolist():
        margins[f"room {entry}"] = room.item(entry), error.item(entry)
    return margins


def _curvature(
    plane: Plane, site: Community, plan: Plan, root: Root, level: np.ndarray
) -> Search[tuple[np.ndarray, np.ndarray]]:
    """The Hessian per scale squared. Its error covers the doubt about where the strategy lies."""
    here, scale = root.rest.reading, plane.scale
    within = np.minimum(root.rest.within / scale, 0.02) * ~root.rest.held

    def measured(reading: Selection) -> Search[np.ndarray]:
        (answer,) = yield [Curvature(reading.found)]
        return (answer * np.outer(scale, scale))[:, level][..., level]

    matrix, error = yield from measured(here)
    size, doubt = np.abs(matrix).max(), within.max() * max(root.slope, np.abs(matrix).max())
    # Only a slight curvature could be due to that doubt, and is worth a look beside.
    if error.max() + 10 * doubt < size < 1e5 * doubt:
        way = np.where(here.x - plane.low > plane.high - here.x, -1, 1)
        (other,) = yield [Read(site, here.x + way * within * scale, here, plan.fine)]
        if isinstance(other, Selection):
            return matrix, error + 2 * np.abs((yield from measured(other))[0] - matrix)
    return matrix, error + 10 * doubt
