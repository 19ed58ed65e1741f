"""The commands that ask one question: `pip` and `evolve`."""

from typing import Annotated

import numpy as np
import typer

import evodyn as ed
from evodyn._cli.common import (
    FAILURE,
    AsJson,
    ModelName,
    Outputs,
    Report,
    Seed,
    Settings,
    Tolerance,
    check_outputs,
    contents,
    load,
    resident_of,
    value_of,
    write_file,
)
from evodyn._cli.summaries import trajectory_data
from evodyn._errors import ModelError
from evodyn._model.axes import Axis
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._report import verdict
from evodyn._trajectories.outcomes import UNFINISHED

MOST_POINTS = 10_000


def pip(
    model: ModelName,
    trait: Annotated[
        str, typer.Argument(metavar="TRAIT", help="The trait that varies, or one entry, as x[2].")
    ],
    out: Outputs = None,
    span: Annotated[
        str | None,
        typer.Option("--range", metavar="FROM:TO", help="The values. By default, the bounds."),
    ] = None,
    points: Annotated[int, typer.Option(help="The number of values along each axis.")] = 101,
    branch: Annotated[
        int | None, typer.Option(help="Where a resident has several attractors, which to use.")
    ] = None,
    settings: Settings = None,
    tol: Tolerance = 1e-8,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> Report:
    """Make a pairwise-invasibility plot."""
    loaded = load(model, settings)
    low, high = _range(loaded, trait, span)
    count = whole(points, "--points", 2, MOST_POINTS)
    values = Axis.of(loaded._entries[trait]).spaced(low, high, count)
    paths = check_outputs(out)
    result = ed.pairwise_invasibility(loaded, trait, values, tol=tol, seed=seed, branch=branch)
    files = [file for path in paths for file in write_file(result, path)]
    lines = [f"Wrote {file}" for file in files] or ["To keep the plot, add --out pip.png."]
    data = {"trait": trait, "files": files, "data": contents(result)}
    return Report("\n".join([verdict.residents(result), *lines]), data)


def _range(model: Model, trait: str, span: str | None) -> tuple[float, float]:
    model._structure.owner(trait)
    if span is None:
        if not np.isfinite(bounds := model._entries[trait].bounds).all():
            raise ModelError(f"Trait {trait!r} has no finite bounds. Give --range FROM:TO.")
        return bounds
    try:
        low, high = map(float, span.split(":"))
    except ValueError:
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise ModelError(f"--range takes FROM:TO with FROM below TO, as in 0:0.5, not {span!r}.")
    return low, high


def evolve(
    model: ModelName,
    traits: Annotated[
        list[str],
        typer.Argument(
            metavar="TRAIT=VALUE...",
            help="Where each evolving trait starts. A bare name starts at its default, and "
            "x=-0.4,0.4 is two morphs, or the entries of a vector.",
        ),
    ],
    out: Outputs = None,
    until: Annotated[
        float | None, typer.Option(help="The time to stop. By default, when the outcome is clear.")
    ] = None,
    rate: Annotated[
        str, typer.Option(help="The rate of mutation: a number, or a covariance matrix.")
    ] = "1",
    density_weighted: Annotated[
        bool, typer.Option(help="Whether a morph evolves in proportion to its density.")
    ] = True,
    branching: Annotated[
        bool, typer.Option("--branching", help="Split at branching points.")
    ] = False,
    max_morphs: Annotated[int, typer.Option(help="The most morphs that branching may make.")] = 8,
    settings: Settings = None,
    tol: Tolerance = 1e-8,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> Report:
    """Follow traits under the canonical equation."""
    loaded = load(model, settings)
    resident = resident_of(loaded, traits)
    paths = check_outputs(out)
    result = ed.evolve(
        loaded,
        resident,
        until=until,
        rate=value_of(rate),
        density_weighted=density_weighted,
        branching=branching,
        max_morphs=max_morphs,
        tol=tol,
        seed=seed,
    )
    files = [file for path in paths for file in write_file(result, path)]
    data = trajectory_data(result) | {"files": files, "data": contents(result)}
    story = verdict.paragraph(verdict.branchings(result), verdict.events(result), data["reason"])
    lines = [story, *(f"Wrote {file}" for file in files)]
    return Report("\n".join(lines), data, FAILURE if data["outcome"] in UNFINISHED else 0)
