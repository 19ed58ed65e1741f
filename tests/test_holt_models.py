"""Holt's sink models and the n-patch model, against closed forms and NumPy."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import brentq
from zoo import shipped

import evodyn as ed


def test_defaults():
    def defaults(name):
        return {key: float(value) for key, value in shipped(name).params.items()}

    assert defaults("holt_source_sink") == {"r1": 1, "K1": 100, "r2": -0.5}
    fig5 = {"a": 1, "h": 0.001, "X": 0, "b": 0.2, "r": 2.5, "C1": 0.1, "C2": 0.1, "K": np.inf}
    assert defaults("holt_predator_sink") == fig5
    assert shipped("holt_predator_sink").traits["eps"].default == 1
    assert shipped("n_patch_dispersal").params["M"].shape == (5, 5)


@pytest.mark.parametrize(("r2", "eps"), [(-0.5, 0), (-0.5, 0.3), (-0.5, 10), (-3, 1.49)])
def test_source_and_sink(r2, eps):
    found = ed.attractor(shipped("holt_source_sink").with_params(r2=r2), {"eps": eps})
    share = eps / (eps - r2)
    assert found.kind == "equilibrium"
    assert found.mean["N"][0] == pytest.approx(100 * (1 + r2 * share) * np.array([1, share]))


def test_too_much_dispersal_into_a_sink_is_fatal():
    # With r1 = 1 and r2 = -3, the population persists below eps = 1.5.
    model = shipped("holt_source_sink").with_params(r2=-3)
    assert ed.attractor(model, {"eps": 1.51}).kind == "extinct"


def at_rest(eps, a=1, h=0.001, X=0, b=0.2, r=2.5, C1=0.1, C2=0.1, K=np.inf):
    """The equilibrium of Appendix III."""
    eaten = (C1 + eps * C2 / (eps + C2)) / b
    R = (eaten / (a * (1 - h * eaten))) ** (1 / (1 + X))
    P = r * (1 - R / K) * R / eaten
    return {"P": np.array([P, P * eps / (eps + C2)]), "R": R}


@pytest.mark.parametrize(
    "params",
    [{}, {"h": 0}, {"h": 0, "X": 1.5}, {"h": 0.2, "X": 1, "a": 2}, {"K": 4, "C1": 0.2}],
    ids=["disk", "linear", "power", "sigmoid", "logistic"],
)
def test_predator_equilibrium(params):
    # From afar, prey can outgrow a predator that saturates.
    rest = at_rest(1, **params)
    start = {name: 1.2 * value for name, value in rest.items()}
    found = ed.attractor(shipped("holt_predator_sink").with_params(**params), start=start)
    assert found.kind == "equilibrium"
    for name, expected in rest.items():
        assert found.mean[name][0] == pytest.approx(expected)


def test_predator_fitness():
    mutants, source, sink = np.array([0, 0.5, 1, 3]), 0.1 / 1.1, -0.1
    expected = (source + sink) / 2 - mutants + np.hypot(mutants, (source - sink) / 2)
    found = ed.attractor(shipped("holt_predator_sink"))
    assert ed.invasion_fitness(found, {"eps": mutants}).value == pytest.approx(expected, abs=1e-9)


def test_sedentary_predators_die_in_widening_oscillations():
    found = ed.attractor(shipped("holt_predator_sink"), {"eps": 0})
    # With no dispersal the flow is planar, and so cannot be chaotic.
    assert found.kind == "extinct" and "widen" in found.reason and "chaotic" not in found.reason


@pytest.mark.parametrize(
    ("eps", "C", "h", "r_max"),
    [(1, 0.1, 0.01, 464.35388061), (1, 0.1, 0.1, 32.7777778), (0.1, 0.5, 0.005, 5.07617131)],
)
def test_stability_is_lost_at_equation_a3(eps, C, h, r_max):
    def settle(r, push=1):
        params = {"b": 1, "C1": C, "C2": C, "h": h, "r": r}
        start = at_rest(eps, **params)
        start["R"] *= push
        model = shipped("holt_predator_sink").with_params(**params)
        return ed.attractor(model, {"eps": eps}, start=start)

    rates = r_max * np.array([0.9998, 0.9999])
    found = [settle(r) for r in rates]
    assert [one.kind for one in found] == ["equilibrium"] * 2
    line = np.polyfit(rates, [one.lyapunov for one in found], 1)
    assert np.roots(line) == pytest.approx([r_max], rel=1e-7)
    assert settle(2 * r_max, push=1.01).kind == "extinct"


@pytest.mark.parametrize("eps", [0.012837, 0.012855])
def test_a_wide_oscillation_shrinks_slowly_to_rest(eps):
    """That takes 100,000 turns, during which the period falls by a third."""
    found = ed.attractor(shipped("holt_predator_sink"), {"eps": eps})
    assert found.kind == "equilibrium"
    for name, expected in at_rest(eps).items():
        assert found.mean[name][0] == pytest.approx(expected)


@pytest.mark.parametrize("h", [0.001, 0.002])
def test_suicide_follows_closely_on_the_loss_of_stability(h):
    """The cycle that is born there vanishes within 1% of ε, and the oscillations then widen."""

    def growth_of_disturbances(eps):
        rest = at_rest(eps, h=h)
        P, R = rest["P"][0], rest["R"]
        eaten, slope = R / (1 + h * R), 1 / (1 + h * R) ** 2
        jacobian = [
            [0.2 * eaten - 0.1 - eps, eps, 0.2 * slope * P],
            [eps, -0.1 - eps, 0],
            [-eaten, 0, 2.5 - slope * P],
        ]
        return np.linalg.eigvals(jacobian).real.max()

    hopf = brentq(growth_of_disturbances, 0.005, 0.1)
    run = ed.evolve(shipped("holt_predator_sink").with_params(h=h), {"eps": 0.05})
    assert run.attrs["outcome"] == "extinct" and run.event.values[-1] == "suicide"
    assert 0.99 * hopf < run.eps.values[-1, 0] < hopf
    # The place is bracketed to about 1e-6, and is printed with no more digits than that bears.
    printed = re.findall(r"eps = (0\.\d+)", run.attrs["reason"])[0]
    assert len(printed) <= len("0.1234567")
    assert float(printed) == pytest.approx(run.eps.values[-1, 0], abs=1e-5)


def test_derivatives_with_unlimited_prey():
    model, names = shipped("holt_predator_sink"), ("K", "X", "r")

    def predators(values):
        changed = model.with_params(**dict(zip(names, values, strict=True)))
        return ed.attractor(changed).mean["P"][0, 0]

    rest = at_rest(1)
    P, R = rest["P"][0], rest["R"]
    slopes = jax.grad(predators)(np.array([np.inf, 0, 2.5]))
    assert slopes == pytest.approx([0, -P * np.log(R), P / 2.5])


def test_two_patches_are_holts_model():
    found = ed.attractor(ed.load_model("n_patch_dispersal", patches=2))
    assert found.mean["N"][0] == pytest.approx([88.5607037, 54.79163268])


@pytest.mark.parametrize("patches", [1, 2.5])
def test_a_bad_number_of_patches(patches):
    with pytest.raises(ed.ModelError, match="at least 2"):
        ed.load_model("n_patch_dispersal", patches=patches)


def network(links):
    """A movement matrix, made irreducible by a one-way ring."""
    M = links + 0.1 * np.roll(np.eye(5), 1, axis=0)
    return M - np.diag(M.sum(axis=0))


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    links=arrays(float, (5, 5), elements=st.just(0) | st.floats(0.01, 2)),
    r=arrays(float, 5, elements=st.floats(0.2, 3)),
    K=arrays(float, 5, elements=st.floats(10, 100), unique=True),
    eps=st.floats(0.05, 2),
)
def test_the_perron_root_falls_with_dispersal(links, r, K, eps):
    M = network(links)
    found = ed.attractor(shipped("n_patch_dispersal").with_params(r=r, K=K, M=M), {"eps": eps})
    D = np.diag(r * (1 - found.mean["N"][0] / K))
    mutants = eps * np.array([0, 0.1, 0.5, 1, 2, 5])
    fitness = ed.invasion_fitness(found, {"eps": mutants}).value
    roots = [np.linalg.eigvals(D + m * M).real.max() for m in mutants]
    assert fitness == pytest.approx(roots, abs=1e-8)
    assert np.ptp(np.diag(D)) < 1e-4 or (np.diff(fitness) < 0).all()


def test_balanced_dispersal_is_neutral():
    # Where movement leaves the carrying capacities as they are, D is 0 and the theorem is silent.
    M = network(np.random.default_rng(0).uniform(size=(5, 5)))
    K = np.abs(np.linalg.svd(M)[2][-1]) * 100
    found = ed.attractor(shipped("n_patch_dispersal").with_params(K=K, M=M))
    assert ed.invasion_fitness(found, {"eps": [0, 1, 5]}).value == pytest.approx([0] * 3, abs=1e-9)
