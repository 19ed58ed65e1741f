"""A predator that matures with age, on a cycle with its prey.

Fecundity approaches its full value at the rate k, and maturing faster raises mortality. The
equilibrium is unstable, and selection there would favour slower maturation than the cycle does.
"""

import jax.numpy as jnp

import evodyn as ed


def feeding(env):
    return env["R"] / (1 + env["R"])


def mortality(age, trait, env, p):
    return p["mu"] + p["cost"] * trait["k"]


def fecundity(age, trait, env, p):
    return (1 - jnp.exp(-trait["k"] * age)) * feeding(env)


def prey(env, p):
    return env["R"] * (1 - env["R"] / p["K"]) - env.total("N") * feeding(env)


model = ed.Model(
    ed.StructuredSpecies(
        "N",
        [ed.Stage(1, mortality, fecundity)],
        birth_size=0,
        density=1,
        traits={"k": ed.Trait(1, bounds=(0.1, 2))},
    ),
    variables=ed.Variable("R", prey, 0.5),
    params={"mu": 0.1, "cost": 0.05, "K": 2},
    time="continuous",
)
