"""`ed.check` for a model whose species have matrices: its rules, tried in many states."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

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
from evodyn._ecology.orbits import FOREVER, STAGES, Orbits
from evodyn._ecology.resident import orbits_of
from evodyn._ecology.solver import Checked
from evodyn._ecology.timing import Timing
from evodyn._errors import ModelError
from evodyn._invasion.spans import spread, trait_span
from evodyn._model.community import Community
from evodyn._model.environment import name_of
from evodyn._model.states import living
from evodyn._model.system import System
from evodyn._model.vectors import described, spread_names
from evodyn._numerics.perron import ROUNDING
from evodyn._numerics.progress import progress
from evodyn._numerics.samples import member_keys

RESIDENTS = 17  # beside the default one
# For each resident, within the `WORK`: the entries of G that are examined.
WORK = 2e7
FEWEST_MUTANTS = 3
MOST_MUTANTS = 129
FEWEST_STATES = 8
USUAL_STATES = 64  # The mutants are as many as leave room for these.
MOST_STATES = 256
STEPS = 2000  # along each orbit
DEAR_STEPS = 100  # or this many, for rules whose cost is `DEAR` or more
DEAR = 1e4
TOL = 1e-8  # of those steps

RARER = 0, 0, 0, 1, 3, 7, 20  # e-folds below the start at which states are tried, in turn
OTHER_STARTS = 3, 10, 1e3, 1e-3  # factors in one species' start, whose faults are only noted
RUNAWAY = 30.0  # the e-folds of growth beyond which an orbit has left every sensible range


class Visited(NamedTuple):
    """States along some orbits, with their times and statuses. Each ends in (states, rows)."""

    z: np.ndarray
    times: np.ndarray
    status: np.ndarray

    def of_row(self, row: int) -> "Visited":
        return Visited(*(values[..., row] for values in self))


def check(default: Community) -> Checked:
    structure = default.structure
    entries_of_g = sum(count**2 for count in default.system.classes)
    count = int(np.clip(WORK / USUAL_STATES / entries_of_g, FEWEST_MUTANTS, MOST_MUTANTS))
    states = int(np.clip(WORK / count / entries_of_g, FEWEST_STATES, MOST_STATES))
    mutants = [spread(default, list(one.traits), count) for one in structure.species]
    communities = _residents(default)
    with progress("Checking", len(communities)) as report, np.errstate(all="ignore"):
        orbits = orbits_of(communities, [None] * len(communities))
        orbits.key = member_keys(0, 0, len(communities))
        timing, faults = start_faults(orbits)
        raise_first(period_faults(orbits, timing) | faults)
        resolve_path(orbits, timing)
        visited = _visited(orbits.copy(), timing, states)
        for row, community in enumerate(communities):
            at = np.array([row])
            orbit, own_timing = orbits.take(at), timing.take(at)
            _check_start(community, orbit, own_timing, mutants, 2 * len(visited.times))
            _check_orbit(community, orbit, own_timing, mutants, visited.of_row(row))
            report(row + 1)
        first = np.zeros(1, int)
        notes = *_notes(default), *missed_events(orbits.take(first), timing.take(first))
    tried = "its rules"
    if structure.traits:
        tried = f"{len(communities)} residents, each with {count} mutants,"
    return Checked(f"Tried {tried} for up to {STEPS:,} steps.", notes)


def _residents(default: Community) -> list[Community]:
    """The default one, and others from all over the traits' bounds."""
    names = list(default.structure.traits)
    if not names:
        return [default]
    others = [dict(zip(names, row, strict=True)) for row in spread(default, names, RESIDENTS).T]
    return [default, *(Community.of(default.model, traits) for traits in others)]


def _visited(orbits: Orbits, timing: Timing, states: int) -> Visited:
    """About this many states along each orbit, most of them in its transient."""
    steps = STEPS if orbits.system.cost < DEAR else DEAR_STEPS
    ends = np.unique(np.geomspace(1, steps, states).round())
    status = np.zeros(len(orbits))
    stops: list[Visited] = []
    for count in np.diff(ends, prepend=0):
        going = status <= PAUSED
        stop = orbits.clock + np.where(going, _span(orbits.system, count), 0)
        end = orbits.probe(0 * orbits.y, timing.strobe, stop=stop, budget=count, tol=TOL)
        status = np.where(going, end["status"], status)
        orbits.z = end["z"]
        orbits.clock = end["clock"]
        orbits.step = end.get("step", orbits.step)
        stops.append(Visited(orbits.z, timing.time(orbits.clock), status))
    return Visited(*(np.stack(column, -2) for column in zip(*stops, strict=True)))


def _span(system: System, steps: float) -> float:
    """How far the clock may go in some steps. Under a forcing, they must meet every season."""
    if system.discrete:
        return steps
    return FOREVER if system.free else steps / STAGES


