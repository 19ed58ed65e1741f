"""What mutants and residents close to a singular strategy do."""

from functools import cached_property

import numpy as np

from evodyn._ecology.resident import Resident
from evodyn._invasion.jacobian import slope_jacobian
from evodyn._invasion.measuring import Effort
from evodyn._invasion.selection import hessian_of
from evodyn._numerics.progress import progress
from evodyn._strategies.invaders import Mutants
from evodyn._strategies.stability import Answer, all_of, negative_definite, stable, strongly_stable
from evodyn._strategies.trait_space import FAIR, Rest, TraitSpace, Unviable

Matrix = tuple[np.ndarray, np.ndarray]  # entries and their errors
EXACT = 1e-10  # of a trait's scale: a strategy known so well needs no second look beside it
FLAT = 1e-5  # the curvature that counts as none, relative to the slope


class Classification:
    """The second-order picture at a rest point, each part computed when first asked for."""

    def __init__(self, space: TraitSpace, rest: Rest, effort: Effort) -> None:
        self.effort = effort
        self.space, self.rest, self.reading = space, rest, rest.reading
        self.found, self.free = rest.reading.found, ~rest.held
        self.random = self.found.precision.random
        self.inward = space.inward(rest.reading.x)[: len(space.order)] * rest.held
        # Entries that selection presses against their bound, not merely leaves there.
        self.pressed = rest.held & (rest.reading.sign == -self.inward)

    @cached_property
    @progress("Classifying")
    def _slopes(self) -> Matrix:
        return slope_jacobian(self.found, self.space.names, self.effort, self.rest.secant)

    @cached_property
    def trait_error(self) -> np.ndarray:
        """How far the true strategy may be."""
        error, free, x = np.zeros(len(self.free)), self.free, self.reading.x
        if free.any():
            block = self._slopes[0][np.ix_(free, free)]
            error[free] = np.inf
            if np.isfinite(block).all() and not self.rest.kink:
                size = np.abs(block).max(axis=1, keepdims=True) + 1e-300
                units = self.space.scale[free] / self.space.scale[free].max()
                inverse = units[:, None] * np.linalg.pinv(block / size * units, 1e-13) / size.T
                left = (np.abs(self.reading.gradient) + self.reading.error)[free]
                # Newton's step falls short of a multiple root.
                error[free] = (np.abs(inverse) @ left) * (1 if self.random else 4)
            rounding = np.spacing(np.maximum(np.abs(x), self.space.scale))
            error[free] = (np.minimum(error, self.rest.within) + rounding)[free]
        if len(error) == 1 and not self.random:
            # Where the slope says little, close in on the change of sign.
            for step in np.logspace(-3, -7, 5) * self.space.scale[0]:
                if 2 * step < error[0]:
                    if not (sign := self._sign_at(step)):
                        break
                    if self._sign_at(-step) == -sign:
                        error[0] = step
        return error

    def _sign_at(self, step: float) -> float:
        try:
            return self.space.read(self.reading.x + step, self.reading).sign[0]
        except Unviable:
            return np.nan

    @cached_property
    def _beside(self) -> list[Resident] | None:
        """Residents as far away as the true strategy may be, or None if that is no distance."""
        space, x = self.space, self.reading.x
        exact = EXACT * (100 if self.found.precision.rough else 1) * space.scale
        if (self.trait_error <= exact).all() or self.rest.kink:
            return None
        others = []
        for step in np.diag(np.minimum(self.trait_error, 0.02 * space.scale))[self.free]:
            for side in (1, -1):
                if ((x + side * step >= space.low) & (x + side * step <= space.high)).all():
                    try:
                        others.append(space.settle(x + side * step, self.reading))
                        break
                    except Unviable:
                        continue
        return others

    def _widened(self, here: Matrix, others: list[Matrix]) -> Matrix:
        """A matrix whose error covers the doubt about where the strategy lies."""
        matrix, error = here
        for other, other_error in others:
            change = np.nan_to_num(np.abs(other - matrix), nan=np.inf)
            error = error + (np.maximum(change - other_error, 0) if self.random else change)
        if self._beside is None and self.free.any() and not self.rest.kink:
            scale, free = self.space.scale, self.free
            size = np.nan_to_num(np.fmax(np.abs(self._slopes[0]), np.abs(matrix)), posinf=0)
            largest = (size * scale)[:, free].max(axis=1, keepdims=True) / scale
            doubt = 1e3 * (self.trait_error / scale).max() * largest
            error = error + doubt * ((error > 0) | (matrix != 0))
        return matrix, np.where(np.isnan(error), np.inf, error)

    @cached_property
    @progress("Classifying")
    def hessian(self) -> Matrix:
        others = [hessian_of(other, self.space.order, FAIR) for other in self._beside or ()]
        matrix, error = self._widened(hessian_of(self.found, self.space.order, self.effort), others)
        return matrix, np.maximum(error, error.T)

    @cached_property
    def jacobian(self) -> Matrix:
        names, here = self.space.names, self._slopes[0]
        others = [slope_jacobian(other, names, FAIR, here) for other in self._beside or ()]
        return self._widened(self._slopes, others)

    def mutants(self, species: int) -> Mutants:
        left = (np.abs(self.reading.gradient) + self.reading.error) * self.free
        residual = left * (0 if self.rest.kink else 1 if self.random else 10)
        # Beside a corner, the mutant right on it is fitter than the resident.
        floor = 3 * (left * self.trait_error).sum() if self.rest.kink else 0.0
        return Mutants(self.space, self.reading.x, self.found, species, residual, floor)

    @cached_property
    def invasion(self) -> list[tuple[Answer, bool]]:
        """For each morph, whether nearby mutants all fail, and whether fitness has no curvature."""
        return [self._invasion(key[0], np.array(rows)) for key, rows in self.space.types.items()]

    def _invasion(self, species: int, entries: np.ndarray) -> tuple[Answer, bool]:
        if (self.rest.held & (self.reading.sign == self.inward))[entries].any():
            return False, False
        level = entries[~self.pressed[entries]]
        if not len(level):
            return True, False
        matrix, error = (part[np.ix_(level, level)] for part in self.hessian)
        answer = None if self.rest.kink else negative_definite(matrix, error)
        # On two bounds at once, the direction in which fitness rises may be closed.
        if answer or (answer is False and self.rest.held[level].sum() < 2):
            return answer, False
        if self.random:
            return None, False
        scale = self.space.scale[level]
        matrix, error = (part * np.outer(scale, scale) for part in (matrix, error))
        values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
        answer, bend = self._try_mutants(species, entries, level, vectors.T)
        if self.free[level].any():
            slopes = self._slopes[0][level] * np.outer(scale, self.space.scale)
            bend = bend and max(bend, np.nan_to_num(np.abs(slopes[:, self.free])).max())
        doubt = abs(values[-1]) + np.abs(error).sum(axis=1).max()
        return answer, not bend or bool(doubt <= FLAT * bend and not self.rest.kink)

    def _try_mutants(
        self, species: int, entries: np.ndarray, level: np.ndarray, axes: np.ndarray
    ) -> tuple[Answer, float]:
        """The verdict of the nearest mutants that have one, and the curvature further out."""
        mutants, distances = self.mutants(species), np.logspace(-6, -1, 6)
        here, answers, bend = self.reading.x[entries], [], 0.0
        rays = np.vstack([axes, np.eye(len(level)), np.ones(len(level))])
        for ray in np.unique(np.vstack([rays, -rays]), axis=0):
            direction = np.zeros(len(entries))
            direction[np.isin(entries, level)] = ray
            points = here + distances[:, None] * direction * mutants.scale
            points = np.clip(points, mutants.low, mutants.high)
            if (points != here).any():
                value, error = mutants.fitness(points)
                clear = np.flatnonzero(np.abs(value) > 2 * error)
                answers.append(bool(value[clear[0]] < 0) if len(clear) else None)
                bend = max(bend, abs(value[clear[-1]]) / distances[-1] ** 2 if len(clear) else 0)
        return all_of(answers), bend

    @cached_property
    def density(self) -> np.ndarray:
        """The mean total density of each entry's morph."""
        means = self.found.system.named(self.found.entries("means"))
        species = self.space.base.structure.species
        pairs = zip(self.space.species, self.space.order, strict=True)
        return np.array([means[species[index].name][morph].sum() for index, (_, morph) in pairs])

    @cached_property
    def _bounds_attract(self) -> Answer:
        answers = []
        for entry in np.flatnonzero(self.rest.held).tolist():
            sign = self.space.sign_beside(self.reading, entry, self.inward[entry])
            sign = sign or self.reading.sign[entry]
            answers.append(bool(sign == -self.inward[entry]) if sign else None)
        return all_of(answers)

    def converges(self, strongly: bool) -> Answer:
        """Whether the strategy attracts: under the default canonical equation, or under all."""
        bounds, level = self._bounds_attract, self.free | (self.reading.sign == 0)
        if bounds is False or level.sum() == 0:
            return bounds
        answer = self._attracts(self.free, strongly) if self.free.any() else True
        if level.sum() > max(self.free.sum(), 1):
            # A trait that only rests on its bound may be drawn off it by the others.
            coupled = np.isfinite(np.add(*self.jacobian)[np.ix_(level, level)]).all()
            if answer and coupled and self._attracts(level, strongly) is False:
                answer = None
        return all_of([bounds, answer])

    def _attracts(self, chosen: np.ndarray, strongly: bool) -> Answer:
        matrix, error = (part[np.ix_(chosen, chosen)] for part in self.jacobian)
        density, entries = self.density[chosen], np.flatnonzero(chosen)
        if len(entries) == 1:
            answer = None if self.rest.kink else stable(matrix, error)
            if answer is None:
                signs = [self.space.sign_beside(self.reading, entries[0], s) * s for s in (1, -1)]
                answer = all_of(bool(sign < 0) if sign else None for sign in signs)
            return answer
        if strongly:
            order = self.space.order
            rows = [(int(self.space.species[i]), order[i][1], order[i][0]) for i in entries]
            return strongly_stable(matrix, error, density, rows)
        if negative_definite(matrix, error):
            return True
        if self.random:
            means = self.found.entries("means")
            doubt = self.found.entries("mean_error") / np.where(means, np.abs(means), np.inf)
            error = error + doubt[: self.found.system.n_densities].max() * np.abs(matrix)
        return stable(density[:, None] * matrix, density[:, None] * error)

    def too_near(self, mutants: Mutants, points: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Which mutants lie on a resident's own peak, where fitness has not yet left its error."""
        morph, offset = mutants.nearest(points)
        entries = mutants.entries[morph]
        drop = np.abs(offset * (self.reading.gradient * self.pressed)[entries]).sum(axis=1)
        if not self.pressed[mutants.entries].all() and not self.rest.kink:
            level = offset * ~self.pressed[entries]
            curvature = np.nan_to_num(self.hessian[0])[entries[:, :, None], entries[:, None]]
            drop += np.abs(np.einsum("ni,nij,nj->n", level, curvature, level)) / 2
        reach = 1e-3 if self.rest.kink else 0.25
        return (drop <= 4 * error) & (np.abs(offset) <= reach * mutants.scale).all(axis=1)
