"""Labelling results: the dimensions of a model's state, and the record of how a result was made."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from evodyn._model.community import Community

if TYPE_CHECKING:
    from xarray import Dataset


def state_variables(
    community: Community,
    values: Mapping[str, np.ndarray],
    leading: tuple[str, ...],
    morphs: int | None = None,
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Dimensions for species (*leading, morphs, *classes) and variables (*leading, *shape).

    With `morphs`, every species is padded with NaN to that many. Otherwise only those that were
    given as a list keep the axis.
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
        labelled[one.name] = ((*leading, *map(structure.own_name, dims)), values[one.name])
    return labelled


def pad_morphs(value: np.ndarray, axis: int, width: int) -> np.ndarray:
    """`value` with NaN added along `axis`, up to `width` morphs."""
    padding = [(0, (width - size) * (i == axis)) for i, size in enumerate(value.shape)]
    return np.pad(value, padding, constant_values=np.nan)


def provenance(community: Community) -> dict[str, str]:
    """What a figure or a saved file needs to know of the model, as JSON text."""
    structure = community.structure
    traits = {
        name: {
            "species": structure.species[structure.owner(name)].name,
            "value": np.asarray(community.traits[name]).tolist(),
            "bounds": list(trait.bounds),
            "symbol": trait.symbol,
        }
        for name, trait in structure.traits.items()
    }
    return {
        "params": json.dumps(
            {k: np.asarray(v).tolist() for k, v in community.model.params.items()}
        ),
        "traits": json.dumps(traits),
        "species": json.dumps([one.name for one in structure.species]),
        "variables": json.dumps([one.name for one in structure.variables]),
        "time": structure.time,
    }


def dataset_of(
    result: str,
    community: Community,
    variables: Mapping[str, Any],
    coords: Mapping[str, Any],
    **attrs: Any,
) -> "Dataset":
    """A Dataset whose attribute `result` says what it is."""
    from xarray import Dataset

    return Dataset(variables, coords, {"result": result, **attrs, **provenance(community)})