def _check_start(
    community: Community, orbit: Orbits, timing: Timing, mutants: list[np.ndarray], count: int
) -> None:
    """In `count` states at the start or below it, through all the seasons."""
    system = orbit.system
    rarer = orbit.take(np.zeros(count, int))
    rarer.z[: system.n_morphs] -= np.resize(RARER, count)
    rarer.key = member_keys(0, 1, count)
    period = timing.edges[-1, 0] if system.forced else 0.0
    seasons = np.linspace(0, period, count, endpoint=False)
    _check_states(community, rarer, np.floor(seasons) if system.discrete else seasons, mutants)


def _check_orbit(
    community: Community, orbit: Orbits, timing: Timing, mutants: list[np.ndarray], visited: Visited
) -> None:
    """In the states that one orbit has visited, unless it had run away."""
    z, times, status = visited
    growth = (z - orbit.z)[: orbit.system.n_morphs].max(0)
    sensible = (growth < RUNAWAY) & np.isfinite(z).all(0)
    if not sensible.any():
        return
    states = replace(orbit.take(np.zeros(sensible.sum(), int)), z=z[:, sensible])
    _check_states(community, states, times[sensible], mutants)
    last = states.take(np.array([-1]))
    if broke_down(status[-1]) and sensible[-1]:
        raise breakdown(last, times[-1], times[-1], status[-1])
    _check_pulses(orbit, timing, mutants)
    raise_first(period_faults(last, timing))


def _check_pulses(orbit: Orbits, timing: Timing, mutants: list[np.ndarray]) -> None:
    """The mutants' jumps, in the orbit's second period."""
    if not orbit.system.structure.pulses:
        return
    for place in np.sort(orbit.inspect(0)["places"][:, 0]):
        just_before = np.nextafter(timing.strobe + place + 1, 0)
        end = orbit.probe(0 * orbit.y, timing.strobe, stop=just_before, budget=STEPS, tol=TOL)
        orbit = replace(orbit, z=end["z"], clock=end["clock"])
        for species, table in enumerate(mutants):
            error = pulse_fault(orbit, timing.time(orbit.clock)[0], (species, table))
            if error:
                raise error


def _check_states(
    community: Community, orbits: Orbits, times: np.ndarray, mutants: list[np.ndarray]
) -> None:
    """The residents' rules in each state, and G of every mutant."""
    system = orbits.system
    raise_first(state_faults(orbits, times))
    for species, (one, table) in enumerate(zip(system.structure.species, mutants, strict=True)):
        present = np.flatnonzero(living(system, orbits.z)[species])
        if not (one.traits and len(present)):
            continue
        state = np.repeat(present, table.shape[1])
        mutant = np.tile(table, len(present))
        g = orbits.take(state).mutant_matrix(species, mutant[None], times[state])[0]
        wrong = ~_is_sound(g, system.discrete)
        if not wrong.any():
            continue
        at = int(wrong.argmax())
        traits = dict(zip(one.traits, mutant[:, at], strict=True))
        values = described(system.structure.vectors, traits, "{:.6g}".format)
        place = where(orbits.take(state[[at]]), times.item(state[at]))
        raise ModelError(
            f"The growth rule of species {one.name!r} ({name_of(one.growth)}) "
            f"{matrix_fault(g[..., at], system.discrete)}. This happened for a mutant with "
            f"{values}, among residents with {community.describe()}, at {place}. "
            "If no such mutant can arise, narrow the trait's bounds."
        )


def _is_sound(g: np.ndarray, discrete: bool) -> np.ndarray:
    """Whether each matrix is finite, and is negative nowhere but on the diagonal of a flow."""
    inflows = g if discrete else g * (1 - np.eye(len(g))[..., None])
    not_negative = inflows.min((0, 1)) >= -ROUNDING * np.abs(g).max((0, 1))
    return not_negative & np.isfinite(g).all((0, 1))


def _notes(community: Community) -> Iterator[str]:
    system = community.system
    for name, trait in community.model.traits.items():
        if not np.isfinite(np.hstack(trait.bounds)).all():
            entries = spread_names(community.structure.vectors, [name])
            spans = [trait_span(community, entry) for entry in entries]
            low, high = np.min(spans), np.max(spans)
            yield f"Trait {name!r} is not bounded, and was tried from {low:.4g} to {high:.4g}."
    for one in community.structure.species:
        if not np.any(one.density):
            yield f"Species {one.name!r} starts at density 0, so it is absent unless given a start."
    if system.forced and not (system.program.reads_time or system.structure.pulses):
        yield "The model has a period, but no rule reads env.t."
    shifts = np.kron(np.log(OTHER_STARTS), np.eye(system.n_morphs))
    count = shifts.shape[1]
    others = orbits_of([community] * count, [None] * count)
    others.z[: system.n_morphs] += shifts
    error = next(iter(state_faults(others, 0).values()), None)
    if error is not None:
        yield f"Another start could fail, although no orbit went there. {error}"
