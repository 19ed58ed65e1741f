"""One singular strategy: its place and its classification."""

import numpy as np
import pytest
from landscapes import line, plane
from pytest import approx
from scipy.optimize import minimize_scalar
from zoo import shipped

import evodyn as ed
from evodyn._strategies.stability import stable, strongly_stable


def solve(name, guess, **params):
    return ed.singular_strategy(shipped(name).with_params(**params), guess)


def test_dispersal_on_a_cycle_is_a_global_ess():
    found = solve("schreiber_saltzman", {"mu": 0.05})
    assert found.traits == {"mu": approx(0.100906346, abs=2e-9)}
    assert found.attractor.period == approx(27.0787467, abs=1e-6)
    assert found.hessian == approx(np.array([[-3.79457]]), abs=1e-5)
    assert found.jacobian == approx(np.array([[-3.69971]]), abs=1e-5)
    assert (found.label, found.order, found.at_bound) == ("css", [("mu", 0)], ())
    assert found.globally_uninvadable is True and found.best_invader is None
    assert "No mutant within the bounds can invade" in str(found)


def test_a_local_css_is_invaded_from_the_bound():
    found = solve("schreiber_saltzman", {"mu": 0.07}, delta_2=0.2)
    assert found.traits["mu"] == approx(0.066373359, abs=2e-9)
    assert found.attractor.period == approx(29.897049, abs=1e-5)
    assert (found.hessian.item(), found.jacobian.item()) == approx((-4.32308, -4.59186), abs=1e-5)
    assert (found.label, found.globally_uninvadable) == ("css", False)
    assert found.best_invader == {"mu": 0}
    assert float(found.best_invader_fitness) == approx(0.00651053, abs=1e-8)


def test_a_coalition_with_a_morph_at_the_bound():
    found = solve("schreiber_saltzman", {"mu": [0.002, 0.07]}, delta_2=0.2)
    assert found.traits["mu"] == approx([0, 0.06712312], abs=1e-8)
    assert found.attractor.period == approx(32.0248506, abs=1e-6)
    assert (found.at_bound, found.globally_uninvadable) == (("mu",), True)


def test_a_repeller_is_found_too():
    found = solve("schreiber_saltzman", {"mu": 0.02}, delta_2=0.2)
    assert found.traits["mu"] == approx(0.012660021, abs=2e-9)
    assert (found.hessian.item(), found.jacobian.item()) == approx((47.61, 38.80), abs=0.01)
    assert found.label == "repeller"


def test_holt_ends_neutral_at_the_bound():
    found = solve("holt_two_patch", {"eps": 0.5})
    assert (found.traits, found.at_bound, found.label) == ({"eps": 0}, ("eps",), "neutral")
    assert (found.convergence_stable, found.uninvadable, found.best_invader) == (True, None, None)


def test_wilson_is_neutral():
    found = solve("wilson_source_sink", {"E": 0.2})
    assert found.traits["E"] == approx(0.46875, abs=1e-10)
    assert found.attractor.mean["p"] == approx(np.array([[0.2, 0.25]]))
    assert found.jacobian.item() == approx(-0.24964, abs=1e-5)
    assert abs(found.hessian) <= found.hessian_error < 1e-8
    assert (found.label, found.convergence_stable, found.uninvadable) == ("neutral", True, None)


def test_the_ideal_free_distribution_of_two_species():
    found = solve("van_baalen_rigid", {"beta_H": 0.78, "alpha_H": 0.17})
    assert found.order == [("alpha_H", 0), ("beta_H", 0)]
    assert list(found.traits.values()) == approx([0.17909486339255642, 0.7856476003570121])
    assert found.jacobian == approx(
        np.array([[0, -1.4203233], [6.80180061, -0.55911033]]), abs=1e-7
    )
    assert found.hessian == approx(np.zeros((2, 2)), abs=1e-9)
    assert (found.label, found.convergence_stable) == ("neutral", True)


