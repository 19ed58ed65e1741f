"""Which traits evolve, and how much each mutates."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from evodyn._errors import ModelError, unknown_name
from evodyn._model.community import Community, trait_dict
from evodyn._model.values import as_dict, as_numbers, is_covariance
from evodyn._model.vectors import (
    Vectors,
    evolving_entries,
    simplices_of,
    spread_names,
    spread_option,
)

SINGULAR = 1e-13  # an eigenvalue of a correlation matrix that is only rounding


def evolving_traits(community: Community, resident: Any) -> list[str]:
    """The traits that `resident` names, in the order in which the model declares them."""
    traits = community.structure.traits
    if not traits:
        raise ModelError(
            "The model has no traits, so nothing can evolve. Give a species an ed.Trait."
        )
    names = named_entries(community, resident)
    if not names:
        example = example_resident(community)
        raise ModelError(
            f"Only the traits named in resident evolve, and it names none. Try {example}."
        )
    return names


def named_entries(community: Community, resident: Any) -> list[str]:
    """`evolving_traits`, if there are any. A vector is there as its entries."""
    structure = community.structure
    named = evolving_entries(structure.vectors, trait_dict(resident, "resident"))
    return [name for name in structure.traits if name in named]


def example_resident(community: Community) -> str:
    """A resident that names one trait, for a message."""
    name, trait = next(iter(community.model.traits.items()))
    if np.ndim(trait.default):
        return f'{{"{name}": model.traits["{name}"].default}}'
    return f'{{"{name}": {float(trait.default):g}}}'


def per_trait(
    value: Any, vectors: Vectors, names: list[str], argument: str, default: float | None
) -> np.ndarray:
    """A number, or a dict by trait, as one number for each evolving trait."""
    value = as_dict(value)
    given = dict.fromkeys(names, value)
    if isinstance(value, Mapping):
        given = spread_option(vectors, value, argument)
    for name in given:
        if name not in names:
            raise unknown_name(f"evolving trait, for {argument},", name, names)
    numbers = []
    for name in names:
        if name not in given and default is None:
            raise ModelError(f"{argument} has no entry for the trait {name!r}. Give it one.")
        number = as_numbers(given.get(name, default), argument)
        if number.ndim or not 0 <= number < np.inf:
            raise ModelError(
                f"{argument} must be a finite number of 0 or more, or a dict of them by trait, "
                f"not {value!r}."
            )
        numbers.append(number)
    if not any(numbers):
        raise ModelError(f"{argument} is 0 for every trait, so nothing can evolve. Raise it.")
    keeping_sums(np.diag(np.sign(numbers)), vectors, names, argument)
    return np.array(numbers)


def keeping_sums(
    covariance: np.ndarray, vectors: Vectors, names: list[str], argument: str
) -> np.ndarray:
    """The covariance of those mutations that keep the sum of any shares."""
    kept = simplices_of(vectors, names).keeping_sums(covariance)
    if not kept.any():
        raise ModelError(
            f"{argument} allows no change that keeps the sum of the shares, so nothing can "
            "evolve. Let at least two of them mutate independently."
        )
    return kept


def covariance_of(rate: Any, community: Community, names: list[str], resident: Any) -> np.ndarray:
    """`rate` as a mutational covariance matrix over the evolving traits."""
    vectors = community.structure.vectors
    if isinstance(as_dict(rate), Mapping) or as_numbers(rate, "rate").ndim == 0:
        variances = per_trait(rate, vectors, names, "rate", 1.0)
        return keeping_sums(np.diag(variances), vectors, names, "rate")
    matrix = as_numbers(rate, "rate")
    count = len(names)
    if matrix.shape != (count, count):
        raise ModelError(
            f"rate has shape {matrix.shape}. Give a number, a dict by trait, or a {count} × "
            f"{count} covariance matrix over {', '.join(names)}."
        )
    if not (is_covariance(matrix) and matrix.any()):
        raise ModelError(
            "As a matrix, rate is a covariance: finite, symmetric, positive semidefinite and not "
            f"all zero. {matrix.tolist()} is not."
        )
    owners = np.array([community.structure.owner(name) for name in names])
    across_species = np.argwhere((owners[:, None] != owners) & (matrix != 0))
    if len(across_species):
        a, b = across_species[0]
        raise ModelError(
            f"rate gives {names[a]!r} and {names[b]!r} a covariance, but they belong to different "
            "species, which cannot mutate together. Set it to 0."
        )
    if spread_names(vectors, as_dict(resident).keys()) != names:
        warnings.warn(
            f"The rows of rate follow the order in which the model declares its traits "
            f"({', '.join(names)}), not the order in resident.",
            stacklevel=3,
        )
    return keeping_sums((matrix + matrix.T) / 2, vectors, names, "rate")


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix L with L Lᵀ = `covariance`, accurate however far apart the variances are."""
    spread = np.sqrt(np.diag(covariance))
    safe = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    return spread[:, None] * vectors * np.sqrt(np.where(values > SINGULAR, values, 0))
