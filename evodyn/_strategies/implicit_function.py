"""How a strategy shifts with the model's numbers: the implicit function theorem, with errors.

Where g(x, p) = 0, dx/dp = −J⁻¹ ∂g/∂p. Both factors come from autodiff, and are confirmed along one
direction on residents solved anew. Under chaos or noise, or where that fails, they are differences.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.derivatives import refined
from evodyn._errors import ConvergenceError, EvodynError, ModelError
from evodyn._numerics import jets
from evodyn._numerics.differences import confirmed, stencil_weights
from evodyn._numerics.progress import progress
from evodyn._numerics.samples import margin
from evodyn._strategies.perturbation import Perturbation, Samples

Estimates = tuple[np.ndarray, np.ndarray]
SLIGHT = 0.01  # of a trait's scale: a response smaller than this is judged in absolute terms
USUAL_BEND = 10.0  # the relative change in a derivative over a trait's scale, away from folds


class Shift(NamedTuple):
    """`slope` and `error` have a row for each entry of the strategy, and a column for each number.

    `jacobian` is J among the free entries, with its error. `level` is the fineness at which
    autodiff was confirmed, or 0 if it was not used.
    """

    slope: np.ndarray
    error: np.ndarray
    trait_error: np.ndarray
    jacobian: Estimates | None = None
    level: int = 0


def shift_of(near: Perturbation, columns: np.ndarray) -> Shift:
    """The derivatives in the numbers at `columns`. One that does not exist is NaN ± ∞.

    A trait held at its bound does not move, nor does any with an infinite parameter.
    """
    free, finite = ~near.rest.held, np.isfinite(near.values[columns])
    slope, error = np.zeros((2, len(free), len(columns)))
    trait_error, chosen = np.zeros(len(free)), columns[finite]
    if not free.any() or not finite.any():
        return Shift(slope, error, trait_error)
    if near.rest.kink:
        part = Shift(*_differences(near, near.strategy, chosen), near.strategy(np.zeros(1))[1])
    else:
        part = None if near.random else _by_autodiff(near, chosen)
        part = part or _by_differences(near, chosen)
    slope[np.ix_(free, finite)], error[np.ix_(free, finite)], trait_error[free] = part[:3]
    return Shift(slope, np.where(np.isfinite(slope + error), error, np.inf), trait_error, *part[3:])


def heading_of(near: Perturbation, columns: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """A change in each number by about its own size, or less if that moves a trait too far."""
    values, scale = near.values[columns], near.sizes[near.free, None]
    sizes = _reach(near, columns, slope) * (0.75 + 0.25 * np.cos(np.arange(len(columns)) ** 1.7))
    heading = np.where(values > near.high[columns] - 0.1 * sizes, -sizes, sizes)
    heading = np.where(np.isfinite(values), heading, 0)
    return heading / max(1, np.abs(slope / scale @ heading).max())


def tangent_of(
    near: Perturbation, columns: np.ndarray, slope: np.ndarray, by: np.ndarray
) -> np.ndarray:
    """The change in all numbers when those at `columns` change, and the free traits follow."""
    tangent = np.zeros(len(near.values))
    tangent[columns], tangent[near.free] = by, slope @ by
    return tangent


def gradient_along(
    near: Perturbation, tangent: np.ndarray, matrix: Any, doubt: float, step: float
) -> Estimates:
    """A matrix times the gradient at a step along a line, and `doubt` times its error."""
    try:
        if near.admits(step * tangent):
            (value,), error = near.gradient(step * tangent)
            return np.dot(matrix, value), doubt * np.dot(np.abs(matrix), error)
    except ModelError:
        pass
    raise ConvergenceError("The model does not hold there.")


def _reach(near: Perturbation, columns: np.ndarray, slope: np.ndarray) -> np.ndarray:
    sizes = np.where(np.isfinite(near.values[columns]), near.sizes[columns], 1)
    pull = np.nan_to_num(np.abs(slope) / near.sizes[near.free, None]).max(axis=0)
    return sizes / np.maximum(1, pull * sizes)


def _by_autodiff(near: Perturbation, columns: np.ndarray) -> Shift | None:
    """None if autodiff is not finite, does not settle, or disagrees with differences."""
    every = np.append(near.free, columns)
    sizes, directions = near.sizes[every], np.zeros((len(near.values), len(every)))
    directions[every, np.arange(len(every))] = sizes
    numbers = jets.seeded(near.values[:, None], [directions])
    units = 1 / (near.found.verdict.timescale * near.sizes[near.free])
    value, error, level, settled = refined(near.found, partial(near.automatic, numbers), units)
    if not settled:
        return None
    value, error = value / sizes, error / sizes
    try:
        shift = _solved(near, columns, value, error, 0)
    except ConvergenceError:
        if _is_flat(near, value[:, : len(near.free)]):
            raise
        return None
    bend = _confirmed_bend(near, columns, shift)
    return (
        None if bend is None else _solved(near, columns, value, error, bend)._replace(level=level)
    )


def _is_flat(near: Perturbation, jacobian: np.ndarray) -> bool:
    """Whether a singular Jacobian is real, and not autodiff's blindness to a jump."""
    scale = near.sizes[near.free]
    tangent = np.zeros(len(near.values))
    tangent[near.free] = np.linalg.svd(jacobian * np.outer(scale, scale))[2][-1] * scale
    allowed = 1e-6 / (near.found.verdict.timescale * scale)
    flat, bend = confirmed(partial(gradient_along, near, tangent, 1, 3), 0, allowed, [1e-4])
    return flat or not bend


