"""Where a resident settles."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evodyn._ecology.implicit import Follower, averages
from evodyn._ecology.lifting import lift
from evodyn._ecology.motion import Setting
from evodyn._ecology.orbits import Orbit, Point, Verdict, Window, control_of
from evodyn._ecology.search import search
from evodyn._errors import ConvergenceError, ModelError, unknown_name
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.system import GONE, entries_of, state_of
from evodyn._model.values import positive, whole
from evodyn._numerics.derivatives import Inputs, with_derivatives
from evodyn._numerics.tracing import concrete, is_staged, is_traced

SETTLED_KINDS = ("equilibrium", "cycle", "quasiperiodic", "chaotic", "stochastic")
KINDS = (*SETTLED_KINDS, "extinct", "unbounded", "unresolved")
TRACE = 1e-14  # the fraction with which a class that had faded starts again


class Attractor:
    """Where a resident settles.

    - `kind`: "equilibrium", "cycle", "quasiperiodic", "chaotic", "stochastic", "extinct",
      "unbounded" or "unresolved".
    - `period`: the least period of a cycle, and otherwise None.
    - `lyapunov`: the largest Lyapunov exponent. Conserved totals are left out.
    - `mean`, `mean_error`: time averages by name, of shape (morphs, *classes) for a species.
    - `extinct`: the names of the species that died out.
    - `reason`: what else there is to know, such as why nothing settled and what to try.
    - `horizon`: the time for which the orbit was followed. A longer transient would be missed.
    - `status`: 0 if the residents settled, 2 if extinct, 3 if unbounded and 4 if unresolved. Under
      `jax.jit` or `jax.vmap`, also 1 for another kind than that asked, and 5 if a rule failed.
    - `model`, `traits`: what it is the attractor of.
    """

    def __init__(
        self, community: Community, origin: np.ndarray, verdict: Verdict, tol: float, seed: int
    ) -> None:
        self._community, self._origin, self._verdict = community, origin, verdict
        self._tol, self._seed = tol, seed
        # The community and start as the caller gave them, if JAX is differentiating either.
        self._traced: tuple[Community, Any] | None = None
        self._followers: dict[int, Follower] = {}
        self.kind, self.extinct = verdict.kind, verdict.lost
        self.reason, self.horizon = verdict.reason, float(verdict.horizon)

    @cached_property
    def status(self) -> Any:
        return {"extinct": 2, "unbounded": 3, "unresolved": 4}.get(self.kind, 0)

    @property
    def model(self) -> Model:
        return self._community.model

    @property
    def traits(self) -> dict[str, Any]:
        return self._community.values()

    @cached_property
    def period(self) -> Any:
        period = self._verdict.period
        if period is None or not self._traced or self._community.system.discrete:
            return period

        def duration(setting: Setting, *_: Any) -> Array:
            length = setting.system.edges(setting.numbers)[-1] * setting.unit
            return period * length / jax.lax.stop_gradient(length)

        return lift(self, period, duration, lambda other, _: other.period or np.nan, {})

    @property
    def lyapunov(self) -> Any:
        value = float(self._verdict.lyapunov)

        def refuse(*_: Any) -> Array:
            raise ConvergenceError("The Lyapunov exponent cannot be differentiated.")

        return (
            with_derivatives(refuse, Inputs(self._traced).traced, value) if self._traced else value
        )

    @cached_property
    def mean(self) -> dict[str, Any]:
        def smooth(setting: Setting, orbit: Orbit, level: int, _: Any) -> Array:
            if isinstance(orbit, Point):
                return setting.system.entries(orbit.z)
            control = control_of(self._verdict.setting, orbit, self._tol, level)
            return averages(setting, jnp.ravel(orbit.z), control, isinstance(orbit, Window))

        means = self._entries("means")
        if self._traced:
            means = lift(self, means, smooth, lambda other, _: other._entries("means"), {})
        return self._community.system.named(means)

    @property
    def mean_error(self) -> dict[str, Any]:
        return self._community.system.named(self._entries("mean_error"))

    def __repr__(self) -> str:
        head = f"Attractor: {self.kind}"
        if self._verdict.period:
            head += f" of period {self._verdict.period:.8g}"
        lines = [f"{head}, at {self._community.describe()}"]
        if self._verdict.orbit is not None:
            with np.printoptions(threshold=20):
                for name, mean in self._community.system.named(self._entries("means")).items():
                    text = np.array2string(mean.squeeze(), formatter={"all": lambda x: f"{x:.7g}"})
                    lines.append(f"mean {name}: {' '.join(text.split())}")
            lines.append(f"Lyapunov exponent: {self._verdict.lyapunov:.4g}")
        if self.extinct:
            lines.append(f"died out: {', '.join(self.extinct)}")
        return "\n  ".join([*lines, *filter(None, [self.reason])])

    def _following(self, given: Community, origin: Any) -> "Attractor":
        """This attractor as a function of whatever JAX is tracing in its community and start."""
        if not is_traced((given, origin)):
            return self
        twin = Attractor(self._community, self._origin, self._verdict, self._tol, self._seed)
        twin._traced = given, self._origin if origin is None else origin
        twin._followers = self._followers
        return twin

    def _entries(self, field: str) -> np.ndarray:
        count = self._community.system.n_entries
        if self._verdict.orbit is None:
            return np.full(count, np.nan)
        return getattr(self._verdict, field)[:count]

    def _living(self, species: int) -> np.ndarray:
        """Which of a species' morphs persist."""
        return self._community.system.split(self._verdict.last, species)[0] > GONE / 2

    def _orbit(self) -> Orbit:
        """The orbit, or an error if there is no settled environment."""
        if self._verdict.orbit is None:
            raise ConvergenceError(
                f"There is no settled environment at {self._community.describe()}: the resident "
                f"is {self.kind}. {self.reason}"
            )
        return self._verdict.orbit

    def _follower(self, level: int) -> Follower:
        self._orbit()
        if level not in self._followers:
            self._followers[level] = Follower(self._verdict, self._origin, self._tol, level)
        return self._followers[level]

    def _nearby(self, community: Community, origin: np.ndarray | None = None) -> "Attractor":
        """The attractor of other traits or parameters, on the same branch."""
        conserved = origin is not None and len(self._verdict.conserved)
        start = community.system.named(origin) if conserved else self
        return settle(community, start, self._tol, self._seed)


