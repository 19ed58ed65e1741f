"""What mutants and residents close to a singular strategy do, and the label that follows."""

from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from evodyn._strategies import ridges
from evodyn._strategies.batching import Search, remembered, together
from evodyn._strategies.corners import ridge_curvature
from evodyn._strategies.expansion import Expansion, Matrix
from evodyn._strategies.invaders import Rivals, rivals_of
from evodyn._strategies.mutants import Mutants
from evodyn._strategies.readings import sign_beside
from evodyn._strategies.records import Rest
from evodyn._strategies.stability import Answer, all_of, negative_definite, stable, strongly_stable
from evodyn._strategies.trait_space import TraitSpace, Type

FLAT = 1e-5  # the curvature that counts as none, relative to the Jacobian or to that further out
TRIAL_DISTANCES = np.logspace(-6, -1, 6)  # scales, of the mutants that decide where it is flat
CLEAR = 2  # error bars, by which such a mutant's fitness must differ from zero
OWN_REACH = 0.25  # scales, within which a mutant may be on the resident's own peak
OWN_CORNER_REACH = 1e-3
OWN_DROP = 4  # error bars, by which fitness falls before a mutant has left that peak


class Curvature(NamedTuple):
    """The Hessian of one type's fitness, per scale squared, in the directions that it may take.

    Those are the columns of `basis`, over its `entries`: all but those that selection presses
    against a bound, and at a corner only those along its ridge.
    """

    matrix: Matrix
    entries: np.ndarray
    basis: np.ndarray

    def restricted(self, matrix: Matrix) -> Matrix:
        """Another matrix over the same entries, in the same directions."""
        spread = np.abs(self.basis)
        value = self.basis.T @ matrix.value @ self.basis
        return Matrix(value, spread.T @ matrix.error @ spread)


class Invasion(NamedTuple):
    """Whether the mutants near one type all fail, and whether its fitness has no curvature."""

    fails: Answer
    flat: bool = False


