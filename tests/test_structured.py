"""Species structured by size or age, against references, closed forms and SciPy."""

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
from life_histories import (
    daphnia,
    daphnia_by_cohorts,
    delayed,
    root,
    von_bertalanffy,
    von_bertalanffy_life,
)
from scipy.integrate import solve_ivp

import evodyn as ed
from evodyn._structured import cycle


def assert_within(estimate, expected, tol, slack=0.0):
    """Right to `tol`, with an error bar that is that small, and covers the truth."""
    assert np.all(np.abs(estimate.value - np.asarray(expected)) <= estimate.error + slack)
    assert np.all(estimate.error < tol)


@pytest.fixture(scope="module")
def growing():
    return ed.load_model("indeterminate_growth")


@pytest.fixture(scope="module")
def lengths():
    return von_bertalanffy()


@pytest.fixture(scope="module")
def ages():
    return delayed()


def test_equilibrium_of_indeterminate_growth(growing):
    found = ed.attractor(growing)
    assert found.kind == "equilibrium"
    assert found.mean["R"] == pytest.approx(0.22, abs=1e-9)
    assert found.mean["N"] == pytest.approx([3.553737896], abs=1e-8)
    fitness = ed.invasion_fitness(found, {"q": [0.95, 1.01]})
    assert_within(fitness, [0.002560047631, -0.001052918671], 1e-8, 1e-12)


def test_an_attractor_can_be_sent_to_another_process(growing):
    found = cloudpickle.loads(cloudpickle.dumps(ed.attractor(growing)))
    fitness = ed.invasion_fitness(found, {"q": 0.95}).value
    assert fitness == pytest.approx(0.002560047631, abs=1e-9)


def test_strategy_of_indeterminate_growth(growing):
    found = ed.singular_strategy(growing, {"q": 1.0})
    assert found.label == "css"
    assert found.traits["q"] == pytest.approx(0.9382664328, abs=1e-8)
    assert found.hessian[0, 0] == pytest.approx(-0.8954115, abs=2e-7)
    assert found.attractor.mean["N"] == pytest.approx([1.758900932], abs=1e-7)


@pytest.mark.parametrize(
    ("k", "mu", "cost", "K"), [(0.4111, 0.0538, 0.0772, 3.3309), (0.937, 0.1688, 0.0228, 4.2018)]
)
def test_a_cycle_whose_first_mesh_leaks_is_solved_on_a_finer_one(k, mu, cost, K):
    """The mean of exp(−k × age) closes the equations, for a resident and a mutant alike."""

    def change(t, y):
        R, N, young, _, mutant_young = np.exp(y[0]), np.exp(y[1]), *y[2:]
        rates = [1 - R / K - N / (1 + R)]
        for pace, share in (k, young), (0.7, mutant_young):
            births = R / (1 + R) * (1 - share)
            rates += [births - mu - cost * pace, births * (1 - share) - pace * share]
        return rates

    def rising(t, y):
        return y[0]

    rising.direction = 1
    run = solve_ivp(
        change, (0, 1500), [0, 0, 1, 0, 1], "DOP853", events=rising, rtol=1e-11, atol=1e-12
    )
    period, gain = np.diff(run.t_events[0])[-1], np.diff(run.y_events[0][:, 3])[-1]
    model = ed.load_model("maturation_on_a_cycle").with_params(mu=mu, cost=cost, K=K)
    found = ed.attractor(model, {"k": k})
    assert found.period == pytest.approx(period, rel=1e-6)
    assert_within(ed.invasion_fitness(found, {"k": 0.7}), gain / period, 1e-5, 1e-10)


