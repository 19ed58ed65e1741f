"""Models in space, against closed forms, Chebyshev collocation and `solve_bvp`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp
from scipy.optimize import brentq

import evodyn as ed

UNIT = ed.Space("z", (0, 1))
REFERENCE = 1e-10  # the error of a collocation, or of a root


def single(change, default, bounds, space=UNIT, time="continuous", density=1.0, **options):
    """One species N with one trait x."""
    own = {name: options.pop(name) for name in ("profile", "in_space") if name in options}
    traits = {"x": ed.Trait(default, bounds)}
    species = ed.SpatialSpecies("N", change, density, traits, space=space, **own)
    return ed.Model(species, time=time, **options)


def assert_within_bar(found, exact, aim, reference=REFERENCE):
    value, error = found
    assert np.all(np.abs(value - exact) <= error + reference)
    assert np.all(error < aim)


def total(found, name="N"):
    return found.mean[name], found.mean_error[name]


def estimate(found):
    return found.value, found.error


def closed_chebyshev(count, low=0.0, high=1.0):
    """The inner nodes, the weights of an integral, and the Laplacian with no flux at the ends."""
    x = np.cos(np.pi * np.arange(count + 1) / count)
    signs = np.r_[2, np.ones(count - 1), 2] * (-1.0) ** np.arange(count + 1)
    first = np.outer(signs, 1 / signs) / (x[:, None] - x + np.eye(count + 1))
    first = (first - np.diag(first.sum(1))) * -2 / (high - low)
    ends = [0, count]
    whole = np.eye(count + 1)[:, 1:-1]
    whole[ends] = -np.linalg.solve(first[np.ix_(ends, ends)], first[ends, 1:-1])
    moments = [2 / (1 - k**2) if k % 2 == 0 else 0 for k in range(count + 1)]
    weights = np.linalg.solve(np.polynomial.chebyshev.chebvander(x, count).T, moments)
    z = low + (high - low) * (1 - x[1:-1]) / 2
    return z, weights @ whole * (high - low) / 2, (first @ first @ whole)[1:-1]


def logistic_rest(growth, movement):
    n = np.full(len(growth), growth.max())
    for _ in range(40):
        n -= np.linalg.solve(movement + np.diag(growth - 2 * n), movement @ n + n * (growth - n))
    return n


def rightmost(matrix):
    return np.linalg.eigvals(matrix).real.max()


def followed(change, span, start, **options):
    return solve_ivp(change, span, start, "LSODA", rtol=1e-11, atol=1e-13, **options)


# Equilibria.


def gradient(n, trait, env, p):
    space = env.space
    growth = 1 - (trait["x"] - space.z) ** 2 - env.total("N")
    return n * growth + space.diffusion(p["D"], n)


@pytest.fixture(scope="module")
def cline():
    return single(gradient, 0.3, (-1, 1), ed.Space("z", (-1, 1)), params={"D": 0.01})


def test_local_adaptation_branches_where_collocation_says(cline):
    z, weights, laplacian = closed_chebyshev(60, -1, 1)

    def slope(x):
        n = logistic_rest(1 - (x - z) ** 2, 0.01 * laplacian)
        values, vectors = np.linalg.eig(np.diag(1 - (x - z) ** 2 - n) + 0.01 * laplacian.T)
        value = vectors[:, values.real.argmax()].real
        return value @ (2 * (z - x) * n) / (value @ n)

    strategy = ed.singular_strategy(cline, {"x": 0.3})
    assert strategy.label == "branching"
    assert strategy.traits["x"] == pytest.approx(brentq(slope, 0.1, 0.3, xtol=1e-12), abs=1e-8)

    found, mutants = ed.attractor(cline), np.array([-1, -0.2, 0.31, 1])
    n = logistic_rest(1 - (0.3 - z) ** 2, 0.01 * laplacian)
    exact = [rightmost(np.diag(1 - (x - z) ** 2 - n) + 0.01 * laplacian) for x in mutants]
    assert_within_bar(estimate(ed.invasion_fitness(found, {"x": mutants})), exact, 1e-6)
    assert_within_bar(estimate(ed.selection_gradient(found)["x"]), slope(0.3), 1e-6)
    assert_within_bar(total(found), weights @ n, 1e-6)
    assert np.abs(found.distribution("N").interp(z=z) - n).max() < 1e-5


def test_a_distribution_is_drawn_and_saved(cline, tmp_path):
    found = ed.attractor(cline, {"x": [-0.5, 0.5]})
    spread = found.distribution("N")
    assert spread.dims == ("morph", "z") and spread.min() >= 0
    assert spread.integrate("z").values == pytest.approx(found.mean["N"], rel=1e-6)
    assert spread[0].values == pytest.approx(spread[1].values[::-1], abs=1e-6)  # by symmetry
    ed.save(found, tmp_path / "found.nc")
    assert np.array_equal(ed.load(tmp_path / "found.nc").distribution_N, spread)
    figure = ed.plot(found)
    assert [line.get_label() for line in figure.axes[0].lines] == ["$x$ = -0.5", "$x$ = 0.5"]
    plt.close(figure)


def test_the_slower_disperser_wins():
    """After Hastings (1983). A type that stays put has the rate of its best place."""

    def change(n, trait, env, p):
        space = env.space
        return n * (1 + 0.8 * jnp.cos(np.pi * space.z) - env.total("N")) + space.diffusion(
            trait["x"], n
        )

    model, (z, weights, laplacian) = single(change, 0.1, (0, 1)), closed_chebyshev(30)
    found = ed.attractor(model, {"x": [0.1, 0.101]})
    n = logistic_rest(1 + 0.8 * np.cos(np.pi * z), 0.1 * laplacian)
    assert_within_bar(total(found), [weights @ n, 0], 1e-6)
    at_end = np.polynomial.Chebyshev.fit(z, n, 20)(0)
    assert_within_bar(estimate(ed.invasion_fitness(found, {"x": 0})), 1.8 - at_end, 1e-6, 1e-8)


def test_a_type_that_hardly_moves_finds_the_better_of_two_places():
    """Beside each peak the habitat is a parabola, in which the mode is a Gaussian."""
    wave, top, tilt = 4.6 * np.pi, 1.2 / 7, 2e-3

    def change(n, trait, env, p):
        z = env.space.z
        return n * (jnp.cos(wave * (z - top)) + tilt * z - 2) + env.space.diffusion(trait["x"], n)

    second = -1 + tilt * (top + 2 * np.pi / wave) + (tilt / wave) ** 2 / 2
    found = ed.invasion_fitness(ed.attractor(single(change, 1, (0, 1))), {"x": 1e-9})
    # The next term of the series is wave² D / 16.
    assert_within_bar(estimate(found), second - wave * np.sqrt(1e-9 / 2), 1e-6, 2e-8)


@pytest.fixture(scope="module")
def river():
    def change(n, trait, env, p):
        space = env.space
        return (
            n * (1 - env.total("N")) + space.diffusion(trait["x"], n) + space.advection(p["v"], n)
        )

    space = ed.Space("z", (0, lambda p: p["L"]), ends="absorbing")
    return single(change, 1.0, (1e-5, 10), space, params={"L": 2.0, "v": 1.0})


def test_the_critical_length_of_a_river(river):
    """Speirs and Gurney (2001): a rare type grows at 1 − v²/4D − Dπ²/L²."""
    critical = np.pi / np.sqrt(0.75)
    lengths = critical * np.array([1 - 1e-6, 1 + 1e-6])
    assert ed.survey(river, {"L": lengths}).kind.values.tolist() == ["extinct", "equilibrium"]
    empty, d = ed.attractor(river), np.array([5, 1, 0.1, 0.01])
    exact = 1 - 1 / (4 * d) - d * np.pi**2 / 4
    assert_within_bar(estimate(ed.invasion_fitness(empty, {"x": d})), exact, 1e-6, 1e-13)


def test_a_current_that_no_mesh_can_follow_has_a_bar_that_says_so(river):
    found = ed.invasion_fitness(ed.attractor(river), {"x": 1e-4})
    assert abs(found.value + 2499) < found.error and found.value < 0


def test_a_step_in_the_habitat_has_thin_layers_and_a_derivative():
    def change(n, trait, env, p):
        space = env.space
        growth = jnp.where(space.z < p["c"], 1, -2) - space.integral(env.total("N"))
        return n * growth + space.diffusion(trait["x"], n)

    def rate(d, c=0.3):
        """A cosine on one side meets a cosh on the other."""

        def gap(s):
            k, q = np.sqrt((1 - s) / d), np.sqrt((s + 2) / d)
            return k * np.sin(k * c) - q * np.tanh(q * (1 - c)) * np.cos(k * c)

        return brentq(gap, max(-2, 1 - d * (np.pi / 2 / c) ** 2), 1, xtol=1e-15)

    model = single(change, 0.02, (1e-6, 1), params={"c": 0.3})
    found, d = ed.attractor(model), np.array([1e-5, 1e-3, 1])
    assert_within_bar(total(found), rate(0.02), 1e-6)
    exact = np.array(list(map(rate, d))) - rate(0.02)
    assert_within_bar(estimate(ed.invasion_fitness(found, {"x": d})), exact, 1e-6)
    with jax.enable_x64(True):
        slope = jax.grad(lambda c: ed.attractor(model.with_params(c=c)).mean["N"][0])(0.3)
    assert slope == pytest.approx((rate(0.02, 0.30001) - rate(0.02, 0.29999)) / 2e-5, rel=1e-7)


def test_a_water_column_with_shading_and_liebigs_law():
    """After Klausmeier and Litchman (2001). The nutrient is held at 3 at the bottom."""

    def limited(r, shade, z, xp):
        light = xp.exp(-3 * z - shade)
        return xp.minimum(r / (0.5 + r), light / (0.1 + light))

    def uptake(env):
        space = env.space
        shade = space.kernel(space.y < space.z[:, None], env.total("N"))
        return limited(env["R"], shade, space.z, jnp)

    def algae(n, trait, env, p):
        return (
            n * (uptake(env) - 0.2)
            + env.space.diffusion(0.01, n)
            + env.space.advection(trait["x"], n)
        )

    def nutrient(env, p):
        mixing = env.space.diffusion(0.05, env["R"] - 3, ends=("closed", "absorbing"))
        return mixing - uptake(env) * env.total("N")

    def equations(z, u):
        n, flux, r, rise, shade = u
        mu = limited(r, shade, z, np)
        return [(0.01 * n - flux) / 0.01, n * (mu - 0.2), rise, mu * n / 0.05, n]

    found = ed.attractor(
        single(algae, 0.01, (-1, 1), variables=ed.SpatialVariable("R", nutrient, 1, space=UNIT))
    )
    z = np.linspace(0, 1, 200)
    n, r = (found.distribution(name).interp(z=z).values.ravel().round(1) for name in "NR")
    guess = np.array([n, 0 * z, r, np.gradient(r, z), np.cumsum(n) / 200])
    exact = solve_bvp(
        equations,
        lambda a, b: [a[1], b[1], a[3], b[2] - 3, a[4]],
        z,
        guess,
        tol=1e-8,
        max_nodes=20_000,
    )
    assert exact.success
    assert_within_bar(total(found), exact.y[4, -1], 1e-6, 1e-8)


def test_hosts_are_conserved_beside_a_class_that_has_no_place():
    """With even rates, the totals are those of a model with no space. Class 2 is isolated."""

    def change(n, trait, env, p):
        space = env.space
        caught = trait["x"] * n[0] * env.total("N")[1]
        return [
            -caught + n[2] / 2 + space.diffusion(0.1, n[0]),
            caught - n[1] + space.diffusion(0.3, n[1]),
            space.integral(n[1]) - n[2],
        ]

    options = {"density": [1, 0.1, 0], "in_space": [True, True, False]}
    model = single(
        change, 2.0, (0.1, 5), ed.Space("z", (0, 2)), profile=lambda z: 2 * (z < 0.7), **options
    )
    hosts = 1.1 * 2 * 0.7
    found = ed.attractor(model)
    assert_within_bar(total(found), [[1, (hosts - 1) / 2, (hosts - 1) / 2]], 1e-6)
    assert_within_bar(total(ed.attractor(model, {"x": 1}, start=found)), [[hosts, 0, 0]], 1e-6)


def test_a_fine_turing_pattern_is_not_missed_in_a_long_even_habitat():
    """Klausmeier's plants and water. The even state is unstable if any wavenumber grows."""

    def plants(n, trait, env, p):
        return n * (env.total("N") * env["W"] - trait["x"]) + env.space.diffusion(1, n)

    def water(env, p):
        return 1.1 - env["W"] * (1 + env.total("N") ** 2) + env.space.diffusion(p["d"], env["W"])

    def growth(d):
        squares = (np.arange(100) * np.pi / 200) ** 2
        return max(rightmost([[0.45 - q, n**2], [-0.9, -1 - n**2 - d * q]]) for q in squares)

    n, space = (1.1 + np.sqrt(1.21 - 0.81)) / 0.9, ed.Space("z", (0, 200))
    variable = ed.SpatialVariable("W", water, 0.25, space=space)
    model = single(plants, 0.45, (0, 1), space, density=2, variables=variable, params={"d": 36})
    assert ed.attractor(model).lyapunov == pytest.approx(growth(36), abs=1e-6)
    assert growth(50) > 0
    assert np.ptp(ed.attractor(model.with_params(d=50)).distribution("N").values) > 0.5


