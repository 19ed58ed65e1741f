"""Slow, straight approaches, which an orbit would take millions of steps to make.

Successive returns that barely differ trace the flow dx/dτ = residual(x), and so does a stiff flow
itself. Pseudo-transient continuation follows that in a few dozen solves. The path decides the
basin, so here its steps are under error control, and `shadowing.py` carries their errors along.

That only moves the orbit: the verdict still comes from following it afterwards.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evodyn._ecology.attraction import offset
from evodyn._ecology.newton import Root
from evodyn._ecology.residuals import Equation, Residual
from evodyn._ecology.run import LIGHT, Run
from evodyn._ecology.shadowing import Shadow
from evodyn._numerics.linalg import eigenvalues, identity, inverse, times
from evodyn._numerics.pseudo_transient import Linearisation, Step, continue_to_root
from evodyn._numerics.tables import Table, largest, length, take

# Distances are in the equation's coordinates. Times τ are in returns, or in a flow's plain steps.

# When it is tried.
MAX_CONTINUATIONS = 6  # of one orbit
FLOW_PATIENCE = 250  # the length of a round before it is
MAP_PATIENCE = 1500
LIGHT_MAP_FACTOR = 32  # in that patience, for one morph of a map that is quicker to iterate
LONG_RETURN = 16  # periods of the forcing, beyond which a return may be part of an invariant loop
LONG_RETURN_FACTOR = 16  # in that patience, for such a return among several morphs
LEAST_LAPS = 20  # that the orbit has made, so that its fast modes have died away
SLOW = 0.02  # the most that it may move in one return
CLEAR = 3  # times its uncertainty that a residual must be, to give a direction
TURNING = 0.1  # Im² / |Re| of a slow mode whose turning the implicit steps would wrongly damp
SETTLING_RETURNS = 3  # plain ones, in which the fast modes and the period settle first

# Its steps.
ERROR = 0.01  # of one
STRIDE_SHARE = 0.6  # and at most this share of its own length
WIDE_RETURN = 4  # periods, beyond which that error is a share of the orbit's own extent
REFINEMENT = 8  # how many times more steps it takes, if the first leave the basin in doubt
MAX_STEPS = 400  # before that
FIRST_TIME = 10
LONGEST = 30.0  # distance
SAFETY = 0.85  # of the next time that the error would allow
LEAST_FACTOR = 0.2  # in the time, from one step to the next
MOST_FACTOR = 10.0
FAILURE_FACTOR = 0.25  # after a step that was not finite
LEAST_REACH_FACTOR = 0.5  # in the distance
MOST_REACH_FACTOR = 2  # for a step that is longer than its error may be
RECOVERY = 1.2  # of that limit with each step, after a refusal has set it to 1
TOO_FAR_FACTOR = 0.7  # in the time of a step that is out of reach
OUTLASTING_FACTOR = 0.4  # and of one that outlasts a growing mode

# The way back to the slow manifold, after a long step.
BRIEF = 30.0  # the time in which the fast modes die away
LONG_STEP = 10 * BRIEF
SIDESTEP = 0.3  # of the step: the most that this way may be
ASTRAY = 3  # the distance by which the residual there could throw the next step

# Where it ends.
HORIZON = 1e13  # the longest time of a step
WORTHWHILE = 3  # the least, which grows by as much with each step, up to BRIEF
DEEP = 110.0  # e-folds from its peak, beyond which an entry is known to be fading or exploding
CIRCLING = 3  # times its distance from the start that an orbit has travelled, if it goes round
LEAST_CIRCLE = 1e-4
STOPPED = 1e-5  # a step so short that Newton's method can take over
NEWTONIAN = 0.7  # of the error allowed: a Newton step has half its length for an error
LEAST_SPEED = 0.1  # A cycle that is slower, and has lost half its speed, is becoming a point.
BESIDE = 1e-3  # the distance from a root at which it has ended there


def is_worth_continuing(run: Run, lag: np.ndarray, residual: Residual) -> np.ndarray:
    """Which orbits have been followed for long enough, and would not get far in one more round."""
    assert residual.lap is not None
    steps = residual.lap.steps
    waited = (run.length > _patience(run, lag)) & (run.steps > LEAST_LAPS * steps)
    # A free cycle's lag is from the start of the probe. Only a drift across the flow counts.
    drift = largest(residual.value)
    in_a_round = drift * run.length / steps
    is_slow = np.isfinite(residual.size) & (drift < SLOW) & (in_a_round < 1)
    return waited & is_slow & may_continue(run) & run.open & ~run.moved


def may_continue(run: Run) -> np.ndarray:
    return run.continuations < MAX_CONTINUATIONS


def _patience(run: Run, lag: np.ndarray) -> np.ndarray:
    system = run.system
    patience = MAP_PATIENCE if system.discrete else FLOW_PATIENCE
    is_brief = system.free | (lag <= LONG_RETURN * run.timing.strobe)
    # A long near return is part of an invariant loop, unless one morph is excluding another.
    if max(system.morphs) > 1:
        return np.where(is_brief, patience, LONG_RETURN_FACTOR * patience)
    if system.discrete and system.cost < LIGHT:
        patience *= LIGHT_MAP_FACTOR
    return np.where(is_brief, patience, np.inf)


def ended_beside(run: Run, equation: Equation, root: Root) -> np.ndarray:
    """Whether a continuation led to each root. At a bifurcation, its linear terms tell nothing."""
    if root.residual.delay is not None:
        return np.zeros(len(root.lag), bool)
    is_near = largest(offset(equation, root)) < BESIDE
    return (run.continuations > 0) & is_near & (root.nullity == 0)


def continue_slow_orbits(run: Run, equation: Equation, lag: np.ndarray, residual: Residual) -> None:
    """Move the orbits that are slow as far as can be seen.

    An orbit stays where it is if even fine steps leave its basin in doubt.
    """
    start = _settled(run, equation, lag, residual)
    tried = _is_slow_and_straight(equation, start.point.residual, start.unit)
    ends = start.point.x.copy()
    moved = np.zeros_like(tried)
    doubtful = tried.copy()
    # A flow's own implicit steps are exact, and cheaper than a fine continuation.
    for fineness in (1,) if equation.is_rate else (1, REFINEMENT):
        rows = np.flatnonzero(doubtful)
        if not len(rows):
            break
        paths = _Paths(start.take(rows), fineness)
        continue_to_root(paths, FIRST_TIME * start.unit[rows], MAX_STEPS * fineness)
        ends[:, rows] = paths.ends
        moved[rows] = paths.moved
        doubtful[rows] = paths.doubtful
    moved &= ~doubtful

    if residual.delay is not None:
        run.oscillated = run.oscillated | moved
    run.continuations = run.continuations + (moved | doubtful)
    if not equation.is_rate:  # Returns are costly, so what got nowhere is not tried again.
        futile = tried & ~moved & ~doubtful
        run.continuations = np.where(futile, MAX_CONTINUATIONS, run.continuations)
    run.move(moved, equation.coordinates.with_active(ends))


@dataclass
class _Point(Table):
    x: np.ndarray
    lag: np.ndarray
    residual: Residual

    def stepped(self, equation: Equation, step: np.ndarray) -> "_Point":
        """A step that is NaN is none. A free cycle's period follows, by a factor of at most 2."""
        change = np.nan_to_num(self.residual.lag_change(step))
        lag = self.lag + np.clip(change, -self.lag / 2, self.lag)
        x = self.x + np.nan_to_num(step)
        return _Point(x, lag, equation(x, lag))


