"""Quantitative genetics, against SciPy, closed forms and the canonical equation."""

import pickle
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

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


def nearby_types(matrix, x, n, u, multiplies):
    """The selection and the change of u, with ∂G/∂x by a complex step."""
    g, slope, f = matrix(x), matrix(x + 1e-30j).imag / 1e-30, n / n.sum()
    push, growth = slope @ f + g @ u, (g @ f).sum()
    if multiplies:
        return push.sum() / growth, (push - push.sum() / growth * g @ f) / growth
    return push.sum(), push - growth * u - push.sum() * f


def test_a_flow_with_classes_against_scipy():
    def field(t, y):
        n, u, x = y[:3], y[3:6], y[6]
        matrix = lambda x: life_cycle(x, n.sum(), "continuous", np)  # noqa: E731
        selection, change = nearby_types(matrix, x, n, u, False)
        return [*matrix(x) @ n, *change, 0.2 * selection]

    model = ed.quantitative_genetics(staged("continuous"), {"x": 0.2})
    run = ed.simulate(model, until=10, samples=11, start={"N": [0, 0, 2]})
    exact = solve_ivp(field, (0, 10), [0, 0, 2, 0, 0, 0, 0.3], t_eval=run.time.values, **EXACT).y
    np.testing.assert_allclose(run.x, exact[6], rtol=1e-7)
    # The strategy maximises x (1 − x²) / (0.7 + x).
    best = np.roots([2, 2.1, 0, -0.7]).real.max()
    assert ed.attractor(model).mean["x"] == pytest.approx(best, abs=1e-8)


def test_results_show_only_the_users_own_names(tmp_path):
    model = ed.quantitative_genetics(staged("continuous"), {"x": 0.2})
    found = ed.attractor(model)
    run = ed.simulate(model, until=5, start=found)
    np.testing.assert_allclose(run.x, found.mean["x"], rtol=1e-8)  # The start keeps u.
    assert [one.name for one in model.variables] == ["x"]
    assert list(found.mean) == list(found.mean_error) == list(run.data_vars) == ["N", "x"]
    assert "selection" not in repr(found) and len(ed.plot(run).axes) == 2
    ed.save(found, tmp_path / "found.nc")
    assert ed.load(tmp_path / "found.nc")["x"] == found.mean["x"]
    assert len(ed.attractors(model, starts=4)) == 1
    with pytest.raises(ed.ModelError, match=r"Choose from: N, x\.$"):
        ed.simulate(model, until=1, start={"y": 1})


def test_a_map_with_classes_against_numpy():
    run = ed.simulate(ed.quantitative_genetics(staged("discrete"), {"x": 0.01}), until=12)
    n, u, x = np.array([1, 0.5, 0.2]), np.zeros(3), 0.3
    for ours in run.x.values:
        assert ours == pytest.approx(x, rel=1e-12)
        matrix = lambda x, N=n.sum(): life_cycle(x, N, "discrete", np)  # noqa: E731, B008
        selection, u = nearby_types(matrix, x, n, u, True)
        n, x = matrix(x) @ n, x + 0.01 * selection


MOVE = np.array([[-1.0, 1.0], [1.0, -1.0]])


def seasons(x, n, t, xp, y=0.0):
    """Two patches whose seasons alternate, and are best used by different values of x."""
    wave = 2 * xp.sin(xp.pi * t) * np.array([1, -0.5])
    cost = (x - y - np.array([0.1, 0.9])) ** 2
    return xp.diag(1 + wave - cost - n) + 0.4 * MOVE


def migration(x, xp):
    return xp.array([[1 - x / 2, 0.1], [0.4 * x, 0.9]])


def seasonal(pulsed=False):
    def growth(trait, env, p):
        return seasons(trait["x"], env.total("N"), env.t, jnp)

    pulse = ed.Pulse(2, {"N": lambda trait, env, p: migration(trait["x"], jnp)})
    species = ed.Species("N", growth, [1, 0.5], {"x": ed.Trait(0.45, (0, 1))})
    return ed.Model(species, time="continuous", period=2, pulses=[pulse] * pulsed)


