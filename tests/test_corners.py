"""Strategies at corners of fitness, as where growth follows Liebig's law of the minimum."""

from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar

import evodyn as ed

text = cache(ed.Model.from_equations)

TILMAN = """
    dN[i]/dt = N[i] * (g[i] - 0.1)
    dR1/dt = 0.1 * (S1 - R1) - sum(g[j] * N[j])
    dR2/dt = 0.1 * (S2 - R2) - 1.5 * sum(g[j] * N[j])
    g[i] = min(u[i] * R1 / (1 + R1), (1 - u[i]) * R2 / (1 + R2) / 1.5)
    species N = 0.1
    variable R1 = 5
    variable R2 = 5
    trait u = 0.3 in [0.01, 0.99]
    S1 = 5, S2 = 8"""
# The best type on the ridge y = k x² + c, which the least of the two branches has for its crest.
RIDGE = """
    dN[i]/dt = N[i] * (9 - (x[i] - 1)^2 + b * x[i]^2 + min(2 * h[i], -h[i]) - N - b * sum(2 * x[i] * x[j] * N[j]) / N)
    h[i] = y[i] - k * x[i]^2 - c
    species N = 1
    trait x = 0.2 in [-1, 2]
    trait y = 0.9 in [-1, 2]
    k = 0.5, c = 0.1, b = 0"""  # noqa: E501
THREE_RESOURCES = """
    dN[i]/dt = N[i] * (g[i] - 0.2)
    g[i] = min(min(u[i] * A, v[i] * B), (1 - u[i] - v[i]) * C)
    dA/dt = SA - A - sum(g[j] * N[j])
    dB/dt = 4 - B - sum(g[j] * N[j])
    dC/dt = 6 - C - sum(g[j] * N[j])
    species N = 0.1
    variable A = 5, B = 4, C = 6
    trait u = 0.3 in [0.01, 0.98]
    trait v = 0.3 in [0.01, 0.98]
    SA = 5"""


def both_limit(S1, S2):
    """Each resource is at the level that just supports the consumer, and both supply as many."""
    return brentq(
        lambda u: S1 - 0.1 / (u - 0.1) - (S2 - 0.15 / (0.85 - u)) / 1.5, 0.1001, 0.8499, xtol=1e-14
    )


@pytest.mark.parametrize("guess", [0.15, 0.3, 0.5, 0.8, both_limit(5, 8), both_limit(5, 8) + 1e-9])
def test_every_guess_gives_one_strategy_and_one_label(guess):
    found = ed.singular_strategy(text(TILMAN), {"u": guess})
    assert abs(found.traits["u"] - both_limit(5, 8)) <= found.trait_error["u"] + 1e-14 < 1e-8
    assert (found.label, found.globally_uninvadable) == ("css", True)
    assert "corner" in found.reason and np.isnan(found.hessian).all()


def test_every_call_finds_it():
    model = text(TILMAN)
    (listed,) = ed.singular_strategies(model, "u")
    for found in listed, ed.assemble(model, {"u": 0.3}):
        assert (found.traits["u"], found.label) == (approx(both_limit(5, 8), abs=1e-9), "css")
    path = ed.track(model, {"u": 0.6}, {"S1": (5, 8)}, steps=10)
    assert path.attrs["outcome"] == "completed" and not path.event.size
    assert path.u.values == approx([both_limit(S1, 8) for S1 in path.S1.values], abs=1e-8)
    assert (path.label == "css").all() and path.globally_uninvadable.all()


def test_its_sensitivity_is_that_of_the_corner():
    found = ed.sensitivity(ed.singular_strategy(text(TILMAN), {"u": 0.3}), "S1")
    slope = (both_limit(5 + 1e-4, 8) - both_limit(5 - 1e-4, 8)) / 2e-4
    assert found["u"]["S1"] == approx(slope, abs=1e-7) and found.error["u"]["S1"] < 1e-6


def test_a_diagram_finds_it_at_every_node():
    diagram = ed.regimes(text(TILMAN), "u", {"S1": (2, 8), "S2": (2, 8)}, points=10)
    assert (diagram.regime == "css").all() and not diagram.sizes["boundary"]
    true = [[both_limit(S1, S2) for S2 in diagram.S2.values] for S1 in diagram.S1.values]
    assert diagram.u.values[..., 0] == approx(np.array(true), abs=1e-7)


@pytest.mark.parametrize("guess", [0.1, 0.5, 0.5 + 1e-12, 0.9])
@pytest.mark.parametrize(
    ("rule", "label"),
    [
        ("1 - abs(x[i] - 0.5)", "css"),
        ("1 + abs(x[i] - 0.5)", "repeller"),
        ("1 + abs(x[i] - 0.5 - 3 * (sum(x[j] * N[j]) / N - 0.5)) / 9", "branching"),
        ("1 - abs(x[i] - 0.5 - 3 * (sum(x[j] * N[j]) / N - 0.5)) / 9", "garden-of-eden"),
    ],
)
def test_each_label_at_a_corner(rule, label, guess):
    model = text(f"dN[i]/dt = N[i] * ({rule} - N); species N = 1; trait x = 0.3 in [-1, 2]")
    found = ed.singular_strategy(model, {"x": guess})
    assert (found.traits["x"], found.label) == (approx(0.5, abs=1e-9), label)


