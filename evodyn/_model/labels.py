"""Labelling results: the dimensions of a model's state, and the record of how a result was made."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._model.community import Community
from evodyn._model.model import Structure
from evodyn._model.vectors import gathered, gathered_names, gathered_traits

if TYPE_CHECKING:
    from xarray import Dataset

Labelled = tuple[tuple[str, ...], Any]  # dimensions and values


def state_variables(
    community: Community,
    values: Mapping[str, np.ndarray],
    leading: tuple[str, ...],
    morphs: int | None = None,
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Dimensions for species (*leading, morphs, *classes) and variables (*leading, *shape).

    With `morphs`, every species is padded with NaN to that many. Otherwise only those that were
    given as a list keep the axis. A shared class has a dimension for each of its species' morphs.
    """
    structure, axis = community.structure, len(leading)
    width = morphs or max(community.system.morphs)
    labelled = {}
    for index, one in enumerate(structure.species):
        value, dims = values[one.name], leading
        if morphs or community.listed(index):
            value, dims = pad_morphs(value, axis, width), (*dims, structure.own_name("morph"))
        else:
            value = value.squeeze(axis)
        classes = (structure.own_name(f"{one.name}_class"),) * one.density.ndim
        labelled[one.name] = ((*dims, *classes), value)
    for one in structure.variables:
        dims = [f"{one.name}_index{i or ''}" for i in range(one.initial.ndim)]
        dims = [one._vector.dimension] if one._vector else map(structure.own_name, dims)
        labelled[one.name] = ((*leading, *dims), values[one.name])
    for link in structure.sharing.links if structure.sharing else ():
        if link.name in values:
            dims = [f"{structure.species[at].name}_morph" for at in link.species]
            dims += [f"{link.name}_index{i or ''}" for i in range(len(link.shape))]
            labelled[link.name] = ((*leading, *map(structure.own_name, dims)), values[link.name])
    return labelled


def trait_variables(
    structure: Structure, by_entry: Mapping[str, Labelled], title: str = "{}"
) -> dict[str, Labelled]:
    """A variable for each trait, with its name in the `title`. A vector gains a last dimension.

    With no title, they are the values of the traits themselves.
    """
    vectors = structure.vectors
    own_values = title == "{}"
    arrays = {name: values for name, (_, values) in by_entry.items()}
    variables = {}
    for name, values in (gathered_traits if own_values else gathered)(vectors, arrays).items():
        if name in vectors:
            dims = *by_entry[vectors[name].entries[0]][0], vectors[name].dimension
        else:
            dims = by_entry[name][0]
        variables[name if own_values else structure.own_name(title.format(name))] = dims, values
    return variables


def evolving_text(structure: Structure, entries: Iterable[str]) -> str:
    """A result's attribute `evolving`."""
    return json.dumps(gathered_names(structure.vectors, entries))


def pad_morphs(value: np.ndarray, axis: int, width: int) -> np.ndarray:
    """`value` with NaN added along `axis`, up to `width` morphs."""
    padding = [(0, (width - size) * (i == axis)) for i, size in enumerate(value.shape)]
    return np.pad(value, padding, constant_values=np.nan)


def provenance(community: Community) -> dict[str, str]:
    """What a figure or a saved file needs to know of the model, as JSON text."""
    structure = community.structure
    values = community.values()
    traits = {}
    for name, trait in community.model.traits.items():
        vector = structure.vectors.get(name)
        traits[name] = {
            "species": structure.species[
                structure.owner(vector.entries[0] if vector else name)
            ].name,
            "value": np.asarray(values[name]).tolist(),
            "bounds": [np.asarray(bound).tolist() for bound in trait.bounds],
            "symbol": trait.symbol,
        }
        if vector:
            traits[name]["vector"] = asdict(vector)
    return {
        "params": json.dumps(
            {k: np.asarray(v).tolist() for k, v in community.model.params.items()}
        ),
        "traits": json.dumps(traits),
        "species": json.dumps([one.name for one in structure.species]),
        "variables": json.dumps([one.name for one in structure.variables]),
        "time": structure.time,
        **_indices(structure),
    }


def _indices(structure: Structure) -> dict[str, str]:
    """The dimensions that run over entries, if there are any."""
    dimensions = list(dict.fromkeys(one.dimension for one in structure.indexed))
    return {"indices": json.dumps(dimensions)} if dimensions else {}


def dataset_of(
    result: str,
    community: Community,
    variables: Mapping[str, Any],
    coords: Mapping[str, Any],
    **attrs: Any,
) -> "Dataset":
    """A Dataset whose attribute `result` says what it is."""
    from xarray import Dataset

    data = Dataset(variables, coords, {"result": result, **attrs, **provenance(community)})
    return with_entry_numbers(data, community.structure)


def with_entry_numbers(data: "Dataset", structure: Structure) -> "Dataset":
    """With the user's numbers along each dimension that runs over a vector or an index."""
    numbers: dict[str, Any] = {one.dimension: one.numbers for one in structure.indexed}
    for one in structure.species:
        if own := class_numbers(structure, one.name):
            numbers[structure.own_name(f"{one.name}_class")] = own
    for one in structure.variables:
        for group in structure.groups.get(one.name, ()):
            for axis, own in enumerate(group.indices.values()):
                numbers[structure.own_name(f"{one.name}_index{axis or ''}")] = own
    for dimension, own in numbers.items():
        if data.sizes.get(dimension) == len(own):
            data = data.assign_coords({dimension: np.array(own)})
    return data


def class_numbers(structure: Structure, species: str) -> range | None:
    """The values of the one index that numbers all of a species' classes, if one does."""
    groups = structure.groups.get(species, ())
    if len(groups) != 1 or len(groups[0].indices) != 1:
        return None
    return next(iter(groups[0].indices.values()))
