"""Germination of seeds that may wait, when some years yield nothing (Cohen 1966)."""

import jax

import evodyn as ed


def growth(trait, env, p):
    g = trait["g"]
    return ((1 - g) * p["v"] + g * env.noise) / (1 + p["c"] * env.total("N"))


def seed_yield(key, p):
    return p["Y"] * jax.random.bernoulli(key, p["good"])


model = ed.Model(
    species=[ed.Species("N", growth, density=50, traits={"g": ed.Trait(0.3, bounds=(0, 1))})],
    params={"Y": 10, "good": 0.5, "v": 0.8, "c": 0.01},
    time="discrete",
    noise=seed_yield,
)
