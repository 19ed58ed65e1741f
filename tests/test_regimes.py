"""Diagrams of outcomes over two parameters, against closed forms."""

import json
from functools import cache

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import fsolve
from typer.testing import CliRunner
from zoo import shipped

import evodyn as ed
from evodyn._cli.app import app

WIDTHS = {"sigma_C": (0.3, 2), "sigma_K": (0.5, 1.5)}
PLANE = {"a": (0.3, 1.1), "b": (0.6, 1)}
# The growth of a type y among residents x, apart from crowding. It changes its regime at c = 0.
RULES = {
    "branching": lambda y, x, c: 1 - (y - x) * x + c * (y - x) ** 2,
    "fold": lambda y, x, c: 1 + (y - x) * (c - x**2) - 5 * (y - x) ** 2,
    "bound": lambda y, x, c: 1 + (y - x) * (c - 2 - x) - (y - x) ** 2,
    "convergence": lambda y, x, c: 1 + (y - x) * x * (c - x**2) - 5 * (y - x) ** 2,
    "global-stability": lambda y, x, c: 1 - (y - x) * x - (y - x) ** 2 * ((y - 1.3) ** 2 - c),
    "extinction": lambda y, x, c: c - (y - 0.3) ** 2,
}


def one_species(growth, params, *, traits=None, density=1, time="continuous", **options):
    traits = traits or {"x": ed.Trait(0.1, bounds=(-2, 2))}
    species = ed.Species("N", growth, density=density, traits=traits)
    return ed.Model([species], params=params, time=time, **options)


def oscillator(rate):
    """Hopf's normal form, whose cycle has the squared radius `rate(p)`."""

    def dynamics(env, p):
        u, v = env["z"]
        return (rate(p) - u**2 - v**2) * env["z"] + jnp.array([-v, u])

    return [ed.Variable("z", dynamics, [0.5, 0.1])]


def designed(event, cycling):
    """A model with this event where a = b². On the cycle, `a` acts as the mean of 2u²."""

    def growth(trait, env, p):
        N = env.total("N")
        x = env.sum("N", lambda other, n: other["x"] * n) / (N + 1e-300)
        a = 2 * env["z"][0] ** 2 if cycling else p["a"]
        return RULES[event](trait["x"], x, a - p["b"] ** 2) - N

    variables = oscillator(lambda p: p["a"]) if cycling else []
    return one_species(growth, {"a": 1, "b": 1}, variables=variables)


@cache
def ricker():
    def growth(trait, env, p):
        return jnp.exp(p["r"] * p["s"] * (1 - env.total("N")) - trait["x"] ** 2 / 10)

    traits = {"x": ed.Trait(0.1, bounds=(-1, 1))}
    return one_species(growth, {"r": 1, "s": 1}, traits=traits, density=0.7, time="discrete")


@cache
def competition():
    return ed.regimes(shipped("gaussian_competition"), "x", WIDTHS, points=(9, 7))


def curves(result, kind):
    """The points of each boundary of one kind, as an array for each parameter."""
    names = json.loads(result.attrs["over"])
    table = np.stack([result[f"boundary_{name}"].values for name in names], 1)
    return [one[:, np.isfinite(one[0])] for one in table[result.boundary_kind.values == kind]]


def test_competition_branches_where_its_kernel_is_narrower_than_the_resources():
    result = ed.regimes(shipped("gaussian_competition"), "x", WIDTHS)
    assert result.regime.dims == tuple(WIDTHS) and min(result.regime.shape) >= 40
    gap = result.sigma_C - result.sigma_K
    expected = np.where(abs(gap) < 1e-12, "neutral", np.where(gap < 0, "branching", "css"))
    np.testing.assert_array_equal(result.regime, expected)
    assert result.boundary_kind.values.tolist() == ["branching"]
    ((sigma_C, sigma_K),) = curves(result, "branching")
    np.testing.assert_allclose(sigma_C, sigma_K, rtol=0, atol=1e-6)
    assert (np.diff(sigma_K) > 0).all() or (np.diff(sigma_K) < 0).all()
    assert np.ptp(sigma_K) > 0.99
    assert abs(result.x).max() < 1e-6 and not result.undecided.any()


def test_levene_branches_where_the_patches_vary_more_than_the_tolerance():
    def survival(trait, p):
        return jnp.exp(-(((trait["x"] - p["d"] * jnp.array([-1, 0, 1])) / p["sigma"]) ** 2) / 2)

    def growth(trait, env, p):
        return jnp.mean(survival(trait, p) / env.sum("N", lambda other, n: survival(other, p) * n))

    model = one_species(growth, {"d": 1.5, "sigma": 1}, time="discrete")
    result = ed.regimes(model, "x", {"d": (0.5, 2), "sigma": (0.7, 1.3)}, points=7)
    ((d, sigma),) = curves(result, "branching")
    np.testing.assert_allclose(d, np.sqrt(1.5) * sigma, rtol=0, atol=1e-6)
    assert set(result.regime.values.ravel()) == {"css", "branching"}


