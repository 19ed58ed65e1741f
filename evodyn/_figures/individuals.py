"""A finite population: the branching tree of each trait, above the densities."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from evodyn._figures import simulation
from evodyn._figures.style import INK, VERMILION, heading, panels, symbol
from evodyn._figures.trajectory import _paths
from evodyn._files.record import Record

if TYPE_CHECKING:
    from xarray import Dataset

SHADES = LinearSegmentedColormap.from_list("individuals", ["#EDEDED", "#A6A6A6", INK])
DECADES = 4  # of the counts that have a shade of their own
ROWS = 100  # at most, so that each is thick enough to print
OUTCOMES = {
    "extinct": "A species dies out",
    "unbounded": "Stopped at the limit on individuals",
    "unresolved": "Followed only this far",
}


def draw(result: "Dataset", ax: Axes | None) -> Figure:
    """A panel for each trait, and one for the densities. `ax` gets the first trait."""
    record = Record(result)
    names = [name for name in record.parsed("evolving", []) if f"count_{name}" in record]
    if not names:
        return simulation.draw(result, ax)
    series = [one for one in simulation.series_of(record) if one.name in record.species]
    heights = [2.6 if len(names) == 1 else 1.9] * len(names) + [1.0] * bool(series)
    figure, axes = panels(
        ax, len(heights), size=(6.6, 0.7 + sum(heights)), sharex=True, height_ratios=heights
    )
    for one, name in zip(axes, names, strict=False):
        _tree(one, record, name)
    if len(axes) > len(names):
        simulation.time_courses(axes[-1:], record, series)
    axes[-1].set_xlabel("time step" if record.discrete else "time")
    if axes[0].lines:  # Above the tree, which may fill its panel.
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes[0].legend(handles=axes[0].lines[:1], frameon=False, fontsize="small", **place)
    heading(axes[0], OUTCOMES.get(str(result.attrs.get("outcome")), ""))
    return figure


def _merged(
    bins: np.ndarray, counts: np.ndarray, width: float, together: int
) -> tuple[np.ndarray, np.ndarray, float]:
    firsts = np.arange(0, len(bins), together)
    middles = bins[firsts] + width * (together - 1) / 2
    return middles, np.add.reduceat(counts, firsts), width * together


def _tree(ax: Axes, record: Record, name: str) -> None:
    times, bins = record["time"].values, record.data[name].values
    counts = record[f"count_{name}"].transpose(name, ...).values
    paths = []
    if f"canonical_{name}" in record:
        paths = list(_paths(times, record.by_morph(record.own(f"canonical_{name}"), "time")))
    span = np.ptp(np.concatenate([bins, *(one[1][np.isfinite(one[1])] for one in paths)]))
    if width := record.data[name].attrs.get("width"):
        bins, counts, width = _merged(bins, counts, width, int(span / width / ROWS) + 1)
    else:  # A trait that does not mutate has a thin band for each of its values.
        width = 0.02 * (span or abs(bins[0]) or 1)
    top = max(counts.max(), 10)
    norm = LogNorm(max(1, top / 10**DECADES), top)
    between = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    edges = np.ravel([bins - width / 2, bins + width / 2], "F")
    rows = np.insert(counts, np.arange(1, len(bins)), 0, axis=0)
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
    ax.margins(x=0, y=0.05 if len(bins) > 1 else 10)
    ax.set_ylabel(symbol(name, record.declared(name)))
