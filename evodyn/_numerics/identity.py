"""Recognising a user's function again in another process, by its code and what it reads."""

import dis
import functools
import hashlib
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_CHANGING = {*"add append clear discard extend insert pop remove setdefault update".split()}
_PLAIN = (str, bytes, int, float, complex, range, np.generic, type(None), type(...))
MAX_DEPTH = 12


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


def summary(value: Any) -> str:
    """A value as text that is short, and differs if the value does."""
    text = _text(value, (), 0)
    if len(text) <= 60:
        return text
    return f"{text[:40]}… #{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:16]}"


def describe(function: Any, role: str) -> dict[str, str]:
    """What a function is made of, part by part, so that a difference can be named."""
    if not isinstance(function, FunctionType) or is_library(function.__module__):
        return {f"the {role}": summary(function)}
    parts = {f"the {role}'s value of {k!r}": summary(v) for k, v in values_read(function).items()}
    return {f"the {role}": f"code #{code_digest(function.__code__)}", **parts}


def code_digest(code: CodeType) -> str:
    """A hash that comments, blank lines and the file's name do not change."""
    steps = [
        (step.opname, code_digest(arg) if isinstance(arg, CodeType) else _text(arg, (), 0))
        for step in dis.get_instructions(code)
        for arg in [step.argval]
    ]
    return hashlib.sha256(ascii(steps).encode()).hexdigest()[:16]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def values_read(function: FunctionType) -> dict[str, Any]:
    """Its defaults and the outside values that it reads, but for its own counters and caches."""
    steps, code = list(_instructions(function.__code__)), function.__code__
    scope = {s.argval: None for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    values = {name: function.__globals__[name] for name in scope if name in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:
            continue  # not assigned yet
    for name, one in inspect.signature(function, follow_wrapped=False).parameters.items():
        if one.default is not one.empty:
            values[name] = one.default
    for at, step in enumerate(steps):
        name = step.argval
        if not (isinstance(name, str) and name in values and "ATTR" not in step.opname):
            continue
        after, value = steps[at + 1 : at + 3], values[name]
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF") or _changes(step, after, value):
            del values[name]
        elif isinstance(value, ModuleType) and after and not is_library(value.__name__):
            attribute = str(after[0].argval)
            values[f"{name}.{attribute}"] = getattr(value, attribute, None)
    return values


def _changes(load: dis.Instruction, after: list[dis.Instruction], value: Any) -> bool:
    """Whether these instructions alter a container, as in calls.append(x) or calls[key] += 1."""
    if load.opname == "LOAD_CONST" or len(after) < 2 or not isinstance(value, list | dict | set):
        return False
    if after[0].opname in ("LOAD_ATTR", "LOAD_METHOD"):
        return after[0].argval in _CHANGING
    return after[1].opname in ("STORE_SUBSCR", "COPY")


def _text(value: Any, within: tuple[int, ...], depth: int) -> str:
    if isinstance(value, _PLAIN):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if id(value) in within or depth > MAX_DEPTH:
        return "…"

    def inner(*parts: Any) -> str:
        return ", ".join(_text(part, (*within, id(value)), depth + 1) for part in parts)

    kind = type(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return inner(jax.random.key_data(value))
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        if array.size <= 8 or array.dtype == object:
            return inner(array.tolist())
        digest = hashlib.sha256(array.tobytes()).hexdigest()[:16]
        return (
            f"{array.size} values from {inner(array.flat[0])} to {inner(array.flat[-1])} #{digest}"
        )
    if isinstance(value, list | tuple):
        return f"[{inner(*value)}]"
    if isinstance(value, set | frozenset):
        return str(sorted(map(inner, value)))
    if isinstance(value, dict):
        return f"{{{inner(*value.items())}}}"
    if kind.__module__.startswith("evodyn.") and hasattr(kind, "_identity"):
        return inner(*value._identity())
    if isinstance(value, functools.partial):
        return inner(value.func, value.args, value.keywords)
    if isinstance(value, MethodType):
        return inner(value.__func__, value.__self__)
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, FunctionType) and not is_library(value.__module__):
        return f"#{code_digest(value.__code__)} {inner(values_read(value))}"
    if callable(value) and (wrapped := getattr(value, "__wrapped__", None)):
        return inner(wrapped)
    if isinstance(value, type) and not is_library(value.__module__):
        return inner({k: v for k, v in vars(value).items() if k == "__call__" or k[:2] != "__"})
    if isinstance(value, type) or inspect.isroutine(value) or isinstance(value, np.ufunc):
        return str(getattr(value, "__name__", kind.__name__))
    home = kind.__module__.partition(".")[0]
    if home in ("pandas", "xarray") and (to_dict := getattr(value, "to_dict", None)):
        return inner(to_dict())
    if not is_library(kind.__module__) or home in ("evodyn", "types", "argparse"):
        fields: Mapping[str, Any] = getattr(value, "__dict__", {})
        if home == "evodyn":  # Its results fill their caches as they are used.
            names = "model traits value error default bounds name density".split()
            fields = {name: getattr(value, name) for name in names if hasattr(value, name)}
        return f"{inner(kind)}({inner(dict(fields))})"
    return kind.__name__
