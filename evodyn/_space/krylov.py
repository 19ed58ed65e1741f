"""Arnoldi's method: a few eigenvalues, or a solution, of an operator that can only be applied.

Diffusion damps all but a few modes, so the number of applications does not grow with the mesh.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

MOST = 320  # vectors in a basis
CLOSED = 1e-14  # of an image: so little outside the basis is rounding

Operator = Callable[[np.ndarray], np.ndarray]


class Ritz(NamedTuple):
    """An eigenvalue and its vector, which leave this much `residual`."""

    value: complex
    vector: np.ndarray
    residual: float


def _bases(
    apply: Operator, start: np.ndarray, least: int, most: int = MOST
) -> Iterator[tuple[np.ndarray, ...]]:
    """Ever larger orthonormal bases, as rows, each with its Hessenberg matrix."""
    most = min(len(start), most)
    basis, hessenberg = np.empty((most + 1, len(start))), np.zeros((most + 1, most))
    basis[0] = start / np.linalg.norm(start)
    for size in range(1, most + 1):
        image = apply(basis[size - 1])
        whole = np.sqrt(image @ image)
        if not np.isfinite(whole):
            raise FloatingPointError
        for _ in range(2):  # The second pass removes what rounding left of the first.
            parts = basis[:size] @ image
            image = image - parts @ basis[:size]
            hessenberg[:size, size - 1] += parts
        rest = np.sqrt(image @ image)
        is_closed = rest <= CLOSED * whole
        hessenberg[size, size - 1] = 0 if is_closed else rest
        if is_closed or size >= min(least, most):
            yield basis[:size], hessenberg[: size + 1, :size]
            least = size + 2 + size // 3
        if is_closed:
            return
        basis[size] = image / rest


def leading(
    apply: Operator,
    start: np.ndarray,
    rank: Callable[[np.ndarray], np.ndarray],
    tol: float,
    least: int = 4,
    most: int = MOST,
) -> Ritz:
    """The eigenvalue that ranks highest, once its residual is below `tol` of it."""
    found = None
    for basis, hessenberg in _bases(apply, start, least, most):
        values, vectors = np.linalg.eig(hessenberg[:-1])
        best = np.argmax(rank(values))
        residual = abs(hessenberg[-1, -1] * vectors[-1, best])
        found = complex(values[best]), vectors[:, best], basis, residual
        if residual <= tol * abs(values[best]):
            break
    assert found is not None
    value, weights, basis, residual = found
    vector = weights @ basis
    return Ritz(value, (vector / np.sign(vector[np.abs(vector).argmax()])).real, residual)


def solved(apply: Operator, shift: float, values: np.ndarray, tol: float) -> np.ndarray:
    """The x for which `shift` x − `apply`(x) is `values`, by GMRES (Saad and Schultz 1986)."""
    norm, solution = np.linalg.norm(values), 0 * values
    if not np.isfinite(norm):
        raise FloatingPointError
    for basis, hessenberg in _bases(apply, values, 3) if norm else ():
        matrix, wanted = (
            shift * np.eye(len(basis) + 1, len(basis)) - hessenberg,
            np.eye(len(hessenberg))[0],
        )
        weights = np.linalg.lstsq(matrix, wanted, rcond=0)[0]
        solution = norm * weights @ basis
        if np.linalg.norm(matrix @ weights - wanted) <= tol:
            break
    return solution