def test_a_track_passes_between_a_smooth_optimum_and_a_corner():
    model = text("""
        dN[i]/dt = N[i] * (3 - (x[i] - a)^2 - 0.5 * abs(x[i] - 0.5) - N)
        species N = 1; trait x = 0 in [-1, 2]; a = 0""")
    path = ed.track(model, {"x": 0}, {"a": (-0.5, 1.5)}, steps=10)
    a = path.a.values
    assert path.attrs["outcome"] == "completed" and not path.event.size
    assert path.x.values == approx(np.clip(0.5, a - 0.25, a + 0.25), abs=1e-8)
    assert (path.label == "css").all()


def test_a_corner_on_a_cycle():
    model = text("""
        dN[i]/dt = N[i] * (1 + sin(2 * pi * t) - max(2 * (x[i] - a), a - x[i]) - N)
        period 1; species N = 1; trait x = 0.1 in [0, 1]; a = 0.37""")
    found = ed.singular_strategy(model, {"x": 0.1})
    assert (found.traits["x"], found.label) == (approx(0.37, abs=1e-8), "css")


def test_a_corner_under_noise():
    model = text("""
        N[i](t+1) = N[i] * exp(1 + e - max(2 * (x[i] - 0.37), 0.37 - x[i]) - N)
        noise e = normal(0, 0.2); species N = 1; trait x = 0.1 in [0, 0.8]""")
    for guess in 0.1, 0.37:
        found = ed.singular_strategy(model, {"x": guess})
        assert (found.traits["x"], found.label) == (approx(0.37, abs=1e-6), "css")


@pytest.mark.parametrize("guess", [(0.2, 0.9), (1.5, 0.2), (1, 0.6), (-0.5, -0.4)])
@pytest.mark.parametrize(("b", "label"), [(0, "css"), (1.5, "branching")])
def test_a_curved_ridge_in_two_traits(guess, b, label):
    """Along the ridge the gradient is 2 (1 − x), and the curvature 2 (b − 1)."""
    model = text(RIDGE).with_params(b=b)
    found = ed.singular_strategy(model, dict(zip("xy", guess, strict=True)))
    assert found.traits == approx({"x": 1, "y": 0.6}, abs=1e-8)
    assert (found.label, found.globally_uninvadable) == (label, label == "css")


def test_a_ridge_is_listed_once_and_followed_to_where_it_branches():
    model = text(RIDGE)
    assert [one.traits for one in ed.singular_strategies(model, ["x", "y"], points=9)] == [
        approx({"x": 1, "y": 0.6}, abs=1e-8)
    ]
    path = ed.track(model, {"x": 0.8, "y": 0.5}, {"b": (0, 1.5)}, steps=5)
    assert path.event.values.tolist() == ["branching"]
    assert path.event_at.item() == approx(1, abs=1e-6)


def all_limit(SA):
    """Each share is 0.2 over its resource, of which the same amount is eaten."""
    eaten = brentq(lambda e: sum(0.2 / (S - e) for S in (SA, 4, 6)) - 1, 0, min(SA, 4) - 1e-9)
    return {"u": 0.2 / (SA - eaten), "v": 0.2 / (4 - eaten)}


def test_three_essential_resources_meet_at_a_vertex():
    model = text(THREE_RESOURCES)
    for guess in (0.3, 0.3), (0.1, 0.7):
        found = ed.singular_strategy(model, dict(zip("uv", guess, strict=True)))
        assert found.traits == approx(all_limit(5), abs=1e-8)
        assert (found.label, found.globally_uninvadable) == ("css", True)
    path = ed.track(model, found.traits, {"SA": (5, 4.5)}, steps=3)
    assert path.attrs["outcome"] == "completed"
    assert path.u.values == approx([all_limit(SA)["u"] for SA in path.SA.values], abs=1e-8)


def test_a_steep_but_smooth_minimum_is_no_corner():
    model = text("""
        dN[i]/dt = N[i] * (2 - log(exp(300 * (x[i] - 0.4)) + exp(-900 * (x[i] - 0.4))) / 300 - N)
        species N = 1; trait x = 0.1 in [0, 1]""")
    best = minimize_scalar(lambda z: np.logaddexp(300 * z, -900 * z), (-0.1, 0.1), tol=1e-12).x
    found = ed.singular_strategy(model, {"x": 0.1})
    assert found.traits["x"] == approx(0.4 + best, abs=1e-8)
    assert found.label == "css" and found.hessian.item() == approx(-900, rel=1e-5)
