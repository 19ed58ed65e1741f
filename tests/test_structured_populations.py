"""Beside a structured species, a predator is the same as a variable and as a species."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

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


@pytest.mark.parametrize("seed", range(16))
def test_an_answer_is_true_however_deep_the_first_trough(seed):
    random = np.random.default_rng(seed)
    c, prey, start = 10 ** random.uniform([-1, -0.5, -4], [2.5, 1.5, 0])
    predators = max(2 / (1 + prey) - 0.1, 0)
    for word in "species", "variable":
        found = ed.attractor(predation(word).with_params(c=c, d=c * prey), start={"N": start})
        assert found.mean["N"] == pytest.approx(min(prey, 19), 1e-6)
        assert found.mean["P"] == pytest.approx(predators, 1e-6)


@pytest.mark.parametrize("word", ["variable", "species"])
def test_an_absent_predator_stays_so_but_a_lost_one_returns_in_a_track(word):
    model = predation(word)
    found = ed.attractor(model, start={"P": 0})
    assert (found.kind, found.extinct) == ("equilibrium", ("P",))
    assert found.mean["N"] == pytest.approx([19], 1e-7)
    path = ed.track(model.with_params(d=22), {"x": 1}, {"d": (22, 17)}, steps=2)
    assert path.event.values.tolist() == ["establishment"]
    assert path.event_at.item() == pytest.approx(19, 1e-6)


def test_a_predator_that_is_a_variable_has_fitness_derivatives_and_a_course():
    """With predators N = d / c, and a mutant grows at (b' − b) / (1 + N)."""
    model = predation("variable")
    found = pickle.loads(pickle.dumps(ed.attractor(model)))
    assert found.mean["P"].shape == () and found.mean["P"] == pytest.approx(0.9, 1e-7)
    assert found.distribution("N").integrate("size").item() == pytest.approx(1, 1e-6)
    assert ed.invasion_fitness(found, {"x": 1.4}).value == pytest.approx(-0.08, 1e-6)
    slope = jax.grad(lambda d: ed.attractor(model.with_params(d=d)).mean["P"])(1.0)
    assert slope == pytest.approx(-0.5, 1e-6)

    def change(_, y):
        return [y[0] * (2 / (1 + y[0]) - 0.1 - y[1]), y[1] * (y[0] - 1)]

    run = ed.simulate(model, until=5, samples=6)
    true = solve_ivp(change, (0, 5), [1, 0.1], t_eval=run.time.values, rtol=1e-10, atol=1e-12).y
    assert np.array([run.N, run.P]) == pytest.approx(true, 1e-5)


def test_a_variable_that_only_some_ages_feed_is_no_population():
    """N = 3, of whom exp(−1) are older than 2. The predator reads a stage, and is lost."""
    young = ed.Stage(1, 0.5, lambda age, trait, env, p: 2 / (1 + env.total("N")), until=0.5)
    old = ed.Stage(1, lambda age, trait, env, p: 0.5 + env["P"], young.fecundity)

    def waste(env, p):
        return env.integral("N", lambda age, trait: jnp.where(age > 2, 1, 0)) - env["W"]

    def predator(env, p):
        return env["P"] * (env.integral("N", lambda age, trait: 1.0, old) - 4)

    variables = [ed.Variable("P", predator, 0.1), ed.Variable("W", waste, 0)]
    model = ed.Model(
        ed.StructuredSpecies("N", [young, old]), variables=variables, time="continuous"
    )
    found = ed.attractor(model)
    assert found.extinct == ("P",)
    assert found.mean["W"] == pytest.approx(3 / np.e, 1e-6)
