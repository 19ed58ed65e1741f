"""Where two morphs coexist, and how selection moves the pair."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from evodyn._figures.invasibility import SIZE
from evodyn._figures.marks import mark_strategies
from evodyn._figures.signs import BAND, Plane
from evodyn._figures.style import BLUE, GREY, INK, VERMILION, canvas, legend
from evodyn._files.record import Record

if TYPE_CHECKING:
    from xarray import Dataset

COEXIST, UNKNOWN = "#FBE3B0", "#5E5E5E"
ARROWS = 16  # along each axis


def draw(result: "Dataset", ax: Axes | None, strategies: Sequence[Any] = ()) -> Figure:
    """The region of mutual invasibility, with isoclines and arrows if the result has gradients."""
    plane = Plane(Record(result))
    (figure, ax) = canvas(ax, SIZE)
    forward = plane.field("fitness"), plane.field("error")
    reverse = plane.field("reverse_fitness"), plane.field("reverse_error")
    plane.fill(ax, forward[0], COEXIST)
    plane.fill(ax, reverse[0], "white", sign=-1)
    for fitness, error in (forward, reverse):
        plane.outline(ax, fitness, error, colors=GREY, linewidths=0.8)
    excluded = (forward[0] < -forward[1]) | (reverse[0] < -reverse[1])
    undecided = (plane.undecided(*forward) | plane.undecided(*reverse)) & ~excluded
    key: list[Any] = [
        Patch(facecolor=COEXIST, edgecolor=GREY, linewidth=0.6, label="each invades the other"),
        *plane.cover_undecided(ax, undecided),
    ]
    if (missing := np.isnan(forward[0]) | np.isnan(reverse[0])).any():
        plane.cover(ax, missing, UNKNOWN, BAND)
        key.append(Patch(color=UNKNOWN, label="one is extinct or\nunresolved alone"))
    plane.frame(ax)
    if "gradient_resident" in plane.record:
        key += _selection(ax, plane)
    ax.set(xlabel=f"{plane.label} of morph 1", ylabel=f"{plane.label} of morph 2")
    mark_strategies(ax, plane.trait, strategies)
    legend(ax, key)
    return figure


def _selection(ax: Axes, plane: Plane) -> list[Any]:
    """Each morph's isocline, and the direction of the selection gradient."""
    gradients = [plane.field(f"gradient_{role}") for role in ("resident", "mutant")]
    key = []
    for index, (colour, dashes) in enumerate(((BLUE, "-"), (VERMILION, "--"))):
        # The morphs change places across the diagonal, where the gradients may jump.
        halves = [np.where(side * plane.gap > 0, gradients[index], np.nan) for side in (1, -1)]
        style: dict[str, Any] = {"colors": colour, "linestyles": dashes, "linewidths": 1.5}
        if any([plane.zeros(ax, half, **style) for half in halves]):
            label = f"isocline of morph {index + 1}"
            key.append(Line2D([], [], color=colour, linestyle="--" if index else "-", label=label))
    length = np.hypot(*gradients)
    known = length > 0
    # A narrow region gets its arrows closer together.
    stride = max(round(np.sqrt(known.sum() / ARROWS**2 * 2)), max(known.shape) // (2 * ARROWS), 1)
    chosen = np.zeros_like(known)
    chosen[stride // 2 :: stride, stride // 2 :: stride] = True
    rows, columns = np.nonzero(chosen & known)
    if len(rows):
        places = np.stack([plane.x[rows], plane.y[columns]], axis=1)
        arrows = np.stack([one[rows, columns] for one in gradients], axis=1)
        label = "selection gradient"
        if plane.logarithmic:
            # In the trait itself, selection on the smaller morph would hide that on the larger.
            arrows *= places
            label += f"\nin log {plane.label}"
        arrows /= [np.ptp(plane.plotted(np.array(ends))) for ends in (ax.get_xlim(), ax.get_ylim())]
        arrows /= np.hypot(*arrows.T)[:, None]
        scale = max(1.3 * max(known.shape) / stride, ARROWS)
        ax.quiver(*places.T, *arrows.T, color=INK, pivot="middle", scale=scale, width=0.004)
        arrow: dict[str, Any] = {"marker": r"$\rightarrow$", "markersize": 11, "markeredgewidth": 0}
        key.append(Line2D([], [], color=INK, linestyle="", label=label, **arrow))
    return key
