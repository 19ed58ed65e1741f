"""What an early folder needs from a later one, such as the solver of a kind of model.

The early folder defines an interface and asks for it by name. `_wiring.py`, which comes after all
the folders that it joins, says what provides it. So no import reaches upwards.
"""

from collections.abc import Callable
from functools import cache

_loaders: dict[str, Callable[[], object]] = {}


def provide(name: str, load: Callable[[], object]) -> None:
    """`load` is called at the first use, so that a program imports only what it needs."""
    _loaders[name] = load


@cache
def provided(name: str) -> object:
    return _loaders[name]()
