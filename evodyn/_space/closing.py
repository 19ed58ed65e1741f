"""Solving for an equilibrium or a loop on one mesh by Newton's method, and for its stability."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evodyn._numerics import jets
from evodyn._numerics.samples import irregular
from evodyn._space import krylov
from evodyn._space.conservation import Totals
from evodyn._space.courses import Course
from evodyn._space.equations import Equations, Motion
from evodyn._space.laps import Lap, Return, Unknowns, mismatch
from evodyn._space.matrices import Factors, Matrix
from evodyn._space.meshes import PLACES
from evodyn._space.schedules import REST, Clock
from evodyn._space.setting import Setting
from evodyn._space.view import GROWTH

# Corrections, relative to the entries' sizes.
REACH = 0.7  # the most that one may be, which keeps a density above zero
EXACT = 1e-11
STALLED = 1e-5  # One that no longer shrinks is rounding, if it is smaller than this.
STALE = 1e-3  # A larger one calls for a new Jacobian.
MOST_CORRECTIONS = 60
GUESS_FLOOR = 0.1  # of its guess: an entry that falls further is not held back by the reach
FALLEN = 11.0  # e-folds below its guess, at which an entry is taken to be on its way to zero
COLLAPSED = 1e-5  # the swing of a cycle that has shrunk to a point
KRYLOV_TOL = 1e-6

# Rates, relative to the pace of the entries' own dynamics.
REGULAR = 1e-11  # added to the diagonal, since the band alone may be singular
RESTORING = 1e3  # with which what is held fixed returns
LEAST_PACE = 1e-8  # of the diagonal, where nothing but movement happens
FIRST_SHIFT = 1 + 0.5**0.5  # It is no round number, since the pace itself is often an eigenvalue.
NEAR_SHIFT = 1e-3
FASTEST = 1e5  # of a mode that could be unstable
DIAGONAL_ROUNDING, COARSE_SHARE = 1e-13, 0.2

REPELLING = 1.5  # A multiplier beyond this is not worth leaving in small steps.
LEAST_MULTIPLIERS, MOST_TRIED = 8, 60  # laps from which the largest is sought on the way
UNDAMPED = 0.05  # the residual after those, of a return that damps too little to be solved
NEUTRAL = 1e-10  # a change in one lap, or in the time of the pace, that counts as none
MODE_TOL = 1e-11
LEAST_MODES = 24  # so that an unstable one is not missed beside a stable one that converges early
HELD = 1e-7  # of its terms: how far a total may be off
SLIDING = 1e-4  # how hard the mesh may pull on a pattern that could lie anywhere
PATTERNED = 1e-4  # the relative slope below which a state is uniform


class Disturbance(NamedTuple):
    """The slowest to decay: its `rate`, the `speed` at which it turns or grows, and its `shape`."""

    rate: float
    speed: float
    shape: np.ndarray
    is_neutral: bool


class Problem:
    """The equations of an orbit, linearised about a `course`.

    They hold the `totals` fixed, and if `pinned` also the place of a pattern on a ring.
    """

    def __init__(self, setting: Setting, course: Course, totals: Totals, pinned: bool) -> None:
        self.setting, self.course, self.totals = setting, course, totals
        self.equations = Equations(setting, course.mesh, course.active)
        packing = self.equations.packing
        self.is_free = setting.system.free and bool(course.schedule.legs)
        self.sizes = course.sizes[:, packing.entry]
        self.unknowns = Unknowns(
            packing.packed(course.values)[None],
            packing.packed(course.start)[None],
            np.array([course.duration]),
        )
        self.units = self.sizes[0] / np.sqrt(self.equations.weights)
        self._pins = self._sliding() if pinned else np.zeros((0, packing.size))
        self._pinned_at = self._pins @ self.unknowns.start[0]
        self.rows = self._rows(self.equations, totals)[0]
        scaled = self.rows * self.units
        norms = np.linalg.norm(scaled, axis=1) + 1e-300
        self._directions = self.units[:, None] * np.linalg.pinv(scaled / norms[:, None]) / norms

    def corrections(
        self,
        unknowns: Unknowns,
        shift: float = 1.0,
        tol: float = KRYLOV_TOL,
        moving: "tuple[Motion, Clock, Totals] | None" = None,
    ) -> list[Unknowns]:
        """Newton's step for each part of a jet, in equations that may be `moving`."""
        schedule, equations = self.course.schedule, self.equations
        clock, totals = schedule.clock(), self.totals
        if moving is not None:
            motion, clock, totals = moving
            equations = Equations(self.setting, self.course.mesh, self.course.active, motion)
        parts = range(moving is not None, len(unknowns.states))
        if not schedule.legs:
            state = unknowns.states[:, 0]
            excess = self._excess(equations, totals, state) @ self._directions.T
            gaps = equations.change(state, np.zeros(1), GROWTH) - RESTORING * self.pace * excess
            steps = (self._factors.solve(gaps[part]) for part in parts)
            return [Unknowns(step[None], step, np.zeros(())) for step in steps]
        gaps, end, _ = mismatch(equations, schedule, clock, unknowns, unknowns.free)
        gap = end - unknowns.start - self._excess(equations, totals, end) @ self._directions.T
        return [self._return.correction(gaps[part], gap[part], shift, tol) for part in parts]

    def holds(self, start: np.ndarray) -> bool:
        """Whether a root has what was held fixed. If not, it is none of the true equations."""
        excess = np.abs(self._excess(self.equations, self.totals, start[None])[0])
        totals, pins = np.split(excess, [self.totals.number])
        terms = np.abs(self.rows[: self.totals.number]) @ self.sizes[0]
        pull = pins * (1 if self.course.schedule.legs else RESTORING)
        return bool((totals <= HELD * terms).all() and (pull <= SLIDING).all())

    @cached_property
    def pace(self) -> float:
        """A typical rate of the orbit."""
        return 1 / self.course.duration if self.course.schedule.legs else self.response

    @cached_property
    def response(self) -> float:
        """The rate at which the entries of a flow respond to each other, at the start."""
        if not self.equations.packing.size:
            return 0.0
        entry, weights = self.equations.packing.entry, self.equations.weights
        state, sizes = self.unknowns.start[0], self.sizes[0]
        pace = LEAST_PACE * weights @ np.abs(self._matrix.diagonal)
        # A variable may be held at a value at an end. How hard that pulls is the mesh's doing.
        packing = self.equations.packing
        element = packing.node // PLACES.count
        is_inner = (element > 0) & (element < len(self.course.mesh) - 2) | ~packing.placed
        for one in np.flatnonzero(self.course.active):
            own = np.where(entry == one, state if state[entry == one].any() else sizes, 0)
            response = np.abs(self._matrix.times(own)) * weights / sizes
            if one >= self.setting.system.n_densities or not state[entry == one].any():
                response *= is_inner | (entry != one)
            pace = max(pace, np.bincount(entry, response).max())
        return float(pace) or 1.0

    def multiplier(self, tol: float, most: int = krylov.MOST) -> krylov.Ritz:
        """The largest of a loop."""
        start = irregular(len(self.units)) + 0.3
        return krylov.leading(self._return, start, np.abs, tol, LEAST_MULTIPLIERS, most)

    def disturbance(self) -> Disturbance:
        packing = self.equations.packing
        if not packing.size:
            return Disturbance(-np.inf, 0.0, self.course.start, False)
        if self.course.schedule.legs:
            value, vector, _ = self.multiplier(MODE_TOL)
            rate, speed = self.pace * np.log(abs(value)), self.pace
        else:
            root, vector = self._rightmost()
            rate, speed = root.real, abs(root)
        shape = packing.unpacked(vector * self.units)
        return Disturbance(
            float(rate), speed, shape, bool(abs(rate) < NEUTRAL * self.pace + self._rounding)
        )

    def _rightmost(self) -> tuple[complex, np.ndarray]:
        """By shifting and inverting, which leaves the many stiff modes near zero."""
        shift = FIRST_SHIFT * self.pace
        found = self._beside(shift)
        # A long habitat has many modes close together, which only a nearer shift tells apart.
        if found.residual > MODE_TOL * abs(found.value) and not found.value.imag:
            shift += NEAR_SHIFT * self.pace - 1 / found.value.real
            found = self._beside(shift)
        return shift - 1 / found.value, found.vector

    def _beside(self, shift: float) -> krylov.Ritz:
        factors, units = Factors(self._restoring, shift, self.sizes[0]), self.units

        def rank(values: np.ndarray) -> np.ndarray:
            is_slow = np.abs(values) * self.pace * FASTEST > 1
            ranks = np.where(is_slow, -(1 / values).real, -1 / np.abs(values))
            return np.nan_to_num(ranks, nan=-np.inf)

        def inverse(vector: np.ndarray) -> np.ndarray:
            return factors.solve(vector * units) / units

        return krylov.leading(inverse, irregular(len(units)) + 0.3, rank, MODE_TOL, LEAST_MODES)

    @cached_property
    def _matrix(self) -> Matrix:
        matrix = self.equations.matrix(self.unknowns.start[0], 0.0, GROWTH)
        if not matrix.is_finite:
            raise FloatingPointError
        return matrix

    @cached_property
    def _rounding(self) -> float:
        """A rate that the Jacobian at rest cannot tell from zero, even where its mesh is coarse."""
        if self.course.schedule.legs:
            return 0.0
        return DIAGONAL_ROUNDING * float(np.quantile(np.abs(self._matrix.diagonal), COARSE_SHARE))

    @cached_property
    def _restoring(self) -> Matrix:
        return self._matrix.plus(-RESTORING * self.pace * self._directions, self.rows)

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self._restoring, REGULAR * self.pace + self._rounding, self.sizes[0])

    @cached_property
    def _return(self) -> Return:
        schedule, unknowns, duration = self.course.schedule, self.unknowns, self.course.duration
        lap = Lap(self.equations, schedule, unknowns.states[0], duration, self.sizes)
        response = None
        if self.is_free:
            flow = mismatch(
                self.equations, schedule, schedule.clock(), unknowns, unknowns.free
            ).flow
            response = lap.swept(0 * self.units, flow[0] / duration)
        return Return(lap, self.units, self.rows, self._directions, response)

    def _rows(self, equations: Equations, totals: Totals) -> np.ndarray:
        """The jet of what is held fixed, as weights of the unknowns."""
        packing, widths = equations.packing, np.diff(equations.motion.edges)
        weights = (widths[..., None] * PLACES.weights).reshape(len(widths), -1)[:, packing.node]
        weights[:, ~packing.placed] = np.eye(len(widths), 1)
        rows = jets.product(totals.weights[..., packing.entry], weights[:, None])
        return np.concatenate([rows, jets.lengthened(self._pins[None], len(rows))], 1)

    def _excess(self, equations: Equations, totals: Totals, state: np.ndarray) -> np.ndarray:
        if not len(self.rows):
            return np.zeros((len(state), 0))
        values = jets.lengthened(totals.values, len(state))
        values = np.hstack([values, jets.lengthened(self._pinned_at[None], len(state))])
        return jets.product(self._rows(equations, totals), state, np.matmul) - values

    def _sliding(self) -> np.ndarray:
        """The row that measures a shift of the pattern, relative to its size, if there is one."""
        mesh, start = self.course.mesh, self.course.start
        pieces = start.reshape(len(mesh), PLACES.count, -1)
        slopes = (PLACES.slopes @ pieces / mesh.widths[:, None, None]).reshape(start.shape)
        scaled = self.equations.packing.packed(slopes) / self.units
        norm = np.linalg.norm(scaled)
        return (
            (scaled / norm / self.units)[None] if norm > PATTERNED else np.zeros((0, len(scaled)))
        )


