"""Stable cycles, by shooting. The monodromy matrix comes from collocation along the orbit.

The engine's own shooting follows a tangent for each node, which takes thirty times as long.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evodyn._ecology.kernels.motion import DONE
from evodyn._ecology.timing import Timing
from evodyn._errors import ConvergenceError
from evodyn._numerics import jets
from evodyn._structured import equilibrium, floquet
from evodyn._structured.continuation import (
    Linear,
    Root,
    active,
    constraint,
    continued,
    difference,
    field,
    units,
    variables,
)
from evodyn._structured.elements import split
from evodyn._structured.floquet import TIME
from evodyn._structured.population import LEG, Course, Population
from evodyn._structured.resolved import Resolved
from evodyn._structured.transient import STOPS

STEPS, STEP_TOL, BUDGET = 40, 1e-9, 1e5
MOST_PERIODS = 12
STRAYED = 1.5  # the factor in the period beyond which the steps have lost the cycle
FIRM = -0.7  # the log of a multiplier that a finer mesh would not take past 1


def returning(population: Population, timing: Timing, pace: float, until: float) -> float | None:
    """After how long on the clock an orbit first comes back, if it does so `until` then."""
    if not population.system.free:
        stops = timing.strobe * np.arange(1, 1 + MOST_PERIODS)
        course, _ = population.followed(stops, 1e-7, BUDGET)
        gaps = np.abs(_offsets(population, course)).max(0, initial=0)
        lives = timing.time(course.clock) / population.lifetime
        near = gaps < np.minimum(0.3 * lives, 0.02) + 2 * gaps.min() * (gaps.min() < 0.02)
        return course.clock[near][0] if near.any() else None
    courses, now = [population.here], population
    while now.orbits.clock[0] < until:
        course, status = now.followed(
            now.orbits.clock + pace * np.arange(1, 4 * LEG + 1), 1e-7, BUDGET
        )
        if status != DONE:
            return None
        now = now.at(course.z[:, -1:], course.clock[-1:])
        courses.append(course)
        course = Course(*(np.concatenate(x, -1) for x in zip(*courses, strict=True)))
        offsets = _offsets(population, course)
        side, distance = offsets[:, 1] @ offsets, np.linalg.norm(offsets, axis=0)
        for at in np.flatnonzero((side[1:-1] < 0) & (side[2:] >= 0)) + 1:
            share = side[at] / (side[at] - side[at + 1])
            gap = np.linalg.norm(offsets[:, at] * (1 - share) + offsets[:, at + 1] * share)
            if gap < 0.05 * distance[:at].max():
                return pace * (at + share)
    return None


def _offsets(population: Population, course: Course) -> np.ndarray:
    """How far the states are from its own: in the model's entries, and each element's share."""
    sizes = variables(population, course.z).max(1) + 1e-300
    count = active(population)[: population.system.n_entries].sum()
    shares = (population.weights(course) - population.weights()).sum(-1)
    return np.vstack(
        [difference(population, sizes, course.z)[:count], shares.reshape(len(shares), -1).T]
    )


@dataclass
class Return:
    """The map from a state to its return, after `span` on the clock.

    A free cycle returns to the plane across its flow, so that its multiplier along the orbit is 0,
    and its span changes by `delay` · (step, 1), from the first `guess`. `steps` has the ends of
    steps, as shares of a span.
    """

    timing: Timing
    guess: float
    span: float
    steps: Any = None
    delay: np.ndarray | None = None
    across: np.ndarray | None = None
    extent: float = 0.0
    decay: float = np.nan
    shrunk: Population | None = None  # where the steps led, if that is towards an equilibrium
    monodromy: np.ndarray | None = None
    secant: Linear | None = None
    stride: float = np.inf  # the size of the last step

    @property
    def period(self) -> float:
        return self.timing.time(np.array([self.span]))[0]

    def lay_steps(self, population: Population) -> None:
        self.steps = floquet.steps_round(population, self.span) / self.span

    def lengthen(self, step: np.ndarray | None) -> None:
        if self.delay is not None and step is not None:
            change = self.delay @ np.append(step, 1)
            self.span += float(np.clip(change, -0.3 * self.span, 0.3 * self.span))

    def __call__(
        self, now: Population, sizes: np.ndarray, step: np.ndarray | None
    ) -> Linear | None:
        """With the monodromy matrix, which is kept while the steps are small and shrink quickly."""
        stride = np.inf if step is None else np.abs(step).max()
        if not stride < min(0.01, 0.5 * self.stride):
            self.monodromy = None
        self.stride = stride
        return self._linear(now, sizes, step, self.monodromy)

    def by_secants(
        self, now: Population, sizes: np.ndarray, step: np.ndarray | None
    ) -> Linear | None:
        """With Broyden's estimate of it, which starts as if each return forgot the last."""
        forgetting = np.zeros((active(now).sum(),) * 2)
        before, linear = self.secant, self._linear(now, sizes, step, forgetting)
        if linear and before and step is not None:
            surprise = linear.drift - before.drift - before.jacobian @ step
            change = np.outer(surprise, step / (step @ step))
            linear = linear._replace(jacobian=before.jacobian + change)
        self.secant = linear
        return linear

    def _linear(
        self, now: Population, sizes: np.ndarray, step: np.ndarray | None, monodromy: Any
    ) -> Linear | None:
        self.lengthen(step)
        if not 1 / STRAYED < self.span / self.guess < STRAYED:
            return None
        stops = self.span * STOPS
        if fresh := monodromy is None:
            stops = np.append(floquet.nodes_of(self.span * self.steps), self.span)
        course, status = now.followed(stops, STEP_TOL, BUDGET)
        if status != DONE:
            return None
        at, offsets = np.arange(len(stops))[0 if fresh else -1 :], difference(now, sizes, course.z)
        flow = field(now, sizes, course.take(at), self.timing.time(stops[at]))
        if fresh:
            monodromy = self.monodromy = self._monodromy(now, sizes, flow.jacobian[:-1])
        held = constraint(now, sizes)  # Each return brings the totals back to their values.
        both = np.column_stack(
            [held.corrected(monodromy, 0), held.corrected(offsets[:, -1], held.excess)]
        )
        if now.system.free:
            extent = np.abs(_offsets(now, course)).max()
            if extent < max(0.1 * self.extent, 1e-5):
                self.shrunk = now
                return None
            velocity, self.extent = flow.drift[-1], max(self.extent, extent)
            self.across = np.array([velocity, velocity / (velocity @ velocity)])
            self.delay = delay = -self.across[1] @ both
            both += np.outer(velocity, delay)
        return Linear(both[:, -1] / self.period, (both[:, :-1] - np.eye(len(both))) / self.period)

    def correction(self, root: Root) -> np.ndarray:
        """Newton's step in the state and then in the span, for each unit of a failure to close."""
        if not (linear := self._linear(root.population, root.sizes, None, self.monodromy)):
            raise ConvergenceError("The residents could not be followed round their cycle again.")
        step = -np.linalg.inv(self.period * linear.jacobian)
        if self.across is None or self.delay is None:
            return np.vstack([step, np.zeros(len(step))])
        step -= np.outer(step @ self.across[0], self.across[1])
        return np.vstack([step, self.delay[:-1] @ step - self.across[1]])

    def _monodromy(self, now: Population, sizes: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        size, times = jacobians.shape[-1], len(TIME.nodes)
        system = now.orbits.system
        if system.structure.pulses or any(not x.landmark for x in system.switches):
            return _by_tangents(now, sizes, self.span)  # Only those see what a jump does.
        widths, matrix = np.diff(self.timing.time(self.span * self.steps)), np.eye(size)
        for width, blocks in zip(widths, jacobians.reshape(-1, times, size, size), strict=True):
            whole = -np.kron(TIME.transport(1.0), np.eye(size))
            for at, block in enumerate(blocks):
                whole[at * size : (at + 1) * size, at * size : (at + 1) * size] -= width * block
            inside = np.linalg.solve(whole, np.kron(TIME.start[:, None], matrix))
            matrix = np.tensordot(TIME.out, inside.reshape(times, size, size), 1)
        return matrix


def _by_tangents(now: Population, sizes: np.ndarray, span: float) -> np.ndarray:
    kept, orbits = active(now), now.orbits
    y = jets.seeded(orbits.y, [np.eye(len(kept))[:, kept] * units(now, orbits.y, sizes)])
    end = now.followed(np.array([span]), 1e-6, BUDGET, y=y)[0].y[..., -1]
    return (end[1] / units(now, end[0], sizes))[kept]


def ahead(population: Population, timing: Timing, span: float) -> Resolved | None:
    """The cycle beside an orbit that returns after `span`, if there is one and it is stable.

    An orbit that spirals inwards gives its equilibrium instead.
    """
    equation = Return(timing, span, span)
    near = _approached(population, equation, 3e-6)
    if equation.shrunk:
        return equilibrium.ahead(equation.shrunk)
    population = near.population if near else population
    equation.lay_steps(population)
    if not (root := _stable(population, equation)):
        return equation.shrunk and equilibrium.ahead(equation.shrunk)
    if (turns := _turns(root.population, timing, equation.span)) > 1:
        return ahead(root.population, timing, equation.span / turns)
    if root.moved > 0.1:
        equation.lay_steps(root.population)
    root = root._replace(moved=root.moved + (near.moved if near else 0))
    return _closed(root, equation, equation.span * equation.steps)


def _turns(population: Population, timing: Timing, span: float) -> int:
    """How often a closed orbit goes round in `span`. A transient may first return after several."""
    counts = np.arange(MOST_PERIODS, 0, -1)
    counts = counts[population.system.free | (span % (counts * timing.strobe) == 0)]
    course, _ = population.followed(span / counts, STEP_TOL, BUDGET)
    gaps = np.abs(_offsets(population, course)).max(0, initial=0)
    return int(counts[: len(gaps)][gaps < 1e-6].max(initial=1))


def halved(coarse: Resolved, timing: Timing) -> Resolved | None:
    """The same cycle with each element halved, and each step."""
    population = coarse.population.on(split(coarse.population.meshes, 2))
    span, decay = coarse.edges[-1], coarse.found.decay[0]
    equation = Return(timing, span, span, coarse.edges / span, decay=decay)
    root = _approached(population, equation, 3e-8)
    if equation.shrunk:
        return None
    if not (root and decay * equation.period < FIRM):  # A firm decay needs no second look.
        root = _stable(root.population if root else population, equation)
    if not root:
        return None
    return _closed(root, equation, equation.span * floquet.halves(equation.steps))


def in_whole_steps(fine: Resolved, timing: Timing) -> Resolved:
    """A `halved` cycle, with its steps in time as they were before."""
    course, spent = _sampled(fine.population, timing, edges := fine.edges[::2])
    return replace(fine, course=course, spent=spent, edges=edges)


def _approached(population: Population, equation: Return, tol: float) -> Root | None:
    """By secants, which cost one return each, but do not tell whether the cycle is stable."""
    if near := continued(population, equation.by_secants, tol, STEPS):
        equation.lengthen(near.last)
    else:
        equation.span, equation.extent = equation.guess, 0.0
    return near


def _stable(population: Population, equation: Return) -> Root | None:
    """By Newton's method, whose monodromy matrix does tell."""
    if not (root := continued(population, equation, 1e-6, STEPS)):
        return None
    equation.lengthen(root.last)
    matrix = np.eye(len(root.jacobian)) + equation.period * root.jacobian
    equation.decay = np.log(np.abs(np.linalg.eigvals(matrix)).max(initial=0)) / equation.period
    return root if equation.decay < 0 else None


def _sampled(population: Population, timing: Timing, edges: np.ndarray) -> tuple[Course, Any]:
    """The states at the Gauss nodes of the steps, and the share of the period that each has."""
    course, _ = population.followed(floquet.nodes_of(edges), STEP_TOL, BUDGET)
    times = timing.time(edges)
    return course, floquet.shares_of(times) / times[-1]


def _closed(root: Root, equation: Return, edges: np.ndarray) -> Resolved:
    course, spent = _sampled(root.population, equation.timing, edges)
    found = Resolved.closed(root, equation.decay, course, spent, edges, equation.period)
    return replace(found, equation=equation)
