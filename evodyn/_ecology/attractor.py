"""Where a resident settles."""

from collections.abc import Mapping
from typing import Any

import jax

from evodyn._ecology.resident import settle, solver_options
from evodyn._ecology.results import Attractor
from evodyn._ecology.staged import Staged
from evodyn._ecology.verdicts import SETTLED_KINDS
from evodyn._errors import ConvergenceError, unknown_name
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._numerics.progress import progress
from evodyn._numerics.tracing import concrete, is_staged, is_traced


@progress("Settling")
def attractor(
    model: Model,
    resident: Mapping[str, Any] | None = None,
    *,
    kind: str = "auto",
    start: Mapping[str, Any] | Attractor | None = None,
    tol: float = 1e-8,
    seed: int = 0,
) -> Attractor:
    """Follow the residents from `start` until they settle, and say on what.

    Equilibria and cycles are polished by Newton's method and confirmed stable. An invariant loop
    is known by weighted averages that converge. Chaos and noise are sampled by an ensemble, which
    `seed` draws. `start` is a dict of densities, or an earlier `Attractor`.

    With a `kind` other than "auto", finding any other kind raises `ConvergenceError`. Under
    `jax.jit` and `jax.vmap` a `kind` is required, and failure gives NaN and a `status` instead.
    """
    if kind not in ("auto", *SETTLED_KINDS):
        raise unknown_name("kind of attractor to ask for", kind, ("auto", *SETTLED_KINDS))
    given = Community.of(model, resident)
    tol, seed = solver_options(tol, seed)
    earlier = start if isinstance(start, Attractor) else None
    origin = None if isinstance(start, Attractor) else given.start_entries(start)
    if is_staged((given, origin)):
        return Staged(given, origin, earlier, kind, tol, seed)
    community = given
    if is_traced((given, origin)):  # The search takes the values, and the result the derivatives.
        community, entries = jax.tree.map(concrete, (given, origin))
        start = earlier or community.system.named(entries)
    found = settle(community, start, tol, seed)
    if kind not in ("auto", found.kind):
        raise ConvergenceError(
            f"The attractor at {community.describe()} is {found.kind!r}, not {kind!r}. Leave kind "
            f'at "auto" to accept it. {found.reason}'.strip()
        )
    return Attractor(found, given, origin)
