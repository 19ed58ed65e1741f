"""Matrices that are a band plus a few terms of rank one, or else dense, and their factors."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas, lapack

_BAND_PRODUCT: Any = blas.get_blas_funcs("gbmv", dtype=float)


@dataclass(frozen=True)
class Matrix:
    """`local + left @ right`.

    If it has a `reach`, `local` holds only so many diagonals on each side, in LAPACK's layout:
    entry (i, j) is `local[reach + i - j, j]`.
    """

    local: np.ndarray
    reach: int | None
    left: np.ndarray
    right: np.ndarray

    def __len__(self) -> int:
        return self.local.shape[1]

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part.sum()) for part in (self.local, self.left, self.right))

    @property
    def diagonal(self) -> np.ndarray:
        """That of the local part."""
        return self.local.diagonal() if self.reach is None else self.local[self.reach]

    def plus(self, left: np.ndarray, right: np.ndarray) -> "Matrix":
        if not len(right):
            return self
        return replace(
            self, left=np.hstack([self.left, left]), right=np.vstack([self.right, right])
        )

    def times(self, vector: np.ndarray) -> np.ndarray:
        if self.reach is None:
            product = self.local @ vector
        else:
            product = _BAND_PRODUCT(
                len(self), len(self), self.reach, self.reach, 1, self.local, vector
            )
        return product + self.left @ (self.right @ vector) if len(self.right) else product


def staged(matrices: list[Matrix], step: float, coupling: np.ndarray) -> Matrix:
    """`step` times each stage's own matrix, less the `coupling` of stages, which lie innermost."""
    count, size, reach = len(matrices), len(matrices[0]), matrices[0].reach
    ranks = np.cumsum([0, *(len(one.right) for one in matrices)])
    left, right = np.zeros((count * size, ranks[-1])), np.zeros((ranks[-1], count * size))
    wide = None if reach is None else count * (reach + 1) - 1
    local = np.zeros((count * size if wide is None else 2 * wide + 1, count * size))
    each = count * np.arange(size)
    for stage, one in enumerate(matrices):
        left[stage::count, ranks[stage] : ranks[stage + 1]] = step * one.left
        right[ranks[stage] : ranks[stage + 1], stage::count] = one.right
        if wide is None:
            local[stage::count, stage::count] = step * one.local
            local[each[:, None] + np.arange(count), each[:, None] + stage] -= coupling[:, stage]
        else:
            local[count - 1 :: count, stage::count][: 2 * one.reach + 1] = step * one.local  # pyright: ignore
            local[wide - stage : wide - stage + count, stage::count] -= coupling[:, [stage]]
    return Matrix(local, wide, left, right)


@cache
def _routine(name: str, is_complex: bool) -> Any:
    return getattr(lapack, ("z" if is_complex else "d") + name)


class Factors:
    """Those of `shift` less a matrix, whose unknowns have these `sizes`.

    In units of the sizes, a rare type keeps its relative accuracy. The terms of rank one follow
    Woodbury's identity. A singular matrix gives solutions that are not finite.
    """

    def __init__(self, matrix: Matrix, shift: complex, sizes: np.ndarray) -> None:
        self._reach, self._sizes = matrix.reach, sizes
        self._is_complex = isinstance(shift, complex)
        kind, size, reach = complex if self._is_complex else float, len(matrix), matrix.reach
        if reach is None:
            whole = matrix.local + matrix.left @ matrix.right if len(matrix.right) else matrix.local
            shifted = np.asfortranarray(whole * (-sizes / sizes[:, None]), kind)
            shifted[np.diag_indices(size)] += shift
            *self._lu, _ = _routine("getrf", self._is_complex)(shifted, overwrite_a=True)
        else:
            shifted = np.zeros((3 * reach + 1, size), kind, order="F")
            padded = np.concatenate([np.ones(reach), sizes, np.ones(reach)])
            shifted[reach:] = matrix.local * (-sizes / sliding_window_view(padded, size))
            shifted[2 * reach] += shift
            factor = _routine("gbtrf", self._is_complex)
            *self._lu, _ = factor(shifted, reach, reach, overwrite_ab=True)
        self._rank = 0 if reach is None else len(matrix.right)
        if self._rank:
            self._right = matrix.right * sizes
            self._left = self._local(matrix.left / sizes[:, None], 0)
            small = np.eye(self._rank) - self._right @ self._left
            *self._small, _ = _routine("getrf", self._is_complex)(small)

    def solve(self, values: np.ndarray) -> np.ndarray:
        solution = self._local(values / self._sizes, 0)
        if self._rank:
            solution = solution + self._left @ self._within(self._right @ solution, 0)
        return solution * self._sizes

    def solve_transposed(self, values: np.ndarray) -> np.ndarray:
        values = values * self._sizes
        if self._rank:
            values = values + self._within(values @ self._left, 1) @ self._right
        return self._local(values, 1) / self._sizes

    def _within(self, values: np.ndarray, transposed: int) -> np.ndarray:
        return _routine("getrs", self._is_complex)(*self._small, values, trans=transposed)[0]

    def _local(self, values: np.ndarray, transposed: int) -> np.ndarray:
        (lu, pivots), reach = self._lu, self._reach
        if reach is None:
            return _routine("getrs", self._is_complex)(lu, pivots, values, trans=transposed)[0]
        solve = _routine("gbtrs", self._is_complex)
        return solve(lu, reach, reach, values, pivots, trans=transposed)[0]
