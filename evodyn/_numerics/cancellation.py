"""Giving up a calculation whose answer is no longer wanted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_conditions: ContextVar[tuple[Callable[[], bool], ...]] = ContextVar("conditions", default=())


class Cancelled(BaseException):
    """Like KeyboardInterrupt, it passes the handlers that take an error for a failed solve."""


@contextmanager
def cancelled_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Once `condition()` holds, this thread and its workers stop before their next kernel."""
    token = _conditions.set((*_conditions.get(), condition))
    try:
        checkpoint()
        yield
    finally:
        _conditions.reset(token)


def checkpoint() -> None:
    """A place where stopping leaves nothing half done, as it would in an import or a compiler."""
    if any(condition() for condition in _conditions.get()):
        raise Cancelled
