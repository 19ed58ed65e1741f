"""What all figures share: colours, axes, and labels made from a user's names."""

import re
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, YELLOW = "#E69F00", "#56B4E9", "#F0E442"
VIOLET = "#7B5EA7"  # one more, where those are used up
INK, GREY, PALE = "#1A1A1A", "#7F7F7F", "#D9D9D9"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)
SEQUENTIAL, DIVERGING = "viridis", "RdBu"
KIND_COLOURS = {
    "equilibrium": BLUE,
    "cycle": ORANGE,
    "quasiperiodic": GREEN,
    "chaotic": VERMILION,
    "stochastic": SKY,
    "extinct": PALE,
    "unbounded": PURPLE,
    "unresolved": GREY,
}

_LOWER = "alpha beta gamma delta zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_GREEK = {name: f"\\{name}" for name in f"{_LOWER} phi chi psi omega {_UPPER}".split()}
_GREEK |= {"eps": r"\varepsilon", "epsilon": r"\varepsilon", "lam": r"\lambda"}


def colour(index: int) -> str:
    """The colour of the series with this index."""
    return COLOURS[index % len(COLOURS)]


def literal(text: str) -> str:
    """`text` such that matplotlib draws it as it is written."""
    text = text.replace("$", r"\$")
    # A legend leaves out any label that begins with an underscore.
    return r"$\_$" + text[1:] if text.startswith("_") else text


def symbol(name: str, declared: str | None = None) -> str:
    """The label of a name: the `declared` symbol, or ε for eps, α_H for alpha_H and K₁ for K1."""
    if entry := re.fullmatch(r"(.+)(\[-?[0-9]+\])", name):
        return symbol(entry[1], declared) + entry[2]
    if declared:
        text = f"${declared}$" if declared.startswith("\\") and "$" not in declared else declared
        try:
            MathTextParser("path").parse(text)
        except ValueError:
            return literal(declared)
        return text
    parts = re.fullmatch(r"([A-Za-z]+)(?:_?([0-9]+)|_([A-Za-z0-9]+))?_?", name)
    if not parts or not (parts[1] in _GREEK or len(parts[1]) == 1):
        return literal(name)
    base = _GREEK.get(parts[1], parts[1])
    index = parts[2] or parts[3]
    if not index:
        return f"${base}$"
    index = _GREEK.get(index, index if len(index) == 1 else rf"\mathrm{{{index}}}")
    return f"${base}_{{{index}}}$"


class _Figure(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        # A notebook would show it twice: as the value of the cell, and as an open figure.
        if "inline" in mpl.get_backend():
            plt.close(self)
        return {}


def panels(
    ax: Axes | None,
    rows: int = 1,
    columns: int = 1,
    *,
    size: tuple[float, float] = (5.2, 3.9),
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row: those of a new figure, or only `ax` if it is given.

    `size` is in inches, and `options` go to `Figure.subplots`.
    """
    if ax is not None:
        figure = ax.figure.figure  # the whole figure, also for axes in a subfigure  # pyright: ignore
        return figure, [ax]
    figure = plt.figure(figsize=size, layout="constrained", FigureClass=_Figure)
    made = list(np.ravel(figure.subplots(rows, columns, squeeze=False, **options)))
    _tidy(figure)
    return figure, made


def canvas(ax: Axes | None, size: tuple[float, float] = (5.2, 3.9)) -> tuple[Figure, Axes]:
    """A figure with one axes: a new one, or `ax` and its figure."""
    figure, (one,) = panels(ax, size=size)
    return figure, one


def beside(rows: int) -> tuple[Figure, list[Axes], Axes]:
    """A new figure with a column of axes that share their time, and one tall axes to its right."""
    size = (9.5, max(3.7, 1 + 1.3 * rows))
    figure = plt.figure(figsize=size, layout="constrained", FigureClass=_Figure)
    grid = figure.add_gridspec(1, 2, width_ratios=(4, 3))
    column = list(np.ravel(grid[0].subgridspec(rows, 1).subplots(sharex=True, squeeze=False)))
    tall = figure.add_subplot(grid[1])
    _tidy(figure)
    return figure, column, tall


def _tidy(figure: Figure) -> None:
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.locator_params(nbins=6)


def legend(
    ax: Axes, handles: list[Any] | None = None, *, title: str | None = None, inside: bool = False
) -> None:
    """A key to `handles` and the labelled artists, each label once.

    Unless it is to be `inside`, it stands to the right of the axes in a figure of ours.
    """
    labelled = ax.get_legend_handles_labels()[0]
    entries = {one.get_label(): one for one in [*(handles or []), *labelled]}
    if not entries:
        return
    place: dict[str, Any] = {"loc": "best", "framealpha": 0.85, "edgecolor": "none"}
    if isinstance(ax.figure, _Figure) and not inside:
        place = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "frameon": False}
    ax.legend(
        entries.values(),
        entries,
        fontsize="small",
        title=title,
        title_fontsize="small",
        alignment="left",
        **place,
    )


def heading(ax: Axes, text: str) -> None:
    """A small title at the left, which `ax.set_title("", loc="left")` removes."""
    ax.set_title(text, loc="left", fontsize="medium")
