"""A solved resident, as a trajectory sees it."""

from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._errors import FitnessJumps
from evodyn._invasion.budget import Budget
from evodyn._invasion.path_budget import PathBudget


class Sample(NamedTuple):
    """A solved resident at the traits `x`. Each of two flat arrays is interpolated as a whole.

    - `values`: the gradient in each coordinate, and then the weight of each, which is N̄ or 1.
    - `state`: the means of the entries and of each species' total, then their root mean squares.
    - `fault`: why there is no gradient, if so. Where fitness jumps, `jump` is that error.
    """

    x: np.ndarray
    found: Resident
    values: np.ndarray
    errors: np.ndarray
    state: np.ndarray
    state_errors: np.ndarray
    fault: str = ""
    jump: FitnessJumps | None = None

    @property
    def gradient(self) -> np.ndarray:
        return self.values[: len(self.x)]

    @property
    def error(self) -> np.ndarray:
        return self.errors[: len(self.x)]

    @property
    def weight(self) -> np.ndarray:
        return self.values[len(self.x) :]

    @property
    def weight_error(self) -> np.ndarray:
        return self.errors[len(self.x) :]

    @property
    def alive(self) -> tuple[bool, ...]:
        """For every morph of every species, whether it persists."""
        return tuple(self.found.living().tolist()) if self.found.settled else ()

    @property
    def dead(self) -> list[int]:
        return [morph for morph, alive in enumerate(self.alive) if not alive]

    @property
    def root_mean_squares(self) -> np.ndarray:
        return self.state[len(self.state) // 2 :]

    @property
    def totals(self) -> np.ndarray:
        """Each species' mean total density."""
        return self.totals_in(self.state)[0]

    def totals_in(self, state: np.ndarray) -> np.ndarray:
        """The species' totals in an array laid out as `state` is: a row for each moment."""
        return state.reshape(2, -1)[:, self.found.system.n_entries :]

    @property
    def budget(self) -> PathBudget:
        return Budget.of(self.found.precision).path
