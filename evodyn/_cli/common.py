"""What the commands share: their options, loading a model, writing results, and exit codes.

A command is a function that takes `as_json: AsJson` and returns a `Report`. `app` wraps it in
`command`, which prints the report and turns errors into exit codes.
"""

import ast
import json
import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import redirect_stdout
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import typer

import evodyn as ed
from evodyn._errors import EvodynError, ModelError, unknown_name
from evodyn._files.tables import write_csv
from evodyn._model.loading import build_options, load_model
from evodyn._model.model import Model
from evodyn._numerics.atomic import replacing

if TYPE_CHECKING:
    from xarray import Dataset

FIGURES = (".png", ".pdf", ".svg")
FORMATS = (*FIGURES, ".nc", ".csv")
MISTAKE, FAILURE = 2, 1

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A shipped model's name, or a .txt or .py file.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Set a parameter, a trait's default or an option of build(). An array is 1,0.5.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Outputs = Annotated[
    list[Path] | None,
    typer.Option(
        "--out", "-o", metavar="FILE", help=f"Write a {', '.join(FORMATS)} file. May be repeated."
    ),
]
Seed = Annotated[int, typer.Option(help="The seed of the ensemble, under chaos or noise.")]
Tolerance = Annotated[float, typer.Option(help="The relative tolerance of the solvers.")]


class Report(NamedTuple):
    """What a command has to say, in words and as data, and its exit code."""

    text: str
    data: Any
    code: int = 0


def command(function: Callable[..., Report]) -> Callable[..., None]:
    """`function` as a command that prints its report, and fails without a traceback."""

    @wraps(function)
    def run(**arguments: Any) -> None:
        try:
            # Whatever a user's model prints must not get into the JSON.
            with redirect_stdout(sys.stderr):
                report = function(**arguments)
        except (EvodynError, OSError) as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(
                MISTAKE if isinstance(error, ModelError | OSError) else FAILURE
            ) from None
        typer.echo(json_text(report.data) if arguments.get("as_json") else report.text)
        raise typer.Exit(report.code)

    return run


def json_text(data: Any) -> str:
    """Strict JSON: arrays become lists, and NaN and infinities become null."""

    def strict(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        if hasattr(value, "__array__"):
            return strict(np.asarray(value).tolist())
        if isinstance(value, float) and not math.isfinite(value):
            return None
        return str(value) if isinstance(value, Path) else value

    return json.dumps(strict(data), indent=2, allow_nan=False)


def assignments(items: Iterable[str] | None, form: str = "NAME=VALUE") -> dict[str, str]:
    """Arguments such as K=10, as {name: text}. `form` shows the user what was expected."""
    found: dict[str, str] = {}
    for item in items or ():
        name, _, text = (part.strip() for part in item.partition("="))
        if not name or not text:
            raise ModelError(f"Expected {form}, with no spaces round the =, but got {item!r}.")
        if name in found:
            raise ModelError(f"{name!r} is given twice. Give it once.")
        found[name] = text
    return found


def value_of(text: str) -> Any:
    """What `text` spells: a number, a list such as 1,0.5 or [[0,1],[1,0]], or else itself."""
    for read in (int, float, json.loads, ast.literal_eval):
        try:
            value = read(text)
        except (ValueError, SyntaxError, TypeError):
            continue
        return list(value) if isinstance(value, tuple) else value
    try:
        return [float(part) for part in text.strip("[]()").split(",")]
    except ValueError:
        return text


def assigned(items: Iterable[str] | None, form: str = "NAME=VALUE") -> dict[str, Any]:
    """Arguments such as K=10, as {name: value}."""
    return {name: value_of(text) for name, text in assignments(items, form).items()}


def resident_of(model: Model, traits: Sequence[str]) -> dict[str, Any]:
    """Arguments TRAIT=VALUE as a resident. A bare name has its default."""
    bare = [item for item in traits if "=" not in item]
    given = assigned([item for item in traits if "=" in item], "TRAIT=VALUE")
    return defaults_of(model, bare) | given


def defaults_of(model: Model, names: Sequence[str]) -> dict[str, Any]:
    """The defaults of these traits, or entries of vectors."""
    defaults = model._defaults | {name: trait.default for name, trait in model.traits.items()}
    for name in (name for name in names if name not in defaults):
        model._structure.owner(name)
    return {name: defaults[name] for name in names}


def load(name: str, settings: Sequence[str] | None) -> Model:
    """The model that MODEL names, with every --set applied."""
    values = assigned(settings)
    named, open_ended = _build_options(name) if values else ([], False)
    options = {key: values.pop(key) for key in named if key in values}
    model = load_model(name, **options)
    known = [*model.params, *model.traits, *model._defaults]
    if others := {key: values.pop(key) for key in list(values) if key not in known}:
        if not open_ended:
            raise unknown_name("parameter, trait or option", next(iter(others)), [*known, *named])
        model = load_model(name, **options, **others)
    traits = {key: values.pop(key) for key in list(values) if key not in model.params}
    return model.with_params(**values).with_traits(**traits)


def _build_options(name: str) -> tuple[list[str], bool]:
    """The options that a model file's build() names, and whether it takes any others."""
    options = build_options(name)
    named = [one.name for one in options if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
    return named, any(one.kind == one.VAR_KEYWORD for one in options)


def prepare_folder(folder: Path) -> None:
    """Make `folder`, or raise if nothing can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise ModelError(f"The folder {str(folder)!r} cannot be made: {cause}.") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise ModelError(f"The folder {str(folder)!r} cannot be written to. Choose another.")


def check_outputs(paths: Sequence[Path] | None, formats: Sequence[str] = FORMATS) -> list[Path]:
    """The files of --out, checked before the long work begins."""
    checked = [path.expanduser() for path in paths or ()]
    for path in checked:
        if path.is_dir():
            raise ModelError(f"{str(path)!r} is a folder. Give --out the name of a file.")
        if path.suffix.lower() not in formats:
            raise ModelError(
                f"The format of {path.name!r} is not known. End its name in {', '.join(formats)}."
            )
        prepare_folder(path.parent)
        if path.exists() and not os.access(path, os.W_OK):
            raise ModelError(f"The file {str(path)!r} cannot be written to. Choose another.")
    return checked


def write(result: Any, paths: Sequence[Path], **plot_options: Any) -> list[str]:
    """Write a result to each file, in the format of its suffix. Returns a sentence for each."""
    return [f"Wrote {one}" for path in paths for one in write_file(result, path, **plot_options)]


def write_file(result: Any, path: Path, **plot_options: Any) -> list[Path]:
    """Write a result in the format of the path's suffix, and return the files that this made."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        return write_csv(result, path)
    if suffix == ".nc":
        ed.save(result, path)
        return [path]
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = ed.plot(result, **plot_options)
    with replacing(path) as file:
        figure.savefig(file, format=suffix[1:], dpi=200, bbox_inches="tight")
    plt.close(figure)
    return [path]


def contents(dataset: "Dataset") -> dict[str, Any]:
    """A Dataset's coordinates and variables as arrays, by name."""
    return {str(name): array.values for name, array in dataset.variables.items()}
