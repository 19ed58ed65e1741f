"""Every singular strategy in several traits that Broyden's method reaches from many starts."""

from itertools import product
from typing import NamedTuple

import numpy as np

from evodyn._errors import ConvergenceError
from evodyn._model.shares import scattered_shares
from evodyn._strategies.batching import Search, together
from evodyn._strategies.broyden import broyden
from evodyn._strategies.readings import differences, read_all
from evodyn._strategies.records import Cause, Findings, Notes, Reading, Rest, Unviable
from evodyn._strategies.trait_space import TraitSpace

ROUNDS = 3  # in each of which the strategies of the last suggest new starts
TWIN_DISTANCE = 0.03  # scales, at which a twin or a continuum is sought
STILL = 0.05  # the share of that distance that a start moves at most, on a continuum
OVERHANG = 0.3  # Random starts are drawn this far beyond the bounds, and so land on faces.


class _Start(NamedTuple):
    reading: Reading
    relax: bool = False


def from_many_starts(space: TraitSpace) -> Search[Findings]:
    return _Starts(space).run()


class _Starts:
    """`continua` are the faces of the bounds on which one strategy stands for a continuum."""

    def __init__(self, space: TraitSpace) -> None:
        self.space = space
        self.notes = Notes()
        self.rests: list[Rest] = []
        self.continua: set[tuple[int, ...]] = set()

    def run(self) -> Search[Findings]:
        points = self._points()
        samples = yield from read_all(self.space, points, [None] * len(points))
        viable = [one for one in samples if isinstance(one, Reading)]
        self._note_failures([one for one in samples if isinstance(one, Unviable)], len(samples))
        budget = self.space.budget(*(one.found for one in viable))
        starts = [_Start(one) for one in viable]
        every = budget.relaxed_every
        relaxed = viable[int(self.space.plan.phase * every) :: every]
        starts += [_Start(one, relax=True) for one in relaxed]
        for _ in range(ROUNDS):
            reached = yield from together(map(self._solve, starts))
            starts = []
            for rest in filter(None, reached):
                if not any(self._same(rest, known) for known in self.rests):
                    starts += yield from self._add(rest)
        return Findings(self.rests, self.notes, list(zip(points, samples, strict=True)))

    def _points(self) -> list[np.ndarray]:
        """The hints, the defaults, a lattice with the faces and corners, and points in between."""
        space, plan = self.space, self.space.plan
        size = len(space.order)
        random = np.random.default_rng(int(plan.phase * 2**32))
        side = max(round(plan.points ** (1 / size)), 2)
        if plan.brief:
            shares = random.uniform(-OVERHANG, 1 + OVERHANG, (plan.points // 2, size))
        else:
            if side**size <= 4 * plan.points:
                lattice = np.array(list(product(np.linspace(0, 1, side), repeat=size)))
            else:
                lattice = random.integers(0, 2, (plan.points, size))
            shares = np.vstack([lattice, random.uniform(size=(plan.points // 3, size))])
        low, high = space.central_range()
        span = space.offset(low, high)
        spread = [
            np.where(row >= 1, high, space.shifted(low, row.clip(0) * span)) for row in shares
        ]
        if space.simplices.groups:
            spread = self._on_simplices(np.array(spread), random)
        known = [np.array(hint) for hint in plan.hints]
        if not (plan.brief and known):
            known.append(space.origin)
        return [*known, *spread]

    def _on_simplices(self, points: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
        """The points as shares. Those crowd in the middle, so every other one is drawn anew."""
        space = self.space
        corners = []
        for group in space.simplices.groups:
            points[1::2, group] = scattered_shares(random, len(points) // 2, len(group))
            if not space.plan.brief:
                corners.append(np.tile(space.origin, (len(group), 1)))
                corners[-1][:, group] = np.eye(len(group))
        return list(np.unique(space.simplices.normalised(np.vstack([points, *corners])), axis=0))

    def _note_failures(self, failures: list[Unviable], count: int) -> None:
        if jump := next((one for one in failures if one.cause == Cause.JUMP), None):
            self.notes.facts.append(str(jump))
        if failures := [one for one in failures if one.cause != Cause.JUMP]:
            self.notes.add(
                f"At {len(failures)} of {count} starting points the residents do not persist or "
                "do not settle, so a strategy near those may be missed.",
                doubt=any(one.cause == Cause.UNRESOLVED for one in failures),
            )

    def _solve(self, start: _Start) -> Search[Rest | None]:
        try:
            return (yield from broyden(self.space, start.reading, relax=start.relax))
        except ConvergenceError:
            return None

    def _same(self, one: Rest, other: Rest) -> bool:
        near = max(self.space.budget(one.reading.found).same, 10 * self.space.tol)
        return bool(np.abs(self.space.offset(one.reading.x, other.reading.x)).max() <= near)

    def _face(self, rest: Rest) -> tuple[int, ...]:
        return tuple(self.space.inward(rest.reading.x).tolist())

    def _add(self, rest: Rest) -> Search[list[_Start]]:
        """Keep a new strategy, and return the starts from which others may be found."""
        face = self._face(rest)
        fellows = [one for one in self.rests if self._face(one) == face]
        if self.space.plan.brief and not fellows:
            self.rests.append(rest)
            return []
        neighbours = yield from self._along_weakest(rest)
        resting = yield from together(self._rests_too(rest, other) for other in neighbours)
        if not any(resting):
            self.rests.append(rest)
            return list(map(_Start, neighbours + (yield from self._halfway(rest, fellows))))
        if face not in self.continua and not self.space.plan.brief:
            self.continua.add(face)
            self.rests.append(rest)
            self.notes.facts.append(
                f"The strategy at {self.space.describe(rest.reading.x)} stands for a continuum of "
                "singular strategies."
            )
        return []

    def _viable_at(self, points: list[np.ndarray], near: Reading) -> Search[list[Reading]]:
        samples = yield from read_all(self.space, points, [near] * len(points))
        return [one for one in samples if isinstance(one, Reading)]

    def _halfway(self, rest: Rest, fellows: list[Rest]) -> Search[list[Reading]]:
        """Residents midway to the two nearest strategies on its face, where a saddle would lie."""
        x = rest.reading.x
        ends = [one.reading.x for one in fellows]
        ends.sort(key=lambda end: np.abs(self.space.offset(x, end)).sum())
        return self._viable_at([self.space.midpoint(x, end) for end in ends[:2]], rest.reading)

    def _along_weakest(self, rest: Rest) -> Search[list[Reading]]:
        """Residents where a twin would lie: the way in which the gradient changes least."""
        free = np.flatnonzero(self.space.free(rest.reading.x, rest.held))
        if not len(free):
            return []
        try:
            jacobian = yield from differences(self.space, rest.reading, free)
        except Unviable:
            return []
        step = np.zeros(len(rest.held))
        step[free] = TWIN_DISTANCE * np.linalg.svd(jacobian.value[np.ix_(free, free)])[2][-1]
        points = [self.space.moved(rest.reading.x, side * step) for side in (1, -1)]
        return (yield from self._viable_at(points, rest.reading))

    def _rests_too(self, rest: Rest, other: Reading) -> Search[bool]:
        """Whether selection also stops right beside `other`, which lies some way from `rest`."""
        if other.precision.random or not (reached := (yield from self._solve(_Start(other)))):
            return False
        moved = np.abs(self.space.offset(other.x, reached.reading.x)).max()
        apart = np.abs(self.space.offset(other.x, rest.reading.x)).max()
        return bool(moved < STILL * apart)
