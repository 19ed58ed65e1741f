"""Models with noise whose answers are known, each from one average over the stationary state."""

import jax.numpy as jnp
import numpy as np

import evodyn as ed


def assert_covers(value, error, truth, most=3e-3):
    """Within twice the 95% interval, which is about four standard errors."""
    assert np.all(np.abs(np.ravel(value) - np.ravel(truth)) <= 2 * np.ravel(error))
    assert np.all(np.ravel(error) < most)


def one_species(growth, noise, *, time="continuous", volatility=None, **options):
    traits = {"x": ed.Trait(0.2, bounds=(-2, 2))}
    species = ed.Species("N", growth, 1.0, traits, volatility=volatility)
    return ed.Model(species, time=time, noise=noise, **options)


def switching_resource():
    """At x = 0 the mean is 1.50179454, and s(0.5, −0.5) = 0.0912283106, −0.0922030263."""

    def growth(trait, env, p):
        match = jnp.exp(-((trait["x"] - jnp.array([1, -1])[env.noise]) ** 2) / 2)
        return match * (jnp.array([3, 1])[env.noise] - env.total("N")) - 0.1

    return one_species(growth, ed.Switching([[0, 0.5], [0.25, 0]]))


def echo(noise, time="continuous", signal=lambda noise: noise, **params):
    """R echoes the noise. With c = E[R × signal], s(y | x) = c (y − x) − (y² − x²) / 2, so x* = c.

    In a flow c = τ / (1 + τ) for a signal of variance 1 and memory τ. In a map it is the
    correlation of one step with the next.
    """

    def growth(trait, env, p):
        x = trait["x"]
        rate = 3 + x * env["R"] * signal(env.noise) - x**2 / 2 - env.total("N")
        return rate if time == "continuous" else jnp.exp(rate / 4)

    def follow(env, p):
        return signal(env.noise) - env["R"] * (time == "continuous")

    return one_species(
        growth, noise, time=time, variables=ed.Variable("R", follow, 0), params=params
    )


def telegraph(time="continuous", rate=0.5):
    """`echo` of ±1, with τ = 1 / (2 rate) in a flow, and the correlation 1 − 2 rate in a map."""
    chain = ed.Switching(lambda p: p["rate"] * jnp.ones((2, 2)))
    return echo(chain, time, lambda state: 2.0 * state - 1, rate=rate)


def coloured(time="continuous", tau=1.0):
    return echo(ed.ColouredNoise(lambda p: p["tau"]), time, tau=tau)


def patch_selection(y, x, mu=(1, 0.6), variance=(0.8, 0.1)):
    """The mean density of x, and s(y | x), after Evans, Hening and Schreiber (2015)."""
    a, b = (np.stack([v, 1 - v], -1) for v in np.broadcast_arrays(x, y))
    own, other = (v @ mu - v**2 @ variance / 2 for v in (a, b))
    density = own / (a * a).sum(-1)
    return density, other - (a * b).sum(-1) * density


def dispersal_gradient(d, sigma=1.0):
    """That of `noisy_patches`, from the stationary density of the log ratio of its two patches."""
    ratio, rates = np.linspace(-12, 12, 4001), d + np.array([[1e-4], [-1e-4]])
    share = 1 / (1 + np.exp(-ratio))
    growth = 0.7 + 0.3 * share - sigma**2 * (share**2 + (1 - share) ** 2) / 2
    density = np.exp((0.3 * ratio - 2 * rates * np.cosh(ratio)) / sigma**2)
    return np.subtract(*density @ growth / density.sum(1)) / 2e-4


def competition(noise, shock, volatility=None):
    """Gaussian competition, with noise that all types share. Its singular pair is ±0.4420268802."""

    def growth(trait, env, p):
        x = trait["x"]
        load = env.sum("N", lambda other, n: n * jnp.exp(-((x - other["x"]) ** 2) / 0.32))
        return 1 + shock(env) - load * jnp.exp(x**2 / 2)

    return one_species(growth, noise, volatility=volatility)
