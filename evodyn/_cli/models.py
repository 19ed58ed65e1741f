"""The commands about models themselves: `models`, `new` and `check`."""

import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

import evodyn as ed
from evodyn._cli.common import AsJson, ModelName, Report, Settings, load, prepare_folder
from evodyn._errors import ModelError
from evodyn._model.loading import is_text, shipped_models, summary_of


def models(as_json: AsJson = False) -> Report:
    """List the shipped models."""
    found = [
        {"name": name, "summary": summary_of(path), "path": path}
        for name, path in shipped_models().items()
    ]
    width = max(len(one["name"]) for one in found)
    return Report("\n".join(f"{one['name']:{width}}  {one['summary']}" for one in found), found)


def new(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The file to make: .txt for equations, or .py.")
    ],
    as_json: AsJson = False,
) -> Report:
    """Write a commented model that runs. It never overwrites a file."""
    path = file.expanduser()
    if path.is_dir() or not (is_text(path) or path.suffix in ("", ".py")):
        raise ModelError(
            "A model is a text file or a Python file, such as my_model.txt or my_model.py, not "
            f"{str(file)!r}."
        )
    path = path if is_text(path) else path.with_suffix(".py")
    template = "template.txt" if is_text(path) else "template.py.txt"
    prepare_folder(path.parent)
    try:
        with path.open("xb") as target:
            target.write(files("evodyn._cli").joinpath(template).read_bytes())
    except FileExistsError:
        raise ModelError(f"{path} exists already. Choose another name, or remove it.") from None
    name = shlex.quote(str(path))
    text = f"Wrote {path}. Edit it, and then run:\n  evodyn check {name}\n  evodyn analyze {name}"
    return Report(text, {"files": [path]})


def check(model: ModelName, settings: Settings = None, as_json: AsJson = False) -> Report:
    """Find mistakes in a model before a long run."""
    findings = ed.check(load(model, settings))
    return Report(findings, {"ok": True, "report": findings, "notes": findings.notes})
