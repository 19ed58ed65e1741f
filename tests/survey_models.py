"""Maps that between them reach every kind of attractor, and a model with ages."""

import jax.numpy as jnp
import numpy as np

import evodyn as ed


def _host(trait, env, p):
    return jnp.exp(p["r"] * (1 - env.total("H") / p["K"]) - env.total("P"))


def _parasitoid(trait, env, p):
    P = env.total("P")
    return p["c"] * env.total("H") / p["K"] * -jnp.expm1(-P) / P


# Beddington, Free and Lawton's host and parasitoid. The parasitoid is lost if c < 1.
parasitism = ed.Model(
    [ed.Species("H", _host, 0.7), ed.Species("P", _parasitoid, 0.3)],
    time="discrete",
    params={"r": 1.0, "c": 2.0, "K": 1.0},
)


def _patches(trait, env, p):
    mix = jnp.array([[1 - p["d"], p["d"]], [p["d"], 1 - p["d"]]])
    return mix @ jnp.diag(jnp.exp(jnp.array([p["r"], p["r2"]]) - env.total("N")))


patches = ed.Model(
    ed.Species("N", _patches, [0.5, 1.3]), time="discrete", params={"r": 1.0, "r2": 1.0, "d": 0.1}
)


def _seasons(trait, env, p):
    return jnp.exp(p["r"] * (1 + p["a"] * jnp.cos(2 * jnp.pi * env.t / p["T"])) - env.total("N"))


seasons = ed.Model(
    ed.Species("N", _seasons, 0.5),
    time="discrete",
    params={"r": 1.0, "a": 0.3, "T": 3.0},
    period=lambda p: p["T"],
)

# The delayed Ricker map, with a memory that changes sign. It spirals out at r b = 1.
delayed = ed.Model(
    ed.Species("N", lambda trait, env, p: jnp.exp(-p["r"] * env["past"]), 0.6),
    variables=ed.Variable("past", lambda env, p: env.total("N") ** p["b"] - 1, 0.1),
    time="discrete",
    params={"r": 0.5, "b": 1.0},
)


def ideal_free(values):
    """Equation 4 of van Baalen and Sabelis (1999)."""
    fecundity = np.array([values["lambda_H"], values["lambda_L"]])
    predators = np.log(fecundity) * [1, values["n"] - 1]
    prey = predators * fecundity / (fecundity - 1)
    return {"alpha_H": prey[0] / prey.sum(), "beta_H": predators[0] / predators.sum()}


def ageing(resolution=None):
    """Adults of age 1 or more breed at b/(1 + N), and all die at 1/2. So N = 2 b/√e − 1."""
    adult = ed.Stage(1, 0.5, lambda size, trait, env, p: p["b"] / (1 + env.total("N")))
    species = ed.StructuredSpecies("N", [ed.Stage(1, 0.5, until=1), adult], resolution=resolution)
    return ed.Model(species, time="continuous", params={"b": 2.0})
