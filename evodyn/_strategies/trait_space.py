"""The evolving traits of every morph as one vector, and the plan by which they are searched."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from evodyn._ecology.resident import Resident, Resumed
from evodyn._invasion.budget import Budget
from evodyn._invasion.measuring import FULL, Effort
from evodyn._model.axes import Axis
from evodyn._model.community import Community
from evodyn._model.vectors import described, evolving_entries, gathered, simplices_among

POINTS = 41
CENTRE = 3  # scales either side of its default, over which an unbounded trait is searched evenly
SHARE = Axis.linear(0.0, 1.0)

Traits = tuple[float, ...]
Type = tuple[int, int]  # a species and one of its morphs


class SearchPlan(NamedTuple):
    """How to search. The defaults give the full search of `singular_strategies`.

    - `points`: about how many residents are tried, evenly and shifted by a `phase` in [0, 1).
    - `hints`, `rivals`: where strategies lie under conditions nearby, and their best invaders.
    - `brief`, `brief_invaders`: whether to rely on each, with a smaller `Budget` for elsewhere.
    - `near_corner`: whether one of those lies on a corner, so that it pays to look for it early.
    - `coarse`: whether flows take long steps, where the residents attract firmly.
    - `effort`: for the longest samples, under chaos or noise.
    """

    points: int = POINTS
    phase: float = 0.0
    hints: tuple[Traits, ...] = ()
    rivals: tuple[Traits, ...] = ()
    brief: bool = False
    brief_invaders: bool = False
    near_corner: bool = False
    coarse: bool = False
    effort: Effort = FULL

    def briefly(self) -> "SearchPlan":
        return self._replace(brief=True, brief_invaders=True)


FULL_SEARCH = SearchPlan()


class TraitSpace:
    """The entries of a point are those of `order`: (trait, morph), morphs innermost.

    Steps and distances are in *positions*, which count each trait's own scale: see `Axis`.
    Shares have the scale 1, and every point has them on their `simplices`.
    """

    def __init__(
        self,
        community: Community,
        names: Iterable[str],
        start: Any,
        tol: float,
        seed: int,
        plan: SearchPlan = FULL_SEARCH,
    ) -> None:
        structure = community.structure
        chosen = set(evolving_entries(structure.vectors, names))
        self.base = community
        self.start = start
        self.tol = tol
        self.seed = seed
        self.plan = plan
        self.names = [name for name in structure.traits if name in chosen]
        self.order = [
            (name, morph) for name in self.names for morph in range(np.size(community.traits[name]))
        ]
        self.origin = np.concatenate([np.ravel(community.traits[name]) for name in self.names])
        self.species = np.array([structure.owner(name) for name, _ in self.order])
        self.types: dict[Type, list[int]] = {}  # the entries of each
        for entry, (name, morph) in enumerate(self.order):
            self.types.setdefault((structure.owner(name), morph), []).append(entry)
        self.simplices = simplices_among(structure.vectors, self.order)
        self.shares = self.simplices.members(len(self.order))
        axes = [community.axis(name).around(community.traits[name]) for name, _ in self.order]
        self._lay_out([SHARE if x else axis for x, axis in zip(self.shares, axes, strict=True)])
        self._columns = _columns(community, self.names)

    def _lay_out(self, axes: Sequence[Axis]) -> None:
        self.axes = list(axes)
        self.low = np.array([axis.low for axis in axes])
        self.high = np.array([axis.high for axis in axes])
        self.bounded = np.isfinite(self.high - self.low)
        # Most traits have one scale throughout, and then positions are plain arithmetic.
        uniform = all(axis.uniform for axis in axes)
        self._scale = np.array([axis.widest for axis in axes]) if uniform else None

    def under(self, community: Community, plan: SearchPlan) -> Self:
        """The same traits, under the parameters and other traits of another community."""
        other = copy(self)
        other.base = community
        other.plan = plan
        return other

    def including(self, x: np.ndarray) -> Self:
        """The same space, in which no unbounded trait has a finer scale than it has at `x`."""
        other = copy(self)
        other._lay_out([axis.around(value) for axis, value in zip(self.axes, x, strict=True)])
        return other

    def budget(self, *residents: Resident) -> Budget:
        return Budget.of(*(one.precision for one in residents), brief=self.plan.brief)

    def scale_at(self, x: np.ndarray) -> np.ndarray:
        if self._scale is not None:
            return self._scale
        return np.array([axis.scale(value) for axis, value in zip(self.axes, x, strict=True)])

    def offset(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The step from `x` to `y`."""
        if self._scale is not None:
            return (y - x) / self._scale
        return np.array([axis.offset(a, b) for axis, a, b in zip(self.axes, x, y, strict=True)])

    def moved(self, x: np.ndarray, step: ArrayLike) -> np.ndarray:
        """The point a step away. Each entry stops at its bounds, and shares still sum to 1."""
        return self.simplices.normalised(self.shifted(x, step))

    def shifted(self, x: np.ndarray, step: ArrayLike) -> np.ndarray:
        """Each entry a step away on its own axis, or at its bound."""
        if self._scale is not None:
            return np.clip(x + np.multiply(step, self._scale), self.low, self.high)
        steps = np.broadcast_to(step, len(x))
        return np.array([axis.moved(a, b) for axis, a, b in zip(self.axes, x, steps, strict=True)])

    def midpoint(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.moved(x, self.offset(x, y) / 2)

    def nudged(self, x: np.ndarray, entry: int, step: float) -> np.ndarray:
        """The point with one entry moved by a step, or by the least that rounding lets it."""
        least = 64 * np.spacing(abs(x[entry])) / self.axes[entry].scale(x[entry])
        steps = np.zeros(len(x))
        steps[entry] = np.copysign(max(abs(step), least), step)
        return self.moved(x, steps)

    def length_of_nudge(self, x: np.ndarray, y: np.ndarray, entry: int) -> float:
        """The step that `nudged` has taken. A share has moved by less, since the sum is kept."""
        length = self.offset(x, y)[entry]
        is_share = entry < len(self.shares) and self.shares[entry]
        return length / (1 - x[entry]) if is_share else length

    def central_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, or a few scales from the origin where there is none."""
        reach = np.where(self.bounded, np.inf, CENTRE * self.scale_at(self.origin))
        return np.maximum(self.origin - reach, self.low), np.minimum(self.origin + reach, self.high)

    def inward(self, x: np.ndarray) -> np.ndarray:
        """1 for a trait on its lower bound, −1 on its upper, and otherwise 0.

        A share has no upper bound of its own: it is 1 only because the others are on their lower.
        """
        sides = np.where(x == self.low, 1, np.where(x == self.high, -1, 0))[: len(self.order)]
        return np.maximum(sides, 0, where=self.shares, out=sides)

    def free(self, x: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The entries that are coordinates round `x`: neither `held`, nor a dependent share."""
        return ~held & ~self.simplices.dependent(x[: len(held)])

    def separations(self, x: np.ndarray) -> list[np.ndarray]:
        """The step between each two morphs of a species."""
        steps = []
        for (first, one), (second, other) in combinations(self.types.items(), 2):
            if first[0] == second[0]:
                y = x.copy()
                y[one] = x[other]
                steps.append(self.offset(x, y)[one])
        return steps

    def gaps(self, x: np.ndarray) -> np.ndarray:
        """The distance between each two morphs of a species."""
        return np.array([np.linalg.norm(step) for step in self.separations(x)])

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """A vector by trait, in the shapes that the caller used."""
        parts = {}
        used = 0
        for name in self.names:
            given = np.asarray(self.base.traits[name])
            parts[name] = np.array(vector[used : used + given.size]).reshape(given.shape)
            used += given.size
        return parts

    def gathered(self, by_entry: Mapping[str, Any]) -> dict[str, Any]:
        """What `split` gives, with the entries of each vector together."""
        return gathered(self.base.structure.vectors, by_entry)

    def community(self, x: np.ndarray) -> Community:
        return self.base.with_traits(self.split(x), self._columns)

    def describe(self, x: np.ndarray) -> str:
        return described(self.base.structure.vectors, self.split(x), listing)

    def resumed(self, found: Resident) -> Any:
        """A start on the same branch, from which a species that had died out may come back."""
        return Resumed.reintroducing(found, self.start)


def _columns(community: Community, names: list[str]) -> np.ndarray:
    """The places of these traits' morphs among the numbers of all the traits."""
    every = list(community.structure.traits)
    owners = np.repeat(every, [np.size(community.traits[name]) for name in every])
    return np.flatnonzero(np.isin(owners, names))


def listing(values: Any) -> str:
    """One number, or several in brackets, for a message."""
    text = ", ".join(f"{value + 0.0:.7g}" for value in np.ravel(values))
    return f"({text})" if np.ndim(values) else text
