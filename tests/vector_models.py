"""Models whose traits are vectors or shares, with their answers in closed form."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import evodyn as ed


def forager_growth(trait, env, p):
    """The shares `a` of time in each patch. Each patch is depleted by all who use it."""
    a = trait["a"]
    food = p["K"] - p["crowding"] * env.sum("N", lambda other, N: other["a"] * N)
    return a @ food - p["cost"] * (a @ a) / 2 - env.total("N")


FORAGERS = ed.Model(
    ed.Species(
        "N",
        forager_growth,
        1.0,
        {"a": ed.Trait([0.1, 0.2, 0.3, 0.4], simplex=True, index="k", first=1)},
    ),
    params={"K": [3.0, 2.6, 2.2, 0.5], "crowding": 1.0, "cost": 0.5},
    time="continuous",
)


def forager_density(a, K, crowding, cost):
    return (a @ K - cost * (a @ a) / 2) / (1 + crowding * (a @ a))


def forager_strategy(K, crowding=1.0, cost=0.5):
    """The marginal gain K − (crowding N + cost) a is the same in every patch that is used."""
    K = np.asarray(K, float)

    def shares(N):
        def filled(level):
            return np.maximum(K - level, 0) / (crowding * N + cost)

        return filled(brentq(lambda level: filled(level).sum() - 1, -1e3, K.max(), xtol=1e-15))

    def excess(N):
        return forager_density(shares(N), K, crowding, cost) - N

    return shares(brentq(excess, 0.3, 3.5, xtol=1e-15))


def in_patches(name, trait, env):
    return env.sum(name, lambda other, density: other[trait] * density)


def prey(trait, env, p):
    return trait["alpha"] @ (p["fecundity"] * jnp.exp(-in_patches("P", "beta", env)))


def predator(trait, env, p):
    P = in_patches("P", "beta", env)
    safe = jnp.where(P > 1e-6, P, 1)
    caught = jnp.where(P > 1e-6, -jnp.expm1(-safe) / safe, 1 - P / 2 + P**2 / 6)
    return trait["beta"] @ (in_patches("N", "alpha", env) * caught)


def ideal_free(fecundity):
    """Van Baalen and Sabelis (1999), equation 4: prey and predators in each patch."""
    fertile = np.maximum(fecundity, 1 + 1e-300)
    predators = np.log(fertile)
    with np.errstate(all="ignore"):
        return np.where(predators > 0, predators / (1 - 1 / fertile), 0), predators


def patches(fecundity):
    N, P = ideal_free(fecundity)
    return ed.Model(
        [
            ed.Species("N", prey, N.sum(), {"alpha": ed.Trait(N / N.sum(), simplex=True)}),
            ed.Species("P", predator, P.sum(), {"beta": ed.Trait(P / P.sum(), simplex=True)}),
        ],
        params={"fecundity": fecundity},
        time="discrete",
    )


def niche_growth(x, competitors, p):
    """Gaussian competition, with a quadratic optimum at `optimum` × `shift`."""
    offset = x - p["shift"] * p["optimum"]
    crowding = competitors(lambda y: jnp.exp(-jnp.sum((x - y) ** 2 * p["narrow"]) / 2))
    return 1 - offset @ p["A"] @ offset / 2 - crowding


def niches(size, seed=0, scalars=False, bounds=(-1, 1)):
    """A generated model, with its one vector or with a scalar trait for each entry."""
    random = np.random.default_rng(seed)
    root = random.normal(size=(size, size)) / np.sqrt(size)
    params = {
        "A": (np.eye(size) + root @ root.T / 2) / size,
        "optimum": random.uniform(-0.6, 0.6, size),
        "narrow": np.full(size, 0.3 / size),
        "shift": 1.0,
    }
    traits = {"x": ed.Trait(np.full(size, 0.1), bounds)}
    if scalars:
        traits = {f"x{at}": ed.Trait(0.1, bounds) for at in range(size)}

    def vector(trait):
        return jnp.stack([trait[name] for name in traits]) if scalars else trait["x"]

    def growth(trait, env, p):
        def competitors(kernel):
            return env.sum("N", lambda other, N: kernel(vector(other)) * N)

        return niche_growth(vector(trait), competitors, p)

    return ed.Model(ed.Species("N", growth, 1.0, traits), params=params, time="continuous")
