"""Consumers that keep growing as adults, and how their intake should scale with size.

It is the example of this name in de Roos's PSPManalysis. Intake is R·s^q at size s. Adults put a
share κ of their net production into growth, which falls smoothly from 1 at maturity to 0.
"""

import jax.numpy as jnp

import evodyn as ed


def intake(size, trait, env, p):
    return p["I_max"] * env["R"] * size ** trait["q"]


def production(size, trait, env, p):
    return jnp.maximum(p["sigma"] * intake(size, trait, env, p) - p["T"] * size, 0)


def kappa(size, p):
    L = (size - p["s_j"]) / (p["s_m"] - p["s_j"])
    return 1 - 3 * L**2 + 2 * L**3


def growth(size, trait, env, p):
    return kappa(size, p) * production(size, trait, env, p)


def fecundity(size, trait, env, p):
    return (1 - kappa(size, p)) * production(size, trait, env, p) / p["s_b"]


def mortality(size, trait, env, p):
    return p["mu"]


def resource(env, p):
    eaten = env.integral("N", lambda size, trait: intake(size, trait, env, p))
    return p["delta"] * (p["R_max"] - env["R"]) - eaten


juvenile = ed.Stage(production, mortality, until=lambda trait, p: p["s_j"])
adult = ed.Stage(growth, mortality, fecundity)

model = ed.Model(
    ed.StructuredSpecies(
        "N",
        [juvenile, adult],
        birth_size=lambda trait, p: p["s_b"],
        density=0.1,
        traits={"q": ed.Trait(1, bounds=(0.8, 1.02))},
    ),
    variables=ed.Variable("R", resource, 0.25),
    params={"delta": 0.1, "R_max": 2, "I_max": 1, "sigma": 0.5, "T": 0.1, "mu": 0.01}
    | {"s_b": 0.05, "s_j": 1, "s_m": 2},
    time="continuous",
)
