"""The pairwise-invasibility plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from evodyn._figures.marks import mark_strategies
from evodyn._figures.signs import BAND, Plane
from evodyn._figures.style import (
    GREY,
    INK,
    KIND_COLOURS,
    VERMILION,
    canvas,
    legend,
    literal,
)
from evodyn._files.record import Record

if TYPE_CHECKING:
    from xarray import Dataset

INVADES = "#A6D3F0"
SIZE = (6.7, 4.2)
_HATCHES = {"extinct": "////", "unbounded": "----", "unresolved": "xxxx"}


def draw(result: "Dataset", ax: Axes | None, strategies: Sequence[Any] = ()) -> Figure:
    """Where mutants invade, with what is unknown shown as such."""
    plane = Plane(Record(result))
    (figure, ax) = canvas(ax, SIZE)
    fitness, error = plane.field("fitness"), plane.field("error")
    plane.fill(ax, fitness, INVADES)
    plane.outline(ax, fitness, error)
    key = [
        Patch(facecolor=INVADES, edgecolor=INK, linewidth=0.6, label="mutant invades"),
        Patch(facecolor="white", edgecolor=INK, linewidth=0.6, label="mutant cannot invade"),
        *plane.cover_undecided(ax, plane.undecided(fitness, error)),
    ]
    kinds = plane.field("kind")[:, 0].astype(str)
    missing = np.isnan(fitness).all(axis=1)
    for kind in dict.fromkeys(kinds[missing]):
        style = {"facecolor": "#F2F2F2", "edgecolor": GREY, "hatch": _HATCHES.get(kind, "++")}
        key.append(_band(ax, plane, missing & (kinds == kind), f"resident {kind}", style))
    if "attractors" in plane.record and (several := plane.field("attractors")[:, 0] > 1).any():
        style = {"facecolor": "none", "edgecolor": (VERMILION, 0.55), "hatch": "."}
        label = "resident has\nseveral attractors"
        if "branch" in result.attrs:
            label += f"\n(branch {result.attrs['branch']} is shown)"
        key.append(_band(ax, plane, several, label, style))
    key += _kind_strip(ax, plane, np.where(missing, "", kinds))
    plane.frame(ax)
    ax.set(xlabel=f"resident {plane.label}", ylabel=f"mutant {plane.label}")
    mark_strategies(ax, plane.trait, strategies)
    legend(ax, key)
    return figure


def _band(ax: Axes, plane: Plane, residents: np.ndarray, label: str, style: dict) -> Patch:
    """Hatch the columns of these residents."""
    for low, high in plane.runs(plane.x, residents):
        ax.axvspan(low, high, linewidth=0, zorder=BAND, **style)
    return Patch(linewidth=0.6, label=literal(label), **style)


def _kind_strip(ax: Axes, plane: Plane, kinds: np.ndarray) -> list[Any]:
    """A strip along the top that shows each resident's attractor, if they are not all alike."""
    present = [kind for kind in dict.fromkeys(kinds) if kind]
    key = []
    for kind in present if len(present) > 1 else ():
        colour = KIND_COLOURS.get(kind, GREY)
        for low, high in plane.runs(plane.x, kinds == kind):
            ax.axvspan(low, high, 1.008, 1.03, color=colour, linewidth=0, clip_on=False)
        key.append(Patch(color=colour, label=f"top strip: {literal(kind)}"))
    return key