# Kernels.


def test_laplaces_kernel_in_a_map():
    """Kot and Schaffer (1986). The mode is a cosine, whose frequency w has w a tan(w / 2) = 1."""

    def change(n, trait, env, p):
        space, a = env.space, trait["x"]
        offspring = n * jnp.exp(p["r"] - space.integral(env.total("N")))
        return space.kernel(jnp.exp(-jnp.abs(space.offset) / a) / (2 * a), offspring)

    def retained(a):
        w = brentq(lambda w: w * a * np.tan(w / 2) - 1, 0, np.pi - 1e-9, xtol=1e-15)
        return -np.log1p((w * a) ** 2)

    model, a = (
        single(change, 0.2, (0.01, 2), time="discrete", params={"r": 1.0}),
        np.array([0.03, 1]),
    )
    exact = np.array(list(map(retained, a))) - retained(0.2)
    for r, period in (1.0, None), (2.5, 2):  # The total follows Ricker's map.
        found = ed.attractor(model.with_params(r=r))
        assert found.period == period
        assert_within_bar(total(found), r + retained(0.2), 1e-6)
        assert_within_bar(estimate(ed.invasion_fitness(found, {"x": a})), exact, 1e-6)


def test_nonlocal_competition_makes_a_pattern_on_a_ring():
    """After Britton (1989), against Fourier collocation. The even start is unstable."""

    def change(n, trait, env, p):
        space = env.space
        crowding = space.kernel(jnp.where(jnp.abs(space.offset) < 1, 0.5, 0), env.total("N"))
        return n * (1 - crowding) + space.diffusion(trait["x"], n)

    found = ed.attractor(single(change, 0.008, (1e-3, 1), ed.Space("z", (0, 3), ends="ring")))
    z, k = np.arange(96) / 32, 2 * np.pi * np.fft.fftfreq(96, 1 / 32)
    laplacian, mean = (
        np.fft.ifft(x[:, None] * np.fft.fft(np.eye(96), axis=0), axis=0).real
        for x in (-(k**2), np.sinc(k / np.pi))
    )
    start = 1 + 0.5 * np.cos(4 * np.pi * z / 3)
    n = followed(lambda t, n: n * (1 - mean @ n) + 0.008 * laplacian @ n, (0, 400), start).y[:, -1]
    assert np.ptp(n) > 1
    assert_within_bar(total(found), 3 * n.mean(), 1e-6, 1e-8)
    exact = rightmost(np.diag(1 - mean @ n) + 0.02 * laplacian)
    assert_within_bar(estimate(ed.invasion_fitness(found, {"x": 0.02})), exact, 1e-6, 1e-8)


