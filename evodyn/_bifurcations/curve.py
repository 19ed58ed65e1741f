"""The curve that a singular strategy traces as a parameter changes, one step at a time."""

import copy
from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._errors import ConvergenceError
from evodyn._invasion.selection import Selection
from evodyn._model.community import Community
from evodyn._strategies.broyden import Stalled, least_squares
from evodyn._strategies.strategy import Strategy
from evodyn._strategies.trait_space import FAIR, Rest, TraitSpace

INSIDE = 1e-7  # of a trait's scale: on the bound itself, the gradient may jump
JUMP = 0.2  # the largest relative change of mean density in one step
FELT = 0.01  # the relative change in the others by which a newcomer shows that it has jumped
STRAIGHT = 0.95  # the cosine of the most that the curve may turn between two waypoints
CORNER = 1e-5  # a step so short that a turn in it is a corner


class Changed(ConvergenceError):
    """A step that met another attractor."""


class Waypoint(NamedTuple):
    """A point of the curve. The last entry of `reading.x` is the parameter.

    `jacobian` and the unit `tangent` are per unit of each entry's scale.
    """

    reading: Selection
    held: np.ndarray
    jacobian: np.ndarray
    tangent: np.ndarray

    @property
    def x(self) -> np.ndarray:
        return self.reading.x

    @property
    def found(self) -> Resident:
        return self.reading.found


def differs(one: Resident, other: Resident) -> bool:
    """Whether two attractors are of different kinds, populations or multiples of a period."""
    if (one.kind, one.lost) != (other.kind, other.lost):
        return True
    if one.kind != "cycle":
        return False
    ratio = abs(np.log(one.period / other.period))
    return bool(ratio > (1e-9 if one.system.discrete else 0.4))


def _moments(found: Resident) -> np.ndarray:
    """The mean and standard deviation of each entry."""
    return np.array([found.entries("means"), np.sqrt(np.maximum(found.entries("variances"), 0))])


def _absent(found: Resident) -> np.ndarray:
    """The entries of the populations that have died out."""
    absent = found.verdict.vanished.copy()
    for part, lost in zip(found.system.entry_slices, found.verdict.lost, strict=False):
        absent[part] = lost
    return absent


