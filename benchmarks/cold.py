"""First answers, each of which is run as a whole process: python cold.py NAME."""

import sys

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jax.scipy.stats import norm

import evodyn as ed

CLASSES = 200


def strategy():
    found = ed.singular_strategy(ed.load_model("schreiber_saltzman"), {"mu": 0.05})
    assert found.label == "css" and found.globally_uninvadable
    return [found.traits["mu"]]


def coalition():
    """Competition whose resource ends at ±1, which five morphs fill."""

    def growth(trait, env, p):
        x = trait["x"]
        rivals = env.sum("N", lambda other, n: jnp.exp(-(((x - other["x"]) / 0.27) ** 2) / 2) * n)
        return 1 - x**2 - rivals

    species = ed.Species("N", growth, 1, {"x": ed.Trait(0.3, (-0.95, 0.95))})
    return ed.assemble(ed.Model([species], time="continuous"), {"x": 0.3}).traits["x"]


def _only_strategy(species, time):
    (found,) = ed.singular_strategies(ed.Model([species], time=time), list(species.traits))
    assert found.label == "css" and found.globally_uninvadable
    return list(found.traits.values())


def flowering():
    """The integral projection model of Rees and Rose (2002), with a fixed number of recruits."""
    width = 7.15 / CLASSES
    size = -2.65 + width * (np.arange(CLASSES) + 0.5)
    grows = width * norm.pdf(size[:, None], 0.96 + 0.59 * size, 0.67)
    lives, born = sigmoid(0.75 * size - 0.65), width * norm.pdf(size, -0.08, 0.76)

    def seeds(trait):
        return sigmoid(trait["b0"] + 6.9 * size) * np.exp(1 + 2.2 * size)

    def growth(trait, env, p):
        recruited = 100 / env.sum("N", lambda other, n: seeds(other) @ n)
        waits = lives * sigmoid(-trait["b0"] - 6.9 * size)
        return grows * waits + recruited * jnp.outer(born, seeds(trait))

    traits = {"b0": ed.Trait(-18, (-40, -5))}
    return _only_strategy(ed.Species("N", growth, np.ones(CLASSES), traits), "discrete")


def diffusion():
    """Logistic growth along a gradient, where the slowest diffuser wins (Dockery et al. 1998)."""
    steps = np.diff(np.eye(CLASSES), axis=0) * CLASSES
    habitat = 1 + 0.8 * np.cos(np.pi * (np.arange(CLASSES) + 0.5) / CLASSES)

    def growth(trait, env, p):
        return jnp.diag(habitat - env.total("N")) - trait["D"] * (steps.T @ steps)

    traits = {"D": ed.Trait(0.1, (0.001, 1))}
    return _only_strategy(ed.Species("N", growth, np.ones(CLASSES), traits), "continuous")


if __name__ == "__main__":
    print(*globals()[sys.argv[1]]())
