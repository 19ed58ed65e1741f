"""Gauss–Newton steps in a trust region, and what the same linear model says of uncertainty."""

from collections.abc import Callable

import numpy as np

from evodyn._errors import ConvergenceError, EvodynError
from evodyn._fitting.predictions import Trial

# The trust region. Lengths are shares of each parameter's size.
FIRST_RADIUS = 0.5
SHORTEST = 1e-9
CORNER = 1e3 * SHORTEST  # a radius this small, across which a bound takes hold, straddles a kink
POOR, GOOD = 0.25, 0.6  # shares of the predicted gain, at which the region shrinks and grows
BLOCKED = 12  # steps into extinction and the like, before the best fit is taken to lie beyond
PROGRESS = 1e-2  # a step this long forgives half of those
# A sign changes only once the parameter has come near zero: many models are even in it.
NEAR_ZERO, TOWARDS_ZERO = 0.05, 0.8  # of its first size, and the most of the way in one step

# The Jacobian, with columns of length 1.
LEAST_SINGULAR = 1e-7  # beyond the solver's noise, for a direction to count
MOST_NOISE = 0.5  # so that the best-determined direction always counts
LEAST_PART = 1e-4  # that a parameter has in the other directions, if it is undetermined
PULL = 1e-4  # keeps a step out of the directions that make no difference

# A fit has converged when a full step would move the predictions by a share of the residuals.
LOOSEST_TOL, STEP_SHARE, MOST_NOISE_SHARE = 1e-4, 1e-2, 0.05


class Linear:
    """The residuals near a trial, without the directions that the solver's error could explain."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        count = len(trial.values)
        lengths, errors = np.linalg.norm([trial.jacobian, trial.jacobian_error], axis=1)
        live = lengths > errors
        self.units = np.where(live, lengths, 1)
        self.matrix = trial.jacobian / self.units * live
        self.noise = float(np.linalg.norm(errors / self.units * live))
        padded = np.pad(self.matrix, ((0, max(count - len(self.matrix), 0)), (0, 0)))
        left, self._values, self._right = np.linalg.svd(padded, full_matrices=False)
        self._kept = self._values > min(self.noise, MOST_NOISE) + LEAST_SINGULAR
        self._left = left[: len(self.matrix), self._kept]
        self.rank = int(self._kept.sum())
        self.inert = ~live
        part = np.linalg.norm(self._right[~self._kept], axis=0)
        self.undetermined = self.inert | (part > LEAST_PART + self.noise / 4)

    @property
    def leverage(self) -> np.ndarray:
        return (self._left**2).sum(axis=1)

    @property
    def inverse(self) -> np.ndarray:
        """The change in the unknowns per change in each residual."""
        right = self._right[self._kept].T / self._values[self._kept]
        return right @ self._left.T / self.units[:, None]

    def step(self, reach: np.ndarray | float = np.inf) -> np.ndarray:
        """The best step within the bounds, and within `reach` of here."""
        from scipy.optimize import lsq_linear

        trial = self.trial
        unknowns = self.trial.problem.unknowns
        target = np.zeros(len(self._values))
        target[self._kept] = -self._left.T @ trial.residual
        if not (size := np.linalg.norm(target)):
            return target
        matrix = np.where(self._kept, self._values, PULL)[:, None] * self._right
        ends = np.clip([unknowns.low - trial.values, unknowns.high - trial.values], -reach, reach)
        low, high = ends * self.units / size
        best = lsq_linear(
            matrix, target / size, (low, np.maximum(high, low + 1e-300)), "bvls", 1e-14
        )
        return np.where(self.inert, 0, best.x * size / self.units)

    def change(self, step: np.ndarray) -> np.ndarray:
        return self.matrix @ (step * self.units)

    @property
    def excess(self) -> float:
        """How far the full step would move the predictions, in units of the tolerance."""
        trial = self.trial
        share = STEP_SHARE * np.sqrt(min(trial.problem.tol, LOOSEST_TOL))
        share += min(self.noise, MOST_NOISE_SHARE)
        allowed = share * np.sqrt(trial.loss) + np.linalg.norm(trial.error)
        return float(np.linalg.norm(self.change(self.step())) / allowed)


def sizes_of(trial: Trial) -> np.ndarray:
    """The size of each unknown. One that is 0 gets the change that would cancel the residuals."""
    lengths = np.linalg.norm(trial.jacobian, axis=0)
    needed = np.sqrt(trial.loss) / np.where(Linear(trial).inert, np.inf, lengths)
    return np.where(trial.values != 0, np.abs(trial.values), np.where(needed > 0, needed, 1))


def converge(trial: Trial, steps: int, report: Callable[[float], None]) -> Trial:
    """The nearest minimum of the loss. `report` is told the excess that is left."""
    unknowns = trial.problem.unknowns
    first = sizes_of(trial)
    radius = FIRST_RADIUS
    blocked = 0
    obstacle = ""
    last_excess = np.inf
    for _ in range(steps):
        linear = Linear(trial)
        here = trial.values
        excess = linear.excess
        noise = 2 * np.abs(trial.residual) @ trial.error
        report(excess)
        gain = trial.loss - np.sum((trial.residual + linear.change(linear.step())) ** 2)
        stalled = gain <= noise and excess > last_excess
        if excess <= 1 or stalled:
            return trial
        sizes = np.maximum(np.abs(here), first)
        careful = (linear.step() * here < 0) & (np.abs(here) > NEAR_ZERO * first)
        reach = np.where(careful, TOWARDS_ZERO * np.abs(here), np.inf)
        step = linear.step(np.minimum(radius * sizes, reach))
        length = np.abs(step / sizes).max()
        change = linear.change(step)
        predicted = -change @ (2 * trial.residual + change)
        try:
            other = trial.moved(snapped(here + step, trial))
            better = other.loss <= trial.loss + noise and other.shifts
        except EvodynError as failure:
            radius = length / 3
            blocked += 1
            obstacle = f" Further on: {failure}"
            if blocked >= BLOCKED:
                break
            continue
        if better:
            ratio = (trial.loss - other.loss + noise) / (predicted + noise)
            if ratio < POOR:
                radius = length / 2
            elif ratio > GOOD:
                radius = max(radius, 2 * length)
            trial = other
            last_excess = excess
            if length > PROGRESS:
                blocked = min(blocked, BLOCKED // 2)
        else:
            radius = length / 4
        if radius < CORNER and len(here) == 1 and (other.held != trial.held).any():
            return trial  # The least loss is at the corner where a trait meets its bound.
        if radius < SHORTEST:
            break
    raise ConvergenceError(
        f"The fit did not converge. It had reached {unknowns.describe(trial.values)}, with loss "
        f"{trial.loss:.6g} still falling.{obstacle} The best fit may lie where the strategy "
        "ceases to exist. Try other first guesses, bounds, fewer free parameters or more steps."
    )


def snapped(values: np.ndarray, trial: Trial) -> np.ndarray:
    """`values` within the bounds, and exactly on one that they miss only by rounding."""
    unknowns = trial.problem.unknowns
    slack = 1e-12 * np.abs(values - trial.values)
    values = np.where(values <= unknowns.low + slack, unknowns.low, values)
    return np.where(values >= unknowns.high - slack, unknowns.high, values)
