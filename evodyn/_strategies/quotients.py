"""Derivatives in the model's numbers by difference quotients, where autodiff will not serve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evodyn._errors import EvodynError
from evodyn._numerics.differences import CENTRAL, ONE_SIDED, stencil_weights
from evodyn._numerics.progress import progress
from evodyn._numerics.samples import margin
from evodyn._strategies.expansion import Matrix
from evodyn._strategies.perturbation import Perturbation, Samples

# Steps, as shares of a number's size. They shrink until the truncation is this share of the result.
STEPS = (1e-3, 1e-5, 1e-7)
TRUNCATION = 1e-6
# The same under chaos or noise, where a short step would magnify the error of the samples.
SAMPLED_STEPS = (0.05, 0.0125, 3e-3, 8e-4)
SAMPLED_TRUNCATION = 1e-2

STENCILS = (CENTRAL, ONE_SIDED, -ONE_SIDED)  # tried in turn, since a bound or a fold may be near
ROUNDING = 4  # floats, by which a step may differ from the one that was meant
CLEAR = 2  # error bars, beyond which a change of slope is a kink

Read = Callable[[np.ndarray], Samples]  # a quantity, given a change in all the numbers


class _Quotient(NamedTuple):
    """A derivative, with `noise` from the readings, and `truncation` from the step or a kink."""

    value: np.ndarray
    noise: np.ndarray
    truncation: np.ndarray


def quotients(near: Perturbation, read: Read, columns: np.ndarray) -> Matrix:
    """The derivatives of what is `read` (rows) in the numbers at `columns`, or NaN ± ∞."""
    centre = read(np.zeros(len(near.values)))
    found = []
    with progress("Differences", len(columns)) as report:
        for column in columns:
            found.append(_column(near, read, centre, column))
            report(len(found))
    return Matrix(*np.stack(found, axis=-1))


def _column(
    near: Perturbation, read: Read, centre: Samples, column: int
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative in one number and its error, each entry from the step that suits it best."""
    shares = SAMPLED_STEPS if near.random else STEPS
    allowed = SAMPLED_TRUNCATION if near.random else TRUNCATION
    value = np.full(len(near.free), np.nan)
    error = np.full(len(near.free), np.inf)
    for share in shares:
        step = share * near.sizes[column]
        found = _at_step(near, read, centre, column, step)
        if found is None:
            continue
        rounding = ROUNDING * np.spacing(abs(near.values[column])) / step
        noise = found.noise + rounding * np.abs(found.value)
        better = noise + found.truncation < error
        value = np.where(better, found.value, value)
        error = np.where(better, noise + found.truncation, error)
        if (found.truncation <= noise + allowed * np.abs(found.value)).all():
            break
    return value, error


def _at_step(
    near: Perturbation, read: Read, centre: Samples, column: int, step: float
) -> _Quotient | None:
    """From the first stencil all of whose points can be read."""
    unit = np.zeros(len(near.values))
    unit[column] = 1
    for stencil in STENCILS:
        offsets = step * stencil
        changes = np.outer(offsets, unit)
        if not all(map(near.admits, changes)):
            continue
        try:
            return _quotient(offsets, [centre, *map(read, changes)])
        except EvodynError:
            continue
    return None


def _quotient(offsets: np.ndarray, readings: list[Samples]) -> _Quotient:
    """Members of an ensemble share their draws across the readings.

    So the spread of their own quotients gives the error, whether the pairing helps (noise) or not
    (chaos).
    """
    weights = stencil_weights(offsets)
    members = max(len(one.values) for one in readings)
    values = np.stack([np.resize(one.values, (members, len(one.bias))) for one in readings])
    # For each member: the slope, the truncation and the kink of each entry.
    samples = np.einsum("wr,rme->mwe", weights, values - values[0])
    errors = np.abs(weights) @ np.stack([one.bias for one in readings])
    if members > 1:
        errors += margin(samples)
    slope, truncation, kink = samples.mean(axis=0)
    slope_error, _, kink_error = errors
    kink = np.where(np.abs(kink) > CLEAR * kink_error, np.abs(kink), 0)
    return _Quotient(slope, slope_error, np.abs(truncation) + kink)
