"""Deciding whether the traits have arrived, or are only moving slowly."""

from typing import NamedTuple

import numpy as np

from evodyn._trajectories.stepping import Stepper

PROBE = 1e-5  # in trait scales
FAINT = 1e-30  # of the strongest selection so far
SINGULAR = 1e-4  # a direction this much weaker than the strongest is not resolved by differences


class Ending(NamedTuple):
    """An outcome, and what else to say of it."""

    outcome: str
    remark: str = ""


def _remaining(stepper: Stepper, slope: np.ndarray, free: np.ndarray) -> tuple[float, float, bool]:
    """Newton's distance to the end point, its error, and whether the point repels."""
    equation, here, scales = stepper.equation, stepper.here, stepper.scales
    velocity = (equation.velocity(here.values, equation.sides(stepper.x)) / scales)[free]
    noise = (equation.noise(here) / scales)[free]
    jacobian = stepper.jacobian(slope)[np.ix_(free, free)]
    # Each trait is judged at its own pace, however slowly it mutates.
    pace = np.abs(jacobian).max(axis=1)
    pace = np.where(pace > 0, pace, 1)
    inverse = np.linalg.pinv(jacobian / pace[:, None], SINGULAR) / pace
    move = -inverse @ velocity
    explained = np.abs(velocity + jacobian @ move) <= noise + 1e-6 * pace * np.abs(move).max()
    rates = np.linalg.eigvals(jacobian)
    repels = (np.real(rates) > 1e-3 * np.abs(rates) + SINGULAR * pace.min()).any()
    distance = np.abs(move).max() if explained.all() else np.inf
    blur = (np.abs(inverse) @ noise).max() if inverse.any() else np.inf
    return float(distance), float(blur), bool(repels)


def is_near_rest(stepper: Stepper, distance: float) -> bool:
    """Whether the interpolant puts an attracting point within `distance` trait scales."""
    free = ~stepper.equation.held(stepper.here, stepper.x)
    if stepper.fresh or not free.any():
        return False
    left, _, repels = _remaining(stepper, stepper.slope, free)
    return left <= distance and not repels


def vanishing(stepper: Stepper) -> tuple[int, np.ndarray, float] | None:
    """The morph whose density is heading for zero soonest, and where and when it would get there.

    None if selection would change much on the way.
    """
    equation, here, scales = stepper.equation, stepper.here, stepper.scales
    system = equation.community.system
    velocity = equation.velocity(here.values, equation.sides(stepper.x))
    density, change = (
        np.bincount(system.owner, entries[: system.n_densities])[equation.morph]
        for entries in (here.state, velocity @ stepper.state_slope)
    )
    with np.errstate(all="ignore"):
        times = np.where(change < 0, -density / change, np.inf)
    first = int(np.argmin(times))
    if stepper.fresh or not np.isfinite(times[first]):
        return None
    move = velocity * times[first]
    moving = np.abs(move / scales) > 0.1 * np.abs(move / scales).max()
    turn = (move @ stepper.slope)[: len(move)]
    if np.linalg.norm((turn * scales)[moving]) > 0.3 * np.linalg.norm(
        (here.gradient * scales)[moving]
    ):
        return None
    return int(equation.morph[first]), stepper.x + move, float(times[first])


def rest_of(stepper: Stepper, cornered: bool = False) -> Ending | None:
    """How the trajectory ends, if it ends here. It is `cornered` if it steps to and fro."""
    equation, here, x = stepper.equation, stepper.here, stepper.x
    free = ~equation.held(here, x)
    velocity = equation.velocity(here.values, equation.sides(x))
    silent = (np.abs(velocity) <= equation.noise(here))[free].all()
    # A rough gradient may never fall within its error, however close its zero.
    patience = 2 if here.precision.random else 10
    stalled = stepper.idle >= patience and is_near_rest(stepper, stepper.resolution)
    # Pressure on a bound counts only if it is more than noise.
    doubtful = (~free & equation.mutable & (np.abs(here.gradient) <= here.error)).any()
    if (silent or stalled) and (free.any() or doubtful) and equation.can_sharpen(here):
        equation.level, stepper.idle = equation.level + 1, min(stepper.idle, 1)
        sharper = equation.read(here.found)
        if not sharper.fault:
            stepper.here = sharper
            stepper.memory = [sharper if s is here else s for s in stepper.memory]
        return rest_of(stepper)
    outcome = "boundary" if (equation.sides(x) * equation.mutable).any() else "converged"
    if not free.any():
        return Ending(outcome)
    if cornered:
        return Ending(outcome, "Selection reverses abruptly there.")
    if not silent and (np.abs(here.gradient) < FAINT * stepper.strongest)[free].all():
        return _look_ahead(stepper, outcome)
    tol = here.found.tol if here.precision.rough else equation.rules.tol
    close = 10 * max(tol, 1e-12) * max(stepper.unit, 0.1) + 4 * stepper.grain
    close = stepper.resolution if stalled else close
    if not silent and not is_near_rest(stepper, close):
        return None
    slope, _ = stepper.probe(0.02 if stepper.rough else PROBE, ahead=False)
    left, blur, repels = _remaining(stepper, slope, free)
    if not silent and (left > 2 * close or repels):
        stepper.slope = slope
        return None
    idle = outcome == "boundary" and len(stepper.trail) > 1 and not here.gradient[free].any()
    if repels and not idle and blur < (1e-2 if stepper.rough else PROBE):
        return Ending(outcome, "This point repels in some direction: a small push would leave it.")
    if left + blur < PROBE / 10 or (stepper.rough and left + blur < 0.02):
        return Ending(outcome, _accuracy(stepper, left + blur + close * stalled))
    return _look_ahead(stepper, outcome)


def _accuracy(stepper: Stepper, distance: float) -> str:
    if distance < 1e-6:
        return ""
    return (
        "The selection gradient is within its error there, which places the end point to about "
        f"± {distance * stepper.scales.max():.1g}."
    )


def _look_ahead(stepper: Stepper, outcome: str) -> Ending | None:
    """Selection is too weak to measure here. See whether it turns back further on."""
    equation, here, x, scales = stepper.equation, stepper.here, stepper.x, stepper.scales
    moves = [(x - past) / scales * ~equation.held(here, x) for past in reversed(stepper.trail)]
    heading = next((move for move in moves if np.abs(move).max() > PROBE), None)
    if heading is None:
        return Ending(outcome, "No selection on the traits can be measured there.")
    heading = heading / np.abs(heading).max() * scales
    for distance in (0.01, 0.03, 0.1, 0.3) if stepper.rough else (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1):
        ahead = np.clip(x + distance * heading, equation.low, equation.high)
        if (other := equation.peek(ahead, here.found)) is None:
            break
        push, doubt = other.gradient @ heading, other.error @ np.abs(heading)
        if push < -doubt:
            return Ending(outcome, _accuracy(stepper, distance))
        revived = push > 2 * doubt + 10 * abs(here.gradient @ heading)
        if revived and distance <= 1e-3:
            return Ending(outcome, "This point attracts from one side only.")
        if revived:
            return Ending("unresolved", "Selection is too weak to measure there, but not beyond.")
    if not here.gradient[heading != 0].any():
        return Ending(outcome, "Selection vanishes from there on.")
    open_ended = np.isinf(np.where(heading > 0, equation.high, equation.low)) & (heading != 0)
    if open_ended.any() and not stepper.rough:
        return Ending("unbounded", "Selection fades as it goes, and does not turn back.")
    return Ending(
        "unresolved", "Selection has become too weak to measure, with no end point in view."
    )
