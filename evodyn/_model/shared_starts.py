"""The start of a model with shared classes, from what is given of the species and of the tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from evodyn._errors import ModelError
from evodyn._model.sharing import Layout, Link
from evodyn._model.values import as_densities
from evodyn._numerics.tracing import is_traced

AGREE = 1e-9  # relative: how well two ways of giving one class must


def with_shared(
    layout: Layout, densities: list[Any], start: Mapping[str, Any], warm: bool
) -> list[Any]:
    """Each species' entries, from its declared classes for each morph.

    A table is taken as given. Otherwise the two species' morphs meet at random. A `warm` start may
    have changed one species alone, and the copy that is read then sets the total.
    """
    sharing = layout.sharing
    tables = {link.name: _table(layout, link, densities, start, warm) for link in sharing.links}
    return [
        layout.unfolded(at, density, tables) if at in sharing.species else density
        for at, density in enumerate(densities)
    ]


def _table(
    layout: Layout, link: Link, densities: list[Any], start: Mapping[str, Any], warm: bool
) -> Any:
    names = [layout.sharing.declared.species[at].name for at in link.species]
    counts = tuple(layout.morphs[at] for at in link.species)
    arrays = [densities[at].reshape(layout.morphs[at], -1) for at in link.species]
    margins = [array[:, classes] for array, classes in zip(arrays, link.classes, strict=True)]
    given = [side for side in (link.kept, 1 - link.kept) if names[side] in start]

    def agrees(table: Any) -> bool:
        if is_traced((table, margins)):
            return True
        return all(np.allclose(table.sum(1 - x), margins[x], rtol=AGREE, atol=0) for x in given)

    total = margins[given[0] if given else 0].sum(0)
    if link.name in start:
        value = as_densities(start[link.name], link.name)
        if value.shape == (*counts, *link.shape):
            if agrees(table := value.reshape(*counts, -1)):
                return table
            if not warm:
                raise _disagreement(link, names)
        elif value.shape == link.shape:
            total = value.ravel()
        elif not warm:
            raise ModelError(
                f"The start of {link.name!r} has shape {value.shape}. Give shape {link.shape} for "
                f"its total, or {(*counts, *link.shape)} for each pair of morphs."
            )
    first, second = map(_shares, margins, arrays)
    table = total * first[:, None] * second
    if not warm and not agrees(table):
        raise _disagreement(link, names)
    return table


def _shares(margin: Any, array: Any) -> Any:
    """Of each morph in a class. If the class is empty, they are those in the whole species."""
    is_empty = margin.sum(0) == 0
    whole = array.sum(1, keepdims=True)
    weights = margin + is_empty * (whole + (whole.sum() == 0))
    return weights / weights.sum(0)


def _disagreement(link: Link, names: list[str]) -> ModelError:
    return ModelError(
        f"The start gives the class {link.name!r} different densities, among {names[0]!r}, "
        f"{names[1]!r} and {link.name!r} itself. Make them agree, or give only one of them."
    )
