"""A number with its error."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from evodyn._numerics.tracing import is_traced

MOST_DIGITS = 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The truth lies within `value` ± `error`; under chaos or noise, 95 times in 100."""

    value: Any
    error: Any

    def __float__(self) -> float:
        return float(np.asarray(self.value).item())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{self.value} ± {self.error}"
        if np.ndim(self.value) == 0:
            return _rounded(float(self.value), float(self.error))
        values = np.array2string(np.asarray(self.value), precision=8, threshold=30)
        return f"{values} ± {np.max(self.error, initial=0):.1e} at most"


def _rounded(value: float, error: float) -> str:
    """The value down to the second digit of its error."""
    digits = MOST_DIGITS
    if 0 < error < np.inf and 0 < abs(value) < np.inf:
        decades = np.floor(np.log10(abs(value))) - np.floor(np.log10(error))
        digits = int(np.clip(decades + 2, 1, MOST_DIGITS))
    return f"{value:.{digits}g} ± {error:.2g}"
