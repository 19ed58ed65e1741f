"""The named traits of every morph as one vector, and the selection gradient as a function of it."""

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from evodyn._ecology.resident import Resident, Resumed, settle, settle_all
from evodyn._errors import ConvergenceError, EvodynError, ModelError
from evodyn._invasion.fitness import fitness_of
from evodyn._invasion.gradient import derivatives
from evodyn._invasion.measuring import Effort
from evodyn._invasion.selection import Selection, slopes
from evodyn._model.community import Community

QUICK, FAIR = Effort(0, 0), Effort(0, 5)
SKETCH = Effort(0, 0, share=1e-4)  # enough to tell where a zero or a peak lies


class Unviable(ConvergenceError):
    """Residents among which there is no selection. `cause` is a kind of attractor, or "invalid"."""

    def __init__(
        self, message: str, cause: str = "unresolved", mistake: ModelError | None = None
    ) -> None:
        super().__init__(message)
        self.cause, self.mistake = cause, mistake


class Rest(NamedTuple):
    """Where selection stops: each entry is `held` at a bound, or its gradient vanishes.

    The true point is `within` this distance, if that is known. At a `kink`, fitness has a corner,
    and the gradient changes sign without passing through zero. `slope` is that of the gradient
    across its bracket, for each unit of the trait's scale. `secant` is a Jacobian from the search's
    last readings.
    """

    reading: Selection
    held: np.ndarray
    within: Any = np.inf
    kink: bool = False
    slope: float = np.nan
    secant: np.ndarray | None = None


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

    def held(self, reading: Selection) -> np.ndarray:
        """The entries on a bound that selection does not move off it, or brings straight back."""
        inward = self.inward(reading.x)[: len(self.order)]
        held = (inward != 0) & (reading.sign != inward)
        for entry in np.flatnonzero((inward != 0) & ~held).tolist():
            # The gradient jumps at a bound where the patches come apart, as at no dispersal.
            held[entry] = self.sign_beside(reading, entry, inward[entry]) == -inward[entry]  # pyright: ignore
        return held

    def settle(self, x: np.ndarray, near: Selection | None) -> Resident:
        """The attractor at `x`, reached from that of `near`, with every evolving morph present."""
        return self._viable(x, settle(self.community(x), self._start(near), self.tol, self.seed))

    def _start(self, near: Selection | None) -> Any:
        return self.start if near is None else self.resumed(near.found)

    def _viable(self, x: np.ndarray, found: Resident) -> Resident:
        if not found.checked().settled or found.kind == "extinct":
            raise Unviable(
                f"At {self.describe(x)} the resident is {found.kind}. {found.reason}", found.kind
            )
        for species, morph in self.types:
            name, living = self.base.structure.species[species].name, found.living(species)
            if not living.any():
                raise Unviable(f"At {self.describe(x)} species {name!r} dies out.", "extinct")
            if not living[morph]:
                rate = fitness_of(found, species, found.table(species)[:, [morph]], QUICK)[0][0]
                why = f"among them it grows at rate {rate:.3g}" if rate <= 0 else "it starts absent"
                raise Unviable(
                    f"At {self.describe(x)} morph {morph} of species {name!r} cannot coexist with "
                    f"the others: {why}.",
                    "extinct",
                )
        return found

    def read(self, x: Any, near: Selection | None, effort: Effort | None = None) -> Selection:
        """The gradient at `x`. By default, a sample is lengthened only if its sign is in doubt."""
        (reading,) = self.read_all([x], [near], effort)
        if isinstance(reading, Unviable):
            # If the model works elsewhere, a search has only strayed from where its rules hold.
            raise reading.mistake if reading.mistake and near is None else reading
        return reading

    def read_all(
        self, points: Sequence[Any], nears: Sequence[Selection | None], effort: Effort | None = None
    ) -> list[Selection | Unviable]:
        """`read` at many points, whose residents are solved together."""
        points, readings = [np.clip(x, self.low, self.high) for x in points], []
        communities, starts = list(map(self.community, points)), list(map(self._start, nears))
        for x, found in zip(
            points, settle_all(communities, starts, self.tol, self.seed), strict=True
        ):
            try:
                readings.append(Selection(x, self._viable(x, found), 0 * x, 0 * x))
            except EvodynError as failure:
                readings.append(self._unviable(x, failure))
        readings = self._measured(readings, lambda _: True, effort or SKETCH)
        return self._measured(
            readings, lambda one: not effort and one.precision.random and not one.sign.all(), FAIR
        )

    def measure(self, reading: Selection, effort: Effort) -> Selection:
        """The gradient among the same residents, with another effort."""
        (found,) = self._measured([reading], lambda _: True, effort)
        if isinstance(found, Unviable):
            raise found
        return found

    def _measured(
        self, readings: list[Any], due: Callable[[Selection], bool], effort: Effort
    ) -> list[Any]:
        if places := [
            at for at, one in enumerate(readings) if isinstance(one, Selection) and due(one)
        ]:
            value, error, faults = derivatives(
                [readings[at].found for at in places], slopes(self.order), effort
            )
            for row, at in enumerate(places):
                one = readings[at] = readings[at]._replace(
                    gradient=value[:, row], error=error[:, row]
                )
                if row in faults:
                    readings[at] = self._unviable(one.x, faults[row])
                elif not np.isfinite(one.gradient + one.error).all():
                    readings[at] = Unviable(
                        f"At {self.describe(one.x)} the selection gradient is not finite."
                    )
        return readings

    def _unviable(self, x: np.ndarray, failure: EvodynError) -> Unviable:
        if isinstance(failure, ModelError):
            return Unviable(f"At {self.describe(x)}: {failure}", "invalid", failure)
        return failure if isinstance(failure, Unviable) else Unviable(str(failure))

    def sign_beside(self, reading: Selection, entry: int, side: float) -> float:
        """The direction of selection on one entry when it is moved a little, or 0 if unclear."""
        steps = (1e-3, 3e-2) if reading.precision.random else (1e-6, 1e-4, 1e-2)

        def sign_at(step: float) -> float:
            x = reading.x.copy()
            x[entry] += side * max(step * self.scale[entry], 4 * np.spacing(abs(x[entry])))
            try:
                return self.read(x, reading).sign[entry]
            except Unviable:
                return 0.0

        sign = next(filter(None, map(sign_at, steps)), 0.0)
        if sign * reading.sign[entry] < 0 and not reading.precision.random:
            return sign_at(1e-10) or sign  # a root may lie in between
        return sign

    def differences(self, reading: Selection, entries: Iterable[int]) -> np.ndarray:
        """A rough Jacobian, per unit of each entry's scale. Other columns are left at zero."""
        matrix = np.zeros((len(reading.gradient), len(reading.x)))
        effort = FAIR if reading.precision.random else None
        # Between close morphs, the gradient changes on the scale of their distance.
        closeness = np.clip(10 * self.gaps(reading.x).min(initial=1), 0.01, 1)
        entries, sizes = list(entries), closeness * reading.precision.step * self.scale
        sizes = np.maximum(sizes, 64 * np.spacing(np.abs(reading.x)))
        steps = np.diag(np.where(reading.x + sizes > self.high, -sizes, sizes))[entries]
        others = self.read_all(list(reading.x + steps), [reading] * len(steps), effort)
        for entry, step, other in zip(entries, steps, others, strict=True):
            if isinstance(other, Unviable):
                if not self.low[entry] <= reading.x[entry] - step[entry] <= self.high[entry]:
                    raise other
                other = self.read(reading.x - step, reading, effort)
            moved = (other.x - reading.x)[entry] / self.scale[entry]
            matrix[:, entry] = (other.gradient - reading.gradient) / moved
        return matrix

    def resumed(self, found: Resident) -> Any:
        """A start on the same branch, from which a species that had died out may come back."""
        return Resumed.reintroducing(found, self.start)


def listing(values: Any) -> str:
    """One number, or several in brackets, for a message."""
    text = ", ".join(f"{value + 0.0:.7g}" for value in np.ravel(values))
    return f"({text})" if np.ndim(values) else text
