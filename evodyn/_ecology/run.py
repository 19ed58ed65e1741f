"""The orbits that a search follows, and what it has seen of them.

Each round has two parts. A *window* takes smooth averages. A *probe* then carries a tangent,
watches for near returns, and notes which entries are fading. The `kinds` judge by what these saw.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from evodyn._ecology.faults import Faults
from evodyn._ecology.kernels.lane import FULL_TAPER
from evodyn._ecology.kernels.motion import DONE, PAUSED
from evodyn._ecology.kernels.observers import Swings
from evodyn._ecology.orbits import FOREVER, Orbits
from evodyn._ecology.timing import Timing
from evodyn._ecology.verdicts import KINDS, UNSETTLED, WINDOW, Finding, Verdicts, step_tolerance
from evodyn._model.parts import Population
from evodyn._model.states import levels, living, over_classes, over_morphs, possible
from evodyn._model.system import FAINT, SMALLEST, System
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.tables import Table, largest, total

# The first round, in steps. A costly model gets fewer, since a warm start may need no more.
FIRST_ROUND = 96
LEAST_FIRST_ROUND = 12
FIRST_WORK = 2e5  # steps times the cost of the rules
LIGHT = 300  # the cost up to which the rules of a map are quick to compile and to iterate

WINDOW_BUDGET = 4  # times the steps that a window of a fixed span is expected to take
MAP_PROBE = 1 / 4  # of a map's window: the length of its probe
REGULAR = 0.7  # the most change in the log of the step, from probe to probe, of a steady pace
TANGENT_SLACK = 1e4  # Only the order of a tangent's growth matters.
TIMESCALE = 20  # steps: the time scale of an orbit that has no period and no rate of approach

# The distance of a near return: for a map, and as a share of a flow's extent.
NEAR_IN_MAP = 0.03
NEAR_IN_FLOW = 0.01
LEAST_FORCED_EXTENT = 1e-8  # A forced flow that is constant must return too.

# Depths, in e-folds below an entry's peak.
SUSPECT = 12.0  # at which it is tested for dying out
FALLEN = 25.0  # at which it is believed to, where there is no closed orbit to test on
NEGLIGIBLE = 4 * FALLEN  # at which it is not watched, even while it rises
TRACE_DEPTH = 2 * SUSPECT  # below its morph, at which a class starts as a mere trace
DECLINE = 0.01  # the least fall from one probe to the next that is more than a wobble
RISE = 1.0  # of a peak in one round, which shows that the orbit is still spreading

VISIBLE = FAINT + 5  # The rules see nothing fainter than FAINT, so a log near that is no true one.
CLEARLY_VISIBLE = FAINT + 50  # the least log size of an entry whose averages are its own
FLOORED = np.log(SMALLEST) + 5  # the log of a fraction that only the floor holds up
SUNK = -1e20  # the least log density of a morph that is there
FLOOR_SHARE = 1e-3  # of the range of a variable that changes sign: see `Orbits.floor`

# The log growth of a tangent in one probe.
STRETCHED = 30.0  # which suggests chaos
BOUNDED = 15.0  # of one that is only being sheared


class Search(NamedTuple):
    """What all rows share. `level` is added to that of each tolerance."""

    verdicts: Verdicts
    members: int
    level: int


@dataclass
class Run(Table):
    """Rows lie on the last axis. The sizes of entries are logs."""

    search: Search
    orbits: Orbits
    timing: Timing
    index: np.ndarray  # of each row among the verdicts
    open: np.ndarray  # until its verdict is recorded
    moved: np.ndarray  # to another state, so that it has nothing more to tell in this round
    origin: np.ndarray  # the state at the start
    length: np.ndarray  # of a round, in steps
    status: np.ndarray
    steps: np.ndarray  # in all rounds
    elapsed: np.ndarray  # and their time

    # The entries.
    peak: np.ndarray  # the highest size of each
    rising: np.ndarray  # whether the last round raised any peak much
    recent_peak: np.ndarray  # the highest size in the last probe
    drift: np.ndarray  # the change in size over that probe
    fading: np.ndarray
    swings: np.ndarray  # the fields of `Swings`
    troughs: np.ndarray  # the fields of `kinds.divergence.Troughs`

    # The last three windows, oldest first. They are NaN where the orbit has been moved since.
    means: np.ndarray
    variances: np.ndarray
    middles: np.ndarray  # their times
    span: np.ndarray  # of the last, on the clock

    # The last probe.
    probed: np.ndarray  # its steps
    extent: np.ndarray  # how far the orbit ranged
    pace: np.ndarray  # the clock's advance in a step
    regular: np.ndarray  # whether that is about the same as before
    limited: np.ndarray  # whether stability limited most steps
    growth: np.ndarray  # of the tangent, in the probe before and in this one
    returns: np.ndarray  # the fields of `kernels.returns.Returns`
    closing: np.ndarray  # whether this round found a closed orbit that may be where it is going

    # Its history.
    kicks: np.ndarray  # how often it was pushed off an unstable root
    continuations: np.ndarray  # how often it was sped up by pseudo-transient continuation
    ensembles: np.ndarray  # how often it was tried as chaos
    transients: np.ndarray  # and how often that chaos was a transient
    stretched: np.ndarray  # whether it ever looked chaotic
    oscillated: np.ndarray  # whether it swung while its swings were not being counted

    @classmethod
    def starting(cls, search: Search, orbits: Orbits, timing: Timing) -> "Run":
        system = orbits.system
        count = len(orbits)
        sizes = levels(system, orbits.z)
        logs = orbits.z[: system.n_morphs]
        swings = Swings(logs, -np.ones_like(logs), np.zeros_like(logs), logs, logs)
        length = min(max(FIRST_WORK // system.cost, LEAST_FIRST_ROUND), FIRST_ROUND)
        windows = (3, system.n_entries + len(system.morphs), count)
        return cls(
            search=search,
            orbits=orbits.copy(),
            timing=timing,
            index=np.arange(count),
            open=np.ones(count, bool),
            moved=np.zeros(count, bool),
            origin=orbits.z.copy(),
            length=np.full(count, float(length)),
            status=np.zeros(count),
            steps=np.zeros(count),
            elapsed=np.zeros(count),
            peak=sizes.copy(),
            rising=np.zeros(count, bool),
            recent_peak=sizes.copy(),
            drift=np.zeros_like(sizes),
            fading=_traces(system, orbits.z, sizes),
            swings=np.array(swings),
            troughs=np.full((3, system.n_morphs, count), np.nan),
            means=np.full(windows, np.nan),
            variances=np.full(windows, np.nan),
            middles=np.zeros((3, count)),
            span=np.zeros(count),
            probed=np.zeros(count),
            extent=np.ones(count),
            pace=np.ones(count),
            regular=np.zeros(count, bool),
            limited=np.zeros(count, bool),
            growth=np.zeros((2, count)),
            returns=np.zeros((3, count)),
            closing=np.zeros(count, bool),
            kicks=np.zeros(count),
            continuations=np.zeros(count),
            ensembles=np.zeros(count),
            transients=np.zeros(count),
            stretched=np.zeros(count, bool),
            oscillated=np.zeros(count, bool),
        )

    @property
    def system(self) -> System:
        return self.orbits.system

    @property
    def tol(self) -> float:
        return self.search.verdicts.tol

    @property
    def watched(self) -> np.ndarray:
        """The entries that are there, and not fading."""
        return (self.recent_peak > -np.inf) & ~self.fading

    @property
    def last_growth(self) -> np.ndarray:
        return self.growth[1]

    @property
    def first_return(self) -> np.ndarray:
        return self.returns[0]

    def tolerance(self, level: int) -> np.ndarray:
        return step_tolerance(self.orbits.stiff, self.tol, level + self.search.level)

    def among(self, mask: np.ndarray) -> Iterator[Self]:
        """`where`, for rows that are open and have not been moved."""
        return self.where(mask & self.open & ~self.moved)

    # Following the orbits.

    def advance(self) -> None:
        """Go through one round."""
        peak = self.peak
        self.moved = np.zeros_like(self.moved)
        self.closing = np.zeros_like(self.closing)
        self._window()
        self.probe(self.length * MAP_PROBE if self.system.discrete else self.length)
        self.rising = np.logical_or.reduce(self.peak > peak + RISE)

    def _window(self) -> None:
        # A flow's window has an end, and so an average, only once its steps keep one size.
        timed = self.regular | self.system.discrete
        self.span = np.where(timed, self.timing.rounded_up(self.length * self.pace), FOREVER)
        began = self.elapsed
        end = self._go(
            self.span,
            tangent=None,
            taper=np.where(timed, FULL_TAPER, 0),
            budget=np.where(timed, WINDOW_BUDGET, 1) * self.length,
        )
        whole = timed & (end["status"] == DONE)
        self.means = _appended(self.means, np.where(whole, end["means"][0], np.nan))
        self.variances = _appended(self.variances, np.where(whole, end["variances"], np.nan))
        self.middles = _appended(self.middles, (began + self.elapsed) / 2)

    def probe(self, steps: np.ndarray) -> None:
        """Go on with a tangent, watch for returns, and take stock."""
        system = self.system
        if system.discrete:
            span = self.timing.rounded_up(steps + 1)
            near = NEAR_IN_MAP
        else:
            span = FOREVER
            least = LEAST_FORCED_EXTENT if system.forced else 0.0
            near = NEAR_IN_FLOW * np.clip(self.extent, least, 1)
        start = self.orbits.z
        clock = self.timing.wound(self.orbits.clock)
        watched = self.watched
        tangent = self.orbits.direction() * watched
        end = self._go(span, tangent, budget=steps, near=near, watched=watched)

        pace = (end["clock"] - clock) / np.maximum(end["steps"], 1)
        self.regular = np.abs(np.log(pace / self.pace)) < REGULAR
        self.pace = pace
        self.probed = end["steps"]
        self.limited = end.get("limited", 0) > self.probed / 2
        self.growth = np.array([self.last_growth, end["growth"]])
        self.returns = np.array([end["first"], end["best"], end["gap"]])

        sizes = levels(system, self.orbits.z)
        earlier_peak = self.recent_peak
        self.drift = sizes - levels(system, start)
        self.recent_peak = self._highest(end, sizes)
        keeps_sign = self.orbits.floor == 0
        self._note_floored()
        self.fading = self._sinking(earlier_peak) & keeps_sign
        # A range cannot show a fall below what the rules see, but the drift does.
        spread = self.orbits.spread(end["low"], end["high"])
        self.extent = largest(np.fmax(spread, np.abs(self.drift) * keeps_sign), self.watched)

    def _note_floored(self) -> None:
        """A class at the least fraction counts as fallen from its morph, though it began empty.

        It is fed only by the trace that the rules see of what is absent.
        """
        classes = slice(self.system.n_densities)
        recent = self.recent_peak[classes]
        largest_class = over_classes(self.system, recent, np.maximum)[self.system.owner]
        floored = (recent < largest_class + FLOORED) & (recent > -np.inf)
        if floored.any():
            self.peak = self.peak.copy()
            self.peak[classes][floored] = np.maximum(self.peak[classes], largest_class)[floored]

    def _sinking(self, earlier_peak: np.ndarray) -> np.ndarray:
        """The entries that decline far below their peak, or below another class of their morph."""
        system = self.system
        recent = self.recent_peak
        classes = slice(system.n_densities)
        reference = self.peak.copy()
        largest_class = over_classes(system, recent, np.maximum)[system.owner]
        reference[classes] = np.maximum(reference[classes], largest_class)
        declining = (recent < reference - SUSPECT) & (recent < earlier_peak - DECLINE)
        negligible = recent < self.peak - NEGLIGIBLE
        return (declining | negligible) & (recent > -np.inf)

    def _go(
        self, span: np.ndarray | float, tangent: np.ndarray | None, **options: np.ndarray | float
    ) -> Arrays:
        """Move the orbits that are still sound by up to this span of the clock."""
        system = self.system
        orbits = self.orbits
        clock = self.timing.wound(orbits.clock)
        orbits.clock = clock
        going = self.status <= PAUSED
        inputs: Arrays = {
            "stop": clock + np.where(going, span, 0),
            "swings": self.swings,
            "tol": self.tolerance(0),
            "slack": TANGENT_SLACK,
            **options,
        }
        if tangent is not None:
            end = orbits.probe(tangent, self.timing.strobe, **inputs)
        elif system.discrete and system.cost < LIGHT:
            end = orbits.advance(("moments", "range", "swings"), **inputs)
        else:  # Where compiling takes longer, the probe's kernel serves for the window too.
            end = orbits.probe(np.zeros_like(orbits.y), self.timing.strobe, **inputs)
        if system.free:
            # Beside a state at rest, steps grow without limit. What declines is still not absent.
            logs = end["z"][: system.n_morphs]
            logs[living(system, orbits.z) & (logs < SUNK)] = SUNK

        orbits.z = end["z"]
        orbits.clock = end["clock"]
        orbits.step = end.get("step", orbits.step)
        self.status = np.where(going, end["status"], self.status)
        self.swings = end["swings"]
        self.steps = self.steps + end["steps"]
        self.elapsed = self.elapsed + self.timing.time(end["clock"]) - self.timing.time(clock)
        self.peak = np.fmax(self.peak, self._highest(end, levels(system, orbits.z)))
        if system.n_entries > system.n_densities:
            self._raise_floors(end["low"], end["high"])
        return end

    def _raise_floors(self, low: np.ndarray, high: np.ndarray) -> None:
        """A variable that changes sign has no meaningful relative error near zero."""
        changes_sign = (low < 0) & (high > 0)
        floor = np.where(changes_sign, FLOOR_SHARE * np.maximum(-low, high), 0)
        variables = slice(self.system.n_densities, None)
        self.orbits.floor[variables] = np.maximum(self.orbits.floor[variables], floor[variables])

    def _highest(self, end: Arrays, last: np.ndarray) -> np.ndarray:
        """The highest size of each entry on the way to the `last` sizes."""
        highest = np.log(np.maximum(np.abs(end["low"]), np.abs(end["high"])))
        visible = (highest > VISIBLE) & possible(self.system, end["z"])
        return np.where(visible, np.maximum(highest, last), last)

    def relative_variances(self) -> np.ndarray:
        """Their sum over the densities, in each window."""
        densities = slice(self.system.n_densities)
        means = self.means[:, densities]
        variances = self.variances[:, densities]
        shares = np.where(self.watched[densities], variances / (variances + means**2), 0)
        return total(shares.swapaxes(0, 1))

    def move(self, mask: np.ndarray, z: np.ndarray) -> None:
        """Continue the marked rows from other states."""
        self.orbits.z = np.where(mask, z, self.orbits.z)
        self.moved = self.moved | mask
        self.means = np.where(mask, np.nan, self.means)

    # Closing rows.

    def fail(self, faults: Faults) -> None:
        for row, error in faults.items():
            if self.open[row]:
                self.search.verdicts.failure[self.index[row]] = error
                self.open[row] = False

    def decide(
        self, kind: int, reason: Sequence[str] | str, lost: np.ndarray | bool = False
    ) -> None:
        """Record that no row settles. `lost` marks the species that die out."""
        verdicts = self.search.verdicts
        verdicts.kind[self.index] = kind
        verdicts.form[self.index] = UNSETTLED
        verdicts.reason[self.index] = reason
        verdicts.lost[:, self.index] = lost
        self._close()

    def settle(self, z: np.ndarray, finding: Finding) -> None:
        """Record that each row settles on an orbit through `z`. What is absent counts as zero."""
        system = self.system
        self.orbits.z = z
        faded = self.fading & (self.orbits.y == 0)
        entries = (np.abs(finding.means[: system.n_entries]) > SMALLEST) & possible(system, z)
        species = over_morphs(system, living(system, z), np.logical_or)
        present = np.concatenate([entries & ~faded, species])
        declared = [not isinstance(one, Population) for one in system.structure.species]
        extinct = ~species[declared].any(0)
        # Nothing is left whose divergence to measure.
        unmeasured = extinct & (finding.form >= WINDOW)
        finding = finding._replace(
            kind=np.where(extinct, KINDS.index("extinct"), finding.kind),
            means=np.where(present, finding.means, 0),
            variances=np.where(present, finding.variances, 0),
            mean_error=np.where(present, finding.mean_error, 0),
            period=np.where(extinct, np.nan, finding.period),
            lyapunov=np.where(unmeasured, np.nan, finding.lyapunov),
            reason=np.where(extinct, "No species is left.", finding.reason),
        )
        verdicts = self.search.verdicts
        for name, value in zip(finding._fields, finding, strict=True):
            getattr(verdicts, name)[..., self.index] = value
        verdicts.lost[:, self.index] = ~species
        self._close()

    def _close(self) -> None:
        verdicts = self.search.verdicts
        verdicts.horizon[self.index] = self.elapsed
        is_chaotic = verdicts.kind[self.index] == KINDS.index("chaotic")
        for row in np.flatnonzero(self.stretched & ~is_chaotic):
            at = self.index[row]
            note = f"It was reached after a chaotic transient, within t = {self.elapsed[row]:.6g}."
            verdicts.reason[at] = f"{verdicts.reason[at]} {note}".strip()
        self.orbits.clock = self.timing.wound(self.orbits.clock)
        verdicts.orbits.put(self.index, self.orbits)
        self.open = np.zeros_like(self.open)


def _traces(system: System, z: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The classes that start as a trace, and must not keep the first probe from seeing a return."""
    classes = sizes[: system.n_densities]
    traces = np.zeros(sizes.shape, bool)
    traces[: system.n_densities] = (classes < z[system.owner] - TRACE_DEPTH) & (classes > -np.inf)
    return traces


def _appended(stack: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.concatenate([stack[1:], new[None]])
