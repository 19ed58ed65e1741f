"""Finite populations, against branching processes, closed forms and the deterministic engine.

Seeds are fixed, and a statistic may be off by 3.5 of its standard errors.
"""

import json

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm
from typer.testing import CliRunner

import evodyn as ed
from evodyn._cli.app import app

text = ed.Model.from_equations
CLONAL = {"mutation_rate": 0, "mutation_sd": 0, "canonical": False}
TAGS = np.arange(64.0)  # values of a neutral trait, which tell lineages apart
LOGISTIC = text("""
dN[i]/dt = N[i] * (r + c * x[i] - N)
species N = 1
trait x = 0 in [-1, 1]
r = 1, c = 0
""")
COMPETITION = ed.load_model("gaussian_competition")


def agrees(share, chance, trials):
    return abs(share - chance) < 3.5 * np.sqrt(chance * (1 - chance) / trials)


def root(function):
    return brentq(function, 1e-6, 1)


def established(model, founder, seeds, until, **options):
    """The share of single individuals that leave a line, among a resident of 1e13 at its start."""
    start = {"N": [model.species[0].density, *[np.multiply(founder, 1e-13)] * 63]}
    options |= {"until": until, "size": 1e13, "start": start, "samples": 2} | CLONAL
    runs = (ed.individuals(model, {"x": TAGS}, seed=seed, **options) for seed in range(seeds))
    return np.mean([run["count_x"][-1, 1:] > 0 for run in runs]), 63 * seeds


TAGGED = "\nspecies N = 1\ntrait x = 0 in [0, 99]\nmutant[i] = x[i] > 0\n"


@pytest.mark.parametrize("turnover", [1, 0.2])
def test_a_mutant_of_a_flow_establishes_as_in_a_birth_death_process(turnover):
    model = text("dN[i]/dt = N[i] * (1 - N + 0.3 * mutant[i])" + TAGGED)
    share, trials = established(model, 1, 24, 24, turnover=turnover)
    assert agrees(share, 0.3 / (turnover + 0.3), trials)


def test_a_mutant_of_a_map_establishes_as_with_poisson_offspring():
    model = text("N[i](t+1) = N[i] * (1 + 0.3 * mutant[i]) / N" + TAGGED)
    share, trials = established(model, 1, 24, 30)
    assert agrees(share, root(lambda p: 1 - np.exp(-1.3 * p) - p), trials)


def test_marked_births_give_the_chance_of_a_life_cycle():
    """An adult has a geometric number of adult offspring, so its line lasts with 1 − 1 / R0."""
    model = text("""
    dJ[i]/dt = (1 + mutant[i]) * A[i] * exp(2 - N) - J[i]
    dA[i]/dt = J[i] / 2 - A[i] / 2
    species N: J = 1, A = 1
    trait x = 0 in [0, 99]
    mutant[i] = x[i] > 0
    """)
    share, trials = established(model, [0, 1], 12, 22, births={"N": [[0, 1], [0, 0]]})
    assert agrees(share, 1 / 2, trials)


def test_survivors_of_a_pulse_stay_and_breed():
    model = text(
        "dN[i]/dt = -log(2) * N[i]\nat 0: N[i] = N[i] * (2 + mutant[i])\nperiod 1" + TAGGED
    )
    share, trials = established(model, 1, 16, 20, births={"N": 0})
    assert agrees(share, root(lambda p: (1 - (1 - p) * np.exp(-2 * p)) / 2 - p), trials)


@pytest.mark.parametrize("turnover", [1, 4])
def test_a_population_fluctuates_as_the_linear_noise_approximation_says(turnover):
    run = ed.individuals(LOGISTIC, until=1500, size=5000, turnover=turnover, **CLONAL)
    assert abs(run["N"].var() * 5000 / turnover - 1) < 3.5 * np.sqrt(2 / 500)


def test_steps_keep_the_weak_damping_of_an_oscillation():
    """Chance excites such quasi-cycles. Here the amplitude falls as exp(−t / 20)."""
    model = text("""
    dN[i]/dt = N[i] * (4.1 - N / 10 - 4 * P)
    dP/dt = P * (N - 1) / 4
    species N = 1.001
    species P = 1
    """)
    run = ed.individuals(model, until=40, size=1e13, samples=2, **CLONAL)
    prey, predator = run["N"][-1] - 1, 4 * (run["P"][-1] - 1)
    amplitude = np.sqrt(prey**2 + predator**2 + prey * predator / 10)
    assert amplitude == pytest.approx(1e-3 * np.exp(-2), rel=0.1)


