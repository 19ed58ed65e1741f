"""A warm start never changes the question: conserved totals are those of the user's start."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import evodyn as ed
from evodyn._ecology.resident import settle
from evodyn._model.community import Community

# R + D + q N is conserved.
QUOTA = """
    dN[i]/dt = N[i] * (sqrt(q[i]) * R - 0.2 - 0.3 * q[i] - 0.2 * N)
    dR/dt = 0.5 * D - R * sum(q[j] * sqrt(q[j]) * N[j])
    dD/dt = sum(q[j] * (0.2 + 0.3 * q[j]) * N[j]) + 0.2 * N * sum(q[j] * N[j]) - 0.5 * D
    species N = 1e-9
    variable R = 3
    variable D = 0
    trait q = 0.3 in [0.1, 3]"""
# R + q N is conserved, unless it leaks.
WEIGHED = """
    dN[i]/dt = N[i] * (sqrt(x[i]) * R - 0.2 - 0.3 * x[i] - 0.2 * N)
    dR/dt = q * (sum((0.2 + 0.3 * x[j]) * N[j]) + 0.2 * N^2 - R * sum(sqrt(x[j]) * N[j])) + flow
    flow = leak * (1 - R)
    species N = 1e-9
    variable R = 3
    trait x = 1 in [0.1, 10]
    q = 1, leak = 0"""


def quota_strategy(total):
    """Selection stops where R = 0.6 √q, and then N = 1.5 q − 1."""

    def excess(q):
        r, n = 0.6 * np.sqrt(q), 1.5 * q - 1
        return r + 2 * q**1.5 * r * n + q * n - total

    return brentq(excess, 0.7, 3)


@pytest.mark.parametrize("guess", [0.3, 2.5])
def test_a_strategy_does_not_depend_on_its_guess(guess):
    found = ed.singular_strategy(ed.Model.from_equations(QUOTA), {"q": guess})
    assert found.traits["q"] == pytest.approx(quota_strategy(3), rel=1e-7)


def test_every_search_keeps_the_total_of_the_users_start():
    model, start, true = ed.Model.from_equations(QUOTA), {"R": 5.0}, quota_strategy(5)
    (scanned,) = ed.singular_strategies(model, "q", start=start)
    assert scanned.traits["q"] == pytest.approx(true, rel=1e-7)
    run = ed.evolve(model, {"q": 0.3}, start=start)
    assert run.q.values[-1].item() == pytest.approx(true, rel=1e-5)
    community = ed.assemble(model, {"q": 0.3}, start=start)
    assert np.ravel(community.traits["q"]) == pytest.approx([true], rel=1e-5)


def test_a_track_keeps_a_total_that_weighs_its_parameter():
    curve = ed.track(ed.Model.from_equations(WEIGHED), {"x": 1}, {"q": (1, 3)}, steps=5)
    x, q = curve.x.values, curve.q.values
    assert q[-1] == 3
    assert 0.6 * np.sqrt(x) + q * (1.5 * x - 1) == pytest.approx(3, rel=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_warm_answers_are_cold_ones(seed):
    """Along a random walk through traits and parameters, some of which keep no total."""
    random, model = np.random.default_rng(seed), ed.Model.from_equations(WEIGHED)
    start = {"N": random.uniform(0.1, 1), "R": random.uniform(1, 4)}
    warm = settle(Community.of(model, None), start, 1e-8, 0)
    for _ in range(8):
        model = model.with_params(q=random.uniform(0.5, 3), leak=random.choice([0, 0, 0.3]))
        traits = {"x": random.uniform(0.3, 3)}
        warm = settle(Community.of(model, traits), warm, 1e-8, 0)
        cold = ed.attractor(model, traits, start=start)
        expected = [cold.mean["N"].item(), cold.mean["R"].item()]
        assert warm.entries("means") == pytest.approx(expected, rel=1e-8)


def test_a_total_is_kept_under_noise():
    text = """
        N[i](t+1) = N[i] * (0.5 + g[i])
        R(t+1) = R + sum(x[j] * N[j] * (0.5 - g[j]))
        g[i] = (1 + 0.2 * tanh(e)) * R / (1 + R + x[i] * N)
        noise e = normal(0, 1)
        species N = 1
        variable R = 3
        trait x = 1 in [0.1, 3]"""
    model = ed.Model.from_equations(text)
    first = settle(Community.of(model, None), None, 1e-8, 0)
    n, r = settle(Community.of(model, {"x": 2.0}), first, 1e-8, 0).entries("means")
    assert r + 2 * n == pytest.approx(5, rel=1e-6)


def test_morphs_that_branch_share_the_total_of_the_start():
    def growth(trait, env, p):
        x = trait["x"]
        rivals = env.sum("N", lambda other, n: jnp.exp(-4 * (x - other["x"]) ** 2) * n)
        return env["R"] - (x - 0.2) ** 2 - rivals

    def nutrient(env, p):
        return -env.sum("N", lambda trait, n: (2 + trait["x"]) * n * growth(trait, env, p))

    species = ed.Species("N", growth, 1e-9, {"x": ed.Trait(0.6, (-0.2, 0.6))})
    model = ed.Model(species, variables=ed.Variable("R", nutrient, 2.0), time="continuous")
    community = ed.assemble(model, {"x": 0.6})
    x, mean = np.ravel(community.traits["x"]), community.attractor.mean
    assert len(x) > 1
    assert mean["R"] + (2 + x) @ mean["N"] == pytest.approx(2, rel=1e-8)
