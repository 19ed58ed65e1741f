"""Statistics of independent samples."""

from functools import lru_cache

import numpy as np

from evodyn._numerics.tables import total

GOLDEN = 1.6180339887  # the ratio that fractions approach most slowly


def mean(samples: np.ndarray, axis: int = 0) -> np.ndarray:
    return total(np.moveaxis(samples, axis, 0)) / samples.shape[axis]


def margin(samples: np.ndarray, axis: int = 0) -> np.ndarray:
    """Half the width of the 95% interval for the mean."""
    from scipy.special import stdtrit

    samples = np.moveaxis(samples, axis, 0)
    spread = mean((samples - mean(samples)) ** 2) / (len(samples) - 1)
    return stdtrit(len(samples) - 1, 0.975) * np.sqrt(spread)


def controlled(samples: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The samples, less their regression on control variates whose true means are 0.

    Both have the members on their second axis. Each residual is that from a regression on the other
    members, so that the `margin` is the intercept's (MacKinnon and White's HC3).
    """
    controls = controls[: samples.shape[1] // 6]  # each costs a degree of freedom
    left, others, leverage, offset = samples, controls, 0, 0
    for floor in 1e-12 * mean(controls**2, 1):
        control, others = others[0], others[1:]
        centred = control - mean(control)
        variance = np.where(mean(centred**2) > floor, mean(centred**2), np.inf)
        left, others = (
            x - control * (mean((x - x[:, :1]) * centred, 1) / variance)[:, None]
            for x in (left, others)
        )
        leverage, offset = leverage + centred**2 / variance, offset + mean(control) ** 2 / variance
    centre, share = mean(left, 1)[:, None], np.maximum(1 - leverage / (left.shape[1] - 1), 0.1)
    residuals = (left - centre) * np.sqrt(1 + offset) / share
    left = centre + (residuals - mean(residuals, 1)[:, None])
    usable = (np.isfinite(left) & (np.abs(samples) < 1e15)).all(1, keepdims=True)
    return np.where(usable, left, samples)


@lru_cache(maxsize=64)
def member_keys(seed: int, stream: int, count: int) -> np.ndarray:
    """Random keys, of shape (2, count). One seed gives every resident the same draws."""
    return np.random.default_rng([seed, stream]).integers(2**32, size=(count, 2), dtype="uint32").T


def share_of(keys: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """For each key and each turn a random number in [0, 1), by Knuth's multiplicative hash."""
    return keys[0].astype("uint32") * np.uint32(2654435761) ** turn.astype("uint32") / 2**32


def irregular(count: int, phase: float = 0, power: float = 1.7) -> np.ndarray:
    """Fixed numbers in [−1, 1] with no pattern, for a direction that no symmetry can hide."""
    return np.cos(phase + np.arange(count) ** power)


def spread_out(indices: np.ndarray) -> np.ndarray:
    """Shares in [0, 1) that cover it evenly, and fall on no simple fraction."""
    return indices * (GOLDEN - 1) % 1
