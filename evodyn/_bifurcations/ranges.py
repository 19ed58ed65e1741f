"""The parameters that a user varies, and their ranges."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from evodyn._errors import ModelError, unknown_name
from evodyn._model.community import Community
from evodyn._model.model import Model
from evodyn._model.values import as_numbers
from evodyn._model.vectors import spread_names

Range = tuple[float, float]


def checked_range(model: Model, name: str, given: Any, evolving: Collection[str]) -> Range:
    """The range of a scalar parameter, or of a trait that does not evolve."""
    structure = model._structure
    if set(spread_names(structure.vectors, [name])) & set(
        spread_names(structure.vectors, evolving)
    ):
        raise ModelError(f"{name!r} cannot both evolve and be the parameter that is varied.")
    if str(name).partition("[")[0] in structure.vectors:
        structure.owner(name)
    if name not in model.params and name not in structure.traits:
        raise unknown_name("parameter", name, model.params)
    if np.ndim(model.params.get(name, 0)):
        raise ModelError(
            f"Parameter {name!r} is an array. To track one entry, or a common factor, make that a "
            "parameter of its own."
        )
    ends = as_numbers(given, f"The range of {name!r}")
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise ModelError(
            f"The range of {name!r} must be two different finite numbers (from, to), not {given!r}."
        )
    if name in structure.traits:
        structure.trait_values(name, ends)
    return float(ends[0]), float(ends[1])


def with_values(community: Community, values: Mapping[str, float]) -> Community:
    """The community with other values of some parameters, or of traits in all their morphs."""
    model, traits = community.model, dict(community.traits)
    if given := {name: value for name, value in values.items() if name in traits}:
        for name, value in community.structure.entry_values(given, model._defaults).items():
            traits[name] = np.full(np.shape(traits[name]), value)
        model = model.with_traits(**given)
    params = {name: value for name, value in values.items() if name not in traits}
    return Community(model.with_params(**params), traits, community.measured)
