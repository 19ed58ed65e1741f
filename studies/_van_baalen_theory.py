"""Formulas of van Baalen and Sabelis (1999) in plain NumPy, to set against evodyn's results."""

import numpy as np


def equilibrium(lambda_H, lambda_L, n):
    """Equations 3 and 4: the densities N and P at rest, and their shares in the rich patch."""
    others = (n - 1) * (lambda_L > 1)  # at rest, nobody visits a barren patch
    P_H, P_L = np.log(lambda_H), np.log(lambda_L)
    N_H, N_L = P_H * lambda_H / (lambda_H - 1), P_L * lambda_L / (lambda_L - 1)
    N, P = N_H + others * N_L, P_H + others * P_L
    return N, P, N_H / N, P_H / P


def ideal_free(lambda_H, lambda_L, n):
    """Equation 4, as the traits of the rigid model."""
    _, _, alpha, beta = equilibrium(lambda_H, lambda_L, n)
    return {"alpha_H": alpha, "beta_H": beta}


def spectral_radius(lambda_H, lambda_L, n):
    """Of the Jacobian of equation 1 at its equilibrium, with the shares of equation 4."""
    N, P, alpha, beta = equilibrium(lambda_H, lambda_L, n)
    rich, poor = alpha * beta, (1 - alpha) * (1 - beta) / (n - 1)
    corner = N * (rich / lambda_H + poor / lambda_L)
    half_trace, determinant = (1 + corner) / 2, corner + P * (rich + poor)
    return np.abs(half_trace + np.sqrt(half_trace**2 - determinant + 0j))


def selection_differential(share, rich, poor, weights=None):
    """Equation A9, from the offspring per head in each kind of patch in each generation."""
    return np.average((rich - poor) / (share * rich + (1 - share) * poor), weights=weights)


def distribution(fecundities, N, P):
    """Appendix B: the prey and predators in each patch, and their fitnesses K and L."""
    fecundities = np.asarray(fecundities, float)
    ranked = np.sort(fecundities)[::-1]
    for k in range(1, len(ranked) + 1):
        K = np.exp((np.log(ranked[:k]).sum() - P) / k)
        if k == len(ranked) or ranked[k] <= K:
            break
    used = fecundities >= ranked[k - 1]
    prey, predators = np.zeros((2, len(ranked)))
    predators[used] = np.log(fecundities[used] / K)
    prey[used] = predators[used] * fecundities[used] / (fecundities[used] - K)
    L = N / prey.sum()
    return L * prey, predators, K, L
