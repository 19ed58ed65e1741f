"""The time scales of a noise that has a path: how finely to resolve it, and for how long."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.kernels.motion import PAUSED
from evodyn._ecology.orbits import FOREVER, Orbits
from evodyn._ecology.timing import Timing
from evodyn._errors import ConvergenceError, EvodynError, ModelError
from evodyn._model.states import living
from evodyn._numerics.lanes import Arrays
from evodyn._numerics.processes import TICK
from evodyn._numerics.samples import mean, member_keys
from evodyn._numerics.tables import total

PILOTS, PILOT_STEPS = 4, 256
KICK = 1 / 5  # the most variance that one cell of white noise adds to a log density
STIFF = 200  # explicit steps in one piece of the noise, beyond which implicit ones are cheaper
WIDEST = 2.0**40
FINER = 8  # the grain of a single path, against that of an average with an error bar
MOST_PIECES = 1e9


class Scales(NamedTuple):
    """For each row: the time of one `step`, and the times that a sample must far exceed.

    Those are the noise's `memory`, and the time in which the densities can `respond`.
    """

    step: np.ndarray
    memory: np.ndarray
    respond: np.ndarray


def noise_faults(orbits: Orbits, seen: Arrays) -> dict[int, EvodynError]:
    """The rows of an inspection in which the noise's setting, or a volatility, is wrong."""
    system, faults = orbits.system, {}
    if process := system.program.process:
        for species, row in np.argwhere(~np.isfinite(seen.get("variance", [[0]]))).tolist():
            traits = system.table(orbits.traits, species)[..., row].tolist()
            values = map("{} = {}".format, system.structure.species[species].traits, traits)
            faults[row] = ModelError(
                f"The volatility of species {system.names[species]!r} is not finite at "
                f"{', '.join(values) or 'some state'}. Look for a division by zero, or the root "
                "or logarithm of a negative number."
            )
        found = _for_each(lambda values: process.fault(values, system.discrete), seen["setting"])
        faults |= {row: ModelError(fault) for row, fault in enumerate(found) if fault}
    return faults


def _for_each(function: Callable[[np.ndarray], object], settings: np.ndarray) -> np.ndarray:
    """A function of each row's setting. Most rows share theirs."""
    rows = np.moveaxis(settings, -1, 0)
    distinct, places = np.unique(rows.reshape(len(rows), -1), axis=0, return_inverse=True)
    return np.array([function(one.reshape(rows.shape[1:])) for one in distinct])[places.ravel()]


def calibrate(orbits: Orbits, timing: Timing) -> Scales:
    """Set each row's grain, and whether it is stiff, from a few short runs.

    They do not depend on the seed. Grains are powers of two, so neighbouring residents share one.
    """
    system, process, count = orbits.system, orbits.system.program.process, len(orbits)
    ones = np.ones(count)
    if not process:
        return Scales(ones, 0 * ones, 0 * ones)
    seen = orbits.inspect(0)
    memory = _for_each(lambda values: process.memory(values, system.discrete), seen["setting"])
    if system.discrete:
        return Scales(ones, memory, 0 * ones)
    pilots = _Pilots(orbits, timing, _for_each(process.sojourn, seen["setting"]))
    step, limited = pilots.fly(np.inf)
    orbits.stiff = limited & (pilots.allowed > STIFF * step)
    if orbits.stiff.any():
        step = np.where(orbits.stiff, _Pilots(orbits, timing, pilots.sojourn).fly(np.inf)[0], step)
    # A grain that is no longer than the flow's own steps costs little.
    step, _ = pilots.fly(2.5 * step)
    return Scales(step, memory, pilots.response())


