"""The curve that a singular strategy traces as a parameter changes, by pseudo-arclength steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evodyn._bifurcations import margins
from evodyn._bifurcations.branches import Branch, differs
from evodyn._bifurcations.ranges import Range, with_values
from evodyn._ecology.resident import Resident
from evodyn._errors import ConvergenceError
from evodyn._model.axes import Axis
from evodyn._model.community import Community
from evodyn._strategies.batching import run
from evodyn._strategies.broyden import Arclength, Stalled, broyden, least_squares
from evodyn._strategies.classification import Classification
from evodyn._strategies.readings import differences, fair, read
from evodyn._strategies.records import Differences, Reading, Rest
from evodyn._strategies.trait_space import SearchPlan, TraitSpace

# In scales:
INSIDE = 1e-7  # how far from a bound a step stops, since on the bound the gradient may jump
CORNER = 1e-5  # a step so short that a turn in it is a corner
SAMPLED_REACH = 0.1  # how far a corrector may go on account of a sample's error

STRAIGHT = 0.95  # the cosine of the most that the curve may turn between two waypoints
SMOOTH = 0.9  # and of the most at which it is interpolated as smooth
CROSSING = 0.999  # and of the most at which it goes straight on, across another
LARGEST_CORRECTION = 0.2  # of a step's length
STRETCH = 1.2  # A step may be so much longer to reach a wall.


class Changed(ConvergenceError):
    """A step that met another attractor."""


class Waypoint(NamedTuple):
    """A point of the curve, with its unit `tangent`. The last entry of `x` is the parameter.

    Unless the `jacobian` was `measured` here, it and the tangent are those of the point before.
    """

    reading: Reading
    held: np.ndarray
    jacobian: Differences
    tangent: np.ndarray
    measured: bool = True

    @property
    def x(self) -> np.ndarray:
        return self.reading.x

    @property
    def found(self) -> Resident:
        return self.reading.found

    @property
    def random(self) -> bool:
        return self.reading.precision.random

    def turned(self) -> "Waypoint":
        return self._replace(tangent=-self.tangent)


class Curve(TraitSpace):
    """A trait space with one more entry: a parameter, or a trait that does not evolve.

    The parameter's scale is the `span` of its range.
    """

    def __init__(self, space: TraitSpace, parameter: str, ends: Range) -> None:
        super().__init__(space.base, space.names, space.start, space.tol, space.seed, space.plan)
        self.traits_alone = space
        self.parameter = parameter
        self.span = abs(ends[1] - ends[0])
        self.origin = np.append(space.origin, ends[0])
        self._lay_out([*space.axes, Axis.linear(min(ends), max(ends))])
        self.branch = Branch(space.base)

    def community(self, x: np.ndarray) -> Community:
        return with_values(super().community(x), {self.parameter: x[-1]})

    def describe(self, x: np.ndarray) -> str:
        return f"{self.parameter} = {x[-1]:.7g}, {super().describe(x)}"

    def distance(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(np.linalg.norm(self.offset(x, y)))

    def read(self, x: np.ndarray, near: Reading) -> Reading:
        return run(read(self, x, near))

    def pull(self, reading: Reading, entry: int) -> float:
        """The slope that draws a held entry off its bound, or 0 if its error hides it."""
        margin = run(margins.pull(self, reading, entry))
        return margin[0] if margin else 0.0

    def classification(
        self,
        reading: Reading,
        held: np.ndarray,
        plan: SearchPlan,
        jacobian: Differences | None = None,
    ) -> Classification:
        """Of the strategy at a point, with the parameter held still."""
        space = self.traits_alone.under(reading.found.community, plan)
        if jacobian:
            jacobian = Differences(
                jacobian.value[:, :-1], jacobian.noise[:, :-1], jacobian.truncation[:, :-1]
            )
        alone = replace(reading, x=reading.x[:-1], scale=reading.scale[:-1])
        return Classification(space, Rest(alone, held, differences=jacobian))

    def equations(self, jacobian: Differences, held: np.ndarray) -> np.ndarray:
        """The rows that a tangent of the curve must be perpendicular to."""
        matrix, _ = self.simplices.tied(jacobian.value, np.zeros(len(held)), ~held)
        return matrix[~held]

    def waypoint(self, reading: Reading, held: np.ndarray, heading: np.ndarray) -> Waypoint:
        """A point with its tangent, which lies on the side of `heading`."""
        moving = np.append(~held, True)
        jacobian = run(differences(self, reading, () if held.all() else np.flatnonzero(moving)))
        block = self.equations(jacobian, held)[:, moving]
        tangent = np.where(moving, heading, 0.0)
        tangent[moving] -= least_squares(block, block @ tangent[moving])
        if np.linalg.norm(tangent) < 1e-9:  # The curve runs right across the heading.
            tangent[moving] = np.linalg.svd(np.vstack([block, 0 * tangent[moving]]))[2][-1]
        return Waypoint(reading, held, jacobian, tangent / np.linalg.norm(tangent))

    def correct(
        self, x: np.ndarray, normal: np.ndarray, near: Waypoint, reach: float, strict: bool = False
    ) -> Reading:
        """The point of the curve in the plane through `x`, within `reach` of it.

        If `strict`, no resident on the way may have another attractor than `near`.
        """

        def check(reading: Reading) -> None:
            if strict and self.branch.is_left(near.found, reading.found):
                raise self._changed(reading.x)

        # So near a zero, a short sample would only have to be lengthened.
        first = run(read(self, x, near.reading, fair(self) if near.random else None))
        check(first)
        arclength = Arclength(normal, near.held, near.jacobian.value, reach, check)
        try:
            return run(broyden(self, first, arclength=arclength)).reading
        except Stalled:
            raise Stalled(
                f"No singular strategy lies just beyond {self.describe(near.x)}."
            ) from None

    def _changed(self, x: np.ndarray) -> Changed:
        return Changed(f"At {self.describe(x)} the resident settles on another attractor.")

    def step(self, here: Waypoint, length: float, strict: bool = False) -> Waypoint:
        """The next point. A step ends early at the end of the range, or just inside a bound."""
        x = self.moved(here.x, length * here.tangent)
        normal = here.tangent
        walls = self._walls(here, INSIDE)
        room = np.full(len(x), np.inf)
        with np.errstate(over="ignore"):
            np.divide(self.offset(here.x, walls), here.tangent, room, where=here.tangent != 0)
        wall = int(np.argmin(room))
        if room[wall] < STRETCH * length:
            length = abs(room[wall])
            normal = np.eye(len(x))[wall]
            x = self.moved(here.x, room[wall] * here.tangent)
            x[wall] = walls[wall]
        reach = 2 * length + (SAMPLED_REACH if here.random else 10 * INSIDE)
        reading = self.correct(x, normal, here, reach, strict)
        if self.branch.jumps(here.found, reading.found):
            raise self._changed(x)
        if here.random and reading.precision.random and (reading.x == x).all():
            # The sample cannot tell the curve from its tangent, so it would not improve on that.
            return here._replace(reading=reading, measured=False)
        there = self.waypoint(reading, here.held, here.tangent)
        if differs(here.found, there.found):
            return self._oriented(there, here)
        bent = there.tangent @ here.tangent < STRAIGHT
        strayed = self.distance(reading.x, x) > LARGEST_CORRECTION * length
        if here.random or not (bent or strayed):
            return there
        if length > CORNER:
            raise Stalled(f"The strategy turns sharply at {self.describe(here.x)}.")
        return self._oriented(there, here)

    def hop(self, here: Waypoint, length: float) -> Waypoint:
        """A point beyond a corner, where the curve may set off in any direction."""
        ahead = self.read(self.moved(here.x, length * here.tangent), here.reading)
        beyond = self._oriented(self.waypoint(ahead, here.held, here.tangent), here)
        x = self.moved(here.x, 2 * length * beyond.tangent)
        reading = self.correct(x, beyond.tangent, beyond, 2 * length)
        return self._oriented(self.waypoint(reading, here.held, beyond.tangent), here)

    def between(self, a: Waypoint, b: Waypoint, share: float) -> Reading:
        """The point of the curve that lies over this share of the chord from `a` to `b`."""
        if share in (0, 1):
            return (b if share else a).reading
        chord = self.offset(a.x, b.x)
        length = float(np.linalg.norm(chord))
        offset = share * chord
        if a.tangent @ b.tangent > SMOOTH:  # Hermite's cubic
            bow = (1 - share) * (a.tangent * length - chord) - share * (b.tangent * length - chord)
            bow -= chord * (bow @ chord) / length**2
            offset += share * (1 - share) * bow
        reach = 2 * length + (SAMPLED_REACH if a.random else 0)
        return self.correct(self.moved(a.x, offset), chord / length, a if share < 0.5 else b, reach)

    def bounds_ahead(self, point: Waypoint) -> np.ndarray:
        high = np.where(np.append(self.shares, False), np.inf, self.high)  # See `inward`.
        return np.where(point.tangent > 0, high, self.low)

    def _walls(self, point: Waypoint, margin: float) -> np.ndarray:
        """The traits' bounds ahead, less a margin, and the end of the parameter's range."""
        inward = -np.sign(point.tangent) * margin
        inward[-1] = 0
        bounds = self.bounds_ahead(point)
        return np.where(np.isinf(bounds), bounds, self.shifted(bounds, inward))

    def at_wall(self, point: Waypoint) -> np.ndarray:
        """The entries that have come to a bound, or to the end of the parameter's range."""
        walls = self._walls(point, 10 * INSIDE)
        return ((point.tangent > 0) & (point.x >= walls)) | (
            (point.tangent < 0) & (point.x <= walls)
        )

    def _oriented(self, point: Waypoint, like: Waypoint) -> Waypoint:
        """Round a corner, selection keeps pointing the same way on each side of the curve."""

        def hand(one: Waypoint) -> float:
            matrix = np.vstack([self.equations(one.jacobian, one.held), one.tangent])
            return np.linalg.slogdet(matrix[:, np.append(~one.held, True)])[0]

        if point.random or like.random or hand(point) * hand(like) >= 0:
            return point
        return point if abs(point.tangent @ like.tangent) > CROSSING else point.turned()
