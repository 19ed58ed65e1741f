"""Beside a structured species, a predator is the same as a variable and as a species."""

from functools import cache

import numpy as np
import pytest

import evodyn as ed


@cache
def predation(word):
    """Without predators, a newborn has 2 / (1 + N) / 0.1 young, so N = 19."""
    return ed.Model.from_equations(f"""
        stage all of N from 0: development = 1, mortality = 0.1 + P, fecundity = b[i] / (1 + N)
        b[i] = 2 - (x[i] - 1)^2
        dP/dt = P * (c * N - d)
        species N = 1; {word} P = 0.1; trait x = 1 in [0.5, 1.5]
        c = 1, d = 1""")


def test_a_predator_that_is_lost_is_named_and_makes_an_event():
    model = predation("variable")
    assert ed.attractor(model.with_params(d=25)).extinct == ("P",)
    path = ed.track(model.with_params(d=17), {"x": 1}, {"d": (17, 22)}, steps=4)
    assert path.event.values.tolist() == ["extinction"]
    assert path.event_at.item() == pytest.approx(19, 1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_an_answer_is_true_however_deep_the_first_trough(seed):
    random = np.random.default_rng(seed)
    c, prey, start = 10 ** random.uniform([-1, -0.5, -4], [2.5, 1.5, 0])
    predators = max(2 / (1 + prey) - 0.1, 0)
    for word in "species", "variable":
        found = ed.attractor(predation(word).with_params(c=c, d=c * prey), start={"N": start})
        if found.kind == "unresolved":
            assert "too deep" in found.reason
        else:
            assert found.mean["N"] == pytest.approx(min(prey, 19), 1e-6)
            assert found.mean["P"] == pytest.approx(predators, 1e-6)
