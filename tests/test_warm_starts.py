"""A variable that has faded to zero returns in a search that continues from there."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import evodyn as ed

PREY = "1.5 - 0.5 * (x[i] - 1)^2 - N / k - exp(0.3 * x[i]) * P / (1 + food)"
PREDATOR = "food / (1 + food) - 0.5"
RULES = {
    "flow": f"dN[i]/dt = N[i] * ({PREY}); dP/dt = P * ({PREDATOR})",
    "map": f"N[i](t+1) = N[i] * exp(0.5 * ({PREY})); P(t+1) = P * exp(0.5 * ({PREDATOR}))",
}


@pytest.fixture(params=RULES)
def model(request):
    return ed.Model.from_equations(f"""
        {RULES[request.param]}
        food = sum(exp(0.3 * x[j]) * N[j])
        species N = 1
        variable P = 0.5
        trait x = 0.5 in [-1, 2]
        k = 0.6
    """)


def predation(x, k):
    """Deaths per head at the equilibrium, where a predator that persists holds `food` at 1."""
    return np.maximum(1.5 - 0.5 * (x - 1) ** 2 - np.exp(-0.3 * x) / k, 0)


def strategy(k):
    return brentq(lambda x: 1 - x - 0.3 * predation(x, k), 0, 2, xtol=1e-13)


def test_an_attractor_as_the_start(model):
    poor = ed.attractor(model.with_params(k=0.3))
    assert poor.mean["P"] == 0
    rich = ed.attractor(model.with_params(k=1), start=poor)
    assert rich.mean["P"] == approx(2 * predation(0.5, 1) * np.exp(-0.15), rel=1e-7)


def test_one_that_was_never_there_stays_away(model):
    poor = ed.attractor(model.with_params(k=0.3), start={"P": 0})
    assert ed.attractor(model.with_params(k=1), start=poor).mean["P"] == 0


def test_a_strategy_from_a_guess_that_feeds_no_predator(model):
    assert predation(-0.3, 0.6) == 0
    found = ed.singular_strategy(model, {"x": -0.3})
    assert found.traits["x"] == approx(strategy(0.6), abs=1e-7)


def test_a_trajectory_on_which_it_returns_without_a_jump(model):
    path = ed.evolve(model, {"x": -0.3})
    assert path.x.values[-1, 0] == approx(strategy(0.6), abs=1e-6)
    assert not path.event.size


@pytest.mark.parametrize("ends", [(0.3, 1), (1, 0.3)])
def test_a_track_is_the_same_both_ways(model, ends):
    path = ed.track(model, {"x": 0.9}, {"k": ends}, steps=10)
    assert path.attrs["outcome"] == "completed"
    assert path.x.values.ravel() == approx([strategy(k) for k in path.k.values], abs=1e-7)


def test_beside_a_structured_species():
    model = ed.Model.from_equations("""
        stage young of N from 0: development = 1, mortality = 0.2 + P
        stage adult of N from 1: development = 0, mortality = 0.5, fecundity = R
        dR/dt = 2 - R - R * sum(adult[j])
        dP/dt = P * (0.1 * N - d - P)
        species N = 1
        variable R = 0.5
        variable P = 0.05
        d = 1
    """)

    def individuals(predators):
        mortality = 0.2 + predators
        adults = 4 * np.exp(-mortality) - 1  # R = exp(mortality) / 2 lets each replace itself
        return adults * (1 + 0.5 * np.expm1(mortality) / mortality)

    poor = ed.attractor(model)
    assert (poor.kind, poor.mean["P"]) == ("equilibrium", 0)
    assert poor.mean["N"] == approx(individuals(0), rel=1e-7)
    rich = ed.attractor(model.with_params(d=0.05), start=poor)
    predators = brentq(lambda p: 0.1 * individuals(p) - 0.05 - p, 0, 1, xtol=1e-13)
    assert rich.mean["P"] == approx(predators, rel=1e-7)
    assert ed.attractor(model, start=rich).mean["P"] == 0
