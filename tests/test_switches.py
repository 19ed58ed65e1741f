"""Rates that jump in time or at a threshold, and brief smooth events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from zoo import single

import evodyn as ed

YEAR, DAY = 365.0, 200.3


def culled(pulse, **options):
    """Logistic growth less 2x times an effort of unit area: the mean of N is 1 − 2x/7.3."""

    def growth(trait, env, p):
        return 0.02 * (1 - env.total("N")) - 2 * trait["x"] * pulse(env.t, p["w"])

    return single(growth, 1.0, "continuous", {"w": 1.0}, period=YEAR, **options)


def _in_a_loop(t, w):
    def add(i, total):
        return total + jax.scipy.stats.norm.pdf(t % YEAR, DAY + i, w) / 40

    return jax.lax.fori_loop(0, 40, add, 0.0)


def _von_mises(t, w):
    k = (YEAR / (2 * np.pi * w)) ** 2
    return jnp.exp(k * (jnp.cos(2 * np.pi * (t - DAY) / YEAR) - 1)) / (
        YEAR * jax.scipy.special.i0e(k)
    )


def _in_a_sorted_table(t, w):
    return (jnp.searchsorted(DAY + w * np.arange(2.0), t % YEAR, method="sort") == 1) / w


def _by_a_median(t, w):
    """A triangle, made by operations in which no switch is looked for."""
    day = (t % YEAR - DAY) / w
    return jnp.sort(jnp.stack([-jnp.sort(jnp.stack([day, -day]))[1] + 1, 0 * day]))[1] / w


def _by_an_angle(t, w):
    """The angle of a point that passes just left of the origin jumps by 2π."""
    day = t % YEAR - DAY
    return (jnp.arctan2(day, -1e12) - jnp.arctan2(day - w, -1e12)) / (2 * np.pi * w)


def _by_complex_numbers(t, w):
    return (jnp.exp(2j * np.pi * (t - DAY) / YEAR).real > jnp.cos(np.pi * w / YEAR)) / w


EFFORTS = {
    "comparisons": lambda t, w: jnp.where((t % YEAR > DAY) & (t % YEAR < DAY + w), 1 / w, 0),
    "floor": lambda t, w: (jnp.floor((t % YEAR - DAY) / w) == 0) / w,
    "cosine": lambda t, w: (jnp.cos(2 * np.pi * (t - DAY) / YEAR) > jnp.cos(np.pi * w / YEAR)) / w,
    "table": lambda t, w: jnp.interp(t % YEAR, DAY + w * np.arange(3.0), np.array([0, 1, 0]) / w),
    "gaussian": lambda t, w: jax.scipy.stats.norm.pdf(t % YEAR, DAY, w),
    "von Mises": _von_mises,
    "sigmoids": lambda t, w: (
        (jax.nn.sigmoid((t % YEAR - DAY) * 4 / w) - jax.nn.sigmoid((t % YEAR - DAY - w) * 4 / w))
        / w
    ),
    "rational": lambda t, w: 3.2 / (np.pi * w) / ((1 + ((t % YEAR - DAY) / w) ** 2) ** 2) ** 2,
    "loop": _in_a_loop,
    "digitize": lambda t, w: (jnp.digitize(t % YEAR, DAY + w * np.arange(2.0)) == 1) / w,
    "a sorted table": _in_a_sorted_table,
    "a median": _by_a_median,
    "an angle": _by_an_angle,
    "complex numbers": _by_complex_numbers,
    "a rule of its own": lambda t, w: jax.nn.relu(1 - abs(t % YEAR - DAY) / w) / w,
}


@pytest.mark.parametrize("name", EFFORTS)
def test_a_brief_cull_is_not_stepped_over(name):
    model = culled(EFFORTS[name])
    for width in 1, 1e-4 * YEAR:
        found = ed.attractor(model.with_params(w=width))
        assert (found.kind, found.period) == ("cycle", YEAR)
        assert found.mean["N"] == pytest.approx(1 - 1 / 7.3, abs=1e-8)


def test_a_one_day_cull_in_every_call():
    model, values = culled(EFFORTS["comparisons"]), np.linspace(0.1, 0.9, 5)
    found = ed.attractor(model.with_params(w=1e-6))
    fitness = ed.invasion_fitness(found, {"x": 0.25})
    assert abs(fitness.value - 0.5 / YEAR) <= fitness.error < 1e-7
    plot = ed.pairwise_invasibility(model, "x", values)
    assert np.allclose(plot.fitness, 2 * (plot.resident - plot.mutant) / YEAR, 0, 1e-9)
    survey = ed.survey(model, {"x": values})
    assert np.allclose(survey.mean_N, 1 - 2 * values / 7.3, 0, 1e-7)
    assert ed.evolve(model, {"x": 0.5}).x.values[-1] == 0
    course = ed.simulate(model, until=YEAR, samples=2).N.values
    exact = solve_ivp(lambda t, n: n * (0.02 * (1 - n) - 1), (0, 1), [1], rtol=1e-12, atol=0).y[
        0, -1
    ]
    assert course[1] == pytest.approx(1 / (1 + (1 / exact - 1) * np.exp(-0.02 * 163.7)), 1e-8)


def test_a_rate_for_every_day_of_the_year():
    rates = np.random.default_rng(0).uniform(0, 2, 365)

    def growth(trait, env, p):
        return jnp.asarray(rates)[(env.t % 1 * 365).astype(int)] - env.total("N")

    found = ed.attractor(single(growth, 1.0, "continuous", period=1))
    assert (found.period, found.mean["N"]) == (1, pytest.approx(rates.mean(), 1e-9))


def _until_a_date(trait, env, p):
    season = p["a"] + 2 * jnp.cos(2 * jnp.pi * env.t)
    return jnp.where(env.t % 1 < trait["x"], season, 0) - env.total("N")


# The fitness of y is F(y) − F(x), where F(x) = a x + sin(2πx)/π is also the mean density.
dated = single(_until_a_date, 1.0, "continuous", {"a": 1.0}, (0.2, (0.05, 0.6)), period=1)


def test_a_strategy_in_a_date_has_its_true_curvature():
    found = ed.singular_strategy(dated, {"x": 0.25})
    assert (found.label, found.traits["x"]) == ("css", pytest.approx(1 / 3, abs=1e-9))
    assert found.hessian.item() == pytest.approx(-2 * np.pi * np.sqrt(3), 1e-8)
    assert found.jacobian.item() == pytest.approx(-2 * np.pi * np.sqrt(3), 1e-7)
    slope = jax.grad(lambda a: ed.singular_strategy(dated.with_params(a=a), {"x": 0.3}).traits["x"])
    assert slope(1.0) == pytest.approx(1 / (2 * np.pi * np.sqrt(3)), 1e-7)


def test_every_mutant_of_a_plot_has_its_own_date():
    plot = ed.pairwise_invasibility(dated, "x", np.linspace(0.05, 0.6, 41))
    gain = [x + np.sin(2 * np.pi * x) / np.pi for x in (plot.resident, plot.mutant)]
    assert (abs(plot.fitness + gain[0] - gain[1]) <= plot.error + 1e-14).all()
    assert plot.error.max() < 1e-6


def test_a_switch_that_moves_with_the_residents_and_the_mutant():
    """A type grows from its own date to the residents' plus 0.3, with a rate that falls in time."""

    def growth(trait, env, p):
        end = env.sum("N", lambda other, n: other["x"] * n) / env.total("N") + 0.3
        active = (env.t % 1 > trait["x"]) & (env.t % 1 < end)
        return jnp.where(active, 6 * (env.t % 1 - 0.2) + trait["x"], 0) - env.total("N")

    def gain(y, x):
        return 3 * ((x + 0.1) ** 2 - (y - 0.2) ** 2) + y * (x + 0.3 - y)

    model = single(growth, 1.0, "continuous", None, (0.3, (0.05, 0.6)), period=1)
    found = ed.singular_strategy(model, {"x": 0.3})
    assert jax.grad(gain)(*[found.traits["x"]] * 2) == pytest.approx(0, abs=1e-8)
    assert (found.hessian.item(), found.jacobian.item()) == pytest.approx((-8, -7), 1e-6)


