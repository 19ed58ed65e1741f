"""The time scales of a noise that has a path: how finely to resolve it, and for how long."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evodyn._ecology.kernels.motion import PAUSED
from evodyn._ecology.orbits import FOREVER, Orbits
from evodyn._ecology.timing import Timing
from evodyn._errors import ConvergenceError
from evodyn._model.states import living
from evodyn._numerics.processes import TICK
from evodyn._numerics.samples import mean, member_keys, spread_out
from evodyn._numerics.tables import total

# The pilots: short, rough runs that show the time scales.
PILOTS = 4
PILOT_STEPS = 256
PILOT_TOL = 1e-7
PILOT_SLACK = 1e5  # Their tangents are not read.
PILOT_STREAM = 3  # tells their random numbers from those of any sample
SEASONS = 16  # times in the period of a forcing, at which each pilot reads the volatility
FAULTY_STEPS = 16  # in a piece: what is assumed if a pilot broke down

# The grain.
KICK = 1 / 5  # the most variance that one cell of white noise adds to a log density
OWN_STEPS = 2.5  # of the flow, which a cell may span. A finer grain would cost more steps.
LEAST_GRAIN = 1e-200
MOST_GRAIN = 2.0**40
FINER = 8  # the grain of a single path, against that of an average with an error bar

STIFF = 200  # explicit steps in one piece of the noise, beyond which implicit ones are cheaper
MOST_PIECES = 1e9  # of a single path


class Scales(NamedTuple):
    """For each row: the time of one `step`, and the times that a sample must far exceed."""

    step: np.ndarray
    memory: np.ndarray  # of the noise
    response: np.ndarray  # of the densities


def for_each_setting(function: Callable[[np.ndarray], object], settings: np.ndarray) -> np.ndarray:
    """A function of each row's setting of the noise. Most rows share theirs."""
    rows = np.moveaxis(settings, -1, 0)
    distinct, places = np.unique(rows.reshape(len(rows), -1), axis=0, return_inverse=True)
    return np.array([function(one.reshape(rows.shape[1:])) for one in distinct])[places.ravel()]


def calibrate(orbits: Orbits, timing: Timing) -> Scales:
    """Set each row's grain, and whether it is stiff, from a few short runs.

    They do not depend on the seed. Grains are powers of two, so neighbouring residents share one.
    """
    system = orbits.system
    process = system.program.process
    count = len(orbits)
    if not process:
        return Scales(np.ones(count), np.zeros(count), np.zeros(count))
    settings = orbits.inspect(0)["setting"]
    memory = for_each_setting(lambda values: process.memory(values, system.discrete), settings)
    if system.discrete:
        return Scales(np.ones(count), memory, np.zeros(count))

    sojourn = for_each_setting(process.sojourn, settings)
    pilots = _Pilots(orbits, timing, sojourn)
    flight = pilots.fly(np.inf)
    step = flight.step
    orbits.stiff = flight.limited & (flight.longest_piece > STIFF * step)
    if orbits.stiff.any():
        implicit = _Pilots(orbits, timing, sojourn).fly(np.inf)
        step = np.where(orbits.stiff, implicit.step, step)
    step = pilots.fly(OWN_STEPS * step).step
    return Scales(step, memory, pilots.response())


class _Flight(NamedTuple):
    step: np.ndarray  # the mean time of one
    limited: np.ndarray  # whether stability limited most steps
    longest_piece: np.ndarray  # the time for which the noise itself may be held still


