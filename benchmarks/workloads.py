"""The calls to evodyn that are timed."""

import re
import time
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import evodyn as ed

shipped = cache(ed.load_model)


def plot(count=100):
    values, mutants = np.linspace(0, 1, count), np.linspace(0, 1, 100)
    return ed.pairwise_invasibility(shipped("schreiber_saltzman"), "mu", values, mutants=mutants)


def ideal_free(values):
    """Equation 4 of van Baalen and Sabelis (1999)."""
    rich, poor = values["lambda_H"], 1.05
    predators = jnp.log(rich), (values["n"] - 1) * jnp.log(poor)
    prey = predators[0] / (1 - 1 / rich), predators[1] / (1 - 1 / poor)
    return {"alpha_H": prey[0] / sum(prey), "beta_H": predators[0] / sum(predators)}


def survey(side, measure=None):
    over = {"lambda_H": np.linspace(2, 10, side), "n": np.linspace(2, 30, side)}
    return ed.survey(shipped("van_baalen_rigid"), over, measure, derive=ideal_free)


def residents(count):
    return plot(count)


def points(count):
    return survey(round(count**0.5), ed.FixedHorizon())


def patches(count):
    return ed.selection_gradient(ed.attractor(shipped("n_patch_dispersal", patches=count)))


def morphs(count):
    model = shipped("gaussian_competition").with_params(sigma_C=1 / count)
    return ed.selection_gradient(ed.attractor(model, {"x": np.linspace(-1, 1, count)}))


def report(work, *arguments):
    """Print the time of a first and a second call, and the process's peak memory.

    Returns the second call's result.
    """
    cells = []
    for _ in range(2):
        began = time.perf_counter()
        result = work(*arguments)
        cells.append(f"{time.perf_counter() - began:.3g} s")
    # getrusage would report the peak of the parent process.
    status = Path("/proc/self/status")
    peak = re.findall(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else []
    print(" | ".join([*cells, f"{int(peak[0]) / 1024:.0f} MB" if peak else "known on Linux only"]))
    return result
