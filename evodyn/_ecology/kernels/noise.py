"""Maps and flows under a noise that has a path.

A lane holds one piece of the path, and no step crosses its end. So a chain switches at its exact
times. White noise acts by Strang splitting: in the middle of each cell of its grid, every class is
multiplied by exp(σ ΔW − σ² Δt / 2). That is Itô's solution for constant σ, and is never negative.

Beside its averages, a lane keeps `controls`: averages of the noise whose true means are 0. Most of
the luck in a sample can be read from them, and taken out.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from evodyn._ecology.kernels import observers
from evodyn._ecology.kernels.flows import Flow
from evodyn._ecology.kernels.maps import Map
from evodyn._ecology.kernels.motion import INVALID, Motion, chosen, segment_at, weight
from evodyn._model.rule import Surroundings
from evodyn._model.system import GONE, Numbers, System
from evodyn._numerics import elementary
from evodyn._numerics.jets import on_jets
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.processes import TICK

CONTROLS = 8  # the most that are kept


class Path:
    """One lane's noise. Each of its pieces begins with the lane's clock at the piece's end."""

    def __init__(self, system: System, given: Arrays) -> None:
        self.system, self.process, self.grain = system, system.program.process, given["grain"]
        params = system.params(given["params"][0])
        self.source = given["key"], system.program.setting(params), system.discrete
        self.edges = None if system.discrete or system.free else system.program.edges(params)

    def at(self, clock: Array) -> Array:
        return self._timed(self.process.piece(*self.source, self._time(clock), self.grain))

    def after(self, piece: Array) -> Array:
        return self._timed(self.process.next(*self.source, piece[1:], self.grain))

    def _timed(self, piece: Array) -> Array:
        if self.edges is None:
            return jnp.concatenate([piece[:1], piece])
        periods, lengths = jnp.floor(piece[0] / self.edges[-1]), jnp.diff(self.edges)
        beyond = piece[0] - periods * self.edges[-1] - self.edges[:-1]
        shares = jnp.where(beyond >= lengths, 1, jnp.where(beyond > 0, beyond / lengths, 0))
        return jnp.concatenate([(periods * len(lengths) + jnp.sum(shares))[None], piece])

    def _time(self, clock: Array) -> Array:
        if self.edges is None:
            return clock
        begin, pace = segment_at(self.edges, clock)
        return begin + (clock - jnp.floor(clock)) * pace


class _Driven(Motion):
    """What maps and flows do alike. It comes before one of them among a class's bases."""

    def start(self, given: Arrays) -> tuple[Arrays, Arrays]:
        self.path = Path(self.system, given)
        piece = given["piece"] if "piece" in given else self.path.at(given["clock"])
        given, now = super().start(given | {"piece": piece})  # pyright: ignore
        if "weight" in now and "tangent" not in self.watch:
            if self.system.program.volatility:
                kept = _shocks(self.system, given["y"][0])
            else:
                self.surprise = self.path.process.surprise(self.path.source[1])
                kept = self.surprise(piece[1:])[:CONTROLS]
            now["controls"] = jnp.zeros(len(kept))
        return given, now | {"piece": piece}

    def step(self, given: Arrays, now: Arrays) -> Arrays:
        given, before = given | {"piece": now["piece"]}, now
        now = super().step(given, now)  # pyright: ignore[reportAttributeAccessIssue]
        if "controls" in now and not self.system.program.volatility:
            passed = now["weight"][0] - before["weight"][0]
            now["controls"] += passed * self.surprise(now["piece"][1:])[:CONTROLS]
        # Only what changes goes through the loop, which is skipped until a piece has ended.
        names = ["piece", "status"] + (_KICKED if self.system.program.volatility else [])

        def cross(moving: Arrays) -> Arrays:
            if self.system.program.volatility:
                moving = moving | _kicked(self, given, now | moving)
            return moving | {"piece": self.path.after(moving["piece"])}

        moving = {name: now[name] for name in names if name in now}
        return now | jax.lax.while_loop(lambda x: x["piece"][0] <= now["clock"], cross, moving)

    def finish(self, given: Arrays, now: Arrays) -> Arrays:
        end = super().finish(given, now)  # pyright: ignore[reportAttributeAccessIssue]
        end |= {"controls": now["controls"] / now["weight"][0]} if "controls" in now else {}
        return end | {"piece": now["piece"]}

    def surroundings(
        self, given: Arrays, numbers: Numbers, entries: Array, t: Array
    ) -> Surroundings:
        seen = super().surroundings(given, numbers, entries, t)
        return seen._replace(draw=self.path.process.read(given["piece"][1:]))


class NoisyMap(_Driven, Map):
    pass


class NoisyFlow(_Driven, Flow):
    def _plan(self, given: Arrays, now: Arrays) -> Arrays:
        stop = jnp.clip(now["piece"][0], now["clock"], given["stop"])
        return super()._plan(given | {"stop": stop}, now)


