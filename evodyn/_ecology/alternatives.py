"""Alternative stable states: the distinct attractors that one resident has."""

import warnings
from collections.abc import Mapping
from math import isclose
from typing import Any

import numpy as np

from evodyn._ecology.attractor import Attractor, settle, solver_options
from evodyn._ecology.crowd import settle_together
from evodyn._errors import ModelError
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.system import GONE, entries_of, state_of
from evodyn._model.values import whole
from evodyn._numerics.parallel import map_on_cores

RARE = 1e-7  # of a typical density
PROBES, PROBE_STARTS = 4, 5  # along a trait axis


def same_attractor(one: Attractor, other: Attractor) -> bool:
    """Whether two attractors of one resident agree in kind, members, period and moments."""
    a, b = one._verdict, other._verdict
    if one.kind != other.kind or (a.orbit is None) != (b.orbit is None):
        return False
    if a.orbit is None or (a.neutral and b.neutral):
        return True
    # Under forcing, a batched search does not look for the least period.
    if not a.setting.system.forced and not isclose(a.period or 0, b.period or 0, rel_tol=1e-5):
        return False
    rough = one.kind in ("chaotic", "stochastic")
    sizes = np.sqrt(np.maximum(a.squares, b.squares))
    allowed = 4 * (a.mean_error + b.mean_error) + (0.02 if rough else 1e-5) * sizes
    gaps = np.abs(a.means - b.means), np.abs(np.sqrt(a.squares) - np.sqrt(b.squares))
    return bool((gaps[0] <= allowed).all() and (rough or (gaps[1] <= 10 * allowed).all()))


def _starts(first: Attractor, count: int) -> list[np.ndarray]:
    """Entries spread over orders of magnitude, around both the start and where it led."""
    system, verdict = first._community.system, first._verdict
    means = np.nan_to_num(first._entries("means"))
    typical = np.where(np.abs(means) > 1e-3 * np.abs(first._origin), means, first._origin)
    random, starts = np.random.default_rng([first._seed, 2]), []
    owner = np.append(system.owner, np.full(len(typical) - system.n_densities, system.n_morphs))
    variable = owner == system.n_morphs
    for index in range(count):
        if index < 2:  # Everything abundant, then everything scarce.
            powers = np.where(variable, 0, (1.5, -4)[index])
        elif index < 2 + system.n_morphs and system.n_morphs > 1:
            powers = np.where(owner == index - 2, -4, 0.3 * ~variable)
        else:
            shared = random.uniform(-2, 1.3, system.n_morphs + 1)[owner] * ~variable
            powers = shared + random.uniform(-1, 1, len(owner))
        entries = (typical if index % 2 == 0 else first._origin) * 10.0**powers
        signed = np.append(np.zeros(system.n_densities, bool), verdict.setting.floor > 0)
        entries[signed] *= random.choice([-1, 1], signed.sum())
        starts.append(_keeping(np.array(verdict.conserved), first._origin, entries))
    return [start for start in starts if np.isfinite(start).all()]


