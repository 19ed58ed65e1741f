"""`evodyn survey`."""

import json
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from evodyn._cli import common
from evodyn._cli.common import AsJson, ModelName, Outputs, Report, Seed, Settings, Tolerance
from evodyn._errors import ModelError
from evodyn._grids.horizon import FixedHorizon
from evodyn._grids.points import MAX_POINTS, Grid
from evodyn._grids.survey import survey as run_survey
from evodyn._model.values import whole

if TYPE_CHECKING:
    from xarray import Dataset

FORM = "NAME=FROM:TO:COUNT"
MAX_WORKERS = 256

StoreFolder = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Keep finished chunks here, so that a rerun resumes."),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Run on N worker processes of this machine.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler's workers.")
]


def survey(
    model: ModelName,
    axes: Annotated[
        list[str],
        typer.Argument(
            metavar=f"{FORM}...",
            help="A parameter or trait to vary. Add :log for a log scale, or list values as 1,2,5.",
        ),
    ],
    out: Outputs = None,
    horizon: Annotated[
        str | None,
        typer.Option(
            metavar="TRANSIENT:WINDOW", help="Measure runs of a fixed length, not attractors."
        ),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(help="With --horizon: the share of its start below which a species is lost."),
    ] = None,
    store: StoreFolder = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    tol: Tolerance = 1e-8,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> Report:
    """Map the attractor over a grid of parameters or traits."""
    loaded = common.load(model, settings)
    paths = common.check_outputs(out)
    over = {name: _axis(name, text) for name, text in common.assignments(axes, FORM).items()}
    measure = _measure(horizon, threshold)
    varied = [count for count in Grid(loaded, over, False, None, tol, seed).shape if count > 1]
    if len(varied) > 2 and (len(varied) > 3 or varied[2] > 9):
        if any(path.suffix.lower() in common.FIGURES for path in paths):
            raise ModelError(
                "A figure has room for two axes, and up to 9 values of a third. Write a .nc or "
                ".csv file instead."
            )
    with client_of(workers, scheduler) as client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".* points failed\.")  # The summary says so.
        result = run_survey(loaded, over, measure, store=store, client=client, tol=tol, seed=seed)
    lines, data = _summary(result)
    lines += common.write(result, paths) or ["Add --out FILE to keep the map or its numbers."]
    if not paths:
        data["values"] = common.contents(result)
    return Report("\n".join(lines), {**data, "files": paths})


def _axis(name: str, text: str) -> Any:
    if ":" not in text:
        values = common.value_of(text)
        if not isinstance(values, str):
            return values if isinstance(values, list) else [values]
    try:
        first, last, count, *scale = text.split(":")
        ends = np.array([float(first), float(last)])
        number = float(count)
        if scale not in ([], ["log"]) or not np.isfinite(ends).all():
            raise ValueError
    except ValueError:
        raise ModelError(f"Expected {FORM}, as in K=1:10:50, but got {name}={text}.") from None
    if scale and not (ends > 0).all():
        raise ModelError(f"On a log scale, both ends of {name!r} must be above 0.")
    count = whole(
        int(number) if number.is_integer() else number, f"The count of {name!r}", 1, MAX_POINTS
    )
    return (np.geomspace if scale else np.linspace)(ends[0], ends[1], count)


def _measure(horizon: str | None, threshold: float | None) -> Any:
    if horizon is None:
        if threshold is not None:
            raise ModelError("--threshold belongs to --horizon TRANSIENT:WINDOW. Give both.")
        return None
    try:
        transient, window = map(float, horizon.split(":"))
    except ValueError:
        raise ModelError(f"Expected --horizon 500:500 or the like, but got {horizon!r}.") from None
    return FixedHorizon(
        transient, window, **({} if threshold is None else {"threshold": threshold})
    )


@contextmanager
def client_of(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """The dask client that --workers or --scheduler asks for, or None."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise ModelError("Give --workers to start a cluster, or --scheduler to use one, not both.")
    count = None if workers is None else whole(workers, "--workers", 1, MAX_WORKERS)
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise ModelError("This needs dask: pip install 'evodyn[cluster]'.") from None
    if count:
        options: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        options |= {"scheduler_kwargs": {"dashboard": False}, "silence_logs": 50}
        with LocalCluster(n_workers=count, threads_per_worker=1, **options) as cluster:
            with Client(cluster) as client:
                yield client
        return
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise ModelError(
            f"No dask scheduler answers at {scheduler!r} ({error}). Give its address as in "
            "tcp://HOST:8786."
        ) from None
    with client:
        if not client.nthreads():
            typer.echo("The scheduler has no workers yet. Waiting for one.", err=True)
        yield client


def _summary(result: "Dataset") -> tuple[list[str], dict[str, Any]]:
    shape = {name: result.sizes[name] for name in json.loads(result.attrs["over"])}
    failed, reasons = (result[n].values.ravel() for n in json.loads(result.attrs["failure_fields"]))
    first = result[json.loads(result.attrs["measured"])[0]].values.ravel()[~failed]
    counts = Counter(
        (np.where(first, "extinct", "persists") if first.dtype == bool else first).tolist()
    )
    causes = dict(Counter(reasons[failed]).most_common(3))
    grid = " × ".join(f"{count:,} of {name}" for name, count in shape.items())
    lines = [f"Surveyed {failed.size:,} points ({grid})."]
    for name, count in [*counts.most_common(), ("failed", int(failed.sum()))]:
        lines.append(f"  {name:<14}{count:>10,}{count / failed.size:>8.1%}")
    lines += [f"Failed at {count:,}: {reason}" for reason, count in causes.items()]
    data = {"points": failed.size, "over": shape, "counts": dict(counts)}
    return lines, {**data, "failures": int(failed.sum()), "reasons": causes}
