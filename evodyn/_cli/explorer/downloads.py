"""A view's figures and data as files, and the commands that make them again."""

import json
import re
import shlex
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from evodyn._cli.common import assignments, write_file
from evodyn._cli.explorer import results
from evodyn._cli.explorer.view import View


def file_of(view: View, result: str, suffix: str) -> bytes:
    """The figure or the data of "pip", "dynamics" or "trajectory"."""
    options: dict[str, Any] = {}
    if result == "pip" and suffix not in ("csv", "nc"):
        options["strategies"] = results.strategies(view)
    make = {
        "pip": results.invasibility,
        "dynamics": results.dynamics,
        "trajectory": results.trajectory,
    }[result]
    with TemporaryDirectory() as folder:
        return write_file(make(view), Path(folder, f"{result}.{suffix}"), **options)[0].read_bytes()


def edited_name(view: View) -> str:
    """The name under which edited equations are saved, so that they replace no original."""
    return re.sub(r"[^\w-]", "_", Path(view.name).stem) + "_edited.txt"


def commands(view: View, edited: bool) -> dict[str, str]:
    """The command that opens this view again, and those that write its figures and data."""
    values = assignments(view.settings)
    values |= {name: json.dumps(value.tolist()) for name, value in view.changed().items()}
    shared = [word for name, text in values.items() for word in ("--set", f"{name}={text}")]
    shared += ["--tol", repr(view.tol)] * (view.tol != 1e-8)
    shared += ["--seed", str(view.seed)] * (view.seed != 0)
    names = [edited_name(view) if edited else view.name]
    names += [] if view.trait is None else [view.trait]

    def line(command: str, *options: str) -> str:
        words = [*names, *shared, *options]
        if any(name.startswith("-") for name in names):
            words = [*shared, *options, "--", *names]
        return shlex.join(["evodyn", command, *words])

    if view.trait is None:
        return {"explore": line("explore")}
    span = "--range={!r}:{!r}".format(*map(float, view.limits()))
    points = f"--points={results.points(view)}"
    return {
        "pip": line("pip", span, points, "--out", "pip.png", "--out", "pip.csv"),
        "evolve": line("evolve", "--out", "trajectory.png", "--out", "trajectory.csv"),
        "explore": line("explore", span),
    }
