"""Shares: numbers that are never negative and sum to 1, and so lie on a simplex.

Rules see the engine's numbers divided by their sum. So every mutant and resident that the engine
tries is on the simplex, and the derivative in one entry is that towards its corner: the others give
way in proportion. No entry is special. What is left to do is here: to tell the searches that
scaling all the entries is no change, and to keep mutations from changing the sum.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._errors import ModelError
from evodyn._numerics.tracing import concrete

SUM_TOLERANCE = 1e-6  # how far from 1 a user's shares may sum: seven printed digits come as near
LEAST_VARIANCE = 1e-12  # of an entry's own, below which what a constraint leaves is rounding


def as_shares(array: Any, what: str) -> Any:
    """A user's shares, along the last axis. Where JAX hides them, wrong ones become NaN."""
    known = concrete(array)
    if known is None:
        return jnp.where(_are_shares(array)[..., None], array, jnp.nan)
    wrong = ~_are_shares(known)
    if wrong.any():
        shares = known[wrong][0]
        shown = np.array2string(shares, separator=", ", threshold=12, max_line_width=1000)
        cause = "has a negative share" if (shares < 0).any() else f"sums to {shares.sum():.10g}"
        raise ModelError(
            f"{what} is {shown}, which {cause}. Shares are never negative and sum to 1: give "
            "numbers of 0 or more, divided by their sum."
        )
    return array / _divisor(known)


def _are_shares(array: Any) -> Any:
    return (array >= 0).all(axis=-1) & (abs(array.sum(axis=-1) - 1) <= SUM_TOLERANCE)


def _divisor(weights: np.ndarray) -> np.ndarray:
    """Their sum, unless that is 1 but for rounding. So shares keep their last digits."""
    totals = weights.sum(axis=-1, keepdims=True)
    return np.where(np.abs(totals - 1) > weights.shape[-1] * np.finfo(float).eps, totals, 1)


def normalised(weights: Any) -> Any:
    """Shares in proportion to the weights on the last axis, or equal ones if all of those are 0."""
    if isinstance(weights, jax.Array):
        return weights / weights.sum(axis=-1, keepdims=True)
    weights = weights + (weights.sum(axis=-1, keepdims=True) == 0)
    return weights / _divisor(weights)


def with_some(proportions: Any, given: Mapping[int, Any]) -> list[Any]:
    """Each share, if those at some places are `given`, and the others keep their `proportions`."""
    xp = jnp if any(isinstance(one, jax.Array) for one in (proportions, *given.values())) else np
    others = np.array([at not in given for at in range(proportions.shape[-1])])
    weights = proportions * others
    weights = xp.where(weights.sum(axis=-1, keepdims=True) > 0, weights, others)
    left = 1 - sum(given.values())
    each = xp.where(left < 0, 0, left) / weights.sum(axis=-1)
    return [given[at] if at in given else each * weights[..., at] for at in range(len(others))]


