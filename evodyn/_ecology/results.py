"""The `Attractor` that a user holds."""

from functools import cached_property
from typing import Any

import numpy as np

from evodyn._display import Displayed
from evodyn._ecology.derivatives import differentiable
from evodyn._ecology.implicit import Variation, entries_jet
from evodyn._ecology.resident import Resident
from evodyn._ecology.sampling import LONGEST, sharp_means
from evodyn._ecology.verdicts import POINT
from evodyn._errors import ConvergenceError, ModelError
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._numerics.derivatives import Inputs, with_derivatives
from evodyn._numerics.tracing import is_traced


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
        self._resident, self._community = resident, resident.community
        self._traced: tuple[Any, Any] | None = None
        if is_traced((given, origin)):
            self._traced = given, resident.origin if origin is None else origin
        self.kind, self.extinct, self.reason = resident.kind, resident.lost, resident.reason
        self.horizon = float(resident.block.horizon[resident.row])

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
        found, period = self._resident, self._resident.period
        if period is None or not self._traced or found.system.discrete:
            return period

        def duration(varied: Variation, level: int, _: Any) -> np.ndarray:
            whole = varied.averages(level)["weight"]
            return (period * whole / whole[0])[:, None]

        return differentiable(
            found, self._traced, period, duration, lambda other, _: other.period or np.nan, {}
        )

    @property
    def lyapunov(self) -> Any:
        def refuse(_: int) -> None:
            raise ConvergenceError("The Lyapunov exponent cannot be differentiated.")

        value = float(self._resident.block.lyapunov[self._resident.row])
        return (
            with_derivatives(value, Inputs(self._traced).traced, refuse) if self._traced else value
        )

    @cached_property
    def _means(self) -> list[np.ndarray]:
        resident = self._resident
        found = sharp_means(resident.block.take(np.array([resident.row])), self._doublings)
        return list(found[:, : resident.system.n_entries, 0])

    @cached_property
    def mean(self) -> dict[str, Any]:
        found = self._resident
        means = self._means[0].copy()

        def averages(varied: Variation, level: int, _: Any) -> np.ndarray:
            if found.verdict.form == POINT:
                return entries_jet(varied)
            means = varied.averages(level)["means"][:, : found.system.n_entries]
            return means[:, found.source.translation.places] if found.source else means

        if self._traced:
            found.require_settled()
            means = differentiable(
                found, self._traced, means, averages, lambda other, _: other.entries("means"), {}
            )
        return found.system.named(means)

    @property
    def mean_error(self) -> dict[str, Any]:
        return self._resident.system.named(self._means[1].copy())

    def distribution(self, name: str) -> Any:
        """A structured species' individuals per unit of size, over `morph` and `size`.

        Each value is the mean over time, and over a cell of the `width` that is given beside it.
        """
        if not (solver := self._resident.system.solver):
            raise ModelError("The model has no StructuredSpecies, and so no size distribution.")
        return solver.distribution(self._resident, name)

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
        return "\n  ".join([*lines, *filter(None, [self.reason])])
