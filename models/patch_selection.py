"""Sharing time between two patches whose growth rates have white noise.

After Evans, Hening and Schreiber (2015). A type spends the share x of its time in the first patch.
"""

import jax.numpy as jnp

import evodyn as ed


def shares(trait):
    return jnp.array([trait["x"], 1 - trait["x"]])


def growth(trait, env, p):
    crowding = env.sum("N", lambda other, density: shares(other) * density)
    return shares(trait) @ (p["mu"] - crowding)


def volatility(trait, env, p):
    return shares(trait) * jnp.sqrt(p["variance"])


model = ed.Model(
    species=[
        ed.Species(
            "N",
            growth,
            density=1,
            traits={"x": ed.Trait(0.3, bounds=(0, 1))},
            volatility=volatility,
        )
    ],
    params={"mu": [1, 0.6], "variance": [0.8, 0.1]},
    time="continuous",
    noise=ed.WhiteNoise(2),
)
