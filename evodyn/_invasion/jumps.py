"""Telling a jump in fitness at the resident from any other failure of its derivative.

The fitness of a mutant that nears the resident tends to zero at a corner, on a steep slope and at a
root's singularity, however slowly. Only across a jump does it stay the same.
"""

from collections.abc import Sequence

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._errors import FitnessJumps
from evodyn._invasion.fitness import fitnesses
from evodyn._invasion.measuring import Effort

# The nearest mutant is so close that no feature with a width lies between it and the resident, but
# not so close that a rule's own rounding could merge the two.
NEAREST = 1e-13  # of the trait's scale
NEAREST_IN_FLOATS = 32
# The second mutant shows whether fitness has reached its limit. The third shows whether a side that
# has no jump can invade, and the last how large fitness usually is.
LADDER = np.array([1, 1e3, 1e8, 1e11])  # times the nearest distance
FURTHEST = 1e-2  # of the trait's scale
SAME = 0.05  # relative gap. Over three decades even a 50th root, or 1/log, changes by more.
CLEAR = 4  # times its error, which a jump must exceed
# Terms that cancel in a rule make fitness move in steps of their last digit, which no error shows.
UNSEEN_ROUNDING = 1e-12  # of the residents' own rates
USUAL_SHARE = 1e-8  # of the farthest mutant's fitness


def jumps_among(
    asked: Sequence[tuple[Resident, int, str]], species: int, least: np.ndarray, effort: Effort
) -> dict[int, FitnessJumps]:
    """The fault of each (residents, morph, trait) at which fitness jumps by more than `least`."""
    probes = [_neighbours(found, species, morph, name) for found, morph, name in asked]
    mutants = np.stack([table for table, _ in probes], -1)
    residents = [found for found, _, _ in asked]
    values, errors, _ = fitnesses(residents, species, mutants, effort._replace(least=0))
    # A morph that has died out has a fitness of its own.
    values = (values[1:] - values[0]).reshape(2, len(LADDER), -1)
    errors = (errors[1:] + errors[0]).reshape(2, len(LADDER), -1)

    nearest, second = values[:, 0], values[:, 1]
    rates = 1 / np.array([found.block.timescale[found.row] for found in residents])
    usual = np.nan_to_num(np.abs(values[:, -1]), posinf=0).max(axis=0)
    least = np.max([least, UNSEEN_ROUNDING * rates, USUAL_SHARE * usual], axis=0)
    large = np.abs(nearest) > np.maximum(CLEAR * errors[:, 0], least)
    level = np.isclose(second, nearest, rtol=SAME, atol=0)
    faults = {}
    for at in np.flatnonzero((large & level).any(axis=0)).tolist():
        below, above = (
            _first_clear(values[side, :-1, at], errors[side, :-1, at]) if has_room else np.nan
            for side, has_room in enumerate(probes[at][1])
        )
        found, morph, name = asked[at]
        faults[at] = _fault(found, morph, name, below, above)
    return faults


def _neighbours(
    found: Resident, species: int, morph: int, name: str
) -> tuple[np.ndarray, tuple[bool, bool]]:
    """A morph, its smaller and its larger mutants as columns, and whether each side has room."""
    row = list(found.system.structure.species[species].traits).index(name)
    own = found.table(species)[:, morph]
    value, axis = own[row], found.community.axis(name)
    scale = axis.scale(value)
    nearest = max(NEAREST * scale, NEAREST_IN_FLOATS * np.spacing(abs(value)))
    distances = np.minimum(nearest * LADDER, max(FURTHEST * scale, nearest * LADDER[1]))
    # Two mutants that a bound had stopped would be level whatever the rule.
    has_room = value - distances[1] >= axis.low, value + distances[1] <= axis.high
    offsets = [sign * distances * room for sign, room in zip((-1, 1), has_room, strict=True)]
    table = np.repeat(own[:, None], 1 + 2 * len(LADDER), axis=1)
    table[row, 1:] = np.clip(value + np.concatenate(offsets), axis.low, axis.high)
    return table, has_room


def _first_clear(values: np.ndarray, errors: np.ndarray) -> float:
    """The fitness of the nearest mutant that is not neutral within its error, or 0."""
    clear = values[np.abs(values) > CLEAR * errors]
    return float(clear[0]) if len(clear) else 0.0


def _fault(found: Resident, morph: int, name: str, below: float, above: float) -> FitnessJumps:
    values = np.ravel(found.community.traits[name])
    place = f"{name} = {values[morph]:.8g}"
    if len(values) > 1:
        place += f" (morph {morph})"
    invaders = {
        (False, True): "slightly larger mutants invade, and smaller ones do not",
        (True, False): "slightly smaller mutants invade, and larger ones do not",
        (True, True): "both slightly smaller and slightly larger mutants invade",
        (False, False): "neither slightly smaller nor slightly larger mutants invade",
    }[below > 0, above > 0]
    sides = (below, "just below"), (above, "just above")
    limits = " and ".join(f"{value:.3g} {side}" for value, side in sides if not np.isnan(value))
    return FitnessJumps(
        f"Fitness jumps at the resident's {place}, so there is no selection gradient in {name}. "
        f"It is {limits}: {invaders}. Use ed.substitutions, whose mutations have a finite size, "
        "or smooth the step in the growth rule.",
        trait=name,
        below=below,
        above=above,
    )
