"""Fitting parameters to evolved traits, against least squares on closed forms."""

import json

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from scipy.optimize import curve_fit
from typer.testing import CliRunner
from zoo import shipped, single

import evodyn as ed
from evodyn._cli.app import app

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def optimum(K, a, b):
    return a * K / (b + K)


def growth(trait, env, p):
    """With `sign` = 1, x evolves to c·aK/(b + K). The population dies out if b exceeds `edge`."""
    best = p["c"][0] * optimum(p["K"], p["a"], p["b"]) + p["c"][1]
    room = jnp.tanh(100 * (p["edge"] - p["b"]))
    return p["r"] * (room - env.total("N") - 0.1 * p["sign"] * (trait["x"] - best) ** 2)


PARAMS = {"K": 1.0, "a": 0.8, "b": 2.0, "c": [1.0, 0.0], "r": 1.0, "sign": 1.0, "edge": 1e6}
model = single(growth, 1.0, "continuous", PARAMS)
K = np.array([0.5, 2, 2, 8, 8])
X = optimum(K, 0.8, 2.0) + np.array([0.01, -0.02, 0.015, 0.02, -0.01])
DATA, FREE = {"K": K, "x": X}, {"a": 0.5, "b": 1.0}


def reference(**options):
    return curve_fit(optimum, K, X, [0.8, 2], xtol=1e-14, ftol=1e-14, **options)


def agrees(found, estimate, covariance):
    np.testing.assert_allclose(list(found.params.values()), estimate, rtol=1e-6)
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(list(found.stderr.values()), np.diag(covariance) ** 0.5, rtol=1e-4)


@pytest.fixture(scope="module")
def fitted():
    return ed.fit(model, DATA, FREE)


def test_estimates_errors_and_loss(fitted):
    estimate, covariance = reference()
    agrees(fitted, estimate, covariance)
    assert fitted.loss == pytest.approx(np.sum((optimum(K, *estimate) - X) ** 2), rel=1e-8)
    assert fitted.model.params["b"] == fitted.params["b"]
    np.testing.assert_allclose(fitted.fitted["x"], optimum(K, *estimate), rtol=1e-6)


def test_measurement_errors_weigh_the_rows():
    sizes = np.array([0.01, 0.05, 0.02, 0.01, 0.03])
    found = ed.fit(model, DATA | {"se": sizes}, FREE, errors={"x": "se"})
    agrees(found, *reference(sigma=sizes, absolute_sigma=True))
    with pytest.warns(RuntimeWarning, match="far more than their errors"):
        ed.fit(model, DATA, found.params, errors=1e-4)


@pytest.mark.parametrize("optimizer", [optax.adam(0.2), optax.lbfgs(), optax.sgd(1.0, 0.5)])
def test_optax_optimisers(optimizer):
    found = ed.fit(model, {"K": [2, 2], "x": [0.39, 0.41]}, {"b": 0.9}, optimizer=optimizer)
    assert found.params["b"] == pytest.approx(2, rel=1e-6)


def test_what_does_not_converge_raises():
    with pytest.raises(ed.ConvergenceError, match="optimiser did not converge"):
        ed.fit(model, DATA, FREE, optimizer=optax.sgd(0.0))
    with pytest.raises(ed.ConvergenceError, match="did not converge"):
        ed.fit(model, DATA, FREE, steps=1)


def test_bounds_hold():
    with pytest.warns(RuntimeWarning, match="bound of b"):
        found = ed.fit(model, DATA, FREE, bounds={"b": (None, 1.5)})
    shape = K / (1.5 + K)
    assert found.params == {"a": pytest.approx(shape @ X / (shape @ shape), rel=1e-6), "b": 1.5}


def test_a_step_into_extinction_is_retried_shorter():
    seen = []

    def leap(slope, state, params=None):
        seen.append(float(params["b"]))
        return {"b": jnp.asarray(3.0 if len(seen) == 1 else 0.25)}, state

    # From b = 1, steps to 4 and to 2.5 are fatal.
    optimizer, frail = optax.GradientTransformation(lambda _: (), leap), model.with_params(edge=2.2)
    found = ed.fit(frail, {"K": [2], "x": [0.4]}, {"b": 1.0}, optimizer=optimizer)
    assert seen == [1, 1.75]
    assert found.params["b"] == pytest.approx(2)
    with pytest.raises(ed.ConvergenceError, match="cannot begin.*b = 3"):
        ed.fit(frail, {"K": [2], "x": [0.4]}, {"b": 3.0})


