"""The `analyze` command."""

import shlex
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

import evodyn as ed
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
from evodyn._model.community import Community
from evodyn._model.loading import _find, source_of
from evodyn._model.values import whole
from evodyn._model.vectors import gathered_names
from evodyn._numerics.atomic import replacing
from evodyn._report.page import page
from evodyn._strategies.listing import trait_names
from evodyn._trajectories.morphs import MOST_MORPHS

MORPHS, TOLERANCE = 4, 1e-8
_DEFAULTS = {"--thorough": False, "--max-morphs": MORPHS, "--tol": TOLERANCE, "--seed": 0}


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
    max_morphs: Annotated[
        int, typer.Option(help="The most morphs to follow in a species.")
    ] = MORPHS,
    thorough: Annotated[
        bool,
        typer.Option("--thorough", help="Search fully, however long it takes."),
    ] = False,
    settings: Settings = None,
    tol: Tolerance = TOLERANCE,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> Report:
    """Say what evolves and whether it is stable, with a report, figures and data."""
    loaded = load(model, settings)
    for name in traits or ():
        if "=" in name and name not in loaded.traits:
            raise ModelError(f"TRAIT is only a name. To give it a value, add --set {name}.")
    named = trait_names(Community.of(loaded, None), traits) if traits else loaded._defaults
    names = gathered_names(loaded._structure.vectors, (x for x in loaded._defaults if x in named))
    tol, seed = solver_options(tol, seed)
    points = None if points is None else whole(points, "--points", 2, MOST_POINTS)
    max_morphs = whole(max_morphs, "--max-morphs", 1, MOST_MORPHS)
    folder = Path("out", Path(model).stem) if out is None else out.expanduser()
    prepare_folder(folder)
    solver = {"tol": tol, "seed": seed}
    analysis = Analysis(loaded, names, folder, solver, points, max_morphs, thorough)
    model_file = _find(model)
    # It is read before a long run, in which it may change.
    source = loaded.equations or source_of(model_file).content
    analysis.run()
    options: dict[str, Any] = {"--out": out, "--points": points, "--thorough": thorough}
    options |= {"--max-morphs": max_morphs, "--tol": tol, "--seed": seed}
    command = _command([model, *(traits or ())], settings or [], options)
    by = f"By evodyn {ed.__version__} and JAX {jax.__version__}, with tol {tol:g} and seed {seed}."
    analysis.write_report(partial(page, model_file.name, loaded, source, command=command, by=by))
    files = [*analysis.files, folder / "verdict.txt", folder / "verdict.json"]
    text = analysis.text()
    data = {"model": model, "traits": names, "params": loaded.params, **analysis.data}
    data |= {**solver, "text": text, "files": files}
    for path, content in zip(files[-2:], (text, json_text(data)), strict=True):
        with replacing(path) as file:
            file.write(f"{content}\n".encode())
    code = FAILURE if analysis.errors else 0
    if any(isinstance(error, ModelError) for error in analysis.errors):
        code = MISTAKE
    return Report(
        f"{text}\n\nWrote to {folder}: {', '.join(file.name for file in files)}",
        data,
        code,
    )


def _command(arguments: list[str], settings: list[str], options: dict[str, Any]) -> str:
    """The command as a shell takes it, with the options that are not at their defaults."""
    words = [word for setting in settings for word in ("--set", setting)]
    for flag, value in options.items():
        if value != _DEFAULTS.get(flag):
            words += [flag] if value is True else [flag, str(value)]
    dashed = any(argument.startswith("-") for argument in arguments)
    words = [*words, "--", *arguments] if dashed else [*arguments, *words]
    return shlex.join(["evodyn", "analyze", *words])
