"""One work under the backend that EVODYN_BACKEND names: python backends.py NAME."""

import json
import sys
import time

import cold
import numpy as np
import workloads
from workloads import shipped

import evodyn as ed


def at_rest():
    """the strategies of `gaussian_competition`"""
    (found,) = ed.singular_strategies(shipped("gaussian_competition"), "x")
    return found.hessian.item()


def on_a_cycle():
    """a classified strategy on the cycle of `schreiber_saltzman`"""
    found = ed.singular_strategy(shipped("schreiber_saltzman"), {"mu": 0.05})
    assert found.globally_uninvadable
    return found.traits["mu"]


def plot():
    """a 100 × 100 plot on that cycle"""
    return float(workloads.plot().fitness.max())


def survey():
    """a 128 × 128 survey of `van_baalen_rigid`, 1,000 generations"""
    return np.nanmedian(workloads.survey(128, ed.FixedHorizon()).mean_N)


def noise():
    """the residents of `patch_selection`, under white noise"""
    return ed.attractor(shipped("patch_selection")).mean["N"].item()


def patches():
    """the gradient among 20 patches"""
    return workloads.patches(20)["eps"].value


def sizes():
    """the strategy of `indeterminate_growth`, with sizes"""
    return ed.singular_strategy(shipped("indeterminate_growth"), {"q": 1.0}).traits["q"]


def classes():
    """the strategies of a map with 200 classes"""
    return cold.flowering()


WORKS = [at_rest, on_a_cycle, plot, survey, noise, patches, sizes, classes]


def timed(work):
    began = time.perf_counter()
    answer = work()
    return time.perf_counter() - began, np.asarray(answer).tolist()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        print(*(one.__name__ for one in WORKS))
    for work in (globals()[name] for name in sys.argv[1:]):
        first, answer = timed(work)
        warm = min(timed(work)[0] for _ in range(2))
        print(json.dumps({"work": work.__doc__, "first": first, "warm": warm, "answer": answer}))
