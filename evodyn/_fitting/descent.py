"""Taking a fit to the neighbourhood of its minimum with an optax optimiser."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._errors import ConvergenceError, EvodynError, ModelError
from evodyn._fitting.least_squares import Linear, sizes_of
from evodyn._fitting.predictions import Trial
from evodyn._numerics.derivatives import with_derivatives
from evodyn._numerics.settings import standard_jax
from evodyn._numerics.tracing import concrete

NEAR = 0.02  # of each parameter's size: from here, Gauss–Newton steps finish in a few solves
SMALLEST = 0.1  # of its first size, below which a parameter's own is no measure
HALVINGS = 12  # of a step that leaves no strategy
MOTION = 1e-7  # of each parameter's size: the least that counts
PATIENCE = 50  # steps in which nothing moves, as under a schedule that starts at zero


def check_optimizer(optimizer: Any) -> None:
    """Raise unless this is None or has optax's interface."""
    if optimizer is not None and not all(hasattr(optimizer, a) for a in ("init", "update")):
        raise ModelError(
            f"optimizer must be an optax optimiser such as optax.adam(0.05), not {optimizer!r}."
        )


class _Objective:
    """The loss as the optimiser sees it, in no units.

    Each unknown is relative to its first size, and the steepest curvature at the start is 1.
    """

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.unknowns = trial.problem.unknowns
        self.sizes = sizes_of(trial)
        self.unit = 2 * np.linalg.norm(trial.jacobian * self.sizes, 2) ** 2 or 1.0
        self._latest = trial

    def tree(self, vector: np.ndarray) -> dict[str, Array]:
        return {
            name: jnp.asarray(part, float) for name, part in self.unknowns.split(vector).items()
        }

    def vector(self, tree: dict[str, Array]) -> Array:
        return jnp.concatenate([jnp.ravel(tree[name]) for name in self.unknowns.split(self.sizes)])

    def at(self, values: np.ndarray) -> Trial:
        """The trial at these values, brought within the bounds, and with its derivatives."""
        values = np.clip(values, self.unknowns.low, self.unknowns.high)
        if not np.allclose(values, self._latest.values, rtol=1e-14, atol=0):
            trial = self.trial.moved(values)
            self._latest = trial if trial.shifts else self._latest
        return self._latest

    def slope(self, trial: Trial) -> np.ndarray:
        slope = 2 * trial.residual @ trial.jacobian * self.sizes / self.unit
        outward = np.where(slope > 0, self.unknowns.low, self.unknowns.high)
        return np.where(trial.values == outward, 0, slope)

    def __call__(self, tree: dict[str, Array], **_: Any) -> Array:
        """For a line search, to which a point without a strategy is infinitely bad."""
        vector = self.vector(tree)
        with jax.disable_jit(False):
            try:
                trial = self.at(self.sizes * np.asarray(concrete(vector)))
                value = trial.loss / self.unit
                slope = self.slope(trial)
            except EvodynError:
                value = np.inf
                slope = 0 * self.sizes

        def derivative(order: int) -> np.ndarray:
            if order > 1:
                raise ModelError(
                    "ed.fit cannot give an optimiser the second derivative of its loss."
                )
            return slope

        return with_derivatives(np.float64(value), vector, derivative)


@standard_jax()
def descend(trial: Trial, optimizer: Any, steps: int, report: Callable[[float], None]) -> Trial:
    """A trial that is near the minimum, or an error if the optimiser does not get there."""
    import optax

    objective = _Objective(trial)
    optimizer = optax.with_extra_args_support(optimizer)
    unknowns, sizes = objective.unknowns, objective.sizes
    state = optimizer.init(objective.tree(trial.values / sizes))
    idle = 0
    obstacle = ""
    taken, blocked = 0, 0
    while taken < steps and idle < PATIENCE and blocked < PATIENCE:
        linear = Linear(trial)
        report(linear.excess)
        reach = NEAR * np.maximum(np.abs(trial.values), SMALLEST * sizes)
        if linear.excess <= 1 or (np.abs(linear.step()) <= reach).all():
            return trial
        # Without jit, a line search is a Python loop, from which the solver can be called.
        with jax.disable_jit():
            updates, state = optimizer.update(
                objective.tree(objective.slope(trial)),
                state,
                objective.tree(trial.values / sizes),
                value=jnp.asarray(trial.loss / objective.unit),
                grad=objective.tree(objective.slope(trial)),
                value_fn=objective,
            )
        step = sizes * np.asarray(objective.vector(updates))
        before = trial
        taken += 1
        for halving in range(HALVINGS if np.isfinite(step).all() else 0):
            try:
                trial = objective.trial = objective.at(trial.values + step / 2**halving)
                break
            except EvodynError as failure:
                obstacle = f" One step failed: {failure}"
                blocked += 1
        moved = (np.abs(trial.values - before.values) > MOTION * sizes).any()
        idle = 0 if moved else idle + 1
    raise ConvergenceError(
        f"The optimiser did not converge: after {taken} steps it was at "
        f"{unknowns.describe(trial.values)}, with loss {trial.loss:.6g}.{obstacle} Change its "
        "learning rate, which is relative to the first guesses, raise steps=, or leave optimizer "
        "at its default."
    )
