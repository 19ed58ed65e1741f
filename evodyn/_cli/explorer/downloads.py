"""A view's figures and data as files, and the commands that make them again."""

import json
import shlex
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from evodyn._cli.analyze import TOLERANCE
from evodyn._cli.common import _build_options, assignments, write_file
from evodyn._cli.explorer import results
from evodyn._cli.explorer.versions import ModelFile
from evodyn._cli.explorer.view import View
from evodyn._errors import ModelError
from evodyn._numerics.identity import digest_of


def file_of(view: View, result: str, suffix: str) -> bytes:
    """The figure or the data of "pip", "dynamics" or "trajectory"."""
    options: dict[str, Any] = {}
    if result == "pip" and suffix not in ("csv", "nc"):
        found = results.strategies(view)
        options["strategies"] = [one for one in found if results.is_on_plot(view, one)]
    make = {
        "pip": results.invasibility,
        "dynamics": results.dynamics,
        "trajectory": results.trajectory,
    }[result]
    with TemporaryDirectory() as folder:
        return write_file(make(view), Path(folder, f"{result}.{suffix}"), **options)[0].read_bytes()


def commands(view: View, saved_as: str) -> dict[str, Any]:
    """The `lines` that give this view's verdict, figures and data, and open it again.

    Equations that are not the file's are read from their download, which is `saved_as`.
    """
    if view.revision is not None:
        view.file.require_unedited(view.revision)
        return {"lines": _lines(view, view.file.name, _python_settings(view))}
    if view.file.holds(str(view.equations)):
        return {"lines": _lines(view, view.file.name, _settings(_moved(view)))}
    text = f"These read {saved_as}. Download it from Equations, into the folder where you run them."
    return {"lines": _lines(view, saved_as, []), "text": text}


def script(view: View, saved_as: str) -> bytes:
    """The commands as a file."""
    if view.revision is not None:
        view.file.require(view.revision)
    return "".join(f"{line}\n" for line in commands(view, saved_as)["lines"]).encode()


def _lines(view: View, model: str, settings: list[str]) -> list[str]:
    shared = [word for setting in settings for word in ("--set", setting)]
    if view.tol != TOLERANCE:
        shared += ["--tol", repr(view.tol)]
    if view.seed != 0:
        shared += ["--seed", str(view.seed)]

    def line(command: str, *options: str) -> str:
        names = [model]
        if view.trait is not None:
            names.append(view.evolving() if command in ("analyze", "evolve") else view.trait)
        words = [*names, *shared, *options]
        if any(name.startswith("-") for name in names):
            words = [*shared, *options, "--", *names]
        return shlex.join(["evodyn", command, *words])

    if view.trait is None:
        return [line("analyze"), line("explore")]
    span = "--range={!r}:{!r}".format(*map(float, view.limits()))
    points = f"--points={results.budget(view).plot_points}"
    return [
        line("analyze"),
        line("pip", span, points, "--out", "pip.png", "--out", "pip.csv"),
        line("evolve", "--out", "trajectory.png", "--out", "trajectory.csv"),
        line("explore", span),
    ]


def _moved(view: View) -> dict[str, str]:
    return {name: json.dumps(value.tolist()) for name, value in view.changed().items()}


def _settings(values: dict[str, str]) -> list[str]:
    return [f"{name}={text}" for name, text in values.items()]


def _python_settings(view: View) -> list[str]:
    """--set gives a name to build() if that takes it, and build() may do more than the slider."""
    moved = _moved(view)
    settings = _settings(assignments(view.file.settings) | moved)
    if rebuilt := [name for name in moved if name in _options(view.file, view.revision)]:
        built = view.file._replace(settings=tuple(settings)).load()
        if digest_of(built) != digest_of(view.moved(view.file.load())):
            raise ModelError(
                f"No command gives this view: --set {rebuilt[0]} goes to build(), which changes "
                "more than the slider does. Give that option of build() a name of its own."
            )
    return settings


@lru_cache(maxsize=4)
def _options(file: ModelFile, revision: str | None) -> list[str]:
    return _build_options(file.name)[0]