def demes(equation):
    """Independent populations of density 1, in each of which the gradient is 1."""
    return text(f"""
    {equation}
    crowd[i] = sum((deme[i] == deme[j]) * N[j])
    s[i] = x[i] - sum((deme[i] == deme[j]) * x[j] * N[j]) / (crowd[i] + 1e-100)
    species N = 64
    trait x = 0 in [-9, 9]
    trait deme = 0 in [0, 99]
    """)


@pytest.mark.parametrize(
    ("equation", "effective"),
    [
        ("dN[i]/dt = N[i] * (s[i] + (1 - crowd[i]) / 4)", 1 / 2),
        ("N[i](t+1) = N[i] * exp(s[i] + 1 - crowd[i])", 1),
    ],
)
def test_rare_mutations_move_a_trait_at_the_speed_of_the_canonical_equation(equation, effective):
    options = {"size": 200, "mutation_rate": 3e-4, "mutation_sd": {"x": 0.03, "deme": 0}}
    model, speed = demes(equation), effective * 200 * 3e-4 * 0.03**2
    run = ed.individuals(model, {"x": 0, "deme": TAGS}, until=3000, canonical=False, **options)
    moved, scatter = run["mean_x"][-1], run["sd_x"][-1] / 8
    assert abs(moved - speed * 3000) < 3.5 * scatter < 0.4 * speed * 3000
    one = ed.individuals(model, {"x": 0, "deme": 0}, until=20, start={"N": 1}, **options)
    np.testing.assert_allclose(one["canonical_x"][:, 0], speed * one["time"], rtol=1e-2)


def test_mutations_have_the_stated_chance_and_deviation():
    """Without selection, the variance grows at the rate of births × chance × deviation²."""
    for model, births in [
        (LOGISTIC, 2),
        (text("N[i](t+1) = N[i] / N + 0 * x[i] * N[i]" + FREE), 1),
    ]:
        options = {"mutation_rate": 0.3, "mutation_sd": 0.01, "turnover": 2, "canonical": False}
        run = ed.individuals(model, {"x": 0}, until=50, size=1e8, samples=6, **options)
        assert run["sd_x"][-1] ** 2 == pytest.approx(births * 0.3 * 1e-4 * 50, rel=0.01)
        np.testing.assert_allclose(run["count_x"].sum("x"), 1e8 * run["N"])


FREE = "\nspecies N = 1\ntrait x = 0 in [-9, 9]"


@pytest.fixture(scope="module")
def tree():
    options = {"until": 800, "size": 10, "mutation_rate": 0.01, "mutation_sd": 0.05}
    return ed.individuals(COMPETITION.with_params(sigma_C=0.75), {"x": 0.3}, **options)


def near_zero(run):
    counts = run["count_x"][-20:].sum("time")
    return counts[abs(run["x"]) < 0.2].sum() / counts.sum()


def test_a_flow_branches_only_where_the_theory_says(tree):
    options = {"until": 800, "size": 10, "mutation_rate": 0.01, "mutation_sd": 0.05}
    wide = ed.individuals(
        COMPETITION.with_params(sigma_C=1.5), {"x": 0.3}, canonical=False, **options
    )
    assert near_zero(wide) > 0.95
    shares = tree["count_x"][-1] / tree["count_x"][-1].sum()
    low, gap, high = np.histogram(tree["x"], [-2, 0.05, 0.35, 2], weights=shares)[0]
    assert min(low, high) > 0.2 and gap < 0.05
    pair = np.sqrt(0.75**2 / 2 * np.log(2 / 0.75**2 - 1))
    assert tree["sd_x"][-1] == pytest.approx(pair, rel=0.25)


@pytest.mark.parametrize(("d", "branches"), [(0.8, False), (1.5, True)])
def test_a_map_branches_only_where_the_theory_says(d, branches):
    model = ed.load_model("levene").with_params(d=d)  # It branches beyond d = √1.5.
    options = {"mutation_rate": 0.01, "mutation_sd": 0.05, "canonical": False}
    share = near_zero(ed.individuals(model, {"x": 0.3}, until=1500, size=5000, **options))
    assert share < 0.05 if branches else share > 0.9


