"""Rules drawn at random give in our machine code what they give under `jax.jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilers import in_machine_code
from jax import lax

from evodyn._numerics.native.assembly import Unsupported

SIZE, LANES, RULES = 3, 24, 12
# Sums and products of these are exact, or out of range, so no rounding can tip a comparison.
NUMBERS = [0.0, -0.0, 0.0, -0.0, 1.0, -1.0, 2.0, 0.5, -1.5, 3.0, -4.0, 2.0**-520, -(2.0**-520)]
NUMBERS += [np.inf, -np.inf, np.nan]


def place(x):
    return jnp.clip(jnp.nan_to_num(x), -5, 5).astype(int)  # sometimes out of range


def changed_in_place(a, b):
    def body(k, carry):
        kept, total = carry
        return jnp.array(kept), total + kept.at[k].set(b[k])

    return sum(lax.fori_loop(0, SIZE, body, (jnp.asarray(a), jnp.zeros(SIZE))))


def changed_in_the_test(a, b):
    def test(carry):
        k, v = carry
        return (k < 2) & (jnp.sum(v.at[k].set(7.0) == 7) > 0)

    return lax.while_loop(test, lambda c: (c[0] + 1, jnp.asarray(b)), (0, jnp.asarray(a)))[1]


def swapped(a, b):
    first, second = lax.fori_loop(0, 3, lambda _, c: (c[1], c[0]), (a, b))
    return jnp.where(np.array([True, False, True]), first, second)


def filled(a, b):
    return lax.fori_loop(0, SIZE, lambda k, v: v.at[k].set(v[k - 1] - b[k]), a)


def halved(a, b):
    def test(carry):
        return carry[0] < place(b[0])

    return lax.while_loop(test, lambda c: (c[0] + 1, c[1] / 2), (0, a))[1]


UNARY = [jnp.abs, jnp.negative, jnp.sign, jnp.floor, jnp.ceil, jnp.round, jnp.square, jnp.flip]
UNARY += [jnp.sort, jnp.cumsum, jnp.cumprod, jax.nn.relu, jnp.trunc, jnp.nan_to_num]
STEPS = [
    *(lambda a, b, f=f: f(a) for f in UNARY),
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, jnp.fmod, jnp.fmax),
    *(changed_in_place, changed_in_the_test, swapped, filled, halved),
    lambda a, b: a / jnp.sign(b),
    lambda a, b: a**3,
    lambda a, b: jnp.where(a > b, a, b),
    lambda a, b: jnp.where(a == b, -a, b),
    lambda a, b: jnp.clip(a, b, 1.0),
    lambda a, b: a.at[1].set(b[0]),
    lambda a, b: a.at[place(b[0])].set(b[1]),
    lambda a, b: a.at[place(b)].add(1.0),
    lambda a, b: a.at[place(b[0])].add(b[1], mode="clip"),
    lambda a, b: a.at[place(b[0])].mul(b[1]),
    lambda a, b: a.at[1].apply(jnp.negative),
    lambda a, b: a[place(b)],
    lambda a, b: a.at[place(b)].get(mode="fill", fill_value=-0.0),
    lambda a, b: lax.dynamic_update_slice(a, b[:2], (place(b[2]),)),
    lambda a, b: jnp.full(SIZE, jnp.max(a)),
    lambda a, b: jnp.min(jnp.stack([a, b]), axis=0),
    lambda a, b: jnp.stack([a, b, a]) @ np.array([1.0, 0.0, -1.0]),
    lambda a, b: jnp.full(SIZE, a @ jnp.sign(b)),
    lambda a, b: jnp.sum(jnp.stack([a, b]), axis=0),
    lambda a, b: a + 0.0,
    lambda a, b: lax.cond(a[0] > 0, lambda: a.at[0].set(2.0), lambda: b),
    lambda a, b: lax.scan(lambda c, x: (jnp.minimum(c, x), c - x), a[0], b, reverse=True)[1],
    lambda a, b: ((a > 0) + (b > 0)).astype(float),
    lambda a, b: (place(a) // 2 - place(b) % 3).astype(float),
    lambda a, b: a.astype("float32").astype(float),
]
# These round, so they come last.
ENDS = [jnp.asarray, jnp.reciprocal, jnp.sqrt, jnp.log, jnp.sin, jnp.tanh, jnp.expm1]
ENDS += [lambda a: jnp.exp(-400 * a), lambda a: jnp.log(jnp.exp(-200 * a)), jax.nn.sigmoid]


def drawn_rule(random):
    constants = random.choice(NUMBERS, (2, SIZE))
    steps = random.integers(len(STEPS), size=random.integers(1, 6))
    reads = [random.integers(4 + at, size=2) for at in range(len(steps))]
    ends = random.integers(len(ENDS), size=len(steps))

    def rule(x, y):
        values = [x, y, *map(jnp.asarray, constants)]
        for step, (a, b) in zip(steps, reads, strict=True):
            values.append(STEPS[step](values[a], values[b]))
        return jnp.stack([ENDS[end](value) for end, value in zip(ends, values[4:], strict=True)])

    return rule


def agree(found, expected):
    close = np.isclose(found, expected, rtol=1e-13, atol=0, equal_nan=True)
    return close & (np.isnan(found) | (np.signbit(found) == np.signbit(expected)))


@pytest.mark.parametrize("seed", range(10))
def test_generated_rules_are_translated_exactly_or_refused(seed):
    random, translated = np.random.default_rng(seed), 0
    for _ in range(RULES):
        rule, (x, y) = drawn_rule(random), random.choice(NUMBERS, (2, LANES, SIZE))
        try:
            found = in_machine_code(rule, x, y)
        except Unsupported:
            continue
        translated += 1
        compiled = jax.jit(rule)
        for lane in range(LANES):
            expected = compiled(x[lane], y[lane])
            right = agree(found[lane], expected)
            # XLA rewrites some expressions, such as x + 0. Then either of JAX's answers will do.
            if not right.all():
                with jax.disable_jit():
                    right |= agree(found[lane], rule(jnp.array(x[lane]), jnp.array(y[lane])))
            assert right.all(), (jax.make_jaxpr(rule)(x[0], y[0]), x[lane], y[lane], expected)
    assert translated >= RULES / 3
