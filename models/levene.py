"""Soft selection in three equal patches (Geritz, Kisdi, Meszéna and Metz 1998)."""

import jax.numpy as jnp

import evodyn as ed


def survival(trait, p):
    optima = p["d"] * jnp.array([-1.0, 0.0, 1.0])
    return jnp.exp(-((trait["x"] - optima) ** 2) / 2)


def growth(trait, env, p):
    survivors = env.sum("N", lambda other, n: survival(other, p) * n)
    return jnp.mean(survival(trait, p) / survivors)


model = ed.Model(
    species=[ed.Species("N", growth, density=1, traits={"x": ed.Trait(0.5, bounds=(-3, 3))})],
    params={"d": 1.5},
    time="discrete",
)