# Cycles.


def test_seasons_and_a_harvest():
    def growth(z, t, xp):
        return 1 + xp.cos(np.pi * z) * xp.where(t % 2 < 1.2, 1.0, -0.5)

    def change(n, trait, env, p):
        return n * (growth(env.space.z, env.t, jnp) - env.total("N")) + env.space.diffusion(
            trait["x"], n
        )

    def harvest(n, trait, env, p):
        return n * (0.6 + 0.2 * jnp.cos(np.pi * env.space.z))

    z, weights, laplacian = closed_chebyshev(24)
    d, size = np.array([[0.1], [0.02]]), len(z)

    def year(n):
        """Of the resident and a rare mutant, followed by the resident's total over the year."""
        u = np.append(n, 0)
        for span in (0, 1.2), (1.2, 2):

            def rates(t, u, span=span):
                n = u[:-1].reshape(2, size)
                return np.append(
                    n * (growth(z, span[0], np) - n[0]) + d * n @ laplacian.T, weights @ n[0]
                )

            u = followed(rates, span, u).y[:, -1]
        return u[:-1].reshape(2, size) * (0.6 + 0.2 * np.cos(np.pi * z)), u[-1]

    n = np.ones((2, size))
    for _ in range(30):
        n, summed = year(n)
        factor = weights @ n[1]
        n[1] /= factor
    found = ed.attractor(
        single(change, 0.1, (0.01, 1), period=2, pulses=ed.Pulse(0, {"N": harvest}))
    )
    assert (found.kind, found.period) == ("cycle", 2)
    assert_within_bar(total(found), summed / 2, 1e-5, 1e-8)
    assert_within_bar(
        estimate(ed.invasion_fitness(found, {"x": 0.02})), np.log(factor) / 2, 1e-5, 1e-8
    )


