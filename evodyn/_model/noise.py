"""Noise with memory, and noise in continuous time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._errors import ModelError
from evodyn._model.values import as_numbers, whole
from evodyn._numerics import processes
from evodyn._numerics.processes import MAX_STATES

MAX_COUNT = 1000


class Process:
    """A noise that has a path, which is read in pieces (see `processes`).

    Its `setting` is what the user gave, and `values` are that setting's numbers. A `gridded` path
    of a flow is resolved to a `grain`, and a finer grain adds detail to the same path.
    """

    gridded = True

    @property
    def setting(self) -> Any:
        return 0.0

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise unless the values may have this shape."""

    def fault(self, values: np.ndarray, discrete: bool) -> str | None:
        """What is wrong with the values, with its remedy."""

    def memory(self, values: np.ndarray, discrete: bool) -> float:
        """The time that a run must far exceed, to be a fair sample of the noise."""
        return 0.0

    def sojourn(self, values: np.ndarray) -> float:
        """The time for which a flow may hold the noise still."""
        return np.inf

    def piece(self, key: Array, values: Array, discrete: bool, t: Array, grain: Array) -> Array:
        """The piece that holds at time `t`."""
        raise NotImplementedError

    def next(self, key: Array, values: Array, discrete: bool, piece: Array, grain: Array) -> Array:
        """The piece after this one."""
        return self.piece(key, values, discrete, piece[0] + grain / 4, grain)

    def read(self, piece: Any) -> Any:
        """`env.noise` on a piece."""

    def surprise(self, values: Array) -> Callable[[Array], Array]:
        """From a piece, functions of `env.noise` whose means are 0, the most telling first."""
        raise NotImplementedError

    def example(self, shape: tuple[int, ...]) -> Any:
        """A value of `env.noise` to trace the rules with, for values of this shape."""
        self.check_shape(shape)
        return self.read(np.zeros(1 + (getattr(self, "count", None) or 1)))

    def check(self, discrete: bool) -> None:
        """Raise for a mistake that shows without the parameters."""
        if not callable(self.setting):
            self.check_values(np.asarray(as_numbers(self.setting, self.role)), discrete)

    def check_values(self, values: np.ndarray, discrete: bool) -> None:
        """Raise if their shape is wrong, or they have a `fault`."""
        self.check_shape(values.shape)
        if fault := self.fault(values, discrete):
            raise ModelError(fault)

    @property
    def role(self) -> str:
        return f"The first argument of ed.{type(self).__name__}"


@dataclass(frozen=True, eq=False)
class Switching(Process):
    """A Markov chain. `env.noise` is its state: an integer from 0, which can index an array.

    `rates[a][b]` is the rate from state a to state b, or the chance per step in discrete time. The
    diagonal is ignored. `rates` may be a function of `p`. The chain starts in a state drawn from
    its stationary distribution.
    """

    rates: Any
    gridded = False

    @property
    def setting(self) -> Any:
        return self.rates

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or not 2 <= shape[0] == shape[1] <= MAX_STATES:
            raise ModelError(
                f"The rates of ed.Switching have shape {shape}. Give a square matrix for 2 to "
                f"{MAX_STATES} states, such as [[0, 0.5], [0.25, 0]]."
            )

    def fault(self, values: np.ndarray, discrete: bool) -> str | None:
        rates, word = _between(values, np), "chance" if discrete else "rate"
        for a, b in np.argwhere(~((rates >= 0) & (rates < np.inf))):
            return (
                f"The {word} of switching from state {a} to state {b} is {rates[a, b]:g}. The "
                "rates of ed.Switching must be finite, and not negative."
            )
        for a in np.flatnonzero(discrete & (rates.sum(1) > 1 + 1e-12)):
            return (
                f"The chances of leaving state {a} sum to {rates[a].sum():.12g}, which is more "
                "than 1. In discrete time the rates of ed.Switching are chances per step."
            )
        reached = (rates > 0) | np.eye(len(rates), dtype=bool)
        for a, b in np.argwhere(~np.linalg.matrix_power(reached, len(rates))):
            return (
                f"The chain of ed.Switching is not irreducible: state {b} cannot be reached from "
                f"state {a}, so the long run depends on the start. Give a positive {word} along "
                "some route between them, or leave out the states that do not recur."
            )
        return None

    def memory(self, values: np.ndarray, discrete: bool) -> float:
        """The chain's time to relax, or a share of the wait for its rarest state."""
        rates = _between(values, np)
        decays = np.sort(-np.real(np.linalg.eigvals(rates - np.diag(rates.sum(1)))))
        visits = processes.stationary(rates, np) * rates.sum(1)
        return 1 / max(min(decays[1], 16 * visits.min()), 1e-300)

    def sojourn(self, values: np.ndarray) -> float:
        rates = _between(values, np)
        return 1 / (processes.stationary(rates, np) @ rates.sum(1))

    def piece(self, key: Array, values: Array, discrete: bool, t: Array, grain: Array) -> Array:
        return processes.markov_chain(key, _between(values, jnp), discrete, t)

    def next(self, key: Array, values: Array, discrete: bool, piece: Array, grain: Array) -> Array:
        return processes.sojourn(key, _between(values, jnp), discrete, piece)

    def read(self, piece: Array) -> Array:
        return piece[1].astype(int)

    def surprise(self, values: Array) -> Callable[[Array], Array]:
        shares = processes.stationary(_between(values, jnp))
        return lambda piece: ((np.arange(len(values)) == piece[1]) - shares)[1:]


