"""The named traits of every morph as one vector, and the selection gradient as a function of it."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.attractor import Attractor, settle
from evodyn._ecology.crowd import BRISK
from evodyn._ecology.orbits import Window
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.fitness import fitness_of
from evodyn._invasion.gradient import is_clear, slopes
from evodyn._invasion.measuring import Effort, is_sampled, resident_table
from evodyn._model.community import Community
from evodyn._model.system import entries_of

QUICK, FAIR = Effort(0, 0), Effort(0, 5)
REINTRODUCED = 1e-3  # of its starting density, for a species that had died out


class Unviable(ConvergenceError):
    """Residents among which there is no selection. `cause` is a kind of attractor, or "invalid"."""

    def __init__(self, message: str, cause: str = "unresolved") -> None:
        super().__init__(message)
        self.cause = cause


class Reading(NamedTuple):
    """The selection gradient at the point `x`, and the attractor that it was measured on."""

    x: np.ndarray
    found: Attractor
    gradient: np.ndarray
    error: np.ndarray

    @property
    def sign(self) -> np.ndarray:
        """The direction of selection, or 0 where the error hides it."""
        return np.where(np.abs(self.gradient) > self.error, np.sign(self.gradient), 0)


class Rest(NamedTuple):
    """Where selection stops: each entry is `held` at a bound, or its gradient vanishes.

    The true point is `within` this distance, if that is known. At a `kink`, fitness has a corner,
    and the gradient changes sign without passing through zero.
    """

    reading: Reading
    held: np.ndarray
    within: Any = np.inf
    kink: bool = False


class TraitSpace:
    """The entries of a point are those of `order`: (trait, morph), morphs innermost."""

    def __init__(
        self, community: Community, names: Iterable[str], start: Any, tol: float, seed: int
    ) -> None:
        structure, chosen = community.structure, set(names)
        self.base, self.start, self.tol, self.seed = community, start, tol, seed
        self.names = [name for name in structure.traits if name in chosen]
        self.order = [(n, m) for n in self.names for m in range(np.size(community.traits[n]))]
        self.origin = np.concatenate([np.ravel(community.traits[name]) for name in self.names])
        self.low, self.high = np.transpose([structure.traits[n].bounds for n, _ in self.order])
        self.scale = np.array([community.trait_scale(name) for name, _ in self.order])
        self.species = np.array([structure.owner(name) for name, _ in self.order])
        # The entries of each (species, morph).
        self.types: dict[tuple[int, int], list[int]] = {}
        for entry, (name, morph) in enumerate(self.order):
            self.types.setdefault((structure.owner(name), morph), []).append(entry)

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """A vector by trait, in the shapes that the caller used."""
        parts, used = {}, 0
        for name in self.names:
            given = self.base.traits[name]
            parts[name] = np.array(vector[used : used + np.size(given)]).reshape(np.shape(given))
            used += np.size(given)
        return parts

    def community(self, x: np.ndarray) -> Community:
        return Community(self.base.model, {**self.base.traits, **self.split(x)})

    def describe(self, x: np.ndarray) -> str:
        return ", ".join(f"{name} = {listing(value)}" for name, value in self.split(x).items())

    def inward(self, x: np.ndarray) -> np.ndarray:
        """1 for an entry on its lower bound, −1 on its upper, and otherwise 0."""
        return (x == self.low) * 1.0 - (x == self.high)

    def offsets(self, x: np.ndarray) -> list[np.ndarray]:
        """The difference between each two morphs of a species, in scales."""
        return [
            (x[one] - x[other]) / self.scale[one]
            for (a, one), (b, other) in combinations(self.types.items(), 2)
            if a[0] == b[0]
        ]

    def gaps(self, x: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.norm(offset) for offset in self.offsets(x)])

    def held(self, reading: Reading) -> np.ndarray:
        """The entries on a bound that selection does not move off it, or brings straight back."""
        inward = self.inward(reading.x)[: len(self.order)]
        held = (inward != 0) & (reading.sign != inward)
        for entry in np.flatnonzero((inward != 0) & ~held).tolist():
            # The gradient jumps at a bound where the patches come apart, as at no dispersal.
            held[entry] = self.sign_beside(reading, entry, inward[entry]) == -inward[entry]
        return held

    def settle(self, x: np.ndarray, near: Reading | None, slack: float = 1) -> Attractor:
        """The attractor at `x`, reached from that of `near`, with every evolving morph present."""
        start = self.start if near is None else self._resumed(near.found)
        found = settle(self.community(x), start, slack * self.tol, self.seed)
        where = f"At {self.describe(x)}"
        if found._verdict.orbit is None or found.kind == "extinct":
            raise Unviable(f"{where} the resident is {found.kind}. {found.reason}", found.kind)
        for species, morph in self.types:
            name, living = self.base.structure.species[species].name, found._living(species)
            if not living.any():
                raise Unviable(f"{where} species {name!r} dies out.", "extinct")
            if not living[morph]:
                table = resident_table(found, species)[:, [morph]]
                rate = fitness_of(found, species, table, QUICK)[0][0]
                why = f"among them it grows at rate {rate:.3g}" if rate <= 0 else "it starts absent"
                raise Unviable(
                    f"{where} morph {morph} of species {name!r} cannot coexist with the others: "
                    f"{why}.",
                    "extinct",
                )
        return found

    def read(self, x: Any, near: Reading | None, effort: Effort | None = None) -> Reading:
        """The gradient at `x`. By default, a sample is lengthened only if its sign is in doubt."""
        x = np.clip(x, self.low, self.high)
        try:
            found = self.settle(x, near)
            reading = self.measure(x, found, effort or QUICK)
        except ModelError as failure:
            if near is None:
                raise
            # The model works elsewhere: a search has only strayed to where its rules do not hold.
            raise Unviable(f"At {self.describe(x)}: {failure}", "invalid") from None
        if effort is None and is_sampled(found) and not reading.sign.all():
            reading = self.measure(x, found, FAIR)
        return reading

    def skim(self, x: Any, near: Reading) -> Reading:
        """`read`, without the digits that only a point of rest needs, if `x` is far from one."""
        x = np.clip(x, self.low, self.high)
        if is_clear(*near[1:], self.tol) and not self.inward(x).any():
            with suppress(ModelError):
                reading = self.measure(x, self.settle(x, near, BRISK), QUICK)
                if is_clear(*reading[1:], self.tol):
                    return reading
        return self.read(x, near)

    def measure(self, x: np.ndarray, found: Attractor, effort: Effort) -> Reading:
        try:
            gradient, error = np.hstack([slopes(found, name, effort) for name in self.names])
        except ConvergenceError as failure:
            raise Unviable(str(failure)) from None
        if not np.isfinite(gradient + error).all():
            raise Unviable(f"At {self.describe(x)} the selection gradient is not finite.")
        return Reading(x, found, gradient, error)

    def sign_beside(self, reading: Reading, entry: int, side: float) -> float:
        """The direction of selection on one entry when it is moved a little, or 0 if unclear."""
        steps = (1e-3, 3e-2) if is_sampled(reading.found) else (1e-6, 1e-4, 1e-2)

        def sign_at(step: float) -> float:
            x = reading.x.copy()
            x[entry] += side * max(step * self.scale[entry], 4 * np.spacing(abs(x[entry])))
            try:
                return self.read(x, reading).sign[entry]
            except Unviable:
                return 0.0

        sign = next(filter(None, map(sign_at, steps)), 0.0)
        if sign * reading.sign[entry] < 0 and not is_sampled(reading.found):
            return sign_at(1e-10) or sign  # a root may lie in between
        return sign

    def differences(self, reading: Reading, entries: Iterable[int]) -> np.ndarray:
        """A rough Jacobian, per unit of each entry's scale. Other columns are left at zero."""
        matrix = np.zeros((len(reading.gradient), len(reading.x)))
        effort = FAIR if is_sampled(reading.found) else None
        # Between close morphs, the gradient changes on the scale of their distance.
        closeness = np.clip(10 * self.gaps(reading.x).min(initial=1), 0.01, 1)
        for entry in entries:
            step = np.zeros(len(reading.x))
            step[entry] = max(
                closeness * difference_step(reading.found) * self.scale[entry],
                64 * np.spacing(abs(reading.x[entry])),
            )
            if reading.x[entry] + step[entry] > self.high[entry]:
                step = -step
            try:
                other = self.read(reading.x + step, reading, effort)
            except Unviable:
                if not self.low[entry] <= reading.x[entry] - step[entry] <= self.high[entry]:
                    raise
                other = self.read(reading.x - step, reading, effort)
            moved = (other.x - reading.x)[entry] / self.scale[entry]
            matrix[:, entry] = (other.gradient - reading.gradient) / moved
        return matrix

    def _resumed(self, found: Attractor) -> Any:
        """A start on the same branch, from which a species that had died out may come back."""
        if not found.extinct:
            return found
        system = found._community.system
        densities = system.named(entries_of(system, found._verdict.last))
        if isinstance(self.start, Attractor):
            absent, first = self.start.extinct, None
        else:
            absent, first = (), self.start
        initial = system.named(self.base.start_entries(first))
        for name in found.extinct:
            densities[name] = initial[name] * (0 if name in absent else REINTRODUCED)
        return densities


def difference_step(found: Attractor) -> float:
    """The share of a trait's scale over which the gradient changes by much more than its error."""
    if isinstance(found._verdict.orbit, Window):
        return 3e-2 if is_sampled(found) else 1e-4
    return 1e-6


def listing(values: Any) -> str:
    """One number, or several in brackets, for a message."""
    text = ", ".join(f"{value + 0.0:.7g}" for value in np.ravel(values))
    return f"({text})" if np.ndim(values) else text