_KICKED = "z low high swings u gains lags controls".split()


def _shocks(system: System, each: Array) -> Array:
    """The controls of white noise, from each class's share in its morph's shock."""
    if system.n_densities <= CONTROLS:
        return each[: system.n_densities]
    return system.per_morph(each)[:CONTROLS]


def _kicked(motion: Motion, given: Arrays, now: Arrays) -> Arrays:
    """What one cell of white noise changes.

    A mutant's gains leave out the term Σ u σ ΔW. Its mean is zero, but it has most of the variance.
    """
    system, count = motion.system, motion.system.n_morphs
    t, increments, duration = now["piece"][1], now["piece"][2:], TICK * given["grain"]

    def surroundings(params: Array, traits: Array, z: Array) -> Surroundings:
        return motion.surroundings(given, Numbers(params, traits), motion.entries_at(z), t)

    def kick(sigma: Array, u: Array) -> tuple[Array, Array, Array, Array]:
        """One type's fractions, its log growth, each class's, and the term of mean zero."""
        shocks = jnp.sum(sigma * increments, axis=1)
        logs = shocks - jnp.sum(sigma * sigma, axis=1) * (duration / 2)
        if len(u) == 1:
            return u, logs[0], logs, shocks[0]
        top = stop_gradient(jnp.max(jnp.where(u != 0, logs, GONE)))
        moved = u * jnp.exp(jnp.where(logs > top + 50, 50, logs - top))
        new, total = moved / jnp.sum(moved), top + elementary.log(jnp.sum(moved))
        new = stop_gradient(motion.floored(new, True)) + (new - stop_gradient(new))
        return new, total, logs, jnp.sum(u * shocks)

    def residents(params: Array, traits: Array, z: Array) -> Array:
        (logs, y), sigmas = (
            jnp.split(z, [count]),
            volatilities(system, surroundings(params, traits, z)),
        )
        fractions, gains, _, _ = zip(
            *map(jax.vmap(kick), sigmas, system.by_species(y)), strict=True
        )
        alive, moved = logs > GONE / 2, [*map(jnp.ravel, fractions), y[system.n_densities :]]
        y = jnp.where(system.per_entry(alive, True), jnp.concatenate(moved), y)
        return jnp.concatenate([jnp.where(alive, logs + jnp.concatenate(gains), logs), y])

    def mutant(traits: Array, u: Array, *resident: Array) -> tuple[Array, Array, Array]:
        sigma = system.program.volatility[motion.species or 0](surroundings(*resident), traits)
        new, total, logs, martingale = kick(sigma, u)
        return new, total - martingale, (u > 1e-100) * (logs - total)

    jets = given["params"], given["traits"], now["z"]
    z = on_jets(residents, *jets)
    new = {"z": z} | observers.note(motion, now, motion.entries_at(z[0]), z[0, :count])
    share = partial(jnp.multiply, weight(given, now["clock"]))
    if "controls" in now:
        logs, y = jnp.split(now["z"][0], [count])
        sigmas = volatilities(system, surroundings(*(jet[0] for jet in jets)))
        shocks = [jnp.sum(sigma * increments, axis=-1).ravel() for sigma in sigmas]
        shocks = y * jnp.concatenate([*shocks, 0 * y[system.n_densities :]])
        shocks = jnp.where(system.per_entry(logs > GONE / 2, False), shocks, 0)
        new["controls"] = now["controls"] + share(_shocks(system, shocks))
    if motion.species is not None:
        each = jax.vmap(lambda *own: on_jets(mutant, *own[:2], *jets), -1, -1)
        new["u"], gains, lags = motion.over_mutants(each, given, now)
        new["gains"] = now["gains"] + share(gains)
        new |= {"lags": now["lags"] + share(lags)} if "lags" in now else {}
    valid = jnp.all(jnp.isfinite(z[0]))
    new = chosen(valid, new, {name: now[name] for name in new})
    return new | {"status": jnp.where(valid, now["status"], INVALID)}


def volatilities(system: System, seen: Surroundings) -> list[Array]:
    """σ of every resident, species by species, of shape (morphs, classes, count)."""
    pairs = zip(system.program.volatility, seen.morphs, strict=False)
    return [jax.vmap(partial(rule, seen))(one.traits) for rule, one in pairs]


def read(system: System, given: Arrays) -> Any:
    """`env.noise` at the time `draw`."""
    path = Path(system, given)
    return path.process.read(path.process.piece(*path.source, given["draw"], path.grain))


def inspected(system: System, seen: Surroundings) -> Arrays:
    """The noise's `setting`, and the largest `variance` σ² of each species."""
    if not system.program.process:
        return {}
    variances = [jnp.max(jnp.sum(x * x, axis=-1)) for x in volatilities(system, seen)]
    found = {"setting": system.program.setting(seen.params)}
    return found | ({"variance": jnp.stack(variances)} if variances else {})
