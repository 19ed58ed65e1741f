"""A trait space over a plane of two parameters."""

from dataclasses import dataclass
from typing import Any

from evodyn._bifurcations.ranges import Range, with_values
from evodyn._strategies.trait_space import SearchPlan, TraitSpace

Place = tuple[float, float]  # the share of each parameter's range


@dataclass(frozen=True)
class Plane:
    """Each of the `ranges` is of a parameter, or of a trait that does not evolve."""

    space: TraitSpace
    ranges: dict[str, Range]

    def values(self, place: Any) -> dict[str, Any]:
        """The parameters at a place, or at arrays of them. The ends of a range are exact."""
        pairs = zip(self.ranges.items(), place, strict=True)
        return {name: (1 - share) * first + share * last for (name, (first, last)), share in pairs}

    def at(self, place: Place, plan: SearchPlan) -> TraitSpace:
        return self.space.under(with_values(self.space.base, self.values(place)), plan)

    def describe(self, place: Place) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.values(place).items())
