"""The outcomes of evolution over two parameters."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._bifurcations.boundaries import Boundaries
from evodyn._bifurcations.crossings import Crossing
from evodyn._bifurcations.diagram import dataset
from evodyn._bifurcations.grid import Lattice, Nodes
from evodyn._bifurcations.plane import Plane
from evodyn._bifurcations.ranges import Range, checked_range
from evodyn._bifurcations.work import Work
from evodyn._ecology.resident import Resident, solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ModelError
from evodyn._grids.cluster import require_client
from evodyn._grids.points import Grid
from evodyn._grids.question import Question
from evodyn._grids.store import Store
from evodyn._invasion.measuring import Effort
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._numerics.progress import progress
from evodyn._strategies.batching import run_all
from evodyn._strategies.listing import default_points, trait_names
from evodyn._strategies.readings import read_all
from evodyn._strategies.records import Reading, Unviable
from evodyn._strategies.small_values import fitted
from evodyn._strategies.trait_space import SearchPlan, TraitSpace

if TYPE_CHECKING:
    from xarray import Dataset

POINTS, MAX_POINTS = 41, 501
PROMISED = 1e-6  # of the parameters' ranges
EFFORT = Effort(2, 2)  # of the longest samples under chaos or noise
TRIAL_SHARES = 0.5, 0.13, 0.87  # of each range, at which the model is tried first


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
    ranges = _ranges(model, over, names)
    shape = _shape(points)
    plan = SearchPlan(default_points(community, names), coarse=True, effort=EFFORT)
    space = fitted(TraitSpace(community, names, start, *solver_options(tol, seed), plan))
    plane = Plane(space, ranges)
    axes = plane.values([np.arange(count) / (count - 1) for count in shape])
    values = Grid(model, axes, False, start, space.tol, space.seed)
    if client is not None:
        require_client(client)
    measure = f"the regimes of {', '.join(space.names)}"
    question = None if store is None else Question(values, measure, None)
    anchors = space.budget(*_trial(plane)).anchors
    with (
        Store(store, question) if question else nullcontext() as kept,
        progress("Regimes", 1) as report,
    ):
        work = Work(plane, kept, client, report)
        lattice = Lattice(work, shape, anchors)
        nodes = lattice.survey()
        curves = []
        if not community.system.noisy:
            curves = Boundaries(work, lattice.off_the_boundaries(), shape).follow()
    _warn(plane, nodes, curves)
    return dataset(plane, axes, nodes, curves)


def _ranges(model: Model, over: Any, evolving: list[str]) -> dict[str, Range]:
    if not isinstance(over, Mapping) or len(over) != 2:
        raise ModelError(
            f'over must name two parameters, as in {{"K": (1, 10), "d": (0, 1)}}, not {over!r}. '
            "For one, use ed.track."
        )
    ranges = {name: checked_range(model, name, given, evolving) for name, given in over.items()}
    # Two shares of one trait must leave room for each other.
    model.with_traits(**{name: max(ranges[name]) for name in ranges if name not in model.params})
    return ranges


def _shape(points: Any) -> tuple[int, int]:
    counts = list(points) if isinstance(points, tuple | list) else [points] * 2
    if len(counts) != 2:
        raise ModelError(f"points must be one number, or one for each parameter, not {points!r}.")
    return whole(counts[0], "points", 3, MAX_POINTS), whole(counts[1], "points", 3, MAX_POINTS)


def _trial(plane: Plane) -> list[Resident]:
    """A few residents. It raises for a mistake that shows wherever they are."""
    space = plane.space
    low, high = space.central_range()
    span = space.offset(low, high)
    traits = [space.origin, *(space.moved(low, share * span) for share in TRIAL_SHARES)]
    spaces = [plane.at((u, v), space.plan) for u in TRIAL_SHARES for v in TRIAL_SHARES]
    found = run_all(read_all(one, traits, [None] * len(traits)) for one in spaces)
    samples = [sample for at_place in found for sample in at_place]
    mistakes = [one.mistake for one in samples if isinstance(one, Unviable) and one.mistake]
    if len(mistakes) == len(samples):
        raise mistakes[0]
    return [one.found for one in samples if isinstance(one, Reading)]


def _warn(plane: Plane, nodes: Nodes, curves: list[list[Crossing]]) -> None:
    where = plane.describe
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
