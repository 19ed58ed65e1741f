"""The `Attractor` that a user holds."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._display import Displayed
from evodyn._ecology.derivatives import differentiable
from evodyn._ecology.implicit import Variation, entries_jet
from evodyn._ecology.resident import Resident
from evodyn._ecology.sampling import LONGEST, sharp_means
from evodyn._ecology.solver import solver_of
from evodyn._ecology.verdicts import POINT
from evodyn._errors import ConvergenceError
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._numerics.derivatives import Inputs, with_derivatives
from evodyn._numerics.tracing import is_traced

if TYPE_CHECKING:
    from xarray import DataArray

STATUSES = {"extinct": 2, "unbounded": 3, "unresolved": 4}  # Any other kind has settled, and is 0.


class Attractor(Displayed):
    """Where a resident settles.

    - `kind`: "equilibrium", "cycle", "quasiperiodic", "chaotic", "stochastic", "extinct",
      "unbounded" or "unresolved".
    - `period`: the least period of a cycle, and otherwise None.
    - `lyapunov`: the largest Lyapunov exponent. Conserved totals are left out.
    - `mean`, `mean_error`: time averages by name, of shape (morphs, *classes) for a species.
    - `extinct`: the names of the species that died out, and of the variables that are populations
      and did.
    - `reason`: what else there is to know, such as why nothing settled and what to try.
    - `horizon`: the time for which the orbit was followed. A longer transient would be missed.
    - `status`: 0 if the residents settled, 2 if extinct, 3 if unbounded and 4 if unresolved. Under
      `jax.jit` or `jax.vmap`, also 1 for another kind than that asked, and 5 if a rule failed.
    - `model`, `traits`: what it is the attractor of.
    """

    _doublings = LONGEST  # of the window in which a noise's means are sampled

    def __init__(
        self, resident: Resident, given: Community | None = None, origin: Any = None
    ) -> None:
        """`given` and `origin` are the caller's community and start, which JAX may be tracing."""
        self._resident = resident
        self._community = resident.community
        self._traced: tuple[Any, Any] | None = None
        if is_traced((given, origin)):
            self._traced = given, resident.origin if origin is None else origin
        self.kind = resident.kind
        self.extinct = resident.lost
        self.reason = resident.reason
        self.horizon = float(resident.block.horizon[resident.row])

    @cached_property
    def status(self) -> Any:
        return STATUSES.get(self.kind, 0)

    @property
    def model(self) -> Model:
        return self._community.model

    @property
    def traits(self) -> dict[str, Any]:
        return self._community.values()

    @cached_property
    def period(self) -> Any:
        found = self._resident
        period = found.period
        if period is None or not self._traced or found.system.discrete:
            return period

        def duration(varied: Variation, level: int, _: Any) -> np.ndarray:
            whole = varied.averages(level)["weight"]
            return (period * whole / whole[0])[:, None]

        def solved_anew(other: Resident, _: Any) -> float:
            return other.period or np.nan

        return differentiable(found, self._traced, period, duration, solved_anew, {})

    @property
    def lyapunov(self) -> Any:
        def refuse(_: int) -> None:
            raise ConvergenceError("The Lyapunov exponent cannot be differentiated.")

        value = float(self._resident.block.lyapunov[self._resident.row])
        if not self._traced:
            return value
        return with_derivatives(value, Inputs(self._traced).traced, refuse)

    @cached_property
    def _means(self) -> list[np.ndarray]:
        """The means of the entries, and their errors."""
        resident = self._resident
        found = sharp_means(resident.block.take(np.array([resident.row])), self._doublings)
        return list(found[:, : resident.system.n_entries, 0])

    @cached_property
    def mean(self) -> dict[str, Any]:
        found = self._resident
        means = self._means[0].copy()
        if not self._traced:
            return found.system.named(means)

        def averages(varied: Variation, level: int, _: Any) -> np.ndarray:
            if found.verdict.form == POINT:
                jet = entries_jet(varied)
            else:
                jet = varied.averages(level)["means"][:, : found.system.n_entries]
            return jet[:, found.source.translation.places] if found.source else jet

        def solved_anew(other: Resident, _: Any) -> np.ndarray:
            return other.entries("means")

        found.require_settled()
        traced = differentiable(found, self._traced, means, averages, solved_anew, {})
        return found.system.named(traced)

    @property
    def mean_error(self) -> dict[str, Any]:
        return self._resident.system.named(self._means[1].copy())

    def distribution(self, name: str) -> "DataArray":
        """A structured species' individuals per unit of size, over `morph` and `size`.

        Each value is the mean over time, and over a cell of the `width` that is given beside it.
        For a species or a variable in space, it is the mean over time of the density at each place.
        """
        return solver_of(self._resident.system).distribution(self._resident, name)

    def __repr__(self) -> str:
        found = self._resident
        period = f" of period {found.period:.8g}" if found.period else ""
        lines = [f"Attractor: {self.kind}{period}, at {found.community.describe()}"]
        if found.settled:
            with np.printoptions(threshold=20):
                for name, mean in found.system.named(self._means[0]).items():
                    text = np.array2string(mean.squeeze(), formatter={"all": lambda x: f"{x:.7g}"})
                    lines.append(f"mean {name}: {' '.join(text.split())}")
            lines.append(f"Lyapunov exponent: {found.verdict.lyapunov:.4g}")
        if self.extinct:
            lines.append(f"died out: {', '.join(self.extinct)}")
        if self.reason:
            lines.append(self.reason)
        return "\n  ".join(lines)
