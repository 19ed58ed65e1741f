"""Passive dispersal between two logistic patches (Holt 1985, equation 1)."""

import jax.numpy as jnp

import evodyn as ed

MOVE = jnp.array([[-1.0, 1.0], [1.0, -1.0]])


def growth(trait, env, p):
    local = p["r"] * (1 - env.total("N") / p["K"])
    return jnp.diag(local) + trait["eps"] * MOVE


model = ed.Model(
    species=[
        ed.Species("N", growth, density=[100, 40], traits={"eps": ed.Trait(0.3, bounds=(0, 2))})
    ],
    params={"r": [1.0, 0.5], "K": [100.0, 40.0]},
    time="continuous",
)
