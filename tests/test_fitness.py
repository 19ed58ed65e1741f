"""Invasion fitness and gradients against closed forms, on awkward matrices and rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from zoo import MOVE, logistic, matrix_model, shipped, single

import evodyn as ed

flow, steps = matrix_model(3, "continuous"), matrix_model(3, "discrete")
quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def covers(estimate, truth, within):
    """The error bounds the true one, and is itself small."""
    slack = 1e-15 * (1 + np.abs(truth))
    return np.all(np.abs(estimate.value - truth) <= estimate.error + slack) and np.all(
        estimate.error < within
    )


def growth_rate(matrix, discrete):
    values = np.linalg.eigvals(matrix)
    return np.log(np.abs(values).max()) if discrete else values.real.max()


@quick
@given(st.integers(0, 10**6), st.booleans())
def test_random_matrices(seed, discrete):
    random = np.random.default_rng(seed)
    A, B = random.uniform(0.4, 1.5, (2, 3, 3))
    x, y = random.uniform(0.1, 0.9, 2)
    model = (steps if discrete else flow).with_params(A=A, B=B)
    found = ed.attractor(model, {"x": x})

    def exact(y):
        return growth_rate(A + y * B, discrete) - growth_rate(A + x * B, discrete)

    assert ed.invasion_fitness(found, {"x": x}).value == 0
    assert float(ed.invasion_fitness(found, {"x": y})) == pytest.approx(exact(y), abs=1e-12)
    slope = (exact(x + 1e-5) - exact(x - 1e-5)) / 2e-5
    assert float(ed.selection_gradient(found)["x"]) == pytest.approx(slope, rel=1e-8)
    order = random.permutation(3)
    relabelled = ed.attractor(
        model.with_params(A=A[order][:, order], B=B[order][:, order]), {"x": x}
    )
    assert relabelled.mean["N"] == pytest.approx(found.mean["N"][:, order], rel=1e-10)


@quick
@given(st.integers(0, 10**6))
def test_a_simulated_rare_mutant_grows_at_its_fitness(seed):
    random = np.random.default_rng(seed)
    model = shipped("holt_two_patch").with_params(
        r=random.uniform(0.3, 2, 2), K=random.uniform(10, 100, 2)
    )
    x, y = random.uniform(0.2, 2, 2)
    found = ed.attractor(model, {"eps": x})
    N = found.mean["N"][0]
    for order in ([0, 1], [1, 0]):
        start = {"N": np.array([N, 1e-20 * N])[order]}
        run = ed.simulate(model, {"eps": np.array([x, y])[order]}, until=100, start=start)
        rare = run.N.values[:, order.index(1)].sum(axis=-1)
        rate = np.log(rare[-1] / rare[-101]) / 10
        assert float(ed.invasion_fitness(found, {"eps": y})) == pytest.approx(rate, abs=1e-7)


def test_a_triennial_life_cycle():
    cycle = np.roll(np.eye(3), 1, axis=0)
    found = ed.attractor(steps.with_params(A=2 * cycle, B=cycle * [1, 0, 0]))
    assert found.kind == "cycle"
    assert found.period == 3
    assert covers(ed.invasion_fitness(found, {"x": 1}), np.log(3 / 2.5) / 3, 1e-10)
    assert covers(ed.selection_gradient(found)["x"], 1 / 7.5, 1e-9)


def test_a_reducible_matrix_gives_the_best_class():
    found = ed.attractor(flow.with_params(A=np.diag([2, 0.5, 0]), B=np.diag([-1, 1, 0])))
    assert found.mean["N"][0] == pytest.approx([1.5, 0, 0], abs=0, rel=1e-12)
    assert covers(ed.invasion_fitness(found, {"x": [0, 0.6, 0.9]}), [0.5, -0.1, -0.1], 1e-12)


def test_a_double_root_has_a_one_sided_gradient():
    move = np.array([[-1, 3, 0], [1, -4, 0], [0, 0, 0]])
    found = ed.attractor(flow.with_params(A=np.diag([1, 1, 0]), B=move), {"x": 0})
    assert covers(ed.selection_gradient(found)["x"], growth_rate(move[:2, :2], False), 1e-6)


SEASONS = np.array([[[1, 2], [0, -1]], [[-0.5, 0], [1.5, 0.5]], [[0.2, 0.1], [0.7, -2]]])


def seasonal(trait, env, p):
    phase = env.t % p["year"]
    season = (phase >= p["spring"]).astype(int) + (phase >= 1.5)
    crowding = p["c"] * jnp.sum(env.total("N")) * jnp.eye(2)
    return p["pace"] * jnp.asarray(SEASONS)[season] + trait["x"] * MOVE - crowding


def seasonal_rate(x, spring=0.4, year=2.0):
    product = np.eye(2)
    for matrix, length in zip(SEASONS, np.diff([0, spring, 1.5, year]), strict=True):
        product = expm((matrix + x * np.array(MOVE)) * length) @ product
    return growth_rate(product, True) / year


SEASONAL = {"spring": 0.4, "year": 2.0, "c": 1.0, "pace": 1.0}
seasons = single(
    seasonal, [1, 1], "continuous", SEASONAL,
    period=lambda p: p["year"], switches=lambda p: [p["spring"], 1.5],
)  # fmt: skip


def test_three_seasons_that_do_not_commute():
    found = ed.attractor(seasons)
    assert (found.kind, found.period) == ("cycle", 2)
    assert found.mean["N"].sum() == pytest.approx(seasonal_rate(0.5), rel=1e-9)
    assert covers(ed.invasion_fitness(found, {"x": 0}), seasonal_rate(0) - seasonal_rate(0.5), 1e-9)
    slope = (seasonal_rate(0.50001) - seasonal_rate(0.49999)) / 2e-5
    assert float(ed.selection_gradient(found)["x"]) == pytest.approx(slope, rel=1e-7)


def test_seasons_that_are_not_declared():
    found = ed.attractor(single(seasonal, [1, 1], "continuous", SEASONAL, period=2))
    assert covers(ed.invasion_fitness(found, {"x": 0}), seasonal_rate(0) - seasonal_rate(0.5), 1e-7)


def test_the_mean_follows_a_switch_time_and_the_period():
    def mean(times):
        return ed.attractor(seasons.with_params(spring=times[0], year=times[1])).mean["N"].sum()

    at = np.array([0.4, 2.0])
    slopes = [
        (seasonal_rate(0.5, *at + h) - seasonal_rate(0.5, *at - h)) / 2e-5 for h in 1e-5 * np.eye(2)
    ]
    assert np.asarray(jax.grad(mean)(at)) == pytest.approx(slopes, rel=1e-7)


def test_floquet_multipliers_beyond_the_range_of_a_float():
    def growth(trait, env, p):
        return 4000 * (trait["x"] - 0.5) + 1 + 0.5 * jnp.sin(2 * jnp.pi * env.t) - env.total("N")

    found = ed.attractor(single(growth, 1, "continuous", period=1))
    assert covers(ed.invasion_fitness(found, {"x": [0, 1]}), [-2000, 2000], 1e-6)


def test_a_kink_in_the_trait_is_covered_by_the_error():
    model = single(lambda t, env, p: 1 - jnp.abs(t["x"] - 0.5) - env.total("N"), 1, "continuous")
    gradient = ed.selection_gradient(ed.attractor(model))["x"]
    assert abs(gradient.value) < 1e-6
    assert gradient.error == pytest.approx(1, rel=1e-3)
    assert covers(ed.selection_gradient(ed.attractor(model, {"x": 0.500001}))["x"], -1, 1e-6)


def test_a_season_whose_length_is_the_trait():
    def growth(trait, env, p):
        return jnp.where(env.t % 1 < trait["x"], 3, -1) - env.total("N")

    found = ed.attractor(single(growth, 1, "continuous", period=1))
    assert covers(ed.invasion_fitness(found, {"x": 0.6}), 0.4, 1e-7)
    assert covers(ed.selection_gradient(found)["x"], 4, 1e-2)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-12), (0, 1e12), (1e6, 1)])
def test_the_units_of_a_trait(origin, unit):
    def growth(trait, env, p):
        return 2 - ((trait["x"] - p["origin"]) / p["unit"]) ** 2 - env.total("N")

    trait = origin + 0.5 * unit, (origin, origin + unit)
    model = single(growth, 1, "continuous", {"origin": origin, "unit": unit}, trait)
    assert covers(ed.selection_gradient(ed.attractor(model))["x"], -1 / unit, 1e-8 / unit)


def test_error_bars_under_noise_cover_the_truth():
    def rate(g):
        return 0.5 * np.log(0.8 * (1 - g) + 10 * g) + 0.5 * np.log(0.8 * (1 - g))

    hits = 0
    for seed in range(60):
        found = ed.attractor(shipped("seed_bank"), seed=seed)
        estimate = ed.invasion_fitness(found, {"g": 0.31})
        hits += abs(estimate.value - rate(0.31) + rate(0.3)) <= estimate.error
    assert hits >= 52  # 57 are expected, and fewer than 52 once in 400 times


def test_error_bars_under_chaos_cover_the_truth():
    def growth(trait, env, p):
        N = env.total("N")
        return 4 * (1 - N) * jnp.exp(0.05 * (trait["x"] - 0.5) * N)

    model, hits = single(growth, 0.3, "discrete"), 0
    for seed in range(40):
        estimate = ed.selection_gradient(ed.attractor(model, seed=seed))["x"]
        hits += abs(estimate.value - 0.025) <= estimate.error  # N has the arcsine law, mean 1/2
    assert hits >= 34


def test_there_is_no_derivative_through_chaos():
    with pytest.raises(ed.ConvergenceError, match="no derivative"):
        jax.grad(lambda x: ed.attractor(logistic, {"x": x}).mean["N"][0])(3.9)


def test_many_patches():
    random = np.random.default_rng(1)
    A, B = random.uniform(0, 0.1, (2, 30, 30))
    found = ed.attractor(matrix_model(30, "continuous").with_params(A=A, B=B))
    exact = growth_rate(A + B, False) - growth_rate(A + 0.5 * B, False)
    assert float(ed.invasion_fitness(found, {"x": 1})) == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("links", [np.ones((4, 4)), np.triu(np.ones((4, 4))), np.eye(4)])
def test_a_floquet_exponent_is_that_of_the_whole_monodromy_matrix(links):
    """The patches are all joined, joined one way, or apart."""
    phases, mutants = np.array([0, 1, 2.5, 4]), np.array([0, 1e-6, 0.1, 3])

    def matrix(x, density, t, links, xp):
        local = 2 + 4 * xp.sin(2 * np.pi * t + phases) - density
        return xp.diag(local - x * links.sum(0)) + x * links

    def growth(trait, env, p):
        return matrix(trait["x"], env.total("N"), env.t, p["links"], jnp)

    def field(t, z):
        density, columns = z[:4], z[4:].reshape(-1, 4, 4)
        moved = [
            matrix(x, density, t, links, np) @ u for x, u in zip(mutants, columns, strict=True)
        ]
        return np.append(matrix(0.3, density, t, links, np) @ density, moved)

    z = np.ones(4)
    for _ in range(30):
        z = np.append(z[:4], [np.eye(4)] * len(mutants))
        z = solve_ivp(field, (0, 1), z, "DOP853", rtol=1e-13, atol=1e-16).y[:, -1]
    expected = np.log(np.abs(np.linalg.eigvals(z[4:].reshape(-1, 4, 4))).max(1))
    species = ed.Species("N", growth, np.ones(4), {"x": ed.Trait(0.3, (0, 5))})
    model = ed.Model(species, params={"links": links}, time="continuous", period=1)
    found = ed.invasion_fitness(ed.attractor(model), {"x": mutants})
    assert (abs(found.value - expected) <= found.error + 1e-11).all() and found.error.max() < 1e-8
