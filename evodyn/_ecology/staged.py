"""Attractors under `jax.jit` and `jax.vmap`.

Recognition branches freely, so it cannot be compiled. The compiled program calls back to it with
its whole batch, and gets the very numbers and checks of plain calls.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evodyn._ecology.resident import Resident, settle_all
from evodyn._ecology.results import Attractor
from evodyn._errors import EvodynError, ModelError
from evodyn._model.community import Community
from evodyn._numerics.derivatives import Inputs, on_host
from evodyn._numerics.tracing import is_traced

OTHER_KIND, BAD_RULE = 1, 5
Query = Callable[[Attractor, Any], list[Any]]
Batch = Callable[[list[Resident], list[Any]], np.ndarray]


class _Residents:
    """The resident for each row of inputs. Those that are new are solved as one block."""

    def __init__(self, inputs: Inputs, start: Any, tol: float, seed: int) -> None:
        self._rebuild, self._start, self._options = inputs.rebuilder(), start, (tol, seed)
        self._solved: dict[bytes, Resident] = {}  # The questions of one program share a batch.

    def __call__(self, rows: np.ndarray) -> list[Resident]:
        keys, known = [row.tobytes() for row in rows], self._solved
        if new := {key: row for key, row in zip(keys, rows, strict=True) if key not in known}:
            given = [self._rebuild(row.copy()) for row in new.values()]
            starts = [self._start or one.system.named(origin) for one, origin in given]
            found = settle_all([one for one, _ in given], starts, *self._options)
            known = self._solved = {key: known[key] for key in keys if key in known} | dict(
                zip(new, found, strict=True)
            )
        return [known[key] for key in keys]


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
        self._inputs = Inputs((given, origin))
        start = start or (None if is_traced(origin) else given.system.named(origin))
        self._solve = _Residents(self._inputs, start, tol, seed)

    @property
    def _resident(self) -> Resident:  # pyright: ignore[reportIncompatibleVariableOverride]
        raise ModelError("Under jax.jit or jax.vmap, pass the attractor's mean as start instead.")

    def __getattr__(self, name: str) -> Any:
        if name in ("extinct", "horizon"):
            raise ModelError(f"{name} is not known under jax.jit or jax.vmap. Read mean or status.")
        raise AttributeError(name)

    @cached_property
    def status(self) -> Any:
        kind, solve = self.kind, self._solve

        def code(found: Resident) -> int:
            other = OTHER_KIND * (found.kind != kind)
            return BAD_RULE if found.failure else Attractor(found).status or other

        def codes(rows: np.ndarray, _: int) -> list[int]:
            return list(map(code, solve(rows)))

        return on_host(codes, jax.lax.stop_gradient(self._inputs.traced), 1)[0].astype(int)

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
        return dict(zip(system.names, values, strict=False))


def ask(
    found: Attractor,
    query: Query,
    extra: Any,
    shapes: list[tuple[int, ...]],
    batch: Batch | None = None,
) -> list[Any]:
    """`query(attractor, extra)`, a list of arrays of these shapes, within a compiled program.

    `batch` gives the same for many residents at once, joined in a row for each. A failure is NaN.
    """
    own = found._inputs if isinstance(found, Staged) else Inputs(found._traced)
    others, count, sizes = Inputs(extra), len(own.traced), [prod(shape) for shape in shapes]
    rebuild_own, rebuild_others, kind = own.rebuilder(), others.rebuilder(), found.kind
    solve = found._solve if isinstance(found, Staged) else partial(_always, found._resident)

    def answer(resident: Resident, w: Any) -> Any:
        given = rebuild_own(w[:count]) if count and is_traced(w) else ()
        parts = query(Attractor(resident, *given), rebuild_others(w[count:]))
        xp = jnp if is_traced(w) else np
        return xp.concatenate([xp.ravel(part) for part in parts])

    def answers(rows: np.ndarray, order: int) -> np.ndarray:
        residents = solve(rows[:, :count])
        results = np.full((len(rows), sum(sizes), *rows.shape[1:] * order), np.nan)
        good = [at for at, one in enumerate(residents) if one.kind == kind and not one.failure]
        if batch and good and not order:
            results[good] = batch(
                [residents[at] for at in good], [rebuild_others(w) for w in rows[good, count:]]
            )
            return results
        for at in good:
            function = partial(answer, residents[at])
            for _ in range(order):
                function = jax.jacfwd(function)
            with suppress(EvodynError):
                results[at] = function(rows[at])
        return results

    flat = on_host(answers, jnp.append(own.traced, others.traced), sum(sizes))
    parts = jnp.split(flat, np.cumsum(sizes)[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _always(resident: Resident, rows: np.ndarray) -> list[Resident]:
    return [resident] * len(rows)
