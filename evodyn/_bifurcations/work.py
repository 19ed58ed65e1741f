"""Running a stage's searches in chunks: on threads or a cluster, and through a store."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from functools import partial
from math import ceil
from typing import Any, TypeVar

import numpy as np

from evodyn._bifurcations import agreement
from evodyn._bifurcations.census import Census, Task, census
from evodyn._bifurcations.encoding import decoded, encoded, key_of
from evodyn._bifurcations.plane import Plane
from evodyn._grids import settled
from evodyn._grids.chunks import on_threads
from evodyn._grids.cluster import stream_on_cluster
from evodyn._grids.pieces import Piece
from evodyn._grids.store import Store
from evodyn._numerics.parallel import core_count
from evodyn._strategies.batching import Search, run_all

Item = TypeVar("Item")
Result = TypeVar("Result")
Stage = Callable[[Plane, Item], Search[Result]]  # the search that is run for each item

RESIDENTS = 9  # that one search asks for at a time, roughly
TRIES = 8  # trait values beside the stored strategies, when those are sought again


class Work:
    """A stored result is known by a hash of what was asked, so the same call finds it again."""

    def __init__(
        self, plane: Plane, store: Store | None, client: Any, report: Callable[[float], None]
    ) -> None:
        self.plane = plane
        self.store = store
        self.client = client
        self.report = report
        self._kept: dict[int, str] = {}
        self._confirmed = False
        for pieces in store.read() if store else ():
            for piece in pieces:
                self._kept.update(zip(piece.points.tolist(), piece.columns["result"], strict=True))

    def map(
        self, search: Stage[Item, Result], items: Sequence[Item], span: tuple[float, float]
    ) -> list[Result]:
        """The result of each item's search. Meanwhile, progress goes through `span`."""
        keys = [key_of(item) for item in items] if self.store else []
        results = {at: decoded(self._kept[key]) for at, key in enumerate(keys) if key in self._kept}
        self._confirm(search, items, results)
        todo = {at: item for at, item in enumerate(items) if at not in results}
        first, last = span
        with closing(self._run(search, todo)) as chunks:
            for found in chunks:
                results |= found
                if self.store:
                    points = np.array([keys[at] for at in found])
                    texts = np.array([encoded(one) for one in found.values()], object)
                    self.store.write([Piece(points, {"result": texts})])
                self.report(first + (last - first) * len(results) / len(items))
        return [results[at] for at in range(len(items))]

    def _confirm(
        self, search: Stage[Item, Result], items: Sequence[Item], stored: Mapping[int, Result]
    ) -> None:
        """Check the first stage before anything is written, and all of an altered store."""
        store = self.store
        if not store or (self._confirmed and not store.altered):
            return
        if stored or self._confirmed:
            # No fingerprint vouches for an opaque program, so there chance is no excuse.
            exact = self.plane.space.base.system.program.opaque and not store.mixed
            self._repeat(store, search, items, stored, partial(agreement.difference, exact=exact))
        else:
            # The first stage is lost, or is an earlier release's, which searched in another way.
            self._find_again(store)
        self._confirmed = True

    def _find_again(self, store: Store) -> None:
        """Raise unless the strategies that the store holds are still there."""
        results = map(decoded, self._kept.values())
        censuses = [one for one in results if isinstance(one, Census)]
        plan = self.plane.space.plan._replace(points=TRIES, phase=0.5).briefly()
        tasks = [Task(one.place, plan).guided(one) for one in censuses]
        self._repeat(store, census, tasks, dict(enumerate(censuses)), agreement.missing)

    def _repeat(
        self,
        store: Store,
        search: Stage[Item, Result],
        items: Sequence[Item],
        stored: Mapping[int, Result],
        compare: Callable[..., str | None],
    ) -> None:
        """Compute again the results that the store chooses. It raises if one differs."""

        def first_difference(chosen: np.ndarray) -> str | None:
            again: dict[int, Result] = {}
            with closing(self._run(search, {at: items[at] for at in chosen.tolist()})) as chunks:
                for found in chunks:
                    again |= found
            for at in sorted(again):
                if difference := compare(self.plane, stored[at], again[at]):
                    return difference
            return None

        store.confirm(np.array(list(stored)), first_difference)

    def _run(
        self, search: Stage[Item, Result], items: dict[int, Item]
    ) -> Generator[dict[int, Result], None, None]:
        """The results of each chunk as it finishes, under the numbers of their items."""
        job = partial(_solve, self.plane, search)
        chunks = self._chunks(items)
        if self.client is None:
            yield from on_threads(job, chunks)
        else:
            with closing(stream_on_cluster(job, chunks, self.client)) as results:
                yield from (found for _, found in results)

    def _chunks(self, items: dict[int, Item]) -> list[dict[int, Item]]:
        """As many for each worker, and each small enough to be one block of residents."""
        if self.client is None:
            workers = core_count()
        else:
            workers = max(sum(self.client.nthreads().values()), 1)
        block = settled.method(self.plane.space.base.system).size
        size = max(block // RESIDENTS, 1)
        rounds = ceil(len(items) / (size * workers))
        count = min(rounds * workers, len(items))
        # Slow places lie together. Chunks from all over the plane keep the workers equally busy.
        numbered = list(items.items())
        return [dict(numbered[first::count]) for first in range(count)]


def _solve(plane: Plane, search: Stage[Item, Result], items: dict[int, Item]) -> dict[int, Result]:
    results = run_all(search(plane, item) for item in items.values())
    return dict(zip(items, results, strict=True))
