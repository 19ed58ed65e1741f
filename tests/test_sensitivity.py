"""Derivatives of singular strategies, through JAX and through ed.sensitivity."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from zoo import shipped, single

import evodyn as ed


def closed(fitness, params, **traits):
    return ed.Model.from_fitness(fitness, {k: ed.Trait(*v) for k, v in traits.items()}, params)


# x* = a² z + w·(1, 2, …) + 1/K, within [0, 10], and z stays at its default.
peak = closed(
    lambda y, x, p: (
        -((y["x"] - p["a"] ** 2 * x["z"] - p["w"] @ jnp.arange(1.0, 71) - 1 / p["K"]) ** 2)
    ),
    {"a": 2.0, "w": np.zeros(70), "K": np.inf},
    x=(1, (0, 10)),
    z=(0.5, (-5, 5)),
)
# The gradient is c − x², so x* = ±√c, with a fold at c = 0.
fold = closed(lambda y, x, p: y["x"] * (p["c"] - x["x"] ** 2), {"c": 0.25}, x=(0.3, (-1, 1)))


def pair(sigma_C, sigma_K=1.0):
    """The positive morph of the singular pair under Gaussian competition."""
    return jnp.sqrt(sigma_C**2 * jnp.log(2 * sigma_K**2 / sigma_C**2 - 1) / 2)


def test_the_predators_dispersal_on_a_cycle():
    def dispersal(K1):
        model = shipped("schreiber_saltzman").with_params(K1=K1)
        return ed.singular_strategy(model, {"mu": 0.1}).traits["mu"]

    assert jax.grad(dispersal)(10.0) == pytest.approx(-0.00751834, abs=1e-8)


def test_sensitivities_on_a_cycle_obey_a_change_of_the_unit_of_time():
    found = ed.sensitivity(ed.singular_strategy(shipped("schreiber_saltzman"), {"mu": 0.1}))
    elasticity = found.elasticity["mu"]
    rates = sum(elasticity[name] for name in ("b1", "d1", "r2", "a", "delta_1", "delta_2"))
    assert rates - elasticity["h"] == pytest.approx(1, abs=1e-7)
    assert found["mu"]["K1"] == pytest.approx(-0.00751834, abs=1e-8)
    assert found.error["mu"]["K1"] < 1e-8


def test_on_an_invariant_loop():
    def growth(trait, env, p):
        return p["r"] * (1 - env["L"]) * jnp.exp(-((trait["x"] - env["L"]) ** 2) / 10)

    lag = ed.Variable("L", lambda env, p: env.total("N"), 0.4)
    model = single(growth, 0.5, "discrete", {"r": 2.05}, variables=[lag])

    def evolved(r):
        strategy = ed.singular_strategy(model.with_params(r=r), {"x": 0.49})
        assert strategy.attractor.kind == "quasiperiodic"
        return strategy.traits["x"]

    difference = (evolved(2.051) - evolved(2.049)) / 2e-3
    assert jax.grad(evolved)(2.05) == pytest.approx(difference, rel=1e-3)


def test_a_conserved_total_is_that_of_the_start():
    # R + qN stays at 3 + q, R settles at d, and x evolves to N = (3 + q − d)/q.
    def growth(trait, env, p):
        return env["R"] - p["d"] - (trait["x"] - env.total("N")) ** 2 / 100

    def nutrient(env, p):
        return -p["q"] * env.sum("N", lambda trait, n: growth(trait, env, p) * n)

    parts = {"variables": [ed.Variable("R", nutrient, 3.0)], "trait": (1.5, (0, 4))}
    model = single(growth, 1.0, "continuous", {"q": 2.0, "d": 1.0}, **parts)
    found = ed.sensitivity(ed.singular_strategy(model, {"x": 1.5}))
    assert found["x"] == pytest.approx({"q": -0.5, "d": -0.5}, rel=1e-6)

    def evolved(R):
        return ed.singular_strategy(model, {"x": 1.5}, start={"R": R}).traits["x"]

    assert jax.grad(evolved)(3.0) == pytest.approx(0.5, rel=1e-6)


def test_a_coalition_to_second_order():
    def morphs(widths):
        model = shipped("gaussian_competition").with_params(sigma_C=widths[0], sigma_K=widths[1])
        return ed.singular_strategy(model, {"x": [-0.4, 0.5]}).traits["x"]

    at, signs = jnp.array([0.4, 1.0]), np.array([-1, 1])
    for derivative in (jax.jacfwd, jax.jacrev, jax.hessian):
        expected = derivative(lambda widths: signs * pair(*widths))(at)
        np.testing.assert_allclose(derivative(morphs)(at), expected, rtol=1e-7)


def test_the_attractor_follows_the_strategy():
    def density(x, sigma_C):
        return 500 * jnp.exp(-(x**2) / 2) / (1 + jnp.exp(-2 * x**2 / sigma_C**2))

    def evolved(sigma_C):
        model = shipped("gaussian_competition").with_params(sigma_C=sigma_C)
        return ed.singular_strategy(model, {"x": [-0.4, 0.5]}).attractor.mean["N"][0]

    expected = jax.grad(lambda sigma_C: density(pair(sigma_C), sigma_C))(0.4)
    assert jax.grad(evolved)(0.4) == pytest.approx(float(expected), rel=1e-7)


def test_the_curvature_has_a_derivative_and_the_slope_refuses():
    def strategy(d):
        return ed.singular_strategy(shipped("levene").with_params(d=d), {"x": 0.1})

    assert jax.grad(lambda d: strategy(d).hessian[0, 0])(1.5) == pytest.approx(2, rel=1e-7)
    with pytest.raises(ed.ConvergenceError, match="cannot be differentiated"):
        jax.grad(lambda d: strategy(d).jacobian[0, 0])(1.5)


def test_a_whole_model_and_a_trait_that_does_not_evolve():
    slopes = jax.grad(lambda model: ed.singular_strategy(model, {"x": 1}).traits["x"])(peak)
    assert slopes.params["a"] == pytest.approx(2)
    assert slopes.params["K"] == 0
    assert slopes._defaults == pytest.approx({"x": 0, "z": 4})
    np.testing.assert_allclose(slopes.params["w"], np.arange(1, 71))


def test_a_held_trait_and_a_guess_have_no_pull():
    def evolved(a, guess):
        return ed.singular_strategy(peak.with_params(a=a), {"x": guess}).traits["x"]

    assert jax.grad(evolved, (0, 1))(5.0, 9.0) == (0, 0)
    assert jax.grad(evolved, 1)(2.0, 1.0) == 0
    held = ed.sensitivity(ed.singular_strategy(peak.with_params(a=5), {"x": 9}))
    assert held["x"]["a"] == held.elasticity["x"]["a"] == held.error["x"]["a"] == 0


def test_near_a_fold_and_at_it():
    def evolved(c, guess):
        return ed.singular_strategy(fold.with_params(c=c), {"x": guess}).traits["x"]

    assert jax.grad(evolved)(0.25, -0.4) == pytest.approx(-1)
    assert jax.grad(evolved)(1e-8, 1.1e-4) == pytest.approx(5e3, rel=1e-5)
    with pytest.raises(ed.ConvergenceError, match="fold"):
        jax.grad(evolved)(0.0, 0.0)
    with pytest.raises(ed.ConvergenceError, match="fold"):
        ed.sensitivity(ed.singular_strategy(fold.with_params(c=0), {"x": 0}))


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_jit_and_vmap_are_refused(transform):
    def evolved(c):
        return ed.singular_strategy(fold.with_params(c=c.sum()), {"x": 0.4}).traits["x"]

    with pytest.raises(ed.ModelError, match="jax.jit or jax.vmap"):
        transform(evolved)(jnp.array([0.25]))


def test_what_autodiff_misses_comes_from_differences():
    def fitness(y, x, p):
        return -((y["x"] - jax.lax.stop_gradient(p["a"]) ** 2 - jnp.maximum(p["b"], 1)) ** 2)

    model = closed(fitness, {"a": 2.0, "b": 1.0}, x=(1, (0, 10)))
    found = ed.sensitivity(ed.singular_strategy(model, {"x": 4}))
    assert abs(found["x"]["a"] - 4) <= found.error["x"]["a"] < 1e-5
    # At a corner in a parameter, the error covers the slopes on both sides.
    assert abs(found["x"]["b"] - 0.5) < 1e-3 and found.error["x"]["b"] >= 0.5
    with pytest.raises(ed.ConvergenceError, match="corner"):
        jax.grad(lambda b: ed.singular_strategy(model.with_params(b=b), {"x": 4}).traits["x"])(1.0)


def test_a_strategy_on_a_corner_of_fitness():
    model = closed(lambda y, x, p: -jnp.abs(y["x"] - 2 * p["a"]), {"a": 0.21}, x=(0.3, (0, 1)))
    found = ed.sensitivity(ed.singular_strategy(model, {"x": 0.3}))
    assert abs(found["x"]["a"] - 2) <= found.error["x"]["a"] < 1e-2


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_units_change_no_elasticity(unit):
    def growth(trait, env, p):
        return p["r"] * (2 - (trait["x"] / p["a"] - p["b"] ** 3) ** 2 - env.total("N"))

    params = {"r": 1 / unit, "a": unit, "b": 0.8}
    model = single(growth, 1.0, "continuous", params, (0.4 * unit, (0, unit)))
    found = ed.sensitivity(ed.singular_strategy(model, {"x": 0.4 * unit}))
    assert found.elasticity["x"] == pytest.approx({"r": 0, "a": 1, "b": 3}, abs=1e-8)


def test_error_bars_under_noise():
    model = shipped("seed_bank")
    found = ed.sensitivity(ed.singular_strategy(model, {"g": 0.45}))
    exact = jax.grad(lambda p: (p["good"] * p["Y"] - p["v"]) / (p["Y"] - p["v"]))(model.params)
    for name, value in model.params.items():
        assert abs(found["g"][name] - exact[name]) <= 1.5 * found.error["g"][name]
        assert found.error["g"][name] * value < 0.03
    assert found.error["g"]["v"] < 0.1 * abs(exact["v"])
    assert "95%" in str(found)


def test_jax_refuses_noise():
    def evolved(Y):
        return ed.singular_strategy(shipped("seed_bank").with_params(Y=Y), {"g": 0.45}).traits["g"]

    with pytest.raises(ed.ConvergenceError, match="stochastic.*ed.sensitivity"):
        jax.grad(evolved)(10.0)


def test_shapes_text_figure_and_file(tmp_path):
    strategy = ed.singular_strategy(shipped("gaussian_competition"), {"x": [-0.4, 0.5]})
    found = ed.sensitivity(strategy)
    assert list(found) == ["x"] and list(found["x"]) == ["r", "K0", "sigma_K", "sigma_C"]
    exact = jax.grad(pair)(0.4) * np.array([-1, 1])
    assert (np.abs(found["x"]["sigma_C"] - exact) <= found.error["x"]["sigma_C"]).all()
    total = found.elasticity["x"]["sigma_C"] + found.elasticity["x"]["sigma_K"]
    np.testing.assert_allclose(total, [1, 1])
    assert str(found).splitlines()[2].split()[0] == "sigma_C"
    ticks = ed.plot(found).axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks[:2]] == [r"$\sigma_{C}$", r"$\sigma_{K}$"]
    plt.close("all")
    ed.save(found, tmp_path / "s.nc")
    saved = ed.load(tmp_path / "s.nc")
    np.testing.assert_allclose(saved["derivative"].sel(parameter="sigma_C"), exact)


def test_arrays_infinities_and_chosen_names():
    strategy = ed.singular_strategy(peak, {"x": 1})
    found = ed.sensitivity(strategy)
    np.testing.assert_allclose(found["x"]["w"], np.arange(1, 71))
    assert found["x"]["K"] == found.elasticity["x"]["K"] == 0
    assert ed.sensitivity(strategy, "z").elasticity == {"x": {"z": pytest.approx(1)}}
    for params, message in ((["A"], "Did you mean 'a'"), ("x", "evolves"), ([], "no parameter")):
        with pytest.raises(ed.ModelError, match=message):
            ed.sensitivity(strategy, params)
    with pytest.raises(ed.ModelError, match="Expected a Strategy"):
        ed.sensitivity(peak)
