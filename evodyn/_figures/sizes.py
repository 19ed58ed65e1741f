"""The size distributions of an attractor's structured species."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evodyn._ecology.results import Attractor
from evodyn._figures.places import morph_labels
from evodyn._figures.style import colour, heading, legend, panels, symbol
from evodyn._model.stages import StructuredSpecies

SHOWN = 0.999  # of each morph's individuals
HEAP = 0.02  # the share that makes a single cell a heap of individuals at one size


def has_sizes(found: Attractor) -> bool:
    return bool(_structured(found)) and found.kind in ("equilibrium", "cycle")


def _structured(found: Attractor) -> list[str]:
    species = found._community.structure.species
    return [one.name for one in species if isinstance(one, StructuredSpecies)]


def draw(
    found: Attractor, ax: Axes | None, overview: Callable[[Attractor, Axes], Figure]
) -> Figure:
    """Each distribution, and then the `overview` that any attractor has."""
    names = _structured(found)
    figure, axes = panels(ax, 1, len(names) + 1, size=(4.6 * (len(names) + 1), 3.7))
    for one, name in zip(axes, names, strict=False):
        _distribution(one, found, name)
    if ax is None:
        overview(found, axes[-1])
    return figure


def _distribution(ax: Axes, found: Attractor, name: str) -> None:
    spread, labels = found.distribution(name), morph_labels(found, name)
    sizes, counts, drawn = spread["size"].values, (spread * spread.width).values, []
    for morph, (values, count) in enumerate(zip(spread.values, counts, strict=True)):
        if not count.sum() > 0:
            continue
        heaps = count > HEAP * count.sum()
        shown = (count.cumsum() - count < SHOWN * count.sum()) & ~heaps & (values > 0)
        label = labels[morph] if len(counts) > 1 else None
        ax.plot(sizes, np.where(shown, values, np.nan), color=colour(morph), label=label)
        drawn += values[shown].tolist()
        if heaps.any():
            at, share = sizes[heaps][count[heaps].argmax()], count[heaps].sum() / count.sum()
            label = f"{share:.0%} pile up at {at:.4g}"
            ax.axvline(at, color=colour(morph), linewidth=3, label=label)
    if drawn and max(drawn) > 30 * min(drawn):
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    ax.set(xlabel="size", ylabel=f"{symbol(name)} per unit of size")
    heading(ax, "Mean size distribution" if found.kind == "cycle" else "Size distribution")
    if ax.get_legend_handles_labels()[0]:
        legend(ax, inside=True)
