"""Recognising a user's objects again in another process, by a digest of what pickle would save.

The bytes of a pickle will not do. They name a function instead of holding it, they change with the
order of a set and with which strings are shared, and one lock spoils the whole. So the parts that
pickle's protocol gives are hashed one by one, with a user's functions and classes by value.
"""

import copyreg
import functools
import hashlib
import io
import logging
import random
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PROTOCOL = 4  # the last in which no part is a buffer
MAX_DEPTH = 1000  # An object may make new parts without end.
_ATOMS = (str, bytes, bytearray, int, bool, float, complex, type(None))
_SHARED_BY_CHANCE = (tuple, frozenset, CodeType, np.generic, np.ndarray)  # so read at each meeting
# These change as they are used, or from one process to the next.
_RESTLESS = (random.Random, np.random.RandomState, np.random.Generator, logging.Logger, io.IOBase)


def is_library(module: str | None) -> bool:
    """Whether a module is installed, or part of evodyn, and so not the user's own work."""
    if not module or module == "__main__" or module not in sys.modules:
        return False
    file = getattr(sys.modules[module], "__file__", None)
    return module.partition(".")[0] == "evodyn" or not file or file.startswith(library_folders())


@functools.cache
def library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return (*folders, *(str(Path(folder).resolve()) for folder in folders))


def digest_of(root: Any) -> str:
    """It differs if a number, an array or a user's code within reach of `root` does.

    It may also differ for no good reason, such as a cache that has filled or another version of
    Python. It knows nothing of the files that a function reads, nor of the code of libraries.
    """
    total, stack = hashlib.sha256(), [(root, 0)]
    met: dict[int, tuple[int, Any]] = {}  # Holding an object keeps its id from being reused.
    while stack:
        value, depth = stack.pop()
        if type(value) in _ATOMS:
            text = value if isinstance(value, bytes) else ascii(value).encode()
            total.update(b"%d:%b" % (len(text), text))
        elif id(value) in met:
            total.update(b"again %d;" % met[id(value)][0])
        elif depth < MAX_DEPTH:
            if not isinstance(value, _SHARED_BY_CHANCE):
                met[id(value)] = len(met), value
            parts = _parts(value)
            total.update(b"%d parts;" % len(parts))
            stack += [(part, depth + 1) for part in parts]
    return total.hexdigest()[:16]


def _parts(value: Any) -> list[Any]:
    kind = type(value)
    try:
        return [kind.__name__, *_contents(value)]
    except Exception:  # A lock, say. A user's object that cannot be pickled may hold numbers too.
        state = None if is_library(kind.__module__) else getattr(value, "__dict__", None)
        return [kind, state]


def _contents(value: Any) -> list[Any]:
    kind = type(value)
    if kind in (list, tuple):
        return list(value)
    if kind in (dict, MappingProxyType):
        return list(value.items())
    if kind in (set, frozenset):
        return sorted(value, key=ascii)
    if kind is np.ndarray or isinstance(value, np.generic | jax.Array):
        return _array(value)
    if isinstance(value, _RESTLESS):
        return []
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        return _class(value)
    if isinstance(value, FunctionType):
        return _function(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, CellType):
        return [value.cell_contents]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if is_library(kind.__module__) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]  # as from jax.jit, functools.cache or staticmethod
    if kind.__module__.startswith("evodyn.") and hasattr(kind, "_identity"):
        return list(value._identity())
    return _pickled(value)


def _pickled(value: Any) -> list[Any]:
    """How pickle would build it again: a function, its arguments, a state, and any items."""
    reducer = copyreg.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(PROTOCOL)
    if isinstance(recipe, str):
        return [recipe]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _array(value: Any) -> list[Any]:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    if array.dtype.hasobject:
        return [array.shape, array.tolist()]
    return [array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).digest()]


def _class(kind: type) -> list[Any]:
    if is_library(kind.__module__):
        return [kind.__qualname__]
    # Under names such as __firstlineno__, Python keeps notes of its own. Annotations lead to them.
    members = {
        name: member
        for name, member in vars(kind).items()
        if not name.startswith("__annotat" if callable(member) else "__")
    }
    return [kind.__bases__, members]


def _function(function: FunctionType) -> list[Any]:
    code, module = function.__code__, function.__globals__.get("__name__")
    if is_library(module):
        return [module, code.co_qualname, function.__closure__]
    names = sorted(_names(code))
    scope = {name: function.__globals__[name] for name in names if name in function.__globals__}
    held = [function.__closure__, function.__defaults__, function.__kwdefaults__, vars(function)]
    return [code, scope, *held, *_in_modules(scope, names)]


def _names(code: CodeType) -> set[str]:
    """All global names and attributes that it mentions."""
    inner = [_names(one) for one in code.co_consts if isinstance(one, CodeType)]
    return set(code.co_names).union(*inner)


def _in_modules(scope: Mapping[str, Any], names: list[str]) -> Iterator[dict[str, Any]]:
    """What these names mean in the user's own modules, such as K in `settings.K`."""
    values, met = list(scope.values()), []
    for value in values:
        if isinstance(value, ModuleType) and not is_library(value.__name__) and value not in met:
            met.append(value)
            found = {name: vars(value)[name] for name in names if name in vars(value)}
            values += found.values()
            yield found
