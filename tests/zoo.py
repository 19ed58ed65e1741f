"""Small models with known answers, shared by the tests of the ecology."""

from functools import cache

import jax.numpy as jnp

import evodyn as ed

shipped = cache(ed.load_model)
MOVE = jnp.array([[-1.0, 1.0], [1.0, -1.0]])


def single(growth, density, time, params=None, trait=(0.5, (0, 1)), **options):
    """A model of one species N, with one trait x."""
    species = ed.Species("N", growth, density, {"x": ed.Trait(*trait)})
    return ed.Model([species], time=time, params=params, **options)


def _prey(trait, env, p):
    N, P = env.total("N") / p["mass"], env.total("P") / p["mass"]
    return p["speed"] * (1 - N / p["K"] - P / (1 + p["h"] * N))


def _predator(trait, env, p):
    N = env.total("N") / p["mass"]
    return p["speed"] * (N / (1 + p["h"] * N) - trait["d"])


# Rosenzweig–MacArthur. With h = 1 and d = 1/2, N* = 1 and the Hopf point is K = 3.
predation = ed.Model(
    [ed.Species("N", _prey, 2.0), ed.Species("P", _predator, 1.0, {"d": ed.Trait(0.5, (0, 2))})],
    time="continuous",
    params={"K": 5.0, "h": 1.0, "speed": 1.0, "mass": 1.0},
)

# Period doubling at x = 2. The mean of N is 1 on every attractor, so every mutant is neutral.
ricker = single(
    lambda t, env, p: jnp.exp(t["x"] * (1 - env.total("N"))), 0.3, "discrete", trait=(1.5, (0, 5))
)

# A mutant y grows by y/x more than the resident x in every step, so s = ln(y/x) on any attractor.
logistic = single(
    lambda t, env, p: t["x"] * (1 - env.total("N")), 0.3, "discrete", None, (3, (0, 4))
)

# The equilibria solve x N/(1 + N²) + 0.5 N/10 = 0.5 (Ludwig's budworm): two are stable at x = 1.
budworm = single(
    lambda t, env, p: (
        0.5 * (1 - env.total("N") / 10) - t["x"] * env.total("N") / (1 + env.total("N") ** 2)
    ),
    8.0,
    "continuous",
    trait=(1, (0.5, 2)),
)


def matrix_model(size, time):
    """A resident at rest, with G = A + x B − N in a flow and (A + x B)/(1 + N) in a map."""

    def growth(trait, env, p):
        matrix, N = p["A"] + trait["x"] * p["B"], jnp.sum(env.total("N"))
        return matrix / (1 + N) if time == "discrete" else matrix - N * jnp.eye(size)

    zeros = jnp.zeros((size, size))
    return single(growth, [1.0 + k for k in range(size)], time, {"A": zeros, "B": zeros})