def test_a_rule_may_be_undefined_beyond_its_switch():
    def growth(trait, env, p):
        t = env.t % 1 - 0.3
        return jnp.where(t > 0, jnp.sqrt(t), jnp.sqrt(-t)) - env.total("N")

    found = ed.attractor(single(growth, 1.0, "continuous", period=1))
    assert found.mean["N"] == pytest.approx(2 / 3 * (0.7**1.5 + 0.3**1.5), 1e-8)


def _harvested(trait, env, p):
    harvest = jnp.where(env.total("N") > p["c"] * trait["x"], p["h"], 0)
    return 1 + p["a"] * jnp.sin(2 * jnp.pi * env.t) - env.total("N") - harvest


def test_a_threshold_is_located_when_crossed():
    model = single(_harvested, 0.5, "continuous", {"a": 6, "c": 2, "h": 0.3}, period=1)

    def orbit(n, x, y):
        """A year of the resident, and of the mutant's log, in pieces between their thresholds."""
        t, z, sides = 0.0, [n, 0], [n > 2 * x, n > 2 * y]
        while t < 1:
            events = [lambda t, z, c=c: z[0] - 2 * c for c in (x, y)]
            for event, above in zip(events, sides, strict=True):
                event.terminal, event.direction = True, -1 if above else 1

            def field(t, z, sides=tuple(sides)):
                rates = 1 + 6 * np.sin(2 * np.pi * t) - z[0] - 0.3 * np.array(sides)
                return rates * [z[0], 1]

            end = solve_ivp(field, (t, 1), z, "DOP853", events=events, rtol=1e-12, atol=1e-13)
            t, z = end.t[-1], end.y[:, -1]
            sides = [side ^ bool(len(at)) for side, at in zip(sides, end.t_events, strict=True)]
        return z

    start = brentq(lambda n: orbit(n, 0.5, 0.6)[0] - n, 0.1, 0.9, xtol=1e-14)
    found, step = ed.attractor(model), 1e-5
    fitness = ed.invasion_fitness(found, {"x": 0.6})
    assert abs(fitness.value - orbit(start, 0.5, 0.6)[1]) < fitness.error + 1e-10 < 1e-8
    slope = (orbit(start, 0.5, 0.5 + step)[1] - orbit(start, 0.5, 0.5 - step)[1]) / (2 * step)
    assert ed.selection_gradient(found)["x"].value == pytest.approx(slope, 1e-5)


