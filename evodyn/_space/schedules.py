"""The times at which an orbit is held: one at rest, or the nodes of the legs of a loop.

A leg is a step of a flow, with the nodes of a polynomial, or a jump, whose one node is the state
before it. Pulses are jumps, and so are the steps of a map. Times are shares of the whole loop.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evodyn._space.meshes import TIMES, Mesh
from evodyn._space.view import GROWTH

# Galerkin's equations for the nodes Y of a step of length h from y: COUPLING Y = INFLOW y + h f(Y).
INFLOW = TIMES.low / TIMES.weights
COUPLING = TIMES.slopes + np.outer(INFLOW, TIMES.low)


class Jump(NamedTuple):
    phase: float
    rule: int


class Leg(NamedTuple):
    """It begins at the `edge` with this number. A step has the `rule` None."""

    nodes: slice
    edge: int
    rule: int | None


class Clock(NamedTuple):
    """For each node its `phases`, the `widths` of its step, and its `shares` in a mean."""

    phases: np.ndarray
    widths: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class Schedule:
    """A flow has `steps`, at whose edges its `jumps` lie. It spans `periods` of a forcing."""

    steps: Mesh | None = None
    jumps: tuple[Jump, ...] = ()
    periods: int = 1

    @classmethod
    def of_map(cls, length: int, periods: int = 1) -> "Schedule":
        return cls(None, tuple(Jump(at / length, GROWTH) for at in range(length)), periods)

    @cached_property
    def edges(self) -> np.ndarray:
        return np.linspace(0, 1, len(self.jumps) + 1) if self.steps is None else self.steps.edges

    @cached_property
    def legs(self) -> list[Leg]:
        """There are none at rest."""
        order = [(int(np.abs(self.edges - one.phase).argmin()), 0, one.rule) for one in self.jumps]
        order += [(edge, 1, GROWTH) for edge in range(len(self.steps or ()))]
        legs, first = [], 0
        for edge, is_step, rule in sorted(order, key=lambda one: one[:2]):
            count = TIMES.count if is_step else 1
            legs.append(Leg(slice(first, first + count), edge, None if is_step else rule))
            first += count
        return legs

    @cached_property
    def _leg(self) -> np.ndarray:
        """That of each node."""
        return np.repeat(
            np.arange(len(self.legs)), [x.nodes.stop - x.nodes.start for x in self.legs]
        )

    @cached_property
    def stepped(self) -> np.ndarray:
        """Which nodes are those of steps."""
        return np.array([one.rule is None for one in self.legs], bool)[self._leg]

    @cached_property
    def rules(self) -> list[int]:
        """That of each node."""
        rules = [GROWTH if one.rule is None else one.rule for one in self.legs]
        return [rules[leg] for leg in self._leg] or [GROWTH]

    def clock(self, edges: np.ndarray | None = None) -> Clock:
        """As jets, from the jet of its `edges` if those move."""
        edges = self.edges[None] if edges is None else edges
        if not self.legs:
            return Clock(np.zeros((1, 1)), np.zeros((1, 1)), np.ones((1, 1)))
        phases = edges[:, np.array([one.edge for one in self.legs])[self._leg]]
        widths, shares = np.zeros_like(phases), np.zeros_like(phases)
        if self.steps is None:
            shares[0] = 1 / len(self.legs)
            return Clock(phases, widths, shares)
        each = np.repeat(np.diff(edges), TIMES.count, 1)
        phases[:, self.stepped] += each * np.tile(TIMES.nodes, len(self.steps))
        widths[:, self.stepped] = each
        shares[:, self.stepped] = each * np.tile(TIMES.weights, len(self.steps))
        return Clock(phases, widths, shares)

    def with_steps(self, steps: Mesh | None) -> "Schedule":
        return self if steps is self.steps else Schedule(steps, self.jumps, self.periods)

    def carried(self, values: np.ndarray, other: "Schedule") -> np.ndarray:
        """Values at its nodes, at those of a schedule with the same jumps and other steps."""
        if other is self or self.steps is None or other.steps is None:
            return values
        carried = np.empty((len(other.rules), *values.shape[1:]))
        carried[other.stepped] = self.steps.carried(values[self.stepped], other.steps)
        carried[~other.stepped] = values[~self.stepped]
        return carried

    def largest_in_leg(self, values: np.ndarray) -> np.ndarray:
        if not self.legs:
            return values
        return np.maximum.reduceat(values, [one.nodes.start for one in self.legs])[self._leg]


REST = Schedule()
