"""Forecasting the loss of a morph whose density falls steadily to zero.

Residents near that place are too slow to settle, so the last stretch is extrapolated.
"""

from typing import NamedTuple

import numpy as np

from evodyn._trajectories.stepping import Stepper

MOVING = 0.1  # of the largest move: coordinates that move less may turn as they like
TURNS = 0.3  # a relative change of the gradient on the way, which voids a forecast

# When to trust a forecast: it is near, in trait scales, and has shifted by a small share of the
# traits' own advance. Where a density only decays, it recedes as fast as they advance.
LINEAR_WITHIN, LINEAR_SHIFT = 1e-4, 0.05
FAINT_WITHIN, FAINT_SHIFT = 1e-6, 0.9
FAINT = 1e-6  # of the species' highest density


class Forecast(NamedTuple):
    """From the traits `made_at`, a `morph` of a `species` vanishes at `place`, after a `delay`."""

    made_at: np.ndarray
    species: int
    morph: int
    place: np.ndarray
    delay: float


def forecast(stepper: Stepper) -> Forecast | None:
    """For the morph that is heading for zero soonest, unless selection would change on the way."""
    if stepper.fresh:
        return None
    equation, here, scales = stepper.equation, stepper.here, stepper.scales
    velocity = stepper.velocity
    density = equation.morph_densities(here.state)
    change = equation.morph_densities(velocity @ stepper.state_slope)
    with np.errstate(all="ignore"):
        delays = np.where(change < 0, -density / change, np.inf)
    first = int(np.argmin(delays))
    if not np.isfinite(delays[first]):
        return None

    move = velocity * delays[first]
    distances = np.abs(move / scales)
    moving = distances > MOVING * distances.max()
    turn = (move @ stepper.slope)[: len(move)] * scales
    if np.linalg.norm(turn[moving]) > TURNS * np.linalg.norm((here.gradient * scales)[moving]):
        return None
    species = int(equation.species[first])
    morph = int(equation.morph[first])
    return Forecast(stepper.x, species, morph, stepper.x + move, float(delays[first]))


def is_imminent(stepper: Stepper, latest: Forecast, earlier: Forecast, peak: float) -> bool:
    """Whether two forecasts in a row agree on a place nearby. `peak` is the species' density's."""

    def distance(one: np.ndarray, other: np.ndarray) -> float:
        return np.abs((one - other) / stepper.scales).max()

    gap = distance(latest.place, latest.made_at)
    shift = distance(latest.place, earlier.place)
    advance = distance(latest.made_at, earlier.made_at)
    if gap < LINEAR_WITHIN + stepper.resolution and shift < LINEAR_SHIFT * advance:
        return True
    faint = stepper.here.totals[latest.species] < FAINT * peak
    return faint and gap < FAINT_WITHIN and shift < FAINT_SHIFT * advance