def test_fitness_and_selection_on_a_free_cycle():
    model = ed.load_model("maturation_on_a_cycle")
    found = ed.attractor(model)
    assert found.period == pytest.approx(24.43801911, abs=1e-6)
    assert abs(found.mean["N"][0] - 1.039556956) < found.mean_error["N"][0] < 1e-5
    fitness = ed.invasion_fitness(found, {"k": [0.5, 1.5]})
    assert_within(fitness, [0.006921422741, -0.01568502543], 1e-5)
    singular = ed.attractor(model, {"k": 0.5064865535}, start=found)
    assert_within(ed.selection_gradient(singular)["k"], 0, 1e-5)
    spread = found.distribution("N")
    assert spread.integrate("size").values == pytest.approx(found.mean["N"], rel=1e-7)


@pytest.mark.parametrize("changes", [{}, {"gamma": 3.0, "beta": 0.1}])
def test_sizes_that_approach_a_limit(lengths, changes):
    """With fast growth the density is infinite at the limit."""
    found = ed.attractor(lengths.with_params(**changes))
    R = root(lambda R: von_bertalanffy_life(R, **changes)[0] - 1, 0.37, 4)
    _, years, area = von_bertalanffy_life(R, **changes)
    count = (4 - R) * (1 + R) / R * years / area
    assert abs(found.mean["N"][0] - count) < found.mean_error["N"][0] < 1e-7 * count

    def fitness(m, b):
        return root(lambda rate: von_bertalanffy_life(R, m, b, rate, **changes)[0] - 1, -0.06, 1)

    never_mature = -0.1 * (1 + 0.2 * (1 + R) / (3 * R))
    expected = [fitness(0.5, 0.3), fitness(0.85, 0.1), never_mature]
    mutants = {"m": [0.5, 0.85, 2], "b": [0.3, 0.1, 0.2]}
    assert_within(ed.invasion_fitness(found, mutants), expected, 1e-7, 1e-11)
    gradient, h = ed.selection_gradient(found), 1e-5
    assert_within(
        gradient["m"], (fitness(0.8 + h, 0.2) - fitness(0.8 - h, 0.2)) / 2 / h, 1e-7, 1e-8
    )
    assert_within(
        gradient["b"], (fitness(0.8, 0.2 + h) - fitness(0.8, 0.2 - h)) / 2 / h, 1e-7, 1e-8
    )


def test_a_stage_that_is_never_reached_means_extinction(lengths):
    model = lengths.with_params(gamma=0.0)
    found = ed.attractor(model)
    assert (found.kind, found.mean["R"]) == ("extinct", pytest.approx(4))
    assert found.lyapunov == pytest.approx(-0.2)
    assert "never reached" in ed.check(model).notes[0]


def test_adults_that_pile_up_at_one_age(ages):
    found = ed.attractor(ages)
    adults = np.log(2 * np.exp(-0.3) / 0.2)
    assert found.mean["N"] == pytest.approx([adults * (1 + 0.2 * np.expm1(0.3) / 0.3)], rel=1e-10)
    spread = found.distribution("N").isel(morph=0)
    assert spread.interp(size=0.5) == pytest.approx(0.2 * adults * np.exp(0.15), rel=1e-6)
    assert (spread * spread.width)[-1] == pytest.approx(adults, rel=1e-3)
    # Lifetime offspring are proportional to tau exp(−mu tau).
    assert ed.singular_strategy(ages, {"tau": 2.0}).traits["tau"] == pytest.approx(
        1 / 0.3, abs=1e-7
    )


def test_an_unstable_equilibrium_gives_way_to_nicholsons_cycle(ages):
    """The delay equation A′ = B(t − tau) exp(−mu tau) − 0.2 A, by Heun's method."""
    step, lag = 0.01, 900
    adults = np.ones(lag + 90_000)
    for at in range(lag, len(adults) - 1):
        then = adults[at - lag : at - lag + 2]
        recruits = np.mean(72 * np.exp(-0.45 - then) * then)
        adults[at + 1] = ((1 - 0.1 * step) * adults[at] + step * recruits) / (1 + 0.1 * step)
    rising = np.flatnonzero((adults[:-1] < 8) & (adults[1:] >= 8))
    times = step * (rising + (8 - adults[rising]) / np.diff(adults)[rising])
    found = ed.attractor(ages.with_params(beta=8, mu=0.05), {"tau": 9})
    assert found.kind == "cycle"
    assert found.period == pytest.approx(times[-1] - times[-2], rel=1e-5)