def test_wilsons_conditions_bound_the_emigration():
    over = {"beta": (0.6, 3), "S": (0.23, 0.9)}
    result = ed.regimes(shipped("wilson_source_sink"), "E", over, points=9)

    def unbounded(beta, S):
        """Equations 7 and 8. Its numerator changes sign with condition 6."""
        return 0.5 * beta * (1 - S - 0.7 / (0.5 * (2 * beta - 1) + 1)) / (2 * S - 0.4)

    assert result.boundary_kind.values.tolist() == ["bound", "bound"]
    ends = sorted((unbounded(*one) for one in curves(result, "bound")), key=np.mean)
    np.testing.assert_allclose(ends[0], 0, atol=1e-6)
    np.testing.assert_allclose(ends[1], 1, atol=1e-6)
    E = unbounded(result.beta, result.S).clip(0, 1)
    np.testing.assert_allclose(result.E[..., 0], E, atol=1e-6)
    np.testing.assert_array_equal(result.regime, np.where((0 < E) & (E < 1), "neutral", "css"))


@pytest.mark.parametrize("kind", ["equilibrium", "cycle"])
@pytest.mark.parametrize("event", RULES)
def test_each_kind_of_boundary_is_located(event, kind):
    result = ed.regimes(designed(event, kind == "cycle"), "x", PLANE, points=(4, 3))
    assert result.boundary_kind.values.tolist() == [event]
    ((a, b),) = curves(result, event)
    np.testing.assert_allclose(a, b**2, rtol=0, atol=1e-6)
    assert np.ptp(b) > 0.39
    assert set(result.kind.values.ravel()) - {""} == {kind}


def test_a_hopf_bifurcation_changes_the_kind():
    model = one_species(
        lambda trait, env, p: 1 + env["z"][0] - trait["x"] ** 2 / 8 - env.total("N"),
        {"a": 1, "b": 1},
        variables=oscillator(lambda p: p["a"] - p["b"] ** 2),
    )
    ((a, b),) = curves(ed.regimes(model, "x", PLANE, points=(4, 3)), "kind")
    np.testing.assert_allclose(a, b**2, rtol=0, atol=1e-6)


def test_each_doubling_of_the_period_is_a_curve():
    def doubling(unknowns):
        n, r = unknowns
        m = n * np.exp(r * (1 - n))
        return n + m - 2, (1 - r * n) * (1 - r * m) + 1

    result = ed.regimes(ricker(), "x", {"r": (1.7, 2.55), "s": (1, 1.03)}, points=(6, 3))
    first, second = sorted((r * s for r, s in curves(result, "kind")), key=np.mean)
    np.testing.assert_allclose(first, 2, rtol=0, atol=1e-6)
    np.testing.assert_allclose(second, fsolve(doubling, [0.28, 2.5])[1], rtol=0, atol=1e-6)


def test_evolutionary_suicide_begins_where_the_strategy_meets_the_fold():
    over = {"a0": (8, 12), "asymmetry": (0.5, 8)}
    result = ed.regimes(shipped("allee_suicide"), "x", over, points=(3, 6))
    assert result.regime.sel(a0=10, asymmetry=8) == "extinct"
    # The equilibrium vanishes at N = 1, where a(x) = 4 and the gradient is asymmetry/2 − 2x.
    ((a0, asymmetry),) = curves(result, "extinction")
    np.testing.assert_allclose(asymmetry, 4 * np.sqrt(2 * np.log(a0 / 4)), rtol=0, atol=1e-6)


def test_two_traits_evolve_at_once():
    def growth(trait, env, p):
        def rivalry(other, n):
            return n * jnp.exp(-((trait["x"] - other["x"]) ** 2) * p["a"])

        cost = p["b"] ** 2 * trait["x"] ** 2 + (trait["y"] - 0.5) ** 2
        return 1 - env.sum("N", rivalry) * jnp.exp(cost)

    traits = {"x": ed.Trait(0.1, bounds=(-1, 1)), "y": ed.Trait(0.2, bounds=(0, 1))}
    model = one_species(growth, {"a": 1, "b": 1}, traits=traits)
    result = ed.regimes(model, ["x", "y"], PLANE, points=(4, 3))
    ((a, b),) = curves(result, "branching")
    np.testing.assert_allclose(a, b**2, rtol=0, atol=1e-6)
    np.testing.assert_allclose(result.y, 0.5, atol=1e-6)


def test_under_chaos_there_is_only_the_grid():
    result = ed.regimes(ricker(), "x", {"r": (2.8, 3), "s": (1, 1.01)}, points=3)
    assert "chaotic" in result.kind and (result.regime == "css").all()
    assert result.sizes["boundary"] == 0


