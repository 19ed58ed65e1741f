"""Running independent jobs on all cores. Compiled code releases the interpreter, so threads do."""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from evodyn._numerics.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
_worker = threading.local()


def core_count() -> int:
    """The number of cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def worker_pool() -> ThreadPoolExecutor:
    """A thread for each core. Work that they start is not spread again."""
    return ThreadPoolExecutor(core_count(), initializer=lambda: setattr(_worker, "busy", True))


def idle_cores() -> int:
    """Over how many cores this thread may spread its work."""
    return 1 if getattr(_worker, "busy", False) else core_count()


def map_on_cores(job: Callable[[Item], Result], items: Sequence[Item], label: str) -> list[Result]:
    """`job` of each item, in order."""
    if idle_cores() == 1 or len(items) < 2:
        return [job(item) for item in items]
    results, pool = [], worker_pool()
    try:
        with progress(label, len(items)) as report, one_blas_thread():
            # In the caller's context, the workers learn when it is cancelled.
            futures = [pool.submit(copy_context().run, job, item) for item in items]
            for future in futures:
                results.append(future.result())
                report(len(results))
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def one_blas_thread() -> AbstractContextManager[object]:
    """BLAS has threads of its own, which would fight ours for the cores."""
    return _libraries("scipy.linalg" in sys.modules).limit(limits=1)


@cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """Those that are loaded. SciPy brings a BLAS of its own."""
    return ThreadpoolController()


def share_out(job: Callable[[Item], None], items: Sequence[Item], cores: int) -> None:
    """Do brief jobs, with the help of threads that are kept waiting for them."""
    queue = iter(items)

    def work() -> None:
        for item in queue:
            job(item)

    helping = [_helpers(os.getpid()).submit(work) for _ in range(min(cores, len(items)) - 1)]
    work()
    for future in helping:
        if not future.cancel():
            future.result()


def in_background(job: Callable[[], Result]) -> Future[Result]:
    """Start a job whose result will be needed soon, on a core that would otherwise be idle."""
    return _helpers(os.getpid()).submit(job)


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads."""
    return worker_pool()
