"""Ensembles whose members oscillate, sink or part, under weak noise or chaos."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noisy_models import assert_covers, one_species

import evodyn as ed

WEAK = 1e-6


def normal(key, p):
    return jax.random.normal(key)


def test_a_maps_cycle_under_weak_noise():
    def growth(trait, env, p):
        N = env.total("N")
        return jnp.exp(3.11 - N - (trait["x"] - 0.2) * N**2 / 10 + WEAK * env.noise)

    orbit = [1.0]
    for _ in range(600):
        orbit.append(orbit[-1] * np.exp(3.11 - orbit[-1]))
    found = ed.attractor(one_species(growth, normal, time="discrete"))
    slope = -np.mean(np.square(orbit[-3:])) / 10
    fitness = ed.invasion_fitness(found, {"x": 0.7})
    assert_covers(fitness.value, fitness.error, 0.5 * slope)
    gradient = ed.selection_gradient(found)["x"]
    assert_covers(gradient.value, gradient.error, slope)


@pytest.mark.parametrize("noise", [ed.ColouredNoise(1.0), ed.Switching([[0, 1], [1, 0]])])
def test_a_free_cycle_under_weak_noise(noise):
    """The resource goes round a circle, so its mean is the centre."""

    def circling(env, p):
        x, y = env["R"] - 2
        pull = 1 - x**2 - y**2 + WEAK * jnp.sum(env.noise)
        return jnp.array([pull * x - 0.4 * y, pull * y + 0.4 * x])

    def growth(trait, env, p):
        return 1 + trait["x"] * env["R"][0] - env.total("N")

    model = one_species(growth, noise, variables=ed.Variable("R", circling, [3.0, 2.0]))
    found = ed.attractor(model)
    gradient = ed.selection_gradient(found)["x"]
    assert_covers(gradient.value, gradient.error, 2)
    assert abs(found.mean["N"][0] - 1.4) <= 2 * found.mean_error["N"][0]


def test_a_slow_cycle_under_weak_noise():
    """The resource goes round a circle in 1,500 steps, which is longer than a first window."""
    angle = 2 * np.pi / 1500
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def circling(env, p):
        offset = env["R"] - 2
        return 2 + (1 + WEAK * env.noise) * turn @ offset / (offset @ offset) ** 0.25

    species = ed.Species("N", lambda trait, env, p: 2 / (1 + env.total("N")), 0.5)
    resource = ed.Variable("R", circling, [3.0, 2.0])
    model = ed.Model(species, variables=resource, time="discrete", noise=normal)
    runs = [ed.attractor(model, seed=seed) for seed in range(20)]
    covered = [abs(one.mean["R"] - 2) <= one.mean_error["R"] for one in runs]
    assert np.mean(covered) >= 0.85  # of 40 intervals, each at 95%


@pytest.mark.parametrize(
    ("time", "period"),
    [("discrete", 31), ("discrete", 700), ("discrete", np.e**2), ("continuous", 9)],
)
def test_all_seasons_count_alike(time, period):
    def growth(trait, env, p):
        season = jnp.cos(2 * jnp.pi * env.t / period + 0.7)
        rate = 1 + trait["x"] * season - env.total("N") + WEAK * jnp.sum(env.noise)
        return jnp.exp(rate) if time == "discrete" else 20 * rate

    noise = normal if time == "discrete" else ed.ColouredNoise(0.05)
    found = ed.attractor(one_species(growth, noise, time=time, period=period))
    gradient = ed.selection_gradient(found)["x"]
    assert_covers(gradient.value, gradient.error, 0)
    assert abs(found.mean["N"][0] - 1) <= 2 * found.mean_error["N"][0] < 1e-3


def test_the_gradients_error_covers_classes_that_mix_slowly():
    """Few adults survive, so a mutant's odd and even years take long to even out."""

    def matrix(x, crowding, xp):
        return xp.array([[0, xp.exp(3 - 0.6 * x - crowding)], [0.4 + 0.4 * x, 0.023]])

    def growth(trait, env, p):
        juveniles, adults = env.total("N")
        return matrix(trait["x"], adults + 0.4 * juveniles + WEAK * env.noise, jnp)

    crowding = 3 - 0.6 * 0.26 + np.log(0.504 / 0.977)
    above, below = (np.linalg.eigvals(matrix(0.26 + h, crowding, np)).max() for h in (1e-5, -1e-5))
    species = ed.Species("N", growth, [1, 1], {"x": ed.Trait(0.26, (0, 1))})
    found = ed.attractor(ed.Model(species, time="discrete", noise=normal))
    gradient = ed.selection_gradient(found)["x"]
    assert_covers(gradient.value, gradient.error, np.log(above / below) / 2e-5)


def enriched(K, as_species):
    """Rosenzweig and MacArthur's model, whose prey falls by hundreds of e-folds in each cycle."""

    def prey(env):
        R = env.total("R").sum() if as_species else env["R"]
        return R, 1 - R / K - env.total("N").sum() / (1 + R)

    def predator(trait, env, p):
        R = prey(env)[0]
        return trait["x"] * R / (1 + R) - 0.4

    species = [ed.Species("N", predator, 0.5, {"x": ed.Trait(1)}, volatility=[0.01])]
    options = {"time": "continuous", "noise": ed.WhiteNoise(1)}
    if as_species:
        return ed.Model([*species, ed.Species("R", lambda _, env, p: prey(env)[1], 0.5)], **options)
    resource = ed.Variable("R", lambda env, p: jnp.multiply(*prey(env)), 0.5)
    return ed.Model(species, variables=resource, **options)


@pytest.mark.parametrize("as_species", [True, False])
def test_a_predator_outlasts_its_preys_trough(as_species):
    found = ed.attractor(enriched(120, as_species))
    assert found.kind == "stochastic" and not found.extinct
    # The resident's own growth is zero, which fixes its mean intake.
    fitness = ed.invasion_fitness(found, {"x": 1.1})
    assert_covers(fitness.value, fitness.error, 0.1 * (0.4 + 0.01**2 / 2))


def test_a_variable_outlasts_troughs_below_the_range_of_a_float():
    found = ed.attractor(enriched(700, False))
    assert found.kind == "stochastic" and not found.extinct
    assert found.mean["R"] > 0 and found.mean["N"] > 0


def test_a_long_chaotic_transient_is_followed_to_the_parasitoids_loss():
    """A plain iteration keeps the parasitoid for some 50,000 generations."""
    r, a = 3.2142880, 1.4868414

    def host(trait, env, p):
        return jnp.exp(r - env.total("H") - a * env.total("P"))

    def parasitoid(trait, env, p):
        met = a * env.total("P") + 1e-100
        return -a * env.total("H") * jnp.expm1(-met) / met

    species = [ed.Species("H", host, 0.5), ed.Species("P", parasitoid, 0.2)]
    found = ed.attractor(ed.Model(species, time="discrete"))
    assert found.kind == "chaotic" and found.extinct == ("P",)
    assert found.mean["H"] == pytest.approx([r], abs=1e-3)