def seasonal_gradient(x, pulsed):
    """Of the Floquet exponent of a mutant, once the resident has settled."""

    def year(n, mutant):
        def field(t, y):
            rare = seasons(mutant, y[:2], t, np) @ y[2:].reshape(2, 2)
            return [*seasons(x, y[:2], t, np) @ y[:2], *rare.ravel()]

        end = solve_ivp(field, (0, 2), [*n, 1, 0, 0, 1], method="DOP853", rtol=1e-9).y[:, -1]
        own, other = (migration(one, np) if pulsed else np.eye(2) for one in (x, mutant))
        return own @ end[:2], np.log(
            np.linalg.eigvals(other @ end[2:].reshape(2, 2)).real.max()
        ) / 2

    n = np.ones(2)
    for _ in range(12):
        n = year(n, x)[0]
    return (year(n, x + 1e-3)[1] - year(n, x - 1e-3)[1]) / 2e-3


@pytest.mark.parametrize("pulsed", [False, True])
def test_under_forcing_slow_evolution_ends_at_the_strategy(pulsed):
    best = brentq(seasonal_gradient, 0.2, 0.8, (pulsed,), xtol=1e-6)
    found = ed.attractor(ed.quantitative_genetics(seasonal(pulsed), {"x": 1e-3}))
    assert found.kind == "cycle" and found.reason == ""
    assert found.mean["x"] == pytest.approx(best, abs=2e-4)


def test_pulses_with_classes_against_scipy():
    def field(t, y):
        n, u, x = y[:2], y[2:4], y[4]
        selection, change = nearby_types(lambda x: seasons(x, n, t, np), x, n, u, False)
        return [*seasons(x, n, t, np) @ n, *change, 0.3 * selection]

    run = ed.simulate(ed.quantitative_genetics(seasonal(True), {"x": 0.3}), until=6)
    y = [1, 0.5, 0, 0, 0.45]
    for before, after in zip(run.x_before.values, run.x_after.values, strict=True):
        y = solve_ivp(field, (0, 2), y, **EXACT).y[:, -1]
        selection, u = nearby_types(lambda x: migration(x, np), y[4], y[:2], y[2:4], True)
        assert [before, after] == pytest.approx([y[4], y[4] + 0.3 * selection], rel=1e-7)
        y = [*migration(y[4], np) @ y[:2], *u, y[4] + 0.3 * selection]


def test_each_morph_has_its_own_nearby_types():
    """Three morphs, which the engine pads to four, and two correlated traits."""
    morphs, covariance = np.array([-0.3, 0.0, 0.2]), np.array([[0.2, 0.05], [0.05, 0.1]])

    def matrix(x, d, y, n, t, xp):
        return seasons(x, n, t, xp, y) + d**2 * MOVE

    def growth(trait, env, p):
        return matrix(trait["x"], trait["d"], trait["y"], env.total("N"), env.t, jnp)

    def field(t, state):
        (n, u, v), (x, d) = state[:18].reshape(3, 3, 2), state[18:]
        changes, mean = np.zeros((3, 3, 2)), np.zeros(2)
        for m, y in enumerate(morphs):
            g = partial(matrix, y=y, n=n.sum(0), t=t, xp=np)
            on_x, changes[1, m] = nearby_types(partial(g, d=d), x, n[m], u[m], False)
            on_d, changes[2, m] = nearby_types(partial(g, x), d, n[m], v[m], False)
            changes[0, m] = g(x, d) @ n[m]
            mean += n[m].sum() / n.sum() * np.array([on_x, on_d])
        return [*changes.ravel(), *covariance @ mean]

    traits = {"x": ed.Trait(0.4, (-2, 2)), "y": ed.Trait(0.0), "d": ed.Trait(0.5)}
    model = ed.Model(ed.Species("N", growth, [1.5, 0.3], traits), time="continuous", period=2)
    model = ed.quantitative_genetics(model, ["x", "d"], covariance=covariance)
    run = ed.simulate(model, {"y": morphs}, until=6, samples=7)
    start = [*[0.5, 0.1] * 3, *[0] * 12, 0.4, 0.5]
    exact = solve_ivp(field, (0, 6), start, t_eval=run.time.values, **EXACT).y
    np.testing.assert_allclose([run.x, run.d], exact[18:], rtol=1e-7)
    with pytest.raises(ed.ModelError, match="only some traits"):
        ed.individuals(model, until=1, size=100, mutation_rate=0, mutation_sd=0.1)


