"""An attractor over the indices of a text model: a line for each morph, or a map of a lattice."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evodyn._ecology.results import Attractor
from evodyn._ecology.verdicts import SETTLED_KINDS
from evodyn._figures.places import MOST_COLUMNS, MOST_PANELS, Profile, against_place, morph_labels
from evodyn._figures.style import heading, panels, symbol
from evodyn._model.classes import Group


class Spread(NamedTuple):
    """A group's means, of shape (morphs, *its indices). `lines` names each morph."""

    group: Group
    values: np.ndarray
    lines: list[str]


def has_patches(found: Attractor) -> bool:
    return found.kind in SETTLED_KINDS and any(map(_can_be_drawn, _spreads(found)))


def draw(
    found: Attractor, ax: Axes | None, overview: Callable[[Attractor, Axes], Figure], title: str
) -> Figure:
    """All that has the indices of the first that has any. The `overview` shows what that omits."""
    every = _spreads(found)
    indices = next(filter(_can_be_drawn, every)).group.indices
    spreads = [one for one in every if list(one.group.indices.values()) == list(indices.values())]
    if found.kind != "equilibrium":
        title = f"{title}: means over time"
    if len(indices) == 2:
        return _lattice(spreads, ax, title)
    ((name, numbers),) = indices.items()
    profiles = [Profile(symbol(one.group.name), one.values, one.lines) for one in spreads]
    has_more = found.kind != "equilibrium" or len(spreads) < len(every)
    rest = (lambda ax: overview(found, ax)) if has_more else None
    return against_place(np.array(numbers), symbol(name), profiles, title, ax, rest)


def _can_be_drawn(spread: Spread) -> bool:
    return len(spread.group.indices) in (1, 2)


def _spreads(found: Attractor) -> list[Spread]:
    """Of every class and variable, if any has an index."""
    structure = found._community.structure
    if not structure.groups:
        return []
    spreads = []
    for part in (*structure.species, *structure.variables):
        is_species = part in structure.species
        lines = morph_labels(found, part.name) if is_species else [""]
        means = np.reshape(found.mean[part.name], (len(lines), -1))
        first = 0
        for group in structure.groups.get(part.name, [Group(part.name, {})]):
            values = means[:, first : first + group.size].reshape(len(lines), *group.shape)
            spreads.append(Spread(group, values, lines))
            first += group.size
    return spreads


def _lattice(spreads: list[Spread], ax: Axes | None, title: str) -> Figure:
    """A map for each morph of each class, or only the first in `ax`."""
    maps = [(one, morph) for one in spreads for morph in range(len(one.lines))][:MOST_PANELS]
    rows = -(-len(maps) // MOST_COLUMNS)
    columns = -(-len(maps) // rows)
    figure, axes = panels(ax, rows, columns, size=(0.8 + 4.2 * columns, 0.4 + 3.3 * rows))
    for panel, ((group, values, lines), morph) in zip(axes, maps, strict=False):
        (down, ys), (across, xs) = group.indices.items()
        mesh = panel.pcolormesh(xs, ys, values[morph], shading="nearest", vmin=min(values.min(), 0))
        label = symbol(group.name) + (f", {lines[morph]}" if lines[1:] else "")
        figure.colorbar(mesh, ax=panel, label=label)
        panel.set(xlabel=symbol(across), ylabel=symbol(down))
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_locator(MaxNLocator(nbins=6, integer=True))
    heading(axes[0], title)
    for spare in axes[len(maps) :]:
        spare.remove()
    return figure
