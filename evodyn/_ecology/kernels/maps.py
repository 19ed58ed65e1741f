"""The iteration of a map.

Each morph's density is held as y × 2^power, with the total of y between 1 and 2. That has the range
of a logarithm, at the cost of a few bit operations and no rounding.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from evodyn._ecology.kernels import observers
from evodyn._ecology.kernels.motion import (
    BELOW_LIMIT,
    DONE,
    INVALID,
    OVERFLOW,
    RUNNING,
    Motion,
    chosen,
    is_multiple,
    weight,
)
from evodyn._model.system import FAINT, GONE, Numbers
from evodyn._numerics.elementary import exponent, power_of_two
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.staging import staged

LN2 = np.log(2)
STRIDE = 32  # steps, on a random sample


def _two_to(power: Array, least: float = -1022) -> Array:
    return power_of_two(jnp.where(power < least, least, jnp.where(power > 1023, 1023, power)))


class Map(Motion):
    def start(self, given: Arrays) -> tuple[Arrays, Arrays]:
        logs = given["logs"]
        power = jnp.floor(logs / LN2)
        rest = jnp.exp(jnp.where(logs > GONE / 2, logs - power * LN2, 0))
        y = given["y"] * self.system.per_entry(rest, 1.0)
        fixed, now = observers.start(self, given, self._entries(power, y[0]))
        fixed |= {"anchor": y[0], "anchor_power": power}
        if "returns" in self.watch:
            sizes = jnp.abs(y[0]) + 1e3 * given["floor"]
            fixed["watched"] = given["watched"] / jnp.where(sizes > 0, sizes, 1)
        return given | fixed, now | {"power": power, "y": y}

    def finish(self, given: Arrays, now: Arrays) -> Arrays:
        totals = self.system.per_morph(now["y"][0])
        totals = jnp.where(totals > 0, totals, 1)
        return observers.finish(self, given, now) | {
            "logs": now["power"] * LN2 + jnp.log(totals),
            "y": now["y"] / self.system.per_entry(totals, 1.0),
            "steps": now["clock"] - given["clock"],
        }

    def _entries(self, power: Array, y: Array) -> Array:
        return self.entries(_two_to(power, round(FAINT / LN2)), y)

    def _seen(self, given: Arrays, now: Arrays, params: Array, traits: Array, y: Array) -> Any:
        entries = self._entries(now["power"], y)
        return self.surroundings(given | now, Numbers(params, traits), entries, now["clock"])

    def stride(self, given: Arrays, now: Arrays) -> Arrays:
        """The residents take some steps, and then each mutant takes the same ones among them.

        These share the weight of the first, so that the mutants need only one logarithm.
        """
        given = given | {"share": weight(given, now["clock"] + 0.5)}
        if self.species is None:
            return self.step(given, now)
        count = STRIDE if "strides" in self.watch else 1
        residents = {name: x for name, x in now.items() if name not in ("u", "gains", "lags")}
        own = given["mutants"][..., 0], now["u"][..., 0]
        prepare, grow = staged(partial(self._grow, given), residents, own)

        def step(now: Arrays, _: Any) -> tuple[Arrays, Any]:
            return chosen(now["status"] == RUNNING, self.step(given, now), now), prepare(now)

        end, notes = jax.lax.scan(step, residents, length=count)

        def invade(mutants: Array, u: Array, _: Array) -> Any:
            def step(carry: tuple[Array, Array], note: Any) -> Any:
                moved, shifts = jax.vmap(partial(grow, note), -1, -1)((mutants, carry[0]))
                return (moved, carry[1] + shifts[0]), None

            (moved, powers), _ = jax.lax.scan(step, (u, jnp.zeros(u.shape[-1])), notes)
            new, gains, lags = jax.vmap(partial(on_jets, self.multiplied), -1, -1)(u, moved)
            return new, gains.at[0].add(LN2 * powers), lags

        end["u"], *sums = self.over_mutants(invade, given, now)
        terms = zip(("gains", "lags"), sums, strict=True)
        return end | {name: now[name] + given["share"] * x for name, x in terms if name in now}

    def _grow(self, given: Arrays, now: Arrays, own: tuple[Array, Array]) -> Any:
        """The jet of one mutant's next numbers, in units of a power of two, and that power."""

        def grow(mutant: Array, u: Array, *resident: Array) -> tuple[Array, Array]:
            moved = self.grown(self._seen(given, now, *resident), mutant, u)
            moved = jnp.where(now["status"] == RUNNING, moved, u)
            total = stop_gradient(jnp.sum(moved))
            shift = jnp.where(total == 0, 0, exponent(total))  # above 1023 if negative or NaN
            return moved * jnp.where(shift < 1023, power_of_two(-shift), jnp.nan), shift

        return on_jets(grow, *own, given["params"], given["traits"], now["y"])

    def step(self, given: Arrays, now: Arrays) -> Arrays:
        system, power, t = self.system, now["power"], now["clock"]

        def following(params: Array, traits: Array, y: Array) -> tuple[Array, Array]:
            moved = system.change(self._seen(given, now, params, traits, y), y)
            totals = stop_gradient(system.per_morph(moved))
            lasts, shift = (power > GONE / 2) & (totals != 0), exponent(totals)
            factor = jnp.where((totals > 0) & (shift < 1023), power_of_two(-shift), jnp.nan)
            moved = jnp.where(
                system.per_entry(lasts, True), moved * system.per_entry(factor, 1.0), y
            )
            return jnp.where(lasts, power + shift, GONE / LN2), moved

        powers, y = on_jets(following, given["params"], given["traits"], now["y"])
        mixed = np.append(
            (np.bincount(system.owner) > 1)[system.owner], np.zeros(sum(~self.is_density), bool)
        )
        y = jnp.concatenate([self.floored(y[:1], mixed), y[1:]])
        entries = on_jets(lambda y: self._entries(power, y), now["y"])
        new = observers.note(self, now, entries[0], power * LN2)
        shares = jnp.concatenate([given["share"][None], jnp.zeros(len(y) - 1)])
        terms = observers.integrands(self, given, shares, entries)
        new |= {name: now[name] + term for name, term in terms.items()}
        if "tangent" in self.watch:
            size = jnp.sum(
                jnp.abs(y[1])
                / jnp.where(self.is_density, 1, jnp.abs(y[0]) + given["floor"] + 1e-100)
            )
            shift = jnp.where(size > 0, exponent(size), 0)
            y, new["growth"] = (
                jnp.stack([y[0], y[1] * _two_to(-shift)]),
                now["growth"] + LN2 * shift,
            )
        if "returns" in self.watch:
            lag, units = (
                t - given["clock"],
                system.per_entry(_two_to(power - given["anchor_power"]), 1.0),
            )
            gap = jnp.sum(jnp.abs(now["y"][0] * units - given["anchor"]) * given["watched"])
            due = (lag > 0) & (is_multiple(lag, given["strobe"]) if system.forced else True)
            new |= observers.returned(now, due, lag, gap)

        status = jnp.where(t + 1 >= given["stop"], DONE, RUNNING)
        status = jnp.where(self.overflowed(powers[0] * LN2, y[0]), OVERFLOW, status)
        status = jnp.where(jnp.any(y[0] != y[0]), INVALID, status)
        totals = system.per_morph(now["y"][0]) * _two_to(power)
        status = jnp.where(self.below(given, totals, power), BELOW_LIMIT, status).astype(float)
        moves = (status != INVALID) & (status != BELOW_LIMIT)
        return chosen(
            moves, {"power": powers[0], "y": y, "clock": t + 1}, now | new | {"status": status}
        )
