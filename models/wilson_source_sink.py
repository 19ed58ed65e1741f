"""Colonists that leave a source habitat for a sink (Wilson 2001, equation 1)."""

import jax.numpy as jnp

import evodyn as ed


def growth(trait, env, p):
    E, back = trait["E"], p["I"]
    vacant = jnp.array([p["S"], 1 - p["S"]]) - env.total("p")
    colonists = jnp.array(
        [
            [(1 - E) * p["lambda_1"], back * p["lambda_2"] * p["beta"]],
            [E * p["lambda_1"] * p["alpha"], (1 - back) * p["lambda_2"]],
        ]
    )
    # A start may overfill a small habitat, where nothing can then settle.
    return jnp.maximum(vacant, 0)[:, None] * colonists - jnp.diag(jnp.array([p["m1"], p["m2"]]))


model = ed.Model(
    species=[
        ed.Species("p", growth, density=[0.1, 0.1], traits={"E": ed.Trait(0.2, bounds=(0, 1))})
    ],
    params={
        "S": 0.4,
        "lambda_1": 2,
        "lambda_2": 1,
        "m1": 0.4,
        "m2": 0.7,
        "I": 0.5,
        "alpha": 2,
        "beta": 1.5,
    },
    time="continuous",
)
