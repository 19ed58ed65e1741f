"""Following orbits with their populations held as species, and reporting them as declared.

Which variables are populations depends on a row's parameters and start, so a block may fall into
parts. A row whose rules fail in the translation, as when a map turns a variable negative, has no
population there after all. It is followed as declared, which also words any true fault.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.search import MEMBERS
from evodyn._ecology.search import search as search_as_given
from evodyn._ecology.verdicts import LOOP, Source, Verdicts
from evodyn._model.closure import Group, closed_groups, kinds_of
from evodyn._model.parts import Variable
from evodyn._model.populations import Translation
from evodyn._model.system import System


def translations(orbits: Orbits) -> Iterator[tuple[np.ndarray, Translation]]:
    """The rows that have populations among their variables, in parts that have the same."""
    system = orbits.system
    if system.solver or system.n_entries == system.n_densities:
        return
    rows: dict[bytes, list[int]] = {}
    for row, key in enumerate(_keys(orbits)):
        rows.setdefault(key.tobytes(), []).append(row)
    for key, part in rows.items():
        if translation := _translation(system.structure, system, key):
            yield np.array(part), translation


def population_entries(orbit: Orbits) -> np.ndarray:
    """Which entries of one orbit belong to populations among its variables."""
    system, (key,) = orbit.system, _keys(orbit)
    members = [at for group in _groups(system, key)[0] for at in group]
    return np.isin(np.arange(system.n_entries) - system.n_densities, members)


def _keys(orbits: Orbits) -> np.ndarray:
    """For each row, the kinds of its parameters and the signs of its variables."""
    count = orbits.system.n_densities
    signs = np.where(orbits.floor[count:] > 0, -1, np.sign(orbits.y[count:]))
    return np.vstack([kinds_of(orbits.params), signs]).T


def _groups(system: System, key: np.ndarray) -> tuple[tuple[Group, ...], tuple[float, ...]]:
    """The populations, and the kinds of parameters for which they are closed."""
    params, signs = np.split(key, [len(key) - (system.n_entries - system.n_densities)])
    variables = system.structure.variables
    # A subclass is a translation's own variable, such as a mean trait.
    plain = [type(one) is Variable for one in variables for _ in range(one.initial.size)]
    candidates = tuple(np.flatnonzero(np.array(plain, bool) & (signs >= 0)).tolist())
    groups = closed_groups(system.program, kinds := tuple(params.tolist()), candidates)
    # What starts empty stays so, in any form.
    return tuple(group for group in groups if signs[list(group)].any()), kinds


@lru_cache(maxsize=256)
def _translation(structure: Any, system: System, key: bytes) -> Translation | None:
    groups, kinds = _groups(system, np.frombuffer(key))
    return Translation.of(system, groups, kinds) if groups else None


def translated(orbits: Orbits, translation: Translation) -> Orbits:
    z, floor = translation.state(orbits.z), orbits.floor[translation.order]
    return orbits.copy().but(system=translation.system, z=z, floor=floor)


def search(
    orbits: Orbits,
    tol: float,
    seeds: np.ndarray,
    members: int = MEMBERS,
    coarse: bool = False,
    laps: Any = 0,
) -> Verdicts:
    """Where each orbit of a declared model settles. `search.py` explains the arguments."""

    def searched(some: Orbits, rows: np.ndarray) -> Verdicts:
        return search_as_given(some, tol, seeds[rows], members, coarse, laps[rows])

    laps, left = laps + np.zeros(len(orbits)), np.ones(len(orbits), bool)
    places, parts = [], []
    for rows, translation in translations(orbits):
        found = searched(translated(orbits.take(rows), translation), rows)
        sound = ~found.failure.astype(bool)
        places.append(rows[sound])
        parts.append(_declared(found.take(sound), translation))
        left[rows[sound]] = False
    if left.any():
        places.append(np.flatnonzero(left))
        parts.append(searched(orbits.take(left), places[-1]))
    if len(parts) == 1:
        return parts[0]
    return Verdicts.joined(parts).take(np.argsort(np.concatenate(places)))


def _declared(found: Verdicts, translation: Translation) -> Verdicts:
    """The verdicts in the declared layout. An orbit that may have troughs keeps its `source`."""
    declared, system, places = translation.declared, translation.system, translation.places
    z, nearby = map(translation.declared_state, (found.orbits.z, found.nearby))
    block = found.but(
        orbits=found.orbits.but(system=declared, z=z, floor=found.orbits.floor[places]),
        nearby=nearby,
        lost=found.lost[: len(declared.morphs)],
        conserved=found.conserved.copy(),
        source=found.source.copy(),
        **{k: getattr(found, k)[places] for k in ("origin", "support", "vanished", "terms")},
        **{k: getattr(found, k)[translation.observed] for k in ("means", "variances")},
        mean_error=found.mean_error[translation.observed],
    )
    for species in range(len(declared.morphs), len(system.morphs)):
        entries = translation.order[system.entry_slices[species]]
        block.vanished[entries] = found.lost[species]
        block.support[entries] |= found.lost[species]
    for row, totals in enumerate(found.conserved):
        if totals is not None:
            block.conserved[row] = totals[:, places]
    for row in np.flatnonzero(found.form >= LOOP).tolist():
        block.source[row] = Source(found, row, translation)
    return block
