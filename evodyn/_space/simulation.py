"""The time course of residents in space, at two accuracies that are compared."""

import warnings
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from evodyn._ecology.orbits import Orbits
from evodyn._ecology.solver import Simulated
from evodyn._ecology.timing import Timing
from evodyn._errors import ConvergenceError
from evodyn._model.states import state_of
from evodyn._space.beginnings import Beginning
from evodyn._space.faults import require_sound_rules
from evodyn._space.meshes import TIMES, Mesh
from evodyn._space.refining import AIMED_TOL
from evodyn._space.schedules import Schedule
from evodyn._space.setting import Setting, working
from evodyn._space.solutions import without_ripples
from evodyn._space.transient import Accuracy, Passage, Transient

# Each is tried in turn, on a coarsest mesh that is halved once more, until two agree.
ACCURACIES = Accuracy(1e-4, 3e-3, 1e-8), Accuracy(1e-6, 4e-4, 1e-10), Accuracy(1e-8, 1e-4, 1e-11)
AIM = 1e-3  # of each total's largest value
MOST_LEGS = 50_000
PLACES = 201  # at which the densities are reported
MOST_DENSITIES = 2 * 10**7  # beyond which there are fewer places
UNDERFLOW = 1e-280
ROUNDING = 1e-13  # of a time
BEFORE = 1e-9  # A reading of the clock so little short of a whole one is just before its pulse.


class _Run(NamedTuple):
    """At each stop the `means` over space and the `spread`, and each entry's `largest` amount."""

    means: np.ndarray
    largest: np.ndarray
    spread: np.ndarray
    legs: int


def timing(orbit: Orbits) -> Timing:
    with working():
        return Setting.of(orbit, 0).timing


def follow(orbit: Orbits, timing: Timing, clocks: np.ndarray) -> Simulated:
    """The states at these readings of the clock, and the densities at even places."""
    stops, order = np.unique(clocks, return_inverse=True)
    system = orbit.system
    shares = np.linspace(
        0, 1, int(np.clip(MOST_DENSITIES // (len(stops) * system.n_entries), 2, PLACES))
    )
    with working():
        beginning = Beginning(orbit, 0, AIMED_TOL)
        setting = beginning.setting
        require_sound_rules(setting, beginning.usual)
        run, error = _run(beginning, 0, stops, shares), np.inf
        for level in range(1, len(ACCURACIES)):
            before, run = run, _run(beginning, level, stops, shares)
            error = (np.abs(run.means - before.means) / (run.largest + UNDERFLOW)).max()
            if error < AIM:
                break
        states = state_of(system, (without_ripples(setting, run.means) * setting.extents).T)
    if not error < AIM:
        warnings.warn(
            f"This simulation is within only about {error:.0e} of its largest values. A front that "
            "runs into empty space, a sharp pile-up or chaos makes small errors grow. Give the "
            "Space a higher resolution=, or simulate for a shorter time.",
            stacklevel=6,
        )
    places = setting.low + setting.length * shares
    # Most steps serve the accuracy. They call for more samples only if these are far apart.
    steps = 0 if system.discrete else run.legs // TIMES.count
    return Simulated(states[:, order], steps, places, without_ripples(setting, run.spread)[order])


def _run(beginning: Beginning, level: int, stops: np.ndarray, shares: np.ndarray) -> _Run:
    coarsest = beginning.setting.mesh
    for _ in range(level):
        coarsest = coarsest.halved() if len(coarsest) <= beginning.setting.most else coarsest
    mesh = beginning.mesh.cut_at(coarsest.edges)
    state = beginning.mesh.carried(beginning.state, mesh)
    accuracy = ACCURACIES[level]
    transient = Transient(beginning.setting, coarsest, mesh, state, beginning.gauge, accuracy)
    timing, count = transient.setting.timing, transient.setting.system.n_entries
    means, spread = np.empty((len(stops), count)), np.empty((len(stops), len(shares), count))
    times, taken = timing.time(stops), 0
    largest = np.zeros(count)

    def note(mesh: Mesh, states: np.ndarray) -> None:
        nonlocal taken, largest
        rows = slice(taken, taken := taken + len(states))
        means[rows] = mesh.weights @ states
        spread[rows] = mesh.read(states.swapaxes(0, 1), shares).swapaxes(0, 1)
        largest = np.maximum(largest, (mesh.weights @ np.abs(states)).max(0))

    if stops[0] == 0:
        note(transient.mesh, transient.state[None])
    # A stop at the very end of a step belongs to the next, unless it is just before a pulse.
    is_before = (stops % 1 > 1 - BEFORE) & transient.setting.system.forced
    nudged = np.maximum.accumulate(times * np.where(is_before, 1 - ROUNDING, 1 + ROUNDING))
    for passage in _passages(transient, times[-1]):
        last = int(np.searchsorted(nudged, passage.t + passage.length))
        if transient.setting.system.discrete:
            note(passage.mesh, passage.end[None])
        elif last > taken and passage.length:
            within = np.clip((times[taken:last] - passage.t) / passage.length, 0, 1)
            note(passage.mesh, _within(passage, within))
        if taken == len(stops):
            break
        if transient.legs > MOST_LEGS and not transient.setting.system.discrete:
            raise ConvergenceError(
                f"The orbit needs over {MOST_LEGS:,} steps to reach t = {transient.t:.6g}. Choose "
                "a smaller until."
            )
        transient.drop(transient.here.amounts[0] < UNDERFLOW)
    while taken < len(stops):
        note(transient.mesh, transient.state[None])
    return _Run(means, largest, spread, transient.legs)


def _within(passage: Passage, shares: np.ndarray) -> np.ndarray:
    """The states at these shares of a step: Radau's polynomial, which meets both its ends."""
    inner = np.tensordot(TIMES.basis(shares), passage.values, 1)
    gap = passage.start - np.tensordot(TIMES.low, passage.values, 1)
    series = np.append(np.zeros(TIMES.count - 1), [-0.5, 0.5]) * (-1) ** TIMES.count
    return inner + np.polynomial.legendre.legval(2 * shares - 1, series)[:, None, None] * gap


def _passages(transient: Transient, until: float) -> Iterator[Passage]:
    """The legs up to a time, and perhaps beyond it."""
    setting = transient.setting
    if setting.system.free:
        steps = setting.layout_over(until).steps(Mesh(TIMES, np.array([0.0, 1.0])))
        yield from transient.through(Schedule(steps), until)
        return
    calendar, period = setting.calendar, setting.period
    if setting.system.discrete:  # Its forcing need not repeat on a whole step.
        calendar, period = Schedule.of_map(1), 1.0
    for lap in count():
        transient.t = lap * period
        yield from transient.through(calendar, period)
