"""Every singular strategy within the bounds of the named traits."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from evodyn._display import Displayed
from evodyn._ecology.resident import solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ModelError
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._model.vectors import evolving_entries
from evodyn._numerics.progress import progress
from evodyn._strategies.batching import run
from evodyn._strategies.records import Findings
from evodyn._strategies.search import find_all
from evodyn._strategies.small_values import fitted
from evodyn._strategies.strategy import Strategy
from evodyn._strategies.trait_space import POINTS, SearchPlan, TraitSpace

FEWEST_POINTS = 9
MAX_POINTS = 100_000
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
    plan = SearchPlan(default_points(community, names) if count == POINTS else count)
    space = fitted(TraitSpace(community, names, start, *solver_options(tol, seed), plan))
    found = run(find_all(space))
    if mistake := found.mistake:
        raise mistake
    facts, doubts = found.notes.facts, found.notes.doubts
    if doubts:
        warnings.warn(" ".join(dict.fromkeys(doubts)), RuntimeWarning, stacklevel=2)
    if not found.rests:
        facts.insert(0, f"No singular strategy was found. {where_it_looked(space, found)}")
    return Strategies((Strategy(space, rest) for rest in found.rests), facts + doubts)


def default_points(community: Community, names: list[str]) -> int:
    if len(names) > 1:
        return POINTS
    affordable = POINTS * MANY_CLASSES / max(community.system.classes)
    return int(np.clip(affordable, FEWEST_POINTS, POINTS))


def where_it_looked(space: TraitSpace, found: Findings) -> str:
    points = np.array([x for x, _ in found.samples])
    tried = space.gathered(dict(zip(space.names, points.T, strict=True)))
    words = " and ".join(f"{name} from {x.min():.6g} to {x.max():.6g}" for name, x in tried.items())
    return f"The search tried {len(points)} residents, with {words}."


def trait_names(community: Community, traits: Any) -> list[str]:
    """A user's name or names of evolving traits, checked."""
    names = [traits] if isinstance(traits, str) else traits
    if not isinstance(names, Iterable) or not (names := list(names)):
        raise ModelError(f"traits must be the name of a trait, or a list of names, not {traits!r}.")
    for name in names:
        if not isinstance(name, str):
            raise ModelError(f"traits must be names, such as 'x', not {name!r}.")
    names = evolving_entries(community.structure.vectors, names)
    for name in names:
        community.structure.owner(name)
    return names
