"""A model is one fixed thing, and every way of asking runs that same thing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import single

import evodyn as ed


def density(model, **options):
    return ed.attractor(model, **options).mean["N"].sum()


@pytest.mark.parametrize("holder", [dict(enumerate([1.0])), np.ones(1)], ids=["dict", "array"])
def test_a_value_that_a_rule_reads_counts_as_it_was_at_first_use(holder):
    def build():
        return single(lambda t, env, p: holder[0] * (1 + t["x"]) - env.total("N"), 1, "continuous")

    first = build()
    assert density(first) == pytest.approx(1.5)
    holder[0] = 2.0
    assert float(ed.invasion_fitness(ed.attractor(first), {"x": 0.6})) == pytest.approx(0.1)
    assert ed.attractor(first, {"x": [0.2, 0.5]}).mean["N"] == pytest.approx([0, 1.5])
    assert density(build()) == pytest.approx(3)
    with pytest.raises(ed.ModelError, match="have changed since its first use"):
        ed.check(first)
    holder[0] = 1.0
    assert float(ed.invasion_fitness(ed.attractor(build()), {"x": 0.6})) == pytest.approx(0.1)


def test_a_rule_that_changed_is_not_traced_again_for_another_shape():
    scale = [1.0]
    model = single(
        lambda t, e, p: scale[0] * jnp.sum(p["K"]) - e.total("N"), 1, "continuous", {"K": 2}
    )
    assert density(model) == pytest.approx(2)
    assert density(model.with_params(K=[1, 2])) == pytest.approx(3)
    scale[0] = 5.0
    with pytest.raises(ed.ModelError, match="build the model again"):
        density(model.with_params(K=[1, 2, 3]))


def test_rules_that_differ_in_a_callback():
    def build(factor):
        def growth(trait, env, p):
            shape, value = jax.ShapeDtypeStruct((), float), jax.lax.stop_gradient(p["T"])
            call = lambda T: factor * np.asarray(T)  # noqa: E731
            capacity = jax.pure_callback(call, shape, value, vmap_method="expand_dims")
            return jnp.exp(0.5 * (1 - env.total("N") / capacity))

        return single(growth, 1, "discrete", {"T": 1.0})

    assert [density(build(factor)) for factor in (2, 5)] == pytest.approx([2, 5])


def test_rules_that_differ_in_a_derivative_rule():
    def build(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: slope * tangent)
        return single(lambda t, env, p: same(p["K"]) - env.total("N"), 1, "continuous", {"K": 2.0})

    def slope_of(model):
        return jax.grad(lambda K: density(model.with_params(K=K)))(2.0)

    with pytest.raises(ed.ConvergenceError, match="differences disagree"):
        slope_of(build(3))
    assert slope_of(build(1)) == pytest.approx(1)


def test_modules_beside_a_model_file_are_its_own(tmp_path):
    source = (
        "import evodyn as ed\n"
        "def growth(trait, env, p):\n"
        "    from helpers import K\n"
        "    return 1 - env.total('N') / K\n"
        "model = ed.Model(ed.Species('N', growth, 1.0), time='continuous')\n"
    )
    for folder, K in ("lake", 2), ("river", 5), ("lake", 7):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "helpers.py").write_text(f"K = {K}\n")
        (tmp_path / folder / "model.py").write_text(source)
        assert density(ed.load_model(tmp_path / folder / "model.py")) == pytest.approx(K)


def test_whole_powers_and_large_exponents_in_a_survey():
    def litter(trait, env, p):
        return jnp.floor(p["size"] ** p["b"]) / (1 + env.total("N"))

    def saturating(trait, env, p):
        return 1 - env.total("N") / (1 + 800 * (jnp.expm1(-p["z"]) / -p["z"]))

    result = ed.survey(single(litter, 1, "discrete", {"size": 3, "b": 2}), {"size": [3, 4, 5]})
    np.testing.assert_allclose(result.mean_N, [8, 15, 24])
    result = ed.survey(single(saturating, 0.7, "continuous", {"z": 800}), {"z": [800]})
    np.testing.assert_allclose(result.mean_N, 2)


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.exp(-jnp.abs(a * b)),
    lambda a, b: jnp.expm1(-400 * jnp.abs(a)) / -(1 + jnp.abs(b)),
    lambda a, b: jnp.log(1 + a * a) * jnp.cos(b),
    lambda a, b: jnp.floor(jnp.abs(a) ** jnp.minimum(jnp.abs(b), 3)),
    lambda a, b: jnp.where(a > b, a % 3, jnp.tanh(b)),
    lambda a, b: jnp.array([a, b, 2.0])[jnp.abs(a).astype(int) % 3],
    lambda a, b: jnp.linalg.solve(jnp.array([[2 + a * a, 1], [1, 2]]), jnp.array([a, b]))[0],
]


def generated(seed):
    """A function of two parameters with values from 1 to 3."""
    random = np.random.default_rng(seed)
    steps = [(random.integers(len(OPERATIONS)), *random.integers(2 + k, size=2)) for k in range(5)]

    def capacity(a, b):
        values = [a, b]
        for operation, i, j in steps:
            values.append(OPERATIONS[operation](values[i], values[j]))
        return 2 + jnp.sin(sum(values[2:]))

    return capacity


@pytest.mark.parametrize("seed", range(10))
def test_grids_single_answers_and_plain_jax_agree_on_generated_rules(seed):
    capacity, time = generated(seed), "continuous" if seed % 5 == 0 else "discrete"

    def growth(trait, env, p):
        rate = capacity(p["a"], p["b"]) * (1 + trait["x"]) - env.total("N")
        return rate if time == "continuous" else jnp.exp(rate / 4)

    model, over = single(growth, 1, time, {"a": 1, "b": 1}), {"a": [-2, 0.3, 3, 5], "b": [-1.5, 2]}
    survey = ed.survey(model, over)
    for a, b in np.broadcast(*np.meshgrid(*over.values())):
        here, expected = model.with_params(a=a, b=b), float(capacity(jnp.array(a), jnp.array(b)))
        found = ed.attractor(here)
        assert survey.mean_N.sel(a=a, b=b) == found.mean["N"][0]
        assert found.mean["N"][0] == pytest.approx(1.5 * expected, rel=1e-11)
    plot = ed.pairwise_invasibility(here, "x", [0.5, 0.1], mutants=[0, 0.7])
    np.testing.assert_array_equal(
        plot.fitness[0], ed.invasion_fitness(found, {"x": [0, 0.7]}).value
    )
    slope = expected / (1 if time == "continuous" else 4)
    np.testing.assert_allclose(plot.fitness, slope * (plot.mutant - plot.resident).T, 1e-10)
