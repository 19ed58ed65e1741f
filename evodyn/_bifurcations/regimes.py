"""The outcomes of evolution over two parameters."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.resident import solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ModelError
from evodyn._grids.cluster import require_client
from evodyn._grids.points import Grid
from evodyn._grids.question import Question
from evodyn._grids.store import Store
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._numerics.progress import progress
from evodyn._regimes.curves import Boundaries
from evodyn._regimes.dataset import dataset
from evodyn._regimes.grid import Nodes, off_the_boundaries, survey_nodes
from evodyn._regimes.plane import Plane, Read
from evodyn._regimes.records import Crossing
from evodyn._regimes.work import Work
from evodyn._strategies.census import trait_names
from evodyn._strategies.trait_space import TraitSpace
from evodyn._tracking.track import _range

if TYPE_CHECKING:
    from xarray import Dataset

POINTS, MAX_POINTS = 41, 501
PROMISED = 1e-6  # of the parameters' ranges


@progress("Regimes")
def regimes(
    model: Model,
    traits: str | Sequence[str],
    over: Mapping[str, Any],
    *,
    points: int | Sequence[int] = POINTS,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
) -> "Dataset":
    """The singular strategies over `{a: (from, to), b: (from, to)}`, and where they change.

    `regime` joins the strategies' labels with "+" at each node of a grid, which has `points` values
    of both parameters, or a number for each. `boundary_kind` names each curve between regions as
    `ed.track` names its events. `boundary_<a>` and `boundary_<b>` are its points, padded with NaN,
    and good to 1e-6 of the ranges. Under chaos or noise there is only the grid, where `undecided`
    marks the nodes that the error bars leave open.

    `store` is a folder that keeps finished work, so that the same call resumes. `client` is a
    dask.distributed Client to run on. No number depends on these two.
    """
    community = Community.of(model, None)
    names = trait_names(community, traits)
    ranges, shape = _ranges(model, over, names), _shape(points)
    plane = Plane(TraitSpace(community, names, start, *solver_options(tol, seed)), ranges)
    axes = plane.values([np.arange(count) / (count - 1) for count in shape])
    grid = Grid(model, axes, False, start, plane.tol, plane.seed)
    if client is not None:
        require_client(client)
    measure = f"the regimes of {', '.join(plane.names)}"
    question = None if store is None else Question(grid, measure, None)
    _check_rules(plane)
    with (
        Store(store, question) if question else nullcontext() as kept,
        progress("Regimes", 1) as report,
    ):
        work, curves = Work(plane, kept, client, report), []
        nodes = survey_nodes(work, shape)
        if not community.system.noisy:
            curves = Boundaries(work, off_the_boundaries(work, nodes, shape), shape).follow()
    _warn(plane, nodes, curves)
    return dataset(plane, axes, nodes, curves)


def _ranges(model: Model, over: Any, evolving: list[str]) -> dict[str, tuple[float, float]]:
    if not isinstance(over, Mapping) or len(over) != 2:
        raise ModelError(
            f'over must name two parameters, as in {{"K": (1, 10), "d": (0, 1)}}, not {over!r}. '
            "For one, use ed.track."
        )
    return dict(
        _range(model, {name: given}, dict.fromkeys(evolving)) for name, given in over.items()
    )


def _shape(points: Any) -> tuple[int, int]:
    counts = list(points) if isinstance(points, tuple | list) else [points] * 2
    if len(counts) != 2:
        raise ModelError(f"points must be one number, or one for each parameter, not {points!r}.")
    return whole(counts[0], "points", 3, MAX_POINTS), whole(counts[1], "points", 3, MAX_POINTS)


def _check_rules(plane: Plane) -> None:
    """Raise for a mistake in the model that shows wherever it is tried, before the long work."""
    shares = 0.5, 0.13, 0.87
    sites = [plane.site((u, v)) for u in shares for v in shares]
    first, last = plane.searched
    traits = [plane.origin, *(first + share * (last - first) for share in shares)]
    mistake = None
    for site in sites:
        readings = plane.answer([Read(site, x, None, False) for x in traits])
        mistakes = [getattr(reading, "mistake", None) for reading in readings]
        if not all(mistakes):
            return
        mistake = mistake or mistakes[0]
    if mistake:
        raise mistake


def _warn(plane: Plane, nodes: Nodes, curves: list[list[Crossing]]) -> None:
    def where(place: Any) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in plane.values(place).items())

    if open_ := [one for one in nodes.values() if one.undecided]:
        warnings.warn(
            f"{len(open_):,} of {len(nodes):,} points are undecided. The first is at "
            f"{where(open_[0].place)}. {open_[0].reason}",
            RuntimeWarning,
            stacklevel=4,
        )
    if vague := [one for curve in curves for one in curve if one.error > PROMISED]:
        worst = max(vague, key=lambda one: one.error)
        warnings.warn(
            f"{len(vague):,} points of the boundaries are not located to {PROMISED:g} of the "
            f"ranges. The worst, at {where(worst.place)}, is within {worst.error:.1g}: see "
            "boundary_error.",
            RuntimeWarning,
            stacklevel=4,
        )
