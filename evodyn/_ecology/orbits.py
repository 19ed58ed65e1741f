"""What a search finds: the orbit that a mutant would ride on, and the verdict about it.

However many kinds of attractor there are, their orbits have one of three forms. In each, `support`
marks the entries that the residents occupy or are only fading from.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.motion import Setting
from evodyn._model.system import System
from evodyn._numerics.march import Control


class Point(NamedTuple):
    """A constant environment. `nearby` differs from `z` by about its error."""

    z: Any
    nearby: Any
    support: Any


class Loop(NamedTuple):
    """A closed orbit, over the clock from 0 to `stop`. Steps up to `longest` resolve it."""

    z: Any
    nearby: Any
    support: Any
    stop: Any
    longest: Any


class Window(NamedTuple):
    """An orbit that never closes, from `start` for `span` or a multiple. `z` has a row per member.

    With one member it is quasiperiodic; with more, it is a random sample.
    """

    z: Any
    keys: Any
    support: Any
    start: Any
    span: Any
    longest: Any


Orbit = Point | Loop | Window


@dataclass(frozen=True, eq=False)
class Verdict:
    """The end of a search. Without an orbit, there is no settled environment.

    `means` and `squares` are laid out as in a `Stretch`. `neutral` counts the directions in which
    neighbouring orbits neither approach nor leave, besides the phase and the `conserved` totals.
    """

    kind: str
    setting: Setting
    orbit: Orbit | None = None
    means: Any = None
    squares: Any = None
    mean_error: Any = 0.0
    period: float | None = None
    lyapunov: float = np.nan
    decay: float = np.nan  # the slowest rate of approach to a closed orbit, leaving out its phase
    reason: str = ""
    lost: tuple[str, ...] = ()
    horizon: float = np.nan
    timescale: float = 1.0
    neutral: int = 0
    conserved: Any = ()
    terms: Any = None  # at rest in a flow, the size of the terms that cancel in each entry's rate
    last: Any = None  # the state from which a later search continues


def step_tolerance(system: System, tol: float, level: int = 1) -> float:
    """The tolerance of one step: level 0 finds an orbit, and each further level is 100× finer."""
    rounding = 1e-9 if system.stiff else 1e-12
    return max(min(tol, 1e-6) / 100.0 ** (level + 1), rounding / 10 ** min(level, 1))


def finest_level(orbit: Orbit) -> int:
    """The level beyond which a derivative is not worth refining."""
    if not isinstance(orbit, Window):
        return 5
    return int(np.clip(np.log2(2**18 * orbit.longest / orbit.span), 2, 9))


def control_of(setting: Setting, orbit: Loop | Window, tol: float, level: int) -> np.ndarray:
    """How to go along an orbit at a level of fineness: in finer steps, or for longer."""
    if isinstance(orbit, Loop):
        start, stop, longest = 0.0, orbit.stop, orbit.longest * 2.0 ** (1 - level)
        accuracy = step_tolerance(setting.system, tol, level)
    else:
        start, stop, longest = orbit.start, orbit.start + orbit.span * 2**level, 2 * orbit.longest
        accuracy = step_tolerance(setting.system, tol, 0) * (1e3 if len(orbit.z) > 1 else 1)
    budget = 2e4 + 200 * (stop - start) / longest
    return Control(start, stop, accuracy, longest / 8, longest, budget).packed()
