"""Juveniles and adults that breed once a year, where effort x costs the adults their survival."""

import jax.numpy as jnp

import evodyn as ed


def growth(trait, env, p):
    return jnp.array([[-p["m"] - p["mu_J"], 0], [p["m"], -p["mu_A"] - trait["x"] ** 2]])


def breeding(trait, env, p):
    births = p["b"] * trait["x"] * jnp.exp(-env.total("N").sum())
    return jnp.array([[1, births], [0, 1]])


model = ed.Model(
    species=[
        ed.Species(
            "N",
            growth,
            density=[0.5, 1],
            traits={"x": ed.Trait(0.3, bounds=(0.05, 1))},
            births=[[0, 1], [0, 0]],
        )
    ],
    params={"b": 20, "m": 1, "mu_J": 0.5, "mu_A": 0.2},
    time="continuous",
    period=1,
    pulses=[ed.Pulse(0, {"N": breeding})],
)
