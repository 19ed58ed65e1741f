"""Density against place, with a line for each morph: along an axis of space, or over patches."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evodyn._ecology.results import Attractor
from evodyn._figures.style import colour, heading, legend, panels, symbol
from evodyn._model.space import is_spatial, space_of
from evodyn._model.vectors import written

MOST_COLUMNS = 3
MOST_PANELS = 8  # of profiles
MOST_MARKED = 40  # patches, beyond which their markers would run together
MOST_LABELLED = 10  # lines in a legend


class Profile(NamedTuple):
    """One panel: the `label` of a class or a variable, and its `values` (morphs, places).

    `lines` names each morph.
    """

    label: str
    values: np.ndarray
    lines: Sequence[str]


def has_places(found: Attractor) -> bool:
    is_closed = found.kind in ("equilibrium", "cycle")
    return is_closed and space_of(found._community.structure) is not None


def draw(
    found: Attractor, ax: Axes | None, overview: Callable[[Attractor, Axes], Figure], title: str
) -> Figure:
    """Each class and variable in space. The `overview` follows, if it has more to show."""
    structure = found._community.structure
    parts = (*structure.species, *structure.variables)
    spreads = [found.distribution(one.name) for one in parts if is_spatial(one)]
    profiles = [one for spread in spreads for one in _profiles(found, spread)]
    has_others = any(np.isnan(x).any() for x in spreads) or len(spreads) < len(parts)
    axis = spreads[0].dims[-1]
    rest = (lambda ax: overview(found, ax)) if found.kind == "cycle" or has_others else None
    title = f"Mean over a {title[0].lower()}{title[1:]}" if found.kind == "cycle" else title
    return against_place(spreads[0][axis].values, symbol(str(axis)), profiles, title, ax, rest)


def against_place(
    places: np.ndarray,
    axis: str,
    profiles: Sequence[Profile],
    title: str,
    ax: Axes | None = None,
    last_panel: Callable[[Axes], Any] | None = None,
) -> Figure:
    """A panel for each profile, or only the first in `ax`. Whole `places` are patches."""
    profiles = profiles[:MOST_PANELS]
    count = len(profiles) + (last_panel is not None)
    rows = -(-count // MOST_COLUMNS)
    columns = -(-count // rows)
    figure, axes = panels(ax, rows, columns, size=(0.8 + 4.2 * columns, 0.4 + 3.3 * rows))
    for one, profile in zip(axes, profiles, strict=False):
        _lines(one, places, profile)
        one.set(xlabel=axis, ylabel=profile.label)
    heading(axes[0], title)
    if ax is None:
        if last_panel is not None:
            last_panel(axes[count - 1])
        for spare in axes[count:]:
            spare.remove()
    return figure


def morph_labels(found: Attractor, species: str) -> list[str]:
    """The traits that tell each morph of a species from the others."""
    one = next(x for x in found.model.species if x.name == species)
    count, texts = len(found.mean[species]), []
    for name, trait in one.traits.items():
        values = np.asarray(found.traits[name])
        if values.ndim > np.ndim(trait.default) and np.ptp(values, axis=0).any():
            texts.append([f"{symbol(name, trait.symbol)} = {_written(own)}" for own in values])
    labels = [", ".join(own) for own in zip(*texts, strict=True)]
    return labels or [f"morph {morph}" for morph in range(count)]


def _written(value: np.ndarray) -> str:
    return written([f"{entry:.3g}" for entry in value]) if np.ndim(value) else f"{value:.4g}"


def _profiles(found: Attractor, spread: Any) -> list[Profile]:
    name = str(spread.name)
    is_species = name in [one.name for one in found._community.structure.species]
    lines = morph_labels(found, name) if is_species else [""]
    values = spread.values.reshape(len(lines), -1, spread.shape[-1])
    kind, count = "class" if is_species else "entry", values.shape[1]
    labels = [f"{symbol(name)}, {kind} {at}" if count > 1 else symbol(name) for at in range(count)]
    placed = np.flatnonzero(~np.isnan(values).all((0, 2)))
    return [Profile(labels[at], values[:, at], lines) for at in placed]


def _lines(ax: Axes, places: np.ndarray, profile: Profile) -> None:
    are_patches = np.issubdtype(places.dtype, np.integer)
    marker = "o" if are_patches and len(places) <= MOST_MARKED else ""
    is_labelled = 1 < len(profile.lines) <= MOST_LABELLED
    for morph, (values, line) in enumerate(zip(profile.values, profile.lines, strict=True)):
        label = line if is_labelled else None
        ax.plot(places, values, color=colour(morph), label=label, marker=marker, markersize=4)
    if are_patches:
        ax.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))
    else:
        ax.set_xlim(places[0], places[-1])
    if profile.values.min() >= 0:
        ax.set_ylim(0, 1.05 * profile.values.max() or 1)
    legend(ax, inside=True)
