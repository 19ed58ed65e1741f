"""How a strategy shifts with the model's numbers: the implicit function theorem, with errors.

Where g(x, p) = 0, dx/dp = −J⁻¹ ∂g/∂p. Both factors come from autodiff, and are confirmed along one
direction on residents solved anew. Under chaos or noise, or where that fails, they are differences.
At a corner of fitness there is no J, and the differences are those of the strategy itself.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from evodyn._ecology.derivatives import refined
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.jacobian import uneven_weights
from evodyn._numerics import jets
from evodyn._numerics.differences import confirmed
from evodyn._strategies.expansion import Matrix
from evodyn._strategies.perturbation import Perturbation
from evodyn._strategies.quotients import quotients

SLIGHT = 0.01  # of a trait's scale: a response smaller than this is judged in absolute terms
ROOM = 0.1  # of a heading, which must fit below an upper bound or else point away from it

# The check of autodiff against differences.
CHECK_STEP = 1e-4  # of the heading
ROUGH_CHECK_STEP = 1e-3  # the same, where the gradient is an average that converges slowly
CHECK_MULTIPLES = np.array([1, -1, 1e-2, -1e-2, 10, -10])  # of that step, tried in turn
AGREEMENT = 2e-5  # relative to the response
MOST_EXCUSED = 2e-3  # the disagreement that the errors of the readings may excuse

# The check that a singular Jacobian is real.
FLAT_STEP = 1e-4  # scales
FLAT = 1e-6  # the curvature that counts as none, per scale squared and unit of ecological time
FLAT_ERROR_BARS = 3

# A *bend* is the change in a derivative over a trait's scale. It grows without limit near a fold.
USUAL_BEND = 10.0  # relative to the derivative, away from folds
AT_FOLD = 0.5  # the bend over the strategy's own error, beyond which no check can succeed
MOST_DRIFT = 0.25  # the relative change in a derivative over that error, beyond which it is refused
MOST_BLUR = 0.5  # the share by which the Jacobian's errors may change its inverse

TINY = 1e-300


class Shift(NamedTuple):
    """`slope` and `error` have a row for each entry of the strategy, and a column for each number.

    `jacobian` is J among the free entries. `level` is the fineness at which autodiff was
    confirmed, or 0 if it was not used.
    """

    slope: np.ndarray
    error: np.ndarray
    trait_error: np.ndarray
    jacobian: Matrix | None = None
    level: int = 0


def shift_of(near: Perturbation, columns: np.ndarray) -> Shift:
    """The derivatives in the numbers at `columns`. One that does not exist is NaN ± ∞.

    A trait held at its bound does not move, nor does any with an infinite parameter.
    """
    free = near.moves
    finite = np.isfinite(near.values[columns])
    slope = np.zeros((len(free), len(columns)))
    error = np.zeros_like(slope)
    trait_error = np.zeros(len(free))
    if not free.any() or not finite.any():
        return Shift(slope, error, trait_error)
    part = _shift_of_free(near, columns[finite])
    slope[np.ix_(free, finite)] = part.slope
    error[np.ix_(free, finite)] = part.error
    trait_error[free] = part.trait_error
    error[~np.isfinite(slope + error)] = np.inf
    return part._replace(slope=slope, error=error, trait_error=trait_error)


def shift_of_entries(near: Perturbation, columns: np.ndarray) -> Shift:
    """`shift_of`, with the shares themselves in the place of their coordinates."""
    shift = shift_of(near, columns)
    simplices, x = near.space.simplices, near.rest.reading.x
    return shift._replace(
        slope=simplices.changes(x, shift.slope),
        error=simplices.errors(x, shift.error),
        trait_error=simplices.errors(x, shift.trait_error),
    )


def heading_of(near: Perturbation, columns: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """A change in each number by about its own size, or less if that moves a trait too far."""
    values = near.values[columns]
    sizes = _reach(near, columns, slope) * uneven_weights(len(columns))
    cramped = values > near.high[columns] - ROOM * sizes
    heading = np.where(cramped, -sizes, sizes)
    heading[~np.isfinite(values)] = 0
    response = np.abs(slope / near.scale[:, None] @ heading).max()
    return heading / max(1, response)


def tangent_of(
    near: Perturbation, columns: np.ndarray, slope: np.ndarray, heading: np.ndarray
) -> np.ndarray:
    """The change in all numbers when those at `columns` change, and the free traits follow."""
    tangent = np.zeros(len(near.values))
    tangent[columns] = heading
    tangent[near.free] = slope @ heading
    return tangent


def gradient_along(
    near: Perturbation, tangent: np.ndarray, matrix: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix times the gradient at a step along a line, and its error."""
    if not near.admits(step * tangent):
        raise ConvergenceError("A trait would leave its bounds.")
    try:
        (value,), error = near.gradient(step * tangent)
    except ModelError:
        raise ConvergenceError("The model does not hold there.") from None
    return matrix @ value, np.abs(matrix) @ error


