"""The right-hand side of the canonical equation, for fixed numbers of morphs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import (
    Precision,
    Resident,
    Resumed,
    settle,
)
from evodyn._errors import FitnessJumps, ModelError
from evodyn._invasion.gradient import derivatives
from evodyn._invasion.measuring import Effort
from evodyn._invasion.selection import slopes
from evodyn._model.community import Community
from evodyn._trajectories.mutation import square_root

EFFORTS = (
    Effort(1, 1),
    Effort(4, 4),
    Effort(7, 7),
)  # under chaos or noise: on the way, then at rest
INSETS = (1e-8, 1e-6, 1e-4)  # how far inside a bound its gradient is read, in trait scales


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


class Sample(NamedTuple):
    """A solved resident at the traits `x`.

    `values` holds the gradient and then the weight of each coordinate. `state` holds the means and
    root mean squares of the entries and totals. `fault` says why there is no gradient, if so.
    """

    x: np.ndarray
    found: Resident
    values: np.ndarray
    errors: np.ndarray
    state: np.ndarray
    state_errors: np.ndarray
    fault: str
    jump: FitnessJumps | None = None  # the fault, if it is a jump in fitness

    @property
    def gradient(self) -> np.ndarray:
        return self.values[: len(self.x)]

    @property
    def error(self) -> np.ndarray:
        return self.errors[: len(self.x)]

    @property
    def alive(self) -> tuple[bool, ...]:
        """For every morph of every species, whether it persists."""
        return tuple(self.found.living().tolist()) if self.found.settled else ()

    @property
    def dead(self) -> list[int]:
        return [morph for morph, alive in enumerate(self.alive) if not alive]

    @property
    def totals(self) -> np.ndarray:
        """Each species' mean total density."""
        return self.state.reshape(2, -1)[0, self.found.system.n_entries :]

    @property
    def precision(self) -> Precision:
        return self.found.precision


