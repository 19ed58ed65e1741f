"""Crowding-dependent dispersal among seasonal sites (Gadgil 1971, equations 4 to 6)."""

import jax.numpy as jnp

import evodyn as ed


def build(theta=3, sites=3):
    """`theta` is half the period. `z[s, j]` is the share of those leaving site s that reach j."""

    def growth(trait, env, p):
        k = p["y"] * (1 + p["v"] * jnp.sin(jnp.pi * (env.t - p["psi"]) / theta))
        crowding = env.total("N") / k
        factor = jnp.maximum(1 + p["r"] * (1 - crowding), 0)
        leaving = jnp.minimum(trait["a"] * crowding ** trait["x"], 1)
        return (jnp.diag(1 - leaving) + p["z"].T * leaving) * factor

    traits = {"a": ed.Trait(0.2, bounds=(0, 1)), "x": ed.Trait(0, bounds=(0, 2))}
    return ed.Model(
        species=[ed.Species("N", growth, density=[300] * sites, traits=traits)],
        params={
            "r": 0.5,
            "y": jnp.linspace(550, 650, sites),
            "v": 0.5,
            "psi": 2 * theta * jnp.arange(sites) / sites,
            "z": (1 - jnp.eye(sites)) / (sites - 1),
        },
        time="discrete",
        period=2 * theta,
    )
