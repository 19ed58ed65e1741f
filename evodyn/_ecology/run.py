"""The orbits that a search follows, and what it has seen of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from evodyn._ecology.faults import Faults
from evodyn._ecology.kernels.motion import DONE, PAUSED
from evodyn._ecology.orbits import FOREVER, Orbits
from evodyn._ecology.timing import Timing
from evodyn._ecology.verdicts import KINDS, UNSETTLED, WINDOW, Verdicts, step_tolerance
from evodyn._model.parts import Population
from evodyn._model.states import levels, living, over_classes, over_morphs, possible
from evodyn._model.system import FAINT, System
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.tables import Table, filled, largest, total

FIRST_ROUND = 96  # steps
SUSPECT = 12.0  # e-folds below its peak at which an entry is tested for dying out
FALLEN = 25.0  # and at which it is believed to, where there is no closed orbit to test on
SUNK = -1e20  # the least log density of a morph that is there
STRETCHED = 30.0  # the log growth of a tangent that suggests chaos
BOUNDED = 15.0  # and of one that is only being sheared
LIGHT = 300  # the cost up to which the rules of a map are quick to compile and to iterate
_WINDOW = "moments", "range", "swings"


class Search(NamedTuple):
    """What all rows share. `level` is added to that of each tolerance."""

    verdicts: Verdicts
    members: int
    level: int


@dataclass
class Run(Table):
    """Each round is a window of `length` steps with smooth averages, and a probe with a tangent.

    A row is `open` until its verdict is recorded at its `index`. One that was `moved` to another
    state has nothing more to tell in that round.
    """

    search: Search
    orbits: Orbits
    timing: Timing
    index: np.ndarray
    open: np.ndarray
    moved: np.ndarray
    origin: np.ndarray
    length: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    elapsed: np.ndarray
    # The log size of each entry at its highest, and in the last probe, with its `drift` there.
    peak: np.ndarray
    rising: np.ndarray  # whether the last round raised a peak by an e-fold
    level: np.ndarray
    drift: np.ndarray
    fading: np.ndarray
    swings: np.ndarray  # see `kernels.observers`
    deepening: np.ndarray  # each morph's last trough and turns, and how fast the troughs fell
    # The last three windows, oldest first. They are NaN where the orbit has been moved since.
    means: np.ndarray
    variances: np.ndarray
    middles: np.ndarray
    span: np.ndarray
    # The last probe: how far the orbit ranged, the clock's advance in a step and whether that held,
    # whether stability limited the steps, the tangent's growth before and now, and the returns.
    extent: np.ndarray
    pace: np.ndarray
    regular: np.ndarray
    limited: np.ndarray
    growth: np.ndarray
    probed: np.ndarray
    returns: np.ndarray
    closing: np.ndarray  # whether this round found a closed orbit that may be where it is going
    # How often the orbit was pushed off a root, sped through a creep, and tried as chaos; how often
    # that chaos was a transient; whether it ever looked chaotic; and whether it swung unwatched.
    kicks: np.ndarray
    creeps: np.ndarray
    ensembles: np.ndarray
    transients: np.ndarray
    stretched: np.ndarray
    oscillated: np.ndarray

    @classmethod
    def starting(cls, search: Search, orbits: Orbits, timing: Timing) -> "Run":
        system, count, z = orbits.system, len(orbits), orbits.z
        fields = filled(
            count,
            ("steps elapsed status span probed kicks creeps ensembles transients", 0.0, ()),
            ("extent pace", 1.0, ()),
            ("length", float(min(max(2e5 // system.cost, 12), FIRST_ROUND)), ()),
            ("open", True, ()),
            ("moved rising regular limited closing stretched oscillated", False, ()),
            ("fading", False, (system.n_entries,)),
            ("peak level drift", levels(system, z), (system.n_entries,)),
            ("swings", z[: system.n_morphs], (5, system.n_morphs)),
            ("deepening", np.nan, (3, system.n_morphs)),
            ("means variances", np.nan, (3, system.n_entries + len(system.morphs))),
            ("middles returns", 0.0, (3,)),
            ("growth", 0.0, (2,)),
        )
        fields["swings"][1], fields["swings"][2] = -1, 0
        # A class that starts as a trace must not keep the first probe from seeing a return.
        classes = fields["level"][: system.n_densities]
        trace = (classes < z[system.owner] - 2 * SUSPECT) & (classes > -np.inf)
        fields["fading"][: system.n_densities] = trace
        return cls(search, orbits.copy(), timing, np.arange(count), origin=z.copy(), **fields)

    @property
    def system(self) -> System:
        return self.orbits.system

    @property
    def tol(self) -> float:
        return self.search.verdicts.tol

    @property
    def watched(self) -> np.ndarray:
        """The entries that are there, and not fading."""
        return (self.level > -np.inf) & ~self.fading

    def tolerance(self, level: int) -> np.ndarray:
        return step_tolerance(self.orbits.stiff, self.tol, level + self.search.level)

    def among(self, mask: Any) -> Iterator[Self]:
        """`where`, for rows that are open and have not been moved."""
        return self.where(mask & self.open & ~self.moved)

    def advance(self) -> None:
        """Go through one round."""
        system, length, peak = self.system, self.length, self.peak
        self.moved, self.closing = np.zeros((2, len(length)), bool)
        # A flow's window has an end, and so an average, once its steps keep one size.
        timed = self.regular | system.discrete
        self.span = np.where(timed, self.timing.rounded_up(length * self.pace), FOREVER)
        options = {"taper": 0.5 * timed, "budget": np.where(timed, 4, 1) * length}
        began, end = self.elapsed, self._go(self.span, None, options)
        whole = timed & (end["status"] == DONE)
        for name, new in ("means", end["means"][0]), ("variances", end["variances"]):
            setattr(self, name, _appended(getattr(self, name), np.where(whole, new, np.nan)))
        self.middles = _appended(self.middles, (began + self.elapsed) / 2)
        self.probe(length / 4 if system.discrete else length)
        self.rising = np.logical_or.reduce(self.peak > peak + 1)

    def probe(self, steps: Any) -> None:
        """Go on with a tangent, watch for returns, and take stock."""
        system, began, before = self.system, self.orbits.z, self.level
        span = self.timing.rounded_up(steps + 1) if system.discrete else FOREVER
        near = 0.03 if system.discrete else 0.01 * np.clip(self.extent, 1e-8 * system.forced, 1)
        clock, watched = self.timing.wound(self.orbits.clock), self.watched
        tangent = self.orbits.direction() * watched
        end = self._go(span, tangent, {"budget": steps, "near": near, "watched": watched})
        pace, self.probed = (end["clock"] - clock) / np.maximum(end["steps"], 1), end["steps"]
        self.regular, self.pace = np.abs(np.log(pace / self.pace)) < 0.7, pace
        self.limited = end.get("limited", 0) > self.probed / 2
        self.growth = np.array([self.growth[1], end["growth"]])
        self.returns = np.array([end["first"], end["best"], end["gap"]])

        now, count = levels(system, self.orbits.z), system.n_densities
        self.drift, self.level = now - levels(system, began), self._highest(end, now)
        reference = self.peak.copy()
        tops = over_classes(system, self.level, np.maximum)[system.owner]
        reference[:count] = np.maximum(reference[:count], tops)
        declining = (self.level < reference - SUSPECT) & (self.level < before - 0.01)
        self.fading = (declining | (self.level < self.peak - 4 * FALLEN)) & (self.level > -np.inf)
        self.fading &= self.orbits.floor == 0
        spread = self.orbits.spread(end["low"], end["high"])
        self.extent = largest(
            np.fmax(spread, np.abs(self.drift) * (self.orbits.floor == 0)), self.watched
        )

    def _go(self, span: Any, tangent: np.ndarray | None, options: Arrays) -> Arrays:
        system, orbits, timing = self.system, self.orbits, self.timing
        clock = orbits.clock = timing.wound(orbits.clock)
        going = self.status <= PAUSED
        options |= {"stop": clock + going * span, "swings": self.swings}
        options |= {"tol": self.tolerance(0), "slack": 1e4}
        if tangent is None and self.system.discrete and self.system.cost < LIGHT:
            end = orbits.advance(_WINDOW, **options)
        else:  # Where compiling takes longer, the probe serves as the window too.
            end = orbits.probe(
                0 * orbits.y if tangent is None else tangent, timing.strobe, **options
            )
        if system.free:
            # Beside a state at rest, steps grow without limit. What declines is still not absent.
            logs = end["z"][: system.n_morphs]
            logs[living(system, orbits.z) & (logs < SUNK)] = SUNK
        orbits.z, orbits.clock, orbits.step = end["z"], end["clock"], end.get("step", orbits.step)
        self.status, self.swings = np.where(going, end["status"], self.status), end["swings"]
        self.steps = self.steps + end["steps"]
        self.elapsed = self.elapsed + timing.time(end["clock"]) - timing.time(clock)
        self.peak = np.fmax(self.peak, self._highest(end, levels(self.system, orbits.z)))
        # A variable that changes sign has no meaningful relative error near zero.
        if self.system.n_entries > (count := self.system.n_densities):
            signed = ((end["low"] < 0) & (end["high"] > 0))[count:]
            floor = np.where(signed, 1e-3 * np.maximum(-end["low"], end["high"])[count:], 0)
            orbits.floor[count:] = np.maximum(orbits.floor[count:], floor)
        return end

    def _highest(self, end: Arrays, now: np.ndarray) -> np.ndarray:
        logs = np.log(np.maximum(np.abs(end["low"]), np.abs(end["high"])))
        seen = (logs > FAINT + 5) & possible(self.system, end["z"])
        return np.where(seen, np.maximum(logs, now), now)

    def spreads(self) -> np.ndarray:
        """The sum of the densities' relative variances, in each window."""
        count = self.system.n_densities
        means, variances = self.means[:, :count], self.variances[:, :count]
        shares = np.where(self.watched[:count], variances / (variances + means**2), 0)
        return total(shares.swapaxes(0, 1))

    def move(self, mask: Any, z: np.ndarray) -> None:
        """Continue the marked rows from other states."""
        self.orbits.z, self.moved = np.where(mask, z, self.orbits.z), self.moved | mask
        self.means = np.where(mask, np.nan, self.means)

    def fail(self, faults: Faults) -> None:
        for row, error in faults.items():
            if self.open[row]:
                self.search.verdicts.failure[self.index[row]], self.open[row] = error, False

    def decide(self, kind: Any, form: Any = UNSETTLED, z: Any = None, **fields: Any) -> None:
        """Record a verdict on every row. On an orbit through `z`, what is absent counts as zero."""
        system, verdicts = self.system, self.search.verdicts
        if z is not None:
            self.orbits.z = z
            present = (np.abs(fields["means"][: system.n_entries]) > 1e-290) & possible(system, z)
            present &= ~(self.fading & (self.orbits.y == 0))
            species = over_morphs(system, living(system, z), np.logical_or)
            declared = [not isinstance(one, Population) for one in system.structure.species]
            kept, extinct = np.concatenate([present, species]), ~species[declared].any(0)
            fields |= {
                k: np.where(kept, fields[k], 0) for k in ("means", "variances", "mean_error")
            }
            fields["lost"], kind = ~species, np.where(extinct, KINDS.index("extinct"), kind)
            fields["period"] = np.where(extinct, np.nan, fields.get("period", np.nan))
            # Nothing is left whose divergence to measure.
            fields["lyapunov"] = np.where(extinct & (form >= WINDOW), np.nan, fields["lyapunov"])
            fields["reason"] = np.where(extinct, "No species is left.", fields.get("reason", ""))
        self.orbits.clock = self.timing.wound(self.orbits.clock)
        for name, value in (fields | {"kind": kind, "form": form, "horizon": self.elapsed}).items():
            getattr(verdicts, name)[..., self.index] = value
        for row in np.flatnonzero(self.stretched & (kind != KINDS.index("chaotic"))):
            note = f"It was reached after a chaotic transient, within t = {self.elapsed[row]:.6g}."
            verdicts.reason[self.index[row]] = f"{verdicts.reason[self.index[row]]} {note}".strip()
        verdicts.orbits.put(self.index, self.orbits)
        self.open = np.zeros_like(self.open)


def _appended(stack: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.concatenate([stack[1:], new[None]])