def test_a_strategy_on_an_invariant_loop():
    found = solve("van_baalen_flexible_predator", {"alpha_H": 0.095})
    assert found.attractor.kind == "quasiperiodic"
    assert found.traits["alpha_H"] == approx(0.096235, abs=1e-6)
    assert found.hessian.item() == approx(-0.0236, abs=1e-4)
    assert found.jacobian.item() == approx(-38.7, abs=0.3)
    assert found.label == "css"


def test_a_strategy_on_a_forced_cycle():
    assert solve("gadgil_dispersal", {"a": 0.2}).traits["a"] == approx(0.484824148, abs=2e-9)


def test_bet_hedging_under_noise():
    found = solve("seed_bank", {"g": 0.3})
    g = 21 / 46
    curvature = -((9.2 / (0.8 + 9.2 * g)) ** 2 + 1 / (1 - g) ** 2) / 2
    assert abs(found.traits["g"] - g) <= found.trait_error["g"] < 1e-3
    assert abs(found.hessian.item() - curvature) <= found.hessian_error.item() < 0.05
    assert abs(found.jacobian.item() - curvature) <= found.jacobian_error.item() < 0.5
    assert (found.label, found.globally_uninvadable) == ("css", True)


@pytest.mark.parametrize(
    ("name", "params", "curvature", "label"),
    [
        ("gaussian_competition", {}, 5.25, "branching"),
        ("gaussian_competition", {"sigma_C": 2}, -0.75, "css"),
        ("gaussian_competition", {"sigma_C": 1}, 0, "neutral"),
        ("levene", {}, 0.5, "branching"),
        ("levene", {"d": 1}, -1 / 3, "css"),
    ],
)
def test_classic_branching_points(name, params, curvature, label):
    found = solve(name, {"x": 0.5}, **params)
    assert abs(found.traits["x"]) <= found.trait_error["x"] < 1e-8  # the default tol
    assert abs(found.hessian.item() - curvature) <= found.hessian_error.item() < 1e-7
    assert abs(found.jacobian.item() + 1) <= found.jacobian_error.item() < 1e-7
    assert found.label == label


@pytest.mark.parametrize(
    ("name", "guess", "x"),
    [("gaussian_competition", [-0.1, 0.15], 0.4420268802), ("levene", [-1, 0.7], 0.85855964)],
)
def test_singular_pairs(name, guess, x):
    found = solve(name, {"x": guess})
    assert found.traits["x"] == approx([-x, x], abs=1e-8)
    assert found.order == [("x", 0), ("x", 1)]
    assert found.hessian[0, 1] == 0


@pytest.mark.parametrize(
    ("name", "guess", "params", "words"),
    [
        ("allee_suicide", 0.5, {}, "no singular strategy between x = 0 and 1.35.*extinct"),
        ("allee_suicide", 2, {}, "resident is extinct"),
        ("gaussian_competition", [-0.5, 0.5], {"sigma_C": 1.2}, "merge"),
        ("gaussian_competition", [0.1, 0.5], {"sigma_C": 1.2}, "morph 1 .* cannot coexist"),
        ("gaussian_competition", [0.3, 0.3], {}, "morphs are the same"),
    ],
)
def test_says_why_there_is_none(name, guess, params, words):
    with pytest.raises(ed.ConvergenceError, match=words):
        solve(name, {"x": guess}, **params)


@pytest.mark.parametrize("guess", [{}, None, 0.5, {"y": 0.5}, {"x": 3}, {"a": 1}])
def test_a_bad_guess(guess):
    with pytest.raises(ed.ModelError):
        ed.singular_strategy(line(), guess)