def _confirmed_bend(near: Perturbation, columns: np.ndarray, shift: Shift) -> float | None:
    """How sharply the strategy's path bends, or None if the gradient leaves zero along it."""
    assert shift.jacobian is not None
    scale, heading = near.sizes[near.free], heading_of(near, columns, shift.slope)
    inverse = inverse_of(shift.jacobian[0]) / scale[:, None]
    size = (np.abs(shift.slope) @ np.abs(heading) / scale).max() + SLIGHT
    tangent = tangent_of(near, columns, shift.slope, heading)
    steps = (1e-3 if near.found.precision.rough else 1e-4) * np.array([1, -1, 1e-2, -1e-2, 10, -10])
    read = partial(gradient_along, near, tangent, inverse, 1)
    agrees, bend = confirmed(read, 0, 2e-5 * size, steps.tolist(), 2e-3 * size)
    # At a fold, differences would do no better.
    return bend if agrees or bend * shift.trait_error.max() / scale.max() > 0.5 else None


def _by_differences(near: Perturbation, columns: np.ndarray) -> Shift:
    value, error = _differences(near, near.gradient, every := np.append(near.free, columns))
    if near.found.block.orbits.has_grain:
        error += np.abs(value - _differences(near, partial(near.gradient, coarsely=True), every)[0])
    return _solved(near, columns, value, error, 0)


def inverse_of(jacobian: np.ndarray) -> np.ndarray:
    """The inverse, whatever the units of each row."""
    size = np.abs(jacobian).max(axis=1) + 1e-300
    return np.linalg.inv(jacobian / size[:, None]) / size