@dataclass
class _Start(Table):
    equation: Equation
    point: _Point
    unit: np.ndarray  # the time τ of a plain step or return
    wide: np.ndarray  # whether its errors are measured against its extent


def _settled(run: Run, equation: Equation, lag: np.ndarray, residual: Residual) -> _Start:
    point = _Point(equation.coordinates.parked, lag, residual)
    unit = run.pace
    if not equation.is_rate:
        unit = np.ones(len(lag))
        for _ in range(SETTLING_RETURNS):
            point = point.stepped(equation, point.residual.value * (point.residual.size < SLOW))
    wide = point.lag > WIDE_RETURN * run.timing.strobe
    return _Start(equation, point, unit, wide)


def _is_slow_and_straight(equation: Equation, residual: Residual, unit: np.ndarray) -> np.ndarray:
    """Implicit steps would damp the turning of any other orbit."""
    speed = length(residual.value)
    is_moving = residual.size > CLEAR * residual.uncertainty
    is_slow = is_moving & (speed * unit < SLOW * np.minimum(residual.speed, 1))
    if equation.is_rate or not is_slow.any():
        return is_slow
    values = eigenvalues(residual.jacobian)
    turns = np.imag(values) ** 2 > TURNING * np.abs(np.real(values)) + residual.zero_rate
    turns_slowly = (turns & (np.abs(values) < SLOW)).any(0)
    acceleration = length(times(residual.jacobian, residual.value))
    is_steady = acceleration < SLOW * speed + CLEAR * residual.uncertainty
    return is_slow & is_steady & ~turns_slowly


