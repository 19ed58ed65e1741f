"""The Taylor series of a singular strategy in the model's numbers."""

from functools import partial

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._numerics import jets
from evodyn._numerics.derivatives import symmetric_tensor
from evodyn._numerics.differences import confirmed
from evodyn._strategies.implicit_function import (
    SLIGHT,
    gradient_along,
    heading_of,
    inverse_of,
    shift_of,
    tangent_of,
)
from evodyn._strategies.perturbation import Perturbation

MOST_ERROR = 1e-2  # of a first derivative, which JAX passes on without its error bar

# The check of the second term against differences.
CHECK_STEPS = (1e-3, -1e-3, 1e-4, -1e-4, 1e-2, -1e-2, 1e-5, -1e-5)  # of the heading, tried in turn
AGREEMENT = 5e-4  # relative to the term
MOST_EXCUSED = 1e-2  # the disagreement that the errors of the readings may excuse


class Series:
    """In the numbers at `columns`. Each term is computed when it is first needed."""

    def __init__(self, near: Perturbation, columns: np.ndarray) -> None:
        if near.random:
            raise ConvergenceError(
                f"There is no derivative through a {near.found.kind} orbit, as at {near.place}. "
                "Use ed.sensitivity, which gives error bars."
            )
        self.near = near
        self.columns = columns
        self.free = near.moves
        self.shift = shift_of(near, columns)
        self.terms = [self.shift.slope]
        slight = SLIGHT * near.rest.reading.scale[:, None] / near.sizes[columns]
        size = np.abs(self.shift.slope).max(axis=0) + slight
        if not (self.shift.error <= MOST_ERROR * size).all():
            raise ConvergenceError(
                f"The strategy at {near.place} has no reliable derivative. It may be next to a "
                "fold, or a rule may have a corner at these very parameters. Move them a little, "
                "or use ed.sensitivity, which gives error bars."
            )

    def __call__(self, order: int) -> np.ndarray:
        """The derivatives of this order: the strategy's entries, and then an axis for each."""
        while len(self.terms) < order:
            self.terms.append(self._next_term())
        return self.terms[order - 1]

    def _next_term(self) -> np.ndarray:
        order = len(self.terms) + 1
        count = len(self.columns)
        if not self.shift.level or self.shift.jacobian is None:  # Autodiff was not to be trusted.
            raise self._unreliable(order)
        inverse = inverse_of(self.shift.jacobian.value)
        term = np.zeros((len(self.free), *[count] * order))
        term[self.free] = symmetric_tensor(partial(self._entries, inverse), count, order)
        if not np.isfinite(term).all():
            raise self._unreliable(order)
        if order == 2 and not self._confirmed(term[self.free], inverse):
            raise self._unreliable(order)
        return term

    def _entries(self, inverse: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """The entries of a term that cancel what the lower terms leave of the gradient.

        Each column of `indices` lists the numbers in which one entry is differentiated.
        """
        near = self.near
        order = len(indices)
        finite = np.isfinite(near.values[self.columns])
        sizes = np.where(finite, near.sizes[self.columns], 0)
        directions = np.zeros((order, len(near.values), indices.shape[1]))
        for direction, chosen in zip(directions, indices, strict=True):
            direction[self.columns[chosen], np.arange(len(chosen))] = sizes[chosen]
        numbers = jets.seeded(near.values[:, None], list(directions))
        # The bits of a part say in which directions it is a derivative. The last is the unknown.
        for part in range(1, len(numbers) - 1):
            chosen = indices[[bit for bit in range(order) if part >> bit & 1]]
            lower_term = self.terms[len(chosen) - 1][self.free]
            numbers[part, near.free] = lower_term[:, *chosen] * sizes[chosen].prod(axis=0)
        left = near.automatic(numbers, self.shift.level)
        units = np.where(finite, sizes, 1)[indices].prod(axis=0)
        return -inverse @ left / units

    def _confirmed(self, term: np.ndarray, inverse: np.ndarray) -> bool:
        """Whether differences bear out the second term, which a corner in a rule would spoil."""
        near = self.near
        slope = self.shift.slope[self.free]
        heading = heading_of(near, self.columns, slope)
        tangent = tangent_of(near, self.columns, slope, heading)
        centre, centre_error = gradient_along(near, tangent, inverse, 0)

        def secant(step: float) -> tuple[np.ndarray, np.ndarray]:
            """The gradient's change over the step, whose slope at 0 is half of its curvature."""
            if not step:
                return np.zeros_like(centre), np.zeros_like(centre)
            value, error = gradient_along(near, tangent, inverse, step)
            return (value - centre) / step, (error + centre_error) / abs(step)

        expected = -term @ heading @ heading / 2
        response = (np.abs(term) @ np.abs(heading) @ np.abs(heading) / near.scale).max() + SLIGHT
        size = response * near.scale
        agrees, _ = confirmed(secant, expected, AGREEMENT * size, CHECK_STEPS, MOST_EXCUSED * size)
        return agrees

    def _unreliable(self, order: int) -> ConvergenceError:
        return ConvergenceError(
            f"The strategy at {self.near.place} has no reliable derivative of order {order}: a "
            "rule has a corner or a jump, or a bifurcation is near. Take differences of the first."
        )
