"""A predator that disperses between its prey's patch and a sink (Holt 1985, equation 7).

The response is linear with h = X = 0, the disk equation with X = 0, and a power with h = 0.
The defaults and the starting densities are those of Fig. 5, where the prey has no limit K.
"""

import jax.numpy as jnp

import evodyn as ed

MOVE = jnp.array([[-1.0, 1.0], [1.0, -1.0]])


def attack(R, p):
    # The floor keeps the derivatives of R**X finite where the prey has run out.
    search = p["a"] * jnp.maximum(R, 1e-100) ** p["X"]
    return search / (1 + p["h"] * search * R)


def predator(trait, env, p):
    R = env.total("R")
    local = jnp.array([p["b"] * attack(R, p) * R - p["C1"], -p["C2"]])
    return jnp.diag(local) + trait["eps"] * MOVE


def prey(trait, env, p):
    R = env.total("R")
    return p["r"] * (1 - R / p["K"]) - attack(R, p) * env.total("P")[0]


model = ed.Model(
    species=[
        ed.Species("P", predator, density=[2, 1.5], traits={"eps": ed.Trait(1, bounds=(0, 10))}),
        ed.Species("R", prey, density=5),
    ],
    params={"a": 1, "h": 0.001, "X": 0, "b": 0.2, "r": 2.5, "C1": 0.1, "C2": 0.1, "K": jnp.inf},
    time="continuous",
)
