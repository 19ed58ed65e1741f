"""Strategies followed along a parameter."""

import jax.numpy as jnp
import numpy as np
import pytest
from landscapes import line, plane
from pytest import approx
from scipy.optimize import brentq, minimize_scalar
from zoo import shipped, single

import evodyn as ed


def check(result, outcome, *events):
    assert result.attrs["outcome"] == outcome, result.attrs["reason"]
    assert result.event.values.tolist() == [name for name, _ in events]
    assert result.event_at.values == approx([at for _, at in events], abs=1e-7)
    assert (result.event_error < 1e-6).all()


def test_the_onset_of_branching():
    result = ed.track(shipped("levene"), {"x": 0.1}, {"d": (1, 2)}, steps=5)
    check(result, "completed", ("branching", np.sqrt(1.5)))
    assert result.d.values[[0, -1]].tolist() == [1, 2]
    assert (result.label == np.where(result.d < np.sqrt(1.5), "css", "branching")).all()
    model = shipped("gaussian_competition")
    result = ed.track(model, {"x": 0.1}, {"sigma_C": (1.5, 0.5)}, steps=5)
    check(result, "completed", ("branching", 1))


def test_a_pair_merges():
    result = ed.track(shipped("levene"), {"x": [-0.8, 0.8]}, {"d": (1.5, 1)}, steps=10)
    check(result, "merger", ("merger", np.sqrt(1.5)))
    assert result.x.dims == result.N.dims == ("step", "morph")
    assert result.x[0].values == approx([-0.85855964, 0.85855964])


@pytest.mark.parametrize("b", [1, 0.01])
def test_round_two_folds(b):
    result = ed.track(line(b=b, d=-1), {"x": -1.5}, {"a": (-1, 1)}, steps=10)
    fold = 2 * (b / 3) ** 1.5
    check(result, "completed", ("fold", fold), ("fold", -fold))
    assert (result.a + b * result.x - result.x**3).values == approx(0, abs=1e-9)
    assert (result.convergence_stable == (3 * result.x**2 > b)).all()


def test_a_fold_that_turns_back_for_good():
    result = ed.track(line(b=0, c=-1), {"x": 1}, {"a": (1, -1)}, steps=5)
    check(result, "returned", ("fold", 0))
    assert result.x[-1] == approx(-1)


@pytest.mark.parametrize("c", [100, 1000])
def test_a_hairpin_fold(c):
    """Its bend is far tighter than the step at which an edge is suspected."""
    result = ed.track(line(b=0, c=-c), {"x": c**-0.5}, {"a": (1, -0.7)}, steps=10)
    check(result, "returned", ("fold", 0))


def test_off_one_bound_and_onto_the_other():
    result = ed.track(line(), {"x": -2}, {"a": (-3, 3)}, steps=5)
    check(result, "completed", ("bound", -2), ("bound", 2))
    assert result.x.values == approx(np.clip(result.a.values, -2, 2), abs=1e-7)
    assert (result.label == "css").all()


def test_a_repeller_turns_back_along_the_bound():
    result = ed.track(line(b=1), {"x": 0}, {"a": (0, 3)}, steps=5)
    check(result, "returned", ("bound", 2))
    assert result.x[-1] == -2


def test_loss_of_convergence_without_a_fold():
    result = ed.track(line(d=-1), {"x": 0}, {"b": (-1, 1)}, steps=5)
    check(result, "completed", ("convergence", 0))


def test_loss_of_global_stability():
    def height(bump):
        return -minimize_scalar(lambda y: y**2 - bump * np.exp(-100 * (y - 1) ** 2), (0.9, 1)).fun

    result = ed.track(line(curvature=-2), {"x": 0}, {"bump": (0.5, 2)}, steps=4)
    check(result, "completed", ("global-stability", brentq(height, 0.5, 2)))


def test_a_distant_invader_comes_just_before_branching():
    result = ed.track(line(quartic=1e-3), {"x": 0}, {"curvature": (-1, 1.1)}, steps=3)
    check(result, "completed", ("global-stability", -0.008), ("branching", 0))


def test_two_traits_slide_along_a_bound():
    result = ed.track(plane(J=[[-1, 0], [0.5, -1]]), {"u": 0, "v": 0}, {"push": (0, 2)}, steps=3)
    check(result, "completed", ("bound", 1))
    assert result.v.values == approx(result.u.values / 2, abs=1e-7)


def test_a_strategy_that_runs_away():
    result = ed.track(line((-np.inf, np.inf), a=1), {"x": 1}, {"b": (-1, 1)}, steps=4)
    assert result.attrs["outcome"] == "unbounded"


def test_a_hopf_point_and_an_extinction():
    # The predator stays in the source, where N* = 1 and the prey's capacity is K1 / 1.1.
    result = ed.track(shipped("schreiber_saltzman"), {"mu": 0}, {"K1": (4, 0.5)}, steps=8)
    check(result, "extinction", ("kind", 3.3), ("extinction", 1.1))
    assert (result.kind == np.where(result.K1 > 3.3, "cycle", "equilibrium")).all()


def test_period_doublings():
    def growth(trait, env, p):
        return jnp.exp(p["r"] - (trait["x"] - p["r"] / 4) ** 2 - env.total("N"))

    result = ed.track(
        single(growth, 1, "discrete", {"r": 1}), {"x": 0.4}, {"r": (1.5, 2.6)}, steps=8
    )
    flip = brentq(lambda n: (1 - n) * (1 - _partner(n)) + 1, 0.5, 1)
    check(result, "completed", ("kind", 2), ("kind", (flip + _partner(flip)) / 2))


def _partner(n):
    """The other point of a Ricker 2-cycle through n."""
    return brentq(lambda m: np.log(m / n) - (m - n) / 2, 2, 20)


@pytest.mark.parametrize(
    ("shift", "drift", "outcome", "name"),
    [(3, 0, "completed", "jump"), (3, 0.1, "jump", "jump"), (0.3, 0, "extinction", "extinction")],
)
def test_the_ecology_folds(shift, drift, outcome, name):
    def growth(trait, env, p):
        u = env.total("N") - p["shift"]
        return p["a"] + u - u**3 - (trait["x"] - 0.5 - p["drift"] * u) ** 2

    model = single(growth, 5, "continuous", {"a": 1, "shift": shift, "drift": drift})
    result = ed.track(model, {"x": 0.5}, {"a": (1, -1)}, steps=8)
    check(result, outcome, (name, -2 / 3**1.5))


@pytest.mark.parametrize(
    "over", [{}, (0, 1), {"A": (0, 1)}, {"a": 1}, {"a": (1, 1)}, {"a": (0, np.inf)}, {"x": (0, 1)}]
)
def test_a_bad_range(over):
    with pytest.raises(ed.ModelError):
        ed.track(line(), {"x": 0}, over)
