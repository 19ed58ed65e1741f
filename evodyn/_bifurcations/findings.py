"""A classified strategy as plain data, which can be compared, stored, or sent to a worker."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np

from evodyn._bifurcations import margins
from evodyn._bifurcations.margins import Margin
from evodyn._strategies.batching import Search
from evodyn._strategies.classification import Classification
from evodyn._strategies.stability import Answer
from evodyn._strategies.trait_space import Traits


class Finding(NamedTuple):
    """A singular strategy. `inward` is 1 for a trait held on its lower bound, and −1 on its upper.

    `invader` is its strongest distant rival, whether or not that can invade. `lost` are the
    populations that have died out, and `turns` is the period of a map's cycle. The `margins` are
    named after their test functions, and after the entry where each has its own.

    Stores hold these fields in this order, so new ones go last and have defaults.
    """

    x: Traits
    inward: tuple[int, ...]
    label: str
    attracts: Answer
    globally_uninvadable: Answer
    invadable_from_afar: bool
    invader: Traits | None
    kind: str
    lost: tuple[str, ...]
    period: float
    turns: int
    rough: bool
    margins: dict[str, Margin]
    uninvadable: Answer = None
    error: Traits = ()
    on_corner: bool = False

    @property
    def signature(self) -> Hashable:
        """All that is the same throughout a region."""
        return self.label, self.inward, self.invadable_from_afar, self.kind, self.lost, self.turns


def examined(local: Classification, wanted: Collection[str] = ()) -> Search[Finding]:
    """All the verdicts. Of the margins that cost more residents, only those `wanted` are taken."""
    reading, found = local.reading, local.reading.found
    label = yield from local.label()
    uninvadable = yield from local.uninvadable()
    safe = yield from local.globally_uninvadable()
    invader = None
    if uninvadable is not False and (peaks := (yield from local.rivals()).peaks):
        # The traits of other species stay as they are.
        pairs = zip(local.space.order, reading.x, strict=True)
        invader = tuple(peaks[0].traits.get(name, float(x)) for (name, _), x in pairs)
    period = found.period if found.kind == "cycle" else np.nan
    return Finding(
        x=tuple(reading.x.tolist()),
        inward=tuple(local.inward.tolist()),
        label=label,
        attracts=(yield from local.converges()),
        globally_uninvadable=safe,
        invadable_from_afar=bool(uninvadable and label != "neutral" and safe is False),
        invader=invader,
        kind=found.kind,
        lost=found.lost,
        period=period,
        turns=round(period) if found.system.discrete and period > 0 else 0,
        rough=found.precision.rough,
        margins=(yield from _margins(local, wanted)),
        uninvadable=uninvadable,
        error=tuple((yield from local.expansion.trait_error()).tolist()),
        on_corner=local.rest.kink,
    )


def _margins(local: Classification, wanted: Collection[str]) -> Search[dict[str, Margin]]:
    found = {
        "decay": margins.decay(local.reading.found),
        "curvature": (yield from margins.curvature(local)),
    }
    if (yield from local.uninvadable()) is not False:
        found["rival"] = yield from margins.rival(local)
    if "slope" in wanted:
        found["slope"] = yield from margins.slope(local)
    if "coexistence" in wanted and len(local.free) > 1:
        found["coexistence"] = yield from margins.coexistence(local)
    for entry, free in enumerate(local.free):
        if free:
            found[f"room {entry}"] = yield from margins.room(local, entry)
        elif local.pressed[entry] or "pull" in wanted:
            found[f"pull {entry}"] = yield from margins.pull(local.space, local.reading, entry)
    return {name: one for name, one in found.items() if one and np.isfinite(one).all()}