def test_slow_dispersal_on_a_cycle_ends_near_the_strategy():
    """That is 0.10091. The gradient of G's dominant eigenvalue takes dispersal to 0."""
    model = ed.load_model("schreiber_saltzman").with_traits(mu=0.1)
    run = ed.simulate(ed.quantitative_genetics(model, {"mu": 1e-4}), until=20_000, samples=1001)
    assert run.mu[-200:].mean() == pytest.approx(0.10097, abs=1e-4)


def overcompensating(x, n, xp):
    adults = xp.array([[0, 60 * x * xp.exp(-n.sum())], [0.5, 0]])
    return adults + xp.array([[0.1, 0], [0, 0.4 * (1 - x**2)]]) - xp.array([[0, 0], [x**2, 0]]) / 2


def test_on_a_cycle_of_a_map_it_ends_at_the_strategy():
    def gradient(x):
        n, rare, logs = np.ones(2), np.ones((2, 2)), np.zeros(2)
        for step in range(800):
            rare = [
                overcompensating(x + h, n, np) @ m for h, m in zip((1e-5, -1e-5), rare, strict=True)
            ]
            totals, n = np.sum(rare, axis=1), overcompensating(x, n, np) @ n
            rare, logs = rare / totals[:, None], logs + np.log(totals) * (step >= 400)
        return logs[0] - logs[1]

    def growth(trait, env, p):
        return overcompensating(trait["x"], env.total("N"), jnp)

    model = ed.Model(ed.Species("N", growth, [1, 1], {"x": ed.Trait(0.5, (0, 1))}), time="discrete")
    found = ed.attractor(ed.quantitative_genetics(model, {"x": 1e-4}))
    assert found.kind == "cycle"
    assert found.mean["x"] == pytest.approx(brentq(gradient, 0.4, 0.7), abs=1e-4)


def patches():
    def growth(trait, env, p):
        return jnp.diag(p["r"] - (trait["x"] - 0.5) ** 2 - env.total("N")) + trait["d"] * MOVE

    traits = {"x": ed.Trait(0.3, (0, 1)), "d": ed.Trait(0.3, (0, 1))}
    species = ed.Species("N", growth, [1, 1], traits)
    return ed.Model(species, time="continuous", params={"r": [2.0, 1.0]})


def test_the_trait_of_an_absent_species_keeps_evolving():
    """At these frequencies, which the engine does not follow, u alone would grow without limit."""
    model = ed.quantitative_genetics(patches(), {"x": 0.2}).with_params(r=[-3.0, 1.0])
    found = ed.attractor(model, start={"N": [0, 0]})
    assert found.kind == "extinct" and found.mean["x"] == pytest.approx(0.5)
    assert ed.attractor(model.with_params(r=[-3.0, -1.0])).kind == "extinct"


def test_dispersal_between_constant_patches_is_lost():
    """Hastings (1983). The classes then no longer mix."""
    found = ed.attractor(ed.quantitative_genetics(patches().with_traits(x=0.5), {"d": 0.1}))
    assert found.kind == "equilibrium"
    assert [found.mean["d"], *found.mean["N"][0]] == pytest.approx([0, 2, 1], abs=1e-6)


