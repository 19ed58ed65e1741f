"""What a user gets wrong raises a short error that names the cause."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import logistic, shipped, single

import evodyn as ed


@pytest.mark.parametrize(
    ("growth", "density", "time", "words"),
    [
        (lambda t, e, p: np.exp(-e.total("N")), 1, "discrete", "jax.numpy"),
        (lambda t, e, p: math.exp(t["x"]), 1, "discrete", "jax.numpy"),
        (lambda t, e, p: 1 if e.total("N") < 2 else 0, 1, "discrete", "jnp.where"),
        (lambda t, e, p: p["rate_"], 1, "discrete", "Did you mean 'rate'"),
        (lambda t, e, p: p["x"], 1, "discrete", r"trait\['x'\]"),
        (lambda t, e, p: e.total("n"), 1, "discrete", "Did you mean 'N'"),
        (lambda t, e, p: 1 - e.total("N"), [1, 1], "continuous", "2 × 2 matrix"),
        (lambda t, e, p: None, 1, "continuous", "return"),
        (lambda t, e: 1, 1, "continuous", r"\(trait, env, p\)"),
        (lambda t, e, p: jnp.log(-e.total("N")), 1, "continuous", "NaN"),
        (lambda t, e, p: 1 + jnp.sqrt(2 - e.total("N")), 1, "continuous", "NaN"),
        (lambda t, e, p: -jnp.ones((2, 2)), [1, 1], "continuous", "off-diagonal"),
        (lambda t, e, p: 5 * (1 - e.total("N")), 0.5, "discrete", "negative growth factor"),
        (lambda t, e, p: jnp.sin(e.t), 1, "continuous", "no period"),
    ],
)
def test_a_faulty_rule(growth, density, time, words):
    with pytest.raises(ed.ModelError, match=words) as caught:
        ed.attractor(single(growth, density, time, {"rate": 1}))
    assert "'N'" in str(caught.value)
    assert len(str(caught.value)) < 450


def test_the_wrong_period():
    with pytest.raises(ed.ModelError, match="does not repeat"):
        ed.attractor(single(lambda t, e, p: jnp.sin(e.t), 1, "continuous", period=6))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: ed.attractor(m, {"eps": 3}), "species 'N' is 3, out of its bounds"),
        (lambda m: ed.attractor(m, {"esp": 1}), "Did you mean 'eps'"),
        (lambda m: ed.attractor(m, 0.3), "dict of trait values"),
        (lambda m: ed.attractor(m, start={"N": [1, -1]}), "'N' is negative"),
        (lambda m: ed.attractor(m, start={"N": [1, 1, 1]}), "'N' has shape"),
        (lambda m: m.with_params(eps=1), "with_traits"),
        (lambda m: m.with_params(K=[np.nan, 1]), "NaN"),
        (lambda m: ed.invasion_fitness(m, {"eps": 1}), "Expected an Attractor"),
        (lambda m: ed.pairwise_invasibility(m, "eps", np.zeros(10**5)), "limits"),
        (lambda m: ed.simulate(m, until=1, samples=10**9), "limit"),
        (lambda m: ed.attractor(m, {"eps": np.zeros(10**4)}), "limit"),
        (lambda m: ed.load_model("holt_two_pach"), "Did you mean 'holt_two_patch'"),
        (lambda m: ed.load_model("absent.py"), "no model file"),
    ],
)
def test_a_faulty_call(call, words):
    with pytest.raises(ed.ModelError, match=words):
        call(shipped("holt_two_patch"))


def test_a_broken_file_is_placed_by_its_line(tmp_path):
    (tmp_path / "mine.py").write_text("import evodyn as ed\nmodel = ed.Modle()\n")
    with pytest.raises(ed.ModelError, match="mine.py, line 2"):
        ed.load_model(tmp_path / "mine.py")


def test_another_kind_than_that_asked():
    with pytest.raises(ed.ConvergenceError, match="'cycle', not 'equilibrium'"):
        ed.attractor(logistic, {"x": 3.2}, kind="equilibrium")
