"""Traits over evolutionary time: the branching tree, and the phase plane of two traits."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evodyn._figures.marks import mark_events
from evodyn._figures.scales import scale_to, steady
from evodyn._figures.style import (
    INK,
    VERMILION,
    beside,
    canvas,
    colour,
    heading,
    legend,
    symbol,
)
from evodyn._figures.vectors import curves, entry_colour, entry_key, is_long, with_curves
from evodyn._files.record import Record
from evodyn._invasion.spans import as_plotted, from_plotted
from evodyn._model.axes import Axis

if TYPE_CHECKING:
    from xarray import Dataset

OUTCOMES = {
    "converged": "The traits converge",
    "boundary": "Evolution stops at a bound",
    "cycle": "The traits cycle",
    "extinct": "An evolving species dies out",
    "unbounded": "Growth without limit",
    "fitness-jump": "Fitness jumps: no gradient to follow",
    "unresolved": "Not settled: followed only this far",
}
ARROWHEADS = 0.15, 0.5  # as shares of the way along a path
MOST_EVENTS = 30  # of one kind; more would hide the paths


def draw(result: "Dataset", ax: Axes | None) -> Figure:
    """A panel for each trait. Two traits also get their phase plane, which is what `ax` gets."""
    record = Record(result)
    names = [name for name in record.evolving if name in result]
    is_pair = len(names) == 2 and not record.vectors.keys() & names
    if is_pair and ax is not None:
        figure = canvas(ax)[0]
        axes = [ax]
        _phase_plane(ax, record, names)
    elif is_pair:
        figure, axes, plane = beside(2)
        _time_courses(axes, record, names)
        _phase_plane(plane, record, names)
    else:
        size = (6.0, max(3.9, 1 + 1.4 * len(names)))
        figure, axes, others = with_curves(ax, record, names, size)
        _time_courses(axes, record, names)
        for name, panel in others.items():
            curves(panel, record, name, "time", record["time"].values, "time")
    heading(axes[0], OUTCOMES.get(str(result.attrs.get("outcome")), ""))
    return figure


def _time_courses(axes: list[Axes], record: Record, names: list[str]) -> None:
    times = record["time"].values
    stepped = record.data.attrs["result"] == "substitutions"
    shared = len(axes) < len(names)
    for index, name in enumerate(names):
        ax = axes[index % len(axes)]
        label = symbol(name, record.declared(name))
        vector = record.vectors.get(name)
        scale_to(ax, "y", *map(record.axis, names if shared else [name]))
        tables = {entry: record.by_morph(entry, "time") for entry in record.entries(name)}
        for at, (entry, values) in enumerate(tables.items()):
            named = (shared or vector) and not is_long(vector)
            for path in morph_paths(times, values, record.axis(entry)):
                ax.plot(
                    *path,
                    color=entry_colour(vector, at) if vector else colour(index),
                    linewidth=1.0 if is_long(vector) else 1.6,
                    drawstyle="steps-post" if stepped else "default",
                    marker="o" if len(times) == 1 else "",
                    label=symbol(entry, record.declared(entry)) if named else None,
                )
        ax.set_ylabel("trait" if shared else label)
        steady(ax, np.hstack(list(tables.values())), record.axis(name))
        if vector and is_long(vector):
            entry_key(ax, vector)
    events = record.events()
    kinds = [name for name, _ in events]
    mark_events(axes, [event for event in events if kinds.count(event[0]) <= MOST_EVENTS])
    _time_axis(axes, record, record.entries(*names), stepped)
    axes[-1].set_xlabel("mutations" if stepped else "evolutionary time")
    for ax in axes:
        legend(ax, inside=True)


def morph_paths(
    times: np.ndarray, values: np.ndarray, axis: Axis
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each morph's path. One that appears later is joined to the nearest that was there before."""
    paths = []
    for column in values.T:
        x, y = times.astype(float), column.copy()
        for born in np.flatnonzero(np.isnan(column[:-1]) & np.isfinite(column[1:]))[::-1] + 1:
            gaps = np.abs(as_plotted(axis, values[born - 1]) - as_plotted(axis, column[born]))
            if np.isfinite(gaps).any():
                x = np.insert(x, born, times[born])
                y = np.insert(y, born, values[born - 1, np.nanargmin(gaps)])
        if np.isfinite(y).any():
            paths.append((x, y))
    return paths