def test_classes_that_never_mix_share_the_variable_by_their_densities():
    best = np.array([0.2, 0.8])

    def growth(trait, env, p):
        return jnp.diag(np.array([2, 1]) - (trait["x"] - best) ** 2 - env.total("N"))

    species = ed.Species("N", growth, [1, 1], {"x": ed.Trait(0.3, (0, 1))})
    found = ed.attractor(
        ed.quantitative_genetics(ed.Model(species, time="continuous"), {"x": 0.05})
    )
    assert found.kind == "equilibrium"
    assert found.mean["x"] == pytest.approx(np.average(best, weights=found.mean["N"][0]))


def test_habitats_with_stages_lose_their_dispersal():
    """Each habitat then has the equilibrium of the life cycle alone, at its own crowding."""
    x, crowding = np.roots([2, 2.1, 0, -0.7]).real.max(), np.array([1, 2])

    def growth(trait, env, p):
        totals = crowding * env.total("N").reshape(2, 3).sum(axis=1)
        local = [life_cycle(trait["x"], total, "continuous", jnp) for total in totals]
        return jax.scipy.linalg.block_diag(*local) + trait["d"] * np.kron(MOVE, np.eye(3))

    traits = {"x": ed.Trait(0.4, (0, 1)), "d": ed.Trait(0.05, (0, 1))}
    model = ed.Model(ed.Species("N", growth, np.ones(6), traits), time="continuous")
    found = ed.attractor(ed.quantitative_genetics(model, {"x": 0.05, "d": 0.05}))
    assert found.kind == "equilibrium"
    assert [found.mean["x"], found.mean["d"]] == pytest.approx([x, 0], abs=1e-6)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_generated_models_rest_where_the_dominant_eigenvalue_peaks(time):
    def matrix(x, N, p, xp):
        rates = p["moves"] * xp.exp(-((x - p["best"]) ** 2))
        return rates / (1 + N) if time == "discrete" else rates - (1 + N) * np.eye(3)

    def growth(trait, env, p):
        return matrix(trait["x"], env.total("N").sum(), p, jnp)

    def slope(x, p):
        roots = np.linalg.eigvals(matrix(x + 1e-6j, 0, p, np))
        return roots[roots.real.argmax()].imag

    random, ones = np.random.default_rng(26), np.ones((3, 3))
    species = ed.Species("N", growth, np.ones(3), {"x": ed.Trait(0.0, (-2, 2))})
    model = ed.Model(species, time=time, params={"moves": ones, "best": ones})
    model = ed.quantitative_genetics(model, {"x": 0.05})
    for _ in range(8):
        p = {"moves": random.uniform(0.5, 2, (3, 3)), "best": random.uniform(-0.5, 0.5, (3, 3))}
        found = ed.attractor(model.with_params(**p))
        assert found.mean["x"] == pytest.approx(brentq(slope, -1, 1, (p,)), abs=1e-7)


def test_two_year_classes_keep_their_equilibrium():
    """G is imprimitive, and the square of its dominant eigenvalue is proportional to x (1 − x²)."""

    def growth(trait, env, p):
        x, (young, old) = trait["x"], env.total("N")
        births, survival = 20 * x * jnp.exp(-old - young / 5), (1 - x**2) * jnp.exp(-0.3 * young)
        return jnp.array([[0, births], [0.8 * survival, 0]])

    species = ed.Species("N", growth, [1, 0.7], {"x": ed.Trait(0.5, (0, 1))})
    found = ed.attractor(ed.quantitative_genetics(ed.Model(species, time="discrete"), {"x": 0.05}))
    assert found.kind == "equilibrium" and found.mean["x"] == pytest.approx(3**-0.5)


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


