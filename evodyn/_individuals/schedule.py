"""The times at which a flow's step must end: its pulses, its declared switches and its period."""

import numpy as np

from evodyn._model.system import System

ROUNDING = 1e-13


class Schedule:
    """`next` is the time of the next edge of a segment of the period."""

    def __init__(self, system: System, params: np.ndarray) -> None:
        program, values = system.program, system.params(params)
        self.edges, self.segment = np.asarray(program.edges(values)), 0
        places = np.asarray(program.places(values)).tolist() if program.places else []
        self.pulses = {int(place): which for which, place in enumerate(places)}
        self.forced = system.forced and not system.discrete
        share = min(program.longest_step, 1 / 8) if program.reads_time else 1
        self.longest = share * self.edges[-1] if self.forced else np.inf

    @property
    def next(self) -> float:
        periods, index = divmod(self.segment, len(self.edges) - 1)
        return periods * self.edges[-1] + self.edges[index + 1] if self.forced else np.inf

    def due(self, t: float) -> list[int]:
        """The pulses that fall at `t`, in order. They are then past."""
        passed = []
        while self.next <= t * (1 + ROUNDING):
            passed.append(self.segment % (len(self.edges) - 1))
            self.segment += 1
        return [self.pulses[place] for place in passed if place in self.pulses]
