"""Quantitative genetics, against SciPy, closed forms and the canonical equation."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import eig

import evodyn as ed

EXACT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13}


def moving_optimum(time, bounds=(0, 1), period=None):
    def growth(trait, env, p):
        best = p["theta"] - (jnp.cos(2 * jnp.pi * env.t / period) if period else 0)
        rate = 1 - p["c"] * env.total("N") - (trait["x"] - best) ** 2 / 2
        return rate if time == "continuous" else jnp.exp(rate)

    species = ed.Species("N", growth, 1.0, {"x": ed.Trait(0.5, bounds)})
    return ed.Model(species, time=time, params={"theta": 0.2, "c": 1.0}, period=period)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_evolutionary_rescue(time):
    """The lag decays geometrically, and log N is the sum of the growth rates."""
    model = moving_optimum(time).with_params(theta=0.9, c=0.0)
    model = ed.quantitative_genetics(model.with_traits(x=0.1), {"x": 0.05})
    run = ed.simulate(model, until=40)
    t, V, lag = run.time.values, 0.05, 0.8
    if time == "continuous":
        left, load = np.exp(-V * t), -np.expm1(-2 * V * t) / (2 * V)
    else:
        left, load = (1 - V) ** t, (1 - (1 - V) ** (2 * t)) / (1 - (1 - V) ** 2)
    np.testing.assert_allclose(run.x, 0.9 - lag * left, rtol=1e-7)
    np.testing.assert_allclose(np.log(run.N), t - lag**2 / 2 * load, atol=1e-6)
    assert model.params["variance_x"] == V and not model.traits


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("theta, x", [(-0.5, 0), (0.3, 0.3), (1.5, 1)])
def test_a_trait_rests_at_its_bound(time, theta, x):
    model = ed.quantitative_genetics(moving_optimum(time), {"x": 0.3})

    def density(theta):
        return ed.attractor(model.with_params(theta=theta)).mean["N"].sum()

    found = ed.attractor(model.with_params(theta=theta))
    assert found.kind == "equilibrium" and found.reason == ""
    assert found.mean["x"] == pytest.approx(x, abs=1e-12)
    assert density(theta) == pytest.approx(1 - (x - theta) ** 2 / 2)
    assert jax.grad(density)(theta) == pytest.approx(x - theta, abs=1e-8)
    path = ed.simulate(model.with_params(theta=theta), until=200).x
    assert path.min() >= 0 and path.max() <= 1


def bounded_mean(theta, V, period):
    """The mean over the last period, of a trait that SciPy stops and releases by events."""

    def best(t):
        return theta - np.cos(2 * np.pi * t / period)

    def arrives(bound, direction):
        event = lambda t, y: y[0] - bound  # noqa: E731
        event.terminal, event.direction = True, direction
        return event

    # The optimum rises through 0 at `t`, which releases the trait. It falls through 1 at `later`.
    t, later = period / (2 * np.pi) * (np.arccos([theta, theta - 1]) * [1, -1] + [0, 2 * np.pi])
    field = lambda t, y: [V * (best(t) - y[0]), y[0]]  # noqa: E731
    up = solve_ivp(field, (t, later), [0, 0], events=arrives(1, 1), **EXACT)
    down = solve_ivp(field, (later, t + period), [1, 0], events=arrives(0, -1), **EXACT)
    assert up.status == down.status == 1
    return (up.y[1, -1] + later - up.t[-1] + down.y[1, -1]) / period


def test_a_seasonal_trait_meets_and_leaves_both_bounds():
    model = ed.quantitative_genetics(moving_optimum("continuous", period=20), {"x": 2.0})

    def mean(theta):
        return ed.attractor(model.with_params(theta=theta)).mean["x"]

    assert ed.attractor(model).kind == "cycle"
    assert mean(0.3) == pytest.approx(bounded_mean(0.3, 2, 20), abs=1e-7)
    slope = (bounded_mean(0.3001, 2, 20) - bounded_mean(0.2999, 2, 20)) / 2e-4
    assert jax.grad(mean)(0.3) == pytest.approx(slope, abs=1e-5)


def defended_prey():
    """Defence x lowers both the attack rate and the prey's growth."""

    def attack(trait, p):
        return p["a"] * (1 - trait["x"])

    def eaten(env, p):
        return env.sum("N", lambda trait, n: attack(trait, p) * n)

    def prey(trait, env, p):
        loss = attack(trait, p) * env.total("P") / (1 + eaten(env, p))
        return 1 - p["cost"] * trait["x"] - env.total("N") - loss

    def predator(trait, env, p):
        return eaten(env, p) / (1 + eaten(env, p)) - p["d"]

    species = [
        ed.Species("N", prey, 0.3, {"x": ed.Trait(0.2, (0, 1))}),
        ed.Species("P", predator, 0.1),
    ]
    return ed.Model(species, time="continuous", params={"a": 5.0, "cost": 0.3, "d": 0.5})


