"""How long the next step of a trajectory is, in distance and in time.

Where the ecology changes abruptly, the steps close in on the place by bisection, and then cross it.
Distances are in trait scales.
"""

from dataclasses import dataclass, replace

import numpy as np

from evodyn._trajectories.path import Path

LONGEST = 0.05
SHORTEST = 2  # resolutions

# Closing in on a wall.
OVERSHOOT = 1.02  # times its distance, for the step that crosses it
APPROACHES = 4  # halvings that meet nothing, after which the wall may have been a false alarm

# Control of the error, which is a multiple of that allowed.
SAFETY, SHRINK_SAFETY = 0.9, 0.8
ORDER = 6  # of an accepted step's error, in its length
MOST_GROWTH, MOST_SHRINKING = 3.0, 0.25
EASY = 0.3  # an error that lets the time of a step grow freely
E_FOLDS = 4  # of the speed in one step. While the motion dies away, more would overshoot its end.
CAUTIOUS_GROWTH = 1.5  # of the time, after a step that was not easy


@dataclass(frozen=True)
class StepSize:
    """A step ends after its `length` or its `span` of time, whichever comes first.

    Something abrupt is known to lie within the distance `wall`, and `approaches` counts the steps
    that have halved that distance without meeting it.
    """

    length: float
    span: float = np.inf
    wall: float = np.inf
    approaches: int = 0

    @property
    def in_the_open(self) -> bool:
        return self.wall == np.inf

    def proposed(self, resolution: float) -> tuple[float, "StepSize"]:
        """The length to try: at most halfway to a wall, or else just across it."""
        located = self.wall <= resolution
        doubtful = self.approaches >= APPROACHES and self.wall <= self.length
        if located or doubtful:
            return OVERSHOOT * self.wall, replace(self, approaches=0)
        return min(self.length, self.wall / 2), self

    def shortened(self, tried: float, error: float, exponent: float) -> "StepSize":
        """After a step that was merely too long."""
        return replace(self, length=tried * max(SHRINK_SAFETY * error**-exponent, MOST_SHRINKING))

    def walled(self, wall: float, divisor: float, resolution: float) -> "StepSize":
        """After a step that met something abrupt within `wall`. The next goes a part of the way."""
        length = max(wall / divisor, min(wall, SHORTEST * resolution))
        return replace(self, length=length, wall=wall, approaches=0)

    def advanced(self, guess: Path, error: float, resolution: float, longest: float) -> "StepSize":
        """After an accepted step along this prediction."""
        growth = min(SAFETY * max(error, 1e-10) ** (-1 / ORDER), MOST_GROWTH)
        if guess.ended == "length" and self.in_the_open:
            length = guess.length * growth
        elif guess.ended == "bound":
            length = self.length
        else:
            # The length was not put to the test, so it stays within sight of the one that was.
            tested = max(guess.length / MOST_SHRINKING, self.length * MOST_SHRINKING)
            length = min(self.length * growth, tested)
        length = min(max(length, SHORTEST * resolution), longest)
        return StepSize(length, self.span, self.wall - guess.length, self.approaches + 1)

    def retimed(self, duration: float, e_folds: float, error: float, idle: bool) -> "StepSize":
        """After an accepted step of this duration, in which the speed fell by so many e-folds."""
        growth = E_FOLDS / np.clip(e_folds, 1, E_FOLDS)
        if idle or error >= EASY:
            growth = min(growth, CAUTIOUS_GROWTH)
        return replace(self, span=min(duration * growth, 1e300))
