"""How each orbit's clock relates to time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from evodyn._model.system import System
from evodyn._numerics.tables import Table


@dataclass
class Timing(Table):
    """`edges` holds 0, the pulses and declared switches, and the period.

    `strobe` is the span of the clock after which the rules repeat. It is 1 for a map without
    forcing, and 0 for such a flow, or for a map whose forcing never repeats on a whole step.
    """

    system: System
    edges: np.ndarray
    strobe: np.ndarray

    @classmethod
    def of(cls, system: System, edges: np.ndarray) -> "Timing":
        if not (system.discrete and system.forced):
            strobe = 0.0 if system.free else system.program.segments
            return cls(system, edges, np.full(edges.shape[1], float(strobe)))
        multiples = np.arange(1, 65)[:, None] * edges[-1]
        whole = np.abs(multiples - multiples.round()) < 1e-12 * multiples
        return cls(system, edges, np.round((whole.argmax(0) + 1) * edges[-1]) * whole.any(0))

    def time(self, clock: Any) -> Any:
        if self.system.discrete or self.system.free:
            return clock
        periods, within = np.divmod(clock, self.strobe)
        begin, end = self._segment(np.floor(np.nan_to_num(within)))
        return periods * self.edges[-1] + begin + within % 1 * (end - begin)

    def clock(self, time: Any) -> Any:
        if self.system.discrete or self.system.free:
            return time
        # A time that rounding puts just short of a pulse is that of the pulse, and so after it.
        periods, late = np.divmod(time * (1 + 1e-14), self.edges[-1])
        begin, end = self._segment(index := (late >= self.edges[1:-1]).sum(0))
        within = np.maximum(time - periods * self.edges[-1] - begin, 0)
        return periods * self.strobe + index + within / (end - begin)

    def rounded_up(self, span: Any) -> np.ndarray:
        """A span of the clock in whole periods of the forcing, or in whole steps of a map."""
        unit = np.maximum(self.strobe, self.system.discrete)
        return np.where(unit > 0, np.ceil(span / np.maximum(unit, 1)) * unit, span)

    def wound(self, clock: np.ndarray) -> np.ndarray:
        """The earliest reading of the clock at which the rules are the same."""
        if self.system.noisy:
            return clock
        return np.where(
            self.strobe > 0, clock % np.maximum(self.strobe, 1), clock * self.system.discrete
        )

    def _segment(self, index: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self.edges, np.array([index, index + 1], int), 0)
