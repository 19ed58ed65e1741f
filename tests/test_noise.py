"""Markov switching, coloured noise and white noise, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noisy_models import (
    assert_covers,
    coloured,
    competition,
    dispersal_gradient,
    one_species,
    patch_selection,
    switching_resource,
    telegraph,
)
from scipy.optimize import brentq
from scipy.stats import binom, kstest, norm
from typer.testing import CliRunner

import evodyn as ed
from evodyn._cli.app import app
from evodyn._strategies.implicit_function import shift_of
from evodyn._strategies.perturbation import Perturbation

WHITE = ed.WhiteNoise(1)


def logistic(trait, env, p):
    return 1 - env.total("N")


@pytest.mark.parametrize(
    "model, resident, mutants, mean, fitness",
    [
        ("patch_selection", {"x": 0.3}, [0.6, 0.1], 1.137068966, [0.1649482759, -0.1549655172]),
        ("noisy_patches", {"d": 1}, [3], 0.5859751559, [0.5942288013 - 0.5859751559]),
        (switching_resource(), {"x": 0}, [0.5, -0.5], 1.50179454, [0.0912283106, -0.0922030263]),
    ],
    ids=["patch_selection", "noisy_patches", "switching_resource"],
)
def test_means_and_fitness(model, resident, mutants, mean, fitness):
    found = ed.attractor(ed.load_model(model) if isinstance(model, str) else model, resident)
    assert found.kind == "stochastic"
    assert_covers(found.mean["N"].sum(), found.mean_error["N"].sum(), mean, 6e-3)
    estimate = ed.invasion_fitness(found, dict.fromkeys(resident, mutants))
    assert_covers(estimate.value, estimate.error, fitness, 2e-3)
    assert ed.invasion_fitness(found, resident).value == 0


@pytest.mark.parametrize(
    "model, slope",
    [
        (coloured(tau=1 / 19), 0.05 - 0.6),
        (telegraph(rate=1.5), 0.25 - 0.6),
        (coloured("discrete", 3), (np.exp(-1 / 3) - 0.6) / 4),
        (coloured("discrete", 0), -0.6 / 4),
        (telegraph("discrete", 0.1), (0.8 - 0.6) / 4),
        (telegraph("discrete", 1), (-1 - 0.6) / 4),
    ],
)
def test_the_gradient_feels_the_memory(model, slope):
    gradient = ed.selection_gradient(ed.attractor(model, {"x": 0.6}))["x"]
    assert_covers(gradient.value, gradient.error, slope)


def test_error_bars_cover_the_truth_over_many_seeds():
    model, (density, fitness) = ed.load_model("patch_selection"), patch_selection(0.45, 0.3)
    means, rates, seeds = 0, 0, 40
    for seed in range(seeds):
        estimate = ed.invasion_fitness(ed.attractor(model, seed=seed), {"x": 0.45})
        rates += abs(estimate.value - fitness) <= estimate.error
        point = ed.survey(model, {"x": [0.3]}, seed=seed)
        means += (abs(point.mean_N - density) <= point.error_N).item()
    assert min(means, rates) >= binom.ppf(0.002, seeds, 0.95)


def test_a_smaller_tol_gives_a_smaller_error():
    found = ed.attractor(ed.load_model("patch_selection"), tol=1e-9)
    estimate = ed.invasion_fitness(found, {"x": 0.6})
    assert_covers(estimate.value, estimate.error, 0.1649482759, 5e-4)


def test_neighbours_share_one_path_and_a_seed_repeats_it():
    model = switching_resource()
    here, again, beside, other = (
        ed.invasion_fitness(ed.attractor(model, {"x": x}, seed=seed), {"x": 0.3})
        for x, seed in [(0, 1), (0, 1), (1e-6, 1), (0, 2)]
    )
    assert here.value == again.value != other.value
    assert abs(beside.value - here.value) < 1e-6 < here.error / 100


def test_a_volatility_that_reads_the_density_is_itos():
    """The mean of d log N = 1 − N − σ²/2 vanishes. Stratonovich's reading has a mean of 0.94."""
    model = one_species(logistic, WHITE, volatility=lambda _, env, p: jnp.sqrt(env.total("N") / 4))
    found = ed.attractor(model)
    assert_covers(found.mean["N"], found.mean_error["N"], 8 / 9)


