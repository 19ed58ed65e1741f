"""Pseudo-transient continuation (Kelley and Keyes 1998), for a block of rows at once.

The root of F that is wanted is the one to which the flow dx/dτ = F(x) leads. That flow is followed
in linearly implicit Euler steps,

    (I/h − J) Δx = F(x),

which are stable however stiff it is, and become Newton's as h grows. A step is shortened until it
is within reach, and outlasts no growing mode, which would land it on the wrong side of a saddle.

A `Problem` holds the points. It also chooses each next h, since that depends on whether it needs
the path itself, or only its end.
"""

from typing import NamedTuple, Protocol

import numpy as np

from evodyn._numerics.linalg import solve_with_sign

MOST_TRIES = 40  # at one step


class Linearisation(NamedTuple):
    """F (n, rows) and J (n, n, rows), and the most that a step may change each coordinate."""

    residual: np.ndarray
    jacobian: np.ndarray
    reach: np.ndarray


class Step(NamedTuple):
    """Δx, which is NaN in a row that has no sound step, with its h and its I/h − J."""

    change: np.ndarray
    h: np.ndarray
    matrix: np.ndarray


class Problem(Protocol):
    def linearised(self) -> Linearisation | None:
        """At the points of the rows that go on, or None if none can."""
        ...

    def shortened(self, h: np.ndarray, outlasts: np.ndarray) -> np.ndarray:
        """The h to try after one that `outlasts` a mode, or else goes too far. NaN gives up."""
        ...

    def take(self, step: Step) -> np.ndarray:
        """Move the points, and drop the rows that end. Returns the next h of the others."""
        ...


def continue_to_root(problem: Problem, h: np.ndarray, max_steps: int) -> None:
    """From a first `h` for each row. The problem keeps what becomes of them."""
    for _ in range(max_steps):
        linear = problem.linearised()
        if linear is None:
            return
        h = problem.take(_implicit_step(problem, linear, h))
        if not len(h):
            return


def _implicit_step(problem: Problem, linear: Linearisation, h: np.ndarray) -> Step:
    identity = np.eye(len(linear.residual))[..., None]
    tries = 1
    while True:
        matrix = identity / h - linear.jacobian
        change, sign = solve_with_sign(matrix, linear.residual)
        # The determinant changes its sign where 1/h falls below the rate of a growing mode.
        outlasts = ~(sign > 0)
        fits = ~outlasts & (np.abs(change) <= linear.reach).all(0)
        if fits.all():
            return Step(change, h, matrix)
        shorter = np.where(fits, h, problem.shortened(h, outlasts))
        if tries == MOST_TRIES or not (shorter < h).any():
            return Step(np.where(fits, change, np.nan), h, matrix)
        h = shorter
        tries += 1