def test_a_best_fit_beyond_extinction_is_no_answer():
    with pytest.raises(ed.ConvergenceError, match="ceases to exist"):
        ed.fit(model.with_params(edge=1.5), {"K": [2], "x": [0.4]}, {"b": 1.0})


def test_a_first_guess_that_holds_the_trait_at_its_bound():
    found = ed.fit(model, {"K": [2, 2], "x": [0.39, 0.41]}, {"a": 3.0})
    assert found.params["a"] == pytest.approx(0.8, rel=1e-6)


def test_parameters_that_the_data_cannot_separate():
    with pytest.warns(RuntimeWarning) as caught:
        found = ed.fit(model, DATA, {"a": 0.5, "c[0]": 1.2, "b": 1.0, "r": 2.0})
    text = " ".join(str(one.message) for one in caught)
    assert "cannot separate a and c[0]" in text and "cannot identify r" in text
    (a, b), covariance = reference()
    assert found.params["a"] * found.params["c[0]"] == pytest.approx(a, rel=1e-6)
    assert found.params["r"] == 2
    expected = {"a": np.inf, "c[0]": np.inf, "b": covariance[1, 1] ** 0.5, "r": np.inf}
    assert found.stderr == pytest.approx(expected, rel=1e-4)


def test_a_repeller_is_fitted_with_a_warning():
    with pytest.warns(RuntimeWarning, match="not attracting .* at K = 2"):
        found = ed.fit(model.with_params(sign=-1), {"K": [2], "x": [0.4]}, {"a": 0.7}, errors=0.1)
    assert found.params["a"] == pytest.approx(0.8)
    assert found.stderr["a"] == pytest.approx(0.2)


def test_an_array_is_free():
    found = ed.fit(model, DATA, {"c": [0.7, 0.0]})
    np.testing.assert_allclose(found.params["c"], np.polyfit(optimum(K, 0.8, 2), X, 1), rtol=1e-6)
    assert found.stderr["c"].shape == (2,)


def test_a_coalition():
    widths = np.array([0.9, 1.3])
    x = np.sqrt(0.08 * np.log(2 * widths**2 / 0.16 - 1))
    data = {"sigma_K": widths, "x": np.stack([-x, x], axis=1)}
    found = ed.fit(shipped("gaussian_competition"), data, {"sigma_C": 0.5})
    assert found.params["sigma_C"] == pytest.approx(0.4, rel=1e-8)
    assert found.fitted["x"].shape == (2, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": {"A": 1}}, "Did you mean 'a'"),
        ({"free": {"x": 1}}, "is a trait"),
        ({"free": {"K": 1}}, "both free and a column"),
        ({"free": {"c": 1}}, r"shape \(2,\)"),
        ({"free": ["a"]}, "dict of first guesses"),
        ({"bounds": {"a": (1, 2)}}, "within its bounds"),
        ({"bounds": {"a": 2}}, "pair"),
        ({"errors": 0}, "above 0"),
        ({"errors": [1, 2]}, "5 rows"),
        ({"optimizer": "adam"}, "optax optimiser"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ed.ModelError, match=message):
        ed.fit(model, DATA, **{"free": FREE} | options)


def test_text_figure_and_file(fitted, tmp_path):
    assert "5 observed x, under 3 settings of K" in str(fitted)
    (curve,) = (one for one in ed.plot(fitted).axes[0].lines if one.get_label() == "fitted")
    along, values = curve.get_data()
    assert len(along) > 20
    np.testing.assert_allclose(values, optimum(along, *reference()[0]), rtol=1e-6)
    plt.close("all")
    ed.save(fitted, tmp_path / "fit.nc")
    saved = ed.load(tmp_path / "fit.nc")
    assert saved["stderr"].sel(parameter="b") == fitted.stderr["b"]
    np.testing.assert_array_equal(saved["K"], K)


def test_the_command(tmp_path):
    # On the pair's closed form, with σ_C = 0.4.
    path = tmp_path / "pair.csv"
    path.write_text("sigma_K;x[0];x[1]\n1;-0,4420268802;0,4420268802\n", encoding="utf-16")
    arguments = ["fit", "gaussian_competition", str(path), "sigma_C=0.5", "--errors", "0.01"]
    run = CliRunner().invoke(app, [*arguments, "--bounds", "sigma_C=0:", "--json"])
    assert json.loads(run.stdout)["params"] == {"sigma_C": pytest.approx(0.4)}
    refused = CliRunner().invoke(app, [*arguments, "--out", str(path)])
    assert refused.exit_code == 2 and "overwrite" in refused.output
