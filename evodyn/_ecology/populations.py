"""Following orbits with their populations held as species, and reporting them as declared.

Which variables are populations depends on a row's parameters and start, so a block may fall into
parts. A row whose rules fail in the translation, as when a map turns a variable negative, has no
population there after all. It is followed as declared, which also words any true fault.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.search import MEMBERS
from evodyn._ecology.solver import solver_of
from evodyn._ecology.twins import require_agreement
from evodyn._ecology.verdicts import LOOP, Source, Verdicts
from evodyn._model.closure import closed_groups, kinds_of
from evodyn._model.conversion import Conversion
from evodyn._model.model import Structure
from evodyn._model.parts import Variable
from evodyn._model.system import System


def search(
    orbits: Orbits,
    tol: float,
    seeds: np.ndarray,
    members: int = MEMBERS,
    coarse: bool = False,
    laps: np.ndarray | float = 0,
) -> Verdicts:
    """Where each orbit of a declared model settles. `search.py` explains the arguments."""
    require_agreement(orbits)
    solver = solver_of(orbits.system)
    each_laps = laps + np.zeros(len(orbits))

    def settled(some: Orbits, rows: np.ndarray) -> Verdicts:
        return solver.settle(some, tol, seeds[rows], members, coarse, each_laps[rows])

    left = np.ones(len(orbits), bool)
    places: list[np.ndarray] = []
    parts: list[Verdicts] = []
    for rows, conversion in translations(orbits):
        found = settled(translated(orbits.take(rows), conversion), rows)
        sound = ~found.failure.astype(bool)
        places.append(rows[sound])
        parts.append(_declared(found.take(sound), conversion))
        left[rows[sound]] = False
    if left.any():
        places.append(np.flatnonzero(left))
        parts.append(settled(orbits.take(left), places[-1]))
    if len(parts) == 1:
        return parts[0]
    return Verdicts.joined(parts).take(np.argsort(np.concatenate(places)))


def translations(orbits: Orbits) -> Iterator[tuple[np.ndarray, Conversion]]:
    """The rows that have populations among their variables, in parts that have the same."""
    system = orbits.system
    if system.n_entries == system.n_densities:
        return
    alike: dict[bytes, list[int]] = {}
    for row, key in enumerate(_keys(orbits)):
        alike.setdefault(key.tobytes(), []).append(row)
    for key, rows in alike.items():
        conversion = _conversion(system.structure, system, key)
        if conversion is not None:
            yield np.array(rows), conversion


def translated(orbits: Orbits, conversion: Conversion) -> Orbits:
    return orbits.copy().but(
        system=conversion.system,
        z=conversion.state(orbits.z),
        floor=orbits.floor[conversion.order],
    )


def _keys(orbits: Orbits) -> np.ndarray:
    """For each row, the kinds of its parameters, and then 1 for each variable that has no sign."""
    first = orbits.system.n_densities
    changes_sign = orbits.floor[first:] > 0
    unsigned = (orbits.y[first:] >= 0) & ~changes_sign
    return np.vstack([kinds_of(orbits.params), unsigned]).T


@lru_cache(maxsize=256)
def _conversion(structure: Structure, system: System, key: bytes) -> Conversion | None:
    """Systems of different structures may be equal, so the cache needs both."""
    kind = solver_of(system).populations
    if kind is None:
        return None
    numbers = np.frombuffer(key)
    kinds, unsigned = np.split(numbers, [len(numbers) - (system.n_entries - system.n_densities)])
    # A subclass is a translation's own variable, such as a mean trait.
    plain = [type(one) is Variable for one in structure.variables for _ in range(one.initial.size)]
    candidates = np.flatnonzero(np.array(plain, bool) & (unsigned > 0))
    params = tuple(kinds.tolist())
    groups = closed_groups(system.program, params, tuple(candidates.tolist()))
    if not groups:
        return None
    return Conversion.of(system, groups, params, kind)


def _declared(found: Verdicts, conversion: Conversion) -> Verdicts:
    """The verdicts in the declared layout."""
    declared, places, observed = conversion.declared, conversion.places, conversion.observed
    orbits = found.orbits.but(
        system=declared,
        z=conversion.declared_state(found.orbits.z),
        floor=found.orbits.floor[places],
    )
    block = found.but(
        orbits=orbits,
        nearby=conversion.declared_state(found.nearby),
        lost=found.lost[: len(declared.morphs)],
        conserved=found.conserved.copy(),
        source=found.source.copy(),
        origin=found.origin[places],
        support=found.support[places],
        vanished=found.vanished[places],
        terms=found.terms[places],
        means=found.means[observed],
        variances=found.variances[observed],
        mean_error=found.mean_error[observed],
    )
    for species in conversion.populations:
        entries = conversion.order[conversion.system.entry_slices[species]]
        block.vanished[entries] = found.lost[species]
    block.support &= ~block.vanished  # What is lost is not merely fading, and gets no trace.
    for row, totals in enumerate(found.conserved):
        if totals is not None:
            block.conserved[row] = totals[:, places]
    # The declared layout cannot hold a deep trough, nor match what a solver knows of the other.
    needs_source = (found.form >= LOOP) | found.orbits.detail.astype(bool)
    for row in np.flatnonzero(needs_source).tolist():
        block.source[row] = Source(found, row, conversion)
    return block
