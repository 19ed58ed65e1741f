"""Running a stage's searches in chunks: on threads or a cluster, and through a store."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import numpy as np

from evodyn._bifurcations.census import Census, Task, census
from evodyn._bifurcations.crossings import Crossing
from evodyn._bifurcations.findings import Finding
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
RESIDENTS = 9  # that one search asks for at a time, roughly
# The shares of a trait's scale, or of a parameter's range, by which a result may differ when it is
# computed again: by rounding, and under chaos or noise by another sample.
CLOSE, ROUGHLY = 1e-6, 0.05
TRIES = 8  # trait values beside the stored strategies, when those are sought again
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (Census, Crossing, Finding)}


class Work:
    """A stored result is known by a hash of what was asked, so the same call finds it again."""

    def __init__(
        self, plane: Plane, store: Store | None, client: Any, report: Callable[[float], None]
    ) -> None:
        self.plane, self.store, self.client, self.report = plane, store, client, report
        self._kept: dict[int, str] = {}
        self._confirmed = False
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
        self._confirm(search, items, results)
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

    def _confirm(self, search: Any, items: Sequence[Any], stored: dict[int, Any]) -> None:
        """Check the first stage before anything is written, and all of an altered store."""
        store = self.store
        if not store or (self._confirmed and not store.altered):
            return
        # No fingerprint vouches for an opaque program, so there chance is no excuse.
        exact = self.plane.space.base.system.program.opaque and not store.mixed
        compare = partial(_difference, exact=exact)
        if not stored and not self._confirmed:
            # The first stage is lost, or is an earlier release's, which searched in another way. The
            # strategies that the store holds must then be found again.
            results = map(_decode, self._kept.values())
            stored = dict(enumerate(one for one in results if isinstance(one, Census)))
            plan = self.plane.space.plan._replace(points=TRIES, phase=0.5).briefly()
            items = [Task(one.place, plan).guided(one) for one in stored.values()]
            search, compare = census, _missing

        def difference(chosen: np.ndarray) -> str | None:
            with closing(self._run(search, [(at, items[at]) for at in chosen.tolist()])) as chunks:
                again = {at: new for found in chunks for at, new in found.items()}
            found = (compare(self.plane, stored[at], again[at]) for at in sorted(again))
            return next(filter(None, found), None)

        store.confirm(np.array(list(stored)), difference)
        self._confirmed = True

    def _run(self, search: Any, numbered: list[tuple[int, Any]]) -> Any:
        client, job = self.client, partial(_solve, self.plane, search)
        workers = core_count() if client is None else max(sum(client.nthreads().values()), 1)
        size = max(settled.method(self.plane.space.base.system).size // RESIDENTS, 1)
        count = min(workers * -(-len(numbered) // (size * workers)), len(numbered))
        # Slow places lie together. Chunks from all over the plane keep the workers equally busy.
        chunks = [numbered[first::count] for first in range(count)]
        if client is None:
            yield from on_threads(job, chunks)
        else:
            with closing(stream_on_cluster(job, chunks, client)) as results:
                yield from (found for _, found in results)


def _solve(plane: Plane, search: Any, numbered: list[tuple[int, Any]]) -> dict[int, Any]:
    results = run_all(search(plane, item) for _, item in numbered)
    return {at: result for (at, _), result in zip(numbered, results, strict=True)}


def _difference(plane: Plane, old: Any, new: Any, exact: bool) -> str | None:
    """How two censuses differ, or two lists of the crossings on a cut, in words."""
    if isinstance(old, Census):
        return None if _agree(plane, old, new, exact) else _change(plane, old, new)
    if len(old) == len(new) and all(map(_coincide, old, new)):
        return None
    return f"The boundary near {plane.describe([*old, *new][0].place)} has changed."


def _missing(plane: Plane, old: Census, new: Census) -> str | None:
    """The difference in words, if the new census lacks a strategy of the old one."""
    if old.undecided or new.undecided:
        return None
    allowed = ROUGHLY if old.rough else CLOSE
    found = all(
        any(_near(plane, one, other, allowed) for other in new.findings) for one in old.findings
    )
    return None if found else _change(plane, old, new)


def _agree(plane: Plane, old: Census, new: Census, exact: bool) -> bool:
    if not exact and (old.undecided or new.undecided):
        return True
    by_chance = not exact and (old.rough or new.rough)
    if old.regime != new.regime or (not by_chance and old.differs(new)):
        return False
    allowed = ROUGHLY if by_chance else CLOSE
    pairs = zip(old.findings, new.findings, strict=False)
    return all(_near(plane, one, other, allowed) for one, other in pairs)


def _near(plane: Plane, one: Finding, other: Finding, allowed: float) -> bool:
    offset = plane.space.offset(np.array(one.x), np.array(other.x))
    return bool((np.abs(offset) < allowed).all())


def _coincide(one: Crossing, other: Crossing) -> bool:
    distance = np.abs(np.subtract(one.place, other.place)).max()
    return one.kind == other.kind and bool(distance < CLOSE + one.error + other.error)


def _change(plane: Plane, old: Census, new: Census) -> str:
    def listed(found: Census) -> str:
        places = [", ".join(f"{x:.7g}" for x in one.x) for one in found.findings]
        return f"{found.regime} ({'; '.join(places) or 'none'})"

    where = plane.describe(old.place)
    return f"At {where}, the strategies were {listed(old)} and are now {listed(new)}."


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
