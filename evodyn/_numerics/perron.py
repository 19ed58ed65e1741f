"""The Perron roots of stacks of matrices whose off-diagonal entries are not negative.

The method is Noda's (1971): inverse iteration, shifted each time to the Collatz–Wielandt upper
bound. It converges from any positive vector, for reducible and imprimitive matrices too, and from a
good start it needs two or three solves.
"""

import numpy as np

from evodyn._numerics import jets
from evodyn._numerics.linalg import block, diagonal, identity, pseudoinverse, solve, times
from evodyn._numerics.tables import largest, take, total

ROUNDING = 1e-12  # a negative entry below this share of the largest is taken for zero
FAINTEST = 1e-280  # the least entry of a vector whose largest is 1
CACHED = 2**15  # entries that are worked on at a time, so that they stay in the cache
MAX_ITERATIONS = 2000


def perron_root(matrices: np.ndarray, start: np.ndarray, non_negative: bool) -> np.ndarray:
    """The jets of the roots, from jets of shape (parts, n, n, rows).

    `start` (n, rows) is a guess at the vector, and classes to which no path leads from its
    positive entries are left out. A root is NaN where an entry has the wrong sign; if the matrices
    are `non_negative`, that includes the diagonal.
    """
    return perron_mode(matrices, start, non_negative)[0]


@np.errstate(all="ignore")
def perron_mode(
    matrices: np.ndarray, start: np.ndarray, non_negative: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`perron_root`, and the right vectors, which are 0 in the classes that are left out."""
    size, count = start.shape
    if (parts := min(count, count * size**2 // CACHED)) > 1:
        pieces = zip(*(np.array_split(x, parts, -1) for x in (matrices, start)), strict=True)
        modes = [perron_mode(g.copy(), u, non_negative) for g, u in pieces]
        roots, vectors = map(np.hstack, zip(*modes, strict=True))
        return roots, vectors
    if size == 1:
        wrong = non_negative & (matrices[0, 0, 0] < 0)
        return np.where(wrong, np.nan, matrices[:, 0, 0]), np.ones(start.shape)
    signed = np.ones((size, size, 1), bool) if non_negative else identity(size) == 0
    matrix, scale = matrices[0], np.abs(matrices[0]).max((0, 1))
    sound = np.isfinite(scale)
    if (negative := signed & (matrix < 0)).any():
        sound &= ~(negative & (matrix < -ROUNDING * scale)).any((0, 1))
        matrix = np.where(negative, 0, matrix)
    scale = np.where(sound & (scale > 0), scale, 1)
    matrix = np.where(sound, matrix / scale, 0)
    kept = _closure(matrix, start > 0, np.logical_or)
    if non_negative and not (diagonal(matrix) > 0).all():
        kept = _closure(matrix, kept, np.logical_and)  # what is left can reproduce for ever
    matrix = block(matrix, kept, -1.0 if non_negative else -2.0 * size)
    root, vector = _noda(matrix, start, kept)
    roots = [np.where(kept.any(0), root, 0)]
    if len(matrices) > 1:
        roots += _perturbed(matrices / scale, matrix, root, vector * kept, kept)
    return np.where(sound, roots * scale, np.nan), vector * kept


def _closure(matrix: np.ndarray, marked: np.ndarray, join: np.ufunc) -> np.ndarray:
    """The marked classes, joined again and again with those that they feed."""
    links = matrix > 0
    while not (join is np.logical_or and marked.all()):
        before, marked = marked, join(marked, (links & marked).any(1))
        if (marked == before).all():
            break
    return marked


def _noda(matrix: np.ndarray, start: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def unit(vector: np.ndarray) -> np.ndarray:
        return np.maximum(vector / (largest(vector) + FAINTEST), FAINTEST)

    # The power method brings badly scaled classes to their proper sizes, for the cost of one solve.
    loss = largest(np.minimum(diagonal(matrix), 0), kept)
    vector = unit(np.where(start > 0, start, 1e-3 * largest(start)))
    for _ in range(1 + len(vector) // 8):
        vector = unit(np.abs(times(matrix, vector) + loss * vector) + 1e-30 * vector)
    root = (times(matrix, vector) / vector).max(0)
    roots, vectors, rows = np.full(len(root), np.nan), vector.copy(), np.arange(len(root))
    settled = np.zeros(len(root), bool)
    for _ in range(MAX_ITERATIONS):
        rounding = 1e-15 * (np.abs(root) + loss) + 1e-150
        shift = root + 4 * rounding
        # In units of the vector, small classes keep their relative accuracy.
        shifted = shift * identity(len(vector)) - matrix * vector / vector[:, None]
        growth = solve(shifted, np.ones(vector.shape))
        # The shifted matrix is singular only once the shift is the root.
        exact, top = ~np.isfinite(growth).all(0), largest(growth)
        # Where rounding has taken the shift past the root, the growth is negative: go back.
        bound = np.where(exact, root, shift - np.where(growth.max(0) < top, -1, 1) / top)
        vector = np.where(exact, vector, unit(np.abs(growth) / top * vector))
        # Where the matrix is far from normal, one small step shows nothing.
        change = np.abs(root - bound)
        done = exact | settled & (change <= 8 * rounding)
        settled, root = change <= 1e4 * rounding, bound
        if done.any():
            roots[rows[done]], vectors[:, rows[done]] = root[done], take(vector, done)
            if done.all():
                break
            rows, matrix, vector, root, loss, settled = (
                take(x, ~done) for x in (rows, matrix, vector, root, loss, settled)
            )
    return roots, vectors


def _perturbed(
    matrices: np.ndarray, matrix: np.ndarray, root: np.ndarray, vector: np.ndarray, kept: np.ndarray
) -> list[np.ndarray]:
    """The derivatives of the root, each from the lower ones by one bordered system."""
    size = len(vector)
    bordered = np.zeros((size + 1, size + 1, len(root)))
    bordered[:size, :size] = root * identity(size) - matrix
    bordered[:size, size], bordered[size, :size] = vector, vector / total(vector**2)
    inverse = pseudoinverse(bordered, 1e-14)[0][:, :size]
    roots, vectors = [root], [vector]
    for part in range(1, len(matrices)):
        lower = jets.within(part)[1:]
        push = sum(times(matrices[t], vectors[part ^ t]) for t in lower)
        push = push - sum(roots[t] * vectors[part ^ t] for t in lower[:-1])
        solved = times(inverse, push * kept)
        roots.append(solved[-1])
        vectors.append(solved[:-1])
    return roots[1:]
