"""Many orbits of a map, each with its own parameters, and the compiled steps that move them.

Each species has one morph. The state is the entries themselves, which is several times faster than
their logs. It is exact between FLOOR and ROOF: a density stops at the floor, and one that passes
the roof, or turns negative, becomes NaN.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._model.system import CEILING, FAINT, Numbers, System
from evodyn._numerics.lanes import MEDIUM, NARROW, WIDE, Arrays, iterate
from evodyn._numerics.march import bump
from evodyn._numerics.perron import ROUNDING
from evodyn._numerics.stacks import take, total

FLOOR, ROOF = float(np.exp(FAINT)), float(np.exp(CEILING))
RARE = 2**13  # so few orbits need longer windows that they would not fill a wide block
_LIFT = 2.0**500  # keeps a product from underflowing to an exact zero, which is for ever


class Orbits(NamedTuple):
    """One row for each orbit: its numbers, its random key, the time and its entries."""

    params: np.ndarray
    traits: np.ndarray
    key: np.ndarray
    t: np.ndarray
    x: np.ndarray

    def take(self, rows: np.ndarray) -> "Orbits":
        return Orbits(*(take(field, rows) for field in self))

    def fixed(self, **more: np.ndarray) -> Arrays:
        return {"params": self.params, "traits": self.traits, "key": self.key, "t": self.t, **more}


def next_entries(system: System, fixed: Arrays, x: Array, index: Array) -> Array:
    """One step of one orbit."""
    numbers = Numbers(fixed["params"], fixed["traits"])
    z = jnp.concatenate([jnp.zeros(system.n_morphs), x])
    env = system.environment(numbers, z, fixed["t"] + index, fixed["key"].astype("uint32"))
    parts = []
    for g, part in zip(system.matrices(numbers, env), system.entry_slices, strict=False):
        g = g[..., 0]
        lifted = g @ (x[part] * _LIFT)
        if len(g) > 1:
            lifted = jnp.where(jnp.min(g) < -ROUNDING * jnp.max(g), -1, lifted)
        parts.append(_within_range(lifted))
    variables = system.variable_rates(numbers, env)
    return jnp.concatenate([*parts, jnp.where(jnp.abs(variables) < ROOF, variables, jnp.nan)])


@jax.custom_jvp
def _within_range(lifted: Array) -> Array:
    x = jnp.where(lifted > FLOOR * _LIFT, lifted / _LIFT, jnp.where(lifted == 0, 0, FLOOR))
    return jnp.where((lifted >= 0) & (lifted < ROOF * _LIFT), x, jnp.nan)


_within_range.defjvps(lambda tangent, *_: tangent / _LIFT)


def full_width(system: System) -> int:
    """The width of block for many orbits. A large step keeps the vector units busy by itself."""
    return WIDE if system.n_entries <= 4 else MEDIUM


def totals(system: System, x: Any) -> Any:
    """Each species' total, for entries on the last axis."""
    parts = [x[..., part] for part in system.entry_slices[: system.n_morphs]]
    if isinstance(x, np.ndarray):
        return np.stack([total(part).T for part in parts]).T
    return jnp.stack([part.sum(axis=-1) for part in parts], axis=-1)


def _lower(a: Array, b: Array) -> Array:
    return jnp.where(b < a, b, a)


def _observed(system: System, x: Any) -> Any:
    """The species' totals, and then the entries unless they are the same thing."""
    if system.n_entries == system.n_morphs:
        return x
    xp = np if isinstance(x, np.ndarray) else jnp
    return xp.concatenate([totals(system, x), x], axis=-1)


def _window_step(system: System, fixed: Arrays, now: Arrays, index: Array, count: Array) -> Arrays:
    x, seen = now["x"], _observed(system, now["x"])
    weight = jnp.where(index < fixed["flat"], 1, fixed["smooth"] * bump((index + 0.5) / count))
    return {
        "x": next_entries(system, fixed, x, index),
        "low": _lower(now["low"], jnp.where(x == 0, jnp.inf, jnp.abs(x))),
        "high": -_lower(-now["high"], -jnp.abs(x)),
        "means": now["means"] + weight * seen,
        "squares": now["squares"] + weight * seen * seen,
    }


