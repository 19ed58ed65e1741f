"""Slow spirals round a focus, near the birth of a cycle or a loop.

By the normal form of that bifurcation, u = 1/variance follows du/dt = c − 2 u rate, where the rate
is the focus's own. The constant c is read from the last windows, and that tells where the orbit is
going. A spiral outwards is only moved there: the verdict comes from following it afterwards.
"""

import numpy as np

from evodyn._ecology.newton import Root
from evodyn._ecology.residuals import Equation
from evodyn._ecology.run import Run

SMALL = 0.05**2  # the relative variance up to which a spiral follows its normal form
LEAST_ANGLE = 100  # radians in a window, so that its variance is one over many turns

# A spiral inwards.
LEAST_GAIN = 1e-4  # the share by which u must grow from one window to the next
KEPT_SPEED = 0.7  # of that growth. A faster transient that is dying away would slow down more.

# A spiral round an unstable focus.
PATIENCE = 1000  # the length of a round before it is moved
SLOW = 1  # e-folds of the variance from one window to the next. A faster spiral needs no help.
LARGEST_U = 1e12  # A smaller variance is lost in rounding.
LEAST_MOVE = 1e-6  # relative: a smaller move would only spoil the windows
LEAST_FACTOR = 0.1  # in the radius, in one move
MOST_FACTOR = 2


def follow(run: Run, equation: Equation, root: Root) -> np.ndarray:
    """Which orbits spiral in to their focus. Those round an unstable one move to their loop."""
    u = 1 / run.relative_variances()
    has_two_windows = np.isfinite(u[1:]).all(0)
    if not has_two_windows.any():
        return np.zeros(len(root.lag), bool)
    rates = equation.rates(root.values)
    angles = np.imag(root.values) if equation.is_rate else np.angle(1 + root.values)
    angle = np.abs(np.take_along_axis(angles, rates.argmax(0)[None], 0)[0])
    is_isolated = root.found & (root.nullity == 0)
    in_normal_form = is_isolated & (angle * run.span > LEAST_ANGLE) & (u[2] > 1 / SMALL)

    one_pair_grows = (rates > root.residual.zero_rate).sum(0) <= 2
    _move_to_loop(run, equation, root, u, in_normal_form & root.unstable & one_pair_grows)
    return in_normal_form & root.stable & _is_shrinking(run, root, u)


def _is_shrinking(run: Run, root: Root, u: np.ndarray) -> np.ndarray:
    intervals = np.diff(run.middles, axis=0)
    gains = np.diff(u, axis=0)
    speeds = gains / intervals
    steadily = (gains > LEAST_GAIN * u[1:]).all(0) & (speeds[1] > KEPT_SPEED * speeds[0])
    # At half the linear rate or more, so that no loop round the focus is holding it up.
    fast_enough = u[2] > u[1] * np.exp(-root.rate * intervals[1])
    return steadily & fast_enough


def _move_to_loop(
    run: Run, equation: Equation, root: Root, u: np.ndarray, among: np.ndarray
) -> None:
    growth = 2 * root.rate * (run.middles[2] - run.middles[1])
    on_loop = u[2] + (u[2] - u[1]) / np.expm1(growth)
    since_window = run.elapsed - run.middles[2]
    present = on_loop + (u[2] - on_loop) * np.exp(-2 * root.rate * since_window)
    factor = np.clip(np.sqrt(present / on_loop), LEAST_FACTOR, MOST_FACTOR)

    is_slow = (growth < SLOW) & (run.length > PATIENCE)
    is_measured = (on_loop > 1 / SMALL) & (present < LARGEST_U)
    moved = among & is_slow & is_measured & (np.abs(factor - 1) > LEAST_MOVE)
    if moved.any():
        coordinates = equation.coordinates
        radius = coordinates.parked - root.x
        run.move(moved, coordinates.with_active(root.x + factor * radius))
