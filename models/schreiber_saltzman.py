"""Prey and predators that move between a source and a sink (Schreiber and Saltzman 2009).

The growth rules are the two matrices of Appendix B. The parameter values are not the paper's.
"""

import jax.numpy as jnp

import evodyn as ed

MOVE = jnp.array([[-1.0, 1.0], [1.0, -1.0]])


def attack(N, p):
    return p["a"] / (1 + p["h"] * p["a"] * N)


def prey(trait, env, p):
    N, P = env.total("N"), env.total("P")
    local = jnp.array([p["b1"] * (1 - N[0] / p["K1"]) - p["d1"], p["r2"]])
    return jnp.diag(local - attack(N, p) * P) + trait["m"] * MOVE


def predator(trait, env, p):
    N = env.total("N")
    death = jnp.array([p["delta_1"], p["delta_2"]])
    return jnp.diag(p["theta"] * attack(N, p) * N - death) + trait["mu"] * MOVE


model = ed.Model(
    species=[
        ed.Species("N", prey, density=[2, 0.5], traits={"m": ed.Trait(0, bounds=(0, 1))}),
        ed.Species("P", predator, density=[1, 0.5], traits={"mu": ed.Trait(0.05, bounds=(0, 1))}),
    ],
    params={
        "b1": 1.1,
        "d1": 0.1,
        "K1": 10,
        "r2": -0.1,
        "a": 1,
        "h": 1,
        "theta": 1,
        "delta_1": 0.5,
        "delta_2": 0.1,
    },
    time="continuous",
)