def predator_lag(model):
    """The share of a cycle by which the predators follow the prey."""
    found = ed.attractor(model)
    run = ed.simulate(model, until=found.period, start=found, samples=501)
    prey, predators = (np.fft.rfft(run[name].values[:-1])[1] for name in "NP")
    return np.angle(prey / predators) / (2 * np.pi)


def test_evolving_defence_puts_cycles_out_of_phase():
    def field(t, y):
        N, P, x = y
        attack = 5 * (1 - x) / (1 + 5 * (1 - x) * N)
        gradient = 5 * P / (1 + 5 * (1 - x) * N) - 0.3
        return [N * (1 - 0.3 * x - N - attack * P), P * (attack * N - 0.5), 0.085 * gradient]

    model = ed.quantitative_genetics(defended_prey(), {"x": 0.085})
    start = {"N": 0.7, "P": 0.12, "x": 0.65}
    run = ed.simulate(model, until=100, start=start)
    exact = solve_ivp(field, (0, 100), list(start.values()), t_eval=run.time.values, **EXACT).y
    assert 0 < exact[2].min() and exact[2].max() < 1
    np.testing.assert_allclose([run.N, run.P, run.x], exact, rtol=1e-6)
    assert predator_lag(model.with_params(variance_x=0)) == pytest.approx(0.25, abs=0.02)
    assert predator_lag(model.with_params(variance_x=0.1, cost=0.1)) > 0.42


def test_cycles_that_touch_a_bound_are_recognised_in_a_survey():
    model = ed.quantitative_genetics(defended_prey(), {"x": 0.5}).with_params(cost=0.7)
    table = ed.survey(model, {"variance_x": [0.02, 0.1, 0.5]})
    assert (table.kind == "cycle").all()


def test_a_small_variance_gives_the_canonical_equation():
    model = ed.load_model("gaussian_competition")
    path = ed.evolve(model, {"x": 1.0}, until=2, density_weighted=False)
    fast = ed.quantitative_genetics(model.with_traits(x=1.0), {"x": 1.0})
    for V in 1e-2, 1e-3:
        end = ed.simulate(fast.with_params(variance_x=V), until=2 / V).x[-1]
        assert end == pytest.approx(path.x[-1].item(), rel=2 * V)


def test_on_a_cycle_with_one_class_it_ends_where_evolve_does():
    def growth(trait, env, p):
        return jnp.exp(2.3 - (trait["x"] - env.total("N")) ** 2 / 20 - env.total("N"))

    model = ed.Model(ed.Species("N", growth, 1.0, {"x": ed.Trait(1.5)}), time="discrete")
    path = ed.evolve(model, {"x": 1.5})
    found = ed.attractor(ed.quantitative_genetics(model, {"x": 1e-2}))
    assert found.kind == "cycle"
    assert found.mean["x"] == pytest.approx(path.x[-1].item(), rel=1e-3)


def life_cycle(x, N, time, xp):
    """Three stages in a ring, which makes the map's matrix imprimitive."""
    moves = xp.array([[0, 0, 40 * x / (1 + N)], [0.5 * (1 - x**2), 0, 0], [0, 0.3, 0]])
    return moves if time == "discrete" else moves - xp.diag(xp.array([0.5, 0.7 + x, 1.0]))


def staged(time):
    def growth(trait, env, p):
        return life_cycle(trait["x"], env.total("N").sum(), time, jnp)

    return ed.Model(ed.Species("N", growth, [1, 0.5, 0.2], {"x": ed.Trait(0.3, (0, 1))}), time=time)


