"""Fitness functions whose singular strategies are known in closed form."""

import jax.numpy as jnp
import numpy as np

import evodyn as ed

SHAPE = {"a": 0, "b": -1, "c": 0, "d": 0, "curvature": -100, "quartic": 0, "step": 0, "pole": 0}
SHAPE |= {"at": 0.31234, "corner": 0, "bump": 0, "bump_at": 1, "bump_width": 0.1}
SHAPE |= {"unit": 1, "origin": 0, "speed": 1}


def _fitness(mutant, resident, p):
    y, x = ((one["x"] - p["origin"]) / p["unit"] for one in (mutant, resident))
    gradient = p["a"] + p["b"] * x + p["c"] * x**2 + p["d"] * x**3
    gradient += p["step"] * (x > p["at"]) + p["pole"] / jnp.where(p["pole"], x - p["at"], 1)
    s = (y - x) * gradient + p["curvature"] * (y - x) ** 2 / 2 + p["quartic"] * (y - x) ** 4
    s += p["bump"] * jnp.exp(-(((y - p["bump_at"]) / p["bump_width"]) ** 2))
    return p["speed"] * (s - p["corner"] * jnp.abs(y - p["at"]))


def line(bounds=(-2, 2), **params):
    """One trait, with gradient a + bx + cx² + dx³ and constant curvature, unless more is added."""
    p = SHAPE | params
    trait = ed.Trait(p["origin"] + 0.5 * p["unit"], p["origin"] + np.multiply(bounds, p["unit"]))
    return ed.Model.from_fitness(_fitness, {"x": trait}, p)


def _plane_fitness(mutant, resident, p):
    y, x = (jnp.array([one["u"], one["v"]]) for one in (mutant, resident))
    gradient = p["push"] * jnp.array([1, 0]) + p["J"] @ x - p["cubic"] * x**3
    bump = p["bump"] * jnp.exp(-jnp.sum((y - p["bump_at"]) ** 2) / 0.01)
    return (y - x) @ gradient + (y - x) @ p["H"] @ (y - x) / 2 + bump


def plane(**params):
    """Two traits in [−1, 1], with Jacobian J and Hessian H at the origin."""
    p = {"J": -np.eye(2), "H": -np.eye(2), "push": 0, "cubic": [0, 0], "bump": 0, "bump_at": [1, 1]}
    traits = {name: ed.Trait(0.3, (-1, 1)) for name in "uv"}
    return ed.Model.from_fitness(_plane_fitness, traits, p | params)
