"""A dense look at the forcing, for events that the solver would step over."""

from collections.abc import Iterator

import numpy as np

from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.timing import Timing
from evodyn._model.states import levels

LEGS = 8  # of the period, each of which may show one event

# The dense step is a share of the period, and grows with the cost of the rules.
STEP_PER_COST = 1e-7
LEAST_DENSE_STEP = 2e-5
MOST_DENSE_STEP = 3.5e-4

# Shares of the solver's own longest step. There are several, so that no event is met by mere luck.
USUAL_STEPS = np.array([1.0, 1 / 11, 1 / 13])
TOL = 1e-10  # of all these steps
MISSED = 1e-5  # the least gap between the runs, which is far more than that tolerance explains
READINGS = 8  # of the rates in each dense step, to place an event


def missed_events(orbit: Orbits, timing: Timing) -> Iterator[str]:
    """Where one orbit's first period goes otherwise in tiny steps than in the solver's own."""
    system = orbit.system
    if system.discrete or not (system.forced and system.program.reads_time):
        return
    dense = float(np.clip(STEP_PER_COST * system.cost, LEAST_DENSE_STEP, MOST_DENSE_STEP))
    longest = np.append(dense, USUAL_STEPS * system.program.longest_step)
    lanes = orbit.take(np.zeros(len(longest), int))
    for stop in np.arange(1, LEGS + 1) / LEGS * timing.strobe:
        tangent = np.zeros_like(lanes.y)
        end = lanes.probe(
            tangent, timing.strobe, stop=stop, longest=longest, budget=2 / dense, tol=TOL
        )
        if (end["status"] != DONE).any():
            return
        sizes = levels(system, end["z"])
        # Like a log for a large variable, but with no pole where it changes sign.
        sizes[system.n_densities :] = np.arcsinh(end["y"][0, system.n_densities :])
        true = sizes[:, :1]
        gaps = np.nan_to_num(np.abs(sizes - true) / (1 + np.abs(true)))
        if gaps.max() > MISSED:
            begin, finish = timing.time(np.array([lanes.clock[0], stop]))
            times = np.arange(begin, finish, dense * timing.period[0] / READINGS)
            yield _event(lanes, times, entry=int(gaps.max(1).argmax()))
        # All go on from the dense run, so that one event does not show in every later leg.
        lanes.z[:] = end["z"][:, :1]
        lanes.clock[:] = stop


def _event(orbits: Orbits, times: np.ndarray, entry: int) -> str:
    """It is placed where the entry's rate bends most, with the first row's state held still."""
    rates = orbits.take(np.zeros(len(times), int)).inspect(times)["change"][0, entry]
    bends = np.nan_to_num(np.abs(np.diff(rates, 2)))
    t = times[1 + bends.argmax()]
    return (
        f"The rates of {orbits.system.name_of(entry)!r} have a brief feature near t = {t:.6g}, "
        "which the solver would miss, so results would be wrong. Give the model "
        f"switches=[{t:.6g}], or write the event as an ed.Pulse."
    )
