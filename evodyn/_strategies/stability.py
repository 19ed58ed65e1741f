"""Verdicts on matrices whose entries have error bars: True, False, or None if these cannot tell."""

from collections.abc import Iterable
from itertools import product

import numpy as np

Answer = bool | None
Row = tuple[int, int, str]  # the species, the morph and the trait of a row of the Jacobian

ROUNDING = 1e-14  # the relative error of any entry
TINY = 1e-300

# The corners of the error bars that are tried.
MOST_FOR_ALL_CORNERS = 3  # rows, which already give 512 corners
LEADING = 8  # eigenvalues, each of whose worst and best corners are tried in a larger matrix
RANDOM_CORNERS = 32

# The search for weights. Logarithms are clipped to these, so that no product overflows.
MOST_LOG_TRIED = 150
MOST_LOG_KEPT = 100

# The search for a covariance under which a strategy repels.
TRIALS = 400
DECADES = (1, 2, 5)  # over which the mutational steps of one trial may differ
LEAST_GROWTH = 1e-12  # relative to the diagonal, below which an eigenvalue is only rounding


def all_of(answers: Iterable[Answer]) -> Answer:
    """False if any is false, and otherwise None if any is unknown."""
    known: Answer = True
    for answer in answers:
        if answer is False:
            return False
        known = known and answer
    return known


def negative_definite(matrix: np.ndarray, error: np.ndarray) -> Answer:
    """Whether the symmetric part is negative definite, in whatever units its rows are."""
    if (np.diag(matrix) > np.diag(error)).any():
        return False
    if not np.isfinite(matrix + error).all():
        return None
    size = np.sqrt(_diagonal_size(matrix, error))
    size = np.where(size > 0, size, 1)
    units = np.outer(size, size)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / units)
    error = (error + error.T + ROUNDING * np.abs(matrix)) / 2 / units
    largest = values[-1]
    if largest + np.linalg.norm(error, 2) < 0:  # Weyl's bound on how far it can move
        return True
    direction = np.abs(vectors[:, -1])
    if largest > direction @ error @ direction:
        return False
    return None


def stable(matrix: np.ndarray, error: np.ndarray) -> Answer:
    """Whether all eigenvalues have negative real parts, tried at the corners of the error bars."""
    if not np.isfinite(matrix + error).all():
        return None
    # With its largest rows first, a matrix keeps its small eigenvalues.
    order = np.argsort(-np.abs(np.diag(matrix)))
    matrix = matrix[np.ix_(order, order)]
    error = error[np.ix_(order, order)] + ROUNDING * np.abs(matrix)
    corners = matrix + _corner_signs(matrix) * error
    tried = np.concatenate([corners, matrix[None]])
    growth = np.linalg.eigvals(tried).real.max(axis=1)
    if growth.max() < 0:
        return True
    if growth.min() > 0:
        return False
    return None


def strongly_stable(
    jacobian: np.ndarray,
    error: np.ndarray,
    density: np.ndarray,
    rows: list[Row],
    comparable: bool = True,
) -> Answer:
    """Whether the canonical equation converges for every mutational covariance.

    Each species has a covariance of its own, which its morphs share. For one morph, the symmetric
    part of the Jacobian must be negative definite. For more, it is enough that it be so with some
    weight on each, and one covariance that fails disproves it. That can only be tried if the rows
    of different morphs are `comparable`, as the same traits are.
    """
    traits = {(species, trait) for species, _, trait in rows}
    if len(traits) == 1 and comparable:  # The covariance is a number, which only sets the speed.
        return stable(density[:, None] * jacobian, density[:, None] * error)
    owners = [(species, morph) for species, morph, _ in rows]
    types = np.unique(owners, axis=0, return_inverse=True)[1].ravel()
    unweighted = negative_definite(jacobian, error)
    if unweighted or len(set(owners)) == 1:
        return unweighted
    if not np.isfinite(jacobian + error).all():
        return None
    weights = _best_weights(jacobian, error, types)[:, None]
    if negative_definite(weights * jacobian, weights * error):
        return True
    if comparable and _repels_by_trial(jacobian, error, density, rows):
        return False
    if _one_repels(jacobian, error, rows):
        return False
    return None


def _diagonal_size(matrix: np.ndarray, error: np.ndarray) -> np.ndarray:
    return np.abs(np.diag(matrix)) + np.diag(error)


