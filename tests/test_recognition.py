"""Kinds of attractor that are easily taken for one another."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import argrelmax
from zoo import budworm, logistic, predation, ricker, shipped, single

import evodyn as ed


def test_a_slow_spiral_is_an_equilibrium():
    found = ed.attractor(predation.with_params(K=3 * 0.997))
    assert found.kind == "equilibrium"
    assert found.mean["N"] == pytest.approx([1], rel=1e-10)
    assert found.lyapunov == pytest.approx((0.5 - 1.5 / (3 * 0.997)) / 2, rel=1e-8)


@pytest.mark.parametrize("start", [None, {"N": 1.0, "P": 2 * (1 - 1 / 3.009)}])
def test_a_tiny_cycle_is_a_cycle_even_from_the_unstable_equilibrium(start):
    found = ed.attractor(predation.with_params(K=3.009), start=start)
    assert found.kind == "cycle"
    assert found.period == pytest.approx(2 * np.pi * np.sqrt(6), rel=3e-3)


@pytest.mark.parametrize(
    ("x", "period"),
    [(2 * 0.997, None), (2 * 1.003, 2), (2.5265 * 0.997, 2), (2.5265 * 1.003, 4), (2.67, 8)],
)
def test_both_sides_of_a_period_doubling(x, period):
    found = ed.attractor(ricker, {"x": x})
    assert (found.kind, found.period) == ("cycle" if period else "equilibrium", period)
    assert found.mean["N"] == pytest.approx([1], rel=1e-9)


def test_exactly_at_a_bifurcation_the_equilibrium_still_attracts():
    for found in ed.attractor(predation.with_params(K=3)), ed.attractor(ricker, {"x": 2}):
        assert found.kind == "equilibrium"
        assert "bifurcation" in found.reason


@pytest.mark.parametrize(("side", "kind"), [(-1e-7, "equilibrium"), (1e-5, "cycle")])
def test_a_spiral_too_slow_to_see_is_no_torus(side, kind):
    found = ed.attractor(predation.with_params(K=3 + side), start={"N": 1.001, "P": 4 / 3})
    assert found.kind == kind


def test_the_logistic_map_has_its_window_and_its_known_exponent():
    assert ed.attractor(logistic, {"x": 3.83}).period == 3
    assert ed.attractor(logistic, {"x": 3.2}).lyapunov == pytest.approx(np.log(0.16) / 2)
    found = ed.attractor(logistic, {"x": 3.9})
    x, total = 0.3, 0.0
    for _ in range(10**6):
        x, total = 3.9 * x * (1 - x), total + np.log(abs(3.9 * (1 - 2 * x)))
    assert found.kind == "chaotic"
    assert found.lyapunov == pytest.approx(total / 1e6, abs=0.01)
    assert float(ed.invasion_fitness(found, {"x": 3.0})) == pytest.approx(np.log(3 / 3.9))


def _rossler(u, c):
    return jnp.array([-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - c)])


SLIGHT = {"x": ed.Trait(0.01)}
rossler = ed.Model(
    [ed.Species("N", lambda t, env, p: 1 + t["x"] * env["u"][0] - env.total("N"), 1, SLIGHT)],
    variables=[ed.Variable("u", lambda env, p: _rossler(env["u"], p["c"]), [1, 1, 0])],
    params={"c": 3.5},
    time="continuous",
)


@pytest.mark.parametrize(("c", "turns"), [(2.5, 1), (3.5, 2), (4.0, 4)])
def test_the_least_period_of_a_flow(c, turns):
    def field(t, u):
        return [-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - c)]

    def section(t, u):
        return u[1]

    section.direction = 1
    run = solve_ivp(field, (0, 1200), [1, 1, 0], "DOP853", events=section, rtol=1e-10, atol=1e-12)
    found = ed.attractor(rossler.with_params(c=c))
    assert found.kind == "cycle"
    assert found.period == pytest.approx(run.t_events[0][-1] - run.t_events[0][-1 - turns], 1e-7)


def test_chaos_in_a_flow():
    found = ed.attractor(rossler.with_params(c=5.7))
    assert found.kind == "chaotic"
    assert found.lyapunov == pytest.approx(0.0714, abs=0.005)
    estimate = ed.invasion_fitness(found, {"x": 0.11})
    margin = 2 * (estimate.error + 0.1 * found.mean_error["u"][0])
    assert abs(estimate.value - 0.1 * found.mean["u"][0]) < margin < 0.005


def test_a_response_at_twice_the_forcing_period():
    def transmission(t, xp):
        return 476 * (1 + 0.08 * xp.cos(2 * xp.pi * t))

    def susceptible(env, p):
        return 0.02 * (1 - env["S"]) - transmission(env.t, jnp) * env["S"] * env.total("I")

    measles = ed.Model(
        [ed.Species("I", lambda t, env, p: transmission(env.t, jnp) * env["S"] - 28.02, 1e-3)],
        variables=[ed.Variable("S", susceptible, 0.06)],
        time="continuous",
        period=1,
    )

    def field(t, u):
        force = transmission(t, np) * u[0]
        return [0.02 * (1 - u[0]) - force * np.exp(u[1]), force - 28.02]

    yearly = solve_ivp(
        field, (0, 300), [0.06, np.log(1e-3)], "DOP853", [298, 299, 300], rtol=1e-9
    ).y
    assert abs(yearly[1, 2] - yearly[1, 0]) < 1e-4 < 0.1 < abs(yearly[1, 1] - yearly[1, 0])
    assert ed.attractor(measles).period == 2


delayed = ed.Model(
    [ed.Species("N", lambda t, env, p: p["r"] * (1 - env["before"]), 0.4)],
    variables=[ed.Variable("before", lambda env, p: env.total("N"), 0.4)],
    params={"r": 2.1},
    time="discrete",
)


@pytest.mark.parametrize(
    ("r", "kind", "period"),
    [
        (1.994, "equilibrium", None),
        (2.006, "quasiperiodic", None),
        (2.1, "quasiperiodic", None),
        (2.19, "cycle", 7),
    ],
)
def test_a_loop_is_born_and_locks(r, kind, period):
    found = ed.attractor(delayed.with_params(r=r))
    assert (found.kind, found.period) == (kind, period)


def test_a_torus_in_a_forced_flow():
    def prey(trait, env, p):
        N, P = env.total("N"), env.total("P")
        return 1 + 0.1 * jnp.sin(2 * jnp.pi * env.t / 3.7) - N / 5 - P / (1 + N)

    model = ed.Model(
        [ed.Species("N", prey, 2), predation.species[1]],
        params=predation.params,
        time="continuous",
        period=3.7,
    )
    found = ed.attractor(model)
    assert found.kind == "quasiperiodic"
    assert float(ed.invasion_fitness(found, {"d": 0.4})) == pytest.approx(0.1, abs=1e-9)


def test_a_neutral_family_says_so():
    found = ed.attractor(predation.with_params(K=np.inf, h=0))
    assert found.kind == "cycle"
    assert "depends on the start" in found.reason
    assert found.mean["N"] == pytest.approx([0.5], rel=1e-7)


def test_deep_troughs_come_back():
    def field(t, u):
        N, P = np.exp(u)
        return [1 - N / 100 - P / (1 + N), N / (1 + N) - 0.5]

    times = np.linspace(0, 2000, 200_001)
    logs = solve_ivp(field, (0, 2000), [np.log(2), 0], "DOP853", times, rtol=1e-11, max_step=0.5).y
    assert logs[0].min() < np.log(1e-30)
    found = ed.attractor(predation.with_params(K=100))
    assert found.period == pytest.approx(np.diff(times[argrelmax(logs[1])])[-1], abs=0.02)
    assert float(ed.invasion_fitness(found, {"d": 0.4})) == pytest.approx(0.1, abs=1e-9)


@pytest.mark.parametrize(("speed", "mass"), [(1e-12, 1), (1e12, 1), (1, 1e-12), (1e-12, 1e12)])
@pytest.mark.parametrize("K", [2.5, 5])
def test_units_change_no_verdict(K, speed, mass):
    plain = ed.attractor(predation.with_params(K=K))
    model = predation.with_params(K=K, speed=speed, mass=mass)
    found = ed.attractor(model, start={"N": 2 * mass, "P": mass})
    assert found.kind == plain.kind == ("cycle" if K > 3 else "equilibrium")
    assert (found.period or 0) * speed == pytest.approx(plain.period or 0, rel=1e-8)
    assert found.mean["P"] / mass == pytest.approx(plain.mean["P"], rel=1e-8)
    gradient = ed.selection_gradient(found)["d"]
    assert abs(gradient.value + speed) <= gradient.error < 1e-6 * speed


def test_a_point_that_jitters_after_a_long_recovery_is_no_cycle():
    # The prey start at 400 times their capacity, and the predators' boom leaves almost none.
    found = ed.attractor(predation.with_params(speed=1e-4, mass=1e-3), {"d": 0.9})
    assert (found.kind, found.extinct) == ("equilibrium", ("P",))
    assert found.lyapunov == pytest.approx(1e-4 * (5 / 6 - 0.9))


def test_one_morph_slowly_excludes_its_near_twin():
    for K in (2.5, 5):
        found = ed.attractor(predation.with_params(K=K), {"d": [0.5001, 0.5]})
        alone = ed.attractor(predation.with_params(K=K))
        assert found.mean["P"] == pytest.approx([0, alone.mean["P"][0]], rel=1e-7, abs=0)
    found = ed.attractor(logistic, {"x": [3.2, 3.2001]})
    assert found.period == 2
    assert found.mean["N"][0] == 0 < found.mean["N"][1]


def test_identical_morphs_keep_their_shares():
    found = ed.attractor(predation.with_params(K=2.5), {"d": [0.5, 0.5]}, start={"P": [1, 3]})
    assert found.mean["P"] == pytest.approx([0.3, 0.9], rel=1e-6)
    assert "depends on the start" in found.reason


power = single(
    lambda t, env, p: p["r"] - p["c"] * env.total("N"), 1, "continuous", {"r": 0.0, "c": 1.0}
)


def test_a_species_that_decays_for_ever_is_extinct():
    assert ed.attractor(power).kind == "extinct"
    assert ed.attractor(logistic, {"x": 1.0}).kind == "extinct"
    found = ed.attractor(predation.with_params(K=1))
    assert (found.kind, found.extinct) == ("equilibrium", ("P",))


def test_a_tiny_equilibrium_is_not_extinction():
    found = ed.attractor(power.with_params(r=1e-3, c=1e27))
    assert found.mean["N"] == pytest.approx([1e-30], rel=1e-9, abs=0)


@pytest.mark.parametrize(("r", "c"), [(0.1, 0), (0, -1)])
def test_growth_without_limit(r, c):
    found = ed.attractor(power.with_params(r=r, c=c))
    assert found.kind == "unbounded"
    with pytest.raises(ed.ConvergenceError, match="no settled environment"):
        ed.invasion_fitness(found, {"x": 0.2})


def test_widening_oscillations_are_extinction():
    assert ed.attractor(predation.with_params(K=np.inf, h=0.01)).kind == "extinct"
    uniform = {"alpha_H": 0.1, "beta_H": 0.1}  # Nicholson and Bailey's model
    assert ed.attractor(shipped("van_baalen_rigid"), uniform).kind == "extinct"


def test_a_long_chaotic_transient_ends_or_states_its_horizon():
    found = ed.attractor(shipped("van_baalen_flexible").with_params(n_barren=0))
    assert found.kind in ("chaotic", "extinct")
    assert "transient" in found.reason
    assert found.horizon > 1000


epidemic = ed.Model(
    [ed.Species("I", lambda t, env, p: t["b"] * env["S"] - 1, 1, {"b": ed.Trait(0.02, (0, 1))})],
    variables=[
        ed.Variable(
            "S",
            lambda env, p: p["w"] * env["R"] - env["S"] * env.sum("I", lambda t, n: t["b"] * n),
            199,
        ),
        ed.Variable("R", lambda env, p: env.total("I") - p["w"] * env["R"], 0),
    ],
    params={"w": 0.5},
    time="continuous",
)


def test_a_closed_epidemic_keeps_its_hosts():
    found = ed.attractor(epidemic)
    assert [float(found.mean[k].sum()) for k in "SIR"] == pytest.approx([50, 50, 100], rel=1e-10)
    assert found.reason == ""
    assert len(ed.attractors(epidemic, starts=6)) == 1


def test_an_epidemic_that_burns_out_leaves_the_final_size():
    found = ed.attractor(epidemic.with_params(w=0))
    S = found.mean["S"]
    assert found.extinct == ("I",)
    assert np.log(S / 199) == pytest.approx(-0.02 * (200 - S), rel=1e-7)


def test_rates_a_million_apart():
    def fast(env, p):
        return 1e6 * (env.total("N") / (1 + env.total("N")) - env["f"])

    model = ed.Model(
        [
            ed.Species(
                "N", lambda t, e, p: 1 - e.total("N") / p["K"] - e.total("P") * (1 - e["f"]), 2
            ),
            ed.Species("P", lambda t, e, p: e["f"] - t["d"], 1, {"d": ed.Trait(0.5, (0, 2))}),
        ],
        variables=[ed.Variable("f", fast, 0.1)],
        params={"K": 5},
        time="continuous",
    )
    assert ed.attractor(model.with_params(K=2.5)).mean["P"] == pytest.approx([1.2], rel=1e-9)
    found = ed.attractor(model)
    assert found.period == pytest.approx(ed.attractor(predation).period, rel=1e-4)
    assert float(ed.invasion_fitness(found, {"d": 0.4})) == pytest.approx(0.1, abs=1e-8)


def test_alternative_states_are_all_found():
    roots = np.sort(np.roots([-0.05, 0.5, -1.05, 0.5]))
    found = ed.attractors(budworm)
    assert [one.mean["N"][0] for one in found] == pytest.approx(roots[[2, 0]])
    assert [one.kind for one in ed.attractors(shipped("allee_suicide"))] == [
        "equilibrium",
        "extinct",
    ]
    assert len(ed.attractors(logistic, {"x": 3.2})) == 1


def test_a_plot_tells_of_alternative_states_and_draws_each():
    values = np.linspace(0.5, 2, 31)
    roots = [np.roots([-0.05, 0.5, -0.05 - x, 0.5]) for x in values]
    roots = [r.real[r.imag == 0] for r in roots]
    plot = ed.pairwise_invasibility(budworm, "x", values, mutants=[0.5])
    assert plot.attractors.values.tolist() == [(len(r) + 1) // 2 for r in roots]
    assert "several attractors" in plot.attrs["note"]
    for branch, pick in enumerate((max, min)):
        N = np.array([pick(r) for r in roots])
        plot = ed.pairwise_invasibility(budworm, "x", values, mutants=[0.5], branch=branch)
        assert plot.fitness.values[:, 0] == pytest.approx((values - 0.5) * N / (1 + N**2))


@pytest.mark.parametrize("g, kind", [(0.84, "stochastic"), (0.87, "extinct")])
def test_deep_random_troughs_are_extinction_only_if_the_rare_decline(g, kind):
    waiting = 0.8 * (1 - g)
    assert (waiting * (waiting + 10 * g) > 1) == (kind == "stochastic")
    assert ed.attractor(ed.load_model("seed_bank"), {"g": g}).kind == kind


def test_oscillations_that_end_in_a_bottomless_crash_are_no_equilibrium():
    """With no dispersal and a saturating response, the only equilibrium repels."""
    model = ed.load_model("holt_predator_sink").with_params(h=0.05, b=1, r=1)
    start = {"P": [1.005, 0], "R": 0.1015}
    assert ed.attractor(model, {"eps": 0}, start=start).kind == "extinct"


def test_a_cohort_that_takes_over_leaves_a_cycle():
    def growth(trait, env, p):
        return jnp.array([[0, 0, 12 / (1 + env.total("N").sum())], [0.5, 0, 0], [0, 0.7, 0]])

    found = ed.attractor(single(growth, [1, 0.7, 0.2], "discrete"))
    assert (found.kind, found.period) == ("cycle", 3)


def test_a_slow_loser_in_seasons_is_lost():
    def growth(trait, env, p):
        return 1 + 0.8 * jnp.sin(2 * jnp.pi * env.t) - (trait["x"] - 0.5) ** 2 - env.total("N")

    found = ed.attractor(single(growth, 1.0, "continuous", period=1), {"x": [0.5, 0.5001]})
    assert (found.kind, found.mean["N"]) == ("cycle", pytest.approx([1, 0]))


def test_equilibria_beside_extinction_where_births_and_deaths_cancel():
    model = ed.Model.from_equations("""
        dN[i]/dt = N[i] * (3 * (1 - N / 3) - d * (1 + N) / (1 + N))
        species N = 1; d = 1
    """)
    spare = np.geomspace(1e-6, 1e-2, 40)
    result = ed.survey(model, {"d": 3 - spare})
    assert (result.kind == "equilibrium").all()
    assert result.mean_N.values == pytest.approx(spare, rel=1e-8)


@pytest.mark.parametrize(
    ("rules", "period"),
    [
        ("du/dt = u * (1 - u^2 - v^2) - v; dv/dt = v * (1 - u^2 - v^2) + u", 2 * np.pi),
        ("du/dt = v; dv/dt = (1 - u^2) * v - u", 6.6632868593),  # van der Pol's
    ],
)
def test_variables_that_start_positive_and_swing_through_zero_do_not_stop_there(rules, period):
    start = "species N = 1; variable u = 0.3; variable v = 2"
    found = ed.attractor(ed.Model.from_equations(f"dN/dt = N * (1 - N); {rules}; {start}"))
    assert (found.kind, found.period) == ("cycle", pytest.approx(period, rel=1e-8))
