"""The command `fit`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

import evodyn as ed
from evodyn._cli.common import (
    AsJson,
    ModelName,
    Outputs,
    Report,
    Seed,
    Settings,
    Tolerance,
    assigned,
    assignments,
    check_outputs,
    load,
    value_of,
    write_file,
)
from evodyn._errors import ModelError


def fit(
    model: ModelName,
    data: Annotated[
        Path,
        typer.Argument(
            metavar="DATA.csv",
            help="Columns named after parameters are conditions, and those named after traits are "
            "the values observed to have evolved.",
        ),
    ],
    free: Annotated[
        list[str],
        typer.Argument(metavar="NAME=GUESS...", help="Each free parameter, with a first guess."),
    ],
    bounds: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH", help="Keep a parameter within these. One may be empty."
        ),
    ] = None,
    errors: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[TRAIT=]SIZE",
            help="The standard error of the observations: a number, or the title of a column.",
        ),
    ] = None,
    guess: Annotated[
        list[str] | None,
        typer.Option(metavar="TRAIT=VALUE", help="Where to seek a trait, which may evolve unseen."),
    ] = None,
    out: Outputs = None,
    settings: Settings = None,
    tol: Tolerance = 1e-8,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> Report:
    """Fit parameters so that the observed traits are the evolved ones."""
    loaded = load(model, settings)
    paths = check_outputs(out)
    if any(path.exists() and data.exists() and path.samefile(data) for path in paths):
        raise ModelError(f"--out would overwrite the data in {data.name}. Choose another name.")
    limits = {k: _range(k, text) for k, text in assignments(bounds, "NAME=LOW:HIGH").items()}
    if errors and len(errors) == 1 and "=" not in errors[0]:
        sizes = value_of(errors[0])
    else:
        sizes = assigned(errors, "TRAIT=SIZE") or None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # The report has them as notes.
        result = ed.fit(
            loaded,
            data,
            assigned(free, "NAME=GUESS"),
            bounds=limits,
            errors=sizes,
            guess=assigned(guess, "TRAIT=VALUE"),
            tol=tol,
            seed=seed,
        )
    files = [file for path in paths for file in write_file(result, path)]
    fields = ("params", "stderr", "covariance", "loss", "fitted", "remarks", "notes")
    summary = {field: getattr(result, field) for field in fields} | {"files": files}
    return Report("\n".join([str(result), *(f"Wrote {file}" for file in files)]), summary)


def _range(name: str, text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise ModelError(f"--bounds takes NAME=LOW:HIGH, as in {name}=0:2, not {text!r}.") from None
    return low, high