def nearest_shares(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The point of the simplex that is nearest to each row, in the metric of these variances.

    The method is Michelot's: share out the excess, set what is negative to 0, and repeat.
    """
    while True:
        weights = variances / variances.sum(axis=-1, keepdims=True)
        values = values - weights * (values.sum(axis=-1, keepdims=True) - 1)
        stopped = (values < 0) & (variances > 0)
        # Entries that cannot mutate may hold all there is, and leave the others only rounding.
        stopped &= (stopped != (variances > 0)).any(axis=-1, keepdims=True)
        if not stopped.any():
            return np.clip(values, 0, 1)
        values = np.where(stopped, 0, values)
        variances = np.where(stopped, 0, variances)


def keeping_sum(covariance: Any, members: np.ndarray) -> Any:
    """The covariance of normal changes, given that those of the `members` sum to zero."""
    xp = jnp if isinstance(covariance, jax.Array) else np
    with_sum = covariance @ members
    of_sum = members @ with_sum
    varies = of_sum > LEAST_VARIANCE * (members @ xp.diag(covariance))
    given = covariance - varies * xp.outer(with_sum, with_sum) / xp.where(varies, of_sum, 1)
    kept = xp.diag(given) > LEAST_VARIANCE * xp.diag(covariance)
    return xp.where(kept[:, None] & kept, given, 0)


def scattered_shares(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Rows of random shares: half from the whole simplex, and half from its faces of every size."""
    used = np.where(np.arange(count) % 2, random.integers(2, size + 1, count), size)
    ranks = random.permuted(np.tile(np.arange(size), (count, 1)), axis=1)
    return normalised(random.exponential(size=(count, size)) * (ranks < used[:, None]))


class Simplices:
    """The shares among the entries of a point. Each of the `groups` lists those of one simplex.

    Near a point, the largest share of each group is *dependent*. The others are then coordinates
    like any trait: each has a bound at 0, and a change in it scales all the rest. Without groups,
    every method leaves what it is given as it is.
    """

    def __init__(self, groups: list[np.ndarray]) -> None:
        self.groups = groups

    def members(self, size: int) -> np.ndarray:
        """Which of so many entries are shares."""
        members = np.zeros(size, bool)
        for group in self.groups:
            members[group] = True
        return members

    def normalised(self, x: np.ndarray) -> np.ndarray:
        """The points whose entries are on the last axis, with shares that sum to 1."""
        if self.groups:
            x = x.copy()
        for group in self.groups:
            x[..., group] = normalised(x[..., group])
        return x

    def dependent(self, x: np.ndarray) -> np.ndarray:
        dependent = np.zeros(len(x), bool)
        for group in self.groups:
            dependent[group[x[group].argmax()]] = True
        return dependent

    def independent(self, movable: np.ndarray) -> int:
        """In how many directions these entries can move."""
        return int(movable.sum()) - sum(bool(movable[group].any()) for group in self.groups)

    def alone(self, movable: np.ndarray) -> np.ndarray:
        """Those of these entries that cannot move after all, since no other could make way."""
        alone = np.zeros(len(movable), bool)
        for group in self.groups:
            alone[group] = movable[group] & (movable[group].sum() == 1)
        return alone

    def changes(self, x: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Those of the entries, from those of the coordinates, which are on the first axis."""
        if self.groups:
            changes = changes.copy()
        for group in self.groups:
            used = group[x[group] > 0]
            changes[used] -= np.multiply.outer(x[used], changes[group].sum(axis=0))
        return changes

    def errors(self, x: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The same for errors, which cannot cancel."""
        if self.groups:
            errors = errors.copy()
        for group in self.groups:
            used = group[x[group] > 0]
            errors[used] += np.multiply.outer(x[used], errors[group].sum(axis=0))
        return errors

    def coordinates(self, x: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The inverse of `changes`, for small offsets whose entries are on the last axis."""
        if self.groups:
            offsets = offsets.copy()
        for group in self.groups:
            largest = group[x[group].argmax()]
            offsets[..., group] -= offsets[..., [largest]] * x[group] / x[largest]
        return offsets

    def mobility(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The covariance of the `chosen` coordinates, if all entries mutate alike, by a unit."""
        moves = self.changes(x, np.eye(len(x))[:, chosen])
        return np.linalg.inv(moves.T @ moves)

    def keeping_sums(self, covariance: np.ndarray) -> np.ndarray:
        """The covariance of the entries, given that each group keeps its sum."""
        for group in self.groups:
            members = np.isin(np.arange(len(covariance)), group)
            covariance = keeping_sum(covariance, 1.0 * members)
        return covariance

    def along_simplices(self, matrix: Any) -> Any:
        """A matrix of second derivatives, for changes that keep each sum. Its own sums are 0."""
        xp = jnp if isinstance(matrix, jax.Array) else np
        for group in self.groups:
            members = np.isin(np.arange(len(matrix)), group)
            for _ in range(2):
                means = xp.where(members[:, None], matrix[group].mean(axis=0), 0)
                matrix = (matrix - means).T
        return matrix

    def errors_along_simplices(self, errors: np.ndarray) -> np.ndarray:
        """The errors of that matrix."""
        if self.groups:
            errors = errors.copy()
        for group in self.groups:
            errors[group] += errors[group].mean(axis=0)
            errors[:, group] += errors[:, group].mean(axis=1, keepdims=True)
        return errors

    def tied(
        self, jacobian: np.ndarray, slope: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A Jacobian and a slope whose Newton's or Euler's step keeps the sum of the `free` shares.

        Only the differences in slope between those count. In place of their mean there is the
        equation of the sum, as a direction that attracts.
        """
        if self.groups:
            jacobian, slope = jacobian.copy(), slope.copy()
        for own in (group[free[group]] for group in self.groups if free[group].any()):
            jacobian[own] -= jacobian[own].mean(axis=0)
            slope[own] -= slope[own].mean()
            block = np.ix_(own, own)
            jacobian[block] -= (np.abs(jacobian[block]).max() or 1) / len(own)
        return jacobian, slope
