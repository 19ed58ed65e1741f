"""Trajectories that end at corners of fitness, or whose traits are declared at another scale."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import brentq

import evodyn as ed

text = cache(ed.Model.from_equations)

TILMAN = """
    dN[i]/dt = N[i] * (g[i] - 0.1)
    dR1/dt = 0.1 * (5 - R1) - sum(g[j] * N[j])
    dR2/dt = 0.1 * (8 - R2) - 1.5 * sum(g[j] * N[j])
    g[i] = min(u[i] * R1 / (1 + R1), (1 - u[i]) * R2 / (1 + R2) / 1.5)
    species N = 0.1
    variable R1 = 5
    variable R2 = 5
    trait u = 0.3 in [0.01, 0.99]"""
# Where both resources limit growth, and are drawn down in the ratio 1 : 1.5.
BOTH_LIMIT = brentq(lambda u: 5 - 0.1 / (u - 0.1) - (8 - 0.15 / (0.85 - u)) / 1.5, 0.1001, 0.8499)


def two_traits(growth):
    return text(f"""
        dN[i]/dt = N[i] * ({growth})
        species N = 1
        trait x = 0.3 in [-1, 2]
        trait y = 0.1 in [-1, 2]""")


def final(run, name="x"):
    values = run[name].values[-1]
    return np.sort(values[np.isfinite(values)])


def pair(height, width):
    """The two morphs of `height` − z² under the kernel exp(−d² / `width`) rest at ± this."""

    def gradient(z):
        overlap = np.exp(-4 * z**2 / width)
        return -2 * z + (height - z**2) / (1 + overlap) * overlap * 4 * z / width

    return brentq(gradient, 0.01, 0.99 * np.sqrt(height)) * np.array([-1, 1])


@pytest.mark.parametrize(("start", "branching"), [(0.3, False), (0.7, True)])
def test_essential_resources_end_where_both_limit(start, branching):
    run = ed.evolve(text(TILMAN), {"u": start}, branching=branching)
    assert (run.outcome, final(run, "u")) == ("converged", pytest.approx([BOTH_LIMIT], abs=1e-7))


def test_substitutions_close_in_on_a_corner():
    run = ed.substitutions(text(TILMAN), {"u": 0.6}, steps=150, mutation_sd=0.02)
    assert run.outcome == "time"
    assert final(run, "u") == pytest.approx(BOTH_LIMIT, abs=0.01)


@pytest.mark.parametrize("start", [0.3, 0.5, 0.9])
def test_a_peak_that_is_a_corner(start):
    run = ed.evolve(two_traits("2 - abs(x[i] - 0.5) - (y[i] - 0.7)^2 - N"), {"x": start})
    assert (run.outcome, final(run)) == ("converged", pytest.approx([0.5], abs=1e-12))
    assert "abruptly" in run.reason


@pytest.mark.parametrize("rate", [1, [[1, 0.5], [0.5, 1]]], ids=["apart", "correlated"])
def test_a_corner_holds_one_trait_while_the_other_goes_on(rate):
    model = two_traits("2 - abs(x[i] - 0.5) - (y[i] - 0.7)^2 - N")
    options = {"rate": rate, "density_weighted": False}
    # What is left of y's variance, given that x keeps still.
    variance = 1 if rate == 1 else 0.75
    early = ed.evolve(model, {"x": 0.5, "y": 0.1}, until=1, **options)
    assert final(early, "y") == pytest.approx([0.7 - 0.6 * np.exp(-2 * variance)], abs=1e-6)
    run = ed.evolve(model, {"x": 0.3, "y": 0.1}, **options)
    assert (run.outcome, run.event.values.tolist()) == ("converged", ["edge"])
    assert [*final(run), *final(run, "y")] == pytest.approx([0.5, 0.7], abs=3e-7)


def test_a_trait_leaves_a_corner_that_no_longer_holds_it():
    """With y = t, the slope above the corner is y − 1, so x = 0.5 + (t − 1)² / 2 from t = 1."""
    model = two_traits("3 - abs(x[i] - 0.5) + (x[i] - 0.5) * sum(y[j] * N[j]) / N + y[i] - N")
    run = ed.evolve(model, {"x": 0.5, "y": 0}, density_weighted=False, until=1.5)
    assert final(run) == pytest.approx([0.625], abs=2e-5)


@pytest.mark.parametrize(
    ("growth", "within"),
    [
        ("2 - abs(x[i] - 0.5) - abs(y[i] - 0.7) - N", 1e-12),
        ("3 - abs(x[i] - y[i] + 0.2) - (x[i] + y[i] - 1.2)^2 / 4 - N", 3e-6),
        ("3 - abs(x[i] - y[i] + 0.2) - abs(x[i] + y[i] - 1.2) / 2 - N", 1e-5),
    ],
    ids=["two-corners", "oblique-edge", "two-oblique-edges"],
)
def test_rest_on_edges(growth, within):
    run = ed.evolve(two_traits(growth), {"x": 0.45, "y": 0.6})
    assert run.outcome == "converged"
    assert [*final(run), *final(run, "y")] == pytest.approx([0.5, 0.7], abs=within)


def test_a_morph_on_a_corner_branches_in_its_other_trait():
    model = two_traits(
        "1 - abs(x[i] - 0.5) - (y[i] - 0.5)^2 - sum(exp(-(y[i] - y[j])^2 / 0.5) * N[j])"
    )
    run = ed.evolve(model, {"x": 0.4, "y": 0.4}, branching=True)
    assert run.outcome == "converged"
    assert final(run) == pytest.approx([0.5, 0.5], abs=1e-10)
    assert final(run, "y") == pytest.approx(0.5 + pair(1, 0.5), abs=1e-6)


def test_two_morphs_on_oblique_edges_are_not_said_to_rest():
    model = two_traits(
        "1 - abs(x[i] - y[i]) - ((x[i] + y[i]) / 2 - 0.5)^2"
        " - sum(exp(-(x[i] + y[i] - x[j] - y[j])^2 / 2) * N[j])"
    )
    run = ed.evolve(model, {"x": 0.5, "y": 0.49}, branching=True)
    assert "branching" in run.event.values
    assert run.outcome == "unresolved" and "Two kinks" in run.reason


def test_a_corner_at_every_resident_is_no_rest_point():
    """Under this kernel the slopes are −2x ± 5N, so both neighbours invade."""
    model = two_traits("1 - x[i]^2 - sum(exp(-5 * abs(x[i] - x[j])) * N[j])")
    run = ed.evolve(model, {"x": 0.3})
    assert run.outcome == "unresolved"
    assert "both sides" in run.reason and "substitutions" in run.reason


def test_an_attracting_valley_branches():
    """Each type lives on the better of two resources, which are equal for x = 0.5."""
    model = two_traits(
        "1 + max(x[i] - 3 * sum(x[j] * N[j]) / N, -1 - x[i] + 3 * sum(x[j] * N[j]) / N - 1)"
        " - sum(exp(-(x[i] - x[j])^2) * N[j]) + 2"
    )
    run = ed.evolve(model, {"x": 0.4})
    assert (run.outcome, final(run)) == ("converged", pytest.approx([0.5], abs=1e-7))
    run = ed.evolve(model, {"x": 0.4}, branching=True, until=0.2)
    assert run.event.values[0] == "branching"
    assert final(run)[0] < 0.45 and final(run)[-1] > 0.55


def test_no_branching_where_no_pair_coexists():
    """The partner makes a minimum attract, but two types δ apart have fitness −0.1 δ² each."""
    model = text("""
        dN[i]/dt = N[i] * (1 - N + 0.1 * x[i]^2 + 0.2 * x[i] * xbar - x[i] * sum(y[j] * P[j]) / P)
        dP[i]/dt = P[i] * (1 - P - (y[i] - xbar)^2 / 2)
        xbar = sum(x[j] * N[j]) / N
        species N = 1
        species P = 1
        trait x = 0.1 in [-1, 1]
        trait y = 0 in [-1, 1]""")
    run = ed.evolve(model, {"x": 0.1, "y": 0}, branching=True)
    assert (run.outcome, run.sizes["event"]) == ("converged", 0)
    assert final(run) == pytest.approx([0], abs=1e-6)
    assert "do not invade each other" in run.reason


def competition(z, trait, **units):
    """1 − z² under a Gaussian kernel in z, which is a function of the trait x."""
    model = text(f"""
        dN[i]/dt = T * N[i] * (1 - z(x[i])^2 - sum(exp(-(z(x[i]) - z(x[j]))^2 / 0.5) * N[j]) / K)
        z(v) = {z}
        species N = 1
        trait x = {trait}
        T = 1, K = 1, U = 1""")
    return model.with_params(**units)


@pytest.mark.parametrize(
    ("trait", "units"),
    [
        ("1e9", {}),
        ("0.3 in [-1e7, 1e7]", {}),
        ("0", {"U": 1e-9, "T": 1e9}),
        ("0", {"U": 1e9, "K": 1e-12}),
    ],
)
def test_defaults_bounds_and_units_change_no_end_point(trait, units):
    unit = units.get("U", 1)
    start = {"N": units.get("K", 1)}
    model = competition("v / U", trait, **units)
    run = ed.evolve(model, {"x": 0.3 * unit}, branching=True, start=start)
    assert (run.outcome, run.event.values.tolist()) == ("converged", ["branching"])
    assert final(run) / unit == pytest.approx(pair(1, 0.5), abs=1e-6)


def test_morphs_that_lie_decades_apart():
    model = competition("log10(v) / 3", "0.02 in [1e-4, 1e3]")
    run = ed.evolve(model, {"x": [0.05, 5]}, branching=True)
    assert run.outcome == "converged"
    assert final(run) == pytest.approx(1000 ** pair(1, 0.5), rel=1e-5)


@pytest.mark.parametrize(
    ("trait", "start"), [("1e-12", 1e-12), ("1e-12 in [1e-13, 10]", 1e-12), ("1e7", 1e7)]
)
def test_a_path_across_many_decades_is_no_runaway(trait, start):
    model = text(f"""
        dN[i]/dt = N[i] * (2 - log(1 + (x[i] - 1)^2) / 30 - N)
        species N = 1
        trait x = {trait}""")
    run = ed.evolve(model, {"x": start})
    assert (run.outcome, final(run)) == ("converged", pytest.approx([1], abs=1e-5))
