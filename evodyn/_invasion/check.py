"""Finding the mistakes in a model before a long run."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from evodyn._ecology.faults import (
    breakdown,
    matrix_fault,
    period_faults,
    pulse_fault,
    raise_first,
    start_faults,
    state_faults,
    where,
)
from evodyn._ecology.forcing import missed_events
from evodyn._ecology.kernels.motion import PAUSED, broke_down
from evodyn._ecology.noise import resolve_path
from evodyn._ecology.orbits import FOREVER, Orbits
from evodyn._ecology.resident import orbits_of
from evodyn._ecology.timing import Timing
from evodyn._errors import ModelError
from evodyn._invasion.spans import spread, trait_span
from evodyn._model.community import Community
from evodyn._model.environment import name_of
from evodyn._model.model import Model
from evodyn._model.states import living
from evodyn._numerics.perron import ROUNDING
from evodyn._numerics.progress import progress
from evodyn._numerics.samples import member_keys

RESIDENTS, MUTANTS, STATES, STEPS = 17, 129, 256, 2000
WORK = 2e7  # the entries of G to examine for one resident, which large models must keep to
RUNAWAY = 30.0  # the e-folds of growth beyond which an orbit has left every sensible range


class Findings(str):
    """The report of `check`. `notes` lists what is not wrong yet, but deserves a look."""

    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return str(self)


@progress("Checking")
def check(model: Model) -> Findings:
    """Raise `ModelError` for the first mistake in a model, or return a short report.

    The rules are tried for residents and mutants from all over the traits' bounds, at the start,
    at lower densities, through the forcing period, and along each resident's own orbit. A fault
    at densities that no orbit reached, as in a logistic map, is only noted in the report.
    """
    default = Community.of(model, None)
    system, structure = default.system, default.structure
    structure.require_unchanged()
    if system.solver:
        return system.solver.check(default)
    entries = sum(count**2 for count in system.classes)
    width = int(np.clip(WORK / 64 / entries, 3, MUTANTS))
    length = int(np.clip(WORK / width / entries, 8, STATES))
    mutants = [spread(default, list(one.traits), width) for one in structure.species]
    names = list(structure.traits)
    residents = [dict(zip(names, row, strict=True)) for row in spread(default, names, RESIDENTS).T]
    residents = [{}, *residents] if names else [{}]
    communities = [Community.of(model, resident) for resident in residents]
    with progress("Checking", len(residents)) as report, np.errstate(all="ignore"):
        orbits = orbits_of(communities, [None] * len(residents))
        orbits.key = member_keys(0, 0, len(residents))
        timing, faults = start_faults(orbits)
        raise_first(period_faults(orbits, timing) | faults)
        resolve_path(orbits, timing)
        track = _track(orbits.copy(), timing, length)
        for row, community in enumerate(communities):
            at = np.array([row])
            _check_resident(
                community, orbits.take(at), timing.take(at), [x[..., row] for x in track], mutants
            )
            report(row + 1)
        first = np.zeros(1, int)
        notes = *_notes(default), *missed_events(orbits.take(first), timing.take(first))
    tried = f"{len(residents)} residents, each with {width} mutants," if names else "its rules"
    lines = [f"No mistake found in {model}.", f"Tried {tried} for up to {STEPS:,} steps."]
    findings = Findings("\n".join([*lines, *(f"Note: {note}" for note in notes)]))
    findings.notes = notes
    return findings


def _track(orbits: Orbits, timing: Timing, length: int) -> list[np.ndarray]:
    """States, times and statuses along each orbit, most of them in its transient."""
    system, rows, status = orbits.system, [], np.zeros(len(orbits))
    steps = STEPS if system.cost < 1e4 else 100
    for count in np.diff(np.unique(np.geomspace(1, steps, length).round()), prepend=0):
        span = count if system.discrete else FOREVER if system.free else count / 13
        stop = orbits.clock + span * (status <= PAUSED)
        end = orbits.probe(0 * orbits.y, timing.strobe, stop=stop, budget=count, tol=1e-8)
        status = np.where(status <= PAUSED, end["status"], status)
        orbits.z, orbits.clock, orbits.step = end["z"], end["clock"], end.get("step", orbits.step)
        rows.append((orbits.z, timing.time(orbits.clock), status))
    return [np.stack(column, -2) for column in zip(*rows, strict=True)]


def _check_resident(
    community: Community,
    orbit: Orbits,
    timing: Timing,
    track: list[np.ndarray],
    mutants: list[np.ndarray],
) -> None:
    system, (z, times, status), count = orbit.system, track, 2 * len(track[1])
    rarer = orbit.take(np.zeros(count, int))
    rarer.z[: system.n_morphs] -= np.resize([0, 0, 0, 1, 3, 7, 20], count)
    rarer.key = member_keys(0, 1, count)
    seasons = np.linspace(0, timing.edges[-1, 0] * system.forced, count, endpoint=False)
    _check_states(community, rarer, np.floor(seasons) if system.discrete else seasons, mutants)
    sensible = ((z - orbit.z)[: system.n_morphs].max(0) < RUNAWAY) & np.isfinite(z).all(0)
    if sensible.any():
        visited = replace(orbit.take(np.zeros(sensible.sum(), int)), z=z[:, sensible])
        _check_states(community, visited, times[sensible], mutants)
        last = visited.take(np.array([-1]))
        if broke_down(status[-1]) and sensible[-1]:
            raise breakdown(last, times[-1], times[-1], status[-1])
        _check_pulses(orbit, timing, mutants)
        raise_first(period_faults(last, timing))


def _check_pulses(orbit: Orbits, timing: Timing, mutants: list[np.ndarray]) -> None:
    """The mutants' jumps, in the orbit's second period."""
    for place in np.sort(orbit.inspect(0).get("places", np.zeros((0, 1)))[:, 0]):
        stop = np.nextafter(timing.strobe + place + 1, 0)
        end = orbit.probe(0 * orbit.y, timing.strobe, stop=stop, budget=STEPS, tol=1e-8)
        orbit = replace(orbit, z=end["z"], clock=end["clock"])
        for each in enumerate(mutants):
            if error := pulse_fault(orbit, timing.time(orbit.clock)[0], each):
                raise error


def _check_states(
    community: Community, orbits: Orbits, times: np.ndarray, mutants: list[np.ndarray]
) -> None:
    system = orbits.system
    raise_first(state_faults(orbits, times))
    for species, (one, table) in enumerate(zip(system.structure.species, mutants, strict=True)):
        present = np.flatnonzero(living(system, orbits.z)[species])
        if not (one.traits and len(present)):
            continue
        state, mutant = np.repeat(present, table.shape[1]), np.tile(table, len(present))
        g = orbits.take(state).mutant_matrix(species, mutant[None], times[state])[0]
        signed = g if system.discrete else g * (1 - np.eye(len(g))[..., None])
        wrong = ~(signed.min((0, 1)) >= -ROUNDING * np.abs(g).max((0, 1))) | ~np.isfinite(g).all(
            (0, 1)
        )
        for at in np.flatnonzero(wrong)[:1]:
            values = ", ".join(map("{} = {:.6g}".format, one.traits, mutant[:, at]))
            place = where(orbits.take(state[[at]]), times.item(state[at]))
            raise ModelError(
                f"The growth rule of species {one.name!r} ({name_of(one.growth)}) "
                f"{matrix_fault(g[..., at], system.discrete)}. This happened for a mutant with "
                f"{values}, among residents "
                f"with {community.describe()}, at {place}. "
                "If no such mutant can arise, narrow the trait's bounds."
            )


def _notes(community: Community) -> Iterator[str]:
    system = community.system
    for name, trait in community.structure.traits.items():
        if not np.isfinite(trait.bounds).all():
            low, high = trait_span(community, name)
            yield f"Trait {name!r} is not bounded, and was tried from {low:.4g} to {high:.4g}."
    for one in community.structure.species:
        if not np.any(one.density):
            yield f"Species {one.name!r} starts at density 0, so it is absent unless given a start."
    if system.forced and not (system.program.reads_time or system.structure.pulses):
        yield "The model has a period, but no rule reads env.t."
    shifts = np.kron(np.log([3, 10, 1e3, 1e-3]), np.eye(system.n_morphs))
    others = orbits_of([community] * shifts.shape[1], [None] * shifts.shape[1])
    others.z[: system.n_morphs] += shifts
    for error in list(state_faults(others, 0).values())[:1]:
        yield f"Another start could fail, although no orbit went there. {error}"
