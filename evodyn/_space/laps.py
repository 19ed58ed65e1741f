"""Once round a loop: how far its nodes are from solving their equations, and the linear return map.

The steps are discontinuous Galerkin elements in time, of order 7, which damp every stiff mode. All
the nodes are corrected at once, by one sweep through the legs and a Krylov solve for the start.
"""

from typing import NamedTuple

import numpy as np

from evodyn._numerics import jets
from evodyn._space import krylov
from evodyn._space.equations import Equations
from evodyn._space.matrices import Factors, Matrix, staged
from evodyn._space.meshes import TIMES
from evodyn._space.schedules import COUPLING, INFLOW, Clock, Schedule


class Unknowns(NamedTuple):
    """The `states` at the nodes, the `start`, and as `free` the duration or a multiplier."""

    states: np.ndarray
    start: np.ndarray
    free: np.ndarray


class Mismatch(NamedTuple):
    """The jets of the `gaps` at the nodes, the `end` of the last leg, and the steps' `flow`."""

    gaps: np.ndarray
    end: np.ndarray
    flow: np.ndarray


def mismatch(
    equations: Equations,
    schedule: Schedule,
    clock: Clock,
    unknowns: Unknowns,
    duration: np.ndarray,
    shift: float = 0.0,
) -> Mismatch:
    """All are jets. The rate `shift` is taken from the growth in each step."""
    states, before = unknowns.states, unknowns.start
    times = jets.product(clock.phases, duration[:, None])
    if not equations.setting.period or not times[1:].any():
        times = times[:1]
    each = enumerate(schedule.rules)
    changes = np.stack(
        [equations.change(states[:, k], times[:, k], rule, k) for k, rule in each], 1
    )
    lengths = jets.product(clock.widths, duration[:, None])
    flow = jets.product(lengths[..., None], changes - shift * states)
    gaps = np.empty_like(flow)
    for leg in schedule.legs:
        own = states[:, leg.nodes]
        if leg.rule is None:
            gaps[:, leg.nodes] = INFLOW[:, None] * before[:, None] - COUPLING @ own
            before = TIMES.high @ own
        else:
            gaps[:, leg.nodes] = before[:, None] - own
            before = changes[:, leg.nodes.start]
    return Mismatch(gaps + flow, before, flow)


class Lap:
    """The legs, linearised about some `states` whose unknowns have these `sizes`.

    It keeps the integrals over the steps of the Jacobian's `diagonal`, and of the `changes` that it
    gives to some `probes`.
    """

    def __init__(
        self,
        equations: Equations,
        schedule: Schedule,
        states: np.ndarray,
        duration: float,
        sizes: np.ndarray,
        shift: float = 0.0,
        probes: np.ndarray | None = None,
    ) -> None:
        (phases,), (widths,), _ = schedule.clock()
        self.schedule, self.shape = schedule, states.shape
        self.diagonal = np.zeros(states.shape[1])
        probes = np.zeros((0, states.shape[1])) if probes is None else probes
        self.changes = np.zeros(probes.shape)
        self._parts: list[Factors | Matrix] = []
        for leg in schedule.legs:
            nodes = range(leg.nodes.start, leg.nodes.stop)
            matrices = [
                equations.matrix(states[k], duration * phases[k], schedule.rules[k], k)
                for k in nodes
            ]
            if not all(one.is_finite for one in matrices):
                raise FloatingPointError
            if leg.rule is not None:
                self._parts.append(matrices[0])
                continue
            length = duration * widths[nodes[0]]
            self.diagonal += length * TIMES.weights @ [one.diagonal for one in matrices]
            for change, probe in zip(self.changes, probes, strict=True):
                change += length * TIMES.weights @ [one.times(probe) for one in matrices]
            coupling = COUPLING + length * shift * np.eye(TIMES.count)
            whole = staged(matrices, length, coupling)
            self._parts.append(Factors(whole, 0.0, np.repeat(sizes[nodes[0]], TIMES.count)))

    def swept(
        self, start: np.ndarray, gaps: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The changes at the nodes and the end that follow one at the start, and close `gaps`."""
        nodes = np.zeros(self.shape) if gaps is None else gaps.copy()
        for leg, part in zip(self.schedule.legs, self._parts, strict=True):
            if isinstance(part, Factors):
                given = nodes[leg.nodes].T + start[:, None] * INFLOW
                solved = part.solve(given.ravel()).reshape(given.shape)
                nodes[leg.nodes], start = solved.T, solved @ TIMES.high
            else:
                nodes[leg.nodes] += start
                start = part.times(nodes[leg.nodes.start])
        return nodes, start


class Return:
    """The derivative of the return to the start, in `units` in which a plain norm is fair.

    The `directions` restore what the `rows` hold fixed. If a number is free, `response` has the
    changes at the nodes and at the end for each unit of it, and no correction lies along the last.
    """

    def __init__(
        self,
        lap: Lap,
        units: np.ndarray,
        rows: np.ndarray,
        directions: np.ndarray,
        response: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.lap, self.units = lap, units
        self._rows, self._directions = rows, directions
        self._along, self._normal = np.zeros((2, len(units)))
        self._nodes = np.zeros(lap.shape)
        if response is not None:
            self._nodes, end = response
            self._along = self._held(end)
            scaled = self._along / units
            self._normal = scaled / (scaled @ scaled) / units

    def __call__(self, start: np.ndarray) -> np.ndarray:
        return self._across(self._held(self.lap.swept(start * self.units)[1])) / self.units

    def correction(self, gaps: np.ndarray, gap: np.ndarray, shift: float, tol: float) -> Unknowns:
        """What closes the `gaps` at the nodes and the `gap` from the end to the start.

        A `shift` of 1 gives Newton's step.
        """
        wanted = self._across(self._held(self.lap.swept(0 * gap, gaps)[1]) + gap)
        start = self.units * krylov.solved(self, shift, wanted / self.units, tol)
        nodes, end = self.lap.swept(start, gaps)
        free = -self._normal @ (self._held(end) + gap)
        return Unknowns(nodes + free * self._nodes, start, free)

    def _held(self, change: np.ndarray) -> np.ndarray:
        return change - self._directions @ (self._rows @ change)

    def _across(self, change: np.ndarray) -> np.ndarray:
        return change - self._along * (self._normal @ change)
