"""The other calls, and other company, for species structured by size or age."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from life_histories import competitors, delayed
from typer.testing import CliRunner

import evodyn as ed
from evodyn._cli.app import app


@pytest.fixture(scope="module")
def ages():
    """Lifetime offspring are proportional to tau exp(−mu tau), so tau evolves to 1 / mu."""
    return delayed()


@pytest.fixture(scope="module")
def strategy(ages):
    return ed.singular_strategy(ages, {"tau": 2.0})


def test_a_plot_has_the_sign_of_lifetime_offspring(ages):
    values = np.array([1, 2, 3, 5, 7])
    plot = ed.pairwise_invasibility(ages, "tau", values)
    offspring = values * np.exp(-0.3 * values)
    assert (np.sign(plot.fitness.round(9)) == np.sign(offspring - offspring[:, None])).all()


def test_sensitivity_and_tracking_follow_the_closed_form(ages, strategy):
    slopes = ed.sensitivity(strategy, ["mu", "beta"])["tau"]
    assert slopes["mu"] == pytest.approx(-1 / 0.3**2, rel=1e-6)
    assert slopes["beta"] == pytest.approx(0, abs=1e-6)
    path = ed.track(ages, {"tau": 3}, {"mu": (0.3, 0.5)}, steps=3)
    assert path.attrs["outcome"] == "completed"
    assert path.tau.values.ravel() == pytest.approx(1 / path.mu.values, abs=1e-6)


def test_a_fit_recovers_mortality(ages):
    found = ed.fit(ages, {"beta": [1.5, 2], "tau": [2.5, 2.5]}, {"mu": 0.3})
    assert found.params["mu"] == pytest.approx(0.4, abs=1e-6)


def test_a_survey_counts_individuals(ages):
    beta = np.array([0.1, 1, 2])
    result = ed.survey(ages, {"beta": beta})
    adults = np.maximum(np.log(beta * np.exp(-0.3) / 0.2), 0)
    assert list(result.kind.values) == ["extinct", "equilibrium", "equilibrium"]
    assert result.mean_N.values == pytest.approx(adults * (1 + 0.2 * np.expm1(0.3) / 0.3), rel=1e-7)


def test_a_saved_strategy_keeps_its_sizes(strategy, tmp_path):
    ed.save(strategy, tmp_path / "strategy.nc")
    again = ed.load(tmp_path / "strategy.nc")
    assert (again.tau, again.label) == (strategy.traits["tau"], "css")
    sizes = strategy.attractor.distribution("N")
    assert np.array_equal(again.distribution_N.dropna("cell"), sizes)
    assert np.array_equal(again.size_N.dropna("cell"), sizes["size"])
    assert "size" in [ax.get_xlabel() for ax in ed.plot(strategy.attractor).axes]
    others = [ed.attractor(strategy.model, {"tau": tau}) for tau in (1, 3)]
    ed.save(others, tmp_path / "attractors.nc")
    again = ed.load(tmp_path / "attractors.nc")
    numbers = (again.distribution_N * again.width_N).sum("cell")
    assert numbers.values.ravel() == pytest.approx(again.N.values)


def test_branching_ends_in_the_coalition_of_the_same_ecology_without_ages():
    """Two Lotka–Volterra competitors rest at ±x, with exp(2x²/σ²) = 2/σ² − 1."""
    run = ed.evolve(competitors(), {"x": 0.3}, branching=True, max_morphs=2)
    expected = 0.7 * np.sqrt(np.log(2 / 0.7**2 - 1) / 2)
    assert list(run.event.values) == ["branching"]
    assert np.sort(run.x.values[-1]) == pytest.approx([-expected, expected], abs=1e-6)


def test_an_ordinary_predator_holds_its_structured_prey():
    """The predator fixes the adults at 0.5, and takes the births that they do not need."""
    young = ed.Stage(1, 0.3, until=1)
    adult = ed.Stage(
        1,
        lambda age, trait, env, p: 0.2 + env.total("P"),
        lambda age, trait, env, p: 2 * jnp.exp(-adults(env)),
    )

    def adults(env):
        return env.integral("N", lambda age, trait: 1.0, stage=adult)

    def predator(trait, env, p):
        return trait["a"] * (adults(env) - 0.5)

    species = [
        ed.StructuredSpecies("N", [young, adult]),
        ed.Species("P", predator, 0.3, {"a": ed.Trait(1, bounds=(0.5, 2))}),
    ]
    found = ed.attractor(ed.Model(species, time="continuous"))
    assert found.kind == "equilibrium"
    assert found.mean["P"] == pytest.approx([2 * np.exp(-0.8) - 0.2], rel=1e-7)
    assert ed.invasion_fitness(found, {"a": 2}).value == pytest.approx(0, abs=1e-7)


def test_fitness_in_seasons_is_that_of_the_mean_mortality():
    """Deaths that strike all ages alike only shift the growth rate by their mean."""

    def mortality(age, trait, env, p):
        return trait["m"] * (1 + jnp.sin(2 * jnp.pi * env.t / 5)) + env.total("N")

    def fecundity(age, trait, env, p):
        return 4 * trait["m"] * (1 - jnp.exp(-age))

    def intrinsic(m):
        """The root of Euler and Lotka's equation, 4m = r (r + 1), less the mean mortality."""
        return (np.sqrt(1 + 16 * m) - 1) / 2 - m

    traits = {"m": ed.Trait(0.5, bounds=(0.1, 2))}
    species = ed.StructuredSpecies("N", [ed.Stage(1, mortality, fecundity)], traits=traits)
    model = ed.Model(species, time="continuous", period=5)
    found, mutants = ed.attractor(model), np.array([0.2, 1.5])
    assert (found.kind, found.period) == ("cycle", 5)
    assert found.mean["N"] == pytest.approx([intrinsic(0.5)], rel=1e-5)
    fitness = ed.invasion_fitness(found, {"m": mutants})
    assert np.all(np.abs(fitness.value - intrinsic(mutants) + intrinsic(0.5)) <= fitness.error)
    assert np.all(fitness.error < 1e-5)


