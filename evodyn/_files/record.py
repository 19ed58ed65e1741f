"""Reading a result's Dataset, which may have come from a file, without its model."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._model.axes import Axis
from evodyn._model.parts import Trait

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


class Record:
    """A Dataset, with the model's names and the result's own fields told apart."""

    def __init__(self, data: "Dataset") -> None:
        self.data = data
        self.traits: dict[str, dict[str, Any]] = self.parsed("traits", {})
        self.species: list[str] = self.parsed("species", [])
        self.variables: list[str] = self.parsed("variables", [])
        self.discrete = data.attrs.get("time") == "discrete"
        self._taken = {*self.traits, *self.species, *self.variables, *self.parsed("params", {})}

    def parsed(self, attribute: str, default: Any) -> Any:
        """An attribute that holds JSON text."""
        text = self.data.attrs.get(attribute)
        return default if text is None else json.loads(text)

    def own(self, field: str) -> str:
        """The name of one of the result's own fields or dimensions."""
        while field in self._taken:
            field += "_"
        return field

    def __contains__(self, field: str) -> bool:
        return self.own(field) in self.data.variables

    def __getitem__(self, field: str) -> "DataArray":
        """One of the result's own fields."""
        return self.data[self.own(field)]

    def declared(self, name: str) -> str | None:
        """The symbol that the model gives a trait, if any."""
        return self.traits.get(name, {}).get("symbol")

    def axis(self, name: str) -> Axis:
        """A trait's axis. Its value in the result stands in for the model's default."""
        trait = self.traits.get(name)
        if trait is None:
            return Axis.of(Trait(0.0))
        return Axis.of(Trait(np.ravel(trait["value"])[0], trait["bounds"]))

    def by_morph(self, name: str, along: str) -> np.ndarray:
        """A variable as (`along`, morphs), summed over any classes."""
        array = self.data[name]
        dims = (self.own(along), self.own("morph"))
        array = array.sum([dim for dim in array.dims if dim not in dims], skipna=False)
        values = array.transpose(dims[0], ...).values
        return values if values.ndim == 2 else values[:, None]

    def events(self) -> list[tuple[str, float]]:
        """Each event's name, and where it happened."""
        if "event_at" not in self:
            return []
        pairs = zip(self["event"].values.ravel(), self["event_at"].values.ravel(), strict=True)
        return [(str(name), float(at)) for name, at in pairs]