class Canonical:
    """The traits as one vector: trait by trait, morphs innermost."""

    def __init__(self, community: Community, rules: Rules) -> None:
        self.community, self.rules = community, rules
        structure, morphs = community.structure, community.system.morphs
        self.order = [
            (name, morph) for name in rules.names for morph in range(morphs[structure.owner(name)])
        ]
        self.trait = np.array([rules.names.index(name) for name, _ in self.order])
        self.species = np.array([structure.owner(name) for name, _ in self.order])
        first = np.cumsum([0, *morphs])[self.species]
        # Morphs are counted over all species.
        self.morph = np.array(first + [morph for _, morph in self.order], int)
        self.low, self.high = np.transpose([structure.traits[n].bounds for n, _ in self.order])
        self.matrix = rules.covariance[np.ix_(self.trait, self.trait)]
        self.matrix = self.matrix * (self.morph[:, None] == self.morph)
        self.mutable = np.diag(self.matrix) > 0
        self._root = square_root(self.matrix)
        self._correlated = np.count_nonzero(self.matrix) > self.mutable.sum()
        edges = np.nan_to_num(np.abs([self.low, self.high]), posinf=0).max(axis=0)
        self._least_inset = 2 * np.spacing(edges)
        self.start = np.concatenate([np.ravel(community.traits[name]) for name in rules.names])
        self.level, self.inset = 0, INSETS[0]
        self.strongest = 0.0  # the steepest gradient so far, per trait scale

    def at(self, x: np.ndarray) -> Community:
        traits = dict(self.community.traits)
        for index, name in enumerate(self.rules.names):
            traits[name] = x[self.trait == index].reshape(np.shape(traits[name]))
        return Community(self.community.model, traits)

    def scales(self, x: np.ndarray) -> np.ndarray:
        community = self.at(x)
        return np.array([community.trait_scale(name) for name in self.rules.names])[self.trait]

    def sides(self, x: np.ndarray) -> np.ndarray:
        """1 at a lower bound, −1 at an upper one, and 0 elsewhere."""
        return (x <= self.low) * 1.0 - (x >= self.high)

    def box(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limits within which residents are solved.

        Selection at a bound can differ from its limit from within, and it is the limit that holds
        a trait there or lets it go.
        """
        inset = np.maximum(self.inset * scales, self._least_inset) * self.mutable
        return self.low + inset, self.high - inset

    def velocity(self, values: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """dx/dt. A bound cancels the selection that presses on it, with its correlated response."""
        count = len(sides)
        force = values[:count] * values[count:]
        velocity = self.matrix @ force
        if not np.count_nonzero(velocity * sides < 0):
            return velocity
        if self._correlated:
            from scipy.optimize import nnls

            held = np.flatnonzero(sides * self.mutable)
            normals = self._root[held].T * sides[held]
            lengths, target = np.linalg.norm(normals, axis=0), -self._root.T @ force
            size = np.linalg.norm(target)
            pressure = nnls(normals / lengths, target / size)[0] * size / lengths
            force[held] += pressure * sides[held]
            velocity = self.matrix @ force
            velocity[held[pressure > 0]] = 0
        return np.where(velocity * sides < 0, 0, velocity)

    def held(self, sample: Sample, x: np.ndarray) -> np.ndarray:
        """Which coordinates cannot move: they press on a bound, or never mutate."""
        sides = self.sides(x)
        return ~self.mutable | (sides != 0) & (self.velocity(sample.values, sides) == 0)

    def twins(self, x: np.ndarray, before: np.ndarray, within: float) -> list[int]:
        """A morph that is the same as another, or has come closer to it and `within` this gap."""
        scales = self.scales(x)
        for species in np.unique(self.species):
            own = self.species == species
            members = np.unique(self.morph[own])
            rows = (np.array([x, before]) / scales)[:, own].reshape(2, -1, len(members))
            now, earlier = np.abs(rows[..., None] - rows[..., None, :]).max(axis=1)
            pairs = np.argwhere(np.triu((now == 0) | (now < np.minimum(within, earlier)), 1))
            if len(pairs):
                return [int(members[pairs[0, 1]])]
        return []

    def noise(self, sample: Sample) -> np.ndarray:
        """The error of dx/dt."""
        gradient, weight, error, spread = np.reshape([sample.values, sample.errors], (4, -1))
        return np.abs(self.matrix) @ (weight * error + spread * np.abs(gradient))

    def solve(self, x: np.ndarray, near: Resident) -> Sample:
        """The resident at `x`, or just inside a bound, on the branch of `near`."""
        rules = self.rules
        if near.precision.rough:
            self.inset = INSETS[-1]
        while True:
            inner = np.clip(x, *self.box(self.scales(x)))
            rules.solves += 1
            # A rough gradient is slow to reach the digits that a path cannot use.
            tol = max(rules.tol, min(100 * rules.tol, 1e-6) * near.precision.rough)
            # Which neutral cycle followed from the last would hang on where that was left.
            start = Resumed(near.system.named(near.origin), near) if near.is_neutral_cycle else near
            sample = self.read(settle(self.at(inner), start, tol, rules.seed))
            unclear = (inner != x) & ~(np.abs(sample.gradient) > sample.error)
            if sample.fault:
                return sample
            if not unclear.any() or self.inset == INSETS[-1]:
                return self._without_leaks(sample, x)
            self.inset = INSETS[INSETS.index(self.inset) + 1]

    def _without_leaks(self, sample: Sample, x: np.ndarray) -> Sample:
        """Remove selection on free traits that exists only because another is off its bound."""
        inset = np.where(self.sides(x) != 0, sample.x - x, 0)
        strength = np.abs(sample.gradient) * self.scales(x)
        weak = (inset == 0) & (strength > 0) & (strength < 100 * self.inset * self.strongest)
        if not (inset.any() and weak.any()):
            return sample
        self.rules.solves += 1
        found = sample.found
        deeper = self.read(settle(self.at(sample.x + inset), found, found.tol, self.rules.seed))
        doubt = (sample.error + deeper.error) * found.precision.random
        weak &= (deeper.gradient * np.sign(sample.gradient) - doubt) > 1.4 * np.abs(sample.gradient)
        sample.gradient[weak] = 0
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
        community, verdict, count = found.community, found.verdict, len(self.order)
        system = community.system
        x = np.concatenate([np.ravel(community.traits[name]) for name in self.rules.names])
        values, errors = np.full((2, 2 * count), np.nan)
        if not found.settled:
            nothing = np.full(2 * (system.n_entries + len(system.morphs)), np.nan)
            return Sample(x, found, values, errors, nothing, nothing, found.reason or found.kind)
        state = np.append(verdict.means, np.sqrt(verdict.squares))
        state_errors = np.tile(verdict.mean_error, 2)
        for target, source in ((values, state), (errors, state_errors)):
            target[count:] = np.bincount(system.owner, source[: system.n_densities])[self.morph]
        if not self.rules.weighted:
            values[count:], errors[count:] = 1, 0
        fault, jump = "", None
        if not all(found.living(species).any() for species in self.species):
            fault = "An evolving species has died out."
        else:
            measured = derivatives([found], slopes(self.order), EFFORTS[self.level])
            values[:count], errors[:count] = measured.value[:, 0], measured.error[:, 0]
            if isinstance(error := measured.faults.get(0), ModelError):
                raise error
            if error:
                fault, jump = str(error), error if isinstance(error, FitnessJumps) else None
            elif not np.isfinite([values, errors]).all():
                fault = "The selection gradient is not finite there."
            else:
                self.strongest = max(self.strongest, *np.abs(values[:count] * self.scales(x)))
        return Sample(x, found, values, errors, state, state_errors, fault, jump)

    def lost(self, sample: Sample) -> list[int]:
        """The species whose extinction ends the run.

        They are those that evolve, or any that oscillations take with them as they widen for ever.
        """
        found, names = sample.found, self.community.system.names
        gone = [names.index(name) for name in found.extinct]
        return [one for one in gone if one in self.species] or gone * (found.kind == "extinct")

    def can_sharpen(self, sample: Sample) -> bool:
        """Whether more effort would shrink the error of this sample's gradient."""
        return sample.found.precision.random and self.level < len(EFFORTS) - 1
