"""Reading a result's Dataset, which may have come from a file, without its model."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._model.axes import Axis
from evodyn._model.parts import Trait
from evodyn._model.vectors import Vector, spread_names

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


class Record:
    """A Dataset, with the model's names and the result's own fields told apart.

    It reads each entry of a vector as a trait, with a name such as x[2].
    """

    def __init__(self, data: "Dataset") -> None:
        self.data = data
        self.traits: dict[str, dict[str, Any]] = self.parsed("traits", {})
        self.vectors = {k: Vector(**x["vector"]) for k, x in self.traits.items() if "vector" in x}
        self._entries = {
            entry: (vector, number)
            for vector in self.vectors.values()
            for entry, number in zip(vector.entries, vector.numbers, strict=True)
        }
        for entry, (vector, number) in self._entries.items():
            self.traits[entry] = _of_entry(self.traits[vector.name], vector, number)
        self.species: list[str] = self.parsed("species", [])
        self.variables: list[str] = self.parsed("variables", [])
        self.discrete = data.attrs.get("time") == "discrete"
        self._taken = {*self.traits, *self.species, *self.variables, *self.parsed("params", {})}
        self.indices: list[str] = self.parsed("indices", [])
        self._taken |= {*self.indices}

    @property
    def evolving(self) -> list[str]:
        """The traits that evolve, with each vector as a whole if all its entries do."""
        return self.parsed("evolving", [])

    def entries(self, *names: str) -> list[str]:
        """These traits, with each vector as its entries."""
        return spread_names(self.vectors, names)

    def of_trait(self, name: str, title: str = "{}") -> "DataArray | None":
        """The variable whose `title` has the name of this trait or entry in it, if there is one."""
        key = name if title == "{}" else self.own(title.format(name))
        if key in self.data.variables:
            return self.data[key]
        if name not in self._entries:
            return None
        vector, number = self._entries[name]
        whole = self.of_trait(vector.name, title)
        return None if whole is None else whole.sel({vector.dimension: number}, drop=True)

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
        low, high = trait["bounds"]  # A whole vector has the widest of its entries'.
        return Axis.of(Trait(np.ravel(trait["value"])[0], (np.min(low), np.max(high))))

    def by_morph(self, name: str, along: str, title: str = "{}") -> np.ndarray:
        """A species, scalar trait or entry as (`along`, morphs), summed over any classes."""
        array = self.of_trait(name, title)
        if array is None:
            raise KeyError(title.format(name))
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


def _of_entry(trait: dict[str, Any], vector: Vector, number: int) -> dict[str, Any]:
    at = number - vector.first
    return {
        "species": trait["species"],
        "value": np.array(trait["value"])[..., at].tolist(),
        "bounds": [np.broadcast_to(bound, vector.size)[at] for bound in trait["bounds"]],
        "symbol": trait["symbol"],
    }
