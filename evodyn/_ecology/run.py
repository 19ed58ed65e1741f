"""The orbit that a search follows, and what it has seen so far."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from evodyn._ecology.faults import Timing, check_state
from evodyn._ecology.kernels import NO_AVERAGE, RECORDED, Stretch, advance, linearise
from evodyn._ecology.motion import NO_KEY, Setting
from evodyn._ecology.orbits import Verdict, step_tolerance
from evodyn._errors import ModelError
from evodyn._model.system import GONE, System
from evodyn._numerics.march import INVALID, Control

SUSPECT = 12.0  # e-folds below its peak at which an entry is tested for dying out
FALLEN = 25.0  # and at which it is believed to, where there is no closed orbit to test on
PROBE_SLACK = 1e5
FOREVER = 1e60  # too short for what has faded to add up to anything


class Track(NamedTuple):
    """Recorded states, oldest first."""

    clocks: np.ndarray
    states: np.ndarray

    @classmethod
    def of(cls, stretch: Stretch, clock: float, z: np.ndarray) -> "Track":
        """The record of a stretch that began at `clock` and `z`."""
        count = int(stretch.logged)
        if count < RECORDED:
            rows = np.concatenate([np.append(clock, z)[None], stretch.log[:count]])
        else:  # The slot after the newest row is scratch space.
            rows = np.roll(stretch.log, -(count % RECORDED), axis=0)[1:]
        return cls(rows[:, 0], rows[:, 1:])

    def tail(self) -> "Track":
        half = len(self.clocks) // 2
        return Track(self.clocks[half:], self.states[half:])


def levels(system: System, z: np.ndarray) -> np.ndarray:
    """The log of each entry's size, for states on the last axis: −∞ where it is absent."""
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(z[..., system.n_morphs :]))
    logs[..., : system.n_densities] += z[..., system.owner]
    return np.where(logs > GONE / 2, logs, -np.inf)


def without(system: System, z: np.ndarray, faded: np.ndarray) -> np.ndarray:
    """States with the faded entries removed. A morph that loses every class is gone."""
    z = z.copy()
    values = z[..., system.n_morphs :]
    left = np.zeros((*z.shape[:-1], system.n_morphs))
    kept = np.where(faded, 0, values)
    np.add.at(left.T, system.owner, kept[..., : system.n_densities].T)
    z[..., : system.n_morphs][left == 0] = GONE
    # A morph that is gone keeps its fractions, as a trace too faint to matter.
    kept[..., : system.n_densities] += (left == 0)[..., system.owner] * values[
        ..., : system.n_densities
    ]
    z[..., system.n_morphs :] = kept
    return z


def fetch(stretch: Stretch) -> Stretch:
    return Stretch(*map(np.asarray, stretch))