def _corner_signs(matrix: np.ndarray) -> np.ndarray:
    """For each corner that is worth a try, the side of its error bar that each entry takes."""
    count = len(matrix)
    if count <= MOST_FOR_ALL_CORNERS:
        return np.reshape(list(product((-1, 1), repeat=count**2)), (-1, count, count))
    values, right = np.linalg.eig(matrix)
    left = np.linalg.pinv(right)
    sensitivities = np.einsum("ki,jk->kij", left, right)  # of eigenvalue k to entry (i, j)
    leading = np.argsort(-np.real(values))[:LEADING]
    worst = np.sign(np.real(sensitivities[leading]))
    others = np.random.default_rng(0).choice((-1, 1), (RANDOM_CORNERS, count, count))
    return np.concatenate([worst, -worst, others])


def _best_weights(jacobian: np.ndarray, error: np.ndarray, types: np.ndarray) -> np.ndarray:
    """A weight for the rows of each type, with which the Jacobian is most negative definite."""
    from scipy.linalg import matrix_balance
    from scipy.optimize import minimize

    size = np.sqrt(_diagonal_size(jacobian, error) + TINY)
    scaled = jacobian / np.outer(size, size)
    scaled_error = error / np.outer(size, size)

    def largest_eigenvalue(log_roots: np.ndarray) -> float:
        """With its error, where each weight is the square of a root."""
        root = np.exp(np.clip(log_roots, -MOST_LOG_TRIED, MOST_LOG_TRIED))[types]
        weighted = scaled * root[:, None] / root
        weighted_error = scaled_error * root[:, None] / root
        return np.linalg.eigvalsh(weighted + weighted.T)[-1] + 2 * weighted_error.sum()

    _, balancing = matrix_balance(scaled, permute=False)
    by_row = -np.log(np.abs(np.diag(balancing)))
    first = np.bincount(types, by_row) / np.bincount(types)
    simplex = first + np.vstack([np.zeros(len(first)), np.eye(len(first))])
    options = {"initial_simplex": simplex}
    best = minimize(largest_eigenvalue, first, method="Nelder-Mead", options=options).x
    log_roots = np.clip(best - best.mean(), -MOST_LOG_KEPT, MOST_LOG_KEPT)
    return np.exp(2 * log_roots)[types]


def _repels_by_trial(
    jacobian: np.ndarray, error: np.ndarray, density: np.ndarray, rows: list[Row]
) -> bool:
    """Whether the strategy certainly repels under one of many random covariances."""
    traits = sorted({(species, trait) for species, _, trait in rows})
    trait_of = np.array([traits.index((species, trait)) for species, _, trait in rows])
    morphs = np.array([morph for _, morph, _ in rows])
    owners = np.array([species for species, _ in traits])
    same_morph = morphs[:, None] == morphs
    same_species = owners[:, None] == owners
    # In these units, all traits evolve about equally fast.
    size = np.sqrt(np.bincount(trait_of, density * _diagonal_size(jacobian, error)))
    size = np.where(size > 0, size, 1)
    random = np.random.default_rng(0)
    for _ in range(TRIALS):
        steps = 10 ** random.uniform(-random.choice(DECADES), 0, len(traits))
        root = np.where(same_species, random.normal(size=same_species.shape), 0) * steps
        covariance = root @ root.T / np.outer(size, size)
        rates = density[:, None] * np.where(same_morph, covariance[np.ix_(trait_of, trait_of)], 0)
        matrix = rates @ jacobian
        growth = np.real(np.linalg.eigvals(matrix)).max()
        grows = growth > LEAST_GROWTH * np.abs(np.diag(matrix)).max()
        if grows and stable(matrix, np.abs(rates) @ error) is False:
            return True
    return False


def _one_repels(jacobian: np.ndarray, error: np.ndarray, rows: list[Row]) -> bool:
    """Whether a species of one morph can move away while the others stand still."""
    species = np.array([species for species, _, _ in rows])
    morphs = np.array([morph for _, morph, _ in rows])
    for one in np.unique(species):
        own = species == one
        if morphs[own].any():
            continue
        block = np.ix_(own, own)
        if negative_definite(jacobian[block], error[block]) is False:
            return True
    return False
