"""Broyden's method for a point at which selection stops, in any number of traits and morphs.

It works on the entries that no bound holds, within a trust region, and in positions and slopes, so
that no trait's units matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._strategies.batching import Search
from evodyn._strategies.corners import ZONE, may_be_on_corner, probed
from evodyn._strategies.readings import differences, held_entries, read
from evodyn._strategies.records import Cause, Reading, Rest, Unviable
from evodyn._strategies.trait_space import TraitSpace

# In scales:
FIRST_RADIUS = 0.1
WIDEST_RADIUS = 0.25
WIDEST_FAR_RADIUS = 2.0  # with an unbounded trait, whose scale grows as it goes
CORNER_RADIUS = 0.05  # A step that fails although it is so short may have crossed a corner.
SHORT_MOVE = 1e-3
OFF_FACE = 1e-2  # for a share that starts where it has no slope
ROUNDING = 1e-9  # A step so short may be lost in rounding.

NO_SLOPE = 1e-2  # the relative error of a gradient by differences, where the true one is infinite
ITERATIONS = 80
CORRECTIONS = 14  # the iterations of a corrector, which starts close by
TARGET = 1e-2  # times the tolerance: the distance from the zero that is close enough
POLISH = 1e-4  # times that: the distance to which steps go on while they still help
CORRECTOR_POLISH = 0.1
CONTRACTION = 0.7  # of each move over the last, on the way to a true zero
PATIENCE = 11  # residents that are not viable, of which one that does not settle counts as
UNSETTLED = 4
MERGED = 1e-3  # of the distance between two morphs in the guess
MERGING = 30 * MERGED  # the same for Newton's steps, which would only halve it each time
APPROACH = 0.2  # the share of their separation that two morphs keep in one step


class Stalled(ConvergenceError):
    """An iteration that led nowhere."""


class Arclength(NamedTuple):
    """Makes the method a corrector of continuation, in a space whose last entry is a parameter.

    A further row keeps each step across the `normal`. The entries `held` stay so, and the point
    stays within `reach`. `jacobian` is that of the last point, and `check` may refuse a reading.
    """

    normal: np.ndarray
    held: np.ndarray
    jacobian: np.ndarray
    reach: float
    check: Callable[[Reading], None]


def least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The shortest solution, whatever the units of each row."""
    size = np.abs(matrix).max(axis=1, initial=0)
    size = np.where(size > 0, size, 1)
    return np.linalg.lstsq(matrix / size[:, None], target / size, rcond=1e-9)[0]


def broyden(
    space: TraitSpace, first: Reading, *, relax: bool = False, arclength: Arclength | None = None
) -> Search[Rest]:
    """The zero that is reached from `first`. It raises `Stalled`, or `Unviable`.

    With `relax`, each step is one of implicit Euler along the gradient, which becomes Newton's near
    an attracting strategy. That reaches those at a bound, from which Newton's method may lead away.
    """
    return _Iteration(space, first, relax, arclength).run()


