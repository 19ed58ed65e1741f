"""Neither the bounds, the default nor the units of a trait change its strategies."""

from functools import cache

import numpy as np
import pytest
from pytest import approx

import evodyn as ed

text = cache(ed.Model.from_equations)

# The strategy is c, and it branches for s below the root of 1/2.
DECADES = """
    dN[i]/dt = N[i] * (1 - log10(x[i] / c)^2 - sum(exp(-log10(x[i] / x[j])^2 / (2 * s^2)) * N[j]))
    species N = 0.5
    trait x = 0.02 in [1e-4, 1e3]
    c = 0.01, s = 0.5"""


def test_a_diagram_over_decades():
    diagram = ed.regimes(text(DECADES), "x", {"s": (0.3, 1), "c": (0.005, 0.02)}, points=13)
    assert (diagram.regime == np.where(diagram.s < 0.5**0.5, "branching", "css")[:, None]).all()
    assert abs(diagram.x / diagram.c - 1).max() < 1e-7
    assert diagram.boundary_kind.values.tolist() == ["branching"]
    assert diagram.boundary_s.values == approx(0.5**0.5, abs=1e-6)


def test_a_track_over_decades():
    path = ed.track(text(DECADES), {"x": 0.002}, {"c": (1e-3, 100)}, steps=10)
    assert path.attrs["outcome"] == "completed" and not path.event.size
    assert path.x.values == approx(path.c.values, rel=1e-8)


@pytest.mark.parametrize(
    "declared",
    [
        "0.01 in [1e-4, 1e3]",
        "0.01 in [1e-9, 1e9]",
        "0.01 in [1e-4, inf]",
        "0.01 in [0, 1e9]",
        "500 in [0, 1e6]",
        "0 in [-700, 1e3]",
    ],
)
def test_a_rival_peak_between_decades(declared):
    model = text(f"""
        dN[i]/dt = N[i] * (1.5 * a(x[i], -2.75) + a(x[i], -2.05) + 0.3 - N)
        a(z, c) = exp(-(log10(max(z, 1e-30)) - c)^2 / (2 * 0.15^2))
        species N = 0.5
        trait x = {declared}""")
    lower = ed.singular_strategy(model, {"x": 0.01})
    assert lower.traits["x"] == approx(10**-2.05, rel=1e-4)
    assert lower.label == "css" and lower.best_invader["x"] == approx(10**-2.75, rel=1e-4)
    labels = [one.label for one in ed.singular_strategies(model, "x") if one.traits["x"] < 0.05]
    assert labels[-3:] == ["css", "repeller", "css"]


@pytest.mark.parametrize("declared", ["500 in [0, 1e9]", "0.5 in [-1e6, 1e6]"])
def test_only_small_values_are_viable(declared):
    model = text(f"""
        dN[i]/dt = N[i] * (2 - ((x[i] - c) / 0.002)^2 - N)
        species N = 0.5; trait x = {declared}; c = 0.003""")
    (found,) = ed.singular_strategies(model, "x")
    assert found.traits["x"] == approx(0.003, rel=1e-7) and found.label == "css"
    path = ed.track(model, {"x": 0.0035}, {"c": (0.003, 0.006)}, steps=5)
    assert path.x.values == approx(path.c.values, rel=1e-7)


def test_large_units_keep_their_scale_at_zero():
    model = text("""
        dN[i]/dt = N[i] * (2 + x[i] / 1e8 - exp(x[i] / 1e8) - crowding + 0.5 * sin(2 * pi * t))
        crowding = sum(exp(-((x[i] - x[j]) / 1e8)^2 / 8) * N[j])
        species N = 0.5; trait x = 0 in [-1e8, 1e8]; period 1""")
    found = ed.singular_strategy(model, {"x": 3e7})
    assert found.label == "css" and found.hessian.item() == approx(-0.75e-16, rel=1e-5, abs=0)


@pytest.mark.parametrize("declared", ["0.01 in [-1e3, 1e3]", "500 in [0, inf]", "500 in [0, 1e3]"])
def test_a_peak_far_narrower_than_the_bounds_is_no_corner(declared):
    model = text(f"""
        dN[i]/dt = N[i] * (0.3 + 1 / (1 + (x[i] - 0.009)^2 / (2 * 0.002^2)) - N)
        species N = 0.5; trait x = {declared}""")
    found = ed.singular_strategy(model, {"x": 0.0085})
    assert abs(found.traits["x"] - 0.009) <= found.trait_error["x"] and found.label == "css"
    assert found.hessian.item() == approx(-1 / 0.002**2, rel=1e-6)


def test_two_traits_over_decades():
    model = text("""
        dN[i]/dt = N[i] * (50 - u[i]^2 - v[i]^2 - u[i] * v[i] - N)
        u[i] = log10(x[i] / 0.003); v[i] = log10(y[i] / 40)
        species N = 1; trait x = 1 in [1e-5, 1e3]; trait y = 1 in [1e-3, 1e5]""")
    (listed,) = ed.singular_strategies(model, ["x", "y"], points=9)
    for found in listed, ed.singular_strategy(model, {"x": 1, "y": 1}):
        assert found.traits == approx({"x": 0.003, "y": 40}, rel=1e-8)
        assert (found.label, found.globally_uninvadable) == ("css", True)


@pytest.mark.parametrize("default", [1e-9, 1e-5, 0, -3, 40, 1e5])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_default_far_from_the_strategy(default, sign):
    rule = "2 - (x[i] - 1)^2" if sign > 0 else "2 - 1 / (1 + (x[i] - 1)^2)"
    model = text(f"dN[i]/dt = N[i] * ({rule} - N); species N = 1; trait x = {default}")
    (found,) = ed.singular_strategies(model, "x")
    assert found.traits["x"] == approx(1, abs=1e-8)
    assert found.label == ("css" if sign > 0 else "repeller")


def test_a_search_that_finds_nothing_says_where_it_looked():
    model = text("dN[i]/dt = N[i] * (-1 - x[i]^2 - N); species N = 1; trait x = 1 in [-2, 3]")
    found = ed.singular_strategies(model, "x")
    assert found == [] and "x from -2 to 3" in found.notes[0]


@pytest.mark.parametrize(
    ("time", "density", "size"), [(1, 1, 1), (1e-4, 1e8, 1e-6), (1e4, 1e-8, 1e6)]
)
def test_a_diagram_in_any_units(time, density, size):
    """In the middle, the patches' optima are d away, and fitness is flat where m = 2 d²."""
    model = text(
        """
        dA[i]/dt = T * (A[i] * (1 - (x[i] / L - d)^2 - A / K) - m * A[i] + m * B[i])
        dB[i]/dt = T * (B[i] * (1 - (x[i] / L + d)^2 - B / K) - m * B[i] + m * A[i])
        d = 0.5, m = 0.3"""
        f"""
        species N: A = {0.5 * density}, B = {0.2 * density}
        trait x = {0.2 * size} in [{-size}, {size}]
        T = {time}, K = {density}, L = {size}"""
    )
    diagram = ed.regimes(model, "x", {"m": (0.1, 1), "d": (0.2, 0.7)}, points=6)
    assert diagram.boundary_kind.values.tolist() == ["branching", "branching", "convergence"]
    m, d = diagram.boundary_m.values[0], diagram.boundary_d.values[0]
    assert m == approx(2 * d**2, abs=2e-6)