def test_a_predator_and_its_prey_cycle():
    def prey(env, p):
        r, space = env["R"], env.space
        eaten = r / (1 + r) * env.sum("N", lambda trait, n: trait["x"] * n)
        return r * (1 - r / (3 + jnp.cos(np.pi * space.z))) - eaten + space.diffusion(0.1, r)

    def predator(n, trait, env, p):
        x, r = trait["x"], env["R"]
        return n * (x * r / (1 + r) - 0.4 * x**2) + env.space.diffusion(0.2, n)

    z, weights, laplacian = closed_chebyshev(20)
    x = np.array([[1.0], [1.3]])

    def rates(t, u):
        r, *n = u.reshape(3, -1)
        change = r * (1 - r / (3 + np.cos(np.pi * z))) - r / (1 + r) * n[0] + 0.1 * laplacian @ r
        return np.append(
            change, n * (x * r / (1 + r) - 0.4 * x**2) + 0.2 * np.array(n) @ laplacian.T
        )

    def rising(t, u):
        return weights @ u[: len(z)] - 1

    rising.direction = 1
    run = solve_ivp(
        rates, (0, 250), np.ones(3 * len(z)), "LSODA", rtol=1e-11, atol=1e-30, events=rising
    )
    period, (before, after) = (
        np.diff(run.t_events[0])[-1],
        run.y_events[0][-2:, -len(z) :] @ weights,
    )
    found = ed.attractor(
        single(predator, 1.0, (0.5, 2), variables=ed.SpatialVariable("R", prey, 1, space=UNIT))
    )
    assert found.period == pytest.approx(period, rel=1e-6)
    exact = np.log(after / before) / period
    assert_within_bar(estimate(ed.invasion_fitness(found, {"x": 1.3})), exact, 1e-5, 1e-8)