@dataclass(frozen=True, eq=False)
class ColouredNoise(Process):
    """An Ornstein–Uhlenbeck process of mean 0 and variance 1, which rules read as `env.noise`.

    Values a time s apart have the correlation exp(−s / correlation_time), in discrete time too.
    `correlation_time` may be a function of `p`. With a `count`, `env.noise` is a vector of that
    many independent processes.
    """

    correlation_time: Any
    count: int | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            object.__setattr__(self, "count", _counted(self))

    @property
    def setting(self) -> Any:
        return self.correlation_time

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if shape:
            raise ModelError(
                f"The correlation_time of ed.ColouredNoise has shape {shape}. Give one number, "
                "which all its processes share."
            )

    def fault(self, values: np.ndarray, discrete: bool) -> str | None:
        if 0 < values < np.inf or (discrete and values == 0):
            return None
        return (
            f"The correlation_time of ed.ColouredNoise is {values:g}. It must be a finite number "
            + ("of 0 or more." if discrete else "above 0. For no memory, use ed.WhiteNoise.")
        )

    def memory(self, values: np.ndarray, discrete: bool) -> float:
        return float(values)

    def sojourn(self, values: np.ndarray) -> float:
        return float(values) / 3

    def piece(self, key: Array, values: Array, discrete: bool, t: Array, grain: Array) -> Array:
        return processes.ornstein_uhlenbeck(key, self.count or 1, values, t, grain, discrete)

    def read(self, piece: Array) -> Array:
        return piece[1] if self.count is None else piece[1:]

    def surprise(self, values: Array) -> Callable[[Array], Array]:
        return lambda piece: jnp.concatenate([piece[1:], piece[1:] ** 2 - 1])


@dataclass(frozen=True, eq=False)
class WhiteNoise(Process):
    """`count` independent Brownian motions W, which act through each species' `volatility`.

    Then dn = G n dt + n ∘ (σ dW), in Itô's sense, class by class. Residents and mutants share W.
    """

    count: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", _counted(self))

    def fault(self, values: np.ndarray, discrete: bool) -> str | None:
        if not discrete:
            return None
        return (
            'ed.WhiteNoise needs time="continuous". For independent draws in discrete time, pass '
            "a function noise(key, p), and read env.noise."
        )

    def piece(self, key: Array, values: Array, discrete: bool, t: Array, grain: Array) -> Array:
        return processes.brownian(key, self.count, t, grain)


def check_noise(structure: Any) -> None:
    """Raise unless the noise suits the model's time and its species' volatilities."""
    noise, discrete = structure.noise, structure.time == "discrete"
    if isinstance(noise, Process):
        noise.check(discrete)
    elif noise is not None and (not callable(noise) or isinstance(noise, type)):
        raise ModelError(
            "noise must be a function noise(key, p) that returns one random draw, or one of "
            "ed.Switching(rates), ed.ColouredNoise(correlation_time) and ed.WhiteNoise(count)."
        )
    elif noise is not None and not discrete:
        raise ModelError(
            'A function noise(key, p) is drawn once per step, so it needs time="discrete". In '
            "continuous time, use ed.Switching, ed.ColouredNoise or ed.WhiteNoise."
        )
    volatile = [one.name for one in structure.species if one.volatility is not None]
    if volatile and not isinstance(noise, WhiteNoise):
        raise ModelError(
            f"Species {volatile[0]!r} has a volatility, but the model has no white noise. Pass "
            "noise=ed.WhiteNoise(count) to ed.Model. Other noise is read as env.noise."
        )
    if isinstance(noise, WhiteNoise) and not volatile:
        raise ModelError(
            "The model has white noise, but no species feels it. Pass volatility= to ed.Species."
        )


def volatility_of(sigma: Array, classes: int, count: int, role: str) -> Array:
    """What a volatility returned, as (classes, count)."""
    if sigma.shape not in ((count,), (classes, count)) and (sigma.ndim or count > 1):
        raise ModelError(
            f"{role} returned shape {sigma.shape}. With ed.WhiteNoise({count}) it must return "
            f"shape ({count},), which all classes share, or ({classes}, {count}), with a row for "
            "each class." + " For a noise of its own in each class, use jnp.diag." * (classes > 1)
        )
    return jnp.broadcast_to(sigma, (classes, count))


def _between(rates: Any, xp: Any) -> Any:
    return xp.where(np.eye(len(rates), dtype=bool), 0.0, rates)


def _counted(noise: Any) -> int:
    return whole(noise.count, f"The count of ed.{type(noise).__name__}", 1, MAX_COUNT)
