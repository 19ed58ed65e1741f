"""Linear algebra on stacks of matrices, of shape (n, n, rows)."""

from functools import lru_cache
from typing import Any

import numpy as np

from evodyn._numerics.tables import total

LARGE = 64  # the size of a matrix from which a second factorisation is worth avoiding


def _rows_first(matrices: np.ndarray) -> np.ndarray:
    return matrices.transpose(2, 0, 1)


def _rows_last(matrices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrices.transpose(1, 2, 0))


@lru_cache(maxsize=8)
def identity(size: int) -> np.ndarray:
    return np.broadcast_to(np.eye(size)[..., None], (size, size, 1))  # which cannot be changed


def diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("iir->ir", matrices)


def block(matrices: np.ndarray, kept: np.ndarray, elsewhere: Any = 0.0) -> np.ndarray:
    """The `kept` rows and columns, with the rest of the diagonal filled `elsewhere`."""
    if np.count_nonzero(kept) == kept.size:
        return matrices
    filler = identity(len(kept)) * np.where(kept, 0, elsewhere)
    return np.where(kept[:, None] & kept, matrices, filler)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix times its vector."""
    if len(vectors) < 8:
        return total((matrices * vectors).swapaxes(0, 1))
    pairs = _rows_first(matrices), vectors.T[..., None]
    return np.matmul(*map(np.ascontiguousarray, pairs))[..., 0].T


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Each inverse, or NaN. LAPACK's cost per call would dominate for the smallest."""
    if len(matrices) == 1:
        return 1 / np.where(matrices == 0, np.nan, matrices)
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        determinant = a * d - b * c
        return np.array([[d, -b], [-c, a]]) / np.where(determinant == 0, np.nan, determinant)
    return _lapack(np.linalg.inv, matrices)


def solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each solution, or NaN."""
    if len(matrices) <= 2:
        return times(inverse(matrices), vectors)
    return _lapack(np.linalg.solve, matrices, vectors[:, None])[:, 0]


def solve_with_sign(matrices: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each solution, and the sign of each determinant. Where that is 0, there is no solution."""
    if len(matrices) < LARGE:
        return solve(matrices, vectors), np.linalg.slogdet(_rows_first(matrices))[0]
    from scipy.linalg.lapack import dgesv  # pyright: ignore[reportAttributeAccessIssue]

    solutions = np.empty(vectors.shape)
    signs = np.empty(vectors.shape[-1])
    for row in range(len(signs)):
        factors, pivots, solutions[:, row], _ = dgesv(matrices[..., row], vectors[:, row])
        swaps = np.count_nonzero(pivots != np.arange(len(pivots)))
        signs[row] = (-1) ** swaps * np.sign(np.diag(factors)).prod()
    return np.where(signs == 0, np.nan, solutions), signs


def _lapack(routine: Any, *stacks: np.ndarray) -> np.ndarray:
    """One singular matrix fails a whole call, so such a call is halved."""
    try:
        return _rows_last(routine(*map(_rows_first, stacks)))
    except np.linalg.LinAlgError:
        if stacks[0].shape[-1] == 1:
            return np.full(stacks[-1].shape, np.nan)
    halves = zip(*(np.array_split(stack, 2, -1) for stack in stacks), strict=True)
    return np.concatenate([_lapack(routine, *half) for half in halves], -1)


def pseudoinverse(matrices: np.ndarray, cutoff: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each pseudo-inverse, and how many singular values fell below `cutoff`."""
    height, width, count = matrices.shape
    result = inverse(matrices) if height == width else np.full((width, height, count), np.nan)
    nullity, doubtful = np.zeros(count, int), ~(np.abs(result).max((0, 1)) * width * cutoff < 1)
    if doubtful.any() and (doubtful := doubtful & np.isfinite(matrices).all((0, 1))).any():
        left, values, right = np.linalg.svd(_rows_first(matrices)[doubtful], full_matrices=False)
        kept = values > (cutoff + np.zeros(count))[doubtful, None]
        scaled = right.mT * np.divide(1, values, where=kept, out=0 * values)[:, None]
        result[..., doubtful], nullity[doubtful] = _rows_last(scaled @ left.mT), (~kept).sum(1)
    return result, nullity


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues (n, rows), to the rounding of the largest; NaN for a matrix that has one."""
    if len(matrices) == 1:
        return matrices[0] + 0j
    if len(matrices) == 2:
        size = np.abs(matrices).max((0, 1), initial=1e-300)
        (a, b), (c, d) = matrices / size
        spread = np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
        return size * ((a + d) / 2 + np.array([spread, -spread]))
    finite = np.isfinite(matrices).all((0, 1))
    values = np.linalg.eigvals(_rows_first(np.where(finite, matrices, 0)))
    return np.where(finite, values.T + 0j, np.nan)
