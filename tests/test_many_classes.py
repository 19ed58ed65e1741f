"""States with too many classes for machine code, against dense linear algebra."""

import jax.numpy as jnp
import numpy as np
from pytest import approx
from scipy.optimize import fsolve, minimize_scalar
from zoo import single

import evodyn as ed

CLASSES = 60
PLACE = (np.arange(CLASSES) + 0.5) / CLASSES


def test_stiff_diffusion():
    steps = np.diff(np.eye(CLASSES), axis=0) * CLASSES
    spread, habitat = steps.T @ steps, 1 + 0.8 * np.cos(np.pi * PLACE)
    model = single(
        lambda trait, env, p: jnp.diag(habitat - env.total("N")) - trait["x"] * spread,
        np.ones(CLASSES),
        "continuous",
    )
    n = fsolve(lambda n: (habitat - n) * n - 0.5 * spread @ n, np.ones(CLASSES), xtol=1e-13)
    found = ed.attractor(model)
    assert found.kind == "equilibrium" and found.mean["N"][0] == approx(n, rel=1e-9)
    expected = np.linalg.eigvalsh(np.diag(habitat - n) - 0.05 * spread)[-1]
    assert ed.invasion_fitness(found, {"x": 0.05}).value == approx(expected, abs=1e-9)


def test_a_threshold_for_flowering_maximises_lifetime_seeds():
    kernel = np.exp(-(((PLACE[:, None] - 0.3 - 0.6 * PLACE) / 0.15) ** 2))
    grows, born = 0.7 * kernel / kernel.sum(0), np.exp(-20 * PLACE) / np.exp(-20 * PLACE).sum()

    def flowers(x):
        return 1 / (1 + jnp.exp(15 * (x - PLACE)))

    def seeds(x):
        return flowers(x) * np.exp(3 * PLACE)

    def growth(trait, env, p):
        rain = env.sum("N", lambda other, n: seeds(other["x"]) @ n)
        return grows * (1 - flowers(trait["x"])) + jnp.outer(born, seeds(trait["x"])) / rain

    def lifetime(x):
        return float(seeds(x) @ np.linalg.solve(np.eye(CLASSES) - grows * (1 - flowers(x)), born))

    best = minimize_scalar(lambda x: -lifetime(x), bounds=(0, 1), options={"xatol": 1e-9}).x
    (found,) = ed.singular_strategies(single(growth, np.ones(CLASSES), "discrete"), "x")
    assert found.traits["x"] == approx(best, abs=1e-6)
    assert found.label == "css" and found.globally_uninvadable
