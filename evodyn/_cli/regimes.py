"""`evodyn regimes`."""

import warnings
from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from evodyn._bifurcations.regimes import POINTS
from evodyn._bifurcations.regimes import regimes as find_regimes
from evodyn._cli import common
from evodyn._cli.common import AsJson, ModelName, Outputs, Report, Seed, Settings, Tolerance
from evodyn._cli.survey import Scheduler, StoreFolder, Workers, client_of
from evodyn._errors import ModelError
from evodyn._files.record import Record

if TYPE_CHECKING:
    from xarray import Dataset

FORM = "NAME=FROM:TO"
NO_GRADIENT = (
    "Where there is no gradient, fitness jumps at the resident. Use ed.substitutions there, whose "
    "mutations have a finite size."
)


def regimes(
    model: ModelName,
    trait: Annotated[
        str, typer.Argument(metavar="TRAIT", help="The trait that evolves, or several as x,y.")
    ],
    axes: Annotated[
        list[str],
        typer.Argument(
            metavar="A=FROM:TO B=FROM:TO",
            help=f"Two parameters. Add :COUNT for other than {POINTS} values.",
        ),
    ],
    out: Outputs = None,
    store: StoreFolder = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    tol: Tolerance = 1e-8,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> Report:
    """Map the singular strategies over two parameters."""
    loaded = common.load(model, settings)
    paths = common.check_outputs(out)
    given = {name: _axis(name, text) for name, text in common.assignments(axes, FORM).items()}
    if len(given) != 2:
        raise ModelError(f"Give two parameters, as in K=1:10 d=0:1, not {len(given)}.")
    traits = [trait] if trait in loaded.traits else [name.strip() for name in trait.split(",")]
    over = {name: axis[:2] for name, axis in given.items()}
    points = [a[2] for a in given.values()]
    with client_of(workers, scheduler) as client, warnings.catch_warnings(record=True) as caught:
        options: dict[str, Any] = {"store": store, "client": client, "tol": tol, "seed": seed}
        result = find_regimes(loaded, traits, over, points=points, **options)
    lines, data = _summary(result)
    notes = [str(one.message) for one in caught if one.category is RuntimeWarning]
    lines += notes + (
        common.write(result, paths) or ["To keep the diagram, add --out regimes.png."]
    )
    data |= {"warnings": notes, "files": paths, "data": common.contents(result)}
    return Report("\n".join(lines), data)


def _axis(name: str, text: str) -> tuple[float, float, int]:
    try:
        first, last, *count = text.split(":")
        (number,) = count or [POINTS]
        return float(first), float(last), int(number)
    except ValueError:
        raise ModelError(f"Expected {FORM}, as in K=1:10, but got {name}={text}.") from None


def _summary(result: "Dataset") -> tuple[list[str], dict[str, Any]]:
    record = Record(result)
    names = record.parsed("over", [])
    regions = record["in_region"].values
    grid = " × ".join(f"{result.sizes[name]} of {name}" for name in names)
    lines = [f"The singular strategies at {regions.size:,} points ({grid}):"]
    for region, count in Counter(regions.ravel().tolist()).most_common():
        lines.append(
            f"  {count / regions.size:>6.1%}  {record['region_description'].values[region]}"
        )
    if (record["regime"].values == "no-gradient").any():
        lines.append(NO_GRADIENT)
    kinds = record["boundary_kind"].values.tolist()
    lines.append("The boundaries:" if kinds else "No boundary was located.")
    for index, kind in enumerate(kinds):
        points = np.array([record[f"boundary_{name}"].values[index] for name in names]).T
        first, last = (
            ", ".join(map("{} = {:.6g}".format, names, point))
            for point in points[np.isfinite(points[:, 0])][[0, -1]]
        )
        lines.append(
            f"  {kind:<18}" + (f"through {first}" if first == last else f"{first} to {last}")
        )
    counts = dict(Counter(record["regime"].values.ravel().tolist()).most_common())
    undecided = int(record["undecided"].sum())
    return lines, {
        "points": regions.size,
        "counts": counts,
        "undecided": undecided,
        "boundaries": kinds,
    }
