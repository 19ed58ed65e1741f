"""Prey with fixed patch choice and predators that choose freely (van Baalen and Sabelis 1999).

There is one rich patch and n − 1 poor ones. In every generation the predators settle at the ideal
free distribution of equation 10. The trait is the share of prey that choose the rich patch, and
defaults to the ideal free distribution of equation 4 at n = 20.
"""

import jax
import jax.numpy as jnp

import evodyn as ed


def prey_needed(P):
    """P / (1 − exp(−P)): the prey that give each of P predators in a patch one offspring."""
    safe = jnp.where(P > 0.02, P, 1)  # below this, the quotient's derivatives lose their digits
    series = 1 + P / 2 + P**2 / 12 - P**4 / 720 + P**6 / 30240
    return jnp.where(P > 0.02, safe / -jnp.expm1(-safe), series)


def patches(env, p):
    """The prey, and then the predators, in the rich patch and in each poor one."""
    N_H = env.sum("N", lambda trait, N: trait["alpha_H"] * N)
    N_L = env.sum("N", lambda trait, N: (1 - trait["alpha_H"]) * N) / (p["n"] - 1)
    P = env.total("P")
    share = N_H / jnp.where(N_H + N_L > 0, N_H + N_L, 1)

    def imbalance(P_H):
        return (1 - share) * prey_needed(P_H) - share * prey_needed((P - P_H) / (p["n"] - 1))

    def newton(P_H):
        value, slope = jax.jvp(imbalance, (P_H,), (jnp.ones_like(P_H),))
        P_H = P_H - value / slope
        return jnp.where(P_H <= 0, 0, jnp.where(P_H >= P, P, P_H))  # a kind of patch is given up

    # The slope of prey_needed lies between 1/2 and 1, so a few steps converge at any density.
    P_H = P * share / (share + (1 - share) * (p["n"] - 1))
    for _ in range(4):
        P_H = newton(P_H)
    # From the root, one more step has the root's first derivative, and two have its second.
    P_H = newton(newton(jax.lax.stop_gradient(P_H)))
    return (N_H, N_L), (P_H, (P - P_H) / (p["n"] - 1))


def prey(trait, env, p):
    _, (P_H, P_L) = patches(env, p)
    rich, poor = p["lambda_H"] * jnp.exp(-P_H), p["lambda_L"] * jnp.exp(-P_L)
    return trait["alpha_H"] * rich + (1 - trait["alpha_H"]) * poor


def predator(trait, env, p):
    """L of equation 10: what the best patch yields, as does every patch in use."""
    (N_H, N_L), (P_H, P_L) = patches(env, p)
    return jnp.maximum(N_H / prey_needed(P_H), N_L / prey_needed(P_L))


model = ed.Model(
    species=[
        ed.Species("N", prey, 20, {"alpha_H": ed.Trait(0.09366313902174661, bounds=(0, 1))}),
        ed.Species("P", predator, 2.5),
    ],
    params={"lambda_H": 5, "lambda_L": 1.05, "n": 20},
    time="discrete",
)
