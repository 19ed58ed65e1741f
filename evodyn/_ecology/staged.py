"""Attractors under `jax.jit` and `jax.vmap`.

Recognition branches freely, so it cannot be compiled. The compiled program calls back to it with
its whole batch, and gets the very numbers and checks of plain calls.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from math import prod
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.resident import Resident, settle_all
from evodyn._ecology.results import Attractor
from evodyn._errors import EvodynError, ModelError
from evodyn._model.community import Community
from evodyn._numerics.derivatives import Inputs, on_host
from evodyn._numerics.tracing import is_traced

# Statuses, besides those of a plain `Attractor`.
OTHER_KIND = 1
BAD_RULE = 5

Tree = Any  # a pytree, whose leaves JAX may be tracing
Query = Callable[[Attractor, Tree], list[Tree]]
Batch = Callable[[list[Resident], list[Tree]], np.ndarray]


class _Residents:
    """The resident for each row of inputs. Those that are new are solved as one block."""

    def __init__(self, inputs: Inputs, start: Tree, tol: float, seed: int) -> None:
        self._rebuild = inputs.rebuilder()
        self._start = start
        self._tol = tol
        self._seed = seed
        self._solved: dict[bytes, Resident] = {}  # The questions of one program share a batch.

    def __call__(self, rows: np.ndarray) -> list[Resident]:
        keys = [row.tobytes() for row in rows]
        # Callbacks may run on several threads, so the record is read once, and replaced whole.
        known = self._solved
        new = {key: row for key, row in zip(keys, rows, strict=True) if key not in known}
        if new:
            known = {key: known[key] for key in keys if key in known}
            known.update(zip(new, self._settled(list(new.values())), strict=True))
            self._solved = known
        return [known[key] for key in keys]

    def _settled(self, rows: list[np.ndarray]) -> list[Resident]:
        communities = []
        starts = []
        for row in rows:
            community, origin = self._rebuild(row.copy())
            communities.append(community)
            starts.append(self._start or community.system.named(origin))
        return settle_all(communities, starts, self._tol, self._seed)


class Staged(Attractor):
    """An attractor of a stated kind, which is found only when the compiled program runs."""

    def __init__(
        self,
        given: Community,
        origin: Tree,
        start: Tree,
        kind: str,
        tol: float,
        seed: int,
    ) -> None:
        if kind == "auto":
            raise ModelError(
                "Under jax.jit or jax.vmap, say which kind of attractor you expect, as in "
                'kind="equilibrium". Any other then gives NaN and a status.'
            )
        self.kind = kind
        self.reason = ""
        self._community = given
        self._traced = None
        self._inputs = Inputs((given, origin))
        if not start and not is_traced(origin):
            start = given.system.named(origin)
        self._solve = _Residents(self._inputs, start, tol, seed)

    @property
    def _resident(self) -> Resident:  # pyright: ignore[reportIncompatibleVariableOverride]
        raise ModelError("Under jax.jit or jax.vmap, pass the attractor's mean as start instead.")

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("extinct", "horizon"):
            raise ModelError(f"{name} is not known under jax.jit or jax.vmap. Read mean or status.")
        raise AttributeError(name)

    @cached_property
    def status(self) -> Any:
        # The callback outlives this attractor's tracers, so it must not hold the attractor.
        statuses = partial(_statuses, self._solve, self.kind)
        return on_host(statuses, jax.lax.stop_gradient(self._inputs.traced), 1)[0].astype(int)

    @cached_property
    def period(self) -> Any:
        if self.kind != "cycle":
            return None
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

    def _by_name(self, field: str) -> dict[str, Array]:
        system = self._community.system
        parts = system.named(np.zeros(system.n_entries))
        shapes = [part.shape for part in parts.values()]
        values = ask(self, lambda found, _: list(getattr(found, field).values()), {}, shapes)
        return dict(zip(parts, values, strict=True))


def _statuses(solve: _Residents, kind: str, rows: np.ndarray, _order: int) -> list[int]:
    def status(found: Resident) -> int:
        if found.failure:
            return BAD_RULE
        if own := Attractor(found).status:
            return own
        return 0 if found.kind == kind else OTHER_KIND

    return [status(found) for found in solve(rows)]


def ask(
    found: Attractor,
    query: Query,
    extra: Tree,
    shapes: list[tuple[int, ...]],
    batch: Batch | None = None,
) -> list[Array]:
    """`query(attractor, extra)`, a list of arrays of these shapes, within a compiled program.

    `batch` gives the same for many residents at once, joined in a row for each. A failure is NaN.
    """
    if isinstance(found, Staged):
        own = found._inputs
        solve = found._solve
    else:
        own = Inputs(found._traced)
        solve = partial(_always, found._resident)
    others = Inputs(extra)
    sizes = [prod(shape) for shape in shapes]

    # The callback outlives the tracers, so it reads only what holds none. Each of its rows has the
    # attractor's own traced numbers, and then the others.
    count = len(own.traced)
    kind = found.kind
    rebuild_own = own.rebuilder()
    rebuild_others = others.rebuilder()

    def answer(resident: Resident, row: np.ndarray | Array) -> np.ndarray | Array:
        if not is_traced(row):
            parts = query(Attractor(resident), rebuild_others(row[count:]))
            return np.concatenate([np.ravel(part) for part in parts])
        traced = rebuild_own(row[:count]) if count else ()
        parts = query(Attractor(resident, *traced), rebuild_others(row[count:]))
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    def answers(rows: np.ndarray, order: int) -> np.ndarray:
        residents = solve(rows[:, :count])
        results = np.full((len(rows), sum(sizes), *rows.shape[1:] * order), np.nan)
        good = [at for at, one in enumerate(residents) if one.kind == kind and not one.failure]
        if batch and good and order == 0:
            extras = [rebuild_others(row) for row in rows[good, count:]]
            results[good] = batch([residents[at] for at in good], extras)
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
