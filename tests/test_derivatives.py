"""Derivatives through attractors, plain and under jit and vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import budworm, logistic, predation, shipped

import evodyn as ed
from evodyn._ecology.resident import settling


def predators(K, kind="auto"):
    """At rest, P = 2(1 − 1/K)."""
    return ed.attractor(predation.with_params(K=K), kind=kind).mean["P"][0]


def test_an_equilibrium_to_second_order():
    assert jax.grad(predators)(2.0) == pytest.approx(0.5, rel=1e-10)
    assert jax.hessian(predators)(2.0) == pytest.approx(-0.5, rel=1e-10)


def test_a_cycle_of_a_map_to_second_order():
    def mean(x):  # (x + 1)/2x on the cycle of period 2
        return ed.attractor(logistic, {"x": x}).mean["N"][0]

    assert jax.grad(mean)(3.2) == pytest.approx(-0.5 / 3.2**2, rel=1e-9)
    assert jax.hessian(mean)(3.2) == pytest.approx(1 / 3.2**3, rel=1e-9)


def test_the_period_of_a_free_cycle():
    def period(params):
        return ed.attractor(predation.with_params(**params)).period

    slopes = jax.grad(period)({"K": 5.0, "speed": 1.0})
    assert slopes["speed"] == pytest.approx(-period({}), rel=1e-8)
    assert slopes["K"] == pytest.approx((period({"K": 5.001}) - period({"K": 4.999})) / 0.002, 1e-6)


def test_fitness_on_an_invariant_loop():
    def fitness(n):
        model = shipped("van_baalen_rigid").with_params(n=n)
        found = ed.attractor(model, {"alpha_H": 0.329, "beta_H": 0.892})
        assert found.kind == "quasiperiodic"
        return ed.invasion_fitness(found, {"alpha_H": 0.25}).value

    difference = (fitness(5.0001) - fitness(4.9999)) / 2e-4
    assert jax.grad(fitness)(5.0) == pytest.approx(difference, rel=1e-5)


def test_a_whole_model_is_an_argument():
    slopes = jax.grad(lambda m: ed.attractor(m).mean["P"][0])(predation.with_params(K=2))
    assert slopes.params["K"] == pytest.approx(0.5)
    assert slopes.params["mass"] == pytest.approx(1)


def test_jit_and_vmap_give_nan_and_a_status_for_another_kind():
    def solve(K):
        found = ed.attractor(predation.with_params(K=K), kind="equilibrium")
        fitness = ed.invasion_fitness(found, {"d": jnp.array([0.1, 0.2])})
        return found.mean["P"][0], fitness.value, ed.selection_gradient(found), found.status

    mean, fitness, gradient, status = jax.jit(jax.vmap(solve))(jnp.array([2.0, 2.5, 5.0, 0.0]))
    assert status.tolist() == [0, 0, 1, 5]
    np.testing.assert_allclose(mean, [1, 1.2, np.nan, np.nan])
    np.testing.assert_allclose(fitness[1:3], [[0.4, 0.3], [np.nan, np.nan]])
    np.testing.assert_allclose(gradient["d"].value, [-1, -1, np.nan, np.nan])


def test_derivatives_under_jit():
    assert jax.jit(jax.grad(predators), static_argnums=1)(2.0, "equilibrium") == pytest.approx(0.5)
    curvature = jax.vmap(jax.hessian(lambda K: predators(K, "equilibrium")))(jnp.array([2.0, 2.5]))
    np.testing.assert_allclose(curvature, [-4 / 2**3, -4 / 2.5**3])
    with pytest.raises(ed.ModelError, match="kind"):
        jax.jit(predators)(2.0)


def test_mutants_are_mapped_over_a_plain_attractor():
    found = ed.attractor(predation)
    fitness = jax.jit(jax.vmap(lambda d: ed.invasion_fitness(found, {"d": d}).value))
    np.testing.assert_allclose(fitness(jnp.array([0.1, 0.7])), [0.4, -0.2], rtol=1e-8)


def test_there_is_no_derivative_at_a_fold():
    N = np.sort(np.roots([2, -10, 0, 10]).real)[-1]  # where x(N) = 0.05(10 − N)(1 + N²)/N peaks
    fold = 0.05 * (10 - N) * (1 + N**2) / N
    with pytest.raises(ed.ConvergenceError, match="derivative"):
        jax.grad(lambda x: ed.attractor(budworm, {"x": x}).mean["N"][0])(fold - 1e-13)


def test_vmap_hands_its_whole_batch_to_one_search(monkeypatch):
    blocks, search = [], settling.search

    def counting(orbits, *rest, **options):
        blocks.append(len(orbits))
        return search(orbits, *rest, **options)

    def solve(K):
        found = ed.attractor(predation.with_params(K=K), kind="cycle")
        return found.mean["P"][0], ed.invasion_fitness(found, {"d": 0.1}).value

    monkeypatch.setattr(settling, "search", counting)
    K = jnp.linspace(3.5, 6, 12)
    means, fitness = jax.vmap(jax.vmap(solve))(K.reshape(3, 4))
    assert blocks == [12]
    np.testing.assert_allclose(fitness, 0.4, rtol=1e-9)
    np.testing.assert_array_equal(means.ravel(), [solve(one)[0] for one in K])


def test_a_cycle_of_a_map_to_third_order():
    mean = jax.grad(jax.hessian(lambda x: ed.attractor(logistic, {"x": x}).mean["N"][0]))
    assert mean(3.2) == pytest.approx(-3 / 3.2**4, rel=1e-8)