def test_a_simulation_spreads_as_the_heat_equation_does():
    model = single(
        lambda n, trait, env, p: trait["x"] * n + env.space.diffusion(0.1, n),
        0.5,
        (0, 1),
        profile=lambda z: 1 + jnp.cos(np.pi * z),
        period=1,
        pulses=ed.Pulse(0, {"N": 0.5}),
    )
    run = ed.simulate(model, until=2, start={"N": 3})
    t, z = run.time, run.z
    grown = 3 * np.exp(0.5 * t) * 0.5 ** np.floor(t)
    exact = grown * (1 + np.exp(-0.1 * np.pi**2 * t) * np.cos(np.pi * z))
    assert np.abs(run.distribution_N - exact).max() < 1e-5
    assert run.N_before.values == pytest.approx([3 * np.exp(0.5), 1.5 * np.e], rel=1e-7)
    assert run.N_after.values == pytest.approx(run.N_before.values / 2, rel=1e-7)


# Mistakes.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n, trait, env, p: n * (1 - n), "not linear in n"),
        (lambda n, trait, env, p: n * (1 - jnp.mean(env.total("N"))), "env.space.integral"),
        (lambda n, trait, env, p: env.space.diffusion(-1.0, n), "negative coefficient"),
        (lambda n, trait, env, p: jnp.stack([n, n]), "places last"),
        (lambda n, trait, env, p: n * (jnp.sin(env.t) - env.total("N")), "no period"),
    ],
)
def test_a_mistake_in_a_rule_is_named(change, message):
    with pytest.raises(ed.ModelError, match=message):
        ed.attractor(single(change, 0.5, (0, 1)))


def test_what_space_cannot_do_is_refused_by_name(cline):
    with pytest.raises(ed.ModelError, match="low < high"):
        ed.Space("z", (1, 0))
    with pytest.raises(ed.ModelError, match="Did you mean 'absorbing'"):
        ed.Space("z", (0, 1), ends="absorbent")
    noisy = single(
        gradient,
        0,
        (-1, 1),
        time="discrete",
        params={"D": 1},
        noise=lambda key, p: jax.random.normal(key),
    )
    with pytest.raises(ed.ModelError, match="cannot have noise"):
        ed.attractor(noisy)
    elsewhere = ed.SpatialVariable("R", lambda env, p: -env["R"], 1, space=ed.Space("z", (0, 2)))
    with pytest.raises(ed.ModelError, match="one axis"):
        ed.attractor(single(gradient, 0, (-1, 1), params={"D": 1}, variables=elsewhere))
    with pytest.raises(ed.ModelError, match="in space"):
        ed.quantitative_genetics(cline, {"x": 0.01})
