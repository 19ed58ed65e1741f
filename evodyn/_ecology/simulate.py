"""The time course of the residents."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evodyn._ecology.noise import resolve_path
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.populations import translated, translations
from evodyn._ecology.resident import orbits_of
from evodyn._ecology.results import Attractor
from evodyn._ecology.solver import solver_of
from evodyn._ecology.timing import Timing
from evodyn._ecology.twins import require_agreement
from evodyn._errors import ModelError
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of, state_variables
from evodyn._model.model import Model
from evodyn._model.space import spread_variables
from evodyn._model.states import entries_of
from evodyn._model.system import SMALLEST, System
from evodyn._model.values import positive, whole
from evodyn._numerics.progress import progress
from evodyn._numerics.samples import member_keys

if TYPE_CHECKING:
    from xarray import Dataset

MAX_VALUES = 10**8  # in one result, which is 800 MB
INTERVALS = 1000  # between the samples of a flow, or a multiple of that
MAX_INTERVALS = 10**6  # unless the user asks for more
STEPS_PER_SAMPLE = 2  # With more, the samples would miss what the steps resolve.


class Jumps(NamedTuple):
    """The `times` of the pulses, and the clock just `before` and just `after` each."""

    times: np.ndarray
    before: np.ndarray
    after: np.ndarray


class TimeCourse(NamedTuple):
    """`entries` has a row for each of the `times`, and then for before and after the `pulses`.

    So has `spread`, with the densities at some `places`, if the model is in space.
    """

    times: np.ndarray
    pulses: np.ndarray
    entries: np.ndarray
    places: np.ndarray | None
    spread: np.ndarray | None


@progress("Simulating")
def simulate(
    model: Model,
    resident: Mapping[str, Any] | None = None,
    *,
    until: float,
    start: Mapping[str, Any] | Attractor | None = None,
    seed: int = 0,
    samples: int | None = None,
) -> "Dataset":
    """Each species and variable over `time`, from 0 to `until`.

    A map is reported at every step. A flow is reported at `samples` evenly spaced times: by
    default 1,001, or more if its dynamics need them. Morphs given as a list lie along `morph`,
    and a species' classes along `<name>_class`. A sample that falls on a pulse shows the state
    after it. `<name>_before` and `<name>_after` hold both sides of every jump, over `pulse`.
    In space these are totals, and `distribution_<name>` has the densities at even places.
    """
    community = Community.of(model, resident)
    seed = whole(seed, "seed")
    system = community.system
    times = _times(system, positive(until, "until"), samples)
    orbit = orbits_of([community], [start])
    require_agreement(orbit)
    orbit.key = member_keys(seed, 0, 1)
    most = MAX_VALUES // system.size
    course = _declared_course(orbit, times, most, may_refine=samples is None)
    return _dataset(community, course, seed)


def _times(system: System, until: float, samples: int | None) -> np.ndarray:
    if system.discrete:
        count = whole(until, "until, in discrete time,", 1) + 1
    elif samples is None:
        count = INTERVALS + 1
    else:
        count = whole(samples, "samples", 2)
    most = MAX_VALUES // system.size
    if count > most:
        raise ModelError(f"That is {count:,} times, and the limit for this model is {most:,}.")
    return np.linspace(0, until, count)


def _declared_course(orbit: Orbits, times: np.ndarray, most: int, may_refine: bool) -> TimeCourse:
    """With its populations followed as species."""
    for _, conversion in translations(orbit):
        with suppress(ModelError):  # It is no population after all, or a rule is at fault.
            course = _course(translated(orbit, conversion), times, most, may_refine)
            return course._replace(entries=course.entries[:, conversion.places])
    return _course(orbit, times, most, may_refine)


def _course(orbit: Orbits, times: np.ndarray, most: int, may_refine: bool) -> TimeCourse:
    """At these times, or at up to `most` if a flow needs more."""
    system, until = orbit.system, times[-1]
    solver = solver_of(system)
    timing = solver.timing(orbit)
    jumps = _jumps(orbit, timing, until, most)
    pieces_per_step = resolve_path(orbit, timing, until, times[1])

    def clocks(times: np.ndarray) -> np.ndarray:
        return np.concatenate([timing.clock(times), jumps.before, jumps.after])

    stops = clocks(times)
    found = solver.simulate(orbit.copy(), timing, stops)
    steps = found.steps // pieces_per_step
    if may_refine and not system.discrete and steps > STEPS_PER_SAMPLE * len(stops):
        intervals = min(INTERVALS * (steps // INTERVALS), MAX_INTERVALS)
        times = np.linspace(0, until, min(intervals + 1, most))
        found = solver.simulate(orbit, timing, clocks(times))
    entries = entries_of(system, found.states).T.copy()
    entries[np.abs(entries) < SMALLEST] = 0
    return TimeCourse(times, jumps.times, entries, found.places, found.spread)


def _jumps(orbit: Orbits, timing: Timing, until: float, most: int) -> Jumps:
    if not orbit.system.structure.pulses:
        return Jumps(np.zeros(0), np.zeros(0), np.zeros(0))
    # Each pulse ends a segment of the period, at a whole reading of the clock.
    ends = np.sort(orbit.inspect(0)["places"][:, 0]).astype(int) + 1
    period = timing.edges[-1, 0]
    count = np.ceil(until / period)
    if count * len(ends) > most / 2:
        raise ModelError(
            f"That is {count * len(ends):,.0f} pulses, and the limit for this model is "
            f"{most // 2:,}. Choose a smaller until."
        )
    # Pulses that coincide make one jump, from before the first to after the last.
    dates, first = np.unique(timing.edges[ends, 0], return_index=True)
    last = np.append(first[1:], len(ends)) - 1
    periods = np.arange(count)[:, None]
    times = (periods * period + dates).ravel()
    before = np.nextafter((periods * timing.strobe + ends[first]).ravel(), 0)
    after = (periods * timing.strobe + ends[last]).ravel()
    kept = after <= timing.clock(np.array([until]))
    return Jumps(times[kept], before[kept], after[kept])


def _dataset(community: Community, course: TimeCourse, seed: int) -> "Dataset":
    system, own = community.system, community.structure.own_name
    ends = len(course.times) + np.array([0, len(course.pulses)])
    samples, before, after = np.split(course.entries, ends)
    variables = state_variables(community, system.named(samples), (own("time"),))
    coords = {own("time"): course.times}
    if course.places is not None and course.spread is not None:
        spread = spread_variables(
            system, course.spread[: ends[0]], (own("time"),), max(system.morphs)
        )
        for name, (dims, values) in spread.items():
            variables[own(f"distribution_{name}")] = dims, values
            coords[dims[-1]] = course.places
    if system.structure.pulses:
        coords[own("pulse")] = course.pulses
        for side, values in ("before", before), ("after", after):
            named = state_variables(community, system.named(values), (own("pulse"),))
            variables |= {own(f"{name}_{side}"): one for name, one in named.items()}
    return dataset_of("simulation", community, variables, coords, seed=seed)