def inverse_of(jacobian: np.ndarray) -> np.ndarray:
    """The inverse, whatever the units of each row."""
    size = np.abs(jacobian).max(axis=1) + TINY
    return np.linalg.inv(jacobian / size[:, None]) / size


def _shift_of_free(near: Perturbation, columns: np.ndarray) -> Shift:
    if near.rest.kink:
        slope, error = quotients(near, near.strategy, columns)
        unchanged = near.strategy(np.zeros(len(near.values)))
        return Shift(slope, error, unchanged.bias)
    if near.random:
        return _by_differences(near, columns)
    return _by_autodiff(near, columns) or _by_differences(near, columns)


def _reach(near: Perturbation, columns: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Each number's size, or the change in it that moves a trait by its scale if that is less."""
    sizes = np.where(np.isfinite(near.values[columns]), near.sizes[columns], 1)
    pull = np.nan_to_num(np.abs(slope) / near.scale[:, None]).max(axis=0)
    return sizes / np.maximum(1, pull * sizes)


def _by_autodiff(near: Perturbation, columns: np.ndarray) -> Shift | None:
    """None if autodiff is not finite, does not settle, or disagrees with differences."""
    varied = np.append(near.free, columns)
    sizes = near.sizes[varied]
    directions = np.zeros((len(near.values), len(varied)))
    directions[varied, np.arange(len(varied))] = sizes
    numbers = jets.seeded(near.values[:, None], [directions])
    units = 1 / (near.found.verdict.timescale * near.scale)
    value, error, level, settled = refined(near.found, partial(near.automatic, numbers), units)
    if not settled:
        return None
    derivatives = Matrix(value / sizes, error / sizes)
    try:
        shift = _solved(near, columns, derivatives)
    except ConvergenceError:
        if _is_flat(near, derivatives.value[:, : len(near.free)]):
            raise
        return None
    bend = _confirmed_bend(near, columns, shift)
    if bend is None:
        return None
    return _solved(near, columns, derivatives, bend)._replace(level=level)


def _is_flat(near: Perturbation, jacobian: np.ndarray) -> bool:
    """Whether a singular Jacobian is real, and not autodiff's blindness to a jump."""
    scale = near.scale
    null_vector = np.linalg.svd(jacobian * np.outer(scale, scale)).Vh[-1]
    tangent = np.zeros(len(near.values))
    tangent[near.free] = null_vector * scale

    def read(step: float) -> tuple[np.ndarray, np.ndarray]:
        value, error = gradient_along(near, tangent, np.eye(len(scale)), step)
        return value, FLAT_ERROR_BARS * error

    allowed = FLAT / (near.found.verdict.timescale * scale)
    flat, bend = confirmed(read, 0, allowed, [FLAT_STEP])
    return flat or not bend


def _confirmed_bend(near: Perturbation, columns: np.ndarray, shift: Shift) -> float | None:
    """How sharply the strategy's path bends, or None if the gradient leaves zero along it."""
    assert shift.jacobian is not None
    scale = near.scale
    heading = heading_of(near, columns, shift.slope)
    tangent = tangent_of(near, columns, shift.slope, heading)
    # This turns a gradient into the distance from the strategy, in scales.
    inverse = inverse_of(shift.jacobian.value) / scale[:, None]
    response = (np.abs(shift.slope) @ np.abs(heading) / scale).max() + SLIGHT
    step = ROUGH_CHECK_STEP if near.found.precision.rough else CHECK_STEP
    steps = (step * CHECK_MULTIPLES).tolist()
    read = partial(gradient_along, near, tangent, inverse)
    agrees, bend = confirmed(read, 0, AGREEMENT * response, steps, MOST_EXCUSED * response)
    # At a fold, differences would do no better.
    at_fold = bend * (shift.trait_error / scale).max() > AT_FOLD
    return bend if agrees or at_fold else None


def _by_differences(near: Perturbation, columns: np.ndarray) -> Shift:
    varied = np.append(near.free, columns)
    value, error = quotients(near, near.gradient, varied)
    if near.found.block.orbits.has_grain:  # The grid of a noise biases the derivatives too.
        coarse = quotients(near, partial(near.gradient, coarsely=True), varied)
        error = error + np.abs(value - coarse.value)
    return _solved(near, columns, Matrix(value, error))


def _solved(
    near: Perturbation, columns: np.ndarray, derivatives: Matrix, bend: float = 0.0
) -> Shift:
    """From the gradient's derivatives in the free traits, and then in `columns`."""
    count = len(near.free)
    jacobian = Matrix(derivatives.value[:, :count], derivatives.error[:, :count])
    forcing = Matrix(derivatives.value[:, count:], derivatives.error[:, count:])
    inverse, largest_inverse = _inverse_with_bound(near, jacobian)
    slope = -inverse @ forcing.value + 0.0  # Adding zero turns −0 into 0.
    reading = near.rest.reading
    selection_left = (np.abs(reading.gradient) + reading.error)[near.moves]
    trait_error = largest_inverse @ selection_left

    # The derivative at the true strategy differs from that here, and most of all near a fold.
    offset = (trait_error / near.scale).max()
    if 2 * bend * offset > MOST_DRIFT:
        raise _singular(near)
    typical_slope = near.scale[:, None] / _reach(near, columns, slope)
    drift = offset * ((USUAL_BEND + 2 * bend) * np.abs(slope) + typical_slope)
    propagated = largest_inverse @ (forcing.error + jacobian.error @ np.abs(slope))
    return Shift(slope, propagated + drift, trait_error, jacobian)


def _inverse_with_bound(near: Perturbation, jacobian: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """J⁻¹, and the largest that its entries can be within the errors of J."""
    if not jacobian.finite:
        raise ConvergenceError(
            f"The strategy at {near.place} has no derivative: the residents next to it do not "
            "settle on the same attractor, which may be at a fold."
        )
    try:
        inverse = inverse_of(jacobian.value)
        blur = np.abs(inverse) @ jacobian.error
        radius = np.abs(np.linalg.eigvals(blur)).max()
    except np.linalg.LinAlgError:
        raise _singular(near) from None
    if not radius < MOST_BLUR:
        raise _singular(near)
    return inverse, np.linalg.solve(np.eye(len(blur)) - blur, np.abs(inverse))


def _singular(near: Perturbation) -> ConvergenceError:
    return ConvergenceError(
        f"The strategy at {near.place} has no derivative: the Jacobian of the selection gradient "
        "is singular within its error. It is at a fold, where two strategies meet, or at another "
        "bifurcation, or one of a continuum. Move the parameters a little, or follow it with "
        "ed.track."
    )