def dominant(x, N, time):
    return eig(life_cycle(x, N, time, np))[0].real.max()


def test_classes_follow_the_dominant_eigenvalue():
    def field(t, y):
        N, x = y[:3].sum(), y[3]
        slope = (dominant(x + 1e-5, N, "continuous") - dominant(x - 1e-5, N, "continuous")) / 2e-5
        return [*life_cycle(x, N, "continuous", np) @ y[:3], 0.2 * slope]

    original = staged("continuous")
    model = ed.quantitative_genetics(original, {"x": 0.2})
    run = ed.simulate(model, until=10, samples=11)
    exact = solve_ivp(field, (0, 10), [1, 0.5, 0.2, 0.3], t_eval=run.time.values, rtol=1e-9).y
    np.testing.assert_allclose(run.x, exact[3], rtol=1e-5)
    # The strategy maximises x (1 − x²) / (0.7 + x).
    best = np.roots([2, 2.1, 0, -0.7]).real.max()
    assert ed.attractor(model).mean["x"] == pytest.approx(best, abs=1e-8)


@pytest.mark.filterwarnings("ignore:Species 'N' has classes")
def test_a_map_with_classes_follows_the_log_of_the_eigenvalue():
    run = ed.simulate(ed.quantitative_genetics(staged("discrete"), {"x": 0.1}), until=5)
    x = run.x.values[:-1]  # λ³ is proportional to x (1 − x²).
    np.testing.assert_allclose(np.diff(run.x), 0.1 * (1 - 3 * x**2) / (3 * x * (1 - x**2)))


def two_traits(time):
    def growth(trait, env, p):
        rate = 2 - env.total("N") - (trait["x"] - 1.5) ** 2 / 2 - (trait["y"] - 0.4) ** 2 / 2
        return rate if time == "continuous" else jnp.exp(rate / 2)

    traits = {"x": ed.Trait(0.1, (0, 1)), "y": ed.Trait(0.2, (-3, 3))}
    return ed.Model(ed.Species("N", growth, 1.0, traits), time=time)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_bound_cancels_the_correlated_response(time):
    matrix = np.array([[0.2, 0.1], [0.1, 0.3]])
    model = ed.quantitative_genetics(two_traits(time), ["y", "x"], covariance=matrix[::-1, ::-1])
    assert model.params == {"variance_x": 0.2, "variance_y": 0.3, "covariance_x_y": 0.1}
    step = 1e-6 if time == "continuous" else 1
    run = ed.simulate(model, until=step)
    moved = [(run[name][-1] - run[name][0]) / step for name in "xy"]
    np.testing.assert_allclose(moved, matrix @ [1.4, 0.2] / (1 + (time == "discrete")), rtol=1e-5)
    found = ed.attractor(model)
    assert [found.mean["x"], found.mean["y"]] == pytest.approx([1, 0.4], abs=1e-8)


def test_other_traits_stay_traits_and_their_morphs_share_the_variable():
    def growth(trait, env, p):
        crowd = env.sum("N", lambda other, n: jnp.exp(-((trait["y"] - other["y"]) ** 2)) * n)
        return 1 - crowd - (trait["x"] - trait["y"]) ** 2 / 20

    traits = {"x": ed.Trait(0.0), "y": ed.Trait(0.0)}
    model = ed.Model(ed.Species("N", growth, 1.0, traits), time="continuous")
    model = ed.quantitative_genetics(model, {"x": 1.0})
    morphs = np.array([-1.0, 0.5, 2.0])
    found = ed.attractor(model, {"y": morphs})
    assert list(model.traits) == ["y"]
    assert found.mean["x"] == pytest.approx(np.average(morphs, weights=found.mean["N"]))


def test_a_specialist_rests_where_its_trade_off_is_infinitely_steep():
    def growth(trait, env, p):
        return 1 - env.total("N") - 0.3 * jnp.sqrt(trait["x"])

    model = ed.Model(ed.Species("N", growth, 1.0, {"x": ed.Trait(0.3, (0, 1))}), time="continuous")
    found = ed.attractor(ed.quantitative_genetics(model, {"x": 0.1}))
    assert found.kind == "equilibrium"
    assert [found.mean["x"], found.mean["N"].item()] == pytest.approx([0, 1], abs=1e-9)