def test_seasons_pulses_and_white_noise_combine():
    model = one_species(
        lambda _, env, p: 2 + jnp.cos(np.pi * env.t) - env.total("N"),
        WHITE,
        volatility=lambda trait, env, p: jnp.where(env.t % 2 < 0.5, trait["x"], 0),
        period=2,
        pulses=ed.Pulse(0.2, {"N": 0.5}),
    )
    found = ed.attractor(model, {"x": 0.4})
    assert_covers(found.mean["N"], found.mean_error["N"], 2 + np.log(0.5) / 2 - 0.4**2 / 8)
    estimate = ed.invasion_fitness(found, {"x": 1})
    assert_covers(estimate.value, estimate.error, (0.4**2 - 1) / 8)


def test_pulses_read_a_chain():
    """The chain is in state 1 for two thirds of the time."""
    model = one_species(
        logistic,
        ed.Switching([[0, 2], [1, 0]]),
        period=3,
        pulses=ed.Pulse(1, {"N": lambda trait, env, p: jnp.exp(-trait["x"] * env.noise)}),
    )
    gradient = ed.selection_gradient(ed.attractor(model))["x"]
    assert_covers(gradient.value, gradient.error, -2 / 9)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_threshold_on_the_noise_has_its_gradient(time):
    def growth(trait, env, p):
        rate = 1 + 0.2 * (env.noise > trait["x"]) - env.total("N")
        return rate if time == "continuous" else jnp.exp(rate)

    found = ed.attractor(one_species(growth, ed.ColouredNoise(1), time=time))
    gradient = ed.selection_gradient(found)["x"]
    assert_covers(gradient.value, gradient.error, -0.2 * norm.pdf(0.2), 5e-3)


def test_white_noise_gives_geometric_brownian_motion():
    sigma = np.array([[0.6, 0], [0.3, 0.4]])
    species = ed.Species("N", lambda *_: jnp.diag(jnp.array([0.2, 0.1])), [1, 1], volatility=sigma)
    model = ed.Model(species, time="continuous", noise=ed.WhiteNoise(2))
    steps = np.diff(np.log(ed.simulate(model, until=1000, samples=4001).N.values), axis=0)
    assert np.allclose(np.cov(steps.T) / 0.25, sigma @ sigma.T, atol=0.03)
    assert np.allclose(steps.mean(0) / 0.25, [0.02, -0.025], atol=0.07)
    assert kstest(steps[:, 0] / steps[:, 0].std(), "norm").pvalue > 1e-3


def test_a_chain_switches_at_its_exact_times():
    """Each class's log density is the time spent in one state, however often it is read."""
    rates = np.array([[9, 1, 0], [0, 9, 2], [3, 1, 9]]) / 10
    clocks = ed.Species("N", lambda _, env, p: jnp.diag(env.noise == jnp.arange(3)) / 100, [1] * 3)
    model = ed.Model(clocks, time="continuous", noise=ed.Switching(rates))
    coarse, fine = (
        100 * np.log(ed.simulate(model, until=2e4, samples=count).N.values) for count in (3, 2001)
    )
    assert np.allclose(coarse, fine[::1000], rtol=1e-7)
    assert np.allclose(fine[-1] / 2e4, [0.5, 1 / 3, 1 / 6], atol=0.04)


def test_coloured_noise_has_its_correlations():
    copy = ed.Variable("R", lambda env, p: env.noise, np.zeros(2))
    model = one_species(lambda *_: 1, ed.ColouredNoise(4, 2), time="discrete", variables=copy)
    a, b = ed.simulate(model, until=40_000).R.values[1:].T
    found = [a.mean(), a.var(), np.mean(a * b), np.mean(a[4:] * a[:-4]), np.mean(b[1:] * b[:-1])]
    assert np.allclose(found, [0, 1, 0, np.exp(-1), np.exp(-0.25)], atol=0.06)


@pytest.mark.parametrize("rate, kind", [(0.48, "extinct"), (0.55, "stochastic")])
def test_white_noise_kills_what_grows_by_less_than_half_its_variance(rate, kind):
    model = one_species(
        lambda _, env, p: p["r"] - env.total("N"), WHITE, volatility=1, params={"r": rate}
    )
    assert ed.attractor(model).kind == kind