class Root(NamedTuple):
    """A `course` that solves the equations, and whether it had to be `pinned`."""

    course: Course
    pinned: bool


def closed(
    setting: Setting, guess: Course, totals: Totals, patience: np.ndarray, within: float = np.inf
) -> Root | None:
    """The orbit beside a guess, if the corrections stay `within` so much.

    Entries that fall towards zero are dropped, after as many times the usual fall as their
    `patience`. Whether they could return is for the caller to ask.
    """
    travels = setting.system.free and bool(guess.schedule.legs)  # Its phase is then its place.
    for pinned in (True, False) if setting.may_slide and not travels else (False,):
        try:
            course = _corrected(setting, guess, totals, pinned, patience, within)
        except (FloatingPointError, np.linalg.LinAlgError):
            continue
        if course is not None:
            return Root(course, pinned)
    return None


def droppable(
    setting: Setting, course: Course, entries: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Those of some entries that would stay at zero together, at the course's nodes."""
    while entries.any():
        equations = Equations(setting, course.mesh, course.active & ~entries)
        states = equations.packing.packed(course.values)
        for state, t, rule in zip(states, times, course.schedule.rules, strict=True):
            equations.value(state, t, rule)
        if not (entries & equations.fed).any():
            break
        entries = entries & ~equations.fed
    return entries


def _corrected(
    setting: Setting,
    guess: Course,
    totals: Totals,
    pinned: bool,
    patience: np.ndarray,
    within: float,
) -> Course | None:
    if not guess.active.any():
        return guess
    first = guess.sizes.max(0)
    course = replace(guess, gauge=guess.gauge._replace(usual=first, floor=GUESS_FLOOR))
    problem, shift, before = None, 1.0, np.inf
    for _ in range(MOST_CORRECTIONS):
        if problem is None:
            problem = Problem(setting, course, totals, pinned)
            unknowns, shift = problem.unknowns, _shift(problem) if before > STALE else 1.0
            if np.isnan(shift):
                return None
        packing = problem.equations.packing
        unknowns = Unknowns(
            packing.packed(course.values)[None],
            packing.packed(course.start)[None],
            np.array([course.duration]),
        )
        (step,) = problem.corrections(unknowns, shift)
        if problem.equations.fed.any():
            wider = replace(guess, active=guess.active | problem.equations.fed)
            return _corrected(setting, wider, totals, pinned, patience + np.inf, within)
        moves = packing.unpacked(step.states)
        size = float((course.mesh.weights @ np.abs(moves) / course.sizes).max())
        size = max(size, abs(float(step.free)) / course.duration)
        # Corrections that grow may lead anywhere, and not where the orbit does.
        if not size < (max(min(within, before), STALE) if within < np.inf else within):
            return None
        reach = REACH * min(course.swing, 1) if problem.is_free else REACH
        share = min(reach / size, 1) if size else 1
        course = replace(
            course,
            values=course.values + share * moves,
            start=course.start + share * packing.unpacked(step.start),
            duration=course.duration + share * float(step.free),
            error=size,
        )
        fallen = course.active & (course.amounts.max(0) < first * np.exp(-FALLEN * patience))
        times = course.schedule.clock().phases[0] * course.duration
        if (dropped := droppable(setting, course, fallen, times)).any():
            rest = replace(course, gauge=guess.gauge).without(dropped)
            return _corrected(setting, rest, totals, pinned, patience, np.inf)
        if problem.is_free and course.swing < COLLAPSED:  # It was a slow spiral.
            point = Course(
                course.mesh, REST, course.active, course.mean[None], course.mean, 1.0, guess.gauge
            )
            return _corrected(setting, point, totals, pinned, patience, REACH)
        if size < EXACT or before / 2 < size < STALLED and shift == 1:
            is_root = problem.holds(packing.packed(course.start))
            return replace(course, gauge=guess.gauge) if is_root else None
        if size > STALE or size > before / 10 and size > STALLED:
            problem = None
        before = size
    return None


def _shift(problem: Problem) -> float:
    """That of a loop's step, or NaN if it is far from stable.

    Newton's step leads to a saddle. One that is shifted past a growing mode leads away from it, as
    the orbit does, but in far fewer laps.
    """
    if not problem.course.schedule.legs:
        return 1.0
    value, _, residual = problem.multiplier(KRYLOV_TOL, MOST_TRIED)
    if abs(value) > REPELLING or residual > UNDAMPED:
        return np.nan
    return 2 * value.real - 1 if value.real > 1 + NEUTRAL and not value.imag else 1.0
