"""Steps along a trajectory, at one solve each.

The path is predicted on an interpolant of the residents solved so far. The resident at its end is
solved and joins them, and the path is integrated again. The gap between the two paths is the error
of the step. Where the ecology changes abruptly, the steps close in on the place by bisection, and
then cross it.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from evodyn._errors import ModelError
from evodyn._trajectories.canonical import Canonical, Sample
from evodyn._trajectories.cliffs import cliff_between
from evodyn._trajectories.interpolant import Interpolant, neighbours
from evodyn._trajectories.path import Path, velocity_slope

LONGEST = 0.05  # step, in trait scales
NEIGHBOURHOOD = 8.0  # in steps
DETOURS = (0.6, 1.5, 0.3, 3.0, 0.1, 8.0)  # other step lengths to try round an unresolved resident
MAX_UNRESOLVED = 24
MAX_KNOTS = 600_000


class Stuck(Exception):
    """The trajectory cannot be followed any further, for the reason given."""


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


class Stepper:
    """Follows the canonical equation from the traits `x`, whose resident is `here`."""

    def __init__(self, equation: Canonical, x: np.ndarray, here: Sample) -> None:
        self.equation, self.x, self.here = equation, x, here
        self.scales = self.first_scales = equation.scales(x)
        self.strongest = np.abs(here.gradient)
        self.trail, self.extent = deque([x], maxlen=40), 0.0
        self.recent = deque([here], maxlen=4)
        self.least = 1e-3  # the least `unit`
        self.unresolved = self.knots = self.idle = 0
        self.lethal = np.full(len(x), np.inf)  # the last traits tried at which a species was lost
        self.restart()

    def restart(self) -> None:
        """Forget the residents solved so far."""
        self.memory, self.fresh = [self.here], True
        self.slope = np.zeros((len(self.x), len(self.here.values)))
        self.state_slope = np.zeros((len(self.x), len(self.here.state)))
        self.wall, self.approaches, self.span = np.inf, 0, np.inf
        room = max(np.linalg.norm((self.lethal - self.x) / self.scales).item() / 2, self.resolution)
        self.length = max(min(1e-2 if self.rough else 5e-4, room), 100 * self.grain)
        self.reach = 0.5 if self.rough else 0.1  # of the first probes, in steps

    @property
    def rough(self) -> bool:
        """Whether the gradient is rough in the traits: loops lock, and chaos has windows."""
        return any(sample.precision.rough for sample in self.recent)

    @property
    def grain(self) -> float:
        """The spacing of floats, in trait scales."""
        return max((np.spacing(np.abs(self.x)) / self.scales).tolist())

    @property
    def unit(self) -> float:
        """The size of the recent motion, which may be far below that of the bounds."""
        return min(max(self.extent, self.least), 1)

    def tolerance(self, rough: bool) -> float:
        """The error allowed in a step, in trait scales."""
        tol = self.equation.rules.tol * self.equation.rules.slack
        if rough:
            floor = 3e-3 if any(sample.precision.random for sample in self.recent) else 1e-3
            return max(floor, min(100 * tol, 1e-2)) * max(self.unit, 0.1)
        return min(max(100 * tol, 1e-9), 1e-2) * self.unit + 4 * self.grain

    @property
    def resolution(self) -> float:
        """How closely an abrupt change is located, in trait scales."""
        if self.rough:
            return self.tolerance(True)
        finest = max(self.equation.rules.tol, 1e-10) * (2 if self.here.found.period is None else 50)
        return min(finest, 1e-3) + 8 * self.grain

    def jacobian(self, slope: np.ndarray) -> np.ndarray:
        """The Jacobian of dx/dt here, in trait scales."""
        sides, steps = self.equation.sides(self.x), 1e-9 * self.scales
        matrix = velocity_slope(self.equation, self.here.values, slope, sides, steps)
        return matrix * self.scales / self.scales[:, None]

    def probe(self, distance: float, ahead: bool) -> tuple[np.ndarray, list[Sample]]:
        """The slope of the gradients and weights, from a resident beside this one in each trait."""
        equation, here = self.equation, self.here
        slope, samples = self.slope.copy(), []
        heading = np.where(equation.velocity(here.values, equation.sides(self.x)) < 0, -1, 1)
        for index in np.flatnonzero(~equation.held(here, self.x)):
            for sign in heading[index] * np.array([1, -1] if ahead else [-1, 1]):
                x = here.x.copy()
                x[index] += sign * max(distance, 16 * self.grain) * self.scales[index]
                if not equation.low[index] < x[index] < equation.high[index]:
                    continue
                if (other := equation.peek(x, here.found)) is None:
                    continue
                gap = other.x[index] - here.x[index]
                jumping = self._jumps(other, here.state, 0, max(0.02, 30 * distance))
                if gap and other.alive == here.alive and not jumping.any():
                    slope[index] = (other.values - here.values) / gap
                    samples.append(other)
                    break
        return slope, samples

    def step(self, limit: float) -> Step:
        """One accepted step, which lasts no longer than `limit`."""
        equation, rules, here = self.equation, self.equation.rules, self.here
        if self.fresh:
            self._begin()
        rejected: list[Sample] = []
        detours, culprit, cut = 0, 0.0, 1.0
        while True:
            if rules.solves >= rules.max_solves:
                raise Stuck(
                    f"The outcome was not clear after {rules.solves:,} residents had been solved. "
                    "Raise max_solves, or go on from the last traits."
                )
            if self.knots > MAX_KNOTS:
                raise Stuck("The traits still oscillate, after a thousand turns or more.")
            length = min(self.length, self.wall / 2)
            if self.wall <= self.resolution or (self.approaches >= 4 and self.wall <= self.length):
                length, self.approaches = 1.02 * self.wall, 0
            forced = length <= 1.03 * self.resolution
            if detours:
                length = min(length * DETOURS[detours - 1], max(length, 2 * LONGEST))
            span = min(self.span * (DETOURS[detours - 1] ** 2 if detours else 1), limit)
            nearby = self._nearby(rejected)
            accuracy = 1e-3 * min(self.tolerance(False), 1e-3 * length)
            guess = Path(equation, self._interpolant(nearby, length), length, span, accuracy)
            self.knots += len(guess.knots)
            try:
                trial = equation.solve(guess.end, here.found)
            except ModelError:  # The growth rule may fail only beyond the true path.
                if guess.length <= 100 * self.resolution:
                    raise
                self.wall = self.length = guess.length
                rejected, self.approaches = [], 0
                continue
            if equation.lost(trial):
                self.lethal = trial.x
            elif trial.fault and not trial.jump and trial.found.kind != "unbounded":
                detours = self._detour(trial, detours)
                continue
            densities = self._interpolant(nearby, length, state=True)
            expected, rough = densities.at(trial.x), self.rough or trial.precision.rough
            miss = np.abs(trial.values - guess.interpolant.at(trial.x))[: len(self.x)]
            margin = 0.1 if rough else 0.01
            steady = not trial.fault and trial.alive == here.alive
            steady = steady and not self._jumps(trial, expected, 0.3, margin).any()
            jumped, error = self._jumps(trial, expected, 3, margin), np.inf
            if steady:
                interpolant = self._interpolant([*nearby, trial], length)
                path = Path(equation, interpolant, 2 * length, guess.duration or span, accuracy)
                error = self._error(guess, path, trial, rough or detours > 0)
                if error <= 1 and here.precision.cheap:
                    steady = not cliff_between(equation, here, here.x, trial.x, drops_only=True)
                if error <= 1 and steady:
                    densities = self._interpolant([*nearby, trial], length, state=True)
                    step = Step(path, here, trial, densities, miss, False, jumped)
                    self._accept(step, guess, error, rejected)
                    return step
            # A type that fades away smoothly is slow to settle close to the place where it goes.
            fading = trial.alive != here.alive and not jumped.any()
            fading &= guess.length <= self.resolution * (3 if rough else 50)
            blurred = detours and guess.length <= 1e-3 + 3 * self.resolution * self.rough
            if forced or fading or blurred or guess.length <= self.resolution:
                steep = jumped.any() and self._is_steep(trial)
                step = Step(guess, here, trial, densities, miss, True, jumped & (not steep))
                before, change = (
                    np.abs(x * self.scales).max()
                    for x in (here.gradient, trial.gradient - here.gradient)
                )
                reach = self.reach
                self._move(guess.end, trial)
                self.restart()
                if steady and not rough and change < 1e-3 * before:
                    # Nothing changed here after all: a probe had crossed a kink beside the path.
                    self.reach = max(reach / 10, 1e-4)
                if steep:  # More of the same lies just ahead.
                    self.length = self.resolution
                return step
            detours = 0
            # A step that is merely too long improves the interpolant. Beyond a kink it spoils it.
            mild = len(rejected) < 3 and error < (10 if rejected else 1e3)
            if steady and mild and self.wall == np.inf and self._alike(trial):
                culprit = culprit if rejected else guess.length
                rejected.append(trial)
                self.length = guess.length * max(0.8 * error ** (-0.33 if rough else -0.2), 0.25)
            else:
                self.wall = culprit if steady and rejected else guess.length
                # Each failure in a row suggests that the change lies nearer than halfway.
                self.length = max(self.wall / cut, min(self.wall, 2 * self.resolution))
                rejected, self.approaches, cut = [], 0, 2 * cut

    def _begin(self) -> None:
        self.fresh = False
        self.slope, samples = self.probe(self.reach * self.length, True)
        self.memory += samples
        if self.rough:  # Differences may be mostly noise, which the interpolant knows how to weigh.
            self.slope[:] = 0
        velocity = self.equation.velocity(self.here.values, self.equation.sides(self.x))
        speed = np.linalg.norm(velocity / self.scales) / self.length
        rate = np.abs(self.jacobian(self.slope)).max()
        self.span = 2 / float(max(speed, rate / 2, 1e-300))
        # The distance over which the speed changes foretells the size of the motion.
        self.least = float(np.clip(speed * self.length / rate, 1e-3, 0.03)) if rate else 1e-3

    def _is_steep(self, trial: Sample) -> bool:
        """Whether the state halfway to the trial lies between the two, so that it does not jump."""
        here = self.here
        if trial.fault or trial.alive != here.alive or self.rough:
            return False
        middle = self.equation.peek((here.x + trial.x) / 2, here.found)
        change = np.abs(trial.state - here.state) / (
            np.abs(trial.state) + np.abs(here.state) + 1e-300
        )
        part = int(change.argmax())
        ends = here.state[part], trial.state[part]
        return (
            middle is not None
            and 0.15 < (middle.state[part] - ends[0]) / (ends[1] - ends[0]) < 0.85
        )

    def _detour(self, trial: Sample, detours: int) -> int:
        self.unresolved += 1
        if detours == len(DETOURS) or self.unresolved > MAX_UNRESOLVED:
            raise Stuck(
                f"The residents just ahead, as at {trial.found.community.describe()}, could not "
                f"be resolved. {trial.fault}"
            )
        return detours + 1

    def _alike(self, trial: Sample) -> bool:
        """Whether no bifurcation lies between here and the trial, as far as their kinds tell."""
        one, other = self.here.found, trial.found
        ratio = (one.period or 1) / (other.period or 1)
        return self.rough or (one.kind == other.kind and 0.6 < ratio < 1.7)

    def _jumps(self, trial: Sample, expected: np.ndarray, slack: float, share: float) -> np.ndarray:
        """Which parts of the trial's state are far from where the last ones were heading."""
        here, community = self.here, self.equation.community
        system, both = community.system, np.abs([here.state, trial.state]).reshape(2, 2, -1)[:, 1]
        size = np.fmax(*both)
        # A variable that fades to zero, or returns from there, has no size of its own to go by.
        if (gone := np.flatnonzero((both[:, : system.n_entries] == 0).sum(axis=0) == 1)).size:
            size[gone] = np.fmax(size[gone], np.abs(community.start_entries(None))[gone])
        for species, part in enumerate(system.entry_slices[: len(system.morphs)]):
            size[part] = size[system.n_entries + species]
        allowed = slack * np.abs(expected - here.state) + share * np.tile(size, 2)
        allowed += 3 * (here.state_errors + trial.state_errors)
        return ~(np.abs(trial.state - expected) <= allowed)

    def _nearby(self, extra: list[Sample]) -> list[Sample]:
        samples = self.memory + extra
        offsets = (np.array([sample.x for sample in samples]) - self.x) / self.scales
        radius = NEIGHBOURHOOD * min(max(self.length, 3e-3 * self.rough), self.wall)
        return [samples[index] for index in neighbours(offsets, radius)]

    def _interpolant(self, samples: list[Sample], reach: float, state: bool = False) -> Interpolant:
        rows = [(s.state, s.state_errors) if state else (s.values, s.errors) for s in samples]
        values, errors = np.swapaxes(rows, 0, 1)
        points, prior = np.array([s.x for s in samples]), self.state_slope if state else self.slope
        return Interpolant(self.x, self.scales, reach, points, values, errors, prior)

    def _error(self, guess: Path, path: Path, trial: Sample, rough: bool) -> float:
        """The gap between the two paths, as a multiple of what is allowed."""
        if path.ended == "length":
            return 1e3
        times = path.duration * np.array([0.25, 0.5, 0.75, 1])
        gap = np.abs(path(times) - guess(times)).max(axis=0) / self.scales
        noise = self.equation.noise(trial) + self.equation.noise(self.here)
        blur = np.minimum(path.duration * noise / self.scales, self.length * (1 if rough else 0.01))
        return float(np.max(gap / (self.tolerance(rough) + blur)))

    def _accept(self, step: Step, guess: Path, error: float, rejected: list[Sample]) -> None:
        equation, path, x = self.equation, step.path, step.path.end
        if guess.ended == "bound":  # The corrected path may stop a hair short of it.
            close = np.abs(x - guess.end) <= self.tolerance(self.rough) * self.scales
            x = path.end = np.where((equation.sides(guess.end) != 0) & close, guess.end, x)
        alike = self._alike(step.after)
        self._move(x, step.after)
        self.memory = [*self.memory[-400:], *rejected, step.after]
        self.slope, self.state_slope = path.interpolant.slope(x), step.densities.slope(x)
        growth = min(0.9 * max(error, 1e-10) ** (-1 / 6), 3.0)
        if guess.ended == "length" and self.wall == np.inf:
            self.length = guess.length * growth
        elif guess.ended != "bound":
            self.length = min(self.length * growth, max(4 * guess.length, self.length / 4))
        # A trait that is running away may take steps in proportion to its size.
        longest = LONGEST * np.clip(np.max(self.scales / self.first_scales) / 3, 1, 20)
        self.length = min(max(self.length, 2 * self.resolution), longest)
        if guess.ended != "bound" and path.duration:
            # While the motion dies away, a few e-folds a step keep the end from being overshot.
            sides = equation.sides(x)
            first, last = (
                np.abs(equation.velocity(one.values, sides) / self.scales).max() + 1e-300
                for one in (step.before, step.after)
            )
            stretch = 4 / np.clip(np.log(first) - np.log(last), 1, 4)
            self.span = min(
                path.duration * min(stretch, 4 if error < 0.3 and not self.idle else 1.5), 1e300
            )
        self.idle = self.idle + 1 if self.rough and guess.length < self.resolution else 0
        self.wall, self.approaches = self.wall - guess.length, self.approaches + 1
        if not alike:
            self.restart()
        elif self.wall <= 0:
            self.wall = np.inf
            self.memory = self.memory[-1:]

    def _move(self, x: np.ndarray, sample: Sample) -> None:
        self.x, self.here, self.scales = x, sample, self.equation.scales(x)
        self.strongest = np.fmax(self.strongest, np.abs(sample.gradient))
        self.trail.append(x)
        self.extent = float(np.max(np.ptp(self.trail, axis=0) / self.scales))
        self.recent.append(sample)
