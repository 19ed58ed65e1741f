"""Working through the unfinished points of a grid, a chunk at a time."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import closing
from contextvars import copy_context
from dataclasses import dataclass
from itertools import islice
from math import ceil
from typing import Any, TypeVar

import numpy as np

from evodyn._grids.cluster import stream_on_cluster
from evodyn._grids.derived import Derivation
from evodyn._grids.pieces import Method, Piece
from evodyn._grids.points import Grid, Points
from evodyn._numerics.cancellation import cancelled_when
from evodyn._numerics.parallel import core_count, worker_pool

Result = TypeVar("Result")
MAX_NUMBERS = 2**21  # in the parameters and states of one chunk
MOST_CHUNKS = 2048  # of a measure that would take points almost singly


@dataclass(frozen=True)
class Job:
    """A measure, as a function of the flat indices of a chunk."""

    grid: Grid
    derivation: Derivation | None
    method: Method
    blank: dict[str, np.ndarray]  # the columns of a point that failed

    def __call__(self, index: np.ndarray) -> list[Piece]:
        points, names, pieces = prepare(self.grid, self.derivation, index)
        for piece in self.method.run(points) if len(points.index) else ():
            rows = np.searchsorted(points.index, piece.points)
            derived = {}
            for name in names:
                column, shape = points.column(name)
                derived[name] = column[rows].reshape(len(rows), *shape)
            pieces.append(piece._replace(derived=derived))
        return [self._filled(piece) if piece.failed else piece for piece in pieces]

    def _filled(self, piece: Piece) -> Piece:
        count = len(piece.points)
        return piece._replace(columns={k: np.repeat(v, count) for k, v in self.blank.items()})


def prepare(
    grid: Grid, derivation: Derivation | None, index: np.ndarray
) -> tuple[Points, list[str], list[Piece]]:
    """The points that can be measured, the names that were derived, and the failures."""
    points = grid.points(index)
    names, failures = derivation.apply(points) if derivation else ([], [])
    if failures:
        points = points.take(~np.isin(index, [piece.points[0] for piece in failures]))
    return points, names, failures


def run(
    job: Job, todo: np.ndarray, size: int | None, client: Any
) -> Generator[list[Piece], None, None]:
    """The pieces of each chunk of the points `todo`, as they finish."""
    scattered = size is None and job.method.threaded
    if size is None:
        shares = core_count() if client is None else max(sum(client.nthreads().values()), 1)
        size = max(job.method.size, min(len(todo) // MOST_CHUNKS, 256))
        # Few points are still shared among the workers, unless that makes chunks wasteful.
        if client is not None or len(todo) > size:
            size = min(size, max(ceil(len(todo) / shares), size // 4, 1))
    example = job.grid.points(todo[:1])
    size = min(size, max(MAX_NUMBERS // (example.params.size + example.start.size), 1))
    # Slow points lie together. Chunks from all over the grid keep the threads equally busy.
    count = ceil(len(todo) / size)
    chunks = (todo[i::count] if scattered else todo[i * size :][:size] for i in range(count))
    if client is not None:
        with closing(stream_on_cluster(job, chunks, client)) as results:
            yield from (pieces for _, pieces in results)
    elif job.method.threaded and count > 1:  # A lone chunk spreads its kernels over the cores.
        yield from on_threads(job, chunks)
    else:
        yield from map(job, chunks)


def on_threads(job: Callable[[Any], Result], chunks: Iterable[Any]) -> Iterator[Result]:
    """`job` of each chunk, as they finish. Those that are no longer wanted are cancelled."""
    stop = threading.Event()
    chunks = iter(chunks)
    pending = set()

    def work(chunk: Any) -> Result:
        with cancelled_when(stop.is_set):
            return job(chunk)

    pool = worker_pool()
    try:
        while True:
            more = islice(chunks, 2 * core_count() - len(pending))
            pending |= {pool.submit(copy_context().run, work, chunk) for chunk in more}
            if not pending:
                return
            finished, pending = wait(pending, 1.0, FIRST_COMPLETED)
            yield from (future.result() for future in finished)
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
