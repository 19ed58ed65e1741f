"""Reading the selection gradient at a point of a trait space, and beside it."""

from collections.abc import Iterable, Sequence

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._invasion.measuring import Effort
from evodyn._strategies.batching import Search, together
from evodyn._strategies.corners import rounded
from evodyn._strategies.records import Differences, Reading, Sample, Unviable
from evodyn._strategies.requests import FAIR, SKETCH, Gradient, Settle
from evodyn._strategies.trait_space import TraitSpace

NEAREST = 1e-10  # scales: a change of sign that lies closer to a point is a jump at that point
ROOM_SHARE = 0.01  # of the distance to a bound, over which the gradient there often changes
OFF_CORNER = 1e-5  # scales
CORNER_STEP = 3e-7  # scales, of a difference that stays on that side
BEND = 100.0  # the relative change of a Jacobian over one scale, at most, away from folds
SAMPLED_SHARE = 0.08  # of itself, to which the gradient is sampled at the far end of a difference
CLOSE_MORPHS = 0.1  # scales: between closer morphs, the gradient changes over their distance


def fair(space: TraitSpace) -> Effort:
    """The effort for a sample that was too short to give a sign."""
    return FAIR._replace(most=min(FAIR.most, space.plan.effort.most))


def read_all(
    space: TraitSpace,
    points: Sequence[np.ndarray],
    nears: Sequence[Reading | None],
    effort: Effort | None = None,
) -> Search[list[Sample]]:
    """The gradient at each point. Its residents start from those near, or from the user's start.

    By default, a sample is lengthened only if its sign is in doubt.
    """
    if not len(points):
        return []
    points = list(map(space.simplices.normalised, points))
    pairs = zip(points, nears, strict=True)
    samples = yield [Settle(space, x, near.found if near else None) for x, near in pairs]
    due = [at for at, found in enumerate(samples) if isinstance(found, Resident)]
    residents = list(samples)
    for attempt in (effort,) if effort else (SKETCH, fair(space)):
        if due:
            answers = yield [Gradient(space, points[at], residents[at], attempt) for at in due]
            for at, answer in zip(due, answers, strict=True):
                samples[at] = answer
        due = [at for at in due if _in_doubt(samples[at])]
    due = [at for at, near in enumerate(nears) if near and near.rounded]
    if due := [at for at in due if isinstance(samples[at], Reading)]:
        answers = yield from together(rounded(space, samples[at]) for at in due)
        for at, answer in zip(due, answers, strict=True):
            samples[at] = answer
    return samples


def _in_doubt(sample: Sample) -> bool:
    return isinstance(sample, Reading) and sample.precision.random and not sample.sign.all()


def read(
    space: TraitSpace, x: np.ndarray, near: Reading | None, effort: Effort | None = None
) -> Search[Reading]:
    """`read_all` at one point. It raises `Unviable`."""
    (sample,) = yield from read_all(space, [x], [near], effort)
    if isinstance(sample, Unviable):
        raise sample
    return sample


def measured(space: TraitSpace, reading: Reading, effort: Effort) -> Search[Reading]:
    """The plain gradient among the same residents, with another effort."""
    (sample,) = yield [Gradient(space, reading.x, reading.found, effort)]
    if isinstance(sample, Unviable):
        raise sample
    return sample


def beside(
    space: TraitSpace, reading: Reading, entry: int, side: float, steps: Sequence[float] = ()
) -> Search[Reading | None]:
    """The nearest reading with one entry moved to a side at which selection on it is clear."""

    def clear_at(step: float) -> Search[Reading | None]:
        x = space.nudged(reading.x, entry, side * step)
        (sample,) = yield from read_all(space, [x], [reading])
        return sample if isinstance(sample, Reading) and sample.sign[entry] else None

    for step in steps or space.budget(reading.found).side_steps:
        if other := (yield from clear_at(step)):
            turned = other.sign[entry] == -reading.sign[entry]
            if turned and not reading.precision.random:  # A zero may lie in between.
                return (yield from clear_at(NEAREST)) or other
            return other
    return None


def sign_beside(space: TraitSpace, reading: Reading, entry: int, side: float) -> Search[float]:
    """The direction of selection on one entry when it is moved a little, or 0 if unclear."""
    other = yield from beside(space, reading, entry, side)
    return other.sign[entry] if other else 0.0