class Run:
    """One orbit, followed in rounds of growing length."""

    def __init__(
        self, setting: Setting, z: np.ndarray, timing: Timing, tol: float, seed: int
    ) -> None:
        self.setting, self.timing, self.tol, self.seed = setting, timing, tol, seed
        self.origin = self.z = z
        self.random = np.random.default_rng(seed)
        self.clock, self.step, self.stride = 0.0, 1e-3, 1
        self.pace = 1.0  # the clock's advance in a typical step
        self.round, self.steps, self.elapsed = 0, 0, 0.0
        self.span, self.growth, self.widest, self.status = 0.0, 0.0, 0.0, 0
        self.track = Track(np.zeros(1), z[None])
        self.earlier: Track | None = None  # the previous track, if the orbit was not moved since
        self.history: list[np.ndarray] = []  # the morphs' log totals along every track
        self.peak = self.level = levels(self.system, z)
        self.fading = np.zeros(self.system.n_entries, bool)
        self.tried: Counter[object] = Counter()
        self.oscillated = False
        self.closed_in = -1  # the last round in which the orbit all but closed
        self.totals: np.ndarray | None = None  # see `invariants`
        self._probe: np.ndarray | None = None

    @property
    def system(self) -> System:
        return self.setting.system

    def direction(self, z: np.ndarray) -> np.ndarray:
        """A tangent at `z` in no special direction, as one column."""
        size = np.abs(z)
        size[..., : self.system.n_morphs] = 1
        self.system.variables(size.T).T[...] += self.setting.floor
        return (size * np.cos(1 + np.arange(z.shape[-1]) ** 1.7))[..., None]

    def control(self, start: float, stop: float, level: int = 0) -> Control:
        """The control of a stretch. A forced flow takes several steps in every segment."""
        longest = 1 / 8 if self.timing.segmented else 1e200
        tol = step_tolerance(self.system, self.tol, level)
        return Control(start, stop, tol, self.step, longest)

    def advance(
        self, steps: float, span: float = FOREVER, averaging: float = NO_AVERAGE
    ) -> Stretch:
        """Go on for at most `steps` steps and `span` of the clock, and take stock."""
        system, strobe = self.system, self.timing.strobe
        self.clock = self.clock % strobe if strobe else self.clock * system.discrete
        stop = np.ceil(self.clock + span) if system.discrete else self.clock + span
        control = self.control(self.clock, stop)._replace(budget=steps, stride=self.stride)
        fresh = self._probe is None or not np.abs(self._probe).max() > 0
        probe = self.direction(self.z) if fresh else self._probe
        options = np.array([averaging, PROBE_SLACK])
        stretch = fetch(advance(self.setting, self.z, probe, control.packed(), options))
        self.earlier = self.track if self._probe is not None else None
        self.track = Track.of(stretch, self.clock, self.z)
        self.span = float(stretch.clock) - self.clock
        self.elapsed += self.timing.time(float(stretch.clock)) - self.timing.time(self.clock)
        self.z, self.clock, self.step = stretch.z, float(stretch.clock), float(stretch.step)
        self._probe, self.growth = stretch.tangents, float(stretch.growth[0])
        self.widest, self.status = float(stretch.widest), int(stretch.status)
        self.steps += int(stretch.steps)
        self.pace = self.span / max(float(stretch.steps), 1)
        self._take_stock()
        return stretch

    def _take_stock(self) -> None:
        system, states = self.system, self.track.states
        self.history.append(states[:, : system.n_morphs])
        seen = levels(system, states)
        before, self.level = self.level, seen[len(seen) // 2 :].max(axis=0)
        self.peak = np.maximum(self.peak, seen.max(axis=0))
        reference = self.peak.copy()
        totals = self.track.tail().states[:, system.owner].max(axis=0)
        reference[: system.n_densities] = np.maximum(reference[: system.n_densities], totals)
        declining = (self.level < reference - SUSPECT) & (self.level < before - 0.01)
        self.fading = (declining | (self.level < self.peak - 4 * FALLEN)) & (self.level > -np.inf)
        # A variable that changes sign has no meaningful relative error near zero.
        variables = system.variables(states.T).T
        signed = (variables.min(axis=0) < 0) & (variables.max(axis=0) > 0)
        floor = np.where(signed, 1e-3 * np.abs(variables).max(axis=0), 0)
        self.setting = self.setting._replace(floor=np.maximum(self.setting.floor, floor))
        self.fading[system.n_densities :] &= self.setting.floor == 0

    def move_to(self, z: np.ndarray, clock: float) -> None:
        """Continue from another state."""
        self.z, self.clock, self._probe = z, clock, None

    def moved(self) -> bool:
        return self._probe is None

    def finish_period(self) -> None:
        """Go on to the next start of the forcing period."""
        strobe = self.timing.strobe
        if strobe and self.clock % strobe:
            self.advance(2.0**22, strobe - self.clock % strobe)
            self.clock = round(self.clock)

    def whole_periods(self, span: float) -> float:
        """`span` rounded up to whole periods of the forcing, or whole steps of a map."""
        unit = self.timing.strobe or self.system.discrete
        return float(np.ceil(span / unit) * unit) if unit else span

    def check_rules(self, key: np.ndarray = NO_KEY) -> None:
        """Raise if a rule misbehaves here or, after a failed step, just ahead."""
        t = self.timing.time(self.clock)
        check_state(self.setting, self.z, t, key)
        if self.status != INVALID:
            return
        if not self.system.discrete:
            states = self.track.states
            heading = self.z - states[max(len(states) - 200, 0)]
            ahead = max(self.timing.time(self.clock) - self.timing.time(self.track.clocks[0]), 1e-9)
            for reach in 10.0 ** np.arange(-12, 1):
                check_state(self.setting, self.z + reach * heading, t + reach * ahead, key)
        raise ModelError(
            f"The rules of {', '.join(map(repr, self.system.names))} return NaN, or drive a "
            f"density negative, just after t = {self.elapsed:.6g}. Simulate up to that time to "
            "see where."
        )

    def stiffness(self) -> float:
        """The typical step times the fastest rate: above about 2, stability limits the step."""
        size = self.system.size
        _, jacobian = linearise(self.setting, self.z, np.eye(size))
        rates = np.linalg.eigvals(np.nan_to_num(np.asarray(jacobian)))
        return float(self.pace * np.abs(rates).max())

    def unsettled(self, kind: str, reason: str, lost: tuple[str, ...] = ()) -> Verdict:
        """A verdict with no settled environment."""
        return Verdict(kind, self.setting, reason=reason, lost=lost)
