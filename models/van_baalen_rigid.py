"""Prey and predators with fixed patch choice (van Baalen and Sabelis 1999, equation 1).

There is one rich patch and n − 1 poor ones. The traits are the shares that choose the rich one,
and default to the ideal free distribution of equation 4 at n = 10.
"""

import jax.numpy as jnp

import evodyn as ed


def per_patch(share, p):
    """The share in the rich patch, and in each poor one."""
    return jnp.array([share, (1 - share) / (p["n"] - 1)])


def predators(env, p):
    return env.sum("P", lambda trait, P: per_patch(trait["beta_H"], p) * P)


def prey(trait, env, p):
    rich, poor = jnp.array([p["lambda_H"], p["lambda_L"]]) * jnp.exp(-predators(env, p))
    return trait["alpha_H"] * rich + (1 - trait["alpha_H"]) * poor


def predator(trait, env, p):
    N = env.sum("N", lambda trait, N: per_patch(trait["alpha_H"], p) * N)
    P = predators(env, p)
    # (1 − exp(−P)) / P, by its series where a patch has almost no predators.
    safe = jnp.where(P > 1e-6, P, 1)
    rich, poor = N * jnp.where(P > 1e-6, -jnp.expm1(-safe) / safe, 1 - P / 2 + P**2 / 6)
    return trait["beta_H"] * rich + (1 - trait["beta_H"]) * poor


model = ed.Model(
    species=[
        ed.Species("N", prey, 10, {"alpha_H": ed.Trait(0.17909486339255642, bounds=(0, 1))}),
        ed.Species("P", predator, 2, {"beta_H": ed.Trait(0.7856476003570121, bounds=(0, 1))}),
    ],
    params={"lambda_H": 5, "lambda_L": 1.05, "n": 10},
    time="discrete",
)
