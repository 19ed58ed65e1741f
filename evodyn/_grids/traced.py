"""A user's function of one point, compiled for many points where that is safe."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from evodyn._numerics.fingerprint import Fingerprint
from evodyn._numerics.jaxprs import Graph, trace
from evodyn._numerics.tracing import is_traced

MAX_PROGRAMS = 32
_programs: dict[str, Any] = {}  # by fingerprint, so that a survey run again compiles nothing
_compiling = threading.Lock()

Rows = list[np.ndarray]


class Traced:
    """`function(*arrays) -> dict`, applied along the first axis at one fixed width."""

    def __init__(self, function: Callable[..., Mapping[str, Any]], rows: Rows, widest: int) -> None:
        self._function = function
        self._width = int(np.clip(2**18 // max(sum(row[0].size for row in rows), 1), 1, widest))
        self._example = [row[[0] * self._width] for row in rows]
        self._names: list[str] = []
        self._compiled: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": None}

    @classmethod
    def of(
        cls, function: Callable[..., Mapping[str, Any]], rows: Rows, *, widest: int = 64
    ) -> "Traced | None":
        """The compiled function, or None unless it gives what plain calls give at these rows."""
        traced = cls(function, rows, widest)
        try:
            # A function that draws from np.random would have one draw compiled in for all points.
            graph, fingerprint = traced._trace()
            key = str(fingerprint)
            if key not in _programs and key != str(traced._trace()[1]):
                return None
            traced._compile(graph, fingerprint)
            together = traced(rows)
            for index in range(len(rows[0])):
                alone = function(*(row[index] for row in rows))
                if list(alone) != list(together) or not all(
                    np.allclose(together[name][index], alone[name], 1e-6, 1e-300, equal_nan=True)
                    for name in alone
                ):
                    return None
        except Exception:
            return None
        return traced

    def _trace(self) -> tuple[Graph, Fingerprint]:
        def values(*arrays: Any) -> list[Any]:
            result = self._function(*arrays)
            self._names = list(result)
            return [result[name] for name in result]

        def checked(*arrays: Any) -> list[Any]:
            results = values(*arrays)
            # A plain value may be what the function falls back on when it cannot be traced.
            if not results or not all(map(is_traced, results)):
                raise TypeError("a result does not depend on the point")
            return results

        graph, _ = trace(jax.vmap(checked), *self._example)
        fingerprint = Fingerprint()
        fingerprint.add(graph)
        return graph, fingerprint

    def _compile(self, graph: Graph, fingerprint: Fingerprint) -> None:
        def compiled() -> Any:
            return jax.jit(graph.__call__, keep_unused=True).lower(*self._example).compile()

        if fingerprint.opaque:
            self._compiled = compiled()
            return
        key = str(fingerprint)
        with _compiling:
            self._compiled = _programs[key] = _programs.pop(key, None) or compiled()
            if len(_programs) > MAX_PROGRAMS:
                del _programs[next(iter(_programs))]

    def __call__(self, rows: Rows) -> dict[str, np.ndarray]:
        if self._compiled is None:  # It has been sent to another process.
            self._compile(*self._trace())
        program: Any = self._compiled
        count = len(rows[0])
        blocks = []
        for first in range(0, count, self._width):
            at = np.minimum(np.arange(first, first + self._width), count - 1)
            blocks.append(program(*(row[at] for row in rows)))
        columns = [np.concatenate(parts)[:count] for parts in zip(*blocks, strict=True)]
        if any(column.dtype.kind not in "biuf" for column in columns):
            raise TypeError("a result is not real")
        columns = [c if c.dtype == bool else c.astype(float) for c in columns]
        return dict(zip(self._names, columns, strict=True))