class _Iteration:
    """The state: the reading `here`, its `free` entries, the `jacobian` and the `radius`.

    The Jacobian is `known` in some columns, and `fresh` if no update has changed it since.
    """

    def __init__(
        self, space: TraitSpace, first: Reading, relax: bool, arclength: Arclength | None
    ) -> None:
        self.space = space
        self.relax = relax
        self.arclength = arclength
        self.first = self.here = first
        self.free = np.ones(len(first.gradient), bool)
        self.jacobian = np.zeros((len(first.gradient), len(first.x)))
        self.known = np.zeros(len(first.x), bool)
        self.radius = FIRST_RADIUS
        self.widest = WIDEST_RADIUS if space.bounded.all() else WIDEST_FAR_RADIUS
        self.target = TARGET * min(space.tol, 1e-8 if arclength else 1e-6)
        if arclength:
            self.jacobian = arclength.jacobian
            self.known[:] = True
            self.radius = self.widest = arclength.reach
        self.measured = self.jacobian
        self.fresh = False
        self.moves = [np.inf, np.inf]
        self.setbacks = 0
        self.obstacle = ""

    @property
    def moving(self) -> np.ndarray:
        """The free entries, and the parameter if there is one."""
        return np.append(self.free, True) if self.arclength else self.free

    def run(self) -> Search[Rest]:
        if (steep := self._on_steep_face(self.here)).any():
            inside = self.space.moved(self.here.x, OFF_FACE * steep)
            self.first = self.here = yield from read(self.space, inside, self.here)
        self.free = yield from self._free_at(self.here)
        for _ in range(CORRECTIONS if self.arclength else ITERATIONS):
            if (yield from self._step()):
                return Rest(self.here, ~self.free)
            if self.radius < self.target or self.setbacks > PATIENCE:
                break
        where = self.space.describe(self.here.x)
        raise Stalled(f"Selection was still acting at {where}. {self.obstacle}".strip())

    def _on_steep_face(self, reading: Reading) -> np.ndarray:
        """The shares at 0 from which fitness rises without a slope, as a square root does.

        No strategy lies there, and no Jacobian leads away.
        """
        if self.arclength or reading.precision.rough or not self.space.simplices.groups:
            return np.zeros(len(reading.x), bool)
        drawn = self.space.shares & (reading.x == 0) & (reading.sign > 0)
        return drawn & (reading.error > NO_SLOPE * reading.gradient)

    def _free_at(self, reading: Reading) -> Search[np.ndarray]:
        if self.arclength:
            return ~self.arclength.held
        return ~(yield from held_entries(self.space, reading))

    def _step(self) -> Search[bool]:
        """Try one step, and return whether selection has stopped."""
        if not self.space.simplices.independent(self.free):
            return True
        typical = max(np.abs(self.first.slope).max(), np.abs(self.measured).max())
        hidden = (self.here.sign[self.free] == 0).any()
        if hidden and may_be_on_corner(self.here, typical) and not self.here.precision.random:
            yield from self._look_for_corner()
        if self._is_level():
            return True
        if not self.known[self.moving].all():
            yield from self._measure_jacobian()
        close_enough = self._is_within(self.target, self.moving)
        polish = CORRECTOR_POLISH if self.arclength else POLISH
        if self._is_within(self.target * polish, np.flatnonzero(self.free)):
            return True
        relaxing = self.relax and not close_enough
        wanted = self._implicit_step() if relaxing else self._newton_step()
        x = self._within_reach(wanted)
        step = self.space.offset(self.here.x, x)
        if not step.any() and 0 < np.abs(wanted).max() < ROUNDING:
            return True
        there = yield from self._read(x)
        if there and not self._on_steep_face(there).any():
            free = yield from self._free_at(there)
            if self._is_progress(there, free, step, relaxing):
                self._accept(there, free, step)
                return False
        if not close_enough:
            yield from self._reject(np.abs(step).max(), blocked=bool(step.any()) and not there)
        return close_enough

    def _is_closing_in(self) -> bool:
        """Where a gradient only fades away, the steps towards its zero do not shrink."""
        *_, before, last = self.moves
        return len(self.moves) < 5 or last < max(CONTRACTION * before, SHORT_MOVE)

    def _is_level(self) -> bool:
        if self.here.sign[self.free].any():
            return False
        return self._is_closing_in() or self.here.precision.random

    def _is_within(self, distance: float, entries: np.ndarray) -> bool:
        """Whether the gradient that is left puts the zero within this distance in these entries."""
        excess = np.abs(self.here.slope) - self.here.slope_error
        allowed = distance * np.abs(self.measured[:, entries]).sum(axis=1)
        return self._is_closing_in() and bool((excess <= allowed)[self.free].all())

    def _measure_jacobian(self) -> Search[None]:
        found = yield from differences(self.space, self.here, np.flatnonzero(self.moving))
        self.jacobian = self.measured = found.value
        self.known = self.moving.copy()
        self.fresh = True

    def _look_for_corner(self) -> Search[bool]:
        """Go on with the rounded gradient if there is a corner nearby, and say whether there is."""
        if self.here.rounded:
            return False
        self.here = yield from probed(self.space, self.here)
        if self.here.rounded:
            self.known[:] = False
            self.radius = min(max(self.radius, ZONE), self.widest)
        return self.here.rounded

    def _correction(self, reading: Reading, free: np.ndarray) -> np.ndarray:
        """Newton's step from a reading, with the present Jacobian."""
        jacobian, slope = self.space.simplices.tied(self.jacobian, reading.slope, free)
        matrix, target, moving = jacobian[free], -slope[free], free
        if self.arclength:
            matrix = np.vstack([matrix, self.arclength.normal])
            target = np.append(target, 0)
            # An entry that the normal pins stays exactly where it is.
            moving = np.append(free, True) & (np.abs(self.arclength.normal) != 1)
        step = np.zeros(len(reading.x))
        step[moving] = least_squares(matrix[:, moving], target)
        return step

    def _newton_step(self) -> np.ndarray:
        step = self._correction(self.here, self.free)
        return step * self.radius / max(np.abs(step).max(), self.radius)

    def _implicit_step(self) -> np.ndarray:
        """The longest step of implicit Euler that stays within the radius and follows the flow."""
        jacobian, slope = self.space.simplices.tied(self.jacobian, self.here.slope, self.free)
        jacobian = jacobian[np.ix_(self.free, self.free)]
        slope = slope[self.free]
        growth = np.real(np.linalg.eigvals(jacobian)).max()
        shift = max(2 * growth, 1e-6 * np.abs(slope).max() / self.radius)  # one over the time step
        step = np.zeros(len(self.free))
        while True:
            step[self.free] = least_squares(shift * np.eye(len(slope)) - jacobian, slope)
            if np.abs(step).max() <= self.radius:
                return step
            shift *= 1.5

    def _within_reach(self, step: np.ndarray) -> np.ndarray:
        """The end of a step, shortened so that no two morphs meet or pass each other."""
        before = self.space.separations(self.here.x)
        while True:
            x = self.space.moved(self.here.x, step)
            pairs = zip(before, self.space.separations(x), strict=True)
            if all(old @ new >= APPROACH * (old @ old) for old, new in pairs):
                return x
            step = CONTRACTION * step

    def _read(self, x: np.ndarray) -> Search[Reading | None]:
        """The reading at the end of a step, unless it goes nowhere or cannot be taken."""
        if (x == self.here.x).all():
            return None
        if self.arclength:
            if np.linalg.norm(self.space.offset(self.first.x, x)) > self.arclength.reach:
                return None
            there = yield from read(self.space, x, self.here)
            self.arclength.check(there)
            return there
        try:
            return (yield from read(self.space, x, self.here))
        except Unviable as failure:
            self.obstacle = str(failure)
            self.setbacks += UNSETTLED if failure.cause == Cause.UNRESOLVED else 1
            return None

    def _is_progress(
        self, there: Reading, free_there: np.ndarray, step: np.ndarray, relaxing: bool
    ) -> bool:
        here = self.here
        free = self.free & free_there
        if not there.sign[free].any():
            return True
        if relaxing:  # The step must have followed the flow.
            miss = np.abs(there.slope - here.slope - self.jacobian @ step)
            miss -= there.slope_error + here.slope_error
            return bool(miss[free].max() <= np.abs(here.slope[self.free]).max())
        # Deuflhard's natural monotonicity, eased where a bound has caught an entry.
        before = np.linalg.norm(self._correction(here, free))
        after = np.linalg.norm(self._correction(there, free))
        return bool(after < before * (1 if (free == self.free).all() else 2))

    def _accept(self, there: Reading, free: np.ndarray, step: np.ndarray) -> None:
        here, space = self.here, self.space
        surprise = there.slope - here.slope - self.jacobian @ step
        if there.precision.random:
            noise = there.slope_error + here.slope_error
            surprise -= np.clip(surprise, -noise, noise)
        self.jacobian = self.jacobian + np.outer(surprise, step) / (step @ step)
        self.fresh = False
        if (space.inward(there.x) != space.inward(here.x)).any():
            self.known[:] = False  # The gradient may jump at a bound.
        length = np.abs(step).max()
        self.here = there
        self.free = free
        self.radius = min(max(self.radius, 2 * length), self.widest)
        self.moves.append(length)
        closest = (MERGED if self.relax else MERGING) * space.gaps(self.first.x)
        if (space.gaps(there.x) < closest).any():
            raise Stalled(f"Two morphs merge near {space.describe(there.x)}: try one morph fewer.")

    def _reject(self, length: float, blocked: bool) -> Search[None]:
        """Blame a corner, or else a stale Jacobian, or else the length of the step."""
        if length < CORNER_RADIUS and (yield from self._look_for_corner()):
            return
        if self.arclength:
            self.known[:] = False
            if self.fresh:  # The predictor will try again from nearer.
                self.setbacks = PATIENCE + 1
        elif self.fresh or blocked:
            self.radius = length / 3
        else:
            self.known[:] = False
            self.radius = max(length / 2, self.radius / 4)