class _Pilots:
    """A few copies of each orbit, under draws of their own."""

    def __init__(self, orbits: Orbits, timing: Timing, sojourn: np.ndarray) -> None:
        self._orbits = orbits
        self._sojourn = sojourn
        self._rows = np.tile(np.arange(len(orbits)), PILOTS)
        keys = member_keys(0, PILOT_STREAM, PILOTS).repeat(len(orbits), 1)
        self._copies = orbits.take(self._rows).but(key=keys)
        self._timing = timing.take(self._rows)

    def fly(self, longest: np.ndarray | float) -> _Flight:
        """Set the orbits' grain, to a time of at most `longest`, and move the pilots on."""
        copies = self._copies
        timing = self._timing
        longest_piece = np.minimum(self._sojourn, KICK / self._variance())
        self._orbits.grain = _grain(np.minimum(longest_piece, longest))
        copies.grain = self._orbits.grain[self._rows]
        copies.stiff = self._orbits.stiff[self._rows]
        end = copies.probe(
            copies.direction(),
            timing.strobe,
            stop=FOREVER,
            budget=PILOT_STEPS,
            tol=PILOT_TOL,
            slack=PILOT_SLACK,
        )
        time = mean(_by_pilot(timing.time(end["clock"]) - timing.time(copies.clock)))
        steps = mean(_by_pilot(end["steps"]))
        limited = mean(_by_pilot(end["limited"]))
        sound = end["status"] <= PAUSED
        copies.z = np.where(sound, end["z"], copies.z)
        copies.clock = np.where(sound, end["clock"], copies.clock)

        # Steps that led to a fault say nothing of the pace. The run itself will meet that fault.
        assumed = np.where(longest_piece < np.inf, longest_piece / FAULTY_STEPS, 1)
        least = np.where(_by_pilot(sound).all(0), 0, assumed)
        return _Flight(np.maximum(time / steps, least), limited > steps / 2, longest_piece)

    def response(self) -> np.ndarray:
        """The time scale of the fastest change, from a bound on the Jacobian's eigenvalues."""
        copies = self._copies
        system = copies.system
        alive = np.ones((system.n_entries, len(copies)), bool)
        alive[: system.n_densities] = living(system, copies.z)[system.owner]
        jacobian = np.nan_to_num(copies.linearised()["jacobian"], posinf=0, neginf=0)
        sizes = np.abs(jacobian) * alive * alive[:, None]
        # The product of two opposite entries does not depend on the units of either.
        rates = np.sqrt(total(sizes * sizes.swapaxes(0, 1)).max(0))
        if system.forced:
            rates = np.maximum(rates, 1 / self._timing.period)
        rate = np.maximum(_by_pilot(rates).max(0), self._variance())
        return np.where(rate > 0, 1 / rate, 0)

    def _variance(self) -> np.ndarray:
        """The largest σ², at times all over the period."""
        system = self._orbits.system
        count = len(self._orbits)
        if not system.program.volatility:
            return np.zeros(count)
        seasons = SEASONS if system.forced else 1
        lanes = np.tile(np.arange(len(self._copies)), seasons)
        phases = spread_out(np.arange(len(lanes)) // count)
        variances = self._copies.take(lanes).inspect(phases * self._timing.period[lanes])[
            "variance"
        ]
        return np.nan_to_num(variances, posinf=0).reshape(-1, count).max(0)


def _by_pilot(values: np.ndarray) -> np.ndarray:
    return values.reshape(PILOTS, -1)


def _grain(time: np.ndarray) -> np.ndarray:
    """The largest power of two whose cells last no longer than this."""
    return 2.0 ** np.floor(np.log2(np.clip(time / TICK, LEAST_GRAIN, MOST_GRAIN)))


def resolve_path(orbits: Orbits, timing: Timing, until: float = 0, spacing: float = np.inf) -> int:
    """Set the grain for single paths that are read at this `spacing`. Returns how much finer."""
    process = orbits.system.program.process
    if not process or orbits.system.discrete:
        return 1
    with np.errstate(all="ignore"):
        step = calibrate(orbits, timing).step
    usual = orbits.grain
    if process.gridded:
        orbits.grain = np.minimum(usual, _grain(np.asarray(2 * spacing))) / FINER
    steps = np.max(until / step * usual / orbits.grain)
    if steps > MOST_PIECES:
        raise ConvergenceError(
            f"Following the noise until t = {until:g} needs about {steps:.0e} steps, and the limit "
            f"is {MOST_PIECES:.0e}. Choose a smaller until, or slower or weaker noise."
        )
    return int(np.max(usual / orbits.grain))