def held_entries(space: TraitSpace, reading: Reading) -> Search[np.ndarray]:
    """The entries on a bound that selection does not move off it, or brings straight back."""
    inward = space.inward(reading.x)
    held = inward != 0
    # The gradient jumps at a bound where the patches come apart, as at no dispersal.
    for entry in np.flatnonzero(held & (reading.sign == inward)).tolist():
        sign = yield from sign_beside(space, reading, entry, inward[entry])
        held[entry] = sign == -inward[entry]
    return held


def differences(
    space: TraitSpace, reading: Reading, entries: Iterable[int], *, central: bool = False
) -> Search[Differences]:
    """The Jacobian's columns for these entries. The others are left at zero.

    Where a step leaves the bounds or meets residents that are not viable, it goes the other way.
    """
    budget = space.budget(reading.found)
    dependent = space.simplices.dependent(reading.x)
    entries = [entry for entry in entries if not dependent[entry]]
    central = central and not reading.corners
    closeness = np.clip(space.gaps(reading.x).min(initial=np.inf) / CLOSE_MORPHS, 0.01, 1)
    step = closeness * (budget.central_step if central else budget.step)
    effort = fair(space)._replace(share=SAMPLED_SHARE) if reading.precision.random else None
    if reading.corners and entries:
        step = CORNER_STEP
        reading = yield from _off_the_corners(space, reading)
    room = np.minimum(reading.x - space.low, space.high - reading.x) / reading.scale

    def quotient(entry: int, steps: float) -> Search[np.ndarray | Unviable]:
        """The difference quotient and its noise."""
        wanted = steps * (min(step, ROOM_SHARE * room[entry]) if central else step)
        x = space.nudged(reading.x, entry, wanted)
        length = space.length_of_nudge(reading.x, x, entry)
        if abs(length) < abs(wanted) / 2 or not length:
            return Unviable(f"At {space.describe(x)} the bounds leave no room for a step.")
        (other,) = yield from read_all(space, [x], [reading], effort)
        if isinstance(other, Unviable):
            return other
        noise = other.slope_error + reading.slope_error
        return np.array([(other.slope - reading.slope) / length, noise / abs(length)])

    def column(entry: int) -> Search[np.ndarray]:
        """The value, the noise, and the truncation if two steps show it."""
        if central:
            # Steps of unequal length also show the truncation of an odd function.
            ahead, behind = yield from together([quotient(entry, 1), quotient(entry, -2)])
            if not (isinstance(ahead, Unviable) or isinstance(behind, Unviable)):
                value, noise = (2 * ahead + behind) / 3
                return np.array([value, noise, np.abs(ahead[0] - behind[0])])
            found = behind if isinstance(ahead, Unviable) else ahead
            if not isinstance(found, Unviable):  # So near an edge, the gradient may bend any way.
                return np.array([*found, np.abs(found[0])])
        else:
            found = yield from quotient(entry, 1)
            if isinstance(found, Unviable):
                found = yield from quotient(entry, -1)
        if isinstance(found, Unviable):
            raise found
        return np.array([*found, np.nan * found[0]])

    table = np.zeros((3, len(reading.gradient), len(reading.x)))
    for entry, found in zip(entries, (yield from together(map(column, entries))), strict=True):
        table[..., entry] = found
    value, noise, truncation = table
    # A one-sided difference cannot show its own truncation.
    usual = min(BEND * step, 0.1) * np.abs(value).max(axis=1, keepdims=True)
    truncation = np.where(np.isnan(truncation), usual, truncation)
    for group in space.simplices.groups:  # Scaling all the shares changes nothing.
        (largest,) = group[dependent[group]]
        ratios = reading.x[group] / reading.x[largest]
        value[:, largest] = -value[:, group] @ ratios
        for error in noise, truncation:
            error[:, largest] = error[:, group] @ ratios
    return Differences(value, noise, truncation, central)


def _off_the_corners(space: TraitSpace, reading: Reading) -> Search[Reading]:
    """A reading on the resident's own side of each, since the ecology too may have a corner."""
    step = np.zeros(len(reading.x))
    for corner in reading.corners:
        slope = corner.slopes[0] * (space.inward(reading.x)[corner.entries] == 0)
        step[corner.entries] = -OFF_CORNER * slope / (np.abs(slope).max() or 1)
    return read(space, space.moved(reading.x, step), reading)
