"""Competition along a resource axis, with branching (Dieckmann and Doebeli 1999)."""

import jax.numpy as jnp

import evodyn as ed


def bell(distance, width):
    return jnp.exp(-(distance**2) / (2 * width**2))


def growth(trait, env, p):
    x = trait["x"]
    competition = env.sum("N", lambda other, n: bell(x - other["x"], p["sigma_C"]) * n)
    return p["r"] * (1 - competition / (p["K0"] * bell(x, p["sigma_K"])))


model = ed.Model(
    species=[ed.Species("N", growth, density=100, traits={"x": ed.Trait(0.5, bounds=(-2, 2))})],
    params={"r": 1, "K0": 500, "sigma_K": 1, "sigma_C": 0.4},
    time="continuous",
)
