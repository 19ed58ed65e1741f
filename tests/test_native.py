"""Our machine code against plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilers import in_machine_code
from jax import lax
from jax.scipy import special, stats

from evodyn._numerics.native.assembly import Unsupported

SIZES = np.geomspace(1e-300, 1e300, 1201)
SPECIAL = [0, 0.5, 1, 1.5, 2, 2.5, 3, 800, 709.7, 709.9, 750, np.inf, np.nan]
NUMBERS = np.concatenate([SIZES, np.linspace(0, 707, 2001), np.linspace(0, 1, 301), SPECIAL])
NUMBERS = np.concatenate([NUMBERS, -NUMBERS])
UNARY = "exp expm1 log sqrt cbrt sin cos tan arctan tanh floor ceil round sign abs isfinite"


@pytest.mark.parametrize(
    "function",
    [
        *(getattr(jnp, name) for name in UNARY.split()),
        jax.nn.sigmoid,
        jax.nn.softplus,
        special.erf,
        lambda x: x**3 + x**-2,
        lambda x: x.astype("int32") // 3 + x.astype("uint8") % 5,
        lambda x: jnp.expm1(x) / x,
    ],
)
def test_functions_of_one_number_are_those_of_jax(function):
    expected = np.asarray(function(jnp.asarray(NUMBERS)), float)
    np.testing.assert_allclose(in_machine_code(function, NUMBERS), expected, 2e-15, 1e-307)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sines_keep_their_digits_beside_their_zeros(name):
    x = np.pi / 2 * np.append(np.arange(-400, 400), np.round(np.geomspace(400, 1e9, 400)))
    np.testing.assert_allclose(in_machine_code(getattr(jnp, name), x), getattr(np, name)(x), 1e-15)


def test_log1p_is_that_of_numpy():  # XLA's own is off by up to 100 last digits.
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(in_machine_code(jnp.log1p, NUMBERS), np.log1p(NUMBERS), 5e-16)


def test_the_inverse_error_function():
    x = np.concatenate([np.linspace(-1, 1, 2001), 1 - np.geomspace(1e-15, 0.1, 99), SIZES[:599]])
    np.testing.assert_allclose(special.erf(in_machine_code(special.erfinv, x)), x, 1e-15)


@pytest.mark.parametrize("name", ["power", "maximum", "minimum", "mod", "arctan2"])
def test_functions_of_two_numbers_are_those_of_jax(name):
    values = [0, -0.0, 1, -1, 2, 3, 5, -3, 0.5, -2.5, 0.3, 1e9, np.inf, -np.inf, np.nan]
    a, b = (x.ravel() for x in np.meshgrid(values, values))
    expected = getattr(jnp, name)(a, b)
    if name == "power":  # From JAX 0.12, XLA's own is off in the last digit of √2.
        expected = [_power(*pair) for pair in zip(a, b, strict=True)]
    np.testing.assert_array_equal(in_machine_code(getattr(jnp, name), a, b), expected)


def _power(a, b):
    with np.errstate(all="ignore"):
        return a**b


def _place(x):
    return (3 * x[0]).astype(int)  # sometimes negative, and sometimes out of range


def _halved(x):
    return lax.while_loop(lambda c: c[1] @ c[1] > 0.1, lambda c: (c[0] + 1, c[1] / 2), (0, x))


def _filled(i, x):
    return x.at[i].set(x[i - 1] * 2 + 1)


ARRAYS = {
    "products": lambda x, a: jnp.diag(x) @ a.T @ x[::-1] + jnp.einsum("ij,ij->j", a, a),
    "moves": lambda x, a: (
        jnp.pad(x[1:], (1, 0)) + jnp.roll(x, 1) + jnp.tile(x, 2)[1:4] + jnp.tril(a)
    ),
    "folds": lambda x, a: jnp.cumsum(x) + jnp.cumprod(a, 1).max(0) + a.prod() + (a > 1).any(),
    "sort": lambda x, a: jnp.sort(x) + jnp.argsort(a[0]) + jnp.median(a),
    "fixed places": lambda x, a: x.at[1].add(a[2, 0]) + a.at[np.array([0, 2]), 1].set(x[:2]),
    "own places": lambda x, a: a[_place(x)] + a[1, _place(x)] + x.at[_place(x)].set(7),
    "lookups": lambda x, a: jnp.take(x, (2 * a).astype(int), fill_value=9) + a[:, x.astype(int)],
    "rows": lambda x, a: jnp.take_along_axis(a, (a > 0).astype(int), 1) + jnp.diag(a),
    "branches": lambda x, a: lax.switch(_place(x), [jnp.abs, jnp.negative, jnp.sin], x),
    "own loop": lambda x, a: jnp.append(*_halved(x)),
    "loop in place": lambda x, a: lax.fori_loop(0, 3, _filled, x),
    "scan": lambda x, a: lax.scan(lambda c, row: (c * row, c + row), x, a, reverse=True)[1],
    "derivatives": lambda x, a: jax.hessian(lambda x: special.logsumexp(a @ x))(x),
    "densities": lambda x, a: stats.norm.pdf(x, a) + stats.norm.cdf(x) + special.gammaln(a * a),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_functions_of_arrays_are_those_of_jax(name):
    random = np.random.default_rng(0)
    x, a = random.normal(size=(41, 3)), random.normal(size=(41, 3, 3))
    expected = jax.jit(jax.vmap(ARRAYS[name]))(x, a)
    np.testing.assert_allclose(in_machine_code(ARRAYS[name], x, a), expected, 1e-13, 1e-14)


def test_random_draws_are_those_of_jax():
    def draws(words, step):
        key = jax.random.wrap_key_data(words.astype("uint32"))
        one, other = jax.random.split(jax.random.fold_in(key, step.astype("uint32")))
        more = jax.random.bernoulli(other, 0.3), jax.random.exponential(other)
        return jnp.append(jax.random.normal(one, (3,)), jnp.array(more))

    words = np.random.default_rng(0).integers(2**32, size=(500, 2)).astype(float)
    steps = np.arange(500.0)
    np.testing.assert_allclose(
        in_machine_code(draws, words, steps), jax.vmap(draws)(words, steps), 1e-12
    )


@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.eigvalsh,
        lambda a: a.at[1].apply(jnp.exp),
        lambda a: jnp.abs(a * 1j),
        lambda a: a.astype("bfloat16"),
        lambda a: jax.vmap(_halved)(a)[1],
        lambda a: jnp.dot(a, a, precision=lax.DotAlgorithmPreset.F32_F32_F32),
    ],
)
def test_what_is_not_translated_exactly_is_refused(function):
    with pytest.raises(Unsupported):
        in_machine_code(function, np.ones((1, 3, 3)))


def test_zeros_of_either_sign_share_no_call_of_the_c_library():
    x = np.array([0.0, -0.0] * 8)
    assert in_machine_code(lambda x: 1 / jnp.tanh(x), x).tolist() == [np.inf, -np.inf] * 8


def test_the_stack_has_a_budget():
    def doubling(x):
        """Every product is needed until the loop has ended."""
        table = jnp.outer(x, x + 1)
        return lax.while_loop(lambda s: s < 9, lambda s: jnp.sum(table + s), x[0])

    x = np.full((1, 30), 0.5)
    assert in_machine_code(doubling, x, width=8) == 900 * (0.75 + 0.5)
    with pytest.raises(Unsupported, match="stack"):
        in_machine_code(doubling, x, width=64)
