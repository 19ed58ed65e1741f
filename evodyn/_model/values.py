"""Checking the numbers that a user passes."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np

from evodyn._errors import ModelError
from evodyn._numerics.tracing import concrete, is_traced


def as_numbers(value: Any, what: str) -> Any:
    """`value` as an array of floats, traced if it was. `what` names it in the error."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.array(value)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise ModelError(
            f"{what} must be a real number or a rectangular array of them, not {value!r}."
        ) from None
    if np.isnan(array).any():
        raise ModelError(f"{what} is NaN. Give it a number.")
    return array.astype(float)


def is_series(value: Any) -> bool:
    """Whether this is a pandas Series, without the wait for importing pandas."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "Series", ()))


def as_dict(value: Any) -> Any:
    """A pandas Series of named values as a dict, and anything else as it is."""
    if not is_series(value) or not all(isinstance(label, str) for label in value.index):
        return value
    for label in value.index[value.index.duplicated()]:
        raise ModelError(f"The Series has several values for {label!r}. Keep one.")
    return dict(value.items())


def as_densities(value: Any, species: str) -> Any:
    """A species' densities: finite and not negative."""
    what = f"The density of species {species!r}"
    array = as_numbers(value, what)
    known = concrete(array)
    if known is not None and not (np.isfinite(known) & (known >= 0)).all():
        cause = "negative" if (known < 0).any() else "infinite"
        raise ModelError(f"{what} is {cause}: {known.tolist()}. Give finite values of 0 or more.")
    return array


def positive(value: Any, name: str) -> float:
    """An option that must be one finite number above zero."""
    array = as_numbers(value, name)
    if array.ndim or not 0 < array < np.inf:
        raise ModelError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(array)


def whole(value: Any, name: str, least: int = 0, most: int = 2**62) -> int:
    """An option that must be a whole number in a range."""
    array = as_numbers(value, name)
    if array.ndim or not least <= array <= most or array % 1:
        raise ModelError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def is_covariance(matrix: np.ndarray) -> bool:
    """Whether it is finite, symmetric and positive semidefinite, whatever the traits' units."""
    variances = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (variances >= 0).all()):
        return False
    spread = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = matrix / np.outer(spread, spread)
    return bool(
        np.allclose(correlation, correlation.T, rtol=0, atol=1e-10)
        and np.linalg.eigvalsh(correlation)[0] > -1e-10
        and not matrix[variances == 0].any()
    )
