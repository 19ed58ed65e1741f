"""Logistic patches joined by any movement matrix (Schreiber and Saltzman 2009, Appendix B)."""

import jax.numpy as jnp

import evodyn as ed


def growth(trait, env, p):
    local = p["r"] * (1 - env.total("N") / p["K"])
    return jnp.diag(local) + trait["eps"] * p["M"]


def build(patches=5):
    """`M[i, j]` is the rate of movement from patch j to i, and each column must sum to zero.

    By default those who leave a patch are shared equally among the others.
    """
    if patches < 2 or patches != int(patches):
        raise ed.ModelError(f"patches must be a whole number of at least 2, not {patches!r}.")
    patches = int(patches)
    K = jnp.linspace(100, 40, patches)
    return ed.Model(
        species=[ed.Species("N", growth, density=K, traits={"eps": ed.Trait(0.3, bounds=(0, 10))})],
        params={
            "r": jnp.linspace(1, 0.5, patches),
            "K": K,
            "M": (1 - patches * jnp.eye(patches)) / (patches - 1),
        },
        time="continuous",
    )
