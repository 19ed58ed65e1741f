"""Dispersal between two patches with independent white noise, where crowding is shared."""

import jax.numpy as jnp

import evodyn as ed

MOVEMENT = jnp.array([[-1, 1], [1, -1]])


def growth(trait, env, p):
    return jnp.diag(p["r"] - env.total("N").sum()) + trait["d"] * MOVEMENT


def volatility(trait, env, p):
    return p["sigma"] * jnp.eye(2)


model = ed.Model(
    species=[
        ed.Species(
            "N",
            growth,
            density=[0.3, 0.3],
            traits={"d": ed.Trait(1, bounds=(0, 5))},
            volatility=volatility,
        )
    ],
    params={"r": [1, 0.7], "sigma": 1},
    time="continuous",
    noise=ed.WhiteNoise(2),
)
