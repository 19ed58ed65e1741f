"""Passive dispersal between a logistic source and a sink (Holt 1985, section 2.3)."""

import jax.numpy as jnp

import evodyn as ed

MOVE = jnp.array([[-1.0, 1.0], [1.0, -1.0]])


def growth(trait, env, p):
    local = jnp.array([p["r1"] * (1 - env.total("N")[0] / p["K1"]), p["r2"]])
    return jnp.diag(local) + trait["eps"] * MOVE


model = ed.Model(
    species=[
        ed.Species("N", growth, density=[100, 40], traits={"eps": ed.Trait(0.3, bounds=(0, 10))})
    ],
    params={"r1": 1, "K1": 100, "r2": -0.5},
    time="continuous",
)
