"""Statistics of a run of fixed length, as a measure for surveys."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from evodyn._ecology.horizon import Outcome, run_for
from evodyn._errors import ModelError, unknown_name
from evodyn._grids.pieces import Method, Piece, failure
from evodyn._grids.points import Points
from evodyn._model.states import over_classes
from evodyn._model.system import System
from evodyn._model.values import as_dict, as_numbers, positive, whole

LONGEST = 10**9


@dataclass(frozen=True)
class FixedHorizon:
    """A measure for `ed.survey`, as in van Baalen and Sabelis (1999).

    Each point runs for `transient` and then for `window`, in steps or in time. The survey holds
    each species' total as `mean_<name>` and `cv_<name>` over the window, `extinct`, and the time
    `extinct_at`. Nothing is recognised, so a slow transient is measured like anything else.

    A run is extinct, and ends with NaN statistics, once any species falls below `threshold` times
    its starting total. A dict gives densities instead, for the species that it names. With a
    threshold of 0, only an exact zero is extinct.
    """

    transient: float = 500
    window: float = 500
    threshold: float | Mapping[str, float] = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", as_dict(self.threshold))
        positive(self.window, "window")
        _not_negative(self.transient, "transient")
        if isinstance(self.threshold, Mapping):
            for name, value in self.threshold.items():
                _not_negative(value, f"The threshold of {name!r}")
        elif _not_negative(self.threshold, "threshold") >= 1:
            raise ModelError(
                f"threshold is a fraction of each species' start, so it must be below 1, not "
                f'{self.threshold!r}. For a density, give a dict such as {{"N": 1.0}}.'
            )

    def _method(self, system: System) -> Method:
        if not system.has_matrices:
            raise ModelError(
                "ed.FixedHorizon does not support a StructuredSpecies, or a model in space. Leave "
                "the measure out, or write one that calls ed.simulate."
            )
        species = system.names[: system.n_morphs]
        for name in self.threshold if isinstance(self.threshold, Mapping) else ():
            if name not in species:
                raise unknown_name("species", name, species)
        if not system.discrete:
            return Method(self._measure, int(np.clip(2**15 // system.cost, 4, 256)))
        whole(self.transient, "transient, in discrete time,", 0, LONGEST)
        whole(self.window, "window, in discrete time,", 1, LONGEST)
        work = (self.transient + self.window) * system.cost
        return Method(self._measure, int(np.clip(2**30 // work, 4, 8192)))

    def _settings(self) -> dict[str, Any]:
        threshold = self.threshold
        if isinstance(threshold, Mapping):
            threshold = {name: float(threshold[name]) for name in sorted(threshold)}
        return {
            "transient": float(self.transient),
            "window": float(self.window),
            "threshold": threshold if isinstance(threshold, dict) else float(threshold),
        }

    def _limits(self, points: Points) -> np.ndarray:
        """The total below which each species is extinct, or NaN if it is not watched."""
        start = over_classes(points.system, points.start.T)
        if isinstance(self.threshold, Mapping):
            names = points.system.names[: points.system.n_morphs]
            limits = np.array([self.threshold.get(name, np.nan) for name in names], float)[:, None]
        else:
            limits = self.threshold * start
        return np.where(start > 0, limits, np.nan)

    def _measure(self, points: Points) -> list[Piece]:
        spans = float(self.transient), float(self.window)
        with np.errstate(all="ignore"):
            end = run_for(points.orbits(), self._limits(points), *spans, points.tol)
        sound = ~np.isin(np.arange(len(points.index)), list(end.faults))
        columns = {
            name: values[sound] for name, values in self._columns(points.system, end).items()
        }
        failures = [failure(points.index[row], error) for row, error in end.faults.items()]
        return [Piece(points.index[sound], columns), *failures]

    def _columns(self, system: System, end: Outcome) -> dict[str, np.ndarray]:
        columns = {"extinct": ~np.isnan(end.extinct_at), "extinct_at": end.extinct_at}
        cv = np.sqrt(np.maximum(end.variance, 0)) / np.where(end.mean > 0, end.mean, np.nan)
        for label, values in ("mean", end.mean), ("cv", cv):
            for name, column in zip(system.names, values, strict=False):
                columns[f"{label}_{name}"] = column
        return columns

    def _blank(self, system: System) -> dict[str, np.ndarray]:
        unknown = np.full((system.n_morphs, 1), np.nan)
        return self._columns(system, Outcome(unknown, unknown, unknown[0], {}))


def _not_negative(value: Any, name: str) -> float:
    array = as_numbers(value, name)
    if array.ndim or not 0 <= array < np.inf:
        raise ModelError(f"{name} must be a finite number of 0 or more, not {value!r}.")
    return float(array)
