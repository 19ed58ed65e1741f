"""What is asked for and found at a place, as plain data that can be stored or sent to a worker."""

from typing import Any, NamedTuple

import numpy as np

from evodyn._regimes.plane import Place
from evodyn._strategies.stability import Answer
from evodyn._strategies.trait_space import Rest

Traits = tuple[float, ...]
# Signed quantities that vanish at a boundary, each with its error.
Margins = dict[str, tuple[float, float]]

INSIDE = 1e-9  # of a trait's scale: on the bound itself, the gradient may jump
DOUBLED = 0.4  # a change in the log of a period that is no drift
GOLDEN = 0.6180339887498949


class Plan(NamedTuple):
    """How to search a place: at about `tries` trait values, shifted by a `phase` in [0, 1).

    `hints` are where strategies lie at places nearby, and `invaders` their best mutants. A
    `careful` search measures every margin, and a `fine` one takes short steps along flows.
    """

    place: Place
    tries: int
    phase: float
    hints: tuple[Traits, ...] = ()
    invaders: tuple[Traits, ...] = ()
    careful: bool = False
    fine: bool = False


class Root(NamedTuple):
    """Where selection stops. `slope` is the size of the Jacobian, per scale squared."""

    rest: Rest
    attracts: Answer
    slope: float
    margins: Margins


class Finding(NamedTuple):
    """A singular strategy. `inward` is 1 for a trait held on its lower bound, and −1 on its upper.

    `invader` is its strongest distant rival, whether or not that can invade. `lost` are the species
    that have died out, and `turns` is the period of a map's cycle.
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
    margins: Margins

    @property
    def signature(self) -> tuple[Any, ...]:
        return self.label, self.inward, self.invadable_from_afar, self.kind, self.lost, self.turns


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
    def signature(self) -> tuple[Any, ...]:
        """All that is the same throughout a region."""
        return self.regime, *(one.signature for one in self.findings)

    @property
    def rough(self) -> bool:
        return any(one.rough for one in self.findings)

    def differs(self, other: "Census") -> bool:
        """Whether a boundary lies between two places. A flow's period may have doubled there."""
        if self.signature != other.signature:
            return True
        pairs = zip(self.findings, other.findings, strict=True)
        return any(a.period > 0 and abs(np.log(a.period / b.period)) > DOUBLED for a, b in pairs)


class Crossing(NamedTuple):
    """A point of a boundary, which lies within `error` of `place`, between two censuses."""

    place: Place
    error: float
    kind: str
    before: Census
    after: Census


def guided(plan: Plan, *others: Census) -> Plan:
    """A careful plan that also looks where these censuses found something."""
    findings = [one for census in others for one in census.findings]
    hints = dict.fromkeys([*plan.hints, *(one.x for one in findings)])
    invaders = dict.fromkeys(one.invader for one in findings if one.invader)
    return plan._replace(hints=tuple(hints), invaders=tuple(invaders), careful=True)
