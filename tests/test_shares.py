"""Traits that are shares: on the simplex, on its faces, and in whatever order."""

import json
from itertools import combinations

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import vector_models
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
from scipy.optimize import brentq
from typer.testing import CliRunner
from vector_models import FORAGERS, forager_density, forager_strategy, ideal_free, patches

import evodyn as ed
from evodyn._cli.app import app
from evodyn._cli.explorer import panels
from evodyn._cli.explorer.view import first_view
from evodyn._individuals.population import Mutation, Population

K = FORAGERS.params["K"]
EVEN = {"a": [0.25] * 4}
CENTRING = np.eye(4) - 1 / 4


def game(mutant, resident, p):
    a = mutant["a"]
    return a @ (p["b"] + p["B"] @ resident["a"]) + a @ p["H"] @ a / 2


GAME = ed.Model.from_fitness(
    game,
    {"a": ed.Trait(EVEN["a"], simplex=True)},
    {"b": np.zeros(4), "B": np.zeros((4, 4)), "H": np.zeros((4, 4))},
)


def level_points(b, J):
    """On each face, the shares at which b + J a is the same for all in use, and that level."""
    for size in range(1, 5):
        for face in map(list, combinations(range(4), size)):
            system = np.block([[J[np.ix_(face, face)], -np.ones((size, 1))], [np.ones(size), 0]])
            *shares, level = np.linalg.solve(system, np.append(-b[face], 1))
            if min(shares) > 0:
                yield np.bincount(face, shares, 4), level


def test_prey_and_predators_reach_the_ideal_free_distribution_over_many_patches():
    fecundity = np.array([1.02, 1.03, 1.04, 0.9, 5, 1.05, 1.06, 1.07, 1.08, 1.1])
    N, P = ideal_free(fecundity)
    guess = {"alpha": 0.95 * N / N.sum() + 0.005, "beta": 0.99 * P / P.sum() + 0.001}
    strategy = ed.singular_strategy(patches(fecundity), guess)
    assert strategy.traits["alpha"] == pytest.approx(N / N.sum(), abs=1e-10)
    assert strategy.traits["beta"] == pytest.approx(P / P.sum(), abs=1e-10)
    assert strategy.attractor.mean["P"] == pytest.approx([P.sum()])
    assert (strategy.label, strategy.at_bound) == ("neutral", ("alpha[3]", "beta[3]"))


@pytest.mark.parametrize("seed", [0, 4, 9])
def test_generated_games_are_classified_as_their_linear_algebra_says(seed):
    random = np.random.default_rng(seed)
    b, B, H = 0.3 * random.normal(size=4), *random.normal(size=(2, 4, 4))
    H = (H + H.T) / 2 - seed % 3 * np.eye(4)
    J = B + H
    expected = [a for a, level in level_points(b, J) if (b + J @ a <= level + 1e-12).all()]
    found = ed.singular_strategies(GAME.with_params(b=b, B=B, H=H), "a", points=9)
    assert len(found) == len(expected)
    for a in expected:
        (one,) = [one for one in found if np.abs(one.traits["a"] - a).max() < 1e-8]
        along = np.eye(4)[:, a > 0] @ null_space(np.ones((1, (a > 0).sum())))
        h, j = along.T @ H @ along, along.T @ J @ along
        assert one.uninvadable == (np.linalg.eigvalsh(h) < 0).all()
        assert one.convergence_stable == (np.linalg.eigvals(j).real < 0).all()
        assert one.strongly_convergence_stable == (np.linalg.eigvalsh(j + j.T) < 0).all()
        assert one.hessian == pytest.approx(CENTRING @ H @ CENTRING, abs=1e-9)
        assert one.jacobian == pytest.approx(CENTRING @ J @ CENTRING, abs=1e-8)
        slope = b + B @ a
        heights = [y @ (slope + H @ y / 2) for y, _ in level_points(slope, H)]
        best = max(heights) - a @ (slope + H @ a / 2)
        assert float(one.best_invader_fitness or 0) == pytest.approx(best, abs=1e-8)


def test_convergence_is_that_of_mutations_that_treat_all_shares_alike():
    """With the largest share as the remainder, and the others mutating alike, this would repel."""
    a = np.array([0.4, 0.2, 0.2, 0.2])
    J = np.array([[0, 0, 0, 0], [0, 1.5, 2, 0], [0, -1, -1, 0], [0, 0, 0, -1.0]])
    along = null_space(np.ones((1, 4)))
    assert np.linalg.eigvals(J[1:, 1:]).real.max() > 0
    assert np.linalg.eigvals(along.T @ J @ along).real.max() < 0
    model = GAME.with_params(b=-J @ a, B=J + np.eye(4), H=-np.eye(4))
    strategy = ed.singular_strategy(model, {"a": a})
    assert (strategy.label, strategy.strongly_convergence_stable) == ("css", False)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 1, 0, 2]])
