"""How each orbit's clock relates to time.

The clock of a map or of a free flow is the time. That of a forced flow counts the segments between
its pulses and declared switches.
"""

from dataclasses import dataclass

import numpy as np

from evodyn._model.system import System
from evodyn._numerics.tables import Table

MOST_PERIODS = 64  # of a map's forcing that are tried, for one that ends on a whole step
WHOLE = 1e-12  # relative: how near to a whole step that end must be
TIME_ROUNDING = 1e-14  # relative: a time so little short of a pulse is the pulse's, and so after it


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
        if system.discrete and system.forced:
            return cls(system, edges, _whole_multiple(edges[-1]))
        strobe = 0 if system.free else system.program.segments
        return cls(system, edges, np.full(edges.shape[1], float(strobe)))

    @property
    def period(self) -> np.ndarray:
        """That of the forcing, or 1 if there is none."""
        return self.edges[-1]

    def time(self, clock: np.ndarray) -> np.ndarray:
        if self.system.discrete or self.system.free:
            return clock
        periods, within = np.divmod(clock, self.strobe)
        begin, end = self._segment(np.floor(np.nan_to_num(within)))
        return periods * self.period + begin + within % 1 * (end - begin)

    def clock(self, time: np.ndarray) -> np.ndarray:
        if self.system.discrete or self.system.free:
            return time
        periods, phase = np.divmod(time * (1 + TIME_ROUNDING), self.period)
        index = (phase >= self.edges[1:-1]).sum(0)
        begin, end = self._segment(index)
        within = np.maximum(time - periods * self.period - begin, 0)
        return periods * self.strobe + index + within / (end - begin)

    def rounded_up(self, span: np.ndarray) -> np.ndarray:
        """A span of the clock in whole periods of the forcing, or in whole steps of a map."""
        if self.system.free:
            return span
        unit = np.maximum(self.strobe, 1)
        return np.ceil(span / unit) * unit

    def wound(self, clock: np.ndarray) -> np.ndarray:
        """The earliest reading of the clock at which the rules are the same."""
        if self.system.noisy:
            return clock
        if self.system.free:
            return np.zeros_like(clock)
        return np.where(self.strobe > 0, clock % np.maximum(self.strobe, 1), clock)

    def _segment(self, index: np.ndarray) -> np.ndarray:
        """Its beginning and its end."""
        return np.take_along_axis(self.edges, np.array([index, index + 1], int), 0)


def _whole_multiple(period: np.ndarray) -> np.ndarray:
    """The least multiple of each period that is a whole number, or 0."""
    multiples = np.arange(1, MOST_PERIODS + 1)[:, None] * period
    is_whole = np.abs(multiples - multiples.round()) < WHOLE * multiples
    least = np.round((is_whole.argmax(0) + 1) * period)
    return np.where(is_whole.any(0), least, 0)
