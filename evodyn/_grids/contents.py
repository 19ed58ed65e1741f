"""A digest of all that a user's functions hold, the insides of libraries' objects included.

A store's identity names differences, and so leaves out what it cannot read. This reads whatever
can be pickled. A change in it may be harmless, such as a cache that has filled, so it is a reason
to check a store and not to refuse it.
"""

import hashlib
import io
import logging
import pickle
import random
from types import FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from evodyn._numerics.identity import code_digest, is_library, summary, values_read

# These change as they are used, or from one process to the next.
_RESTLESS = (random.Random, np.random.RandomState, np.random.Generator, logging.Logger, io.IOBase)


def digest_of(*functions: Any) -> str:
    """It differs if a number, an array or a user's method within reach of the functions does."""
    total, queue, seen = hashlib.sha256(), list(functions), {}

    def later(key: Any, parts: list[Any]) -> str:
        """Each part is pickled apart, so that one which cannot be hides no other."""
        if id(key) not in seen:
            seen[id(key)] = key
            queue.extend(parts)
        return "read later"

    class Reader(pickle.Pickler):
        def persistent_id(self, obj: Any) -> str | None:
            kind = type(obj)
            if isinstance(obj, _RESTLESS):
                return kind.__name__
            if isinstance(obj, set | frozenset | ModuleType) or _is_ours(kind):
                return summary(obj) + str(obj.shape if isinstance(obj, jax.Array) else "")
            if isinstance(obj, FunctionType):
                if is_library(obj.__module__):
                    return obj.__qualname__
                return later(obj, [code_digest(obj.__code__), *values_read(obj).values()])
            if isinstance(obj, type) and not is_library(obj.__module__):
                return later(obj, [*obj.__bases__, *_members(obj)])
            return None

    for value in queue:
        reader = Reader(written := io.BytesIO(), 4)
        try:
            reader.dump(value)
            total.update(written.getbuffer())
        except Exception:  # A lock, say. What holds it may hold numbers too.
            later(value, _parts(value))
    return total.hexdigest()[:16]


def _is_ours(kind: type) -> bool:
    """Our results fill caches as they are used, and JAX's wrappers are known by what they wrap."""
    return kind.__module__.partition(".")[0] in ("evodyn", "jax", "jaxlib")


def _members(kind: type) -> list[Any]:
    """Its methods, properties and constants, without what Python itself keeps there."""
    members = []
    for name, member in vars(kind).items():
        for inner in "fget", "func", "__func__":  # properties, and static and class methods
            member = getattr(member, inner, member)
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_")):
            members.append(member)
    return members


def _parts(value: Any) -> list[Any]:
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)
    if is_library(type(value).__module__):
        return []
    return [type(value), *getattr(value, "__dict__", {}).values()]