@pytest.mark.parametrize(
    ("b", "curvature", "label"),
    [(-1, -1, "css"), (-1, 1, "branching"), (1, -1, "garden-of-eden"), (1, 1, "repeller")],
)
@pytest.mark.parametrize(
    "units",
    [{}, {"unit": 1e-12, "speed": 1e12}, {"unit": 1e12, "speed": 1e-12}, {"origin": 1e6}],
    ids=str,
)
def test_labels_in_any_units(b, curvature, label, units):
    model = line(a=-0.3 * b, b=b, curvature=curvature, **units)
    found = ed.singular_strategy(model, {"x": model.traits["x"].default})
    x = (found.traits["x"] - model.params["origin"]) / model.params["unit"]
    assert x == approx(0.3, abs=1e-8)
    assert (found.label, found.globally_uninvadable) == (label, curvature < 0)


@pytest.mark.parametrize(("guess", "x"), [(0.45, 0), (0.56, 1), (-0.7, -1), (2, 1), (0, 0)])
def test_the_nearest_is_chosen(guess, x):
    assert ed.singular_strategy(line(b=1, d=-1), {"x": guess}).traits["x"] == approx(x, abs=1e-9)


def test_a_jump_is_no_strategy():
    with pytest.raises(ed.ConvergenceError, match="jumps between 1 and -1"):
        ed.singular_strategy(line(a=1, b=0, step=-2), {"x": 0})


def test_a_corner_of_fitness_is_an_optimum():
    found = ed.singular_strategy(line(a=0.3, b=0, corner=1, curvature=0), {"x": 0})
    assert found.traits["x"] == approx(0.31234, abs=1e-6)
    assert (found.label, found.globally_uninvadable) == ("css", True)
    assert "corner" in found.reason


def test_endless_selection():
    with pytest.raises(ed.ConvergenceError, match="no singular strategy.*raises"):
        ed.singular_strategy(line((-np.inf, np.inf), a=1, b=0), {"x": 0})


@pytest.mark.parametrize("quartic", [-1, 1])
def test_without_curvature_higher_orders_decide(quartic):
    found = ed.singular_strategy(line(b=0, d=-1, curvature=0, quartic=quartic), {"x": 0.4})
    # A triple root is known only to the cube root of the gradient's error.
    limit = 4 * np.cbrt(found.gradient["x"].error)
    assert abs(found.traits["x"]) <= found.trait_error["x"] < limit
    assert (found.label, found.convergence_stable) == ("neutral", True)
    assert found.uninvadable is (quartic < 0)


def test_a_bound_holds_whatever_the_curvature():
    found = ed.singular_strategy(line(a=1, b=0, curvature=1), {"x": 0})
    assert (found.traits, found.at_bound, found.label) == ({"x": 2}, ("x",), "css")
    assert found.best_invader == {"x": -2}


@pytest.mark.parametrize(
    ("bounds", "at", "width"),
    [((-2, 2), 1.2345, 0.004), ((-2, 2), 1e-4, 1e-5), ((-np.inf, np.inf), 30, 2)],
)
def test_the_best_invader_is_refined(bounds, at, width):
    model = line(bounds, curvature=-2, bump=3 * at**2, bump_at=at, bump_width=width)
    found = ed.singular_strategy(model, {"x": 0})
    best = minimize_scalar(
        lambda u: (1 + u * width / at) ** 2 - 3 * np.exp(-(u**2)), (-0.5, 0, 0.5), tol=1e-12
    )
    assert (found.label, found.globally_uninvadable) == ("css", False)
    assert found.best_invader["x"] == approx(at + best.x * width, abs=1e-6 * width)


def test_branching_along_a_diagonal():
    found = ed.singular_strategy(plane(H=[[-1, 2], [2, -1]]), {"u": 0.3, "v": -0.4})
    assert found.hessian == approx(np.array([[-1, 2], [2, -1]]))
    assert found.label == "branching"
    assert tuple(found.best_invader.values()) in [(1, 1), (-1, -1)]


