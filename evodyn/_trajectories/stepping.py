"""Steps along a trajectory, at one solve each.

The path is predicted on an interpolant of the residents solved so far. The resident at its end is
solved and joins them, and the path is integrated again. The gap between the two paths is the error
of the step. Each such attempt has a `_Verdict`, which ends the step or shapes the next attempt.
Distances are in trait scales.
"""

from collections import deque
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from evodyn._errors import ModelError
from evodyn._invasion.budget import Budget
from evodyn._invasion.path_budget import CLOSED, ROUGH, PathBudget
from evodyn._trajectories.canonical import Canonical
from evodyn._trajectories.changes import is_only_steep, same_kind, state_jumps
from evodyn._trajectories.cliffs import drop_between
from evodyn._trajectories.interpolant import Interpolant, neighbours
from evodyn._trajectories.outcomes import Stuck
from evodyn._trajectories.path import Path, velocity_slope
from evodyn._trajectories.samples import Sample
from evodyn._trajectories.step_size import LONGEST, StepSize

# Accuracy.
ERROR_PER_TOL = 100  # a step's error, as a share of the recent motion
MOST_ERROR = 1e-2
INTEGRATION = 1e-3  # the share of a step's error, or of its length, that its integration may take
CHECKPOINTS = np.array([0.25, 0.5, 0.75, 1])  # of a step's time, at which its paths are compared
MOTIONS = 1e-3, 0.03  # the least and the most that the size of the motion is presumed to be
RESOLUTIONS = 1e-10, 1e-3  # the least `tol` that counts, and the coarsest location of an event
AT_EQUILIBRIA, ON_CYCLES = 2, 50  # times `tol`, to which events are located

# What is remembered.
NEIGHBOURHOOD = 8.0  # in steps
MEMORY, TRAIL, RECENT = 400, 40, 4  # residents to interpolate, to size the motion, to set a budget

# Judging an attempt. The slacks are multiples of the expected change of state.
STEADY_SLACK, JUMP_SLACK = 0.3, 3
WILD = 1e3  # the error of a path that has nothing to do with its prediction
MILD = 10  # the error of a second attempt, beyond which the first was not merely too long
MOST_REJECTED = 3
FORCED = 1.03  # resolutions: a step as short as this crosses whatever it meets
FAULT_WITHIN = 100  # resolutions: a rule that fails as near as this fails on the path itself
UNCHANGED = 1e-3  # a relative change of the gradient that is no kink

# Getting round residents that cannot be resolved.
DETOURS = (0.6, 1.5, 0.3, 3.0, 0.1, 8.0)  # other lengths to try
NARROW = 1e-3  # a stretch of them that is simply crossed
MAX_UNRESOLVED = 24

# Probes beside the path.
PROBE_CHANGE, PROBE_SLOPE = 0.02, 30  # relative change of state: in any case, and for each scale
LEAST_PROBE = 1e-4  # in steps
RUNAWAY_GROWTH, RUNAWAY_STEPS = 3, 20  # of a scale before steps lengthen, and how much they may
MAX_KNOTS = 600_000


class Step(NamedTuple):
    """A path from the resident `before` to `after`, and an interpolant of the densities along it.

    `miss` is the error of the predicted gradient. A `broken` step crosses an abrupt change, which
    lies within it, and `jumped` marks the parts of the state that changed abruptly.
    """

    path: Path
    before: Sample
    after: Sample
    densities: Interpolant
    miss: np.ndarray
    broken: bool
    jumped: np.ndarray


class _Verdict(Enum):
    ACCURATE = auto()  # Take the corrected path.
    AT_CHANGE = auto()  # An abrupt change is located as well as it can be: cross it.
    TOO_LONG = auto()  # Try a shorter step, on an interpolant that this resident improves.
    PAST_CHANGE = auto()  # Close in. A resident beyond a kink would spoil the interpolant.


@dataclass(frozen=True)
class _Search:
    """What the failed attempts at one step have shown."""

    rejected: tuple[Sample, ...] = ()  # the ends of those that were too long
    first_rejected: float = 0.0  # its length, which bounds a kink if the shorter ones fail too
    divisor: float = 1.0  # Each wall in a row suggests that the change lies nearer than halfway.
    detours: int = 0  # unresolved residents in a row


class _Prediction(NamedTuple):
    """A path of at most this `length` and `span`, from the `nearby` residents."""

    path: Path
    nearby: list[Sample]
    length: float
    span: float
    accuracy: float
    forced: bool