def window(system: System, orbits: Orbits, count: int, flat: Any = 0) -> Arrays:
    """Go on for `count` steps.

    Returns the end `x`, each entry's `low` (but for zeros) and `high`, and the `means` and
    `squares`, in which the species' totals come first. They are smoothly weighted, or else plain
    averages of the first `flat` steps.
    """
    x, zero = orbits.x, np.zeros_like(_observed(system, orbits.x))
    flat = np.zeros(len(x)) + flat
    state = {"x": x, "low": np.full_like(x, np.inf), "high": 0 * x, "means": zero, "squares": zero}
    fixed = orbits.fixed(flat=flat, smooth=flat == 0)
    width = NARROW if count > RARE else full_width(system)
    end = iterate(_window_step, system, fixed, state, count, width)
    weight = np.where(flat > 0, flat, _total_weight(count))[:, None]
    return {**end, "means": end["means"] / weight, "squares": end["squares"] / weight}


@cache
def _total_weight(count: int) -> float:
    """The sum of the weights, which in a long window equals their integral."""
    return float(np.sum(np.asarray(_bumps(np.float64(count)))[:count])) if count < 512 else count


_bumps = jax.jit(lambda count: bump((jnp.arange(512) + 0.5) / count))


def _probe_step(system: System, fixed: Arrays, now: Arrays, index: Array, _: Array) -> Arrays:
    x, tangent = now["x"], now["tangent"]
    # The tangent is rescaled only when it leaves a wide range, and by a power of two.
    norm = jnp.sum(jnp.abs(tangent) * fixed["unit"])
    large, small = norm > 2.0**64, (0 < norm) & (norm < 2.0**-64)
    shift = jnp.where(large, 1.0, jnp.where(small, -1.0, 0.0))
    factor = jnp.where(large, 2.0**-128, jnp.where(small, 2.0**128, 1))
    new, pushed = jax.jvp(lambda x: next_entries(system, fixed, x, index), (x,), (tangent,))
    gap = jnp.sum(jnp.abs(x - fixed["anchor"]) * fixed["weight"])
    due = (index > 0) & (index % fixed["strobe"] == 0 if system.forced else True)
    better = due & (gap < 0.1 * now["gap"] - 1e-13)
    return {
        "x": new,
        "low": _lower(now["low"], jnp.where(x == 0, jnp.inf, jnp.abs(x))),
        "tangent": pushed * factor,
        "shifts": now["shifts"] + shift,
        "gap": jnp.where(better, gap, now["gap"]),
        "best": jnp.where(better, index, now["best"]),
        "first": jnp.where(better & (now["first"] == 0), index, now["first"]),
    }


def probe(
    system: System,
    orbits: Orbits,
    counts: Any,
    tangent: np.ndarray,
    sizes: np.ndarray,
    *,
    watched: Any = True,
    strobe: Any = 1,
    near: Any = 0.0,
) -> Arrays:
    """Go on with a tangent, and watch for returns to the start, measured against `sizes`.

    The tangent ends as `tangent * exp(growth)`. `first` is the first whole number of strobes after
    which the `watched` entries came within `near`, or 0. `best` is the last that was ten times
    nearer than the one before it, at the distance `gap`.
    """
    x, zero = orbits.x, np.zeros(len(orbits.x))
    unit = 1 / np.where(sizes > 0, sizes, np.inf)
    fixed = orbits.fixed(anchor=x, unit=unit, weight=unit * watched, strobe=zero + strobe)
    state = {"x": x, "low": np.full_like(x, np.inf), "tangent": tangent, "shifts": zero}
    state |= {"gap": zero + 10 * near, "best": zero, "first": zero}
    end = iterate(_probe_step, system, fixed, state, zero + counts)
    return {**end, "growth": end["shifts"] * (128 * np.log(2))}


def _period_step(system: System, fixed: Arrays, *_: Any) -> Arrays:
    edges = system.edges(Numbers(fixed["params"], fixed["traits"]))
    return {"period": jnp.where(jnp.all(edges[1:] >= edges[:-1]), edges[-1], jnp.nan)}


def strobes(system: System, orbits: Orbits) -> np.ndarray:
    """The period of each orbit's forcing, or NaN if its switches do not lie within it."""
    return iterate(_period_step, system, orbits.fixed(), {"period": orbits.t}, 1)["period"]