def _time_axis(axes: list[Axes], record: Record, names: list[str], linear: bool) -> None:
    """Leave out most of a flat tail, and go logarithmic if the change would still be squeezed."""
    times = record["time"].values
    tables = [as_plotted(record.axis(name), record.by_morph(name, "time")) for name in names]
    shares = np.hstack([one / (np.nanmax(one) - np.nanmin(one) or 1) for one in tables])
    moved = np.cumsum(np.nansum(np.abs(np.diff(shares, axis=0)), axis=1))
    if not moved.any():
        return
    end = times[-1]
    early = None
    if not linear:
        tenth, half, most = times[1:][np.searchsorted(moved / moved[-1], [0.1, 0.5, 0.998])]
        settled = max([most, *(at for _, at in record.events())])
        end = min(end, times[0] + 1.5 * (settled - times[0]))
        early = 10 ** np.floor(np.log10(tenth)) if 0 < tenth <= half < 0.02 * end else None
    margin = 0.015 * (end - times[0])
    for ax in axes:
        if early:
            ax.set_xscale("symlog", linthresh=early, linscale=0.4)
        ax.set_xlim((times[0], 1.1 * end) if early else (times[0] - margin, end + margin))


def _phase_plane(ax: Axes, record: Record, names: list[str]) -> None:
    tables = [record.by_morph(name, "time") for name in names]
    present = [np.flatnonzero(np.isfinite(table).any(axis=0)) for table in tables]
    pairs = [(i, j) for i in present[0] for j in present[1]]
    if len({record.traits[name]["species"] for name in names}) == 1:
        pairs = [(i, j) for i, j in pairs if i == j]
    traits = [record.axis(name) for name in names]
    ax.locator_params(nbins=5)
    scale_to(ax, "x", traits[0])
    scale_to(ax, "y", traits[1])
    lost = record.data.attrs.get("outcome") == "extinct"
    for i, j in pairs:
        x, y = tables[0][:, i], tables[1][:, j]
        ax.plot(x, y, color=INK, linewidth=1.1)
        _arrowheads(ax, traits, x, y)
        ax.plot(x[0], y[0], "o", color=INK, markerfacecolor="white", label="start", zorder=3)
        style: dict[str, Any] = {
            "color": VERMILION,
            "label": "extinction" if lost else "end",
            "zorder": 3,
        }
        ax.plot(x[-1], y[-1], "X" if lost else "o", markersize=8 if lost else 5, **style)
    across, up = (symbol(name, record.declared(name)) for name in names)
    ax.set(xlabel=across, ylabel=up)
    legend(ax, inside=True)


def _arrowheads(ax: Axes, traits: list[Axis], x: np.ndarray, y: np.ndarray) -> None:
    points = np.stack([as_plotted(traits[0], x), as_plotted(traits[1], y)], axis=1)
    points = points[np.isfinite(x + y)]
    if len(points) < 2:
        return
    extent = np.ptp(points, axis=0)
    steps = np.hypot(*(np.diff(points, axis=0) / np.where(extent > 0, extent, 1)).T)
    travelled = np.append(0, np.cumsum(steps))
    if not travelled[-1]:
        return

    def place(distance: float) -> tuple[float, float]:
        across, up = (np.interp(distance, travelled, one) for one in points.T)
        return float(from_plotted(traits[0], across)), float(from_plotted(traits[1], up))

    arrow: dict[str, Any] = {"arrowstyle": "-|>", "color": INK, "shrinkA": 0, "shrinkB": 0}
    for at in travelled[-1] * np.array(ARROWHEADS):
        ax.annotate("", place(at + 1e-3), place(at), arrowprops=arrow)