def test_under_noise_the_grid_has_cohens_germination():
    result = ed.regimes(shipped("seed_bank"), "g", {"good": (0.4, 0.7), "Y": (6, 10)}, points=3)
    good, Y = xr.broadcast(result.good, result.Y)
    g = (good * Y - 0.8) / (Y - 0.8)
    persists = good * np.log(0.8 + (Y - 0.8) * g) + (1 - good) * np.log(0.8 * (1 - g)) > 0
    assert (result.regime == xr.where(persists, "css", "extinct")).all()
    assert abs(result.g - g).max() < 0.01 and result.sizes["boundary"] == 0


def test_a_store_resumes_and_refuses_another_diagram(tmp_path):
    model, options = shipped("gaussian_competition"), {"points": (9, 7), "store": tmp_path}
    xr.testing.assert_identical(ed.regimes(model, "x", WIDTHS, **options), competition())
    files = sorted(tmp_path.rglob("*"))
    xr.testing.assert_identical(ed.regimes(model, "x", WIDTHS, **options), competition())
    assert sorted(tmp_path.rglob("*")) == files
    max(files, key=lambda file: file.stat().st_size).unlink()
    xr.testing.assert_identical(ed.regimes(model, "x", WIDTHS, **options), competition())
    with pytest.raises(ed.ModelError, match="store"):
        ed.regimes(model.with_params(r=2), "x", WIDTHS, **options)


def test_a_cluster_gives_the_same_numbers(client):
    result = ed.regimes(shipped("gaussian_competition"), "x", WIDTHS, points=(9, 7), client=client)
    xr.testing.assert_identical(result, competition())


def test_a_saved_diagram_opens_whole_and_plots(tmp_path):
    ed.save(competition(), tmp_path / "regimes.nc")
    loaded = ed.load(tmp_path / "regimes.nc")
    xr.testing.assert_equal(loaded, competition())
    figure = ed.plot(loaded)
    assert {text.get_text() for text in figure.axes[0].texts} == {"CSS", "branching"}
    np.testing.assert_allclose(*figure.axes[0].lines[0].get_data(), atol=1e-6)
    plt.close(figure)


def test_the_command(tmp_path):
    words = ["regimes", "gaussian_competition", "x", "sigma_C=0.3:2:9", "sigma_K=0.5:1.5:7"]
    run = CliRunner().invoke(app, [*words, "--json", "--out", str(tmp_path / "regimes.pdf")])
    assert run.exit_code == 0, run.output
    assert json.loads(run.stdout)["boundaries"] == ["branching"]
    assert (tmp_path / "regimes.pdf").exists()
    run = CliRunner().invoke(app, [*words[:4], "sigma_K=1"])
    assert run.exit_code != 0 and "FROM:TO" in run.output


@pytest.mark.parametrize(
    ("trait", "over", "options", "message"),
    [
        ("x", {"sigma_C": (0.3, 2)}, {}, "two parameters"),
        ("x", {"sigma_C": (0.3, 2), "sigma": (1, 2)}, {}, "sigma"),
        ("x", {"sigma_C": (1, 1), "r": (1, 2)}, {}, "sigma_C"),
        ("x", {"sigma_C": (1, np.inf), "r": (1, 2)}, {}, "sigma_C"),
        ("x", {"sigma_C": (1, 2, 3), "r": (1, 2)}, {}, "sigma_C"),
        ("x", {"x": (0, 1), "r": (1, 2)}, {}, "evolv"),
        ("y", WIDTHS, {}, "'y'"),
        ("x", WIDTHS, {"points": 2}, "points"),
        ("x", WIDTHS, {"points": 10**6}, "points"),
        ("x", WIDTHS, {"points": (5, 5, 5)}, "points"),
        ("x", WIDTHS, {"client": "local"}, "client"),
    ],
)
def test_bad_input_is_named(trait, over, options, message):
    with pytest.raises(ed.ModelError, match=message):
        ed.regimes(shipped("gaussian_competition"), trait, over, **options)


def test_a_pair_that_a_search_misses_makes_no_boundary():
    """A narrow peak in K holds two strategies. The width of competition moves none of them."""

    def log_capacity(x, width):
        return jnp.log(jnp.exp(-(x**2) / 2) + 0.113 * jnp.exp(-((x + 1.576) ** 2) / (2 * width**2)))

    def fitness(mutant, resident, p):
        y, x = mutant["x"], resident["x"]
        crowding = 0.36 * (y - x) - (y - x) ** 2 / (2 * p["c"] ** 2)
        return 1 - jnp.exp(crowding + log_capacity(x, p["w"]) - log_capacity(y, p["w"]))

    slope = jax.grad(log_capacity)
    _, fold = fsolve(lambda v: [slope(*v) - 0.36, jax.grad(slope)(*v)], [-1.35, 0.19])
    model = ed.Model.from_fitness(fitness, {"x": ed.Trait(0, (-2, 2))}, {"w": 0.4, "c": 1})
    diagram = ed.regimes(model, "x", {"w": (0.1, 1), "c": (0.45, 2)}, points=5)
    widths = diagram.boundary_w.values[diagram.boundary_kind.values == "fold"]
    assert [np.nanmin(widths), np.nanmax(widths)] == pytest.approx([fold] * 2, abs=1e-6)
