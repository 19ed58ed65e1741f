"""Statistics of independent samples."""

from functools import lru_cache

import numpy as np

from evodyn._numerics.tables import total


def mean(samples: np.ndarray, axis: int = 0) -> np.ndarray:
    return total(np.moveaxis(samples, axis, 0)) / samples.shape[axis]


def margin(samples: np.ndarray, axis: int = 0) -> np.ndarray:
    """Half the width of the 95% interval for the mean."""
    from scipy.special import stdtrit

    samples = np.moveaxis(samples, axis, 0)
    spread = mean((samples - mean(samples)) ** 2) / (len(samples) - 1)
    return stdtrit(len(samples) - 1, 0.975) * np.sqrt(spread)


@lru_cache(maxsize=64)
def member_keys(seed: int, stream: int, count: int) -> np.ndarray:
    """Random keys, of shape (2, count). One seed gives every resident the same draws."""
    return np.random.default_rng([seed, stream]).integers(2**32, size=(count, 2), dtype="uint32").T
