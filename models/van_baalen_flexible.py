"""Prey and predators that both choose patches freely (van Baalen and Sabelis 1999, Appendix B).

There is one rich patch, n − 1 poor ones and n_barren barren ones. In every generation both species
settle at the ideal free distribution of equations 11 and 12. The option `fecundities` gives any
other list of patches instead.
"""

import jax.numpy as jnp

import evodyn as ed


def patches(p):
    """The log fecundity of each kind of patch, and how many there are of it."""
    if "fecundities" in p:
        return jnp.log(p["fecundities"]), jnp.ones_like(p["fecundities"])
    fecundity = jnp.array([p["lambda_H"], p["lambda_L"], p["lambda_barren"]])
    return jnp.log(fecundity), jnp.array([1, p["n"] - 1, p["n_barren"]])


def log_prey_fitness(P, p):
    """ln K of equation B3. Each set of best patches gives a value, and the largest holds."""
    quality, count = patches(p)
    used = count * (quality >= quality[:, None])
    number = used.sum(axis=1)
    candidates = (used @ quality - P) / jnp.where(number > 0, number, 1)
    return jnp.max(jnp.where(number > 0, candidates, -jnp.inf))


def prey(trait, env, p):
    return jnp.exp(log_prey_fitness(env.total("P"), p))


def predator(trait, env, p):
    """L of equation B3."""
    quality, count = patches(p)
    local = quality - log_prey_fitness(env.total("P"), p)  # predators per patch, equation 11a
    safe = jnp.where(local > 1e-8, local, 1)
    prey_needed = jnp.where(local > 1e-8, safe / -jnp.expm1(-safe), 1 + local / 2)
    used = local > -1e-12  # when predators are rare, rounding must not empty the best patches
    return env.total("N") / jnp.sum(count * used * prey_needed)


def build(fecundities=None):
    """`fecundities` lists the prey's fecundity in each patch, and becomes the only parameter."""
    kinds = {"lambda_H": 5, "lambda_L": 1.05, "n": 5, "lambda_barren": 0.9, "n_barren": 5}
    return ed.Model(
        species=[ed.Species("N", prey, density=6), ed.Species("P", predator, density=1.5)],
        params=kinds if fecundities is None else {"fecundities": fecundities},
        time="discrete",
    )