def test_slow_noise_lengthens_the_run_or_says_that_it_cannot():
    slow = ed.attractor(telegraph(rate=0.005))
    estimate = ed.invasion_fitness(slow, {"x": 0.7})
    assert_covers(estimate.value, estimate.error, 0.5 * 100 / 101 - 0.225)
    assert slow.horizon > 1e4
    for rate, word in (1e-7, "too slow"), (1e7, "too fast"):
        found = ed.attractor(telegraph(rate=rate))
        assert found.kind == "unresolved" and word in found.reason
    with pytest.raises(ed.ConvergenceError, match="smaller until"):
        ed.simulate(telegraph(rate=1e9), until=100)


def test_a_stiff_flow_under_a_chain():
    model = one_species(
        lambda trait, env, p: 2 + trait["x"] * env.noise - env["R"],
        ed.Switching([[0, 1], [1, 0]]),
        variables=ed.Variable("R", lambda env, p: 1e5 * (env.total("N") - env["R"]), 1),
    )
    point = ed.survey(model, {"x": [0.2]})
    assert_covers(point.mean_N, point.error_N, 2.1, 5e-3)


@pytest.mark.parametrize(
    "noise, options, message",
    [
        (ed.Switching([[0, 1], [0, 0]]), {}, "not irreducible"),
        (ed.Switching([[0, -1], [1, 0]]), {}, "not negative"),
        (ed.Switching([[0, 1, 1], [1, 0, 0]]), {}, "square matrix"),
        (ed.Switching(np.full((3, 3), 0.6)), {"time": "discrete"}, "sum to 1.2"),
        (ed.Switching(lambda p: jnp.eye(2)), {}, "not irreducible"),
        (ed.Switching(lambda p: jnp.ones(2)), {}, "square matrix"),
        (ed.ColouredNoise(0), {}, "above 0"),
        (ed.ColouredNoise(lambda p: -1), {}, "above 0"),
        (ed.ColouredNoise(1), {"volatility": 1}, "no white noise"),
        (None, {"volatility": 1}, "no white noise"),
        (WHITE, {}, "no species feels it"),
        (WHITE, {"volatility": 1, "time": "discrete"}, "continuous"),
        (ed.WhiteNoise(2), {"volatility": lambda *_: jnp.ones(3)}, r"shape \(3,\)"),
        (ed.WhiteNoise(2), {"volatility": 1}, r"shape \(\)"),
        (WHITE, {"volatility": lambda _, env, p: env.noise}, "no value to read"),
        (WHITE, {"volatility": lambda _, env, p: jnp.sqrt(-env.total("N"))}, "not finite"),
        (WHITE, {"volatility": lambda _, env, p: env.t}, "no period"),
        (lambda key, p: jax.random.normal(key), {}, "ed.ColouredNoise"),
        (ed.WhiteNoise, {}, "noise must be"),
    ],
)
def test_mistakes_are_named(noise, options, message):
    with pytest.raises(ed.ModelError, match=message):
        ed.attractor(one_species(logistic, noise, **options))


def test_quantitative_genetics_keeps_white_noise_that_no_trait_feels():
    def growth(trait, env, p):
        return 1 - (trait["x"] - 0.5) ** 2 - env.total("N")

    model = ed.quantitative_genetics(one_species(growth, WHITE, volatility=0.2), {"x": 1})
    found = ed.attractor(model)
    assert_covers(found.mean["N"], found.mean_error["N"], 0.98)
    assert found.mean["x"] == pytest.approx(0.5)
    with pytest.raises(ed.ModelError, match="volatility of species 'N' depends on the trait"):
        ed.quantitative_genetics(ed.load_model("patch_selection"), {"x": 1})


NOISES = {"white": ed.load_model("patch_selection"), "chain": telegraph(), "coloured": coloured()}
CSS = {"white": 0.5136973628, "chain": 0.5, "coloured": 0.5}


@pytest.mark.parametrize("noise", NOISES)
def test_strategies_and_plots(noise):
    strategy = ed.singular_strategy(NOISES[noise], {"x": 0.45})
    assert_covers(strategy.traits["x"], strategy.trait_error["x"], CSS[noise])
    assert strategy.label == "css"
    values = np.array([0.2, 0.4, 0.7])
    plot = ed.pairwise_invasibility(NOISES[noise], "x", values)
    x, y = values[:, None], values
    truth = patch_selection(y, x)[1] if noise == "white" else (y - x) * (1 - x - y) / 2
    assert_covers(plot.fitness, plot.error, truth)


