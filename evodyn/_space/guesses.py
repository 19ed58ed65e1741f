"""Watching a transient for signs that it nears an equilibrium or a loop."""

from collections import deque
from collections.abc import Iterator
from functools import reduce

import numpy as np

from evodyn._space.beginnings import repeated_pulses
from evodyn._space.courses import Course
from evodyn._space.meshes import SAME_EDGE, TIMES, Mesh
from evodyn._space.schedules import Schedule
from evodyn._space.transient import Passage, Transient

MOST_LEGS = 3000  # of a flow on a small mesh, after which the search gives up
MOST_MAP_LEGS = 12_000
LONGEST = 8  # periods of a forcing in one loop
LONGEST_IN_MAP = 64
REMEMBERED = 1600  # nodes of a free flow, among which a return is sought
RETURNED = 0.05  # the relative distance at which a forced orbit has returned
SHARE_RETURNED = 0.1  # the same for a free one, as a share of how far it has been meanwhile
LEAST_EXCURSION = 1e-5
SLOWED = 0.5  # After a step that changes an entry by more, no equilibrium is near.
LOOK_EVERY = 4  # steps
WAIT = 1.4  # times the legs so far, before a guess that failed is followed by another
LINEAR_BELOW = 0.01  # of its size: distances are relative above this value of an entry
DEEP = 20.0  # e-folds below its peak, at which an entry that is still falling is dropped


def guesses(transient: Transient, patience: np.ndarray) -> Iterator[Course]:
    """It moves on only while the next is asked for. Whoever rejects one may disturb it."""
    return (_of_free_flow if transient.setting.system.free else _of_periods)(transient, patience)


def _of_free_flow(transient: Transient, patience: np.ndarray) -> Iterator[Course]:
    times: deque[float] = deque(maxlen=REMEMBERED)
    states: deque[np.ndarray] = deque(maxlen=REMEMBERED)
    next_look, has_slowed = 0.0, True
    while transient.work < MOST_LEGS:
        if has_slowed:
            yield transient.here
        passage = transient.step()
        moved = passage.mesh.weights @ np.abs(passage.end - passage.start)
        has_slowed = (moved < SLOWED * transient.here.sizes[0])[transient.active].all()
        _drop_fallen(transient, passage, patience)
        times.extend(passage.t + passage.length * TIMES.nodes)
        states.extend(passage.mesh.carried(passage.values, transient.setting.mesh, axis=1))
        if transient.legs < next_look or transient.legs % LOOK_EVERY:
            continue
        lags = _lags(np.array(times), _coordinates(transient, np.array(states)))
        for lag in lags:
            passages = list(transient.until(transient.t + lag))
            yield _loop(transient, passages, lag, 1)
        if lags:
            times.clear()
            states.clear()
            next_look = WAIT * transient.legs


def _of_periods(transient: Transient, patience: np.ndarray) -> Iterator[Course]:
    setting = transient.setting
    is_map, period = setting.system.discrete, setting.period
    longest = max(LONGEST_IN_MAP // round(period), 2) if is_map else LONGEST
    laps: deque[list[Passage]] = deque(maxlen=longest)
    states = deque([transient.mesh.carried(transient.state, setting.mesh)], maxlen=longest + 1)
    next_look = 0.0
    # A period of very many legs still gets enough laps to show where it leads.
    most = max(MOST_MAP_LEGS if is_map else MOST_LEGS, 10 * LONGEST * len(setting.calendar.legs))
    while transient.work < most:
        laps.append(list(transient.through(setting.calendar, period)))
        _drop_fallen(transient, laps[-1][0], patience)
        states.append(transient.mesh.carried(transient.state, setting.mesh))
        if transient.legs < next_look:
            continue
        points = _coordinates(transient, np.array(states))
        distances = np.linalg.norm(points[-2::-1] - points[-1], axis=1)
        near = np.flatnonzero(distances < RETURNED) + 1
        if not len(near):
            continue
        # Just past a doubling of the period, the orbit still lingers beside the shorter loop.
        counts = sorted({near[0], 2 * near[0], distances.argmin() + 1})
        for count in (int(x) for x in counts if x <= len(laps)):
            passages = [one for lap in list(laps)[-count:] for one in lap]
            yield _loop(transient, passages, count * period, count)
        next_look = WAIT * transient.legs


def _drop_fallen(transient: Transient, since: Passage, patience: np.ndarray) -> None:
    now, before = transient.here.amounts[0], since.mesh.weights @ np.abs(since.start)
    transient.drop((now < before) & (now < transient.gauge.usual * np.exp(-DEEP * patience)))


def _coordinates(transient: Transient, states: np.ndarray) -> np.ndarray:
    """In which the distance of two states is about their relative difference."""
    mesh = transient.setting.mesh
    scaled = np.arcsinh(states * transient.active / (LINEAR_BELOW * transient.here.sizes[0]))
    return (scaled * np.sqrt(mesh.weights)[:, None]).reshape(len(states), -1)


def _lags(times: np.ndarray, points: np.ndarray) -> list[float]:
    """The time since the orbit last passed near its last point, and since a much nearer pass."""
    begins, chords = points[:-1] - points[-1], np.diff(points, axis=0)
    along = np.clip(np.nan_to_num(-np.sum(begins * chords, 1) / np.sum(chords**2, 1)), 0, 1)
    distances = np.linalg.norm(begins + along[:, None] * chords, axis=1)[::-1]
    lags = (times[-1] - times[:-1] - along * np.diff(times))[::-1]
    excursions = np.maximum.accumulate(distances)
    is_near = (distances < SHARE_RETURNED * np.minimum(excursions, 2)) & (
        excursions > LEAST_EXCURSION
    )
    is_least = (distances <= np.roll(distances, 1)) & (distances <= np.append(distances[1:], -1))
    passes = np.flatnonzero(is_near & is_least)[:LONGEST]
    if not len(passes):
        return []
    best = passes[distances[passes] < 2 * distances[passes].min() + 1e-300][0]
    return [float(lags[at]) for at in sorted({passes[0], best})]


def _loop(transient: Transient, passages: list[Passage], duration: float, periods: int) -> Course:
    """The legs of a transient, as a guess at a loop."""
    setting = transient.setting
    meshes = {id(one.mesh): one.mesh for one in passages}.values()
    mesh = reduce(lambda whole, one: whole.cut_at(one.edges), meshes)
    values = np.concatenate([one.mesh.carried(one.values, mesh, axis=1) for one in passages])
    start = passages[0].mesh.carried(passages[0].start, mesh)
    if setting.system.discrete:
        schedule = Schedule.of_map(len(passages), periods)
    else:
        ends = np.cumsum([0, *(one.length for one in passages if one.length)]) / duration
        # The sums have rounded, and the breaks must be met exactly.
        exact = ((np.arange(periods)[:, None] + np.append(setting.times, 1)) / periods).ravel()
        gaps = np.abs(ends[:, None] - exact)
        ends = np.where(gaps.min(1) < SAME_EDGE / 10, exact[gaps.argmin(1)], ends)
        schedule = Schedule(
            Mesh(TIMES, np.append(ends[:-1], 1)), repeated_pulses(setting, periods), periods
        )
    active = values.any((0, 1))
    course = Course(mesh, schedule, active, values, start, duration, transient.gauge)
    if len(meshes) == 1:
        return course
    return course.coarsened(transient.coarsest, transient.accuracy.space, setting.most)