def harvested(jump):
    def growth(trait, env, p):
        return env["R"] - (trait["x"] - 0.6) ** 2 / 2

    traits = {"x": ed.Trait(0.1, (0, 1)), "y": ed.Trait(0.5)}
    return ed.Model(
        ed.Species("N", growth, 1.0, traits),
        variables=ed.Variable("R", lambda env, p: 1 - env["R"] - env.total("N"), 1.0),
        time="continuous",
        period=1,
        pulses=ed.Pulse(0.5, {"N": jump, "R": lambda env, p: 2 * env["R"]}),
    )


def test_pulses_and_variables_carry_over():
    original = harvested(lambda trait, env, p: trait["y"])
    found = ed.attractor(ed.quantitative_genetics(original, {"x": 0.5}))
    fixed = ed.attractor(original, {"x": 0.6})
    assert found.mean["x"] == pytest.approx(0.6)
    assert found.mean["R"] == pytest.approx(np.log(2))
    assert found.mean["N"] == pytest.approx(fixed.mean["N"])
    with pytest.raises(ed.ModelError, match="pulse of species 'N' depends on the trait 'y'"):
        ed.quantitative_genetics(original, {"y": 0.5})


def test_it_warns_where_the_gradient_is_not_the_long_run_one():
    with pytest.warns(UserWarning, match="has classes.*'cycle'"):
        ed.quantitative_genetics(ed.load_model("schreiber_saltzman"), {"mu": 0.1})
    with warnings.catch_warnings(action="error"):
        ed.quantitative_genetics(staged("continuous"), {"x": 0.1})

    def growth(trait, env, p):
        return jnp.where(env.t % 1 < trait["x"], 1, -0.1) - env.total("N")

    timed = ed.Model(ed.Species("N", growth, 1, {"x": ed.Trait(0.5)}), time="continuous", period=1)
    with pytest.warns(UserWarning, match="selection on that timing"):
        ed.quantitative_genetics(timed, {"x": 0.1})


def test_it_is_fixed_with_the_original_and_can_be_sent_to_a_cluster():
    cloudpickle, best = pytest.importorskip("cloudpickle"), [0.3]

    def growth(trait, env, p):
        return jnp.exp(1 - env.total("N") - (trait["x"] - best[0]) ** 2)

    original = ed.Model(ed.Species("N", growth, 1.0, {"x": ed.Trait(0.0)}), time="discrete")
    model = ed.quantitative_genetics(original, {"x": 0.1})
    copy = pickle.loads(cloudpickle.dumps(model))
    assert ed.attractor(copy).mean["x"] == pytest.approx(0.3)
    best[0] = 0.9
    assert ed.attractor(model).mean["x"] == pytest.approx(0.3)


@pytest.mark.parametrize(
    "variance, covariance, message",
    [
        (0.1, None, "dict of genetic variances"),
        ({}, None, "dict of genetic variances"),
        ({"z": 0.1}, None, "no trait named 'z'"),
        ({"x": -0.1}, None, "0 or more"),
        ({"x": np.inf}, None, "0 or more"),
        ({"x": [1, 2]}, None, "one finite number"),
        (["x", "x"], np.eye(2), "twice"),
        (None, np.eye(3), "2 × 2 matrix over x, y"),
        (None, [[1, 2], [2, 1]], "semidefinite"),
        ({"x": 1, "y": 2}, np.eye(2), "variance of 'y' is 2, but 1"),
    ],
)
def test_bad_variances_are_refused(variance, covariance, message):
    with pytest.raises(ed.ModelError, match=message):
        ed.quantitative_genetics(two_traits("discrete"), variance, covariance=covariance)


def test_two_species_share_no_genes_and_a_variance_stays_positive():
    rigid = ed.load_model("van_baalen_rigid")
    with pytest.raises(ed.ModelError, match="different species"):
        ed.quantitative_genetics(rigid, covariance=[[1, 0.5], [0.5, 1]])
    model = ed.quantitative_genetics(moving_optimum("discrete"), {"x": 0.1})
    with pytest.raises(ed.ModelError, match="variable 'x'"):
        ed.simulate(model.with_params(variance_x=-0.1), until=3)