class _Pilots:
    """A few copies of each orbit, under draws of their own."""

    def __init__(self, orbits: Orbits, timing: Timing, sojourn: np.ndarray) -> None:
        self.orbits, self.sojourn, self.allowed = orbits, sojourn, sojourn
        self.rows = np.tile(np.arange(len(orbits)), PILOTS)
        keys = member_keys(0, 3, PILOTS).repeat(len(orbits), 1)
        self.copies, self.timing = replace(orbits.take(self.rows), key=keys), timing.take(self.rows)

    def fly(self, longest: Any) -> tuple[np.ndarray, np.ndarray]:
        """Set a grain up to `longest`. Returns the mean step, and whether stability limits it."""
        copies, timing = self.copies, self.timing
        self.allowed = np.minimum(self.sojourn, KICK / self._variance())
        self.orbits.grain = _grain(np.minimum(self.allowed, longest))
        copies.grain, copies.stiff = self.orbits.grain[self.rows], self.orbits.stiff[self.rows]
        options = {"stop": FOREVER, "budget": PILOT_STEPS, "tol": 1e-7, "slack": 1e5}
        end = copies.probe(copies.direction(), timing.strobe, **options)
        passed = timing.time(end["clock"]) - timing.time(copies.clock)
        time, steps, limited = (mean(self._each(x)) for x in (passed, end["steps"], end["limited"]))
        sound = end["status"] <= PAUSED
        copies.z = np.where(sound, end["z"], copies.z)
        copies.clock = np.where(sound, end["clock"], copies.clock)
        # Steps that led to a fault say nothing of the pace. The run itself will meet that fault.
        least = np.where(self.allowed < np.inf, self.allowed / 16, 1) * ~self._each(sound).all(0)
        return np.maximum(time / steps, least), limited > steps / 2

    def response(self) -> np.ndarray:
        """The time scale of the fastest change, from a bound on the Jacobian's eigenvalues."""
        copies, system = self.copies, self.copies.system
        alive = np.ones((system.n_entries, len(copies)), bool)
        alive[: system.n_densities] = living(system, copies.z)[system.owner]
        jacobian = np.nan_to_num(copies.linearised()["jacobian"], posinf=0, neginf=0)
        sizes = np.abs(jacobian) * alive * alive[:, None]
        rates = np.sqrt(total(sizes * sizes.swapaxes(0, 1)).max(0))
        rate = self._each(np.maximum(rates, system.forced / self.timing.edges[-1])).max(0)
        rate = np.maximum(rate, self._variance())
        return np.where(rate > 0, 1 / rate, 0)

    def _variance(self) -> np.ndarray:
        """The largest σ², at times all over the period."""
        count = len(self.orbits)
        if not self.orbits.system.program.volatility:
            return np.zeros(count)
        each = np.tile(np.arange(len(self.copies)), 16 if self.orbits.system.forced else 1)
        times = np.arange(len(each)) // count * 0.618034 % 1 * self.timing.edges[-1, each]
        found = self.copies.take(each).inspect(times)["variance"]
        return np.nan_to_num(found, posinf=0).reshape(-1, count).max(0)

    def _each(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(PILOTS, -1)


def _grain(time: np.ndarray) -> np.ndarray:
    return 2.0 ** np.floor(np.log2(np.clip(time / TICK, 1e-200, WIDEST)))


def resolve_path(orbits: Orbits, timing: Timing, until: float = 0, spacing: float = np.inf) -> int:
    """Set the grain for single paths that are read at this `spacing`. Returns how much finer."""
    process = orbits.system.program.process
    if not process or orbits.system.discrete:
        return 1
    with np.errstate(all="ignore"):
        step, usual = calibrate(orbits, timing).step, orbits.grain
    if process.gridded:
        orbits.grain = np.minimum(usual, _grain(np.asarray(2 * spacing))) / FINER
    if (steps := np.max(until / step * usual / orbits.grain)) > MOST_PIECES:
        raise ConvergenceError(
            f"Following the noise until t = {until:g} needs about {steps:.0e} steps, and the limit "
            f"is {MOST_PIECES:.0e}. Choose a smaller until, or slower or weaker noise."
        )
    return int(np.max(usual / orbits.grain))
