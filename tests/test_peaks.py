"""Brief peaks whose formulas read the state, with or without the time."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import i0e
from zoo import predation, single

import evodyn as ed
from evodyn._numerics.jaxprs import trace
from evodyn._numerics.switching import Reads, Switching

YEAR, DAY, WIDTH = 365.0, 120.0, 0.3


# Each is a function of the day, counted in widths from DAY, and of the density.
PEAKS = {
    "in the exponent": lambda d, N: jnp.exp(-N - d**2),
    "moved by the state": lambda d, N: jnp.exp(-((d - 100 * N) ** 2)),
    "widened by the state": lambda d, N: jnp.exp(-((d / N) ** 2)),
    "a quotient": lambda d, N: N / (1 + (d - 100 * N) ** 2) ** 4,
    "two sigmoids": lambda d, N: jax.nn.sigmoid(d - 100 * N) - jax.nn.sigmoid(d - 100 * N - 1),
    "a floored parabola": lambda d, N: jnp.maximum(0, N - (d - 100 * N) ** 2),
    "a rule of its own": lambda d, N: jax.nn.relu(N - jnp.abs(d - 100 * N)),
    "a window": lambda d, N: jnp.where((d - 100 * N) ** 2 < N, 1.0, 0.0),
}
ROOT_PI = np.sqrt(np.pi)
AREAS = [ROOT_PI / np.e, ROOT_PI, ROOT_PI, 5 * np.pi / 16, 1, 4 / 3, 1, 2]  # at N = 1


@pytest.mark.parametrize(("name", "area"), list(zip(PEAKS, AREAS, strict=True)))
def test_a_peak_that_only_a_mutant_feels(name, area):
    def growth(trait, env, p):
        N, day = jnp.sum(env.total("N")), (env.t % YEAR - DAY) / WIDTH
        return 0.01 * (1 - N) + trait["x"] * PEAKS[name](day, N)

    found = ed.attractor(single(growth, 1.0, "continuous", trait=(0.0, (0, 1)), period=YEAR))
    fitness = ed.invasion_fitness(found, {"x": 1})
    assert fitness.value == pytest.approx(area * WIDTH / YEAR, 1e-6)


def test_a_cull_whose_date_the_residents_set():
    def cull(t, N):
        return jnp.exp(-(((t - DAY - 50 * N) / WIDTH) ** 2))

    def growth(trait, env, p):
        return 0.01 * (1 - env.total("N")) - trait["x"] * cull(env.t % YEAR, env.total("N"))

    def field(t, y):
        effort = np.exp(-(((t - DAY - 50 * y[0]) / WIDTH) ** 2))
        return [y[0] * (0.01 * (1 - y[0]) - 0.5 * effort), y[0], effort]

    end = [1.0]
    for _ in range(7):
        year = solve_ivp(
            field, (0, YEAR), [end[0], 0, 0], "DOP853", max_step=0.5, rtol=1e-11, atol=1e-13
        )
        end = year.y[:, -1]
    found = ed.attractor(single(growth, 1.0, "continuous", period=YEAR))
    assert found.mean["N"] == pytest.approx(end[1] / YEAR, 1e-7)
    assert ed.selection_gradient(found)["x"].value == pytest.approx(-end[2] / YEAR, 1e-6)


def test_individuals_feel_the_peak():
    """Nothing else happens, so the numbers fall by the area under the peak."""

    def growth(trait, env, p):
        return -jnp.exp(-1e-9 * env.total("N") - ((env.t % YEAR - DAY) / WIDTH) ** 2)

    model = single(growth, 1.0, "continuous", period=YEAR)
    options = {"size": 1e6, "mutation_rate": 0, "mutation_sd": 0.1, "turnover": 1e-6, "samples": 2}
    run = ed.individuals(model, {"x": 0.5}, until=YEAR, **options)
    assert run.N.values[-1] == pytest.approx(np.exp(-WIDTH * ROOT_PI), 0.01)


@pytest.mark.parametrize("name", PEAKS)
def test_a_peak_that_a_callback_moves_is_known_to_be_hidden(name):
    """The solver then takes tiny steps, which with a callback is too slow for a test."""

    def rule(t, N):
        from_the_host = jax.pure_callback(np.asarray, jax.ShapeDtypeStruct((), float), N)
        return PEAKS[name](t, from_the_host)

    graph, _ = trace(rule, 0.0, 1.0)
    assert Switching(graph, [Reads.TIME, Reads.STATE]).hides_time


NARROW = 1e-3
# Each is a function of the prey's density, with a peak at 2, and of the module that computes it.
IN_THE_STATE = {
    "a Gaussian": lambda N, xp: xp.exp(-((N - 2) ** 2) / NARROW**2),
    "multiplied out": lambda N, xp: xp.exp(-(N * N - 4 * N + 4) / (3 * NARROW) ** 2),
    "on a log scale": lambda N, xp: xp.exp(-((xp.log(N / 2) / NARROW) ** 2)),
    "a quotient": lambda N, xp: 1 / (1 + ((N - 2) / NARROW) ** 2) ** 8,
    "two sigmoids": lambda N, xp: xp.tanh((N - 2) / NARROW) - xp.tanh((N - 2) / NARROW - 1),
    "two factors": lambda N, xp: xp.maximum(0, (N - 2) * (2 + NARROW - N)) / NARROW**2,
    "a tent": lambda N, xp: xp.maximum(0, 1 - abs(N - 2) / NARROW),
    "a window": lambda N, xp: xp.where(abs(N - 2) < NARROW, 1.0, 0.0),
}


@cache
def passages():
    """The period of the predation cycle, and each stretch of it on which the prey are near 2."""

    def field(t, y):
        N, P = y
        return [N * (1 - N / 5 - P / (1 + N)), P * (N / (1 + N) - 0.5)]

    def passing(t, y):
        return y[0] - 2

    options = {"events": passing, "dense_output": True, "rtol": 1e-12, "atol": 1e-13}
    run = solve_ivp(field, (0, 300), [2, 1], "DOP853", **options)
    times = run.t_events[0][-4:-1]
    return times[2] - times[0], times[1:], run.sol


def mean_on_cycle(peak):
    period, times, path = passages()
    total = 0.0
    for middle in times:
        stops = middle + np.linspace(-0.25, 0.25, 201)
        for low, high in zip(stops, stops[1:], strict=False):
            total += quad(lambda t: peak(path(t)[0], np), low, high, epsabs=1e-13, limit=200)[0]
    return total / period


def hunter(bonus):
    """The residents have x = 0, so only a mutant has the bonus."""

    def growth(trait, env, p):
        N = env.total("N")
        return N / (1 + N) - 0.5 + trait["x"] * bonus(N)

    species = [predation.species[0], ed.Species("P", growth, 1.0, {"x": ed.Trait(0.0, (0, 1))})]
    return ed.Model(species, time="continuous", params=predation.params)


@pytest.mark.parametrize("name", IN_THE_STATE)
def test_a_cycle_sweeps_through_a_peak_in_the_state(name):
    peak = IN_THE_STATE[name]
    fitness = ed.invasion_fitness(ed.attractor(hunter(lambda N: peak(N, jnp))), {"x": 1})
    assert fitness.value == pytest.approx(mean_on_cycle(peak), rel=1e-6)
    assert fitness.error < 1e-9


def test_each_mutant_has_a_peak_of_its_own_in_equations():
    model = ed.Model.from_equations("""
        dN/dt = N * (1 - N / 5 - P / (1 + N))
        dP[i]/dt = P[i] * (N / (1 + N) - 0.5 + exp(-(N - c[i])^2 / 1e-6))
        species N = 2; species P = 1; trait c of P = 9 in [0, 10]
    """)
    fitness = ed.invasion_fitness(ed.attractor(model), {"c": np.array([2.0, 8.0])})
    expected = mean_on_cycle(IN_THE_STATE["a Gaussian"])
    assert fitness.value == pytest.approx([expected, 0], rel=1e-6, abs=1e-11)


def test_a_peak_at_the_zero_of_a_variable():
    """On the unit circle u = cos t, and the mean of exp(−k u²) is exp(−k/2) I₀(k/2)."""
    model = ed.Model.from_equations("""
        dN[i]/dt = N[i] * (1 - N + x[i] * exp(-1e6 * u^2))
        du/dt = u * (1 - u^2 - v^2) - v
        dv/dt = v * (1 - u^2 - v^2) + u
        species N = 1; variable u = 1; variable v = 0.1; trait x = 0 in [0, 1]
    """)
    gradient = ed.selection_gradient(ed.attractor(model))["x"]
    assert gradient.value == pytest.approx(i0e(5e5), rel=1e-6)


@pytest.mark.parametrize(
    "rule",
    [
        lambda N: N / (1 + N),
        lambda N: N**2 / (1 + N**2),
        lambda N: jnp.exp(-N),
        lambda N: jnp.maximum(0, 1 - N),
        lambda N: jnp.minimum(N / (1 + N), 2 * N / (3 + N)),
        lambda N: (N - 1) ** 2,
    ],
)
def test_a_rule_with_no_peak_costs_no_landmarks(rule):
    graph, _ = trace(rule, 1.0)
    assert not Switching(graph, [Reads.STATE], peaks_in_state=True).switches


def test_a_factor_that_is_constant_but_for_rounding_has_no_peaks():
    model = ed.Model.from_equations("""
        dN[i]/dt = N[i] * (2 - N) * ((3 - N)^2 / (3 - N) / (3 - N))^4
        species N = 0.1""")
    run = ed.simulate(model, until=10, samples=11)
    np.testing.assert_allclose(run.N, 2 / (1 + 19 * np.exp(-2 * run.time)), rtol=1e-7)
