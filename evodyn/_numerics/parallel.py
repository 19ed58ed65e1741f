"""Running independent jobs on all cores, with a progress bar."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUIET_SECONDS = 1.0
_bar_in_use = threading.Lock()
_worker = threading.local()


def core_count() -> int:
    """The number of cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount of work done so far.

    A bar appears on standard error once the work has lasted a second, in a terminal or a
    notebook. Nested work draws no second bar.
    """
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not watched or not _bar_in_use.acquire(blocking=False):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True)
    task, began = bar.add_task(escape(label), total=total), time.monotonic()

    def report(done: float) -> None:
        bar.update(task, completed=done)
        if not bar.live.is_started and time.monotonic() - began > _QUIET_SECONDS:
            bar.start()

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
        _bar_in_use.release()


def worker_pool() -> ThreadPoolExecutor:
    """A thread for each core. Work that they start is not spread again."""
    return ThreadPoolExecutor(core_count(), initializer=lambda: setattr(_worker, "busy", True))


def idle_cores() -> int:
    """Over how many cores this thread may spread its work."""
    return 1 if getattr(_worker, "busy", False) else core_count()


def map_on_cores(job: Callable[[Item], Result], items: Sequence[Item], label: str) -> list[Result]:
    """`job` of each item, in order. Compiled code releases the interpreter, so threads suffice."""
    if getattr(_worker, "busy", False) or len(items) < 2:
        return [job(item) for item in items]
    results, pool = [], worker_pool()
    try:
        with progress(label, len(items)) as report:
            for result in pool.map(job, items):
                results.append(result)
                report(len(results))
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def share_out(job: Callable[[Item], None], items: Sequence[Item]) -> None:
    """Do brief jobs, with the help of threads that are kept waiting for them."""
    queue = iter(items)

    def work() -> None:
        for item in queue:
            job(item)

    helping = [_helpers(os.getpid()).submit(work) for _ in range(min(idle_cores(), len(items)) - 1)]
    work()
    for future in helping:
        if not future.cancel():
            future.result()


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads."""
    return worker_pool()