def test_cohort_cycles_in_which_growth_stops():
    """Cohorts are right to first order in their step, so two steps are extrapolated."""
    rough, fine = (np.array(daphnia_by_cohorts(0.15, 1.4, 1.3, step)) for step in (0.2, 0.1))
    period, number, fitness = 2 * fine - rough
    found = ed.attractor(daphnia(0.15))
    assert found.kind == "cycle"
    assert [found.period, found.mean["D"][0]] == pytest.approx([period, number], rel=2e-4)
    assert ed.invasion_fitness(found, {"m": 1.3}).value == pytest.approx(fitness, abs=2e-5)


def test_a_cycle_that_first_returns_after_several_turns_has_its_least_period(monkeypatch):
    returning = cycle.returning
    monkeypatch.setattr(cycle, "returning", lambda *given: 2 * (returning(*given) or 0))
    found = ed.attractor(ed.load_model("maturation_on_a_cycle"))
    assert found.period == pytest.approx(24.43801911, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mu": -0.1}, "negative mortality in stage 0"),
        ({"beta": -1}, "negative fecundity in stage 1, at size 0.8"),
    ],
)
def test_faulty_rates_are_named(lengths, changes, message):
    with pytest.raises(ed.ModelError, match=message):
        ed.attractor(lengths.with_params(**changes))


def test_a_nan_rate_is_named():
    with pytest.raises(ed.ModelError, match="NaN mortality in stage 1"):
        ed.attractor(delayed(lambda age, trait, env, p: jnp.sqrt(-age)))


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        (
            lambda: [ed.Stage(1, 1, until=2), ed.Stage(1, 1, until=1), ed.Stage(1, 1)],
            "out of order",
        ),
        (lambda: [ed.Stage(1, 1), ed.Stage(1, 1)], "needs until="),
        (lambda: [ed.Stage(1, 1, until=1)], "last stage"),
        (lambda: [ed.Stage(-1, 1)], "shrinking is not supported"),
        (lambda: [], "list of 1 to"),
    ],
)
def test_faulty_stages_are_refused(stages, message):
    with pytest.raises(ed.ModelError, match=message):
        ed.StructuredSpecies("N", stages())


def test_what_is_not_supported_is_refused_by_name(ages):
    species = ages.species[0]
    for options, message in [
        ({"time": "discrete"}, "continuous"),
        ({"time": "continuous", "period": 1, "pulses": ed.Pulse(0, {"N": 0.5})}, "A pulse cannot"),
    ]:
        with pytest.raises(ed.ModelError, match=message):
            ed.attractor(ed.Model(species, params=ages.params, **options))
    plain = ed.Species("P", lambda trait, env, p: -env.integral("P", jnp.add), 1)
    with pytest.raises(ed.ModelError, match="has no sizes"):
        ed.attractor(ed.Model(plain, time="continuous"))


@pytest.mark.filterwarnings("ignore:A size distribution is resolved less well")
def test_the_error_covers_a_function_that_the_mesh_was_not_laid_for():
    """Births balance deaths at I = 3. Ages are exponential, so cos(k age) has a known mean."""

    def fecundity(age, trait, env, p):
        return 2 / (1 + env.integral("N", lambda age, trait: 1 + jnp.cos(p["k"] * age)))

    species = ed.StructuredSpecies("N", ed.Stage(1, 0.5, fecundity))
    model = ed.Model(species, params={"k": 6.0}, time="continuous")
    for k in 6, *np.random.default_rng(0).uniform(1, 9, 8):
        found = ed.attractor(model.with_params(k=k))
        true = 3 / (1 + 0.25 / (0.25 + k**2))
        assert abs(found.mean["N"][0] - true) <= found.mean_error["N"][0] < 1e-3
