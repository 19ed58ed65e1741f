"""Gauss–Newton steps in a trust region, and what the same linear model says of uncertainty."""

from collections.abc import Callable

import numpy as np

from evodyn._errors import ConvergenceError, EvodynError
from evodyn._fitting.predictions import Trial

FIRST_RADIUS = 0.5  # of each parameter's size
SHORTEST = 1e-9
BLOCKED = 12  # steps into extinction and the like, before the best fit is taken to lie beyond


class Linear:
    """The residuals near a trial, without the directions that the solver's error could explain."""

    def __init__(self, trial: Trial) -> None:
        self.trial, count = trial, len(trial.values)
        lengths, errors = np.linalg.norm([trial.jacobian, trial.jacobian_error], axis=1)
        live = lengths > errors
        self.units = np.where(live, lengths, 1)
        self.matrix = trial.jacobian / self.units * live
        self.noise = float(np.linalg.norm(errors / self.units * live))
        padded = np.pad(self.matrix, ((0, max(count - len(self.matrix), 0)), (0, 0)))
        left, self._values, self._right = np.linalg.svd(padded, full_matrices=False)
        self._kept = self._values > min(self.noise, 0.5) + 1e-7
        self._left = left[: len(self.matrix), self._kept]
        self.rank = int(self._kept.sum())
        self.undetermined = np.linalg.norm(self._right[~self._kept], axis=0) > 1e-4 + self.noise / 4
        self.undetermined |= ~live
        self.inert = ~live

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

        trial, unknowns = self.trial, self.trial.problem.unknowns
        target = np.zeros(len(self._values))
        target[self._kept] = -self._left.T @ trial.residual
        if not (size := np.linalg.norm(target)):
            return target
        # A slight pull keeps the step out of the directions that make no difference.
        matrix = np.where(self._kept, self._values, 1e-4)[:, None] * self._right
        ends = np.clip([unknowns.low - trial.values, unknowns.high - trial.values], -reach, reach)
        low, high = ends * self.units / size
        best = lsq_linear(
            matrix, target / size, (low, np.maximum(high, low + 1e-300)), "bvls", 1e-14
        )
        return best.x * size / self.units * ~self.inert

    def change(self, step: np.ndarray) -> np.ndarray:
        return self.matrix @ (step * self.units)

    @property
    def excess(self) -> float:
        """How far the full step would move the predictions, in units of the tolerance."""
        trial = self.trial
        share = 1e-2 * np.sqrt(min(trial.problem.tol, 1e-4)) + min(self.noise, 0.05)
        allowed = share * np.sqrt(trial.loss) + np.linalg.norm(trial.error)
        return float(np.linalg.norm(self.change(self.step())) / allowed)


def sizes_of(trial: Trial) -> np.ndarray:
    """The size of each unknown. One that is 0 gets the change that would cancel the residuals."""
    lengths = np.linalg.norm(trial.jacobian, axis=0)
    needed = np.sqrt(trial.loss) / np.where(Linear(trial).inert, np.inf, lengths)
    return np.where(trial.values != 0, np.abs(trial.values), np.where(needed > 0, needed, 1))


def converge(trial: Trial, steps: int, report: Callable[[float], None]) -> Trial:
    """The nearest minimum of the loss. `report` is told the excess that is left."""
    unknowns, first = trial.problem.unknowns, sizes_of(trial)
    radius, blocked, obstacle, before = FIRST_RADIUS, 0, "", np.inf
    for _ in range(steps):
        linear, here = Linear(trial), trial.values
        excess, noise = linear.excess, 2 * np.abs(trial.residual) @ trial.error
        report(excess)
        gain = trial.loss - np.sum((trial.residual + linear.change(linear.step())) ** 2)
        if excess <= 1 or (gain <= noise and excess > before):
            return trial
        sizes = np.maximum(np.abs(here), first)
        # A sign changes only once the parameter has come near zero: many models are even in it.
        careful = (linear.step() * here < 0) & (np.abs(here) > 0.05 * first)
        step = linear.step(
            np.minimum(radius * sizes, np.where(careful, 0.8 * np.abs(here), np.inf))
        )
        length, change = np.abs(step / sizes).max(), linear.change(step)
        hoped = -change @ (2 * trial.residual + change)
        try:
            other = trial.moved(snapped(here + step, trial))
            better = other.loss <= trial.loss + noise and other.shifts
        except EvodynError as failure:
            radius, blocked, obstacle = length / 3, blocked + 1, f" Further on: {failure}"
            if blocked >= BLOCKED:
                break
            continue
        if better:
            kept = (trial.loss - other.loss + noise) / (hoped + noise)
            radius = length / 2 if kept < 0.25 else max(radius, 2 * length * (kept > 0.6))
            trial, before = other, excess
            if length > 1e-2:
                blocked = min(blocked, BLOCKED // 2)
        else:
            radius = length / 4
        if radius < 1e3 * SHORTEST and len(here) == 1 and (other.held != trial.held).any():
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
    unknowns, slack = trial.problem.unknowns, 1e-12 * np.abs(values - trial.values)
    values = np.where(values <= unknowns.low + slack, unknowns.low, values)
    return np.where(values >= unknowns.high - slack, unknowns.high, values)