def start_state(community: Community, start: Any) -> tuple[Setting, np.ndarray]:
    """The setting and the state from which to begin."""
    system = community.system
    if not isinstance(start, Attractor):
        floor = np.zeros(system.n_entries - system.n_densities)
        return Setting(system, community.numbers, floor), state_of(
            system, community.start_entries(start)
        )
    if not hasattr(start, "_verdict"):
        raise ModelError("Under jax.jit or jax.vmap, pass the attractor's mean as start instead.")
    earlier, verdict = start._community.system, start._verdict
    if (earlier.names, earlier.classes) != (system.names, system.classes):
        raise ModelError(
            "start is the attractor of a model with other species, classes or variables."
        )
    z = verdict.last.copy()
    if verdict.orbit is not None:
        # A class that was fading is not empty: it may recover under the new conditions.
        fractions = z[earlier.n_morphs :][: earlier.n_densities]
        faded = verdict.orbit.support[: earlier.n_densities] & (z[earlier.owner] > GONE / 2)
        fractions[faded & (fractions == 0)] = TRACE
    if earlier.morphs != system.morphs:
        densities = earlier.named(entries_of(earlier, z))
        for name, old, new in zip(system.names, earlier.morphs, system.morphs, strict=False):
            densities[name] = densities[name] if old == new else densities[name].sum(axis=0)
        z = state_of(system, community.start_entries(densities))
    system = system.stiffened if verdict.setting.system.stiff and verdict.period else system
    return Setting(system, community.numbers, verdict.setting.floor), z


def settle(community: Community, start: Any, tol: float, seed: int) -> Attractor:
    """The attractor of a community whose numbers are plain."""
    setting, z = start_state(community, start)
    return Attractor(
        community, entries_of(setting.system, z), search(setting, z, tol, seed), tol, seed
    )


def solver_options(tol: Any, seed: Any) -> tuple[float, int]:
    """A call's `tol` and `seed`, checked."""
    if not 1e-14 <= positive(tol, "tol") <= 0.1:
        raise ModelError(f"tol must lie between 1e-14 and 0.1, not {tol!r}.")
    return float(tol), whole(seed, "seed")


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
    given, (tol, seed) = Community.of(model, resident), solver_options(tol, seed)
    plain_start = start if isinstance(start, Attractor) else None
    origin = None if isinstance(start, Attractor) else given.start_entries(start)
    if is_staged((given, origin)):
        from evodyn._ecology.staged import Staged

        return Staged(given, origin, plain_start, kind, tol, seed)
    community = given
    if is_traced((given, origin)):
        community, entries = jax.tree.map(concrete, (given, origin))
        start = plain_start or community.system.named(entries)
    found = settle(community, start, tol, seed)
    if kind not in ("auto", found.kind):
        raise ConvergenceError(
            f"The attractor at {community.describe()} is {found.kind!r}, not {kind!r}. Leave kind "
            f'at "auto" to accept it. {found.reason}'.strip()
        )
    return found._following(given, origin)
