"""Every singular strategy within the bounds of the named traits."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from evodyn._display import Displayed
from evodyn._ecology.resident import solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ConvergenceError, ModelError
from evodyn._invasion.selection import Selection
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._numerics.progress import progress
from evodyn._strategies.broyden import iterate, sharpened
from evodyn._strategies.scan import Notes, read_all, scan, searched_range
from evodyn._strategies.strategy import Strategy
from evodyn._strategies.trait_space import Rest, TraitSpace

POINTS, MAX_POINTS = 41, 100_000
MANY_CLASSES = 40  # beyond which the default scan is coarser, since a resident costs their cube


class Strategies(list[Strategy], Displayed):
    """A list of strategies, whose `notes` say what else the search met, such as an extinction."""

    def __init__(self, strategies: Iterable[Strategy] = (), notes: Iterable[str] = ()) -> None:
        super().__init__(strategies)
        self.notes = tuple(dict.fromkeys(notes))

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])


@progress("Singular strategies")
def singular_strategies(
    model: Model,
    traits: str | Sequence[str],
    *,
    points: int = POINTS,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
) -> Strategies:
    """All the singular strategies that it finds with one morph per species, in order of value.

    One trait is scanned at `points` values, more closely near its bounds and wherever the gradient
    might reach zero unseen. The default falls to 9 as a species' classes go from 40 to 180.
    Several traits are solved from about `points` starts, faces and corners included. The list's
    `notes` name what is no strategy, such as a jump. A warning says where the search could not
    look.
    """
    community = Community.of(model, None)
    names = trait_names(community, traits)
    count = whole(points, "points", 3, MAX_POINTS)
    if count == POINTS and len(names) == 1:
        count = int(np.clip(POINTS * MANY_CLASSES / max(community.system.classes), 9, POINTS))
    space, notes = TraitSpace(community, names, start, *solver_options(tol, seed)), Notes()
    strategies = []
    for rest in (scan if len(space.order) == 1 else _from_many_starts)(space, count, notes):
        try:
            strategies.append(Strategy(space, sharpened(space, rest)))
        except ConvergenceError as failure:
            notes.doubts.append(str(failure))
    if notes.doubts:
        warnings.warn(" ".join(dict.fromkeys(notes.doubts)), RuntimeWarning, stacklevel=2)
    if not strategies:
        notes.facts.insert(0, f"No singular strategy was found in {' and '.join(space.names)}.")
    # Rounding must not decide the order of strategies that share a value.
    strategies.sort(key=lambda one: tuple(np.round(one._rest.reading.x / space.scale, 9)))
    return Strategies(strategies, notes.facts + notes.doubts)


def trait_names(community: Community, traits: Any) -> list[str]:
    """A user's name or names of evolving traits, checked."""
    names = [traits] if isinstance(traits, str) else traits
    if not isinstance(names, Iterable) or not (names := list(names)):
        raise ModelError(f"traits must be the name of a trait, or a list of names, not {traits!r}.")
    for name in names:
        if not isinstance(name, str):
            raise ModelError(f"traits must be names, such as 'x', not {name!r}.")
        community.structure.owner(name)
    return names


def _starts(space: TraitSpace, count: int) -> np.ndarray:
    """The model's defaults, a lattice with the faces and corners, and points between its nodes."""
    size, (low, high) = len(space.order), searched_range(space)
    side = max(round(count ** (1 / size)), 2)
    rng = np.random.default_rng(0)
    if side**size <= 4 * count:
        lattice = np.array(list(product(np.linspace(0, 1, side), repeat=size)))
    else:
        lattice = rng.integers(0, 2, (count, size))
    shares = np.vstack([lattice, rng.uniform(size=(count // 3, size))])
    return np.vstack([space.origin, np.where(shares == 1, high, low + shares * (high - low))])


def _from_many_starts(space: TraitSpace, count: int, notes: Notes) -> list[Rest]:
    starts = read_all(space, _starts(space, count))
    viable = [one for one in starts if isinstance(one, Selection)]
    unsettled = sum(not isinstance(one, Selection) and one.cause == "unresolved" for one in starts)
    if len(viable) < len(starts):
        (notes.doubts if unsettled else notes.facts).append(
            f"At {len(starts) - len(viable)} of {len(starts)} starting points the residents do not "
            "persist or do not settle, so a strategy near those may be missed."
        )

    def solve(job: tuple[Selection, bool]) -> Rest | None:
        try:
            return iterate(space, *job)
        except ConvergenceError:
            return None

    cheap = all(one.found.precision.cheap for one in viable)
    jobs = [(one, False) for one in viable] + [(one, True) for one in viable[:: 1 if cheap else 5]]
    rests: list[Rest] = []
    families: set[tuple[float, ...]] = set()
    for _ in range(3):
        found, jobs = list(map(solve, jobs)), []
        for rest in filter(None, found):
            same = 0.03 if rest.reading.precision.random else max(1e-5, 10 * space.tol)
            if any(
                (np.abs(rest.reading.x - r.reading.x) <= same * space.scale).all() for r in rests
            ):
                continue
            neighbours = _along_weakest(space, rest)
            face = tuple(space.inward(rest.reading.x))
            if any(_rests_too(space, rest, other) for other in neighbours):
                if face in families:
                    continue
                families.add(face)
                notes.facts.append(
                    f"The strategy at {space.describe(rest.reading.x)} stands for a continuum of "
                    "singular strategies."
                )
            else:
                jobs += [(other, False) for other in neighbours + _halfway(space, rest, rests)]
            rests.append(rest)
    return rests


def _halfway(space: TraitSpace, rest: Rest, others: list[Rest]) -> list[Selection]:
    """Residents midway to the nearest strategies on the same face, where a saddle would lie."""
    x, readings = rest.reading.x, []
    ends = [r.reading.x for r in others if (space.inward(r.reading.x) == space.inward(x)).all()]
    for end in sorted(ends, key=lambda end: np.abs((end - x) / space.scale).sum())[:2]:
        with suppress(ConvergenceError):
            readings.append(space.read((x + end) / 2, rest.reading))
    return readings


def _along_weakest(space: TraitSpace, rest: Rest) -> list[Selection]:
    """Residents in the direction in which the gradient changes least, where a twin would lie."""
    free, readings = np.flatnonzero(~rest.held), []
    try:
        block = space.differences(rest.reading, free)[np.ix_(free, free)] * space.scale[free, None]
        for share in (0.03, -0.03) if len(free) else ():
            x = rest.reading.x.copy()
            x[free] += share * np.linalg.svd(block)[2][-1] * space.scale[free]
            readings.append(space.read(x, rest.reading))
    except ConvergenceError:
        pass
    return readings


def _rests_too(space: TraitSpace, rest: Rest, other: Selection) -> bool:
    """Whether selection also stops right beside `other`, which lies some way from `rest`."""
    if other.precision.random:
        return False
    try:
        x = iterate(space, other, False).reading.x
    except ConvergenceError:
        return False
    moved, apart = (np.abs((other.x - y) / space.scale).max() for y in (x, rest.reading.x))
    return bool(moved < 0.05 * apart)
