"""Alternative stable states: the distinct attractors that one resident has."""

import warnings
from collections.abc import Mapping
from math import isclose
from typing import Any

import numpy as np

from evodyn._ecology.conservation import with_totals
from evodyn._ecology.populations import translations
from evodyn._ecology.resident import (
    Resident,
    Resumed,
    orbits_of,
    settle,
    settle_all,
    settle_coarsely,
    solver_options,
)
from evodyn._ecology.results import Attractor
from evodyn._ecology.search import MEMBERS
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.states import entries_of
from evodyn._model.values import whole
from evodyn._numerics.progress import progress

RARE = 1e-7  # of a typical density
PROBES, PROBE_STARTS = 4, 5  # along a trait axis

Trial = tuple[Resident, np.ndarray]


def same_attractor(one: Resident, other: Resident) -> bool:
    """Whether two attractors of one resident agree in kind, members, period and moments."""
    a, b = one.verdict, other.verdict
    if one.kind != other.kind or one.settled != other.settled:
        return False
    if not one.settled or (a.neutral and b.neutral):
        return True
    if not isclose(one.period or 0, other.period or 0, rel_tol=1e-5):
        return False
    rough = one.precision.random
    sizes = np.sqrt(np.maximum(a.squares, b.squares))
    allowed = 4 * (a.mean_error + b.mean_error) + (0.02 if rough else 1e-5) * sizes
    gaps = np.abs(a.means - b.means), np.abs(np.sqrt(a.squares) - np.sqrt(b.squares))
    return bool((gaps[0] <= allowed).all() and (rough or (gaps[1] <= 10 * allowed).all()))


def _starts(first: Resident, count: int) -> list[np.ndarray]:
    """Entries spread over orders of magnitude, around both the start and where it led."""
    signed = first.verdict.orbits.floor > 0
    means = np.nan_to_num(first.entries("means"))
    typical = np.where(np.abs(means) > 1e-3 * np.abs(first.origin), means, first.origin)
    random, starts = np.random.default_rng([first.seed, 2]), []
    owner, populations = _owners(first)
    variable = owner == populations
    for index in range(count):
        if index < 2:  # Everything abundant, then everything scarce.
            powers = np.where(variable, 0, (1.5, -4)[index])
        elif index < 2 + populations and populations > 1:
            powers = np.where(owner == index - 2, -4, 0.3 * ~variable)
        else:
            shared = random.uniform(-2, 1.3, populations + 1)[owner] * ~variable
            powers = shared + random.uniform(-1, 1, len(owner))
        entries = (typical if index % 2 == 0 else first.origin) * 10.0**powers
        entries[signed] *= random.choice([-1, 1], signed.sum())
        starts.append(with_totals(first.conserved, first.origin, entries))
    return [start for start in starts if np.isfinite(start).all()]


def _owners(first: Resident) -> tuple[np.ndarray, int]:
    """The population of each entry, and their number, which also stands for none."""
    system = first.system
    orbit = orbits_of([first.community], [system.named(first.origin)])
    groups = [group for _, one in translations(orbit) for group in one.groups]
    count = system.n_morphs + len(groups)
    owner = np.full(system.n_entries - system.n_densities, count)
    for at, group in enumerate(groups, system.n_morphs):
        owner[list(group)] = at
    return np.append(system.owner, owner), count


def _from(trials: list[Trial]) -> list[Resident | None]:
    """The attractors of some residents from other entries; None where the rules fail on the way."""
    if not trials:
        return []
    firsts, again = [first for first, _ in trials], {}
    system, options = firsts[0].system, (firsts[0].tol, firsts[0].seed)

    def known(found: dict[int, Resident]) -> list[int]:
        return [at for at, one in found.items() if same_attractor(firsts[at], one)]

    starts = [Resumed(system.named(entries), first, sized=False) for first, entries in trials]
    members = max(first.members for first in firsts) or MEMBERS
    communities = [first.community for first in firsts]
    results = settle_coarsely(communities, starts, *options, known, members)
    for at, ((first, entries), found) in enumerate(zip(trials, results, strict=True)):
        gone = found.verdict.vanished.copy()
        gone[: system.n_densities] = ~found.living()[system.owner]
        lost = np.flatnonzero(gone & (entries > 0))
        if found.settled and len(lost) and not same_attractor(first, found):
            # An overshoot can wipe out a type that would come back from any trace.
            again[at] = entries_of(system, found.last)
            again[at][lost] = RARE * first.origin[lost]
    communities = [firsts[at].community for at in again]
    starts = [Resumed(system.named(again[at]), firsts[at], sized=False) for at in again]
    for at, found in zip(again, settle_all(communities, starts, *options), strict=True):
        results[at] = found
    return [None if found.failure else found for found in results]