def test_a_label_is_undecided_where_the_samples_cannot_tell():
    """The noise has mean 0, so every type is neutral."""
    model = one_species(
        lambda trait, env, p: 1 + trait["x"] * env.noise - env.total("N"), ed.ColouredNoise(1)
    )
    assert ed.singular_strategy(model, {"x": 0.3}).label == "undecided"


def test_sensitivity_to_the_volatility():
    def root(variance):
        return brentq(
            lambda x: np.subtract(*fitness(x + np.array([1e-5, -1e-5]), x, variance)), 0.1, 0.9
        )

    def fitness(y, x, variance):
        return patch_selection(y, x, variance=np.array(variance))[1]

    found = ed.sensitivity(ed.singular_strategy(NOISES["white"], {"x": 0.5}), ["variance"])
    slopes = [(root([0.8, 0.1] + h) - root([0.8, 0.1] - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    assert_covers(found["x"]["variance"], found.error["x"]["variance"], slopes, 0.01)


def test_weak_selection_is_not_lost_in_the_noises_grid():
    path = ed.evolve(ed.load_model("noisy_patches"), {"d": 3.5})
    assert path.attrs["outcome"] == "boundary" and path.d[-1] == 5


def test_a_sensitivitys_jacobian_has_the_bias_of_the_noises_grid_in_its_error():
    patches = ed.load_model("noisy_patches")
    (one,) = patches.species

    def growth(trait, env, p):
        return one.growth(trait, env, p) - dispersal_gradient(1) * trait["d"] * jnp.eye(2)

    species = ed.Species("N", growth, [0.3, 0.3], traits=one.traits, volatility=one.volatility)
    model = ed.Model(species, params=patches.params, time="continuous", noise=ed.WhiteNoise(2))

    def miss_and_error(seed):
        strategy = ed.singular_strategy(model, {"d": 1}, seed=seed)
        near, d = Perturbation(strategy), strategy.traits["d"]
        value, error = shift_of(near, near.slots["sigma"].ravel()).jacobian
        truth = (dispersal_gradient(d + 0.01) - dispersal_gradient(d - 0.01)) / 0.02
        return value.item() / truth - 1, error.item() / abs(truth)

    # One 95% interval may miss by chance. A bias stays in the mean over the seeds.
    miss, error = np.mean([miss_and_error(seed) for seed in range(3)], axis=0)
    assert abs(miss) < error < 0.1


def test_a_track_along_the_memory():
    path = ed.track(coloured("discrete"), {"x": 0.4}, {"tau": (1, 2)}, steps=2)
    assert path.attrs["outcome"] == "completed" and (path.label == "css").all()
    assert_covers(path.x, path.error_x, np.exp(-1 / path.tau), 0.02)


def test_evolution_branches():
    model = competition(WHITE, lambda env: 0, 0.3)
    path = ed.evolve(model, {"x": 0.1}, until=1e4, branching=True, max_morphs=2)
    assert path.event.values.tolist() == ["branching"]
    assert np.sort(path.x.values[-1]) == pytest.approx([-0.4420268802, 0.4420268802], abs=3e-3)


def test_each_point_of_a_survey_has_its_own_path_and_tol_lengthens_it():
    usual, long = (ed.survey(telegraph(), {"x": [1, 1 + 1e-9]}, tol=tol) for tol in (1e-8, 1e-10))
    assert abs(usual.mean_N.diff("x")) > 1e-6
    assert_covers(usual.mean_N, usual.error_N, 3, 0.02)
    assert_covers(long.mean_N, long.error_N, 3, usual.error_N.min().item() / 4)


def test_analyze_reads_a_text_with_noise(tmp_path):
    (tmp_path / "shifting.txt").write_text("""
        dN[i]/dt = N[i] * (2 - (x[i] - e)^2 - N)
        noise e = switching([0, 2], [1, 0])
        species N = 1; trait x = 0.5 in [0, 1]
    """)
    line = ["analyze", str(tmp_path / "shifting.txt"), "--points", "5", "--out", str(tmp_path)]
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == 0 and "x evolves to 0.6667" in result.stdout
