"""The right-hand side of the canonical equation, for fixed numbers of morphs."""

from dataclasses import dataclass, field

import numpy as np

from evodyn._ecology.resident import Resident, Resumed, settle
from evodyn._errors import FitnessJumps, ModelError
from evodyn._invasion.budget import Budget
from evodyn._invasion.fitness import fitness_of, morph_scales
from evodyn._invasion.gradient import derivatives
from evodyn._invasion.measuring import Effort
from evodyn._invasion.selection import slopes
from evodyn._model.axes import Axis
from evodyn._model.community import Community
from evodyn._model.vectors import simplices_among
from evodyn._trajectories.mutation import square_root
from evodyn._trajectories.samples import Sample

# Under chaos or noise: on the way, and then twice sharpened at rest.
EFFORTS = (Effort(1, 1), Effort(4, 4), Effort(7, 7))
GLANCE = Effort(0, 0, share=1e-3)  # enough for the shape of fitness beside a path
INSETS = (1e-8, 1e-6, 1e-4)  # how far inside a bound its gradient is read, in trait scales
LOOSER = 100  # times `tol`, to which a rough resident is solved
# Selection may be an artefact of the inset if it is within this many insets of the strongest.
LEAK = 100
LEAK_GROWTH = 1.4  # at twice the inset an artefact grows by 2, or by √2 at a double root


@dataclass
class Rules:
    """What holds for a whole run, and the solves that it has used."""

    names: list[str]
    covariance: np.ndarray
    weighted: bool
    tol: float
    seed: int
    max_solves: int
    solves: int = 0
    slack: float = 1.0  # how much less accurate than `tol` asks the path may be
    axes: dict[str, Axis] = field(default_factory=dict)  # where the declared ones have not fitted


