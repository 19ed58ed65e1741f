"""Fitness to second order about a singular strategy, with errors that cover where it truly lies."""

from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._strategies.batching import Search, remembered, together
from evodyn._strategies.readings import differences, fair, read_all
from evodyn._strategies.records import Differences, Reading, Rest, Unviable
from evodyn._strategies.requests import Hessian, Jacobian, Settle
from evodyn._strategies.trait_space import TraitSpace

BLUR = 0.25  # the relative error up to which a Jacobian by differences is good enough to invert
MULTIPLE_ROOT = 4  # Newton's step falls short of a multiple root by up to this factor.
SIGN_STEPS = np.logspace(-3, -7, 5)  # scales, by which to close in on a change of sign
FARTHEST_NEIGHBOUR = 0.02  # scales
BEND = 1e3  # the relative change in a second derivative over one scale, at most
SAMPLED_BEND = 30.0  # the same under chaos or noise, where no finer detail is sought
VERDICT_SHARE = 0.25  # of itself, to which a brief search samples a curvature
SLIGHT = 0.01  # A brief search accepts that bound if it is this share of the curvature.


class Matrix(NamedTuple):
    value: np.ndarray
    error: np.ndarray

    def block(self, entries: np.ndarray) -> "Matrix":
        chosen = np.ix_(entries, entries)
        return Matrix(self.value[chosen], self.error[chosen])

    def times(self, factors: np.ndarray) -> "Matrix":
        return Matrix(self.value * factors, self.error * factors)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value + self.error).all())


