"""Following the residents through time, on a mesh that adapts as they spread and pile up.

The steps are those of `laps.py`. Their nodes are solved for by Newton's method with one Jacobian,
whose system falls apart along the eigenvectors of the coupling (Hairer and Wanner 1996, IV.8).
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._space.closing import droppable
from evodyn._space.courses import Course, Gauge, step_errors
from evodyn._space.equations import Equations
from evodyn._space.faults import negative_fault, rule_fault
from evodyn._space.matrices import Factors
from evodyn._space.meshes import TIMES, Mesh
from evodyn._space.schedules import COUPLING, INFLOW, REST, Schedule
from evodyn._space.setting import Setting
from evodyn._space.view import GROWTH

_VALUES, _VECTORS = np.linalg.eig(COUPLING)
_UPPER = _VALUES.imag > 0  # The others are their conjugates.
_ROOTS, _FROM_MODES, _TO_MODES = (
    _VALUES[_UPPER],
    _VECTORS[:, _UPPER],
    np.linalg.inv(_VECTORS)[_UPPER],
)

MOST_ITERATIONS = 12
MOST_TRIES = 80  # at one step
LONGER, SHORTER = 4.0, 0.25  # the most that a step's length changes at once
SAFETY = 0.8
FIRST_STEP = 0.1  # of the time in which a typical place changes by its own size
COARSEN_EVERY = 16  # legs
NEGATIVE = 0.05  # of its peak: a density that is further below zero is no ripple of the mesh
SMALL = 512  # unknowns, up to which a leg costs little more than its calls
OVERFLOW = 1e130


class Accuracy(NamedTuple):
    """The most that the last terms may be in `space` and in `time`, and what `solving` leaves."""

    space: float
    time: float
    solving: float


class Passage(NamedTuple):
    """A leg from the time `t`, with the `values` at its nodes. A jump has no `length`."""

    mesh: Mesh
    t: float
    length: float
    rule: int
    start: np.ndarray
    values: np.ndarray
    end: np.ndarray


class Unbounded(ConvergenceError):
    pass


class Transient:
    """It is at `state` at the time `t`. No mesh is coarser than `coarsest`, nor step `longest`."""

    def __init__(
        self,
        setting: Setting,
        coarsest: Mesh,
        mesh: Mesh,
        state: np.ndarray,
        gauge: Gauge,
        accuracy: Accuracy,
    ) -> None:
        self.setting, self.coarsest, self.accuracy = setting, coarsest, accuracy
        self.t, self.legs, self.longest = 0.0, 0, np.inf
        self.work = 0.0  # in legs on a small mesh
        self.gauge = gauge.after(mesh.weights @ np.abs(state))
        self._step = np.nan
        self._keeps_sign = gauge.kin.any(1)
        self.move_to(mesh, state)

    def move_to(self, mesh: Mesh, state: np.ndarray, active: np.ndarray | None = None) -> None:
        self.mesh, self.state = mesh, state
        self.active = state.any(0) if active is None else active
        self._equations = Equations(self.setting, mesh, self.active)

    @property
    def here(self) -> Course:
        """The present state, as a guess at an equilibrium."""
        return Course(self.mesh, REST, self.active, self.state[None], self.state, 1.0, self.gauge)

    def drop(self, entries: np.ndarray) -> None:
        """Set to zero those of some entries that would stay there for now."""
        dropped = droppable(self.setting, self.here, entries & self.active, np.array([self.t]))
        if dropped.any():
            self.move_to(self.mesh, self.state * ~dropped, self.active & ~dropped)

    def through(self, calendar: Schedule, period: float) -> Iterator[Passage]:
        """The legs of one period."""
        began, edges = self.t, self.t + period * calendar.edges
        for leg in calendar.legs:
            if leg.rule is None:
                yield from self.until(edges[leg.edge + 1])
            else:
                self.t = edges[leg.edge]
                yield self._jump(leg.rule)
        self.t = began + period

    def until(self, end: float) -> Iterator[Passage]:
        while self.t < end:
            yield self.step(end)

    def step(self, end: float = np.inf) -> Passage:
        """One of a flow, which does not go past the `end`."""
        for _ in range(MOST_TRIES):
            if np.isnan(self._step):
                self._step = self._first_step(end)
            length, left = min(self._step, self.longest), end - self.t
            length = left if left * SAFETY < length else min(length, left / 2)
            values = self._nodes(length)
            if self._has_woken():
                continue
            if values is None:
                self._step = SHORTER * length
                continue
            amounts = (self.mesh.weights @ np.abs(values)).max(0, keepdims=True)
            # What starts from nothing grows as a power of the time, however short the step.
            scaled = values / self.gauge.sizes(amounts) * self.state.any(0)
            error = step_errors(self.mesh, scaled).item() / self.accuracy.time
            wanted = length * np.clip(SAFETY / np.cbrt(error), SHORTER, LONGER)
            if error > 1:
                self._step = wanted
                continue
            after = np.tensordot(TIMES.high, values, 1)
            if not self._has_refined(after):
                self._step = max(wanted, self._step) if length == left else wanted
                return self._passed(
                    length, GROWTH, values, after, end if length == left else self.t + length
                )
        raise self._stuck()

    def _jump(self, rule: int) -> Passage:
        while True:
            packing = self._equations.packing
            after = packing.unpacked(
                self._equations.value(packing.packed(self.state), self.t, rule)
            )
            if not np.isfinite(after).all():
                raise rule_fault(self.setting, self.mesh, self.state, after, self.t, rule)
            if not (self._has_woken() or self._has_refined(after)):
                return self._passed(0.0, rule, self.state[None], after, self.t)

    def _passed(
        self, length: float, rule: int, values: np.ndarray, end: np.ndarray, t: float
    ) -> Passage:
        passage = Passage(self.mesh, self.t, length, rule, self.state, values, end)
        peaks = np.abs(end).max(0)
        if peaks.max() > OVERFLOW:
            raise Unbounded(f"It grows without bound, past {OVERFLOW:g} by t = {t:.6g}.")
        negative = end.min(0) < -NEGATIVE * np.maximum(peaks, np.abs(self.state).max(0))
        if negative[: self.setting.system.n_densities].any() and len(self.mesh) < self.setting.most:
            raise negative_fault(self.setting, self.mesh, end, t)
        # A ripple below zero would grow wherever a rare type does.
        is_density = np.arange(len(peaks)) < self.setting.system.n_densities
        self.state = np.where(self._keeps_sign & (is_density | ~negative), np.maximum(end, 0), end)
        self.t, self.legs = t, self.legs + 1
        self.work += max(self._equations.packing.size / SMALL, 1)
        self.gauge = self.gauge.after(self.mesh.weights @ np.abs(end))
        if self.legs % COARSEN_EVERY == 0 and len(self.mesh) > len(self.coarsest):
            coarse = self.here.coarsened(
                self.coarsest, SHORTER * self.accuracy.space, self.setting.most
            )
            if len(coarse.mesh) < len(self.mesh):
                self.move_to(coarse.mesh, coarse.start, self.active)
        return passage

    def _has_woken(self) -> bool:
        """Take in the entries that have begun to leave zero."""
        fed = self._equations.fed
        if fed.any():
            self.move_to(self.mesh, self.state, self.active | fed)
        return bool(fed.any())

    def _has_refined(self, end: np.ndarray) -> bool:
        """Halve the elements that do not resolve the end of a leg, which must be taken again."""
        amounts = np.maximum(*(self.mesh.weights @ np.abs(x) for x in (self.state, end)))
        errors = self.mesh.errors(end / self.gauge.sizes(amounts[None]))
        mesh = self.mesh.refined(errors, self.accuracy.space, self.setting.most)
        if mesh is self.mesh:
            return False
        self.move_to(mesh, self.mesh.carried(self.state, mesh), self.active)
        return True

    def _nodes(self, length: float) -> np.ndarray | None:
        """Those of a step, unless Newton's method fails."""
        equations, packing = self._equations, self._equations.packing
        start, times = packing.packed(self.state), self.t + length * TIMES.nodes
        nodes, before = np.tile(start, (TIMES.count, 1)), np.inf
        factors: list[Factors] = []
        for iteration in count():
            changes = np.array(
                [equations.value(*one, GROWTH) for one in zip(nodes, times, strict=True)]
            )
            if not iteration and not np.isfinite(changes[0]).all():
                change = packing.unpacked(changes[0])
                raise rule_fault(self.setting, self.mesh, self.state, change, times[0], GROWTH)
            if equations.fed.any() or not packing.size:
                break
            if not factors:
                matrix, sizes = (
                    equations.matrix(start, times[1], GROWTH),
                    self.here.sizes[0, packing.entry],
                )
                factors = [Factors(matrix, complex(root / length), sizes) for root in _ROOTS]
            gaps = (INFLOW[:, None] * start - COUPLING @ nodes) / length + changes
            modes = [one.solve(gap) for one, gap in zip(factors, _TO_MODES @ gaps, strict=True)]
            moves = 2 * (_FROM_MODES @ np.array(modes)).real
            nodes = nodes + moves
            amounts = self.mesh.weights @ packing.unpacked(np.abs([nodes, moves]).max(1))
            size = (amounts[1] / self.gauge.sizes(amounts[:1])).max()
            if size < self.accuracy.solving:
                break
            if iteration == MOST_ITERATIONS or not size < (before if iteration > 2 else np.inf):
                return None
            before = size
        return packing.unpacked(nodes)

    def _first_step(self, end: float) -> float:
        start = self._equations.packing.packed(self.state)
        rates = np.abs(self._equations.value(start, self.t, GROWTH) / start)
        rates = rates[np.isfinite(rates) & (rates > 0)]
        return min(FIRST_STEP / np.median(rates) if len(rates) else 1.0, end - self.t)

    def _stuck(self) -> ConvergenceError:
        return ConvergenceError(
            f"The orbit could not be followed past t = {self.t:.6g}. It may blow up there, or "
            "slide along a threshold in a rule: write that as a sigmoid."
        )
