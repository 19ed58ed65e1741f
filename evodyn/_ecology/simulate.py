"""The time course of the residents."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.faults import breakdown, raise_first, start_faults, state_faults
from evodyn._ecology.kernels.motion import DONE, PAUSED, broke_down
from evodyn._ecology.noise import resolve_path
from evodyn._ecology.orbits import Orbits
from evodyn._ecology.populations import translated, translations
from evodyn._ecology.resident import orbits_of
from evodyn._ecology.results import Attractor
from evodyn._ecology.timing import Timing
from evodyn._ecology.verdicts import step_tolerance
from evodyn._errors import ConvergenceError, ModelError
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of, state_variables
from evodyn._model.model import Model
from evodyn._model.states import entries_of
from evodyn._model.values import positive, whole
from evodyn._numerics.progress import progress
from evodyn._numerics.samples import member_keys

if TYPE_CHECKING:
    from xarray import Dataset

CHUNK = 256
MAX_VALUES = 10**8
STEPS = 2**11, 2**26  # between two times: at first, and at most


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
    """
    community, seed = Community.of(model, resident), whole(seed, "seed")
    system, until = community.system, positive(until, "until")
    if system.discrete:
        count = whole(until, "until, in discrete time,", 1) + 1
    else:
        count = 1001 if samples is None else whole(samples, "samples", 2)
    most = MAX_VALUES // system.size
    if count > most:
        raise ModelError(f"That is {count:,} times, and the limit for this model is {most:,}.")
    orbit, times = orbits_of([community], [start]), np.linspace(0, until, count)
    orbit.key = member_keys(seed, 0, 1)
    timing, faults = (system.solver.timing(orbit), {}) if system.solver else start_faults(orbit)
    raise_first(faults)
    pulses, sides = _pulses(orbit, timing, until, most)
    entries = None
    for _, translation in translations(orbit):
        with suppress(ModelError):  # It is no population after all, or a rule is at fault.
            some = translated(orbit, translation)
            times, entries = _course(some, timing, times, sides, most * (samples is None))
            entries = entries[:, translation.places]
    if entries is None:
        times, entries = _course(orbit, timing, times, sides, most * (samples is None))
    entries[np.abs(entries) < 1e-290] = 0
    own = community.structure.own_name
    course, *jumps = np.split(entries, len(times) + np.array([0, len(pulses)]))
    variables = state_variables(community, system.named(course), (own("time"),))
    coords = {own("time"): times}
    if system.structure.pulses:
        coords[own("pulse")] = pulses
        for side, values in zip(("before", "after"), jumps, strict=True):
            named = state_variables(community, system.named(values), (own("pulse"),))
            variables |= {own(f"{name}_{side}"): one for name, one in named.items()}
    return dataset_of("simulation", community, variables, coords, seed=seed)


def _course(
    orbit: Orbits, timing: Timing, times: np.ndarray, sides: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The times, made up to `most` if a flow needs more, and the entries there and at `sides`."""
    finer = resolve_path(orbit, timing, times[-1], times[1])
    states, steps = _follow(orbit.copy(), timing, np.append(timing.clock(times), sides))
    steps //= finer
    if most and steps > 2 * (len(times) + sides.size) and not orbit.system.discrete:
        times = np.linspace(0, times[-1], min(1000 * (steps // 1000) + 1, 10**6 + 1, most))
        states, _ = _follow(orbit, timing, np.append(timing.clock(times), sides))
    return times, entries_of(orbit.system, states).T.copy()


def _pulses(orbit: Orbits, timing: Timing, until: float, most: int) -> tuple[np.ndarray, ...]:
    """The times of the jumps, and the clock just before and just after each."""
    if not orbit.system.structure.pulses:
        return np.zeros(0), np.zeros((2, 0))
    ends, period = np.sort(orbit.inspect(0)["places"][:, 0]).astype(int) + 1, timing.edges[-1, 0]
    if (count := np.ceil(until / period)) * len(ends) > most / 2:
        raise ModelError(
            f"That is {count * len(ends):,.0f} pulses, and the limit for this model is "
            f"{most // 2:,}. Choose a smaller until."
        )
    # Pulses that coincide make one jump.
    dates, first = np.unique(timing.edges[ends, 0], return_index=True)
    last, periods = np.append(first[1:], len(ends)) - 1, np.arange(count)[:, None]
    before, after = ((periods * timing.strobe + ends[at]).ravel() for at in (first, last))
    kept, times = after <= timing.clock(np.array([until])), (periods * period + dates).ravel()
    return times[kept], np.array([np.nextafter(before, 0), after])[:, kept]


def _follow(orbit: Orbits, timing: Timing, clocks: np.ndarray) -> tuple[np.ndarray, int]:
    """The states at these readings of the clock, and the number of steps that they took."""
    if orbit.system.solver:
        return orbit.system.solver.follow(orbit, timing, clocks)
    stops, places = np.unique(clocks, return_inverse=True)
    states, reached, total, budget = [orbit.z], 0, 0, STEPS[0]
    with progress("Simulating", len(stops)) as report, np.errstate(all="ignore"):
        while len(chunk := stops[reached + 1 : reached + 1 + CHUNK]):
            padded = np.pad(chunk, (0, CHUNK - len(chunk)), "edge")[:, None]
            end = orbit.sample(padded, step_tolerance(orbit.stiff, 1e-8, 0), budget)
            good, status = int((end["status"][: len(chunk)] == DONE).sum()), end["status"][-1, 0]
            orbit.z, t = end["z"][-1], timing.time(end["clock"][-1])
            if broke_down(status):
                raise breakdown(orbit, t[0], t[0], status)
            if status != DONE and (status != PAUSED or budget >= STEPS[1]):
                cause = "needs too many steps" if status == PAUSED else "grows beyond 1e130"
                raise ConvergenceError(
                    f"The simulation {cause} at t = {t[0]:.6g}. Choose a smaller until, or see "
                    "what ed.attractor says of this resident."
                )
            raise_first(state_faults(orbit, t))
            seen = np.hstack([states[-1][:, -1:], end["z"][..., 0].T])
            if (
                status == PAUSED
                and end["limited"][good] > end["steps"][good] / 2
                and not orbit.stiff
            ):
                orbit.stiff = ~orbit.stiff
            elif status == PAUSED:
                # A variable at rest at zero is mere rounding, which no relative tolerance can meet.
                variables, budget = (
                    seen[orbit.system.n_morphs + orbit.system.n_densities :],
                    8 * budget,
                )
                floor = orbit.floor[orbit.system.n_densities :, 0]
                floor[:] = np.maximum(
                    floor, 1e-3 * (variables <= 0).any(1) * np.abs(variables).max(1)
                )
            states += [seen[:, 1 : 1 + good]] * bool(good)
            reached, total = reached + good, total + int(end["steps"][:good].sum())
            orbit.z, orbit.clock = seen[:, [good]], stops[[reached]]
            report(reached)
    return np.hstack(states)[:, places], total
