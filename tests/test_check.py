"""ed.check finds each kind of mistake, wherever it hides, and raises no false alarm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evodyn as ed
from evodyn._model.loading import shipped_models


def model_of(growth, time="continuous", density=0.1, **options):
    traits = {"x": ed.Trait(0.2, bounds=(0, 1))}
    species = ed.Species("N", growth, density, traits)
    return ed.Model(species, params={"rate": 1.0}, time=time, **options)


def uses_numpy(trait, env, p):
    return np.exp(-trait["x"]) - env.total("N")


def uses_if(trait, env, p):
    return 1.0 if env.total("N") < 1 else -1.0


def misspells(trait, env, p):
    return p["rat"] - env.total("N")


def draws_from_numpy(trait, env, p):
    return np.random.default_rng().uniform() - env.total("N")


def flows_backwards_at_large_x(trait, env, p):
    flow = 0.9 - trait["x"]
    return jnp.diag(1 - env.total("N")) + flow * jnp.array([[-1, 1], [1, -1]])


def overshoots(trait, env, p):
    return 1 + 3.2 * (1 - env.total("N"))


def fails_for_distant_mutants(trait, env, p):
    return jnp.sqrt(env.sum("N", lambda other, n: 0.8 - abs(other["x"] - trait["x"]))) / (
        0.5 + env.total("N")
    )


def fails_in_a_short_season(trait, env, p):
    return jnp.where(env.t % 50 == 37, -0.1, 2) / (1 + env.total("N"))


def fails_on_rare_draws(trait, env, p):
    return (3 + env.noise) / (1 + env.total("N"))


def forced_unless_default(trait, env, p):
    return 1 + (trait["x"] - 0.2) * jnp.sin(env.t) - env.total("N")


def seasonal_with_noise(trait, env, p):
    return jnp.exp(0.1 * env.noise + jnp.sin(jnp.pi * env.t / 2)) * 2 / (1 + env.total("N"))


def normal(key, p):
    return jax.random.normal(key)


MISTAKES = [
    (uses_numpy, {}, "uses_numpy.*jax.numpy"),
    (uses_if, {}, "uses_if.*jnp.where"),
    (misspells, {}, "misspells.*Did you mean 'rate'"),
    (draws_from_numpy, {}, "draws_from_numpy.*noise="),
    (flows_backwards_at_large_x, {"density": [1, 1]}, "flows_backwards.*negative off-diagonal"),
    (overshoots, {"time": "discrete"}, "overshoots.*negative growth factor"),
    (fails_for_distant_mutants, {"time": "discrete"}, "distant_mutants.*NaN.*for a mutant with x"),
    (fails_in_a_short_season, {"time": "discrete", "period": 50}, "negative growth.*t = 37"),
    (fails_on_rare_draws, {"time": "discrete", "noise": normal}, "negative growth factor"),
    (forced_unless_default, {}, "env.t.*no period"),
    (forced_unless_default, {"period": 6}, "does not repeat"),
    (seasonal_with_noise, {"time": "discrete", "noise": normal, "period": 3}, "does not repeat"),
]


@pytest.mark.parametrize(("growth", "options", "message"), MISTAKES)
def test_a_mistake_gets_a_short_message(growth, options, message):
    with pytest.raises(ed.ModelError, match=message) as caught:
        ed.check(model_of(growth, **options))
    assert len(str(caught.value)) < 600


def test_a_fault_that_no_orbit_reaches_is_only_noted():
    # The logistic map with r ≤ 4 never leaves the densities at which its factor is positive.
    logistic = model_of(lambda trait, env, p: (3 + trait["x"]) * (1 - env.total("N")), "discrete")
    report = ed.check(logistic)
    assert "No mistake" in repr(report)
    assert "negative growth factor" in report.notes[0]


@pytest.mark.parametrize("name", shipped_models())
def test_shipped_models_pass(name):
    assert "No mistake" in ed.check(ed.load_model(name))