def _solved(
    near: Perturbation, columns: np.ndarray, value: np.ndarray, error: np.ndarray, bend: float
) -> Shift:
    """From the gradient's derivatives in the free traits, and then in `columns`."""
    count, scale, reading = len(near.free), near.sizes[near.free], near.rest.reading
    jacobian, doubt = value[:, :count], error[:, :count]
    singular = ConvergenceError(
        f"The strategy at {near.space.describe(reading.x)} has no derivative: the Jacobian of the "
        "selection gradient is singular within its error. It is at a fold, where two strategies "
        "meet, or at another bifurcation, or one of a continuum. Move the parameters a little, or "
        "follow it with ed.track."
    )
    if not np.isfinite(jacobian + doubt).all():
        raise ConvergenceError(
            f"The strategy at {near.space.describe(reading.x)} has no derivative: the residents "
            "next to it do not settle on the same attractor, which may be at a fold."
        )
    try:
        inverse = inverse_of(jacobian)
        blur = np.abs(inverse) @ doubt
        if not np.abs(np.linalg.eigvals(blur)).max() < 0.5:
            raise singular
    except np.linalg.LinAlgError:
        raise singular from None
    widened = np.linalg.solve(np.eye(count) - blur, np.abs(inverse))
    slope = -inverse @ value[:, count:] + 0.0
    trait_error = widened @ (np.abs(reading.gradient) + reading.error)[~near.rest.held]
    # The derivative at the true strategy differs from that here, and most of all near a fold.
    offset = (trait_error / scale).max()
    if 2 * bend * offset > 0.25:
        raise singular
    misplaced = offset * (
        (USUAL_BEND + 2 * bend) * np.abs(slope) + scale[:, None] / _reach(near, columns, slope)
    )
    error = widened @ (error[:, count:] + doubt @ np.abs(slope)) + misplaced
    return Shift(slope, error, trait_error, (jacobian, doubt))


def _differences(
    near: Perturbation, read: Callable[[np.ndarray], Samples], columns: np.ndarray
) -> Estimates:
    centre, parts = read(np.zeros(len(near.values))), []
    with progress("Differences", len(columns)) as report:
        for column in columns:
            parts.append(_column(near, read, centre, column))
            report(len(parts))
    value, error = np.stack(parts, axis=-1)
    return value, error


def _column(
    near: Perturbation, read: Callable[[np.ndarray], Samples], centre: Samples, column: int
) -> Estimates:
    """The derivative in one number, with the step that gives it the least error."""
    unit, best = np.zeros(len(near.values)), np.outer([np.nan, np.inf], np.ones(len(near.free)))
    unit[column] = 1

    def attempt(offsets: np.ndarray) -> tuple[Any, ...] | None:
        if not all(near.admits(offset * unit) for offset in offsets):
            return None
        try:
            return _quotient(offsets, [centre, *(read(offset * unit) for offset in offsets)])
        except EvodynError:
            return None

    stencils = np.array([[-1, 1, -2, 2], [1, 2, 3, 4], [-1, -2, -3, -4]])
    for share in (0.05, 0.0125, 3e-3, 8e-4) if near.random else (1e-3, 1e-5, 1e-7):
        step = share * near.sizes[column]
        found = next(filter(None, map(attempt, step * stencils)), None)
        if found is None:
            continue
        value, spread, truncation = found
        spread += 4 * np.spacing(abs(near.values[column])) / step * np.abs(value)
        best = np.where(spread + truncation < best[1], [value, spread + truncation], best)
        if (truncation <= spread + (1e-2 if near.random else 1e-6) * np.abs(value)).all():
            break
    return best[0], best[1]


def _quotient(offsets: np.ndarray, readings: list[Samples]) -> tuple[np.ndarray, ...]:
    """A derivative, its error from the readings, and that from the step or a kink.

    Members of an ensemble share their draws across the readings, so the spread of their own
    quotients gives the error, whether the pairing helps (noise) or not (chaos).
    """
    weights = stencil_weights(offsets)
    most = max(len(samples) for samples, _ in readings)
    values = np.stack([np.resize(samples, (most, samples.shape[1])) for samples, _ in readings])
    samples = np.einsum("wr,rme->mwe", weights, values - values[0])
    spread = np.abs(weights) @ np.stack([bias for _, bias in readings])
    spread += margin(samples) if most > 1 else 0
    value, truncation, kink = samples.mean(axis=0)
    kink = np.where(np.abs(kink) > 2 * spread[2], np.abs(kink), 0)
    return value, spread[0], np.abs(truncation) + kink