class Curve(TraitSpace):
    """A trait space with one more entry: a parameter, or a trait that does not evolve."""

    def __init__(self, space: TraitSpace, parameter: str, ends: tuple[float, float]) -> None:
        vars(self).update(vars(space))
        self.plain, self.parameter = space, parameter
        self.low, self.high = np.append(space.low, min(ends)), np.append(space.high, max(ends))
        self.scale = np.append(space.scale, abs(ends[1] - ends[0]))
        self.origin = np.append(space.origin, ends[0])
        self.largest = np.zeros(space.base.system.n_entries)  # mean densities met so far
        self.absent = np.zeros(len(self.largest), bool)  # and entries that have been lost

    def community(self, x: np.ndarray) -> Community:
        traits = {**self.base.traits, **self.split(x)}
        if self.parameter in traits:
            model = self.base.model.with_traits(**{self.parameter: x[-1]})
            traits[self.parameter] = np.full(np.shape(traits[self.parameter]), x[-1])
            return Community(model, traits)
        return Community(self.base.model.with_params(**{self.parameter: x[-1]}), traits)

    def describe(self, x: np.ndarray) -> str:
        return f"{self.parameter} = {x[-1]:.7g}, {super().describe(x)}"

    def strategy(self, reading: Selection, held: np.ndarray) -> Strategy:
        space = copy.copy(self.plain)
        space.base = reading.found.community
        return Strategy(space, Rest(reading._replace(x=reading.x[:-1]), held), FAIR)

    def distance(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(np.linalg.norm((x - y) / self.scale))

    def jumps(self, one: Resident, other: Resident) -> bool:
        """Whether densities, or their swings, differ by too much for neighbours on one branch."""
        rows = (
            1 if one.precision.random or other.precision.random else 2
        )  # a sample's swings are too noisy
        before, after = _moments(one)[:rows], _moments(other)[:rows]
        size = np.maximum(self.largest, np.maximum(np.abs(before), np.abs(after)).max(axis=0))
        noise = 2 * (one.entries("mean_error") + other.entries("mean_error"))
        change = np.abs(after - before).max(axis=0) - noise
        system, usual = self.base.system, np.abs(self.base.start_entries(None))
        shares, newcomers = [0.0], [0.0]
        for index, part in enumerate(system.entry_slices):
            # A variable may pass through zero, and a population may only just have appeared.
            new = self.absent[part].any() or (_absent(one) | _absent(other))[part].any()
            sizeless = new or index >= len(system.morphs)
            if (scale := max(size[part].max(), usual[part].max() * sizeless)) > 0:
                (newcomers if new else shares).append(change[part].max() / scale)
        # Near its threshold a population multiplies in any step. It jumps only if that is felt.
        return max(shares) > JUMP or (max(newcomers) > JUMP and max(shares) > FELT)

    def note(self, found: Resident) -> None:
        """Remember the sizes and the absences at a point of the curve."""
        self.largest = np.maximum(self.largest, np.abs(found.entries("means")))
        self.absent = self.absent | _absent(found)

    def waypoint(self, reading: Selection, held: np.ndarray, heading: np.ndarray) -> Waypoint:
        """A point with its tangent, which lies on the side of `heading`."""
        moving = np.append(~held, True)
        jacobian = self.differences(reading, np.flatnonzero(moving) if (~held).any() else ())
        block = jacobian[~held][:, moving]
        tangent = np.where(moving, heading, 0.0)
        tangent[moving] -= least_squares(block, block @ tangent[moving])
        if np.linalg.norm(tangent) < 1e-9:
            tangent[moving] = np.linalg.svd(np.vstack([block, 0 * tangent[moving]]))[2][-1]
        return Waypoint(reading, held, jacobian, tangent / np.linalg.norm(tangent))

    def correct(
        self, x: np.ndarray, normal: np.ndarray, near: Waypoint, reach: float, strict: bool = False
    ) -> Selection:
        """The point of the curve in the plane through `x`, within `reach` of it.

        If `strict`, no resident on the way may have another attractor than `near`.
        """
        free, moving = ~near.held, np.append(~near.held, True)
        measured, jacobian, last = near.jacobian, near.jacobian.copy(), np.inf

        def read(x: np.ndarray, start: Selection) -> Selection:
            reading = self.read(x, start)
            if strict and (
                differs(near.found, reading.found) or self.jumps(near.found, reading.found)
            ):
                raise Changed(f"At {self.describe(x)} the resident settles on another attractor.")
            return reading

        here = read(x, near.reading)
        for _ in range(14):
            excess = (np.abs(here.gradient) - here.error)[free]
            if (excess <= 1e-3 * min(self.tol, 1e-8) * np.abs(measured[free]).sum(axis=1)).all():
                return here
            step = np.zeros(len(x))
            matrix = np.vstack([jacobian[free], normal])[:, moving]
            step[moving] = least_squares(matrix, np.append(-here.gradient[free], 0))
            step[np.abs(normal) == 1] = 0
            length = float(np.linalg.norm(step))
            if length > 0.7 * last or self.distance(here.x + step * self.scale, x) > reach:
                if measured is not near.jacobian:
                    break
                measured = self.differences(here, np.flatnonzero(moving))
                jacobian, last = measured.copy(), np.inf
                continue
            there = read(here.x + step * self.scale, here)
            step = (there.x - here.x) / self.scale
            if not step.any():
                if length < 1e-9:  # the limit of rounding
                    return here
                break
            if not there.found.precision.random:
                surprise = there.gradient - here.gradient - jacobian @ step
                jacobian += np.outer(surprise, step) / (step @ step)
            here, last = there, length
        raise Stalled(f"No singular strategy lies just beyond {self.describe(near.x)}.")

    def step(self, here: Waypoint, length: float, strict: bool = False) -> Waypoint:
        """The next point. A step ends early at the end of the range, or just inside a bound."""
        margin = np.append(INSIDE * self.scale[:-1], 0)
        walls = np.where(here.tangent > 0, self.high - margin, self.low + margin)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(here.tangent != 0, (walls - here.x) / self.scale / here.tangent, np.inf)
        wall, normal = int(np.argmin(room)), here.tangent
        x = here.x + length * here.tangent * self.scale
        if room[wall] < 1.2 * length:
            length, normal = abs(room[wall]), np.eye(len(x))[wall]
            x = here.x + room[wall] * here.tangent * self.scale
            x[wall] = walls[wall]
        random = here.found.precision.random
        reach = 2 * length + (0.1 if random else 1e-6)
        reading = self.correct(x, normal, here, reach, strict)
        if self.jumps(here.found, reading.found):
            raise Changed(f"At {self.describe(x)} the resident settles on another attractor.")
        there = self.waypoint(reading, here.held, here.tangent)
        turned = (
            there.tangent @ here.tangent < STRAIGHT or self.distance(reading.x, x) > 0.2 * length
        )
        if turned and not random and not differs(here.found, there.found):
            if length > CORNER:
                raise Stalled(f"The strategy turns sharply at {self.describe(here.x)}.")
            there = self._oriented(there, here)
        return self._oriented(there, here) if differs(here.found, there.found) else there

    def hop(self, here: Waypoint, length: float) -> Waypoint:
        """A point beyond a corner, where the curve may set off in any direction."""
        ahead = self.read(here.x + length * here.tangent * self.scale, here.reading)
        beyond = self._oriented(self.waypoint(ahead, here.held, here.tangent), here)
        x = np.clip(here.x + 2 * length * beyond.tangent * self.scale, self.low, self.high)
        reading = self.correct(x, beyond.tangent, beyond, 2 * length)
        return self._oriented(self.waypoint(reading, here.held, beyond.tangent), here)

    @staticmethod
    def _oriented(point: Waypoint, like: Waypoint) -> Waypoint:
        """Round a corner, selection keeps pointing the same way on each side of the curve."""

        def hand(one: Waypoint) -> float:
            matrix = np.vstack([one.jacobian[~one.held], one.tangent])
            return np.linalg.slogdet(matrix[:, np.append(~one.held, True)])[0]

        if (
            point.found.precision.random
            or like.found.precision.random
            or hand(point) * hand(like) >= 0
        ):
            return point
        # Where the curve goes straight on, it has only crossed another.
        straight = abs(point.tangent @ like.tangent) > 0.999
        return point if straight else point._replace(tangent=-point.tangent)

    def between(self, a: Waypoint, b: Waypoint, share: float) -> Selection:
        """The point of the curve that lies over this share of the chord from `a` to `b`."""
        if share in (0, 1):
            return (b if share else a).reading
        chord = (b.x - a.x) / self.scale
        length = float(np.linalg.norm(chord))
        bow = (1 - share) * (a.tangent * length - chord) - share * (b.tangent * length - chord)
        bow -= chord * (bow @ chord) / length**2
        smooth = a.tangent @ b.tangent > 0.9
        x = a.x + share * (chord + (1 - share) * bow * smooth) * self.scale
        reach = 2 * length + 0.1 * a.found.precision.random
        return self.correct(x, chord / length, a if share < 0.5 else b, reach)

    def pull(self, reading: Selection, entry: int) -> float:
        """The gradient that draws a held entry off its bound, or 0 if its error hides it."""
        inward = self.inward(reading.x)[entry]
        beside, shares = reading, [3e-2] if reading.precision.random else [INSIDE, 1e-5, 1e-3]
        if reading.sign[entry] == inward and self.held(reading)[entry]:
            return -abs(reading.gradient[entry])  # drawn off the bound, but straight back
        while not beside.sign[entry] and shares:
            x = reading.x.copy()
            x[entry] += inward * shares.pop(0) * self.scale[entry]
            beside = self.read(x, reading)
        return inward * beside.gradient[entry] * abs(beside.sign[entry])

    def at_wall(self, point: Waypoint) -> np.ndarray:
        """The entries that have come to a bound, or to the end of the parameter's range."""
        walls = np.where(point.tangent > 0, self.high, self.low)
        margin = np.append(10 * INSIDE * self.scale[:-1], 0)
        return (np.abs(walls - point.x) <= margin) & (point.tangent != 0)
