"""Which entries of a species' G are births."""

from typing import Any

import numpy as np

from evodyn._errors import ModelError
from evodyn._model.values import as_numbers


def as_births(value: Any, species: str, classes: int) -> np.ndarray:
    """A classes × classes matrix of truths."""
    what = f"The births of species {species!r}"
    marks = as_numbers(value, what)
    fits = marks.shape == (classes, classes) or marks.size == classes == 1
    if not fits or not np.isin(marks, (0, 1)).all():
        raise ModelError(
            f"{what} must be a {classes} × {classes} matrix like G, with 1 for each entry that is "
            f"births and 0 for the others, not {value!r}."
        )
    return marks.reshape(classes, classes) == 1
