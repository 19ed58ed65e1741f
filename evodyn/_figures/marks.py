"""How singular strategies and events are marked, the same in every figure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from evodyn._errors import ModelError
from evodyn._figures.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, VERMILION, VIOLET, literal


class Look(NamedTuple):
    """How a label is shown. What attracts is filled."""

    name: str
    marker: str
    colour: str
    line: Any


LABELS = {
    "css": Look("CSS", "o", BLUE, "-"),
    "branching": Look("branching point", "D", VERMILION, (0, (4, 1.5))),
    "invadable": Look("invadable attractor", "v", VIOLET, (0, (4, 1.2, 1, 1.2, 1, 1.2))),
    "garden-of-eden": Look("Garden of Eden", "s", PURPLE, "-."),
    "repeller": Look("repeller", "o", INK, ":"),
    "neutral": Look("neutral", "^", GREEN, "-"),
    "undecided": Look("undecided", "P", GREY, (0, (1, 3))),
}
LOCAL_CSS = Look("CSS, invadable from afar", "h", ORANGE, "-")
INVADER: dict[str, Any] = {"marker": "*", "markersize": 11, "color": VERMILION, "linestyle": ""}


def look_of(label: str, invaded: bool = False) -> Look:
    """The look of a strategy, which some mutant, however distant, may have `invaded`."""
    if label == "css" and invaded:
        return LOCAL_CSS
    return LABELS.get(label, LABELS["undecided"]._replace(name=literal(label)))


def mark(ax: Axes, x: Any, y: Any, strategy: Any, prefix: str = "") -> None:
    """Mark a strategy at these points."""
    name, marker, colour, _ = look_of(strategy.label, strategy.globally_uninvadable is False)
    ax.plot(
        x,
        y,
        marker,
        markersize=7,
        markerfacecolor=colour if strategy.convergence_stable else "white",
        markeredgecolor=INK,
        label=prefix + name,
        clip_on=False,
        zorder=5,
    )


def mark_strategies(ax: Axes, trait: str, strategies: Sequence[Any]) -> None:
    """On a plane of one trait, mark single morphs on the diagonal and pairs beside it."""

    def shown(x: float, y: float) -> bool:
        (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
        return left <= x <= right and bottom <= y <= top

    for strategy in strategies:
        if trait not in strategy._entries:
            raise ModelError(f"One of the strategies has no trait {trait!r}: is it this model's?")
        values = np.ravel(strategy._entries[trait])
        points = {(values[0], values[-1]), (values[-1], values[0])}
        points = [point for point in points if shown(*point)]
        if len(values) > 2 or not points:
            continue
        x, y = np.transpose(points)
        mark(ax, x, y, strategy, "pair: " if len(values) == 2 else "")
        invader = strategy._invader.traits.get(trait) if strategy._invader else None
        if len(values) == 1 and strategy.uninvadable and invader is not None:
            if shown(values[0], invader):
                ax.plot(values, invader, label="its invader", clip_on=False, zorder=5, **INVADER)


def mark_events(axes: Sequence[Axes], events: Sequence[tuple[str, float]]) -> None:
    """A vertical line at each event, in one style for each kind. The first axes get the labels."""
    kinds = list(dict.fromkeys(name for name, _ in events))
    colours = (GREY, ORANGE, PURPLE, GREEN, INK)
    dashes = ((0, (1, 1.5)), (0, (5, 2)), (0, (5, 1.5, 1, 1.5)), "-")
    for name, at in events:
        index = kinds.index(name)
        for ax in axes:
            ax.axvline(
                at,
                color=colours[index % len(colours)],
                linestyle=dashes[index % len(dashes)],
                linewidth=0.9,
                label=literal(name.replace("-", " ")) if ax is axes[0] else None,
                zorder=1,
            )
