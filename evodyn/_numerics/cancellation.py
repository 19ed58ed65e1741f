"""Giving up a calculation whose answer is no longer wanted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_conditions: list[Callable[[], bool]] = []


class Cancelled(BaseException):
    """Like KeyboardInterrupt, it passes the handlers that take an error for a failed solve."""


@contextmanager
def cancelled_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Once `condition()` holds, every thread of the process stops before its next kernel."""
    _conditions.append(condition)
    try:
        checkpoint()
        yield
    finally:
        _conditions.remove(condition)


def checkpoint() -> None:
    """A place where stopping leaves nothing half done, as it would in an import or a compiler."""
    if _conditions and any(condition() for condition in _conditions):
        raise Cancelled
