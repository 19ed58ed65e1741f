"""The calls that run JAX, under settings that a careful user of JAX might choose. Run as a script.

In the competition model the strategy is x = a, and a resident x has N = 1 − (x − a)².
"""

import jax
import numpy as np
import optax
from numpy.testing import assert_allclose

import evodyn as ed

SETTINGS = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_check_tracer_leaks": True,
    "jax_default_prng_impl": "rbg",
    "jax_legacy_prng_key": "error",
    "jax_threefry_partitionable": False,
}
for name, value in SETTINGS.items():
    jax.config.update(name, value)

text = ed.Model.from_equations
model = text("""
    dN[i]/dt = N[i] * (1 - (x[i] - a)^2 - sum(exp(-(x[i] - x[j])^2 / 8) * N[j]))
    species N = 0.5; trait x = 0 in [-0.5, 0.9]; a = 0.2
""")

with jax.transfer_guard("disallow"), jax.disable_jit(), jax.enable_x64(False):
    assert_allclose(ed.attractor(model).mean["N"], 0.96, 1e-12)
    assert_allclose(ed.singular_strategy(model, {"x": 0.0}).traits["x"], 0.2, 1e-7)
    run = ed.individuals(
        model, {"x": 0.2}, until=5, size=1e4, mutation_rate=0.01, mutation_sd=0.01, canonical=False
    )
    assert_allclose(run.N[-1], 1, 0.1)
    found = ed.fit(model, {"x": [0.3, 0.5]}, {"a": 0.1}, optimizer=optax.adam(0.3))
    assert_allclose(found.params["a"], 0.4, 1e-6)

values = np.linspace(-0.5, 0.9, 40)
assert_allclose(ed.survey(model, {"x": values}).mean_N, 1 - (values - 0.2) ** 2, 1e-7)
fast = ed.quantitative_genetics(model, {"x": 0.1})
assert_allclose(ed.attractor(fast).mean["x"], 0.2, 1e-7)


def strategy(a):
    return ed.singular_strategy(model.with_params(a=a), {"x": 0.0}).traits["x"] ** 2


def fitness(x):
    found = ed.attractor(model, {"x": x}, kind="equilibrium")
    return ed.invasion_fitness(found, {"x": 0.2}).value


assert_allclose(jax.grad(strategy)(0.3), 0.6, 1e-6)
assert_allclose(jax.hessian(strategy)(0.3), 2, 1e-5)
expected = 1 - np.exp(-((values - 0.2) ** 2) / 8) * (1 - (values - 0.2) ** 2)
assert_allclose(jax.jit(jax.vmap(fitness))(values), expected, 1e-7)
assert_allclose(jax.jit(jax.grad(fitness))(0.2), 0, atol=1e-7)

# Reference values of two shipped models, with noise and with sizes.
assert_allclose(
    ed.singular_strategy(ed.load_model("seed_bank"), {"g": 0.3}).traits["g"], 21 / 46, 0.05
)
assert_allclose(ed.attractor(ed.load_model("indeterminate_growth"), {"q": 1}).mean["R"], 0.22, 1e-6)

assert all(jax.config.values[name] == value for name, value in SETTINGS.items())
print("all right")
