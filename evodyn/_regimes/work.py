"""Running a stage's searches in chunks: on threads or a cluster, and through a store."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import numpy as np

from evodyn._errors import ModelError
from evodyn._grids import settled
from evodyn._grids.chunks import on_threads
from evodyn._grids.cluster import stream_on_cluster
from evodyn._grids.pieces import Piece
from evodyn._grids.points import Pulse
from evodyn._grids.store import Store
from evodyn._numerics.parallel import core_count
from evodyn._regimes.batching import Search, complete, together
from evodyn._regimes.plane import Plane
from evodyn._regimes.records import Census, Crossing, Finding

Item = TypeVar("Item")
Result = TypeVar("Result")
RESIDENTS = 9  # that one search asks for at a time, roughly
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (Census, Crossing, Finding)}


class Work:
    """A stored result is known by a hash of what was asked, so the same call finds it again."""

    def __init__(self, plane: Plane, store: Store | None, client: Any) -> None:
        self.plane, self.store, self.client = plane, store, client
        self.report: Callable[[float], None] = lambda _: None
        self._kept: dict[int, str] = {}
        for pieces in store.read() if store else ():
            for piece in pieces:
                self._kept.update(zip(piece.points.tolist(), piece.columns["result"], strict=True))

    def map(
        self,
        search: Callable[[Plane, Item], Search[Result]],
        items: Sequence[Item],
        span: tuple[float, float],
    ) -> list[Result]:
        """The result of each item's search. Meanwhile, progress goes through `span`."""
        keys = [_key(item) for item in items] if self.store else []
        results = {at: _decode(self._kept[key]) for at, key in enumerate(keys) if key in self._kept}
        todo = [at for at in range(len(items)) if at not in results]
        with closing(self._run(search, [(at, items[at]) for at in todo])) as chunks:
            for found in chunks:
                results |= found
                if self.store:
                    texts = np.array([json.dumps(_tagged(one)) for one in found.values()], object)
                    self.store.write(
                        [Piece(np.array([keys[at] for at in found]), {"result": texts})]
                    )
                self.report(span[0] + (span[1] - span[0]) * len(results) / len(items))
        return [results[at] for at in range(len(items))]

    def confirm(
        self, search: Callable[[Plane, Item], Search[Census]], items: Sequence[Item]
    ) -> None:
        """Raise unless some of the censuses that other versions stored come out again."""
        if not (self.store and self.store.foreign):
            return
        kept = [item for item in items if _key(item) in self._kept]
        chosen = dict(enumerate(kept[:: len(kept) // 16 + 1]))
        for at, new in _solve(self.plane, search, list(chosen.items())).items():
            old = _decode(self._kept[_key(chosen[at])])
            if not (old.undecided or new.undecided or old.rough or _agree(self.plane, old, new)):
                where = ", ".join(f"{k} = {v:.6g}" for k, v in self.plane.values(old.place).items())
                raise ModelError(
                    f"The store {self.store.name} was made by another version of evodyn or JAX, so "
                    f"some of its points were computed again. At {where} the strategies differ. "
                    "The model may have changed, or a result may have been corrected. The store is "
                    "untouched: use another folder."
                )

    def _run(self, search: Any, numbered: list[tuple[int, Any]]) -> Any:
        client, job = self.client, partial(_solve, self.plane, search)
        workers = core_count() if client is None else max(sum(client.nthreads().values()), 1)
        size = max(settled.method(self.plane.base.system).size // RESIDENTS, 1)
        count = min(workers * -(-len(numbered) // (size * workers)), len(numbered))
        # Slow places lie together. Chunks from all over the plane keep the workers equally busy.
        chunks = [numbered[first::count] for first in range(count)]
        if client is None:
            yield from on_threads(job, chunks)
        else:
            with closing(stream_on_cluster(job, chunks, client)) as results:
                yield from (found for _, found in results)


def _solve(
    plane: Plane, search: Any, numbered: list[tuple[int, Any]], pulse: Pulse = lambda: None
) -> dict[int, Any]:
    def answer(requests: list[Any]) -> list[Any]:
        pulse()
        return plane.answer(requests)

    with np.errstate(all="ignore"):
        results = complete(together(search(plane, item) for _, item in numbered), answer)
    return {at: result for (at, _), result in zip(numbered, results, strict=True)}


def _agree(plane: Plane, old: Census, new: Census) -> bool:
    traits = [np.reshape([one.x for one in c.findings], (-1, len(plane.scale))) for c in (old, new)]
    return not old.differs(new) and bool((np.abs(traits[0] - traits[1]) < 1e-6 * plane.scale).all())


def _key(item: Any) -> int:
    return int(hashlib.sha256(json.dumps(item).encode()).hexdigest()[:15], 16)


def _tagged(value: Any) -> Any:
    """Data for JSON, in which each record has the name of its class."""
    if not isinstance(value, tuple | list):
        return value
    parts = list(map(_tagged, value))
    return {"record": type(value).__name__, "fields": parts} if hasattr(value, "_fields") else parts


def _decode(text: str) -> Any:
    def restored(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(restored, value))
        if not isinstance(value, dict):
            return value
        if "record" in value:
            return _RECORDS[value["record"]](*restored(value["fields"]))
        return {name: restored(part) for name, part in value.items()}

    return restored(json.loads(text))
