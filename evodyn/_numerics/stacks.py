"""Long stacks of tiny arrays in NumPy, with a row for each on the first axis.

NumPy is up to forty times faster on these when they are in Fortran order, which arithmetic keeps
but indexing does not.
"""

from functools import reduce

import numpy as np


def take(stack: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`stack[rows]`, in Fortran order."""
    return stack.T.take(np.flatnonzero(rows) if rows.dtype == bool else rows, axis=-1).T


def put(stack: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """`stack[rows] = values`."""
    if len(values) < 32 * stack[:1].size or stack.ndim < 2:
        stack[rows] = values
    else:
        for column, new in zip(stack.swapaxes(0, 1), values.swapaxes(0, 1), strict=True):
            put(column, rows, new)


def total(stack: np.ndarray) -> np.ndarray:
    """The sum over the last axis. Unlike NumPy's, it rounds the same for any number of rows."""
    return reduce(np.add, stack.T[1:], 0 + stack.T[0]).T


def inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each matrix, with NaN for one that is singular or not finite."""
    size = matrices.shape[-1]
    if size > 2:
        finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
        sound = (np.linalg.slogdet(np.where(finite, matrices, 0))[0] != 0)[:, None, None]
        result = np.where(sound, np.linalg.inv(np.where(sound, matrices, np.eye(size))), np.nan)
        return np.asfortranarray(result)
    if size == 1:
        adjugate, determinant = np.ones_like(matrices), matrices[:, 0, 0]
    else:
        (a, c), (b, d) = matrices.T
        adjugate, determinant = np.array([[d, -c], [-b, a]]).T, a * d - b * c
    sound = np.isfinite(determinant) & (determinant != 0)
    return adjugate / np.where(sound, determinant, np.nan)[:, None, None]


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues of each finite matrix, to the rounding of the largest."""
    if matrices.shape[-1] != 2:
        return np.asfortranarray(np.linalg.eigvals(matrices))
    size = np.abs(matrices).max(axis=(1, 2), initial=1e-300)
    (a, c), (b, d) = matrices.T / size
    spread = np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
    return (size * ((a + d) / 2 + np.array([spread, -spread]))).T
