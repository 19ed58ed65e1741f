"""Processes that calculate for the page, and drop whatever it no longer waits for.

A search for strategies is mostly NumPy on tiny arrays, so a thread would not run beside the plot.
"""

import asyncio
import io
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from evodyn._cli.process import prepare_process
from evodyn._errors import EvodynError
from evodyn._numerics.cancellation import cancelled_when

_wanted: Any = None  # in a worker: the number of the job that the server waits for


class Worker:
    """One process, which keeps its compiled kernels from job to job."""

    def __init__(self) -> None:
        self.context = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
        self.wanted = self.context.RawValue("q", 0)
        self.turn = asyncio.Lock()
        self.pool = self._started()

    def _started(self) -> ProcessPoolExecutor:
        pool = ProcessPoolExecutor(1, self.context, _prepare, (self.wanted,))
        pool.submit(int)  # It starts now, while the browser opens.
        return pool

    async def run(self, job: Callable[..., Any], *arguments: Any) -> Any:
        """`job(*arguments)`. Cancelling this stops the process's work too."""
        async with self.turn:
            try:
                future = self.pool.submit(_run, self.wanted.value, job, *arguments)
                return await asyncio.wrap_future(future)
            except BrokenProcessPool:
                self.pool = self._started()
                raise EvodynError(
                    "The calculation's process ended, perhaps for lack of memory. Move a slider to "
                    "try again."
                ) from None
            finally:
                self.wanted.value += 1


def stop_all() -> None:
    """End the workers at once, even in the middle of compiling."""
    for process in multiprocessing.active_children():
        process.terminate()


class _NoTerminal(io.TextIOWrapper):
    """The page shows the progress, so no bar is drawn."""

    def isatty(self) -> bool:
        return False


def _prepare(wanted: Any) -> None:
    global _wanted
    _wanted = wanted
    prepare_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr = _NoTerminal(
        sys.stderr.buffer, sys.stderr.encoding, "backslashreplace", line_buffering=True
    )
    threading.Thread(target=_end_with_server, daemon=True).start()


def _end_with_server() -> None:
    if server := multiprocessing.parent_process():
        server.join()
        os._exit(0)


def _run(number: int, job: Callable[..., Any], *arguments: Any) -> Any:
    with cancelled_when(lambda: _wanted.value != number):
        return job(*arguments)
