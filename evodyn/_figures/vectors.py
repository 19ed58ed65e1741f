"""A trait that is a vector: one panel with a line for each entry, or a curve along the entries."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evodyn._figures.scales import scale_to
from evodyn._figures.style import COLOURS, GREY, SEQUENTIAL, colour, literal, panels, symbol
from evodyn._files.record import Record
from evodyn._model.vectors import Vector

CURVES = 9  # that show how a long vector changes
PALEST = 0.9  # of the colour map, whose very end is too pale for a line


def is_long(vector: Vector | None) -> bool:
    """Whether its entries are too many for a colour each, so that it is better seen as a curve."""
    return vector is not None and vector.size > len(COLOURS)


def shade(share: float) -> Any:
    return mpl.colormaps[SEQUENTIAL](PALEST * share)


def entry_colour(vector: Vector, at: int) -> Any:
    return shade(at / (vector.size - 1)) if is_long(vector) else colour(at)


def index_label(vector: Vector) -> str:
    return symbol(vector.index) if vector.index else f"entry of {literal(vector.name)}"


def colour_key(ax: Axes, first: float, last: float, label: str) -> Any:
    """A bar to the right, for lines whose `shade` runs from the first value to the last."""
    shades = mpl.colormaps[SEQUENTIAL].resampled(256)(np.linspace(0, PALEST, 256))
    shades = shades if first <= last else shades[::-1]
    scale = ScalarMappable(Normalize(*sorted((first, last))), mpl.colors.ListedColormap(shades))  # pyright: ignore
    return ax.figure.colorbar(scale, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=label)  # pyright: ignore


def entry_key(ax: Axes, vector: Vector) -> None:
    """Which entry of a long vector each line is."""
    bar = colour_key(ax, vector.numbers[0], vector.numbers[-1], index_label(vector))
    bar.locator = MaxNLocator(5, integer=True)


def along_entries(ax: Axes, vector: Vector, label: str) -> None:
    ax.set(xlabel=index_label(vector), ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))


def with_curves(
    ax: Axes | None, record: Record, names: Sequence[str], size: tuple[float, float]
) -> tuple[Figure, list[Axes], dict[str, Axes]]:
    """A column of panels that share their horizontal axis, and one beside each long vector's."""
    long = [name for name in names if is_long(record.vectors.get(name))]
    if ax is not None or not long:
        return *panels(ax, len(names), size=size, sharex=True), {}
    figure, axes = panels(None, len(names), 2, size=(size[0] + 4.5, max(size[1], 2.6 * len(names))))
    column = axes[::2]
    for one in column[1:]:
        one.sharex(column[0])
    beside = dict(zip(names, axes[1::2], strict=True))
    for name in beside.keys() - long:
        beside.pop(name).remove()
    return figure, column, beside


def curves(ax: Axes, record: Record, name: str, along: str, values: np.ndarray, key: str) -> None:
    """A vector as a curve at some rows of a result, shaded by the `values` that those have.

    The rows are evenly spread along the vector's own change. The last is drawn boldly.
    """
    vector = record.vectors[name]
    table = np.stack([record.by_morph(entry, along) for entry in vector.entries], axis=-1)
    changes = np.nansum(np.abs(np.diff(table, axis=0)), axis=(1, 2))
    travelled = np.append(0, np.cumsum(changes))
    rows = np.searchsorted(travelled, np.linspace(0, travelled[-1], CURVES)[:-1])
    rows = np.union1d(rows, [len(table) - 1])
    scale_to(ax, "y", record.axis(name))
    for rank, row in enumerate(rows):
        is_last = rank == len(rows) - 1
        tint = shade(1 - rank / max(len(rows) - 1, 1))
        lines = ax.plot(vector.numbers, table[row].T, color=tint, linewidth=2.2 if is_last else 1)
        if is_last or rank in (0, len(rows) // 2):
            lines[0].set_label(f"{key} = {values[row]:.3g}")
    along_entries(ax, vector, symbol(name, record.declared(name)))
    ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")


def profile(ax: Axes, vector: Vector, morphs: np.ndarray, **style: Any) -> None:
    """The entries of each morph: a curve, or points with a faint line to lead the eye."""
    rows = np.reshape(morphs, (-1, vector.size))
    if not is_long(vector):
        ax.plot(vector.numbers, rows.T, color=GREY, linewidth=0.6, zorder=1)
        style = {"marker": "o", "markersize": 6} | style | {"linestyle": ""}
    for row in rows:  # A legend lists each label once.
        ax.plot(vector.numbers, row, **style)
