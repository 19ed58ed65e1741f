"""Parallel Numba loops, each written for one model."""

import numpy as np
from numba import njit, prange


@njit(fastmath=True)
def _field(N, P1, P2, mu):
    eaten = N / (1 + N)
    moved = mu * (P2 - P1)
    return N * (1 - 0.11 * N) - eaten * P1, (eaten - 0.5) * P1 + moved, -0.1 * P2 - moved


@njit(fastmath=True)
def _step(N, P1, P2, mu, h):
    a = _field(N, P1, P2, mu)
    b = _field(N + h / 2 * a[0], P1 + h / 2 * a[1], P2 + h / 2 * a[2], mu)
    c = _field(N + h / 2 * b[0], P1 + h / 2 * b[1], P2 + h / 2 * b[2], mu)
    d = _field(N + h * c[0], P1 + h * c[1], P2 + h * c[2], mu)
    return (
        N + h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0]),
        P1 + h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1]),
        P2 + h / 6 * (a[2] + 2 * b[2] + 2 * c[2] + d[2]),
    )


@njit(fastmath=True)
def _cycle(mu, h=0.02):
    N, P1, P2, t, before = 2.0, 1.0, 0.5, 0.0, 1.0
    while True:
        ahead = _step(N, P1, P2, mu, h)
        if not N < 3 <= ahead[0]:
            (N, P1, P2), t = ahead, t + h
            continue
        for _ in range(4):
            rest = (3 - N) / _field(N, P1, P2, mu)[0]
            (N, P1, P2), t = _step(N, P1, P2, mu, rest), t + rest
        if abs(P1 / before - 1) < 1e-6:
            return N, P1, P2, t
        N, t, before = 3.0, 0.0, P1


@njit(fastmath=True, inline="always")
def _mutant(x, y, local, m):
    return local * x + m * (y - x), -0.1 * y + m * (x - y)


@njit(parallel=True, fastmath=True)
def invasibility(values):
    """The schreiber_saltzman plot, by the classical Runge–Kutta method."""
    count, steps = len(values), 600
    result, mutants = np.empty((count, count)), np.concatenate((values, values))
    for i in prange(count):
        N, P1, P2, period = _cycle(values[i])
        h, x, y = period / steps, np.zeros(2 * count), np.zeros(2 * count)
        x[:count], y[count:] = 1, 1
        for _ in range(steps):
            first = N / (1 + N) - 0.5
            N, P1, P2 = _step(N, P1, P2, values[i], h / 2)
            middle = N / (1 + N) - 0.5
            N, P1, P2 = _step(N, P1, P2, values[i], h / 2)
            last = N / (1 + N) - 0.5
            for j in range(2 * count):
                a = _mutant(x[j], y[j], first, mutants[j])
                b = _mutant(x[j] + h / 2 * a[0], y[j] + h / 2 * a[1], middle, mutants[j])
                c = _mutant(x[j] + h / 2 * b[0], y[j] + h / 2 * b[1], middle, mutants[j])
                d = _mutant(x[j] + h * c[0], y[j] + h * c[1], last, mutants[j])
                x[j] += h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
                y[j] += h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
        spread = np.sqrt((x[:count] - y[count:]) ** 2 + 4 * x[count:] * y[:count])
        result[i] = np.log((x[:count] + y[count:] + spread) / 2) / period
    return result


@njit(parallel=True)
def survey(fecundity, patches, alpha, beta):
    """The prey's mean and CV over generations 501 to 1,000 of van_baalen_rigid; NaN if extinct."""
    mean, cv = np.full(alpha.shape, np.nan), np.full(alpha.shape, np.nan)
    for index in prange(alpha.size):
        i, j = index // len(patches), index % len(patches)
        a, b, N, P, total, squares = alpha[i, j], beta[i, j], 10.0, 2.0, 0.0, 0.0
        for generation in range(1000):
            rich, poor = np.exp(-b * P), np.exp(-(1 - b) * P / (patches[j] - 1))
            P = N * (a * (1 - rich) + (1 - a) * (1 - poor))
            N = N * (a * fecundity[i] * rich + (1 - a) * 1.05 * poor)
            if N < 1e-5 or P < 2e-6:
                break
            if generation >= 500:
                total, squares = total + N, squares + N * N
        else:
            mean[i, j] = total / 500
            cv[i, j] = np.sqrt(max(squares / 500 - mean[i, j] ** 2, 0)) / mean[i, j]
    return mean, cv


@njit
def chaotic_invasibility(residents, mutants, generations=20_000):
    """Two Ricker patches, iterated anew for each cell, on one core."""
    result = np.empty((len(residents), len(mutants)))
    for i, e in enumerate(residents):
        for j, m in enumerate(mutants):
            a, b, u, v, total = 60.0, 40.0, 0.5, 0.5, 0.0
            for generation in range(generations):
                first, second = np.exp(3 * (1 - a / 100)), np.exp(3 * (1 - b / 50))
                a, b, u, v = a * first, b * second, u * first, v * second
                a, b = a + e * (b - a), b + e * (a - b)
                u, v = u + m * (v - u), v + m * (u - v)
                growth = u + v
                u, v = u / growth, v / growth
                if generation >= 2000:
                    total += np.log(growth)
            result[i, j] = total / (generations - 2000)
    return result