def _keeping(totals: np.ndarray, origin: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Entries rescaled until each conserved total is that of `origin`; NaN if they cannot be."""
    for _ in range(200 if len(totals) else 0):
        rows = totals * entries
        norms = np.abs(rows).sum(axis=1) + 1e-300
        gaps = totals @ (origin - entries) / norms
        if np.abs(gaps).max() < 1e-14:
            return entries
        step = np.linalg.lstsq(rows / norms[:, None], gaps)[0]
        entries = entries * np.exp(step / max(1, np.abs(step).max()))
    return entries * np.nan if len(totals) else entries


def _from(
    first: Attractor, entries: np.ndarray, found: Attractor | None = None
) -> Attractor | None:
    """The attractor from other entries, unless `found` already; None if the rules fail there."""
    community, system = first._community, first._community.system
    try:
        found = found or settle(community, system.named(entries), first._tol, first._seed)
        verdict = found._verdict
        lost = (verdict.last[system.owner] < GONE / 2) & (entries[: system.n_densities] > 0)
        if verdict.orbit is None or not lost.any() or same_attractor(first, found):
            return found
        # An overshoot can wipe out a type that would come back from any trace.
        again = entries_of(system, verdict.last)
        again[: system.n_densities][lost] = RARE * first._origin[: system.n_densities][lost]
        return settle(community, system.named(again), first._tol, first._seed)
    except ModelError:
        return None


def _add(known: list[Attractor], found: Attractor | None) -> bool:
    """Keep `found` if it is a settled state unlike those known."""
    if found is None or found._verdict.orbit is None:
        return False
    new = not any(same_attractor(found, one) for one in known)
    known += [found] * new
    return new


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
    others = map_on_cores(lambda z: _from(first, z), _starts(first, count), "Attractors")
    for found in others:
        _add(known, found)
    strays = [one.kind for one in others if one is not None and one._verdict.orbit is None]
    if strays := [kind for kind in strays if kind != first.kind]:
        warnings.warn(
            f"{len(strays)} of {count + 1} starts did not settle "
            f"({', '.join(sorted(set(strays)))}), and are left out of the list.",
            stacklevel=2,
        )
    return known


Probe = tuple[int, np.ndarray, Attractor | None]


def _together(starts: list[tuple[Attractor, np.ndarray]], tol: float) -> list[Attractor | None]:
    """Where the residents of some attractors settle from other entries, if that is clear-cut."""
    if not starts:
        return []
    system, seed = starts[0][0]._community.system, starts[0][0]._seed
    z = np.array([state_of(system, entries) for _, entries in starts])
    floor = np.zeros(system.n_entries - system.n_densities)
    return settle_together([first._community for first, _ in starts], floor, z, tol, seed)


def probes(line: list[Attractor], tol: float) -> list[Probe]:
    """Other starts for a few of a row of residents, with where they lead, if that is clear-cut."""
    places = np.unique(((np.arange(PROBES) + 0.5) * len(line) / PROBES).astype(int)).tolist()
    trials = [(i, entries) for i in places for entries in _starts(line[i], PROBE_STARTS)]
    quick = _together([(line[i], entries) for i, entries in trials], tol)
    return [(*trial, found) for trial, found in zip(trials, quick, strict=True)]


def along_axis(line: list[Attractor], trials: list[Probe], tol: float) -> list[list[Attractor]]:
    """Every attractor found for each of a row of residents, given one of each and their `probes`.

    Whatever the probes reveal, and both sides of every jump between neighbours, are continued along
    the row until the branch ends.
    """
    known, fronts = [[found] for found in line], []
    trials = [one for one in trials if not (one[2] and same_attractor(line[one[0]], one[2]))]
    results = map_on_cores(lambda t: _from(line[t[0]], *t[1:]), trials, "Other attractors")
    for (index, *_), found in zip(trials, results, strict=True):
        if _add(known[index], found):
            fronts += [(index - 1, -1, found), (index + 1, 1, found)]
    for index in _jumps(line):
        fronts += [(index + 1, 1, line[index]), (index, -1, line[index + 1])]
    for index, heading, found in fronts:
        while 0 <= index < len(line) and found is not None and found._verdict.orbit is not None:
            # What has died out is given a trace again: its absence must be stable here too.
            entries = entries_of(found._community.system, found._verdict.last)
            entries = np.where(entries == 0, RARE * line[index]._origin, entries)
            found = _from(line[index], entries, *_together([(line[index], entries)], tol))
            if not _add(known[index], found):
                break
            index += heading
    return known


def _jumps(line: list[Attractor]) -> np.ndarray:
    """The residents whose state differs from the next one's far more than its neighbours' do."""
    means = np.nan_to_num([found._entries("means") for found in line])
    noise = np.nan_to_num([found._entries("mean_error") for found in line])
    sizes = np.abs(means).max(axis=0) + 1e-300
    gaps = (np.abs(np.diff(means, axis=0)) - 2 * (noise[1:] + noise[:-1])) / sizes
    gaps = gaps.max(axis=1, initial=0)
    padded = np.pad(gaps, 1, constant_values=np.inf if len(gaps) > 1 else 0)
    return np.flatnonzero(gaps > 1e-3 + 2 * np.minimum(padded[:-2], padded[2:]))
