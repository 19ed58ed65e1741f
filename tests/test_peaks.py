"""Brief peaks whose formulas mix the time with the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from zoo import single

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