@dataclass
class _Front(Table):
    """The rows that go on."""

    rows: np.ndarray
    equation: Equation
    point: _Point
    shadow: Shadow
    first_x: np.ndarray
    unit: np.ndarray
    wide: np.ndarray
    least_speed: np.ndarray
    travelled: np.ndarray
    reach: np.ndarray  # the longest step that may be tried
    reach_factor: np.ndarray  # the most by which that may grow


class _Trial(NamedTuple):
    """How a step went."""

    stride: np.ndarray  # its length
    accepted: np.ndarray
    ratio: np.ndarray  # its error over the most that is allowed, or NaN
    excess: np.ndarray  # the ratio by which the next step is chosen


class _Paths:
    """A `Problem` of pseudo-transient continuation.

    For each row it keeps where it `ends`, whether it `moved` anywhere, and whether it is `doubtful`
    that it is still in its basin.
    """

    def __init__(self, start: _Start, fineness: int) -> None:
        count = len(start.point.lag)
        self.ends = start.point.x.copy()
        self.moved = np.zeros(count, bool)
        self.doubtful = np.zeros(count, bool)
        self._fineness = fineness
        self._steps = 0
        self._front = _Front(
            rows=np.arange(count),
            equation=start.equation,
            point=start.point,
            shadow=Shadow(np.zeros(start.point.x.shape), np.zeros(count)),
            first_x=start.point.x.copy(),
            unit=start.unit,
            wide=start.wide,
            least_speed=np.full(count, np.minimum(start.point.residual.speed / 2, LEAST_SPEED)),
            travelled=np.zeros(count),
            reach=np.full(count, LONGEST),
            reach_factor=np.full(count, MOST_FACTOR),
        )

    def linearised(self) -> Linearisation:
        residual = self._front.point.residual
        return Linearisation(residual.value, residual.jacobian, self._front.reach)

    def shortened(self, h: np.ndarray, outlasts: np.ndarray) -> np.ndarray:
        return h * np.where(outlasts, OUTLASTING_FACTOR, TOO_FAR_FACTOR)

    def take(self, step: Step) -> np.ndarray:
        front = self._front
        self._steps += 1
        trial = self._tried(step)
        h = step.h * self._adapt(trial)

        displacement = np.where(front.equation.coordinates.active, front.point.x - front.first_x, 0)
        circling = front.travelled > CIRCLING * length(displacement) + LEAST_CIRCLE
        self.ends[:, front.rows] = front.point.x
        self.moved[front.rows] = (front.travelled > 0) & ~circling
        self.doubtful[front.rows] = front.shadow.exposure > 0

        # Steps of a few returns cost more than following the orbit itself.
        pays = h > min(WORTHWHILE * self._steps, BRIEF) * front.unit
        going = pays & (h < HORIZON * front.unit) & ~circling & ~self._has_ended(trial)
        if going.any():
            self._front = front.take(going)
        return h[going]

    def _tried(self, step: Step) -> _Trial:
        """The rows whose step is accurate enough move to its end."""
        front = self._front
        equation = front.equation
        here = front.point
        resolvent = inverse(step.matrix)
        stride = largest(step.change)
        ahead = here.stepped(equation, step.change)
        if not equation.is_rate:
            _return_to_slow_manifold(equation, ahead, resolvent, step.h, stride)

        # The difference from the trapezoidal rule, with its fast modes filtered out.
        difference = times(resolvent, ahead.residual.value - here.residual.value)
        error = np.where(equation.coordinates.active, difference, 0) / 2
        size = largest(error)
        tol = self._tolerance()
        ratio = size / np.minimum(tol, STRIDE_SHARE * stride)
        ratio = np.where(np.isfinite(ahead.residual.size), ratio, np.nan)
        accepted = ratio <= 1

        here.put(accepted, ahead.take(accepted))
        shadow = front.shadow.followed(here.residual, resolvent, step.h, step.change, error)
        front.shadow.put(accepted, shadow.take(accepted))
        front.travelled += np.where(accepted, length(step.change), 0)
        return _Trial(stride, accepted, ratio, excess=np.where(accepted, size / tol, ratio))

    def _tolerance(self) -> np.ndarray | float:
        """The method is of the first order, so its error falls as the square of its step."""
        lap = self._front.point.residual.lap
        scale = np.where(self._front.wide, 2 * lap.extent, 1) if lap else 1
        return ERROR * scale / self._fineness**2

    def _adapt(self, trial: _Trial) -> np.ndarray:
        """Set the reach of the next step, and return the factor in its time.

        Beside a growing mode, a little more time makes a far longer step. So both are limited.
        """
        front = self._front
        factor = np.clip(SAFETY / np.sqrt(trial.excess), LEAST_FACTOR, MOST_FACTOR)
        factor = np.where(np.isnan(trial.ratio), FAILURE_FACTOR, factor)
        reach = trial.stride * np.clip(factor, LEAST_REACH_FACTOR, front.reach_factor)
        front.reach = np.minimum(reach, LONGEST)
        recovered = RECOVERY * np.where(trial.accepted, front.reach_factor, 1)
        most = np.where(trial.stride < ERROR, MOST_FACTOR, MOST_REACH_FACTOR)
        front.reach_factor = np.minimum(recovered, most)
        return factor

    def _has_ended(self, trial: _Trial) -> np.ndarray:
        front = self._front
        coordinates = front.equation.coordinates
        residual = front.point.residual
        from_peak = largest(
            front.point.x - front.equation.peak, coordinates.active & coordinates.is_log
        )
        at_root = residual.size <= residual.uncertainty
        stopped = trial.accepted & (trial.stride < STOPPED) & (trial.ratio > NEWTONIAN)
        keeps_speed = residual.speed > front.least_speed
        return at_root | stopped | (from_peak > DEEP) | front.shadow.is_lost | ~keeps_speed


def _return_to_slow_manifold(
    equation: Equation, point: _Point, resolvent: np.ndarray, h: np.ndarray, stride: np.ndarray
) -> None:
    """Let the fast modes decay, in place, where a long straight step has left the curved way.

    Off it, the Jacobian's error would swamp the slow rate.
    """
    residual = point.residual
    brief = inverse(identity(len(point.x)) / BRIEF - residual.jacobian)
    back = times(brief, residual.value) * equation.coordinates.active
    is_astray = residual.size * np.abs(resolvent).max((0, 1)) > ASTRAY
    off = is_astray & (h > LONG_STEP) & (largest(back) < SIDESTEP * stride)
    if off.any():
        point.put(off, point.take(off).stepped(equation.take(off), take(back, off)))