NOISY = "\nspecies N = 1\nvariable R = 0\n"
LARGE = {
    "two species and a resource": """
        dR/dt = 2 - R - R * N
        dN[i]/dt = N[i] * (R - 0.2 - P)
        dP/dt = P * (N - 0.5)
        variable R = 0
        species N = 1
        species P = 0.1""",
    "classes and pulses": """
        dJ[i]/dt = -1.5 * J[i]
        dA[i]/dt = J[i] - 0.3 * A[i]
        dR/dt = -R * A
        at 0: J[i] = J[i] + 3 * R * A[i]
        at 0.4: R = R + 1
        period 1
        variable R = 1
        species N: J = 1, A = 0""",
    "brief seasons": """
        dN[i]/dt = N[i] * (1 - N - frost - storm - flood)
        frost = if(0.6 < mod(t, 3) < 0.6001, 5000, 0)
        storm = 300 * exp(-(mod(t, 3) - 2.2)^2 / 1e-6)
        flood = if(sin(2 * pi * t / 3) > 0.99999, 100, 0)
        period 3
        species N = 1""",
    "switching": "dN[i]/dt = N[i] * (1 + R - N); dR/dt = e - R\nnoise e = switching([0, 1], [2, 0])"
    + NOISY,
    "coloured": "dN[i]/dt = N[i] * (1 + e - N); dR/dt = N - R\nnoise e = coloured(2)" + NOISY,
    "white": "dN[i]/dt = N[i] * (1 - R + W / 2); dR/dt = N - R\nnoise W = white()" + NOISY,
    "a map's draws": "N[i](t+1) = N[i] * exp(R + e - N); R(t+1) = 1\nnoise e = normal(0, 0.3)"
    + NOISY,
    "a map's memory": "N[i](t+1) = N[i] * exp(R - N); R(t+1) = 1 + e / 3\nnoise e = coloured(2)"
    + NOISY,
}


@pytest.mark.parametrize("name", LARGE)
def test_a_vast_population_follows_the_simulation_with_its_seed(name):
    model, options = text(LARGE[name]), {"until": 10, "samples": 101, "seed": 3}
    gridded = name in ("coloured", "white")  # This step resolves their path as simulate does.
    run = ed.individuals(model, size=1e12, max_step=0.02 if gridded else None, **options, **CLONAL)
    for key, exact in ed.simulate(model, **options).data_vars.items():
        if "pulse" not in exact.dims:
            np.testing.assert_allclose(run[key], exact, rtol=0.01, atol=1e-3, err_msg=key)


def test_white_noise_adds_no_drift_of_its_own():
    """Lineages that share the noise, with no births or deaths, keep their equal shares."""
    model = text("dN[i]/dt = N[i] * (0.125 + W / 2 + 0 * x[i])\nnoise W = white()" + FREE)
    options = {"until": 2, "size": 4e4, "turnover": 0, "max_step": 0.01, "samples": 2}
    counts = ed.individuals(model, {"x": TAGS[:4]}, **options, **CLONAL)["count_x"][-1]
    assert counts.std() / counts.mean() < 2 * np.sqrt(0.25 / 1e4)  # from the births at 0.125


def test_a_seed_repeats_a_run():
    options = {"until": 20, "size": 500, "mutation_rate": 0.1, "mutation_sd": 0.01, "samples": 5}
    a, b, c = (ed.individuals(LOGISTIC, {"x": 0}, seed=seed, **options) for seed in (1, 1, 2))
    assert a.identical(b) and not a["N"].equals(c["N"])


def test_mutants_stop_at_a_bound_and_balance_selection_there():
    """The balance is the leading eigenvector of growth plus mutation."""
    x = np.linspace(0, 1, 401)
    below = norm.cdf((x[1:, None] + x[:-1, None]) / 2, x, 0.07)
    mutation = np.diff(below, axis=0, prepend=0, append=1) - np.eye(len(x))
    rates, shapes = np.linalg.eig(np.diag(x) + 0.1 * mutation)
    expected = np.average(x, weights=np.abs(shapes[:, rates.real.argmax()]))
    options = {"mutation_rate": 0.1, "mutation_sd": 0.07, "canonical": False, "samples": 21}
    run = ed.individuals(LOGISTIC.with_params(c=1), {"x": 0.9}, until=200, size=10**4, **options)
    assert run["x"].max() <= 1
    assert run["mean_x"][10:].mean() == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize(
    ("growth", "outcome", "words"), [(-1, "extinct", "died out"), (2, "unbounded", "the limit")]
)
def test_a_run_that_ends_early_says_why_and_keeps_its_past(growth, outcome, words):
    model = text("dN[i]/dt = N[i] * (r - x[i]^2)\nr = 1" + FREE).with_params(r=growth)
    run = ed.individuals(model, {"x": 0}, until=50, size=1000, mutation_rate=0.01, mutation_sd=0.1)
    assert run.attrs["outcome"] == outcome and words in run.attrs["reason"]
    assert 3 < run["time"][-1] < 20 and run["N"][0] == 1
    assert run["N"][10] == pytest.approx(np.exp(growth), rel=0.25)
    assert run["N"][-1] == 0 if growth < 0 else 1e10 < run["N"][-1] < 1.01e11
    plt.close(ed.plot(run))


