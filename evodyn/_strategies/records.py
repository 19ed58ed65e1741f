"""What the searches for strategies pass to one another."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evodyn._ecology.resident import Precision, Resident
from evodyn._errors import ConvergenceError, ModelError


class Cause(StrEnum):
    """Why there is no selection gradient."""

    EXTINCT = "extinct"
    UNBOUNDED = "unbounded"
    UNRESOLVED = "unresolved"
    INVALID = "invalid"  # A rule fails.
    JUMP = "jump"  # Fitness is discontinuous at the resident.

    @property
    def hides(self) -> bool:
        """Whether there may be a gradient all the same, and so a strategy that is missed."""
        return self in (Cause.UNRESOLVED, Cause.INVALID)


class Unviable(ConvergenceError):
    """Residents among which there is no selection. If a rule fails, `mistake` is its error."""

    def __init__(
        self, message: str, cause: Cause = Cause.UNRESOLVED, mistake: ModelError | None = None
    ) -> None:
        super().__init__(message)
        self.cause = cause
        self.mistake = mistake


class Corner(NamedTuple):
    """The branches of one type's fitness that meet at the resident, in these `entries`.

    Each has a row of `slopes`, per scale, and of `mutants` that lie on it. The `weights` are those
    of the mixture that stands for the gradient. At a `peak` fitness is the least of the branches,
    and otherwise the greatest. `height` bounds the fitness of a mutant right on the corner.
    """

    entries: list[int]
    slopes: np.ndarray
    mutants: np.ndarray
    weights: np.ndarray
    peak: bool
    height: float


@dataclass(frozen=True, eq=False)
class Reading:
    """The selection `gradient` at the traits `x`, and the residents that were `found` there.

    `scale` is that of each entry at `x`. If it is `rounded`, so is every reading that starts from
    it: see `corners.py`.
    """

    x: np.ndarray
    scale: np.ndarray
    found: Resident
    gradient: np.ndarray
    error: np.ndarray
    rounded: bool = False
    corners: tuple[Corner, ...] = ()

    @cached_property
    def sign(self) -> np.ndarray:
        """The direction of selection, or 0 where the error hides it."""
        return np.sign(self.gradient) * (np.abs(self.gradient) > self.error)

    @cached_property
    def slope(self) -> np.ndarray:
        """The gradient per scale, which has the units of fitness in every entry."""
        return self.gradient * self.scale[: len(self.gradient)]

    @cached_property
    def slope_error(self) -> np.ndarray:
        return self.error * self.scale[: len(self.error)]

    @property
    def precision(self) -> Precision:
        return self.found.precision


Sample = Reading | Unviable


class Differences(NamedTuple):
    """The change in each slope (rows) per scale of each entry (columns), between residents.

    Its error comes from the `noise` in the readings, and from the `truncation` of the difference.
    """

    value: np.ndarray
    noise: np.ndarray
    truncation: np.ndarray
    central: bool = False

    @property
    def error(self) -> np.ndarray:
        return self.noise + self.truncation


class Rest(NamedTuple):
    """Where selection stops: each entry is `held` at a bound, or its gradient vanishes.

    The rest is what the search learnt on its way, if anything: that the true point is `within` this
    distance, a Jacobian by `differences`, and whether it `attracts`.
    """

    reading: Reading
    held: np.ndarray
    within: float = np.inf
    differences: Differences | None = None
    attracts: bool | None = None

    @property
    def kink(self) -> bool:
        """Whether fitness has a corner there, across which the gradient changes sign."""
        return bool(self.reading.corners)


@dataclass
class Notes:
    """What a search met besides strategies. `doubts` mean that it may have missed one."""

    facts: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def add(self, note: str, *, doubt: bool) -> None:
        (self.doubts if doubt else self.facts).append(note)


class Findings(NamedTuple):
    """The result of a search for all strategies, with the `samples` from which it set out."""

    rests: list[Rest]
    notes: Notes
    samples: list[tuple[np.ndarray, Sample]]

    @property
    def mistake(self) -> ModelError | None:
        """A rule's error, unless the model works elsewhere and the search has only strayed."""
        failures = [one for _, one in self.samples if isinstance(one, Unviable)]
        if len(failures) < len(self.samples):
            return None
        return next((one.mistake for one in failures if one.mistake), None)