@pytest.mark.parametrize("rate", range(3))
@pytest.mark.parametrize("period", [None, 5])
def test_a_later_stage_whose_forcing_does_not_repeat_is_refused(rate, period):
    rates = [1, 0.3, 1]
    rates[rate] = lambda age, trait, env, p: (2 + jnp.sin(env.t)) / (3 + env.total("N"))
    species = ed.StructuredSpecies("N", [ed.Stage(1, 0.1, until=1), ed.Stage(*rates)])
    with pytest.raises(ed.ModelError, match="The rule of ('N'|a stage) .*period"):
        ed.attractor(ed.Model(species, time="continuous", period=period))


def test_competition_with_ones_elders():
    """Mortality is 0.1 plus the older individuals. Their number B obeys B′ = −0.1 B − B²/2."""

    def mortality(age, trait, env, p):
        return 0.1 + env.integral("N", lambda other, trait: jnp.where(other > age, 1.0, 0.0))

    species = ed.StructuredSpecies("N", [ed.Stage(1, mortality, 0.6)])
    found = ed.attractor(ed.Model(species, time="continuous"))
    assert abs(found.mean["N"][0] - 2 * (0.6 - 0.1)) <= found.mean_error["N"][0] < 1e-7


def test_analyze_reports_the_strategy(tmp_path):
    arguments = ["analyze", "indeterminate_growth", "--points", "11", "--json", "--out", tmp_path]
    run = CliRunner().invoke(app, list(map(str, arguments)))
    assert run.exit_code == 0, run.output
    assert "0.9383" in (tmp_path / "verdict.txt").read_text()
    assert (tmp_path / "report.html").exists()


def seasonal(extra):
    """Deaths strike all ages alike, so fitness is the residents' mean `extra` less the mutant's."""

    def mortality(age, trait, env, p):
        return env.total("N") + extra(trait["x"], env.t % 5)

    stage = ed.Stage(1, mortality, lambda age, trait, env, p: 2 * (1 - jnp.exp(-age)))
    species = ed.StructuredSpecies("N", stage, traits={"x": ed.Trait(1, bounds=(0, 5))})
    return ed.Model(species, time="continuous", period=5)


def test_a_switch_at_a_time_that_the_trait_sets_is_refused():
    found = ed.attractor(seasonal(lambda x, t: jnp.where(t < x, 0.5, 0)))
    with pytest.raises(ed.ModelError, match="switches at a time that its trait sets"):
        ed.invasion_fitness(found, {"x": 2.0})


def test_a_mutants_brief_events_are_not_stepped_over():
    """A steep switch and a peak fall at the time x, and the residents have no part in a window."""

    def extra(x, t):
        peak = 20 * x * jnp.exp(-(((t - x) / 0.002) ** 2))
        window = jnp.where((t > 4.321) & (t < 4.323), 10 * (x - 1) ** 2, 0)
        return 0.5 * jax.nn.sigmoid((x - t) / 0.001) + peak + window

    found, x = ed.attractor(seasonal(extra)), np.array([0.3, 2.17])
    slope = (0.5 + 0.04 * np.sqrt(np.pi)) / 5
    fitness, gradient = ed.invasion_fitness(found, {"x": x}), ed.selection_gradient(found)["x"]
    expected = -slope * (x - 1) - 0.004 * (x - 1) ** 2
    assert np.all(np.abs(fitness.value - expected) <= fitness.error)
    assert abs(gradient.value + slope) <= gradient.error < 1e-4
    assert np.all(fitness.error < 1e-5)