def test_the_loss_of_a_species_that_does_not_evolve_is_noted():
    model = text("""
    dN[i]/dt = N[i] * (1 - N - x[i]^2)
    dP/dt = -P
    dQ/dt = Q
    species N = 1
    species P = 1
    species Q = 0
    trait x = 0 in [-1, 1]
    """)
    run = ed.individuals(model, {"x": 0}, until=20, size=200, samples=3, **CLONAL)
    assert run.attrs["outcome"] == "time"
    assert "'P' died out" in run.attrs["reason"] and "'Q'" not in run.attrs["reason"]


def test_a_result_saves_loads_and_plots_with_its_canonical_path(tree, tmp_path):
    ed.save(tree, tmp_path / "tree.nc")
    loaded = ed.load(tmp_path / "tree.nc")
    assert loaded.equals(tree) and loaded.attrs["reason"] == tree.attrs["reason"]
    figure = ed.plot(loaded)
    times, path = figure.axes[0].lines[0].get_data()
    plt.close(figure)
    early = times < 30
    # dx/dt = −(size × μ σ² / 2) K(x) x, which is slow enough to hold K still for a while.
    rate = 10 * 0.01 * 0.05**2 / 2 * 490
    np.testing.assert_allclose(path[early], 0.3 * np.exp(-rate * times[early]), rtol=0.03)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"size": 0}, "size must be"),
        ({"size": 0.1}, "less than one individual"),
        ({"size": 1e20}, "the limit is 1e"),
        ({"until": np.nan}, "until is NaN"),
        ({"mutation_rate": 2}, "from 0 to 1"),
        ({"mutation_rate": {"M": 0.1}}, "'M'"),
        ({"mutation_sd": -1}, "mutation_sd must be"),
        ({"mutation_sd": {}}, "no entry for the evolving trait 'x'"),
        ({"turnover": -1}, "turnover must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"births": {"N": [[0, 1], [0, 0]]}}, "1 × 1 matrix"),
        ({"births": {"N": 0}, "start": {"N": 0.5}}, "births that are not marked"),
        ({"resident": {}}, "names none"),
        ({"model": ed.load_model("indeterminate_growth"), "resident": None}, "StructuredSpecies"),
    ],
)
def test_bad_input_is_named(change, words):
    given = {"model": LOGISTIC, "resident": {"x": 0}, "until": 5, "size": 100}
    with pytest.raises(ed.ModelError, match=words):
        ed.individuals(**given | {"mutation_rate": 0.1, "mutation_sd": 0.1} | change)


def test_a_rule_that_fails_for_a_mutant_names_it():
    def growth(trait, env, p):
        return 1 + jnp.sqrt(trait["x"]) - env.total("N")

    model = ed.Model(ed.Species("N", growth, 1, {"x": ed.Trait(0.1)}), time="continuous")
    with pytest.raises(ed.ModelError, match=r"returned NaN.*at x = -0\."):
        ed.individuals(model, {"x": 0.1}, until=5, size=100, mutation_rate=0.5, mutation_sd=0.2)


def test_the_command_writes_its_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = "individuals gaussian_competition x=0.3 --until 20 --size 2 --mutation-rate 0.01"
    line += " --mutation-sd 0.05 --out run.nc --out run.csv --out run.png --json"
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    data, saved = json.loads(result.stdout), ed.load("run.nc")
    assert data["outcome"] == "time" and (tmp_path / "run.png").exists()
    assert data["individuals"] == {"N": saved["count_x"][-1].sum()}
