"""Which traits have genetic variance, their scales, and the parameters that hold it."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from evodyn._errors import ModelError
from evodyn._model.community import Community
from evodyn._model.model import Model, Structure
from evodyn._model.values import as_numbers, is_covariance
from evodyn._model.vectors import Vectors, evolving_entries, gathered, gathered_names, spread_option
from evodyn._numerics.tracing import concrete


def variance_name(a: str, b: str) -> str:
    """The parameter of a variance, or of the covariance of two traits in their declared order."""
    return f"variance_{a}" if a == b else f"covariance_{a}_{b}"


def declared_scales(structure: Structure) -> dict[str, float]:
    """The scales of the traits as they were declared, so that a new start compiles nothing."""
    params, traits = [0.0] * len(structure.param_names), structure.traits
    model = Model.tree_unflatten(structure, [*params, *(one.default for one in traits.values())])
    community = Community.of(model, None)
    return {name: community.trait_scale(name) for name in traits}


def genetic_params(
    structure: Structure, variance: Any, covariance: Any
) -> tuple[list[str], dict[str, Any]]:
    """The named traits in the order of the model, and the new parameters."""
    if variance is None and covariance is not None:
        variance = list(structure.traits)
    listed = isinstance(variance, list | tuple) and covariance is not None
    if not (isinstance(variance, Mapping) or listed) or not variance:
        example = next(iter(gathered_names(structure.vectors, structure.traits)), None)
        raise ModelError(
            f'variance must be a dict of genetic variances, such as {{"{example}": 0.01}}, '
            f"not {variance!r}. With covariance=, a list of the traits will do."
            if example
            else "The model has no traits, so nothing can evolve. Give a species an ed.Trait."
        )
    vectors = structure.vectors
    given = evolving_entries(vectors, variance)
    owners = [structure.owner(name) for name in given]
    if len(set(given)) < len(given):
        raise ModelError(f"variance lists a trait twice: {given}. Name each once.")
    names = [name for name in structure.traits if name in given]
    stated = spread_option(vectors, variance, "variance") if isinstance(variance, Mapping) else {}
    params = {variance_name(k, k): _variance(k, stated[k]) for k in names if k in stated}
    if covariance is None:
        return names, _by_vector(vectors, params)
    matrix = as_numbers(covariance, "covariance")
    if matrix.shape != (len(given),) * 2:
        raise ModelError(
            f"covariance has shape {matrix.shape}. Give a {len(given)} × {len(given)} matrix over "
            f"{', '.join(given)}."
        )
    if (known := concrete(matrix)) is not None:
        diagonal = [None if listed else concrete(params[variance_name(k, k)]) for k in given]
        _check_matrix(known, given, owners, diagonal)
    pairs = [*zip(names, names, strict=True), *combinations(names, 2)]
    entries = {
        variance_name(a, b): matrix[given.index(a), given.index(b)]
        for a, b in pairs
        if structure.owner(a) == structure.owner(b)
    }
    return names, _by_vector(vectors, entries | params)


def _by_vector(vectors: Vectors, params: dict[str, Any]) -> dict[str, Any]:
    """The variances of a whole vector's entries are one parameter, which is an array."""
    arrays = {variance_name(k, k): replace(x, name=variance_name(k, k)) for k, x in vectors.items()}
    return gathered(arrays, params)


def _variance(name: str, value: Any) -> Any:
    array = as_numbers(value, f"The variance of {name!r}")
    known = concrete(array)
    if array.ndim or known is not None and not 0 <= known < np.inf:
        raise ModelError(
            f"The variance of {name!r} must be one finite number of 0 or more, not {value!r}."
        )
    return array[()]


def _check_matrix(matrix: np.ndarray, names: list[str], owners: list[int], stated: Any) -> None:
    variances = np.diag(matrix)
    for name, entry, value in zip(names, variances, stated, strict=True):
        if value is not None and not np.isclose(entry, value, rtol=1e-9, atol=0):
            raise ModelError(
                f"The variance of {name!r} is {value:g}, but {entry:g} on the diagonal of "
                f"covariance, whose rows follow the order {', '.join(names)}. Make them agree, or "
                "give variance as a list of the traits."
            )
    if not is_covariance(matrix):
        raise ModelError(
            "covariance must be finite, symmetric and positive semidefinite. "
            f"{matrix.tolist()} is not."
        )
    for a, b in np.argwhere((np.array(owners)[:, None] != owners) & (matrix != 0))[:1]:
        raise ModelError(
            f"covariance links {names[a]!r} and {names[b]!r}, but they belong to different "
            "species, which share no genes. Set that entry to 0."
        )
