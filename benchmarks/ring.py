"""The selection gradient on a ring of patches: python ring.py text|arrays PATCHES"""

import sys

import jax.numpy as jnp
import numpy as np
from workloads import report

import evodyn as ed


def text(count):
    equations = """
        index k = 1..n ring
        dN[i, k]/dt = N[i, k] * (2 + cos(k) - N[k])
            + d[i] * (N[i, k - 1] + N[i, k + 1] - 2 * N[i, k])
        species N[k] = 1; trait d = 0.3 in [0, 2]; n = 5"""
    return ed.Model.from_equations(equations, n=count)


def arrays(count):
    shift = np.roll(np.eye(count), 1, axis=0)
    moves = shift + shift.T - 2 * np.eye(count)
    rates = 2 + np.cos(np.arange(1, count + 1))

    def growth(trait, env, p):
        return jnp.diag(rates - env.total("N")) + trait["d"] * moves

    species = ed.Species("N", growth, np.ones(count), {"d": ed.Trait(0.3, (0, 2))})
    return ed.Model(species, time="continuous")


def gradient(build, count):
    return ed.selection_gradient(ed.attractor(build(count)))["d"].value


if __name__ == "__main__":
    assert report(gradient, {"text": text, "arrays": arrays}[sys.argv[1]], int(sys.argv[2])) < 0
