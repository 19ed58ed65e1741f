"""Structured models that conserve a total, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from life_histories import SIS, closed_nutrient, closed_nutrient_rest, root, sirs, sis_life
from scipy.integrate import solve_ivp

import evodyn as ed


@pytest.fixture(scope="module")
def sis():
    return ed.Model.from_equations(SIS)


@pytest.fixture(scope="module")
def nutrient():
    return closed_nutrient()


def best_quota(**changes):
    return root(lambda q: closed_nutrient_rest(q, **changes)[2], 0.2, 3)


@pytest.mark.parametrize(
    ("start", "hosts"), [(None, 3), ({"S": 0, "I": 5}, 5), ({"S": 100, "I": 1e-9}, 100)]
)
def test_a_closed_host_population_keeps_its_number(sis, start, hosts):
    found, free = ed.attractor(sis, start=start), 1 / sis_life()[0]
    assert found.kind == "equilibrium"
    assert found.mean["S"] == pytest.approx(free, rel=1e-8)
    assert found.mean["I"] == pytest.approx([hosts - free], rel=1e-8)
    fitness = root(lambda rate: sis_life(2.0, rate=rate)[0] * free - 1, -0.09, 1)
    assert ed.invasion_fitness(found, {"v": 2.0}).value == pytest.approx(fitness, abs=1e-8)


def test_all_the_hosts_are_left_when_an_infection_dies_out(sis):
    found = ed.attractor(sis, start={"S": 0.1, "I": 0.2})
    assert found.kind == "extinct"
    assert found.mean["S"] == pytest.approx(0.3, rel=1e-10)


@pytest.mark.parametrize("turnover", [1e-2, 1e-5])
def test_a_slow_turnover_of_hosts_is_no_conservation(sis, turnover):
    found = ed.attractor(sis.with_params(turnover=turnover))
    assert found.mean["S"] + found.mean["I"] == pytest.approx([5], rel=1e-4)


@pytest.mark.parametrize(
    ("power", "b"), [(1, 0.5), (3, 0.5), (2.8, 0.5), (0.75, 0.5), (3, 1e-3), (2.55, 1e-3), (5, 0.1)]
)
def test_a_closed_nutrient_weighs_size(nutrient, power, b):
    found = ed.attractor(nutrient.with_params(power=power, b=b))
    count, free, selection = closed_nutrient_rest(0.5, power, b)
    assert abs(found.mean["N"][0] - count) <= found.mean_error["N"][0] + 1e-9 < 1e-6
    assert found.mean["R"] == pytest.approx(free, rel=1e-8)
    assert ed.selection_gradient(found)["q"].value == pytest.approx(selection, abs=1e-7)


def test_warm_starts_keep_the_totals_of_cold_ones(nutrient):
    random, found = np.random.default_rng(1), ed.attractor(nutrient, start={"N": 2, "R": 1})
    for q, power, b in random.uniform([0.2, 0.5, 0.2], [2, 3.5, 1], (6, 3)):
        found = ed.attractor(nutrient.with_params(power=power, b=b), {"q": q}, start=found)
        expected = closed_nutrient_rest(q, power, b, R=1, N=2)[0]
        assert found.mean["N"] == pytest.approx([expected], rel=1e-7)


@pytest.mark.parametrize("guess", [0.3, 2.5])
def test_a_strategy_does_not_depend_on_its_guess(nutrient, guess):
    found = ed.singular_strategy(nutrient, {"q": guess})
    assert found.traits["q"] == pytest.approx(best_quota(), abs=1e-6)


def test_a_strategy_keeps_the_total_of_the_attractor_that_it_starts_from(nutrient):
    start = ed.attractor(nutrient, {"q": 0.3})
    found = ed.singular_strategy(nutrient, {"q": 2.5}, start=start)
    assert found.traits["q"] == pytest.approx(best_quota(), abs=1e-6)


def test_evolution_and_tracking_keep_the_total(nutrient):
    assert ed.evolve(nutrient, {"q": 0.3}).q.values[-1] == pytest.approx(best_quota(), abs=1e-5)
    path = ed.track(nutrient, {"q": 1}, {"b": (0.5, 1.2)}, steps=3)
    assert path.attrs["outcome"] == "completed"
    assert path.q.values.ravel() == pytest.approx(
        [best_quota(b=b) for b in path.b.values], abs=1e-6
    )


@pytest.mark.parametrize("power", [1.0, 2.8])
def test_sensitivities_follow_the_weights(nutrient, power):
    strategy = ed.singular_strategy(nutrient.with_params(power=power), {"q": 1})
    slopes, h = ed.sensitivity(strategy, ["b", "power"])["q"], 1e-4
    by_birth = (best_quota(power=power, b=0.5 + h) - best_quota(power=power, b=0.5 - h)) / 2 / h
    by_power = (best_quota(power=power + h) - best_quota(power=power - h)) / 2 / h
    assert [slopes["b"], slopes["power"]] == pytest.approx([by_birth, by_power], rel=1e-5)


def test_the_start_has_a_derivative(nutrient):
    slope = jax.grad(lambda R: ed.attractor(nutrient, start={"R": R}).mean["N"][0])(3.0)
    above, below = (closed_nutrient_rest(0.5, R=3 + h)[0] for h in (1e-4, -1e-4))
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-6)


def period_with_delays(sick):
    """By the trapezoidal rule, with this many steps to an infection."""
    step, immune = 1 / sick, 8 * sick
    cases, free = np.full(160 * sick, 1 / 32), np.full(160 * sick, 0.75)
    waning = 0.0
    for at in range(immune, len(cases) - 1):
        waned = cases[at - immune : at - immune + 2].mean()
        later = (waning * (1 - step) + step * waned) / (1 + step)
        earlier = cases[at + 2 - sick : at + 1].sum() + cases[at + 1 - sick] / 2
        cases[at + 1] = cases[at]
        for _ in range(4):
            free[at + 1] = free[at] + step * (waning + later - (cases[at] + cases[at + 1]) / 2)
            cases[at + 1] = 3 * free[at + 1] * step * (earlier + cases[at + 1] / 2)
        waning = later
    rising = np.flatnonzero((free[:-1] < 0.5) & (free[1:] >= 0.5))
    times = step * (rising + (0.5 - free[rising]) / np.diff(free)[rising])
    return times[-1] - times[-2]


def test_a_closed_population_cycles_when_immunity_has_a_fixed_length():
    """A predator with no traits dies out on the way."""
    model = ed.Model.from_equations("""
        stage sick of I from 0: development = 1, mortality = 0, fecundity = 3 * S
        stage immune of I from 1: development = 1, mortality = 0
        stage waning of I from 8: development = 0, mortality = 2
        dS/dt = 2 * waning - 3 * S * sick
        dP/dt = P * (S - 2)
        species I = 0.01
        species P = 1
        variable S = 0.99""")
    found = ed.attractor(model)
    assert (found.kind, found.extinct) == ("cycle", ("P",))
    period = (4 * period_with_delays(200) - period_with_delays(100)) / 3
    assert found.period == pytest.approx(period, rel=1e-5)


def test_a_closed_population_in_seasons():
    """The mean of exp(−age) closes the equations, for a resident and a mutant alike."""

    def last_period(beta):
        def change(t, y):
            S, log, young, _, mutant_young, _ = y
            force = beta * (1 + 0.5 * np.sin(2 * np.pi * t / 5)) * S
            rates = [0.3 * (2 - S - np.exp(log)) - 0.7 * force * (1 - young) * np.exp(log)]
            for x, share in (0.7, young), (1.0, mutant_young):
                births = force * x * (1 - share)
                rates += [births - 0.5 - x**2, births * (1 - share) - share]
            return [*rates, np.exp(log)]

        start = [1.9, -2, 1, 0, 1, 0]
        run = solve_ivp(change, (0, 200), start, "DOP853", [195, 200], rtol=1e-11, atol=1e-12)
        return np.diff(run.y)[[5, 3], 0] / 5

    model, (cases, fitness) = sirs(5), last_period(4)
    found = ed.attractor(model)
    assert (found.kind, found.period) == ("cycle", 5)
    assert abs(found.mean["I"][0] - cases) <= found.mean_error["I"][0] < 1e-5
    measured = ed.invasion_fitness(found, {"x": 1.0})
    assert abs(measured.value - fitness) <= measured.error < 1e-5
    slope = jax.grad(lambda beta: ed.attractor(model.with_params(beta=beta)).mean["I"][0])(4.0)
    assert slope == pytest.approx((last_period(4.001) - last_period(3.999))[0] / 0.002, rel=1e-4)


@pytest.mark.parametrize("measured", [False, True])
def test_a_survey_of_starts_from_an_attractor_has_each_points_own_total(nutrient, measured):
    """Nutrient that is added to the attractor's state adds to the total, as it would at first."""
    found, added = ed.attractor(nutrient), np.array([0, 0.5, 2])

    def measure(model, start):
        return {"mean_N": ed.attractor(model, start=start).mean["N"][0]}

    def derive(values):
        return {"R": found.mean["R"].item() + values["added"]}

    options = {"derive": derive, "start": found}
    survey = ed.survey(nutrient, {"added": added}, measure if measured else None, **options)
    expected = [closed_nutrient_rest(0.5, R=3 + more)[0] for more in added]
    assert survey.mean_N.values == pytest.approx(expected, rel=1e-7)


def test_a_survey_of_parameters_keeps_the_start_behind_an_attractor(nutrient):
    start = ed.attractor(nutrient, start={"N": 2, "R": 1})
    survey = ed.survey(nutrient, {"q": [0.5, 1.5]}, start=start)
    expected = [closed_nutrient_rest(q, R=1, N=2)[0] for q in (0.5, 1.5)]
    assert survey.mean_N.values == pytest.approx(expected, rel=1e-7)
