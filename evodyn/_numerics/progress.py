"""A progress bar on standard error, for work that lasts, in a terminal or a notebook."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

QUIET_SECONDS = 1.0
_in_use = threading.Lock()


class _Bar:
    """It appears by itself, since a compilation or a long kernel reports nothing.

    The outermost work names it, and the outermost that knows its total fills it.
    """

    def __init__(self, label: str) -> None:
        self.label, self.compilations = label, 0
        self.counts: list[list[Any]] = []
        self.thread, self.over = threading.Thread(target=self._draw, daemon=True), threading.Event()
        self.thread.start()

    def _draw(self) -> None:
        if self.over.wait(QUIET_SECONDS):
            return
        from rich import progress
        from rich.console import Console

        columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
        columns += progress.TaskProgressColumn(), progress.TimeElapsedColumn()
        options: Any = dict.fromkeys(("auto_refresh", "redirect_stdout", "redirect_stderr"), False)
        with progress.Progress(
            *columns, console=Console(stderr=True), transient=True, **options
        ) as bar:
            bar.add_task(self.label, total=None)
            (task,) = bar.tasks
            while True:
                task.description = self.label + " (compiling)" * bool(self.compilations)
                task.completed, task.total = next((c for c in self.counts if c[1]), (0, None))
                bar.refresh()
                if self.over.wait(0.2):
                    return


_bar: _Bar | None = None


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount of work done so far. It also decorates functions."""
    global _bar
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if outermost := watched and _in_use.acquire(blocking=False):
        _bar = _Bar(label)
    bar, count = _bar, [0, total]
    if bar:
        bar.counts = [*bar.counts, count]
    try:
        yield lambda done: count.__setitem__(0, done)
    finally:
        if bar:
            bar.counts = [one for one in bar.counts if one is not count]
        if bar and outermost:
            _bar = None
            bar.over.set()
            bar.thread.join()
            _in_use.release()


@contextmanager
def compiling() -> Iterator[None]:
    """Say on the bar, if there is one, that a kernel is being compiled."""
    if bar := _bar:
        bar.compilations += 1
    try:
        yield
    finally:
        if bar:
            bar.compilations -= 1