class Canonical:
    """The traits as one vector: trait by trait, morphs innermost.

    Coordinates that are `pinned` sit on a peak of fitness that is a corner. It holds them as a
    bound would, from both sides.
    """

    def __init__(
        self, community: Community, rules: Rules, pinned: np.ndarray | None = None
    ) -> None:
        self.community = community
        self.rules = rules
        structure = community.structure
        morphs = community.system.morphs

        # Of each coordinate: its trait, its species, and its morph as counted over all species.
        self.order = [
            (name, morph) for name in rules.names for morph in range(morphs[structure.owner(name)])
        ]
        self.trait = np.array([rules.names.index(name) for name, _ in self.order])
        self.species = np.array([structure.owner(name) for name, _ in self.order])
        first_morph = np.cumsum([0, *morphs])[self.species]
        self.morph = first_morph + np.array([morph for _, morph in self.order], int)
        self.start = self._traits_of(community)

        self.low, self.high = np.transpose([structure.traits[n].bounds for n, _ in self.order])
        self.bounded = np.isfinite(self.high - self.low)
        # A share is 1 only because the others are held at 0, so it has no such bound of its own.
        self.simplices = simplices_among(structure.vectors, self.order)
        self.high[self.simplices.members(len(self.order))] = np.inf
        finite_bounds = np.nan_to_num(np.abs([self.low, self.high]), posinf=0)
        self._least_inset = 2 * np.spacing(finite_bounds.max(axis=0))

        self.pinned = np.zeros(len(self.order), bool) if pinned is None else pinned
        same_morph = self.morph[:, None] == self.morph
        covariance = rules.covariance[np.ix_(self.trait, self.trait)] * same_morph
        self.matrix, self._drag = _without(covariance, self.pinned)
        self.mutable = np.diag(self.matrix) > 0
        self._root = square_root(self.matrix)
        self._correlated = np.count_nonzero(self.matrix) > self.mutable.sum()

        self.sharpenings = 0
        self.inset = INSETS[0]
        self.strongest = 0.0  # the steepest gradient so far, per trait scale

    def _traits_of(self, community: Community) -> np.ndarray:
        return np.concatenate([np.ravel(community.traits[name]) for name in self.rules.names])

    def at(self, x: np.ndarray) -> Community:
        traits = dict(self.community.traits)
        for index, name in enumerate(self.rules.names):
            traits[name] = x[self.trait == index].reshape(np.shape(traits[name]))
        measured = (*self.community.measured, *self.rules.axes.items())
        return Community(self.community.model, traits, tuple(dict(measured).items()))

    def axis(self, name: str) -> Axis:
        return self.rules.axes.get(name) or self.community.axis(name)

    def scales(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [
                morph_scales(self.axis(name), x[self.trait == index])
                for index, name in enumerate(self.rules.names)
            ]
        )

    def sides(self, x: np.ndarray) -> np.ndarray:
        """1 at a lower bound, −1 at an upper one, and 0 elsewhere."""
        sides = np.zeros(len(x))
        sides[x <= self.low] = 1
        sides[x >= self.high] = -1
        return sides

    def on_bound(self, x: np.ndarray) -> np.ndarray:
        """Which of the coordinates that can mutate are at a bound."""
        return self.mutable & (self.sides(x) != 0)

    def box(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limits within which residents are solved.

        Selection at a bound can differ from its limit from within, and it is the limit that holds
        a trait there or lets it go.
        """
        inset = np.where(self.mutable, np.maximum(self.inset * scales, self._least_inset), 0)
        return self.low + inset, self.high - inset

    def velocity(self, values: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """dx/dt. A bound cancels the selection that presses on it, with its correlated response."""
        count = len(sides)
        force = values[:count] * values[count:]
        velocity = self.matrix @ force
        if not np.count_nonzero(velocity * sides < 0):
            return velocity
        if self._correlated:
            velocity = self._constrained(force, sides)
        velocity = np.where(velocity * sides < 0, 0, velocity)
        if self.simplices.groups:  # On a corner, rounding is all that is left.
            velocity[self.simplices.alone(velocity != 0)] = 0
        return velocity

    def _constrained(self, force: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The nearest velocity that respects the bounds, in the metric of the mutations."""
        from scipy.optimize import nnls

        held = np.flatnonzero(self.mutable & (sides != 0))
        normals = self._root[held].T * sides[held]
        lengths = np.linalg.norm(normals, axis=0)
        target = -self._root.T @ force
        size = np.linalg.norm(target)
        pressure = nnls(normals / lengths, target / size)[0] * size / lengths
        force[held] += pressure * sides[held]
        velocity = self.matrix @ force
        velocity[held[pressure > 0]] = 0
        return velocity

    def free(self, sample: Sample, x: np.ndarray) -> np.ndarray:
        """Which coordinates can move: they mutate, and do not press on a bound."""
        sides = self.sides(x)
        pressing = (sides != 0) & (self.velocity(sample.values, sides) == 0)
        free = self.mutable & ~pressing
        return free & ~self.simplices.alone(free)

    def directions(self, free: np.ndarray) -> int:
        """In how many independent directions these coordinates can move."""
        return self.simplices.independent(free)

    def slipping(self, sample: Sample) -> np.ndarray:
        """The direction in which each pinned coordinate leaves its corner, or 0 while it is held.

        The gradient on a corner is the mean of its two slopes, and its error spans them.
        """
        if not self.pinned.any():
            return np.zeros(len(sample.x))
        push = self._drag @ (sample.weight * sample.gradient)
        return np.where(np.abs(push) > sample.weight * sample.error, np.sign(push), 0)

    def twins(self, x: np.ndarray, before: np.ndarray, within: float) -> list[int]:
        """A morph that is the same as another, or has come closer to it and `within` this gap."""
        scales = self.scales(x)
        for species in np.unique(self.species):
            own = self.species == species
            members = np.unique(self.morph[own])
            now = _gaps(x[own], scales[own], len(members))
            earlier = _gaps(before[own], scales[own], len(members))
            merged = (now == 0) | (now < np.minimum(within, earlier))
            pairs = np.argwhere(np.triu(merged, 1))
            if len(pairs):
                return [int(members[pairs[0, 1]])]
        return []

    def noise(self, sample: Sample) -> np.ndarray:
        """The error of dx/dt."""
        force_error = sample.weight * sample.error + sample.weight_error * np.abs(sample.gradient)
        return np.abs(self.matrix) @ force_error

    def solve(self, x: np.ndarray, near: Resident) -> Sample:
        """The resident at `x`, or just inside a bound, on the branch of `near`."""
        rules = self.rules
        budget = Budget.of(near.precision).path
        self.inset = max(self.inset, budget.least_bound_inset)
        tol = max(rules.tol, min(LOOSER * rules.tol, budget.loosest_resident_tol))
        # Which neutral cycle followed from the last would hang on where that was left.
        start = Resumed(near.system.named(near.origin), near) if near.is_neutral_cycle else near
        while True:
            inner = np.clip(x, *self.box(self.scales(x)))
            rules.solves += 1
            sample = self.read(settle(self.at(inner), start, tol, rules.seed))
            if sample.fault:
                return sample
            unclear = (inner != x) & (np.abs(sample.gradient) <= sample.error)
            if not unclear.any() or self.inset == INSETS[-1]:
                return self._without_leaks(sample, x)
            self.inset = next(inset for inset in INSETS if inset > self.inset)

    def _without_leaks(self, sample: Sample, x: np.ndarray) -> Sample:
        """Remove selection on free traits that exists only because another is off its bound."""
        inset = np.where(self.sides(x) != 0, sample.x - x, 0)
        strength = np.abs(sample.gradient) * self.scales(x)
        weak = (strength > 0) & (strength < LEAK * self.inset * self.strongest)
        suspects = weak & (inset == 0)
        if not (inset.any() and suspects.any()):
            return sample
        self.rules.solves += 1
        found = sample.found
        deeper = self.read(settle(self.at(sample.x + inset), found, found.tol, self.rules.seed))
        grown = deeper.gradient * np.sign(sample.gradient)
        if sample.budget.random:
            grown -= sample.error + deeper.error
        sample.gradient[suspects & (grown > LEAK_GROWTH * np.abs(sample.gradient))] = 0
        return sample

    def peek(self, x: np.ndarray, near: Resident) -> Sample | None:
        """A resident off the path, or None if it has no gradient or the growth rule fails there."""
        try:
            sample = self.solve(x, near)
        except ModelError:
            return None
        return None if sample.fault else sample

    def read(self, found: Resident) -> Sample:
        """The gradient and densities of a solved resident."""
        system = found.community.system
        x = self._traits_of(found.community)
        count = len(x)
        values, errors = np.full((2, 2 * count), np.nan)
        if not found.settled:
            nothing = np.full(2 * (system.n_entries + len(system.morphs)), np.nan)
            return Sample(x, found, values, errors, nothing, nothing, found.reason or found.kind)

        state = np.append(found.verdict.means, np.sqrt(found.verdict.squares))
        state_errors = np.tile(found.verdict.mean_error, 2)
        values[count:] = self.morph_densities(state) if self.rules.weighted else 1
        errors[count:] = self.morph_densities(state_errors) if self.rules.weighted else 0
        sample = Sample(x, found, values, errors, state, state_errors)
        if not all(found.living(species).any() for species in self.species):
            return sample._replace(fault="An evolving species has died out.")

        measured = derivatives([found], slopes(self.order), EFFORTS[self.sharpenings])
        values[:count] = measured.value[:, 0]
        errors[:count] = measured.error[:, 0]
        fault = measured.faults.get(0)
        if isinstance(fault, ModelError):
            raise fault
        if isinstance(fault, FitnessJumps):
            jumping = np.flatnonzero(np.isnan(measured.value[:, 0]))
            if self.rules.covariance[self.trait[jumping]].any():
                return sample._replace(fault=str(fault), jump=fault)
            # A trait that cannot mutate, such as a label, needs no gradient. It is given no sign.
            values[jumping] = 0
            errors[jumping] = (
                np.nanmax(np.abs([fault.below, fault.above])) / self.scales(x)[jumping]
            )
            fault = None
        if fault:
            return sample._replace(fault=str(fault))
        if not np.isfinite([values, errors]).all():
            return sample._replace(fault="The selection gradient is not finite there.")
        self.strongest = max(self.strongest, *np.abs(sample.gradient * self.scales(x)))
        return sample

    def morph_densities(self, state: np.ndarray) -> np.ndarray:
        """For each coordinate, the sum over its morph's classes of what is laid out as a state."""
        system = self.community.system
        return np.bincount(system.owner, state[: system.n_densities])[self.morph]

    def mutants(self, near: Sample, entry: int, points: np.ndarray) -> np.ndarray:
        """Mutants of one coordinate's morph as columns, with its traits from rows of `points`."""
        species = int(self.species[entry])
        traits = list(self.community.structure.species[species].traits)
        parent = near.found.table(species)[:, [self.order[entry][1]]]
        mutants = np.repeat(parent, len(points), axis=1)
        for own in np.flatnonzero(self.morph == self.morph[entry]):
            mutants[traits.index(self.order[own][0])] = points[:, own]
        return mutants

    def fitness(
        self, near: Sample, entry: int, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The fitness of those `mutants`, and its error."""
        mutants = self.mutants(near, entry, points)
        return fitness_of(near.found, int(self.species[entry]), mutants, GLANCE)

    def lost(self, sample: Sample) -> list[int]:
        """The species whose extinction ends the run.

        They are those that evolve, or any that oscillations take with them as they widen for ever.
        """
        names = self.community.system.names
        gone = [names.index(name) for name in sample.found.extinct]
        if evolving := [species for species in gone if species in self.species]:
            return evolving
        return gone if sample.found.kind == "extinct" else []

    def can_sharpen(self, sample: Sample) -> bool:
        """Whether more effort would shrink the error of this sample's gradient."""
        return self.sharpenings < sample.budget.gradient_sharpenings


def _without(covariance: np.ndarray, pinned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance given that these coordinates keep still, and what their corners must bear.

    The second matrix takes all the forces to the one that each corner has to cancel.
    """
    drag = np.zeros_like(covariance)
    if not pinned.any():
        return covariance, drag
    spread = np.sqrt(np.diag(covariance)[pinned])[:, None]
    correlation = covariance[np.ix_(pinned, pinned)] / spread / spread.T
    drag[pinned] = np.linalg.pinv(correlation) @ (covariance[pinned] / spread) / spread
    conditional = covariance - covariance @ drag
    return np.where(pinned[:, None] | pinned, 0, conditional), drag


def _gaps(x: np.ndarray, scales: np.ndarray, morphs: int) -> np.ndarray:
    """The distance between each two morphs of a species, in the trait in which it is greatest."""
    table = x.reshape(-1, morphs, 1)
    return (np.abs(table - table.swapaxes(1, 2)) / scales.reshape(table.shape)).max(axis=0)
