"""Attractors under `jax.jit` and `jax.vmap`.

Recognition branches freely, so it cannot be compiled. The compiled program calls back to it, and
gets the very numbers and checks of a plain call.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._ecology.attractor import Attractor, settle
from evodyn._errors import ConvergenceError, ModelError
from evodyn._model.community import Community
from evodyn._numerics.derivatives import Inputs, on_host
from evodyn._numerics.tracing import concrete

OTHER_KIND, BAD_RULE = 1, 5
Query = Callable[[Attractor, Any], list[Any]]


class Staged(Attractor):
    """An attractor of a stated kind, which is found only when the compiled program runs."""

    def __init__(
        self, given: Community, origin: Any, start: Any, kind: str, tol: float, seed: int
    ) -> None:
        if kind == "auto":
            raise ModelError(
                "Under jax.jit or jax.vmap, say which kind of attractor you expect, as in "
                'kind="equilibrium". Any other then gives NaN and a status.'
            )
        self.kind, self.reason, self._community, self._traced = kind, "", given, None
        self._inputs = inputs = Inputs((given, origin))
        system = given.system

        @lru_cache(4096)  # Each question goes through a whole mapped batch on its own.
        def solve(values: bytes) -> Attractor:
            community, origin = inputs.rebuild(np.frombuffer(values))
            return settle(community, start or system.named(origin), tol, seed)

        self._solve = solve

    def __getattr__(self, name: str) -> Any:
        if name in ("extinct", "horizon"):
            raise ModelError(f"{name} is not known under jax.jit or jax.vmap. Read mean or status.")
        raise AttributeError(name)

    @cached_property
    def status(self) -> Any:
        solve, kind = self._solve, self.kind

        def status(w: np.ndarray) -> list[int]:
            found = solve(w.tobytes())
            return [found.status or OTHER_KIND * (found.kind != kind)]

        code = on_host(status, jax.lax.stop_gradient(self._inputs.traced), 1)[0]
        return jnp.nan_to_num(code, nan=BAD_RULE).astype(int)

    @cached_property
    def period(self) -> Any:
        if self.kind == "cycle":
            return ask(self, lambda found, _: [found.period], {}, [()])[0]

    @property
    def lyapunov(self) -> Any:
        return ask(self, lambda found, _: [found.lyapunov], {}, [()])[0]

    @cached_property
    def mean(self) -> dict[str, Any]:
        return self._by_name("mean")

    @property
    def mean_error(self) -> dict[str, Any]:
        return self._by_name("mean_error")

    def __repr__(self) -> str:
        return f"Attractor: {self.kind}, to be found when the compiled program runs"

    def _by_name(self, field: str) -> dict[str, Any]:
        system = self._community.system
        shapes = [part.shape for part in system.named(np.zeros(system.n_entries)).values()]
        values = ask(self, lambda found, _: list(getattr(found, field).values()), {}, shapes)
        return dict(zip(system.names, values, strict=True))


def ask(found: Attractor, query: Query, extra: Any, shapes: list[tuple[int, ...]]) -> list[Any]:
    """`query(attractor, extra)`, a list of arrays of these shapes, within a compiled program."""
    staged, kind = isinstance(found, Staged), found.kind
    own = found._inputs if isinstance(found, Staged) else Inputs(found._traced)
    solve = found._solve if isinstance(found, Staged) else lambda _: found
    others, count = Inputs(extra), len(own.traced)

    def answer(w: Any) -> Any:
        solved = solve(np.asarray(concrete(w[:count])).tobytes())
        if staged and solved.kind != kind:
            raise ConvergenceError("The attractor is of another kind.")
        if count:
            solved = solved._following(*own.rebuild(w[:count]))
        return jnp.concatenate([jnp.ravel(a) for a in query(solved, others.rebuild(w[count:]))])

    sizes = [prod(shape) for shape in shapes]
    flat = on_host(answer, jnp.append(own.traced, others.traced), sum(sizes))
    parts = jnp.split(flat, np.cumsum(sizes)[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
