"""The path of a noise, piece by piece. It is the one that `simulate` meets with the same seed."""

from collections import deque
from typing import Any

import jax
import numpy as np

from evodyn._ecology.kernels.motion import Task
from evodyn._ecology.noise import KICK
from evodyn._model.system import System
from evodyn._numerics.lanes import Arrays, in_lanes
from evodyn._numerics.processes import TICK

BATCH = 32  # pieces that are drawn at once


class NoisePath:
    """`piece` holds until the time `end`. It is empty, and never ends, if the model has no path."""

    def __init__(self, system: System, params: np.ndarray, key: np.ndarray, grain: float) -> None:
        self._task, self.grain = Task(system, False, frozenset(), None), grain
        self._given = {"params": params[:, None], "key": key[:, None]}
        self.piece, self.end, self._ahead = np.zeros(0), np.inf, deque[np.ndarray]()
        if system.program.process:
            self._move(self._drawn(_piece, t=0.0))

    @property
    def cell(self) -> float:
        """The time that one piece of white noise stands for. The piece ends in its middle."""
        return TICK * self.grain

    def advance(self, variance: float = 0.0) -> None:
        """Go to the next piece. Cells are halved if the `variance` σ² has outgrown them."""
        if variance * self.cell > KICK:
            boundary, self.grain = self.end + self.cell / 2, self.grain / 2
            self._ahead = deque([self._drawn(_piece, t=boundary)])
        if not self._ahead:
            self._ahead = deque(self._drawn(_following, piece=self.piece[:, None]))
        self._move(self._ahead.popleft())

    def _move(self, piece: np.ndarray) -> None:
        self.piece, self.end = piece, float(piece[0])

    def _drawn(self, kernel: Any, **given: Any) -> np.ndarray:
        given |= self._given | {"grain": self.grain}
        return in_lanes(kernel, self._task, given, 1)["pieces"][..., 0]


def _source(system: System, given: Arrays) -> tuple[Any, ...]:
    return given["key"], system.program.setting(system.params(given["params"])), system.discrete


def _piece(task: Task, given: Arrays) -> Arrays:
    source = _source(task.system, given)
    return {"pieces": task.system.program.process.piece(*source, given["t"], given["grain"])}


def _following(task: Task, given: Arrays) -> Arrays:
    source = _source(task.system, given)

    def step(piece: Any, _: None) -> tuple[Any, Any]:
        return (task.system.program.process.next(*source, piece, given["grain"]),) * 2

    return {"pieces": jax.lax.scan(step, given["piece"], length=BATCH)[1]}