@pytest.mark.parametrize(("place", "best"), [([1.05, -1.05], [1, -1]), ([1.05, 0], [1, 0])])
def test_invaders_at_corners_and_edges(place, best):
    found = ed.singular_strategy(plane(bump=3, bump_at=place), {"u": 0.1, "v": 0.1})
    assert found.label == "css"
    assert list(found.best_invader.values()) == approx(best, abs=1e-7)


@pytest.mark.parametrize(
    ("jacobian", "plain", "strong"),
    [
        ([[-1, 5], [-5, -1]], True, True),
        ([[-1, 5], [0, -1]], True, False),
        ([[0, 1], [-1, 0]], None, None),
        ([[1, 0], [0, -1]], False, False),
    ],
)
def test_convergence_for_some_or_all_covariances(jacobian, plain, strong):
    found = ed.singular_strategy(plane(J=jacobian), {"u": 0.1, "v": -0.05})
    assert found.jacobian == approx(np.array(jacobian), abs=1e-9)
    assert (found.convergence_stable, found.strongly_convergence_stable) == (plain, strong)
    assert found.globally_uninvadable is True


def test_one_trait_held_and_one_free():
    found = ed.singular_strategy(plane(push=3, J=[[1, 0], [0.5, -1]]), {"u": 0, "v": 0})
    assert found.traits == approx({"u": 1, "v": 0.5})
    assert (found.at_bound, found.label) == (("u",), "css")


@pytest.mark.parametrize(
    ("jacobian", "rows", "answer"),
    [
        # Mutations cannot be correlated across species, so a lopsided interaction is harmless.
        ([[-1, 50], [0, -1]], [(0, 0, "u"), (1, 0, "v")], True),
        ([[0.5, 2], [-2, -1]], [(0, 0, "u"), (1, 0, "v")], False),
        # Morphs share one mutational variance.
        ([[0.5, 2], [-2, -1]], [(0, 0, "u"), (0, 1, "u")], True),
        # Each species alone converges, but the loop of three fails when their rates are equal.
        ([[-1, 0, -3], [3, -1, 0], [0, 3, -1]], [(0, 0, "u"), (1, 0, "v"), (2, 0, "w")], False),
    ],
)
def test_strong_convergence_of_species_and_morphs(jacobian, rows, answer):
    matrix = np.array(jacobian, float)
    assert strongly_stable(matrix, 1e-9 + 0 * matrix, np.ones(len(rows)), rows) is answer


def test_wide_error_bars_give_no_verdict():
    assert stable(-np.eye(2), np.full((2, 2), 0.4)) is True
    assert stable(-np.eye(2), np.full((2, 2), 0.6)) is None


@pytest.mark.parametrize(("first", "converges"), [(1, True), (3, False)])
def test_convergence_is_weighted_by_density(first, converges):
    def species(name, trait, row, size):
        def growth(own, env, p):
            x = {k: env.sum(s, lambda t, n, k=k: t[k] * n) / env.total(s) for s, k in ("Au", "Bv")}
            gradient = row[0] * x["u"] + row[1] * x["v"]
            return (own[trait] - x[trait]) * gradient + 1 - env.total(name) / size(p)

        return ed.Species(name, growth, 1, {trait: ed.Trait(0, (-1, 1))})

    pair = [species("A", "u", (0.5, 2), lambda p: p["K"]), species("B", "v", (-2, -1), lambda p: 1)]
    model = ed.Model(pair, time="continuous", params={"K": first})
    found = ed.singular_strategy(model, {"u": 0.1, "v": 0.1})
    assert (found.convergence_stable, found.strongly_convergence_stable) == (converges, False)


def test_a_bound_that_attracts_but_is_invaded():
    # Sedentary patches all break even, so dispersers invade; yet any dispersal is selected against.
    found = solve("gadgil_dispersal", {"a": 0, "x": 0}, y=[300, 600, 900])
    assert (found.traits, found.at_bound) == ({"a": 0, "x": 0}, ("a", "x"))
