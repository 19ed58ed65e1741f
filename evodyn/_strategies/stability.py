"""Verdicts on matrices whose entries have error bars: True, False, or None if these cannot tell."""

from collections.abc import Iterable
from itertools import product

import numpy as np

Answer = bool | None
TRIALS = 400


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
    size = np.sqrt(np.abs(np.diag(matrix)) + np.diag(error))
    units = np.outer(*[np.where(size > 0, size, 1)] * 2)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / units)
    error = (error + error.T + 1e-14 * np.abs(matrix)) / 2 / units
    if values[-1] + np.linalg.norm(error, 2) < 0:
        return True
    direction = np.abs(vectors[:, -1])
    return False if values[-1] > direction @ error @ direction else None


def stable(matrix: np.ndarray, error: np.ndarray) -> Answer:
    """Whether all eigenvalues have negative real parts, tried at the corners of the error bars."""
    if not np.isfinite(matrix + error).all():
        return None
    # With its largest rows first, a matrix keeps its small eigenvalues.
    order = np.ix_(*[np.argsort(-np.abs(np.diag(matrix)))] * 2)
    matrix, error, count = matrix[order], error[order], len(matrix)
    if count <= 3:
        signs = np.reshape(list(product((-1, 1), repeat=count**2)), (-1, count, count))
    else:
        values, right = np.linalg.eig(matrix)
        worst = np.sign(np.real(np.einsum("ki,jk->kij", np.linalg.pinv(right), right)))
        worst = worst[np.argsort(-np.real(values))[:8]]
        others = np.random.default_rng(0).choice((-1, 1), (32, count, count))
        signs = np.concatenate([worst, -worst, others])
    corners = matrix + signs * (error + 1e-14 * np.abs(matrix))
    growth = np.linalg.eigvals(np.concatenate([corners, matrix[None]])).real.max(axis=1)
    return True if growth.max() < 0 else False if growth.min() > 0 else None


def strongly_stable(
    jacobian: np.ndarray, error: np.ndarray, density: np.ndarray, rows: list[tuple[int, int, str]]
) -> Answer:
    """Whether the canonical equation converges for every mutational covariance.

    `rows` are (species, morph, trait). Each species has a covariance of its own, which its morphs
    share. For one morph, the symmetric part of the Jacobian must be negative definite. For more, it
    is enough that it be so with some weight on each, and one covariance that fails disproves it.
    """
    if len({(species, trait) for species, _, trait in rows}) == 1:
        return stable(density[:, None] * jacobian, density[:, None] * error)
    types = np.unique([row[:2] for row in rows], axis=0, return_inverse=True)[1].ravel()
    plain = negative_definite(jacobian, error)
    if plain or not types.any():
        return plain
    if not np.isfinite(jacobian + error).all():
        return None
    weights = _best_weights(jacobian, error, types)[:, None]
    if negative_definite(weights * jacobian, weights * error):
        return True
    return False if _can_diverge(jacobian, error, density, rows) else None


def _best_weights(jacobian: np.ndarray, error: np.ndarray, types: np.ndarray) -> np.ndarray:
    from scipy.linalg import matrix_balance
    from scipy.optimize import minimize

    size = np.sqrt(np.abs(np.diag(jacobian)) + np.diag(error) + 1e-300)
    scaled, doubt = jacobian / np.outer(size, size), error / np.outer(size, size)

    def top(logs: np.ndarray) -> float:
        root = np.exp(np.clip(logs, -150, 150))[types]
        weighted, spread = (part * root[:, None] / root for part in (scaled, doubt))
        return np.linalg.eigvalsh(weighted + weighted.T)[-1] + 2 * spread.sum()

    balance = -np.log(np.abs(np.diag(matrix_balance(scaled, permute=False)[1])))
    first = np.bincount(types, balance) / np.bincount(types)
    simplex = first + np.vstack([np.zeros(len(first)), np.eye(len(first))])
    logs = minimize(top, first, method="Nelder-Mead", options={"initial_simplex": simplex}).x
    return np.exp(2 * np.clip(logs - logs.mean(), -100, 100))[types]


def _can_diverge(
    jacobian: np.ndarray, error: np.ndarray, density: np.ndarray, rows: list[tuple[int, int, str]]
) -> bool:
    """Search the covariances for one under which the strategy certainly repels."""
    traits = sorted({(species, trait) for species, _, trait in rows})
    index = np.array([traits.index((species, trait)) for species, _, trait in rows])
    morphs = np.array([morph for _, morph, _ in rows])
    owners = np.array([species for species, _ in traits])
    own_rate = density * (np.abs(np.diag(jacobian)) + np.diag(error))
    size = np.sqrt(np.bincount(index, own_rate))
    size = np.where(size > 0, size, 1)
    rng = np.random.default_rng(0)
    for _ in range(TRIALS):
        spread = 10 ** rng.uniform(-rng.choice([1, 2, 5]), 0, len(traits))
        root = rng.normal(size=(len(traits),) * 2) * (owners[:, None] == owners) * spread
        covariance = root @ root.T / np.outer(size, size)
        rates = density[:, None] * covariance[np.ix_(index, index)] * (morphs[:, None] == morphs)
        matrix = rates @ jacobian
        growing = np.real(np.linalg.eigvals(matrix)).max() > 1e-12 * np.abs(np.diag(matrix)).max()
        if growing and stable(matrix, np.abs(rates) @ error) is False:
            return True
    # A species, or one morph of it alone in its species, that repels while the others stand still.
    species = owners[index]
    for one in np.unique(species):
        own = np.ix_(species == one, species == one)
        if not morphs[species == one].any():
            if negative_definite(jacobian[own], error[own]) is False:
                return True
    return False
