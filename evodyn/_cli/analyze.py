"""The `analyze` command."""

from pathlib import Path
from typing import Annotated

import typer

from evodyn._cli.analysis import Analysis
from evodyn._cli.common import (
    FAILURE,
    MISTAKE,
    AsJson,
    ModelName,
    Report,
    Seed,
    Settings,
    Tolerance,
    json_text,
    load,
    prepare_folder,
)
from evodyn._cli.questions import MOST_POINTS
from evodyn._ecology.resident import solver_options
from evodyn._errors import ModelError
from evodyn._model.values import whole
from evodyn._numerics.atomic import replacing
from evodyn._trajectories.morphs import MOST_MORPHS


def analyze(
    model: ModelName,
    traits: Annotated[
        list[str] | None,
        typer.Argument(metavar="[TRAIT]...", help="The traits that evolve. By default, all."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="DIR", help="The folder for the results.  [default: out/MODEL]"
        ),
    ] = None,
    points: Annotated[
        int | None,
        typer.Option(help="Values along each axis of a plot.  [default: 101; 41 if sampled]"),
    ] = None,
    max_morphs: Annotated[int, typer.Option(help="The most morphs to follow in a species.")] = 4,
    thorough: Annotated[
        bool,
        typer.Option("--thorough", help="Search several traits fully, however long it takes."),
    ] = False,
    settings: Settings = None,
    tol: Tolerance = 1e-8,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> Report:
    """Say what evolves and whether it is stable, with figures and data."""
    loaded = load(model, settings)
    for name in traits or ():
        if "=" in name and name not in loaded.traits:
            raise ModelError(f"TRAIT is only a name. To give it a value, add --set {name}.")
        loaded._structure.owner(name)
    names = [name for name in loaded.traits if not traits or name in traits]
    tol, seed = solver_options(tol, seed)
    points = None if points is None else whole(points, "--points", 2, MOST_POINTS)
    max_morphs = whole(max_morphs, "--max-morphs", 1, MOST_MORPHS)
    folder = Path("out", Path(model).stem) if out is None else out.expanduser()
    prepare_folder(folder)
    solver = {"tol": tol, "seed": seed}
    analysis = Analysis(loaded, names, folder, solver, points, max_morphs, thorough)
    analysis.run()
    files = [*analysis.files, folder / "verdict.txt", folder / "verdict.json"]
    text = analysis.text()
    data = {"model": model, "traits": names, "params": loaded.params, **analysis.data}
    data |= {**solver, "text": text, "files": files}
    for path, content in zip(files[-2:], (text, json_text(data)), strict=True):
        with replacing(path) as file:
            file.write(f"{content}\n".encode())
    mistaken = any(isinstance(error, ModelError) for error in analysis.errors)
    return Report(
        f"{text}\n\nWrote to {folder}: {', '.join(file.name for file in files)}",
        data,
        MISTAKE if mistaken else FAILURE if analysis.errors else 0,
    )