def test_a_pulse_selects_on_a_species_with_one_class():
    """The strategy maximises log x + log(1.4 − x) − (x − 0.6)² / 2."""
    original = harvested(lambda trait, env, p: 2 * trait["x"] * (1.4 - trait["x"]))
    best = brentq(lambda x: 1 / x - (x - 0.6) - 1 / (1.4 - x), 0.1, 1)
    found = ed.attractor(ed.quantitative_genetics(original.with_traits(x=0.6), {"x": 1e-3}))
    assert found.mean["x"] == pytest.approx(best, abs=1e-4)


def switched(gain, **options):
    def growth(trait, env, p):
        return 1 + gain(trait, env, p) - trait["x"] ** 2 - env.total("N")

    species = ed.Species("N", growth, 1.0, {"x": ed.Trait(0.5, (0, 1)), "y": ed.Trait(0.5)})
    return ed.Model(species, time="continuous", params={"a": 0.0}, period=1, **options)


@pytest.mark.parametrize(
    "gain, options",
    [
        (lambda trait, env, p: jnp.where(env.t % 1 < trait["x"], 1, -0.1), {}),
        (lambda trait, env, p: (env.t - trait["x"]) % 1, {}),
        (lambda trait, env, p: 1e-3 * (env.total("N") > 500 * (1 + trait["x"])), {}),
        (lambda trait, env, p: p["a"] * (env.t % 1 < trait["x"]), {}),
        (
            lambda trait, env, p: 1.0 * (env.noise.sum() > trait["x"]),
            {"noise": ed.ColouredNoise(1)},
        ),
    ],
)
def test_a_trait_that_times_a_jump_is_refused(gain, options):
    with pytest.raises(ed.ModelError, match=r"'x' sets the time .* 'N' jumps \(line \d+ of test_"):
        ed.quantitative_genetics(switched(gain, **options), {"x": 0.1})


@pytest.mark.parametrize(
    "gain, best",
    [
        (lambda trait, env, p: -jnp.maximum(env.t % 1 - trait["x"], 0), 1 / 3),
        (lambda trait, env, p: jnp.where(env.t % 1 < trait["x"], env.t % 1, trait["x"]), 1 / 3),
        (lambda trait, env, p: trait["x"] * (env.t % 1 < trait["y"]), 1 / 4),
    ],
)
def test_a_kink_and_a_jump_that_another_trait_times_are_followed(gain, best):
    found = ed.attractor(ed.quantitative_genetics(switched(gain), {"x": 1e-3}))
    assert found.mean["x"] == pytest.approx(best, abs=1e-4)


def test_white_noise_must_leave_the_frequencies_of_classes_alone():
    def noisy(volatility):
        species = replace(patches().species[0], volatility=volatility)
        return ed.Model(species, time="continuous", params={"r": [2, 1]}, noise=ed.WhiteNoise(2))

    ed.quantitative_genetics(noisy([0.1, 0.2]), {"x": 0.1})
    with pytest.raises(ed.ModelError, match="classes of species 'N' differ in their volatility"):
        ed.quantitative_genetics(noisy(0.1 * np.eye(2)), {"x": 0.1})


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


@pytest.mark.parametrize("cue", ["N", "e"])
def test_a_threshold_that_a_trait_sets_in_a_map_is_refused(cue):
    """Selection on how often it is crossed is in no derivative of G."""
    text = """
        N[i](t+1) = N[i] * exp(3 * (1 - N) + 0.1 * e + {})
        noise e = normal(0, 1); species N = 0.5; trait x = 0.5 in [0, 1]"""
    jumping = ed.Model.from_equations(text.format(f"if({cue} > x[i], 0.1, 0)"))
    with pytest.raises(ed.ModelError, match="'x' sets the time at which the growth of species 'N'"):
        ed.quantitative_genetics(jumping, {"x": 0.1})
    bending = ed.Model.from_equations(text.format(f"if({cue} > x[i], 0.1 * ({cue} - x[i]), 0)"))
    assert "variance_x" in ed.quantitative_genetics(bending, {"x": 0.1}).params
