"""A measure at every point of a grid of parameters and traits."""

import json
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._ecology.resident import solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ModelError
from evodyn._grids import chunks, settled
from evodyn._grids.cluster import require_client
from evodyn._grids.custom import Custom
from evodyn._grids.derived import Derivation
from evodyn._grids.horizon import FixedHorizon
from evodyn._grids.pieces import Table
from evodyn._grids.points import Grid
from evodyn._grids.question import Question
from evodyn._grids.spot_check import Comparison
from evodyn._grids.store import Store
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._numerics.progress import progress

if TYPE_CHECKING:
    from xarray import Dataset


@progress("Survey")
def survey(
    model: Model,
    over: Mapping[str, Any],
    measure: Callable[..., Mapping[str, Any]] | FixedHorizon | None = None,
    *,
    derive: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
    chunk_size: int | None = None,
) -> "Dataset":
    """Measure the model at every combination of the values in `{parameter or trait: values}`.

    By default the attractor is reported: `kind`, `period`, `lyapunov`, and each species' total as
    `mean_<name>`, `cv_<name>` and the mean's `error_<name>`. `measure` may instead be an
    `ed.FixedHorizon`, or a function `measure(model)` that returns a dict. The function is also
    given those of `start`, `tol` and `seed` that it names; the seed is the point's own.

    `derive(values)` returns a dict of parameters, traits or starting densities that follow from a
    point's values. `store` is a folder that keeps finished chunks, so that the same call resumes.
    `client` is a dask.distributed Client to run on. No number depends on these two, on
    `chunk_size`, or on the other points.

    Where a point fails, `failed` is true and `reason` says why; `attrs["failures"]` counts them.
    """
    grid = Grid(model, over, derive is not None, start, *solver_options(tol, seed))
    size = None if chunk_size is None else whole(chunk_size, "chunk_size", 1)
    if client is not None:
        require_client(client)
    system = Community.of(grid.model, None).system
    # Taken before a user's functions run, in case they change what they read.
    question = None if store is None else Question(grid, measure, derive)
    derivation = None if derive is None else Derivation(derive, grid)
    if measure is None:
        method, blank = settled.method(system), settled.blank(system)
    elif isinstance(measure, FixedHorizon):
        method, blank = measure._method(system), measure._blank(system)
    else:
        samples, derived, _ = chunks.prepare(grid, derivation, grid.samples())
        custom = Custom(measure, samples)
        if "start" not in custom.options and (start is not None or {*derived} & {*system.names}):
            raise ModelError(
                "The measure would not see the start. Write it as measure(model, start), and pass "
                "start=start to the calls in it."
            )
        method = custom.method()
        blank = {}

    table = Table(grid.size)
    job = chunks.Job(grid, derivation, method, blank)
    with Store(store, question) if question else nullcontext() as kept:
        if kept:
            for pieces in kept.read():
                table.put(pieces)
            # A point may have failed by accident, as for lack of memory.
            stored = np.flatnonzero(table.done if kept.altered else table.done & ~table.failed)
            kept.confirm(stored, Comparison(kept, job, client, measure is None))
        _finish(table, job, size, client, kept)
    if table.failed.any():
        first = int(table.failed.argmax())
        warnings.warn(
            f"{table.failed.sum():,} of {grid.size:,} points failed. The first is at "
            f"{grid.describe(first)}. {table.reasons[first]}",
            RuntimeWarning,
            stacklevel=2,
        )
    return _dataset(grid, table, measure)


def _finish(
    table: Table, job: chunks.Job, size: int | None, client: Any, store: Store | None
) -> None:
    """Measure the points that the table lacks."""
    todo = np.flatnonzero(~table.done)
    count = job.grid.size - len(todo)
    with (
        progress("Survey", job.grid.size) as report,
        closing(chunks.run(job, todo, size, client)) as run,
    ):
        for pieces in run if len(todo) else ():
            if store:
                store.write(pieces)
            table.put(pieces)
            count += sum(len(piece.points) for piece in pieces)
            report(count)


def _dataset(grid: Grid, table: Table, measure: Any) -> "Dataset":
    from xarray import Variable

    community = Community.of(grid.model, None)
    taken = set(grid.axes)
    variables = {}
    own = community.structure.own_name
    built_in = isinstance(measure, FixedHorizon | None)

    def add(name: str, values: np.ndarray) -> str:
        vector = community.structure.vectors.get(name)
        while name in taken:
            name += "_"
        taken.add(name)
        inner = [f"{name}_index{axis or ''}" for axis in range(values.ndim - 1)]
        if vector and values.shape[1:] == (vector.size,):
            inner = [vector.dimension]
        # Without the fast path, xarray makes several copies of text to guess its type.
        values = values.reshape(grid.shape + values.shape[1:])
        variables[name] = Variable([*grid.axes, *inner], values, fastpath=True)
        return name

    measured = [add(own(k) if built_in else k, v) for k, v in table.columns.finished().items()]
    for name, values in table.derived.finished().items():
        add(f"start_{name}" if name in community.system.names else name, values)
    failed = add(own("failed"), table.failed), add(own("reason"), table.reasons)
    attrs: dict[str, Any] = {"measure": "attractor" if measure is None else "custom"}
    if isinstance(measure, FixedHorizon):
        attrs = {"measure": "fixed_horizon", "horizon": json.dumps(measure._settings())}
    start = {name: v.squeeze().tolist() for name, v in community.system.named(grid.start).items()}
    return dataset_of(
        "survey",
        community,
        variables,
        grid.axes,
        over=json.dumps(list(grid.axes)),
        failures=int(table.failed.sum()),
        **attrs,
        measured=json.dumps(measured),
        failure_fields=json.dumps(failed),
        start=json.dumps(start),
        tol=grid.tol,
        seed=grid.seed,
    )
