"""Our compiler and XLA give the same answers, and those of plain JAX."""

import logging
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from zoo import shipped, single

import evodyn as ed
from evodyn._numerics import lanes

MODELS = sorted(path.stem for path in Path(__file__).parent.parent.glob("models/[!_]*.*"))
PLACES = np.array([0.0, 2.0, 4.0])


@pytest.fixture(params=lanes.BACKENDS)
def backend(request, monkeypatch):
    monkeypatch.setenv("EVODYN_BACKEND", request.param)


def answers(model):
    """The kind, and the values and errors of the means and of a nearby mutant's fitness."""
    found = ed.attractor(model)
    pairs = [(found.mean[name], found.mean_error[name]) for name in found.mean]
    for name, trait in list(model.traits.items())[:1]:
        fitness = ed.invasion_fitness(found, {name: 0.98 * trait.default})
        pairs.append((fitness.value, fitness.error))
    values, errors = np.hstack([[np.ravel(value), np.ravel(error)] for value, error in pairs])
    return found.kind, values, errors


@pytest.mark.parametrize("name", MODELS)
def test_a_shipped_model_has_the_same_answers_both_ways(name, monkeypatch):
    monkeypatch.setenv("EVODYN_BACKEND", "native")
    kind, values, errors = answers(shipped(name))
    monkeypatch.setenv("EVODYN_BACKEND", "xla")
    other_kind, others, other_errors = answers(shipped(name))
    assert kind == other_kind
    # Under chaos the two are different samples, and each error is a 95% interval.
    assert (abs(values - others) <= 1.5 * (errors + other_errors) + 1e-12 * abs(values)).all()


def _changed_in_place(v):
    def body(k, carry):
        kept, total = carry
        return jnp.array(kept), total + kept.at[k].set(0.0).sum()

    return lax.fori_loop(0, 3, body, (v, 0.0))[1]


def _from_the_host(v):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), float), lax.stop_gradient(v))


CAPACITIES = {
    "abs of a constant zero": (lambda v: v[0] * jnp.clip(1 / jnp.abs(PLACES), 0, 1).sum(), 1.75),
    "apply": (lambda v: v[0] * jnp.ones(3).at[1].apply(jnp.exp).sum(), 2 + np.e),
    "changed in place": (_changed_in_place, 5 + 4 + 3),
    "a maximum of zeros": (lambda v: jnp.minimum(1 / jnp.maximum(0, -(v[0] - 1)), 7), 7),
    "a derivative of tanh": (lambda v: jax.grad(jnp.tanh)(v[0]), np.cosh(1) ** -2),
    "a polynomial": (lambda v: jnp.polyval(v, v[1]), 4 + 4 + 3),
    "ldexp": (lambda v: jnp.ldexp(v[2], 2), 12),
    "a callback": (_from_the_host, 6),
}


@pytest.mark.parametrize("name", CAPACITIES)
def test_a_logistic_population_rests_at_its_capacity(name, backend):
    capacity, expected = CAPACITIES[name]

    def growth(trait, env, p):
        return 1 - env.total("N") / capacity(p["v"])

    found = ed.attractor(single(growth, 0.5, "continuous", {"v": [1.0, 2.0, 3.0]}))
    assert found.mean["N"] == pytest.approx(expected, 1e-10)


def test_a_hopeless_mutant_has_no_offspring(backend):
    """Its fitness is −x², but exp(−900) is below the least number."""

    def growth(trait, env, p):
        return jnp.exp(1 - env.total("N") - trait["x"] ** 2)

    found = ed.attractor(single(growth, 0.5, "discrete", trait=(0.0, (0, 50))))
    assert ed.invasion_fitness(found, {"x": [26, 30]}).value == pytest.approx([-676, -np.inf])


def test_a_lane_is_the_same_in_any_company(backend):
    model, values = shipped("holt_two_patch"), np.linspace(0.1, 2, 37)
    together = ed.survey(model, {"eps": values})
    assert (ed.survey(model, {"eps": values[::-3]}).mean_N == together.mean_N[::-3]).all()


def test_only_what_is_unsupported_is_left_to_xla(monkeypatch, caplog):
    def model(capacity):
        return single(lambda t, env, p: 1 - env.total("N") / capacity(t["x"]), 0.5, "continuous")

    monkeypatch.setenv("EVODYN_BACKEND", "native")
    with caplog.at_level(logging.DEBUG, "evodyn"):
        found = ed.attractor(model(jax.scipy.special.i0e))
    assert found.mean["N"] == pytest.approx(np.i0(0.5) * np.exp(-0.5))
    assert "left to XLA: bessel_i0e" in caplog.text

    monkeypatch.setattr(lanes, "native", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ed.attractor(model(lambda x: x + 0.123))
    monkeypatch.setenv("EVODYN_BACKEND", "xla")
    assert ed.attractor(model(lambda x: x + 0.123)).mean["N"] == pytest.approx(0.623)


def test_an_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("EVODYN_BACKEND", "gpu")
    with pytest.raises(ed.ModelError, match="EVODYN_BACKEND is 'gpu'.*native or xla"):
        ed.attractor(shipped("holt_two_patch"))