class Classification:
    """Each verdict is a search that is run when it is first needed."""

    def __init__(self, space: TraitSpace, rest: Rest) -> None:
        self.space = space
        self.rest = rest
        self.reading = rest.reading
        self.expansion = Expansion(space, rest)
        self.free = space.free(rest.reading.x, rest.held)
        self.dependent = ~(self.free | rest.held)
        self.random = rest.reading.precision.random
        self.inward = space.inward(rest.reading.x) * rest.held
        # Entries that selection presses against their bound, and those that it draws off.
        self.pressed = rest.held & (rest.reading.sign == -self.inward)
        self.drawn = rest.held & (rest.reading.sign == self.inward)
        self._corners = {corner.entries[0]: corner for corner in rest.reading.corners}

    @remembered
    def label(self) -> Search[str]:
        invasions = yield from self.invasions()
        disruptive = any(one.fails is False and not one.flat for one in invasions)
        if not disruptive and any(one.flat for one in invasions):
            return "neutral"
        attracts = yield from self.converges()
        uninvadable = yield from self.uninvadable()
        if attracts is None or uninvadable is None:
            return "undecided"
        if uninvadable:
            return "css" if attracts else "garden-of-eden"
        if not attracts:
            return "repeller"
        coexist = yield from self.coexist()
        return {True: "branching", False: "invadable", None: "undecided"}[coexist]

    # Nearby mutants

    @remembered
    def curvatures(self) -> Search[dict[Type, Curvature]]:
        """Of each type that has a direction left to take."""
        curvatures = {}
        for kind, own in self.space.types.items():
            level = ~(self.pressed | self.dependent)[own]
            entries = np.array(own)[level]
            corner = self._corners.get(own[0])
            basis = np.eye(len(entries))
            if corner:
                basis = ridges.along_ridges(np.diff(corner.slopes[:, level], axis=0))
            if not basis.size or self.drawn[own].any():
                continue
            if corner:
                found = yield from ridge_curvature(self.space, self.reading, kind, corner)
                whole = Curvature(Matrix(*found).block(level), entries, basis)
                curvatures[kind] = whole._replace(matrix=whole.restricted(whole.matrix))
            else:
                hessian = (yield from self.expansion.hessian()).times(self.expansion.areas)
                curvatures[kind] = Curvature(hessian.block(entries), entries, basis)
        return curvatures

    @remembered
    def invasions(self) -> Search[list[Invasion]]:
        invasions = []
        for kind in self.space.types:
            invasions.append((yield from self._invasion(kind)))
        return invasions

    def uninvadable(self) -> Search[Answer]:
        return all_of(one.fails for one in (yield from self.invasions()))

    def _is_invaded_at_once(self, kind: Type) -> bool:
        """Whether fitness rises in proportion to the distance: off a bound, or out of a corner."""
        entries = self.space.types[kind]
        corner = self._corners.get(entries[0])
        return bool(self.drawn[entries].any() or (corner and not corner.peak))

    def _invasion(self, kind: Type) -> Search[Invasion]:
        if self._is_invaded_at_once(kind):
            return Invasion(False)
        curvature = (yield from self.curvatures()).get(kind)
        if curvature is None:
            return Invasion(True)
        fails = negative_definite(*curvature.matrix)
        # On two bounds at once, the direction in which fitness rises may be closed.
        cornered = self.rest.held[curvature.entries].sum() > 1
        if fails or (fails is False and not cornered):
            return Invasion(fails)
        if self.random:
            return Invasion(None)
        return (yield from self._invasion_by_trial(kind, curvature))

    def _invasion_by_trial(self, kind: Type, curvature: Curvature) -> Search[Invasion]:
        """Where the Hessian cannot tell, the nearest mutants that have a verdict decide."""
        matrix, error = curvature.matrix
        values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
        rays = np.vstack([vectors.T, np.eye(len(matrix)), np.ones(len(matrix))]) @ curvature.basis.T
        rays = np.unique(np.vstack([rays, -rays]), axis=0)
        mutants = Mutants(self.space, self.rest, kind[0])
        resident = mutants.residents[kind[1]]
        steps = np.zeros((len(rays), len(TRIAL_DISTANCES), len(resident)))
        level = np.isin(self.space.types[kind], curvature.entries)
        steps[..., level] = rays[:, None] * TRIAL_DISTANCES[:, None]
        points = np.clip(resident + steps, mutants.low, mutants.high)
        points = points[(points != resident).any(axis=(1, 2))]
        value, doubt = yield from mutants.fitness(points.reshape(-1, len(resident)))
        answers: list[Answer] = []
        bend = 0.0  # the curvature further out
        clear = (np.abs(value) > CLEAR * doubt).reshape(points.shape[:2])
        for along, signed in zip(value.reshape(clear.shape), clear, strict=True):
            answers.append(bool(along[signed][0] < 0) if signed.any() else None)
            if signed.any():
                bend = max(bend, abs(along[signed][-1]) / TRIAL_DISTANCES[-1] ** 2)
        if bend and self.free[curvature.entries].any() and not self.rest.kink:
            jacobian = (yield from self.expansion.rough_jacobian()).times(self.expansion.areas)
            rows = np.nan_to_num(jacobian.value[curvature.entries][:, self.free])
            bend = max(bend, np.abs(rows).max())
        most = abs(values[-1]) + error.sum(axis=1).max()
        return Invasion(all_of(answers), flat=not bend or bool(most <= FLAT * bend))

    # Pairs of nearby types

    @remembered
    def coexist(self) -> Search[Answer]:
        """Whether two types close to an invadable morph can invade each other.

        Types a step v to either side do if v'(H − J)v > 0, where J is the morph's own block of the
        Jacobian. With one entry, that follows from H > 0 and J < 0.
        """
        if len(self.free) == 1 and (yield from self.converges()):
            return True
        if any(map(self._is_invaded_at_once, self.space.types)):
            return True
        answers: list[Answer] = []
        for curvature in (yield from self.disrupted()):
            advantage = yield from self.advantage_of_rarity(curvature)
            answers.append(negative_definite(*advantage))
        if False in answers:
            return True
        # Where rarity gives no advantage at all, one of the two always wins.
        return None if self.random and None in answers else False

    def disrupted(self) -> Search[list[Curvature]]:
        """The curvatures of the types that nearby mutants may invade."""
        curvatures = yield from self.curvatures()
        pairs = zip(self.space.types, (yield from self.invasions()), strict=True)
        return [curvatures[kind] for kind, one in pairs if kind in curvatures and not one.fails]

    def advantage_of_rarity(self, curvature: Curvature) -> Search[Matrix]:
        """H − J, per scale squared. The exact Jacobian is used where the rough cannot tell."""

        def advantage(jacobian: Matrix) -> Matrix:
            own = jacobian.times(self.expansion.areas).block(curvature.entries)
            own = curvature.restricted(own)
            return Matrix(curvature.matrix.value - own.value, curvature.matrix.error + own.error)

        if self.free[curvature.entries].all():
            rough = advantage((yield from self.expansion.rough_jacobian()))
            if negative_definite(*rough) is not None:
                return rough
        return advantage((yield from self.expansion.jacobian()))

    # Nearby residents

    @cached_property
    def density(self) -> np.ndarray:
        """The mean total density of each entry's morph."""
        found = self.reading.found
        means = found.system.named(found.entries("means"))
        names = [self.space.base.structure.species[index].name for index in self.space.species]
        pairs = zip(names, self.space.order, strict=True)
        return np.array([means[name][morph].sum() for name, (_, morph) in pairs])

    @cached_property
    def rates(self) -> np.ndarray:
        """The matrix that takes the free entries' slopes to their speeds, all per scale."""
        rates = np.diag(self.density / self.reading.scale**2 * self.free)
        block = np.ix_(self.free, self.free)
        rates[block] = rates[block] @ self.space.simplices.mobility(self.reading.x, self.free)
        return rates

    @remembered
    def converges(self) -> Search[Answer]:
        """Whether the strategy attracts under the default canonical equation."""
        if self.rest.attracts is not None:
            return self.rest.attracts
        return (yield from self._converges(strongly=False))

    @remembered
    def converges_strongly(self) -> Search[Answer]:
        """Whether it attracts under every mutational covariance."""
        answer = yield from self.converges()
        if answer is False or self._mutates_one_way():
            return answer
        return (yield from self._converges(strongly=True))

    def _mutates_one_way(self) -> bool:
        """Whether every covariance is a multiple of one: with one entry, or one pair of shares."""
        return len(self.free) == 1 or (len(self.space.names) == 2 and all(self.space.shares))

    def _converges(self, strongly: bool) -> Search[Answer]:
        bounds = yield from self._bounds_attract()
        if bounds is False:
            return False
        answer = (yield from self._free_entries_attract(strongly)) if self.free.any() else True
        level = (self.free | (self.reading.sign == 0)) & ~self.dependent
        if answer and level.sum() > max(self.free.sum(), 1) and not self.rest.kink:
            # A trait that only rests on its bound may be drawn off it by the others.
            jacobian = yield from self.expansion.jacobian()
            if jacobian.block(level).finite and self._stable(jacobian, level, strongly) is False:
                answer = None
        return all_of([bounds, answer])

    @remembered
    def _bounds_attract(self) -> Search[Answer]:
        def attracts(entry: int) -> Search[Answer]:
            inward = self.inward[entry]
            sign = yield from sign_beside(self.space, self.reading, entry, inward)
            sign = sign or self.reading.sign[entry]
            return bool(sign == -inward) if sign else None

        return all_of((yield from together(map(attracts, np.flatnonzero(self.rest.held).tolist()))))

    def _free_entries_attract(self, strongly: bool) -> Search[Answer]:
        """By the rough Jacobian, or else the exact one, or else the signs on either side."""
        if self.rest.kink:
            answer = yield from self._corner_attracts()
            # Another covariance would lead onto the ridge from other sides.
            return None if strongly and self.free.sum() > 1 else answer
        for jacobian in self.expansion.rough_jacobian, self.expansion.jacobian:
            answer = self._stable((yield from jacobian()), self.free, strongly)
            if answer is not None:
                return answer
        if self.free.sum() > 1:
            return None
        entry = int(self.free.argmax())
        sides = (1, -1)
        signs = yield from together(sign_beside(self.space, self.reading, entry, s) for s in sides)
        pairs = zip(signs, sides, strict=True)
        return all_of(bool(sign != side) if sign else None for sign, side in pairs)

    def _corner_attracts(self) -> Search[Answer]:
        free = self.free
        rates = self.rates
        onto = yield from ridges.leads_onto_ridges(self.space, self.reading, free, rates)
        across = ridges.across_ridges(self.reading, free)[:, free]
        if onto is False or len(across) >= free.sum():
            return onto
        found = yield from self.expansion.central_differences()
        jacobian = Matrix(found.value, found.noise).block(free)
        return all_of(
            [onto, ridges.leads_along_ridges(jacobian, across, rates[np.ix_(free, free)])]
        )

    def _stable(self, jacobian: Matrix, chosen: np.ndarray, strongly: bool) -> Answer:
        matrix, error = jacobian.block(chosen)
        density = self.density[chosen] if len(matrix) > 1 else np.ones(1)
        if strongly:
            species, order = self.space.species, self.space.order
            rows = [(int(species[at]), order[at][1], order[at][0]) for at in np.flatnonzero(chosen)]
            # Each morph has its shares in coordinates of its own.
            comparable = not any(morph for (_, morph) in compress(order, self.space.shares))
            return strongly_stable(matrix, error, density, rows, comparable)
        if negative_definite(matrix, error):
            return True
        if self.random and len(matrix) > 1:  # The densities have errors too.
            found = self.reading.found
            means = found.entries("means")
            doubt = found.entries("mean_error") / np.where(means, np.abs(means), np.inf)
            error = error + doubt[: found.system.n_densities].max() * np.abs(matrix)
        if self.space.simplices.groups:
            mobility = self.space.simplices.mobility(self.reading.x, chosen)
            matrix, error = mobility @ matrix, np.abs(mobility) @ error
        return stable(density[:, None] * matrix, density[:, None] * error)

    # Distant mutants

    @remembered
    def rivals(self) -> Search[Rivals]:
        """Of every evolving species."""
        curvatures = yield from self.curvatures()
        searches = []
        for species in dict.fromkeys(self.space.species.tolist()):
            mutants = Mutants(self.space, self.rest, species)
            searches.append(rivals_of(mutants, partial(self._on_own_peak, mutants, curvatures)))
        found = yield from together(searches)
        peaks = sorted((peak for one in found for peak in one.peaks), key=lambda p: -p.fitness)
        return Rivals(peaks, all(one.complete for one in found))

    def globally_uninvadable(self) -> Search[Answer]:
        local = yield from self.uninvadable()
        if local is False:
            return False
        rivals = yield from self.rivals()
        if rivals.invader:
            return False
        return True if local and rivals.all_fail else None

    def _on_own_peak(
        self,
        mutants: Mutants,
        curvatures: dict[Type, Curvature],
        points: np.ndarray,
        error: np.ndarray,
    ) -> np.ndarray:
        """Which mutants lie so near a resident that fitness has not yet left its error."""
        morphs, offsets = mutants.nearest(points)
        pressure = np.abs(self.reading.slope * self.pressed)[mutants.entries[morphs]]
        drop = (np.abs(offsets) * pressure).sum(axis=1)
        for morph, entries in enumerate(mutants.entries):
            if curvature := curvatures.get((mutants.species, morph)):
                steps = mutants.simplices.coordinates(mutants.residents[morph], offsets)
                steps = steps[:, np.isin(entries, curvature.entries)] @ curvature.basis
                matrix = np.nan_to_num(curvature.matrix.value)
                drop += (morphs == morph) * np.abs((steps @ matrix * steps).sum(axis=1)) / 2
        reach = OWN_CORNER_REACH if self.rest.kink else OWN_REACH
        return (drop <= OWN_DROP * error) & (np.abs(offsets) <= reach).all(axis=1)
