"""How a mesh and a schedule move with the model's numbers, to keep their edges on the breaks."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._numerics import jets
from evodyn._space.equations import Motion
from evodyn._space.meshes import Mesh
from evodyn._space.schedules import Clock, Schedule
from evodyn._space.setting import Setting

PLACED = 1e-15  # the error of a break, against which the steps of the differences are balanced
STILL = 1e-13  # A break that moves no more than this within a step does not move.


class Movement(NamedTuple):
    """The jets of a setting's `numbers`, its breaks and cuts, and the means of its `profiles`."""

    numbers: np.ndarray
    places: np.ndarray
    times: np.ndarray
    cuts: np.ndarray
    profiles: np.ndarray

    @classmethod
    def still(cls, setting: Setting) -> "Movement":
        return cls(setting.numbers[None], *(one[None] for one in _anchors(setting)))

    @classmethod
    def of(cls, setting: Setting, numbers: np.ndarray) -> "Movement":
        """Breaks are found to the last digits, so differences give their derivatives."""
        own = _anchors(setting)
        sizes = list(map(len, own))

        def anchors(moved: np.ndarray) -> np.ndarray:
            found = _anchors(Setting(setting.system, moved))
            if list(map(len, found)) != sizes:
                raise ConvergenceError(
                    "There is no derivative here: two steps or corners of the rules meet. Move the "
                    "parameters or traits a little."
                )
            return np.concatenate(found)

        whole = jets.lengthened(np.concatenate(own)[None], len(numbers))
        if any(sizes[:-1]) or setting.rules.profiles():
            whole[1:] = [_differences(anchors, numbers, part) for part in range(1, len(numbers))]
        return cls(numbers, *np.split(whole, np.cumsum(sizes[:-1]), 1))

    def motion(self, mesh: Mesh, own_cuts: np.ndarray) -> Motion:
        cuts = np.hstack([self.cuts, jets.lengthened(own_cuts[None], len(self.cuts))])
        edges = _following(mesh.edges, self.places)
        if not (edges[1:].any() or cuts[1:].any()):
            return Motion(self.numbers, edges[:1], cuts[:1])
        return Motion(self.numbers, edges, cuts)

    def clock(self, schedule: Schedule) -> Clock:
        if schedule.steps is None or not self.times[1:].any():
            return schedule.clock()
        periods = schedule.periods
        whole, within = np.divmod(schedule.edges * periods, 1)
        edges = _following(within, self.times)
        edges[0] += whole
        return schedule.clock(edges / periods)


def _anchors(setting: Setting) -> list[np.ndarray]:
    return [setting.layout.places, setting.times, setting.cuts, setting.profile_means]


def _following(edges: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """The jet of edges that keep their shares of the way between the anchors."""
    moves = [np.interp(edges, [0, *anchors[0], 1], [0, *part, 0]) for part in anchors[1:]]
    return np.array([edges, *moves])


def _differences(
    function: Callable[[np.ndarray], np.ndarray], jet: np.ndarray, part: int
) -> np.ndarray:
    """One part of the jet of a function, by central differences along each of its directions."""
    bits = [bit for bit in range(jets.order_of(jet)) if part >> bit & 1]
    step, total = PLACED ** (1 / (len(bits) + 2)), 0.0
    for signs in product((-1, 1), repeat=len(bits)):
        moves = dict(zip(bits, step * np.array(signs), strict=True))
        point = sum(
            jet[lower] * np.prod([move for bit, move in moves.items() if lower >> bit & 1])
            for lower in jets.within(part)
        )
        total = total + np.prod(signs) * function(np.asarray(point))
    return np.where(np.abs(total) > STILL, total, 0) / (2 * step) ** len(bits)
