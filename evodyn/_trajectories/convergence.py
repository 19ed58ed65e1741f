"""Deciding whether the traits have arrived, or are only moving slowly.

Distances are in trait scales.
"""

from typing import NamedTuple

import numpy as np

from evodyn._trajectories.outcomes import Ending, Outcome
from evodyn._trajectories.stepping import Stepper

# The distance to the end point at which the traits have arrived, for each unit of recent motion.
ARRIVED_PER_TOL, LEAST_TOL, LEAST_MOTION = 10, 1e-12, 0.1
WORTH_STATING = 1e-6  # a doubt about the end point
FAINT = 1e-30  # of the strongest selection so far: it is fading, and not crossing zero

# The linear picture of the end point.
SINGULAR = 1e-4  # a direction this much weaker than the strongest is not resolved by differences
UNEXPLAINED = 1e-6  # of the velocity, which Newton's step may leave
SPIRAL = 1e-3  # of an eigenvalue: a real part below this may be a centre's

# Looking ahead.
MOVED = 1e-5  # enough to give a heading
REVIVED = 10  # times the selection here
TOUCHING = 1e-3  # selection that revives this soon has only touched zero


class _Approach(NamedTuple):
    """Newton's `distance` to the end point, its `error`, and whether the point `repels`."""

    distance: float
    error: float
    repels: bool


def _approach(stepper: Stepper, slope: np.ndarray, free: np.ndarray) -> _Approach:
    velocity = (stepper.velocity / stepper.scales)[free]
    noise = (stepper.equation.noise(stepper.here) / stepper.scales)[free]
    jacobian = stepper.jacobian(slope)[np.ix_(free, free)]
    # Each trait is judged at its own pace, however slowly it mutates.
    pace = np.abs(jacobian).max(axis=1)
    pace = np.where(pace > 0, pace, 1)
    inverse = np.linalg.pinv(jacobian / pace[:, None], SINGULAR) / pace
    move = -inverse @ velocity
    distance = np.abs(move).max()
    explained = np.abs(velocity + jacobian @ move) <= noise + UNEXPLAINED * pace * distance
    rates = np.linalg.eigvals(jacobian)
    growing = np.real(rates) > SPIRAL * np.abs(rates) + SINGULAR * pace.min()
    return _Approach(
        distance=float(distance) if explained.all() else np.inf,
        error=float((np.abs(inverse) @ noise).max()) if inverse.any() else np.inf,
        repels=bool(growing.any()),
    )


def is_near_rest(stepper: Stepper, distance: float) -> bool:
    """Whether the interpolant puts an attracting point within `distance`."""
    free = stepper.free
    if stepper.fresh or not free.any():
        return False
    approach = _approach(stepper, stepper.slope, free)
    return approach.distance <= distance and not approach.repels


def rest_of(stepper: Stepper, cornered: bool = False) -> Ending | None:
    """How the trajectory ends, if it ends here. It is `cornered` if it steps to and fro."""
    equation, here = stepper.equation, stepper.here
    free = stepper.free
    silent = bool((np.abs(stepper.velocity) <= equation.noise(here))[free].all())
    # A rough gradient may never fall within its error, however close its zero.
    patience = here.budget.rest_patience
    stalled = stepper.idle >= patience and is_near_rest(stepper, stepper.resolution)
    # Pressure on a bound counts only if it is more than noise.
    in_doubt = free | (equation.mutable & (np.abs(here.gradient) <= here.error))
    if (silent or stalled) and in_doubt.any() and equation.can_sharpen(here):
        stepper.sharpen()
        return rest_of(stepper)

    outcome: Outcome = "boundary" if equation.on_bound(stepper.x).any() else "converged"
    if not free.any():
        return Ending(outcome)
    if cornered:
        return Ending(outcome, corner=True)
    if not silent and (np.abs(here.gradient) < FAINT * stepper.strongest)[free].all():
        return _look_ahead(stepper, outcome)
    close = stepper.resolution if stalled else _arrival_distance(stepper)
    if not silent and not is_near_rest(stepper, close):
        return None

    # The interpolant's slope is a guess from behind. Fresh differences have the last word.
    slope, _ = stepper.probe(stepper.budget.rest_probe, ahead=False)
    approach = _approach(stepper, slope, free)
    if not silent and (approach.distance > 2 * close or approach.repels):
        stepper.slope = slope
        return None
    # A trait that a bound has made idle repels only from residents that are off that bound.
    idle = outcome == "boundary" and len(stepper.trail) > 1 and not here.gradient[free].any()
    if approach.repels and not idle and approach.error < stepper.budget.repeller_within:
        return Ending(outcome, "This point repels in some direction: a small push would leave it.")
    doubt = approach.distance + approach.error
    if doubt < stepper.budget.rest_within:
        return Ending(outcome, _accuracy(stepper, doubt + close if stalled else doubt))
    return _look_ahead(stepper, outcome)


def _arrival_distance(stepper: Stepper) -> float:
    here = stepper.here
    tol = here.found.tol if here.budget.rough else stepper.equation.rules.tol
    share = ARRIVED_PER_TOL * max(tol, LEAST_TOL)
    return share * max(stepper.motion, LEAST_MOTION) + 4 * stepper.grain


def _accuracy(stepper: Stepper, distance: float) -> str:
    if distance < WORTH_STATING:
        return ""
    return (
        "The selection gradient is within its error there, which places the end point to about "
        f"± {distance * stepper.scales.max():.1g}."
    )


def _heading(stepper: Stepper) -> np.ndarray | None:
    """The direction of the last clear motion of the free traits, one scale long."""
    free = stepper.free
    for past in reversed(stepper.trail):
        move = np.where(free, (stepper.x - past) / stepper.scales, 0)
        if np.abs(move).max() > MOVED:
            return move / np.abs(move).max() * stepper.scales
    return None


def _look_ahead(stepper: Stepper, outcome: Outcome) -> Ending:
    """Selection is too weak to measure here. See whether it turns back further on."""
    equation, here = stepper.equation, stepper.here
    heading = _heading(stepper)
    if heading is None:
        return Ending(outcome, "No selection on the traits can be measured there.")
    for distance in stepper.budget.rest_look_ahead:
        ahead = np.clip(stepper.x + distance * heading, equation.low, equation.high)
        other = equation.peek(ahead, here.found)
        if other is None:
            break
        push = other.gradient @ heading
        doubt = other.error @ np.abs(heading)
        if push < -doubt:
            return Ending(outcome, _accuracy(stepper, distance))
        if push > 2 * doubt + REVIVED * abs(here.gradient @ heading):
            if distance <= TOUCHING:
                return Ending(outcome, "This point attracts from one side only.")
            return Ending("unresolved", "Selection is too weak to measure there, but not beyond.")

    moving = heading != 0
    if not here.gradient[moving].any():
        return Ending(outcome, "Selection vanishes from there on.")
    limits = np.where(heading > 0, equation.high, equation.low)
    if np.isinf(limits[moving]).any() and not stepper.budget.rough:
        return Ending("unbounded", "Selection fades as it goes, and does not turn back.")
    return Ending(
        "unresolved", "Selection has become too weak to measure, with no end point in view."
    )