def test_the_path_is_the_projected_gradient_in_any_order(order):
    def velocity(_, a, used):
        N = forager_density(a, K, 1.0, 0.5)
        slope = K - (N + 0.5) * a
        return N * used * (slope - slope[used].mean())

    def reaches_face(_, a, used):
        return a[3]

    reaches_face.terminal = True
    first, options = np.array([0.1, 0.2, 0.3, 0.4]), {"rtol": 1e-11, "atol": 1e-13}
    inside = solve_ivp(velocity, (0, 1), first, args=(K > 0,), events=reaches_face, **options)
    on_face = solve_ivp(velocity, (inside.t[-1], 0.4), inside.y[:, -1], args=(K > 1,), **options)
    run = ed.evolve(FORAGERS.with_params(K=K[order]), {"a": first[order]}, until=0.4)
    assert run.a.values[-1, 0] == pytest.approx(on_face.y[order, -1], abs=1e-6)
    assert run.a.min() == 0 and np.abs(run.a.sum("k") - 1).max() < 1e-14


def test_branching_on_a_face_leads_to_corners():
    model = FORAGERS.with_params(cost=-0.6)
    strategy = ed.assemble(model, EVEN)
    assert strategy.traits["a"].tolist() == np.eye(4)[[2, 1, 0]].tolist()
    # Each specialist has K + 0.3 − N = the total density.
    gains = K[[2, 1, 0]] + 0.3
    assert strategy.attractor.mean["N"] == pytest.approx(gains - gains.sum() / 4)
    run = ed.evolve(model, EVEN, branching=True, until=6)
    assert run.event.values.tolist() == ["branching"]
    assert (run.a.sel(k=4).values[-1] == 0).all() and np.allclose(run.a[-1].sum("k"), 1)


def test_mutants_stay_on_the_simplex_and_favour_no_entry():
    run = ed.substitutions(FORAGERS, EVEN, steps=60, mutation_sd=0.1)
    shares = run.a.values[np.isfinite(run.a.values).all(axis=-1)]
    assert shares.min() == 0 and np.abs(shares.sum(axis=1) - 1).max() < 1e-14

    mutations = [Mutation(at, 0.25, 0.01, (0, 1)) for at in range(4)]
    counts = np.array([[20_000]])
    population = Population(np.full((1, 4), 0.25), counts.copy(), mutations, [np.arange(4)])
    population.mutate(np.random.default_rng(0), counts)
    covariance = np.cov(population.traits.T, fweights=population.counts[:, 0])
    assert covariance / 0.01**2 == pytest.approx(CENTRING, abs=0.03)  # four standard errors


def test_a_track_leaves_a_corner_and_a_face_where_it_should(tmp_path):
    run = ed.track(FORAGERS, EVEN, {"crowding": (-0.1, 1)}, steps=3)
    for crowding, shares in zip(run.crowding.values, run.a.values, strict=True):
        assert shares == pytest.approx(forager_strategy(K, crowding), abs=1e-7)

    def excess(crowding, a, price):
        return crowding * forager_density(np.array(a), K, crowding, 0.5) + 0.5 - price

    joins = ([1, 0, 0, 0], 0.4), ([2 / 3, 1 / 3, 0, 0], 1.2)
    expected = [brentq(excess, -0.5, 1, args=one) for one in joins]
    assert run.event_at.values == pytest.approx(expected, abs=1e-7)
    ed.save(run, tmp_path / "run.nc")
    figure = ed.plot(ed.load(tmp_path / "run.nc"))
    assert len(figure.axes) == 1
    plt.close(figure)


def test_derivatives_keep_the_sum():
    expected = (forager_strategy(K, cost=0.5001) - forager_strategy(K, cost=0.4999)) / 2e-4

    def shares(cost):
        return ed.singular_strategy(FORAGERS.with_params(cost=cost), EVEN).traits["a"]

    found = ed.sensitivity(ed.singular_strategy(FORAGERS, EVEN), "cost")
    assert found["a"]["cost"] == pytest.approx(expected, abs=1e-8)
    assert np.array(jax.jacfwd(shares)(0.5)) == pytest.approx(expected, abs=1e-8)


