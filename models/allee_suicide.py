"""Asymmetric competition with an Allee effect, which evolves to its own extinction."""

import jax
import jax.numpy as jnp

import evodyn as ed


def growth(trait, env, p):
    x, N = trait["x"], env.total("N")
    fecundity = p["a0"] * jnp.exp(-(x**2) / 2)
    competition = env.sum(
        "N", lambda other, n: 2 * jax.nn.sigmoid(-p["asymmetry"] * (x - other["x"])) * n
    )
    return fecundity * N / (1 + N) - 1 - competition


model = ed.Model(
    species=[ed.Species("N", growth, density=5, traits={"x": ed.Trait(0.5, bounds=(0, 3))})],
    params={"a0": 10, "asymmetry": 8},
    time="continuous",
)
