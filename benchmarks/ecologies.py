"""Models that are timed, and are not shipped."""

from functools import cache

import jax.numpy as jnp

import evodyn as ed


@cache
def chaotic_patches():
    """Dispersal between two patches of Ricker growth (Holt and McPeek 1996)."""

    def growth(trait, env, p):
        moves = jnp.eye(2) + trait["e"] * jnp.array([[-1, 1], [1, -1]])
        return moves * jnp.exp(p["r"] * (1 - env.total("N") / jnp.array([100, 50])))

    traits = {"e": ed.Trait(0.05, (0, 0.5))}
    return ed.Model(ed.Species("N", growth, [60, 40], traits), params={"r": 3}, time="discrete")


@cache
def forced_epidemic():
    """An infection whose sensitivity to the season evolves (Kamo and Sasaki 2005)."""
    return ed.Model.from_equations("""
        dI[i]/dt = (beta(d[i]) * S - 73.02) * I[i]
        dS/dt = 0.02 * (1 - S) - S * sum(beta(d[j]) * I[j])
        beta(d) = 1250 * (1 + d * sin(2 * pi * t))
        period 1; species I = 1e-4; variable S = 0.06; trait d = 0.02 in [0, 0.3]
    """)


@cache
def fast_resource():
    """A stiff flow: the resource turns over 10,000 times as fast as its consumer."""
    return ed.Model.from_equations("""
        dN[i]/dt = (x[i] * R / (1 + R) - 0.2) * N[i]
        dR/dt = 1e4 * (2 - R - sum(x[j] * N[j]) * R / (1 + R))
        species N = 1; variable R = 1; trait x = 1 in [0.5, 2]
    """)
