"""The path of a noise, in one lane.

A lane holds one piece of the path, and no step crosses its end. So a chain switches at its exact
times. A piece is an array: the lane's clock at its end, the time there, and the noise's values.

Beside its averages, a lane keeps `controls`: averages of the noise whose true means are 0. Most of
the luck in a sample can be read from them, and taken out.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from evodyn._ecology.kernels.lane import Lane
from evodyn._ecology.kernels.motion import segment_at
from evodyn._ecology.kernels.observers import Sums
from evodyn._model.rule import Surroundings
from evodyn._model.system import System
from evodyn._numerics.lanes import Arrays

CONTROLS = 8  # the most that are kept, since each costs the sample a degree of freedom


class Path:
    """The pieces that one random key gives."""

    def __init__(self, system: System, params: Array, key: Array, grain: Array) -> None:
        values = system.params(params)
        self.process = system.program.process
        self.setting = system.program.setting(values)
        self._source = (key, self.setting, system.discrete)
        self._grain = grain
        # Only the clock of a forced flow is other than the time.
        has_segments = system.forced and not system.discrete
        self._edges = system.program.edges(values) if has_segments else None

    @classmethod
    def of(cls, lane: Lane) -> "Path | None":
        if lane.grain is None:
            return None
        return cls(lane.system, lane.params[0], lane.key, lane.grain)

    def at(self, clock: Array) -> Array:
        return self._with_clock(self._at_time(self._time(clock)))

    def after(self, piece: Array) -> Array:
        return self._with_clock(self.process.next(*self._source, piece[1:], self._grain))

    def read(self, t: Array) -> Array | None:
        """`env.noise` at a time."""
        return self.process.read(self._at_time(t))

    def _at_time(self, t: Array) -> Array:
        return self.process.piece(*self._source, t, self._grain)

    def _with_clock(self, piece: Array) -> Array:
        return jnp.concatenate([self._clock(piece[0])[None], piece])

    def _clock(self, t: Array) -> Array:
        if self._edges is None:
            return t
        period = self._edges[-1]
        periods = jnp.floor(t / period)
        lengths = jnp.diff(self._edges)
        elapsed = t - periods * period - self._edges[:-1]
        shares = jnp.where(elapsed > 0, elapsed / lengths, 0)
        shares = jnp.where(elapsed >= lengths, 1, shares)
        return periods * len(lengths) + jnp.sum(shares)

    def _time(self, clock: Array) -> Array:
        if self._edges is None:
            return clock
        begin, pace = segment_at(self._edges, clock)
        return begin + (clock - jnp.floor(clock)) * pace


class NoiseState(NamedTuple):
    piece: Array
    controls: Array | None  # their weighted sums, if the lane is taking a sample

    def results(self, sums: Sums | None) -> Arrays:
        if self.controls is None or sums is None:
            return {"piece": self.piece}
        return {"piece": self.piece, "controls": self.controls / sums.weight[0]}


class Noise:
    """Moves a lane along its path. White noise also moves the state: see `white_noise.py`."""

    def __init__(self, lane: Lane, path: Path) -> None:
        self.path = path
        self.is_white = bool(lane.system.program.volatility)
        self._lane = lane

    @classmethod
    def of(cls, lane: Lane) -> "Noise | None":
        path = Path.of(lane)
        return cls(lane, path) if path else None

    def init(self, sums: Sums | None) -> NoiseState:
        lane = self._lane
        piece = self.path.at(lane.clock) if lane.piece is None else lane.piece
        if sums is None or lane.has_tangent:
            return NoiseState(piece, None)
        if self.is_white:
            example = shock_controls(lane.system, lane.y[0])
        else:
            self._surprise = self.path.process.surprise(self.path.setting)
            example = self._controls_on(piece)
        return NoiseState(piece, jnp.zeros(len(example)))

    def followed(
        self, state: NoiseState, clock: Array, before: Sums | None, after: Sums | None
    ) -> NoiseState:
        """After a step to `clock`, which took the lane's sums from `before` to `after`."""
        controls = state.controls
        if controls is not None and before and after:
            weight = after.weight[0] - before.weight[0]
            controls = controls + weight * self._controls_on(state.piece)
        piece = jax.lax.while_loop(partial(has_ended, clock), self.path.after, state.piece)
        return NoiseState(piece, controls)

    def _controls_on(self, piece: Array) -> Array:
        return self._surprise(piece[1:])[:CONTROLS]


def has_ended(clock: Array, piece: Array) -> Array:
    return piece[0] <= clock


def piece_of(state: NoiseState | None) -> Array | None:
    return state.piece if state else None


def shock_controls(system: System, shares: Array) -> Array:
    """The controls of white noise, from each class's share in its morph's shock."""
    if system.n_densities <= CONTROLS:
        return shares[: system.n_densities]
    return system.per_morph(shares)[:CONTROLS]


def volatilities(system: System, seen: Surroundings) -> list[Array]:
    """σ of every resident, species by species, of shape (morphs, classes, count)."""
    pairs = zip(system.program.volatility, seen.morphs, strict=False)
    return [jax.vmap(partial(rule, seen))(one.traits) for rule, one in pairs]
