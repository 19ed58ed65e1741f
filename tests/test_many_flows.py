"""Plots and surveys of flows, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from zoo import MOVE, predation, shipped, single

import evodyn as ed


def last_turn(field, start, rising, until=900):
    """The time between an orbit's last two crossings of a section, and the states there."""
    rising.direction = 1
    run = solve_ivp(field, (0, until), start, "DOP853", events=rising, rtol=1e-12, atol=1e-30)
    return np.diff(run.t_events[0])[-1], run.y_events[0][-2:]


@pytest.mark.parametrize("units", [{}, {"speed": 1e4, "mass": 1e9}, {"speed": 1e-4, "mass": 1e-3}])
def test_a_plot_across_a_hopf_point_and_an_extinction(units):
    # With K = 5 the predators cycle below d = 2/3, and starve above 5/6. Mutants gain x − y.
    d, model = np.array([0.4, 0.5, 0.6, 0.7, 0.8, 0.9]), predation.with_params(**units)
    start = {"N": 2 * model.params["mass"], "P": model.params["mass"]}
    plot, speed = ed.pairwise_invasibility(model, "d", d, start=start), model.params["speed"]
    assert plot.kind.values.tolist() == [*["cycle"] * 3, *["equilibrium"] * 2, "extinct"]
    assert (plot.attractors == 1).all() and plot.fitness[5].isnull().all()
    np.testing.assert_allclose(plot.fitness[:5] / speed, d[:5, None] - d, atol=1e-12)


def test_the_errors_of_a_plot_on_cycles_cover_scipys_exponents():
    mutants = np.array([0, 0.03, 0.3, 1])
    plot = ed.pairwise_invasibility(shipped("schreiber_saltzman"), "mu", mutants, mutants=mutants)
    assert plot.error.max() < 1e-6
    for row, mu in enumerate(mutants):

        def field(t, u, mu=mu):
            (N, P, Q), (source, sink) = u[:3], u[3:].reshape(2, -1)
            eaten, moved = N / (1 + N), np.tile(mutants, 2)[: len(sink)] * (sink - source)
            residents = [N * (1 - 0.11 * N) - eaten * P, (eaten - 0.5) * P + mu * (Q - P)]
            rare = (eaten - 0.5) * source + moved, -0.1 * sink - moved
            return np.concatenate([residents, [-0.1 * Q + mu * (P - Q)], *rare])

        period, (_, point) = last_turn(field, [2, 1, 0.5], lambda t, u: u[0] - 3)
        start = [*point, *np.repeat(np.eye(2), 4)]
        end = solve_ivp(field, (0, period), start, "DOP853", rtol=1e-12, atol=1e-14).y[3:, -1]
        roots = np.linalg.eigvals(end.reshape(2, 2, 4).T).real.max(axis=1)
        assert (abs(plot.fitness[row] - np.log(roots) / period) <= plot.error[row] + 1e-11).all()


def test_a_plot_under_seasons_with_a_stiff_mutant():
    rates = np.array([[2.0, -1.0], [-1.5, 1.0]])

    def growth(trait, env, p):
        local = jnp.where(env.t % 2 < 0.7, *rates) - jnp.sum(env.total("N"))
        return jnp.diag(local) + trait["x"] * MOVE

    def exponent(x):
        spring, autumn = (np.diag(r) + x * np.array(MOVE) for r in rates)
        return np.log(np.linalg.eigvals(expm(1.3 * autumn) @ expm(0.7 * spring)).real.max()) / 2

    model = single(growth, [1, 1], "continuous", trait=(1, (0, 1e6)), period=2, switches=[0.7])
    for mutants in [0, 0.2, 3, 40], [1e5]:
        plot = ed.pairwise_invasibility(model, "x", [0.05, 0.1], mutants=mutants)
        exact = [[exponent(y) - exponent(x) for y in mutants] for x in (0.05, 0.1)]
        assert (abs(plot.fitness - exact) <= plot.error + 1e-10).all() and plot.error.max() < 1e-6


def test_a_neutral_family_is_named_in_a_plot():
    plot = ed.pairwise_invasibility(predation.with_params(h=0, K=1e300), "d", [0.5, 0.7])
    assert all("neutral family" in reason for reason in plot.reason.values)


def test_a_survey_of_a_flow_matches_closed_forms_and_scipy():
    K = np.array([0.8, 1.5, 2.9, 2.9999, 3.001, 3.5, 8])
    result = ed.survey(predation, {"K": K})
    assert result.kind.values.tolist() == [*["equilibrium"] * 4, *["cycle"] * 3]
    np.testing.assert_allclose(result.mean_N[:4], [0.8, 1, 1, 1], rtol=1e-10)
    np.testing.assert_allclose(result.mean_P[:4], np.maximum(2 - 2 / K[:4], 0), rtol=1e-10)
    # The prey alone leave the predators 4/9 − 1/2. A focus decays at half the trace.
    exponents = [-1 / 18, *(K[2:4] - 3) / (4 * K[2:4])]
    np.testing.assert_allclose(result.lyapunov[[0, 2, 3]], exponents, rtol=1e-6)
    for point in result.isel(K=5), result.isel(K=6):

        def field(t, u, K=float(point.K)):
            N, P = u[:2]
            return [N * (1 - N / K - P / (1 + N)), P * (N / (1 + N) - 0.5), N, N * N]

        period, ends = last_turn(field, [2, 1, 1, 1], lambda t, u: u[0] - 1)
        mean, square = np.diff(ends, axis=0)[0, 2:] / period
        assert point.period == pytest.approx(period, rel=1e-8)
        assert abs(point.mean_N - mean) <= point.error_N < 1e-7
        assert point.cv_N == pytest.approx(np.sqrt(square / mean**2 - 1), rel=1e-7)
    row = ed.survey(predation, {"K": K[::-1]}, chunk_size=2)
    np.testing.assert_array_equal(row.mean_N[::-1], result.mean_N)


def test_fixed_runs_of_steady_growth_follow_the_exponential():
    model = single(lambda trait, env, p: trait["x"], 1.0, "continuous", trait=(0, (-1, 1)))
    x = np.array([-0.5, -0.01, 0.003, 0.1])
    result = ed.survey(model, {"x": x}, ed.FixedHorizon(100, 400, 0))
    mean, square = (np.exp(100 * r) * np.expm1(400 * r) / (400 * r) for r in (x, 2 * x))
    np.testing.assert_allclose(result.mean_N, mean, rtol=1e-9)
    np.testing.assert_allclose(result.cv_N, np.sqrt(square / mean**2 - 1), rtol=1e-7)
    ended = ed.survey(model, {"x": x}, ed.FixedHorizon(100, 400, 0.01))
    np.testing.assert_allclose(ended.extinct_at, [*np.log(0.01) / x[:2], np.nan, np.nan])
