"""A dense look at the forcing, for events that the solver would step over."""

from collections.abc import Iterator

import numpy as np

from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.timing import Timing
from evodyn._model.states import levels

LEGS = 8
DENSE_STEP = 2e-5, 3.5e-4  # of the period: for a small model, and for the largest
USUAL_STEPS = 1.0, 1 / 11, 1 / 13  # so that no event is met by mere luck


def missed_events(orbit: Orbits, timing: Timing) -> Iterator[str]:
    """Where one orbit's first period goes otherwise in tiny steps than in the solver's own."""
    system = orbit.system
    if system.discrete or not (system.forced and system.program.reads_time):
        return
    dense = float(np.clip(1e-7 * system.cost, *DENSE_STEP))
    longest = np.array([dense, *np.multiply(USUAL_STEPS, system.program.longest_step)])
    lanes = orbit.take(np.zeros(len(longest), int))
    for stop in np.arange(1, LEGS + 1) / LEGS * timing.strobe:
        options = {"stop": stop, "longest": longest, "budget": 2 / dense, "tol": 1e-10}
        end = lanes.probe(0 * lanes.y, timing.strobe, **options)
        if (end["status"] != DONE).any():
            return
        sizes = levels(system, end["z"])
        sizes[system.n_densities :] = np.arcsinh(end["y"][0, system.n_densities :])
        gaps = np.nan_to_num(np.abs(sizes - sizes[:, :1]) / (1 + np.abs(sizes[:, :1])))
        if gaps.max() > 1e-5:
            ends = timing.time(np.array([lanes.clock[0], stop]))
            yield _event(lanes.take(np.zeros(1, int)), ends, dense * timing.edges[-1, 0], gaps)
        lanes.z[:], lanes.clock[:] = end["z"][:, :1], stop


def _event(orbit: Orbits, ends: np.ndarray, step: float, gaps: np.ndarray) -> str:
    """It is placed where the rates bend most, with the state held still."""
    times, entry = np.arange(ends[0], ends[1], step / 8), int(gaps.max(1).argmax())
    rates = orbit.take(np.zeros(len(times), int)).inspect(times)["change"][0, entry]
    t = times[1 + np.nan_to_num(np.abs(np.diff(rates, 2))).argmax()]
    return (
        f"The rates of {orbit.system.name_of(entry)!r} have a brief feature near t = {t:.6g}, "
        "which the solver would miss, so results would be wrong. Give the model "
        f"switches=[{t:.6g}], or write the event as an ed.Pulse."
    )
