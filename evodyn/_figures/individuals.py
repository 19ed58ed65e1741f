"""A finite population: the branching tree of each trait, above the densities."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from evodyn._figures import simulation
from evodyn._figures.scales import scale_to
from evodyn._figures.style import INK, VERMILION, heading, legend, panels, symbol
from evodyn._figures.trajectory import morph_paths
from evodyn._figures.vectors import entry_colour, entry_key, is_long
from evodyn._files.record import Record
from evodyn._invasion.spans import as_plotted, from_plotted
from evodyn._model.axes import Axis

if TYPE_CHECKING:
    from xarray import Dataset

SHADES = LinearSegmentedColormap.from_list("individuals", ["#EDEDED", "#A6A6A6", INK])
DECADES = 4  # of the counts that have a shade of their own
ROWS = 100  # at most, so that each is thick enough to print
BAND = 0.02  # of the panel's height, for each value of a trait that does not mutate
OUTCOMES = {
    "extinct": "A species dies out",
    "unbounded": "Stopped at the limit on individuals",
    "unresolved": "Followed only this far",
}


def draw(result: "Dataset", ax: Axes | None) -> Figure:
    """A panel for each trait, and one for the densities. `ax` gets the first trait."""
    record = Record(result)
    names = [name for name in record.evolving if f"count_{record.entries(name)[0]}" in record]
    if not names:
        return simulation.draw(result, ax)
    series = [one for one in simulation.series_of(record) if one.name in record.species]
    heights = [2.6 if len(names) == 1 else 1.9] * len(names)
    if series:
        heights.append(1.0)
    figure, axes = panels(
        ax, len(heights), size=(6.6, 0.7 + sum(heights)), sharex=True, height_ratios=heights
    )
    for one, name in zip(axes, names, strict=False):
        (_entries if name in record.vectors else _tree)(one, record, name)
    if len(axes) > len(names):
        simulation.time_courses(axes[-1:], record, series)
    axes[-1].set_xlabel("time step" if record.discrete else "time")
    if (
        axes[0].lines and names[0] not in record.vectors
    ):  # Above the tree, which may fill its panel.
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes[0].legend(handles=axes[0].lines[:1], frameon=False, fontsize="small", **place)
    heading(axes[0], OUTCOMES.get(str(result.attrs.get("outcome")), ""))
    return figure


def _entries(ax: Axes, record: Record, name: str) -> None:
    """The mean of each entry of a vector, in a band of one standard deviation either way."""
    vector = record.vectors[name]
    times = record["time"].values
    scale_to(ax, "y", record.axis(name))
    key = []
    for at, entry in enumerate(vector.entries):
        tint = entry_colour(vector, at)
        mean, sd = (record.by_morph(entry, "time", title)[:, 0] for title in ("mean_{}", "sd_{}"))
        label = None if is_long(vector) else symbol(entry, record.declared(entry))
        ax.plot(times, mean, color=tint, linewidth=1.3, label=label)
        ax.fill_between(times, mean - sd, mean + sd, color=tint, alpha=0.2, linewidth=0)
        if f"canonical_{name}" in record:
            theory = record.by_morph(entry, "time", "canonical_{}")
            for path in morph_paths(times, theory, record.axis(entry)):
                ax.plot(*path, color=tint, linewidth=1, linestyle="--")
            key = [Line2D([], [], color=INK, lw=1, linestyle="--", label="canonical equation")]
    ax.set_ylabel(f"{symbol(name, record.declared(name))}, mean ± s.d.")
    legend(ax, key, inside=is_long(vector))
    if is_long(vector):
        entry_key(ax, vector)


def _rows(
    axis: Axis, bins: np.ndarray, width: float, span: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first bin of each row of the tree, and the row's lower and upper edges.

    `span` is the height of the panel, on its own scale.
    """
    heights = as_plotted(axis, bins)
    if not width:
        half = BAND / 2 * (span or abs(heights[0]) or 1)
        lower, upper = from_plotted(axis, [heights - half, heights + half])
        return np.arange(len(bins)), lower, upper
    if axis.logarithmic:
        row = np.floor(ROWS * (heights - heights[0]) / (span or 1))
        firsts = np.unique(row, return_index=True)[1]
        edges = np.append(bins[firsts] - width / 2, bins[-1] + width / 2)
        edges[0] = max(edges[0], axis.low)
    else:
        together = int(span / width / ROWS) + 1
        firsts = np.arange(0, len(bins), together)
        edges = np.append(bins[firsts], bins[firsts[-1]] + together * width) - width / 2
    return firsts, edges[:-1], edges[1:]


def _tree(ax: Axes, record: Record, name: str) -> None:
    axis = record.axis(name)
    scale_to(ax, "y", axis)
    times = record["time"].values
    bins = record.data[name].values
    paths = []
    if f"canonical_{name}" in record:
        paths = morph_paths(times, record.by_morph(name, "time", "canonical_{}"), axis)
    shown = np.concatenate([bins, *(values[np.isfinite(values)] for _, values in paths)])
    span = np.ptp(as_plotted(axis, shown))
    firsts, lower, upper = _rows(axis, bins, record.data[name].attrs.get("width", 0), span)
    counts = np.add.reduceat(record[f"count_{name}"].transpose(name, ...).values, firsts)
    top = max(counts.max(), 10)
    norm = LogNorm(max(1, top / 10**DECADES), top)
    between = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    edges = np.ravel([lower, upper], "F")
    rows = np.insert(counts, np.arange(1, len(counts)), 0, axis=0)
    mesh = ax.pcolormesh(
        between,
        np.maximum.accumulate(edges),
        np.ma.masked_equal(rows, 0),
        cmap=SHADES,
        norm=norm,
        rasterized=True,
    )
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label="individuals")  # pyright: ignore
    halo = [withStroke(linewidth=2.4, foreground="white", alpha=0.7)]
    for path in paths:
        ax.plot(*path, color=VERMILION, lw=1.3, path_effects=halo, label="canonical equation")
    ax.use_sticky_edges = False
    ax.margins(x=0, y=0.05 if len(counts) > 1 else 10)
    ax.set_ylabel(symbol(name, record.declared(name)))
