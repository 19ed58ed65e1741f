"""A measure at every point of a grid of parameters and traits."""

import json
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from importlib import import_module
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from evodyn._ecology.resident import solver_options
from evodyn._ecology.results import Attractor
from evodyn._errors import ModelError
from evodyn._grids import chunks, settled
from evodyn._grids.cluster import require_client
from evodyn._grids.contents import digest_of
from evodyn._grids.custom import Custom
from evodyn._grids.derived import Derivation
from evodyn._grids.horizon import FixedHorizon
from evodyn._grids.pieces import Table
from evodyn._grids.points import Grid
from evodyn._grids.spot_check import confirm
from evodyn._grids.store import CONTENTS, Store
from evodyn._model.community import Community
from evodyn._model.labels import dataset_of
from evodyn._model.model import Model
from evodyn._model.values import whole
from evodyn._numerics.identity import describe, summary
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
    identity = _identity(grid, measure, derive) if store is not None else {}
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
        method, blank = custom.method(), {}

    table, job = Table(grid.size), chunks.Job(grid, derivation, method, blank)
    kept = None if store is None else Store(store, identity)
    for pieces in kept.read() if kept else ():
        table.put(pieces)
    # Nothing proves that a user's code does what it did: it may read a file, say.
    if kept and (kept.foreign or CONTENTS in identity or system.program.opaque):
        confirm(kept, table, job, client, measure is None)
    todo, count = np.flatnonzero(~table.done), grid.size - int((~table.done).sum())
    with (
        progress("Survey", grid.size) as report,
        closing(chunks.run(job, todo, size, client)) as run,
    ):
        for pieces in run if len(todo) else ():
            if kept:
                kept.write(pieces)
            table.put(pieces)
            count += sum(len(piece.points) for piece in pieces)
            report(count)
    if table.failed.any():
        first = int(table.failed.argmax())
        warnings.warn(
            f"{table.failed.sum():,} of {grid.size:,} points failed. The first is at "
            f"{grid.describe(first)}. {table.reasons[first]}",
            RuntimeWarning,
            stacklevel=2,
        )
    return _dataset(grid, table, measure)


def _identity(grid: Grid, measure: Any, derive: Any) -> dict[str, str]:
    """All that the numbers depend on, in the words of the error for a store that differs."""
    structure, system = grid.model._structure, Community.of(grid.model, None).system
    parts = {
        "evodyn's version": import_module("evodyn").__version__,
        "JAX's version": jax.__version__,
        "the model": f"rules #{system.program.fingerprint[:16]}",
        "the grid": ", ".join(grid.axes),
        **{f"the grid of {name!r}": summary(axis) for name, axis in grid.axes.items()},
        "the tolerance (tol)": repr(grid.tol),
        "the seed": str(grid.seed),
        "the start": summary(grid.start),
    }
    for name, value in grid.defaults().items():
        if name not in grid.axes:
            what = "trait" if name in structure.traits else "parameter"
            parts[f"the model's {what} {name!r}"] = summary(value)
    parts["the model's names"] = summary(list(grid.defaults()))
    parts["the model's bounds"] = summary([one.bounds for one in structure.traits.values()])
    if isinstance(measure, FixedHorizon):
        parts["the measure"] = "FixedHorizon"
        parts |= {f"the measure's {k}": summary(v) for k, v in measure._settings().items()}
    else:
        parts |= (
            {"the measure": "the attractor"} if measure is None else describe(measure, "measure")
        )
    if derive is not None or not isinstance(measure, FixedHorizon | None):
        parts[CONTENTS] = f"#{digest_of(measure, derive)}"
    return parts | ({} if derive is None else describe(derive, "derive function"))


def _dataset(grid: Grid, table: Table, measure: Any) -> "Dataset":
    from xarray import Variable

    community, taken, variables = Community.of(grid.model, None), set(grid.axes), {}
    own, built_in = community.structure.own_name, isinstance(measure, FixedHorizon | None)

    def add(name: str, values: np.ndarray) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        inner = [f"{name}_index{axis or ''}" for axis in range(values.ndim - 1)]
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