@pytest.mark.parametrize("period", [None, 1])
def test_an_orbit_that_slides_along_a_threshold_is_refused(period):
    def growth(trait, env, p):
        season = 0.2 * jnp.sin(2 * jnp.pi * env.t) if period else 0
        return 1 + season - env.total("N") - jnp.where(env.total("N") > 0.6, 0.8, 0)

    model = single(growth, 0.1, "continuous", period=period)
    for call in ed.attractor, ed.check, lambda model: ed.simulate(model, until=20):
        with pytest.raises(
            ed.ModelError, match=r"(?s)slides.*test_switches.py.*N = 0.[56].*Smooth"
        ):
            call(model)


def test_check_names_an_event_that_the_solver_would_miss():
    def growth(trait, env, p):
        def add(_, total):  # No peak is looked for in a long loop, if switches are declared.
            return total + jnp.exp(-(((env.t % 1 - 0.4) / 1e-4) ** 2)) / 40

        peak = jax.lax.fori_loop(0, 40, add, 0.0)
        return 1 - env.total("N") - 1e3 * peak

    notes = ed.check(single(growth, 1.0, "continuous", period=1, switches=[0.9])).notes
    assert len(notes) == 1 and "near t = 0.4" in notes[0] and "switches=[0.4" in notes[0]
    declared = single(growth, 1.0, "continuous", period=1, switches=[0.4])
    assert not ed.check(declared).notes
    area = quad(lambda t: 1e3 * np.exp(-((t / 1e-4) ** 2)), -1e-3, 1e-3)[0]
    assert ed.attractor(declared).mean["N"] == pytest.approx(1 - area, 1e-7)


def _closed_nutrient(trait, env, p):
    nutrient, x = 1000 - env.total("N"), trait["x"]
    return jnp.where(env.t % YEAR < p["phi"] * YEAR, x * nutrient / (nutrient + x**2), 0) - 0.1


# Kremer and Klausmeier (2013), Journal of Theoretical Biology 339: 14–25.
plankton = single(_closed_nutrient, 1.0, "continuous", {"phi": 0.5}, (1, (0.1, 5)), period=YEAR)


def test_stiff_seasons_settle_across_the_range_of_traits():
    """The gradient at 5 is from LSODA over one year, closed by Brent's method."""
    survey = ed.survey(plankton, {"x": np.linspace(0.1, 5, 12)})
    assert survey.kind.values.tolist() == ["extinct"] + ["cycle"] * 11
    gradient = ed.selection_gradient(ed.attractor(plankton, {"x": 5}))["x"]
    assert gradient.value == pytest.approx(2.134749e-4, abs=1e-9)
    (strategy,) = ed.singular_strategies(plankton, "x")
    assert (strategy.traits["x"], strategy.globally_uninvadable) == (5, False)
