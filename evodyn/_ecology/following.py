"""Following one orbit through given readings of its clock, in chunks that can be cancelled."""

import numpy as np

from evodyn._ecology.faults import breakdown, raise_first, state_faults
from evodyn._ecology.kernels.motion import DONE, PAUSED, broke_down
from evodyn._ecology.orbits import FLOOR_SHARE, Orbits
from evodyn._ecology.solver import Simulated
from evodyn._ecology.timing import Timing
from evodyn._ecology.verdicts import step_tolerance
from evodyn._errors import ConvergenceError
from evodyn._numerics.progress import progress

CHUNK = 256  # stops in one call of the kernel
TOL = 1e-8  # as in a search with the default `tol`
# The steps between two stops. Few at first, so that stiffness is noticed soon.
FIRST_BUDGET = 2**11
LAST_BUDGET = 2**26
BUDGET_GROWTH = 8


def follow(orbit: Orbits, timing: Timing, clocks: np.ndarray) -> Simulated:
    """The orbit itself moves on. The earliest of the `clocks` must be its own."""
    stops, places = np.unique(clocks, return_inverse=True)
    states = [orbit.z]
    reached = 0  # the last stop whose state is known
    steps = 0
    budget = FIRST_BUDGET
    with progress("Simulating", len(stops)) as report, np.errstate(all="ignore"):
        while reached + 1 < len(stops):
            chunk = stops[reached + 1 : reached + 1 + CHUNK]
            padded = np.pad(chunk, (0, CHUNK - len(chunk)), "edge")[:, None]
            end = orbit.sample(padded, step_tolerance(orbit.stiff, TOL, 0), budget)
            done = int((end["status"][: len(chunk)] == DONE).sum())
            status = end["status"][-1, 0]
            orbit.z = end["z"][-1]
            _require_sound(orbit, timing.time(end["clock"][-1]), status, budget)
            seen = np.hstack([states[-1][:, -1:], end["z"][..., 0].T])
            if status == PAUSED:
                limited_by_stability = end["limited"][done] > end["steps"][done] / 2
                if limited_by_stability and not orbit.stiff:
                    orbit.stiff = ~orbit.stiff
                else:
                    _raise_floors(orbit, seen)
                    budget *= BUDGET_GROWTH
            if done:
                states.append(seen[:, 1 : 1 + done])
            reached += done
            steps += int(end["steps"][:done].sum())
            orbit.z = seen[:, [done]]
            orbit.clock = stops[[reached]]
            report(reached)
    return Simulated(np.hstack(states)[:, places], steps)


def _require_sound(orbit: Orbits, t: np.ndarray, status: float, budget: int) -> None:
    """Raise unless the orbit, which stands at time `t`, can go on."""
    if broke_down(np.asarray(status)):
        raise breakdown(orbit, t[0], t[0], status)
    may_try_again = status == PAUSED and budget < LAST_BUDGET
    if status != DONE and not may_try_again:
        cause = "needs too many steps" if status == PAUSED else "grows beyond 1e130"
        raise ConvergenceError(
            f"The simulation {cause} at t = {t[0]:.6g}. Choose a smaller until, or see "
            "what ed.attractor says of this resident."
        )
    raise_first(state_faults(orbit, t))


def _raise_floors(orbit: Orbits, seen: np.ndarray) -> None:
    """A variable at rest at zero is mere rounding, which no relative tolerance can meet."""
    system = orbit.system
    variables = seen[system.n_morphs + system.n_densities :]
    reaches_zero = (variables <= 0).any(1)
    wanted = np.where(reaches_zero, FLOOR_SHARE * np.abs(variables).max(1), 0)
    floor = orbit.floor[system.n_densities :, 0]
    floor[:] = np.maximum(floor, wanted)