class Expansion:
    """Each part is a search that is run when first needed. All are in the traits' own units."""

    def __init__(self, space: TraitSpace, rest: Rest) -> None:
        self.space = space
        self.rest = rest
        self.reading = rest.reading
        self.found = rest.reading.found
        self.free = space.free(rest.reading.x, rest.held)
        self.scale = rest.reading.scale
        self.areas = np.outer(self.scale, self.scale)
        self.random = self.found.precision.random

    @remembered
    def central_differences(self) -> Search[Differences]:
        """The columns of the free entries. They are NaN if no neighbour is viable."""
        if self.rest.differences and self.rest.differences.central:
            return self.rest.differences
        return (yield from self._differences(central=True))

    def _differences(self, central: bool) -> Search[Differences]:
        try:
            entries = np.flatnonzero(self.free)
            return (yield from differences(self.space, self.reading, entries, central=central))
        except Unviable:
            unknown = np.full(self.areas.shape, np.nan)
            return Differences(unknown, unknown, unknown)

    @remembered
    def rough_jacobian(self) -> Search[Matrix]:
        """In the free entries, from the search's own differences if it had any."""
        if self.rest.differences:
            found = self.rest.differences
        elif self.random:  # A second side would add little to so noisy a difference.
            found = yield from self._differences(central=False)
        else:
            found = yield from self.central_differences()
        return Matrix(found.value, found.error).times(1 / self.areas)

    @remembered
    def exact_jacobian(self) -> Search[Matrix]:
        """Right at the reading. At a corner, only the rounded gradient has one."""
        if self.rest.kink:
            return (yield from self.rough_jacobian())
        rough = (yield from self.rough_jacobian()).value if self.free.all() else None
        (found,) = yield [Jacobian(self.found, self.space.names, self.space.plan.effort, rough)]
        return Matrix(*found)

    @remembered
    def trait_error(self) -> Search[np.ndarray]:
        """How far the true strategy may be."""
        error = np.zeros(len(self.free))
        if not self.free.any():
            return error
        newton = yield from self._newton_bound()
        rounding = np.spacing(np.maximum(np.abs(self.reading.x), self.scale))
        error[self.free] = np.minimum(newton, self.rest.within) + rounding[self.free]
        if len(error) == 1 and not (self.random or self.space.plan.brief):
            error[0] = yield from self._sign_bound(error[0])
        return self.space.simplices.errors(self.reading.x, error)

    def _newton_bound(self) -> Search[np.ndarray]:
        """The longest Newton step that the gradient and its error allow."""
        left = (np.abs(self.reading.slope) + self.reading.slope_error)[self.free]
        jacobian = (yield from self.rough_jacobian()).times(self.areas).block(self.free)
        blur = _blur(jacobian)
        if blur > BLUR:
            jacobian = (yield from self.exact_jacobian()).times(self.areas).block(self.free)
            blur = 0.0
        if not np.isfinite(jacobian.value).all():
            return np.full(len(left), np.inf)
        step = np.abs(_inverse(jacobian.value)) @ left * self.scale[self.free]
        return step / (1 - blur) if self.random else step * MULTIPLE_ROOT

    def _sign_bound(self, error: float) -> Search[float]:
        """Where the slope says little, close in on the change of sign."""
        for step in SIGN_STEPS[2 * SIGN_STEPS * self.scale[0] < error]:
            points = [self.space.moved(self.reading.x, side * step) for side in (1, -1)]
            above, below = yield from read_all(self.space, points, [self.reading] * 2)
            if not (isinstance(above, Reading) and above.sign[0]):
                break
            if isinstance(below, Reading) and below.sign[0] == -above.sign[0]:
                error = step * self.scale[0]
        return error

    @remembered
    def _neighbours(self) -> Search[list[Resident]]:
        """Residents as far away in each free entry as the true strategy may be."""
        steps = np.minimum((yield from self.trait_error()) / self.scale, FARTHEST_NEIGHBOUR)

        def neighbour(entry: int) -> Search[Resident | None]:
            for side in (1, -1):
                x = self.space.nudged(self.reading.x, entry, side * steps[entry])
                if not self.space.inward(x)[entry]:
                    (found,) = yield [Settle(self.space, x, self.found)]
                    if isinstance(found, Resident):
                        return found
            return None

        found = yield from together(map(neighbour, np.flatnonzero(self.free).tolist()))
        return list(filter(None, found))

    @remembered
    def hessian(self) -> Search[Matrix]:
        order = self.space.order
        share = VERDICT_SHARE if self.space.plan.brief and self.random else 0.0
        effort = self.space.plan.effort._replace(share=share)
        (found,) = yield [Hessian(self.found, order, effort)]
        here = Matrix(*found)
        bounded = yield from self._bounded(here)
        if bounded is None:
            neighbours = yield from self._neighbours()
            effort = fair(self.space)._replace(share=share)
            others = yield [Hessian(other, order, effort) for other in neighbours]
            bounded = self._widened(here, [Matrix(*other) for other in others])
        return Matrix(bounded.value, np.maximum(bounded.error, bounded.error.T))

    @remembered
    def jacobian(self) -> Search[Matrix]:
        here = yield from self.exact_jacobian()
        if bounded := (yield from self._bounded(here)):
            return bounded
        names, effort = self.space.names, fair(self.space)
        neighbours = yield from self._neighbours()
        others = yield [Jacobian(other, names, effort, here.value) for other in neighbours]
        return self._widened(here, [Matrix(*other) for other in others])

    def _bounded(self, here: Matrix) -> Search[Matrix | None]:
        """The matrix with the most that it can change on the way to the true strategy.

        It is None if that way is long enough to be worth a look at the neighbours.
        """
        if self.rest.kink or not self.free.any():
            return here
        offset = ((yield from self.trait_error()) / self.scale).max()
        jacobian = yield from self.rough_jacobian()
        size = np.nan_to_num(np.fmax(np.abs(jacobian.value), np.abs(here.value)), posinf=0)
        largest = (size * self.scale)[:, self.free].max(axis=1, keepdims=True) / self.scale
        plan = self.space.plan
        bend, slight = (SAMPLED_BEND, VERDICT_SHARE) if self.random else (BEND, SLIGHT)
        doubt = bend * offset * largest * ((here.error > 0) | (here.value != 0))
        suffices = (plan.coarse or plan.brief) and (doubt <= slight * np.abs(here.value)).all()
        if offset > self.space.budget(self.found).exact and not suffices:
            return None
        return Matrix(here.value, np.nan_to_num(here.error + doubt, nan=np.inf, posinf=np.inf))

    def _widened(self, here: Matrix, others: list[Matrix]) -> Matrix:
        error = here.error
        for other in others:
            change = np.nan_to_num(np.abs(other.value - here.value), nan=np.inf)
            error = error + (np.maximum(change - other.error, 0) if self.random else change)
        return Matrix(here.value, np.where(np.isnan(error), np.inf, error))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Along a continuum of strategies, any one of them stands for all."""
    size = np.abs(matrix).max(axis=1, keepdims=True) + 1e-300
    return np.linalg.pinv(matrix / size, 1e-13) / size.T


def _blur(matrix: Matrix) -> float:
    """The share by which the errors could change the inverse."""
    if not matrix.finite or not matrix.value.any(axis=1).all():
        return np.inf
    try:
        spread = np.abs(np.linalg.inv(matrix.value)) @ matrix.error
        return np.abs(np.linalg.eigvals(spread)).max()
    except np.linalg.LinAlgError:
        return np.inf