def _add(known: list[Resident], found: Resident | None) -> bool:
    """Keep `found` if it is a settled state unlike those known."""
    if found is None or not found.settled:
        return False
    new = not any(same_attractor(found, one) for one in known)
    known += [found] * new
    return new


@progress("Attractors")
def attractors(
    model: Model,
    resident: Mapping[str, Any] | None = None,
    *,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
    starts: int = 32,
) -> list[Attractor]:
    """The distinct attractors reached from `starts` starting states, which `seed` draws.

    The first is the one reached from `start`. The others begin with densities from 1e-4 to 100
    times the typical, and keep any total that the model conserves. A small basin can be missed.
    A neutral family counts once. Further starts that do not settle give a warning.
    """
    tol, seed = solver_options(tol, seed)
    count = whole(starts, "starts", 1, 10**5) - 1
    known = [first := settle(Community.of(model, resident), start, tol, seed)]
    others = _from([(first, entries) for entries in _starts(first, count)])
    for found in others:
        _add(known, found)
    strays = [one.kind for one in others if one is not None and not one.settled]
    if strays := [kind for kind in strays if kind != first.kind]:
        warnings.warn(
            f"{len(strays)} of {count + 1} starts did not settle "
            f"({', '.join(sorted(set(strays)))}), and are left out of the list.",
            stacklevel=2,
        )
    return list(map(Attractor, known))


def _probes(line: list[Resident]) -> list[tuple[int, Resident | None]]:
    """Where other starts lead, for a few of a row of residents."""
    places = np.unique(((np.arange(PROBES) + 0.5) * len(line) / PROBES).astype(int)).tolist()
    trials = [(at, entries) for at in places for entries in _starts(line[at], PROBE_STARTS)]
    results = _from([(line[at], entries) for at, entries in trials])
    return [(at, found) for (at, _), found in zip(trials, results, strict=True)]


def along_axis(line: list[Resident], probed: bool = True) -> list[list[Resident]]:
    """Every attractor found for each of a row of residents, given one of each.

    Whatever `_probes` reveals, and both sides of every jump between neighbours, are continued along
    the row until the branch ends.
    """
    known, fronts = [[found] for found in line], []
    for index, found in _probes(line) if probed else ():
        if _add(known[index], found):
            fronts += [(index - 1, -1, found), (index + 1, 1, found)]
    for index in _jumps(line):
        fronts += [(index + 1, 1, line[index]), (index, -1, line[index + 1])]
    while fronts := [front for front in fronts if 0 <= front[0] < len(line) and front[2].settled]:
        # What has died out is given a trace again: its absence must be stable here too.
        ends = [(line[index], entries_of(found.system, found.last)) for index, _, found in fronts]
        results = _from([(one, np.where(end == 0, RARE * one.origin, end)) for one, end in ends])
        fronts = [
            (index + heading, heading, found)
            for (index, heading, _), found in zip(fronts, results, strict=True)
            if found and _add(known[index], found)
        ]
    return known


def _jumps(line: list[Resident]) -> np.ndarray:
    """The residents whose state differs from the next one's far more than its neighbours' do."""
    means = np.nan_to_num([found.entries("means") for found in line])
    noise = np.nan_to_num([found.entries("mean_error") for found in line])
    sizes = np.abs(means).max(axis=0) + 1e-300
    gaps = (np.abs(np.diff(means, axis=0)) - 2 * (noise[1:] + noise[:-1])) / sizes
    gaps = gaps.max(axis=1, initial=0)
    padded = np.pad(gaps, 1, constant_values=np.inf if len(gaps) > 1 else 0)
    return np.flatnonzero(gaps > 1e-3 + 2 * np.minimum(padded[:-2], padded[2:]))