def test_the_gradient_is_towards_each_corner_and_other_numbers_give_nan_under_vmap():
    def gradient(a):
        found = ed.attractor(FORAGERS, {"a": a}, kind="equilibrium")
        return ed.selection_gradient(found)["a"].value

    a = np.array([0.5, 0.5, 0, 0])
    slope = K - (forager_density(a, K, 1.0, 0.5) + 0.5) * a
    right, wrong = np.array(jax.vmap(gradient)(jnp.array([a, 2 * a])))
    assert right == pytest.approx(slope - a @ slope) and np.isnan(wrong).all()


def test_along_one_share_the_others_keep_their_proportions():
    values = np.array([0.0, 0.4, 1.0])
    shares = np.insert(np.outer(1 - values, [1, 3, 4]) / 8, 1, values, axis=1)
    density = np.array([forager_density(a, K, 1.0, 0.5) for a in shares])
    gains = shares @ K - (shares**2).sum(axis=1) / 4
    expected = gains - density[:, None] * (1 + shares @ shares.T)
    plot = ed.pairwise_invasibility(FORAGERS, "a[2]", values)
    assert plot.fitness.values == pytest.approx(expected, abs=1e-9)
    assert ed.survey(FORAGERS, {"a[2]": values}).mean_N.values == pytest.approx(density)
    found = ed.attractor(FORAGERS, {"a[2]": 0.4})
    assert ed.invasion_fitness(found, {"a[2]": values}).value == pytest.approx(expected[1])


def test_observed_shares_count_as_one_fewer():
    """So two shares that sum to 1 give the standard error that one of them gives alone."""
    model = ed.Model.from_fitness(
        lambda mutant, _, p: -((mutant["a"][0] - p["c"]) ** 2),
        {"a": ed.Trait([0.5, 0.5], simplex=True)},
        {"c": 0.5},
    )
    seen = np.array([0.31, 0.35, 0.28, 0.33])
    found = ed.fit(model, {"a": np.column_stack([seen, 1 - seen])}, {"c": 0.5})
    assert found.params["c"] == pytest.approx(seen.mean())
    assert found.stderr["c"] == pytest.approx(seen.std(ddof=1) / 2)


def test_a_small_share_with_an_infinite_slope_at_its_face():
    weights = np.array([1, 2, 0.03, 3])
    model = ed.Model.from_fitness(lambda mutant, _, p: weights @ jnp.sqrt(mutant["a"]), GAME.traits)
    strategy = ed.singular_strategy(model, EVEN)
    assert strategy.traits["a"] == pytest.approx(weights**2 / (weights @ weights))


def test_the_command_line_and_the_explorer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "foragers.py"
    with open(vector_models.__file__, encoding="utf-8") as source:
        path.write_text(f"{source.read()}\nmodel = FORAGERS\n", "utf-8")
    line = "evolve foragers.py a --set a[4]=1 --out run.csv --json"
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    expected = forager_strategy(K)
    assert json.loads(result.stdout)["traits"]["a"] == pytest.approx(expected, abs=1e-6)
    table = pd.read_csv("run.csv")
    assert table[["a[1]", "a[2]", "a[3]", "a[4]"]].values[0].tolist() == [0, 0, 0, 1]
    view = first_view("foragers.py", [], "a[2]", 1e-8, 0)
    assert panels.trajectory(view)["values"][-1] == pytest.approx(expected[1], abs=1e-6)


@pytest.mark.parametrize(
    "mistake, words",
    [
        (lambda: ed.Trait([0.2, 0.3], simplex=True), "sums to 0.5"),
        (lambda: ed.Trait([1.5, -0.5], simplex=True), "negative share"),
        (lambda: ed.Trait([0.5, 0.5], (0.1, 1), simplex=True), "no narrower bounds"),
        (lambda: ed.attractor(FORAGERS, {"a": [EVEN["a"], [1, 1, 0, 0]]}), "sums to 2"),
        (lambda: FORAGERS.with_traits(**{"a[1]": 0.7, "a[2]": 0.7}), "sum to 1.4"),
        (lambda: ed.singular_strategies(FORAGERS, "a[1]"), "Name the whole trait"),
        (lambda: ed.evolve(FORAGERS, EVEN, rate={"a": [1, 0, 0, 0]}), "at least two"),
        (lambda: ed.survey(FORAGERS, {"a[1]": [0, 1], "a[2]": [0, 1]}), "no room"),
    ],
)
def test_mistakes_name_their_remedy(mistake, words):
    with pytest.raises(ed.ModelError, match=words):
        mistake()