class _Attempt(NamedTuple):
    """A prediction, checked against the resident at its end.

    Only a `steady` attempt, in which nothing changed abruptly, has a `corrected` path. Its `error`
    is a multiple of that allowed.
    """

    prediction: _Prediction
    trial: Sample
    budget: PathBudget
    densities: Interpolant
    jumped: np.ndarray
    corrected: Path | None = None
    error: float = np.inf

    @property
    def steady(self) -> bool:
        return self.corrected is not None

    @property
    def distance(self) -> float:
        return self.prediction.path.length

    @property
    def miss(self) -> np.ndarray:
        predicted = self.prediction.path.interpolant.at(self.trial.x)
        return np.abs(self.trial.values - predicted)[: len(self.trial.x)]


class Stepper:
    """Follows the canonical equation from the traits `x`, whose resident is `here`."""

    def __init__(self, equation: Canonical, x: np.ndarray, here: Sample) -> None:
        self.equation = equation
        self.x = x
        self.here = here
        self.scales = self._first_scales = equation.scales(x)
        self.strongest = np.abs(here.gradient)  # in each coordinate, so far
        self.trail = deque([x], maxlen=TRAIL)
        self.recent = deque([here], maxlen=RECENT)
        # On a rough gradient the steps are judged roughly, until it has been smooth for a while.
        self.budget = here.budget
        self.idle = 0  # steps in a row on a rough gradient that went nowhere
        self._extent = 0.0  # of the trail
        self._presumed_motion = MOTIONS[0]
        self._unresolved = 0
        self._knots = 0
        self._lethal = np.full(len(x), np.inf)  # the last traits tried at which a species was lost
        self._restart()

    def _restart(self) -> None:
        """Forget the residents solved so far."""
        self.memory = [self.here]
        self.fresh = True  # until the slopes have been probed
        self.slope = np.zeros((len(self.x), len(self.here.values)))
        self.state_slope = np.zeros((len(self.x), len(self.here.state)))
        to_lethal = np.linalg.norm((self._lethal - self.x) / self.scales).item()
        length = min(self.budget.first_path_step, max(to_lethal / 2, self.resolution))
        self._size = StepSize(max(length, 100 * self.grain))
        self._first_probe = self.budget.first_path_probe

    @property
    def grain(self) -> float:
        """The spacing of floats."""
        return max((np.spacing(np.abs(self.x)) / self.scales).tolist())

    @property
    def motion(self) -> float:
        """The size of the recent motion, which may be far below that of the bounds."""
        return min(max(self._extent, self._presumed_motion), 1)

    def _tolerance(self, budget: PathBudget) -> float:
        """The error allowed in a step."""
        rules = self.equation.rules
        share = ERROR_PER_TOL * (rules.tol * rules.slack)
        share = min(max(share, budget.least_path_error), MOST_ERROR)
        return share * max(self.motion, budget.least_path_motion) + 4 * self.grain

    @property
    def resolution(self) -> float:
        """How closely an abrupt change is located."""
        if self.budget.rough:
            return self._tolerance(self.budget)
        finest, coarsest = RESOLUTIONS
        factor = AT_EQUILIBRIA if self.here.found.period is None else ON_CYCLES
        return min(max(self.equation.rules.tol, finest) * factor, coarsest) + 8 * self.grain

    @property
    def velocity(self) -> np.ndarray:
        return self.equation.velocity(self.here.values, self.equation.sides(self.x))

    @property
    def free(self) -> np.ndarray:
        return self.equation.free(self.here, self.x)

    def jacobian(self, slope: np.ndarray) -> np.ndarray:
        """The Jacobian of dx/dt here, in trait scales."""
        sides = self.equation.sides(self.x)
        matrix = velocity_slope(self.equation, self.here.values, slope, sides, 1e-9 * self.scales)
        return matrix * self.scales / self.scales[:, None]

    def probe(self, distance: float, ahead: bool) -> tuple[np.ndarray, list[Sample]]:
        """The slope of the gradients and weights, from a resident beside this one in each trait."""
        here = self.here
        slope = self.slope.copy()
        samples = []
        heading = np.where(self.velocity < 0, -1, 1)
        sides = heading if ahead else -heading
        for index in np.flatnonzero(self.free).tolist():
            side = sides.item(index)
            other = self._beside(index, side, distance) or self._beside(index, -side, distance)
            if other:
                slope[index] = (other.values - here.values) / (other.x[index] - here.x[index])
                samples.append(other)
        return slope, samples

    def _beside(self, index: int, side: int, distance: float) -> Sample | None:
        """The resident to one side in one coordinate, if it is on the same branch."""
        equation, here = self.equation, self.here
        x = here.x.copy()
        x[index] += side * max(distance, 16 * self.grain) * self.scales[index]
        if not equation.low[index] < x[index] < equation.high[index]:
            return None
        other = equation.peek(x, here.found)
        if other is None or other.x[index] == here.x[index] or other.alive != here.alive:
            return None
        share = max(PROBE_CHANGE, PROBE_SLOPE * distance)
        return None if state_jumps(here, other, here.state, 0, share).any() else other

    def sharpen(self) -> None:
        """Measure the gradient here again, and all later ones, on a longer sample."""
        self.equation.sharpenings += 1
        self.idle = min(self.idle, 1)
        sharper = self.equation.read(self.here.found)
        if not sharper.fault:
            self.memory = [sharper if one is self.here else one for one in self.memory]
            self.here = sharper

    def step(self, limit: float) -> Step:
        """One step, which lasts no longer than `limit`."""
        if self.fresh:
            self._begin()
        search = _Search()
        while True:
            self._require_means()
            prediction = self._predict(search, limit)
            trial = self._solve_end(prediction.path)
            if trial is None:
                self._size = self._size.walled(prediction.path.length, 1, self.resolution)
                search = replace(search, rejected=())
                continue
            if self._is_unresolved(trial):
                search = self._detour(search, trial)
                continue
            attempt = self._correct(prediction, trial, search)
            match self._judge(attempt, search):
                case _Verdict.ACCURATE:
                    return self._accept(attempt, search)
                case _Verdict.AT_CHANGE:
                    return self._cross(attempt)
                case _Verdict.TOO_LONG:
                    search = self._shorten(attempt, search)
                case _Verdict.PAST_CHANGE:
                    search = self._close_in(attempt, search)

    def _begin(self) -> None:
        """Find the slopes here, and from them the time of a first step."""
        length = self._size.length
        self.fresh = False
        self.slope, samples = self.probe(self._first_probe * length, ahead=True)
        self.memory += samples
        if self.budget.rough:  # Differences may be mostly noise, which the interpolant can weigh.
            self.slope[:] = 0
        steps_per_time = np.linalg.norm(self.velocity / self.scales) / length
        rate = np.abs(self.jacobian(self.slope)).max()
        self._size = replace(self._size, span=2 / float(max(steps_per_time, rate / 2, 1e-300)))
        # The distance over which the speed changes foretells the size of the motion.
        foretold = steps_per_time * length / rate if rate else 0
        self._presumed_motion = float(np.clip(foretold, *MOTIONS))

    def _require_means(self) -> None:
        rules = self.equation.rules
        if rules.solves >= rules.max_solves:
            raise Stuck(
                f"The outcome was not clear after {rules.solves:,} residents had been solved. "
                "Raise max_solves, or go on from the last traits."
            )
        if self._knots > MAX_KNOTS:
            raise Stuck("The traits still oscillate, after a thousand turns or more.")

    def _predict(self, search: _Search, limit: float) -> _Prediction:
        length, self._size = self._size.proposed(self.resolution)
        forced = length <= FORCED * self.resolution
        span = self._size.span
        if search.detours:
            factor = DETOURS[search.detours - 1]
            length = min(length * factor, max(length, 2 * LONGEST))
            span *= factor**2
        span = min(span, limit)
        nearby = self._nearby(search.rejected)
        accuracy = INTEGRATION * min(self._tolerance(CLOSED), INTEGRATION * length)
        path = Path(self.equation, self._selection(nearby, length), length, span, accuracy)
        self._knots += len(path.knots)
        return _Prediction(path, nearby, length, span, accuracy, forced)

    def _solve_end(self, path: Path) -> Sample | None:
        """The resident at the end, or None if the rule fails, perhaps only beyond the true path."""
        try:
            trial = self.equation.solve(path.end, self.here.found)
        except ModelError:
            if path.length <= FAULT_WITHIN * self.resolution:
                raise
            return None
        if self.equation.lost(trial):
            self._lethal = trial.x
        return trial

    def _is_unresolved(self, trial: Sample) -> bool:
        """Whether its fault is the solver's. One of the model's own is an event, to be located."""
        is_event = trial.jump or trial.found.kind == "unbounded" or self.equation.lost(trial)
        return bool(trial.fault) and not is_event

    def _correct(self, prediction: _Prediction, trial: Sample, search: _Search) -> _Attempt:
        """Integrate the path again with the trial's help, unless something abrupt lies between."""
        equation, here = self.equation, self.here
        budget = _roughened(self.budget) if trial.budget.rough else self.budget
        densities = self._densities(prediction.nearby, prediction.length)
        expected = densities.at(trial.x)
        jumped = state_jumps(here, trial, expected, JUMP_SLACK, budget.density_jump)
        abrupt = _Attempt(prediction, trial, budget, densities, jumped)
        if trial.fault or trial.alive != here.alive or equation.slipping(trial).any():
            return abrupt
        if state_jumps(here, trial, expected, STEADY_SLACK, budget.density_jump).any():
            return abrupt

        guess = prediction.path
        interpolant = self._selection([*prediction.nearby, trial], prediction.length)
        span = guess.duration or prediction.span
        path = Path(equation, interpolant, 2 * prediction.length, span, prediction.accuracy)
        error = self._error(guess, path, trial, _roughened(budget) if search.detours else budget)
        watching = budget.watches_for_cliffs and here.found.system.program.may_step
        if error <= 1 and watching and drop_between(equation, here, trial):
            return abrupt
        return abrupt._replace(corrected=path, error=error)

    def _error(self, guess: Path, path: Path, trial: Sample, budget: PathBudget) -> float:
        """The gap between the two paths, as a multiple of what is allowed."""
        if path.ended == "length":
            return WILD
        times = path.duration * CHECKPOINTS
        gap = np.abs(path(times) - guess(times)).max(axis=0) / self.scales
        noise = self.equation.noise(trial) + self.equation.noise(self.here)
        most_blur = self._size.length * budget.path_noise_allowance
        blur = np.minimum(path.duration * noise / self.scales, most_blur)
        return float(np.max(gap / (self._tolerance(budget) + blur)))

    def _judge(self, attempt: _Attempt, search: _Search) -> _Verdict:
        if attempt.error <= 1:
            return _Verdict.ACCURATE
        if attempt.prediction.forced or attempt.distance <= self._closest(attempt, search):
            return _Verdict.AT_CHANGE
        most_error = MILD if search.rejected else WILD
        mild = attempt.error < most_error and len(search.rejected) < MOST_REJECTED
        if mild and self._size.in_the_open and self._is_alike(attempt.trial):
            return _Verdict.TOO_LONG
        return _Verdict.PAST_CHANGE

    def _closest(self, attempt: _Attempt, search: _Search) -> float:
        """How closely the change that this attempt has met can be located."""
        resolution = closest = self.resolution
        # A type that fades away smoothly is slow to settle close to the place where it goes.
        if attempt.trial.alive != self.here.alive and not attempt.jumped.any():
            closest = resolution * attempt.budget.fading_resolutions
        if search.detours:
            closest = max(closest, NARROW + 3 * resolution if self.budget.rough else NARROW)
        return closest

    def _is_alike(self, trial: Sample) -> bool:
        """On a rough gradient kinds change all the time, and mean nothing."""
        return self.budget.rough or same_kind(self.here, trial)

    def _detour(self, search: _Search, trial: Sample) -> _Search:
        self._unresolved += 1
        if search.detours == len(DETOURS) or self._unresolved > MAX_UNRESOLVED:
            raise Stuck(
                f"The residents just ahead, as at {trial.found.community.describe()}, could not "
                f"be resolved. {trial.fault}"
            )
        return replace(search, detours=search.detours + 1)

    def _shorten(self, attempt: _Attempt, search: _Search) -> _Search:
        exponent = attempt.budget.path_shrink_exponent
        self._size = self._size.shortened(attempt.distance, attempt.error, exponent)
        return _Search(
            rejected=(*search.rejected, attempt.trial),
            first_rejected=search.first_rejected if search.rejected else attempt.distance,
            divisor=search.divisor,
        )

    def _close_in(self, attempt: _Attempt, search: _Search) -> _Search:
        # A steady attempt may have failed only because an earlier one had spoilt the interpolant.
        spoilt = attempt.steady and search.rejected
        wall = search.first_rejected if spoilt else attempt.distance
        self._size = self._size.walled(wall, search.divisor, self.resolution)
        return _Search(divisor=2 * search.divisor)

    def _accept(self, attempt: _Attempt, search: _Search) -> Step:
        prediction, trial, path = attempt.prediction, attempt.trial, attempt.corrected
        assert path is not None
        guess = prediction.path
        densities = self._densities([*prediction.nearby, trial], prediction.length)
        step = Step(path, self.here, trial, densities, attempt.miss, False, attempt.jumped)
        if guess.ended == "bound":  # The corrected path may stop a hair short of it.
            close = np.abs(path.end - guess.end) <= self._tolerance(self.budget) * self.scales
            path.end = np.where(close & (self.equation.sides(guess.end) != 0), guess.end, path.end)

        alike = self._is_alike(trial)
        self._move(path.end, trial)
        self.memory = [*self.memory[-MEMORY:], *search.rejected, trial]
        self.slope = path.interpolant.slope(self.x)
        self.state_slope = densities.slope(self.x)
        self._resize(step, guess, attempt.error)
        went_nowhere = self.budget.rough and guess.length < self.resolution
        self.idle = self.idle + 1 if went_nowhere else 0
        if not alike:
            self._restart()
        elif self._size.wall <= 0:  # It was no more than a bend, which older residents would blur.
            self._size = replace(self._size, wall=np.inf)
            self.memory = self.memory[-1:]
        return step

    def _resize(self, step: Step, guess: Path, error: float) -> None:
        # A trait that is running away may take steps in proportion to its size.
        growth = np.where(self.equation.bounded, 1, self.scales / self._first_scales).max()
        longest = LONGEST * np.clip(growth / RUNAWAY_GROWTH, 1, RUNAWAY_STEPS)
        self._size = self._size.advanced(guess, error, self.resolution, longest)
        if guess.ended != "bound" and step.path.duration:
            e_folds = self._log_speed(step.before) - self._log_speed(step.after)
            self._size = self._size.retimed(step.path.duration, e_folds, error, self.idle > 0)

    def _log_speed(self, sample: Sample) -> float:
        velocity = self.equation.velocity(sample.values, self.equation.sides(self.x))
        return np.log(np.abs(velocity / self.scales).max() + 1e-300)

    def _cross(self, attempt: _Attempt) -> Step:
        """Take the predicted path across an abrupt change, and start afresh beyond it."""
        here, trial, path = self.here, attempt.trial, attempt.prediction.path
        may_be_steep = attempt.jumped.any() and not self.budget.rough
        steep = may_be_steep and is_only_steep(self.equation, here, trial)
        jumped = np.zeros_like(attempt.jumped) if steep else attempt.jumped
        change = np.abs((trial.gradient - here.gradient) * self.scales).max()
        unchanged = change < UNCHANGED * np.abs(here.gradient * self.scales).max()

        first_probe = self._first_probe
        self._move(path.end, trial)
        self._restart()
        if attempt.steady and unchanged and not attempt.budget.rough:
            # Nothing changed here after all: a probe had crossed a kink beside the path.
            self._first_probe = max(first_probe / 10, LEAST_PROBE)
        if steep:  # More of the same lies just ahead.
            self._size = replace(self._size, length=self.resolution)
        return Step(path, here, trial, attempt.densities, attempt.miss, True, jumped)

    def _move(self, x: np.ndarray, sample: Sample) -> None:
        self.x = x
        self.here = sample
        self.scales = self.equation.scales(x)
        self.strongest = np.fmax(self.strongest, np.abs(sample.gradient))
        self.trail.append(x)
        self._extent = float(np.max(np.ptp(self.trail, axis=0) / self.scales))
        self.recent.append(sample)
        self.budget = Budget.of(*(one.found.precision for one in self.recent)).path

    def _nearby(self, extra: tuple[Sample, ...]) -> list[Sample]:
        samples = [*self.memory, *extra]
        offsets = (np.array([sample.x for sample in samples]) - self.x) / self.scales
        length = max(self._size.length, self.budget.least_path_neighbourhood)
        radius = NEIGHBOURHOOD * min(length, self._size.wall)
        return [samples[index] for index in neighbours(offsets, radius)]

    def _selection(self, samples: list[Sample], reach: float) -> Interpolant:
        """An interpolant of the gradients and weights."""
        points = np.array([one.x for one in samples])
        values = np.array([one.values for one in samples])
        errors = np.array([one.errors for one in samples])
        return Interpolant(self.x, self.scales, reach, points, values, errors, self.slope)

    def _densities(self, samples: list[Sample], reach: float) -> Interpolant:
        """An interpolant of the state."""
        points = np.array([one.x for one in samples])
        values = np.array([one.state for one in samples])
        errors = np.array([one.state_errors for one in samples])
        return Interpolant(self.x, self.scales, reach, points, values, errors, self.state_slope)


def _roughened(budget: PathBudget) -> PathBudget:
    return budget if budget.rough else ROUGH
