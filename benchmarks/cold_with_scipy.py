"""The answers of cold.py from scripts written for each model, with no errors and no labels."""

import sys

import numpy as np
import with_scipy
from scipy.linalg import eigh, solve
from scipy.optimize import fsolve, minimize_scalar
from scipy.special import expit

CLASSES = 200


def strategy():
    return with_scipy.strategy()[:1]


def coalition():
    """Add a morph, and solve for the traits again, until none can invade."""

    def overlap(y, x):
        return np.exp(-(((y[:, None] - x) / 0.27) ** 2) / 2)

    def densities(x):
        return solve(overlap(x, x), 1 - x**2)

    def gradient(x):
        return -2 * x + (overlap(x, x) * (x[:, None] - x) / 0.27**2) @ densities(x)

    mutants = np.linspace(-0.95, 0.95, 2001)
    for count in range(2, 13):
        x = fsolve(gradient, np.linspace(-1, 1, count) * (1 - 1.2 / count), xtol=1e-11)
        if (1 - mutants**2 - overlap(mutants, x) @ densities(x)).max() < 1e-12:
            return x


def flowering():
    """The strategy maximises a recruit's seeds over its life."""
    width = 7.15 / CLASSES
    size = -2.65 + width * (np.arange(CLASSES) + 0.5)

    def bell(x, mean, sd):
        return width * np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))

    def lifetime_seeds(b0):
        flowers = expit(b0 + 6.9 * size)
        waits = bell(size[:, None], 0.96 + 0.59 * size, 0.67) * expit(0.75 * size - 0.65)
        years = solve(np.eye(CLASSES) - waits * (1 - flowers), bell(size, -0.08, 0.76))
        return flowers * np.exp(1 + 2.2 * size) @ years

    options = {"bounds": (-40, -5), "options": {"xatol": 1e-7}}
    return [minimize_scalar(lambda b0: -lifetime_seeds(b0), **options).x]


def diffusion():
    """Selection at 41 residents, each by Newton's method from the last."""
    steps = np.diff(np.eye(CLASSES), axis=0) * CLASSES
    n = habitat = 1 + 0.8 * np.cos(np.pi * (np.arange(CLASSES) + 0.5) / CLASSES)
    spread = steps.T @ steps
    for rate in np.linspace(0.001, 1, 41):
        for _ in range(6):
            g = np.diag(habitat - n) - rate * spread
            n = n - solve(g - np.diag(n), g @ n)
        mode = eigh(g, subset_by_index=[CLASSES - 1] * 2)[1][:, 0]
        assert mode @ spread @ mode > 0  # A faster disperser loses.
    return [0.001]


if __name__ == "__main__":
    print(*globals()[sys.argv[1]]())
